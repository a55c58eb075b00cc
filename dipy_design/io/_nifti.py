"""NIfTI files, checked by their header and streamed without a second copy."""

from __future__ import annotations

import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np

from dipy_design.io._files import PathLike, as_path, reading, refusal

_BLOCK_BYTES = 2**18
#: No deflate stream unpacks to more than this many times its size.
_MOST_DEFLATION = 1032
_GZIP = 16 + zlib.MAX_WBITS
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

    @classmethod
    def open(cls, path: PathLike) -> Nifti:
        """Read and check the header."""
        path = as_path("an image", path)
        image = _load_header(path)
        proxy = image.dataobj
        shape = tuple(int(size) for size in proxy.shape)
        if not shape or min(shape) < 1 or sum(size > 1 for size in shape[3:]) > 1:
            raise refusal(path, f"has shape {shape}; give a 3-D or 4-D image")
        if proxy.dtype.kind not in "iuf" or proxy.dtype.itemsize > 8:
            kind = image.header.get_value_label("datatype")
            raise refusal(path, f"holds {kind} values; give a real (magnitude) image")
        scaling = (float(proxy.slope), float(proxy.inter))
        nifti = cls(
            path,
            image.header,
            _checked_affine(path, image.affine),
            (*shape, 1, 1)[:3],
            math.prod(shape[3:]),
            proxy.dtype,
            None if scaling == (1, 0) else scaling,
            Path(image.file_map["image"].filename),
            int(proxy.offset),
        )
        nifti._check_size()
        return nifti

    @property
    def dtype(self) -> np.dtype:
        """The type in memory: as stored, or float32 if there are scale factors."""
        return np.dtype(np.float32) if self.scaling else self.stored.newbyteorder("=")

    @property
    def _compressed(self) -> bool:
        return self.data_path.suffix.lower() == ".gz"

    @property
    def _volume_bytes(self) -> int:
        return math.prod(self.grid) * self.stored.itemsize

    def _check_size(self) -> None:
        with reading(self.data_path):
            size = self.data_path.stat().st_size
        claimed = self.offset + self.n_volumes * self._volume_bytes
        if self.offset < 0 or claimed > size * _MOST_DEFLATION**self._compressed:
            raise refusal(
                self.path,
                f"its header claims {claimed:,} bytes, more than a file of {size:,} "
                f"can hold, so it {_CUT_SHORT}",
            )

    def read(self, keep: np.ndarray) -> np.ndarray:
        """The volumes where `keep` is true, memory-mapped if the file allows it."""
        kept = np.flatnonzero(keep)
        shape = (*self.grid, len(kept))
        if (
            not self._compressed
            and not self.scaling
            and self.stored.isnative
            and self.offset % self.stored.itemsize == 0
            and kept[-1] - kept[0] + 1 == len(kept)
        ):
            start = self.offset + int(kept[0]) * self._volume_bytes
            with suppress(OSError):  # Some file systems cannot map.
                return np.memmap(self.data_path, self.stored, "r", start, shape, "F")
        data = allocate(self.path, shape, self.dtype)
        self.read_into(data, keep)
        return data

    def read_into(self, data: np.ndarray, keep: np.ndarray) -> None:
        """Fill the Fortran-ordered `data` with the volumes where `keep` is true."""
        targets = iter(data.T.reshape(data.shape[-1], math.prod(self.grid)))
        with (
            reading(self.data_path),
            closing(_Stream(self.data_path, self._compressed)) as stream,
        ):
            stream.skip(self.offset)
            for wanted in keep:
                if wanted:
                    self._read_volume(stream, next(targets))
                else:
                    stream.skip(self._volume_bytes)
            stream.verify()

    def _read_volume(self, stream: _Stream, target: np.ndarray) -> None:
        step = _BLOCK_BYTES // self.stored.itemsize
        for start in range(0, len(target), step):
            part = target[start : start + step]
            content = stream.take(len(part) * self.stored.itemsize)
            values = np.frombuffer(content, self.stored)
            with np.errstate(over="ignore", invalid="ignore"):
                if self.scaling:
                    values = values * np.float64(self.scaling[0]) + self.scaling[1]
                part[:] = values


class _Stream:
    """The bytes of a plain or gzipped file, in order and a block at a time."""

    def __init__(self, path: Path, compressed: bool) -> None:
        self._path = path
        self._file: BinaryIO = open(path, "rb")  # noqa: SIM115  (see close)
        self._inflater = zlib.decompressobj(_GZIP) if compressed else None
        self._packed = b""

    def close(self) -> None:
        self._file.close()

    def take(self, size: int) -> bytes:
        parts = []
        while size:
            part = self._some(size)
            if not part:
                raise refusal(self._path, _CUT_SHORT)
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def skip(self, size: int) -> None:
        if self._inflater is None:
            self._file.seek(size, os.SEEK_CUR)
            return
        for start in range(0, size, _BLOCK_BYTES):
            self.take(min(_BLOCK_BYTES, size - start))

    def verify(self) -> None:
        """Read on to gzip's checksum, the only sign of a changed byte."""
        while self._inflater is not None and not self._inflater.eof:
            self._inflate(_BLOCK_BYTES)

    def _some(self, size: int) -> bytes:
        if self._inflater is None:
            return self._file.read(size)
        while True:
            if self._inflater.eof:  # Parallel compressors write several members.
                self._packed = self._inflater.unused_data
                self._inflater = zlib.decompressobj(_GZIP)
            if part := self._inflate(size):
                return part

    def _inflate(self, size: int) -> bytes:
        assert self._inflater is not None
        packed = self._packed or self._file.read(_BLOCK_BYTES // 2)
        try:
            part = self._inflater.decompress(packed, size)
        except zlib.error:
            raise refusal(self._path, _CUT_SHORT) from None
        if not (packed or part or self._inflater.eof):
            raise refusal(self._path, _CUT_SHORT)
        self._packed = self._inflater.unconsumed_tail
        return part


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
            "arguments, or convert it to .nii or .nii.gz",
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


def allocate(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty Fortran-ordered array for the image, if the memory holds it."""
    needed = math.prod(shape) * dtype.itemsize
    if needed <= memory_size():
        with suppress(MemoryError):
            return np.empty(shape, dtype, order="F")
    raise refusal(
        path,
        f"needs {needed / 1e9:.3g} GB, more than the memory holds; crop it, or "
        "store it as an uncompressed .nii without scale factors, which is mapped",
    )


def memory_size() -> float:
    """Bytes of physical memory, or the container's limit; infinite if unknown."""
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(name).read_text()))
    return min(size for size in sizes if size > 0)


def gzipped(blocks: Iterator[bytes | memoryview]) -> Iterator[bytes]:
    """A gzip stream that is quick to make and the same at every run.

    Maps are noise within runs of zeros. Searching for longer matches than runs
    takes time and finds next to nothing.
    """
    deflater = zlib.compressobj(1, zlib.DEFLATED, _GZIP, strategy=zlib.Z_RLE)
    yield from map(deflater.compress, blocks)
    yield deflater.flush()
