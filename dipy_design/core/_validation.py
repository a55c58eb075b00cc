"""Argument checks, with one wording for the whole package."""

import math
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np

Seed = int | np.random.Generator | None


def positive(name: str, value: float) -> float:
    """`value` as a float, if it is finite and above 0."""
    if not isinstance(value, Real) or not (math.isfinite(value) and value > 0):
        raise ValueError(f"{name} must be a finite number above 0, not {value}")
    return float(value)


def whole(name: str, value: int, lowest: int = 0, highest: int | None = None) -> int:
    """`value` as an int, if it is a whole number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < lowest:
        raise ValueError(
            f"{name} must be a whole number of at least {lowest}, not {value}"
        )
    if highest is not None and value > highest:
        raise ValueError(f"{name} is {value}, above the limit of {highest}")
    return int(value)


def choice(name: str, value: str, options: Iterable[str]) -> str:
    """The option that `value` spells, in any case."""
    spellings = {option.lower(): option for option in options}
    if not isinstance(value, str) or value.lower() not in spellings:
        raise ValueError(
            f"unknown {name} {value!r}; choose from {', '.join(spellings.values())}"
        )
    return spellings[value.lower()]


def generator(rng: Seed) -> np.random.Generator:
    """A generator from a seed, or the generator itself."""
    if isinstance(rng, Integral):
        whole("the seed", int(rng))
    return np.random.default_rng(rng)
