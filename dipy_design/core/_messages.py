"""The package's log, and counts and lists as messages and pages print them.

A message names an argument in backticks, as `level=True` or `exclude`. The commands
print those as flags.
"""

import logging

import numpy as np
from numpy.typing import ArrayLike

logger = logging.getLogger("dipy_design")
_MOST_RUNS = 12


def counted(count: int, noun: str) -> str:
    """For example "1 volume" or "2 volumes"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def by_number(noun: str, numbers: ArrayLike) -> str:
    """For example "volume 3" or "volumes 3 7-12", in the form that `exclude` takes."""
    values = np.unique(numbers)
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    words = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    if rest := sum(map(len, runs[_MOST_RUNS:])):
        words[_MOST_RUNS:] = [f"and {rest} more"]
    return " ".join([f"{noun}s" if len(values) > 1 else noun, *words])
