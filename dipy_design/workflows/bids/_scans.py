"""The preprocessed diffusion scans of a BIDS derivative, each with its files."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dipy_design.core._messages import logger

_IMAGES = (".nii", ".nii.gz")
_NOISE = {"noise", "noisemap", "sigma"}
#: The entities that say what a file holds, and not to which scan it belongs.
_DESCRIPTIONS = ("desc-", "stat-", "param-", "model-", "mod-")
#: Each input: what it is called, the entities that mark its file, and its extensions.
_INPUTS: dict[str, tuple[str, dict[str, str], tuple[str, ...]]] = {
    "bvalues_files": (".bval", {"suffix": "dwi"}, (".bval",)),
    "bvectors_files": (".bvec", {"suffix": "dwi"}, (".bvec",)),
    "mask_files": ("brain mask", {"suffix": "mask", "desc": "brain"}, _IMAGES),
    "bdeltas": (".bdelta", {"suffix": "dwi"}, (".bdelta",)),
}


class BidsScan(NamedTuple):
    """A scan's `files` by argument, or the `fault` that leaves it without."""

    #: Its folder within the dataset, and its name without ``_desc-preproc_dwi``.
    folder: Path
    name: str
    files: dict[str, str]
    fault: str | None = None


class _File(NamedTuple):
    path: Path
    entities: dict[str, Any]


def find_scans(
    root: Path, labels: Sequence[str], select: Sequence[str], b_tensors: bool
) -> list[BidsScan]:
    """The scans of the subjects with these `labels`, or of all, that suit a model.

    Their names have every word of `select`. A subject without one gets a fault.
    """
    by_subject = _index(root, labels)
    present = {path.name[4:] for path in root.glob("sub-*") if path.is_dir()}
    if not present:
        raise FileNotFoundError(
            f"{root} has no sub-* folder; give the output folder of QSIPrep"
        )
    scans = []
    for label in sorted(set(labels) or present):
        files = by_subject[label] + by_subject[None]
        images = [file for file in by_subject[label] if _is_scan(file, select)]
        own = _suitable([_with_inputs(x, files, root) for x in images], b_tensors)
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


def _index(root: Path, labels: Sequence[str]) -> dict[str | None, list[_File]]:
    """Each subject's files; those above the subjects' folders are under None."""
    try:
        from bids import BIDSLayout, BIDSLayoutIndexer
    except ImportError:
        raise ValueError(
            "dipy_design_bids needs PyBIDS; install it with: pip install pybids"
        ) from None
    if not root.is_dir():
        raise NotADirectoryError(f"{root} is not a folder; give QSIPrep's output")
    ignore = [r"^/(?!sub-)[^/]+/", r"/\.", r"/(anat|func|fmap|figures|log)(/|$)"]
    if labels:  # indexing a large study takes minutes
        ignore.append(rf"^/sub-(?!({'|'.join(map(re.escape, labels))})(/|$))")
    # Sidecars are not indexed, since one damaged file would stop every subject.
    indexer = BIDSLayoutIndexer(
        validate=False, index_metadata=False, ignore=[*map(re.compile, ignore)]
    )
    layout = BIDSLayout(
        root, validate=False, config=["bids", "derivatives"], indexer=indexer
    )
    found = defaultdict(list)
    for name in layout.get(return_type="filename"):
        # The folders above the dataset must not lend it their entities.
        inner = Path(name).relative_to(layout.root)
        entities = layout.parse_file_entities(f"/{inner.as_posix()}")
        found[entities.get("subject")].append(_File(root / inner, entities))
    return found


def _is_scan(file: _File, select: Sequence[str]) -> bool:
    entities = file.entities
    return (
        (entities.get("suffix"), entities.get("desc")) == ("dwi", "preproc")
        and entities.get("extension") in _IMAGES
        and entities.get("part", "mag") in ("mag", "real")
        and set(select) <= set(file.path.name.split("_"))
    )


def _with_inputs(image: _File, files: Sequence[_File], root: Path) -> BidsScan:
    found, faults = {"input_files": str(image.path)}, []
    for argument, (kind, marks, extensions) in _INPUTS.items():
        own = _nearest(image, files, marks, extensions)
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


def _noise_maps(image: _File, files: Sequence[_File]) -> list[Path]:
    """The images beside a scan, and in its space, that have noise or sigma in a name.

    BIDS has no name for them yet, so that may be their suffix or any description.
    """
    scan, ranked = set(image.path.name.split("_")), defaultdict(list)
    space = {word for word in scan if word.startswith("space-")}
    for path, entities in files:
        *words, suffix = path.name.split(".")[0].split("_")
        notes = [word for word in words if word.startswith(_DESCRIPTIONS)]
        own = set(words) - set(notes)
        if (
            path.parent == image.path.parent
            and entities.get("extension") in _IMAGES
            and _NOISE & {word.split("-")[-1].lower() for word in (*notes, suffix)}
            and space <= own <= scan
        ):
            ranked[len(own)].append(path)
    return ranked[max(ranked)] if ranked else []


def _nearest(
    image: _File,
    files: Sequence[_File],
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
    for path, entities in files:
        others = {key: x for key, x in entities.items() if key != "extension"}
        if (
            entities.get("extension") in extensions
            and path.parent in image.path.parents
            and needed.items() <= others.items() <= allowed.items()
        ):
            ranked[len(path.parents), len(entities)].append(path)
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
