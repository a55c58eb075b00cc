"""subjects.tsv: a row of quality figures for each subject of a cohort."""

import csv
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dipy_design.core._messages import logger
from dipy_design.io._files import write_files
from dipy_design.io._outputs import REPORT
from dipy_design.io._tsv import as_tsv
from dipy_design.workflows.cohort._subjects import Subject

TABLE = "subjects.tsv"
_FLAGS = ("failed", "not_converged", "not_positive", "not_magnitude", "noise", "dark")
_MEDIANS = ("md", "fa", "mk")
COLUMNS = (
    *("subject", "result", "volumes", "voxels", "snr", "sigma", "level_change"),
    *("volumes_left_out", "slices_left_out", "slices_kept", "outlier_share"),
    *(f"{flag}_voxels" for flag in _FLAGS),
    *(f"median_{name}" for name in _MEDIANS),
    *("findings", "warnings", "error"),
)


def write_table(
    out_dir: Path, errors: Sequence[tuple[Subject, Exception | None]]
) -> Path | None:
    """Write the rows of these subjects, and keep those of others."""
    path = out_dir / TABLE
    rows = _earlier_rows(path)
    if rows is None:
        logger.warning("%s is another program's file, and is left as it is", path)
        return None
    for subject, error in errors:
        start = subject.out_dir / subject.naming.prefix
        name = Path(os.path.relpath(start, out_dir)).as_posix()
        rows[name] = {"subject": name, **row_of(subject, error)}
    out_dir.mkdir(parents=True, exist_ok=True)
    write_files({path: as_tsv(COLUMNS, (rows[name] for name in sorted(rows)))})
    return path


def row_of(subject: Subject, error: Exception | str | None) -> dict[str, Any]:
    """A subject's `error`, or else the figures in its report."""
    if error:
        return {"result": "failed", "error": " ".join(str(error).split())}
    return {"result": "fitted", **_figures(subject.report())}


def _earlier_rows(path: Path) -> dict[str, dict[str, Any]] | None:
    """The rows of subjects that still have a report; None if the file is not ours."""
    if not path.exists():
        return {}
    with (
        suppress(OSError, csv.Error),
        open(path, encoding="utf-8", errors="replace") as file,
    ):
        reader = csv.DictReader(file, delimiter="\t")
        if {"subject", "result", "slices_left_out"} <= set(reader.fieldnames or ()):
            return {
                row["subject"]: row
                for row in reader
                if (path.parent / row["subject"] / REPORT).exists()
                or (path.parent / (row["subject"] + REPORT)).exists()  # a prefix
            }
    return None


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
    }
