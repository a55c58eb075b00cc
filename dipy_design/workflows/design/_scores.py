"""The figures of scored protocols, for the terminal and for report.json."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dipy_design.core._messages import counted
from dipy_design.core._scheme import Scheme, shape_name
from dipy_design.design import BMaxChoice, Design
from dipy_design.design._study import Study
from dipy_design.design.evaluation._appraisal import Appraisal, same_b_max
from dipy_design.design.evaluation._coverage import direction_statistics
from dipy_design.design.search._ordering import peak_mean_b
from dipy_design.design.tissue._repair import medians
from dipy_design.viz.pages import _wording as wording

_MOST_SHELLS, _WIDTH = 12, 88


def study_figures(study: Study, appraisal: Appraisal) -> dict[str, Any]:
    """What all protocols of a report were scored on."""
    return {
        "model": study.model.name,
        "tissue": study.prior.description,
        "tissue_medians": medians(study.model, study.samples.theta),
        "repair_changes": study.prior.repair_changes,
        "tissue_notes": wording.about_the_tissue(study),
        "t2": study.scanner.t2,
        "reference_snr": study.snr,
        "b0_scatter": study.scanner.b0_scatter,
        "fit_method": appraisal.fit,
    }


def scores(design: Design, study: Study, appraisal: Appraisal) -> dict[str, Any]:
    """A protocol's figures."""
    found = {
        "description": design.description,
        "n_volumes": len(design.gtab.bvals),
        "b_max": design.gtab.bvals.max(),
        "echo_time": design.echo_time,
        "echo_time_is_estimate": study.guesses_echo_time(design.gtab),
        "snr": design.snr,
        "minutes": design.minutes,
        "shells": [shell._asdict() for shell in design.shells],
        "directions": direction_statistics(design.gtab),
        "criterion": design.criterion,
        "value": design.value,
        "bound": design.bound,
        "efficiency": design.efficiency,
        "std": dict(design.std),
        "median_std": design.std.median,
        "expected_error": appraisal.expected_errors(design, study.metric_names),
    }
    if design in appraisal.accuracy:
        found["simulated"] = plain(appraisal.accuracy[design])
    if design.conventional is not None:
        found |= {"gain": design.gain, "volumes_saved": design.volumes_saved}
        found["conventional"] = scores(design.conventional, study, appraisal)
    if design.models:
        keys = "n_volumes", "criterion", "value", "bound", "efficiency", "gain", "std"
        found["models"] = {
            name: {k: v for k, v in scores(part, study, appraisal).items() if k in keys}
            for name, part in design.models.items()
        }
    return found


def design_figures(
    design: Design, study: Study, appraisal: Appraisal
) -> dict[str, Any]:
    """All that a design command reports."""
    found = study_figures(study, appraisal) | scores(design, study, appraisal)
    found["peak_mean_b"] = peak_mean_b(design.gtab.bvals)
    found["other_tissues"] = plain(appraisal.tissues)
    found["compared"] = [
        {
            "name": name,
            "design_gain": rival.gain,
            "design_gain_in_equal_time": rival.gain_in_equal_time,
            **scores(rival.design, study, appraisal),
            "shift": plain(appraisal.shifts.get(name, {})),
        }
        for name, rival in appraisal.rivals.items()
    ]
    if choice := appraisal.choice:
        candidates = [
            {
                "b_max": one.b_max,
                "n_volumes": len(one.gtab.bvals),
                "echo_time": one.echo_time,
                "snr": one.snr,
                "error": one.error,
                "simulated": plain(one.accuracy),
            }
            for one in choice.candidates
        ]
        found["b_max_choice"] = {
            "b_max": choice.b_max,
            "at_end": choice.at_end,
            "metrics": choice.metrics,
            "candidates": candidates,
        }
    return found


