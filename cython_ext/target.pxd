# One voxel's posterior under a Gaussian prior, and an approximation to it.
#
# The parameters phi are r = (log(S0 / sigma), D, V) and, with water, F = logit f.
# Without water, F's rows and columns stay 0. Minus the log-posterior is
#
#     E(phi) + (phi - m)' P (phi - m) / 2
#
# where the energy E is minus the log-likelihood plus the soft limits, and the prior has
# the mean m and the precision P. E is nearly quadratic in r and f, but not in F. So
# about a centre c, with its score g and information H, it is expanded as
#
#     E(c) - g' x + x' H x / 2,   x = (d, a)
#     d = r - r(c),   a = (f - f(c)) dF/df,   b = F - F(c)
#
# Let p = P (c - m), and factorise H_rr + P_rr = L L'. Completing the square in d gives
# the approximation: up to a constant, minus its logarithm is |z|^2 / 2 + M(a, b), with
#
#     z = L' d - mu,   mu = base - a by_a - b by_b
#     base = inv(L) (g_r - p_r),   by_a = inv(L) H_rF,   by_b = inv(L) P_rF
#     M = -g_F a + H_FF a^2 / 2 + p_F b + P_FF b^2 / 2 - (|mu|^2 - |base|^2) / 2
#
# So z is standard normal, and F has a skewed density exp(-M) in one dimension.

from kurtosis cimport decompose, dyad
from likelihood cimport N_FULL, N_PACKED, N_TISSUE, Likelihood, linearise, misfit
from linalg cimport bordered_cholesky, dot, multiply, packed, symmetric_product
from normal cimport Design, normal_matrix
from simd cimport any_less, splat, vabs, vec, vexp, vlog, vmax, vmin, where_less

cdef enum:
    LOGIT = 22  # the index of F
    LAST_ROW = 253  # and of its row in a packed matrix
    BORDERED = 325  # the packed size of r's matrix with three more rows
    FIRST_V = 7
    N_V = 15
    N_AXES = 36  # along which kurtosis is held up; a multiple of linalg's PANEL


cdef struct SoftLimits:
    # Beyond each limit, the prior falls as a half Gaussian.
    double lowest, highest, width  # of D's eigenvalues
    double log_snr, log_snr_width


cdef struct Target:
    Likelihood likelihood
    SoftLimits limits
    Design kurtosis  # from V to what must not be negative, in widths of its limit
    bint has_water
    vec* work


cdef struct Prior:
    vec mean[N_FULL]
    vec precision[N_PACKED]


cdef struct Moments:
    # About the prior's mean.
    vec first[N_FULL]
    vec second[N_PACKED]


cdef struct Point:
    # What `energy` finds on its way.
    vec f, amplitude  # the water's
    vec values[3]  # D's eigenvalues
    vec frame[9]  # and eigenvectors


cdef struct Expansion:
    vec centre[N_FULL]  # c
    vec score[N_FULL]  # g
    vec information[N_PACKED]  # H
    vec f, stretch  # f at the centre, and dF / df there


cdef struct Approximation:
    const Expansion* expansion
    vec valid  # 0 where there is no factor, and else 1
    vec factor[BORDERED]  # L
    vec* base  # these three are the factor's border
    vec* by_a
    vec* by_b
    vec a, b, aa, ab, bb  # M's coefficients


cdef inline vec logistic(vec logit) noexcept nogil:
    return splat(1) / (1.0 + vexp(-logit))


cdef inline vec beyond(vec x, double low, double high, double width) noexcept nogil:
    return (vmax(x - high, splat(0)) + vmin(x - low, splat(0))) * (1 / width)


cdef inline vec stiffness(vec excess, double width) noexcept nogil:
    return where_less(splat(0), vabs(excess), splat(1 / (width * width)), splat(0))


