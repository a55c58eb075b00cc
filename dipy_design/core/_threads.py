"""Threads, progress and Ctrl-C for every kernel.

Kernels release the GIL and work on one chunk each. Chunks have a fixed size, so
no result depends on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from numbers import Integral
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

T = TypeVar("T")
#: Voxels that a thread takes at a time.
CHUNK = 2048
_WORKER = "dipy_design_worker"


def thread_count(num_threads: int | None) -> int:
    """DIPY's rule: None is OMP_NUM_THREADS or all cores, -1 all, -2 all but one."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    if num_threads is None:
        setting = os.environ.get("OMP_NUM_THREADS", "")
        return int(setting) if setting.isdigit() and int(setting) else cores
    if not isinstance(num_threads, Integral) or num_threads == 0:
        raise ValueError(
            f"num_threads must be a whole number other than 0, not {num_threads}"
        )
    return int(num_threads) if num_threads > 0 else max(1, cores + 1 + int(num_threads))


def progress_bar(total: int, label: str | None) -> tqdm:
    """A bar that appears on a terminal, if it has a label and the work is long."""
    hidden = None if label else True
    return tqdm(total=total, desc=label, disable=hidden, delay=1, leave=False)


def chunks(count: int, size: int) -> list[slice]:
    """Consecutive slices of `size` that cover `count` items."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@contextmanager
def thread_pool(num_threads: int | None) -> Iterator[ThreadPoolExecutor]:
    """A pool that drops its queue on an error or Ctrl-C."""
    pool = ThreadPoolExecutor(thread_count(num_threads), thread_name_prefix=_WORKER)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def map_chunks(
    work: Callable[[slice], T],
    count: int,
    size: int,
    num_threads: int | None = None,
    label: str | None = None,
) -> list[T]:
    """Call `work` on each chunk of `count` items; return the results in order."""
    return list(each_chunk(work, count, size, num_threads, label))


def each_chunk(
    work: Callable[[slice], T],
    count: int,
    size: int,
    num_threads: int | None = None,
    label: str | None = None,
) -> Iterator[T]:
    """`map_chunks`, for results that are too large to hold all at once.

    BLAS has one thread meanwhile. Pools do not nest: a chunk that has chunks of its
    own works through them itself.
    """
    parts = chunks(count, size)
    with serial_blas():
        if len(parts) <= 1 or threading.current_thread().name.startswith(_WORKER):
            yield from map(work, parts)
            return
        with thread_pool(num_threads) as pool, progress_bar(count, label) as bar:
            for part, result in zip(parts, pool.map(work, parts), strict=True):
                yield result
                bar.update(part.stop - part.start)


class _SerialBlas:
    """The limit is the process's, so its first user sets it and its last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own to control)

        return ThreadpoolController()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
                self._hand_over()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()
                    self._hand_over()

    def _hand_over(self) -> None:
        """From threadpoolctl 3.8 on, only this lets another thread change the limit."""
        with self._controller.limit(limits=None):
            pass


#: Holds BLAS to one thread. On matrices this small its threads cost more than they
#: give, compete with ours, and make rounding depend on the number of cores.
serial_blas = _SerialBlas()
