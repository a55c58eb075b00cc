"""What a subject's files are called, and how they get there whole.

The code knows each file by its usual name, such as ``fa.nii.gz``.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dipy_design.io._outputs import REPORT, is_complete, read_report, staged
from dipy_design.io._save_maps import Place


@dataclass(frozen=True)
class Naming:
    """The usual names, but for those that the user has `chosen`, after a `prefix`.

    Subjects whose prefixes differ can share a folder.
    """

    prefix: str = ""
    chosen: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, usual: str) -> str:
        """The file's name; a chosen one may be a path."""
        return self.prefix + self.chosen.get(usual, usual)

    def add_sidecars(self, place: Place, report: Mapping[str, Any]) -> None:
        """Write what else a standard of naming asks for, once the maps are written."""


def holds_whole_run(out_dir: Path, naming: Naming) -> bool:
    """True if there is a sound report, and every file of its run."""
    return is_complete(out_dir, naming(REPORT)) and all(
        path.exists() for path in _chosen_earlier(out_dir, naming)
    )


@contextmanager
def staged_as(
    out_dir: Path,
    naming: Naming,
    expected: Sequence[str],
    *,
    force: bool,
    inputs: Iterable[str],
) -> Iterator[Place]:
    """`staged` under other names, of which the chosen ones may lie in other folders.

    `expected` has the usual names of the files that may be written.
    """
    inputs = list(inputs)
    targets = {usual: out_dir / naming(usual) for usual in expected}
    taken = {os.path.realpath(path): "an input" for path in inputs}
    for usual in sorted(targets, key=lambda usual: usual in naming.chosen):
        real = os.path.realpath(targets[usual])
        if usual in naming.chosen and real in taken:
            raise ValueError(
                f"{targets[usual]} is also the name of {taken[real]}; give {usual} "
                "another"
            )
        taken[real] = usual
    # A script may write one subject after another into one folder, under names of its
    # own. So a new run does not clear away the chosen names of the last.
    keep = [*inputs, *map(str, _chosen_earlier(out_dir, naming))]
    groups: dict[str, list[Path]] = {}
    for target in (out_dir / naming(REPORT), *targets.values()):
        groups.setdefault(os.path.realpath(target.parent), []).append(target)
    with ExitStack() as stack:  # the report's folder comes first, and so ends last
        folders = {
            real: stack.enter_context(
                staged(
                    group[0].parent,
                    force=force,
                    expected=[target.name for target in group],
                    keep=keep,
                    report=naming(REPORT),
                )
            )
            for real, group in groups.items()
        }

        def place(usual: str) -> Path:
            target = out_dir / naming(usual)
            return folders[os.path.realpath(target.parent)] / target.name

        yield place


def _chosen_earlier(out_dir: Path, naming: Naming) -> list[Path]:
    with suppress(OSError, ValueError):
        chosen = read_report(out_dir, naming(REPORT)).get("chosen_names", {})
        return [out_dir / name for name in chosen.values()]
    return []
