"""Tissue priors: the samples over which a design is averaged."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import Seed, generator, whole
from dipy_design.design.tissue._fits import FitReader
from dipy_design.design.tissue._pilot import check_pilot, draw_from_pilot
from dipy_design.design.tissue._preparation import prepared_samples
from dipy_design.design.tissue._repair import (
    changes,
    in_words,
)
from dipy_design.design.tissue._samples import TissueSamples
from dipy_design.signals._base import SignalModel
from dipy_design.signals._custom import Custom, CustomModel
from dipy_design.signals._registry import signal_model
from dipy_design.sims._compartments import Compartments
from dipy_design.sims._described import Values, checked
from dipy_design.sims._presets import PRESETS, Preset
from dipy_design.sims._tissue import builtin_tissue, tissue_name

MAX_SAMPLES = 100_000
#: A repair that changes a median by more than this share is warned of.
_LARGE_CHANGE = 0.07


class TissuePrior:
    """Tissue samples for one signal model, all with S0 = 1.

    Make one with :meth:`builtin`, :meth:`from_values` or :meth:`from_fit`, or for a
    model of your own with :meth:`from_model`. The samples of the first three are
    rotated at random, so that no fibre direction is favoured, and repaired:
    eigenvalues are raised to 0.33e-3 mm²/s (or less, in slow or very anisotropic
    tissue), and the kurtosis tensor is changed as little as makes the signal fall up
    to `b_max`. :attr:`repair_changes` says what that did. A prior never changes after
    that, so every protocol is scored on the same tissue.

    Those repaired parameters give :meth:`signal`, :meth:`metric` and every CRLB.
    Simulated tissue also keeps the compartments that it was made from, which give
    :meth:`true_signal` and :meth:`true_metric`.

    Attributes
    ----------
    model : str
        "dti", "dki", "msdki", "qti", "dki_fwe", "hot", or a custom model's name.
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
        """Samples of simulated tissue, by default of healthy adult brain.

        Parameters
        ----------
        model : {"dki", "dti", "msdki", "qti", "dki_fwe", "hot"}, optional
            The signal model; "msdki" is the kurtosis of the direction-averaged signal.
        tissue : str, optional
            "brain", "white_matter" or "grey_matter". "zero_kurtosis" is Poot's first
            set: the tensors of his table I, with CSF. "neonatal_brain",
            "acute_stroke", "glioma", "spinal_cord", "prostate", "breast", "liver" and
            "fixed_brain" are made as in :meth:`from_values`, and have their own
            :attr:`t2` and :attr:`b_max`.
        n_samples : int, optional
            How many samples to draw.
        b_max : float, optional
            The model's signal falls up to this b, in s/mm². Beyond it, a signal that
            would rise again stays at its lowest. By default it is 3000, 2000 for QTI
            and DKI-FWE, or a preset's `b_max`; but no higher than a pilot's, or than
            leaves the medians of MD, FA and MK within 4%.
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
            tissues, parts = builtin_tissue(name, _sample_count(n_samples), random)
        samples = prepared_samples(
            signal, tissues, b_max, f_range, random, parts, PRESETS.get(name)
        )
        n_kinds = len(PRESETS[name].kinds) if name in PRESETS else 1 + (name == "brain")
        samples = replace(samples, n_kinds=n_kinds)
        return cls._of(samples, f"built-in {name.replace('_', ' ')}")

    @classmethod
    def from_values(
        cls,
        model: str = "dki",
        *,
        md: float,
        fa: float = 0.15,
        mk: float = 0.8,
        spread: float = 0.12,
        n_samples: int = 400,
        b_max: float | None = None,
        f_range: tuple[float, float] = (0.0, 0.6),
        diso: float = 3e-3,
        order: int = 4,
        rng: Seed = 0,
    ) -> TissuePrior:
        """Samples of simulated tissue that has the given medians.

        Each is a slow and a fast Gaussian compartment along one bundle, so
        :func:`simulate` and :func:`choose_b_max` see a model's bias in it.

        Parameters
        ----------
        model : str, optional
            As in :meth:`builtin`.
        md, fa, mk : float
            The medians, with MD in mm²/s. MK is that at b = 0, which a fit up to a
            finite b underestimates.
        spread : float, optional
            The coefficient of variation of each among the samples, from 0 to 0.5.
        n_samples, b_max, f_range, diso, order, rng : optional
            As in :meth:`builtin`.

        Returns
        -------
        TissuePrior

        Raises
        ------
        ValueError
            If no tissue has these values. The message gives the possible range.
        """
        signal, random = signal_model(model, order=order, diso=diso), generator(rng)
        with serial_blas():
            preset = Preset.of(values := checked(Values(md, fa, mk, spread)))
            parts = preset.draw(_sample_count(n_samples), random)
            tissue = parts.moments()
        samples = prepared_samples(
            signal, tissue, b_max, f_range, random, parts, preset
        )
        return cls._of(samples, f"{values}, with a spread of {values.spread:.0%}")

    @classmethod
    def _of(cls, samples: TissueSamples, description: str) -> TissuePrior:
        prior = cls(samples.model, samples.theta, samples.b_repair, description)
        prior._samples = replace(samples, theta=prior._samples.theta)
        changes = prior.repair_changes
        if large := {k: x for k, x in changes.items() if abs(x) > _LARGE_CHANGE}:
            warnings.warn(
                f"the repair that makes the tissue's signal fall up to b = "
                f"{samples.b_repair / S_PER_MM2:.0f} s/mm² changed its median "
                f"{in_words(large)}; a prior for a lower b changes less",
                stacklevel=3,
            )
        return prior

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
        such as a lesion, give a mask of that tissue. The draw has the median MD, FA
        and MK of all its voxels that are neither fluid nor background.

        A fit tells nothing of b-values beyond its own. A table that passes
        :attr:`b_served` is still scored, with a warning.

        Parameters
        ----------
        fit : object
            A DTI, DKI, mean-signal, QTI, DKI-FWE or higher-order fit, ours or
            DIPY's, in any unit.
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
        check_pilot(reader, signal, name)
        n_samples = _sample_count(n_samples)
        samples, description = draw_from_pilot(reader, name, n_samples, random)
        prepared = prepared_samples(
            signal, samples, b_max, f_range, random, b_fitted=reader.b_fitted
        )
        return cls._of(prepared, description)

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

    @property
    def b_max(self) -> float:
        """The highest b, in s/mm², of a design that is given none."""
        return round(self._samples.default_b_max / S_PER_MM2, 6)

    @property
    def t2(self) -> float | None:
        """A preset's T2 in ms at 3 T, which a :class:`Scanner` takes by default."""
        return self._samples.preset.t2 if self._samples.preset else None

    @property
    def repair_changes(self) -> dict[str, float]:
        """The share by which the repair changed the median of each main metric."""
        samples = self._samples
        return changes(samples.model, samples.unrepaired or {}, samples.theta)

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


def _sample_count(n_samples: int) -> int:
    return whole("n_samples", n_samples, 1, MAX_SAMPLES)
