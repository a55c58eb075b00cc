"""The commands that design a protocol for DKI, DTI, QTI and DKI-FWE."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

from dipy.core.gradients import GradientTable

from dipy_design import design
from dipy_design.core._messages import logger
from dipy_design.core._scheme import S_PER_MM2, UNIT_NAMES, Scheme, b_unit, parse_shapes
from dipy_design.core._validation import positive
from dipy_design.design._optimize import optimized
from dipy_design.design._result import assessed
from dipy_design.design._study import Study, check_models
from dipy_design.design._sweep import candidates_in, swept
from dipy_design.design.evaluation._appraisal import (
    Appraisal,
    Rival,
    main_part,
    on_tissue,
)
from dipy_design.design.search._request import Request, default_b_max
from dipy_design.signals._base import SignalModel
from dipy_design.signals._registry import signal_model
from dipy_design.sims._tissue import TISSUES, tissue_name
from dipy_design.viz.pages._design_report import design_report
from dipy_design.viz.pages._wording import averages
from dipy_design.workflows._flow import Flow, warn_all, write_page
from dipy_design.workflows._options import File, takes
from dipy_design.workflows.design import _protocols as protocols
from dipy_design.workflows.design._compare import CompareOptions
from dipy_design.workflows.design._options import BDELTAS, DISO, F_RANGE
from dipy_design.workflows.design._scores import (
    describe,
    describe_choice,
    describe_shifts,
    design_figures,
)
from dipy_design.workflows.design._study import Simulation, study_for
from dipy_design.workflows.design._tissue import builtin_prior

_B_MAX = (
    "The highest b, in s/mm², rounded down to a multiple of 50. --b_max_range chooses "
    "it for you, and tissue other than adult brain has its own default."
)
#: Samples of each other tissue on which a design is scored.
_OTHER_SAMPLES = 100
_NO_FORMATS = (
    "scheme.bval and scheme.bvec hold the volumes in their order. For a file to "
    "import, and what to type with it, give --formats siemens, ge or philips."
)


def _metrics(model: str) -> str:
    signal = signal_model(model)
    return (
        f"What to make precise, of {' '.join(signal.metrics)}. "
        f"By default {' '.join(signal.defaults.metrics)}."
    )


@dataclass(kw_only=True)
class DesignOptions(CompareOptions):
    """What the four commands share; each adds `b_max` and `metrics`."""

    n_volumes: Annotated[
        int | None,
        "The length of the protocol, with its b=0 and fixed volumes. By default 120 "
        "for DKI and QTI, 60 for DTI and 186 for DKI-FWE.",
    ] = None
    minutes: Annotated[
        float | None,
        "The time for the volumes, in place of --n_volumes; it needs --tr.",
    ] = None
    b_max: float
    b_max_range: Annotated[
        Sequence[float] | None,
        "LOW HIGH: choose b_max in this range, by the calibrated error of the metrics "
        "in simulated scans that are fitted with --fit_method.",
    ] = None
    metrics: Sequence[str] | None = None
    also: Annotated[
        Sequence[str] | None,
        "More models that the protocol must serve, of dti dki dki_fwe hot, each for "
        "its default metrics.",
    ] = None
    n_shells: Annotated[
        int | None, "The most shells to use, counting b=0. By default, as many as pay."
    ] = None
    free: Annotated[
        bool, "Give each volume its own b and direction, by simulated annealing."
    ] = False
    min_b0: Annotated[int | None, "The fewest b=0 volumes; by default 1."] = None
    fixed: Annotated[
        Sequence[File] | None,
        "BVAL BVEC, or a table of one file, with volumes to keep and design around.",
    ] = None
    formats: Annotated[Sequence[str] | None, protocols.FORMATS_OPTION] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("b_max", self.b_max)
        if len(self.fixed or ()) > 2:
            raise ValueError("--fixed takes BVAL BVEC, or a table of one file")
        if self.minutes is not None and self.tr is None:
            raise ValueError("--minutes needs --tr, the time for one volume in ms")
        if self.b_max_range:
            candidates_in(self.b_max_range)
            if self.n_trials == 0:
                raise ValueError("--b_max_range simulates, so --n_trials cannot be 0")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not (self.pilot or self.fixed or self.compare):
            yield from self.no_effect("without --pilot, --fixed or --compare", "keep_b")

    def limits(self) -> dict[str, Any]:
        """The fields of a `Request`, but for `fixed`."""
        names = "n_volumes", "minutes", "n_shells", "free", "min_b0"
        found = {name: getattr(self, name) for name in names}
        return found | {"b_max": self.b_max if "b_max" in self.given else None}


@dataclass(kw_only=True)
class _LinearOptions(DesignOptions):
    shell_sizes: Annotated[
        Sequence[int] | None,
        "Fix each shell's size, by rising b, and optimise only the b-values.",
    ] = None

    def limits(self) -> dict[str, Any]:
        return super().limits() | {"shell_sizes": self.shell_sizes or None}


@dataclass(kw_only=True)
class DesignDkiOptions(_LinearOptions):
    b_max: Annotated[float, _B_MAX] = 2500.0
    metrics: Annotated[Sequence[str] | None, _metrics("dki")] = None
    mean_signal: Annotated[
        bool,
        "Design b-values and averages for the kurtosis of the direction-averaged "
        "signal. Its metrics are msd and msk, and by default it has 36 volumes up to "
        "b = 2000.",
    ] = False
    n_directions: Annotated[int, "The directions in each average of --mean_signal."] = 3
    b_min: Annotated[
        float, "The lowest b, in s/mm². Outside the brain, 200 keeps perfusion out."
    ] = 0.0

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not self.mean_signal:
            yield from self.no_effect("without --mean_signal", "n_directions")

    def limits(self) -> dict[str, Any]:
        alone = not self.also or "n_directions" in self.given
        size = self.n_directions if self.mean_signal and alone else None
        return super().limits() | {"b_min": self.b_min, "n_directions": size}


@dataclass(kw_only=True)
class DesignDtiOptions(_LinearOptions):
    b_max: Annotated[float, _B_MAX] = 1200.0
    metrics: Annotated[Sequence[str] | None, _metrics("dti")] = None


@dataclass(kw_only=True)
class DesignDkiFweOptions(_LinearOptions):
    b_max: Annotated[float, _B_MAX] = 2000.0
    metrics: Annotated[Sequence[str] | None, _metrics("dki_fwe")] = None
    f_range: Annotated[Sequence[float], F_RANGE] = (0.0, 0.6)
    diso: Annotated[float, DISO] = 3e-3


@dataclass(kw_only=True)
class DesignQtiOptions(DesignOptions):
    b_max: Annotated[float, _B_MAX] = 2000.0
    metrics: Annotated[Sequence[str] | None, _metrics("qti")] = None
    b_min: Annotated[float, "The lowest b, in s/mm²."] = 0.0
    shapes: Annotated[
        Sequence[str | float] | None,
        "The b-tensor shapes that the scanner has, as LTE, PTE, STE or b_delta. By "
        "default those three.",
    ] = None
    allow_low_rank: Annotated[
        bool, "Determine the metrics, but not the whole covariance tensor."
    ] = False
    bdeltas: Annotated[File | None, BDELTAS] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bdeltas and not self.pilot:
            raise ValueError(
                "--bdeltas describes a pilot; give --pilot too, or use --shapes"
            )

    def limits(self) -> dict[str, Any]:
        return super().limits() | {
            "b_min": self.b_min,
            "shapes": self.shapes or None,
            "full_rank": not self.allow_low_rank,
        }


class _DesignFlow(Flow):
    model: ClassVar[str]

    def _design(self, options: DesignOptions, model: str = "") -> design.Design:
        names = [model or self.model, *(options.also or ())]
        models = [signal_model(name) for name in names]
        check_models(models)
        signal = models[0]
        metrics = signal.metric_names(options.metrics) if options.metrics else None
        request, simulation = (
            Request(**options.limits()),
            Simulation.of(signal.name, options),
        )
        shapes = parse_shapes(request.shapes or signal.defaults.shapes)
        formats = protocols.formats_of(options.formats, bool((shapes == 1).all()))
        inputs = protocols.input_files(
            options.fixed, options.compare, options.pilot, options.bdeltas
        )
        with self._output(options, protocols.FSL_FILES, inputs) as output:
            warn_all(options.unused())
            if options.fixed:
                fixed = protocols.read_protocol(*options.fixed, keep_b=options.keep_b)
                request = replace(request, fixed=fixed)
            rivals = protocols.read_protocols(options.compare, options.keep_b)
            options.check_sites(len(rivals))
            needed = metrics or signal.defaults.metrics
            protocols.check_tables(rivals, signal, needed, options.scanner_of_rivals())
            names, b_max = [one.name for one in models], _highest_b(models, options)
            study = study_for(names, b_max, metrics, options)[0]
            if not options.b_max_range and "b_max" not in options.given:
                options.b_max = round(default_b_max(study.all_samples) / S_PER_MM2, 6)

            result, appraisal = _find(study, request, simulation, options)
            _appraise(appraisal, result, study, rivals, simulation, options)
            label = " + ".join(one.label for one in models)
            label = label[0].upper() + label[1:]
            title = f"{label} protocol of {len(result.gtab.bvals)} volumes"
            logger.info("\n%s\n\n%s", title, describe(result, study, appraisal))
            console = _to_type(result, request) | protocols.write_tables(
                output.folder, result.gtab, formats
            )
            if appraisal.shifts:
                logger.info("\n%s", describe_shifts(study, appraisal))
            page = design_report(
                {"design": result},
                study,
                appraisal,
                title=title,
                options=options.as_json(),
                notes=output.notes,
                console=console or {"any": [_NO_FORMATS]},
            )
            write_page(output.folder, page)
            output.results.update(
                design_figures(result, study, appraisal), console=console
            )
        return result


def _highest_b(models: Sequence[SignalModel], options: DesignOptions) -> float:
    """The highest b, in s/mm², that a pilot must serve."""
    if not options.b_max_range and "b_max" not in options.given:
        with_kurtosis = max(models, key=lambda model: model.n_b_values > 2)
        return with_kurtosis.defaults.b_max / S_PER_MM2
    b_max = max(options.b_max_range or [options.b_max])
    if (unit := b_unit(b_max)) != S_PER_MM2:
        logger.info("b_max is taken to be in %s; tables are in s/mm²", UNIT_NAMES[unit])
    return b_max * unit / S_PER_MM2


def _to_type(result: design.Design, request: Request) -> dict[str, list[str]]:
    """The b-values and averages of a protocol that needs no file, printed too."""
    if not request.n_directions or request.fixed is not None:
        return {}
    lines = averages(result, request.n_directions)
    logger.info("\nAt the console:\n  %s", "\n  ".join(lines))
    return {"any": lines}


def _find(
    study: Study, request: Request, simulation: Simulation, options: DesignOptions
) -> tuple[design.Design, Appraisal]:
    """The design, and an appraisal that so far has only the choice of b_max."""
    method, estimator, n_trials, seed = simulation
    preset = study.samples.preset
    if request.n_directions and preset and preset.perfused and not request.b_min:
        warn_all(["perfusion raises this tissue's kurtosis; --b_min 200 keeps it out"])
    if not options.b_max_range:
        return optimized(study, request, seed), Appraisal(method)
    choice = swept(study, request, options.b_max_range, estimator, n_trials, seed)
    logger.info("\n%s", describe_choice(choice, method))
    return choice.design, Appraisal(method, choice=choice)


def _appraise(
    appraisal: Appraisal,
    result: design.Design,
    study: Study,
    rivals: dict[str, GradientTable],
    simulation: Simulation,
    options: DesignOptions,
) -> None:
    """Add the simulated errors, the `rivals` and the other tissues."""
    alone, ours = study.alone(), main_part(result)
    appraisal.accuracy.update(simulation.run(study, [result]))
    with warnings.catch_warnings(action="ignore"):  # of a protocol that nobody will run
        appraisal.accuracy.update(simulation.run(study, [result.conventional]))
    schemes = {name: Scheme.from_gtab(gtab) for name, gtab in rivals.items()}
    own, sites = options.sites(alone, schemes), {"": (study, result)}
    for name, gtab in rivals.items():
        site = own.get(name, alone)
        rival = assessed(site, site.admit(gtab), options.seed)
        appraisal.rivals[name] = Rival.of(rival, ours, len(result.gtab.bvals))
        appraisal.accuracy.update(simulation.run(site, [rival]))
        sites[name] = site, rival
    appraisal.shifts, appraisal.own_sites = simulation.shifts(sites, appraisal), [*own]
    if study.samples.preset:  # healthy brain is no test of a design for other tissue
        return
    n_samples = min(options.n_tissue, _OTHER_SAMPLES)
    for name in TISSUES:
        if options.pilot or name != tissue_name(options.tissue):
            other = builtin_prior(
                study.model.name, options, tissue=name, n_samples=n_samples
            )
            appraisal.tissues[name] = on_tissue(replace(alone, prior=other), ours)


class DesignDkiFlow(_DesignFlow):
    """The workflow of ``dipy_design_dki``."""

    command, model, cites = "dipy_design_dki", "dki", ("poot",)

    @takes(DesignDkiOptions)
    def run(self, options: DesignDkiOptions) -> design.Design:
        """Design a diffusion kurtosis protocol, by default of 120 volumes.

        It minimises the mean Cramér-Rao bound over tissue samples, estimates how near
        the optimum that is, simulates the fit that you will run, and writes scheme.bval
        and scheme.bvec in acquisition order, with report.html and report.json.
        """
        return self._design(options, "msdki" if options.mean_signal else "")


class DesignDtiFlow(_DesignFlow):
    """The workflow of ``dipy_design_dti``."""

    command, model, cites = "dipy_design_dti", "dti", ("poot",)

    @takes(DesignDtiOptions)
    def run(self, options: DesignDtiOptions) -> design.Design:
        """Design a diffusion tensor protocol, by default of 60 volumes.

        The method and the files are those of dipy_design_dki.
        """
        return self._design(options)


class DesignQtiFlow(_DesignFlow):
    """The workflow of ``dipy_design_qti``."""

    command, model, cites = "dipy_design_qti", "qti", ("morez", "poot")

    @takes(DesignQtiOptions)
    def run(self, options: DesignQtiOptions) -> design.Design:
        """Design a q-space trajectory imaging protocol, by default of 120 volumes.

        The method and the files are those of dipy_design_dki, over b-tensor shapes
        too; scheme.bdelta holds them, and a scanner gets one file for each.
        """
        return self._design(options)


class DesignDkiFweFlow(_DesignFlow):
    """The workflow of ``dipy_design_dki_fwe``."""

    command, model, cites = "dipy_design_dki_fwe", "dki_fwe", ("collier", "poot")

    @takes(DesignDkiFweOptions)
    def run(self, options: DesignDkiFweOptions) -> design.Design:
        """Design a protocol for DKI with free water, by default of 186 volumes.

        The method and the files are those of dipy_design_dki. The paper's problem
        is --shell_sizes 6 60 60 60 --criterion trace --tissue white_matter.
        """
        return self._design(options)
