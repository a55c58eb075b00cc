"""``dipy_design_bids``."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, make_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from dipy_design.core._messages import logger
from dipy_design.core._validation import choice
from dipy_design.io._files import as_path, write_files, writing
from dipy_design.workflows._flow import Flow
from dipy_design.workflows._options import File, Options, takes
from dipy_design.workflows.bids._group import error_file, write_group
from dipy_design.workflows.bids._names import BidsNaming, describe_dataset
from dipy_design.workflows.bids._scans import find_scans
from dipy_design.workflows.cohort._pairing import Match, named_parts
from dipy_design.workflows.cohort._subjects import Subject, pair_up
from dipy_design.workflows.cohort._table import is_refusal
from dipy_design.workflows.fit._dki_ais import DkiAisOptions, FitDkiAisFlow
from dipy_design.workflows.fit._dki_fwe import FitDkiFweFlow
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._hot import FitHotFlow
from dipy_design.workflows.fit._qti import FitQtiIwllsFlow

_FLOWS: dict[str, type[FitFlow[Any]]] = {
    "dki": FitDkiAisFlow,
    "dki_fwe": FitDkiFweFlow,
    "hot": FitHotFlow,
    "qti": FitQtiIwllsFlow,
}
_QSIRECON = (
    *("fa", "md", "ad", "rd", "mk", "ak", "rk", "mkt", "kfa"),
    *("linearity", "planarity", "sphericity"),
)
_WATER = ("f", "volume_fraction", "f_std", "fa_std", "md_std", "mk_std")
#: The maps that are written by default, where they are not the fit command's.
_DEFAULT_MAPS = {"dki": _QSIRECON, "dki_fwe": (*_QSIRECON, *_WATER)}
_FOUND = ("input_files", "bvalues_files", "bvectors_files", "mask_files")


def _passed_on(model: str) -> dict[str, Any]:
    """The fields of a fit command's options that BIDS does not settle."""
    settled = {*_FOUND, "out_dir", "bdeltas", "series", "extract_pam_values", "regions"}
    settled |= {*DkiAisOptions.file_options(), *(["sigma"] if model == "dki" else [])}
    own = fields(_FLOWS[model]._options_class)
    return {one.name: one for one in own if one.init and one.name not in settled}


def _fit_options() -> type:
    """Every model's options in one class; each is None or False until it is set."""
    kinds: dict[str, Any] = {}
    helps: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for model in _FLOWS:
        for name, option in _passed_on(model).items():
            kinds[name], text = get_args(option.type)
            if option.default is not None and option.default is not False:
                text += f" By default {option.default}."
            helps[name][text].append(model)
    made = []
    for name, texts in helps.items():
        text = " ".join(
            (f"[{', '.join(models)}] " if len(models) < len(_FLOWS) else "") + text
            for text, models in texts.items()
        )
        if name == "save_metrics":
            text = (
                "Maps to write, as for the model's fit command. For dki and dki_fwe "
                f"the default is QSIRecon's set: {' '.join(_QSIRECON)}."
            )
        flag = kinds[name] is bool
        kind = Annotated[bool if flag else kinds[name] | None, text]  # type: ignore[valid-type]
        made.append((name, kind, field(default=False if flag else None)))
    return make_dataclass("PassedOn", made, bases=(Options,), kw_only=True)


if TYPE_CHECKING:
    _FitOptions = Options
else:
    _FitOptions = _fit_options()


@dataclass
class BidsOptions(_FitOptions):
    bids_dir: Annotated[File, "The preprocessed dataset, such as QSIPrep's output."]
    output_dir: Annotated[File, "The derivative dataset to write, or to add to."]
    analysis_level: Annotated[
        str, "participant fits each scan; group then tabulates those fits."
    ]
    model: Annotated[str, f"One of {', '.join(_FLOWS)}."] = field(
        default="dki", kw_only=True
    )
    participant_label: Annotated[
        Sequence[str] | None, "Subjects, with or without sub-. By default, all."
    ] = field(default=None, kw_only=True)
    select: Annotated[
        Sequence[str] | None,
        "Take only scans with all of these in their name, such as ses-1 acq-multi.",
    ] = field(default=None, kw_only=True)
    regions: Annotated[
        File | None,
        "For the group: a label image, or a pattern in quotes with one for each "
        "subject. The table gets each map's mean in each region.",
    ] = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        levels = ("participant", "group")
        self.analysis_level = choice("analysis_level", self.analysis_level, levels)
        self.model = choice("model", self.model, _FLOWS)

    def for_the_fit(self) -> dict[str, Any]:
        """The options that were set, and that this level passes on to its model."""
        own = {one.name for one in fields(_FitOptions)} & self.given
        group = self.analysis_level == "group"
        taken = set() if group else own & _passed_on(self.model).keys()
        where = "at the group level" if group else f"with --model {self.model}"
        unused = [*self.no_effect(where, *sorted(own - taken))]
        if not group:
            unused += self.no_effect("at the participant level", "regions")
        for note in unused:
            logger.warning("%s", note)
        return {name: getattr(self, name) for name in taken}


