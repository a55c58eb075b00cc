"""Output folders that hold a whole run or none of it, and their report.json."""

import json
import math
import os
import platform
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dipy
import nibabel
import numpy as np
import scipy

import dipy_design
from dipy_design.core._messages import logger
from dipy_design.io._files import (
    PathLike,
    about,
    as_path,
    move,
    reading,
    refusal,
    refuse_folder,
    write_files,
    writing,
)

REPORT = "report.json"
FORMAT_VERSION = 1
_PREFIX = ".dipy_design_partial_"
_LOCK = ".lock"
#: The list of the moves that a run has begun, and where the earlier files wait.
_MOVES, _EARLIER = ".moves", ".earlier"
#: A folder whose lock is not yet taken is left alone for this many seconds.
_GRACE = 60


@contextmanager
def staged(
    out_dir: PathLike,
    *,
    force: bool,
    expected: list[str],
    keep: Iterable[PathLike] = (),
    report: str = REPORT,
) -> Iterator[Path]:
    """A hidden folder whose files move into `out_dir` if the block succeeds.

    Without `force`, no file is replaced, and the `expected` names are checked at
    once. A run that writes a report also removes the files that an earlier report
    lists, except those in `keep`, which is for its own inputs.
    Runs whose `report` has another name can share the folder.
    """
    out_dir = as_path("out_dir", out_dir)
    with ExitStack() as cleanup:
        with writing(out_dir):
            _make_folders(out_dir, cleanup)
            clear_dead_runs(out_dir)
            _check_free(out_dir, expected, force)
            # On Windows, files would keep the private permissions of `mkdtemp`.
            folder = out_dir / f"{_PREFIX}{os.urandom(8).hex()}"
            folder.mkdir()
            cleanup.callback(_clear, folder)
            lock = cleanup.enter_context(open(folder / _LOCK, "wb", buffering=0))
            _lock(lock.fileno())
            lock.write(b"held")
            cleanup.callback(_undo_moves, folder)
        try:
            yield folder
        except OSError as error:  # the user knows nothing of the hidden folder
            if error.strerror is None:
                error.args = (str(error).replace(str(folder), str(out_dir)),)
            raise
        with writing(out_dir), _one_at_a_time(out_dir):
            kept = {os.path.realpath(path) for path in keep}
            _commit(folder, out_dir, force, kept, report)


def _make_folders(out_dir: Path, cleanup: ExitStack) -> None:
    """Create what is missing of `out_dir`, to be removed again if it stays empty."""
    for folder in (*reversed(out_dir.parents), out_dir):
        if folder.is_dir():
            continue
        if os.path.lexists(folder) and not folder.is_dir():
            raise NotADirectoryError(
                about(folder, "is not a folder; choose another output folder")
            )
        folder.mkdir(exist_ok=True)
        cleanup.callback(_remove_if_empty, folder)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _check_free(out_dir: Path, names: Iterable[str], force: bool) -> None:
    for name in names:
        refuse_folder(out_dir / name)
        if not force and os.path.lexists(out_dir / name):
            raise FileExistsError(
                about(
                    out_dir / name,
                    "exists; use `force=True` to replace it, or another `out_dir`",
                )
            )


