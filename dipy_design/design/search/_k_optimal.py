"""Directions that minimise the condition number of a tensor's design matrix."""

from dataclasses import dataclass
from functools import cache
from numbers import Integral

import numpy as np

from dipy_design.core._sphere import (
    even_directions,
    quadrature,
    spiral_directions,
    unit_vectors,
)
from dipy_design.core._threads import progress_bar, serial_blas
from dipy_design.core._validation import Seed, generator, whole
from dipy_design.signals._tensors import exponents, multiplicities, profile_rows

_ORDERS = (2, 4, 6)
_MAX_DIRECTIONS = 2000
#: Relative excess over the bound at which the search stops.
_AT_BOUND = 1e-6
#: Starts for each order. Budgets are counts, not times, so a seed fixes the result.
_STARTS = {2: 12, 4: 48, 6: 30}
#: Sharpness of the smoothed condition number, and L-BFGS steps, for each start.
_SCREENING = (40, 70)
#: The rounds that follow: how many of the best sets enter, sharpness and steps.
_ROUNDS = ((6, 200, 200), (3, 2e3, 400), (1, 2e4, 800), (1, 2e5, 800))


@dataclass(frozen=True, eq=False)
class KOptimalDesign:
    """K-optimal directions, beside as many evenly spread ones.

    Variances are those of the least-squares diffusivity profile, for
    independent noise of variance 1 on each measured diffusivity. They have no
    unit, and neither have the condition numbers.

    Attributes
    ----------
    directions : ndarray, shape (N, 3)
        Unit vectors. Rotating them changes the condition number.
    order : int
        Order of the diffusivity tensor.
    condition_number : float
        Ratio of the design matrix's largest singular value to its smallest.
    bound : float
        Lower bound on the condition number of any number of directions.
    variance : float
        Mean over the sphere of the variance of the fitted profile.
    variance_range : tuple of float
        The smallest and the largest variance on the sphere.
    even_directions : ndarray, shape (N, 3)
        Unit vectors spread by electrostatic repulsion.
    even_condition_number, even_variance : float
        The same figures for `even_directions`.
    even_variance_range : tuple of float
        The smallest and the largest variance with `even_directions`.
    """

    directions: np.ndarray
    order: int
    condition_number: float
    bound: float
    variance: float
    variance_range: tuple[float, float]
    even_directions: np.ndarray
    even_condition_number: float
    even_variance: float
    even_variance_range: tuple[float, float]


def k_optimal(n_directions: int, *, order: int = 4, rng: Seed = 0) -> KOptimalDesign:
    """Find directions whose design matrix has the smallest condition number.

    A semidefinite program gives a lower bound and the moments that attain it
    [1]_. Directions are fitted to those moments. Where they cannot match them,
    the condition number itself is minimised from several starts.

    Parameters
    ----------
    n_directions : int
        At least the tensor's number of elements (6, 15 or 28); at most 2000.
    order : {2, 4, 6}, optional
        Order of the diffusivity tensor.
    rng : int or numpy.random.Generator, optional
        Seed of the starts.

    Returns
    -------
    KOptimalDesign
        The directions, their condition number and the bound, with evenly spread
        directions for comparison.

    Raises
    ------
    ValueError
        If the order is not 2, 4 or 6, or there are too few or too many
        directions.

    Notes
    -----
    A low condition number is not a low variance: the fitted profile is noisier
    than with evenly spread directions. Compare ``variance`` and
    ``even_variance`` before scanning.

    References
    ----------
    .. [1] Alipoor M, Gu IYH, Mehnert A, Maier SE, Starck G. K-optimal gradient
       encoding scheme for fourth-order tensor-based diffusion profile imaging.
       BioMed Research International 2015, 760230.
    """
    order = checked_order(order)
    n_directions = whole("n_directions", n_directions)
    check_direction_count(n_directions, order)
    if n_directions > _MAX_DIRECTIONS:
        raise ValueError(
            f"{n_directions} directions are above the limit of {_MAX_DIRECTIONS}; "
            "design fewer and repeat them, which keeps the condition number"
        )
    random = generator(rng)
    with serial_blas():
        directions = _search(n_directions, order, random)
        directions.setflags(write=False)
        even = even_directions(n_directions)
        variance, variance_range = _profile_variance(directions, order)
        even_variance, even_variance_range = _profile_variance(even, order)
        return KOptimalDesign(
            directions=directions,
            order=order,
            condition_number=_condition_number(directions, order),
            bound=_relaxation(order)[0],
            variance=variance,
            variance_range=variance_range,
            even_directions=even,
            even_condition_number=_condition_number(even, order),
            even_variance=even_variance,
            even_variance_range=even_variance_range,
        )


