"""The flags that a fit, and the checks of its scan, give each voxel."""

import enum

import numpy as np

#: The type of a status array.
STATUS = np.uint16


class Status(enum.IntFlag):
    """Flags in ``fit.status``. A clean fit, and a voxel outside the mask, are 0.

    Attributes
    ----------
    FAILED : 1
        The voxel could not be fitted. Its parameters and maps are 0.
    SAMPLES_LEFT_OUT : 2
        Some samples were outliers, had a weight of 0, were not finite, or, in a fit
        of the log signal, were below 3e-6 of the voxel's largest. The fit used the
        others.
    FALLBACK : 4
        The compiled solver gave up, and Clarabel solved the same problem.
    NOT_CONVERGED : 8
        An iterative fit reached its limit, or a Markov chain had not settled.
    NOT_POSITIVE : 16
        A diffusivity is at or below 0, or the signal falls by under 2% up to
        b_max, so kurtosis and anisotropy mean nothing.
    MOSTLY_WATER : 32
        Free water's fraction is above `f_max`, so the tissue's maps are saved as 0.
    NOT_MAGNITUDE : 64
        From the checks: a sample is far below 0, or is clipped at the top of the
        stored range.
    NOISE : 128
        From the checks: the voxel holds only noise.
    OUTLIERS_KEPT : 256
        The fit used outliers: the model could not do without them, or the scan
        was prepared to keep a slice that has dropped out.
    AGAINST_PRIOR : 512
        Set by MAP and BSP: the voxel's data contradict the prior.
    DARK : 1024
        Tissue whose MK is under 0.3, and far below that of its neighbours.
    REPAIRED : 2048
        With `repair_dark`: the voxel's b=0 samples were scaled.
    HIGH_KURTOSIS : 4096
        MK is above 3, or MSK beyond ±3. In living tissue that is noise: a diffusivity
        has come out near 0, and K is divided by its square.
    """

    FAILED = 1
    SAMPLES_LEFT_OUT = 2
    FALLBACK = 4
    NOT_CONVERGED = 8
    NOT_POSITIVE = 16
    MOSTLY_WATER = 32
    NOT_MAGNITUDE = 64
    NOISE = 128
    OUTLIERS_KEPT = 256
    AGAINST_PRIOR = 512
    DARK = 1024
    REPAIRED = 2048
    HIGH_KURTOSIS = 4096


#: The flags of a voxel whose maps say nothing of tissue.
NO_TISSUE = (
    Status.FAILED | Status.NOISE | Status.NOT_MAGNITUDE | Status.MOSTLY_WATER
).value


def flag_no_decay(status: np.ndarray, diffusivity: np.ndarray, b_max: float) -> None:
    """Flag the fitted voxels whose `diffusivity` attenuates by under 2% at b_max."""
    still = (diffusivity * b_max < 0.02) & (status != Status.FAILED)
    status[still] |= Status.NOT_POSITIVE.value


def flag_high_kurtosis(status: np.ndarray, mk: np.ndarray) -> None:
    status[mk > 3] |= Status.HIGH_KURTOSIS.value


def count_flags(status: np.ndarray) -> dict[str, int]:
    """The number of voxels that carry each flag, by its lower-case name."""
    return {
        str(flag.name).lower(): int(np.count_nonzero(status & flag.value))
        for flag in Status
    }
