"""What a scanner charges for a protocol: echo time, signal and minutes."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._messages import logger
from dipy_design.core._scheme import S_PER_MM2, Scheme, shape_name
from dipy_design.core._validation import positive, whole
from dipy_design.design._echo_times import EchoCurve, echo_curves

#: In ms, between that of white and of grey matter at 3 T.
DEFAULT_T2 = 73.0
#: For a pilot with one b=0. Three real brains had 1.3 to 2.
USUAL_B0_SCATTER = 1.5


@dataclass(frozen=True, eq=False)
class Scanner:
    """A scanner's timing and noise, as far as they are known.

    All volumes of a protocol share the echo time (TE) that its highest b needs, and
    the signal falls as ``exp(-TE / t2)``. With `echo_times`, an `snr` that is given
    beside the scanner holds at the first pair, and each protocol pays for its own TE.

    Parameters
    ----------
    echo_times : sequence of tuples, optional
        Pairs ``(b, TE)`` from the console, in s/mm² and ms, or ``(shape, b, TE)``
        for another b-tensor shape than linear. TE is interpolated in the cube root
        of b. A design may go from half the lowest b of the pairs up to the highest.
        By default, every protocol has the same TE.
    gradient : float, optional
        The gradient's amplitude in mT/m, from which TE is estimated for a shape that
        has one pair. Scanners lower the amplitude of long pulses, so the estimate
        tends to favour high b.
    t2 : float, optional
        The tissue's T2 in ms. The default is for brain at 3 T; take 83 at 1.5 T and
        47 at 7 T. A tissue that has its own T2 replaces the default.
    tr : float, optional
        The time for one volume in ms, at the first pair.
    excitations : int, optional
        Excitations in a volume: slices over the multiband factor. Each adds any
        change of TE to `tr`. By default `tr` is the same at every TE.
    b0_scatter : float, optional
        The scatter among b=0 volumes, over the noise of the weighted ones. Pulsation
        and motion make it 1.3 to 2 in real brains.

    Raises
    ------
    ValueError
        If TE falls as b rises, or a value cannot be in its unit.
    """

    echo_times: Sequence[Sequence[float | str]] | None = None
    _: KW_ONLY
    gradient: float | None = None
    t2: float = DEFAULT_T2
    tr: float | None = None
    excitations: int | None = None
    b0_scatter: float = 1.0
    _curves: dict[str, EchoCurve] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        _within("t2", self.t2, 5, 5000, "ms")
        _within("b0_scatter", self.b0_scatter, 1, 100, "sigmas")
        if self.tr is not None:
            _within("tr", self.tr, 50, 120_000, "ms")
        if self.gradient is not None:
            _within("gradient", self.gradient, 5, 5000, "mT/m")
        if self.excitations is not None:
            whole("excitations", self.excitations, 1, 1000)
        given = () if self.echo_times is None else self.echo_times
        pairs = tuple(tuple(np.atleast_1d(np.array(pair, object))) for pair in given)
        object.__setattr__(self, "echo_times", pairs or None)
        object.__setattr__(self, "_curves", echo_curves(pairs, self.gradient))
        if self.gradient is not None and not pairs:
            raise ValueError("gradient needs one pair of echo_times to start from")
        needed = (self.excitations or 1) * self._first
        if self.tr is not None and self.tr < needed:
            raise ValueError(
                f"a tr of {self.tr:g} ms is too short: its echoes take {needed:g} ms"
            )

    def echo_time(self, gtab: GradientTable) -> float | None:
        """The TE of a protocol in ms; None without `echo_times`.

        Parameters
        ----------
        gtab : GradientTable
            The protocol. With several b-tensor shapes, the slowest sets the TE.
        """
        return self._echo_time(Scheme.from_gtab(gtab))

    def minutes(self, gtab: GradientTable) -> float | None:
        """The time that a protocol's volumes take; None without `tr`.

        Parameters
        ----------
        gtab : GradientTable
            The protocol.
        """
        return self._minutes(Scheme.from_gtab(gtab))

    @property
    def _first(self) -> float:
        return float(self.echo_times[0][-1]) if self.echo_times else 0.0

    def _slowest(self, scheme: Scheme) -> tuple[EchoCurve, float]:
        """The shape that sets the TE of `scheme`, and its highest b in s/mm²."""
        tops: dict[str, float] = {}
        weighted = scheme[scheme.weighted]
        for b, b_delta, volumes in weighted.shells():
            as_linear = weighted[volumes].is_trace and "STE" not in self._curves
            tops[shape_name(1 if as_linear else b_delta)] = b / S_PER_MM2
        if not tops:
            raise ValueError("the table has only b=0 volumes; give a weighted one")
        for name in sorted(tops.keys() - self._curves.keys()):
            raise ValueError(
                f"echo_times has no pair for the shape {name}; add one, such as "
                f"{name}:2000:110, or leave that shape out"
            )
        pairs = [(self._curves[name], b) for name, b in tops.items()]
        return max(pairs, key=lambda pair: pair[0].at(pair[1]))

    def _echo_time(self, scheme: Scheme) -> float | None:
        if not self._curves:
            return None
        curve, b = self._slowest(scheme)
        return curve.at(b)

    def _beyond(self, scheme: Scheme) -> str | None:
        """Why the pairs cannot be trusted for the TE of `scheme`, if they cannot."""
        if not self._curves:
            return None
        curve, b = self._slowest(scheme)
        return curve.beyond(b)

    def _signal(self, echo_time: float | None) -> float:
        """The signal at `echo_time`, over that at the first pair."""
        if echo_time is None or not self._curves:
            return 1.0
        return float(np.exp((self._first - echo_time) / self.t2))

    def _repetition_time(self, scheme: Scheme) -> float | None:
        return self._tr_at(self._echo_time(scheme))

    def _tr_at(self, echo_time: float | None) -> float | None:
        if not (self.tr and self.excitations and echo_time and self._curves):
            return self.tr
        return self.tr + self.excitations * (echo_time - self._first)

    def _minutes(self, scheme: Scheme) -> float | None:
        tr = self._repetition_time(scheme)
        return None if tr is None else len(scheme) * tr / 60_000

    def _volumes_in(self, minutes: float, scheme: Scheme) -> int:
        """How many volumes fit into `minutes`, at the TE of `scheme`."""
        tr = self._repetition_time(scheme)
        if tr is None:
            raise ValueError("minutes needs tr, the time for one volume in ms")
        return int(positive("minutes", minutes) * 60_000 / tr + 1e-9)


def snr_at_first_pair(
    scanner: Scanner, snr: float, gtab: GradientTable, echo_times: np.ndarray
) -> float:
    """What a scan's `snr` would be at the first pair; its `echo_times` may be NaN."""
    if not scanner.echo_times:
        return snr
    if len(stated := np.unique(echo_times[echo_times > 0])):
        return snr / scanner._signal(float(stated.mean()))
    echo_time = scanner.echo_time(gtab)
    logger.info("Its files state no TE, so it is taken to be %.0f ms", echo_time)
    return snr / scanner._signal(echo_time)


def _within(name: str, value: float, low: float, high: float, unit: str) -> None:
    if not low <= positive(name, value) <= high:
        raise ValueError(f"{name} is in {unit}, from {low} to {high}, not {value:g}")
