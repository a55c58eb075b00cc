"""The sections of a page about designed or evaluated protocols."""

from collections.abc import Mapping

from dipy.core.gradients import GradientTable

from dipy_design.core._bands import bands
from dipy_design.core._messages import counted
from dipy_design.core._scheme import Scheme
from dipy_design.design import Design
from dipy_design.design._study import Study
from dipy_design.design.evaluation._appraisal import same_b_max
from dipy_design.design.evaluation._coverage import direction_statistics
from dipy_design.design.search._ordering import RUN, peak_mean_b
from dipy_design.viz import _labels as labels
from dipy_design.viz.figures._precision import compared, metric_names, plot_precision
from dipy_design.viz.figures._schemes import plot_directions, plot_shells
from dipy_design.viz.pages import _html as html
from dipy_design.viz.pages._html import Html
from dipy_design.viz.pages._wording import about_the_tissue

_NONE = "–"
_EFFICIENCY = (
    "Efficiency is the share of the estimated optimum: what the best protocol of the "
    "same length, range of b, b-tensor shapes and echo time could reach. That comes "
    "from a bound whose maximum is found by a search, so it is no proof."
)
_GAIN = (
    "The gain is a ratio of variances, and so of scan times; a standard deviation "
    "changes by its square root."
)


def headline(design: Design, n_params: int) -> Html:
    """The efficiency and the gain of one protocol, and what they mean."""
    shown = [
        (f"{design.efficiency:.1%}", "efficiency: the share of the estimated optimum")
    ]
    terms = f"The criterion is the {_criterion(design)}. {_EFFICIENCY}"
    if design.conventional is None:
        missing = (
            "No conventional scheme of this length determines the model, so there "
            "is no gain to report."
        )
        return html.join(html.cards(shown), html.tag("p", missing), html.aside(terms))
    n, saved = len(design.gtab.bvals), design.volumes_saved or 0
    shown.append((f"{design.gain:.2f}×", "gain on the best ordinary protocol"))
    if saved > 0:
        shown.append((f"{n - saved} of {n}", "volumes would match that scheme"))
        verdict = (
            "Against the conventional scheme, a protocol like this one reaches "
            f"the same precision in {counted(saved, 'fewer volume')}."
        )
        if n - saved < n_params:
            verdict += (
                " That is by proportion only: the model needs at least "
                f"{n_params} volumes."
            )
    elif saved < 0:
        shown.append((f"{n - saved}, not {n}", "volumes would match that scheme"))
        verdict = (
            "The conventional scheme is the more precise: a protocol like this one "
            f"needs {counted(-saved, 'more volume')} to match it."
        )
    else:
        verdict = "This protocol is about as precise as the conventional scheme."
    other = (
        "The conventional scheme is the best ordinary protocol of the same length and "
        "highest b "
        f"({design.conventional.description}), and heeds no other limit."
    )
    return html.join(
        html.cards(shown),
        html.tag("p", verdict),
        html.aside(f"{terms} {_GAIN} {other}"),
    )


def timing(design: Design, study: Study) -> Html:
    """The echo time and the duration, as far as the scanner is known."""
    shown = []
    if design.minutes is not None:
        shown.append((f"{design.minutes:.2f} min", "for the volumes"))
    if design.echo_time is not None:
        guess = study.guesses_echo_time(design.gtab)
        remark = ": an estimate, to be checked at the console" if guess else ""
        shown.append((f"{design.echo_time:.1f} ms", f"echo time{remark}"))
        shown.append((f"{design.snr:.1f}", "SNR at that echo time"))
    return html.cards(shown) if shown else Html()


