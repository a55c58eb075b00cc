"""The options that the commands which design and evaluate protocols share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._validation import choice, positive, whole
from dipy_design.design import Scanner
from dipy_design.design._scanner import DEFAULT_T2
from dipy_design.design.tissue._preparation import check_f_range
from dipy_design.signals._dki_fwe import check_diso
from dipy_design.sims._described import Values
from dipy_design.sims._presets import PRESETS
from dipy_design.sims._tissue import tissue_name
from dipy_design.workflows._options import File
from dipy_design.workflows.fit._options import ScanOptions

F_RANGE = "The lowest and highest free-water fraction in the tissue."
DISO = "The diffusivity of free water, in mm²/s."
BDELTAS = (
    "The pilot's b-tensor shapes, if they are not in a .bdelta beside its b-values."
)


@dataclass(kw_only=True)
class StudyOptions(ScanOptions):
    """The tissue, the scanner and the fit for which protocols are scored.

    The options of a scan are for the pilot. Commands whose model has a use for one of
    the last four attributes make it an option.
    """

    snr: Annotated[
        float, "S0 / sigma in one b=0 volume, at the first of --echo_times."
    ] = 20.0
    criterion: Annotated[
        str, "metrics, or the trace or determinant of the whole CRLB."
    ] = "metrics"
    tissue: Annotated[
        str,
        "brain, white_matter, grey_matter or zero_kurtosis, which with a pilot choose "
        f"its voxels; or one of {' '.join(PRESETS)}, each with its own T2 and b_max.",
    ] = "brain"
    tissue_values: Annotated[
        Sequence[str] | None,
        "Tissue with these medians, such as md=1.3e-3 fa=0.3 mk=0.55, with md in "
        "mm²/s. spread=0.12 sets their coefficient of variation.",
    ] = None
    pilot: Annotated[
        Sequence[File] | None,
        "DWI BVAL BVEC MASK of a scan to take the tissue from; it is checked as the "
        "fit commands check a scan. By default the tissue is built in.",
    ] = None
    n_tissue: Annotated[int, "The number of tissue samples."] = 400
    noise: Annotated[str, "rician or gaussian."] = "rician"
    seed: Annotated[int, "Seed."] = 0
    tr: Annotated[
        float | None, "The time for one volume, in ms, at the first of --echo_times."
    ] = None
    excitations: Annotated[
        int | None,
        "Excitations in a volume: slices over the multiband factor. Each adds any "
        "change of TE to --tr.",
    ] = None
    echo_times: Annotated[
        Sequence[str] | None,
        "Pairs b:TE from the console, in s/mm² and ms, such as 2000:92 4000:110; for "
        "another b-tensor shape, such as STE:2000:115. --snr holds at the first pair, "
        "and each protocol pays for its own TE.",
    ] = None
    gradient: Annotated[
        float | None, "The gradient in mT/m, to estimate TE from only one pair."
    ] = None
    t2: Annotated[
        float, "The tissue's T2 in ms; the default is brain's at 3 T, or a preset's."
    ] = DEFAULT_T2
    rician: Annotated[
        bool, "Correct the noise floor, in the simulated scans and in a pilot."
    ] = False
    snr_from_pilot: Annotated[
        bool,
        "Take the SNR from the residuals of the pilot's weighted volumes, and "
        "--b0_scatter from its b=0 volumes. A denoised pilot needs --noise_map.",
    ] = False
    b0_scatter: Annotated[
        float | None,
        "The scatter among b=0 volumes over the noise of the weighted ones; by default "
        "1. Real brains have 1.3 to 2.",
    ] = None
    fit_method: Annotated[
        str | None,
        "The fit that you will run, whose errors are simulated. By default that of the "
        "model's fit command: CAIS, CIWLLS3 or BSP. For DKI, WLS is DIPY's.",
    ] = None
    n_trials: Annotated[
        int | None,
        "Simulated scans of each tissue sample, or 0 for none. By default 24, or 4 for "
        "DKI-FWE.",
    ] = None
    bdeltas: File | None = None
    f_range: Sequence[float] = (0.0, 0.6)
    diso: float = 3e-3
    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("snr", self.snr)
        choice("noise model", self.noise, NOISE_MODELS)
        check_diso(self.diso)
        check_f_range(self.f_range)
        self.scanner()
        if self.n_trials:
            whole("n_trials, unless it is 0,", self.n_trials, 2, 10_000)
        if self.values() and (self.pilot or self.tissue != "brain"):
            raise ValueError("--tissue_values cannot go with --tissue or --pilot")
        if self.pilot and tissue_name(self.tissue) in PRESETS:
            raise ValueError(f"--tissue {self.tissue} cannot go with a --pilot")
        if self.snr_from_pilot and not self.pilot:
            raise ValueError("--snr_from_pilot needs a --pilot")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not self.pilot:
            names = "outliers", "eddy_outliers", "exclude", "level", "no_checks"
            noise = "denoise", "n_coils", "noise_map"
            yield from self.no_effect("without --pilot", *names, *noise, "b0_threshold")
        if not self.echo_times:
            unused = ("t2",) * self.given.isdisjoint({"compare_te"})
            yield from self.no_effect("without --echo_times", *unused, "excitations")
        elif self.tr is None:
            yield from self.no_effect("without --tr", "excitations")
        if all(len(curve.b) > 1 for curve in self.scanner()._curves.values()):
            yield from self.no_effect("with two pairs of --echo_times", "gradient")
        if self.snr_from_pilot:
            yield from self.no_effect("with --snr_from_pilot", "snr")
        if self.n_trials == 0:
            yield from self.no_effect("with --n_trials 0", "fit_method")

    def values(self) -> dict[str, Any]:
        """Those of `tissue_values`, by name."""
        found = {}
        for word in (
            " ".join(map(str, self.tissue_values or ())).replace(",", " ").split()
        ):
            name, _, value = word.lower().partition("=")
            if choice("name in --tissue_values", name, Values._fields) in found:
                raise ValueError(f"--tissue_values has {name} twice")
            try:
                found[name] = float(value)
            except ValueError:
                raise ValueError(
                    f"--tissue_values takes words such as md=1.3e-3, not {word!r}"
                ) from None
        if found and "md" not in found:
            raise ValueError("--tissue_values needs md, such as md=1.3e-3")
        return found

    def scanner(self) -> Scanner:
        words = " ".join(map(str, self.echo_times or ())).replace(",", " ").split()
        return Scanner(
            [word.split(":") for word in words],
            gradient=self.gradient,
            t2=self.t2,
            tr=self.tr,
            excitations=self.excitations,
            b0_scatter=1.0 if self.b0_scatter is None else self.b0_scatter,
        )
