"""DIPY's DKI parameters from ours, and kurtosis maps from DIPY's."""

from libc.float cimport DBL_MAX

from flags cimport FAILED, NOT_POSITIVE
from kurtosis cimport (
    MAX_NODES, close, contract, decompose, dyad, even_elements, gaussian_node, largest,
    mean_kurtosis, radial_kurtosis, smallest,
)
from kurtosis_maximum cimport largest_kurtosis
from linalg cimport copies, load_lanes, store_lanes
from simd cimport LANES, any_less, lane, splat, vec, vmax, vsqrt, where_less

cpdef enum Metric:
    MK
    AK
    RK
    KA
    KMAX


def to_dipy(
    const double[:, :] theta,  # IN
    double floor, double unit,
    double[:, ::1] params,  # OUT
    unsigned short[::1] status,  # IN and OUT
):
    """Fill `params` (n, 27) from `theta` (n, 22).

    Eigenvalues at or below `floor` are raised to it and flagged, with W = 0;
    then all are multiplied by `unit`. A voxel that failed gets zeros.
    """
    cdef Py_ssize_t count = theta.shape[0], b, k, l, first
    cdef vec x[22]
    cdef vec out[27]
    cdef vec md, scale
    if (
        theta.shape[1] != 22 or params.shape[1] != 27
        or params.shape[0] != count or status.shape[0] != count
    ):
        raise ValueError("the arrays do not agree in shape")
    with nogil:
        for b in range((count + LANES - 1) // LANES):
            first = b * LANES
            load_lanes(theta, first, x)
            decompose(x + 1, out, out + 3)
            md = (out[0] + out[1] + out[2]) * (1.0 / 3)
            scale = where_less(splat(floor), out[2], splat(1) / (md * md), splat(0))
            for k in range(3):
                out[k] = vmax(out[k], splat(floor)) * unit
            for k in range(15):
                out[12 + k] = x[7 + k] * scale
            store_lanes(out, params, first)
            for l in range(min(<Py_ssize_t> LANES, count - first)):
                if status[first + l] & FAILED:
                    for k in range(27):
                        params[first + l, k] = 0
                elif lane(scale, l) == 0:
                    status[first + l] |= NOT_POSITIVE


cdef vec kurtosis_spread(
    const vec* values, const vec* frame, const vec* w, vec mean
) noexcept nogil:
    """The standard deviation of K over the sphere, by `mean_kurtosis`'s method."""
    cdef double spacing = 0.7, growth = 2.0137527074704766  # exp(spacing)
    cdef vec quartic[5][5]  # W - mean D^2, by its powers of x and y in the eigenframe
    cdef vec square[5][5]  # the even terms of its square, by powers of x^2 and y^2
    cdef vec dyads[3][3][6]
    cdef vec matrix[6]
    cdef vec s[3]
    cdef vec moments[3][5]
    cdef vec t, last, term, total = splat(0)
    cdef int powers[3]
    cdef int i, j, k, l
    for i in range(5):
        for j in range(5):
            quartic[i][j], square[i][j] = splat(0), splat(0)
    for i in range(3):
        for j in range(i + 1):
            dyad(frame, i, j, dyads[i][j])
    for i in range(3):
        for j in range(i + 1):
            contract(w, dyads[i][j], matrix)
            for k in range(3):
                for l in range(k + 1):
                    term = close(matrix, dyads[k][l]) * (copies(i, j) * copies(k, l))
                    if i == j and k == l:
                        term -= mean * values[i] * values[k]
                    powers[:] = [0, 0, 0]
                    powers[i] += 1
                    powers[j] += 1
                    powers[k] += 1
                    powers[l] += 1
                    quartic[powers[0]][powers[1]] += term
    for i in range(5):
        for j in range(5 - i):
            for k in range(i & 1, 5, 2):
                for l in range(j & 1, 5 - k, 2):
                    square[(i + k) // 2][(j + l) // 2] += quartic[i][j] * quartic[k][l]
    t = splat(5e-3) / largest(values)
    last = splat(3e5) / vmax(smallest(values), 1e-12 * largest(values))
    for _ in range(MAX_NODES):
        if not any_less(t, last):
            break
        term = t * t * t * t * gaussian_node(values, t, s)
        for i in range(3):
            moments[i][0] = splat(1)
            for k in range(4):
                moments[i][k + 1] = moments[i][k] * s[i] * (2.0 * k + 1)
        term = where_less(t, last, term, splat(0))
        for i in range(5):
            for j in range(5 - i):
                total += term * moments[0][i] * moments[1][j] * (
                    moments[2][4 - i - j] * square[i][j]
                )
        t *= growth
    return vsqrt(vmax(total * (spacing / 96), splat(0)))


def kurtosis(
    const double[:, :] params,  # IN
    Metric metric,
    double[::1] out,  # OUT
):
    """A metric of DIPY's `params` (n, 27); 0 unless eigenvalues are finite and > 0."""
    cdef Py_ssize_t count = params.shape[0], b, k
    cdef vec x[27]
    cdef vec even[6]
    cdef vec scale, least, value
    if params.shape[1] != 27 or out.shape[0] != count:
        raise ValueError("the arrays do not agree in shape")
    with nogil:
        for b in range((count + LANES - 1) // LANES):
            load_lanes(params, b * LANES, x)
            value = splat(0)
            least = where_less(x[0] + x[1] + x[2], splat(DBL_MAX), smallest(x), value)
            if any_less(splat(0), least):
                scale = splat(3) / (x[0] + x[1] + x[2])  # with MD = 1, V is W
                for k in range(3):
                    x[k] = where_less(splat(0), least, x[k] * scale, splat(1))
                even_elements(x + 12, x + 3, even)
                if metric == AK:
                    value = even[0] / (x[0] * x[0])
                elif metric == KMAX:
                    value = largest_kurtosis(x, x + 3, x + 12)
                elif metric == RK:
                    value = radial_kurtosis(x, even)
                else:
                    value = mean_kurtosis(x, even)
                if metric == KA:
                    value = kurtosis_spread(x, x + 3, x + 12, value)
                value = where_less(splat(0), least, value, splat(0))
            for k in range(min(<Py_ssize_t> LANES, count - b * LANES)):
                out[b * LANES + k] = lane(value, k)
