"""Fisher weights of many volumes and tissue samples."""

from information cimport MAX_COMPARTMENTS, Noise, make_noise, weigh
from simd cimport LANES, lane, splat, vec


def weighted_amplitudes(
    double[:, ::1] exponents, double snr, double centre, const double[::1] series
):
    """Apply `weigh` to each column. IN and OUT exponents (n_compartments, n)."""
    cdef Noise noise = make_noise(snr, centre, series)
    cdef Py_ssize_t n = exponents.shape[0], count = exponents.shape[1], block, c, i
    cdef vec values[MAX_COMPARTMENTS]
    if n > MAX_COMPARTMENTS:
        raise ValueError("too many compartments")
    with nogil:
        for block in range(count // LANES):
            for c in range(n):
                values[c] = (<vec*> &exponents[c, block * LANES])[0]
            weigh(&noise, values, n)
            for c in range(n):
                (<vec*> &exponents[c, block * LANES])[0] = values[c]
        for i in range(count - count % LANES, count):
            for c in range(n):
                values[c] = splat(exponents[c, i])
            weigh(&noise, values, n)
            for c in range(n):
                exponents[c, i] = lane(values[c], 0)
