"""An image that threads start to read while a command is still importing DIPY.

Inflating is the longest step that cannot be shared between cores, so one thread does
nothing else, and starts before NumPy is imported.
"""

import threading
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from queue import Empty, Queue
from typing import Any

from dipy_design.io.images._gzip import Blocks, inflate

#: Large, since after each block the thread must wait for the GIL.
_BLOCK_BYTES = 2**22
_MOST_BLOCKS = 64


class ReadAhead:
    """Stands for the `path` of a .nii.gz in ``load_scan``, which takes what it read."""

    #: The `Masked` image, if a second thread has taken the blocks to make one.
    masked: Future[Any] | None = None

    def __init__(self, path: str) -> None:
        self.path, self._taken, self._closed = path, False, False
        self._queue: Queue[bytes | Exception] = Queue(_MOST_BLOCKS)
        self.thread = threading.Thread(target=self._inflate, daemon=True)
        self.thread.start()

    def __fspath__(self) -> str:
        return self.path

    def _inflate(self) -> None:
        try:
            with closing(inflate(Path(self.path), _BLOCK_BYTES)) as blocks:
                while not self._closed:
                    self._queue.put(next(blocks))
            raise EOFError
        except Exception as error:  # it counts only if the reader gets this far
            self._queue.put(error)

    def blocks(self) -> Blocks:
        """As `inflate`, which any reader but the first gets."""
        if self._taken:
            yield from inflate(Path(self.path))
        self._taken = True
        while not isinstance(block := self._queue.get(), Exception):
            yield block
        raise block

    def close(self) -> None:
        self._closed = True
        # This wakes the thread if the queue was full, and leaves its last item.
        with suppress(Empty):
            while self._queue.qsize() > 1:
                self._queue.get_nowait()
