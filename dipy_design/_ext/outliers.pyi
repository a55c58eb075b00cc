import numpy as np

from dipy_design.core._panels import DesignMatrix

def weigh_evidence(
    matrix: DesignMatrix,
    forms: np.ndarray,
    volumes: tuple[np.ndarray, np.ndarray, np.ndarray],
    samples: np.ndarray,
    sigma: np.ndarray,
    trust: float,
    share: float,
    evidence: np.ndarray,
    noise: np.ndarray,
) -> None: ...
