"""The choice among the kernels' builds, and their agreement."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design import _ext, design
from dipy_design.core import Status
from dipy_design.design.search._anneal import Chain
from dipy_design.reconst import (
    AisDkiModel,
    DirectionalAisModel,
    DkiFweModel,
    IwllsQtiModel,
)
from tests.design.common import problem_for, random_moves
from tests.preprocess.dropouts import with_dropouts
from tests.preprocess.noisy import anatomy, denoised, magnitude
from tests.scans import simulated

INSTALLED = [
    target
    for target in _ext.cpu.supported_targets()
    if find_spec(f"dipy_design._ext.{target}.lanes")
]
N_VOXELS = 203  # fills no build's last block of lanes


def annealed(gtab, tissue):
    """The criterion after a sweep that makes every third move."""
    problem, scheme = problem_for(gtab, tissue, 12)
    chain, moves = (
        Chain(problem, scheme, problem.fixed_matrices),
        np.arange(len(scheme)),
    )
    start, limits = chain.kernel.value, np.where(moves % 3, -np.inf, np.inf)
    chain.sweep(moves, random_moves(scheme, np.random.default_rng(0)), limits)
    assert chain.kernel.value != start
    return chain.kernel.value / start


def results():
    gtab, data, tissue = simulated("dki", N_VOXELS, 15, gtab=design.named_scheme("T"))
    btens, trajectory, _ = simulated("qti", N_VOXELS, snr=15)
    shells, water, _ = simulated("dki_fwe", N_VOXELS, snr=40)
    water[:3] = 100 * (water[:3] / 100) ** 0.3  # a stroke, which widens their prior
    mode, chain = (DkiFweModel(shells, m, 2.5).fit(water) for m in ("MAP", "BSP"))
    assert np.any(mode.status & Status.AGAINST_PRIOR)
    held, cones = AisDkiModel(gtab).fit(data), IwllsQtiModel(btens, "CIWLLS1")
    free = IwllsQtiModel(btens, "IWLLS").fit(trajectory)
    # The noise makes constraints active, so that both solvers have work.
    assert held.on_bound["k_min"].mean() > 0.2
    assert np.mean(np.abs(cones.fit(trajectory).fa - free.fa) > 1e-3) > 0.5
    spoilt = with_dropouts(data, gtab, 0.05, 1).data
    return {
        "outliers": AisDkiModel(gtab, outliers="voxels").fit(spoilt).mk(),
        "denoised": denoised(magnitude(anatomy(gtab, (7, 7, 3)), 0.05), gtab),
        "error bars": held.std["mk"],
        "awf": held.awf,
        "NLS": IwllsQtiModel(btens, "NLS").fit(trajectory).fa,
        "annealer": annealed(gtab, tissue),
        "UAIS": AisDkiModel(gtab, "UAIS").fit(data).mk(),
        "CAIS": held.mk(),
        "directional": DirectionalAisModel(gtab).fit(data).mk(),
        "CIWLLS3": IwllsQtiModel(btens).fit(trajectory).fa,
        "CIWLLS1": cones.fit(trajectory).fa,
        "ML": DkiFweModel(shells, "ML", 2.5).fit(water).f,
        "MAP": [mode.f, mode.mk()],
        "BSP": [chain.f, chain.mk(), chain.std["mk"]],
        "CRLB": design.evaluate(gtab, tissue, 20)["mk"],
    }


def run_with(target, code):
    return subprocess.run(
        [sys.executable, "-c", code],
        env={**os.environ, "DIPY_DESIGN_SIMD": target},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


def test_a_source_tree_without_kernels_names_the_cure(tmp_path):
    source, built = (
        Path(_ext.__file__).parents[1],
        shutil.ignore_patterns("*.so", "*.pyd"),
    )
    shutil.copytree(source, tmp_path / source.name, ignore=built)
    code = [sys.executable, "-c", "from dipy_design.reconst import AisDkiModel"]
    error = subprocess.run(code, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "no compiled kernels; start Python in another folder" in error


def test_a_build_that_cannot_run_is_refused():
    error = run_with("neon", "import dipy_design._ext").stderr
    assert f"neon cannot run here; use one of {', '.join(INSTALLED)}" in error


@pytest.mark.parametrize("target", [t for t in INSTALLED if t != _ext.TARGET])
def test_builds_agree(target, tmp_path):
    saved = tmp_path / "results.npz"
    run = run_with(
        target,
        "from tests.core.test_builds import _ext, np, results\n"
        f"np.savez({str(saved)!r}, **results())\n"
        "print(_ext.wls.__file__)",
    )
    assert run.returncode == 0, run.stderr
    assert Path(run.stdout.strip()).parent.name == target
    with np.load(saved) as theirs:
        for name, ours in results().items():
            assert np.all(np.isfinite(ours)) and np.any(ours)
            assert_allclose(theirs[name], ours, rtol=0, atol=1e-6, err_msg=name)
