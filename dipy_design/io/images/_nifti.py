"""NIfTI files, checked by their header and streamed without a second copy."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from dipy_design.io._files import PathLike, as_path, reading, refusal
from dipy_design.io.images._gzip import Inflated, inflate
from dipy_design.io.images._mif import MifHeader, is_mif, read_header
from dipy_design.io.images._read_ahead import ReadAhead

_BLOCK_BYTES = 2**22
#: No deflate stream unpacks to more than this many times its size.
_MOST_DEFLATION = 1032
_CUT_SHORT = "is cut short or damaged; copy or convert it again"
_MEMORY_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


@dataclass(frozen=True, eq=False)
class Nifti:
    """An image of which only the header has been read."""

    path: Path
    header: Any
    affine: np.ndarray
    grid: tuple[int, ...]
    n_volumes: int
    stored: np.dtype
    #: Slope and intercept, unless they change nothing.
    scaling: tuple[float, float] | None
    data_path: Path
    offset: int
    ahead: ReadAhead | None

    @classmethod
    def open(cls, path: PathLike) -> Nifti:
        """Read and check the header."""
        ahead = path if isinstance(path, ReadAhead) else None
        path = as_path("an image", path)
        if is_mif(path):
            return Mif.of(path)
        image = _load_header(path)
        proxy = image.dataobj
        shape = tuple(int(size) for size in proxy.shape)
        if not shape or min(shape) < 1 or sum(size > 1 for size in shape[3:]) > 1:
            raise refusal(path, f"has shape {shape}; give a 3-D or 4-D image")
        if proxy.dtype.kind not in "iuf" or proxy.dtype.itemsize > 8:
            kind = image.header.get_value_label("datatype")
            raise refusal(path, f"holds {kind} values; give a real (magnitude) image")
        scaling = (float(proxy.slope), float(proxy.inter))
        offset = int(proxy.offset)
        if offset == 0 and image.header.is_single:  # the data follow the header
            offset = image.header.single_vox_offset
        nifti = cls(
            path,
            image.header,
            _checked_affine(path, image.affine),
            (*shape, 1, 1)[:3],
            math.prod(shape[3:]),
            proxy.dtype,
            None if scaling == (1, 0) else scaling,
            Path(image.file_map["image"].filename),
            offset,
            ahead,
        )
        nifti._check_size()
        return nifti

    @property
    def dtype(self) -> np.dtype:
        """The type in memory: as stored, or float32 if there are scale factors."""
        return np.dtype(np.float32) if self.scaling else self.stored.newbyteorder("=")

    @property
    def compressed(self) -> bool:
        return self.data_path.suffix.lower() == ".gz"

    @property
    def _data_bytes(self) -> int:
        return self.n_volumes * math.prod(self.grid) * self.stored.itemsize

    def _check_size(self) -> None:
        with reading(self.data_path):
            size = self.data_path.stat().st_size
        claimed = self.offset + self._data_bytes
        if self.offset < 0 or claimed > size * _MOST_DEFLATION**self.compressed:
            raise refusal(
                self.path,
                f"its header claims {claimed:,} bytes, more than a file of {size:,} "
                f"can hold, so it {_CUT_SHORT}",
            )

    def read(self) -> np.ndarray:
        """The volumes (X, Y, Z, N), mapped if the file allows."""
        if (data := self.mapped()) is not None:
            return data
        values = self.allocate(None, self.n_volumes)
        self.read_into(values)
        return values.T.reshape((*self.grid, -1), order="F")

    def mapped(self) -> np.ndarray | None:
        """The volumes as a memory map, if there can be one."""
        plain = self.stored.isnative and not (self.compressed or self.scaling)
        if plain and self.offset % self.stored.itemsize == 0:
            layout = self.offset, (*self.grid, self.n_volumes)
            with suppress(OSError):  # Some file systems cannot map.
                return np.memmap(self.data_path, self.stored, "r", *layout, order="F")
        return None

    def allocate(
        self, mask: np.ndarray | None, n_volumes: int, dtype: np.dtype | None = None
    ) -> np.ndarray:
        """An empty array (N, n) for all voxels or a `mask`'s, if memory allows."""
        dtype = self.dtype if dtype is None else dtype
        count = math.prod(self.grid) if mask is None else int(mask.sum())
        needed = n_volumes * count * dtype.itemsize
        if needed <= memory_size():
            with suppress(MemoryError):
                return np.empty((n_volumes, count), dtype)
        raise refusal(
            self.path,
            f"needs {needed / 1e9:.3g} GB, more than the memory holds; crop it, or "
            "store it as an uncompressed .nii without scale factors, which is mapped",
        )

    def read_into(self, values: np.ndarray, mask: np.ndarray | None = None) -> None:
        """Fill the `values` from `allocate`."""
        size, item = math.prod(self.grid), self.stored.itemsize
        inside = None if mask is None else np.flatnonzero(mask.T)
        with self._stream() as stream:
            for row in values:
                start = 0
                while start < size:
                    content = stream.read1(min((size - start) * item, _BLOCK_BYTES))
                    if split := -len(content) % item:  # a block ends inside a voxel
                        content = bytes(content) + stream.read(split)
                    if not content or len(content) % item:
                        raise EOFError
                    self._store(np.frombuffer(content, self.stored), start, inside, row)
                    start += len(content) // item

    def _store(
        self, part: np.ndarray, start: int, inside: np.ndarray | None, row: np.ndarray
    ) -> None:
        """Put a `part` of a volume into its `row`: all voxels, or those `inside`."""
        first, last = start, start + len(part)
        if inside is not None:
            first, last = np.searchsorted(inside, (first, last))
            own = inside[first:last]
            part = part.take(own - start if start else own, mode="clip")  # is faster
        with np.errstate(over="ignore", invalid="ignore"):
            if self.scaling:
                part = part * np.float64(self.scaling[0]) + self.scaling[1]
            row[first:last] = part

    def _open(self) -> BufferedReader | Inflated:
        if self.ahead:
            return Inflated(self.ahead.blocks())
        if self.compressed:
            return Inflated(inflate(self.data_path))
        return open(self.data_path, "rb")

    @contextmanager
    def _stream(self) -> Iterator[BufferedReader | Inflated]:
        """The file from its first voxel on."""
        with reading(self.data_path), closing(self._open()) as stream:
            try:
                for start in range(0, self.offset, _BLOCK_BYTES):
                    stream.read(min(_BLOCK_BYTES, self.offset - start))
                yield stream
                if isinstance(stream, Inflated):
                    stream.verify()
            except EOFError:
                raise refusal(self.data_path, _CUT_SHORT) from None


