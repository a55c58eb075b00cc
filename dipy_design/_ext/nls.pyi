import numpy as np

def refine(
    regressors: tuple[object, ...],
    samples: np.ndarray,
    weights: np.ndarray | None,
    theta: np.ndarray,
    status: np.ndarray,
) -> None: ...
