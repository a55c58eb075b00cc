"""What a report says of a protocol beside its CRLB."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.design._result import Design
from dipy_design.design._study import Study
from dipy_design.design._sweep import BMaxChoice
from dipy_design.design.evaluation._simulate import Accuracy
from dipy_design.design.evaluation._sites import Shift
from dipy_design.design.search._shell_plan import best_in_shells


class OnTissue(NamedTuple):
    """A protocol's scores on tissue for which it was not made."""

    #: The criterion of the best shells for that tissue, over the protocol's; None if
    #: the protocol does not determine the metrics there, as where CSF gives no signal.
    efficiency: float | None
    #: The criterion of the conventional scheme over the protocol's, if there is one.
    gain: float | None


class Rival(NamedTuple):
    """A protocol that the user compares the design with."""

    design: Design
    #: Its criterion over the design's, each at its own length and echo time.
    gain: float
    #: The same, if both took the same time.
    gain_in_equal_time: float

    @classmethod
    def of(cls, rival: Design, ours: Design, n_volumes: int) -> "Rival":
        """`n_volumes` is the length of the whole protocol, of which `ours` is part."""
        longer = len(rival.gtab.bvals) / n_volumes
        if rival.minutes and ours.minutes:
            longer = rival.minutes / ours.minutes
        gain = rival.value / ours.value
        return cls(rival, gain, gain * longer)


@dataclass
class Appraisal:
    """Everything is for the first model of a study."""

    #: The name of the fit that was simulated.
    fit: str = ""
    #: Each protocol's simulated errors, by metric.
    accuracy: dict[Design, Mapping[str, Accuracy]] = field(default_factory=dict)
    rivals: dict[str, Rival] = field(default_factory=dict)
    tissues: dict[str, OnTissue] = field(default_factory=dict)
    choice: BMaxChoice | None = None
    #: By the name of each protocol but the first, how its metrics differ from that's.
    shifts: dict[str, Mapping[str, Shift]] = field(default_factory=dict)
    #: The protocols that were given their own SNR or echo time.
    own_sites: list[str] = field(default_factory=list)

    def expected_errors(self, design: Design, names: Sequence[str]) -> dict[str, float]:
        """One for each metric: the calibrated error, but no less than the scatter.

        The first alone is near 0 in tissue that hardly varies, whatever the noise.
        Without a simulation, it is the Cramér-Rao bound.
        """
        if not (accuracy := self.accuracy.get(design)):
            return {name: design.std[name] for name in names if name in design.std}
        return {
            name: float(np.fmax(one.calibrated_error, one.std))
            for name in names
            if (one := accuracy.get(name))
        }


def same_b_max(*designs: Design) -> bool:
    """Whether their bounds compare: a bound is blind to the bias of a higher b."""
    tops = [design.gtab.bvals.max() for design in designs]
    return bool(max(tops) <= 1.05 * min(tops))


def main_part(design: Design) -> Design:
    """The first model's part of a protocol: all of it, unless it is shared."""
    return next(iter(design.models.values())) if design.models else design


def on_tissue(study: Study, design: Design) -> OnTissue:
    """Score a design, and its conventional scheme, on the tissue of `study`."""
    scheme, other = Scheme.from_gtab(design.gtab), design.conventional
    ordinary = None if other is None else Scheme.from_gtab(other.gtab)
    efficiency = gain = None
    with serial_blas(), suppress(ValueError):
        value, problem = study.value(scheme), study.problem_like(scheme)
        b_max = max(scheme.b_max, ordinary.b_max if ordinary else 0)
        efficiency = best_in_shells(replace(problem, b_max=b_max)) / value
        gain = study.value(ordinary) / value if ordinary else None
    return OnTissue(efficiency, gain)
