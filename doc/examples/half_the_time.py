"""Half of UK Biobank's scan time: what the fit, the design and b_max each give.

The scanner has a TE of 92 ms at b = 2000 and 110 ms at 4000, a TR of 3.6 s, and SNR 20
at 92 ms. Protocols are scored on built-in tissue that no design saw. The README's
figure is saved as design.png in the current folder. With DIPY_DESIGN_QUICK=1 the
designs use 24 tissue samples instead of 400, and the scores 100 instead of 4,000.
"""

import os

from dipy.reconst.dki import DiffusionKurtosisModel
from matplotlib.figure import Figure

from dipy_design import design
from dipy_design.reconst import AisDkiModel

quick = os.environ.get("DIPY_DESIGN_QUICK") == "1"
scanner = design.Scanner([(2000, 92), (4000, 110)], t2=73, tr=3600)
prior = design.TissuePrior.builtin("dki", n_samples=24 if quick else 400)
unseen = design.TissuePrior.builtin("dki", n_samples=100 if quick else 4000, rng=1)

biobank = design.named_scheme("UK_Biobank")
choice = design.choose_b_max(
    prior, AisDkiModel, (1500, 4000), minutes=3.15, scanner=scanner
)
half, b_max = choice.design, choice.b_max
same, higher = (design.optimize(prior, 105, b, scanner=scanner) for b in (2000, b_max))
steps = {
    "UK Biobank, DIPY's WLS": (biobank, DiffusionKurtosisModel),
    "with our fit, CAIS": (biobank, AisDkiModel),
    "and designed shells": (same.gtab, AisDkiModel),
    f"and b_max {b_max:.0f}": (higher.gtab, AisDkiModel),
    "in half the time": (half.gtab, AisDkiModel),
    "the same in two equal shells": (half.conventional.gtab, AisDkiModel),
}

print(f"{'':29}volumes  TE, ms | MK: calibrated  ratio     SD   bias | SD: FA      MD")
errors = []
for name, (gtab, estimator) in steps.items():
    found = design.simulate(
        gtab, unseen, estimator, metrics=["mk", "fa", "md"], scanner=scanner, n_trials=5
    )
    mk = found["mk"]
    errors.append(mk.calibrated_error)
    print(
        f"{name:29}{len(gtab.bvals):7}{scanner.echo_time(gtab):8.0f} |"
        f"{errors[-1]:15.3f}{errors[-1] / errors[0]:7.2f}{mk.std:7.3f}{mk.bias:+7.2f} |"
        f"{found['fa'].std:7.3f}{found['md'].std:8.1e}"
    )

GREY, BLUE = "#777777", "#0072b2"
figure = Figure((8.4, 2.9), dpi=150, layout="constrained")
axes = figure.subplot_mosaic("UE;DE", gridspec_kw={"wspace": 0.06})
for name, gtab, colour, ax in [
    ("UK Biobank", biobank, GREY, axes["U"]),
    ("Designed", half.gtab, BLUE, axes["D"]),
]:
    b = sorted(set(gtab.bvals.round()))
    counts = [sum(gtab.bvals.round() == one) for one in b]
    ax.bar_label(ax.bar(b, counts, 150, color=colour), padding=1)
    ax.set(xlim=(-200, max(b_max, 2000) + 200), ylim=(0, 90), ylabel="Volumes")
    ax.set(xticks=b, yticks=[])
    label = f"{name}: {scanner.minutes(gtab):.1f} min"
    ax.text(0.02, 0.82, label, color=colour, weight="bold", transform=ax.transAxes)
axes["D"].set_xlabel("b (s/mm²)")

ax = axes["E"]
bars = ax.barh(list(steps)[:5], errors[:5], color=[GREY, *["#9cc7e0"] * 3, BLUE])
ax.bar_label(bars, fmt="%.3f", padding=3)
ax.invert_yaxis()
ax.set(xlim=(0, 1.25 * errors[0]), xlabel="Calibrated error of MK, simulated")
for ax in axes.values():
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("design.png")
