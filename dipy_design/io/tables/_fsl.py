"""FSL's .bval and .bvec, and the .bdelta file of b-tensor shapes beside them."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from dipy_design.core._scheme import (
    B0_THRESHOLD,
    S_PER_MM2,
    SHAPE_WORDS,
    Scheme,
    b_unit,
)
from dipy_design.io._files import about
from dipy_design.io._text import Text, encode, spell
from dipy_design.io.tables._rows import LENGTH_TOLERANCE, Rows

SUFFIXES = (".bval", ".bvals", ".bvec", ".bvecs", ".bdelta")


def sibling(bval: Path, kind: str) -> Path | None:
    """The "bvec" or "bdelta" file that belongs to `bval`, in any case."""
    names = [f"{bval.stem}.{kind}", f"{bval.stem}.{kind}s"]
    head, found, tail = bval.name.lower().rpartition("bval")
    if found:
        names.append(head + kind + tail)
    if os.path.isfile(bval.parent / names[0]):
        return bval.parent / names[0]
    with suppress(OSError):
        present = sorted(os.listdir(bval.parent))
        for name in names:
            for other in present:
                if other.lower() == name.lower() and other != bval.name:
                    return bval.parent / other
    return None


def find_bvec(bval: Text) -> Path:
    """The vectors that belong to `bval`."""
    if min(bval.numbers().shape) == 3:
        raise bval.error("holds vectors but no b-values; give the .bval file first")
    path = sibling(bval.path, "bvec")
    if path is None:
        raise FileNotFoundError(
            about(bval.path, "has no .bvec file beside it; give the vectors' file too")
        )
    return path


def read(bval: Text, bvec: Text) -> Rows:
    b, vectors = bval.numbers(), bvec.numbers()
    if 3 in b.shape and 1 in vectors.shape and b.size > vectors.size:
        raise bval.error(
            f"holds {b.size // 3} vectors, and {bvec.path} {vectors.size} b-values; "
            "they are swapped, so give the bval file first"
        )
    b = _one_line(bval, b, "b-values")
    bval.check_b_values()
    if 3 not in vectors.shape:
        raise bvec.error(
            f"has {len(vectors)} rows of {vectors.shape[1]} numbers; give 3 rows of "
            f"{b.size}, or {b.size} rows of 3"
        )
    if vectors.size != 3 * b.size:
        raise bval.error(
            f"has {b.size} b-values, but {bvec.path} has {vectors.size // 3} vectors; "
            "give the two files of one scan"
        )
    if vectors.shape == (3, 3):
        # FSL's own layout wins, unless only the other one gives unit vectors.
        by_rows = _is_unit(b, vectors) and not _is_unit(b, vectors.T)
        return Rows(b, vectors if by_rows else vectors.T)
    return Rows(b, vectors.T if len(vectors) == 3 else vectors)


def read_shapes(text: Text, n_volumes: int) -> np.ndarray:
    """The b_delta (n_volumes,) in a file of numbers or of LTE, PTE and STE."""
    shapes = _one_line(text, text.numbers(words=SHAPE_WORDS), "shapes")
    if shapes.size != n_volumes:
        raise text.error(
            f"has {shapes.size} b-tensor shapes, but the table has {n_volumes} "
            "volumes; give one for each volume"
        )
    return shapes


def _one_line(text: Text, table: np.ndarray, what: str) -> np.ndarray:
    if 1 not in table.shape:
        raise text.error(
            f"has {len(table)} rows of {table.shape[1]} numbers; give the {what} in "
            "one row or one column"
        )
    return table.ravel()


def _is_unit(b: np.ndarray, vectors: np.ndarray) -> bool:
    length = np.linalg.norm(vectors[b * b_unit(b) > B0_THRESHOLD], axis=1)
    return bool(np.all(np.abs(length - 1) <= LENGTH_TOLERANCE))


def file_of(path: Path, kind: str) -> Path:
    """The "bval", "bvec" or "bdelta" file to write for the name that a user gave."""
    if path.suffix.lower() == f".{kind}":
        return path
    stem = path.stem if path.suffix.lower() in SUFFIXES else path.name
    return path.parent / f"{stem}.{kind}"


def write(scheme: Scheme, path: Path) -> dict[Path, bytes]:
    files = {
        file_of(path, "bval"): encode([spell(scheme.b / S_PER_MM2)]),
        file_of(path, "bvec"): encode(spell(row) for row in scheme.directions.T),
    }
    if scheme.exact_btens is not None:
        files[file_of(path, "bdelta")] = encode([spell(scheme.b_delta)])
    return files
