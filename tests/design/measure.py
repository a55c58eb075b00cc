"""The figures of doc/gains.md and doc/optimal_design.md.

Run ``python -m tests.design.measure``.
Those of real scans need DIPY_DESIGN_TEST_DATA. Arguments name the sections to run.
"""

import os
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from dipy.reconst.dki import DiffusionKurtosisModel

from dipy_design import design, sims
from dipy_design.core._sphere import even_directions
from dipy_design.core._threads import serial_blas
from dipy_design.design import TissuePrior
from dipy_design.design.tissue import _plausible
from dipy_design.reconst import AisDkiModel

from . import compartments, real_scatter
from .common import MODELS, POOT, load_scan, volumes

FOLDER = Path(os.environ.get("DIPY_DESIGN_TEST_DATA", "missing"))


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def defaults():
    for model in MODELS:
        prior = TissuePrior.builtin(model)
        result, seconds = timed(design.optimize, prior)
        shells = [tuple(shell) for shell in result.shells]
        print(f"{model}: {shells}, {seconds:.1f} s")
        print(f"  efficiency {result.efficiency:.3f}, gain {result.gain:.2f}")
        print(f"  on {result.conventional.description}")
        if model == "dki":
            half = design.score(volumes(result.gtab, slice(60)), prior)
            print(f"  first half: {design.optimize(prior, 60).value / half:.3f}")


def held_out(label, fit, seen=None, **options):
    """Design on alternate voxels of `fit`, or on `seen`, and score on the others."""
    odd = np.arange(len(fit.md)) % 2 == 1
    unseen = TissuePrior.from_fit(fit, ~odd, n_samples=2000, rng=1)
    result = design.optimize(seen or TissuePrior.from_fit(fit, odd), **POOT | options)
    t, ours = (
        design.evaluate(gtab, unseen, 12).crlb["mk"]
        for gtab in (design.named_scheme("T"), result.gtab)
    )
    print(
        f"{label}: {[(s.n_volumes, s.b) for s in result.shells]}; {unseen.description}"
    )
    print(
        f"  efficiency {result.efficiency:.3f}, gain {t.mean() / ours.mean():.2f}, "
        f"in the median voxel {np.median(t / ours):.2f}"
    )


def pilot():
    gtab, data = load_scan(FOLDER / "brain_slice")
    fit = DiffusionKurtosisModel(gtab).fit(data)
    held_out("shells", fit)
    held_out("annealed", fit, free=True)
    held_out("b_max 2500", fit, b_max=2500)
    held_out("built-in brain", fit, TissuePrior.builtin())
    constrained = AisDkiModel(gtab).fit(data)
    held_out("constrained fit, shells", constrained)
    held_out("constrained fit, annealed", constrained, free=True)
    held_out("constrained fit, built-in brain", constrained, TissuePrior.builtin())
    for share in (-np.inf, 0, 0.25, 0.75):
        with mock.patch.object(_plausible, "_LEAST_MK_SHARE", share):
            held_out(f"MK above {share} of the median", fit)

    def unscreened(tissue):
        everyone = np.ones(len(tissue), dtype=bool)
        return _plausible.Screened(
            _plausible.screen(tissue).metrics, everyone, everyone
        )

    with mock.patch("dipy_design.design.tissue._prior.screen", unscreened):
        held_out("every voxel", fit)


def shared():
    dki, *others = (TissuePrior.builtin(model) for model in ("dki", "dti", "dki_fwe"))
    result = design.optimize(dki, 120, also=others)
    print([tuple(shell) for shell in result.shells])
    print({name: round(part.efficiency, 2) for name, part in result.models.items()})


def other_tissue():
    """Designs for built-in tissue, on tissue from another generator."""
    other = TissuePrior.from_fit(
        compartments.qti_fit(*compartments.voxels(2000, 0)), n_samples=2000
    )
    ours = design.optimize(TissuePrior.builtin("qti"), 120, 2000, 15, b_min=100).gtab
    q3, own = (design.score(g, other, 15) for g in (design.named_scheme("Q3"), ours))
    print(f"MKi {np.median(other.metric('mk_i')):.2f}: gain on Q3 {q3 / own:.2f}")

    scanner = design.Scanner([(2000, 92), (4000, 110)], tr=3600)
    half = design.choose_b_max(
        TissuePrior.builtin(), AisDkiModel, (1500, 4000), minutes=3.15, scanner=scanner
    ).design.gtab
    voxels, biobank = compartments.voxels(8000, 1), design.named_scheme("UK_Biobank")
    truth, errors = compartments.true_mk(*voxels, even_directions(60)), []
    for gtab, model in [(biobank, DiffusionKurtosisModel), (half, AisDkiModel)]:
        sigma = np.exp((scanner.echo_time(gtab) - 92) / 73) / 20
        data = sims.add_noise(compartments.signal(*voxels, gtab), sigma, rng=0)
        mk = model(gtab).fit(100 * data).mk()
        errors.append(np.std(truth - np.polyval(np.polyfit(mk, truth, 1), mk)))
    theirs, ours = errors
    print(f"Half the time: {ours:.3f} / {theirs:.3f} = {ours / theirs:.2f}")


def gains():
    """The reported gain, then that on the voxels of each real scan."""
    priors = [TissuePrior.builtin()]
    for name in ("brain_slice", "brain_block"):
        gtab, data = load_scan(FOLDER / name)
        priors.append(TissuePrior.from_fit(AisDkiModel(gtab).fit(data), n_samples=2000))
    default = design.optimize(priors[0])
    pairs = {"two equal shells": (default.conventional.gtab, default.gtab)}
    for name in ("UK_Biobank", "ABCD", "HCP", "HCP_Lifespan", "ADNI3", "T"):
        gtab = design.named_scheme(name)
        ours = design.optimize(priors[0], len(gtab.bvals), gtab.bvals.max())
        pairs[name] = gtab, ours.gtab
    for name, (theirs, ours) in pairs.items():
        found = (design.score(theirs, p) / design.score(ours, p) for p in priors)
        print(name, *(f"{gain:.2f}" for gain in found))


def scatter():
    for method in ("CAIS", "UAIS"):
        for shells in [
            ((200, 1000, 2400), (400, 1200, 2600)),
            ((200, 800, 1800), (400, 1000, 2000)),
        ]:
            found = real_scatter.of_brain_slice(FOLDER, *shells, method)
            print(method, shells, np.round(found, 3))
        for region in ("genu", "fornix"):
            found = real_scatter.of_connectom(FOLDER, region, method, n_splits=300)
            print(method, region, np.round(found, 3))


if __name__ == "__main__":
    sections = [defaults, shared, other_tissue]
    sections += [gains, scatter, pilot] * FOLDER.is_dir()
    with serial_blas():
        for section in sections:
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
