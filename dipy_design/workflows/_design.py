"""The commands that design a protocol for DKI, DTI, QTI and DKI-FWE."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from dipy_design import design
from dipy_design.core._checks import positive
from dipy_design.core._scheme import S_PER_MM2, UNIT_NAMES, b_unit, parse_shapes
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
from dipy_design.workflows._options import File, takes
from dipy_design.workflows._tissue import (
    BDELTAS,
    DISO,
    F_RANGE,
    TissueOptions,
    tissue_prior,
)

_B_MAX = (
    "The highest b, in s/mm². The design takes the model to be exact, so this choice "
    "between bias and precision is yours."
)


def _metrics(model: str) -> str:
    signal = signal_model(model)
    return (
        f"What to make precise, of {' '.join(signal.metrics)}. "
        f"By default {' '.join(signal.defaults.metrics)}."
    )


@dataclass(kw_only=True)
class DesignOptions(TissueOptions):
    """What the four commands share; each adds `b_max` and `metrics`."""

    n_volumes: Annotated[
        int | None, "The length of the protocol, with its b=0 and fixed volumes."
    ] = None
    b_max: float
    metrics: Sequence[str] | None = None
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

    def idle(self) -> Iterator[str]:
        yield from super().idle()
        if self.free:
            yield from self.no_effect(
                "with --free but on where annealing starts", "n_shells"
            )
        if not self.pilot and not self.fixed:
            yield from self.no_effect("without --pilot or --fixed", "keep_b")

    def settings(self) -> dict[str, Any]:
        """The arguments of `optimize`, but for `fixed`."""
        names = (
            "n_volumes",
            "b_max",
            "snr",
            "criterion",
            "n_shells",
            "free",
            "min_b0",
            "noise",
        )
        found = {name: getattr(self, name) for name in names}
        return found | {"metrics": self.metrics or None, "rng": self.seed}


@dataclass(kw_only=True)
class _LinearOptions(DesignOptions):
    shell_sizes: Annotated[
        Sequence[int] | None,
        "Fix each shell's size, by rising b, and optimise only the b-values.",
    ] = None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"shell_sizes": self.shell_sizes or None}


@dataclass(kw_only=True)
class DkiOptions(_LinearOptions):
    b_max: Annotated[float, _B_MAX] = 2500.0
    metrics: Annotated[Sequence[str] | None, _metrics("dki")] = None


@dataclass(kw_only=True)
class DtiOptions(_LinearOptions):
    b_max: Annotated[float, _B_MAX] = 1200.0
    metrics: Annotated[Sequence[str] | None, _metrics("dti")] = None


@dataclass(kw_only=True)
class DkiFweOptions(_LinearOptions):
    b_max: Annotated[float, _B_MAX] = 2000.0
    metrics: Annotated[Sequence[str] | None, _metrics("dki_fwe")] = None
    f_range: Annotated[Sequence[float], F_RANGE] = (0.0, 0.6)
    diso: Annotated[float, DISO] = 3e-3


@dataclass(kw_only=True)
class QtiOptions(DesignOptions):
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

    def settings(self) -> dict[str, Any]:
        return super().settings() | {
            "b_min": self.b_min,
            "shapes": self.shapes or None,
            "full_rank": not self.allow_low_rank,
        }


class _DesignFlow(Flow):
    model: ClassVar[str]

    def _design(self, options: DesignOptions) -> design.Design:
        signal, out_dir = signal_model(self.model), options.out_dir or "."
        settings, unit = options.settings(), b_unit(options.b_max)
        if options.metrics:
            signal.metric_names(options.metrics)
        if unit != S_PER_MM2:
            logger.info(
                "b_max is taken to be in %s; tables are in s/mm²", UNIT_NAMES[unit]
            )
        shapes = parse_shapes(settings.get("shapes") or signal.defaults.shapes)
        formats = protocols.formats_of(
            options.formats, linear=bool((shapes == 1).all())
        )
        with (
            noting_warnings() as notes,
            staged(
                out_dir,
                force=self._force_overwrite,
                expected=[
                    REPORT,
                    "report.html",
                    "scheme.bval",
                    "scheme.bvec",
                    "scheme.bdelta",
                ],
                keep=protocols.input_files(
                    options.fixed, options.pilot, options.bdeltas
                ),
            ) as folder,
        ):
            warn_all(options.idle())
            if options.fixed:
                settings["fixed"] = protocols.read_protocol(
                    *options.fixed, keep_b=options.keep_b
                )
            prior = tissue_prior(self.model, options.b_max * unit / S_PER_MM2, options)[
                0
            ]
            result = design.optimize(prior, **settings)
            title = f"{signal.label} protocol of {len(result.gtab.bvals)} volumes"
            logger.info("\n%s\n\n%s", title, protocols.describe(result))
            console = protocols.write_tables(folder, result.gtab, formats)
            page = design_report(
                {"design": result},
                prior,
                snr=options.snr,
                noise=options.noise,
                metrics=settings["metrics"],
                title=title,
                options=options.as_json(),
                notes=notes,
                console=console,
            )
            write_page(folder, page)
            results = {
                "model": self.model,
                "tissue": prior.description,
                **protocols.scores(result),
            }
            self._report(folder, options.as_json(), notes, **results, console=console)
        self._finished(out_dir)
        return result


class DesignDkiFlow(_DesignFlow):
    """The workflow of ``dipy_design_dki``."""

    command, model, cites = "dipy_design_dki", "dki", ("poot",)

    @takes(DkiOptions)
    def run(self, options: DkiOptions) -> design.Design:
        """Design a diffusion kurtosis protocol, by default of 120 volumes.

        It minimises the mean Cramér-Rao bound over tissue samples, proves how near
        the optimum that is, and writes scheme.bval and scheme.bvec in acquisition
        order, with report.html and report.json.
        """
        return self._design(options)


class DesignDtiFlow(_DesignFlow):
    """The workflow of ``dipy_design_dti``."""

    command, model, cites = "dipy_design_dti", "dti", ("poot",)

    @takes(DtiOptions)
    def run(self, options: DtiOptions) -> design.Design:
        """Design a diffusion tensor protocol, by default of 60 volumes.

        The method and the files are those of dipy_design_dki.
        """
        return self._design(options)


class DesignQtiFlow(_DesignFlow):
    """The workflow of ``dipy_design_qti``."""

    command, model, cites = "dipy_design_qti", "qti", ("morez", "poot")

    @takes(QtiOptions)
    def run(self, options: QtiOptions) -> design.Design:
        """Design a q-space trajectory imaging protocol, by default of 120 volumes.

        The method and the files are those of dipy_design_dki, over b-tensor shapes
        too; scheme.bdelta holds them, and a scanner gets one file for each.
        """
        return self._design(options)


class DesignDkiFweFlow(_DesignFlow):
    """The workflow of ``dipy_design_dki_fwe``."""

    command, model, cites = "dipy_design_dki_fwe", "dki_fwe", ("collier", "poot")

    @takes(DkiFweOptions)
    def run(self, options: DkiFweOptions) -> design.Design:
        """Design a protocol for DKI with free water, by default of 186 volumes.

        The method and the files are those of dipy_design_dki. The paper's problem
        is --shell_sizes 6 60 60 60 --criterion trace --tissue white_matter.
        """
        return self._design(options)
