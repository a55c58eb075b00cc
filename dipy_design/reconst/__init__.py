"""Models that fit a scan, as DIPY's do, and the checks of a scan."""

from typing import TYPE_CHECKING

from dipy_design._lazy import lazy_names

if TYPE_CHECKING:
    from dipy_design.reconst._ais_dki import AisDkiModel
    from dipy_design.reconst._directional_ais import (
        DirectionalAisFit,
        DirectionalAisModel,
    )
    from dipy_design.reconst._dki_fwe import DkiFweModel
    from dipy_design.reconst._dki_fwe_fit import DkiFweFit
    from dipy_design.reconst._hot import HotFit, HotModel
    from dipy_design.reconst._iwlls_qti import IwllsQtiModel
    from dipy_design.reconst._kurtosis_fit import KurtosisFit
    from dipy_design.reconst._prior import ShrinkagePrior
    from dipy_design.reconst._qti_fit import IwllsQtiFit
    from dipy_design.reconst._quality._check import ScanCheck, check_scan
    from dipy_design.reconst._quality._finding import Finding

__all__ = [
    "AisDkiModel",
    "DirectionalAisFit",
    "DirectionalAisModel",
    "DkiFweFit",
    "DkiFweModel",
    "Finding",
    "HotFit",
    "HotModel",
    "IwllsQtiFit",
    "IwllsQtiModel",
    "KurtosisFit",
    "ScanCheck",
    "ShrinkagePrior",
    "check_scan",
]
_MODULES = {
    "AisDkiModel": "_ais_dki",
    "DirectionalAisFit": "_directional_ais",
    "DirectionalAisModel": "_directional_ais",
    "DkiFweFit": "_dki_fwe_fit",
    "DkiFweModel": "_dki_fwe",
    "Finding": "_quality._finding",
    "HotFit": "_hot",
    "HotModel": "_hot",
    "IwllsQtiFit": "_qti_fit",
    "IwllsQtiModel": "_iwlls_qti",
    "KurtosisFit": "_kurtosis_fit",
    "ScanCheck": "_quality._check",
    "ShrinkagePrior": "_prior",
    "check_scan": "_quality._check",
}
__getattr__ = lazy_names(__name__, _MODULES)
