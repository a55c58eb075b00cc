"""Tissue priors: the samples over which a design is averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._checks import Seed, generator, positive, whole
from dipy_design.core._scheme import S_PER_MM2, Scheme, b_unit
from dipy_design.core._sphere import random_rotations
from dipy_design.core._threads import serial_blas
from dipy_design.design._fits import FitReader
from dipy_design.design._plausible import plausible
from dipy_design.signals._base import SignalModel, is_diffusivity
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.signals._dti import fractional_anisotropy, mean_diffusivity
from dipy_design.signals._registry import signal_model
from dipy_design.signals._tissue import Tissue
from dipy_design.sims._tissue import builtin_tissue, tissue_name

MAX_SAMPLES = 100_000
#: Poot's floor on eigenvalues, 1 / (3000 s/mm²).
_FLOOR = 1 / 3
_WHITE_FA, _GREY_FA = 0.4, 0.25
#: Voxels on which a pilot's medians are taken, however few samples are drawn.
_LEAST_SCREENED = 10_000


class TissuePrior:
    """Tissue samples for one signal model, all with S0 = 1.

    Make one with :meth:`builtin` or :meth:`from_fit`. Samples are rotated at
    random, so that no fibre direction is favoured, and repaired as in Poot et
    al. 2010, section III-C: eigenvalues are raised to 0.33e-3 mm²/s (or 0.4 of
    the median MD, if that is lower), and kurtosis is scaled down until the
    signal falls up to `b_max`.

    Attributes
    ----------
    model : str
        "dti", "dki", "qti", "dki_fwe" or "hot".
    description : str
        Where the samples came from.
    """

    def __init__(
        self, signal: SignalModel, theta: np.ndarray, b_repair: float, description: str
    ) -> None:
        self._signal, self._theta, self._b_repair = signal, theta, b_repair
        self.model = signal.name
        self.description = description

    @classmethod
    def builtin(
        cls,
        model: str = "dki",
        tissue: str = "brain",
        *,
        n_samples: int = 400,
        b_max: float | None = None,
        f_range: tuple[float, float] = (0.0, 0.6),
        diso: float = 3e-3,
        order: int = 4,
        rng: Seed = 0,
    ) -> TissuePrior:
        """Samples of simulated, healthy adult brain.

        Parameters
        ----------
        model : {"dki", "dti", "qti", "dki_fwe", "hot"}, optional
            The signal model.
        tissue : {"brain", "white_matter", "grey_matter", "zero_kurtosis"}, optional
            The last is Poot's first set: the tensors of his table I, with CSF.
        n_samples : int, optional
            How many samples to draw.
        b_max : float, optional
            The signal falls up to this b, in s/mm²: by default 3000, or 2000 for
            QTI and DKI-FWE. A design with a higher b repairs them again.
        f_range : (float, float), optional
            For "dki_fwe", the free-water fraction is uniform over this range.
        diso : float, optional
            For "dki_fwe", the diffusivity of free water in mm²/s.
        order : int, optional
            For "hot", the order of the tensor.
        rng : int or numpy.random.Generator, optional
            Seed.

        Returns
        -------
        TissuePrior
        """
        signal, name = signal_model(model, order=order, diso=diso), tissue_name(tissue)
        random = generator(rng)
        with serial_blas():
            samples = builtin_tissue(name, _sample_count(n_samples), random)
        description = f"built-in {name.replace('_', ' ')}"
        return cls._prepare(signal, samples, b_max, f_range, random, description)

    @classmethod
    def from_fit(
        cls,
        fit: Any,
        mask: ArrayLike | None = None,
        *,
        model: str | None = None,
        tissue: str = "brain",
        n_samples: int = 400,
        b_max: float | None = None,
        f_range: tuple[float, float] = (0.0, 0.6),
        diso: float | None = None,
        order: int | None = None,
        rng: Seed = 0,
    ) -> TissuePrior:
        """Samples drawn from the voxels of a fit.

        Only plausible tissue is drawn. These voxels are left out, in turn:

        1. Failed fits and most background: an eigenvalue below 2% of MD, a mean
           of the kurtosis tensor beyond ±3, or more than 85% free water.
        2. Fluid and noise: an MD above twice, or below half, the median.
        3. Failed kurtosis: an MK below half the median, unless that median is
           below 0.1, as in a liquid.

        The medians are those of the mask, so to design for an unusual tissue,
        such as a lesion, give a mask of that tissue.

        Parameters
        ----------
        fit : object
            A DTI, DKI, QTI, DKI-FWE or higher-order fit, ours or DIPY's, in any
            unit.
        mask : array_like, optional
            Voxels to draw from, of the fit's shape.
        model : str, optional
            The signal model, by default the fit's. A simpler one is allowed, and
            "dki_fwe" from a DKI fit.
        tissue : {"brain", "white_matter", "grey_matter", "zero_kurtosis"}, optional
            All voxels alike (Poot's second set); those with FA above 0.4, drawn
            in proportion to FA (his third); those with FA below 0.25; or all,
            with their kurtosis removed.
        n_samples : int, optional
            How many voxels to draw. If there are fewer, some are repeated in
            other orientations.
        b_max : float, optional
            As in :meth:`builtin`.
        f_range : (float, float), optional
            As in :meth:`builtin`; used when the fit has no free water of its own.
        diso : float, optional
            As in :meth:`builtin`; by default the fit's, or 3e-3 mm²/s.
        order : int, optional
            As in :meth:`builtin`; by default the fit's, or 4.
        rng : int or numpy.random.Generator, optional
            Seed.

        Returns
        -------
        TissuePrior
        """
        reader, name, random = FitReader(fit, mask), tissue_name(tissue), generator(rng)
        signal = signal_model(
            reader.model if model is None else model,
            order=reader.order if order is None else order,
            diso=reader.diso if diso is None else diso,
        )
        n_samples = _sample_count(n_samples)
        n_screened = max(100 * n_samples, _LEAST_SCREENED)
        pool = reader.tissue(random.permutation(len(reader))[:n_screened])
        fa = fractional_anisotropy(pool.diffusion)
        chance = 1.0 * plausible(pool)
        share = chance.mean()
        if not share:
            raise ValueError(
                f"none of the mask's {len(pool)} fitted voxels is plausible tissue; "
                "check that the mask and the gradient table belong to the image"
            )
        if name == "white_matter":
            chance *= np.where(fa > _WHITE_FA, fa, 0)
        elif name == "grey_matter":
            chance *= fa < _GREY_FA
        available = int(np.count_nonzero(chance))
        if not available:
            raise ValueError(
                f"the mask holds no {name.replace('_', ' ')}: none of its plausible "
                'voxels has the right FA; use a wider mask, or the tissue "brain"'
            )
        size = min(n_samples, available)
        drawn = random.choice(len(pool), size, replace=False, p=chance / chance.sum())
        samples = pool[np.resize(drawn, n_samples)]
        if name == "zero_kurtosis":
            zeros = np.zeros((n_samples, 21))
            samples = Tissue(samples.diffusion, zeros[:, :15], zeros, f=samples.f)
        description = (
            f"{size} voxels of a pilot ({name.replace('_', ' ')}; "
            f"{1 - share:.0%} of the mask left out as implausible)"
        )
        return cls._prepare(signal, samples, b_max, f_range, random, description)

    @classmethod
    def _prepare(
        cls,
        signal: SignalModel,
        tissue: Tissue,
        b_max: float | None,
        f_range: tuple[float, float],
        rng: np.random.Generator,
        description: str,
    ) -> TissuePrior:
        rotations = random_rotations(len(tissue), rng)
        if isinstance(signal, DkiFwe) and tissue.f is None:
            check_f_range(f_range)
            tissue = replace(tissue, f=rng.uniform(*f_range, len(tissue)))
        b_repair = signal.defaults.b_repair
        if b_max is not None:
            b_repair = positive("b_max", b_max) * b_unit(b_max)
        with serial_blas():
            theta = signal.rotate(repaired(signal, tissue, b_repair), rotations)
        return cls(signal, theta, b_repair, description)

    def __len__(self) -> int:
        return len(self._theta)

    def __repr__(self) -> str:
        return f"<TissuePrior: {len(self)} {self.model} samples, {self.description}>"

    def metric(self, name: str, gtab: GradientTable | None = None) -> np.ndarray:
        """The true value of a metric in each sample.

        Parameters
        ----------
        name : str
            One of the model's metrics.
        gtab : GradientTable, optional
            Give the truth behind ``signal(gtab)``. It differs only if the table
            goes beyond the prior's `b_max`, where kurtosis is repaired again.

        Returns
        -------
        ndarray (n_samples,)
            Diffusivities are in mm²/s.
        """
        (name,) = self._signal.metric_names([name])
        b_max = 0.0 if gtab is None else Scheme.from_gtab(gtab).b_max
        values = self._signal.metric(name, self._samples(b_max))[0]
        return values * S_PER_MM2 if is_diffusivity(name) else values

    def signal(self, gtab: GradientTable) -> np.ndarray:
        """The noise-free signal of each sample, as :func:`evaluate` takes it.

        Parameters
        ----------
        gtab : GradientTable
            N volumes.

        Returns
        -------
        ndarray (n_samples, N)
            With S0 = 1.
        """
        return self._signal.predict(self._samples(Scheme.from_gtab(gtab).b_max), gtab)

    def _samples(self, b_max: float) -> np.ndarray:
        """Parameters whose signal falls up to `b_max` (ms/µm²)."""
        if b_max <= self._b_repair * 1.01:
            return self._theta
        return self._signal.repair(self._theta, b_max, 0.0)


def repaired(
    signal: SignalModel, tissue: Tissue, b_max: float, floor: float | None = None
) -> np.ndarray:
    """The parameters of `tissue` after Poot's repair."""
    if floor is None:
        floor = repair_floor(mean_diffusivity(tissue.diffusion))
    return signal.repair(signal.from_tissue(tissue), b_max, floor)


def repair_floor(md: np.ndarray) -> float:
    """Poot's floor, lowered for slow tissue such as fixed brain."""
    return min(_FLOOR, 0.4 * float(np.median(md)))


def check_f_range(f_range: Sequence[float]) -> None:
    if len(f_range) != 2 or not 0 <= f_range[0] <= f_range[1] <= 1:
        raise ValueError(f"f_range must rise within 0 to 1, not {tuple(f_range)}")


def _sample_count(n_samples: int) -> int:
    return whole("n_samples", n_samples, 1, MAX_SAMPLES)