def ranking(designs: Mapping[str, Design]) -> Html:
    """The headline of several protocols."""
    shown = compared(designs)
    first, rows = shown[0][1], []
    timed = first.echo_time is not None
    for label, design in shown:
        saved = design.volumes_saved
        match = _NONE if saved is None else "as many volumes"
        if saved:
            match = counted(abs(saved), "fewer volume" if saved > 0 else "more volume")
        alike = design.criterion == first.criterion and same_b_max(first, design)
        rows.append(
            [
                label,
                str(len(design.gtab.bvals)),
                f"{design.gtab.bvals.max():.0f}",
                *([_optional(design.echo_time, "{:.1f}")] if timed else []),
                f"{labels.number(design.value / first.value)}×" if alike else _NONE,
                f"{design.efficiency:.1%}",
                _NONE if design.gain is None else f"{design.gain:.2f}×",
                match,
            ]
        )
    head = ["Protocol", "Volumes", "b_max (s/mm²)", *(["TE (ms)"] if timed else [])]
    head += [
        "Variance over the first's",
        "Efficiency",
        "Gain on conventional",
        "The same precision in",
    ]
    criteria = "; ".join(dict.fromkeys(_criterion(design) for _, design in shown))
    terms = (
        f"The criterion is the {criteria}. Variances are compared only at the same "
        "b_max, since a bound cannot see the bias of a higher b. Efficiency and gain "
        "judge each protocol against schemes of its own length and highest b. "
        f"{_EFFICIENCY} {_GAIN}"
    )
    return html.join(html.table(head, rows), html.aside(terms))


def precision(designs: Mapping[str, Design]) -> Html:
    """Each metric's standard deviation, in a figure and a table."""
    shown = compared(designs)
    paired = len(shown) > len(designs)
    rows = []
    for name in metric_names([design for _, design in shown]):
        unit = f" ({labels.DIFFUSIVITY_UNIT})" if labels.is_diffusivity(name) else ""
        meaning = labels.METRICS.get(name, ("", ""))[1]
        row: list[str] = [
            html.join(labels.symbol(name), unit, " ", html.tag("small", meaning))
        ]
        row += [_std_cell(design, name) for _, design in shown]
        if paired:
            ours, other = (design.std.get(name) for _, design in shown)
            row.append(f"{ours / other - 1:+z.0%}" if ours and other else _NONE)
        rows.append(row)
    head = ["Metric", *(label for label, _ in shown), *(["Change"] if paired else [])]
    return html.join(
        html.picture(
            plot_precision(designs),
            "Each metric's standard deviation",
            "The predicted standard deviation in one voxel; shorter is better. A "
            "metric outside the criterion can lose precision.",
        ),
        html.table(head, rows),
        html.aside(
            "Each value is the root of the mean CRLB over the tissue samples. A few "
            "samples can dominate that mean, so the median sample is given too."
        ),
    )


def shells(gtab: GradientTable, drawn: bool) -> Html:
    """The table of shells, with its figure if `drawn`."""
    found, n = bands(Scheme.from_gtab(gtab)), len(gtab.bvals)
    trace = "trace" * Scheme.from_gtab(gtab).is_trace
    rows = [
        [s.b_text, trace or s.shape, str(len(s.b)), f"{len(s.b) / n:.0%}"]
        for s in found
    ]
    listed = html.table(["b (s/mm²)", "Encoding", "Volumes", "Share"], rows)
    if not drawn:
        return listed
    caption = (
        "Volumes by b-value, and in the order in which they are acquired. The mean b "
        f"is {gtab.bvals.mean():.0f} s/mm², and at most {peak_mean_b(gtab.bvals):.0f} "
        f"over any {RUN} volumes in a row."
    )
    if any("–" in band.b_text for band in found):
        caption += " Volumes whose b-values differ are counted by ranges of b."
    return html.join(listed, html.picture(plot_shells(gtab), "Shells", caption))


