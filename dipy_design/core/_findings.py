"""What a check has to say."""

from typing import NamedTuple


class Finding(NamedTuple):
    """One fault of a scan. ``str(finding)`` is its one line.

    Attributes
    ----------
    kind : str
        "echo_times", "not_magnitude", "clipped", "b_values", "directions", "decay",
        "low_b", "level", "dropouts" or "noise".
    fact : str
        What was found, and its size. Volumes and slices count from 0.
    cure : str
        What to do about it.
    fatal : bool
        Whether it makes the whole result of a fit meaningless.
    """

    kind: str
    fact: str
    cure: str
    fatal: bool = False

    def __str__(self) -> str:
        return f"{self.fact}; {self.cure}"
