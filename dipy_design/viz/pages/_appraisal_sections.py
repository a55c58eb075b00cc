"""The sections of a design's page that go beyond its CRLB; each may be empty."""

from collections.abc import Mapping

import numpy as np

from dipy_design.design import Design
from dipy_design.design._sweep import HARDLY_DIFFERS
from dipy_design.design.evaluation._appraisal import Appraisal
from dipy_design.signals._registry import signal_model
from dipy_design.viz import _labels as labels
from dipy_design.viz.figures._precision import compared
from dipy_design.viz.figures._trade_off import plot_b_max_choice
from dipy_design.viz.pages._html import aside, join, picture, section, table, tag

_NONE = "–"
_CALIBRATED = (
    "The calibrated error is the RMS error of the true metric that is left after the "
    "best straight line from the estimates: what limits telling two tissues apart. A "
    "standard deviation alone misleads, since constraints and a high b squeeze the "
    "estimates together."
)
_TISSUES = {"zero_kurtosis": "Zero kurtosis, with CSF"}


def models(designs: Mapping[str, Design]) -> str:
    """How well a shared protocol serves each of its models."""
    rows = [
        [
            signal_model(name).label,
            ", ".join(
                labels.symbol(word)
                for word in part.criterion.split()
                if word in part.std
            ),
            str(len(part.gtab.bvals)),
            f"{part.efficiency:.1%}",
            _cell(part.gain, "{:.2f}×"),
        ]
        for design in designs.values()
        for name, part in (design.models or {}).items()
    ]
    if not rows:
        return ""
    head = ["Model", "Metrics", "Volumes fitted", "Efficiency", "Gain on conventional"]
    terms = (
        "Each efficiency is against the optimum for that model alone, at the same "
        "length and echo time. Fit DTI to the low shells only, as it is scored here. "
        f"The sections below are for {rows[0][0]}."
    )
    return section("Each model", table(head, rows), aside(terms))


def rivals(appraisal: Appraisal) -> str:
    """The design's gain on the protocols that the user named."""
    rows = [
        [
            name,
            str(len(other.gtab.bvals)),
            f"{other.gtab.bvals.max():.0f}",
            _cell(other.echo_time, "{:.1f}"),
            _cell(other.minutes, "{:.2f}"),
            f"{gain:.2f}×",
            f"{in_equal_time:.2f}×",
        ]
        for name, (other, gain, in_equal_time) in appraisal.rivals.items()
    ]
    if not rows:
        return ""
    head = ["Protocol", "Volumes", "b_max (s/mm²)", "TE (ms)", "Minutes"]
    head += ["The design's gain", "In equal time"]
    terms = (
        "A gain is that protocol's criterion over the design's, each at its own echo "
        "time. A CRLB does not count the bias of a higher b_max, so where that "
        "differs, judge by the calibrated errors below."
    )
    return section("Against other protocols", table(head, rows), aside(terms))


def choice(appraisal: Appraisal) -> str:
    """The trade-off behind the choice of b_max."""
    if (found := appraisal.choice) is None:
        return ""
    names = found.metrics
    scale = labels.display_scale(names[0]) if len(names) == 1 else 1
    listed = ", ".join(map(labels.symbol, names))
    least = min(one.error for one in found.candidates)
    rows = [
        [
            tag("b", f"{one.b_max:.0f}, chosen")
            if one.b_max == found.b_max
            else f"{one.b_max:.0f}",
            str(len(one.gtab.bvals)),
            _cell(one.echo_time, "{:.1f}"),
            f"{one.snr:.1f}",
            labels.number(one.error * scale),
            f"{one.error / least - 1:+.1%}",
        ]
        for one in found.candidates
    ]
    error = f"Relative error of {listed}" if len(names) > 1 else _label(names[0])
    head = ["b_max (s/mm²)", "Volumes", "TE (ms)", "SNR", error, "Over the least"]
    lead = (
        f"Each candidate was designed, scanned in simulation and fitted by "
        f"{appraisal.fit}. The lowest is chosen whose calibrated error of {listed} is "
        f"within {HARDLY_DIFFERS:.0%} of the least."
    )
    caption = (
        "Calibrated error (solid), standard deviation (dashed) and the size of the "
        "bias (dotted); lower is better. Orange shows what the other metrics pay."
    )
    figure = picture(plot_b_max_choice(found), "Errors against b_max", caption)
    return section("The choice of b_max", tag("p", lead), table(head, rows), figure)


def simulation(designs: Mapping[str, Design], appraisal: Appraisal) -> str:
    """Each protocol's simulated errors, beside its CRLB."""
    named = compared(designs) + [(k, v.design) for k, v in appraisal.rivals.items()]
    shown = [(k, one) for k, one in named if one in appraisal.accuracy]
    rows = []
    for name in dict.fromkeys(m for _, one in shown for m in appraisal.accuracy[one]):
        scale, first = labels.display_scale(name), _label(name)
        for label, design in shown:
            if name in appraisal.accuracy[design]:
                bias, std, error = scale * np.array(appraisal.accuracy[design][name])
                values = design.std.get(name, np.nan) * scale, std, error
                cells = [labels.number(v) if np.isfinite(v) else _NONE for v in values]
                rows.append([first, label, *cells[:2], f"{bias:+z.3f}", cells[2]])
                first = ""
    if not rows:
        return ""
    head = ["Metric", "Protocol", "SD by the CRLB", "SD", "Bias", "Calibrated error"]
    lead = f"Noisy scans of the tissue's true signal, fitted by {appraisal.fit}."
    parts = join(tag("p", lead), table(head, rows), aside(_CALIBRATED))
    return section("Simulated errors", parts)


def tissues(appraisal: Appraisal) -> str:
    """How much the design depends on its prior."""
    rows = [
        [
            _TISSUES.get(name, name.replace("_", " ").capitalize()),
            "undetermined" if efficiency is None else f"{efficiency:.1%}",
            _cell(gain, "{:.2f}×"),
        ]
        for name, (efficiency, gain) in appraisal.tissues.items()
    ]
    if not rows:
        return ""
    terms = (
        "The same protocol on tissue for which it was not made. Here the efficiency "
        "is against the best shells for that tissue, with the same length and b_max. "
        "Where it is low, or the gain is below 1, the design owes much to its prior."
    )
    head = ["Built-in tissue", "Efficiency", "Gain on conventional"]
    return section("On other tissue", table(head, rows), aside(terms))


def _label(metric: str) -> str:
    return labels.symbol(metric) + (
        f" ({labels.DIFFUSIVITY_UNIT})" if labels.is_diffusivity(metric) else ""
    )


def _cell(value: float | None, form: str) -> str:
    return _NONE if value is None else form.format(value)
