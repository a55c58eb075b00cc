"""A command's image has a thread that only inflates, from before NumPy is imported.

Inflating is the longest step that cannot be shared between cores.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from queue import Queue

from dipy_design.io.images._gzip import Blocks, inflate

#: Large, since after each block the thread must wait for the GIL.
_BLOCK_BYTES = 2**22
#: About as many as are inflated while the arguments are parsed and the mask is read.
_MOST_BLOCKS = 24
_started: dict[Path, "_Inflating"] = {}


class _Inflating(threading.Thread):
    def __init__(self, path: Path) -> None:
        super().__init__(daemon=True)
        self._path, self._cancelled = path, False
        self._queue: Queue[bytes | Exception] = Queue(_MOST_BLOCKS)

    def run(self) -> None:
        try:
            with closing(inflate(self._path, _BLOCK_BYTES)) as blocks:
                while not self._cancelled:
                    self._queue.put(next(blocks))
        except Exception as error:  # it counts only if the reader gets this far
            self._queue.put(error)

    def blocks(self) -> Blocks:
        try:
            while not isinstance(block := self._queue.get(), Exception):
                yield block
            raise block
        finally:
            self.cancel()

    def cancel(self) -> None:
        self._cancelled = True
        while not self._queue.empty():  # which wakes the thread, if it waits for room
            self._queue.get()


@contextmanager
def head_start(name: str) -> Iterator[None]:
    """Start to inflate the file of this `name`, if there is one."""
    path = Path(name).absolute()
    if name.lower().endswith(".gz") and os.path.isfile(name):
        _started[path] = _Inflating(path)
        _started[path].start()
    try:
        yield
    finally:
        if thread := _started.pop(path, None):
            thread.cancel()


def blocks_of(path: Path) -> Blocks:
    """As `inflate`; the first to ask for a file that has had a head start gets that."""
    thread = _started.pop(path, None)
    return inflate(path) if thread is None else thread.blocks()
