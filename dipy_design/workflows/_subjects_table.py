"""subjects.tsv: a row of quality figures for each subject of a cohort."""

import csv
import io
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dipy_design.io._files import write_files
from dipy_design.io._outputs import REPORT, read_report
from dipy_design.workflows._flow import logger

TABLE = "subjects.tsv"
_FLAGS = ("failed", "not_converged", "not_positive", "not_magnitude", "noise", "dark")
_MEDIANS = ("md", "fa", "mk")
_COLUMNS = (
    *("subject", "result", "volumes", "voxels", "snr", "sigma", "level_change"),
    *("volumes_left_out", "slices_left_out", "slices_kept", "outlier_share"),
    *(f"{flag}_voxels" for flag in _FLAGS),
    *(f"median_{name}" for name in _MEDIANS),
    *("findings", "warnings", "error"),
)
#: BIDS' word for a value that is missing.
_MISSING = "n/a"


def write_table(out_dir: Path, errors: Mapping[Path, Exception | None]) -> Path | None:
    """Write the rows of the subjects in these folders, and keep those of others."""
    path = out_dir / TABLE
    rows = _earlier_rows(path)
    if rows is None:
        logger.warning("%s is another program's file, and is left as it is", path)
        return None
    for folder, error in errors.items():
        name = folder.relative_to(out_dir).as_posix()
        figures = {"error": " ".join(str(error).split())} if error else _figures(folder)
        rows[name] = {
            "subject": name,
            "result": "failed" if error else "fitted",
            **figures,
        }
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(_COLUMNS)
    for name in sorted(rows):
        writer.writerow(_cell(rows[name].get(column)) for column in _COLUMNS)
    out_dir.mkdir(parents=True, exist_ok=True)
    write_files({path: text.getvalue().encode(errors="backslashreplace")})
    return path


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
            }
    return None


def _figures(folder: Path) -> dict[str, Any]:
    report = read_report(folder)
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


def _cell(value: Any) -> str:
    if value is None:
        return _MISSING
    return f"{value:.4g}" if isinstance(value, float) else str(value)
