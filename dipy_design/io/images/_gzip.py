"""gzip by Intel's ISA-L, which is several times as fast as zlib."""

import os
from collections.abc import Generator, Iterator
from io import BufferedReader
from pathlib import Path

from isal import igzip_lib, isal_zlib

Blocks = Generator[bytes, None, None]
#: What is read beyond a member is read again, so its first block is no larger.
_SMALL_MEMBER = 2**16


def inflate(path: Path, block_bytes: int = 2**19) -> Blocks:
    """The bytes in a gzip file, with an empty block after each checksum that is right.

    Damage raises an EOFError, and so does reading past the end. ``isal.igzip.open``
    would refuse a sound stream that other bytes follow, which gzip and nibabel accept.
    """
    with open(path, "rb") as file:
        while True:  # Parallel compressors write several members.
            _skip_header(file)
            member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP_NO_HDR_VER)
            size = min(block_bytes, _SMALL_MEMBER)
            while not member.eof:
                packed = file.read(size) if member.needs_input else b""
                if member.needs_input and not packed:
                    raise EOFError
                try:
                    block, size = member.decompress(packed, block_bytes), block_bytes
                except (OSError, igzip_lib.IsalError):  # type: ignore[misc]
                    raise EOFError from None
                if block:
                    yield block
            file.seek(-len(member.unused_data), os.SEEK_CUR)
            yield b""


def _skip_header(file: BufferedReader) -> None:
    """And any zeros before it. ISA-L refuses a header that two blocks share."""
    while (ahead := file.peek(1)).startswith(b"\0"):
        file.read(len(ahead) - len(ahead.lstrip(b"\0")))
    start = file.read(10)
    if len(start) < 10 or start[:3] != b"\x1f\x8b\x08":
        raise EOFError
    checksum, extra, name, comment = (start[3] & bit for bit in (2, 4, 8, 16))
    if extra:
        file.read(int.from_bytes(file.read(2), "little"))
    for _ in filter(None, (name, comment)):
        while file.read(1) not in (b"\0", b""):
            pass
    file.read(2 * bool(checksum))


class Inflated:
    """The `blocks` of `inflate`, as a file."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self._rest = blocks, memoryview(b"")

    def read(self, size: int) -> bytes:
        parts = []
        while size:
            parts.append(self.read1(size))
            size -= len(parts[-1])
        return b"".join(parts)

    def read1(self, size: int) -> memoryview:
        """Up to `size` bytes of one block, without a copy."""
        while not self._rest:
            self._rest = memoryview(next(self._blocks))
        part, self._rest = self._rest[:size], self._rest[size:]
        return part

    def verify(self) -> None:
        """Read on to the checksum, the only sign of a changed byte."""
        while next(self._blocks):
            pass

    def close(self) -> None:
        self._blocks.close()


def gzipped(blocks: Iterator[bytes | memoryview]) -> Iterator[bytes]:
    """A gzip stream that is quick to make and the same at every run."""
    deflater = isal_zlib.compressobj(1, isal_zlib.DEFLATED, 16 + isal_zlib.MAX_WBITS)
    yield from map(deflater.compress, blocks)
    yield deflater.flush()
