"""What protocols are scored on: tissue, model, noise and criterion."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._validation import choice, positive
from dipy_design.design._scanner import DEFAULT_T2, Scanner
from dipy_design.design.search._criteria import Criterion, make_criterion
from dipy_design.design.search._problem import Goal, Problem
from dipy_design.design.tissue._prior import TissuePrior, samples_of
from dipy_design.design.tissue._samples import TissueSamples
from dipy_design.signals._base import SignalModel
from dipy_design.signals._fisher import Information, relative_sigma
from dipy_design.sims import add_noise

#: The MD (mm²/s) of living brain, which the models' default b-values suit.
_USUAL_MD = 0.8e-3


@dataclass(frozen=True, eq=False)
class Study:
    """Every function of `design` scores protocols through one of these.

    The tissue is the same for all protocols. Only the SNR depends on the protocol,
    through its echo time. The models of `also` share the protocol with that of
    `prior`, and are judged by their default metrics; `weights` has each model's
    factor in the summed criterion.
    """

    prior: TissuePrior
    snr: float = 20.0
    metrics: Sequence[str] | None = None
    criterion: str = "metrics"
    noise: str = "rician"
    scanner: Scanner = Scanner()
    also: tuple[TissuePrior, ...] = ()
    weights: tuple[float, ...] | None = None
    #: Whether simulated scans are freed of their noise floor before they are fitted.
    rician: bool = False

    @classmethod
    def of(
        cls,
        prior: TissuePrior,
        snr: float,
        metrics: Sequence[str] | None = None,
        criterion: str = "metrics",
        noise: str = "rician",
        scanner: Scanner | None = None,
        also: Sequence[TissuePrior] = (),
    ) -> Study:
        """Check the arguments of a public function."""
        also = (also,) if isinstance(also, TissuePrior) else tuple(also)
        check_models([samples_of(one).model for one in (prior, *also)])
        if not isinstance(scanner, Scanner | None):
            raise TypeError(f"scanner must be a Scanner, not {type(scanner).__name__}")
        snr, noise = positive("snr", snr), choice("noise model", noise, NOISE_MODELS)
        scanner = scanner or Scanner()
        if prior.t2 and scanner.t2 is DEFAULT_T2:  # the default, and not an equal T2
            scanner = replace(scanner, t2=prior.t2)
        return cls(prior, snr, metrics, criterion, noise, scanner, also)

    @property
    def model(self) -> SignalModel:
        """The first model."""
        return self.samples.model

    @property
    def samples(self) -> TissueSamples:
        """The first model's tissue."""
        return samples_of(self.prior)

    @property
    def all_samples(self) -> list[TissueSamples]:
        return [samples_of(prior) for prior in (self.prior, *self.also)]

    @property
    def models(self) -> list[SignalModel]:
        return [samples.model for samples in self.all_samples]

    @cached_property
    def criteria(self) -> list[Criterion]:
        first, *rest = self.all_samples
        return [
            make_criterion(self.criterion, self.metrics, first.model, first.theta),
            *(make_criterion("metrics", None, one.model, one.theta) for one in rest),
        ]

    @property
    def metric_names(self) -> tuple[str, ...]:
        """The first model's metrics: those of the criterion, or else its defaults."""
        return self.criteria[0].metrics or self.model.defaults.metrics

    @property
    def label(self) -> str:
        """The criterion in words."""
        if not self.also:
            return self.criteria[0].name
        models = ", ".join(model.label for model in self.models)
        return f"mean of the criteria of {models}, each over its own best"

    def alone(self, k: int = 0) -> Study:
        """The study of model `k` by itself."""
        if not self.also:
            return self
        if k == 0:
            return replace(self, also=(), weights=None)
        return Study(self.also[k - 1], self.snr, noise=self.noise, scanner=self.scanner)

    def at_site(
        self, scheme: Scheme, snr: float | None, echo_time: float | None
    ) -> Study:
        """The study of a `scheme` that has its own SNR, its own TE in ms, or both.

        Without an SNR of its own, it pays for its TE.
        """
        scanner = self.scanner
        if snr is None and echo_time is None:
            return self
        if snr is None:
            snr = self.snr * scanner._signal(echo_time)
        if echo_time is None:
            with suppress(ValueError):  # beside its own SNR, it is only for show
                echo_time = scanner._echo_time(scheme)
        shells = scheme[scheme.weighted].shells()
        b_max, shapes = scheme.b_max / S_PER_MM2, {1, *(x.b_delta for x in shells)}
        scanner = replace(
            scanner,
            echo_times=[(x, b_max, echo_time) for x in shapes if echo_time],
            gradient=None,
            tr=scanner._tr_at(echo_time),
            excitations=None,
        )
        return replace(self, snr=positive("snr", snr), scanner=scanner)

    def admit(self, gtab: GradientTable) -> Scheme:
        """A user's table as a scheme; warn if it passes the tissue or the scanner."""
        scheme = Scheme.from_gtab(gtab)
        self.model.check(scheme)
        self.warn_beyond(scheme.b_max)
        if fault := self.scanner._beyond(scheme):
            warnings.warn(f"an echo time is a rough guess: {fault}", stacklevel=3)
        return scheme

    def warn_beyond(self, b_max: float) -> None:
        """Warn if a pilot's tissue cannot tell of `b_max` (ms/µm²)."""
        for samples in self.all_samples:
            samples.warn_beyond(min(b_max, self._b_limit(samples)))

    def guesses_echo_time(self, gtab: GradientTable) -> bool:
        """Whether a protocol's TE does not lie between pairs from the console."""
        if not self.scanner.echo_times:
            return False
        curve, b = self.scanner._slowest(Scheme.from_gtab(gtab))
        return not curve.brackets(b)

    def snr_for(self, scheme: Scheme) -> float:
        """S0 / sigma at the echo time of `scheme`."""
        return self.snr * self.scanner._signal(self.scanner._echo_time(scheme))

    def noisy(
        self, signal: np.ndarray, scheme: Scheme, rng: np.random.Generator
    ) -> np.ndarray:
        """Scans of `signal` (n, N), with the noise that `information` stands for."""
        scatter = relative_sigma(scheme, self.scanner.b0_scatter)
        sigma = 1 / self.snr_for(scheme)
        return scatter * add_noise(signal / scatter, sigma, noise=self.noise, rng=rng)

    def information(
        self, samples: TissueSamples, snr: float, part: slice = slice(None)
    ) -> Information:
        return Information(
            samples.model,
            samples.theta[part],
            snr,
            self.noise,
            b_falls=samples.b_repair,
            b0_scatter=self.scanner.b0_scatter,
        )

    def goals(self, snr: float) -> tuple[Goal, ...]:
        weights = self.weights or [1.0] * len(self.models)
        return tuple(
            Goal(
                self.information(samples, snr),
                criterion,
                weight,
                self._b_limit(samples),
                linear_only=samples is not self.samples,
            )
            for samples, criterion, weight in zip(
                self.all_samples, self.criteria, weights, strict=True
            )
        )

    def uses(self, scheme: Scheme) -> np.ndarray:
        """True for each volume to which the first model is fitted."""
        if not self.also:
            return np.ones(len(scheme), dtype=bool)
        return self.goals(self.snr)[0].uses(scheme)

    def problem_like(self, scheme: Scheme) -> Problem:
        """The problem of which `scheme` is one answer, at its echo time."""
        shapes = np.unique(scheme.shape_levels()[scheme.weighted].round(2))[::-1]
        return Problem(
            self.goals(self.snr_for(scheme)),
            fixed=scheme[:0],
            n_free=len(scheme),
            b_min=0.0,
            b_max=scheme.b_max,
            shapes=tuple(shapes.tolist()),
        )

    def value(self, scheme: Scheme) -> float:
        """The criterion of a whole scheme, which must determine all that it needs."""
        return self.problem_like(scheme).exact_value(scheme)

    def _b_limit(self, samples: TissueSamples) -> float:
        """Beside a model with kurtosis, one without it takes only the low shells."""
        model = samples.model
        if model.n_b_values > 2 or all(one.n_b_values == 2 for one in self.models):
            return np.inf
        if "md" not in model.metrics:
            return model.defaults.b_max
        slowness = round(_USUAL_MD / np.median(model.values("md", samples.theta)))
        return model.defaults.b_max * max(1, slowness)


def check_models(models: Sequence[SignalModel]) -> None:
    """Refuse models that cannot share a protocol in this order."""
    for k, model in enumerate(models[1:], 1):
        if model.name in (other.name for other in models[:k]):
            raise ValueError(f"{model.label} is named twice; give each model once")
        if len(model.defaults.shapes) > 1:
            raise ValueError(
                f"{model.label} sets the b-tensor shapes, so design for it, and name "
                f"{models[0].name} in also"
            )


def in_s_per_mm2(scheme: Scheme) -> Scheme:
    """`scheme`, to be given back in the unit of every design."""
    return replace(scheme, unit=S_PER_MM2)