class BidsFlow(Flow):
    """The workflow of ``dipy_design_bids``."""

    command = "dipy_design_bids"
    cites = ("yan", "collier", "alipoor", "morez")
    # The BIDS App convention spells it both ways.
    flags = {
        "--participant-label": {
            "dest": "participant_label",
            "nargs": "+",
            "help": "The same as --participant_label.",
        }
    }

    @takes(BidsOptions)
    def run(self, options: BidsOptions) -> list[Path]:
        """Fit every preprocessed scan of a BIDS dataset, or summarise those fits.

        Maps have QSIRecon's names, each with a sidecar. A rerun skips what is complete,
        and a subject that fails does not stop the others.
        """
        passed = options.for_the_fit()
        if options.analysis_level == "group":
            return self._group(options)
        return self._participants(options, passed)

    def _participants(self, options: BidsOptions, passed: dict[str, Any]) -> list[Path]:
        flow = _FLOWS[options.model](force=self._force_overwrite)
        # These inputs are each subject's own, and so are not read from here.
        own = flow._options_class.of(**dict.fromkeys(_FOUND, ""), **passed)
        if not own.given & {"directional", "mean_signal"}:
            own.default_maps = _DEFAULT_MAPS.get(options.model)
        subjects = _subjects(options)
        more = {name: path for name, path in own.inputs().items() if path}
        if own.noise_map is not None:  # a number replaces each scan's map too
            for one in subjects:
                one.files.pop("noise_map", None)
        subjects = [
            one._replace(files=one.files | files, fault=one.fault or fault)
            for one, (files, fault) in zip(
                subjects, _paired(subjects, more), strict=True
            )
        ]
        out_dir, failures = Path(options.output_dir), 0
        describe_dataset(out_dir, Path(options.bids_dir))
        for subject, error in flow._fit_all(subjects, own, many=True):
            failures += error is not None
            if not (error and is_refusal(error, subject.report_file)):
                _log_error(error_file(out_dir, subject), error)
        self.last_generated_outputs = flow.last_generated_outputs
        if failures:
            raise ValueError(f"{failures} of {len(subjects)} scans failed")
        return [subject.report_file for subject in subjects]

    def _group(self, options: BidsOptions) -> list[Path]:
        subjects = _subjects(options)
        regions = {"regions": options.regions} if options.regions else {}
        shown = ("bids_dir", "output_dir", "model", "participant_label", "select")
        files = write_group(
            Path(options.output_dir),
            subjects,
            [(own.get("regions"), fault) for own, fault in _paired(subjects, regions)],
            model=options.model,
            selection=[*(options.participant_label or ()), *(options.select or ())],
            options={name: getattr(options, name) for name in (*shown, "regions")},
            cites=_FLOWS[options.model].cites,
        )
        self._record(files)
        logger.info("Wrote %s and %s", *files.values())
        return list(files.values())


def _subjects(options: BidsOptions) -> list[Subject]:
    """One for each scan, and one with a fault for each subject that has none."""
    root = as_path("bids_dir", options.bids_dir)
    out_dir = as_path("output_dir", options.output_dir)
    if root.resolve() == out_dir.resolve():
        raise ValueError(f"{out_dir} is the input dataset; give another for the output")
    labels = [str(x).removeprefix("sub-") for x in options.participant_label or ()]
    if odd := [label for label in labels if not label.replace("+", "").isalnum()]:
        raise ValueError(
            f"a subject's label has only letters and digits, not {odd[0]!r}"
        )
    return [
        Subject(
            scan.files,
            out_dir / scan.folder,
            scan.fault,
            BidsNaming(f"{scan.name}_", model=options.model, source=root.absolute()),
        )
        for scan in find_scans(
            root, labels, options.select or (), options.model == "qti"
        )
    ]


def _paired(
    subjects: Sequence[Subject], inputs: Mapping[str, File]
) -> list[tuple[dict[str, str], str | None]]:
    """Each scan's file of each of `inputs`, by the entities in their names."""
    images = []
    for subject in subjects:
        parts = named_parts(subject.label.name)
        path = Path(subject.files.get("input_files", subject.label))
        images.append(Match(path, parts, parts, frozenset(), frozenset(parts.values())))
    return pair_up(images, inputs)


def _log_error(path: Path, error: Exception | None) -> None:
    """Each scan has its own file, since a cluster's jobs may run side by side."""
    with writing(path):
        if error is None:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(exist_ok=True)
            write_files({path: f"{error}\n".encode(errors="backslashreplace")})
