"""The sections of a design's page that go beyond its CRLB; each may be empty."""

from collections.abc import Mapping

import numpy as np

from dipy_design.design import Design
from dipy_design.design._study import Study
from dipy_design.design._sweep import HARDLY_DIFFERS
from dipy_design.design.evaluation._appraisal import Appraisal
from dipy_design.signals._registry import signal_model
from dipy_design.viz import _labels as labels
from dipy_design.viz.figures._precision import compared
from dipy_design.viz.figures._trade_off import plot_b_max_choice
from dipy_design.viz.pages import _wording as wording
from dipy_design.viz.pages._html import aside, cards, join, picture, section, table, tag

_NONE = "–"
_CALIBRATED = (
    "The calibrated error is the RMS error of the true metric that is left after the "
    "best straight line from the estimates: what limits telling two tissues apart. A "
    "standard deviation alone misleads, since constraints and a high b squeeze the "
    "estimates together."
)
_EXPECTED = (
    "This is the calibrated error: the RMS error of the true metric that is left after "
    "the best straight line from the fit's estimates, in simulated scans. It counts "
    "noise and bias, and limits how well two tissues are told apart. Where the scatter "
    "between repeated scans is larger, that is given instead."
)


def expected(designs: Mapping[str, Design], study: Study, appraisal: Appraisal) -> str:
    """What the user will get: one error for each chosen metric."""
    first = next(iter(designs.values()))
    kind = wording.kind_of_error(first, appraisal)
    terms = aside(_EXPECTED) if first in appraisal.accuracy else ""
    if len(designs) > 1:
        lead = tag("p", f"The expected error {kind}; lower is better.")
        return join(lead, _errors(designs, study, appraisal), terms)
    shown = [
        (_scaled(name, error), f"expected error of {_label(name)} {kind}")
        for name, error in appraisal.expected_errors(first, study.metric_names).items()
    ]
    remarks = wording.ruled_by_spread(first, study, appraisal)
    remarks += [wording.end_of_range(appraisal.choice)] if appraisal.choice else []
    return join(
        cards(shown), terms, *(tag("p", x, kind="warning") for x in remarks if x)
    )


def _errors(designs: Mapping[str, Design], study: Study, appraisal: Appraisal) -> str:
    """A table of protocols, with what each is and its expected errors."""
    names, rows = study.metric_names, []
    for label, one in zip(labels.numbered(designs), designs.values(), strict=True):
        errors = appraisal.expected_errors(one, names)
        rows.append(
            [
                label,
                str(len(one.gtab.bvals)),
                f"{one.gtab.bvals.max():.0f}",
                _cell(one.echo_time, "{:.1f}"),
                _cell(one.snr, "{:.1f}"),
                _cell(one.minutes, "{:.2f}"),
                *(_scaled(x, errors[x]) if x in errors else _NONE for x in names),
            ]
        )
    head = ["Protocol", "Volumes", "b_max (s/mm²)", "TE (ms)", "SNR", "Minutes"]
    caution = wording.echo_time_left_out(designs, appraisal)
    return join(
        table([*head, *(f"Error of {_label(name)}" for name in names)], rows),
        caution and tag("p", caution, kind="warning"),
    )


def shifts(study: Study, appraisal: Appraisal) -> str:
    """How far each protocol's regional means lie from the first's."""
    rows = [
        [
            label if k == 0 else "",
            _label(name),
            _scaled(name, one.first),
            *(
                f"{x * labels.display_scale(name):+z.3f} ({x / one.first:+z.1%})"
                if one.first
                else _NONE
                for x in one[1:]
            ),
        ]
        for label, found in appraisal.shifts.items()
        for k, (name, one) in enumerate(found.items())
    ]
    if not rows:
        return ""
    head = ["Protocol", "Metric", "Mean with the first", "Shift", "With --rician"]
    lead = "The expected shift of a region's mean from the first protocol's."
    parts = tag("p", lead), table(head, rows), aside(wording.trust_in_shifts(study))
    return section("What each site will read", *parts)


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


def rivals(design: Design, study: Study, appraisal: Appraisal) -> str:
    """The design beside the protocols that the user named."""
    if not appraisal.rivals:
        return ""
    designs = {"The design": design} | {
        k: x.design for k, x in appraisal.rivals.items()
    }
    rows = [
        [name, f"{gain:.2f}×", f"{in_equal_time:.2f}×"]
        for name, (_, gain, in_equal_time) in appraisal.rivals.items()
    ]
    terms = (
        "A gain is that protocol's criterion over the design's, each at its own echo "
        "time. A CRLB does not count the bias of a higher b_max, so where that "
        "differs, judge by the errors above."
    )
    gains = table(["Protocol", "The design's gain by the CRLB", "In equal time"], rows)
    errors = _errors(designs, study, appraisal)
    return section("Against other protocols", errors, gains, aside(terms))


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
            name.replace("_", " ").capitalize(),
            "undetermined" if efficiency is None else f"{efficiency:.1%}",
            _cell(gain, "{:.2f}×"),
        ]
        for name, (efficiency, gain) in appraisal.tissues.items()
        if name != "zero_kurtosis"  # its CSF has no signal at any usual b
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


def _scaled(metric: str, value: float) -> str:
    return labels.number(value * labels.display_scale(metric))


def _label(metric: str) -> str:
    return labels.symbol(metric) + (
        f" ({labels.DIFFUSIVITY_UNIT})" if labels.is_diffusivity(metric) else ""
    )


def _cell(value: float | None, form: str) -> str:
    return _NONE if value is None else form.format(value)
