# The mode of the posterior of target.pxd, and moments about it, in that file's symbols.

from libc.math cimport cosh, sinh

from likelihood cimport N_FULL, N_PACKED, N_TISSUE
from linalg cimport cholesky, dot, invert, packed, solve, solve_upper
from simd cimport any_less, splat, vec, vexp, vmax, vmin, vsqrt, where_less
from target cimport (
    LAST_ROW, LOGIT, Approximation, Expansion, Moments, Point, Prior, Target,
    approximate, energy, expand, linear_logit, marginal_energy, prior_energy,
)

cdef enum:
    N_NODES = 21  # of the quadrature over F


cdef struct Mode:
    Expansion expansion  # about the best estimate of the mode so far
    vec energy  # there
    vec predicted_gain  # in log-posterior, from one more step


cdef struct Quadrature:
    # The trapezoid rule in t, for an integral over sinh t, which reaches long tails.
    double nodes[N_NODES]
    double weights[N_NODES]


cdef struct Marginal:
    # The means and covariances of a and b under exp(-M).
    vec a, b, aa, ab, bb
    vec logit_std  # of F, but at least half of what M's curvature implies


cdef inline Quadrature sinh_quadrature() noexcept nogil:
    cdef Quadrature rule
    cdef double t
    cdef int i
    for i in range(N_NODES):
        t = 0.3 * (i - N_NODES // 2)
        rule.nodes[i], rule.weights[i] = sinh(t), cosh(t)
    return rule


cdef inline void find_mode(
    const Target* target, const vec* y, const Prior* prior, int n_steps,  # IN
    Mode* mode,  # IN and OUT
) noexcept nogil:
    """Gauss-Newton steps with backtracking, until one would gain under 0.001.

    With the score s = g - P (c - m), the step is inv(H + P) s, and it is predicted
    to gain s' inv(H + P) s / 2.
    """
    cdef Point point
    cdef vec* centre = mode.expansion.centre
    cdef vec matrix[N_PACKED]
    cdef vec score[N_FULL]
    cdef vec step[N_FULL]
    cdef vec trial[N_FULL]
    cdef vec zero = splat(0), busy = splat(1), cost, after, length, seeking, good, gain
    cdef Py_ssize_t k
    cdef int taken
    for taken in range(n_steps + 1):
        if taken > 0:
            mode.energy = expand(target, y, &mode.expansion)
        cost = mode.energy + prior_energy(prior, centre, step)
        for k in range(N_PACKED):
            matrix[k] = mode.expansion.information[k] + prior.precision[k]
        for k in range(N_FULL):
            score[k] = mode.expansion.score[k] - step[k]
            step[k] = score[k]
        good = cholesky(matrix, N_FULL, 1e-15)
        solve(matrix, N_FULL, step)
        gain = where_less(zero, good, 0.5 * dot(score, step, N_FULL), splat(1e300))
        mode.predicted_gain = gain
        busy = where_less(gain, splat(1e-3), zero, busy * good)
        if taken == n_steps or not any_less(zero, busy):
            break
        length, seeking = splat(1), busy
        for _ in range(12):
            for k in range(N_FULL):
                trial[k] = centre[k] + length * step[k]
            after = energy(target, y, trial, &point) + prior_energy(prior, trial, score)
            good = where_less(after, cost - 0.2 * length * gain, seeking, zero)
            for k in range(N_FULL):
                centre[k] = where_less(zero, good, trial[k], centre[k])
            seeking -= good
            if not any_less(zero, seeking):
                break
            length *= 0.4
        busy -= seeking


cdef inline void integrate_logit(
    const Approximation* q, const Quadrature* rule,  # IN
    Marginal* out,  # OUT
) noexcept nogil:
    cdef vec a[N_NODES]
    cdef vec level[N_NODES]
    cdef vec zero = splat(0), lowest = splat(1e300), mass = splat(0), weight, b
    cdef vec ea = zero, eb = zero, aa = zero, ab = zero, bb = zero
    # Near the centre a = b, so M's second derivative is 2 (aa + ab + bb).
    cdef vec scale = splat(1) / vsqrt(vmax(2.0 * (q.aa + q.ab + q.bb), splat(1e-2)))
    cdef Py_ssize_t i
    for i in range(N_NODES):
        b = scale * rule.nodes[i]
        a[i] = linear_logit(q.expansion, q.expansion.centre[LOGIT] + b)
        level[i] = marginal_energy(q, a[i], b)
        lowest = vmin(level[i], lowest)
    for i in range(N_NODES):
        weight, b = rule.weights[i] * vexp(lowest - level[i]), scale * rule.nodes[i]
        mass, ea, eb = mass + weight, ea + weight * a[i], eb + weight * b
        aa, ab, bb = (
            aa + weight * a[i] * a[i], ab + weight * a[i] * b, bb + weight * b * b
        )
    ea, eb = ea / mass, eb / mass
    out.a, out.b = ea, eb
    out.aa, out.ab, out.bb = (
        aa / mass - ea * ea, ab / mass - ea * eb, bb / mass - eb * eb
    )
    out.logit_std = vsqrt(vmax(out.bb, 0.25 * scale * scale))


cdef inline vec expect(
    const Expansion* expansion, const Prior* prior, const Quadrature* rule,  # IN
    bint with_second,  # IN: False leaves the second moments unset
    Moments* moments,  # OUT
) noexcept nogil:
    """The approximation's moments of phi - m. Returns the standard deviation of F.

    Write B, A and G for inv(L') times base, by_a and by_b. Given F, d has the mean
    B - a A - b G and the covariance inv(L L'). So over F:

        E[d] = B - E[a] A - E[b] G
        Cov[d] = inv(L L') + Var[a] A A' + Cov[a, b] (A G' + G A') + Var[b] G G'
        Cov[d, F] = -(Cov[a, b] A + Var[b] G)

    A lane without a valid approximation counts as a point at the centre.
    """
    cdef Approximation q
    cdef Marginal over_f
    cdef vec* mean = moments.first
    cdef vec scratch[LAST_ROW]
    cdef vec zero = splat(0), with_a, with_b, covariance
    cdef Py_ssize_t i, j
    approximate(expansion, prior, &q)
    integrate_logit(&q, rule, &over_f)
    solve_upper(q.factor, N_TISSUE, q.base)
    solve_upper(q.factor, N_TISSUE, q.by_a)
    solve_upper(q.factor, N_TISSUE, q.by_b)
    for i in range(N_TISSUE):
        mean[i] = q.base[i] - over_f.a * q.by_a[i] - over_f.b * q.by_b[i]
    mean[LOGIT] = over_f.b
    for i in range(N_FULL):
        mean[i] = where_less(zero, q.valid, mean[i], zero)
        mean[i] = expansion.centre[i] + mean[i] - prior.mean[i]
    if not with_second:
        return over_f.logit_std
    invert(q.factor, N_TISSUE, scratch)
    for i in range(N_TISSUE):
        with_a = over_f.aa * q.by_a[i] + over_f.ab * q.by_b[i]
        with_b = over_f.ab * q.by_a[i] + over_f.bb * q.by_b[i]
        for j in range(i + 1):
            moments.second[packed(i) + j] = (
                q.factor[packed(i) + j] + with_a * q.by_a[j] + with_b * q.by_b[j]
            )
        moments.second[LAST_ROW + i] = -with_b
    moments.second[N_PACKED - 1] = over_f.bb
    for i in range(N_FULL):
        for j in range(i + 1):
            covariance = where_less(zero, q.valid, moments.second[packed(i) + j], zero)
            moments.second[packed(i) + j] = covariance + mean[i] * mean[j]
    return over_f.logit_std
