import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info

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


def test_the_caller_counts_as_a_thread_while_it_works():
    begun, both = [], threading.Barrier(2, timeout=10)

    def work(part):
        begun.append(part.start)
        both.wait()  # which needs the second thread in the end

    def meanwhile():
        time.sleep(0.1)
        assert len(begun) <= 1

    map_chunks(work, 4, 1, 2, meanwhile=meanwhile)
    assert sorted(begun) == [0, 1, 2, 3]
    with pytest.raises(ZeroDivisionError):  # and its error leaves no thread waiting
        map_chunks(str, 4, 1, 2, meanwhile=lambda: 1 / 0)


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


def test_blas_is_serial_only_inside_the_context():
    def counts():
        return [p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"]

    with serial_blas():
        assert set(counts()) <= {1}
    before = counts()
    with serial_blas():
        pass
    assert counts() == before
