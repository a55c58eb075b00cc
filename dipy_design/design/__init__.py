"""Design and score acquisition protocols."""

from dipy_design.design._named import named_scheme
from dipy_design.design._optimize import optimize
from dipy_design.design._power import Power, StudySize, power
from dipy_design.design._result import Design, ShellSummary, assess, score
from dipy_design.design._scanner import Scanner
from dipy_design.design._subset import shorten
from dipy_design.design._sweep import BMaxChoice, Candidate, choose_b_max
from dipy_design.design.evaluation._evaluate import Evaluation, evaluate, precision_maps
from dipy_design.design.evaluation._simulate import Accuracy, simulate
from dipy_design.design.evaluation._sites import Shift, site_shift
from dipy_design.design.search._direction_tests import SignalDeviation, signal_deviation
from dipy_design.design.search._k_optimal import KOptimalDesign, k_optimal
from dipy_design.design.search._ordering import acquisition_order
from dipy_design.design.tissue._prior import TissuePrior
from dipy_design.signals._custom import CustomModel

__all__ = [
    "Accuracy",
    "BMaxChoice",
    "Candidate",
    "CustomModel",
    "Design",
    "Evaluation",
    "KOptimalDesign",
    "Power",
    "Scanner",
    "ShellSummary",
    "Shift",
    "SignalDeviation",
    "StudySize",
    "TissuePrior",
    "acquisition_order",
    "assess",
    "choose_b_max",
    "evaluate",
    "k_optimal",
    "named_scheme",
    "optimize",
    "power",
    "precision_maps",
    "score",
    "shorten",
    "signal_deviation",
    "simulate",
    "site_shift",
]
