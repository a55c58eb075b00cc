"""The options that every fit command takes, and those of them that a pilot takes."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Annotated, Any, ClassVar

from dipy_design.core._axes import BVEC_AXES
from dipy_design.core._floor import MOST_COILS
from dipy_design.core._threads import thread_count
from dipy_design.core._validation import choice, positive, whole
from dipy_design.io._outputs import REPORT
from dipy_design.io._save_maps import file_names
from dipy_design.preprocess._prepare import OUTLIERS
from dipy_design.preprocess._steps import highest_b, volume_numbers
from dipy_design.reconst._maps import DENOISED, Map, chosen_maps, map_names
from dipy_design.workflows._options import (
    BVEC_AXES_HELP,
    KEEP_B,
    OUT_DIR,
    File,
    Options,
    in_groups,
)

#: The four files of a series: the image, the b-values, the vectors and the shapes.
Series = tuple[str, str, str, str | None]
SERIES_FIELDS = ("DWI", "BVAL", "BVEC", "SHAPE")
TENSOR_FORMAT = (
    "dipy writes D and W in the axes of the .bvec; mrtrix in MRtrix3's order and the "
    "scanner's axes."
)
N_REWEIGHTS = "Weighted fits after the unweighted one."
REPAIR_DARK = (
    "Scale the b=0 samples where ringing makes MK far too low, and fit those; "
    "b0_factors.nii.gz shows where."
)


def named_file(value: float | File | None) -> File | None:
    """The value of an option that takes a number or a file, if it is a file."""
    try:
        float(value or 0)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return str(value)
    return None


def maps_help(maps: Mapping[str, Map]) -> str:
    """The help of `save_metrics`."""
    usual, others = (
        " ".join(
            name for name, one in {**maps, **DENOISED}.items() if one.default == default
        )
        for default in (True, False)
    )
    return (
        "Maps to write. By default, or for the word default, those of these that the "
        f"fit has: {usual}. On request: {others}."
    )


@dataclass(kw_only=True)
class ScanOptions(Options):
    """How a scan is read and prepared, and where the results go."""

    outliers: Annotated[
        str,
        "slices leaves out each slice of a volume that has dropped out; voxels also "
        "each sample that the rest of its voxel contradicts; none keeps all.",
    ] = "slices"
    eddy_outliers: Annotated[
        File | None, "FSL eddy's .eddy_outlier_map, whose slices are left out too."
    ] = None
    exclude: Annotated[
        Sequence[int | str] | None,
        "Volumes to leave out, counting from 0, such as 3 10-12.",
    ] = None
    level: Annotated[bool, "Remove signal drift and steps, by the b=0 volumes."] = False
    denoise: Annotated[
        bool, "Denoise the scan inside its mask, and correct its noise floor."
    ] = False
    rician: Annotated[
        bool, "Correct the noise floor alone. Real-valued data are left as they are."
    ] = False
    n_coils: Annotated[
        int | None,
        "The image is the root sum of squares of this many channels, whose higher "
        "noise floor is then corrected.",
    ] = None
    noise_map: Annotated[
        float | File | None,
        "The noise level of the raw scan, as an image or a number. A scan that is "
        "denoised already needs it; by default it comes from the residuals.",
    ] = None
    keep_b: Annotated[bool, KEEP_B] = False
    b0_threshold: Annotated[
        float,
        "Up to this b, a volume without a unit vector is a b=0. Any other is fitted "
        "with its own b, as in DIPY.",
    ] = 50.0
    no_checks: Annotated[bool, "Only warn where the checks would refuse a scan."] = (
        False
    )
    out_dir: Annotated[File, OUT_DIR] = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.outliers = choice("outliers", self.outliers or "none", OUTLIERS)
        volume_numbers(self.exclude)
        if self.n_coils is not None:
            whole("n_coils", self.n_coils, 1, MOST_COILS)
        if self.noise_map is not None and not named_file(self.noise_map):
            self.noise_map = positive("noise_map", float(self.noise_map))  # type: ignore[arg-type]
        if self.b0_threshold != 0:
            positive("b0_threshold", self.b0_threshold)

    def arguments(self, *names: str) -> dict[str, Any]:
        """Those of `names` that this command has, for a function that takes them."""
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def for_prepare(self) -> dict[str, Any]:
        """The arguments of ``prepare``, but for a subject's files and the volumes."""
        noise = "denoise", "rician", "n_coils", "noise_map"
        others = "no_checks", "level", "outliers", "repair_dark", "num_threads"
        return self.arguments(*noise, *others)


