"""What a fit command does around each subject: its files, its folder and reruns."""

import copy
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from dipy_design.core._messages import logger
from dipy_design.core._validation import choice
from dipy_design.io._outputs import REPORT, clear_dead_runs, write_report
from dipy_design.io.images._nifti import other_half
from dipy_design.io.images._scans import unnamed_files
from dipy_design.workflows._flow import Flow, noting_warnings
from dipy_design.workflows._options import with_flags
from dipy_design.workflows.cohort import _rerun as rerun
from dipy_design.workflows.cohort._cluster import on_cluster
from dipy_design.workflows.cohort._naming import holds_whole_run, staged_as
from dipy_design.workflows.cohort._subjects import (
    STRATEGIES,
    Subject,
    cohort_folder,
    find_subjects,
    is_pattern,
    placed,
)
from dipy_design.workflows.cohort._table import write_table
from dipy_design.workflows.fit._options import FitOptions, Series

#: Warnings are caught process-wide, so a process fits one subject at a time.
_ONE_AT_A_TIME = threading.Lock()
_Options = TypeVar("_Options", bound=FitOptions)


class SubjectsFlow(Flow, Generic[_Options]):
    """A flow that gives each subject's results a folder, whole or not at all."""

    flags = {
        "--out_strat": {
            "dest": "output_strategy",
            "choices": STRATEGIES,
            "help": "As in DIPY: absolute (the default) writes into out_dir, append "
            "into IMAGE_FOLDER/out_dir, and prepend into out_dir/IMAGE_FOLDER.",
        },
        "--mix_names": {
            "action": "store_true",
            "help": "Begin each file's name with the names of the inputs.",
        },
    }
    #: Writes a subject's files but report.json, and returns the figures for that.
    _fit_into: Callable[..., dict[str, Any]]

    def _run_subjects(self, options: _Options) -> list[Path]:
        """Fit every subject; return their folders, or raise if any failed."""
        inputs = {
            name: path for name, path in options.inputs().items() if path is not None
        }
        out_dir, many = options.out_dir or ".", is_pattern(options.input_files)
        strategy = choice("output_strategy", self._output_strategy, STRATEGIES)
        subjects = placed(
            find_subjects(inputs, out_dir),
            out_dir,
            strategy,
            self._mix_names,
            options.chosen_names(),
        )
        errors = list(self._fit_all(subjects, options, many))
        failures = sum(error is not None for _, error in errors)
        folder = cohort_folder(options.input_files, out_dir, strategy)
        # A run that yields nothing leaves nothing.
        wanted = many and (failures < len(subjects) or folder.is_dir())
        if wanted and (table := write_table(folder, errors, self.command)):
            logger.info("Each subject's quality figures are in %s", table)
        if failures:
            raise ValueError(f"{failures} of {len(subjects)} subjects failed")
        return [subject.out_dir for subject in subjects]

    def _fit_all(
        self, subjects: Sequence[Subject], options: _Options, many: bool
    ) -> Iterator[tuple[Subject, Exception | None]]:
        """Each subject as it ends, with any error; unless `many`, that is raised."""
        for note in options.unused():
            logger.warning("%s", note)
        work = partial(self._run_subject, options, many)
        if options.scheduler:  # workers have a working folder of their own
            outcomes = on_cluster(options.scheduler, work, [*map(_portable, subjects)])
        else:
            outcomes = _serially(work, subjects)
        for subject, outcome in outcomes:
            if isinstance(outcome, Exception):
                if not many:
                    raise outcome
                logger.error("%s failed: %s", subject.label, with_flags(outcome))
                yield subject, outcome
                continue
            report = subject.report()
            if outcome and options.scheduler:
                for note in report["warnings"]:
                    logger.warning("%s: %s", subject.label, note)
            count = self._record_subject(subject, report, options)
            if outcome:
                logger.info("Wrote %d files to %s", count, subject.label)
            else:
                logger.info("Skipped %s, which is complete", subject.label)
            yield subject, None

    def _record_subject(
        self, subject: Subject, report: dict[str, Any], options: _Options
    ) -> int:
        """Record the files under our keys and under DIPY's; count them."""
        chosen = report.get("chosen_names", {})
        own = {subject.out_dir / name for name in chosen.values()}
        files = {
            name.removeprefix(subject.naming.prefix): subject.out_dir / name
            for name in (*report["files"], subject.report_file.name)
            if subject.out_dir / name not in own
        }
        files |= {usual: subject.out_dir / name for usual, name in chosen.items()}
        self._record(files)
        for option, usual in options.file_options().items():
            if usual in files:
                self.last_generated_outputs[option] = str(files[usual])
        return len(files)

    def _run_subject(
        self, options: _Options, many: bool, subject: Subject, cores: int | None = None
    ) -> bool:
        """Fit one subject, by default on a worker's `cores`; False if done before."""
        if cores and options.num_threads is None:
            options = copy.copy(options)
            options.num_threads = cores
        if subject.fault:
            raise FileNotFoundError(subject.fault)
        files, names, force = subject.files, subject.naming, self._force_overwrite
        recorded = options.as_json() | {
            name: _anchored(path) for name, path in files.items()
        }
        for option, usual in options.file_options().items():
            if recorded[option] == usual:
                del recorded[option]
        read = _all_files(files, options.all_series(files))
        sums = rerun.checksums(read)
        clear_dead_runs(subject.out_dir)
        if many and not force and subject.report_file.exists():
            defaults = options.defaults()
            now = {name: defaults[name] for name in options.file_options()} | recorded
            rerun.check_same_run(
                subject.report_file, self.command, now, defaults, read, sums
            )
            if holds_whole_run(subject.out_dir, names):
                return False
            force = True
        with (
            _ONE_AT_A_TIME,
            noting_warnings(f"{subject.label}: " if many else "") as notes,
            staged_as(
                subject.out_dir,
                names,
                options.expected_files(),
                force=force,
                inputs=files.values(),
            ) as place,
        ):
            notes += options.unused()
            results = self._fit_into(place, files, options, recorded, notes)
            results |= {"inputs": rerun.end_checksums(files), "checksums": sums}
            if written := [usual for usual in names.chosen if place(usual).exists()]:
                results["chosen_names"] = {usual: names(usual) for usual in written}
            content = self._content(recorded, notes, results)
            names.add_sidecars(place, content)
            write_report(place(REPORT).parent, content, names(REPORT))
        return True