def checked_order(order: int) -> int:
    """`order` as an int, if it is one that we design for."""
    if isinstance(order, Integral) and order % 2:
        raise ValueError(
            f"order {order} is odd, but diffusion is the same in opposite "
            "directions; use 2, 4 or 6"
        )
    if not isinstance(order, Integral) or order not in _ORDERS:
        raise ValueError(f"order {order!r} is not supported; use 2, 4 or 6")
    return int(order)


def check_direction_count(n_directions: int, order: int) -> None:
    """Refuse fewer directions than the tensor has elements."""
    needed = len(exponents(order))
    if n_directions < needed:
        lower = " or a lower order" if order > 2 else ""
        raise ValueError(
            f"{n_directions} directions cannot determine the {needed} elements of a "
            f"tensor of order {order}; use at least {needed} directions{lower}"
        )


def _condition_number(directions: np.ndarray, order: int) -> float:
    return float(np.linalg.cond(profile_rows(directions, order)))


def _element_of_sum(first: int, second: int) -> np.ndarray:
    """Index of the product of two monomials, for each pair of these two orders."""
    sums = exponents(first)[:, None] + exponents(second)
    return (sums[:, :, None] == exponents(first + second)).all(axis=-1).argmax(axis=-1)


@cache
def _moment_basis(order: int) -> np.ndarray:
    """The matrices (n_elements, n_elements, n_moments) of Alipoor's eq. 8."""
    one_hot = np.eye(len(exponents(2 * order)))[_element_of_sum(order, order)]
    return one_hot * np.outer(multiplicities(order), multiplicities(order))[..., None]


@cache
def _relaxation(order: int) -> tuple[float, np.ndarray]:
    """The bound, and the mean monomials of degree 2 `order` that attain it.

    Minimises alpha subject to I <= M(q) <= alpha I. The condition number
    ignores scale, so q is normalised afterwards.
    """
    import clarabel
    from scipy import sparse

    basis = _moment_basis(order)
    size, _, n_moments = basis.shape
    # Clarabel packs a triangle, with sqrt(2) on the elements off the diagonal.
    row, column = np.tril_indices(size)
    identity = (row == column).astype(float)[:, None]
    packed = basis[row, column] * np.where(identity, 1, np.sqrt(2))
    scale = np.linalg.norm(packed, axis=0)
    packed /= scale
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"  # serial, so the same on any machine
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((n_moments + 1, n_moments + 1)),
        np.append(np.zeros(n_moments), 1.0),
        sparse.csc_matrix(np.block([[-packed, 0 * identity], [packed, -identity]])),
        np.append(-identity, 0 * identity),
        [clarabel.PSDTriangleConeT(size)] * 2,
        settings,
    ).solve()
    if solution.status != clarabel.SolverStatus.Solved:
        raise RuntimeError(f"Clarabel found no K-optimal bound: {solution.status}")
    moments = np.array(solution.x[:-1]) / scale
    # The dual objective is a lower bound, to within the solver's tolerance.
    bound = float(np.sqrt(solution.obj_val_dual) * (1 - settings.tol_feas))
    # The mean of |g| ** (2 * order), which is 1 for unit vectors (eq. 10).
    total = np.diag(basis @ moments) @ (1 / multiplicities(order))
    return bound, moments / total


@cache
def _derivative(order: int) -> np.ndarray:
    """Map (n_lower, 3, n_elements) from rows of `order` - 1 to the rows' gradient."""
    return order * np.eye(len(exponents(order)))[_element_of_sum(order - 1, 1)]


def _row_slopes(directions: np.ndarray, order: int) -> np.ndarray:
    """Gradient (N, 3, n_elements) of `profile_rows` along the sphere."""
    derivative = _derivative(order)
    slopes = profile_rows(directions, order - 1) @ derivative.reshape(
        len(derivative), -1
    )
    slopes = slopes.reshape(len(directions), 3, -1)
    return slopes - directions[:, :, None] * (directions[:, None] @ slopes)


def _match_moments(directions: np.ndarray, order: int, steps: int = 80) -> np.ndarray:
    """Move `directions` towards the optimal moments, by Levenberg-Marquardt."""
    moments = _relaxation(order)[1]
    basis = _moment_basis(order)
    # With these weights the misfit is the Frobenius distance between the two M.
    norms = np.linalg.norm(basis, axis=(0, 1))
    target = norms * moments
    weights = norms / (multiplicities(2 * order) * len(directions))

    def misfit(points: np.ndarray) -> np.ndarray:
        return profile_rows(points, 2 * order).sum(axis=0) * weights - target

    residual = misfit(directions)
    damping = 1.0 / len(directions)
    for _ in range(steps):
        if residual @ residual < 1e-24:
            break
        jacobian = _row_slopes(directions, 2 * order).reshape(directions.size, -1)
        jacobian *= weights
        gram = jacobian.T @ jacobian + damping * np.eye(len(target))
        step = jacobian @ np.linalg.solve(gram, residual)
        trial = unit_vectors(directions - step.reshape(-1, 3))
        trial_residual = misfit(trial)
        shrinkage = (trial_residual @ trial_residual) / (residual @ residual)
        if shrinkage < 1:
            directions, residual = trial, trial_residual
            if shrinkage > 1 - 1e-4:
                break
            damping = max(damping / 3, 1e-12)
        else:
            damping *= 4
    return directions


