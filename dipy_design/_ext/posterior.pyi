import numpy as np

N_NORMAL: int
N_EXPONENTIAL: int
N_WALL_AXES: int

class Patch:
    count: int
    def __init__(
        self,
        model: object,
        walls: object,
        samples: np.ndarray,
        weights: np.ndarray | None,
        sigma: np.ndarray,
        phi: np.ndarray,
    ) -> None: ...
    def widen(self, directions: np.ndarray, weights: np.ndarray) -> None: ...
    def climb(
        self,
        mean: np.ndarray,
        precision: np.ndarray,
        n_steps: int,
        offsets: np.ndarray | None = None,
        plain_offsets: np.ndarray | None = None,
    ) -> np.ndarray: ...
    def anchor(self, restart: bool) -> None: ...
    def sweep(
        self,
        mean: np.ndarray,
        precision: np.ndarray,
        normal: np.ndarray,
        exponential: np.ndarray,
        adaptation: float,
        half: int,
        departure_normal: np.ndarray | None = None,
    ) -> np.ndarray: ...
    def modes(self) -> tuple[np.ndarray, np.ndarray]: ...
    def curvatures(self, mean: np.ndarray, precision: np.ndarray) -> np.ndarray: ...
    def records(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...
