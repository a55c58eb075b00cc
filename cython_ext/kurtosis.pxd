# Eigenvectors and kurtosis metrics, one voxel to a lane.
#
# D is xx, xy, yy, xz, yz, zz, and V = MD^2 W is in DIPY's order. `frame[3 i + k]`
# is component i of eigenvector k, and eigenvalues fall.

from simd cimport any_less, splat, vabs, vec, vmax, vmin, vsqrt, where_less

cdef enum:
    # The quadratures in log t span at most 46, in steps of at least 0.7.
    MAX_NODES = 70


cdef inline void jacobi_rotation(
    vec* values, vec* frame, int p, int q, vec* pq, vec* rp, vec* rq
) noexcept nogil:
    cdef vec half = 0.5 * (values[q] - values[p]), a, b
    cdef vec root = vsqrt(half * half + pq[0] * pq[0] + 1e-300)
    cdef vec t = pq[0] / (half + where_less(half, splat(0), -root, root))
    cdef vec c = splat(1) / vsqrt(1.0 + t * t)
    cdef vec s = t * c
    cdef int i
    values[p] -= t * pq[0]
    values[q] += t * pq[0]
    a, b = rp[0], rq[0]
    pq[0], rp[0], rq[0] = splat(0), c * a - s * b, s * a + c * b
    for i in range(3):
        a, b = frame[3 * i + p], frame[3 * i + q]
        frame[3 * i + p], frame[3 * i + q] = c * a - s * b, s * a + c * b


cdef inline void order_pair(vec* values, vec* frame, int p, int q) noexcept nogil:
    cdef vec first = values[p], second = values[q], a, b
    cdef int i
    values[p] = where_less(first, second, second, first)
    values[q] = where_less(first, second, first, second)
    for i in range(3):
        a, b = frame[3 * i + p], frame[3 * i + q]
        frame[3 * i + p] = where_less(first, second, b, a)
        frame[3 * i + q] = where_less(first, second, a, b)


cdef inline void decompose(const vec* d, vec* values, vec* frame) noexcept nogil:
    """Cyclic Jacobi sweeps."""
    cdef vec xy = d[1], xz = d[3], yz = d[4]
    cdef vec small = 1e-13 * (vabs(d[0]) + vabs(d[2]) + vabs(d[5]))
    cdef int i
    values[0], values[1], values[2] = d[0], d[2], d[5]
    for i in range(9):
        frame[i] = splat(i % 4 == 0)
    for i in range(8):
        if not any_less(small, vabs(xy) + vabs(xz) + vabs(yz)):
            break
        jacobi_rotation(values, frame, 0, 1, &xy, &xz, &yz)
        jacobi_rotation(values, frame, 0, 2, &xz, &xy, &yz)
        jacobi_rotation(values, frame, 1, 2, &yz, &xy, &xz)
    order_pair(values, frame, 0, 1)
    order_pair(values, frame, 1, 2)
    order_pair(values, frame, 0, 1)


cdef inline void dyad(const vec* frame, int p, int q, vec* out) noexcept nogil:
    """The weights of a symmetric matrix's six elements in e_p' M e_q."""
    cdef const vec* a = frame + p
    cdef const vec* b = frame + q
    out[0], out[2], out[5] = a[0] * b[0], a[3] * b[3], a[6] * b[6]
    out[1] = a[0] * b[3] + a[3] * b[0]
    out[3] = a[0] * b[6] + a[6] * b[0]
    out[4] = a[3] * b[6] + a[6] * b[3]


cdef inline vec weigh_six(
    const vec* v, const vec* w, int a, int b, int c, int d, int e, int f
) noexcept nogil:
    return (
        (v[a] * w[0] + v[b] * w[1] + v[c] * w[2])
        + (v[d] * w[3] + v[e] * w[4] + v[f] * w[5])
    )


cdef inline void contract(const vec* v, const vec* weights, vec* out) noexcept nogil:
    """The matrix that is left when two indices of V meet a `dyad`."""
    out[0] = weigh_six(v, weights, 0, 3, 9, 4, 12, 10)
    out[1] = weigh_six(v, weights, 3, 9, 5, 12, 13, 14)
    out[2] = weigh_six(v, weights, 9, 5, 1, 13, 6, 11)
    out[3] = weigh_six(v, weights, 4, 12, 13, 10, 14, 7)
    out[4] = weigh_six(v, weights, 12, 13, 6, 14, 11, 8)
    out[5] = weigh_six(v, weights, 10, 14, 11, 7, 8, 2)


cdef inline vec close(const vec* matrix, const vec* weights) noexcept nogil:
    return weigh_six(matrix, weights, 0, 1, 2, 3, 4, 5)


cdef inline void even_elements(const vec* v, const vec* frame, vec* out) noexcept nogil:
    """V[i, i, j, j] in the eigenframe, packed as a lower triangle."""
    cdef vec dyads[3][6]
    cdef vec matrix[6]
    cdef int i, j
    for i in range(3):
        dyad(frame, i, i, dyads[i])
        contract(v, dyads[i], matrix)
        for j in range(i + 1):
            out[i * (i + 1) // 2 + j] = close(matrix, dyads[j])


cdef inline vec radial_kurtosis(const vec* values, const vec* even) noexcept nogil:
    """The mean of K around the principal axis, in closed form."""
    cdef vec a = vsqrt(values[1]), b = vsqrt(values[2])
    cdef vec ab = a * b
    return (
        even[2] * (2.0 * a + b) * b * values[2]
        + even[5] * (2.0 * b + a) * a * values[1]
        + 6.0 * even[4] * ab * ab
    ) / (2.0 * ab * ab * ab * (a + b) * (a + b))


cdef inline vec gaussian_node(const vec* values, vec t, vec* variances) noexcept nogil:
    """Weigh a standard normal x by exp(-t D(x) / 2): its mass, and its variances."""
    cdef vec a = 1.0 + t * values[0], b = 1.0 + t * values[1], c = 1.0 + t * values[2]
    cdef vec inverse = splat(1) / (a * b * c)
    variances[0], variances[1], variances[2] = (
        b * c * inverse, a * c * inverse, a * b * inverse
    )
    return vsqrt(inverse)


cdef inline vec largest(const vec* values) noexcept nogil:
    return vmax(vmax(values[0], values[1]), values[2])


cdef inline vec smallest(const vec* values) noexcept nogil:
    return vmin(vmin(values[0], values[1]), values[2])


cdef inline vec mean_kurtosis(const vec* values, const vec* even) noexcept nogil:
    """The mean of V(n) / D(n)^2 over the sphere, to about 1e-7.

    It equals the mean over a normal x. There ``1 / D^2`` is the integral of
    ``t exp(-t D / 2) / 4``, under which the mean of V is a product of variances.
    The trapezoid rule in log t converges exponentially for any eigenvalues.
    """
    cdef double spacing = 0.9, growth = 2.45960311115695  # exp(spacing)
    cdef vec s[3]
    cdef vec t = splat(2e-4) / largest(values), total = splat(0), term
    cdef vec last = splat(1e5) / vmax(smallest(values), 1e-12 * largest(values))
    for _ in range(MAX_NODES):
        if not any_less(t, last):
            break
        term = t * t * gaussian_node(values, t, s) * (
            s[0] * (even[0] * s[0] + 2.0 * (even[1] * s[1] + even[3] * s[2]))
            + s[1] * (even[2] * s[1] + 2.0 * even[4] * s[2]) + even[5] * s[2] * s[2]
        )
        total += where_less(t, last, term, splat(0))
        t *= growth
    return 0.75 * spacing * total
