"""What the fit commands share: their options, their subjects, and each one's folder."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, TypeVar

import numpy as np

from dipy_design.core._checks import choice, positive
from dipy_design.core._scheme import S_PER_MM2, b_unit
from dipy_design.core._status import count_flags
from dipy_design.core._threads import thread_count
from dipy_design.io._images import Scan, load_series, unnamed_files
from dipy_design.io._nifti import other_half
from dipy_design.io._outputs import REPORT, is_complete, read_report, staged
from dipy_design.workflows import _rerun as rerun
from dipy_design.workflows._cluster import on_cluster
from dipy_design.workflows._flow import Flow, logger, noting_warnings
from dipy_design.workflows._maps import (
    Fitted,
    Wanted,
    compute_maps,
    medians,
    write_folder,
)
from dipy_design.workflows._mending import mend
from dipy_design.workflows._options import File
from dipy_design.workflows._scan_checks import Checked, ScanOptions, examine
from dipy_design.workflows._subjects import (
    Subject,
    find_subjects,
    is_pattern,
    warn_of_other_subjects,
)
from dipy_design.workflows._subjects_table import write_table

#: The four files of a series: the image, the b-values, the vectors and the shapes.
Series = tuple[str, str, str, str | None]
N_REWEIGHTS = "Weighted fits after the unweighted one."
#: Warnings are caught process-wide, so a process fits one subject at a time.
_ONE_AT_A_TIME = threading.Lock()


def maps_help(names: Sequence[str], on_request: Sequence[str]) -> str:
    """The help of `save_metrics`."""
    defaults = " ".join(name for name in names if name not in on_request)
    return (
        f"Maps to write. By default, or for the word default: {defaults}. On request: "
        f"{' '.join(on_request)}."
    )


@dataclass
class FitOptions(ScanOptions):
    """What every fit command takes."""

    #: The names that `save_metrics` takes, and those that are not among the defaults.
    metric_names: ClassVar[tuple[str, ...]]
    on_request: ClassVar[tuple[str, ...]] = ()

    input_files: Annotated[
        File,
        "The diffusion image. For many subjects give a pattern in quotes, such as "
        "'sub-*/dwi.nii.gz'; each gets its own folder in out_dir.",
    ]
    bvalues_files: Annotated[
        File,
        "The b-values, or a table of one file (MRtrix, Philips, Camino, md-dmri). May "
        "be a pattern, as may the other inputs.",
    ]
    bvectors_files: Annotated[File, "The vectors; - for a table of one file."]
    mask_files: Annotated[File | None, "The mask; none fits every voxel."]
    _: KW_ONLY
    save_metrics: Annotated[Sequence[str] | None, "Maps to write."] = None
    b_max: Annotated[float | None, "Leave out the volumes above this b, in s/mm²."] = (
        None
    )
    num_threads: Annotated[
        int | None, "Threads for each subject. By default, all cores."
    ] = None
    scheduler: Annotated[
        str | None, "Address of a Dask scheduler, whose workers fit the subjects."
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        thread_count(self.num_threads)
        if (
            self.b_max is not None
            and b_unit(positive("b_max", self.b_max)) != S_PER_MM2
        ):
            raise ValueError(
                f"b_max is in s/mm², whatever the table's unit, not {self.b_max:g}"
            )
        self.save_metrics = [
            choice("map", name, (*self.metric_names, "default"))
            for name in self.save_metrics or ()
        ]

    @property
    def wanted(self) -> Wanted:
        """The maps that were asked for."""
        words = self.save_metrics or ["default"]
        defaults = [name for name in self.metric_names if name not in self.on_request]
        asked = [word for word in words if word != "default"]
        return Wanted(asked, defaults if "default" in words else [])

    @property
    def repairs_dark(self) -> bool:
        return False

    def inputs(self) -> dict[str, File | None]:
        """The options that name files, the image first."""
        names = ("input_files", "bvalues_files", "bvectors_files", "mask_files")
        return {name: getattr(self, name) for name in (*names, "eddy_outliers")}

    def all_series(self, files: dict[str, str]) -> list[Series]:
        """The series among one subject's `files`."""
        first = files["input_files"], files["bvalues_files"], files["bvectors_files"]
        return [(*first, files.get("bdeltas"))]


_Options = TypeVar("_Options", bound=FitOptions)


