# The values of core.Status, and when a sample is left out.

cdef enum:
    FAILED = 1
    SAMPLES_LEFT_OUT = 2
    NOT_CONVERGED = 8
    NOT_POSITIVE = 16


cdef inline double least_share() noexcept nogil:
    # In a fit of the log signal, a sample below this share of the voxel's largest
    # is a 0 that some tool has clipped, and is left out like one.
    return 3e-6
