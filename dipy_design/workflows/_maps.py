"""From a model or a fit to the files of its maps."""

import math
import warnings
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._status import Status, warn_of_failures
from dipy_design.core._threads import map_chunks, serial_blas
from dipy_design.core._voxels import Voxels
from dipy_design.io.images._scans import Scan, save_map
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.cohort._naming import Place

_CHUNK = 4096
_SUMMARISED = ("md", "fa", "mk", "ufa", "f")
_NO_TISSUE = Status.FAILED | Status.NOISE | Status.NOT_MAGNITUDE | Status.MOSTLY_WATER


class Map(NamedTuple):
    """The stem of a map's file, and its values for a fit of some voxels."""

    stem: str
    values: Callable[[Any], np.ndarray]
    needs_noise: bool = False


_STATUS = Map("status", attrgetter("status"))


class Export(NamedTuple):
    """Files of another kind, which are written from whole `maps`, by their stems."""

    maps: Sequence[Map]
    write: Callable[[Mapping[str, np.ndarray], Scan, Place], None]


class Fitted(NamedTuple):
    """How a subject is fitted, and what to write of it."""

    model: Any
    maps: dict[str, Map]
    #: For the report.
    results: dict[str, Any]
    #: The whole fit, if voxels depend on each other. Otherwise they are fitted in
    #: chunks, and only their maps are kept.
    fit: Any = None
    #: Maps that are already whole, by stem.
    images: Mapping[str, np.ndarray] = {}
    #: Looks at the status and the `reviewed` maps once they are whole, by their stems.
    #: It may add flags, and returns more results.
    review: Callable[[dict[str, np.ndarray], Checked], dict[str, Any]] | None = None
    reviewed: Sequence[Map] = ()
    #: Those that are wanted, by name.
    exports: Mapping[str, Export] = {}


class Computed(NamedTuple):
    """What to write: images by their files' stems, exports, and figures."""

    #: Arrays, but for the tensors that are only written, which are `Masked`.
    images: dict[str, Any]
    exports: list[Callable[[Place], None]]
    results: dict[str, Any]


class Wanted(NamedTuple):
    """The maps to write: those `asked` for, and those `defaults` that a fit has."""

    asked: Sequence[str]
    defaults: Sequence[str]

    def has(self, name: str) -> bool:
        return name in self.asked or name in self.defaults

    def check(self, available: Sequence[str]) -> None:
        for name in self.asked:
            if name not in available:
                raise ValueError(
                    f"this fit has no {name}; it has {', '.join(available)}"
                )


def error_maps(metrics: Iterable[str]) -> dict[str, Map]:
    """The `metrics`' standard deviations, and the noise level."""

    def std(name: str) -> Map:
        return Map(f"{name}_std", lambda fit: fit.std[name], needs_noise=True)

    maps = [*map(std, metrics), Map("sigma", attrgetter("sigma"), needs_noise=True)]
    return {one.stem: one for one in maps}


def compute_maps(
    fitted: Fitted,
    checked: Checked,
    wanted: Wanted,
    threads: int | None,
    meanwhile: Callable[[], object] | None = None,
) -> Computed:
    """The `wanted` maps and the status; `meanwhile` is as for `map_chunks`."""
    wanted.check([*fitted.maps, *fitted.images, *fitted.exports])
    maps = [one for name, one in fitted.maps.items() if wanted.has(name)]
    stems = [one.stem for one in maps]
    exported = [one for export in fitted.exports.values() for one in export.maps]
    needed = {one.stem: one for one in (*fitted.reviewed, *exported)}
    maps += [one for stem, one in needed.items() if stem not in stems]
    fitted.model._measures_noise = any(one.needs_noise for one in maps)
    images = _images(fitted, [*maps, _STATUS], needed, checked, threads, meanwhile)
    warn_of_failures(images["status"], int(checked.scan.mask.sum()))
    images["status"] |= checked.status
    more = fitted.review(images, checked) if fitted.review else {}
    written = {stem: images[stem] for stem in (*stems, "status")}
    return Computed(
        {**written, **fitted.images, **checked.images},
        [partial(one.write, images, checked.scan) for one in fitted.exports.values()],
        fitted.results | more,
    )


def _images(
    fitted: Fitted,
    maps: Sequence[Map],
    needed: Container[str],
    checked: Checked,
    threads: int | None,
    meanwhile: Callable[[], object] | None,
) -> dict[str, Any]:
    """The `maps` by stem; a tensor is `Masked`, unless it is `needed` whole."""
    scan, shape = checked.scan, checked.scan.mask.shape
    voxels = Voxels(checked.data, scan.mask, len(scan.volumes), weights=checked.weights)
    assert voxels.in_file_order

    def values(part: slice) -> Iterator[np.ndarray]:
        if fitted.fit is None:
            field = {}
            if checked.grad_dev is not None:
                field["grad_dev"] = voxels.get(checked.grad_dev, part)
            # Slices' weights are 0 or 1, which the values hold as NaN.
            some = fitted.model.fit(voxels.samples(part).values, **field, num_threads=1)
        else:
            some = fitted.fit[np.unravel_index(voxels.index[part], shape)]
        some = some._by_columns()
        with np.errstate(all="ignore"):
            yield from [np.asarray(map.values(some)).T for map in maps]

    def room(stem: str, first: np.ndarray) -> np.ndarray | Masked:
        dtype = first.dtype if first.dtype.kind in "ub" else "f4"
        if first.ndim == 2 and dtype == "f4" and stem not in needed:
            return Masked(np.zeros((len(first), len(voxels)), dtype), scan.mask)
        return np.zeros(shape + first.T.shape[1:], dtype, "F")

    def work(part: slice) -> None:
        where = np.unravel_index(voxels.index[part], shape)
        index = np.ravel_multi_index(where, shape, order="F")
        for image, found in zip(images, values(part), strict=True):
            with np.errstate(over="ignore"):
                found = found.astype(image.dtype, order="C").reshape(-1, len(index))
            if isinstance(image, Masked):
                image.values[:, part] = found
                continue
            for row, own in zip(image.T.reshape(len(found), -1), found, strict=True):
                row[index] = own

    with serial_blas(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* could not be fitted")
        images = [
            room(one.stem, first)
            for one, first in zip(maps, values(slice(1)), strict=True)
        ]
        map_chunks(work, len(voxels), _CHUNK, threads, "fitting and mapping", meanwhile)
    return {one.stem: image for one, image in zip(maps, images, strict=True)}


def medians(images: Mapping[str, np.ndarray], mask: np.ndarray) -> dict[str, float]:
    """The main maps' medians, over the voxels that hold tissue."""
    tissue = mask & (images["status"] & _NO_TISSUE.value == 0)
    return {
        name: float(np.median(np.nan_to_num(images[name][tissue])))
        for name in _SUMMARISED
        if name in images and tissue.any()
    }


def write_maps(
    place: Place,
    computed: Computed,
    scan: Scan,
    threads: int | None,
    meanwhile: Callable[[], object] | None,
) -> None:
    """Write each image and export, the largest first."""
    images = computed.images
    jobs = [partial(export, place) for export in computed.exports]
    jobs += [
        partial(save_map, place(f"{stem}.nii.gz"), images[stem], scan)
        for stem in sorted(images, key=lambda stem: -math.prod(images[stem].shape))
    ]
    map_chunks(lambda part: jobs[part.start](), len(jobs), 1, threads, None, meanwhile)
