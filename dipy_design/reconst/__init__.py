"""Models that fit a scan, as DIPY's do."""

from dipy_design.preprocess import Finding, ScanCheck, check_scan
from dipy_design.reconst._ais_dki import AisDkiModel
from dipy_design.reconst._directional_ais import DirectionalAisFit, DirectionalAisModel
from dipy_design.reconst._hot import HotFit, HotModel
from dipy_design.reconst._iwlls_qti import IwllsQtiModel
from dipy_design.reconst._kurtosis_fit import KurtosisFit
from dipy_design.reconst._mean_signal import MeanSignalDkiFit, MeanSignalDkiModel
from dipy_design.reconst._qti_fit import IwllsQtiFit
from dipy_design.reconst._regions import region_statistics
from dipy_design.reconst.free_water._fit import DkiFweFit
from dipy_design.reconst.free_water._model import DkiFweModel
from dipy_design.reconst.free_water._prior import ShrinkagePrior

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
    "MeanSignalDkiFit",
    "MeanSignalDkiModel",
    "ScanCheck",
    "ShrinkagePrior",
    "check_scan",
    "region_statistics",
]
