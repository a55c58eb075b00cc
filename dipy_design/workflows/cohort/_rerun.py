"""Whether a subject's folder holds the result of these very options and files."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from isal.isal_zlib import crc32

from dipy_design.io._outputs import read_report

#: Options that do not change the maps.
_INCIDENTAL = ("num_threads", "scheduler", "out_dir", "no_checks")
#: What a report that lacks an option was made with, if that is not today's default.
_BEFORE = {"outliers": "none", "shrinkage": "gaussian"}
#: Options that only choose what is written, or that belong to one subject.
_OF_OUTPUT = (
    "save_metrics",
    "no_report",
    "npeaks",
    "extract_pam_values",
    "regions",
    "tensor_format",
)
_OF_SUBJECTS = ("exclude", "bdeltas", "bvectors_files", "series", "bvec_axes")
_BLOCK = 2**20
#: Some file systems keep times only to this many seconds.
_CLOCK = 2


def checksums(files: Mapping[str, str]) -> dict[str, list[int]]:
    """The size and CRC-32 of each file; a word such as - or LTE has none."""
    found = {}
    for name, path in files.items():
        with suppress(OSError), open(path, "rb") as file:
            checksum = 0
            while block := file.read(_BLOCK):
                checksum = crc32(block, checksum)
            found[name] = [file.tell(), checksum]
    return found


def end_checksums(files: Mapping[str, str]) -> dict[str, list[int]]:
    """The `inputs` of a report: each file's size, and a CRC-32 of its two ends."""
    found = {}
    for name, path in files.items():
        with suppress(OSError), open(path, "rb") as file:
            size, checksum = (
                os.fstat(file.fileno()).st_size,
                crc32(file.read(_BLOCK)),
            )
            file.seek(max(size - _BLOCK, 0))
            found[name] = [size, crc32(file.read(), checksum)]
    return found


def check_same_run(
    report_file: Path,
    command: str,
    options: Mapping[str, Any],
    defaults: Mapping[str, Any],
    files: Mapping[str, str],
    sums: Mapping[str, list[int]],
) -> None:
    """Refuse to pass off the result of other settings or files as this run's.

    `sums` are the `checksums` of `files`, which are judged by content and not by name.
    """
    report = read_report(report_file.parent, report_file.name)
    earlier = report.get("options", {})
    changed = ["command"] if report.get("command") != command else []
    by_content = sums.keys() & report.get("checksums", report.get("inputs", {}))
    for name, value in options.items():
        accepted = [earlier[name]] if name in earlier else [defaults.get(name, value)]
        if name not in earlier and name in _BEFORE:
            accepted.append(_BEFORE[name])
        if name not in (*_INCIDENTAL, *by_content) and _form(value) not in map(
            _form, accepted
        ):
            changed.append(name)
    if "checksums" in report:
        then = report["checksums"]
        changed += [
            name for name in {**then, **sums} if then.get(name) != sums.get(name)
        ]
    else:
        changed += _changed_since(
            report, report_file, {name: files[name] for name in sums}
        )
    if changed:
        raise FileExistsError(
            f"it holds a result with another {', '.join(dict.fromkeys(changed))}; "
            "use --force, or another --out_dir"
        )


def method_of(report: Mapping[str, Any]) -> dict[str, str]:
    """The options that shape a report's numbers, as words, without files' names."""
    files = report.get("checksums", report.get("inputs", {}))
    return {
        name: ""
        if value is True or name in files
        else " ".join(map(str, _listed(value)))
        for name, value in report.get("options", {}).items()
        if value not in (None, False, [])
        and not (
            name in (*_INCIDENTAL, *_OF_OUTPUT, *_OF_SUBJECTS)
            or name.startswith(("out_", "series_"))
        )
    }


def _listed(value: Any) -> list[Any]:
    return [] if value is None else value if isinstance(value, list) else [value]


def _changed_since(
    report: Mapping[str, Any], report_file: Path, files: Mapping[str, str]
) -> list[str]:
    """For a report with only `inputs`: where they do not tell, a file's time does."""
    then, now = report.get("inputs", {}), end_checksums(files)
    written, changed = report_file.stat().st_mtime, []
    for name, path in files.items():
        # The end of a gzip file holds the checksum of it all.
        whole = name in then and (now[name][0] <= 2 * _BLOCK or path.endswith(".gz"))
        newer = os.stat(path).st_mtime > written + _CLOCK
        if then.get(name, now[name]) != now[name] or (newer and not whole):
            changed.append(name)
    return changed


def _form(value: Any) -> list[Any]:
    """A value, whatever its case, and whether or not it is in a list."""
    return [item.lower() if isinstance(item, str) else item for item in _listed(value)]
