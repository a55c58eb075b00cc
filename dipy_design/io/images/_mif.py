"""MRtrix3's images, .mif and .mif.gz: a header of text, and voxels in any order."""

import math
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from dipy_design.io._files import reading, refusal
from dipy_design.io.images._gzip import inflate

_MAGIC, _END = b"mrtrix image", b"\nEND"
_LONGEST_HEADER = 2**24
_TYPES = {
    "bit": "u1",
    **{f"{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
    **{f"float{8 * n}": f"f{n}" for n in (4, 8)},
}


def is_mif(path: Path) -> bool:
    return path.name.lower().endswith((".mif", ".mif.gz"))


class MifHeader(NamedTuple):
    """An image, with its axes of space in the order and direction of the file."""

    grid: tuple[int, ...]
    n_volumes: int
    affine: np.ndarray
    stored: np.dtype
    in_bits: bool
    #: Slope and intercept.
    scaling: tuple[float, float]
    offset: int
    #: Where the volumes' axis stands among the four, the fastest first; and its sign.
    volume_axis: int
    volume_step: int
    #: Every line of the header, by its key.
    fields: dict[str, list[str]]

    def as_nifti(self) -> nib.Nifti1Header:
        """A header with this geometry, for the maps."""
        header = nib.Nifti1Header()
        header.set_data_shape((1, 1, 1))
        header.set_qform(self.affine, "scanner")
        header.set_sform(self.affine, "scanner")
        header.set_xyzt_units("mm")
        return header

    def volumes(self, content: np.ndarray) -> np.ndarray:
        """The image (X, Y, Z, N), from the bytes of its voxels."""
        shape = list(self.grid)
        shape.insert(self.volume_axis, self.n_volumes)
        if self.in_bits:
            content = np.unpackbits(content, count=math.prod(shape))
        image = content.view(self.stored).reshape(shape, order="F")
        return np.moveaxis(image, self.volume_axis, 3)[..., :: self.volume_step]


def read_header(path: Path) -> MifHeader:
    fields = _fields(path)
    key = "dim"

    def numbers(name: str, default: str | None = None) -> np.ndarray:
        nonlocal key
        rows = fields.get(key := name) or [default or "none"]
        return np.array([row.split(",") for row in rows], dtype=float)

    try:
        shape = np.array(fields["dim"][0].split(","), dtype=np.int32).astype(int)
        sizes = np.r_[numbers("vox")[0], 1, 1][:3]
        layout = numbers("layout")[0].reshape(shape.shape)
        if sorted(np.abs(layout)) != [*range(len(shape))]:
            raise ValueError
        matrix = (
            numbers("transform")[:3].reshape(3, 4)
            if "transform" in fields
            else np.eye(3, 4)
        )
        intercept, slope = numbers("scaling", "0,1")[0]
        if not np.isfinite(intercept + slope):
            raise ValueError
        name, offset = fields[key := "file"][0].split()
        if name != "." or int(offset) < 0:
            raise ValueError
        kind = fields[key := "datatype"][0].lower()
    except (ValueError, LookupError, OverflowError):
        raise refusal(
            path,
            f"its header has no usable {key}, so it is damaged; convert it again",
        ) from None
    if shape.min() < 1 or np.sum(shape[3:] > 1) > 1:
        raise refusal(path, f"has shape {(*shape.tolist(),)}; give a 3-D or 4-D image")
    if (plain := kind.removesuffix("le").removesuffix("be")) not in _TYPES:
        raise refusal(path, f"holds {kind[:20]} values; give a real (magnitude) image")
    # Axes that are missing have one voxel, and come last. A rank of -0 runs backwards.
    shape, layout = np.r_[shape, 1, 1, 1], np.r_[layout, 97, 98, 99]
    volumes = 3 + int(np.argmax(shape[3:]))
    affine = np.vstack([matrix * np.r_[sizes, 1], [0, 0, 0, 1]])
    for axis in np.flatnonzero(np.signbit(layout[:3])):
        affine[:, 3] += affine[:, axis] * (shape[axis] - 1)
        affine[:, axis] *= -1
    order = np.argsort(np.abs(layout[:3]))
    return MifHeader(
        tuple(shape[order].tolist()),
        int(shape[volumes]),
        affine[:, [*order, 3]],
        np.dtype({"le": "<", "be": ">"}.get(kind[-2:], "=") + _TYPES[plain]),
        kind == "bit",
        (float(slope), float(intercept)),
        int(offset),
        int(np.sum(np.abs(layout[:3]) < abs(layout[volumes]))),
        -1 if np.signbit(layout[volumes]) else 1,
        fields,
    )


def _fields(path: Path) -> dict[str, list[str]]:
    content = b""
    with reading(path), open(path, "rb") as file, closing(inflate(path)) as inflated:
        gzipped = path.suffix.lower() == ".gz"
        try:
            for block in inflated if gzipped else iter(lambda: file.read(2**16), b""):
                content += block
                if _END in content or len(content) > _LONGEST_HEADER:
                    break
        except EOFError:
            pass
    if not content.startswith(_MAGIC) or _END not in content:
        raise refusal(
            path, "is no MRtrix image, or its header is damaged; convert it again"
        )
    fields = defaultdict(list)
    for line in content[: content.index(_END)].decode(errors="replace").splitlines():
        key, _, value = line.partition(":")
        fields[key.strip().lower()].append(value.strip())
    return dict(fields)
