"""Each method beside its peers, on two threads, with a check of its answer."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from dipy.reconst import dki, fwdti, qti

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.design._anneal import Chain
from dipy_design.reconst import AisDkiModel, DkiFweModel, IwllsQtiModel
from dipy_design.signals._dki import Dki
from dipy_design.signals._qti import CONSTRAINTS, Qti
from tests.design.common import problem_for, random_moves
from tests.quality.dropouts import TABLE, with_dropouts
from tests.reconst.common import rows_of, theta_of
from tests.reference import fisher
from tests.reference import least_squares as plain
from tests.scans import part_of, read_map, rmse, save_scan, shells, simulated

from .timing import Row, run, sample, tiled, timed, voxels_of

HEADER = "Method | Ours, µs | Peer | Peer, µs | Ratio | Target | Check"


def _against_clarabel(make, signal, constraints, gtab, few):
    """Our worst excess cost, and Clarabel's time for the same two reweightings."""
    rows = rows_of(signal, gtab)
    before, after = (theta_of(make(n_reweights=n).fit(few)) for n in (1, 2))
    voxels = list(zip(few, before, after, strict=True))
    error = max(abs(plain.excess_cost(rows, *voxel, constraints)) for voxel in voxels)

    def solve():
        for y, theta, _ in voxels:
            plain.constrained(
                rows, y, plain.predicted_weights(rows, theta), constraints, 1e-8
            )

    return error, 2 * timed(solve, len(few), 1)[1]


