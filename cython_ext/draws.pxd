# Random numbers, from a stream of its own in each lane.
#
# The generator is SFC64, and gives the bits that NumPy's does. Drawing from NumPy, one
# number at a time, would take a fifth of a Markov chain's time. A stream for each voxel
# also keeps its chain apart from how the voxels are grouped.

from libc.math cimport M_PI
from libc.stdint cimport uint64_t

from simd cimport log_each, vec, vsqrt

cdef extern from "simd.h" nogil:
    ctypedef uint64_t uvec
    vec from_bits(uvec x)


cdef struct Stream:
    uvec a, b, c, counter


cdef inline void seed_lane(
    Stream* stream,  # OUT
    Py_ssize_t lane, const uint64_t* words,  # IN: three random words
) noexcept nogil:
    (<uint64_t*> &stream.a)[lane] = words[0]
    (<uint64_t*> &stream.b)[lane] = words[1]
    (<uint64_t*> &stream.c)[lane] = words[2]
    (<uint64_t*> &stream.counter)[lane] = 0


cdef inline vec uniform(Stream* stream) noexcept nogil:  # IN and OUT
    """Uniform on (0, 1]. The top 52 bits are the mantissa of a number in [1, 2)."""
    cdef uvec bits = stream.a + stream.b + stream.counter
    stream.counter = stream.counter + 1
    stream.a = stream.b ^ (stream.b >> 11)
    stream.b = stream.c + (stream.c << 3)
    stream.c = ((stream.c << 24) | (stream.c >> 40)) + bits
    return 2.0 - from_bits((bits >> 12) | 0x3ff0000000000000ULL)


cdef inline void draw_exponential(
    Stream* stream,  # IN and OUT
    Py_ssize_t count, vec* out,  # OUT
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = uniform(stream)
    log_each(out, count)
    for i in range(count):
        out[i] = -out[i]


cdef inline vec sine(vec x) noexcept nogil:
    """Taylor's series, to 2e-14 for |x| <= pi / 4."""
    cdef vec y = x * x
    cdef vec tail = 1.0 / 362880 + y * (-1.0 / 39916800 + y * (1.0 / 6227020800.0))
    return x + x * y * (-1.0 / 6 + y * (1.0 / 120 + y * (-1.0 / 5040 + y * tail)))


cdef inline void draw_normal(
    Stream* stream,  # IN and OUT
    Py_ssize_t n_pairs, vec* out,  # OUT: 2 n_pairs
) noexcept nogil:
    """Box and Muller: sqrt(2 e) (cos t, sin t), with e exponential and t uniform."""
    cdef vec radius, s, c
    cdef Py_ssize_t i
    draw_exponential(stream, n_pairs, out)
    for i in range(n_pairs):
        s = sine((uniform(stream) - 0.5) * (M_PI / 2))  # of t / 4
        s, c = 2.0 * s * vsqrt(1.0 - s * s), 1.0 - 2.0 * s * s  # of t / 2
        radius = vsqrt(2.0 * out[i])
        out[i], out[n_pairs + i] = radius * (c * c - s * s), radius * (2.0 * s * c)
