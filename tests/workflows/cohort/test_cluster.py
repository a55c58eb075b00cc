"""What a user is told when a cluster fails, and how many cores a worker uses."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from dipy_design.core._threads import thread_count
from dipy_design.workflows.cohort import _cluster

distributed = pytest.importorskip("distributed")
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}


def cores(job, count):
    if job == "fatal":
        os._exit(1)
    return os.environ["OMP_NUM_THREADS"], count


def test_a_worker_uses_its_cores_and_a_fatal_subject_is_named(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    with distributed.LocalCluster(n_workers=1, **LOCAL) as cluster:
        address, cluster.scheduler.allowed_failures = cluster.scheduler_address, 0
        found = dict(_cluster.on_cluster(address, cores, ["sound"]))
        assert found == {"sound": ("1", thread_count(-1))}
        error = dict(_cluster.on_cluster(address, cores, ["fatal"]))["fatal"]
    assert isinstance(error, OSError) and "lack of memory" in str(error)


def test_a_workers_share_of_the_machine(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert _cluster.cores_of_worker(os.cpu_count()) == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    assert _cluster.cores_of_worker(3) == 8


def test_no_worker_and_then_no_scheduler(scans, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    serve = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--no-dashboard"]
    serve += [
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    script = Path(sys.executable).with_name("dipy_fit_hot")
    fit = [script, *scans["dki"], "--scheduler", f"tcp://127.0.0.1:{port}"]
    pipe = {"stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen(serve, **pipe) as scheduler:
        try:
            assert any("Scheduler at" in line for line in scheduler.stderr)
            with subprocess.Popen(fit, **pipe) as process:
                try:
                    assert "has no worker" in process.stderr.readline()
                    scheduler.kill()
                    _, rest = process.communicate(timeout=60)
                finally:
                    process.kill()
        finally:
            scheduler.kill()
    assert process.returncode == 1
    assert rest.count("\n") == 1 and "was lost" in rest, rest
