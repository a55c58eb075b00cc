"""What the fit commands share: their subjects, and each one's report."""

import os
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from dipy_design.core._checks import choice, positive
from dipy_design.core._scheme import S_PER_MM2, b_unit
from dipy_design.core._status import count_flags
from dipy_design.core._threads import thread_count
from dipy_design.io._images import Scan, load_scan
from dipy_design.io._outputs import REPORT, is_complete, read_report, staged
from dipy_design.workflows._cluster import on_cluster
from dipy_design.workflows._flow import Flow, Options, listed, logger, noting_warnings
from dipy_design.workflows._maps import Fitted, compute_maps, write_maps
from dipy_design.workflows._subjects import Subject, find_subjects, is_pattern

FIT_OPTIONS = {
    "input_files": "string: The diffusion image. For many subjects give a pattern in "
    "quotes, such as 'sub-*/dwi.nii.gz'; each gets its own folder in out_dir.",
    "bvalues_files": "string: The b-values, or a table of one file (MRtrix, Philips, "
    "Camino, md-dmri). May be a pattern, as may the other inputs.",
    "bvectors_files": "string: The vectors; - for a table of one file.",
    "mask_files": "string: The mask; none fits every voxel.",
    "n_reweights": "int: Weighted fits after the unweighted one.",
    "b_max": "float: Leave out the volumes above this b, in s/mm².",
    "num_threads": "int: Threads for each subject. By default, all cores.",
    "scheduler": "string: Address of a Dask scheduler, whose workers fit the subjects.",
    "out_dir": "string: The output folder.",
}
_POSITIONAL = ("input_files", "bvalues_files", "bvectors_files", "mask_files")
#: Options that do not change the maps.
_INCIDENTAL = ("num_threads", "scheduler", "out_dir")
_END = 2**20
#: Warnings are caught process-wide, so a process fits one subject at a time.
_ONE_AT_A_TIME = threading.Lock()


class FitFlow(Flow):
    """A flow that fits each subject and writes its maps."""

    #: The names that `save_metrics` takes, and those that the PNG shows.
    metric_names: ClassVar[tuple[str, ...]]
    pictured: ClassVar[tuple[str, ...]]

    def _fit(self, scan: Scan, files: dict[str, str], options: Options) -> Fitted:
        raise NotImplementedError

    def _inputs(self, options: Options) -> dict[str, Any]:
        """The options that name files, the image first."""
        return {name: options[name] for name in _POSITIONAL}

    def _load(self, files: dict[str, str], options: Options) -> Scan:
        dwi, bval, bvec = (files[name] for name in _POSITIONAL[:3])
        return load_scan(
            dwi, bval, bvec, files.get("mask_files"), b_max=options["b_max"]
        )

    def _run_subjects(self, options: Options) -> list[Path]:
        """Fit every subject; return their folders, or raise if any failed."""
        thread_count(options["num_threads"])
        if (
            options["b_max"] is not None
            and b_unit(positive("b_max", options["b_max"])) != S_PER_MM2
        ):
            raise ValueError(
                "b_max is in s/mm², whatever the table's unit, not "
                f"{options['b_max']:g}"
            )
        names = listed(options["save_metrics"])
        options["save_metrics"] = [
            choice("map", name, self.metric_names) for name in names
        ]
        inputs = {
            name: path
            for name, path in self._inputs(options).items()
            if path is not None
        }
        out_dir, many = options["out_dir"] or ".", is_pattern(options["input_files"])
        if options["scheduler"]:  # workers have a working folder of their own
            out_dir = os.path.abspath(out_dir)
            inputs = {name: _anchored(path) for name, path in inputs.items()}
        subjects = find_subjects(inputs, out_dir)
        work = partial(self._run_subject, options=options, many=many)
        scheduler, failures = options["scheduler"], 0
        outcomes = (
            on_cluster(scheduler, work, subjects)
            if scheduler
            else _serially(work, subjects)
        )
        for subject, outcome in outcomes:
            if isinstance(outcome, Exception):
                if not many:
                    raise outcome
                failures += 1
                logger.error("%s failed: %s", subject.out_dir, outcome)
            elif outcome:
                for note in (
                    read_report(subject.out_dir)["warnings"] if scheduler else ()
                ):
                    logger.warning("%s: %s", subject.out_dir, note)
                self._finished(subject.out_dir)
            else:
                self._finished(subject.out_dir, written=False)
        if failures:
            raise ValueError(f"{failures} of {len(subjects)} subjects failed")
        return [subject.out_dir for subject in subjects]

    def _run_subject(self, subject: Subject, options: Options, many: bool) -> bool:
        """Fit one subject; False if that was done before."""
        if subject.fault:
            raise FileNotFoundError(subject.fault)
        files, force = subject.files, self._force_overwrite
        recorded = {
            **options,
            **{name: _anchored(path) for name, path in files.items()},
        }
        inputs = {
            name: found for name, path in files.items() if (found := _fingerprint(path))
        }
        if many and not force and (subject.out_dir / REPORT).exists():
            _check_same_run(
                read_report(subject.out_dir), self.command, recorded, inputs
            )
            if is_complete(subject.out_dir):
                return False
            force = True
        threads = options["num_threads"]
        names = options["save_metrics"] or self.metric_names
        expected = [REPORT, "maps.png", *(f"{name}.nii.gz" for name in names)]
        with (
            _ONE_AT_A_TIME,
            noting_warnings() as notes,
            staged(
                subject.out_dir, force=force, expected=expected, keep=files.values()
            ) as folder,
        ):
            scan = self._load(files, options)
            started = time.perf_counter()
            fitted = self._fit(scan, files, options)
            images = compute_maps(fitted, scan, options["save_metrics"], threads)
            seconds, count = time.perf_counter() - started, int(scan.mask.sum())
            counts = {"in_mask": count, **count_flags(images["status"])}
            if counts["failed"] == counts["in_mask"]:
                raise ValueError(
                    f"{files['input_files']}: no voxel in the mask could be fitted"
                )
            flagged = "".join(
                f", {n} {name}" for name, n in list(counts.items())[1:] if n
            )
            logger.info(
                "Fitted %d voxels in %.1f s%s", counts["in_mask"], seconds, flagged
            )
            write_maps(folder, images, scan, self.pictured, threads)
            results = {
                "n_volumes": len(scan.gtab.bvals),
                "inputs": inputs,
                "voxels": counts,
                **fitted.results,
            }
            self._report(
                folder, recorded, notes, **results, fit_seconds=round(seconds, 3)
            )
        return True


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


def _fingerprint(path: str) -> list[int] | None:
    """A file's size, and a checksum of its two ends; gzip's own is in the second."""
    with suppress(OSError), open(path, "rb") as file:
        size, checksum = os.fstat(file.fileno()).st_size, zlib.crc32(file.read(_END))
        file.seek(max(size - _END, 0))
        return [size, zlib.crc32(file.read(), checksum)]
    return None


def _folded(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _check_same_run(
    report: dict[str, Any], command: str, options: Options, inputs: Options
) -> None:
    """Refuse to pass off the result of other settings or files as this run's."""
    earlier = {
        **report.get("options", {}),
        **report.get("inputs", {}),
        "command": report.get("command"),
    }
    changed = [
        name
        for name, value in {**options, **inputs, "command": command}.items()
        if name not in _INCIDENTAL
        and _folded(earlier.get(name, value)) != _folded(value)
    ]
    if changed:
        raise FileExistsError(
            f"it holds a result with another {', '.join(changed)}; "
            "use --force, or another --out_dir"
        )
