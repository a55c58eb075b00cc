import numpy as np

class Annealer:
    value: float
    def __init__(
        self,
        theta: np.ndarray,
        owner: np.ndarray,
        degrees: np.ndarray,
        base: np.ndarray,
        gradients: np.ndarray,
        rows: np.ndarray,
        offsets: np.ndarray,
        snr: float,
        centre: float,
        series: np.ndarray,
    ) -> None: ...
    def refactorise(self) -> None: ...
    def inverse(self) -> np.ndarray: ...
    def sweep(
        self,
        volumes: np.ndarray,
        rows: np.ndarray,
        offsets: np.ndarray,
        limits: np.ndarray,
    ) -> np.ndarray: ...
