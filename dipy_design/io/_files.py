"""One-line errors that name a file, and writes that are whole or absent."""

import glob
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
#: In seconds.
_PAUSES = 0.05, 0.2, 0.5, 1.0


def as_path(name: str, value: object) -> Path:
    """`value` as a path, taken literally."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value) or value == "":
        found = repr(value) if isinstance(value, str) else type(value).__name__
        raise ValueError(f"{name} must be a file name, not {found}")
    return Path(value)


def about(path: PathLike, message: str) -> str:
    """One line that names the file."""
    return " ".join(f"{path}: {message}".splitlines())


def refusal(path: PathLike, message: str) -> ValueError:
    """The error for a file whose content is wrong."""
    return ValueError(about(path, message))


@contextmanager
def naming(path: PathLike, cure: str = "") -> Iterator[None]:
    """Add the file, and a cure, to a ValueError from code that knows neither."""
    try:
        yield
    except ValueError as error:
        raise refusal(path, f"{error}; {cure}" if cure else str(error)) from None


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Reword the system's errors on reading `path`, keeping their type."""
    try:
        yield
    except OSError as error:
        cure = "check its name and permissions"
        raise _reworded(error, path, "read", cure) from None


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Reword the system's errors on writing `path`, keeping their type."""
    try:
        yield
    except OSError as error:
        cure = "choose a folder that exists, is writable and has room"
        if sys.platform == "win32" and isinstance(error, PermissionError):
            cure = f"close any program that has its files open, or {cure}"
        raise _reworded(error, path, "written", cure) from None


def _reworded(error: OSError, path: Path, verb: str, cure: str) -> OSError:
    if error.strerror is None:
        return error
    cause = error.strerror.lower()
    return type(error)(about(path, f"cannot be {verb} ({cause}); {cure}"))


def move(source: Path, target: Path) -> None:
    """``os.replace``. Windows refuses that while any program has either file open."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):  # as for a virus scanner, or another run
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only if the block succeeds."""
    temporary = path.parent / f".{path.name[:40]}.{os.urandom(6).hex()}.part"
    try:
        with writing(path):
            with open(temporary, "xb") as file:
                yield file
            move(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_files(contents: dict[Path, bytes]) -> None:
    """Write every file under a temporary name, and only then rename them."""
    with ExitStack() as stack:
        for path, content in contents.items():
            refuse_folder(path)
            file = stack.enter_context(replacing(path))
            file.write(content)
            file.flush()


def refuse_folder(path: Path) -> None:
    """Refuse a folder that has the name of a file to be written."""
    if path.is_dir():
        raise IsADirectoryError(
            about(path, "is a folder, not a file; move it or choose another name")
        )


def expand(pattern: PathLike) -> list[Path]:
    """The path itself if it exists, otherwise the sorted matches of a glob."""
    path = as_path("an input", pattern)
    if os.path.exists(path):
        return [path]
    # A folder that exists is literal too, as in "study [2]/sub-*/dwi.nii.gz".
    root = next((folder for folder in path.parents if os.path.isdir(folder)), None)
    found = []
    if root is not None:
        rest = str(path.relative_to(root))
        found = [root / name for name in glob.glob(rest, root_dir=root, recursive=True)]
    if not found:
        raise FileNotFoundError(
            about(path, "no file has this name or matches it; check the path")
        )
    return sorted(found)
