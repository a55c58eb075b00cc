# A Markov chain on the posterior of target.pxd, in that file's symbols.
#
# The posterior is exp(-R) times its approximation exp(-|z|^2 / 2 - M(a, b)), where the
# remainder R is the energy less its expansion. A proposal has two parts:
#
#     F takes a few random-walk Metropolis steps on exp(-M)
#     z becomes sqrt(1 - h^2) z + h n, with n standard normal (Crank-Nicolson)
#
# Both are reversible under the approximation, so the Metropolis-Hastings ratio is
# exp(R before - R after). With the step size h = 1, z is drawn afresh.

from draws cimport Stream, draw_exponential, draw_normal
from kurtosis cimport even_elements, mean_kurtosis
from likelihood cimport N_FULL, N_TISSUE
from linalg cimport dot, packed, solve_upper
from simd cimport splat, vec, vmax, vmin, vsqrt, where_less
from target cimport (
    FIRST_V, LOGIT, Approximation, Expansion, Point, Target, energy, expanded_energy,
    linear_logit, marginal_energy,
)

cdef enum:
    N_METRICS = 4  # f, FA, MD, MK
    N_WALK = 4  # steps of F in one proposal
    N_NORMAL = 26  # N_TISSUE + N_WALK, which must be even
    N_EXPONENTIAL = 5  # 1 + N_WALK


cdef struct Numbers:
    # The random numbers of one step.
    vec normal[N_NORMAL]  # for z, then for F
    vec exponential[N_EXPONENTIAL]  # to accept the step, then those of F


cdef struct Chain:
    Stream stream
    vec phi[N_FULL]
    Point point  # at phi
    vec remainder  # R at phi
    vec step_size  # h


cdef struct Whitened:
    # A chain's phi in the terms of one Approximation.
    vec z[N_TISSUE]
    vec a, b, marginal  # the last is M(a, b)


cdef struct Record:
    # Sums over the steps that are kept.
    vec accepted
    vec phi[N_FULL]
    vec metrics[2][2][N_METRICS]  # half of the chain; first or second power; metric


cdef inline vec remainder(
    const Target* target, const vec* y,  # IN
    const Expansion* expansion, const vec* phi,  # IN
    Point* point,  # OUT
) noexcept nogil:
    return energy(target, y, phi, point) - expanded_energy(expansion, phi)


cdef inline void whiten(
    const Approximation* q, const vec* phi,  # IN
    Whitened* out,  # OUT
) noexcept nogil:
    """z = L' d - (base - a by_a - b by_b)."""
    cdef const vec* centre = &q.expansion.centre[0]
    cdef const vec* row
    cdef vec d
    cdef Py_ssize_t i, j
    out.a, out.b = linear_logit(q.expansion, phi[LOGIT]), phi[LOGIT] - centre[LOGIT]
    out.marginal = marginal_energy(q, out.a, out.b)
    for i in range(N_TISSUE):
        row = &q.factor[packed(i)]
        d = phi[i] - centre[i]
        out.z[i] = d / row[i] - (q.base[i] - out.a * q.by_a[i] - out.b * q.by_b[i])
        for j in range(i):
            out.z[j] += row[j] * d


