"""Reports, each the text of one HTML page that needs no other file."""

from collections.abc import Mapping, Sequence

from dipy_design.core._messages import counted
from dipy_design.core._scheme import S_PER_MM2, Scheme, b_unit
from dipy_design.design import Design, KOptimalDesign, SignalDeviation
from dipy_design.design._study import Study
from dipy_design.design.evaluation._appraisal import Appraisal, main_part
from dipy_design.viz._labels import number, numbered
from dipy_design.viz.figures._k_optimal import NAMES, plot_trade, plot_variance
from dipy_design.viz.figures._precision import plot_scan_length
from dipy_design.viz.pages import _appraisal_sections as appraised
from dipy_design.viz.pages import _design_sections as sections
from dipy_design.viz.pages import _html as html
from dipy_design.viz.pages import _wording as wording
from dipy_design.viz.pages._closing import closing
from dipy_design.viz.pages._html import Html

#: Protocols whose shells and directions are drawn; the rest have only tables.
_MOST_DRAWN = 4
_VENDORS = {
    "siemens": "Siemens",
    "ge": "GE",
    "philips": "Philips",
    "any": "Any scanner",
}


def design_report(
    designs: Mapping[str, Design],
    study: Study,
    appraisal: Appraisal,
    *,
    title: str,
    options: Mapping[str, object],
    notes: Sequence[str] = (),
    console: Mapping[str, Sequence[str]] | None = None,
) -> str:
    """The page for one protocol, or for several side by side.

    They were scored on `study`. `console` has the lines to show for each table format.
    """
    first, single = next(iter(designs.values())), len(designs) == 1
    models = " + ".join(model.label for model in study.models)
    echo = study.scanner._first
    snr = f"SNR {study.snr:.3g}" + (f" at a TE of {echo:g} ms" if echo else "")
    size = counted(len(first.gtab.bvals), "volume")
    what = f"{size} up to b = {first.gtab.bvals.max():.0f} s/mm²"
    what = what if single else f"{len(designs)} protocols"
    lead = f"{what}, for {models}, with {snr}; tissue: {study.prior.description}."
    if single:
        shells = html.section("Shells", sections.shells(first.gtab, True))
        efficiency = sections.headline(first, study.model.n_params)
        directions = sections.directions(first.gtab, True)
        directions = html.section("Directions", directions, sections.DIRECTION_TERMS)
    else:
        shells, efficiency, directions = (
            Html(),
            sections.ranking(designs),
            _each(designs),
        )
    methods = wording.methods_paragraph([*designs.values()], study, appraisal)
    return html.page(
        title,
        html.tag("p", lead),
        appraised.expected(designs, study, appraisal),
        sections.timing(first, study) if single else "",
        html.section("Notes", html.bullets(notes)) if notes else "",
        shells,
        _console(console),
        appraised.rivals(first, study, appraisal),
        appraised.shifts(study, appraisal),
        appraised.choice(appraisal),
        html.section("Efficiency", efficiency),
        appraised.models(designs),
        html.section("Precision", sections.precision(designs)),
        appraised.simulation(designs, appraisal),
        appraised.tissues(appraisal),
        "" if appraisal.own_sites and not single else _scan_length(designs, study),
        "" if single and study.model.n_axes == 1 else directions,
        html.section("Assumptions", sections.assumptions(study)),
        closing(options, [key for model in study.models for key in model.citations]),
        html.section("Methods", html.tag("p", methods)),
    )


def _scan_length(designs: Mapping[str, Design], study: Study) -> Html:
    figure = plot_scan_length(
        {name: main_part(design) for name, design in designs.items()},
        study.prior,
        study.snr,
        metrics=study.metrics,
        noise=study.noise,
        scanner=study.scanner,
    )
    caption = (
        "What the first n volumes give if the scan is cut short; lower is better. "
        "Lengths that do not determine the model are left out. A dashed line stands "
        "for a conventional scheme planned for n volumes."
    )
    if not all(Scheme.from_gtab(design.gtab).is_linear for design in designs.values()):
        caption += (
            " This holds for the table's own order, and not if the scanner runs "
            "each b-tensor shape as a series of its own."
        )
    title = "Precision against scan length"
    return html.section(title, html.picture(figure, title, caption))


