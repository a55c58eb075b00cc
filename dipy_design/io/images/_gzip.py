"""gzip by Intel's ISA-L, which is several times as fast as zlib."""

from collections.abc import Generator, Iterator
from pathlib import Path

from isal import igzip_lib, isal_zlib

Blocks = Generator[bytes, None, None]


def inflate(path: Path, block_bytes: int = 2**19) -> Blocks:
    """The bytes in a gzip file, with an empty block after each checksum that is right.

    Damage raises an EOFError, and so does reading past the end. ``isal.igzip.open``
    would refuse a sound stream that other bytes follow, which gzip and nibabel accept.
    """
    with open(path, "rb") as file:
        packed = b""
        while True:  # Parallel compressors write several members.
            member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
            while not member.eof:
                if member.needs_input and not packed:
                    packed = file.read(block_bytes)
                    if not packed:
                        raise EOFError
                try:
                    block, packed = member.decompress(packed, block_bytes), b""
                except (OSError, igzip_lib.IsalError):  # type: ignore[misc]
                    raise EOFError from None
                if block:
                    yield block
            packed = member.unused_data
            yield b""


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