def _smooth_condition(
    flat: np.ndarray, order: int, sharpness: float
) -> tuple[float, np.ndarray]:
    """A smooth upper bound on log cond(M), and its gradient in the vectors `flat`.

    The extreme eigenvalues, which are multiple at the optimum and have no
    gradient there, give way to power means.
    """
    vectors = flat.reshape(-1, 3)
    length = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
    directions = vectors / length
    rows = profile_rows(directions, order)
    values, axes = np.linalg.eigh(rows.T @ rows)
    values = np.maximum(values, 1e-15 * values[-1])
    top = (values / values[-1]) ** sharpness
    bottom = (values[0] / values) ** sharpness
    top_sum, bottom_sum = top.sum(), bottom.sum()
    value = np.log(values[-1] / values[0]) + np.log(top_sum * bottom_sum) / sharpness
    by_value = (top / top_sum - bottom / bottom_sum) / values
    by_row = rows @ ((2 * by_value * axes) @ axes.T)
    gradient = (_row_slopes(directions, order) @ by_row[:, :, None])[..., 0]
    return float(value), (gradient / length).ravel()


def _descend(
    directions: np.ndarray, order: int, sharpness: float, steps: int
) -> tuple[float, np.ndarray]:
    """The smoothed criterion and the directions after `steps` of L-BFGS."""
    from scipy.optimize import minimize

    found = minimize(
        _smooth_condition,
        directions.ravel(),
        args=(order, sharpness),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": steps, "maxcor": 20, "ftol": 1e-13, "gtol": 1e-9},
    )
    return found.fun, unit_vectors(found.x.reshape(-1, 3))


def _search(n: int, order: int, rng: np.random.Generator) -> np.ndarray:
    """The best directions (n, 3) from many starts, or the first at the bound."""
    goal = _relaxation(order)[0] * (1 + _AT_BOUND)
    n_starts = _STARTS[order]
    ranked: list[tuple[float, np.ndarray]] = []
    with progress_bar(n_starts + len(_ROUNDS), "K-optimal directions") as bar:
        for attempt in range(n_starts):
            start = unit_vectors(rng.standard_normal((n, 3)))
            if attempt >= n_starts // 3:
                # Local minima differ in how many directions each cluster holds,
                # so move just two directions of a good set.
                kept = rng.permutation(n)[2:]
                start[kept] = ranked[attempt % min(3, len(ranked))][1][kept]
            start = _match_moments(start, order)
            if _condition_number(start, order) <= goal:
                return start
            ranked = _distinct([*ranked, _descend(start, order, *_SCREENING)])
            bar.update()
        for count, sharpness, steps in _ROUNDS:
            ranked = _distinct(
                [
                    _descend(found, order, sharpness, steps)
                    for _, found in ranked[:count]
                ]
            )
            bar.update()
    best = ranked[0][1]
    # Smoothing stops a little short of a bound that the moments can reach.
    matched = _match_moments(best, order, steps=300)
    return min(best, matched, key=lambda found: _condition_number(found, order))


def _distinct(
    results: list[tuple[float, np.ndarray]],
) -> list[tuple[float, np.ndarray]]:
    """The results from best to worst, one of each value."""
    results = sorted(results, key=lambda result: result[0])
    gaps = np.diff([value for value, _ in results], prepend=-np.inf)
    return [result for result, gap in zip(results, gaps, strict=True) if gap > 1e-5]


def _profile_variance(
    directions: np.ndarray, order: int
) -> tuple[float, tuple[float, float]]:
    """Mean and range over the sphere of the fitted profile's variance."""
    from scipy.optimize import minimize

    _, singular, axes = np.linalg.svd(profile_rows(directions, order), False)

    def variance(vectors: np.ndarray) -> np.ndarray:
        rows = profile_rows(unit_vectors(vectors), order)
        return np.sum((rows @ axes.T / singular) ** 2, axis=-1)

    grid = spiral_directions(10_000)
    on_grid = variance(grid)

    def extreme(sign: int) -> float:
        start = grid[np.argmin(sign * on_grid)]
        found = minimize(lambda vector: sign * np.log(variance(vector)), start)
        return float(variance(found.x))

    points, weights = quadrature()
    return float(weights @ variance(points)), (extreme(1), extreme(-1))