cdef inline void unwhiten(
    const Approximation* q, const Whitened* state,  # IN
    vec* phi,  # OUT
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(N_TISSUE):
        phi[i] = state.z[i] + (q.base[i] - state.a * q.by_a[i] - state.b * q.by_b[i])
    solve_upper(q.factor, N_TISSUE, phi)
    phi[LOGIT] = state.b
    for i in range(N_FULL):
        phi[i] += q.expansion.centre[i]


cdef inline void walk_logit(
    const Approximation* q, vec jump, vec allowance,  # IN
    Whitened* state,  # IN and OUT
) noexcept nogil:
    """Move F by `jump` if M rises by less than `allowance`, an exponential number."""
    cdef vec b = state.b + jump, limit = state.marginal + allowance
    cdef vec a = linear_logit(q.expansion, q.expansion.centre[LOGIT] + b)
    cdef vec marginal = marginal_energy(q, a, b)
    state.a = where_less(marginal, limit, a, state.a)
    state.b = where_less(marginal, limit, b, state.b)
    state.marginal = where_less(marginal, limit, marginal, state.marginal)


cdef inline void copy_where(
    vec chosen, const void* source, Py_ssize_t n_bytes,  # IN
    void* out,  # OUT, in the lanes where `chosen` is 1
) noexcept nogil:
    """For an array or a structure of vecs."""
    cdef vec* values = <vec*> out
    cdef Py_ssize_t k
    for k in range(n_bytes // <Py_ssize_t> sizeof(vec)):
        values[k] = where_less(splat(0), chosen, (<const vec*> source)[k], values[k])


cdef inline void draw_numbers(
    Stream* stream,  # IN and OUT
    Numbers* out,  # OUT
) noexcept nogil:
    draw_normal(stream, N_NORMAL // 2, out.normal)
    draw_exponential(stream, N_EXPONENTIAL, out.exponential)


cdef inline vec move(
    const Target* target, const vec* y, const Approximation* q, vec logit_std,  # IN
    const vec* normal, const vec* exponential,  # IN: the parts of its Numbers
    Chain* chain, Whitened* state,  # IN and OUT
) noexcept nogil:
    """One Metropolis-Hastings step; 1 where it was accepted."""
    cdef Whitened trial
    cdef Point point
    cdef vec phi[N_FULL]
    cdef vec h = chain.step_size, keep = vsqrt(vmax(1.0 - h * h, splat(0)))
    cdef vec after, accepted
    cdef Py_ssize_t i
    trial.a, trial.b, trial.marginal = state.a, state.b, state.marginal
    if target.has_water:
        for i in range(N_WALK):  # 2.4 standard deviations suit a walk in one dimension
            walk_logit(
                q, 2.4 * logit_std * h * h * normal[N_TISSUE + i], exponential[1 + i],
                &trial,
            )
    for i in range(N_TISSUE):
        trial.z[i] = keep * state.z[i] + h * normal[i]
    unwhiten(q, &trial, phi)
    after = remainder(target, y, q.expansion, phi, &point)
    accepted = where_less(after - chain.remainder, exponential[0], q.valid, splat(0))
    copy_where(accepted, &trial, sizeof(Whitened), state)
    copy_where(accepted, phi, sizeof(phi), chain.phi)
    copy_where(accepted, &point, sizeof(Point), &chain.point)
    copy_where(accepted, &after, sizeof(vec), &chain.remainder)
    return accepted


cdef inline void adapt(
    vec accepted,  # IN
    Chain* chain,  # IN and OUT
) noexcept nogil:
    """Lengthen the steps while over 30% of them are accepted, or else shorten them."""
    cdef vec h = chain.step_size * (1.0 + 0.2 * (accepted - 0.3))
    chain.step_size = vmin(vmax(h, splat(0.05)), splat(1))


cdef inline void add_to_record(
    const Chain* chain, vec accepted, int half,  # IN
    Record* record,  # IN and OUT
) noexcept nogil:
    cdef const vec* eigenvalues = &chain.point.values[0]
    cdef vec md = (eigenvalues[0] + eigenvalues[1] + eigenvalues[2]) * (1.0 / 3)
    cdef vec square = dot(eigenvalues, eigenvalues, 3)
    cdef vec positive[3]
    cdef vec even[6]
    cdef vec metrics[N_METRICS]
    cdef int k
    for k in range(3):
        positive[k] = vmax(eigenvalues[k], 1e-3 * vsqrt(square) + 1e-30)
    even_elements(chain.phi + FIRST_V, chain.point.frame, even)
    metrics[0], metrics[2] = chain.point.f, md
    # FA^2 = 3/2 (1 - 3 MD^2 / |D|^2), and MK is clipped as its map is.
    metrics[1] = vsqrt(vmax(1.5 - 4.5 * md * md / square, splat(0)))
    metrics[3] = vmin(vmax(mean_kurtosis(positive, even), splat(-3.0 / 7)), splat(10))
    record.accepted += accepted
    for k in range(N_FULL):
        record.phi[k] += chain.phi[k]
    for k in range(N_METRICS):
        record.metrics[half][0][k] += metrics[k]
        record.metrics[half][1][k] += metrics[k] * metrics[k]
