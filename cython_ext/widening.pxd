# A voxel's own prior, which is its region's Gaussian N(m, C) made wider.
#
#     phi - m = x = e + s u,   e ~ N(0, C / w),   s ~ N(0, 1)
#
# So x has the covariance C / w + u u'. With P = w inv(C) and k = 1 + u' P u, the
# Sherman-Morrison formula gives its precision, and regression the law of s:
#
#     inv(C / w + u u') = P - P u u' P / k,   s | x ~ N(x' P u / k, 1 / k)
#
# m and C are learnt from e alone, so that a lesion does not stretch them.

from likelihood cimport N_FULL, N_PACKED
from linalg cimport dot, packed, symmetric_product
from simd cimport any_less, splat, vec, vsqrt
from target cimport Moments, Prior


cdef struct Widening:
    vec direction[N_FULL]  # u, which is 0 where w is 1
    vec weight  # w, at most 1


cdef struct Widened:
    Prior prior
    vec slope[N_FULL]  # P u / k
    vec variance  # 1 / k


cdef inline bint is_widened(const Widening* widening) noexcept nogil:
    return any_less(widening.weight, splat(1))


cdef inline const Prior* own_prior(
    const Prior* shared, const Widening* widening,  # IN
    Widened* out,  # OUT, if any lane is widened
) noexcept nogil:
    cdef vec pull[N_FULL]  # P u
    cdef vec weight = widening.weight
    cdef Py_ssize_t i, j
    if not is_widened(widening):
        return shared
    symmetric_product(shared.precision, N_FULL, widening.direction, pull)
    for i in range(N_FULL):
        pull[i] *= weight
    out.variance = splat(1) / (1.0 + dot(widening.direction, pull, N_FULL))
    for i in range(N_FULL):
        out.prior.mean[i], out.slope[i] = shared.mean[i], pull[i] * out.variance
        for j in range(i + 1):
            out.prior.precision[packed(i) + j] = (
                weight * shared.precision[packed(i) + j] - out.slope[i] * pull[j]
            )
    return &out.prior


cdef inline void expect_gaussian_part(
    const Widening* widening, const Widened* widened,  # IN
    Moments* moments,  # IN: of x. OUT: of e
) noexcept nogil:
    """E[e e'] = E[x x'] - u E[s x]' - E[s x] u' + E[s^2] u u'."""
    cdef const vec* u = &widening.direction[0]
    cdef vec cross[N_FULL]  # E[s x]
    cdef vec s = dot(widened.slope, moments.first, N_FULL), square
    cdef Py_ssize_t i, j
    symmetric_product(moments.second, N_FULL, widened.slope, cross)
    square = dot(widened.slope, cross, N_FULL) + widened.variance
    for i in range(N_FULL):
        moments.first[i] -= s * u[i]
        for j in range(i + 1):
            moments.second[packed(i) + j] += (
                (square * u[i] - cross[i]) * u[j] - u[i] * cross[j]
            )


cdef inline void draw_gaussian_part(
    const Widening* widening, const Widened* widened, vec normal,  # IN
    vec* x,  # IN: x. OUT: e, for the s that a standard `normal` draws
) noexcept nogil:
    cdef vec s = dot(widened.slope, x, N_FULL) + normal * vsqrt(widened.variance)
    cdef Py_ssize_t k
    for k in range(N_FULL):
        x[k] -= s * widening.direction[k]
