import numpy as np

def weighted_amplitudes(
    exponents: np.ndarray, snr: float, centre: float, series: np.ndarray
) -> None: ...
