"""From file patterns to subjects, each with its own output folder."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dipy.workflows.multi_io import connect_output_paths

from dipy_design.io._files import expand
from dipy_design.io._outputs import REPORT, read_report
from dipy_design.workflows._options import File
from dipy_design.workflows.cohort._naming import Naming
from dipy_design.workflows.cohort._pairing import Match, named_parts, partners

STRATEGIES = ("absolute", "append", "prepend")
_WILDCARD = re.compile(r"(\*\*/|\*+|\?|\[[^\]/]+\])")


class Subject(NamedTuple):
    """One subject's `files` by argument, or the `fault` that leaves it without."""

    files: dict[str, str]
    out_dir: Path
    fault: str | None = None
    naming: Naming = Naming()

    @property
    def label(self) -> Path:
        """What messages call it: its folder, or else the start of its files' paths."""
        return self.out_dir / self.naming.prefix.rstrip("_")

    @property
    def report_file(self) -> Path:
        return self.out_dir / self.naming(REPORT)

    def report(self) -> dict[str, Any]:
        return read_report(self.out_dir, self.naming(REPORT))


def is_pattern(path: File) -> bool:
    """A path that exists is taken literally, whatever it contains."""
    return not os.path.exists(path) and bool(_WILDCARD.search(_split(path)[1]))


def find_subjects(inputs: Mapping[str, File], out_dir: File) -> list[Subject]:
    """One subject for each match of the first input.

    Any other input is one file for all, or a pattern; see `partners`.
    """
    first, *others = inputs
    if not is_pattern(inputs[first]):
        files = {name: _only(path) for name, path in inputs.items()}
        return [Subject(files, Path(out_dir))]
    images = _matches(inputs[first])
    paired = pair_up(images, {name: inputs[name] for name in others})
    root, rest = _split(inputs[first])
    subjects = []
    for match, (files, fault) in zip(images, paired, strict=True):
        image = match.path
        files = {first: str(image), **files}
        folder = image.relative_to(root)
        if _WILDCARD.search(Path(rest).name):
            folder = folder.with_name(
                re.sub(r"(?i)\.(nii|mif)(\.gz)?$", "", folder.name)
            )
        else:
            folder = folder.parent
        subjects.append(Subject(files, Path(out_dir, folder), fault))
    if len({subject.out_dir for subject in subjects}) < len(subjects):
        raise ValueError(
            f"{inputs[first]} matches images that differ only in extension"
        )
    return subjects


def pair_up(
    images: list[Match], inputs: Mapping[str, File]
) -> list[tuple[dict[str, str], str | None]]:
    """For each image, its file of each input, and the fault if one is not certain."""
    found = {
        name: partners(images, _matches(path))
        for name, path in inputs.items()
        if is_pattern(path)
    }
    paired = []
    for k, image in enumerate(match.path for match in images):
        files, fault = {name: os.fspath(path) for name, path in inputs.items()}, None
        for name, candidates in found.items():
            own, certain = candidates[k]
            if certain:
                files[name] = str(own[0])
            elif own:
                fault = (
                    f"it is not certain which file of {inputs[name]} belongs to "
                    f"{image} (perhaps {' or '.join(map(str, own[:3]))}); give both "
                    "the same sub-, ses- and run- in their paths"
                )
            else:
                fault = f"no files of {inputs[name]} belong to {image}"
        paired.append((files, fault))
    return paired


def placed(
    subjects: Sequence[Subject],
    out_dir: File,
    strategy: str,
    mix_names: bool,
    chosen: Mapping[str, str],
) -> list[Subject]:
    """The subjects, with their files where DIPY's `strategy` and `mix_names` put them.

    Under the default strategy each keeps its own folder, unless mixed names tell them
    apart.
    """

    def as_dipy(subject: Subject) -> Subject:
        names = ("input_files", "bvalues_files", "bvectors_files", "mask_files")
        inputs = [[subject.files[name]] for name in names if name in subject.files]
        _, ((path,),) = connect_output_paths(
            inputs, out_dir, REPORT, output_strategy=strategy, mix_names=mix_names
        )
        naming = Naming(path.name.removesuffix(REPORT), chosen)
        return subject._replace(out_dir=path.parent, naming=naming)

    def apart(subjects: list[Subject], usual: str) -> bool:
        paths = {os.path.abspath(one.out_dir / one.naming(usual)) for one in subjects}
        return len(paths) == len(subjects)

    moved = [as_dipy(subject) for subject in subjects]
    if strategy == "absolute" and not (mix_names and apart(moved, REPORT)):
        moved = [
            own._replace(naming=other.naming)
            for own, other in zip(subjects, moved, strict=True)
        ]
    for usual in (REPORT, *chosen):
        if not apart(moved, usual):
            cure = "use --mix_names" if usual == REPORT else "give a name, not a path"
            raise ValueError(f"several subjects would write the same {usual}; {cure}")
    return moved


def cohort_folder(pattern: File, out_dir: File, strategy: str) -> Path:
    """Where the table of all subjects belongs."""
    return _split(pattern)[0] / out_dir if strategy == "append" else Path(out_dir)


def warn_of_other_subjects(files: Mapping[str, str]) -> None:
    """Subjects may share a table or a prior, but not what lies on the image's grid."""
    own = named_parts(files["input_files"]).get("sub")
    on_grid = "mask_files", "labels", "regions", "sigma", "noise_map", "grad_dev"
    for name in (*on_grid, "eddy_outliers"):
        other = named_parts(files.get(name, "")).get("sub")
        if own and other not in (None, own):
            warnings.warn(
                f"{files[name]} is named for sub-{other}, but the image for sub-{own}; "
                "give the subject's own file",
                stacklevel=1,
            )


def _only(path: File) -> str:
    if not is_pattern(path):
        return os.fspath(path)
    raise FileNotFoundError(
        f"{path}: no file has this name, and it can be a pattern only if the image is "
        "one"
    )


def _split(pattern: File) -> tuple[Path, str]:
    """The deepest folder that exists, and the rest."""
    path = Path(pattern)
    root = next((folder for folder in path.parents if folder.is_dir()), Path())
    return root, path.relative_to(root).as_posix()


def _matches(pattern: File) -> list[Match]:
    """Each file that matches, with what its wildcards stand for."""
    root, rest = _split(pattern)
    # Neighbouring wildcards, as in sub-??, stand for one text.
    literals = re.split(f"(?:{_WILDCARD.pattern[1:-1]})+", rest)
    # A wildcard of a glob stays within one folder's name, but for **.
    anything = ".*" if "**" in rest else "[^/]*"
    expression = re.compile(f"({anything})".join(map(re.escape, literals)))
    found = []
    for path in expand(pattern):
        text = path.relative_to(root).as_posix()
        match = expression.fullmatch(text)
        spans = match.regs[1:] if match else ((0, len(text)),)
        found.append(Match.of(path, text, spans))
    return found
