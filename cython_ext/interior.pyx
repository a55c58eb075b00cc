"""Projection onto positive-semidefinite cones and linear inequalities.

A primal-dual interior-point method with the HKM direction and Mehrotra's
corrector, one voxel to a lane. It minimises ``(x - u)' H (x - u) / 2`` subject
to ``rows @ x >= bounds`` and to each cone of signals._base.Cone. The slacks s and
multipliers z are flat arrays: the rows first, then each cone's packed matrix.
"""

import numpy as np

from linalg cimport (
    MAX_PARAMS, aligned, cholesky, copies, dot, invert, load_lanes, multiply,
    packed, padded, solve, store_lanes, symmetric_product,
)
from normal cimport Design, as_design, normal_matrix
from simd cimport LANES, any_less, lane, splat, vabs, vec, vmax, vmin, where_less

cdef enum:
    MAX_CONES = 2
    MAX_SIZE = 6
    MAX_ELEMENTS = 21
    MAX_TERMS = 231
    MAX_STEPS = 60

# The gap is measured against the cost plus this share of H[0, 0], which is scaled
# to 1. The method aims for the first tolerance, and accepts the second.
cdef double COST_FLOOR = 1e-5, AIM = 1e-8, ACCEPT = 3e-7, INFEASIBILITY = 1e-10
cdef double TO_BOUNDARY = 0.97


cdef struct Term:
    # What the matrix elements (i, j) and (k, l) add to the Newton matrix.
    int position, ik, il, jk, jl
    double weight


cdef struct Cone:
    Py_ssize_t size
    Py_ssize_t offset  # in s and z
    double floor
    Py_ssize_t index[MAX_ELEMENTS]
    double scale[MAX_ELEMENTS]
    Term terms[MAX_TERMS]


cdef struct Problem:
    Design rows
    Py_ssize_t n, m, n_slacks, n_cones, degree, n_steps
    Cone cones[MAX_CONES]
    vec* h
    vec* u
    vec* bounds
    vec* x
    vec* dx
    vec* s
    vec* z
    vec* ds
    vec* dz
    vec* inverse  # of s
    vec* residual  # the slack that x implies, minus s
    vec* target  # z + dz, but for the part that depends on ds
    vec* scratch
    vec* matrix
    vec* work


