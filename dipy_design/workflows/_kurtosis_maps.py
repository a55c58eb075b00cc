"""What the two DKI commands share: the maps of ``dipy_fit_dki``, and dark voxels."""

import warnings
from dataclasses import dataclass
from operator import attrgetter
from typing import Annotated, Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._status import STATUS, Status
from dipy_design.preprocess._dark import flag_dark
from dipy_design.workflows._maps import Fitted, Map
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.fit._options import FitOptions

_HIGHEST_B = 3000


def _mode(fit: Any) -> np.ndarray:
    """DIPY's mode, from the eigenvalues and not from a determinant for each voxel."""
    deviation = fit.evals - fit.md[:, None]
    return (
        3 * np.sqrt(6) * deviation.prod(axis=1) / np.linalg.norm(deviation, axis=1) ** 3
    )


KURTOSIS_MAPS = {
    "fa": Map("fa", lambda fit: fit.fa),
    "ga": Map("ga", lambda fit: fit.ga),
    "rgb": Map("rgb", lambda fit: (255 * fit.color_fa).astype(np.uint8)),
    "md": Map("md", lambda fit: fit.md),
    "ad": Map("ad", lambda fit: fit.ad),
    "rd": Map("rd", lambda fit: fit.rd),
    "mode": Map("mode", _mode),
    "evec": Map("evecs", lambda fit: fit.evecs),
    "eval": Map("evals", lambda fit: fit.evals),
    "dt_tensor": Map(
        "dti_tensors", lambda fit: fit.lower_triangular()[:, [0, 1, 3, 2, 4, 5]]
    ),
    "dk_tensor": Map("dki_tensors", lambda fit: fit.kt),
    "mk": Map("mk", lambda fit: fit.mk()),
    "ak": Map("ak", lambda fit: fit.ak()),
    "rk": Map("rk", lambda fit: fit.rk()),
    "ka": Map("ka", lambda fit: fit.ka()),
    "s0": Map("s0", lambda fit: fit.S0_hat),
}
#: Those that are written on request.
MORE_KURTOSIS_MAPS = {
    "mkt": Map("mkt", lambda fit: fit.mkt()),
    **{
        name: Map(name, attrgetter(name))
        for name in (
            *("kfa", "linearity", "planarity", "sphericity"),
            *("awf", "tortuosity", "axonal_diffusivity", "hindered_ad", "hindered_rd"),
        )
    },
}


@dataclass(kw_only=True)
class KurtosisOptions(FitOptions):
    stems = {name: one.stem for name, one in KURTOSIS_MAPS.items()}

    repair_dark: Annotated[
        bool,
        "Mend the b=0 samples where ringing makes MK far too low, and fit those; "
        "b0_factors.nii.gz shows where.",
    ] = False

    @property
    def repairs_dark(self) -> bool:
        return self.repair_dark


def with_review(fitted: Fitted, bounds: tuple[str, ...] = ()) -> Fitted:
    """`fitted`, to flag its dark voxels and to count those on each of its `bounds`."""

    def on_bound(name: str) -> Map:
        return Map(name, lambda fit: fit.on_bound[name])

    def review(images: dict[str, np.ndarray], checked: Checked) -> dict[str, Any]:
        scan, status = checked.scan, images["status"]
        if "dk_tensor" in fitted.maps:  # the limits of darkness are for the tensors' MK
            status &= ~STATUS(Status.DARK)
            flag_dark(images["mk"], images["md"], status, scan.slice_axis)
        shares = {name: float(images[name][scan.mask].mean()) for name in bounds}
        return {"on_bound": shares} if bounds else {}

    reviewed = [fitted.maps["mk"], fitted.maps["md"], *map(on_bound, bounds)]
    return fitted._replace(review=review, reviewed=reviewed)


def warn_of_high_b(gtab: GradientTable) -> None:
    if gtab.bvals.max() > 1.03 * _HIGHEST_B:
        warnings.warn(
            f"the table reaches b = {gtab.bvals.max():.0f} s/mm², and in living "
            f"tissue DKI is biased above {_HIGHEST_B}; all volumes are used, unless "
            "--b_max is set",
            stacklevel=2,
        )
