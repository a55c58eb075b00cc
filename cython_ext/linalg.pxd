# Small dense linear algebra, one problem to a lane.
#
# Symmetric and triangular matrices are packed by rows of the lower triangle:
# element (i, j), j <= i, is at packed(i) + j.

from cython cimport floating

from simd cimport LANES, splat, vec, vlog, vsqrt, where_less

cdef enum:
    PANEL = 12  # outputs that `multiply` keeps in registers
    MAX_PARAMS = 48
    MAX_PACKED = 1176


cdef struct Panels:
    # A matrix shared by all lanes, laid out by core._panels.to_panels.
    const double* values
    Py_ssize_t n_panels
    Py_ssize_t n_inputs


cdef inline double singular() noexcept nogil:
    # A normal matrix is singular if a pivot is below this share of its diagonal.
    return 1e-13


cdef inline Py_ssize_t packed(Py_ssize_t n) noexcept nogil:
    return (n * (n + 1)) >> 1


cdef inline double copies(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    # How often a packed element stands in its symmetric matrix.
    return 1.0 if i == j else 2.0


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    """Room that `multiply` needs for n outputs."""
    return (n + PANEL - 1) // PANEL * PANEL


cdef inline Panels as_panels(
    const double[:, :, ::1] matrix, Py_ssize_t n_outputs, Py_ssize_t n_inputs
) except *:
    """View `matrix`, which the caller keeps alive, after checking its size."""
    if (
        matrix.shape[0] * PANEL != padded(n_outputs)
        or matrix.shape[1] != n_inputs
        or matrix.shape[2] != PANEL
    ):
        raise ValueError("a panel matrix has the wrong shape")
    if n_outputs == 0 or n_inputs == 0:
        return Panels(NULL, matrix.shape[0], n_inputs)
    return Panels(&matrix[0, 0, 0], matrix.shape[0], n_inputs)


cdef inline vec* aligned(double[::1] buffer) noexcept:
    """First cache-aligned vec of a buffer that has 8 doubles to spare."""
    return <vec*> ((<size_t> &buffer[0] + 63) & ~(<size_t> 63))


cdef inline void load_lanes(
    const floating[:, :] rows, Py_ssize_t first, vec* out
) noexcept nogil:
    """Transpose LANES rows into vecs; past the end, the last row is repeated."""
    cdef Py_ssize_t i, row
    cdef int l
    cdef double* flat = <double*> out
    if first + LANES <= rows.shape[0] and rows.strides[0] == sizeof(floating):
        for i in range(rows.shape[1]):
            for l in range(LANES):
                flat[i * LANES + l] = (&rows[first, i])[l]
        return
    for l in range(LANES):
        row = min(first + l, rows.shape[0] - 1)
        for i in range(rows.shape[1]):
            flat[i * LANES + l] = rows[row, i]


cdef inline void store_lanes(
    const vec* values, double[:, ::1] rows, Py_ssize_t first
) noexcept nogil:
    """The inverse of `load_lanes`."""
    cdef Py_ssize_t i, l
    for l in range(min(<Py_ssize_t> LANES, rows.shape[0] - first)):
        for i in range(rows.shape[1]):
            rows[first + l, i] = (<const double*> values)[i * LANES + l]


cdef inline void multiply(const Panels* matrix, const vec* x, vec* out) noexcept nogil:
    """out = matrix @ x. `out` has room for whole panels."""
    cdef vec sums[PANEL]
    cdef vec value
    cdef const double* entry = matrix.values
    cdef Py_ssize_t panel, i
    cdef int k
    for panel in range(matrix.n_panels):
        for k in range(PANEL):
            sums[k] = splat(0)
        for i in range(matrix.n_inputs):
            value = x[i]
            for k in range(PANEL):
                sums[k] += value * entry[k]
            entry += PANEL
        for k in range(PANEL):
            out[panel * PANEL + k] = sums[k]


cdef inline vec dot(const vec* a, const vec* b, Py_ssize_t n) noexcept nogil:
    cdef vec even = splat(0), odd = splat(0)
    cdef Py_ssize_t i
    for i in range(n >> 1):
        even += a[2 * i] * b[2 * i]
        odd += a[2 * i + 1] * b[2 * i + 1]
    if n & 1:
        even += a[n - 1] * b[n - 1]
    return even + odd


cdef inline vec cholesky(vec* a, Py_ssize_t n, double tolerance) noexcept nogil:
    """Factorise a = L L' in place, storing 1 / L[i, i] on the diagonal.

    Returns 1 in each lane whose pivots all exceed `tolerance` times their
    diagonal element, and 0 in the others, whose factor means nothing.
    """
    return bordered_cholesky(a, n, n, tolerance)


cdef inline vec pivot_scale(
    vec pivot, vec diagonal, double tolerance, vec* good
) noexcept nogil:
    good[0] = where_less(diagonal * tolerance, pivot, good[0], splat(0))
    return splat(1) / vsqrt(where_less(splat(0), good[0], pivot, splat(1)))


cdef inline vec bordered_cholesky(
    vec* a, Py_ssize_t n, Py_ssize_t n_rows, double tolerance
) noexcept nogil:
    """`cholesky`, which also takes each of the rows from n on to inv(L) times it.

    Two columns and four rows at once keep eight sums in flight.
    """
    cdef vec good = splat(1), first, second, below, u, v, w
    cdef vec sums[4][2]
    cdef vec* rows[4]
    cdef vec *top
    cdef vec *next
    cdef Py_ssize_t i, j, k
    cdef int r
    for j in range(0, n - 1, 2):
        top, next = a + packed(j), a + packed(j + 1)
        first, below, second = top[j], next[j], next[j + 1]
        for k in range(j):
            first -= top[k] * top[k]
            below -= top[k] * next[k]
            second -= next[k] * next[k]
        first = pivot_scale(first, top[j], tolerance, &good)
        below *= first
        second = pivot_scale(second - below * below, next[j + 1], tolerance, &good)
        top[j], next[j], next[j + 1] = first, below, second
        for i in range(j + 2, n_rows, 4):
            for r in range(4):  # past the end, the last row is done again
                rows[r] = a + packed(min(i + r, n_rows - 1))
                sums[r][0], sums[r][1] = rows[r][j], rows[r][j + 1]
            for k in range(j):
                u, v = top[k], next[k]
                for r in range(4):
                    w = rows[r][k]
                    sums[r][0] -= w * u
                    sums[r][1] -= w * v
            for r in range(4):
                u = sums[r][0] * first
                rows[r][j], rows[r][j + 1] = u, (sums[r][1] - u * below) * second
    if n & 1:
        j, top = n - 1, a + packed(n - 1)
        top[j] = pivot_scale(top[j] - dot(top, top, j), top[j], tolerance, &good)
        for i in range(n, n_rows):
            next = a + packed(i)
            next[j] = (next[j] - dot(next, top, j)) * top[j]
    return good


cdef inline void solve_lower(const vec* factor, Py_ssize_t n, vec* x) noexcept nogil:
    """x <- inv(L) x."""
    cdef Py_ssize_t i
    for i in range(n):
        x[i] = (x[i] - dot(factor + packed(i), x, i)) * factor[packed(i) + i]


cdef inline void solve_upper(const vec* factor, Py_ssize_t n, vec* x) noexcept nogil:
    """x <- inv(L') x."""
    cdef Py_ssize_t i, j
    cdef const vec *low
    cdef const vec *high
    cdef vec u, v
    for i in range(n - 1, 0, -2):
        low, high = factor + packed(i), factor + packed(i - 1)
        u = x[i] * low[i]
        v = (x[i - 1] - low[i - 1] * u) * high[i - 1]
        x[i], x[i - 1] = u, v
        for j in range(i - 2, -1, -1):
            x[j] = x[j] - low[j] * u - high[j] * v
    if n & 1:
        x[0] *= factor[0]


cdef inline void solve(const vec* factor, Py_ssize_t n, vec* x) noexcept nogil:
    """x <- inv(L L') x."""
    solve_lower(factor, n, x)
    solve_upper(factor, n, x)


cdef inline void invert_factor(
    const vec* factor, Py_ssize_t n, vec* out
) noexcept nogil:
    """out = inv(L), packed. `out` is not `factor`."""
    cdef Py_ssize_t i, j, k
    cdef const vec* row
    cdef vec* result
    cdef vec value
    for i in range(n):
        row = factor + packed(i)
        result = out + packed(i)
        for k in range(i):
            value = -row[k] * row[i]
            for j in range(k):
                result[j] += value * out[packed(k) + j]
            result[k] = value * out[packed(k) + k]
        result[i] = row[i]


cdef inline void invert(vec* factor, Py_ssize_t n, vec* work) noexcept nogil:
    """Replace L by inv(L L'). `work` holds packed(n) vecs."""
    cdef Py_ssize_t i, j, k
    cdef vec* row
    cdef vec* result
    cdef vec value
    invert_factor(factor, n, work)
    for i in range(packed(n)):
        factor[i] = splat(0)
    for k in range(n):
        row = work + packed(k)
        for i in range(k + 1):
            result = factor + packed(i)
            value = row[i]
            for j in range(i + 1):
                result[j] += value * row[j]


cdef inline vec log_determinant(const vec* factor, Py_ssize_t n) noexcept nogil:
    """log det(L L')."""
    cdef vec total = splat(0)
    cdef Py_ssize_t i
    for i in range(n):
        total -= 2.0 * vlog(factor[packed(i) + i])
    return total


cdef inline void symmetric_products(
    const vec* a, Py_ssize_t n, int count, const vec* x, vec* out
) noexcept nogil:
    """out = a @ x for a packed symmetric a, and `count` (1 or 2) vectors in turn.

    `out` is not `x`. Each pass over x takes two rows.
    """
    cdef vec sums[2][2]
    cdef vec own[2][2]
    cdef vec u, v, w
    cdef const vec *top
    cdef const vec *next
    cdef Py_ssize_t i, j
    cdef int c
    for c in range(count * (n & 1)):
        out[c * n] = a[0] * x[c * n]
    for i in range(n & 1, n, 2):
        top, next = a + packed(i), a + packed(i + 1)
        for c in range(count):
            own[c][0], own[c][1] = x[c * n + i], x[c * n + i + 1]
            sums[c][0] = top[i] * own[c][0] + next[i] * own[c][1]
            sums[c][1] = next[i] * own[c][0] + next[i + 1] * own[c][1]
        for j in range(i):
            u, v = top[j], next[j]
            for c in range(count):
                w = x[c * n + j]
                sums[c][0] += u * w
                sums[c][1] += v * w
                out[c * n + j] = out[c * n + j] + u * own[c][0] + v * own[c][1]
        for c in range(count):
            out[c * n + i], out[c * n + i + 1] = sums[c][0], sums[c][1]


cdef inline void symmetric_product(
    const vec* a, Py_ssize_t n, const vec* x, vec* out
) noexcept nogil:
    symmetric_products(a, n, 1, x, out)