cdef inline vec kurtosis_deficits(
    const Target* target, const vec* phi,  # IN
    vec* deficits,  # OUT: along each axis, how far V is below its limit
) noexcept nogil:
    """Returns the sum of their squares."""
    cdef int k
    multiply(&target.kurtosis.rows, phi + FIRST_V, deficits)
    for k in range(N_AXES):
        deficits[k] = vmin(deficits[k], splat(0))
    return dot(deficits, deficits, N_AXES)


cdef inline vec energy(
    const Target* target, const vec* y, const vec* phi,  # IN
    Point* point,  # OUT
) noexcept nogil:
    """E(phi). It leaves the tissue's signal in the target's `work`."""
    cdef const SoftLimits* limits = &target.limits
    cdef vec theta[N_TISSUE]
    cdef vec deficits[N_AXES]
    cdef vec excess = beyond(phi[0], limits.log_snr, 1e300, limits.log_snr_width)
    cdef vec total = excess * excess
    cdef int k
    for k in range(N_TISSUE):
        theta[k] = phi[k]
    point.f = logistic(phi[LOGIT]) if target.has_water else splat(0)
    point.amplitude = vexp(vmin(phi[0], splat(60))) * point.f
    theta[0] += vlog(vmax(1.0 - point.f, splat(1e-300)))
    decompose(phi + 1, point.values, point.frame)
    for k in range(3):
        excess = beyond(point.values[k], limits.lowest, limits.highest, limits.width)
        total += excess * excess
    total += kurtosis_deficits(target, phi, deficits)
    return 0.5 * total + misfit(
        &target.likelihood, y, theta, point.amplitude, target.work
    )


cdef inline void to_logit(
    const Point* point,  # IN
    vec* score, vec* information,  # IN: in the likelihood's parameters. OUT: in phi
) noexcept nogil:
    """g becomes J' g, and H becomes J' H J.

    The likelihood has u = log(S0 (1 - f)) first and A = S0 f last, so J is the
    identity but for

        du / d log S0 = 1,   du / dF = -f,   dA / d log S0 = A,   dA / dF = A (1 - f)
    """
    cdef vec* last = information + LAST_ROW
    cdef vec f = point.f, a = point.amplitude, c = a * (1.0 - f), old
    cdef vec uu = information[0], ua = last[0], aa = last[LOGIT]
    cdef Py_ssize_t k
    for k in range(1, N_TISSUE):
        old = information[packed(k)]
        information[packed(k)], last[k] = old + a * last[k], c * last[k] - f * old
    information[0] = uu + a * (2.0 * ua + a * aa)
    last[0] = c * (ua + a * aa) - f * (uu + a * ua)
    last[LOGIT] = f * f * uu + c * (c * aa - 2.0 * f * ua)
    old = score[0]
    score[0], score[LOGIT] = old + a * score[LOGIT], c * score[LOGIT] - f * old


cdef inline void add_limits(
    const Target* target, const vec* phi, const Point* point,  # IN
    vec* score, vec* information,  # IN and OUT
) noexcept nogil:
    """An excess of t widths adds t^2 / 2 to E, -t grad t to g, grad t grad t' to H."""
    cdef const SoftLimits* limits = &target.limits
    cdef vec slope[6]
    cdef vec deficits[N_AXES]
    cdef vec extra[N_PACKED]
    cdef vec excess = beyond(phi[0], limits.log_snr, 1e300, limits.log_snr_width)
    cdef vec weight
    cdef Py_ssize_t i, j, k
    score[0] -= excess * (1 / limits.log_snr_width)
    # The last term keeps a step in S0 finite where there is no signal.
    information[0] += stiffness(excess, limits.log_snr_width) + 1e-2
    for k in range(3):
        excess = beyond(point.values[k], limits.lowest, limits.highest, limits.width)
        weight = stiffness(excess, limits.width)
        dyad(point.frame, k, k, slope)  # the gradient of eigenvalue k
        for i in range(6):
            score[1 + i] -= excess * slope[i] * (1 / limits.width)
            for j in range(i + 1):
                information[packed(1 + i) + 1 + j] += weight * slope[i] * slope[j]
    if not any_less(splat(0), kurtosis_deficits(target, phi, deficits)):
        return
    multiply(&target.kurtosis.columns, deficits, target.work)
    for k in range(N_V):
        score[FIRST_V + k] -= target.work[k]
    for k in range(N_AXES):
        deficits[k] = stiffness(deficits[k], 1)
    normal_matrix(&target.kurtosis, deficits, target.work, extra)
    for i in range(N_V):
        for j in range(i + 1):
            information[packed(FIRST_V + i) + FIRST_V + j] += extra[packed(i) + j]


