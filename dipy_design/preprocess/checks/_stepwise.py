"""Stepwise regression: the few columns that explain a vector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Among hundreds of columns, chance gives no coefficient this many standard errors.
_CERTAIN = 5.0


class Selection(NamedTuple):
    """The chosen columns, their coefficients, and the residuals (N,)."""

    chosen: list[int]
    sizes: np.ndarray
    residuals: np.ndarray


def select(
    columns: np.ndarray,
    target: np.ndarray,
    least: np.ndarray,
    head_start: np.ndarray,
    freedom: int,
    most: int,
    scale_of: Callable[[np.ndarray], np.ndarray],
) -> Selection:
    """Explain `target` (N,), whose errors are at least 1, by few `columns` (N, K).

    A coefficient must be `least` (K,) in size, and `head_start` (K,) is added to a
    column's gain in χ². The target has `freedom` degrees of freedom, and takes the
    `most` columns. `scale_of` gives the true errors (N,) from residuals.
    """
    chosen = _grow(columns, target, least, head_start, most)
    while True:  # each round drops a column
        inverse = np.linalg.pinv(columns[:, chosen])
        sizes = inverse @ target
        residuals = target - columns[:, chosen] @ sizes
        residuals *= np.sqrt(len(target) / (freedom - len(chosen)))
        errors = np.linalg.norm(inverse * np.maximum(scale_of(residuals), 1), axis=1)
        scores = np.where(np.abs(sizes) < least[chosen], 0, np.abs(sizes) / errors)
        if not chosen or scores.min() > _CERTAIN:
            return Selection(chosen, sizes, residuals)
        del chosen[np.argmin(scores)]


def _grow(
    columns: np.ndarray,
    target: np.ndarray,
    least: np.ndarray,
    head_start: np.ndarray,
    most: int,
) -> list[int]:
    """Take the column that lowers χ² most, for as long as one is large and certain."""
    columns, target = columns.copy(), target.copy()
    negligible = 1e-6 * np.sum(columns**2, axis=0) + 1e-6
    chosen: list[int] = []
    for _ in range(most):
        squares, products = np.einsum("ij,ij->j", columns, columns), target @ columns
        sizes = np.where(squares > negligible, products / (squares + 1e-300), 0)
        gains = sizes * products
        worthy = (np.abs(sizes) > least) & (gains > _CERTAIN**2)
        if not worthy.any():
            break
        best = int(np.argmax(np.where(worthy, gains + head_start, 0)))
        chosen.append(best)
        unit = columns[:, best] / np.sqrt(squares[best])
        target -= unit * (unit @ target)
        columns -= np.outer(unit, unit @ columns)
    return chosen
