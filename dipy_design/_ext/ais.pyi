import enum

import numpy as np

STATE_ROWS: int
D_ROW: int
K_ROW: int
WEIGHT_ROW: int

class Role(enum.IntEnum):
    REFERENCE = 0
    START = 1
    OTHER = 2

def start(
    samples: np.ndarray,
    weights: np.ndarray | None,
    x1: np.ndarray,
    x2: np.ndarray,
    roles: np.ndarray,
    limits: tuple[float, ...],
    state: np.ndarray,
    reference: np.ndarray,
    status: np.ndarray,
) -> None: ...
def iterate(
    state: np.ndarray,
    limits: tuple[float, ...],
    n_steps: int,
    unsettled: np.ndarray,
) -> None: ...
def iterate_smoothed(
    state: np.ndarray,
    strides: np.ndarray,
    side: float,
    limits: tuple[float, ...],
    n_steps: int,
    work: np.ndarray,
) -> bool: ...
