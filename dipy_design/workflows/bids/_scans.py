"""The preprocessed diffusion scans of a BIDS derivative, each with its files."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from dipy_design.core._messages import logger
from dipy_design.io._entities import DESCRIPTIVE, BidsFile
from dipy_design.workflows.bids._series import BidsScan, joined

_IMAGES = (".nii", ".nii.gz")
#: Where a subject's scans can be; any other folder is a stray.
_FOLDERS = ("dwi/", "ses-*/dwi/", "", "ses-*/")
_NOISE = {"noise", "noisemap", "sigma"}
#: Each input: what it is called, its suffix, the entities that mark it, its extensions.
_INPUTS: dict[str, tuple[str, str, dict[str, str], tuple[str, ...]]] = {
    "bvalues_files": (".bval", "dwi", {}, (".bval",)),
    "bvectors_files": (".bvec", "dwi", {}, (".bvec",)),
    "mask_files": ("brain mask", "mask", {"desc": "brain"}, _IMAGES),
    "bdeltas": (".bdelta", "dwi", {}, (".bdelta",)),
}


def find_scans(
    root: Path, labels: Sequence[str], select: Sequence[str], b_tensors: bool
) -> list[BidsScan]:
    """The scans of the subjects with these `labels`, or of all, that suit a model.

    Their names have every word of `select`. A subject without one gets a fault.
    """
    if not root.is_dir():
        raise NotADirectoryError(f"{root} is not a folder; give QSIPrep's output")
    folders = (path.name for path in root.glob("sub-*") if path.is_dir())
    present = {name[4:] for name in folders if re.fullmatch("sub-[A-Za-z0-9+]+", name)}
    if not present:
        raise FileNotFoundError(
            f"{root} has no sub-* folder; give the output folder of QSIPrep"
        )
    scans = []
    for label in sorted(set(labels) or present):
        paths = (
            x for where in _FOLDERS for x in root.glob(f"sub-{label}/{where}*_dwi.*")
        )
        images = [x for x in map(BidsFile.of, sorted(paths)) if _is_scan(x, select)]
        own = [_with_inputs(x, root) for x in images]
        own = _suitable(joined(own) if b_tensors else own, b_tensors)
        if not own:
            named = f" with {' '.join(select)} in its name" if select else ""
            fault = f"it has no *_desc-preproc_dwi.nii.gz{named}"
            if label not in present:
                fault = f"{root} has no such subject"
            own = [BidsScan(Path(), f"sub-{label}", {}, fault)]
        counts = Counter(scan[:2] for scan in own)
        for key, scan in {scan[:2]: scan for scan in own}.items():
            twice = "it is stored both as .nii and as .nii.gz; keep one"
            scans.append(scan._replace(fault=twice) if counts[key] > 1 else scan)
    return scans


def _is_scan(file: BidsFile, select: Sequence[str]) -> bool:
    entities, folders = file.entities, file.path.parent.parts[-3:]
    session = [name for name in folders if name.startswith("ses-")]
    return (
        entities.get("desc") == "preproc"
        and file.extension in _IMAGES
        and f"sub-{entities.get('sub')}" in folders
        and ("ses" not in entities or session[-1:] in ([], [f"ses-{entities['ses']}"]))
        and entities.get("part", "mag") in ("mag", "real")
        and set(select) <= set(file.path.name.split("_"))
    )


def _with_inputs(image: BidsFile, root: Path) -> BidsScan:
    found, faults, files = {"input_files": str(image.path)}, [], image.around()
    for argument, (kind, suffix, marks, extensions) in _INPUTS.items():
        own = _nearest(image, files, suffix, marks, extensions)
        if len(own) == 1:
            found[argument] = str(own[0])
        elif own:
            faults.append(f"its {kind} may be {' or '.join(x.name for x in own)}")
        elif argument != "bdeltas":
            faults.append(f"it has no {kind}")
    if len(own := _noise_maps(image, files)) == 1:
        found["noise_map"] = str(own[0])
    elif own:
        logger.warning(
            "%s may have the noise map %s; choose with --noise_map",
            image.path.name,
            " or ".join(x.name for x in own),
        )
    name = re.sub(r"_desc-preproc|_dwi\.nii(\.gz)?$", "", image.path.name)
    folder = image.path.parent.relative_to(root)
    return BidsScan(folder, name, found, ", and ".join(faults) or None)


def _noise_maps(image: BidsFile, files: Sequence[BidsFile]) -> list[Path]:
    """The images beside a scan, and in its space, that have noise or sigma in a name.

    BIDS has no name for them yet, so that may be their suffix or any description.
    """
    ranked = defaultdict(list)
    for path, entities, suffix, extension in files:
        own = {key: x for key, x in entities.items() if key not in DESCRIPTIVE}
        notes = (entities.get(key, "") for key in DESCRIPTIVE)
        if (
            path.parent == image.path.parent
            and extension in _IMAGES
            and _NOISE & {word.lower() for word in (*notes, suffix)}
            and own.items() <= image.entities.items()
            and own.get("space") == image.entities.get("space")
        ):
            ranked[len(own)].append(path)
    return ranked[max(ranked)] if ranked else []


def _nearest(
    image: BidsFile,
    files: Sequence[BidsFile],
    suffix: str,
    marks: dict[str, str],
    extensions: Sequence[str],
) -> list[Path]:
    """The files that apply to `image` by BIDS' inheritance, and most narrowly so."""
    allowed = image.entities | marks
    # Vectors and masks belong to one space, and b-values and shapes to any.
    needed = dict(marks)
    if "space" in allowed and extensions[0] not in (".bval", ".bdelta"):
        needed["space"] = allowed["space"]
    ranked = defaultdict(list)
    for file in files:
        if (
            file.suffix == suffix
            and file.extension in extensions
            and needed.items() <= file.entities.items() <= allowed.items()
        ):
            ranked[len(file.path.parents), len(file.entities)].append(file.path)
    return ranked[max(ranked)] if ranked else []


def _suitable(scans: list[BidsScan], b_tensors: bool) -> list[BidsScan]:
    """Of one subject's scans, those with a .bdelta for QTI, and else the others."""
    suited = [scan for scan in scans if ("bdeltas" in scan.files) == b_tensors]
    if suited:
        for scan in (scan for scan in scans if scan not in suited):
            has = "no" if b_tensors else "a"
            logger.info("Passed over %s, which has %s .bdelta", scan.name, has)
        return suited
    if b_tensors:
        lacking = "it has no .bdelta, which QTI needs"
        return [scan._replace(fault=scan.fault or lacking) for scan in scans]
    return scans
