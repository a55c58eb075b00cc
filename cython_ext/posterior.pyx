"""The voxels of MAP and BSP, which keep their modes and chains from call to call.

The equations are in target.pxd (one voxel's posterior, and its approximation),
widening.pxd (its prior), mode.pxd (MAP and EM) and chain.pxd (BSP).
"""

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memset

from chain cimport (
    N_EXPONENTIAL, N_METRICS, N_NORMAL, Chain, Numbers, Record, Whitened, adapt,
    add_to_record, draw_numbers, move, remainder, whiten,
)
from draws cimport Stream, draw_exponential, draw_normal, seed_lane
from likelihood cimport N_FULL, N_PACKED, as_likelihood, normalise, work_size, y_size
from linalg cimport aligned, load_lanes, packed, store_lanes
from mode cimport Mode, Quadrature, expect, find_mode, sinh_quadrature
from normal cimport as_design
from simd cimport LANES, lane_sum, prefetch, splat, vec
from target cimport (
    LAST_ROW, N_AXES, N_V, Approximation, Moments, Prior, Target, approximate, expand
)
from widening cimport (
    Widened, Widening, draw_gaussian_part, expect_gaussian_part, is_widened, own_prior
)

N_LIMIT_AXES, NORMALS_PER_STEP, EXPONENTIALS_PER_STEP = N_AXES, N_NORMAL, N_EXPONENTIAL

cdef Quadrature RULE = sinh_quadrature()


cdef struct Block:
    # LANES voxels.
    vec present  # 0 in a spare lane
    Widening widening
    Mode mode
    vec logit_std  # the posterior standard deviation of F
    Chain chain
    Record record


cdef int read_prior(
    given,  # IN: a reconst._prior.PackedPrior
    Prior* prior,  # OUT
) except -1:
    cdef const double[::1] mean = given.mean, precision = given.precision
    cdef Py_ssize_t k
    if mean.shape[0] != N_FULL or precision.shape[0] != N_PACKED:
        raise ValueError("the prior has the wrong shape")
    for k in range(N_FULL):
        prior.mean[k] = splat(mean[k])
    for k in range(N_PACKED):
        prior.precision[k] = splat(precision[k])
    return 0


