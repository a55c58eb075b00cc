import numpy as np

def evaluate(
    model: object,
    samples: np.ndarray,
    weights: np.ndarray | None,
    sigma: np.ndarray,
    theta: np.ndarray,
    cost: np.ndarray,
    damping: np.ndarray | None = None,
    normal: np.ndarray | None = None,
    steps: np.ndarray | None = None,
) -> None: ...
