"""Many subjects in one call: serially, after a kill, and on a local Dask cluster."""

import csv
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dipy_design.io._outputs import is_complete
from dipy_design.io._tsv import read_tsv
from tests.scans import NAMES, read_map, save_scan, simulated

PATTERNS = [f"study [1]/sub-*/{name}" for name in NAMES]


def cohort(model, n_subjects, side):
    for k in range(n_subjects):
        gtab, data, _ = simulated(model, side**3, snr=30, seed=k)
        save_scan(Path(f"study [1]/sub-{k}"), data.reshape(side, side, side, -1), gtab)


def test_one_failure_does_not_stop_the_others_and_a_rerun_skips(command):
    cohort("dki", 4, 3)
    Path("study [1]/sub-1/mask.nii.gz").rename("mask.nii.gz")
    image = Path("study [1]/sub-2/dwi.nii.gz")
    content = image.read_bytes()
    image.write_bytes(content[:-500])
    words = ("dipy_fit_dki_ais", *PATTERNS, "--save_metrics", "mk")
    run = command(*words, status=1)
    assert "2 of 4 subjects failed" in run.err and run.err.count("\n") == 3
    assert sorted(os.listdir("out")) == ["sub-0", "sub-3", "subjects.tsv"]
    stamp = Path("out/sub-0/mk.nii.gz").stat().st_mtime_ns
    Path("mask.nii.gz").rename("study [1]/sub-1/mask.nii.gz")
    image.write_bytes(content)
    Path("out/sub-3/mk.nii.gz").unlink()
    assert command(*words, "--num_threads", 1).out.count("Skipped") == 1
    assert all(is_complete(f"out/sub-{k}") for k in range(4))
    assert Path("out/sub-0/mk.nii.gz").stat().st_mtime_ns == stamp
    image.write_bytes(Path("study [1]/sub-0/dwi.nii.gz").read_bytes())
    run = command(*words, "--fit_method", "cais", status=1)
    assert "another input_files" in run.err and "1 of 4" in run.err
    assert "another fit_method" in command(*words, "--fit_method", "UAIS", status=1).err


def test_the_table_of_subjects(command):
    cohort("dki", 3, 5)
    gtab, data, _ = simulated("dki", 125, snr=30)
    data = data.reshape(5, 5, 5, -1)
    data[:, :, 2, 9] *= 0.2
    save_scan(Path("study [1]/sub-1"), data, gtab)
    Path("study [1]/sub-2/dwi.bval").write_text("0 1000")
    command("dipy_fit_dki_ais", *PATTERNS, "--save_metrics", "mk", status=1)
    with open("out/subjects.tsv", encoding="utf-8") as file:
        sound, dark, failed = csv.DictReader(file, delimiter="\t")
    assert (sound["result"], sound["findings"]) == ("fitted", "none")
    assert float(sound["snr"]) == pytest.approx(30, rel=0.1)
    mk = np.median(read_map(Path("out/sub-0"), "mk"))
    assert float(sound["median_mk"]) == pytest.approx(mk, abs=1e-3)
    assert (dark["slices_left_out"], dark["findings"]) == ("1", "dropouts")
    assert (failed["result"], failed["snr"]) == ("failed", "n/a")
    assert "dwi.bval" in failed["error"]


def test_the_table_outlives_refusals_and_is_built_from_the_reports(command):
    cohort("dki", 2, 5)
    Path("study [1]/sub-1").rename("study [1]/=1+1")
    words = ["dipy_fit_hot", *(x.replace("sub-", "") for x in PATTERNS), "--no_report"]
    table = Path("out/subjects.tsv")
    command(*words)
    before = table.read_text()
    assert before.splitlines()[1].startswith("'=1+1\tfitted")
    command(*words, "--order", 2, status=1)
    assert table.read_text() == before
    table.unlink()
    one = [words[0], *PATTERNS, "--no_report"]
    command(*one)
    assert table.read_text() == before
    Path("study [1]/=1+1/dwi.bval").write_text("0 1000")
    command(*words, "--force", status=1)
    command(*one)
    assert [row["result"] for row in read_tsv(table)] == ["failed", "fitted"]


def test_a_rerun_notices_any_change_of_any_input(command):
    gtab, data, _ = simulated("qti", 18**3, snr=30)
    names = save_scan(Path("sub-0"), data.reshape(18, 18, 18, -1), gtab)
    nib.save(nib.load(names[0]), "sub-0/dwi.nii")
    Path("sub-0/dwi.json").write_text('{"EchoTime": 0.08}')
    patterns = [f"sub-*/{name}" for name in ("dwi.nii", *NAMES[1:])]
    words = ("dipy_fit_qti_iwlls", *patterns, "--fit_method", "LLS")
    command(*words)
    assert is_complete("out/sub-0")  # the only match of a pattern has its folder too
    for name in ("dwi.nii", "dwi.bdelta", "dwi.json"):
        path = Path("sub-0", name)
        content, stamp = path.read_bytes(), path.stat().st_mtime_ns
        changed = bytearray(content)
        changed[len(content) // 2] ^= 1  # over a megabyte from either end of the image
        path.write_bytes(changed)
        os.utime(path, ns=(stamp, stamp))
        assert "holds a result with another" in command(*words, status=1).err
        path.write_bytes(content)
    assert "Skipped" in command(*words).out
    assert "another level" in command(*words, "--level", status=1).err


def running(folder):
    return list(Path(folder).glob("**/.dipy_design_partial_*"))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_stopped_run_harms_no_earlier_output(command, scans, name):
    words = ("dipy_fit_dki_fwe", *scans["dki_fwe"], "--save_metrics", "f")
    before = read_map(command(*words, "--fit_method", "MAP").folder, "f")
    script = Path(sys.executable).with_name(words[0])
    endless = ["--n_samples", "10000000", "--force", "--out_dir", "out"]
    with subprocess.Popen(
        [script, *words[1:], *endless],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            wait_until(lambda: running("out"))
            time.sleep(1.5)
            process.send_signal(getattr(signal, name))
            assert process.wait(30) == (
                -9 if name == "SIGKILL" else 128 + getattr(signal, name)
            )
        finally:
            process.kill()
    assert is_complete("out") and bool(running("out")) == (name == "SIGKILL")
    assert_array_equal(read_map(Path("out"), "f"), before)
    command(*words, "--fit_method", "MAP", "--force")
    assert not running("out")


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_cluster_gives_the_same_maps_though_a_worker_dies(command):
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    cohort("dki_fwe", 3, 6)
    words = (
        "dipy_fit_dki_fwe",
        *PATTERNS,
        "--save_metrics",
        "f",
        "mk",
        "--num_threads",
        1,
    )
    command(*words, out="serial")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        killed = []

        def kill_if_busy():
            for worker in cluster.workers.values():
                for file in psutil.Process(worker.pid).open_files():
                    if ".dipy_design_partial_" in file.path and file.position:
                        os.kill(worker.pid, signal.SIGKILL)
                        killed.append(file.path)
                        return True
            return False

        killer = threading.Thread(target=wait_until, args=[kill_if_busy])
        killer.start()
        run = command(*words, "--scheduler", cluster.scheduler_address)
        killer.join()
        assert killed and run.err.count("is gone; another takes") == 1
        assert "Traceback" not in run.err
    assert not running("out")
    for k, stem in np.ndindex(3, 2):
        maps = [
            read_map(Path(run, f"sub-{k}"), ("f", "mk")[stem])
            for run in ("serial", "out")
        ]
        assert_array_equal(*maps)
