"""subjects.tsv: a row of quality figures for each subject of a cohort."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dipy_design.core._messages import logger
from dipy_design.io._files import write_files
from dipy_design.io._outputs import REPORT, is_complete, read_report
from dipy_design.io._tsv import as_tsv, read_tsv
from dipy_design.workflows.cohort._rerun import method_of
from dipy_design.workflows.cohort._subjects import Subject

TABLE = "subjects.tsv"
_FLAGS = ("failed", "not_converged", "not_positive", "not_magnitude", "noise", "dark")
_OURS = {"subject", "result", "slices_left_out"}
_MEDIANS = ("md", "fa", "mk")
COLUMNS = (
    *("subject", "result", "volumes", "voxels", "snr", "sigma", "level_change"),
    *("volumes_left_out", "slices_left_out", "slices_kept", "outlier_share"),
    *(f"{flag}_voxels" for flag in _FLAGS),
    *(f"median_{name}" for name in _MEDIANS),
    *("findings", "warnings", "error", "method"),
)


def write_table(
    out_dir: Path, errors: Sequence[tuple[Subject, Exception | None]], command: str
) -> Path | None:
    """Write a row for these subjects, and for the `command`'s others on the disk.

    Figures come from the reports alone. An earlier table only tells who has failed.
    """
    path = out_dir / TABLE
    earlier = read_tsv(path)
    if path.exists() and not (earlier and earlier[0].keys() >= _OURS):
        logger.warning("%s is another program's file, and is left as it is", path)
        return None

    def name_of(report: Path) -> str:
        start = report.parent / report.name.removesuffix(REPORT)
        return Path(os.path.relpath(start, out_dir)).as_posix()

    own = {name_of(subject.report_file): subject.report_file for subject, _ in errors}
    depths = {name.count("/") + (x.name == REPORT) for name, x in own.items()}
    reports = {
        name_of(file): file
        for depth in depths
        for file in out_dir.glob("[!.]*/" * depth + f"*{REPORT}")
        if is_complete(file.parent, file.name) and _read(file).get("command") == command
    }
    failed = {}
    for row in earlier:
        name = row["subject"]
        files = filter(
            Path.exists, (out_dir / name / REPORT, out_dir / (name + REPORT))
        )
        reports[name] = file = next(files, out_dir / name / REPORT)
        stale = not file.exists() or file.stat().st_mtime <= path.stat().st_mtime
        if row["result"] == "failed" and stale:
            failed[name] = row["error"]
    for name, (_, error) in zip(own, errors, strict=True):
        if error is None:
            failed.pop(name, None)
        elif not is_refusal(error, own[name]):
            failed[name] = str(error)
    rows = [
        {"subject": name, **row_of(file, failed.get(name))}
        for name, file in sorted((reports | own).items())
        if name in failed or is_complete(file.parent, file.name)
    ]
    name_methods(rows)
    out_dir.mkdir(parents=True, exist_ok=True)
    write_files({path: as_tsv([*COLUMNS, *more_columns(rows)], rows)})
    return path


def more_columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The medians that only some models have, as far as these `rows` do."""
    names = (f"median_{name}" for name in ("ufa", "f", "msd", "msk"))
    return [name for name in names if any(name in row for row in rows)]


def is_refusal(error: Exception, report: Path) -> bool:
    """Whether a run only declined to replace a whole result, which therefore stands."""
    return isinstance(error, FileExistsError) and is_complete(
        report.parent, report.name
    )


def row_of(report: Path, error: str | None) -> dict[str, Any]:
    """A subject's `error`, or else the figures in its `report`."""
    if error:
        return {"result": "failed", "error": " ".join(error.split())}
    return {"result": "fitted", **_figures(_read(report))}


def name_methods(rows: Sequence[dict[str, Any]]) -> str | None:
    """Put each fit's method in words; give, and return, a warning if they differ."""
    fitted = [row for row in rows if "method" in row]
    names = dict.fromkeys(name for row in fitted for name in row["method"])
    differing = [
        name for name in names if len({row["method"].get(name) for row in fitted}) > 1
    ]
    for row in fitted:
        own = row["method"]
        shown = (x for x in differing if x in own and x != "fit_method")
        words = [own.get("fit_method", ""), *(f"--{x} {own[x]}".strip() for x in shown)]
        row["method"] = " ".join(words)
    if not differing:
        return None
    warning = (
        f"the scans were not all fitted alike: they differ in {', '.join(differing)}; "
        "see the column method before you pool them"
    )
    logger.warning("%s", warning)
    return warning


def _read(report: Path) -> dict[str, Any]:
    return read_report(report.parent, report.name)


def _figures(report: Mapping[str, Any]) -> dict[str, Any]:
    quality, voxels = report.get("quality", {}), report.get("voxels", {})
    return {
        "volumes": report.get("n_volumes"),
        "voxels": voxels.get("in_mask"),
        **{key: len(x) if isinstance(x, list) else x for key, x in quality.items()},
        **{f"{flag}_voxels": voxels.get(flag) for flag in _FLAGS},
        **{f"median_{name}": x for name, x in report.get("medians", {}).items()},
        "findings": " ".join(quality["findings"]) or "none" if quality else None,
        "warnings": len(report.get("warnings", ())),
        "method": method_of(report),
    }
