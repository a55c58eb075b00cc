"""Tissue of a given MD, FA and MK, as a slow and a fast Gaussian compartment.

Both lie along one slightly dispersed bundle. They differ more across it than along it,
so that RK exceeds AK by about AD / RD, as in fibrous tissue. The slow one has a quarter
of the tissue's diffusivity, as biexponential fits find, and MK sets its share.
"""

from typing import NamedTuple

import numpy as np

from dipy_design.core._scheme import S_PER_MM2
from dipy_design.core._sphere import quadrature
from dipy_design.signals._dki import Dki
from dipy_design.sims._compartments import Compartments

#: Free water at body temperature, in µm²/ms.
_WATER = 3.0
_LEAST_MD, _MOST_FA, _MOST_MK, _MOST_SPREAD = 0.02, 0.9, 3.0, 0.5
#: Watson's kappa, for a dispersion of 13°.
_CONCENTRATION = 20.0
#: The slow compartment's diffusivity across the bundle is lower by this share.
_CONTRAST = 0.75
#: No sample lies more standard deviations from the median.
_REACH = 2.5


class Values(NamedTuple):
    """The medians, with MD in mm²/s, and each one's coefficient of variation."""

    md: float
    fa: float
    mk: float
    spread: float = 0.12

    def __str__(self) -> str:
        return f"MD {self.md:.3g} mm²/s, FA {self.fa:.3g} and MK {self.mk:.3g}"


def checked(values: Values) -> Values:
    """Refuse values that no tissue has, with the range that is possible."""

    def within(name: str, low: float, high: float, remark: str = "") -> np.ndarray:
        try:
            value = float(given := getattr(values, name))
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, not {given!r}") from None
        if not low - 1e-12 <= value <= high + 1e-12:
            raise ValueError(
                f"{name} must be from {low:.3g} to {high:.3g}{remark}, not {value:g}"
            )
        return np.array([value])

    md = within("md", _LEAST_MD * S_PER_MM2, _WATER * S_PER_MM2, " mm²/s") / S_PER_MM2
    why = " at this md, as no part of tissue diffuses faster than free water"
    most = np.floor(100 * _most_fa(md)[0]) / 100
    fa = within("fa", 0, most, why * bool(most < _MOST_FA))
    least, most = _kurtosis(md, fa, 0)[0], _most_mk(md, fa)[0]
    least, most = np.ceil(100 * least - 0.1) / 100 + 0.0, np.round(most, 2)
    within("mk", least, most, why if most < _MOST_MK else " at this fa")
    within("spread", 0, _MOST_SPREAD)
    return Values(*map(float, values))


def described_tissue(values: Values, n: int, rng: np.random.Generator) -> Compartments:
    """`n` samples along z. Their MD, FA and MK are independent and log-normal."""
    from scipy.special import ndtri

    # Even quantiles in a random order have the medians exactly.
    quantiles = ndtri((np.arange(n) + 0.5) / n).clip(-_REACH, _REACH)
    md, fa, mk = (
        median * np.exp(values.spread * rng.permutation(quantiles))
        for median in (values.md / S_PER_MM2, values.fa, values.mk)
    )
    md = np.minimum(md, _WATER)
    fa = np.minimum(fa, max(_MOST_FA, values.fa) + 0.02)
    least, unit = _kurtosis(md, fa, 0), _kurtosis(md, fa, 1)
    variance = np.maximum(mk - least, 0) / (unit - least)
    # The slow compartment is slower where the fast one would pass free water.
    room = np.maximum(_WATER / md - 1, 1e-9)
    return _compartments(md, fa, variance, np.clip(variance / room, _CONTRAST, 1))


def _compartments(
    md: np.ndarray, fa: np.ndarray, variance: np.ndarray, contrast: np.ndarray
) -> Compartments:
    """`variance` is that of the radial diffusivity, over the square of its mean."""
    points, weights = quadrature()
    watson = weights * np.exp(_CONCENTRATION * points[:, 2] ** 2)
    order = 1.5 * watson @ points[:, 2] ** 2 / watson.sum() - 0.5
    # One axis's own tensor, which dispersion makes less anisotropic.
    along = 3 * md * fa / np.sqrt(3 - 2 * fa**2) / order
    across = (md - along / 3)[:, None]
    odds, axial = variance / contrast**2, across + along[:, None]
    departures = np.column_stack([-contrast, contrast * odds])
    radial = across * (1 + departures)
    axial = axial * (1 + departures * np.sqrt(across / axial))
    n = len(md)
    return Compartments(
        shares=np.column_stack([odds, np.ones(n)]) / (1 + odds[:, None]),
        along=np.maximum(axial - radial, 1e-9),
        across=radial,
        bundles=np.tile([0.0, 0, 1], (n, 2, 1)),
        bundle_shares=np.tile([1.0, 0], (n, 1)),
        concentration=np.full(n, _CONCENTRATION),
    )


def _kurtosis(md: np.ndarray, fa: np.ndarray, variance: float) -> np.ndarray:
    """MK, which is linear in the `variance`."""
    tissue = _compartments(md, fa, np.full(len(md), variance), np.ones(len(md)))
    return Dki().metric("mk", Dki().from_tissue(tissue.moments()))[0]


def _most_fa(md: np.ndarray) -> np.ndarray:
    excess = (_WATER / md - 1) / 2  # AD is MD (1 + 2 excess)
    return np.minimum(np.sqrt(3 * excess**2 / (1 + 2 * excess**2)), _MOST_FA)


def _most_mk(md: np.ndarray, fa: np.ndarray) -> np.ndarray:
    """That of still water beside free water."""
    return np.clip(3 * (_WATER / md - 1), _kurtosis(md, fa, 0), _MOST_MK)
