"""gzip by Intel's ISA-L, which is several times as fast as zlib."""

from collections import deque
from collections.abc import Iterator
from typing import BinaryIO

from isal import igzip_lib, isal_zlib

#: Large, since after each block a thread must wait for the GIL.
_BLOCK_BYTES = 2**21


class Inflated:
    """The bytes in a gzip `file`, in order. Damage raises an EOFError.

    ``isal.igzip.open`` would refuse a sound stream that other bytes follow, which gzip
    and nibabel accept.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        self._ahead: deque[memoryview] = deque()

    def close(self) -> None:
        self._file.close()

    def work_ahead(self) -> int:
        """Inflate a block that will be read later; return its size."""
        self._ahead.append(memoryview(self._next(2 * _BLOCK_BYTES)))
        return len(self._ahead[-1])

    def read(self, size: int) -> bytes:
        parts = []
        while size:
            parts.append(self._earlier(size) if self._ahead else self._next(size))
            size -= len(parts[-1])
        return b"".join(parts)

    def verify(self) -> None:
        """Read on to the checksum, the only sign of a changed byte."""
        while not self._member.eof:
            self._next(_BLOCK_BYTES)

    def _earlier(self, most: int) -> memoryview:
        block = self._ahead.popleft()
        if len(block) > most:
            self._ahead.appendleft(block[most:])
        return block[:most]

    def _next(self, most: int) -> bytes:
        packed = b""
        if self._member.eof:  # Parallel compressors write several members.
            packed = self._member.unused_data
            self._member = igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP)
        if self._member.needs_input and not packed:
            packed = self._file.read(_BLOCK_BYTES)
            if not packed:
                raise EOFError
        try:
            return self._member.decompress(packed, most)
        except (OSError, igzip_lib.IsalError):  # type: ignore[misc]
            raise EOFError from None


def gzipped(blocks: Iterator[bytes | memoryview]) -> Iterator[bytes]:
    """A gzip stream that is quick to make and the same at every run."""
    deflater = isal_zlib.compressobj(1, isal_zlib.DEFLATED, 16 + isal_zlib.MAX_WBITS)
    yield from map(deflater.compress, blocks)
    yield deflater.flush()
