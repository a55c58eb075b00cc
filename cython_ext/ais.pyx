"""Yan et al.'s alternating iteration along one direction, one voxel to a lane.

With y the log signal over that of the reference volumes, the model is
``y = -x1 D + x2 D^2 K``. A voxel enters only through five weighted sums, which
make each update a line: ``D = a + c V`` and ``V = e + g D``, where V = D^2 K.
`state` holds a, c, e, g, D, K and a weight (1 for a voxel that is fitted) in its
rows, whose length is a multiple of the lanes. `limits` is the `_Limits` of
reconst/_directional_ais.py.
"""

import numpy as np

from cython cimport floating
from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY

from flags cimport FAILED, SAMPLES_LEFT_OUT, least_share
from linalg cimport aligned, load_lanes
from simd cimport (
    LANES, any_less, lane, splat, vabs, vec, vlog, vmax, vmin, where_less
)

cdef enum:
    ROW_A, ROW_C, ROW_E, ROW_G, ROW_D, ROW_K, ROW_WEIGHT, N_ROWS

cdef enum:
    SIDE_BY_SIDE = 3  # blocks that take turns, since each step waits for the last

STATE_ROWS, D_ROW, K_ROW, WEIGHT_ROW = N_ROWS, ROW_D, ROW_K, ROW_WEIGHT

cpdef enum Role:
    REFERENCE  # b=0, or else the lowest shell
    START  # one of the two shells of the three-point start
    OTHER


cdef struct Sums:
    vec xx, xv, vv, xy, vy


cdef inline void add(
    Sums* sums, vec weight, double x1, double x2, vec y
) noexcept nogil:
    sums.xx += weight * (x1 * x1)
    sums.xv += weight * (x1 * x2)
    sums.vv += weight * (x2 * x2)
    sums.xy += weight * x1 * y
    sums.vy += weight * x2 * y


cdef inline vec determined(const Sums* sums) noexcept nogil:
    return where_less(sums.xv * sums.xv, 0.9999 * sums.xx * sums.vv, splat(1), splat(0))


cdef inline vec* cell(double[:, ::1] state, int row, Py_ssize_t first) noexcept nogil:
    return <vec*> &state[row, first]


cdef inline vec clipped(vec k, vec d, double b_max) noexcept nogil:
    """K within 0 and 3 / (b_max D); a b_max of 0 leaves it free."""
    if b_max == 0:
        return k
    return vmin(vmax(k, splat(0)), splat(3 / b_max) / d)


cdef int check(double[:, ::1] state) except -1:
    if state.shape[0] != N_ROWS or state.shape[1] % LANES:
        raise ValueError("the state has the wrong shape")
    return 0


