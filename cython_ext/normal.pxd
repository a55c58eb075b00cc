# Normal equations of a design matrix that all lanes share.

from linalg cimport MAX_PARAMS, Panels, as_panels, multiply, packed, padded
from simd cimport vec


cdef struct Design:
    # The C view of a core._panels.DesignMatrix.
    Py_ssize_t n_volumes
    Py_ssize_t n_params
    Panels rows  # X
    Panels columns  # X'
    Panels products  # the distinct elements of x x', for each volume
    const int* index
    const double* factor


cdef inline Design as_design(matrix) except *:
    """View `matrix`, which the caller keeps alive."""
    cdef Design design
    cdef const int[::1] index = matrix.products.index
    cdef const double[::1] factor = matrix.products.factor
    cdef Py_ssize_t n = matrix.rows.shape[0], p = matrix.rows.shape[1]
    if p > MAX_PARAMS or index.shape[0] != packed(p) or factor.shape[0] != packed(p):
        raise ValueError("the design matrix has the wrong shape")
    design.n_volumes, design.n_params = n, p
    design.rows = as_panels(matrix.row_panels, n, p)
    design.columns = as_panels(matrix.column_panels, p, n)
    design.products = as_panels(matrix.product_panels, len(matrix.products.left), n)
    design.index, design.factor = &index[0], &factor[0]
    return design


cdef inline void normal_matrix(
    const Design* design, const vec* weights,  # IN
    vec* work, vec* out,  # OUT
) noexcept nogil:
    """out = X' diag(weights) X, packed. `work` has room for padded(packed(P))."""
    cdef const int* index = design.index
    cdef const double* factor = design.factor
    cdef Py_ssize_t k
    multiply(&design.products, weights, work)
    for k in range(packed(design.n_params)):
        out[k] = work[index[k]] * factor[k]
