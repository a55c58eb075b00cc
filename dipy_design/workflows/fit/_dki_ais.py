"""``dipy_fit_dki_ais``, which can stand in for ``dipy_fit_dki``."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Annotated, Any, Self

from dipy_design import reconst
from dipy_design.core._messages import logger
from dipy_design.core._scan import Scan
from dipy_design.core._validation import choice, positive, whole
from dipy_design.io.images._oriented import TENSOR_FORMATS
from dipy_design.io.images._pam import PEAK_FILES
from dipy_design.reconst._directional_ais import DIRECTIONAL_MAPS
from dipy_design.reconst._kurtosis_maps import KURTOSIS_MAPS, PAM
from dipy_design.reconst._maps import error_maps
from dipy_design.reconst._mean_signal import MEAN_SIGNAL_MAPS
from dipy_design.reconst._smoothing import AIS_METHODS
from dipy_design.signals._dki import Dki
from dipy_design.workflows._flow import warn_all
from dipy_design.workflows._options import takes
from dipy_design.workflows.fit._flow import FitFlow, warn_of_high_b
from dipy_design.workflows.fit._options import (
    N_REWEIGHTS,
    REPAIR_DARK,
    TENSOR_FORMAT,
    FitOptions,
    maps_help,
)

_DIRECTIONAL = "on the directional fit, which weights by the measured signal"
#: DIPY's methods that UAIS equals, with the number of its reweightings.
_REWEIGHTS = {
    **dict.fromkeys(("WLS", "WLLS", "UWLLS"), 1),
    **dict.fromkeys(("OLS", "OLLS", "ULLS", "LS", "LLS"), 0),
}
#: Its other methods, with the nearest of ours.
_NEAREST = {
    **dict.fromkeys(("CWLS", "CLS"), "CAIS, which bounds K and not the convexity"),
    **dict.fromkeys(
        ("NLS", "NLLS"),
        "UAIS, or dipy_fit_dki_fwe --no_water --fit_method NLS, which is constrained",
    ),
    **dict.fromkeys(
        ("RESTORE", "RT", "IRLS", "RWLS", "RNLLS"), "UAIS with --outliers voxels"
    ),
}


@dataclass(kw_only=True)
class DkiAisOptions(FitOptions):
    maps = KURTOSIS_MAPS | DIRECTIONAL_MAPS | {"pam": PAM} | error_maps(Dki.metrics)
    maps |= MEAN_SIGNAL_MAPS

    fit_method: Annotated[
        str,
        "CAIS holds 0 <= K <= 3 / (b_max D); UAIS is unconstrained; SCAIS and SUAIS "
        "fit K against a smoothed D. DIPY's WLS and OLS give its result.",
    ] = "CAIS"
    fwhm: Annotated[float, "Smoothing width of SCAIS and SUAIS, in voxels."] = 1.0
    n_reweights: Annotated[int, N_REWEIGHTS] = 2
    directional: Annotated[
        bool,
        "Fit each direction alone, as the paper does; this writes adc and akc, and no "
        "tensors.",
    ] = False
    mean_signal: Annotated[
        bool,
        "Fit the mean of each shell, for scans of few directions or of trace images; "
        "this writes msd and msk.",
    ] = False
    no_upper_bound: Annotated[
        bool, "Drop the upper bound on K, which squeezes high kurtosis as b_max rises."
    ] = False
    tensor_format: Annotated[str, TENSOR_FORMAT] = "dipy"
    repair_dark: Annotated[bool, REPAIR_DARK] = False
    save_metrics: Annotated[Sequence[str] | None, maps_help(maps)] = None
    # The rest are those of dipy_fit_dki.
    sigma: Annotated[
        float | None, "Has no effect: DIPY uses it only for its nonlinear methods."
    ] = None
    extract_pam_values: Annotated[
        bool, "Write the arrays of the PAM file as images too, and its sphere."
    ] = False
    npeaks: Annotated[int, "Axes of the tensor in the PAM file; it has at most 3."] = 5
    out_dt_tensor: Annotated[str, "The file of D."] = "dti_tensors.nii.gz"
    out_dk_tensor: Annotated[str, "The file of W."] = "dki_tensors.nii.gz"
    out_fa: Annotated[str, "The file of the fractional anisotropy."] = "fa.nii.gz"
    out_ga: Annotated[str, "The file of the geodesic anisotropy."] = "ga.nii.gz"
    out_rgb: Annotated[str, "The file of the colour FA."] = "rgb.nii.gz"
    out_md: Annotated[str, "The file of the mean diffusivity."] = "md.nii.gz"
    out_ad: Annotated[str, "The file of the axial diffusivity."] = "ad.nii.gz"
    out_rd: Annotated[str, "The file of the radial diffusivity."] = "rd.nii.gz"
    out_mode: Annotated[str, "The file of the mode."] = "mode.nii.gz"
    out_evec: Annotated[str, "The file of the eigenvectors."] = "evecs.nii.gz"
    out_eval: Annotated[str, "The file of the eigenvalues."] = "evals.nii.gz"
    out_mk: Annotated[str, "The file of the mean kurtosis."] = "mk.nii.gz"
    out_ak: Annotated[str, "The file of the axial kurtosis."] = "ak.nii.gz"
    out_rk: Annotated[str, "The file of the radial kurtosis."] = "rk.nii.gz"
    out_pam: Annotated[str, "The PAM file, for dipy_track."] = "peaks.pam5"
    out_peaks_dir: Annotated[str, "The file of the peaks' axes."] = PEAK_FILES[0]
    out_peaks_values: Annotated[str, "The file of their values."] = PEAK_FILES[1]
    out_peaks_indices: Annotated[str, "The file of their vertices."] = PEAK_FILES[2]
    out_sphere: Annotated[str, "The file of the sphere's vertices."] = PEAK_FILES[3]

    @classmethod
    def of(cls, **values: Any) -> Self:
        return super().of(**values | _in_our_terms(values))

    def __post_init__(self) -> None:
        super().__post_init__()
        self.tensor_format = choice("tensor_format", self.tensor_format, TENSOR_FORMATS)
        self.fit_method = choice("fit_method", self.fit_method, AIS_METHODS)
        if self.mean_signal and self.directional:
            raise ValueError("--mean_signal and --directional are two fits; give one")
        positive("fwhm", self.fwhm)
        whole("n_reweights", self.n_reweights, int(self.fit_method != "UAIS"), 100)
        if self.mean_signal:  # as reports and tables name it
            self.fit_method = "mean signal"
        if self.sigma is not None:
            positive("sigma", self.sigma)
        whole("npeaks", self.npeaks)
        for option, usual in self.file_options().items():
            name = PurePath(str(getattr(self, option))).name.lower()
            endings = {".gz": (".nii.gz", ".nii"), ".pam5": (".pam5",), ".txt": ("",)}
            allowed = endings[PurePath(usual).suffix]
            if name[:1] in ("", ".") or not name.endswith(allowed):
                raise ValueError(
                    f"--{option} must be a file name like {usual}, not "
                    f"{getattr(self, option)!r}"
                )

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if self.mean_signal:
            names = "fit_method", "n_reweights", "no_upper_bound", "tensor_format"
            yield from self.no_effect("with --mean_signal", *names)
        if not self.fit_method.startswith("S"):
            yield from self.no_effect(
                f"on {self.fit_method}; SCAIS and SUAIS smooth", "fwhm"
            )
        if self.fit_method.endswith("UAIS"):
            where = f"on {self.fit_method}, which has no bounds"
            yield from self.no_effect(where, "no_upper_bound")
        if self.directional:
            yield from self.no_effect(_DIRECTIONAL, "n_reweights")
        yield from self.no_effect("on a linear fit, as in DIPY", "sigma")
        if not ("pam" in self.chosen() or self.extract_pam_values):
            yield from self.no_effect("unless pam is saved", "npeaks")
        expected = self.expected_files()
        for option, usual in self.file_options().items():
            if usual not in expected and getattr(self, option) != usual:
                yield from self.no_effect("on a file that is not written", option)


def _in_our_terms(values: dict[str, Any]) -> dict[str, Any]:
    """Our options for one of DIPY's methods; none for one of ours."""
    name = str(values.get("fit_method")).upper()
    if name in _NEAREST:
        raise ValueError(
            f"DIPY's {name} has no equivalent here; the nearest is {_NEAREST[name]}"
        )
    if name not in _REWEIGHTS:
        return {}
    ours = {"fit_method": "UAIS", "n_reweights": _REWEIGHTS[name]}
    if values.get("directional"):
        raise ValueError(f"{name} is DIPY's fit, which has no --directional; use UAIS")
    if values.get("n_reweights") not in (None, ours["n_reweights"]):
        raise ValueError(
            f"{name} is DIPY's fit, which has no --n_reweights other than "
            f"{ours['n_reweights']}; use UAIS"
        )
    if not values.get("outliers"):
        ours["outliers"] = "none"
    flags = " ".join(f"--{option} {value}" for option, value in ours.items())
    logger.info("DIPY's %s runs as %s", name, flags)
    return ours