def kurtosis(n):
    gtab, voxels = voxels_of("brain_block")
    many, few = tiled(voxels, n), sample(voxels, max(n // 200, 20))
    model = AisDkiModel(gtab, "UAIS", n_reweights=1, num_threads=2)
    fit, ours = timed(lambda: model.fit(many), n)
    peer, theirs = timed(lambda: dki.DiffusionKurtosisModel(gtab).fit(few), len(few))
    error = np.abs(model.fit(few).kt - peer.kt).max()
    yield Row("UAIS, 1 reweighting", ours, "DIPY WLS", theirs, 100, "W", error, 1e-6)
    model = AisDkiModel(gtab, "UAIS", num_threads=2)
    rows = rows_of(Dki(), gtab)
    error = np.abs(
        theta_of(model.fit(few)) - [plain.reweighted(rows, y, 2) for y in few]
    ).max()
    ours = timed(lambda: model.fit(many), n)[1]
    yield Row("UAIS", ours, "DIPY WLS", theirs, 100, "θ against NumPy", error, 1e-8)

    def maps(fit):
        return fit.mk(), fit.ak(), fit.rk()

    ours = timed(lambda: maps(fit), n)[1]
    (expected, theirs) = timed(lambda: maps(peer), len(few))
    error = np.abs(np.subtract(maps(fit.model.fit(few)), expected)).max()
    yield Row(
        "MK, AK, RK", ours, "DIPY, on its own fit", theirs, 50, "maps", error, 1e-2
    )
    whole = dki.DiffusionKurtosisFit(fit.model, fit.model_params[: n // 10])
    theirs = timed(lambda: maps(whole), n // 10)[1]
    yield Row(
        "MK, AK, RK", ours, "DIPY, on one array", theirs, None, "maps", error, 1e-2
    )

    def make(**options):
        return AisDkiModel(gtab, num_threads=2, **options)

    model, few = make(), few[::5]
    ours = timed(lambda: model.fit(many), n)[1]
    cwls = dki.DiffusionKurtosisModel(
        part_of(gtab, scale=1e-3), fit_method="CWLS", cvxpy_solver="CLARABEL"
    )
    theirs = timed(lambda: cwls.fit(few), len(few), 2)[1]
    constraints = Dki().constraints(Scheme.from_gtab(gtab).b_max)
    error, direct = _against_clarabel(make, Dki(), constraints, gtab, few)
    yield Row("CAIS", ours, "DIPY CWLS", theirs, 400, "cost", error, 1e-6)
    yield Row("CAIS", ours, "Clarabel", direct, None, "cost", error, 1e-6)


def robust(n):
    gtab, clean, truth = simulated("dki", 2000, gtab=shells(*TABLE))
    voxels = with_dropouts(clean, gtab, 0.03, 100 / 30).data.astype(np.float32)
    many, few = tiled(voxels, n), voxels[: max(n // 400, 20)]
    model = AisDkiModel(gtab, outliers="voxels", num_threads=2)
    fit, ours = timed(lambda: model.fit(many), n)
    peer = dki.DiffusionKurtosisModel(gtab, fit_method="RESTORE", sigma=100 / 30)
    restored, theirs = timed(lambda: peer.fit(few), len(few), 2)
    fa = truth.metric("fa")[: len(few)]
    error = rmse(fit.fa[: len(few)], fa) / rmse(restored.fa, fa)
    check = "RMSE of FA over the peer's"
    yield Row("CAIS, `voxels`", ours, "DIPY RESTORE", theirs, 50, check, error, 1)


def mrtrix(n):
    """Command against command: both read and write gzip, and make three passes."""
    if not shutil.which("dwi2tensor"):
        return
    gtab, voxels = voxels_of("brain_block")
    for count, target in ((n, None), (10 * n, 4)):
        with tempfile.TemporaryDirectory() as name:
            out = Path(name)
            data = tiled(voxels, count).reshape(-1, 50, 40, len(gtab.bvals))
            scan = save_scan(out, data, gtab)
            options = ("--fit_method", "UAIS", "--num_threads", 2, "--out_dir", out)
            ours, _ = run(
                "dipy_fit_dki_ais",
                *scan,
                *options,
                "--save_metrics",
                "dt_tensor",
                "dk_tensor",
            )
            theirs, _ = run(
                *("dwi2tensor", scan[0], out / "dt.nii.gz", "-dkt", out / "dkt.nii.gz"),
                *("-fslgrad", scan[2], scan[1], "-mask", scan[3], "-ols", "-iter", 2),
                *("-nthreads", 2, "-quiet"),
            )
            traces = (
                read_map(out, "dti_tensors")[..., [0, 3, 5]],
                read_map(out, "dt")[..., :3],
            )
            ratio = np.divide(
                *(part.sum(axis=-1)[(data > 0).all(axis=-1)] for part in traces)
            )
            label, error = f"UAIS command, {count:,} voxels", np.abs(ratio - 1).max()
            yield Row(
                label,
                ours / count,
                "MRtrix3",
                theirs / count,
                target,
                "MD",
                error,
                1e-3,
            )


def trajectory(n):
    gtab, voxels = voxels_of("liquid_crystal")
    many, few = tiled(voxels, n), sample(voxels, max(n // 100, 20))
    small = part_of(gtab, scale=1e-3)
    model = IwllsQtiModel(gtab, "IWLLS", num_threads=2)
    ours = timed(lambda: model.fit(many), n)[1]
    peer, theirs = timed(lambda: qti.QtiModel(small).fit(few), len(few))
    error = np.abs(
        IwllsQtiModel(small, "IWLLS", n_reweights=1).fit(few).params - peer.params
    ).max()
    yield Row(
        "QTI IWLLS", ours, "DIPY WLS", theirs, 40, "θ at 1 reweighting", error, 1e-7
    )
    few = few[::20]
    times = {}
    for solver in ("SCS", "CLARABEL"):
        peer = qti.QtiModel(small, fit_method="SDPdc", cvxpy_solver=solver)
        times[solver] = timed(partial(peer.fit, few), len(few), 2)[1]
    solver = min(times, key=times.get)
    theirs = times[solver]
    for method, names, target in (
        ("CIWLLS3", CONSTRAINTS[2:], 1000),
        ("CIWLLS1", CONSTRAINTS[:2], 200),
    ):

        def make(method=method, **options):
            return IwllsQtiModel(gtab, method, num_threads=2, **options)

        ours = timed(partial(make().fit, many), n, 2)[1]
        constraints = Qti().constraints(names, Scheme.from_gtab(gtab).b_max)
        error, direct = _against_clarabel(make, Qti(), constraints, gtab, few)
        yield Row(
            method, ours, f"DIPY SDPdc, {solver}", theirs, target, "cost", error, 1e-5
        )
        yield Row(method, ours, "Clarabel", direct, None, "cost", error, 1e-5)


def free_water(n):
    gtab, voxels = voxels_of("brain_block")
    many, few = tiled(voxels, n // 10), sample(voxels, max(n // 400, 10))
    theirs = timed(lambda: fwdti.FreeWaterTensorModel(gtab).fit(few), len(few), 2)[1]
    _, data, tissue = simulated("dki_fwe", 500, snr=36, gtab=gtab)
    for method, target in (("MAP", 15), ("BSP", 10)):
        model = DkiFweModel(gtab, method, num_threads=2)
        ours = timed(partial(model.fit, many), len(many), 1)[1]
        error = rmse(model.fit(data).f, tissue.metric("f"))
        yield Row(
            method,
            ours,
            "DIPY free-water DTI",
            theirs,
            target,
            "RMSE of simulated f",
            error,
            0.06,
        )


def annealer(n):
    """400 samples and 160 volumes; 30% of the moves are made, as in a real run."""
    problem, scheme = problem_for(
        design.named_scheme("T"), design.TissuePrior.builtin(), 12
    )
    model, theta = problem.information.model, problem.information.theta
    rng = np.random.default_rng(0)
    everyone = np.arange(160)
    gradients = problem.criterion.gradients
    moves = random_moves(scheme, rng)
    old, new = (
        fisher.weighted_jacobian(model, theta, table, 12, "rician")
        for table in (scheme, moves)
    )
    matrices = old.transpose(0, 2, 1) @ old

    def reinvert():
        return [
            fisher.criterion(fisher.moved(matrices, old[:, k], new[:, k]), gradients)
            for k in everyone
        ]

    chain = Chain(problem, scheme, problem.fixed_matrices)
    with serial_blas():
        expected, theirs = timed(reinvert, 160)
        rows = np.ascontiguousarray(model.rows(moves))
        changes = chain.kernel.sweep(
            everyone, rows, model.offsets(moves), np.full(160, -np.inf)
        )
        error = np.abs(chain.kernel.value * np.exp(changes) / expected - 1).max()
        sweeps = [
            (
                random_moves(scheme, rng),
                np.where(rng.random(160) < 0.3, np.inf, -np.inf),
            )
            for _ in range(n // 1000)
        ]
        ours = timed(
            lambda: [chain.sweep(everyone, *one) for one in sweeps], 160 * len(sweeps)
        )[1]
    yield Row(
        "Annealing, one move",
        ours,
        "NumPy re-inversion",
        theirs,
        150,
        "criterion",
        error,
        1e-5,
    )


SECTIONS = dict.fromkeys(
    (kurtosis, robust, mrtrix, trajectory, free_water, annealer), HEADER
)
