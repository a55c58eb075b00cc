import enum

import numpy as np

class Metric(enum.IntEnum):
    MK = 0
    AK = 1
    RK = 2
    KA = 3
    KMAX = 4

def to_dipy(
    theta: np.ndarray, floor: float, unit: float, params: np.ndarray, status: np.ndarray
) -> None: ...
def kurtosis(params: np.ndarray, metric: Metric, out: np.ndarray) -> None: ...