def kopt_report(
    result: KOptimalDesign,
    *,
    b_max: float,
    title: str,
    options: Mapping[str, object],
    deviations: Mapping[str, SignalDeviation] | None = None,
    console: Mapping[str, Sequence[str]] | None = None,
) -> str:
    """The page for K-optimal directions, beside evenly spread ones.

    `deviations` has the signal-deviation test of each set, by the name to show.
    """
    ratio = result.variance / result.even_variance
    lead = (
        f"{len(result.directions)} directions at b = "
        f"{b_max * b_unit(b_max) / S_PER_MM2:.0f} s/mm², for a diffusivity tensor of "
        f"order {result.order}."
    )
    figures = [
        (f"{result.condition_number:.4f}", "condition number"),
        (f"{result.bound:.4f}", "lower bound, for any number of directions"),
        (f"{ratio:.2f}×", "the variance of evenly spread directions"),
    ]
    warning = (
        " K-optimal directions cluster at the x, y and z axes, which raises the "
        f"variance of the fitted profile: here it is {ratio:.2f} times that of evenly "
        "spread directions, on average over the sphere. It also depends on how the "
        "tissue lies in the scanner. For precision, use evenly spread directions."
    )
    sphere = html.picture(
        plot_variance(result),
        "Directions and variance on the sphere",
        "The directions (dots; ×2 marks two within 3°), over the variance of the "
        "diffusivity fitted along each axis. The sphere is seen down the z axis, in "
        "an equal-area projection.",
    )
    assumptions = [
        "Variances are those of a least-squares fit, for independent noise of "
        "variance 1 on each measured diffusivity. They do not depend on b or tissue.",
        "The condition number depends on the frame, so do not rotate the directions.",
        "Above the bound, a set is the best that was found, not a proven optimum.",
    ]
    return html.page(
        title,
        html.tag("p", lead),
        html.cards(figures),
        html.tag(
            "p",
            html.tag("b", "A low condition number is not a low variance."),
            warning,
            kind="warning",
        ),
        html.section("Directions", sphere),
        html.section("Condition number and variance", _trade(result)),
        _deviations(deviations) if deviations else "",
        _console(console),
        html.section("Assumptions", html.bullets(assumptions)),
        closing(options, ["alipoor"]),
    )


def _each(designs: Mapping[str, Design]) -> Html:
    """The shells and the directions of each of several protocols."""
    parts = [
        html.join(
            html.tag("h3", label),
            sections.shells(design.gtab, k < _MOST_DRAWN),
            sections.directions(design.gtab, k < _MOST_DRAWN),
        )
        for k, (label, design) in enumerate(
            zip(numbered(designs), designs.values(), strict=True)
        )
    ]
    if len(parts) > _MOST_DRAWN:
        parts.insert(
            0, html.aside(f"Only the first {_MOST_DRAWN} protocols are drawn.")
        )
    return html.section("Shells and directions", *parts, sections.DIRECTION_TERMS)


def _trade(result: KOptimalDesign) -> Html:
    kappas = (result.condition_number, result.even_condition_number)
    lowest, highest = zip(
        result.variance_range, result.even_variance_range, strict=True
    )
    rows = [
        ["Condition number", *(f"{kappa:.4f}" for kappa in kappas)],
        ["Above the bound", *(f"{kappa / result.bound - 1:.2%}" for kappa in kappas)],
        ["Mean variance", number(result.variance), number(result.even_variance)],
        ["Smallest variance", *map(number, lowest)],
        ["Largest variance", *map(number, highest)],
    ]
    caption = "Lower is better in both."
    figure = html.picture(plot_trade(result), "Condition number and variance", caption)
    return html.join(figure, html.table(["Measure", *NAMES], rows))


def _deviations(deviations: Mapping[str, SignalDeviation]) -> Html:
    fields = {
        "The noisy signal (the paper's deviation)": "deviation",
        "The true signal, along the measured directions": "error",
        "The true signal, over the whole sphere": "sphere_error",
    }
    rows = [
        [label, *(number(getattr(test, field).mean()) for test in deviations.values())]
        for label, field in fields.items()
    ]
    terms = (
        "Mean absolute differences as fractions of S0, over the test tensors and "
        "their rotations. The first row is a residual, not an error. Only the last "
        "judges each set on the same directions."
    )
    listed = html.table(["The fit's difference from", *deviations], rows)
    return html.section("Signal deviation", listed, html.aside(terms))


def _console(console: Mapping[str, Sequence[str]] | None) -> str:
    parts = [
        html.join(html.tag("h3", _VENDORS.get(name, name)), html.bullets(lines))
        for name, lines in (console or {}).items()
        if lines
    ]
    return html.section("At the console", *parts) if parts else ""