def _with_last_resort(fault: ValueError, scan: Scan) -> ValueError:
    """`fault`, naming the mean-signal fit if that takes the table."""
    try:
        reconst.MeanSignalDkiModel(scan.gtab)
    except ValueError:
        return fault
    cure = "; --mean_signal fits this table" * ("mean_signal" not in str(fault))
    return ValueError(f"{fault}{cure}")


class FitDkiAisFlow(FitFlow[DkiAisOptions]):
    """The workflow of ``dipy_fit_dki_ais``."""

    command = "dipy_fit_dki_ais"
    cites = ("yan",)
    _options_class = DkiAisOptions
    metric_names = tuple(DkiAisOptions.maps)
    model_name = "AisDkiModel"
    pictured = ("md", "fa", "rgb", "mk", "ak", "rk", "msd", "msk")

    @takes(DkiAisOptions)
    def run(self, options: DkiAisOptions) -> list[Path]:
        """Fit diffusion kurtosis by constrained, weighted least squares.

        It takes the arguments of dipy_fit_dki and writes its files, in mm²/s.
        dti_tensors holds xx, xy, xz, yy, yz, zz; dki_tensors holds W as xxxx, yyyy,
        zzzz, xxxy, xxxz, xyyy, yyyz, xzzz, yzzz, xxyy, xxzz, yyzz, xxyz, xyyz, xyzz.
        A table that does not determine the tensors is fitted direction by direction.
        """
        return self._run_subjects(options)

    def _model(self, scan: Scan, files: dict[str, str], options: DkiAisOptions) -> Any:
        if options.mean_signal:
            return reconst.MeanSignalDkiModel(
                scan.gtab, num_threads=options.num_threads
            )
        given = scan.gtab, options.fit_method
        shared: Any = {
            "fwhm": options.fwhm,
            "upper_bound": not options.no_upper_bound,
            "num_threads": options.num_threads,
        }
        needs_tensors = sorted(options.given & {"extract_pam_values", "grad_dev"})
        if options.directional:
            if needs_tensors:
                raise ValueError(
                    f"--{needs_tensors[0]} needs tensors, not --directional"
                )
            return reconst.DirectionalAisModel(*given, **shared)
        try:
            return reconst.AisDkiModel(
                *given, n_reweights=options.n_reweights, **shared
            )
        except ValueError as fault:
            if needs_tensors:
                raise
            try:
                model = reconst.DirectionalAisModel(*given, **shared)
            except ValueError:
                raise _with_last_resort(fault, scan) from None
            warnings.warn(f"{fault}; so each direction is fitted alone", stacklevel=1)
            warn_all(options.no_effect(_DIRECTIONAL, "n_reweights"))
            return model

    def _fit_arguments(self, scan: Scan, files: dict[str, str]) -> dict[str, Any]:
        warn_of_high_b(scan)
        return {}