@dataclass(frozen=True, eq=False)
class Mif(Nifti):
    """One of MRtrix3's images, as the NIfTI image that it would be converted to."""

    own: MifHeader

    @classmethod
    def of(cls, path: Path) -> Mif:
        own = read_header(path)
        affine = _checked_affine(path, own.affine)
        scaling = None if own.scaling == (1, 0) else own.scaling
        shape = own.grid, own.n_volumes, own.stored
        image = cls(
            path, own.as_nifti(), affine, *shape, scaling, path, own.offset, None, own
        )
        image._check_size()
        return image

    @property
    def _data_bytes(self) -> int:
        return -(-super()._data_bytes // (8 if self.own.in_bits else 1))

    def mapped(self) -> None:
        return None

    def read_into(self, values: np.ndarray, mask: np.ndarray | None = None) -> None:
        if self.compressed:  # any axis may be the fastest, so all is inflated at once
            content, start = np.empty(self._data_bytes, np.uint8), 0
            with self._stream() as stream:
                while start < len(content):
                    block = np.frombuffer(stream.read1(len(content) - start), np.uint8)
                    content[start : start + len(block)] = block
                    start += len(block)
        else:
            with reading(self.path):
                content = np.memmap(
                    self.path, np.uint8, "r", self.offset, self._data_bytes
                )
        start = 0
        for k, plane in enumerate(self.own.volumes(content).transpose(2, 1, 0, 3)):
            part = (
                plane.reshape(-1, self.n_volumes) if mask is None else plane[mask.T[k]]
            )
            with np.errstate(over="ignore", invalid="ignore"):
                if self.scaling:
                    part = part * np.float64(self.scaling[0]) + self.scaling[1]
                values[:, start : start + len(part)] = part.T
            start += len(part)


def _load_header(path: Path) -> Any:
    with reading(path), open(path, "rb"):
        pass
    image: Any = None
    # nibabel raises a dozen types for damaged files.
    with suppress(Exception), np.errstate(all="ignore"):
        if path.suffix.lower() in (".nii", ".gz", ".hdr", ".img"):
            image = nib.load(path.absolute())
    if not isinstance(image, nib.Nifti1Pair):
        raise refusal(
            path,
            "is not a NIfTI image, or its header is damaged; check the order of the "
            "arguments, or convert it to .nii, .nii.gz or .mif",
        )
    return image


def other_half(path: PathLike) -> Path | None:
    """The .img of a .hdr, or the reverse; None for any other file."""
    name = Path(path).name
    match = re.search(r"\.(hdr|img|HDR|IMG)(?=(\.gz)?$)", name)
    if match is None:
        return None
    other = {"hdr": "img", "img": "hdr", "HDR": "IMG", "IMG": "HDR"}[match[1]]
    return Path(path).with_name(name[: match.start(1)] + other + name[match.end() :])


def _checked_affine(name: PathLike, affine: Any) -> np.ndarray:
    matrix = np.asarray(affine, dtype=float)
    if (
        matrix.shape != (4, 4)
        or not np.isfinite(matrix).all()
        or np.linalg.matrix_rank(matrix[:3, :3]) < 3
    ):
        raise refusal(name, "has no usable affine; correct its qform and sform")
    return matrix


def geometry(image: Any) -> tuple[np.ndarray | None, int | None]:
    """The affine of a path or an image, and its volume count if it is a series."""
    if image is None:
        return None, None
    if isinstance(image, str | os.PathLike):
        nifti = Nifti.open(image)
        return nifti.affine, nifti.n_volumes if nifti.n_volumes > 1 else None
    if not hasattr(image, "affine"):
        raise ValueError(
            f"image must be a file name or a nibabel image, not {type(image).__name__}"
        )
    count = math.prod(getattr(image, "shape", ())[3:])
    return _checked_affine("the image", image.affine), count if count > 1 else None


def memory_size() -> float:
    """Bytes of physical memory, or the container's limit; infinite if unknown."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(name).read_text()))
    return min(size for size in sizes if size > 0)
