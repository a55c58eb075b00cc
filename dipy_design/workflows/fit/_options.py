"""The options that every fit command takes."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Annotated, ClassVar

from dipy_design.core._scheme import S_PER_MM2, b_unit
from dipy_design.core._threads import thread_count
from dipy_design.core._validation import choice, positive
from dipy_design.io._outputs import REPORT
from dipy_design.workflows._maps import Wanted
from dipy_design.workflows._options import File
from dipy_design.workflows._scan_checks import ScanOptions

#: The four files of a series: the image, the b-values, the vectors and the shapes.
Series = tuple[str, str, str, str | None]
N_REWEIGHTS = "Weighted fits after the unweighted one."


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
    #: Where a map's file has another stem than its name, that stem; it is taken too.
    stems: ClassVar[dict[str, str]] = {}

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
    grad_dev: Annotated[
        File | None,
        "Gradient nonlinearity, as HCP's grad_dev.nii.gz: 9 volumes on the same grid.",
    ] = None
    no_report: Annotated[
        bool, "Draw neither maps.png nor report.html; report.json is still written."
    ] = False
    num_threads: Annotated[
        int | None, "Threads for each subject. By default, all cores."
    ] = None
    scheduler: Annotated[
        str | None, "Address of a Dask scheduler, whose workers fit the subjects."
    ] = None
    #: Maps that replace the command's defaults.
    default_maps: Sequence[str] | None = field(default=None, init=False, repr=False)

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
        by_stem = {stem: name for name, stem in self.stems.items()}
        self.save_metrics = [
            by_stem.get(str(name).lower())
            or choice("map", name, (*self.metric_names, "default"))
            for name in self.save_metrics or ()
        ]

    @property
    def wanted(self) -> Wanted:
        """The maps that were asked for."""
        words = self.save_metrics or ["default"]
        defaults = self.default_maps or [
            name for name in self.metric_names if name not in self.on_request
        ]
        asked = [word for word in words if word != "default"]
        return Wanted(asked, defaults if "default" in words else [])

    @property
    def repairs_dark(self) -> bool:
        return False

    @property
    def highest_b0(self) -> float:
        """Up to this b, in s/mm², a volume without a unit vector is a b=0."""
        return 0

    @classmethod
    def file_options(cls) -> dict[str, str]:
        """The options that name an output file, each with the usual name."""
        return {
            option: usual
            for option, usual in cls.defaults().items()
            if option.startswith("out_") and option != "out_dir"
        }

    def chosen_names(self) -> dict[str, str]:
        """What the user calls the files that are written, by their usual names."""
        expected = self.expected_files()
        return {
            usual: getattr(self, option)
            for option, usual in self.file_options().items()
            if usual in expected and getattr(self, option) != usual
        }

    def expected_files(self) -> list[str]:
        """The usual names of the files that the options ask for."""
        names = dict.fromkeys(name for names in self.wanted for name in names)
        maps = (f"{self.stems.get(name, name)}.nii.gz" for name in names)
        pages = () if self.no_report else ("report.html", "maps.png")
        return [REPORT, *pages, "status.nii.gz", *maps]

    def inputs(self) -> dict[str, File | None]:
        """The options that name files, the image first."""
        names = ("input_files", "bvalues_files", "bvectors_files", "mask_files")
        return {
            name: getattr(self, name) for name in (*names, "eddy_outliers", "grad_dev")
        }

    def all_series(self, files: dict[str, str]) -> list[Series]:
        """The series among one subject's `files`."""
        first = files["input_files"], files["bvalues_files"], files["bvectors_files"]
        return [(*first, files.get("bdeltas"))]
