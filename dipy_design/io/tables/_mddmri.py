"""The md-dmri toolbox's xps.mat: a MATLAB struct of b-tensors in s/m²."""

import io
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import MAX_VOLUMES, SHAPE_TOLERANCE, Scheme
from dipy_design.io._files import naming, refusal
from dipy_design.io._text import MAX_TABLE_BYTES
from dipy_design.io.tables._rows import in_s_per_mm2

#: The order of `bt`: xx, yy, zz, √2·xy, √2·xz, √2·yz.
_ROW, _COLUMN = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
_SCALE = np.sqrt([1, 1, 1, 2, 2, 2])
_HEADER_BYTES, _COMPRESSED = 128, 15


def read(path: Path, content: bytes) -> tuple[Scheme, np.ndarray | None]:
    """The table, and each volume's echo time if it has them."""
    xps = _load(path, content)
    with naming(path, "correct the struct xps"):
        b = _field(xps, "b")
        if b.size > MAX_VOLUMES:
            raise ValueError(f"{b.size} volumes are above the limit of {MAX_VOLUMES}")
        if "n" in xps and (stated := _field(xps, "n", (1,))[0]) != b.size:
            raise ValueError(f"xps.n is {stated:g}, but xps.b has {b.size} values")
        scheme = _from_tensors(xps, b) if "bt" in xps else _from_shapes(xps, b)
        each = "te" in xps and np.size(xps["te"]) == b.size
        echo_times = _field(xps, "te") if each else None
    return in_s_per_mm2(path, scheme), echo_times


def _from_tensors(xps: dict[str, Any], b: np.ndarray) -> Scheme:
    # The tensors give the axes; these add their signs, and spherical volumes' vectors.
    name = "u_from_bvec" if "u_from_bvec" in xps else "u"
    axes = _field(xps, name, (b.size, 3)) if name in xps else np.zeros((b.size, 3))
    packed = _field(xps, "bt", (b.size, 6)) / _SCALE
    btens = np.empty((b.size, 3, 3))
    btens[:, _ROW, _COLUMN] = btens[:, _COLUMN, _ROW] = packed
    # Spherical volumes need no vector, so this checks b and normalises u.
    plain = Scheme.from_arrays(b, axes, 0.0)
    gtab = GradientTable(plain.directions, btens=btens)
    gtab.bvals, gtab.bvecs = b, plain.directions
    return Scheme.from_gtab(gtab)


def _from_shapes(xps: dict[str, Any], b: np.ndarray) -> Scheme:
    if "b_eta" in xps and np.any(np.abs(_field(xps, "b_eta")) > 1e-3):
        raise ValueError("xps.b_eta is not 0, and there is no xps.bt")
    axes, shapes = _field(xps, "u", (b.size, 3)), _field(xps, "b_delta", b.shape)
    scheme = Scheme.from_arrays(b, axes, shapes)
    # In published files, a planar volume's u lies in the plane and is not its normal.
    if np.any(scheme.b_delta[scheme.weighted] < -SHAPE_TOLERANCE):
        raise ValueError("xps.bt is missing, and xps.u does not fix planar b-tensors")
    return scheme


def _field(
    xps: dict[str, Any], name: str, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    values = np.asarray(xps.get(name))
    if values.dtype.kind not in "iuf" or np.any(np.abs(values.astype(float)) > 1e30):
        raise ValueError(f"xps.{name} is missing, or is not finite real numbers")
    shape = shape or (values.size,)
    if values.shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"xps.{name} has shape {values.shape}, not {shape}")
    return values.astype(float).reshape(shape)


def _load(path: Path, content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        _check_packing(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            xps = loadmat(
                io.BytesIO(content), variable_names=["xps"], simplify_cells=True
            ).get("xps")
    except Exception:  # SciPy raises a dozen types for damaged files.
        raise refusal(
            path,
            f"is damaged, unpacks to over {MAX_TABLE_BYTES >> 20} MB, or is not a "
            "MATLAB file of version 5 to 7; save it with save(name, 'xps', '-v7')",
        ) from None
    if not isinstance(xps, dict):
        raise refusal(path, "holds no struct named xps; give md-dmri's xps.mat file")
    return xps


def _check_packing(content: bytes) -> None:
    """Check sizes and checksums, which SciPy's reader takes on trust."""
    little = {b"IM": True, b"MI": False}[content[_HEADER_BYTES - 2 : _HEADER_BYTES]]
    position, bytes_left = _HEADER_BYTES, MAX_TABLE_BYTES
    while position < len(content):
        tag = np.frombuffer(content, "<u4" if little else ">u4", 2, position)
        start, position = position + 8, position + 8 + int(tag[1])
        if tag[0] == _COMPRESSED:
            stream = zlib.decompressobj()
            bytes_left -= len(
                stream.decompress(content[start:position], bytes_left + 1)
            )
            if bytes_left < 0 or not stream.eof:
                raise ValueError("a variable is too large or cut short")
        if not tag[1] or position > len(content):
            raise ValueError("a variable is empty or cut short")


def write(scheme: Scheme) -> bytes:
    from scipy.io import savemat

    # Haeberlen's order: by rising distance from the mean eigenvalue.
    spread = np.linalg.eigvalsh(scheme.btens) - scheme.b[:, None] / 3
    near, middle, far = np.take_along_axis(spread, np.argsort(abs(spread)), 1).T
    anisotropic = np.abs(far) > 1e-9 * scheme.b
    b_eta = np.divide(near - middle, far, out=np.zeros_like(far), where=anisotropic)
    xps = {
        "n": float(len(scheme)),
        "b": scheme.b * 1e9,
        "b_delta": scheme.b_delta,
        "b_eta": b_eta.round(9) + 0.0,
        "bt": scheme.btens[:, _ROW, _COLUMN] * _SCALE * 1e9,
        "u": scheme.directions,
    }
    file = io.BytesIO()
    savemat(file, {"xps": xps}, oned_as="column", do_compression=True)
    # SciPy's description holds the time, so that no two files would be the same.
    description = b"MATLAB 5.0 MAT-file, written by dipy_design".ljust(116)
    return description + file.getvalue()[len(description) :]
