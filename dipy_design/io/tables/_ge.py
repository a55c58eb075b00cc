"""GE's tensorNN.dat: blocks of vectors; b is the console's b times length²."""

import re
import warnings

import numpy as np

from dipy_design.core._messages import logger
from dipy_design.io._files import about
from dipy_design.io._text import Line, Text, encode, spell_fixed
from dipy_design.io.tables._rows import Expected, Rows
from dipy_design.io.tables._series import (
    Series,
    from_scaled_vectors,
    no_such_set,
    scaled_vectors,
    stamp,
)

COUNT = re.compile(r'"?([1-9][0-9]{0,8})"?(?:[,;]"")*')
_STOCK_COUNTS = range(6, 301)


def read(text: Text, expected: Expected) -> Rows:
    blocks = _blocks(text)
    block = _choose(text, blocks, expected)
    vectors = text.numbers(block, width=3)
    if expected.n_volumes == len(block) + 1:
        logger.info(
            "%s: block %d, after the b=0 that the console adds", text.path, len(block)
        )
        vectors = np.vstack([np.zeros(3), vectors])
    return from_scaled_vectors(text, vectors, expected)


def _blocks(text: Text) -> list[list[Line]]:
    counts: list[tuple[Line, int]] = []
    blocks: list[list[Line]] = []
    for line in text.body():
        if count := COUNT.fullmatch(line.text):
            counts.append((line, int(count[1])))
            blocks.append([])
        elif blocks:
            blocks[-1].append(line)
        else:
            raise text.error(
                "should hold a block's count of directions; add it, or check the "
                "format",
                line,
            )
    for (line, size), block in zip(counts, blocks, strict=True):
        if size != len(block):
            raise text.error(
                f"announces {size} directions, but {len(block)} lines follow; "
                "correct the count, or check whether the file is cut short",
                line,
            )
    return blocks


def _choose(text: Text, blocks: list[list[Line]], expected: Expected) -> list[Line]:
    wanted = expected.n_volumes
    if wanted is None:
        # Blocks of zeros only stand in for counts that the file does not use.
        found = [
            block
            for block in blocks
            if any(re.search("[1-9]", line.text) for line in block)
        ]
    else:
        exact = [block for block in blocks if len(block) == wanted]
        shorter = [block for block in blocks if len(block) == wanted - 1]
        # A scan starts with the console's own b=0. Stock blocks have no other, so
        # one that has is the protocol that the file was made for.
        by_scan = expected.of_scan or (
            _has_b0(text, shorter) and not _has_b0(text, exact)
        )
        found = (shorter or exact) if by_scan else (exact or shorter)
        if exact and shorter:
            message = f"several blocks could give {wanted} volumes; " + (
                f"block {wanted - 1} is used, which is right if the console added "
                "one b=0"
                if by_scan
                else f"block {wanted} is used, but the console adds a b=0, so a scan "
                f"of {wanted} volumes has block {wanted - 1}; give the scan's image"
            )
            warnings.warn(about(text.path, message), stacklevel=5)
    if len(found) != 1:
        raise no_such_set(text, "block", map(len, blocks), wanted)
    return found[0]


def _has_b0(text: Text, blocks: list[list[Line]]) -> bool:
    """Whether a block has both zero vectors and others."""
    directed = (text.numbers(block, width=3).any(axis=1) for block in blocks)
    return any(some.any() and not some.all() for some in directed)


def write(series: Series, b_max: float) -> bytes:
    vectors = scaled_vectors(series, b_max)
    return encode([stamp(series, b_max), str(len(vectors)), *map(spell_fixed, vectors)])


def notes(series: Series, b_max: float) -> list[str]:
    count = len(series.scheme)
    lines = [
        "Copy the file to the scanner as tensorNN.dat, with a number NN that is "
        "free, and enter NN as the tensor file.",
        f"Enter {count} directions and a b-value of {b_max:g} s/mm².",
        f"The console adds its own b=0 in front: with one, the scan has {count + 1} "
        f"volumes. The number of directions picks the file's block, so enter {count}, "
        f"not {count + 1}.",
    ]
    if count not in _STOCK_COUNTS:
        lines.append(
            f"GE's own files hold {_STOCK_COUNTS[0]} to {_STOCK_COUNTS[-1]} "
            f"directions; the console may refuse {count}."
        )
    return lines
