"""``dipy_design_evaluate``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from dipy_design import design
from dipy_design.core._messages import logger
from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import whole
from dipy_design.design._result import assessed
from dipy_design.design._study import Study
from dipy_design.design._subset import shortened
from dipy_design.design.evaluation._appraisal import Appraisal, same_b_max
from dipy_design.design.evaluation._evaluate import log_variance_ratio
from dipy_design.design.evaluation._simulate import check_precision
from dipy_design.io.images._writing import save_map
from dipy_design.viz.pages._design_report import design_report
from dipy_design.workflows._flow import Flow, warn_all, write_page
from dipy_design.workflows._options import takes
from dipy_design.workflows.design import _protocols as protocols
from dipy_design.workflows.design._compare import CompareOptions
from dipy_design.workflows.design._estimators import ESTIMATORS, estimator
from dipy_design.workflows.design._given import ProtocolOptions
from dipy_design.workflows.design._scores import (
    describe,
    describe_errors,
    describe_shifts,
    plain,
    scores,
    study_figures,
)
from dipy_design.workflows.design._study import Simulation, study_for
from dipy_design.workflows.design._tissue import Pilot


@dataclass(kw_only=True)
class EvaluateOptions(ProtocolOptions, CompareOptions):
    metrics: Annotated[
        Sequence[str] | None,
        "The metrics by which efficiency and gain are judged. By default, those of the "
        "model's design command.",
    ] = None
    te: Annotated[
        float | None,
        "The protocol's echo time in ms. --snr holds there, unless --echo_times is "
        "given.",
    ] = None
    maps: Annotated[
        bool,
        "Write each metric's predicted standard deviation in the pilot's voxels, and "
        "the log ratio of the first protocol's variance to each other's.",
    ] = False
    monte_carlo: Annotated[
        int | None,
        "Check the predictions by fitting this many noisy copies of each of 100 tissue "
        "samples.",
    ] = None
    keep: Annotated[
        int | None,
        "Choose the best so many volumes of the protocol, and write them as a scheme.",
    ] = None
    formats: Annotated[Sequence[str] | None, protocols.FORMATS_OPTION] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.monte_carlo is not None:
            whole("monte_carlo", self.monte_carlo, 10, 10_000)
        if self.maps and not self.pilot:
            raise ValueError("--maps needs the voxels of a --pilot")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if self.keep is None:
            yield from self.no_effect("without --keep", "formats")


class EvaluateFlow(Flow):
    """The workflow of ``dipy_design_evaluate``."""

    command, cites = "dipy_design_evaluate", ("poot",)

    @takes(EvaluateOptions)
    def run(self, options: EvaluateOptions) -> dict[str, design.Design]:
        """Score protocols by their Cramér-Rao bounds and their share of the optimum.

        The optimum has the same length, b_max, b-tensor shapes and echo time. It also
        simulates the fit that you will run, and writes report.html and report.json.
        """
        keep = options.keep
        inputs = protocols.input_files(
            *(options.bval, options.bvec, options.scheme_bdeltas, options.compare),
            *(options.pilot, options.bdeltas),
        )
        expected = () if keep is None else protocols.FSL_FILES
        with self._output(options, expected, inputs) as (folder, notes, results):
            own, first = str(options.bval), options.protocol()
            rivals = protocols.read_protocols(options.compare, options.keep_b, [own])
            options.check_sites(len(rivals))
            tables = {own: first} | rivals
            signal = options.signal_for(first, options.metrics or ())
            chosen = signal.metric_names(options.metrics) if options.metrics else None
            linear = Scheme.from_gtab(first).is_linear
            names = protocols.formats_of(options.formats, linear)
            protocols.check_tables({own: first}, signal, chosen, options.scanner())
            protocols.check_tables(rivals, signal, chosen, options.scanner_of_rivals())
            simulation = Simulation.of(signal.name, options)
            warn_all(options.unused_for(signal.name))
            b_max = max(gtab.bvals.max() for gtab in tables.values())
            study, pilot = study_for([signal.name], b_max, chosen, options)
            schemes = {name: Scheme.from_gtab(gtab) for name, gtab in tables.items()}
            home = study.at_site(schemes[own], None, options.te)
            others = {name: schemes[name] for name in rivals}
            away = options.sites(home if options.compare_te else study, others)
            studies = dict.fromkeys(schemes, study) | {own: home} | away
            sites = {
                name: (one, assessed(one, one.admit(tables[name]), options.seed))
                for name, one in studies.items()
            }
            appraisal = Appraisal(simulation.method, own_sites=[*away])
            results |= study_figures(study, appraisal)
            if keep is not None:
                short, results["kept"] = shortened(
                    home, schemes[own], keep, options.seed
                )
                sites[f"its best {keep}"] = home, short
                results["console"] = protocols.write_tables(folder, short.gtab, names)
            scored = {name: one for name, (_, one) in sites.items()}
            for site, one in sites.values():
                appraisal.accuracy.update(simulation.run(site, [one]))
            appraisal.shifts = simulation.shifts(sites, appraisal)
            if len(scored) > 1:
                logger.info("\n%s", describe_errors(scored, study, appraisal))
            if appraisal.shifts:
                logger.info("\n%s", describe_shifts(study, appraisal))
            results["protocols"] = [
                _score(name, one, scored[own], site, appraisal, options)
                for name, (site, one) in sites.items()
            ]
            if options.maps and pilot is not None:
                _write_maps(folder, [*sites.values()], pilot, options)
            page = design_report(
                scored,
                study,
                appraisal,
                title=f"Evaluation for {signal.label}",
                options=options.as_json(),
                notes=notes,
                console=results.get("console"),
            )
            write_page(folder, page)
        return scored


def _score(
    name: str,
    one: design.Design,
    first: design.Design,
    study: Study,
    appraisal: Appraisal,
    options: EvaluateOptions,
) -> dict[str, Any]:
    """Print one protocol's figures, and return them for the report."""
    found = {
        "name": name,
        **scores(one, study, appraisal),
        "gain_on_first": first.value / one.value,
        "shift": plain(appraisal.shifts.get(name, {})),
    }
    text = describe(one, study, appraisal)
    logger.info("\n%s: %d volumes\n\n%s", name, found["n_volumes"], text)
    if one is not first and same_b_max(one, first):
        logger.info("  Gain on the first protocol: %.2fx", found["gain_on_first"])
    if options.monte_carlo:
        scheme = Scheme.from_gtab(one.gtab)
        method, sigma = (
            ESTIMATORS[study.model.name].least_biased,
            1 / study.snr_for(scheme),
        )
        model = estimator(study.model.name, method, options, one.gtab, sigma)
        found["monte_carlo"] = check_precision(
            study, scheme, model.fit, options.monte_carlo, options.seed
        )
        logger.info(
            "\n  Monte Carlo, in the median sample and in predicted standard deviations"
        )
        for metric, check in found["monte_carlo"].items():
            logger.info(
                "  %-6s spread %5.2f   bias %+5.2f",
                metric,
                check["spread"],
                check["bias"],
            )
    return found


def _write_maps(
    folder: Path,
    sites: list[tuple[Study, design.Design]],
    pilot: Pilot,
    options: EvaluateOptions,
) -> None:
    """Protocols after the first have their number at the end of a file's name."""
    fit, mask, prior = pilot.fit, pilot.scan.mask, sites[0][0].prior
    if prior.model == "dki_fwe" and not hasattr(fit, "f"):
        raise ValueError("--maps for dki_fwe needs a pilot from which f can be fitted")
    settings: dict[str, Any] = {
        "mask": mask,
        "model": prior.model,
        "noise": options.noise,
    }
    settings["metrics"] = options.metrics or None
    for k, (study, one) in enumerate(sites, 1):
        settings["scanner"] = study.scanner
        found = design.precision_maps(one.gtab, fit, study.snr, **settings)
        if k == 1:
            first = found
        for name, std in found.items():
            stem = f"{name}_std_{k}" if k > 1 else f"{name}_std"
            save_map(folder / f"{stem}.nii.gz", std, pilot.scan)
            if k > 1 and name in first:
                log_ratio = log_variance_ratio(first[name], std)
                save_map(folder / f"{name}_log_ratio_{k}.nii.gz", log_ratio, pilot.scan)
