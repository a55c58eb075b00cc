"""Tissue priors: the samples over which a design is averaged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._scheme import Scheme, b_unit
from dipy_design.core._sphere import random_rotations
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import Seed, generator, positive, whole
from dipy_design.design.tissue._fits import FitReader
from dipy_design.design.tissue._plausible import plausible
from dipy_design.design.tissue._samples import TissueSamples
from dipy_design.signals._base import SignalModel
from dipy_design.signals._custom import Custom, CustomModel
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.signals._dti import fractional_anisotropy, mean_diffusivity
from dipy_design.signals._registry import signal_model
from dipy_design.signals._tissue import Tissue
from dipy_design.sims._compartments import Compartments
from dipy_design.sims._tissue import builtin_tissue, tissue_name

MAX_SAMPLES = 100_000
#: Poot's floor on eigenvalues, 1 / (3000 s/mm²).
_FLOOR = 1 / 3
_WHITE_FA, _GREY_FA = 0.4, 0.25
#: Voxels on which a pilot's medians are taken, however few samples are drawn.
_LEAST_SCREENED = 10_000
#: Built-in tissue is repaired up to this multiple of b_max. The repair looks along 600
#: axes, and the kurtosis of a coherent tract can peak between them.
_MARGIN = 1.02


class TissuePrior:
    """Tissue samples for one signal model, all with S0 = 1.

    Make one with :meth:`builtin` or :meth:`from_fit`, or for a model of your own
    with :meth:`from_model`. The samples of the first two are rotated at
    random, so that no fibre direction is favoured, and repaired as in Poot et
    al. 2010, section III-C: eigenvalues are raised to 0.33e-3 mm²/s (or 0.4 of
    the median MD, if that is lower), and kurtosis is scaled down until the
    signal falls up to `b_max`. A prior never changes after that, so every
    protocol is scored on the same tissue.

    Those repaired parameters give :meth:`signal`, :meth:`metric` and every CRLB.
    Built-in tissue also keeps the compartments that it was made from, which give
    :meth:`true_signal` and :meth:`true_metric`.

    Attributes
    ----------
    model : str
        "dti", "dki", "qti", "dki_fwe", "hot", or a custom model's name.
    description : str
        Where the samples came from.
    """

    def __init__(
        self,
        signal: SignalModel,
        theta: np.ndarray,
        b_repair: float,
        description: str,
        *,
        compartments: Compartments | None = None,
        b_fitted: float = np.inf,
    ) -> None:
        theta = np.array(theta)
        theta.setflags(write=False)
        self._samples = TissueSamples(signal, theta, b_repair, compartments, b_fitted)
        self.model = signal.name
        self.description = description

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_samples" not in state:  # format version 1
            parts = (state.pop(key) for key in ("_signal", "_theta", "_b_repair"))
            state["_samples"] = TissueSamples(*parts)
        self.__dict__.update(state)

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
            The model's signal falls up to this b, in s/mm²: by default 3000, or
            2000 for QTI and DKI-FWE. Beyond it, a signal that would rise again
            stays at its lowest.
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
            samples, parts = builtin_tissue(name, _sample_count(n_samples), random)
        theta, b_repair, rotations = _prepare(
            signal, samples, b_max, f_range, random, _MARGIN
        )
        return cls(
            signal,
            theta,
            b_repair,
            f"built-in {name.replace('_', ' ')}",
            compartments=parts and parts.rotated(rotations),
        )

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

        A fit tells nothing of b-values beyond its own. A table that passes
        :attr:`b_served` is still scored, with a warning.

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
        b_max, f_range, diso, order, rng : optional
            As in :meth:`builtin`. A fit's own free water, `diso` and `order` are the
            defaults.

        Returns
        -------
        TissuePrior

        Raises
        ------
        ValueError
            If the fit's table did not determine the model's metrics, as linear
            encoding does not determine µFA. DIPY's QTI fit does not keep its table,
            so of its methods only OLS and WLS show that.
        """
        reader, name, random = FitReader(fit, mask), tissue_name(tissue), generator(rng)
        signal = signal_model(
            reader.model if model is None else model,
            order=reader.order if order is None else order,
            diso=reader.diso if diso is None else diso,
        )
        missing = [one for one in reader.undetermined() if one in signal.metrics]
        if missing:
            raise ValueError(
                f"the pilot's table did not determine {', '.join(missing)}, so it "
                f"cannot give a {signal.label} prior; fit a scan with two b-tensor "
                'shapes, or take the model "dki" or built-in tissue'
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
        theta, b_repair, _ = _prepare(signal, samples, b_max, f_range, random)
        b_fitted = np.inf if reader.scheme is None else reader.scheme.b_max
        return cls(signal, theta, b_repair, description, b_fitted=b_fitted)

    @classmethod
    def from_model(
        cls, model: CustomModel, *, n_samples: int = 400, rng: Seed = 0
    ) -> TissuePrior:
        """Samples of the tissue of a model of your own, as it draws them.

        Parameters
        ----------
        model : CustomModel
            An instance of your subclass.
        n_samples : int, optional
            How many samples to draw.
        rng : int or numpy.random.Generator, optional
            Seed.

        Returns
        -------
        TissuePrior

        Raises
        ------
        ValueError
            If the model breaks a rule of :class:`CustomModel`.
        """
        if not isinstance(model, CustomModel):
            raise TypeError(f"model must be an instance of CustomModel, not {model!r}")
        signal = Custom(model, model.tissue(_sample_count(n_samples), generator(rng)))
        return cls(signal, signal.theta, np.inf, f"the tissue of {signal.name}")

    def __len__(self) -> int:
        return len(self._samples.theta)

    def __repr__(self) -> str:
        return f"<TissuePrior: {len(self)} {self.model} samples, {self.description}>"

    @property
    def b_served(self) -> float:
        """The highest b, in s/mm², of which the tissue can tell.

        It is a tenth above a pilot's highest. It is infinite for built-in tissue,
        and for a fit that does not keep its table, as DIPY's QTI fit does not.
        """
        return self._samples.b_served

    def metric(self, name: str, gtab: GradientTable | None = None) -> np.ndarray:
        """A metric of each sample's model parameters: the truth behind `signal`.

        Parameters
        ----------
        name : str
            One of the model's metrics.
        gtab : GradientTable, optional
            It has no effect, since the tissue is the same for every table.

        Returns
        -------
        ndarray (n_samples,)
            Diffusivities are in mm²/s.
        """
        return self._samples.model.values(name, self._samples.theta)

    def signal(self, gtab: GradientTable) -> np.ndarray:
        """The model's noise-free signal in each sample, as :func:`evaluate` takes it.

        Parameters
        ----------
        gtab : GradientTable
            N volumes.

        Returns
        -------
        ndarray (n_samples, N)
            With S0 = 1.
        """
        scheme = Scheme.from_gtab(gtab)
        self._samples.model.check_shapes(scheme)
        self._samples.warn_beyond(scheme.b_max)
        return self._samples.model_signal(scheme)

    def true_metric(self, name: str) -> np.ndarray:
        """A metric of each sample's compartments: the truth behind `true_signal`.

        Kurtosis is that at b = 0, which a fit up to a finite b underestimates.
        Without compartments, as from a pilot, this is :meth:`metric`.

        Parameters
        ----------
        name : str
            One of the model's metrics.

        Returns
        -------
        ndarray (n_samples,)
            Diffusivities are in mm²/s.
        """
        return self._samples.true_metrics([name])[0]

    def true_signal(self, gtab: GradientTable) -> np.ndarray:
        """The noise-free signal of each sample's Gaussian compartments.

        It holds at any b-tensor, and no model fits it exactly. Without
        compartments, as from a pilot, this is :meth:`signal`.

        Parameters
        ----------
        gtab : GradientTable
            N volumes.

        Returns
        -------
        ndarray (n_samples, N)
            With S0 = 1.
        """
        if self._samples.compartments is None:
            return self.signal(gtab)
        return self._samples.true_signal(Scheme.from_gtab(gtab))


def samples_of(prior: TissuePrior) -> TissueSamples:
    """What a prior holds."""
    if not isinstance(prior, TissuePrior):
        raise TypeError(f"prior must be a TissuePrior, not {type(prior).__name__}")
    return prior._samples


def _prepare(
    signal: SignalModel,
    tissue: Tissue,
    b_max: float | None,
    f_range: tuple[float, float],
    rng: np.random.Generator,
    margin: float = 1.0,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Repaired and turned parameters, the b of the repair, and the rotations."""
    rotations = random_rotations(len(tissue), rng)
    if isinstance(signal, DkiFwe) and tissue.f is None:
        check_f_range(f_range)
        tissue = replace(tissue, f=rng.uniform(*f_range, len(tissue)))
    b_repair = signal.defaults.b_repair
    if b_max is not None:
        b_repair = positive("b_max", b_max) * b_unit(b_max)
    with serial_blas():
        theta = signal.rotate(repaired(signal, tissue, margin * b_repair), rotations)
    return theta, b_repair, rotations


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
