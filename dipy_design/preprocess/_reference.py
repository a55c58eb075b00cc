"""The fit against which a scan is judged, whichever model the user then fits."""

import numpy as np

from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import Status
from dipy_design.preprocess._robust import scatter
from dipy_design.signals._dki import Dki
from dipy_design.signals._qti import Qti
from dipy_design.solvers._least_squares import LeastSquares

#: Jitter moves less than this share of a column outside those before it.
_INDEPENDENT = 0.03
#: Anisotropic kurtosis is fitted if this many volumes, or half as many as there are
#: terms, are then left to spare.
_SPARE = 8
#: A shell shows its own scatter from this many volumes on.
_LARGE_SHELL = 8


class Reference:
    """DKI, or QTI for b-tensors, with more terms for free water and the noise floor.

    It takes any table, since it keeps only the terms that the table determines.
    """

    def __init__(self, scheme: Scheme) -> None:
        signal = Dki() if scheme.is_linear else Qti()
        rows, b = signal.rows(scheme), scheme.b[:, None] / scheme.b_max
        b0 = ~scheme.weighted[:, None]
        # Blood adds to b=0 alone. A single b=0 goes without, or it could not be judged.
        isotropic = np.hstack([b0 * (b0.sum() > 2), b**2, b**3, b**4])
        tensor = rows[:, signal.degrees < 2]
        self.rows = independent_columns(np.hstack([rows, isotropic, b**2 * tensor]))
        if len(scheme) < self.rows.shape[1] + min(_SPARE, self.rows.shape[1] / 2):
            self.rows = independent_columns(np.hstack([tensor, isotropic]))
        #: Those of DKI or QTI alone.
        self.plain = independent_columns(rows)
        self.b, self.weighted = scheme.b, scheme.weighted
        shells = (shell.volumes for shell in scheme.shells())
        self.shells = [own for own in shells if len(own) >= _LARGE_SHELL]
        self._solver = LeastSquares(self.rows)

    def predict(
        self, values: np.ndarray, weights: np.ndarray | None = None, logs: bool = True
    ) -> np.ndarray:
        """The fit (n, N) of `values`, or their `logs`, without NaN; NaN if it fails."""
        fit = self._solver.fit if logs else self._solver.fit_nonlinear
        theta, status = fit(Samples(values, weights), 1)
        theta[status & Status.FAILED.value > 0] = np.nan
        return np.exp(np.clip(theta @ self.rows.T, -80, 80), dtype=np.float32)

    def scale(self, scores: np.ndarray) -> np.ndarray:
        """The scatter (N,) of `scores` but NaN: in each shell, or overall if larger."""
        scale = np.full(len(scores), scatter(scores))
        for shell in self.shells:
            scale[shell] = max(scatter(scores[shell]), scale[shell[0]])
        return scale

    def leverage(self, signal: np.ndarray) -> np.ndarray:
        """Each volume's share (N,) in its own fit, for a typical `signal` (N,).

        A volume whose signal is 0 takes no part.
        """
        basis, sizes, _ = np.linalg.svd(
            self.rows * signal[:, None], full_matrices=False
        )
        return np.sum(basis[:, sizes > 1e-9 * sizes[0]] ** 2, axis=1)


def independent_columns(rows: np.ndarray, least: float = _INDEPENDENT) -> np.ndarray:
    """The columns of `rows` (N, P) that add the `least` share to those before them."""
    rest, kept = rows.astype(float), []
    for k, length in enumerate(np.linalg.norm(rows, axis=0)):
        own = np.linalg.norm(rest[:, k])
        if own > least * length and length > 3e-8:
            kept.append(k)
            rest = rest - np.outer(rest[:, k], rest[:, k] @ rest) / own**2
    return rows[:, kept]