def start(
    const floating[:, :] samples,  # IN
    const double[:, :] weights,  # IN, or None
    const double[::1] x1, const double[::1] x2, const int[::1] roles,  # IN
    limits,
    double[:, ::1] state, double[::1] reference,  # OUT
    unsigned short[::1] status,  # IN and OUT
):
    """Fill `state` from `samples` (n, N), with D and K from three points."""
    cdef Py_ssize_t count = samples.shape[0], n = samples.shape[1], b, i, first
    cdef double floor = limits.floor, b_max = limits.b_max
    cdef Sums every, three
    cdef vec zero = splat(0), used, complete, mean, number, ratio, y, good, d, v, scale
    cdef bint weighted = weights is not None
    check(state)
    if not (
        x1.shape[0] == x2.shape[0] == roles.shape[0] == n
        and reference.shape[0] == status.shape[0] == count <= state.shape[1]
        and (not weighted or np.shape(weights) == (count, n))
    ):
        raise ValueError("the arrays do not agree in shape")
    buffer = np.ones(2 * n * LANES + 8)
    cdef vec* signal = aligned(buffer)
    cdef vec* weight = signal + n
    with nogil:
        for b in range((count + LANES - 1) // LANES):
            first = b * LANES
            load_lanes(samples, first, signal)
            if weighted:
                load_lanes[double](weights, first, weight)
            complete, mean, number, scale = splat(1), zero, zero, zero
            for i in range(n):
                signal[i] = where_less(signal[i], splat(DBL_MAX), signal[i], zero)
                scale = vmax(signal[i], scale)
            for i in range(n):
                used = where_less(scale * least_share(), signal[i], splat(1), zero)
                signal[i] = where_less(zero, used, signal[i], zero)
                complete *= used
                if roles[i] == REFERENCE:
                    mean += weight[i] * signal[i]
                    number += weight[i] * used
            mean = mean / vmax(number, splat(DBL_MIN))
            scale = where_less(zero, mean, splat(1) / mean, zero)
            every, three = (
                Sums(zero, zero, zero, zero, zero), Sums(zero, zero, zero, zero, zero)
            )
            for i in range(n):
                if roles[i] != REFERENCE:
                    ratio = signal[i] * scale
                    y = vlog(vmax(ratio, splat(DBL_MIN)))
                    add(&every, weight[i] * ratio * ratio, x1[i], x2[i], y)
                    if roles[i] == START:
                        add(&three, weight[i] * ratio * ratio, x1[i], x2[i], y)
            good, used = determined(&every), determined(&three)
            for i in range(5):  # where a start point is missing, all points serve
                (&three.xx)[i] = where_less(zero, used, (&three.xx)[i], (&every.xx)[i])
            scale = splat(1) / (three.xx * three.vv - three.xv * three.xv)
            d = (three.xv * three.vy - three.vv * three.xy) * scale
            v = (three.xx * three.vy - three.xv * three.xy) * scale
            if b_max > 0:
                d = vmax(d, splat(floor))
            cell(state, ROW_A, first)[0] = -every.xy / every.xx
            cell(state, ROW_C, first)[0] = every.xv / every.xx
            cell(state, ROW_E, first)[0] = every.vy / every.vv
            cell(state, ROW_G, first)[0] = every.xv / every.vv
            cell(state, ROW_D, first)[0] = d
            cell(state, ROW_K, first)[0] = clipped(v / (d * d + 1e-200), d, b_max)
            cell(state, ROW_WEIGHT, first)[0] = good
            for i in range(N_ROWS):
                cell(state, i, first)[0] = where_less(
                    zero, good, cell(state, i, first)[0], zero
                )
            for i in range(min(<Py_ssize_t> LANES, count - first)):
                reference[first + i] = lane(mean, i)
                if not lane(good, i):
                    status[first + i] |= FAILED
                elif not lane(complete, i):
                    status[first + i] |= SAMPLES_LEFT_OUT


cdef struct Pair:
    # D = a + c V and V = e + g D, with the present D and V
    vec a, c, e, g, d, v
    vec busy  # 1 until the voxel has settled


cdef struct Bounds:
    # D >= least_d, and least_v <= V <= most_v + slope D
    vec least_d, least_v, most_v, slope


cdef inline void alternate(
    Pair* pair, const Bounds* bounds, vec tolerance
) noexcept nogil:
    """One step. It is written for V, so that it waits for no division."""
    cdef vec zero = splat(0), d, v, old, new, excess
    d = vmax(pair.a + pair.c * pair.v, bounds.least_d)
    v = vmax(pair.e + pair.g * d, bounds.least_v)
    v = vmin(v, bounds.most_v + bounds.slope * d)
    # K = V / D² has changed by (v old - V new) / (old new).
    old, new = pair.d * pair.d, d * d
    excess = vmax(
        vabs(v * old - pair.v * new) - tolerance * old * new,
        vabs(d - pair.d) - tolerance,
    )
    pair.d = where_less(zero, pair.busy, d, pair.d)
    pair.v = where_less(zero, pair.busy, v, pair.v)
    pair.busy = where_less(zero, excess, pair.busy, zero)


def iterate(
    double[:, ::1] state,  # IN and OUT
    limits, int n_steps,
    double[::1] unsettled,  # OUT
):
    """UAIS or CAIS, until D and K of a voxel change by less than the tolerance.

    `unsettled` is infinite for a voxel that still changes after `n_steps`, or else 0.
    """
    cdef Py_ssize_t length = state.shape[1], b, j
    cdef Py_ssize_t first[SIDE_BY_SIDE]
    cdef double floor = limits.floor, b_max = limits.b_max, tolerance = limits.tolerance
    cdef Pair pairs[SIDE_BY_SIDE]
    cdef vec zero = splat(0), d, busy, far = splat(INFINITY)
    cdef Bounds bounds = Bounds(-far, -far, far, zero)
    if b_max > 0:
        bounds = Bounds(splat(floor), zero, zero, splat(3 / b_max))
    check(state)
    if unsettled.shape[0] != length:
        raise ValueError("the arrays do not agree in shape")
    with nogil:
        for b in range((length // LANES + SIDE_BY_SIDE - 1) // SIDE_BY_SIDE):
            for j in range(SIDE_BY_SIDE):  # the last block may be done twice
                first[j] = min((b * SIDE_BY_SIDE + j) * LANES, length - LANES)
                d = cell(state, ROW_D, first[j])[0]
                pairs[j] = Pair(
                    cell(state, ROW_A, first[j])[0], cell(state, ROW_C, first[j])[0],
                    cell(state, ROW_E, first[j])[0], cell(state, ROW_G, first[j])[0],
                    d, d * d * cell(state, ROW_K, first[j])[0],
                    cell(state, ROW_WEIGHT, first[j])[0],
                )
            for _ in range(n_steps):
                busy = zero
                for j in range(SIDE_BY_SIDE):
                    alternate(&pairs[j], &bounds, splat(tolerance))
                    busy += pairs[j].busy
                if not any_less(zero, busy):
                    break
            for j in range(SIDE_BY_SIDE):
                d, busy = pairs[j].d, pairs[j].busy
                cell(state, ROW_D, first[j])[0] = d
                cell(state, ROW_K, first[j])[0] = pairs[j].v / (d * d + 1e-200)
                (<vec*> &unsettled[first[j]])[0] = where_less(zero, busy, far, zero)


cdef void blur(
    const double* source, double* out, Py_ssize_t length, Py_ssize_t stride, double side
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(stride, length - stride):
        out[i] = source[i] + side * (source[i - stride] + source[i + stride])


cdef void smooth(
    const double* source, double* out, double* work, Py_ssize_t length,
    const Py_ssize_t[::1] strides, double side,
) noexcept nogil:
    blur(source, out, length, strides[0], side)
    blur(out, work, length, strides[1], side)
    blur(work, out, length, strides[2], side)


def iterate_smoothed(
    double[:, ::1] state,  # IN and OUT
    const Py_ssize_t[::1] strides,  # IN
    double side, limits, int n_steps,
    double[:, ::1] work,  # IN and OUT
):
    """SUAIS or SCAIS on a flattened grid; return whether every voxel has settled.

    The grid has an empty border, and the kernel is (side, 1, side) along each of
    three `strides`. `work` is (5, length), zero before the first call; its row 0
    receives the changes. As the curvature that D's update removes, this takes
    the one just fitted, ``smoothed D^2 K``: the unsmoothed D can diverge there.
    """
    cdef Py_ssize_t length = state.shape[1], b, first
    cdef vec zero = splat(0), weight, d, k, mean, largest
    cdef double floor = limits.floor, b_max = limits.b_max, tolerance = limits.tolerance
    cdef bint settled = False
    cdef bint fresh = not np.any(work[1])
    check(state)
    if (
        work.shape[0] != 5 or work.shape[1] != length
        or strides.shape[0] != 3 or np.min(strides) < 1
    ):
        raise ValueError("the arrays do not agree in shape")
    with nogil:
        if fresh:  # row 1 is 1 / the kernel's sum, and row 2 is V
            smooth(
                &state[ROW_WEIGHT, 0], &work[3, 0], &work[4, 0], length, strides, side
            )
            for b in range(length):
                work[1, b] = 1 / work[3, b] if state[ROW_WEIGHT, b] else 0
                work[2, b] = state[ROW_D, b] * state[ROW_D, b] * state[ROW_K, b]
        for _ in range(n_steps):
            for b in range(length // LANES):
                first = b * LANES
                d = cell(state, ROW_C, first)[0] * cell(work, 2, first)[0]
                d += cell(state, ROW_A, first)[0]
                if b_max > 0:
                    d = vmax(d, floor * cell(state, ROW_WEIGHT, first)[0])
                cell(work, 0, first)[0] = vabs(d - cell(state, ROW_D, first)[0])
                cell(state, ROW_D, first)[0] = d
            smooth(&state[ROW_D, 0], &work[3, 0], &work[4, 0], length, strides, side)
            largest = zero
            for b in range(length // LANES):
                first = b * LANES
                weight = cell(work, 1, first)[0]
                mean = cell(work, 3, first)[0] * weight
                k = cell(state, ROW_E, first)[0] + cell(state, ROW_G, first)[0] * mean
                k = clipped(
                    k / (mean * mean + 1e-200), cell(state, ROW_D, first)[0], b_max
                )
                k = where_less(zero, weight, k, zero)
                d = vmax(
                    vabs(k - cell(state, ROW_K, first)[0]), cell(work, 0, first)[0]
                )
                cell(work, 0, first)[0], largest = d, vmax(d, largest)
                cell(state, ROW_K, first)[0] = k
                cell(work, 2, first)[0] = mean * mean * k
            settled = not any_less(splat(tolerance), largest)
            if settled:
                break
    return settled
