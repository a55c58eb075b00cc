import enum

import numpy as np

from dipy_design.core._panels import DesignMatrix

class Start(enum.IntEnum):
    UNWEIGHTED = 0
    MEASURED = 1
    GIVEN = 2

def fit(
    matrix: DesignMatrix,
    ridge: np.ndarray,
    pivots: np.ndarray,
    pseudo_inverse: np.ndarray,
    samples: np.ndarray,
    weights: np.ndarray | None,
    theta: np.ndarray,
    status: np.ndarray,
    start: Start,
    n_reweights: int,
    normal: np.ndarray | None = None,
    noise: object = None,
) -> None: ...
def refine(
    matrix: DesignMatrix,
    ridge: np.ndarray,
    pivots: np.ndarray,
    samples: np.ndarray,
    weights: np.ndarray | None,
    theta: np.ndarray,
    status: np.ndarray,
) -> None: ...
def solve_packed(matrices: np.ndarray, vectors: np.ndarray) -> None: ...
