"""What every workflow has in common."""

import logging
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from dipy.workflows.workflow import Workflow

from dipy_design.io._outputs import read_report, write_report
from dipy_design.viz._citations import CITATIONS
from dipy_design.workflows._options import File

logger = logging.getLogger("dipy_design")


class Flow(Workflow):
    """A workflow that writes one folder with a report.

    It does not use DIPY's `get_io_iterator`, which takes brackets in a name for a
    pattern, sends all subjects to one folder, and skips work without an error.
    """

    command: ClassVar[str]
    #: Keys of CITATIONS.
    cites: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def get_short_name(cls) -> str:
        return cls.command.removeprefix("dipy_")

    @classmethod
    def references(cls) -> str:
        """What to cite, for the help."""
        entries = (textwrap.fill(CITATIONS[key]) for key in (*cls.cites, "dipy"))
        return "References:\n\n" + "\n\n".join(entries)

    def _report(
        self, folder: Path, options: Mapping[str, Any], notes: list[str], **results: Any
    ) -> None:
        cite = [CITATIONS[key] for key in (*self.cites, "dipy")]
        head = {"command": self.command, "options": options}
        write_report(folder, {**head, **results, "warnings": notes, "cite": cite})

    def _finished(self, out_dir: File, written: bool = True) -> None:
        """Record the files as DIPY does: ``out_fa`` is ``fa.nii.gz``."""
        names = [*read_report(out_dir)["files"], "report.json"]
        stems = (name.removesuffix(".nii.gz").replace(".", "_") for name in names)
        self.last_generated_outputs = {
            f"out_{stem}": str(Path(out_dir, name))
            for stem, name in zip(stems, names, strict=True)
        }
        if written:
            logger.info("Wrote %d files to %s", len(names), Path(out_dir))
        else:
            logger.info("Skipped %s, which is complete", Path(out_dir))


@contextmanager
def noting_warnings(prefix: str = "") -> Iterator[list[str]]:
    """Log each warning as one line, and collect them for the report."""
    notes: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            logger.warning("%s%s", prefix, message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield notes


def warn_all(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=2)


def write_page(folder: Path, page: str) -> None:
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
