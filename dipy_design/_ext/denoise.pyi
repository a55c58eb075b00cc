import numpy as np

GROUP_SIZE: int

def find_groups(
    numbers: np.ndarray, places: np.ndarray, steps: np.ndarray
) -> np.ndarray: ...
def filter_groups(
    values: np.ndarray,
    pilot: np.ndarray | None,
    groups: np.ndarray,
    patches: np.ndarray,
    whiten: np.ndarray,
    colour: np.ndarray,
    strength: float,
    sums: np.ndarray,
    first: int,
) -> None: ...
