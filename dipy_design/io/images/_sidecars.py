"""The small files that come with a scan: its JSON sidecar, and FSL eddy's outliers."""

import json
import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design.core._axes import BVEC_AXES
from dipy_design.core._validation import choice
from dipy_design.io._entities import BidsFile
from dipy_design.io._files import PathLike, about, as_path
from dipy_design.io._text import Text, read_bytes
from dipy_design.io.tables._rows import in_ms


def sidecar_of(image: PathLike) -> Path:
    """Where BIDS, dcm2niix and MRtrix3 put an image's JSON file."""
    path = Path(image)
    stem = re.sub(r"(?i)\.(nii|hdr|img|mif)(\.gz)?$", "", path.name)
    return path.with_name(f"{stem}.json")


def inherited_sidecars(image: PathLike) -> list[Path]:
    """The other JSON files that apply to a BIDS image, the most general first."""
    own, found = BidsFile.of(Path(image)), []
    with suppress(OSError):
        found = [
            file
            for file in (own.around() if "sub" in own.entities else ())
            if (file.suffix, file.extension) == (own.suffix, ".json")
            and file.entities.items() <= own.entities.items()
            and file.path.absolute() != sidecar_of(image).absolute()
        ]
    found.sort(key=lambda file: (len(file.path.parts), len(file.entities)))
    return [file.path for file in found]


def metadata(image: PathLike) -> dict[str, Any]:
    """The fields of an image's sidecars, of which the nearest prevails."""
    merged: dict[str, Any] = {}
    for path in filter(Path.is_file, (*inherited_sidecars(image), sidecar_of(image))):
        try:
            merged |= dict(**json.loads(read_bytes(path)))
        except (ValueError, TypeError, OSError, RecursionError):
            message = (
                "is no JSON sidecar that can be read, so echo times are not checked"
            )
            warnings.warn(about(path, message), stacklevel=2)
    return merged


def is_qsipreps(image: PathLike) -> bool:
    """Whether the image lies in a dataset that QSIPrep has made."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        for folder in Path(os.path.abspath(image)).parents[:4]:  # up to sub/ses/dwi
            if (path := folder / "dataset_description.json").is_file():
                fields = json.loads(read_bytes(path))
                makers = fields.get("GeneratedBy") or [fields["PipelineDescription"]]
                return any("qsiprep" in one["Name"].lower() for one in makers)
    return False


def table_axes(bvec_axes: str, image: Any) -> str:
    """A user's `bvec_axes`, with auto settled by where the `image` lies."""
    if (axes := choice("bvec_axes", bvec_axes, BVEC_AXES)) != "auto":
        return axes
    on_disk = isinstance(image, str | os.PathLike)
    return "voxel" if on_disk and is_qsipreps(image) else "fsl"


def read_sidecar(image: PathLike, affine: np.ndarray) -> tuple[np.ndarray, int | None]:
    """The echo times in ms, perhaps none, and the slice axis if it is known."""
    path, fields = sidecar_of(image), metadata(image)
    # QSIPrep moves there what differs between the series that it has merged.
    sources = fields.get("SourceMetadata")
    sources = sources.values() if isinstance(sources, dict) else ()
    own = [x["EchoTime"] for x in sources if isinstance(x, dict) and "EchoTime" in x]
    fields["EchoTime"] = own or fields.get("EchoTime")
    try:
        times = in_ms(np.array(fields.get("EchoTime") or [], dtype=float).ravel())
    except (ValueError, TypeError):  # MRtrix3 writes "variable" when it joins series
        message = (
            f"gives the echo time as {str(fields['EchoTime'])[:20]!r}; if the volumes "
            "differ in it, every map is biased, so fit those of one echo time"
        )
        warnings.warn(about(path, message), stacklevel=2)
        times = np.empty(0)
    if "space" in BidsFile.of(path).entities:
        return times, _resampled_slice_axis(fields, affine)
    axis = str(fields.get("SliceEncodingDirection"))[:1]
    return times, {"i": 0, "j": 1, "k": 2}.get(axis)


def _resampled_slice_axis(fields: dict[str, Any], affine: np.ndarray) -> int | None:
    """Such an image's SliceEncodingDirection may still be that of the raw one."""
    with suppress(KeyError, ValueError, TypeError):
        plane = np.array(fields["ImageOrientationPatientDICOM"], dtype=float)
        normal = np.cross(*plane.reshape(2, 3)) * [-1, -1, 1]  # from LPS to RAS
        axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        return int(np.argmax(np.abs(normal @ axes))) if normal.any() else None
    return None


def read_eddy_outliers(path: PathLike) -> np.ndarray:
    """True (n_volumes, n_slices) for each outlier in an ``.eddy_outlier_map``."""
    text = Text.read(as_path("eddy_outliers", path))
    rows = [line.words for line in text.lines if not line.is_title]
    if not rows or not all(set(row) <= {"0", "1"} for row in rows):
        raise text.error(
            "does not hold only 0 and 1; give eddy's .eddy_outlier_map, not its report "
            "or its map of standard deviations"
        )
    if len({len(row) for row in rows}) > 1:
        raise text.error("has rows of different lengths; copy it again")
    return np.array(rows) == "1"
