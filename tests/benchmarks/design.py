"""The choice of b_max against one default design; the target is 4 times, and 1 GB."""

import tempfile

from dipy_design.design import Scanner, TissuePrior, choose_b_max, optimize
from dipy_design.reconst import AisDkiModel

from .timing import run, timed

_SWEEP = (
    "--minutes 3.15 --tr 3600 --snr 20 --echo_times 2000:92 4000:110 --t2 73 "
    "--b_max_range 1500 4000"
)


def _command(words):
    """The best of three wall times, and the peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        options = "--out_dir", folder, "--force"
        runs = [tuple(run("dipy_design_dki", *words, *options)) for _ in range(3)]
    return min(runs)


def design(_):
    prior, scanner = TissuePrior.builtin(), Scanner([(2000, 92), (4000, 110)], tr=3600)
    options = {"minutes": 3.15, "scanner": scanner}
    plain = timed(lambda: optimize(prior))[1]
    sweep = timed(lambda: choose_b_max(prior, AisDkiModel, (1500, 4000), **options))[1]
    yield f"| From Python | {plain:.1f} | {sweep:.1f} | {sweep / plain:.1f} | |"
    (plain, _), (sweep, peak) = _command([]), _command(_SWEEP.split())
    yield (
        f"| dipy_design_dki | {plain:.1f} | {sweep:.1f} | {sweep / plain:.1f} | "
        f"{peak:.0f} |"
    )


SECTIONS = {
    design: "DKI design | Default, s | Choosing b_max, s | Ratio | Its peak, MB"
}
