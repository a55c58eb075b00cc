"""What ``dipy_fit_dki`` takes and writes, so that ours can stand in for it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Annotated

import numpy as np

from dipy_design.core._validation import positive, whole
from dipy_design.io._files import writing
from dipy_design.io.images import _pam
from dipy_design.io.images._scans import Scan, save_map
from dipy_design.workflows._flow import logger
from dipy_design.workflows._kurtosis_maps import KURTOSIS_MAPS, KurtosisOptions
from dipy_design.workflows._maps import Export, Map
from dipy_design.workflows.cohort._naming import Place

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
_EXTRACTED = (
    *("peaks_dirs.nii.gz", "peaks_values.nii.gz", "peaks_indices.nii.gz"),
    "sphere.txt",
)
_PEAK_MAPS = (
    KURTOSIS_MAPS["eval"],
    KURTOSIS_MAPS["evec"],
    Map("vertex", lambda fit: _pam.nearest_vertex(fit.evecs[:, :, 0])),
)


@dataclass(kw_only=True)
class DipyDkiOptions(KurtosisOptions):
    """The options of ``dipy_fit_dki`` that our other fit commands lack."""

    b0_threshold: Annotated[
        float,
        "Up to this b, a volume without a unit vector is a b=0. Any other is fitted "
        "with its own b, as in DIPY.",
    ] = 50.0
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
    out_peaks_dir: Annotated[str, "The file of the peaks' axes."] = _EXTRACTED[0]
    out_peaks_values: Annotated[str, "The file of their values."] = _EXTRACTED[1]
    out_peaks_indices: Annotated[str, "The file of their vertices."] = _EXTRACTED[2]
    out_sphere: Annotated[str, "The file of the sphere's vertices."] = _EXTRACTED[3]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.b0_threshold != 0:
            positive("b0_threshold", self.b0_threshold)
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
        yield from self.no_effect("on a linear fit, as in DIPY", "sigma")
        if not (self.wanted.has("pam") or self.extract_pam_values):
            yield from self.no_effect("unless pam is saved", "npeaks")
        expected = self.expected_files()
        for option, usual in self.file_options().items():
            if usual not in expected and getattr(self, option) != usual:
                yield from self.no_effect("on a file that is not written", option)

    @property
    def highest_b0(self) -> float:
        return self.b0_threshold

    def expected_files(self) -> list[str]:
        names = [name for name in super().expected_files() if name != "pam.nii.gz"]
        if self.wanted.has("pam"):
            names.append("peaks.pam5")
        return [*names, *_EXTRACTED * self.extract_pam_values]

    def peak_exports(self) -> dict[str, Export]:
        """The PAM file and its images, as far as they are wanted."""
        count = min(max(self.npeaks, 1), 3)

        def peaks(images: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            # Eigenvectors are columns, and the directions of peaks are rows.
            axes = images["evecs"].swapaxes(3, 4)
            return images["evals"][..., :count], axes[..., :count, :]

        def pam(images: Mapping[str, np.ndarray], scan: Scan, place: Place) -> None:
            evals, axes = peaks(images)
            path = place("peaks.pam5")
            _pam.save_pam(path, evals, axes, images["vertex"], scan.affine)

        def arrays(images: Mapping[str, np.ndarray], scan: Scan, place: Place) -> None:
            evals, axes = peaks(images)
            directions, values, indices, sphere = map(place, _EXTRACTED)
            save_map(directions, axes.reshape(*evals.shape[:3], -1), scan)
            save_map(values, evals, scan)
            save_map(indices, _pam.peak_indices(images["vertex"], evals), scan)
            with writing(sphere):
                np.savetxt(sphere, _pam.sphere_vertices())

        exports = {}
        if self.wanted.has("pam"):
            exports["pam"] = Export(_PEAK_MAPS, pam)
        if self.extract_pam_values:
            exports["peaks"] = Export(_PEAK_MAPS, arrays)
        return exports


def equivalent(method: str, given: frozenset[str]) -> dict[str, str | int]:
    """Our options for one of DIPY's methods, beside those `given`; else none."""
    name = str(method).upper()
    if name in _NEAREST:
        raise ValueError(
            f"DIPY's {name} has no equivalent here; the nearest is {_NEAREST[name]}"
        )
    if name not in _REWEIGHTS:
        return {}
    for option in sorted(given & {"n_reweights", "directional"}):
        raise ValueError(f"{name} is DIPY's fit, which has no --{option}; use UAIS")
    ours: dict[str, str | int] = {"fit_method": "UAIS", "n_reweights": _REWEIGHTS[name]}
    if "outliers" not in given:
        ours["outliers"] = "none"
    flags = " ".join(f"--{option} {value}" for option, value in ours.items())
    logger.info("DIPY's %s runs as %s", name, flags)
    return ours