def describe(design: Design, study: Study, appraisal: Appraisal) -> str:
    """A protocol's figures, for the terminal."""
    blocks = (
        _expected(design, study, appraisal),
        _shells(design),
        _timing(design, study),
        _rivals(design, study, appraisal),
        _precision(design, appraisal),
        _verdict(design),
        _models(design),
        _tissues(appraisal),
    )
    texts = ("\n".join(f"  {line}".rstrip() for line in block) for block in blocks)
    return "\n\n".join(filter(None, texts))


def describe_choice(choice: BMaxChoice, fit: str) -> str:
    """The candidates for b_max, for the terminal."""
    kind = "relative " if len(choice.metrics) > 1 else ""
    lines = [
        f"The {kind}calibrated error of {', '.join(choice.metrics)}, fitted by {fit}\n",
        "  b_max  volumes  TE (ms)    SNR     error",
    ]
    for one in choice.candidates:
        echo_time = "" if one.echo_time is None else f"{one.echo_time:.1f}"
        lines.append(
            f"  {one.b_max:5.0f}  {len(one.gtab.bvals):7d}  {echo_time:>7}  "
            f"{one.snr:5.1f}  {one.error:#8.3g}"
            + ("  chosen" if one.b_max == choice.b_max else "")
        )
    return "\n".join([*lines, wording.end_of_range(choice)]).rstrip()


def describe_errors(
    designs: Mapping[str, Design], study: Study, appraisal: Appraisal
) -> str:
    """Several protocols' expected errors side by side, for the terminal."""
    kind = wording.kind_of_error(next(iter(designs.values())), appraisal)
    lines = [f"Expected error {kind}"]
    for name, one in designs.items():
        errors = appraisal.expected_errors(one, study.metric_names).items()
        listed = ", ".join(f"{k} {wording.with_unit(k, x)}" for k, x in errors)
        lines.append(f"  {name}: {listed}, at SNR {one.snr:.3g}")
    caution = wording.echo_time_left_out(designs, appraisal)
    return "\n".join([*lines, textwrap.fill(caution, _WIDTH)]).rstrip()


def describe_shifts(study: Study, appraisal: Appraisal) -> str:
    """How far each protocol's regional means lie from the first's, for the terminal."""
    lines = []
    for label, found in appraisal.shifts.items():
        lines += [
            f"Shift of a region's mean with {label}",
            f"  {'metric':6}{'first':>12}{'shift':>12}{'with --rician':>15}",
        ]
        for name, (first, shift, corrected) in found.items():
            lines.append(f"  {name:6}{first:12.3g}{shift:+12.2g}{corrected:+15.2g}")
    return "\n".join([*lines, textwrap.fill(wording.trust_in_shifts(study), _WIDTH)])


def plain(tuples: Any) -> dict[str, dict[str, Any]]:
    return {name: one._asdict() for name, one in tuples.items()}


def _expected(design: Design, study: Study, appraisal: Appraisal) -> Iterator[str]:
    kind = wording.kind_of_error(design, appraisal)
    for name, error in appraisal.expected_errors(design, study.metric_names).items():
        yield f"Expected error of {name}: {wording.with_unit(name, error)} {kind}"
    for remark in wording.ruled_by_spread(design, study, appraisal):
        yield from textwrap.wrap(remark, _WIDTH)


def _shells(design: Design) -> Iterator[str]:
    shells = design.shells
    yield "b (s/mm²)  shape  volumes"
    for b, b_delta, count in shells[:_MOST_SHELLS]:
        shape = (
            "trace" if Scheme.from_gtab(design.gtab).is_trace else shape_name(b_delta)
        )
        yield f"{b:9.0f}  {shape if b > 50 else '':>5}  {count:7d}"
    if len(shells) > _MOST_SHELLS:
        yield f"and {len(shells) - _MOST_SHELLS} more, listed in report.json"


