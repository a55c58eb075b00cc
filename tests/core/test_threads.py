import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dipy_design.core._threads import map_chunks, serial_blas, thread_count


def test_thread_count_follows_dipys_rule(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = thread_count(None)
    assert thread_count(-1) == cores
    assert thread_count(-2) == max(1, cores - 1)
    assert thread_count(np.int64(3)) == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert thread_count(None) == 5


@pytest.mark.parametrize("bad", [0, 1.5, "2"])
def test_bad_thread_counts_are_refused(bad):
    with pytest.raises(ValueError, match="num_threads"):
        thread_count(bad)


@pytest.mark.parametrize("num_threads", [1, 3])
def test_chunks_are_the_same_and_in_order_at_any_thread_count(num_threads):
    parts = map_chunks(lambda part: (part.start, part.stop), 10, 4, num_threads)
    assert parts == [(0, 4), (4, 8), (8, 10)]


def test_pools_do_not_nest():
    def inner(_):
        return threading.current_thread()

    def outer(_):
        return {threading.current_thread(), *map_chunks(inner, 8, 1, 4)}

    found = map_chunks(outer, 8, 1, 2)
    assert all(len(threads) == 1 for threads in found) and len(set.union(*found)) <= 2


def test_an_interrupt_drops_the_queue():
    started = []

    def work(part):
        started.append(part)
        if part.start == 0:
            raise KeyboardInterrupt
        time.sleep(0.02)

    with pytest.raises(KeyboardInterrupt):
        map_chunks(work, 500, 1, 2)
    assert len(started) < 250


def blas_threads():
    found = [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]
    return max(found, default=1)


@pytest.fixture
def three_blas_threads():
    with serial_blas():  # which loads every BLAS
        pass
    limit = threadpool_limits(3, user_api="blas")
    if blas_threads() != 3:
        pytest.skip("this BLAS has no threads to control")
    yield
    limit.restore_original_limits()


def test_blas_is_serial_only_inside_the_context(three_blas_threads):
    with serial_blas():
        assert blas_threads() == 1
    assert blas_threads() == 3


def test_blas_stays_serial_until_the_last_thread_has_left(three_blas_threads):
    entered, leave = threading.Event(), threading.Event()

    def other():
        with serial_blas():
            entered.set()
            leave.wait(10)

    thread = threading.Thread(target=other)
    with serial_blas():  # the first to come is the first to go
        thread.start()
        entered.wait(10)
    meanwhile = blas_threads()
    leave.set()
    thread.join()
    assert meanwhile == 1 and blas_threads() == 3
