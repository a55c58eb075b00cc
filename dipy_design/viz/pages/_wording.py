"""Sentences on protocols that the terminal and the pages share."""

from collections.abc import Mapping, Sequence

from dipy_design import __version__
from dipy_design.core._messages import counted
from dipy_design.core._scheme import shape_name
from dipy_design.design import BMaxChoice, Design
from dipy_design.design._study import Study
from dipy_design.design.evaluation._appraisal import Appraisal, same_b_max
from dipy_design.design.tissue._repair import in_words, medians
from dipy_design.viz import _labels as labels

_MOST_SHELLS, _CRLB = 8, "Cramér-Rao lower bound"
#: A repair's smaller changes are rounding.
_NO_CHANGE = 5e-4


def with_unit(metric: str, value: float) -> str:
    return f"{value:.3g}" + " mm²/s" * labels.is_diffusivity(metric)


def about_the_tissue(study: Study) -> list[str]:
    """Its medians, what the repair did to them, and how far they can be trusted."""
    samples, lines = study.samples, []
    if found := medians(samples.model, samples.theta):
        listed = (f"{labels.symbol(k)} {with_unit(k, x)}" for k, x in found.items())
        lines.append(f"Its medians are {', '.join(listed)}.")
    changes = study.prior.repair_changes
    if changes := {k: x for k, x in changes.items() if abs(x) > _NO_CHANGE}:
        lines.append(f"The repair for the bounds changed {in_words(changes)}.")
    if (preset := samples.preset) and preset.t2:
        kinds = "; ".join(f"{name} with {x}" for name, x in preset.kinds.items())
        lines += [
            f"It is {kinds}. T2 is {preset.t2:g} ms at 3 T.",
            f"Published: {preset.published}. Rough, and not to be cited: "
            f"{preset.rough}.",
        ]
    if preset and preset.perfused:
        lines.append(
            "Perfusion adds to its signal below b = 200, and is not simulated."
        )
    return lines


def kind_of_error(design: Design, appraisal: Appraisal) -> str:
    if design in appraisal.accuracy:
        return f"in one voxel, fitted by {appraisal.fit}"
    return "in one voxel, by the Cramér-Rao bound"


def ruled_by_spread(design: Design, study: Study, appraisal: Appraisal) -> list[str]:
    """A calibrated error cannot exceed the tissue's spread, however noisy the scan."""
    lines, accuracy = [], appraisal.accuracy.get(design, {})
    for name in (x for x in study.metric_names if x in accuracy):
        spread = study.samples.true_metrics([name]).std()
        if accuracy[name].calibrated_error > 0.8 * spread:
            lines.append(
                f"One voxel hardly tells {labels.symbol(name)} within this tissue, "
                f"whose own SD is {with_unit(name, spread)}; repeated scans scatter by "
                f"{with_unit(name, accuracy[name].std)}. Compare regions."
            )
    return lines


def end_of_range(choice: BMaxChoice) -> str:
    if not choice.at_end:
        return ""
    side = "lower" if choice.at_end == "lowest" else "higher"
    return (
        f"The chosen b_max, {choice.b_max:.0f}, is at the end of its range, so a "
        f"{side} one may be better. Widen the range to see."
    )


def echo_time_left_out(designs: Mapping[str, Design], appraisal: Appraisal) -> str:
    """A caution, if protocols of different b_max were given one SNR."""
    others = [
        x for name, x in [*designs.items()][1:] if name not in appraisal.own_sites
    ]
    first = next(iter(designs.values()))
    if all(x.echo_time is not None or same_b_max(first, x) for x in others):
        return ""
    return (
        "Echo time was left out: these protocols differ in b_max, but have the same "
        "SNR here, which favours the higher b. Give --echo_times, --compare_te or "
        "--compare_snr."
    )


def trust_in_shifts(study: Study) -> str:
    if study.samples.compartments is None:
        return (
            "This tissue follows the model exactly, so these shifts leave out the "
            "model's bias, which is the larger part where the b-values differ. Take "
            "built-in tissue to see it."
        )
    return (
        "Take a shift as a guide, and not as a correction. Between subsets of one real "
        "brain scan's shells, white matter's shifts had the predicted sign, and 0.7 to "
        "2 times the size. Grey matter's MK moved by up to 16% where hardly any shift "
        "was predicted. Other tissue has not been checked. Echo time acts here only "
        "through the SNR, and hardware and diffusion time are left out. To measure a "
        "shift, scan the same people at both sites."
    )


def averages(design: Design, n_directions: int) -> list[str]:
    """What to type for a protocol of the mean signal."""
    lines = [
        f"Choose {counted(n_directions, 'diffusion direction')} for every b-value."
    ]
    for b, _, count in design.shells:
        number = counted(count // (n_directions if b > 0 else 1), "average")
        lines.append(f"b = {b:.0f} s/mm²: {number}.")
    if design.shells[0].b > 0:
        lines.append(
            "If the scanner adds a b=0, leave it out of the fit with --exclude."
        )
    return [*lines, "Export each direction and average, if the scanner lets you."]


def protocol_in_words(design: Design) -> str:
    mixed = len({round(x.b_delta, 1) for x in design.shells if x.b > 50}) > 1
    listed = ", ".join(
        f"{count}{f' {shape_name(shape)}' * (mixed and b > 50)} at b = {b:.0f}"
        for b, shape, count in design.shells
    )
    if len(design.shells) > _MOST_SHELLS:
        listed = (
            f"b from {design.gtab.bvals.min():.0f} to {design.gtab.bvals.max():.0f}"
        )
    text = f"{counted(len(design.gtab.bvals), 'volume')} ({listed} s/mm²)"
    if design.echo_time is not None:
        text += f" at an echo time of {design.echo_time:.0f} ms"
    return text + (f", in {design.minutes:.1f} minutes" if design.minutes else "")


def made_with() -> str:
    return f"dipy_design {__version__}, a plugin for DIPY (Garyfallidis et al. 2014)"


def simulated_tissue(study: Study) -> str:
    return f"{counted(len(study.prior), 'tissue sample')} ({study.prior.description})"


def methods_paragraph(
    designs: Sequence[Design], study: Study, appraisal: Appraisal
) -> str:
    """For a paper or a grant."""
    first, *others = designs
    designed, sentences = first.description != "given", []
    sentences.append(f"The diffusion protocol has {protocol_in_words(first)}.")
    sentences += [f"It was compared with {protocol_in_words(x)}." for x in others]
    sentences.append(
        f"It was {'optimised' if designed else 'evaluated'} for {study.model.label} "
        f"with {made_with()}, by the {first.criterion.replace('CRLB', _CRLB)} (Poot et "
        f"al. 2010) over {simulated_tissue(study)}, with {study.noise.capitalize()} "
        f"noise and an SNR of {first.snr:.3g} at b = 0. It reaches "
        f"{first.efficiency:.0%} of the estimated optimum for its length and highest b."
    )
    if choice := appraisal.choice:
        low, *_, high = (one.b_max for one in choice.candidates)
        sentences.append(
            f"The highest b was chosen from {low:.0f} to {high:.0f} s/mm² by "
            "simulation."
        )
    errors = appraisal.expected_errors(first, study.metric_names).items()
    listed = ", ".join(f"{with_unit(k, x)} for {labels.symbol(k)}" for k, x in errors)
    kind = kind_of_error(first, appraisal)
    if first in appraisal.accuracy:
        listed += " (the larger of the SD and the RMS error after linear calibration)"
    return " ".join([*sentences, f"The expected error {kind}, is {listed}."])
