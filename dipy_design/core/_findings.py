"""What the checks of a scan have to say."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np


class _FindingFields(NamedTuple):
    kind: str
    fact: str
    cure: str
    fatal: bool = False


class Finding(_FindingFields):
    """One fault of a scan. ``str(finding)`` is its one line.

    It is a tuple of its first four attributes.

    Attributes
    ----------
    kind : str
        "echo_times", "not_magnitude", "clipped", "b_values", "directions", "decay",
        "low_b", "level", "dropouts", "noise", "denoised", "noise_map", "empty",
        "near_zero", "shapes" or "axes".
    fact : str
        What was found, and its size. Volumes and slices count from 0.
    cure : str
        What to do about it.
    fatal : bool
        Whether it makes the whole result of a fit meaningless.
    figures : dict
        The numbers in `fact`, by name; b is in s/mm², and MD in mm²/s.
    arguments : dict
        The arguments of :func:`~dipy_design.preprocess.prepare` that cure it, if any.
    """

    figures: Mapping[str, Any] = MappingProxyType({})
    arguments: Mapping[str, Any] = MappingProxyType({})

    def __new__(
        cls,
        kind: str,
        fact: str,
        cure: str,
        fatal: bool = False,
        figures: Mapping[str, Any] | None = None,
        arguments: Mapping[str, Any] | None = None,
    ) -> Self:
        self = tuple.__new__(cls, (kind, fact, cure, bool(fatal)))
        self.figures = {k: np.asarray(v).tolist() for k, v in (figures or {}).items()}
        self.arguments = dict(arguments or {})
        return self

    def __str__(self) -> str:
        return f"{self.fact}; {self.cure}"


@dataclass(frozen=True, eq=False)
class ScanCheck:
    """What :func:`check_scan` found in a scan of N volumes.

    Attributes
    ----------
    findings : list of Finding
        The faults, the fatal ones first. It is empty for a sound scan.
    status : ndarray (...) of uint16
        The flags NOT_MAGNITUDE and NOISE of :class:`dipy_design.core.Status`.
    sigma : ndarray (...)
        A smooth map of the noise level in the mask, in the data's unit, from the
        residuals of the weighted volumes. It is 0 if there are too few volumes.
    snr : float
        The median S0 over sigma; NaN if either is unknown.
    signal : ndarray (N,)
        Each volume's median signal, over that of the lowest b.
    level : ndarray (N,)
        The signal drift: each volume's gain over the first's, as the b=0 volumes
        show it. Divide the data by it to remove drift and steps.
    slice_ratios : ndarray (n_slices, N)
        The median of measured over fitted signal; NaN for a slice without tissue.
    outliers : ndarray (n_slices, N) of bool
        True where a slice of a volume has dropped out.
    weights : ndarray of bool
        False for those outliers, in a shape that ``model.fit`` takes as `weights`.
    """

    findings: list[Finding]
    status: np.ndarray = field(repr=False)
    sigma: np.ndarray = field(repr=False)
    snr: float
    signal: np.ndarray = field(repr=False)
    level: np.ndarray = field(repr=False)
    slice_ratios: np.ndarray = field(repr=False)
    outliers: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)

    def enforce(self) -> None:
        """Raise a ValueError for a fatal finding, or else warn of each finding."""
        for finding in self.findings:
            if finding.fatal:
                raise ValueError(str(finding))
            warnings.warn(str(finding), stacklevel=2)
