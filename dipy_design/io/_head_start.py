"""A command's image starts to be inflated before even NumPy is imported.

Nothing is known of the file yet, so its bytes are only kept, for whoever reads it
to go on from. This thread reports no fault: later reading meets it again, and names it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dipy_design.io._gzip import Inflated

#: About what is inflated while the arguments are parsed and the mask is read.
_MOST_BYTES = 2**26
_started: list["_HeadStart"] = []


class _HeadStart(threading.Thread):
    def __init__(self, path: Path) -> None:
        super().__init__(daemon=True)
        self.path, self._stop_now = path, threading.Event()
        self._stream: Inflated | None = Inflated(path.open("rb"))

    def run(self) -> None:
        assert self._stream is not None
        try:
            held = 0
            while held < _MOST_BYTES and not self._stop_now.is_set():
                held += self._stream.work_ahead()
        except (EOFError, OSError, MemoryError):  # or the end of a small file
            self._stream.close()
            self._stream = None

    def end(self) -> Inflated | None:
        self._stop_now.set()
        self.join()
        return self._stream


@contextmanager
def head_start(name: str) -> Iterator[None]:
    """Inflate the beginning of the file of this `name` meanwhile, if there is one."""
    with suppress(OSError):
        if name.lower().endswith(".gz") and os.path.isfile(name):
            _started.append(_HeadStart(Path(name).absolute()))
            _started[-1].start()
    try:
        yield
    finally:
        while _started:
            if stream := _started.pop().end():
                stream.close()


def take(path: Path) -> Inflated | None:
    """The stream of `path` from its first byte, if it has had a head start."""
    if _started and _started[0].path == path:
        return _started.pop().end()
    return None
