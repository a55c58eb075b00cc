"""A scan of a BIDS dataset, which for QTI may be several series of one shape each."""

import warnings
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dipy_design.core._messages import logger
from dipy_design.core._scheme import SHAPE_WORDS, Scheme
from dipy_design.io import read_table
from dipy_design.io._entities import BidsFile

_TABLE = ("bvalues_files", "bvectors_files")


class BidsScan(NamedTuple):
    """A scan's `files` by argument, or the `fault` that leaves it without."""

    #: Its folder within the dataset, and its name without ``_desc-preproc_dwi``.
    folder: Path
    name: str
    files: dict[str, str]
    fault: str | None = None


def joined(scans: list[BidsScan]) -> list[BidsScan]:
    """One subject's `scans`, with those of one b-tensor shape joined to their fellows.

    Fellows differ in acq- alone; failing that, in run- too.
    """
    for loose in ("acq-",), ("acq-", "run-"):
        groups, scans, given = defaultdict(list), [], scans
        for scan in given:
            words = (x for x in scan.name.split("_") if not x.startswith(loose))
            groups[scan.folder, "_".join(words)].append(scan)
        for (folder, name), group in groups.items():
            shapes = {scan.name: _only_shape(scan) for scan in group}
            parts = [x for x in group if shapes[x.name] is not None and _shapes_of(x)]
            if all(shapes[x.name] != 1 for x in parts):  # linear needs no .bdelta
                parts = [x for x in group if shapes[x.name] is not None]
            if len({shapes[x.name] for x in parts}) < 2:
                scans += group
            else:
                scans += [
                    _join(folder, name, parts),
                    *(x for x in group if x not in parts),
                ]
    return scans


def _shapes_of(scan: BidsScan) -> str | None:
    """Its .bdelta, or else the shape that its acq- names."""
    label = BidsFile.of(Path(f"{scan.name}_dwi")).entities.get("acq", "").lower()
    named = next((word for word in SHAPE_WORDS if word.lower() == label), None)
    return scan.files.get("bdeltas", named)


def _only_shape(scan: BidsScan) -> float | None:
    """Its b_delta; None if it has several, or no table that can be read."""
    if "series_2_dwi" not in scan.files:
        with (
            suppress(KeyError, ValueError, OSError),
            warnings.catch_warnings(action="ignore"),
        ):
            bval, bvec = (scan.files[name] for name in _TABLE)
            scheme = Scheme.from_gtab(read_table(bval, bvec, bdelta=_shapes_of(scan)))
            (shape,) = set(scheme.nominal.b_delta[scheme.weighted])
            return float(shape)
    return None


def _join(folder: Path, name: str, parts: list[BidsScan]) -> BidsScan:
    logger.info("Joined %s as %s", " and ".join(x.name for x in parts), name)
    first, *others = sorted(parts, key=lambda scan: scan.fault is not None)
    files = first.files | {"bdeltas": _shapes_of(first) or "LTE"}
    for k, scan in enumerate(others, 2):
        own = (
            *(scan.files[x] for x in ("input_files", *_TABLE)),
            _shapes_of(scan) or "LTE",
        )
        for field, value in zip(("dwi", "bval", "bvec", "shape"), own, strict=True):
            files[f"series_{k}_{field}"] = value
    return BidsScan(folder, name, files, first.fault)
