"""Stepwise regression: the few drifts, steps and odd volumes that explain a vector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Among hundreds of columns, chance gives no coefficient this many standard errors.
_CERTAIN = 5.0


class Terms:
    """The K columns for N volumes at `times`; each spans 0 to 1.

    They are two drifts, a step at each volume but the first, and each volume alone. As
    a matrix they would not fit in the memory for a long scan.
    """

    def __init__(self, times: np.ndarray) -> None:
        n, ramp = len(times), (times - times[0]) / np.ptp(times)
        self._drifts = np.column_stack([ramp, 4 * ramp * (1 - ramp)])
        self.kinds = np.repeat(["drift", "step", "odd"], [2, n - 1, n])
        #: The volume of each odd term, and the first after each step.
        self.volumes = np.r_[0, 0, 1:n, :n]

    def columns(self, chosen: list[int]) -> np.ndarray:
        """Some of them (N, k)."""
        after = np.arange(len(self._drifts))[:, None] - self.volumes[chosen]
        found = np.where(self.kinds[chosen] == "odd", after == 0, after >= 0)
        drifts = self._drifts[:, np.minimum(chosen, 1).astype(int)]
        return np.where(self.kinds[chosen] == "drift", drifts, found)

    def products(self, values: np.ndarray, power: int = 1) -> np.ndarray:
        """Those (K, ...) of every column, to a `power`, with `values` (N, ...)."""
        later = np.cumsum(values[::-1], axis=0)[-2::-1]
        return np.concatenate([self._drifts.T**power @ values, later, values])


class Selection(NamedTuple):
    """The chosen columns, their coefficients, and the residuals (N,)."""

    chosen: list[int]
    sizes: np.ndarray
    residuals: np.ndarray


def select(
    terms: Terms,
    target: np.ndarray,
    errors: np.ndarray,
    known: np.ndarray,
    least: np.ndarray,
    head_start: np.ndarray,
    most: int,
    scale_of: Callable[[np.ndarray], np.ndarray],
) -> Selection:
    """Explain by few `terms` what the `known` columns (N, P) leave of `target` (N,).

    Its `errors` (N,) are the least, and `scale_of` gives the factor on them from the
    residuals, which are in their unit. A coefficient must be `least` (K,) in size, and
    `head_start` (K,) is added to a column's gain in χ². It takes the `most` columns.
    """
    basis = np.linalg.qr(known / errors[:, None])[0]
    target = target / errors - basis @ (basis.T @ (target / errors))
    chosen = _grow(terms, target, errors, basis, least, head_start, most)
    freedom = max(len(target) - known.shape[1], 1)
    while True:  # each round drops a column
        columns = terms.columns(chosen) / errors[:, None]
        columns -= basis @ (basis.T @ columns)
        inverse = np.linalg.pinv(columns.T @ columns, hermitian=True) @ columns.T
        sizes = inverse @ target
        residuals = target - columns @ sizes
        residuals *= np.sqrt(len(target) / (freedom - len(chosen)))
        spreads = np.linalg.norm(inverse * np.maximum(scale_of(residuals), 1), axis=1)
        scores = np.where(np.abs(sizes) < least[chosen], 0, np.abs(sizes) / spreads)
        if not chosen or scores.min() > _CERTAIN:
            return Selection(chosen, sizes, residuals)
        del chosen[np.argmin(scores)]


def _grow(
    terms: Terms,
    target: np.ndarray,
    errors: np.ndarray,
    basis: np.ndarray,
    least: np.ndarray,
    head_start: np.ndarray,
    most: int,
) -> list[int]:
    """Take the column that lowers χ² most, for as long as one is large and certain."""
    whole = terms.products(errors**-2, power=2)
    squares = whole - np.sum(terms.products(basis / errors[:, None]) ** 2, axis=1)
    negligible = 1e-6 * squares + 1e-10 * whole + 1e-6
    chosen: list[int] = []
    for _ in range(most):
        products = terms.products(target / errors)
        sizes = np.where(squares > negligible, products / (squares + 1e-300), 0)
        gains = sizes * products
        worthy = (np.abs(sizes) > least) & (gains > _CERTAIN**2)
        if not worthy.any():
            break
        chosen.append(int(np.argmax(np.where(worthy, gains + head_start, 0))))
        unit = terms.columns(chosen[-1:])[:, 0] / errors
        unit -= basis @ (basis.T @ unit)
        unit /= np.linalg.norm(unit)
        basis, target = np.column_stack([basis, unit]), target - unit * (unit @ target)
        squares = squares - terms.products(unit / errors) ** 2
    return chosen
