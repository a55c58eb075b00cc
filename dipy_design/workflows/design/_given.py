"""The options of the commands that take a protocol, and not design one."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme
from dipy_design.design._named import NAMES
from dipy_design.signals._base import SignalModel
from dipy_design.signals._msdki import Msdki
from dipy_design.signals._registry import signal_model
from dipy_design.workflows._options import File
from dipy_design.workflows.design._options import BDELTAS, DISO, F_RANGE, StudyOptions
from dipy_design.workflows.design._protocols import read_protocol


@dataclass
class ProtocolOptions(StudyOptions):
    bval: Annotated[
        File,
        f"The b-values, a table of one file, or a published scheme: {' '.join(NAMES)}.",
    ]
    bvec: Annotated[
        File, "The vectors; - for a table of one file or a published scheme."
    ]
    _: KW_ONLY
    model: Annotated[
        str | None,
        "dki, dti, msdki, qti, dki_fwe or hot. By default msdki for trace images, qti "
        "for a table with planar or spherical volumes, and dki otherwise.",
    ] = None
    mean_signal: Annotated[bool, "The same as --model msdki."] = False
    scheme_bdeltas: Annotated[
        File | None,
        "The protocol's b-tensor shapes, if they are not in a .bdelta beside its "
        "b-values.",
    ] = None
    bdeltas: Annotated[File | None, BDELTAS] = None
    f_range: Annotated[Sequence[float], F_RANGE] = (0.0, 0.6)
    diso: Annotated[float, DISO] = 3e-3
    order: Annotated[int, "The order of the tensor, for hot."] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mean_signal and str(self.model).lower() not in ("none", "msdki"):
            raise ValueError(f"--mean_signal cannot go with --model {self.model}")

    def unused_for(self, model: str) -> Iterator[str]:
        """`unused`, once the table has settled the model."""
        yield from self.unused()
        if self.scheme_bdeltas and not self.pilot:
            yield from self.no_effect("without --pilot", "bdeltas")
        if model != "dki_fwe":
            yield from self.no_effect(f"on the model {model}", "f_range", "diso")
        if model != "hot":
            yield from self.no_effect(f"on the model {model}", "order")

    def protocol(self) -> GradientTable:
        # Without a pilot, --bdeltas can only mean the protocol's.
        shapes = self.scheme_bdeltas or (None if self.pilot else self.bdeltas)
        return read_protocol(self.bval, self.bvec, shapes, keep_b=self.keep_b)

    def signal_for(self, gtab: GradientTable, metrics: Sequence[str]) -> SignalModel:
        """The model that was named, or else one that suits the table and metrics."""
        scheme, named = Scheme.from_gtab(gtab), {str(x).lower() for x in metrics}
        usual = "dki" if scheme.is_linear else "qti"
        if self.mean_signal or scheme.is_trace or named & Msdki.metrics.keys():
            usual = "msdki"
        return signal_model(self.model or usual, order=self.order, diso=self.diso)
