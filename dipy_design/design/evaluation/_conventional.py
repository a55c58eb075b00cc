"""The ordinary protocols that a design is compared with; the best of them counts."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.design._named import morez_shells, shelled
from dipy_design.design._study import Study
from dipy_design.design.search._shells import CONSOLE_STEP, whole_counts

#: Rows of b (ms/µm²), b_delta and count.
Shells = tuple[tuple[float, float, int], ...]
#: Ordinary protocols have one b=0 in so many volumes.
_B0_EVERY = (16, 10)
_KINDS = {1: "one shell", 2: "two equal shells", 3: "three equal shells"}
#: Where nearly every protocol has a shell, in ms/µm².
_USUAL_B = 1.0
#: The usual clinical QTI protocol: each shape's counts, by their share of b_max.
_QTI_SHELLS = {0.05: 3, 0.35: 3, 0.7: 5, 1.0: 8}


def conventional(
    study: Study, n_volumes: int, b_max: float, shapes: tuple[float, ...]
) -> tuple[Scheme, str] | None:
    """The best ordinary protocol, with its description, if any determines the model."""
    if len(shapes) > 1:
        candidates = dict(_of_tensors(n_volumes, b_max, shapes))
    else:
        n_shells = max(model.n_b_values for model in study.models) - 1
        candidates = dict(_linear(n_volumes, b_max, n_shells))
    values = {}
    for shells in candidates:
        try:
            values[shells] = study.value(_scheme(shells))
        except ValueError:  # at this length, it does not determine the model
            continue
    if not values:
        return None
    best = min(values, key=values.__getitem__)
    return _scheme(best), candidates[best]


@lru_cache(maxsize=32)
def _scheme(shells: Shells) -> Scheme:
    return shelled(row for row in shells if row[2])


def _linear(n: int, b_max: float, n_shells: int) -> Iterator[tuple[Shells, str]]:
    """Equal shells, as few as the model needs."""
    for levels in _levels(b_max, n_shells):
        for every in _B0_EVERY:
            n_b0 = max(1, round(n / every))
            counts = whole_counts(np.ones(n_shells), n - n_b0)[::-1].tolist()
            shells = tuple((b, 1.0, k) for b, k in zip(levels, counts, strict=True))
            kind = _KINDS.get(n_shells, f"{n_shells} equal shells")
            listed = ", ".join(f"{b / S_PER_MM2:.0f}" for b in levels)
            yield ((0.0, 1.0, n_b0), *shells), f"{n_b0} of b=0, and {kind} at {listed}"


def _levels(b_max: float, n_shells: int) -> list[tuple[float, ...]]:
    """The b-values that people choose for so many shells."""
    lower: list[tuple[float, ...]]
    if n_shells == 1:
        return sorted({(min(_USUAL_B, b_max),), (b_max,)})
    if n_shells == 2:
        # Above living brain's range, as for fixed tissue, the lower shell rises too.
        lower = [(min(_USUAL_B, b_max / 2),)]
        lower += [(b,) for b in (b_max / 3, b_max / 2) if b > _USUAL_B]
    elif n_shells > 3:
        even = np.arange(1, n_shells) / n_shells
        lower = [tuple(b_max * even), tuple(b_max * even**2)]
    else:
        # Collier's shells, scaled; the low shells of ABCD and ADNI3; even steps.
        lower = [(0.125 * b_max, 0.575 * b_max), (b_max / 3, 2 * b_max / 3)]
        if b_max > 1.25 * _USUAL_B:
            lower.append((_USUAL_B / 2, _USUAL_B))
    steps = [[round(b / CONSOLE_STEP) * CONSOLE_STEP for b in one] for one in lower]
    return [(*one, b_max) for one in steps]


def _of_tensors(
    n: int, b_max: float, shapes: tuple[float, ...]
) -> Iterator[tuple[Shells, str]]:
    """Morez's three schemes and the usual clinical one, within the `shapes`."""
    tables = {
        f"Morez's {name}, scaled": morez_shells(name) / [2, 1, 1]
        for name in ("Q1", "Q2", "Q3")
    }
    for used in (shapes, (1.0, 0.0)):
        if set(used) <= set(shapes):
            rows = [(b, shape, k) for shape in used for b, k in _QTI_SHELLS.items()]
            tables[f"the same four shells for {len(used)} shapes"] = np.array(rows)
    for description, table in tables.items():
        b, shape, share = table[np.isin(table[:, 1], shapes)].T
        if len(b):
            counts = whole_counts(share, n).tolist()
            yield tuple(zip(b * b_max, shape, counts, strict=True)), description
