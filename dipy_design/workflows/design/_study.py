"""The study on which a command scores protocols, and the fit that it simulates."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import choice, whole
from dipy_design.design import Accuracy, Design, Scanner
from dipy_design.design._pilot_noise import b0_scatter
from dipy_design.design._scanner import DEFAULT_T2
from dipy_design.design._study import Study
from dipy_design.design.evaluation._simulate import Estimator, simulated
from dipy_design.workflows._flow import logger
from dipy_design.workflows.design._estimators import ESTIMATORS
from dipy_design.workflows.design._tissue import Pilot, TissueOptions, tissue_priors

#: Voxels from which the Bayesian fits can learn their prior.
_LEAST_VOXELS = 240


@dataclass(kw_only=True)
class StudyOptions(TissueOptions):
    """The scanner, and the fit that the user will run."""

    tr: Annotated[
        float | None, "The time for one volume, in ms, at the first of --echo_times."
    ] = None
    excitations: Annotated[
        int | None,
        "Excitations in a volume: slices over the multiband factor. Each adds any "
        "change of TE to --tr.",
    ] = None
    echo_times: Annotated[
        Sequence[str] | None,
        "Pairs b:TE from the console, in s/mm² and ms, such as 2000:92 4000:110; for "
        "another b-tensor shape, such as STE:2000:115. --snr holds at the first pair, "
        "and each protocol pays for its own TE.",
    ] = None
    gradient: Annotated[
        float | None, "The gradient in mT/m, to estimate TE from only one pair."
    ] = None
    t2: Annotated[float, "The tissue's T2 in ms; the default is for 3 T."] = DEFAULT_T2
    snr_from_pilot: Annotated[
        bool,
        "Take the SNR from the residuals of the pilot's weighted volumes, and "
        "--b0_scatter from its b=0 volumes. The pilot must not be denoised.",
    ] = False
    b0_scatter: Annotated[
        float | None,
        "The scatter among b=0 volumes over the noise of the weighted ones; by default "
        "1. Real brains have 1.3 to 2.",
    ] = None
    fit_method: Annotated[
        str | None,
        "The fit that you will run, whose errors are simulated. By default that of the "
        "model's fit command: CAIS, CIWLLS3 or BSP. For DKI, WLS is DIPY's.",
    ] = None
    n_trials: Annotated[
        int | None,
        "Simulated scans of each tissue sample, or 0 for none. By default 24, or 4 for "
        "DKI-FWE.",
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.scanner()
        if self.n_trials:
            whole("n_trials, unless it is 0,", self.n_trials, 2, 10_000)
        if self.snr_from_pilot and not self.pilot:
            raise ValueError("--snr_from_pilot needs a --pilot")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not self.echo_times:
            yield from self.no_effect("without --echo_times", "t2", "excitations")
        elif self.tr is None:
            yield from self.no_effect("without --tr", "excitations")
        if all(len(curve.b) > 1 for curve in self.scanner()._curves.values()):
            yield from self.no_effect("with two pairs of --echo_times", "gradient")
        if self.snr_from_pilot:
            yield from self.no_effect("with --snr_from_pilot", "snr")
        if self.n_trials == 0:
            yield from self.no_effect("with --n_trials 0", "fit_method")

    def scanner(self) -> Scanner:
        words = " ".join(map(str, self.echo_times or ())).replace(",", " ").split()
        return Scanner(
            [word.split(":") for word in words],
            gradient=self.gradient,
            t2=self.t2,
            tr=self.tr,
            excitations=self.excitations,
            b0_scatter=1.0 if self.b0_scatter is None else self.b0_scatter,
        )


class Simulation(NamedTuple):
    """The fit that the user will run, and the size and seed of its simulation."""

    method: str
    estimator: Estimator
    n_trials: int
    seed: int

    @classmethod
    def of(cls, model: str, options: StudyOptions) -> "Simulation":
        make, methods, _, usual = ESTIMATORS[model]
        method = choice(
            f"fit_method of {model}", options.fit_method or methods[0], methods
        )
        n_trials = options.n_trials
        if n_trials is None:
            n_trials = max(usual, -(-_LEAST_VOXELS // max(options.n_tissue, 1)))
        settings = options.fit_settings()
        return cls(
            method, lambda gtab: make(gtab, method, settings), n_trials, options.seed
        )

    def run(
        self, study: Study, designs: Sequence[Design | None]
    ) -> dict[Design, dict[str, Accuracy]]:
        """The errors of each protocol that the fit accepts."""
        found = {}
        for design in filter(None, designs if self.n_trials else ()):
            scheme = Scheme.from_gtab(design.gtab)
            try:
                found[design] = simulated(
                    study, scheme, self.estimator, self.n_trials, self.seed
                )
            except ValueError as error:
                warnings.warn(
                    f"{self.method} could not be simulated on a protocol of "
                    f"{len(scheme)} volumes: {error}",
                    stacklevel=1,
                )
        return found


def study_for(
    models: Sequence[str],
    b_max: float,
    metrics: Sequence[str] | None,
    options: StudyOptions,
) -> tuple[Study, Pilot | None]:
    """The study of protocols up to `b_max` (s/mm²), and the pilot if there is one."""
    (prior, *also), pilot = tissue_priors(models, b_max, options)
    snr, scanner = options.snr, options.scanner()
    if options.snr_from_pilot and pilot is not None:
        snr, scanner = _measured(pilot, scanner, options)
    settings = metrics or None, options.criterion, options.noise, scanner, also
    return Study.of(prior, snr, *settings), pilot


def _measured(
    pilot: Pilot, scanner: Scanner, options: StudyOptions
) -> tuple[float, Scanner]:
    """The pilot's SNR at the scanner's first pair, and the scanner with its scatter."""
    scan, check = pilot.scan, pilot.check
    if not check.snr > 0:
        raise ValueError(
            "the pilot does not tell its SNR, which takes a b=0 volume and more "
            "weighted volumes than the fit needs; give --snr"
        )
    b0 = np.flatnonzero(~Scheme.from_gtab(scan.gtab).weighted)
    if options.b0_scatter is None:
        level = check.level[b0] if options.level else 1
        samples = scan.data[..., b0][scan.mask] / level
        scanner = replace(
            scanner, b0_scatter=b0_scatter(samples, check.sigma[scan.mask])
        )
    logger.info(
        "The pilot has SNR %.1f; b=0 %s %.2f times as much as the weighted volumes",
        check.snr,
        "scatters" if len(b0) > 1 and not options.b0_scatter else "is taken to scatter",
        scanner.b0_scatter,
    )
    if not scanner.echo_times:
        return check.snr, scanner
    if len(scan.echo_times):
        echo_time = float(np.mean(scan.echo_times))
    else:
        echo_time = scanner._echo_time(pilot.scheme) or 0.0
        logger.info("Its files state no TE, so it is taken to be %.0f ms", echo_time)
    return check.snr / scanner._signal(echo_time), scanner
