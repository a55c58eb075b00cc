"""Modes of, and Markov chains on, the posteriors of target.pxd."""

import numpy as np

from libc.math cimport cosh, sinh

from kurtosis cimport decompose, even_elements, mean_kurtosis
from likelihood cimport (
    N_FULL, N_PACKED, N_TISSUE, as_likelihood, normalise, work_size, y_size
)
from linalg cimport (
    aligned, cholesky, dot, invert, load_lanes, packed, solve, solve_upper, store_lanes,
    symmetric_product,
)
from normal cimport as_design
from simd cimport (
    LANES, any_less, lane_sum, prefetch, splat, vec, vexp, vmax, vmin, vsqrt, where_less
)
from target cimport (
    LAST_ROW, LOGIT, N_AXES, N_V, Approximation, Expansion, Point, Prior, Target,
    approximate, energy, expand, expanded_energy, linear_logit, logistic,
    marginal_energy, prior_energy,
)

cdef enum:
    N_METRICS = 4  # f, FA, MD, MK
    N_NODES = 21  # of the quadrature over F
    N_INNER = 4  # random-walk steps of F within one proposal

N_NORMAL, N_EXPONENTIAL = N_TISSUE + N_INNER, 1 + N_INNER
N_WALL_AXES = N_AXES

cdef double TARGET_ACCEPTANCE = 0.3
# A voxel is at its mode when a step promises less than this in log-posterior.
cdef double SETTLED = 1e-3
cdef double NODES[N_NODES]
cdef double NODE_WEIGHTS[N_NODES]
for node in range(N_NODES):
    NODES[node] = sinh(0.3 * (node - N_NODES // 2))
    NODE_WEIGHTS[node] = cosh(0.3 * (node - N_NODES // 2))


cdef struct Sums:
    # Over voxels, of phi minus the prior's mean.
    vec first[N_FULL]
    vec second[N_PACKED]


cdef struct Widened:
    # The prior of phi = mean + e + s u, where s is standard normal, and e has w times
    # the precision of the region's Gaussian; call that P. With k = 1 + u' P u, phi
    # has the precision P - P u u' P / k, and s given phi the mean gain' (phi - mean).
    Prior prior
    vec gain[N_FULL]  # P u / k
    vec variance  # of s given phi, 1 / k


cdef struct Block:
    Expansion expansion  # about the mode
    vec energy  # at the mode
    vec direction[N_FULL]  # the u of Widened
    vec weight  # and its w
    vec present  # 0 in a spare lane
    vec promise  # of one more step toward the mode
    vec spread  # the standard deviation of F
    vec phi[N_FULL]  # the chain
    vec error  # the energy at phi, less its expansion
    vec reach  # how far a proposal goes, from 0 to 1
    vec accepted
    vec total[N_FULL]
    vec moments[2][2][N_METRICS]  # half of the chain, power, metric


cdef inline void accumulate(Sums* sums, const vec* e, vec weight) noexcept nogil:
    cdef vec offset[N_FULL]
    cdef Py_ssize_t i, j
    for i in range(N_FULL):
        offset[i] = e[i] * weight
        sums.first[i] += offset[i]
        for j in range(i + 1):
            sums.second[packed(i) + j] += offset[i] * e[j]


cdef inline bint is_widened(const Block* block) noexcept nogil:
    return any_less(block.weight, splat(1))


cdef inline const Prior* own_prior(
    const Prior* shared, const Block* block,  # IN
    Widened* out,  # OUT, if the block is widened
) noexcept nogil:
    cdef vec pull[N_FULL]
    cdef Py_ssize_t i, j
    if not is_widened(block):
        return shared
    symmetric_product(shared.precision, N_FULL, block.direction, pull)
    for i in range(N_FULL):
        pull[i] *= block.weight
    out.variance = splat(1) / (1.0 + dot(block.direction, pull, N_FULL))
    for i in range(N_FULL):
        out.prior.mean[i], out.gain[i] = shared.mean[i], pull[i] * out.variance
        for j in range(i + 1):
            out.prior.precision[packed(i) + j] = (
                block.weight * shared.precision[packed(i) + j] - out.gain[i] * pull[j]
            )
    return &out.prior


cdef inline void remove_departure(
    const Widened* widened, const vec* u,  # IN
    Sums* moments,  # IN: of x = phi - mean. OUT: of e = x - s u
) noexcept nogil:
    """E[e e'] = E[x x'] - u E[s x]' - E[s x] u' + E[s^2] u u'."""
    cdef vec cross[N_FULL]
    cdef vec s = dot(widened.gain, moments.first, N_FULL), square
    cdef Py_ssize_t i, j
    symmetric_product(moments.second, N_FULL, widened.gain, cross)
    square = dot(widened.gain, cross, N_FULL) + widened.variance
    for i in range(N_FULL):
        moments.first[i] -= s * u[i]
        for j in range(i + 1):
            moments.second[packed(i) + j] += (
                (square * u[i] - cross[i]) * u[j] - u[i] * cross[j]
            )


cdef void find_mode(
    const Target* target, const vec* y, Block* block, const Prior* prior, int n_steps
) noexcept nogil:
    """Gauss-Newton steps with backtracking."""
    cdef Point point
    cdef vec* mode = block.expansion.centre
    cdef vec matrix[N_PACKED]
    cdef vec score[N_FULL]
    cdef vec step[N_FULL]
    cdef vec trial[N_FULL]
    cdef vec zero = splat(0), busy = splat(1), cost, after, length, seeking, good
    cdef Py_ssize_t k
    cdef int taken
    for taken in range(n_steps + 1):
        if taken > 0:
            block.energy = expand(target, y, &block.expansion)
        cost = block.energy + prior_energy(prior, mode, step)
        for k in range(N_PACKED):
            matrix[k] = block.expansion.information[k] + prior.precision[k]
        for k in range(N_FULL):
            score[k] = block.expansion.score[k] - step[k]
            step[k] = score[k]
        good = cholesky(matrix, N_FULL, 1e-15)
        solve(matrix, N_FULL, step)
        block.promise = where_less(
            zero, good, 0.5 * dot(score, step, N_FULL), splat(1e300)
        )
        busy = where_less(block.promise, splat(SETTLED), zero, busy * good)
        if taken == n_steps or not any_less(zero, busy):
            break
        length, seeking = splat(1), busy
        for _ in range(12):
            for k in range(N_FULL):
                trial[k] = mode[k] + length * step[k]
            after = energy(target, y, trial, &point) + prior_energy(prior, trial, score)
            good = where_less(after, cost - 0.2 * length * block.promise, seeking, zero)
            for k in range(N_FULL):
                mode[k] = where_less(zero, good, trial[k], mode[k])
            seeking -= good
            if not any_less(zero, seeking):
                break
            length *= 0.4
        busy -= seeking


cdef void expect(
    const Prior* prior, bint with_second,  # IN
    Block* block,  # IN; OUT: its spread
    Sums* moments,  # OUT: each lane's own
) noexcept nogil:
    """The approximation's moments, integrating over F by quadrature."""
    cdef Approximation q
    cdef const vec* centre = block.expansion.centre
    cdef vec a[N_NODES]
    cdef vec level[N_NODES]
    cdef vec* mean = moments.first
    cdef vec scratch[LAST_ROW]
    cdef vec zero = splat(0), lowest = splat(1e300), mass = splat(0), weight, b, u, v
    cdef vec ea = zero, eb = zero, aa = zero, ab = zero, bb = zero
    cdef vec good = approximate(&block.expansion, prior, &q)
    cdef vec scale = splat(1) / vsqrt(vmax(2.0 * (q.aa + q.ab + q.bb), splat(1e-2)))
    cdef Py_ssize_t i, j
    for i in range(N_NODES):
        a[i] = linear_logit(&block.expansion, centre[LOGIT] + scale * NODES[i])
        level[i] = marginal_energy(&q, a[i], scale * NODES[i])
        lowest = vmin(level[i], lowest)
    for i in range(N_NODES):
        weight, b = NODE_WEIGHTS[i] * vexp(lowest - level[i]), scale * NODES[i]
        mass, ea, eb = mass + weight, ea + weight * a[i], eb + weight * b
        aa, ab, bb = (
            aa + weight * a[i] * a[i], ab + weight * a[i] * b, bb + weight * b * b
        )
    ea, eb = ea / mass, eb / mass
    aa, ab, bb = aa / mass - ea * ea, ab / mass - ea * eb, bb / mass - eb * eb
    block.spread = vsqrt(vmax(bb, 0.25 * scale * scale))
    solve_upper(q.factor, N_TISSUE, q.base)
    solve_upper(q.factor, N_TISSUE, q.by_a)
    solve_upper(q.factor, N_TISSUE, q.by_b)
    for i in range(N_TISSUE):
        mean[i] = q.base[i] - ea * q.by_a[i] - eb * q.by_b[i]
    mean[LOGIT] = eb
    for i in range(N_FULL):
        mean[i] = centre[i] + where_less(zero, good, mean[i], zero) - prior.mean[i]
    if not with_second:
        return
    invert(q.factor, N_TISSUE, scratch)
    for i in range(N_TISSUE):
        u, v = aa * q.by_a[i] + ab * q.by_b[i], ab * q.by_a[i] + bb * q.by_b[i]
        for j in range(i + 1):
            moments.second[packed(i) + j] = (
                q.factor[packed(i) + j] + u * q.by_a[j] + v * q.by_b[j]
            )
        moments.second[LAST_ROW + i] = -v
    moments.second[N_PACKED - 1] = bb
    for i in range(N_FULL):
        for j in range(i + 1):
            u = where_less(zero, good, moments.second[packed(i) + j], zero)
            moments.second[packed(i) + j] = u + mean[i] * mean[j]


cdef vec move(
    const Target* target, const vec* y, Block* block, const Prior* prior,
    const vec* normal, const vec* exponential,
) noexcept nogil:
    """One Metropolis-Hastings step; 1 where it was accepted.

    F takes a random walk on its approximate marginal, and r a preconditioned
    Crank-Nicolson step about its conditional mean. Both are reversible under the
    approximation, so only that approximation's error decides.
    """
    cdef Approximation q
    cdef Point point
    cdef const Expansion* expansion = &block.expansion
    cdef const vec* row
    cdef vec phi[N_FULL]
    cdef vec zero = splat(0), good = approximate(expansion, prior, &q), value, level
    cdef vec old_a = linear_logit(expansion, block.phi[LOGIT])
    cdef vec old_b = block.phi[LOGIT] - expansion.centre[LOGIT]
    cdef vec a = old_a, b = old_b, new_a, new_b, new_level
    cdef vec keep = vsqrt(vmax(1.0 - block.reach * block.reach, zero))
    cdef Py_ssize_t i, j
    for i in range(0, sizeof(Block), 64):
        prefetch(<char*> (block + 1) + i)
    level = marginal_energy(&q, a, b)
    for i in range(N_INNER * target.has_water):
        new_b = (
            b + 2.4 * block.spread * block.reach * block.reach * normal[N_TISSUE + i]
        )
        new_a = linear_logit(expansion, expansion.centre[LOGIT] + new_b)
        new_level, value = marginal_energy(&q, new_a, new_b), level + exponential[1 + i]
        a = where_less(new_level, value, new_a, a)
        b = where_less(new_level, value, new_b, b)
        level = where_less(new_level, value, new_level, level)
    for i in range(N_TISSUE):
        row, value = q.factor + packed(i), block.phi[i] - expansion.centre[i]
        phi[i] = value / row[i]
        for j in range(i):
            phi[j] += row[j] * value
    for i in range(N_TISSUE):
        value = phi[i] - q.base[i] + old_a * q.by_a[i] + old_b * q.by_b[i]
        value = keep * value + block.reach * normal[i]
        phi[i] = value + q.base[i] - a * q.by_a[i] - b * q.by_b[i]
    solve_upper(q.factor, N_TISSUE, phi)
    phi[LOGIT] = b
    for i in range(N_FULL):
        phi[i] += expansion.centre[i]
    value = energy(target, y, phi, &point) - expanded_energy(expansion, phi)
    good = where_less(value - block.error, exponential[0], good, zero)
    block.error = where_less(zero, good, value, block.error)
    for i in range(N_FULL):
        block.phi[i] = where_less(zero, good, phi[i], block.phi[i])
    return good


cdef void record(Block* block, bint has_water, int half) noexcept nogil:
    cdef Point point
    cdef vec even[6]
    cdef vec metrics[N_METRICS]
    cdef vec* values = point.values
    cdef vec md, square
    cdef int k
    decompose(block.phi + 1, values, point.frame)
    md, square = (values[0] + values[1] + values[2]) * (1.0 / 3), dot(values, values, 3)
    for k in range(3):
        values[k] = vmax(values[k], 1e-3 * vsqrt(square) + 1e-30)
    even_elements(block.phi + 7, point.frame, even)
    metrics[0] = logistic(block.phi[LOGIT]) * <double> has_water
    metrics[1], metrics[2] = vsqrt(vmax(1.5 - 4.5 * md * md / square, splat(0))), md
    metrics[3] = vmin(vmax(mean_kurtosis(values, even), splat(-3.0 / 7)), splat(10))
    for k in range(N_FULL):
        block.total[k] += block.phi[k]
    for k in range(N_METRICS):
        block.moments[half][0][k] += metrics[k]
        block.moments[half][1][k] += metrics[k] * metrics[k]


cdef int read(
    const double[::1] mean, const double[::1] precision, Prior* prior, Sums* sums
) except -1:
    cdef Py_ssize_t k
    if mean.shape[0] != N_FULL or precision.shape[0] != N_PACKED:
        raise ValueError("the prior has the wrong shape")
    for k in range(N_FULL):
        prior.mean[k], sums.first[k] = splat(mean[k]), splat(0)
    for k in range(N_PACKED):
        prior.precision[k], sums.second[k] = splat(precision[k]), splat(0)
    return 0


cdef object totals(const Sums* sums):
    cdef double[::1] out = np.empty(N_FULL + N_PACKED)
    cdef Py_ssize_t k
    for k in range(N_FULL):
        out[k] = lane_sum(sums.first[k])
    for k in range(N_PACKED):
        out[N_FULL + k] = lane_sum(sums.second[k])
    return np.asarray(out)


cdef class Patch:
    """Some voxels of one region: `samples` (n, N), `sigma` (n, 1), `phi` (n, 23).

    `weights` is (n, N) or None. A prior is its `mean` (23,) and packed `precision`.
    `climb` and `sweep` return the sums over voxels of ``phi - mean`` and of its
    packed outer product.
    """

    cdef Target target
    cdef readonly Py_ssize_t count
    cdef Py_ssize_t n_blocks, stride
    cdef object buffers
    cdef Block* blocks
    cdef vec* samples

    def __init__(
        self, model, walls, const double[:, :] samples, const double[:, :] weights,
        const double[:, :] sigma, const double[:, :] phi,
    ):
        cdef Py_ssize_t b, n = samples.shape[1]
        cdef vec noise
        self.target.likelihood, self.target.walls = (
            as_likelihood(model, weights is not None), walls._asdict()
        )
        self.target.kurtosis = as_design(walls.kurtosis)
        self.target.has_water = self.target.likelihood.n_params == N_FULL
        self.count, self.stride = samples.shape[0], y_size(&self.target.likelihood)
        if (
            n != self.target.likelihood.design.n_volumes or phi.shape[1] != N_FULL
            or phi.shape[0] != self.count or sigma.shape[0] != self.count
            or sigma.shape[1] != 1 or walls.kurtosis.rows.shape != (N_AXES, N_V)
            or (weights is not None and np.shape(weights) != (self.count, n))
        ):
            raise ValueError("the arrays do not agree in shape")
        self.n_blocks = (self.count + LANES - 1) // LANES
        cdef Py_ssize_t room = work_size(&self.target.likelihood)
        blocks = np.zeros(self.n_blocks * sizeof(Block) // sizeof(double) + 8)
        rest = np.zeros((room + self.n_blocks * self.stride) * LANES + 8)
        self.buffers = model, walls, blocks, rest
        self.blocks, self.target.work = <Block*> aligned(blocks), aligned(rest)
        self.samples = self.target.work + room
        with nogil:
            for b in range(self.count):
                (<double*> &self.blocks[b // LANES].present)[b % LANES] = 1
            for b in range(self.n_blocks):
                load_lanes(samples, b * LANES, self.y(b))
                if self.target.likelihood.weighted:
                    load_lanes(weights, b * LANES, self.y(b) + n)
                load_lanes(sigma, b * LANES, &noise)
                normalise(&self.target.likelihood, self.y(b), noise)
                load_lanes(phi, b * LANES, self.blocks[b].expansion.centre)
                self.blocks[b].reach, self.blocks[b].weight = splat(0.9), splat(1)
                self.blocks[b].energy = expand(
                    &self.target, self.y(b), &self.blocks[b].expansion
                )

    cdef inline vec* y(self, Py_ssize_t block) noexcept nogil:
        return self.samples + block * self.stride

    def widen(self, const double[:, :] directions, const double[:, :] weights):
        """Give each voxel the prior covariance ``covariance / w + u u'``.

        `directions` (n, 23) are u, and `weights` (n, 1) are w. u is 0 where w is 1.
        """
        cdef Block* block
        cdef Py_ssize_t b
        if (
            np.shape(directions) != (self.count, N_FULL)
            or np.shape(weights) != (self.count, 1)
        ):
            raise ValueError("the directions or weights have the wrong shape")
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                load_lanes(directions, b * LANES, block.direction)
                load_lanes(weights, b * LANES, &block.weight)

    def climb(
        self,
        const double[::1] mean, const double[::1] precision, int n_steps,  # IN
        double[:, ::1] offsets=None, double[:, ::1] plain_offsets=None,  # OUT
    ):
        """Move toward the modes; the sums are approximate posterior expectations.

        `offsets` (n, 23) are each voxel's posterior mean less the prior's, and
        `plain_offsets` what they would be if its prior were not widened.
        """
        cdef Prior shared
        cdef Widened widened
        cdef const Prior* prior
        cdef Sums sums, own
        cdef Block* block
        cdef Py_ssize_t b, k
        cdef bint wanted = offsets is not None
        read(mean, precision, &shared, &sums)
        if wanted and not (
            np.shape(offsets) == np.shape(plain_offsets) == (self.count, N_FULL)
        ):
            raise ValueError("the offsets have the wrong shape")
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                prior = own_prior(&shared, block, &widened)
                find_mode(&self.target, self.y(b), block, prior, n_steps)
                if wanted and is_widened(block):
                    expect(&shared, False, block, &own)
                    store_lanes(own.first, plain_offsets, b * LANES)
                expect(prior, True, block, &own)
                if wanted:
                    store_lanes(own.first, offsets, b * LANES)
                if is_widened(block):
                    remove_departure(&widened, block.direction, &own)
                elif wanted:
                    store_lanes(own.first, plain_offsets, b * LANES)
                for k in range(N_FULL):
                    sums.first[k] += own.first[k] * (block.present * block.weight)
                for k in range(N_PACKED):
                    sums.second[k] += own.second[k] * (block.present * block.weight)
        return totals(&sums)

    def anchor(self, bint restart):
        """Ready the chains for proposals from the last `climb`, or `restart` there."""
        cdef Point point
        cdef Block* block
        cdef Py_ssize_t b, i
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                for i in range(N_FULL * restart):
                    block.phi[i] = block.expansion.centre[i]
                block.error = energy(&self.target, self.y(b), block.phi, &point)
                block.error -= expanded_energy(&block.expansion, block.phi)

    def sweep(
        self, const double[::1] mean, const double[::1] precision,
        const double[:, :] normal, const double[:, :] exponential, double adaptation,
        int half, const double[:, :] departure_normal=None,
    ):
        """One step of each chain.

        `normal` (n, N_NORMAL) and `exponential` (n, N_EXPONENTIAL) are its random
        numbers, and `adaptation` is the rate at which each reach is tuned. Moments
        are added to `half` 0 or 1 of the chain, or to none if it is -1.
        `departure_normal` (n, 1) draws the s of widened priors, for the sums.
        """
        cdef Prior shared
        cdef Widened widened
        cdef const Prior* prior
        cdef vec rest[N_FULL]
        cdef vec s
        cdef bint drawn = departure_normal is not None
        cdef Sums sums
        cdef Block* block
        cdef vec steps[N_TISSUE + N_INNER]
        cdef vec limits[1 + N_INNER]
        cdef vec moved
        cdef Py_ssize_t b, k
        read(mean, precision, &shared, &sums)
        if (
            normal.shape[0] != self.count or normal.shape[1] != N_NORMAL or half > 1
            or exponential.shape[0] != self.count
            or exponential.shape[1] != N_EXPONENTIAL
            or (drawn and np.shape(departure_normal) != (self.count, 1))
        ):
            raise ValueError("the random numbers have the wrong shape")
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                load_lanes(normal, b * LANES, steps)
                load_lanes(exponential, b * LANES, limits)
                prior = own_prior(&shared, block, &widened)
                moved = move(&self.target, self.y(b), block, prior, steps, limits)
                block.reach *= 1.0 + adaptation * (moved - TARGET_ACCEPTANCE)
                block.reach = vmin(vmax(block.reach, splat(0.05)), splat(1))
                for k in range(N_FULL):
                    rest[k] = block.phi[k] - shared.mean[k]
                if drawn and is_widened(block):
                    load_lanes(departure_normal, b * LANES, &s)
                    s = s * vsqrt(widened.variance) + dot(widened.gain, rest, N_FULL)
                    for k in range(N_FULL):
                        rest[k] -= s * block.direction[k]
                accumulate(&sums, rest, block.present * block.weight)
                if half >= 0:
                    block.accepted += moved
                    record(block, self.target.has_water, half)
        return totals(&sums)

    cdef object column(self, const vec* first, Py_ssize_t width):
        """A field (n, width), given its address in the first block."""
        out = np.empty((self.count, width))
        cdef double[:, ::1] view = out
        cdef Py_ssize_t b
        for b in range(self.n_blocks):
            store_lanes(first + b * (sizeof(Block) // sizeof(vec)), view, b * LANES)
        return out

    def modes(self):
        """The modes (n, 23), and what one more step promises (n,)."""
        promise = self.column(&self.blocks.promise, 1)[:, 0]
        return self.column(self.blocks.expansion.centre, N_FULL), promise

    def curvatures(self, const double[::1] mean, const double[::1] precision):
        """The packed posterior precision (n, 253) of r given F, at the modes."""
        cdef Prior shared
        cdef Widened widened
        cdef const Prior* prior
        cdef Sums sums
        cdef Block* block
        cdef vec matrix[LAST_ROW]
        cdef double[:, ::1] out = np.empty((self.count, LAST_ROW))
        cdef Py_ssize_t b, k
        read(mean, precision, &shared, &sums)
        with nogil:
            for b in range(self.n_blocks):
                block = self.blocks + b
                prior = own_prior(&shared, block, &widened)
                for k in range(LAST_ROW):
                    matrix[k] = block.expansion.information[k] + prior.precision[k]
                store_lanes(matrix, out, b * LANES)
        return np.asarray(out)

    def records(self):
        """Sums over the recorded sweeps: phi, moments (n, 2, 2, 4), and moves."""
        moments = self.column(self.blocks.moments[0][0], 4 * N_METRICS)
        return (
            self.column(self.blocks.total, N_FULL),
            moments.reshape(-1, 2, 2, N_METRICS),
            self.column(&self.blocks.accepted, 1)[:, 0],
        )