cdef inline vec expand(
    const Target* target, const vec* y,  # IN
    Expansion* out,  # IN: its centre. OUT: the rest
) noexcept nogil:
    """Returns the energy at the centre."""
    cdef Point point
    cdef vec value = energy(target, y, out.centre, &point)
    linearise(
        &target.likelihood, y, point.amplitude, target.work, out.score, out.information
    )
    out.f = point.f
    out.stretch = splat(1) / vmax(point.f * (1.0 - point.f), splat(1e-14))
    if target.has_water:
        to_logit(&point, out.score, out.information)
    add_limits(target, out.centre, &point, out.score, out.information)
    return value


cdef inline vec linear_logit(const Expansion* expansion, vec logit) noexcept nogil:
    """a, for a value of F."""
    return (logistic(logit) - expansion.f) * expansion.stretch


cdef inline vec expanded_energy(
    const Expansion* expansion, const vec* phi,  # IN
) noexcept nogil:
    """-g' x + x' H x / 2."""
    cdef vec offset[N_FULL]
    cdef vec product[N_FULL]
    cdef Py_ssize_t k
    for k in range(N_TISSUE):
        offset[k] = phi[k] - expansion.centre[k]
    offset[LOGIT] = linear_logit(expansion, phi[LOGIT])
    symmetric_product(expansion.information, N_FULL, offset, product)
    return 0.5 * dot(offset, product, N_FULL) - dot(offset, expansion.score, N_FULL)


cdef inline vec prior_energy(
    const Prior* prior, const vec* phi,  # IN
    vec* gradient,  # OUT: P (phi - m)
) noexcept nogil:
    cdef vec offset[N_FULL]
    cdef Py_ssize_t k
    for k in range(N_FULL):
        offset[k] = phi[k] - prior.mean[k]
    symmetric_product(prior.precision, N_FULL, offset, gradient)
    return 0.5 * dot(offset, gradient, N_FULL)


cdef inline void approximate(
    const Expansion* expansion, const Prior* prior,  # IN
    Approximation* out,  # OUT
) noexcept nogil:
    cdef vec gradient[N_FULL]
    cdef Py_ssize_t k, n = N_TISSUE
    out.expansion, out.base = expansion, out.factor + packed(n)
    out.by_a, out.by_b = out.factor + packed(n + 1), out.factor + packed(n + 2)
    prior_energy(prior, expansion.centre, gradient)
    for k in range(LAST_ROW):
        out.factor[k] = expansion.information[k] + prior.precision[k]
    for k in range(n):
        out.base[k] = expansion.score[k] - gradient[k]
        out.by_a[k] = expansion.information[LAST_ROW + k]
        out.by_b[k] = prior.precision[LAST_ROW + k]
    out.valid = bordered_cholesky(out.factor, n, n + 3, 1e-15)
    out.a = dot(out.base, out.by_a, n) - expansion.score[LOGIT]
    out.b = dot(out.base, out.by_b, n) + gradient[LOGIT]
    out.aa = 0.5 * (expansion.information[N_PACKED - 1] - dot(out.by_a, out.by_a, n))
    out.bb = 0.5 * (prior.precision[N_PACKED - 1] - dot(out.by_b, out.by_b, n))
    out.ab = -dot(out.by_a, out.by_b, n)


cdef inline vec marginal_energy(const Approximation* q, vec a, vec b) noexcept nogil:
    """M(a, b)."""
    return a * (q.a + q.aa * a + q.ab * b) + b * (q.b + q.bb * b)
