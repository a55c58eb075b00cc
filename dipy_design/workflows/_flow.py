"""What every workflow has in common."""

import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from dipy.workflows.workflow import Workflow

from dipy_design.core._messages import logger
from dipy_design.io._files import write_files
from dipy_design.io._outputs import REPORT, read_report, staged, write_report
from dipy_design.viz._citations import CITATIONS
from dipy_design.workflows._options import as_flags


class Output(NamedTuple):
    """Where a command writes, its warnings so far, and the figures for its report."""

    folder: Path
    notes: list[str]
    results: dict[str, Any]


class Flow(Workflow):
    """A workflow that writes one folder with a report.

    It does not use DIPY's `get_io_iterator`, which takes brackets in a name for a
    pattern, sends all subjects to one folder, and skips work without an error.
    """

    command: ClassVar[str]
    #: Keys of CITATIONS.
    cites: ClassVar[tuple[str, ...]] = ()
    #: The command's flags for the workflow's own arguments, as argparse takes them.
    flags: ClassVar[dict[str, dict[str, Any]]] = {}

    @classmethod
    def get_short_name(cls) -> str:
        return cls.command.removeprefix("dipy_")

    @classmethod
    def references(cls) -> str:
        """What to cite, for the help."""
        entries = (textwrap.fill(CITATIONS[key]) for key in (*cls.cites, "dipy"))
        return "References:\n\n" + "\n\n".join(entries)

    @contextmanager
    def _output(
        self, options: Any, expected: Iterable[str], keep: Iterable[str] = ()
    ) -> Iterator[Output]:
        """A folder that appears whole, with its report; the files to `keep` stay."""
        out_dir, force = Path(options.out_dir), self._force_overwrite
        names = [REPORT, "report.html", *expected]
        for value in options.as_json().values():  # any of them may name an input
            words = value if isinstance(value, list) else [value]
            keep = [*keep, *(word for word in words if isinstance(word, str))]
        with (
            noting_warnings() as notes,
            staged(out_dir, force=force, expected=names, keep=keep) as folder,
        ):
            yield (output := Output(folder, notes, {}))
            write_report(
                folder, self._content(options.as_json(), notes, output.results)
            )
        names = [*read_report(out_dir)["files"], REPORT]
        self._record({name: out_dir / name for name in names})
        logger.info("Wrote %d files to %s", len(names), out_dir)

    def _content(
        self, options: Mapping[str, Any], notes: list[str], results: Mapping[str, Any]
    ) -> dict[str, Any]:
        """What a report holds."""
        cite = [CITATIONS[key] for key in (*self.cites, "dipy")]
        head = {"command": self.command, "options": options}
        return {**head, **results, "warnings": notes, "cite": cite}

    def _record(self, files: Mapping[str, Path]) -> None:
        """Record `files` by usual name, as DIPY does: ``out_fa`` for ``fa.nii.gz``."""
        self.last_generated_outputs = {
            "out_" + usual.removesuffix(".nii.gz").replace(".", "_"): str(path)
            for usual, path in files.items()
        }


@contextmanager
def noting_warnings(prefix: str = "") -> Iterator[list[str]]:
    """Log each warning as one line, and collect them for the report."""
    notes: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (note := as_flags(str(message))) not in notes:
            notes.append(note)
            logger.warning("%s%s", prefix, note)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield notes


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=2)


def write_page(folder: Path, page: str, name: str = "report.html") -> None:
    write_files({folder / name: page.encode(errors="replace")})
