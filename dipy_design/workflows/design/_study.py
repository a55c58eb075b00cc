"""The study on which a command scores protocols, and the fit that it simulates."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dipy_design.core._messages import logger
from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import choice
from dipy_design.design import Accuracy, Design, Scanner, Shift
from dipy_design.design._scanner import USUAL_B0_SCATTER, snr_at_first_pair
from dipy_design.design._study import Study
from dipy_design.design.evaluation._appraisal import Appraisal
from dipy_design.design.evaluation._simulate import Estimator, simulated
from dipy_design.design.evaluation._sites import readings, shifts
from dipy_design.viz.pages._wording import about_the_tissue
from dipy_design.workflows.design._estimators import ESTIMATORS, estimator
from dipy_design.workflows.design._options import StudyOptions
from dipy_design.workflows.design._tissue import Pilot, tissue_priors

#: Voxels from which the Bayesian fits can learn their prior.
_LEAST_VOXELS = 240


class Simulation(NamedTuple):
    """The fit that the user will run, and the size and seed of its simulation."""

    method: str
    estimator: Estimator
    n_trials: int
    seed: int

    @classmethod
    def of(cls, model: str, options: StudyOptions) -> "Simulation":
        methods, *_, usual = ESTIMATORS[model]
        method = choice(
            f"fit_method of {model}", options.fit_method or methods[0], methods
        )
        n_trials = options.n_trials
        if n_trials is None:
            n_trials = max(usual, -(-_LEAST_VOXELS // max(options.n_tissue, 1)))
        make = partial(estimator, model, method, options)
        name = method + " with --rician" * options.rician
        return cls(name, make, n_trials, options.seed)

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

    def shifts(
        self, sites: Mapping[str, tuple[Study, Design]], appraisal: Appraisal
    ) -> dict[str, Mapping[str, Shift]]:
        """Of each protocol that could be simulated, from the first."""
        first = next(iter(sites))
        if len(sites) < 2 or sites[first][1] not in appraisal.accuracy:
            return {}
        settings = self.estimator, self.n_trials, self.seed
        found = {
            name: readings(study, Scheme.from_gtab(one.gtab), *settings)
            for name, (study, one) in sites.items()
            if one in appraisal.accuracy
        }
        return {k: shifts(found[first], x) for k, x in found.items() if k != first}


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
    study = replace(Study.of(prior, snr, *settings), rician=options.rician)
    options.t2 = study.scanner.t2  # the report lists what was used
    logger.info(
        "%s", "\n  ".join([f"Tissue: {prior.description}", *about_the_tissue(study)])
    )
    return study, pilot


def _measured(
    pilot: Pilot, scanner: Scanner, options: StudyOptions
) -> tuple[float, Scanner]:
    """The pilot's SNR at the scanner's first pair, and the scanner with its scatter."""
    noise = pilot.scan.noise
    if noise and noise.already_denoised and not noise.known:
        raise ValueError(
            "the pilot has been denoised, so its residuals do not tell its SNR; give "
            "--noise_map, or --snr"
        )
    if not (noise and noise.snr > 0):
        raise ValueError(
            "the pilot does not tell its SNR, which takes a b=0 volume and more "
            "weighted volumes than the fit needs; give --snr"
        )
    measured = options.b0_scatter is None and noise.b0_scatter >= 1
    if options.b0_scatter is None:
        scatter = noise.b0_scatter if measured else USUAL_B0_SCATTER
        scanner = replace(scanner, b0_scatter=scatter)
    logger.info(
        "The pilot has SNR %.1f; b=0 %s %.2f times as much as the weighted volumes",
        noise.snr,
        "scatters" if measured else "is taken to scatter",
        scanner.b0_scatter,
    )
    times = pilot.scan.echo_times
    return snr_at_first_pair(scanner, noise.snr, pilot.gtab, times), scanner