def _timing(design: Design, study: Study) -> Iterator[str]:
    if design.echo_time is not None:
        remark = (
            " (an estimate: check it at the console)"
            if study.guesses_echo_time(design.gtab)
            else ""
        )
        yield f"Echo time: {design.echo_time:.1f} ms{remark}, for SNR {design.snr:.1f}"
    if design.minutes is not None:
        yield f"Scan time: {design.minutes:.2f} minutes"


def _precision(design: Design, appraisal: Appraisal) -> Iterator[str]:
    other, accuracy = design.conventional, appraisal.accuracy.get(design)
    head = f"{'metric':6}{'this scheme':>14}" + (
        f"{'conventional':>14}" if other else ""
    )
    title = "Standard deviation by the CRLB"
    if accuracy:
        title = f"{title:{len(head)}}    Simulated, and fitted by {appraisal.fit}"
        head += f"{'bias':>12}{'SD':>11}{'calibrated error':>18}"
    yield from (title, head)
    for name, std in design.std.items():
        line = f"{name:6}{std:14.3g}"
        if other:
            line += f"{other.std[name]:14.3g}" if name in other.std else " " * 14
        if accuracy:
            bias, scatter, error = accuracy[name]
            line += f"{bias:+12.2g}{scatter:11.3g}"
            line += f"{error:18.3g}" if np.isfinite(error) else f"{'-':>18}"
        yield line + ("  mm²/s" if name in design.std.diffusivities else "")


def _verdict(design: Design) -> Iterator[str]:
    yield (
        f"Efficiency: {design.efficiency:.3f} of the estimated optimum "
        f"({design.criterion})"
    )
    if (other := design.conventional) and (saved := design.volumes_saved) is not None:
        yield (
            f"Gain: {design.gain:.2f}x on the best ordinary protocol "
            f"({other.description})"
        )
        if saved:
            change = counted(abs(saved), "fewer volume" if saved > 0 else "more volume")
            yield f"That is the same precision in {change}"
        if saved < 0 and design.shells[0].b > other.shells[0].b:
            yield "That protocol has b=0, which this one does without"


def _models(design: Design) -> Iterator[str]:
    for name, part in (design.models or {}).items():
        yield (
            f"{name}: {part.efficiency:.3f} of its own optimum, from "
            f"{len(part.gtab.bvals)} volumes ({part.criterion})"
        )


def _rivals(design: Design, study: Study, appraisal: Appraisal) -> Iterator[str]:
    ours = appraisal.accuracy.get(design)
    for name, (other, gain, in_equal_time) in appraisal.rivals.items():
        b_max = other.gtab.bvals.max()
        facts = f"{len(other.gtab.bvals)} volumes up to b = {b_max:.0f}"
        if other.echo_time is not None:
            facts += f", TE {other.echo_time:.1f} ms"
        yield f"Against {name} ({facts})"
        if ours and (theirs := appraisal.accuracy.get(other)):
            for metric in study.metric_names:
                own, its = (one[metric].calibrated_error for one in (ours, theirs))
                if np.isfinite(own):
                    yield f"  Calibrated error of {metric}: {own:.3g} against {its:.3g}"
        line = f"  Gain by the CRLB: {gain:.2f}x, or {in_equal_time:.2f}x in equal time"
        alike = same_b_max(design, other)
        yield line + ("" if alike else "; that leaves out the bias of a higher b")
    rivals = {name: rival.design for name, rival in appraisal.rivals.items()}
    caution = wording.echo_time_left_out({"": design} | rivals, appraisal)
    yield from textwrap.wrap(caution, _WIDTH)


def _tissues(appraisal: Appraisal) -> Iterator[str]:
    for name, (efficiency, gain) in appraisal.tissues.items():
        if name == "zero_kurtosis":  # its CSF has no signal at any usual b
            continue
        text = "undetermined" if efficiency is None else f"efficiency {efficiency:.2f}"
        text += "" if gain is None else f", gain {gain:.2f}x"
        yield f"On built-in {name.replace('_', ' ')}: {text}"