class FitFlow(Flow, Generic[_Options]):
    """A flow that checks and fits each subject, and writes its maps."""

    #: The maps that the PNG shows.
    pictured: ClassVar[tuple[str, ...]]
    #: Whether the model needs the high b of kurtosis.
    kurtosis: ClassVar[bool] = True

    def _model(self, scan: Scan, files: dict[str, str], options: _Options) -> Any:
        """The model, which refuses a table that does not determine it."""
        raise NotImplementedError

    def _fit(
        self, model: Any, checked: Checked, files: dict[str, str], options: _Options
    ) -> Fitted:
        raise NotImplementedError

    def _run_subjects(self, options: _Options) -> list[Path]:
        """Fit every subject; return their folders, or raise if any failed."""
        inputs = {
            name: path for name, path in options.inputs().items() if path is not None
        }
        out_dir, many = options.out_dir or ".", is_pattern(options.input_files)
        if options.scheduler:  # workers have a working folder of their own
            out_dir = os.path.abspath(out_dir)
            inputs = {name: _anchored(path) for name, path in inputs.items()}
        subjects = find_subjects(inputs, out_dir)
        for note in options.idle():
            logger.warning("%s", note)
        work = partial(self._run_subject, options=options, many=many)
        outcomes = (
            on_cluster(options.scheduler, work, subjects)
            if options.scheduler
            else _serially(work, subjects)
        )
        errors: dict[Path, Exception | None] = {}
        for subject, outcome in outcomes:
            errors[subject.out_dir] = (
                outcome if isinstance(outcome, Exception) else None
            )
            if isinstance(outcome, Exception):
                if not many:
                    raise outcome
                logger.error("%s failed: %s", subject.out_dir, outcome)
                continue
            if outcome and options.scheduler:
                for note in read_report(subject.out_dir)["warnings"]:
                    logger.warning("%s: %s", subject.out_dir, note)
            self._finished(subject.out_dir, written=outcome)
        failures = sum(error is not None for error in errors.values())
        # A run that yields nothing leaves nothing.
        wanted = many and (failures < len(subjects) or os.path.isdir(out_dir))
        if wanted and (table := write_table(Path(out_dir), errors)):
            logger.info("Each subject's quality figures are in %s", table)
        if failures:
            raise ValueError(f"{failures} of {len(subjects)} subjects failed")
        return [subject.out_dir for subject in subjects]

    def _run_subject(self, subject: Subject, options: _Options, many: bool) -> bool:
        """Fit one subject; False if that was done before."""
        if subject.fault:
            raise FileNotFoundError(subject.fault)
        files, force = subject.files, self._force_overwrite
        recorded = options.as_json() | {
            name: _anchored(path) for name, path in files.items()
        }
        read = _all_files(files, options.all_series(files))
        sums = rerun.checksums(read)
        if many and not force and (subject.out_dir / REPORT).exists():
            rerun.check_same_run(
                subject.out_dir, self.command, recorded, options.defaults(), read, sums
            )
            if is_complete(subject.out_dir):
                return False
            force = True
        maps = (f"{name}.nii.gz" for names in options.wanted for name in names)
        expected = [REPORT, "report.html", "maps.png", *maps]
        with (
            _ONE_AT_A_TIME,
            noting_warnings(f"{subject.out_dir}: " * many) as notes,
            staged(
                subject.out_dir, force=force, expected=expected, keep=files.values()
            ) as folder,
        ):
            notes += options.idle()
            results = self._fit_into(folder, files, options, recorded, notes)
            inputs = {"inputs": rerun.end_checksums(files), "checksums": sums}
            self._report(folder, recorded, notes, **results, **inputs)
        return True

    def _fit_into(
        self,
        folder: Path,
        files: dict[str, str],
        options: _Options,
        recorded: dict[str, Any],
        notes: list[str],
    ) -> dict[str, Any]:
        """Write all but report.json; return the figures for that."""
        threads = options.num_threads
        scan = load_series(
            options.all_series(files),
            files.get("mask_files"),
            b_max=options.b_max,
            exclude=options.excluded(),
            keep_b=options.keep_b,
        )
        model = self._model(scan, files, options)
        warn_of_other_subjects(files)
        started = time.perf_counter()
        checked = examine(
            scan,
            options,
            model._check,
            kurtosis=self.kurtosis,
            eddy_file=files.get("eddy_outliers"),
            num_threads=threads,
        )
        examined = time.perf_counter()
        checked = mend(
            checked,
            model,
            outliers=options.outliers,
            repair_dark=options.repairs_dark,
            num_threads=threads,
        )
        with warnings.catch_warnings():  # the review knows the scan's slices and flags
            warnings.filterwarnings("ignore", ".* are dark")
            fitted = self._fit(model, checked, files, options)
        images, results = compute_maps(fitted, checked, options.wanted, threads)
        seconds, count = time.perf_counter() - examined, int(np.sum(scan.mask))
        flags = count_flags(images["status"])
        if flags["failed"] == count:
            raise ValueError(
                f"{files['input_files']}: no voxel in the mask could be fitted"
            )
        flagged = "".join(f", {n} {name}" for name, n in flags.items() if n)
        logger.info("Fitted %d voxels in %.1f s%s", count, seconds, flagged)
        page = {
            "title": self.command,
            "options": recorded,
            "notes": notes,
            "cites": self.cites,
            "on_bound": results.get("on_bound", {}),
        }
        write_folder(folder, images, checked, self.pictured, page, threads)
        return {
            "n_volumes": len(scan.gtab.bvals),
            "voxels": {"in_mask": count, **flags},
            "medians": medians(images, scan.mask),
            "quality": checked.figures(),
            **results,
            "check_seconds": round(examined - started, 3),
            "fit_seconds": round(seconds, 3),
        }


def _serially(
    work: Callable[[Subject], bool], subjects: list[Subject]
) -> Iterator[tuple[Subject, bool | Exception]]:
    for subject in subjects:
        try:
            outcome: bool | Exception = work(subject)
        except Exception as error:
            outcome = error
        yield subject, outcome


def _anchored(path: Any) -> str:
    """An absolute path; a word such as - or LTE stays as it is."""
    text = os.fspath(path)
    return os.path.abspath(text) if os.path.exists(text) or is_pattern(text) else text


def _all_files(files: dict[str, str], series: list[Series]) -> dict[str, str]:
    """Every file that a subject's fit reads, with those that no option names."""
    found = {
        name: os.path.join(path, REPORT) if os.path.isdir(path) else path
        for name, path in files.items()
    }
    for k, one in enumerate(series, 1):
        for kind, file in unnamed_files(*one).items():
            found[f"{kind} file" + f" of series {k}" * (k > 1)] = str(file)
    for name, path in files.items():
        if (pair := other_half(path)) is not None:
            found[f"other half of {name}"] = str(pair)
    return found
