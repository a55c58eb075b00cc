"""The small files that come with a scan: its JSON sidecar, and FSL eddy's outliers."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design.io._files import PathLike, about, as_path
from dipy_design.io._text import Text, read_bytes
from dipy_design.io.tables._rows import in_ms


def sidecar_of(image: PathLike) -> Path:
    """Where BIDS, dcm2niix and MRtrix3 put an image's JSON file."""
    path = Path(image)
    stem = re.sub(r"(?i)\.(nii|hdr|img)(\.gz)?$", "", path.name)
    return path.with_name(f"{stem}.json")


def read_sidecar(image: PathLike) -> tuple[np.ndarray, int | None]:
    """The echo times in ms, perhaps none, and the slice axis if it is stated."""
    path = sidecar_of(image)
    fields: Any = {}
    if path.is_file():
        try:
            fields = json.loads(read_bytes(path))
        except (ValueError, OSError, RecursionError):
            fields = None
    if not isinstance(fields, dict):
        message = "is no JSON sidecar that can be read, so echo times are not checked"
        warnings.warn(about(path, message), stacklevel=2)
        fields = {}
    try:
        times = in_ms(np.array(fields.get("EchoTime") or [], dtype=float).ravel())
    except (ValueError, TypeError):  # MRtrix3 writes "variable" when it joins series
        message = (
            f"gives the echo time as {str(fields['EchoTime'])[:20]!r}; if the volumes "
            "differ in it, every map is biased, so fit those of one echo time"
        )
        warnings.warn(about(path, message), stacklevel=2)
        times = np.empty(0)
    axis = str(fields.get("SliceEncodingDirection"))[:1]
    return times, {"i": 0, "j": 1, "k": 2}.get(axis)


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
