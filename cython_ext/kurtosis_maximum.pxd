# The largest K over the sphere, one voxel to a lane. See kurtosis.pxd for the layout.
#
# In a basis that is orthonormal under D, K(n) = V(n) / D(n)^2 is a plain quartic on the
# unit sphere. It can have several maxima, so Newton's method climbs from many starts.

from kurtosis cimport close, contract, dyad
from simd cimport any_less, splat, vec, vmax, vsqrt, where_less

cdef enum:
    MAX_CLIMBS = 20


cdef inline void tilt(
    vec* basis,  # INOUT: three columns
    vec a,  # IN
    vec b,  # IN
) noexcept nogil:
    """Turn the basis so that its first column points along (1, a, b) of the old one."""
    cdef vec first = splat(1) / vsqrt(1.0 + a * a + b * b)
    cdef vec second = splat(1) / vsqrt(1.0 + a * a)
    cdef vec n, p, q
    cdef int i
    for i in range(3):
        n, p, q = basis[3 * i], basis[3 * i + 1], basis[3 * i + 2]
        basis[3 * i] = (n + a * p + b * q) * first
        basis[3 * i + 1] = (p - a * n) * second
        basis[3 * i + 2] = ((1.0 + a * a) * q - b * (n + a * p)) * (first * second)


cdef inline vec climb(
    const vec* v,  # IN
    vec* basis,  # INOUT: its first column is the direction
) noexcept nogil:
    """The local maximum of K above the direction."""
    cdef vec weights[6]
    cdef vec matrix[6]
    cdef vec form[6]  # V(n, n, e_i, e_j), as a lower triangle
    cdef vec best = splat(-1e300), k, gp, gq, pp, pq, qq, slope, shift, scale
    cdef int i, j
    for _ in range(MAX_CLIMBS):
        dyad(basis, 0, 0, weights)
        contract(v, weights, matrix)
        for i in range(3):
            for j in range(i + 1):
                dyad(basis, i, j, weights)
                form[i * (i + 1) // 2 + j] = close(matrix, weights)
        # A quarter of K's gradient on the sphere, and of minus its Hessian.
        k, gp, gq = form[0], form[1], form[3]
        pp, pq, qq = k - 3.0 * form[2], -3.0 * form[4], k - 3.0 * form[5]
        best = vmax(k, best)
        slope = vsqrt(gp * gp + gq * gq)
        if not any_less(splat(1e-6), slope):
            break
        # This shift makes the step go uphill, by a tangent of at most 1/3.
        shift = vsqrt(0.25 * (pp - qq) * (pp - qq) + pq * pq) - 0.5 * (pp + qq)
        shift = vmax(shift, splat(0)) + 3.0 * slope
        pp, qq = pp + shift, qq + shift
        # A lane that has arrived stays, so that no voxel depends on its neighbours.
        scale = where_less(splat(1e-6), slope, splat(1) / (pp * qq - pq * pq), splat(0))
        tilt(basis, (qq * gp - pq * gq) * scale, (pp * gq - pq * gp) * scale)
    return best


cdef inline vec largest_kurtosis(
    const vec* values, const vec* frame, const vec* v  # IN
) noexcept nogil:
    """The best of 27 climbs, which start from a 3 x 3 grid on each face of a cube."""
    cdef vec whitened[9]
    cdef vec basis[9]
    cdef vec best = splat(-1e300)
    cdef int face, row, column, i
    for i in range(9):
        whitened[i] = frame[i] / vsqrt(values[i % 3])
    for face in range(3):
        for row in range(-1, 2):
            for column in range(-1, 2):
                for i in range(9):
                    basis[i] = whitened[i - i % 3 + (i + face) % 3]
                tilt(basis, splat(0.6 * row), splat(0.6 * column))
                best = vmax(climb(v, basis), best)
    return best