def _serially(
    work: Callable[[Subject], bool], subjects: Sequence[Subject]
) -> Iterator[tuple[Subject, bool | Exception]]:
    for subject in subjects:
        try:
            outcome: bool | Exception = work(subject)
        except Exception as error:
            outcome = error
        yield subject, outcome


def _portable(subject: Subject) -> Subject:
    """The subject, with paths that do not depend on the working folder."""
    files = {name: _anchored(path) for name, path in subject.files.items()}
    return subject._replace(files=files, out_dir=subject.out_dir.absolute())


def _anchored(path: Any) -> str:
    """An absolute path; a word such as - or LTE stays as it is."""
    text = os.fspath(path)
    return os.path.abspath(text) if os.path.exists(text) else text


def _all_files(files: dict[str, str], series: list[Series]) -> dict[str, str]:
    """Every file that a subject's fit reads, with those that no option names."""
    found = {
        name: os.path.join(path, REPORT) if os.path.isdir(path) else path
        for name, path in files.items()
    }
    for k, one in enumerate(series, 1):
        for kind, file in unnamed_files(*one).items():
            found[f"{kind} file" + (f" of series {k}" if k > 1 else "")] = str(file)
    for name, path in files.items():
        if (pair := other_half(path)) is not None:
            found[f"other half of {name}"] = str(pair)
    return found
