"""The maps that a fit can give, and their values in a scan's mask."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.reconst._error_bars import ErrorBars


class Map(NamedTuple):
    """The stem of a map's file, and its values (n, ...) for the fit of n voxels."""

    stem: str
    values: Callable[..., Any]
    default: bool = True
    #: Whether `values` takes the whole fit and its scan instead, and gives an image,
    #: whole or `Masked`.
    of_scan: bool = False


def attribute_maps(*names: str, default: bool = True) -> dict[str, Map]:
    """Maps that are a fit's attributes, or its methods, of the same names."""

    def values(name: str) -> Callable[[Any], np.ndarray]:
        return lambda fit: found() if callable(found := getattr(fit, name)) else found

    return {name: Map(name, values(name), default) for name in names}


def error_maps(metrics: Iterable[str], default: bool = False) -> dict[str, Map]:
    """The `metrics`' standard deviations, and the noise level."""

    def known(values: Any) -> Any:
        if values is None:
            raise ValueError("this fit has no error bars; fit a Scan from prepare()")
        return values

    def std(name: str) -> Map:
        return Map(f"{name}_std", lambda fit: known(fit.std)[name], default)

    stds = {one.stem: one for one in map(std, metrics)}
    return stds | {"sigma": Map("sigma", lambda fit: known(fit.sigma), False)}


def _denoised(fit: Any, scan: Scan) -> Masked:
    """The signal that was fitted, with estimates for the outliers."""
    if not scan.denoised:
        raise ValueError("the map denoised needs `denoise=True`")
    return Masked(ScanVoxels(scan).values(slice(None)).T, scan.mask)


DENOISED = {"denoised": Map("denoised", _denoised, default=False, of_scan=True)}
S0_MAP = {"s0": Map("s0", attrgetter("S0_hat"))}


def maps_of(model: Any, **times: float | None) -> dict[str, Map]:
    """The maps that a `model`'s fits have; `times` are for a volume fraction."""
    return model._maps(**times) | DENOISED


def map_names(words: Sequence[str] | None, maps: Mapping[str, Map]) -> list[str]:
    """A user's `save_metrics` as keys of `maps`, in any case. Stems will do too."""
    given = [words] if isinstance(words, str) else words or ()
    names = [str(word).lower() for word in given]
    if "tensor" in names and "dt_tensor" in maps:  # DIPY's one word for both
        names = [*(x for x in names if x != "tensor"), "dt_tensor", "dk_tensor"]
    by_stem = {one.stem: name for name, one in maps.items()}
    return [by_stem.get(name, name) for name in names]


def chosen_maps(
    names: Sequence[str], maps: Mapping[str, Map], defaults: Sequence[str] | None = None
) -> dict[str, Map]:
    """The `maps` that `map_names` asks for; `defaults` may replace their own."""
    if missing := [name for name in names if name not in (*maps, "default")]:
        raise ValueError(f"this fit has no {missing[0]}; it has {', '.join(maps)}")
    if "default" in names or not names:
        names = [*names, *(defaults or (k for k, one in maps.items() if one.default))]
    return {name: one for name, one in maps.items() if name in names}


def compute_maps(
    fit: Any, scan: Scan, maps: Iterable[Map], threads: int | None
) -> dict[str, Masked]:
    """The `maps` by stem, in float32 unless they are whole numbers."""
    mask, maps = scan.mask, list(maps)
    where = np.nonzero(mask.T)[::-1]  # in the order of the files
    voxelwise = [one for one in maps if not one.of_scan]
    stds = [one.stem[:-4] for one in voxelwise if one.stem.endswith("_std")]

    def values(part: slice) -> list[np.ndarray]:
        some = fit[tuple(axis[part] for axis in where)]._by_columns()
        if stds and isinstance(some.std, ErrorBars):
            some.std = ErrorBars(some, stds)
        with np.errstate(all="ignore"):
            return [_stored(one.values(some)).T for one in voxelwise]

    def work(part: slice) -> None:
        for array, found in zip(arrays, values(part), strict=True):
            array[..., part] = found

    count = len(where[0])
    arrays = [np.empty((*x.shape[:-1], count), x.dtype) for x in values(slice(1))]
    map_chunks(work, count, 2 * CHUNK, threads, "maps")
    found = {one.stem: x for one, x in zip(voxelwise, arrays, strict=True)}
    for one in (one for one in maps if one.of_scan):
        image = one.values(fit, scan)
        found[one.stem] = (
            image.values if isinstance(image, Masked) else _stored(image[where])
        )
    return {stem: Masked(array, mask) for stem, array in found.items()}


def _stored(values: np.ndarray) -> np.ndarray:
    return values if values.dtype.kind in "ub" else values.astype(np.float32)
