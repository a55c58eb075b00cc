"""``dipy_design_evaluate``."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design import design
from dipy_design.core._checks import whole
from dipy_design.core._scheme import Scheme
from dipy_design.design._monte_carlo import check_precision
from dipy_design.io._images import save_map
from dipy_design.io._outputs import REPORT, staged
from dipy_design.signals._registry import signal_model
from dipy_design.viz._report import design_report
from dipy_design.workflows import _protocols as protocols
from dipy_design.workflows._flow import (
    Flow,
    logger,
    noting_warnings,
    warn_all,
    write_page,
)
from dipy_design.workflows._options import File, in_groups, takes
from dipy_design.workflows._tissue import (
    BDELTAS,
    DISO,
    F_RANGE,
    Pilot,
    TissueOptions,
    estimator,
    tissue_prior,
)


@dataclass
class EvaluateOptions(TissueOptions):
    bval: Annotated[
        File, "The b-values, a table of one file, or a published scheme: T, Q1, Q2, Q3."
    ]
    bvec: Annotated[
        File, "The vectors; - for a table of one file or a published scheme."
    ]
    _: KW_ONLY
    model: Annotated[
        str | None,
        "dki, dti, qti, dki_fwe or hot. By default qti for a table with planar or "
        "spherical volumes, and dki otherwise.",
    ] = None
    metrics: Annotated[
        Sequence[str] | None, "The metrics by which efficiency and gain are judged."
    ] = None
    compare: Annotated[
        Sequence[File] | None, "More protocols to score beside it, each as BVAL BVEC."
    ] = None
    scheme_bdeltas: Annotated[
        File | None,
        "The protocol's b-tensor shapes, if they are not in a .bdelta beside its "
        "b-values.",
    ] = None
    bdeltas: Annotated[File | None, BDELTAS] = None
    f_range: Annotated[Sequence[float], F_RANGE] = (0.0, 0.6)
    diso: Annotated[float, DISO] = 3e-3
    order: Annotated[int, "The order of the tensor, for hot."] = 4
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

    def idle(self) -> Iterator[str]:
        yield from super().idle()
        if self.keep is None:
            yield from self.no_effect("without --keep", "formats")
        if self.scheme_bdeltas and not self.pilot:
            yield from self.no_effect("without --pilot", "bdeltas")

    def idle_for(self, model: str) -> Iterator[str]:
        """`idle`, once the table has settled the model."""
        yield from self.idle()
        if model != "dki_fwe":
            yield from self.no_effect(f"on the model {model}", "f_range", "diso")
        if model != "hot":
            yield from self.no_effect(f"on the model {model}", "order")


class EvaluateFlow(Flow):
    """The workflow of ``dipy_design_evaluate``."""

    command, cites = "dipy_design_evaluate", ("poot",)

    @takes(EvaluateOptions)
    def run(self, options: EvaluateOptions) -> dict[str, design.Design]:
        """Score protocols by their Cramér-Rao bounds and their share of the optimum.

        The optimum has the same length, b_max and b-tensor shapes. It writes
        report.html and report.json.
        """
        out_dir, keep = options.out_dir or ".", options.keep
        inputs = protocols.input_files(
            *(options.bval, options.bvec, options.scheme_bdeltas, options.compare),
            *(options.pilot, options.bdeltas),
        )
        expected = [
            REPORT,
            "report.html",
            *["scheme.bval", "scheme.bdelta"] * (keep is not None),
        ]
        with (
            noting_warnings() as notes,
            staged(
                out_dir, force=self._force_overwrite, expected=expected, keep=inputs
            ) as folder,
        ):
            tables = _read_tables(options)
            own, first = next(iter(tables.items()))
            linear = Scheme.from_gtab(first).is_linear
            model = options.model or ("dki" if linear else "qti")
            signal = signal_model(model, order=options.order, diso=options.diso)
            chosen = signal.metric_names(options.metrics) if options.metrics else None
            names = protocols.formats_of(options.formats, linear)
            for name, gtab in tables.items():
                try:
                    signal.usable_metrics(Scheme.from_gtab(gtab), chosen)
                except ValueError as error:
                    raise ValueError(f"{name}: {error}") from None
            warn_all(options.idle_for(signal.name))
            b_max = max(gtab.bvals.max() for gtab in tables.values())
            prior, fitted = tissue_prior(signal.name, b_max, options)
            settings: dict[str, Any] = {
                "snr": options.snr,
                "metrics": chosen,
                "criterion": options.criterion,
                "noise": options.noise,
                "rng": options.seed,
            }
            scored = {
                name: design.assess(gtab, prior, **settings)
                for name, gtab in tables.items()
            }
            results: dict[str, Any] = {
                "model": signal.name,
                "tissue": prior.description,
            }
            if keep is not None:
                short, results["kept"] = design.shorten(first, prior, keep, **settings)
                scored[f"its best {keep}"] = short
                results["console"] = protocols.write_tables(folder, short.gtab, names)
            results["protocols"] = [
                _score(name, one, scored[own], prior, options)
                for name, one in scored.items()
            ]
            if options.maps and fitted is not None:
                _write_maps(
                    folder,
                    [one.gtab for one in scored.values()],
                    fitted,
                    prior,
                    options,
                )
            page = design_report(
                scored,
                prior,
                snr=options.snr,
                noise=options.noise,
                metrics=chosen,
                title=f"Evaluation for {signal.label}",
                options=options.as_json(),
                notes=notes,
                console=results.get("console"),
            )
            write_page(folder, page)
            self._report(folder, options.as_json(), notes, **results)
        self._finished(out_dir)
        return scored


def _read_tables(options: EvaluateOptions) -> dict[str, GradientTable]:
    """The protocol, then those to compare it with, by name."""
    # Without a pilot, --bdeltas can only mean the protocol's.
    shapes = options.scheme_bdeltas or (None if options.pilot else options.bdeltas)
    others = in_groups("compare", options.compare, ("BVAL", "BVEC"))
    tables: dict[str, GradientTable] = {}
    for files in [(options.bval, options.bvec, shapes), *others]:
        name = str(files[0]) + "'" * (str(files[0]) in tables)
        tables[name] = protocols.read_protocol(*files, keep_b=options.keep_b)
    return tables


def _score(
    name: str,
    one: design.Design,
    first: design.Design,
    prior: design.TissuePrior,
    options: EvaluateOptions,
) -> dict[str, Any]:
    """Print one protocol's figures, and return them for the report."""
    found = {
        "name": name,
        **protocols.scores(one),
        "gain_on_first": first.value / one.value,
    }
    logger.info(
        "\n%s: %d volumes\n\n%s", name, found["n_volumes"], protocols.describe(one)
    )
    if one is not first:
        logger.info("  Gain on the first protocol: %.2fx", found["gain_on_first"])
    if options.monte_carlo:
        fit = estimator(prior.model, one.gtab, options).fit
        noise = (
            options.snr,
            options.noise,
            options.monte_carlo,
            options.seed,
        )
        found["monte_carlo"] = check_precision(one.gtab, prior, fit, *noise)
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
    tables: list[GradientTable],
    pilot: Pilot,
    prior: design.TissuePrior,
    options: EvaluateOptions,
) -> None:
    """Protocols after the first have their number at the end of a file's name."""
    fit, mask = pilot.fit, pilot.scan.mask
    if prior.model == "dki_fwe" and not hasattr(fit, "f"):
        raise ValueError("--maps for dki_fwe needs a pilot from which f can be fitted")
    settings: dict[str, Any] = {
        "mask": mask,
        "model": prior.model,
        "noise": options.noise,
    }
    settings["metrics"] = options.metrics or None
    for k, gtab in enumerate(tables, 1):
        found = design.precision_maps(gtab, fit, options.snr, **settings)
        if k == 1:
            first = found
        for name, std in found.items():
            save_map(folder / f"{name}_std{f'_{k}' * (k > 1)}.nii.gz", std, pilot.scan)
            if k > 1 and name in first:
                with np.errstate(
                    all="ignore"
                ):  # where either has no value, 0 is written
                    log_ratio = 2 * np.log(first[name] / std)
                save_map(folder / f"{name}_log_ratio_{k}.nii.gz", log_ratio, pilot.scan)
