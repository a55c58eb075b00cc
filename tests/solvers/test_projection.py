"""The constrained solver's three methods, against Clarabel called directly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design.core import Status
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.signals._base import Constraints
from dipy_design.signals._dki import Dki
from dipy_design.signals._hot import Hot
from dipy_design.signals._qti import Qti
from dipy_design.solvers import _projection
from dipy_design.solvers._least_squares import LeastSquares
from dipy_design.solvers._projection import Projection
from tests.reference import least_squares as plain
from tests.scans import positive_voxels, real, simulated

DIRECTIONAL = ("d_positive", "c_positive", "decay")
QTI = {
    "CIWLLS1": ("d_psd", "c_psd"),
    "CIWLLS2": DIRECTIONAL,
    "CIWLLS3": (*DIRECTIONAL, "mk_i", "mk_a"),
    "cones and decay": ("d_psd", "c_psd", "decay"),
}


def problem(name, b_max):
    if name in QTI:
        return Qti(), Qti().constraints(QTI[name], b_max)
    return (
        (Dki(), Dki().constraints(b_max))
        if name == "CAIS"
        else (Hot(), Hot().constraints())
    )


def check(name, gtab, voxels, tolerance):
    """Check the second reweighting, which starts warm; return its status."""
    scheme = Scheme.from_gtab(gtab)
    signal, constraints = problem(name, scheme.b_max)
    solver = LeastSquares.of(signal, scheme)
    projection = Projection(constraints)
    rows = signal.rows(scheme)
    before = solver.fit(Samples(voxels), 1, projection)[0]
    theta, status = solver.fit(Samples(voxels), 2, projection)
    moved = np.abs(theta - solver.fit(Samples(voxels), 2)[0]).max(axis=1) > 1e-4
    assert moved.mean() > 0.2
    for voxel in zip(voxels, before, theta, strict=True):
        assert plain.least_slack(constraints, voxel[2]) >= 0
        assert abs(plain.excess_cost(rows, *voxel, constraints)) < tolerance
    return status


@pytest.mark.parametrize("name", ["CAIS", "HOT", *QTI])
def test_tissue_and_background(name):
    gtab, voxels, _ = simulated("qti" if name in QTI else "dki", 30, snr=8)
    voxels[15:] = np.random.default_rng(1).rayleigh(10, voxels[15:].shape)
    assert not check(name, gtab, voxels, 1e-6).any()


@pytest.mark.parametrize("folder", ["brain_block", "brain_slice"])
def test_cais_on_real_voxels(data_dir, folder):
    scan = real(data_dir / folder)
    assert not check("CAIS", scan.gtab, positive_voxels(scan, 100), 1e-6).any()


@pytest.mark.parametrize("name", QTI)
def test_qti_on_real_voxels(data_dir, name):
    scan = real(data_dir / "liquid_crystal")
    assert not check(name, scan.gtab, positive_voxels(scan, 60), 1e-5).any()


def test_clarabel_finishes_what_the_kernels_leave(monkeypatch):
    monkeypatch.setattr(_projection.interior, "project", lambda *_: None)
    gtab, voxels, _ = simulated("qti", 8, snr=15)
    assert (check("CIWLLS1", gtab, voxels, 1e-5) == Status.FALLBACK).all()


def test_a_voxel_that_nothing_solves_is_never_returned_unconstrained():
    gtab, voxels, _ = simulated("dki", 3, snr=20)
    impossible = Constraints(np.eye(22)[[7, 7]] * [[1], [-1]], np.ones(2))
    theta, status = LeastSquares.of(Dki(), Scheme.from_gtab(gtab)).fit(
        Samples(voxels), 1, Projection(impossible)
    )
    assert (status == Status.FAILED).all() and not theta.any()


def test_refit_holds_parameters():
    gtab, voxels, _ = simulated("dki", 5, snr=20)
    scheme = Scheme.from_gtab(gtab)
    solver, rows = LeastSquares.of(Dki(), scheme), Dki().rows(scheme)
    theta = solver.fit(Samples(voxels), 1)[0]
    held = 1.1 * theta[:, 1:7]
    found = solver.refit(Samples(voxels), theta, slice(1, 7), held)[0]
    free = [0, *range(7, 22)]
    for signal, before, values, after in zip(voxels, theta, held, found, strict=True):
        rest = signal / np.exp(rows[:, 1:7] @ values)
        expected = plain.weighted(
            rows[:, free], rest, plain.predicted_weights(rows, before)
        )
        assert_allclose(after[free], expected, atol=1e-9)
