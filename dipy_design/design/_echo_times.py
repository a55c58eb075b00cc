"""The echo time (ms) that each b (s/mm²) needs, for one b-tensor shape."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dipy_design.core._scheme import parse_shapes, shape_name
from dipy_design.core._validation import positive

#: The proton's gyromagnetic ratio, in rad/s/T.
_GAMMA = 2.6752e8
#: The time in ms between two gradient lobes, for the refocusing pulse.
_GAP = 10.0
#: A b within this share of a pair's is that pair's: scanners report 1995 for 2000.
_SAME_B = 0.02
#: The pairs serve down to this share of their lowest b. They do not serve above the
#: highest, where a scanner may lower its gradient and TE then rises faster.
_REACH_DOWN = 0.5


@dataclass(frozen=True, eq=False)
class EchoCurve:
    """The console's pairs for one shape, by rising b; `gradient` is in mT/m."""

    b_delta: float
    b: np.ndarray
    echo_times: np.ndarray
    gradient: float | None

    def at(self, b: float) -> float:
        """The echo time of a series whose highest b is `b`."""
        if len(self.b) > 1:
            k = int(np.clip(np.searchsorted(self.b, b), 1, len(self.b) - 1))
            roots, times = (
                np.cbrt(self.b[k - 1 : k + 1]),
                self.echo_times[k - 1 : k + 1],
            )
            share = (np.cbrt(b) - roots[0]) / (roots[1] - roots[0])
            # No encoding is faster than in proportion to the cube root of b.
            least = times[0] * min(1, np.cbrt(b) / roots[0])
            return float(max(times[0] + share * (times[1] - times[0]), least))
        if self.gradient is not None:
            change = self._encoding_time(b) - self._encoding_time(self.b[0])
            return float(self.echo_times[0] + change)
        if b > self.b[0] * (1 + _SAME_B):
            raise ValueError(self.beyond(b))
        return float(self.echo_times[0])

    def brackets(self, b: float) -> bool:
        """Whether `b` lies within the pairs."""
        return bool(self.b[0] * (1 - _SAME_B) <= b <= self.b[-1] * (1 + _SAME_B))

    def beyond(self, b: float) -> str | None:
        """Why the pairs do not serve `b`, and the cure; None if they do."""
        name, low, high = shape_name(self.b_delta), self.b[0], self.b[-1]
        if self.brackets(b) or (len(self.b) == 1 and self.gradient is not None):
            return None
        if len(self.b) == 1:
            return (
                f"one pair of echo_times gives the TE of {name} at b = {low:g} only, "
                f"not at {b:.0f}; add a pair at that b, or give gradient"
            )
        if _REACH_DOWN * low <= b < low:
            return None
        return (
            f"b = {b:.0f} lies outside the echo_times of {name}, whose pairs serve "
            f"{_REACH_DOWN * low:g} to {high:g}; add a pair near that b"
        )

    def _encoding_time(self, b: float) -> float:
        """The time under the gradient lobes, from ``b = γ²G²δ²(Δ - δ/3)``.

        A planar or spherical tensor is taken as two or three such pairs of lobes in
        turn, each with its share of b. Optimised waveforms are faster.
        """
        assert self.gradient is not None
        n_axes = 3 / max(1 + 2 * self.b_delta, 1 - self.b_delta)
        cubic_ms = b / n_axes * 1e6 / (_GAMMA * self.gradient * 1e-3) ** 2 * 1e9
        lobe = np.roots([2 / 3, _GAP, 0, -cubic_ms]).real.max()
        return float(2 * n_axes * lobe)


def echo_curves(
    pairs: Sequence[Sequence[float | str]], gradient: float | None
) -> dict[str, EchoCurve]:
    """The curve of each shape, by its name, from a user's pairs."""
    rows: dict[str, list[tuple[float, float, float]]] = {}
    for pair in pairs:
        row = _checked(pair)
        rows.setdefault(shape_name(row[0]), []).append(row)
    curves = {}
    for name, own in rows.items():
        shapes, b, times = np.transpose(sorted(set(own), key=lambda row: row[1:]))
        for k in np.flatnonzero((np.diff(times) < 0) | (np.diff(b) == 0)):
            fault = "one b has two" if b[k] == b[k + 1] else "TE falls as b rises in"
            raise ValueError(
                f"{fault} echo_times: {b[k]:g}:{times[k]:g} and "
                f"{b[k + 1]:g}:{times[k + 1]:g}; give the shortest TE for each b"
            )
        curve = curves[name] = EchoCurve(shapes[0], b, times, gradient)
        if gradient and len(b) == 1 and curve._encoding_time(b[0]) > 1.5 * times[0]:
            raise ValueError(
                f"a gradient of {gradient:g} mT/m cannot reach b = {b[0]:g} within a "
                f"TE of {times[0]:g} ms; check both"
            )
    return curves


def _checked(pair: Sequence[float | str]) -> tuple[float, float, float]:
    """b_delta, b and TE."""
    text = ":".join(map(str, pair))
    try:
        b, echo_time = (float(value) for value in pair[len(pair) == 3 :])
    except (TypeError, ValueError):
        raise ValueError(
            f"echo_times takes b:TE or shape:b:TE, such as 2000:92, not {text!r}"
        ) from None
    if positive("a pair's b", b) < 100 or not 5 <= echo_time <= 1000:
        raise ValueError(
            f"echo_times takes b in s/mm², then TE in ms, such as 2000:92, not {text}"
        )
    return float(parse_shapes(pair[0] if len(pair) == 3 else 1.0)), b, echo_time
