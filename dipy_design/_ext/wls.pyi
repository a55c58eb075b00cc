import enum

import numpy as np

class Start(enum.IntEnum):
    UNWEIGHTED = 0
    MEASURED = 1
    GIVEN = 2

def fit(
    regressors: tuple[object, ...],
    samples: np.ndarray,
    weights: np.ndarray | None,
    theta: np.ndarray,
    status: np.ndarray,
    start: Start,
    n_reweights: int,
    normal: np.ndarray | None = None,
    noise: object = None,
) -> None: ...