cdef inline void add_moments(
    const Moments* moments, vec weight,  # IN
    Moments* sums,  # IN and OUT
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(N_FULL):
        sums.first[k] += moments.first[k] * weight
    for k in range(N_PACKED):
        sums.second[k] += moments.second[k] * weight


cdef inline void add_point(
    const vec* e, vec weight,  # IN
    Moments* sums,  # IN and OUT
) noexcept nogil:
    cdef vec weighted
    cdef Py_ssize_t i, j
    for i in range(N_FULL):
        weighted = e[i] * weight
        sums.first[i] += weighted
        for j in range(i + 1):
            sums.second[packed(i) + j] += weighted * e[j]


cdef object sum_of_lanes(const Moments* sums):  # IN
    cdef double[::1] out = np.empty(N_FULL + N_PACKED)
    cdef Py_ssize_t k
    for k in range(N_FULL):
        out[k] = lane_sum(sums.first[k])
    for k in range(N_PACKED):
        out[N_FULL + k] = lane_sum(sums.second[k])
    return np.asarray(out)


cdef class Patch:
    """Voxels of one region: `samples` (n, N), `sigma` (n, 1), a start `phi` (n, 23).

    `weights` is (n, N) or None. `find_modes` and `sweep` return what the region's
    prior is learnt from: the sums over voxels of w e (23,) and of w e e' (276,), in
    one array. Where the prior is not widened, w is 1 and e is phi less its mean.
    """

    cdef Target target
    cdef readonly Py_ssize_t count
    cdef Py_ssize_t n_blocks, stride
    cdef object buffers
    cdef Block* blocks
    cdef vec* samples
    cdef bint started, remainders_known

    def __init__(
        self,
        likelihood, limits,  # IN: reconst's Likelihood and SoftLimits
        const double[:, :] samples, const double[:, :] weights,  # IN
        const double[:, :] sigma, const double[:, :] phi,  # IN
    ):
        cdef Py_ssize_t b, n = samples.shape[1]
        cdef Block* block
        cdef vec noise
        self.target.likelihood = as_likelihood(likelihood, weights is not None)
        self.target.limits = limits._asdict()
        self.target.kurtosis = as_design(limits.kurtosis)
        self.target.has_water = self.target.likelihood.n_params == N_FULL
        self.count, self.stride = samples.shape[0], y_size(&self.target.likelihood)
        if (
            n != self.target.likelihood.design.n_volumes or phi.shape[1] != N_FULL
            or phi.shape[0] != self.count or sigma.shape[0] != self.count
            or sigma.shape[1] != 1 or limits.kurtosis.rows.shape != (N_AXES, N_V)
            or (weights is not None and np.shape(weights) != (self.count, n))
        ):
            raise ValueError("the arrays do not agree in shape")
        self.n_blocks = (self.count + LANES - 1) // LANES
        cdef Py_ssize_t n_work = work_size(&self.target.likelihood)
        blocks = np.zeros(self.n_blocks * sizeof(Block) // sizeof(double) + 8)
        rest = np.zeros((n_work + self.n_blocks * self.stride) * LANES + 8)
        self.buffers = likelihood, limits, blocks, rest
        self.blocks, self.target.work = <Block*> aligned(blocks), aligned(rest)
        self.samples = self.target.work + n_work
        with nogil:
            for b in range(self.count):
                (<double*> &self.blocks[b // LANES].present)[b % LANES] = 1
            for b in range(self.n_blocks):
                block = self.blocks + b
                load_lanes(samples, b * LANES, self.y(b))
                if self.target.likelihood.weighted:
                    load_lanes(weights, b * LANES, self.y(b) + n)
                load_lanes(sigma, b * LANES, &noise)
                normalise(&self.target.likelihood, noise, self.y(b))
                load_lanes(phi, b * LANES, block.mode.expansion.centre)
                block.widening.weight = splat(1)
                block.mode.energy = expand(
                    &self.target, self.y(b), &block.mode.expansion
                )

    cdef inline vec* y(self, Py_ssize_t block) noexcept nogil:
        return self.samples + block * self.stride

    def widen(
        self, const double[:, :] directions, const double[:, :] weights,  # IN
    ):
        """Give each voxel the prior covariance ``covariance / w + u u'``.

        `directions` (n, 23) are u, and `weights` (n, 1) are w. u is 0 where w is 1.
        """
        cdef Py_ssize_t b
        if (
            np.shape(directions) != (self.count, N_FULL)
            or np.shape(weights) != (self.count, 1)
        ):
            raise ValueError("the directions or weights have the wrong shape")
        with nogil:
            for b in range(self.n_blocks):
                load_lanes(directions, b * LANES, self.blocks[b].widening.direction)
                load_lanes(weights, b * LANES, &self.blocks[b].widening.weight)

    def find_modes(
        self,
        prior, int n_steps,  # IN
        double[:, ::1] offsets=None, double[:, ::1] plain_offsets=None,  # OUT
    ):
        """Move toward the modes; the sums are approximate posterior expectations.

        `offsets` (n, 23) are each voxel's posterior mean less the prior's, and
        `plain_offsets` what they would be if its prior were not widened.
        """
        cdef Prior shared
        cdef Widened widened
        cdef const Prior* own
        cdef Moments sums, moments
        cdef Block* block
        cdef Py_ssize_t b
        cdef bint wanted = offsets is not None
        read_prior(prior, &shared)
        if wanted and not (
            np.shape(offsets) == np.shape(plain_offsets) == (self.count, N_FULL)
        ):
            raise ValueError("the offsets have the wrong shape")
        memset(&sums, 0, sizeof(sums))
        self.remainders_known = False
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                own = own_prior(&shared, &block.widening, &widened)
                find_mode(&self.target, self.y(b), own, n_steps, &block.mode)
                block.logit_std = expect(
                    &block.mode.expansion, own, &RULE, True, &moments
                )
                if wanted:
                    store_lanes(moments.first, offsets, b * LANES)
                if is_widened(&block.widening):
                    expect_gaussian_part(&block.widening, &widened, &moments)
                add_moments(&moments, block.present * block.widening.weight, &sums)
                if wanted:
                    if is_widened(&block.widening):
                        expect(&block.mode.expansion, &shared, &RULE, False, &moments)
                    store_lanes(moments.first, plain_offsets, b * LANES)
        return sum_of_lanes(&sums)

    def start_chains(self, const uint64_t[:, ::1] seeds):  # IN
        """Start each chain at its mode. `seeds` (n, 3) are random words."""
        cdef Block* block
        cdef Py_ssize_t b, k, voxel
        if np.shape(seeds) != (self.count, 3):
            raise ValueError("the seeds have the wrong shape")
        for b in range(self.n_blocks):
            block = self.blocks + b
            for k in range(LANES):  # spare lanes repeat the last voxel
                voxel = min(b * LANES + k, self.count - 1)
                seed_lane(&block.chain.stream, k, &seeds[voxel, 0])
            for k in range(N_FULL):
                block.chain.phi[k] = block.mode.expansion.centre[k]
            block.chain.step_size = splat(0.9)
            memset(&block.record, 0, sizeof(Record))
        self.started, self.remainders_known = True, False

    def sweep(
        self, prior, int n_steps, half=None, const double[:, :] numbers=None,  # IN
    ):
        """Take `n_steps` in each chain; the sums are those of its last state.

        The steps are recorded in `half` 0 or 1 of the chain. Without a half they are
        burn-in, in which their size adapts. Proposals come from the last `find_modes`.
        A single step can be given its `numbers` (n, 31), the normal ones first.
        """
        cdef Prior shared
        cdef Widened widened
        cdef const Prior* own
        cdef Moments sums
        cdef Block* block
        cdef vec e[N_FULL]
        cdef vec normal[2]
        cdef Numbers given
        cdef Numbers* fixed = NULL
        cdef Py_ssize_t b, k
        cdef int part = -1 if half is None else half
        read_prior(prior, &shared)
        if not (self.started and -1 <= part <= 1):
            raise ValueError("start the chains first, and name half 0, 1 or None")
        if numbers is not None:
            shape = self.count, N_NORMAL + N_EXPONENTIAL
            if n_steps != 1 or np.shape(numbers) != shape:
                raise ValueError("the random numbers have the wrong shape")
            fixed = &given
        memset(&sums, 0, sizeof(sums))
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                own = own_prior(&shared, &block.widening, &widened)
                if fixed != NULL:
                    load_lanes(numbers, b * LANES, <vec*> fixed)
                self.advance(b, own, n_steps, part, fixed)
                for k in range(N_FULL):
                    e[k] = block.chain.phi[k] - shared.mean[k]
                draw_normal(&block.chain.stream, 1, normal)
                if is_widened(&block.widening):
                    draw_gaussian_part(&block.widening, &widened, normal[0], e)
                add_point(e, block.present * block.widening.weight, &sums)
        self.remainders_known = True
        return sum_of_lanes(&sums)

    cdef void advance(
        self, Py_ssize_t b, const Prior* prior, int n_steps,  # IN
        int half,  # IN: -1 in burn-in
        const Numbers* given,  # IN, or NULL to draw them
    ) noexcept nogil:
        """The steps of block `b`, which share one factorisation."""
        cdef Block* block = self.blocks + b
        cdef Chain* chain = &block.chain
        cdef Approximation q
        cdef Whitened state
        cdef Numbers drawn
        cdef const Numbers* numbers = given
        cdef vec accepted
        cdef size_t line = 0, n_lines = sizeof(Block) // 64
        cdef int step
        if not self.remainders_known:
            chain.remainder = remainder(
                &self.target, self.y(b), &block.mode.expansion, chain.phi, &chain.point
            )
        approximate(&block.mode.expansion, prior, &q)
        whiten(&q, chain.phi, &state)
        for step in range(n_steps):
            while line * n_steps < n_lines * (step + 1):  # a share of the next block
                prefetch(<char*> (block + 1) + 64 * line)
                line += 1
            if given == NULL:
                draw_numbers(&chain.stream, &drawn)
                numbers = &drawn
            accepted = move(
                &self.target, self.y(b), &q, block.logit_std, numbers.normal,
                numbers.exponential, chain, &state,
            )
            if half < 0:
                adapt(accepted, chain)
            else:
                add_to_record(chain, accepted, half, &block.record)

    cdef object column(self, const vec* first, Py_ssize_t width):  # IN
        """A field (n, width), given its address in the first block."""
        out = np.empty((self.count, width))
        cdef double[:, ::1] view = out
        cdef Py_ssize_t b
        for b in range(self.n_blocks):
            store_lanes(first + b * (sizeof(Block) // sizeof(vec)), view, b * LANES)
        return out

    def modes(self):
        """The modes (n, 23), and the predicted gain (n,) of one more step."""
        gain = self.column(&self.blocks.mode.predicted_gain, 1)[:, 0]
        return self.column(self.blocks.mode.expansion.centre, N_FULL), gain

    def curvatures(self, prior):  # IN
        """The packed posterior precision (n, 253) of r given F, at the modes."""
        cdef Prior shared
        cdef Widened widened
        cdef const Prior* own
        cdef Block* block
        cdef vec matrix[LAST_ROW]
        cdef double[:, ::1] out = np.empty((self.count, LAST_ROW))
        cdef Py_ssize_t b, k
        read_prior(prior, &shared)
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                own = own_prior(&shared, &block.widening, &widened)
                for k in range(LAST_ROW):
                    matrix[k] = block.mode.expansion.information[k] + own.precision[k]
                store_lanes(matrix, out, b * LANES)
        return np.asarray(out)

    def records(self):
        """Sums over the kept steps: phi (n, 23), metrics (n, 2, 2, 4), moves (n,)."""
        metrics = self.column(self.blocks.record.metrics[0][0], 4 * N_METRICS)
        return (
            self.column(self.blocks.record.phi, N_FULL),
            metrics.reshape(-1, 2, 2, N_METRICS),
            self.column(&self.blocks.record.accepted, 1)[:, 0],
        )


def first_draws(const uint64_t[::1] seed, Py_ssize_t n):  # IN
    """For tests: 2 n normal numbers, then n exponential ones, from a `seed` (3,)."""
    cdef Stream stream
    cdef Py_ssize_t k
    if seed.shape[0] != 3:
        raise ValueError("the seed has the wrong shape")
    buffer = np.empty(3 * n * LANES + 8)
    cdef vec* values = aligned(buffer)
    cdef double[:, ::1] out = np.empty((1, 3 * n))
    for k in range(LANES):
        seed_lane(&stream, k, &seed[0])
    draw_normal(&stream, n, values)
    draw_exponential(&stream, n, values + 2 * n)
    store_lanes(values, out, 0)
    return np.asarray(out)[0]
