"""The group level of ``dipy_design_bids``: one table and one page."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from zlib import crc32

from dipy_design.core._messages import logger
from dipy_design.core._status import NO_TISSUE
from dipy_design.io._files import write_files
from dipy_design.io._tsv import as_tsv, read_tsv
from dipy_design.io.images._regions import region_means
from dipy_design.viz.pages._group_report import group_report
from dipy_design.workflows.bids._names import BidsNaming
from dipy_design.workflows.cohort._naming import holds_whole_run
from dipy_design.workflows.cohort._pairing import named_parts
from dipy_design.workflows.cohort._subjects import Subject
from dipy_design.workflows.cohort._table import (
    COLUMNS,
    more_columns,
    name_methods,
    row_of,
)

_NOT_AVERAGED = ("status", "n_outliers", "b0_factors")


def error_file(out_dir: Path, subject: Subject) -> Path:
    """Where the participant level leaves a scan's error, for the group level."""
    return out_dir / "logs" / subject.naming("error.txt")


def write_group(
    out_dir: Path,
    subjects: Sequence[Subject],
    labels: Sequence[tuple[str | None, str | None]],
    *,
    model: str,
    selection: Sequence[str],
    options: Mapping[str, object],
    cites: Iterable[str],
) -> dict[str, Path]:
    """Write the table and the page; return them by their usual names.

    `labels` has each subject's label image, if there are any, or the fault with it.
    A `selection` of the scans gets files of its own, if the table has others too.
    """
    rows, regions = [], []
    for subject, (image, fault) in zip(subjects, labels, strict=True):
        scan = subject.label.name
        row = {"participant_id": scan.split("_")[0], "scan": scan}
        row |= row_of(subject.report_file, _why_not_fitted(out_dir, subject))
        if row["result"] == "fitted" and (image or fault):
            try:
                if fault or not image:
                    raise ValueError(fault)
                regions.append(_means(subject, image))
                row |= _as_columns(regions[-1])
            except (ValueError, OSError) as error:
                row["error"] = f"no regional means: {error}"
        rows.append(row)
    if not any(row["result"] == "fitted" for row in rows):
        raise FileNotFoundError(
            f"{out_dir} holds no fit of the model {model}; run the participant level"
        )
    for row in rows:
        if "error" in row:
            logger.warning("%s: %s", row["scan"], row["error"])
    unlike = name_methods(rows)
    everywhere: dict[int, dict[str, float]] = {}
    for label, means in (item for scan in regions for item in scan.items()):
        everywhere[label] = everywhere.get(label, {}) | means
    shared = [name for name in COLUMNS if name != "subject"]
    more = more_columns(rows)
    columns = ["participant_id", "scan", *shared, *more, *_as_columns(everywhere)]
    text = group_report(
        rows,
        regions,
        unlike,
        title=f"Group of {model} fits",
        options=options,
        cites=cites,
    )
    stem = f"group_model-{model.replace('_', '')}"
    earlier = {row.get("scan") for row in read_tsv(out_dir / f"{stem}.tsv")}
    if selection and earlier - {row["scan"] for row in rows}:
        words = "+".join(re.sub("[^A-Za-z0-9]", "", str(word)) for word in selection)
        stem += f"_desc-{words if len(words) < 60 else f'{crc32(words.encode()):08x}'}"
    table, page = out_dir / f"{stem}.tsv", out_dir / f"{stem}.html"
    write_files({table: as_tsv(columns, rows), page: text.encode(errors="replace")})
    return {"group.tsv": table, "group.html": page}


def _why_not_fitted(out_dir: Path, subject: Subject) -> str | None:
    log = error_file(out_dir, subject)
    if log.exists() and not subject.fault:  # any maps are then those of an earlier run
        return log.read_text(encoding="utf-8", errors="replace")
    if subject.fault or holds_whole_run(subject.out_dir, subject.naming):
        return subject.fault
    return "it has not been fitted; run the participant level"


def _means(subject: Subject, labels: str) -> dict[int, dict[str, float]]:
    naming = subject.naming
    assert isinstance(naming, BidsNaming)
    own, theirs = (named_parts(Path(x).name) for x in (subject.label, labels))
    for part in ("sub", "space"):
        if theirs.get(part, own.get(part)) != own.get(part):
            raise ValueError(f"{labels} is of another {part}- than the scan")
    # Where the scan's space is T1w, the anatomical files name none.
    same_space = "sub" in theirs and theirs.get("space", "T1w") == own.get("space")
    stems = naming.stems(subject.report()["files"])
    maps = {stem: subject.out_dir / naming(f"{stem}.nii.gz") for stem in stems}
    return region_means(
        {stem: path for stem, path in maps.items() if stem not in _NOT_AVERAGED},
        labels,
        subject.files["mask_files"],
        maps["status"],
        bad_flags=NO_TISSUE,
        resample=same_space,
    )


def _as_columns(regions: Mapping[int, Mapping[str, float]]) -> dict[str, Any]:
    return {
        f"region{label}_{name}": value
        for label in sorted(regions)
        for name, value in regions[label].items()
    }
