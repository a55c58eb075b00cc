import numpy as np

N_LIMIT_AXES: int
NORMALS_PER_STEP: int
EXPONENTIALS_PER_STEP: int

class Patch:
    count: int
    def __init__(
        self,
        likelihood: object,
        limits: object,
        samples: np.ndarray,
        weights: np.ndarray | None,
        sigma: np.ndarray,
        phi: np.ndarray,
    ) -> None: ...
    def widen(self, directions: np.ndarray, weights: np.ndarray) -> None: ...
    def find_modes(
        self,
        prior: object,
        n_steps: int,
        offsets: np.ndarray | None = None,
        plain_offsets: np.ndarray | None = None,
    ) -> np.ndarray: ...
    def start_chains(self, seeds: np.ndarray) -> None: ...
    def sweep(
        self,
        prior: object,
        n_steps: int,
        half: int | None = None,
        numbers: np.ndarray | None = None,
    ) -> np.ndarray: ...
    def modes(self) -> tuple[np.ndarray, np.ndarray]: ...
    def curvatures(self, prior: object) -> np.ndarray: ...
    def records(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]: ...

def first_draws(seed: np.ndarray, n: int) -> np.ndarray: ...