def _lock(descriptor: int) -> None:
    """Wait for a file, and hold it until it is closed or the process ends."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)


@contextmanager
def _one_at_a_time(out_dir: Path) -> Iterator[None]:
    """Keep two runs from moving their files in between each other's."""
    with ExitStack() as stack:
        with suppress(OSError):  # Windows cannot open a folder.
            descriptor = os.open(out_dir, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            _lock(descriptor)
        yield


def _is_dead(folder: Path) -> bool:
    """True if the run that made `folder` has ended; may raise if it has not."""
    lock = folder / _LOCK
    if not lock.exists() or not lock.stat().st_size:
        return time.time() - folder.stat().st_mtime > _GRACE
    if sys.platform == "win32":
        lock.unlink()  # Windows refuses this while the file is open.
    else:
        import fcntl

        with open(lock, "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return True


def clear_dead_runs(out_dir: Path) -> None:
    """Remove what killed runs have left, and put back any files that they displaced."""
    for folder in out_dir.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if _is_dead(folder):
                _undo_moves(folder)
                _clear(folder)


def _clear(folder: Path) -> None:
    if not (folder / _MOVES).exists():  # or it still holds some earlier files
        shutil.rmtree(folder, ignore_errors=True)


def _commit(
    folder: Path, out_dir: Path, force: bool, keep: set[str], report: str
) -> None:
    """Move the earlier report out first and the new one in last."""
    names = _visible(folder)
    _check_free(out_dir, names, force)
    earlier = _listed(out_dir, report) or []
    leaving = [name for name in names if name != report]
    if report in names and _is_fit(folder, report) == _is_fit(out_dir, report):
        # A table's files belong together: all stay with an input, unless one is new.
        kept = {_stem(x) for x in earlier if os.path.realpath(out_dir / x) in keep}
        kept -= set(map(_stem, names))
        leaving += [
            name
            for name in earlier
            if _stem(name) not in kept and os.path.realpath(out_dir / name) not in keep
        ]
    if report in names or set(names) & set(earlier):
        leaving.insert(0, report)
    leaving = [
        name
        for name in dict.fromkeys(leaving)
        if os.path.lexists(out_dir / name) and not (out_dir / name).is_dir()
    ]
    arriving = sorted(names, key=lambda name: name == report)
    (folder / _EARLIER).mkdir()
    (folder / _MOVES).write_text(json.dumps([leaving, arriving]), encoding="utf-8")
    for source, target in _moves(folder, leaving, arriving):
        move(source, target)
    (folder / _MOVES).unlink()
    if removed := sorted(set(leaving) - set(names)):
        logger.info("Removed the earlier run's %s", ", ".join(removed))
    elif report in names and (left := sorted(set(earlier) - set(names))):
        message = "%s still holds files of an earlier run: %s"
        logger.warning(message, out_dir, ", ".join(left))


def _is_fit(folder: Path, report: str) -> bool:
    """Maps never clear away a protocol, nor a protocol maps."""
    with suppress(OSError, ValueError):
        return "voxels" in read_report(folder, report)
    return False


def _stem(name: str) -> str:
    return name.split(".")[0]


def _moves(
    folder: Path, leaving: list[str], arriving: list[str]
) -> list[tuple[Path, Path]]:
    out_dir = folder.parent
    moves = [(out_dir / name, folder / _EARLIER / name) for name in leaving]
    return moves + [(folder / name, out_dir / name) for name in arriving]


def _undo_moves(folder: Path) -> None:
    """Take back a commit that did not end. If this does not end, it can be repeated."""
    with suppress(OSError):
        with suppress(ValueError):  # a list that is not whole was not begun
            lists = json.loads((folder / _MOVES).read_bytes())
            own = ([*filter(_is_bare_name, names)] for names in lists)
            for source, target in reversed(_moves(folder, *own)):
                if not os.path.lexists(source):
                    move(target, source)
        (folder / _MOVES).unlink()


def _visible(folder: Path) -> list[str]:
    return sorted(name for name in os.listdir(folder) if not name.startswith("."))


def _listed(out_dir: PathLike, report: str) -> list[str] | None:
    """The files that a folder's report lists, or None if it has no sound report."""
    try:
        return read_report(out_dir, report)["files"]
    except (OSError, ValueError):
        return None


def is_complete(out_dir: PathLike, report: str = REPORT) -> bool:
    """True if the folder has a sound report, and every file that it lists."""
    names = _listed(out_dir, report)
    return names is not None and all(os.path.exists(Path(out_dir, n)) for n in names)


def write_report(folder: PathLike, content: dict[str, Any], name: str = REPORT) -> None:
    """Write report.json, with the versions and the folder's other files added.

    NaN and infinity become null.
    """
    path = Path(folder, name)
    packages = (dipy_design, dipy, np, scipy, nibabel)
    versions = {package.__name__: package.__version__ for package in packages}
    with writing(path):
        files = [file for file in _visible(path.parent) if file != name]
    added = {
        "format_version": FORMAT_VERSION,
        "versions": {**versions, "python": platform.python_version()},
        "files": files,
    }
    report = {"format_version": None, **_plain(path, content), **added}
    write_files({path: (json.dumps(report, indent=2, allow_nan=False) + "\n").encode()})


def _plain(path: Path, value: Any) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(path, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(path, item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int):
        return value
    raise refusal(path, f"cannot hold a {type(value).__name__}; give plain values")


def read_report(out_dir: PathLike, name: str = REPORT) -> dict[str, Any]:
    """The content of a folder's report.json."""
    path = Path(out_dir, name)
    with reading(path):
        content = path.read_bytes()
    try:
        report = json.loads(content)
    except (ValueError, RecursionError):
        report = None
    if not (
        isinstance(report, dict)
        and report.get("format_version") == FORMAT_VERSION
        and isinstance(report.get("files"), list)
        and all(map(_is_bare_name, report["files"]))
    ):
        raise refusal(
            path,
            "is damaged, or is not a report of this version of dipy_design; run the "
            "command again with `force=True`",
        )
    return report


def _is_bare_name(name: object) -> bool:
    """Listed files may be deleted, so none may lie outside the folder."""
    return (
        isinstance(name, str)
        and name[:1] not in ("", ".")
        and "\0" not in name
        and Path(name).name == name
    )
