import errno
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from dipy_design.io import _files
from dipy_design.io._outputs import is_complete, read_report, staged, write_report
from tests.io.common import refused


def run(out_dir, names, *, force=False, text="new", **options):
    with staged(out_dir, force=force, expected=names, **options) as folder:
        for name in names:
            (folder / name).write_text(text)
        write_report(folder, {"text": text})


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_run_is_complete_only_at_its_end(tmp_path):
    out = tmp_path / "a" / "b"
    with staged(out, force=False, expected=["fa"]) as folder:
        (folder / "fa").touch()
        write_report(folder, {})
        assert os.listdir(out) == [folder.name] and folder.name.startswith(".")
        assert not is_complete(out)
    assert sorted(os.listdir(out)) == ["fa", "report.json"] and is_complete(out)
    (out / "fa").unlink()
    assert not is_complete(out)


def test_nothing_is_replaced_without_force(tmp_path):
    run(tmp_path, ["fa"], text="old")
    before = snapshot(tmp_path)
    with refused(tmp_path / "fa", "force=True", FileExistsError):
        staged(tmp_path, force=False, expected=["fa"]).__enter__()
    with refused(tmp_path / "report.json", "force=True", FileExistsError):
        run(tmp_path, ["md"])
    assert snapshot(tmp_path) == before


def test_force_removes_earlier_output_and_nothing_else(tmp_path):
    run(tmp_path, ["fa", "md", "input"], text="old")
    (tmp_path / "notes").touch()
    run(tmp_path, ["fa"], force=True, keep=[tmp_path / "input"])
    assert sorted(os.listdir(tmp_path)) == ["fa", "input", "notes", "report.json"]
    assert (tmp_path / "fa").read_text() == "new"


def test_a_run_without_a_report_leaves_the_earlier_one_while_it_is_true(tmp_path):
    run(tmp_path, ["fa"])
    for name, complete in [("table", True), ("fa", False)]:
        with staged(tmp_path, force=True, expected=[name]) as folder:
            (folder / name).touch()
        assert is_complete(tmp_path) == complete


def test_failure_leaves_nothing(tmp_path):
    out = tmp_path / "a" / "b"
    with (
        pytest.raises(KeyboardInterrupt),
        staged(out, force=True, expected=[]) as folder,
    ):
        (folder / "fa").touch()
        raise KeyboardInterrupt
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("step", range(6))
def test_failure_while_moving_restores_the_earlier_run(tmp_path, monkeypatch, step):
    run(tmp_path, ["fa", "md"], text="old")
    before, replace, complete = snapshot(tmp_path), os.replace, []

    def failing(source, target):
        complete.append(is_complete(tmp_path))
        if len(complete) == step + 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    with (
        refused(tmp_path, "no space", OSError),
        staged(tmp_path, force=True, expected=[]) as folder,
    ):
        (folder / "fa").touch()
        (folder / "mk").touch()
        write_report(folder, {})
        monkeypatch.setattr(os, "replace", failing)
    assert snapshot(tmp_path) == before and not any(complete[1:])


def test_folders_of_dead_runs_go_and_those_of_live_runs_stay(tmp_path):
    with staged(tmp_path, force=True, expected=[]) as live:
        # A copy is what a killed run leaves: the same files, and no lock held.
        dead = shutil.copytree(live, f"{live}_killed")
        run(tmp_path, ["fa"])
        assert live.exists() and not os.path.exists(dead)


def test_unwritable_folder_is_named_at_once(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with refused(tmp_path / "file", "not a folder", NotADirectoryError):
        staged(tmp_path / "file" / "out", force=True, expected=[]).__enter__()

    def denied(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(os, "mkdir", denied)
    with refused(tmp_path / "out", "permission denied", PermissionError):
        staged(tmp_path / "out", force=True, expected=[]).__enter__()
    assert os.listdir(tmp_path) == ["file"]


def test_report_is_strict_json(tmp_path):
    (tmp_path / "fa").touch()
    content = {"a": np.array([1, np.nan]), "b": (np.True_, Path("é")), 3: np.int8(2)}
    write_report(tmp_path, content)
    report = read_report(tmp_path)
    versions = report.pop("versions")
    assert set(versions) == {
        "dipy_design",
        "dipy",
        "numpy",
        "scipy",
        "nibabel",
        "python",
    }
    plain = {"a": [1, None], "b": [True, "é"], "3": 2}
    assert report == {"format_version": 1, "files": ["fa"], **plain}


@pytest.mark.parametrize(
    "text", ["{", "[]", "{}", json.dumps({"format_version": 1, "files": ["../keep"]})]
)
def test_a_damaged_report_is_not_followed(tmp_path, text):
    out = tmp_path / "out"
    out.mkdir()
    (tmp_path / "keep").touch()
    (out / "report.json").write_text(text)
    assert not is_complete(out)
    with refused(out / "report.json", "damaged"):
        read_report(out)
    run(out, ["fa"], force=True)
    assert (tmp_path / "keep").exists() and is_complete(out)


def test_the_hidden_folder_has_ordinary_permissions(tmp_path):
    """On Windows, files inherit them."""
    with staged(tmp_path / "out", force=False, expected=[]) as folder:
        assert folder.stat().st_mode == folder.parent.stat().st_mode


@pytest.mark.parametrize("step", range(6))
def test_the_next_run_restores_what_a_killed_one_displaced(tmp_path, monkeypatch, step):
    out, killed, replace, moves = tmp_path / "out", tmp_path / "killed", os.replace, []
    run(out, ["fa", "md"], text="old")
    before = snapshot(out)

    def copying(source, target):
        replace(source, target)
        if ".part" not in Path(source).suffix and len(moves) == step:
            shutil.copytree(out, killed)
        moves.extend([source] * (".part" not in Path(source).suffix))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        run(out, ["fa", "mk"], force=True)
    with refused(killed / "fa", "force=True", FileExistsError):
        run(killed, ["fa"])
    assert snapshot(killed) == before


def test_a_table_stays_whole_as_an_input_and_else_goes_whole(tmp_path):
    table = ["scheme.bval", "scheme.bdelta"]
    run(tmp_path, table)
    with staged(
        tmp_path, force=True, expected=[], keep=[tmp_path / table[0]]
    ) as folder:
        write_report(folder, {"command": "another"})
    assert sorted(os.listdir(tmp_path)) == ["report.json", *sorted(table)]
    run(tmp_path, table, force=True)
    run(tmp_path, table[:1], force=True, keep=[tmp_path / table[0]])
    assert sorted(os.listdir(tmp_path)) == ["report.json", "scheme.bval"]


def test_windows_waits_for_an_open_file_and_then_names_the_cure(tmp_path, monkeypatch):
    refusals, replace = [], os.replace

    def busy(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr(_files, "_PAUSES", (0, 0))
    refusals += [PermissionError(13, "Access is denied")] * 2
    _files.write_files({tmp_path / "a": b"first"})
    refusals += [PermissionError(13, "Access is denied")] * 3
    with pytest.raises(PermissionError, match="close any program"):
        _files.write_files({tmp_path / "a": b"second"})
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [b"first"]