cdef inline Py_ssize_t at(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return packed(i) + j if j <= i else packed(j) + i


cdef void list_terms(Cone* cone) noexcept:
    cdef Py_ssize_t i, j, k, l, a, b
    for i in range(cone.size):
        for j in range(i + 1):
            for k in range(i + 1):
                for l in range(k + 1 if k < i else j + 1):
                    a, b = at(i, j), at(k, l)
                    cone.terms[at(a, b)] = Term(
                        at(cone.index[a], cone.index[b]),
                        at(i, k), at(i, l), at(j, k), at(j, l),
                        cone.scale[a] * cone.scale[b] * copies(i, j) * copies(k, l) / 4,
                    )


cdef int read_cones(cones, Py_ssize_t n, Py_ssize_t offset, Cone* out) except -1:
    """Copy `cones`; return the offset after the last."""
    if len(cones) > MAX_CONES:
        raise ValueError("too many cones")
    for cone in cones:
        if cone.size not in (3, 6) or not 0 <= min(cone.index) <= max(cone.index) < n:
            raise ValueError("a cone does not fit the parameters")
        out.size, out.offset, out.floor = cone.size, offset, cone.floor
        for k in range(packed(out.size)):
            out.index[k], out.scale[k] = cone.index[k], cone.scale[k]
        list_terms(out)
        offset += packed(out.size)
        out += 1
    return offset


cdef inline void cone_matrix(
    const Cone* cone, const vec* x, double floor, vec* out
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(packed(cone.size)):
        out[k] = x[cone.index[k]] * cone.scale[k]
    for k in range(cone.size):
        out[packed(k) + k] -= floor


cdef inline void forward(
    Problem* p, const vec* x, bint affine, vec* out
) noexcept nogil:
    """The slacks at x, or with `affine` off their change for a change x."""
    cdef Py_ssize_t i
    multiply(&p.rows.rows, x, out)
    if affine:
        for i in range(p.m):
            out[i] -= p.bounds[i]
    for i in range(p.n_cones):
        cone_matrix(
            &p.cones[i], x, p.cones[i].floor if affine else 0, out + p.cones[i].offset
        )


cdef inline void backward(Problem* p, const vec* z, vec* out) noexcept nogil:
    """The adjoint of `forward`."""
    cdef Py_ssize_t c, i, j, k
    cdef const Cone* cone
    multiply(&p.rows.columns, z, out)
    for c in range(p.n_cones):
        cone = &p.cones[c]
        for i in range(cone.size):
            for j in range(i + 1):
                k = packed(i) + j
                out[cone.index[k]] += (
                    z[cone.offset + k] * (cone.scale[k] * copies(i, j))
                )


cdef inline vec pairing(Problem* p, const vec* a, const vec* b) noexcept nogil:
    """a . b over the rows, plus trace(a b) over the cones."""
    cdef vec total = dot(a, b, p.m) + 2.0 * dot(a + p.m, b + p.m, p.n_slacks - p.m)
    cdef Py_ssize_t c, i, k
    for c in range(p.n_cones):
        for i in range(p.cones[c].size):
            k = p.cones[c].offset + packed(i) + i
            total -= a[k] * b[k]
    return total


cdef inline void subtract_matrices(
    int size, const vec* a, const vec* b, const vec* c, vec* out
) noexcept nogil:
    cdef vec left[MAX_SIZE][MAX_SIZE]
    cdef vec middle[MAX_SIZE][MAX_SIZE]
    cdef vec right[MAX_SIZE][MAX_SIZE]
    cdef vec half[MAX_SIZE][MAX_SIZE]
    cdef int i, j
    for i in range(size):
        for j in range(size):
            left[i][j], middle[i][j], right[i][j] = (
                a[at(i, j)], b[at(i, j)], c[at(i, j)]
            )
    for i in range(size):
        for j in range(size):
            half[i][j] = 0.5 * dot(left[i], middle[j], size)
    for i in range(size):
        for j in range(i + 1):
            out[packed(i) + j] -= (
                dot(half[i], right[j], size) + dot(half[j], right[i], size)
            )


cdef void subtract_product(
    Problem* p, const vec* a, const vec* b, vec* out
) noexcept nogil:
    """out -= the symmetric part of a b inv(s)."""
    cdef Py_ssize_t c, k
    for k in range(p.m):
        out[k] -= a[k] * b[k] * p.inverse[k]
    for c in range(p.n_cones):
        k = p.cones[c].offset
        if p.cones[c].size == 3:  # a constant size lets the compiler unroll
            subtract_matrices(3, a + k, b + k, p.inverse + k, out + k)
        else:
            subtract_matrices(6, a + k, b + k, p.inverse + k, out + k)


cdef vec factorise(Problem* p) noexcept nogil:
    """Invert s, and factorise the Newton matrix; 1 where that worked."""
    cdef Py_ssize_t c, k
    cdef const Cone* cone
    cdef const Term* term
    cdef const vec* z
    cdef vec* w
    cdef vec good = splat(1)
    for k in range(p.m):
        p.inverse[k] = splat(1) / p.s[k]
        p.scratch[k] = p.z[k] * p.inverse[k]
    if p.m:
        normal_matrix(&p.rows, p.scratch, p.work, p.matrix)
    for k in range(packed(p.n)):
        p.matrix[k] = p.matrix[k] + p.h[k] if p.m else p.h[k]
    for c in range(p.n_cones):
        cone = &p.cones[c]
        z, w = p.z + cone.offset, p.inverse + cone.offset
        for k in range(packed(cone.size)):
            w[k] = p.s[cone.offset + k]
        good *= cholesky(w, cone.size, 0)
        invert(w, cone.size, p.work)
        for k in range(packed(packed(cone.size))):
            term = &cone.terms[k]
            p.matrix[term.position] += term.weight * (
                z[term.jk] * w[term.il] + z[term.jl] * w[term.ik]
                + z[term.ik] * w[term.jl] + z[term.il] * w[term.jk]
            )
    return good * cholesky(p.matrix, p.n, 1e-16)


cdef void direction(Problem* p, const vec* gradient) noexcept nogil:
    """dx, ds and dz for the present `target`."""
    cdef Py_ssize_t k
    for k in range(p.n_slacks):
        p.scratch[k] = p.target[k]
    subtract_product(p, p.z, p.residual, p.scratch)
    backward(p, p.scratch, p.dx)
    for k in range(p.n):
        p.dx[k] -= gradient[k]
    solve(p.matrix, p.n, p.dx)
    forward(p, p.dx, False, p.ds)
    for k in range(p.n_slacks):
        p.ds[k] += p.residual[k]
        p.dz[k] = p.target[k] - p.z[k]
    subtract_product(p, p.z, p.ds, p.dz)


cdef inline vec least_pivot(
    Problem* p, int size, Py_ssize_t first, vec step
) noexcept nogil:
    """Above 0 where a cone's s and z are both positive definite after `step`."""
    cdef vec both[2][MAX_ELEMENTS]
    cdef vec least = splat(1), inverse, factor
    cdef int i, j, k, side
    for k in range(packed(size)):
        both[0][k] = p.s[first + k] + step * p.ds[first + k]
        both[1][k] = p.z[first + k] + step * p.dz[first + k]
    for k in range(size):
        for side in range(2):
            least = vmin(both[side][at(k, k)], least)
            inverse = splat(1) / both[side][at(k, k)]
            for i in range(k + 1, size):
                factor = both[side][at(i, k)] * inverse
                for j in range(k + 1, i + 1):
                    both[side][at(i, j)] -= factor * both[side][at(j, k)]
    return least


cdef vec stays_inside(Problem* p, vec step) noexcept nogil:
    cdef vec least = splat(1)
    cdef Py_ssize_t c
    for c in range(p.n_cones):
        if p.cones[c].size == 3:
            least = vmin(least_pivot(p, 3, p.cones[c].offset, step), least)
        else:
            least = vmin(least_pivot(p, 6, p.cones[c].offset, step), least)
    return where_less(splat(0), least, splat(1), splat(0))


cdef vec longest_step(Problem* p, vec busy, int n_bisections) noexcept nogil:
    """A step, at most 1 / TO_BOUNDARY, that nearly reaches the boundary."""
    cdef vec zero = splat(0), rate = splat(TO_BOUNDARY), low, high, middle, inside
    cdef Py_ssize_t i
    for i in range(p.m):
        rate = vmax(-p.ds[i] * p.inverse[i], vmax(-p.dz[i] / p.z[i], rate))
    low = splat(1) / rate
    high = low
    for i in range(30):
        inside = vmax(stays_inside(p, low), 1.0 - busy)
        if not any_less(inside, splat(1)):
            break
        high = where_less(zero, inside, high, low)
        low = where_less(zero, inside, low, 0.5 * low)
    for i in range(n_bisections if any_less(low, high) else 0):
        middle = 0.5 * (low + high)
        inside = stays_inside(p, middle)
        low = where_less(zero, inside, middle, low)
        high = where_less(zero, inside, high, middle)
    return low


cdef void begin(Problem* p) noexcept nogil:
    """Start at u, with multiples of the identity that outweigh its violations."""
    cdef Py_ssize_t c, k
    cdef vec size = splat(0.3), scale = splat(1) / p.h[0]
    for k in range(packed(p.n)):
        p.h[k] *= scale
    for k in range(p.n):
        p.x[k] = p.u[k]
    forward(p, p.x, True, p.s)
    for k in range(p.n_slacks):
        size = vmax(vabs(p.s[k]) if k >= p.m else -p.s[k], size)
    for k in range(p.m):
        p.s[k] = vmax(p.s[k], size)
        p.z[k] = 1e-3 * size * size / p.s[k]
    for k in range(p.m, p.n_slacks):
        p.s[k], p.z[k] = splat(0), splat(0)
    for c in range(p.n_cones):
        for k in range(p.cones[c].size):
            p.s[p.cones[c].offset + packed(k) + k] = size
            p.z[p.cones[c].offset + packed(k) + k] = 1e-3 * size


cdef vec iterate(Problem* p) noexcept nogil:
    """Solve a block; 1 where x is the optimum."""
    cdef vec gradient[MAX_PARAMS]
    cdef vec zero = splat(0), busy = splat(1), remaining = splat(1)
    cdef vec cost, gap, error, step, centring, solved = splat(0)
    cdef Py_ssize_t k
    begin(p)
    for _ in range(MAX_STEPS):
        for k in range(p.n):
            p.dx[k] = p.x[k] - p.u[k]
        symmetric_product(p.h, p.n, p.dx, gradient)
        cost = 0.5 * dot(gradient, p.dx, p.n) + COST_FLOOR
        forward(p, p.x, True, p.residual)
        # Each step shrinks both the primal and the dual residual by 1 - step.
        error = remaining * 1e-2
        for k in range(p.n_slacks):
            p.residual[k] -= p.s[k]
            error = vmax(error, vabs(p.residual[k]))
        gap = pairing(p, p.s, p.z)
        error = where_less(error, splat(INFEASIBILITY), gap / cost, splat(1))
        solved = where_less(error, splat(ACCEPT), splat(1), zero)
        busy = where_less(error, splat(AIM), zero, busy)
        if not any_less(zero, busy):
            break
        busy *= factorise(p)
        p.n_steps += LANES
        for k in range(p.n_slacks):
            p.target[k] = zero
        direction(p, gradient)
        step = vmin(longest_step(p, busy, 2), splat(1))
        centring = 1.0 - step + step * step * pairing(p, p.ds, p.dz) / gap
        centring = vmin(vmax(centring * centring, splat(1e-3)), splat(1))
        # A gap far below the aim would only spoil the Newton matrix.
        centring = vmax(centring * gap, 0.3 * AIM * cost) * (1.0 / p.degree)
        for k in range(p.n_slacks):
            p.target[k] = centring * p.inverse[k]
        subtract_product(p, p.dz, p.ds, p.target)
        direction(p, gradient)
        step = vmin(TO_BOUNDARY * longest_step(p, busy, 4), splat(1))
        remaining = where_less(zero, busy, remaining * (1.0 - step), remaining)
        for k in range(p.n):
            p.x[k] = where_less(zero, busy, p.x[k] + step * p.dx[k], p.x[k])
        for k in range(p.n_slacks):
            p.s[k] = where_less(zero, busy, p.s[k] + step * p.ds[k], p.s[k])
            p.z[k] = where_less(zero, busy, p.z[k] + step * p.dz[k], p.z[k])
    return solved


def project(
    rows, cones, const double[:, :] normal, const double[:, :] bounds,  # IN
    double[:, ::1] theta,  # IN and OUT
    unsigned char[::1] solved,  # OUT
):
    """Move each row of `theta` (n, P) from u to the optimum, and mark it `solved`.

    `rows` is a DesignMatrix (m, P), which may be empty. `normal` (n, packed) is
    H, and `bounds` is (n, m). Returns the number of steps, summed over lanes.
    """
    cdef Problem p
    cdef Py_ssize_t count = theta.shape[0], b, l, first
    cdef vec good
    p.rows, p.n_steps = as_design(rows), 0
    p.n, p.m, p.n_cones = p.rows.n_params, p.rows.n_volumes, len(cones)
    p.n_slacks = read_cones(cones, p.n, p.m, p.cones)
    p.degree = p.m + sum([cone.size for cone in cones])
    if (
        theta.shape[1] != p.n or solved.shape[0] != count
        or normal.shape[0] != count or normal.shape[1] != packed(p.n)
        or bounds.shape[0] != count or bounds.shape[1] != p.m
    ):
        raise ValueError("the arrays do not agree in shape")
    cdef Py_ssize_t length = padded(max(p.n_slacks, p.n))
    cdef Py_ssize_t area = padded(max(packed(p.n), MAX_ELEMENTS))
    buffer = np.zeros((12 * length + 3 * area) * LANES + 8)
    p.h = aligned(buffer)
    p.matrix, p.work, p.u = p.h + area, p.h + 2 * area, p.h + 3 * area
    p.bounds, p.x, p.dx = p.u + length, p.u + 2 * length, p.u + 3 * length
    p.s, p.z, p.ds = p.u + 4 * length, p.u + 5 * length, p.u + 6 * length
    p.dz, p.inverse, p.residual = p.u + 7 * length, p.u + 8 * length, p.u + 9 * length
    p.target, p.scratch = p.u + 10 * length, p.u + 11 * length
    with nogil:
        for b in range((count + LANES - 1) // LANES):
            first = b * LANES
            load_lanes(normal, first, p.h)
            load_lanes(bounds, first, p.bounds)
            load_lanes[double](theta, first, p.u)
            good = iterate(&p)
            store_lanes(p.x, theta, first)
            for l in range(min(<Py_ssize_t> LANES, count - first)):
                solved[first + l] = lane(good, l) > 0
    return p.n_steps


def mark_outside(
    cones, const double[:, :] theta,  # IN
    unsigned char[::1] outside,  # IN and OUT
):
    """Set `outside` for each row of `theta` that is not strictly inside the cones."""
    cdef Cone copies[MAX_CONES]
    cdef vec x[MAX_PARAMS]
    cdef vec matrix[MAX_ELEMENTS]
    cdef vec good
    cdef Py_ssize_t count = theta.shape[0], n_cones = len(cones), b, c, l
    if theta.shape[1] > MAX_PARAMS or outside.shape[0] != count:
        raise ValueError("the arrays do not agree in shape")
    read_cones(cones, theta.shape[1], 0, copies)
    with nogil:
        for b in range((count + LANES - 1) // LANES):
            load_lanes(theta, b * LANES, x)
            good = splat(1)
            for c in range(n_cones):
                cone_matrix(&copies[c], x, copies[c].floor, matrix)
                good *= cholesky(matrix, copies[c].size, 0)
            for l in range(min(<Py_ssize_t> LANES, count - b * LANES)):
                outside[b * LANES + l] |= lane(good, l) == 0
