# Cython sees `vec` as a double so that it accepts the arithmetic operators; the
# C compiler sees a vector. A scalar becomes a vec through splat() or arithmetic
# with one, never by assignment or division, and vecs are compared through the
# functions here.

cdef extern from "simd.h" nogil:
    ctypedef double vec
    enum: LANES
    void prefetch(const void* address)  # which need not be valid
    vec splat(double x)
    double lane(vec x, int i)
    double lane_sum(vec x)
    vec where_less(vec a, vec b, vec yes, vec no)  # `no` if a or b is NaN
    bint any_less(vec a, vec b)
    vec vmin(vec a, vec b)  # b if either is NaN
    vec vmax(vec a, vec b)
    vec vabs(vec x)
    vec vsqrt(vec x)
    vec vexp(vec x)
    vec vlog(vec x)
    void exp_each(vec* x, Py_ssize_t n)  # in place, and faster than a loop
    void log_each(vec* x, Py_ssize_t n)