@dataclass
class FitOptions(ScanOptions):
    """What every fit command takes."""

    #: Every map that its fits can have.
    maps: ClassVar[dict[str, Map]]

    input_files: Annotated[
        File,
        "The diffusion image, NIfTI or .mif. For many subjects give a pattern in "
        "quotes, such as 'sub-*/dwi.nii.gz'; each gets its own folder in out_dir.",
    ]
    bvalues_files: Annotated[
        File,
        "The b-values, or a table of one file (MRtrix, Philips, Camino, md-dmri), or - "
        "for that inside a .mif. May be a pattern, as may the other inputs.",
    ]
    bvectors_files: Annotated[File, "The vectors; - for a table of one file."]
    mask_files: Annotated[File | None, "The mask; none fits every voxel."]
    _: KW_ONLY
    save_metrics: Annotated[Sequence[str] | None, "Maps to write."] = None
    b_max: Annotated[float | None, "Leave out volumes above this b (s/mm²)."] = None
    series: Annotated[
        Sequence[File] | None,
        "More series on the same grid to join to the first, each as DWI BVAL BVEC.",
    ] = None
    bvec_axes: Annotated[
        str, BVEC_AXES_HELP + " The anatomy overrules auto if it clearly can."
    ] = "auto"
    grad_dev: Annotated[
        File | None,
        "Gradient nonlinearity, as HCP's grad_dev.nii.gz: 9 volumes on the same grid.",
    ] = None
    regions: Annotated[
        File | None,
        "A label image. regions.tsv gets each map's mean, median and standard error in "
        "each label, which takes a dozen more fits.",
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
        highest_b(self.b_max)
        self.bvec_axes = choice("bvec_axes", self.bvec_axes, BVEC_AXES)
        self.save_metrics = [
            choice("map", name, (*self.maps, *DENOISED, "default"))
            for name in map_names(self.save_metrics, self.maps)
        ]
        if "denoised" in self.save_metrics and not self.denoise:
            raise ValueError("the map denoised needs --denoise")

    def chosen(self, maps: Mapping[str, Map] | None = None) -> dict[str, Map]:
        """The maps to write: of a model's, or else of all that the command knows."""
        return chosen_maps(
            self.save_metrics or (), maps or self.maps | DENOISED, self.default_maps
        )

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
        pages = () if self.no_report else ("report.html", "maps.png")
        peaks = getattr(self, "extract_pam_values", False)
        return [REPORT, *pages, *file_names(self.chosen(), peaks, bool(self.regions))]

    def inputs(self) -> dict[str, File | None]:
        """The options that name files, the image first."""
        names = ("input_files", "bvalues_files", "bvectors_files", "mask_files")
        own = self.arguments(*names, "eddy_outliers", "grad_dev", "regions")
        more = {
            f"series_{k}_{field.lower()}": str(value)
            for k, group in enumerate(self._more_series(), 2)
            for field, value in zip(SERIES_FIELDS, group, strict=False)
        }
        return own | {"noise_map": named_file(self.noise_map)} | more

    def _more_series(self) -> list[tuple[Any, ...]]:
        """The groups of `series`; as for QTI, each may end in its shape, LTE."""
        words = [
            x for x in self.series or () if str(x).upper() != "LTE" or os.path.exists(x)
        ]
        return in_groups("series", words, SERIES_FIELDS[:3])

    def all_series(self, files: dict[str, str]) -> list[Series]:
        """The series among one subject's `files`."""
        first = files["input_files"], files["bvalues_files"], files["bvectors_files"]
        found = [(*first, files.get("bdeltas"))]
        while f"series_{(k := len(found) + 1)}_dwi" in files:
            dwi, bval, bvec = (
                files[f"series_{k}_{x.lower()}"] for x in SERIES_FIELDS[:3]
            )
            found.append((dwi, bval, bvec, files.get(f"series_{k}_shape")))
        return found
