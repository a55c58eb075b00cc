"""Names, units and numbers, as figures and pages both print them."""

from collections.abc import Iterable

from dipy_design.signals._registry import DIFFUSIVITIES

DIFFUSIVITY_UNIT = "10⁻³ mm²/s"
#: Each metric's symbol and meaning.
METRICS = {
    "md": ("MD", "mean diffusivity"),
    "ad": ("AD", "axial diffusivity"),
    "rd": ("RD", "radial diffusivity"),
    "fa": ("FA", "fractional anisotropy"),
    "mk": ("MK", "mean kurtosis"),
    "ak": ("AK", "axial kurtosis"),
    "rk": ("RK", "radial kurtosis"),
    "ka": ("KA", "kurtosis anisotropy"),
    "mkt": ("MKT", "mean of the kurtosis tensor"),
    "msd": ("MSD", "diffusivity of the mean signal"),
    "msk": ("MSK", "kurtosis of the mean signal"),
    "kfa": ("KFA", "kurtosis fractional anisotropy"),
    "ufa": ("µFA", "microscopic fractional anisotropy"),
    "mk_i": ("MKi", "isotropic kurtosis"),
    "mk_a": ("MKa", "anisotropic kurtosis"),
    "op": ("OP", "order parameter"),
    "ga": ("GA", "generalised anisotropy"),
    "f": ("f", "free-water fraction"),
}


def symbol(metric: str) -> str:
    """The usual symbol of a metric, or else its name."""
    return METRICS[metric][0] if metric in METRICS else metric


def is_diffusivity(metric: str) -> bool:
    """Whether a metric of a built-in model has a unit."""
    return metric in DIFFUSIVITIES


def display_scale(metric: str) -> float:
    """The factor from mm²/s to DIFFUSIVITY_UNIT, or 1 if there is no unit."""
    return 1e3 if is_diffusivity(metric) else 1.0


def number(value: float) -> str:
    """Three significant digits."""
    return f"{value:.0f}" if 99.95 <= abs(value) < 1e6 else f"{value:#.3g}"


def numbered(names: Iterable[str]) -> list[str]:
    """Several names are numbered, which tells them apart when they are cut short."""
    names = list(names)
    if len(names) == 1:
        return names
    return [f"{k}. {name}" for k, name in enumerate(names, 1)]
