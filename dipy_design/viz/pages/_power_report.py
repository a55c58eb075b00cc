"""The page of a study's size."""

from collections.abc import Mapping, Sequence

from dipy_design.core._messages import counted
from dipy_design.design import Power, StudySize
from dipy_design.design._power import USUAL_TR
from dipy_design.design._study import Study
from dipy_design.design._t_test import Question
from dipy_design.viz._labels import symbol
from dipy_design.viz.figures._study_size import plot_study_size
from dipy_design.viz.pages import _html as html
from dipy_design.viz.pages import _wording as wording
from dipy_design.viz.pages._closing import closing

#: An alternative must save this share of the hours, which rounding alone does not.
_WORTHWHILE = 0.05


def findings(result: Power, question: Question, study: Study, fit: str) -> list[str]:
    """The answer, its reason, and what else would pay."""
    name, size = symbol(result.metric), result.size
    found = [
        f"{_subjects(size, question).capitalize()} find a change of "
        f"{100 * abs(question.effect):.3g}% in {name} with a power of "
        f"{result.power:.2f}, by a two-sided t-test at {question.alpha:g}.",
        f"Fitted by {fit}, {name} rises by {result.slope:.2f} for each unit of the "
        f"true one. So noise adds a scatter of {result.noise:.1%} to the region's "
        f"mean. Without noise, the number would be {result.subjects_without_noise}.",
        _time(result, question)
        + f" A volume is taken to need {USUAL_TR / 1000:g} s; give --tr for yours."
        * (study.scanner.tr is None),
    ]
    if result.by_voxel_size:
        best = _cheapest(result.by_voxel_size, size)
        found.append(
            f"No other size of voxel saves much time on {size.voxel_size:g} mm."
            if best is size
            else f"Voxels of {best.voxel_size:g} mm would need "
            f"{_subjects(best, question)} and {best.hours:.1f} hours, if the region is "
            "large enough to keep its neighbours out of them."
        )
    return found


def _subjects(size: StudySize, question: Question) -> str:
    subjects = counted(size.subjects_per_group, "subject")
    return (
        f"{subjects}, each scanned twice,"
        if question.paired
        else f"{subjects} per group"
    )


def _cheapest(sizes: Sequence[StudySize], own: StudySize) -> StudySize:
    best = min(sizes, key=lambda one: one.hours)
    return best if best.hours < (1 - _WORTHWHILE) * own.hours else own


def _time(result: Power, question: Question) -> str:
    own = result.size
    best = _cheapest(result.by_length, own)
    now = (
        f"{own.hours:.1f} scanner hours, with scans of {own.minutes:.1f} minutes and "
        f"{question.overhead:g} more for each visit"
    )
    if best is own:
        return (
            f"The study takes {now}. Longer scans do not pay, so spend any more time "
            "on more subjects."
        )
    verdict = "Longer scans pay"
    if best.minutes < own.minutes:
        verdict = "More subjects pay better than longer scans"
    return (
        f"The study takes {now}. {verdict}: scans of {best.minutes:.1f} minutes would "
        f"need {_subjects(best, question)} and {best.hours:.1f} hours."
    )


def power_report(
    result: Power,
    question: Question,
    study: Study,
    fit: str,
    options: Mapping[str, object],
    notes: Sequence[str],
) -> str:
    """The text of the page."""
    size = result.size
    answer, reason, time, *voxels = findings(result, question, study, fit)
    people = "subjects, each scanned twice" if question.paired else "subjects per group"
    shown = [
        (str(size.subjects_per_group), people),
        (f"{size.hours:.1f} h", "at the scanner in all"),
    ]
    figure = html.picture(
        plot_study_size(result),
        "Subjects and hours against minutes",
        "A shorter scan has fewer volumes in each shell, and a longer one repeats "
        "them. The grey line is the protocol as it is.",
    )
    lengths = _table("Volumes", {str(x.n_volumes): x for x in result.by_length})
    sizes = _table("Voxel (mm)", {f"{x.voxel_size:g}": x for x in result.by_voxel_size})
    return html.page(
        f"Sample size for {symbol(result.metric)}",
        html.cards(shown),
        html.tag("p", answer),
        html.tag("p", reason),
        html.section("Notes", html.bullets(notes)) if notes else "",
        html.section(
            "Longer scans, or more subjects", html.tag("p", time), figure, lengths
        ),
        html.section("Voxel size", html.tag("p", *voxels), sizes) if voxels else "",
        html.section("Assumptions", html.bullets(_assumptions(question, study))),
        closing(options, ()),
        html.section("Methods", html.tag("p", _methods(result, question, study, fit))),
    )


def _table(title: str, sizes: Mapping[str, StudySize]) -> str:
    rows = [
        [
            k,
            f"{x.minutes:.1f}",
            f"{x.snr:.1f}",
            str(x.subjects_per_group),
            f"{x.hours:.1f}",
        ]
        for k, x in sizes.items()
    ]
    return html.table([title, "Minutes", "SNR", "Subjects", "Hours in all"], rows)


def _assumptions(question: Question, study: Study) -> list[str]:
    return [
        " ".join(
            [f"Tissue: {study.prior.description}.", *wording.about_the_tissue(study)]
        ),
        "The effect is a change of the kind by which the tissue's samples differ.",
        f"The region has {question.region_voxels:g} independent voxels. In real scans "
        "neighbours share their noise, so count a half to a quarter of the voxels.",
        "Motion, pulsation and the placing of the region are left out, unless they are "
        "in --between_visits. So are subjects who drop out.",
        "SNR follows a voxel's volume, the region's count of voxels its inverse, and "
        "the time for a volume the number of slices.",
    ]


def _methods(result: Power, question: Question, study: Study, fit: str) -> str:
    size, scatter = result.size, f"{question.between_visits:.1%} between visits"
    if not question.paired:
        scatter = f"{question.between_subjects:.1%} between subjects and {scatter}"
    return (
        f"The sample size was calculated with {wording.made_with()}. Scans of "
        f"{counted(size.n_volumes, 'volume')} at an SNR of {size.snr:.3g} were "
        f"simulated for {wording.simulated_tissue(study)}, and {study.model.label} was "
        f"fitted by {fit}. We assumed a region of {question.region_voxels:g} "
        f"independent voxels, and a standard deviation of {scatter}. "
        f"{findings(result, question, study, fit)[0]}"
    )
