"""Published protocols, built from their shells."""

import re
from collections.abc import Iterable

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import S_PER_MM2, SHAPES, Scheme
from dipy_design.core._sphere import even_directions, even_shells, spiral_directions

#: The count at each b (s/mm²). That of b=0 differs a little between vendors.
_STUDIES = {
    "UK_Biobank": {0: 5, 1000: 50, 2000: 50},
    "ABCD": {0: 7, 500: 6, 1000: 15, 2000: 15, 3000: 60},
    "HCP": {0: 18, 1000: 90, 2000: 90, 3000: 90},
    "HCP_Lifespan": {0: 14, 1500: 93, 3000: 92},
    "ADNI3": {0: 13, 500: 6, 1000: 48, 2000: 60},
}
#: Morez et al. 2023, table 2: for each shape, the count at each b (ms/µm²).
_MOREZ = {
    "Q1": {
        "PTE": {0.1: 3, 0.7: 3, 1.4: 5, 2.0: 15},
        "STE": {0.1: 17, 0.7: 17, 1.4: 17, 2.0: 17},
        "LTE": {0.1: 3, 0.7: 3, 1.4: 5, 2.0: 15},
    },
    "Q2": {"PTE": {2.0: 36}, "LTE": {0.1: 6, 0.8: 30, 2.0: 48}},
    "Q3": {
        "PTE": {0.1: 7, 0.8: 9},
        "STE": {2.0: 30},
        "LTE": {0.1: 9, 0.8: 50, 2.0: 15},
    },
}
NAMES = (*_STUDIES, "T", *_MOREZ)
_SPELLINGS = {name.replace("_", "").lower(): name for name in NAMES} | {
    "ukb": "UK_Biobank"
}


def named_scheme(name: str) -> GradientTable:
    """A published protocol, with directions of our own by electrostatic repulsion.

    Parameters
    ----------
    name : str
        "UK_Biobank" (or "UKB"), "ABCD", "HCP", "HCP_Lifespan" or "ADNI3": the shells
        of that study, for ADNI3 of its advanced protocol. "T": Poot's traditional
        DKI scheme, with 10 of b=0 and the same 30 directions at 500, 1000, ...,
        2500 s/mm². "Q1", "Q2" or "Q3": Morez's QTI schemes of 120 volumes, which are
        naive, optimised for the determinant, and optimised for the metrics. Case,
        spaces, hyphens and underscores do not matter.

    Returns
    -------
    GradientTable
        In s/mm², shell by shell; with b-tensors for the QTI schemes.
    """
    known = published_name(name)
    if known is None:
        raise ValueError(f"unknown scheme {name!r}; choose from {', '.join(NAMES)}")
    if known == "T":
        shells = (Scheme.of(k / 2, even_directions(30)) for k in range(1, 6))
        return Scheme.join(Scheme.of(0, np.zeros((10, 3))), *shells).to_gtab()
    if known in _MOREZ:
        return shelled(morez_shells(known)).to_gtab()
    return shelled((b * S_PER_MM2, 1, n) for b, n in _STUDIES[known].items()).to_gtab()


def published_name(name: object) -> str | None:
    """The one of NAMES that `name` spells, if any."""
    return _SPELLINGS.get(re.sub("[ _-]", "", str(name)).lower())


def morez_shells(name: str) -> np.ndarray:
    """Rows of b, b_delta and count."""
    return np.array(
        [
            [b, SHAPES[shape], count]
            for shape, shells in _MOREZ[name].items()
            for b, count in shells.items()
        ]
    )


def shelled(shells: Iterable[Iterable[float]]) -> Scheme:
    """A scheme from rows of b (ms/µm²), b_delta and count."""
    rows = np.array(list(shells), dtype=float)
    directed = (rows[:, 0] > 0) & (rows[:, 1] != 0)
    counts = rows[:, 2].astype(int)
    spread = iter(even_shells(counts[directed].tolist(), np.random.default_rng(0)))
    return Scheme.join(
        *(
            Scheme.of(
                b, next(spread) if has_axes else spiral_directions(n) * (b > 0), shape
            )
            for (b, shape, _), n, has_axes in zip(rows, counts, directed, strict=True)
        )
    )