def directions(gtab: GradientTable, drawn: bool) -> Html:
    """The table of direction statistics, with its figure if `drawn`."""
    directed = [band for band in bands(Scheme.from_gtab(gtab)) if band.directed]
    mixed = any(band.shape != "linear" for band in directed)
    rows = [
        [
            f"{band.b_text}, {band.shape}" if mixed else band.b_text,
            _optional(row["smallest_angle"], "{:.1f}°"),
            _optional(row["mean_angle"], "{:.1f}°"),
            f"{row['polarity_imbalance']:.3f}",
            _optional(row["condition_number_order_2"], "{:.2f}"),
            _optional(row["condition_number_order_4"], "{:.2f}"),
        ]
        for band, row in zip(directed, direction_statistics(gtab), strict=True)
    ]
    head = ["b (s/mm²)", "Smallest angle", "Mean angle", "Polarity imbalance"]
    listed = html.table([*head, "κ, order 2", "κ, order 4"], rows)
    if not drawn:
        return listed
    caption = (
        "The sphere seen down the z axis, in an equal-area projection. An open "
        "circle is a vector with z < 0, reversed; ×2 marks two within 3°."
    )
    if mixed:
        caption += " A planar volume is drawn at the normal of its plane."
    return html.join(html.picture(plot_directions(gtab), "Directions", caption), listed)


DIRECTION_TERMS = html.aside(
    "Angles are from each axis to its nearest neighbour in the shell; larger is more "
    "even. The polarity imbalance is the length of the mean vector: 0 on the whole "
    "sphere, as eddy-current correction prefers, and about 0.5 on half of it. κ is "
    "the condition number of the shell's own design matrix for a tensor of that "
    "order: about 1.58 and 3.8 for even directions, and a dash if the shell alone "
    "does not determine the tensor."
)


def assumptions(study: Study) -> Html:
    """What the predictions rest on."""
    prior, scanner, label = study.prior, study.scanner, study.model.label
    scatter = ""
    if scanner.b0_scatter != 1:
        scatter = f" The b=0 volumes scatter {scanner.b0_scatter:.2f} times as much."
    echo = (
        "TE and SNR are taken to be the same at every b_max. On a scanner a higher b "
        "needs a longer TE, which lowers the SNR of every volume. Give --echo_times "
        "to count that."
    )
    if scanner.echo_times:
        echo = (
            f"That SNR holds at a TE of {scanner._first:g} ms. Each protocol pays for "
            f"the TE of its highest b, with a T2 of {scanner.t2:g} ms in all of the "
            "tissue. Recovery between excitations is taken to be the same."
        )
    truth = (
        "The simulated scans follow the model exactly, as this tissue has no "
        "compartments, so they do not show the model's bias."
        if study.samples.compartments is None
        else "The simulated scans come from the tissue's compartments, and show it."
    )
    return html.bullets(
        [
            f"Tissue: {prior.description}; {counted(len(prior), 'sample')}, turned at "
            "random so that no fibre direction is favoured. "
            + " ".join(about_the_tissue(study)),
            f"Noise: {study.noise.capitalize()} and independent between volumes, with "
            f"SNR {study.snr:.3g} in one b=0 volume.{scatter} Artefacts are left out.",
            echo,
            "A Cramér-Rao lower bound (CRLB) takes the model to be exact and the "
            "estimator to be unbiased. A real fit can vary more, or less if "
            "constraints or a prior bias it.",
            f"{label[0].upper()}{label[1:]} is biased at high b, which a CRLB cannot "
            f"see. {truth}",
        ]
    )


def _criterion(design: Design) -> str:
    words = [labels.symbol(word) for word in design.criterion.split()]
    return " ".join(words).replace("CRLB", "Cramér-Rao lower bound (CRLB)")


def _std_cell(design: Design, name: str) -> str:
    if name not in design.std:
        return "undetermined"
    scale = labels.display_scale(name)
    median = html.tag(
        "small", f"median {labels.number(design.std.median[name] * scale)}"
    )
    return html.join(labels.number(design.std[name] * scale), " ", median)


def _optional(value: float | None, form: str) -> str:
    return _NONE if value is None else form.format(value)
