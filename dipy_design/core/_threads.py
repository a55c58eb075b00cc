"""Threads, progress and Ctrl-C for every kernel.

Kernels release the GIL and work on one chunk each. Chunks have a fixed size, so
no result depends on the number of threads.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from numbers import Integral
from threading import Event
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

T = TypeVar("T")
#: Voxels that a thread takes at a time.
CHUNK = 2048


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
    pool = ThreadPoolExecutor(thread_count(num_threads))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _one_held_back(pool: ThreadPoolExecutor) -> Iterator[None]:
    free = Event()
    try:
        pool.submit(free.wait)
        yield
    finally:
        free.set()


def map_chunks(
    work: Callable[[slice], T],
    count: int,
    size: int,
    num_threads: int | None = None,
    label: str | None = None,
    meanwhile: Callable[[], object] | None = None,
) -> list[T]:
    """Call `work` on each chunk of `count` items; return the results in order.

    The calling thread, which would only wait, runs `meanwhile` first. For that time
    it counts as one of the threads.
    """
    parts, meanwhile = chunks(count, size), meanwhile or (lambda: None)
    if len(parts) <= 1:
        meanwhile()
        return [work(part) for part in parts]
    results = []
    with thread_pool(num_threads) as pool, progress_bar(count, label) as bar:
        if thread_count(num_threads) == 1:
            meanwhile()
            pending: Iterator[T] = map(work, parts)
        else:
            with _one_held_back(pool):
                pending = pool.map(work, parts)
                meanwhile()
        for part, result in zip(parts, pending, strict=True):
            results.append(result)
            bar.update(part.stop - part.start)
    return results


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own to control)

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread.

    On matrices this small its threads cost more than they give, compete with
    ours, and make rounding depend on the number of cores.
    """
    return _controller().limit(limits=1, user_api="blas")
