"""Filters of groups of neighbouring patches, for data whose noise has variance 1.

A group is a matrix with one column for each of its GROUP voxels, which holds that
voxel's patch for every component. Each filter is a few products of such matrices.
"""

import numpy as np

from libc.math cimport sqrt

from linalg cimport aligned
from simd cimport LANES, lane_sum, splat, vec

cdef enum:
    GROUP = 64
    VECS = GROUP // LANES
    # A tile of a product stays in the registers.
    TILE_ROWS = 6
    TILE_VECS = 2 + 2 * (LANES // 8)

GROUP_SIZE = GROUP


cdef struct Group:
    const int* members
    Py_ssize_t n_members
    const int* patches
    Py_ssize_t patch_size
    Py_ssize_t n_components


def find_groups(
    const int[::1] numbers, const Py_ssize_t[::1] places, const Py_ssize_t[::1] steps
):
    """Groups (g, GROUP) that cover all voxels; those that are not full end in -1.

    A voxel that is in no group yet starts one, with the first that its `steps` reach.
    `numbers` is a flat image with a margin, of each voxel's number or else -1, and
    `places` (n,) are the voxels' positions in it.
    """
    found = np.empty((places.shape[0], GROUP), dtype=np.intc)
    cdef int[:, ::1] groups = found
    cdef unsigned char[::1] covered = np.zeros(places.shape[0], dtype=np.uint8)
    cdef Py_ssize_t voxel, k, size, count = 0
    cdef int other
    for voxel in range(places.shape[0]):
        if covered[voxel]:
            continue
        size = 0
        for k in range(steps.shape[0]):
            other = numbers[places[voxel] + steps[k]]
            if other >= 0:
                groups[count, size], covered[other] = other, True
                size += 1
                if size == GROUP:
                    break
        for k in range(size, GROUP):
            groups[count, k] = -1
        count += 1
    return found[:count].copy()


cdef void product(
    const double* a, Py_ssize_t n_rows, Py_ssize_t n_inner, bint transposed,
    const double* b, double* out,
) noexcept nogil:
    """out (n_rows, GROUP) = a @ b. If `transposed`, a is stored as (n_inner, GROUP)."""
    cdef vec sums[TILE_ROWS][TILE_VECS]
    cdef const double* rows[TILE_ROWS]
    cdef const vec* right
    cdef Py_ssize_t band, tile, i, j, k, step = GROUP if transposed else 1
    cdef int r, c
    for band in range(VECS // TILE_VECS):
        j = band * TILE_VECS
        for tile in range((n_rows + TILE_ROWS - 1) // TILE_ROWS):
            i = tile * TILE_ROWS
            for r in range(TILE_ROWS):  # past the end, the last row is done again
                rows[r] = a + min(i + r, n_rows - 1) * (1 if transposed else n_inner)
                for c in range(TILE_VECS):
                    sums[r][c] = splat(0)
            for k in range(n_inner):
                right = <const vec*> b + k * VECS + j
                for r in range(TILE_ROWS):
                    for c in range(TILE_VECS):
                        sums[r][c] += right[c] * rows[r][k * step]
            for r in range(TILE_ROWS):
                for c in range(TILE_VECS):
                    (<vec*> out)[min(i + r, n_rows - 1) * VECS + j + c] = sums[r][c]


cdef void invert_with_ridge(double* a, double ridge) noexcept nogil:
    """a <- inv(a + ridge I) for a positive semidefinite a, by Gauss-Jordan."""
    cdef vec pivot_row[VECS]
    cdef vec kept[VECS]  # 0 in the pivot's column, which becomes that of the inverse
    cdef vec* row
    cdef double scale, factor
    cdef Py_ssize_t i, j, k
    for k in range(GROUP):
        scale, a[k * GROUP + k] = 1 / (a[k * GROUP + k] + ridge), 1
        for j in range(VECS):
            pivot_row[j], kept[j] = (<vec*> a)[k * VECS + j] * scale, splat(1)
        (<double*> kept)[k] = 0
        for i in range(GROUP):
            row, factor = <vec*> a + i * VECS, a[i * GROUP + k]
            for j in range(VECS):
                row[j] = row[j] * kept[j] - pivot_row[j] * factor
        for j in range(VECS):
            (<vec*> a)[k * VECS + j] = pivot_row[j]


cdef void gather(
    const Group* group, const float[:, ::1] values, const double* whiten,  # IN
    double* x, double* means,  # OUT: the white patches less their means, and those
    double* work,
) noexcept nogil:
    """Outside the mask, a patch has the values of its centre."""
    cdef Py_ssize_t size = group.patch_size, n = group.n_members, j, p, c
    cdef const float* voxels[GROUP]
    cdef int voxel
    cdef double mean
    cdef double* row
    for p in range(size):
        for j in range(n):
            voxel = group.patches[group.members[j] * size + p]
            voxels[j] = &values[group.members[j] if voxel < 0 else voxel, 0]
        for c in range(group.n_components):
            row = work + (c * size + p) * GROUP
            for j in range(n):
                row[j] = voxels[j][c]
            for j in range(n, GROUP):
                row[j] = 0
    for c in range(size * group.n_components):
        row = work + c * GROUP
        means[c] = mean = row_sum(row) / n
        for j in range(n):
            row[j] -= mean
    mix_patches(group, whiten, work, x)


cdef inline double row_sum(const double* row) noexcept nogil:
    cdef vec total = splat(0)
    cdef Py_ssize_t j
    for j in range(VECS):
        total += (<const vec*> row)[j]
    return lane_sum(total)


cdef void mix_patches(
    const Group* group, const double* matrix, const double* x, double* out
) noexcept nogil:
    cdef Py_ssize_t c, size = group.patch_size
    for c in range(group.n_components):
        product(matrix, size, size, False, x + c * size * GROUP, out + c * size * GROUP)


cdef void scatter(
    const Group* group, const double* x, const double* means,  # IN
    float[:, ::1] sums, Py_ssize_t first,  # OUT
) noexcept nogil:
    cdef Py_ssize_t size = group.patch_size, j, p, c
    cdef int voxel
    cdef float* own
    for p in range(size):
        for j in range(group.n_members):
            voxel = group.patches[group.members[j] * size + p]
            if voxel >= 0:
                own = &sums[voxel - first, 0]
                for c in range(group.n_components):
                    own[c] += x[(c * size + p) * GROUP + j] + means[c * size + p]


cdef void threshold(
    const double* x, Py_ssize_t n_rows, double level,  # IN
    double* out, double* work,
) noexcept nogil:
    """Keep the components of x whose squared singular value s is above `level`.

    They are scaled by s / (s + level), and two steps of ``3 f² - 2 f³`` then drive
    that toward 0 or 1. This is much faster than a singular value decomposition.
    """
    cdef double* f = work
    cdef double* square = work + GROUP * GROUP
    cdef double* cube = work + 2 * GROUP * GROUP
    cdef Py_ssize_t i
    product(x, GROUP, n_rows, True, x, f)
    invert_with_ridge(f, level)
    for i in range(GROUP * GROUP):
        f[i] *= -level
    for i in range(GROUP):
        f[i * GROUP + i] += 1
    for _ in range(2):
        product(f, GROUP, GROUP, False, f, square)
        product(square, GROUP, GROUP, False, f, cube)
        for i in range(GROUP * GROUP):
            f[i] = 3 * square[i] - 2 * cube[i]
    product(x, n_rows, GROUP, False, f, out)


cdef void wiener(
    const double* x, const double* q, Py_ssize_t n_rows, double ridge,  # IN
    double* out, double* work,
) noexcept nogil:
    """out = q inv(q'q + ridge I) q' x, which is ``C inv(C + ridge I) x``, C = q q'."""
    cdef double* inverse = work
    cdef double* cross = work + GROUP * GROUP
    cdef double* weights = work + 2 * GROUP * GROUP
    product(q, GROUP, n_rows, True, q, inverse)
    invert_with_ridge(inverse, ridge)
    product(q, GROUP, n_rows, True, x, cross)
    product(inverse, GROUP, GROUP, False, cross, weights)
    product(q, n_rows, GROUP, False, weights, out)


def filter_groups(
    const float[:, ::1] values,
    const float[:, ::1] pilot,
    const int[:, ::1] groups,
    const int[:, ::1] patches,
    const double[:, ::1] whiten,
    const double[:, ::1] colour,
    double strength,
    float[:, ::1] sums,
    Py_ssize_t first,
):
    """Add each group's estimates of `values` (n, K) to `sums`, from voxel `first` on.

    Without a `pilot` (n, K), the estimate keeps what is `strength` times as strong as
    noise can be. With one, it is Wiener's for the pilot's covariance in the group, and
    noise of the variance `strength`. `patches` (n, P) has the voxels around each, or
    -1; `whiten` (P, P) makes their noise independent, and `colour` is its inverse.
    """
    cdef Py_ssize_t size = patches.shape[1], n_rows = size * values.shape[1], g
    cdef bint guided = pilot is not None
    if (
        values.shape[0] != patches.shape[0] or sums.shape[1] != values.shape[1]
        or (guided and tuple(pilot.shape) != tuple(values.shape))
        or groups.shape[1] != GROUP
        or {whiten.shape[0], whiten.shape[1], colour.shape[0], colour.shape[1]} != {size}
    ):
        raise ValueError("the denoiser's arrays do not agree in shape")
    cdef double[::1] buffer = np.empty(3 * GROUP * (n_rows + GROUP) + n_rows + 8)
    cdef double* x = <double*> aligned(buffer)
    cdef double* q = x + n_rows * GROUP
    cdef double* out = q + n_rows * GROUP
    cdef double* work = out + n_rows * GROUP
    cdef double* means = work + 3 * GROUP * GROUP
    cdef Group group = Group(NULL, 0, &patches[0, 0], size, values.shape[1])
    cdef double edge
    with nogil:
        for g in range(groups.shape[0]):
            group.members, group.n_members = &groups[g, 0], GROUP
            while group.members[group.n_members - 1] < 0:
                group.n_members -= 1
            if guided:
                gather(&group, pilot, &whiten[0, 0], q, means, out)
            gather(&group, values, &whiten[0, 0], x, means, out)
            if guided:
                wiener(x, q, n_rows, strength * group.n_members, out, work)
            else:
                edge = sqrt(n_rows) + sqrt(group.n_members)  # noise's singular value
                threshold(x, n_rows, strength * edge * edge, out, work)
            mix_patches(&group, &colour[0, 0], out, x)
            scatter(&group, x, means, sums, first)
