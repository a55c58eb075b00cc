"""A gzip file that a thread starts to inflate while a command is still importing.

Inflating is the longest step that cannot be shared between cores. This module needs
no NumPy, so that it loads at once.
"""

import threading
from contextlib import closing
from pathlib import Path
from queue import Queue

from dipy_design.io.images._gzip import Blocks, inflate

#: Large, since after each block the thread must wait for the GIL.
_BLOCK_BYTES = 2**22
#: About as many as are inflated during the imports; every second one is short.
_MOST_BLOCKS = 96


class ReadAhead:
    """Stands for the file's `path` in ``load_scan``, which takes its blocks, once."""

    def __init__(self, path: str) -> None:
        self.path, self.closed = path, False
        self._queue: Queue[bytes | Exception] = Queue(_MOST_BLOCKS)
        self.thread = threading.Thread(target=self._inflate, daemon=True)
        self.thread.start()

    def __fspath__(self) -> str:
        return self.path

    def _inflate(self) -> None:
        try:
            with closing(inflate(Path(self.path), _BLOCK_BYTES)) as blocks:
                while not self.closed:
                    self._queue.put(next(blocks))
        except Exception as error:  # it counts only if the reader gets this far
            self._queue.put(error)

    def blocks(self) -> Blocks:
        """As `inflate`."""
        with closing(self):
            while not isinstance(block := self._queue.get(), Exception):
                yield block
            raise block

    def close(self) -> None:
        self.closed = True
        while not self._queue.empty():  # which wakes the thread, if the queue was full
            self._queue.get()
