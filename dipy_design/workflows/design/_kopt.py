"""``dipy_design_kopt``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from dipy_design import design
from dipy_design.core._messages import logger
from dipy_design.core._scheme import B0_THRESHOLD, Scheme, b_unit
from dipy_design.core._validation import positive, whole
from dipy_design.viz.pages._design_report import kopt_report
from dipy_design.workflows._flow import Flow, warn_all, write_page
from dipy_design.workflows._options import OUT_DIR, File, Options, takes
from dipy_design.workflows.design import _protocols as protocols

_FIGURES = ("condition_number", "variance", "variance_range")


@dataclass(kw_only=True)
class KoptOptions(Options):
    n_volumes: Annotated[int, "The number of directions; b=0 volumes are extra."] = 30
    order: Annotated[int, "The order of the diffusivity tensor: 2, 4 or 6."] = 4
    b_max: Annotated[float, "The shell's b, in s/mm²."] = 1500.0
    n_b0: Annotated[
        int | None,
        "The number of b=0 volumes. By default, one for every ten directions.",
    ] = None
    deviation: Annotated[
        bool, "Also run the paper's signal-deviation test over rotations."
    ] = False
    snr: Annotated[float, "S0 / sigma in that test."] = 12.5
    formats: Annotated[Sequence[str] | None, protocols.FORMATS_OPTION] = None
    seed: Annotated[int, "Seed."] = 0
    out_dir: Annotated[File, OUT_DIR] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("snr", self.snr)
        whole("n_volumes", self.n_volumes)
        if self.n_b0 is not None:
            whole("n_b0", self.n_b0, 0, 1000)
        if positive("b_max", self.b_max) * b_unit(self.b_max) <= B0_THRESHOLD:
            raise ValueError(f"b_max must be above 50 s/mm², not {self.b_max:g}")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not self.deviation:
            yield from self.no_effect("without --deviation", "snr")


class DesignKoptFlow(Flow):
    """The workflow of ``dipy_design_kopt``."""

    command, cites = "dipy_design_kopt", ("alipoor",)

    @takes(KoptOptions)
    def run(self, options: KoptOptions) -> design.KOptimalDesign:
        """Find the directions whose design matrix has the least condition number.

        A semidefinite program proves the bound. Such directions cluster, and the
        fitted profile varies more than with even ones; both are reported.
        """
        n_volumes, order = options.n_volumes, options.order
        names = protocols.formats_of(options.formats)
        b = options.b_max * b_unit(options.b_max)
        count = -(-n_volumes // 10) if options.n_b0 is None else options.n_b0
        with self._output(options, protocols.FSL_FILES) as (folder, _, results):
            warn_all(options.unused())
            result = design.k_optimal(n_volumes, order=order, rng=options.seed)
            b0 = Scheme.of(0, np.zeros((count, 3)))
            gtab = design.acquisition_order(
                Scheme.join(b0, Scheme.of(b, result.directions)).to_gtab()
            )
            title = f"{n_volumes} K-optimal directions for order {order}"
            logger.info("%s, with %d of b=0\n\n%s", title, count, _describe(result))
            sets = {"K-optimal": result.directions, "even": result.even_directions}
            tests = {
                name: design.signal_deviation(
                    axes,
                    order=order,
                    b=options.b_max,
                    snr=options.snr,
                    rng=options.seed,
                )
                for name, axes in sets.items()
                if options.deviation
            }
            means = {
                name: {
                    key: getattr(test, key).mean()
                    for key in ("deviation", "error", "sphere_error")
                }
                for name, test in tests.items()
            }
            for name, mean in means.items():
                logger.info(
                    "  %s: %s", name, ", ".join(f"{k} {v:.4f}" for k, v in mean.items())
                )
            console = protocols.write_tables(folder, gtab, names)
            page = kopt_report(
                result,
                b_max=gtab.bvals.max(),
                title=title,
                options=options.as_json(),
                deviations=tests or None,
                console=console,
            )
            write_page(folder, page)
            results |= {name: getattr(result, name) for name in ("bound", *_FIGURES)}
            results["even"] = {
                name: getattr(result, f"even_{name}") for name in _FIGURES
            }
            results |= {"signal_deviation": means, "console": console}
        return result


def _describe(result: design.KOptimalDesign) -> str:
    return (
        "                    K-optimal    even   bound\n  condition number  "
        f"{result.condition_number:9.4f} {result.even_condition_number:7.4f} "
        f"{result.bound:7.4f}\n  profile variance  {result.variance:9.4f} "
        f"{result.even_variance:7.4f}\n\n  The fitted profile has "
        f"{result.variance / result.even_variance:.2f}x the variance that evenly "
        "spread directions give"
    )
