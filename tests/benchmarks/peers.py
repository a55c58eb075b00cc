"""Each method beside its peers, on one thread and on two, with a check."""

from functools import partial

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst import dki, fwdti, msdki, qti

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.design.search._anneal import Chain
from dipy_design.reconst import (
    AisDkiModel,
    DkiFweModel,
    IwllsQtiModel,
    MeanSignalDkiModel,
)
from dipy_design.signals._dki import Dki
from dipy_design.signals._qti import CONSTRAINTS, Qti
from tests.design.common import problem_for, random_moves
from tests.preprocess.dropouts import TABLE, with_dropouts
from tests.reconst.common import rows_of, theta_of
from tests.reference import fisher
from tests.reference import least_squares as plain
from tests.scans import part_of, rmse, shells, simulated

from .timing import Row, on_threads, sample, tiled, timed, voxels_of

HEADER = "Method | Ours, µs | Peer | Peer, µs | Ratio | Check"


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
    fit, ours = model.fit(many), on_threads(model, lambda: model.fit(many), n)
    peer, theirs = timed(lambda: dki.DiffusionKurtosisModel(gtab).fit(few), len(few))
    error = np.abs(model.fit(few).kt - peer.kt).max()
    yield Row("UAIS, 1 reweighting", ours, "DIPY WLS", theirs, "W", error, 1e-6)
    model = AisDkiModel(gtab, "UAIS", num_threads=2)
    rows = rows_of(Dki(), gtab)
    error = np.abs(
        theta_of(model.fit(few)) - [plain.reweighted(rows, y, 2) for y in few]
    ).max()
    ours = on_threads(model, lambda: model.fit(many), n)
    yield Row("UAIS", ours, "DIPY WLS", theirs, "θ against NumPy", error, 1e-8)

    def maps(fit):
        return fit.mk(), fit.ak(), fit.rk()

    ours = on_threads(fit.model, lambda: maps(fit), n)
    (expected, theirs) = timed(lambda: maps(peer), len(few))
    error = np.abs(np.subtract(maps(fit.model.fit(few)), expected)).max()
    yield Row("MK, AK, RK", ours, "DIPY, on its own fit", theirs, "maps", error, 1e-2)
    whole = dki.DiffusionKurtosisFit(fit.model, fit.model_params[: n // 10])
    theirs = timed(lambda: maps(whole), n // 10)[1]
    yield Row("MK, AK, RK", ours, "DIPY, on one array", theirs, "maps", error, 1e-2)

    def make(**options):
        return AisDkiModel(gtab, num_threads=2, **options)

    model, few = make(), few[::5]
    ours = on_threads(model, lambda: model.fit(many), n)
    cwls = dki.DiffusionKurtosisModel(
        part_of(gtab, scale=1e-3), fit_method="CWLS", cvxpy_solver="CLARABEL"
    )
    theirs = timed(lambda: cwls.fit(few), len(few), 2)[1]
    constraints = Dki().constraints(Scheme.from_gtab(gtab).b_max)
    error, direct = _against_clarabel(make, Dki(), constraints, gtab, few)
    yield Row("CAIS", ours, "DIPY CWLS", theirs, "cost", error, 1e-6)
    yield Row("CAIS", ours, "Clarabel", direct, "cost", error, 1e-6)


def mean_signal(n):
    for name, (gtab, voxels) in {
        "102 volumes": voxels_of("brain_block"),
        "13 volumes": simulated("dki", 2000, 40, shells((1000, 2500), (3, 9), 1))[:2],
    }.items():
        gtab = gradient_table(gtab.bvals.round(-2), bvecs=gtab.bvecs)  # as DIPY does
        many, few = tiled(voxels, n), sample(voxels, max(n // 40, 20))
        model, dipys = MeanSignalDkiModel(gtab), msdki.MeanDiffusionKurtosisModel(gtab)
        ours = on_threads(model, partial(model.fit, many), n)
        peer, theirs = timed(partial(dipys.fit, few), len(few))
        error = np.abs(model.fit(few).msk - peer.msk).max()
        yield Row(
            f"Mean signal, {name}", ours, "DIPY MSDKI", theirs, "MSK", error, 1e-5
        )


def robust(n):
    gtab, clean, truth = simulated("dki", 2000, gtab=shells(*TABLE))
    voxels = with_dropouts(clean, gtab, 0.03, 100 / 30).data.astype(np.float32)
    many, few = tiled(voxels, n), voxels[: max(n // 400, 20)]
    model = AisDkiModel(gtab, outliers="voxels", num_threads=2)
    fit, ours = model.fit(many), on_threads(model, lambda: model.fit(many), n)
    peer = dki.DiffusionKurtosisModel(gtab, fit_method="RESTORE", sigma=100 / 30)
    restored, theirs = timed(lambda: peer.fit(few), len(few), 2)
    fa = truth.metric("fa")[: len(few)]
    error = rmse(fit.fa[: len(few)], fa) / rmse(restored.fa, fa)
    check = "RMSE of FA over the peer's"
    yield Row("CAIS, `voxels`", ours, "DIPY RESTORE", theirs, check, error, 1)


def trajectory(n):
    gtab, voxels = voxels_of("liquid_crystal")
    many, few = tiled(voxels, n), sample(voxels, max(n // 100, 20))
    small = part_of(gtab, scale=1e-3)
    model = IwllsQtiModel(gtab, "IWLLS", num_threads=2)
    ours = on_threads(model, lambda: model.fit(many), n)
    peer, theirs = timed(lambda: qti.QtiModel(small).fit(few), len(few))
    error = np.abs(
        IwllsQtiModel(small, "IWLLS", n_reweights=1).fit(few).params - peer.params
    ).max()
    yield Row("QTI IWLLS", ours, "DIPY WLS", theirs, "θ at 1 reweighting", error, 1e-7)
    few = few[::20]
    times = {}
    for solver in ("SCS", "CLARABEL"):
        peer = qti.QtiModel(small, fit_method="SDPdc", cvxpy_solver=solver)
        times[solver] = timed(partial(peer.fit, few), len(few), 2)[1]
    solver = min(times, key=times.get)
    theirs = times[solver]
    for method, names in (
        ("CIWLLS3", CONSTRAINTS[2:]),
        ("CIWLLS1", CONSTRAINTS[:2]),
    ):

        def make(method=method, **options):
            return IwllsQtiModel(gtab, method, num_threads=2, **options)

        model = make()
        ours = on_threads(model, partial(model.fit, many), n, 2)
        constraints = Qti().constraints(names, Scheme.from_gtab(gtab).b_max)
        error, direct = _against_clarabel(make, Qti(), constraints, gtab, few)
        yield Row(method, ours, f"DIPY SDPdc, {solver}", theirs, "cost", error, 1e-5)
        yield Row(method, ours, "Clarabel", direct, "cost", error, 1e-5)


def free_water(n):
    gtab, voxels = voxels_of("brain_block")
    many, few = tiled(voxels, n // 10), sample(voxels, max(n // 400, 10))
    peer = partial(fwdti.FreeWaterTensorModel(gtab).fit, few)
    _, data, tissue = simulated("dki_fwe", 500, snr=36, gtab=gtab)
    models = {name: DkiFweModel(gtab, name, num_threads=2) for name in ("MAP", "BSP")}
    # Taking turns, each has as many chances to meet the machine's quiet moments.
    peers, own = [], {name: [] for name in models}
    for _ in range(3):
        peers.append(timed(peer, len(few), 1)[1])
        for name, model in models.items():
            own[name].append(on_threads(model, partial(model.fit, many), len(many), 1))
    for method, model in models.items():
        ours, theirs = tuple(np.min(own[method], axis=0)), min(peers)
        error = rmse(model.fit(data).f, tissue.metric("f"))
        yield Row(
            method,
            ours,
            "DIPY free-water DTI",
            theirs,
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
        (ours,),
        "NumPy re-inversion",
        theirs,
        "criterion",
        error,
        1e-5,
    )


SECTIONS = dict.fromkeys(
    (kurtosis, mean_signal, robust, trajectory, free_water, annealer), HEADER
)
