"""``dipy_design_power``."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Annotated

from dipy_design import design
from dipy_design.core._messages import logger
from dipy_design.core._validation import positive
from dipy_design.design._power import powered
from dipy_design.design._t_test import Question
from dipy_design.design.evaluation._appraisal import Appraisal
from dipy_design.viz.pages._power_report import findings, power_report
from dipy_design.workflows._flow import Flow, warn_all, write_page
from dipy_design.workflows._options import takes
from dipy_design.workflows.design import _protocols as protocols
from dipy_design.workflows.design._given import ProtocolOptions
from dipy_design.workflows.design._scores import study_figures
from dipy_design.workflows.design._study import Simulation, study_for

#: The alternatives, as multiples of the protocol's length and of its voxels' size.
_LENGTHS, _SCALES = (0.35, 0.5, 0.7, 1.5, 2, 3), (0.75, 0.875, 1.25, 1.5)
_SHARE = "as a share of the true metric"


@dataclass(kw_only=True)
class PowerOptions(ProtocolOptions):
    metric: Annotated[
        str | None, "The metric whose regional mean is tested; for DKI by default mk."
    ] = None
    effect: Annotated[float, f"The difference to find, {_SHARE}."] = 0.05
    between_subjects: Annotated[
        float, f"The SD of the region's true mean between people, {_SHARE}."
    ] = 0.05
    region_voxels: Annotated[
        float,
        "The region's independent voxels. Real scans have a half to a quarter as many "
        "as they have voxels.",
    ] = 100.0
    alpha: Annotated[float, "The level of the two-sided t-test."] = 0.05
    power: Annotated[float, "The chance of finding the effect."] = 0.8
    paired: Annotated[bool, "One group is scanned twice, in place of two once."] = False
    between_visits: Annotated[
        float, f"The SD between one person's visits, without thermal noise, {_SHARE}."
    ] = 0.0
    overhead: Annotated[
        float, "The minutes that each visit takes beside the protocol's volumes."
    ] = 15.0
    voxel_size: Annotated[
        float | None,
        "The size in mm at which --snr, --tr and --region_voxels hold; other sizes are "
        "then compared with it.",
    ] = None
    voxel_sizes: Annotated[
        Sequence[float] | None, "Those sizes; by default 0.75 to 1.5 times as large."
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.question()
        if self.n_trials == 0:
            raise ValueError("the fit must be simulated, so --n_trials cannot be 0")
        if self.voxel_size is not None:
            positive("voxel_size", self.voxel_size)

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        yield from self.no_effect("on a sample size", "criterion")
        if self.paired:
            yield from self.no_effect("with --paired", "between_subjects")

    def question(self) -> Question:
        return Question(**self.arguments(*(one.name for one in fields(Question))))


class PowerFlow(Flow):
    """The workflow of ``dipy_design_power``."""

    command = "dipy_design_power"

    @takes(PowerOptions)
    def run(self, options: PowerOptions) -> design.Power:
        """Count the subjects that a study of a region's mean needs.

        It simulates scans of the tissue and the fit that you will run, compares longer
        scans with more subjects, and writes report.html and report.json.
        """
        inputs = protocols.input_files(
            *(options.bval, options.bvec, options.scheme_bdeltas),
            *(options.pilot, options.bdeltas),
        )
        with self._output(options, (), inputs) as (folder, notes, results):
            gtab, question = options.protocol(), options.question()
            signal = options.signal_for(gtab, [options.metric or ""])
            chosen = signal.metric_names(options.metric or signal.defaults.metrics[:1])
            tables = {str(options.bval): gtab}
            protocols.check_tables(tables, signal, chosen, options.scanner())
            simulation = Simulation.of(signal.name, options)
            warn_all(options.unused_for(signal.name))
            study = study_for([signal.name], gtab.bvals.max(), None, options)[0]
            method = simulation.method
            size, scheme = options.voxel_size, study.admit(gtab)
            others = options.voxel_sizes or [size * x for x in _SCALES if size]
            result = powered(
                study,
                scheme,
                chosen[0],
                question,
                simulation[1:],
                _LENGTHS,
                (size, others),
            )
            sentences = findings(result, question, study, method)
            logger.info("\n%s", "\n\n".join(textwrap.fill(x, 88) for x in sentences))
            page = power_report(
                result, question, study, method, options.as_json(), notes
            )
            write_page(folder, page)
            results |= study_figures(study, Appraisal(method)) | vars(result)
            results |= results.pop("size")._asdict() | {"findings": sentences}
            for name in ("by_length", "by_voxel_size"):
                results[name] = [one._asdict() for one in results[name]]
        return result
