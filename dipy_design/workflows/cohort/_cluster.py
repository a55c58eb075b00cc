"""Subjects on a Dask cluster."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from dipy_design.core._messages import logger
from dipy_design.core._threads import thread_count

Job = TypeVar("Job")
Result = TypeVar("Result")

#: Seconds: between looks at the cluster, until the lack of workers is mentioned, for a
#: scheduler to connect, and for a connected one to answer.
_POLL, _PATIENCE, _CONNECT, _ANSWER = 0.25, 5.0, 10, 120


def on_cluster(
    address: str, work: Callable[[Job, int], Result], jobs: Sequence[Job]
) -> Iterator[tuple[Job, Result | Exception]]:
    """Each job with its result or its error, as they finish.

    `work` also gets the number of cores that its worker has. Dask gives the job of a
    worker that dies to another.
    """
    with _connected(address) as client:
        pending = {
            client.submit(_on_worker, work, job, pure=False): job for job in jobs
        }
        workers = _Workers(client, address)
        while pending:
            done = [future for future in pending if future.done()]
            if not workers.look() or any(future.cancelled() for future in done):
                raise ConnectionError(
                    f"the Dask scheduler at {address} was lost, with {len(pending)} of "
                    f"{len(jobs)} subjects to go; run the same command again to resume"
                )
            for future in done:
                yield pending.pop(future), _outcome(future)
            time.sleep(0 if done else _POLL)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    """A client, whose own tracebacks are silenced unless the log level is DEBUG."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask; install it with: pip install 'dask[distributed]'"
        ) from None
    with ExitStack() as undo:
        if not logger.isEnabledFor(logging.DEBUG):
            for name in ("distributed", "distributed.client", "tornado.application"):
                theirs = logging.getLogger(name)
                undo.callback(theirs.setLevel, theirs.level)
                theirs.setLevel(logging.CRITICAL + 1)
        try:
            client = Client(address, timeout=_CONNECT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {address}: {error}"
            ) from None
        try:
            yield client
        finally:
            with suppress(Exception):  # without a scheduler it fails in many ways
                client.close(timeout=2)


class _Workers:
    """Tells the user when a worker is gone, and when there is none."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._known: set[str] = set()
        self._last_seen, self._told = time.monotonic(), False

    def look(self) -> bool:
        """False if the scheduler does not answer."""
        now = None
        if self._client.status == "running":
            with suppress(Exception):
                now = set(self._client.nthreads(callback_timeout=_ANSWER))
        if now is None:
            return False
        for name in sorted(self._known - now):
            logger.warning(
                "the worker %s is gone; another takes any subject it had", name
            )
        self._known = now
        if now:
            self._last_seen, self._told = time.monotonic(), False
        elif not self._told and time.monotonic() - self._last_seen > _PATIENCE:
            logger.warning(
                "the scheduler has no worker; waiting for one (dask worker %s)",
                self._address,
            )
            self._told = True
        return True


def _outcome(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return ChildProcessError(
            "each worker that took it died, most likely for lack of memory; give them "
            "more, and start them with --memory-limit 0"
        )
    except Exception as error:
        return error


def _on_worker(work: Callable[[Job, int], Result], job: Job) -> Result:
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    host = get_address_host(get_worker().address)
    hosts = [get_address_host(address) for address in get_client().nthreads()]
    return work(job, cores_of_worker(max(hosts.count(host), 1)))


def cores_of_worker(n_on_host: int) -> int:
    """The cores that this process may use, within its share of the machine.

    Dask sets OMP_NUM_THREADS to 1 in its workers, so that value is not the user's wish.
    """
    for name, least in (("OMP_NUM_THREADS", 2), ("SLURM_CPUS_PER_TASK", 1)):
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) >= least:
            return int(setting)
    return max(min(thread_count(-1), (os.cpu_count() or 1) // n_on_host), 1)
