"""One DIPY workflow for each command. ``Flow(force=True).run(...)`` is ``--force``."""

from typing import TYPE_CHECKING

from dipy_design._lazy import lazy_names

if TYPE_CHECKING:
    from dipy_design.workflows._bids import BidsFlow
    from dipy_design.workflows._convert import ConvertFlow
    from dipy_design.workflows._design import (
        DesignDkiFlow,
        DesignDkiFweFlow,
        DesignDtiFlow,
        DesignQtiFlow,
    )
    from dipy_design.workflows._evaluate import EvaluateFlow
    from dipy_design.workflows._fit_dki_ais import FitDkiAisFlow
    from dipy_design.workflows._fit_dki_fwe import FitDkiFweFlow
    from dipy_design.workflows._fit_hot import FitHotFlow
    from dipy_design.workflows._fit_qti import FitQtiIwllsFlow
    from dipy_design.workflows._kopt import DesignKoptFlow

__all__ = [
    "BidsFlow",
    "ConvertFlow",
    "DesignDkiFlow",
    "DesignDkiFweFlow",
    "DesignDtiFlow",
    "DesignKoptFlow",
    "DesignQtiFlow",
    "EvaluateFlow",
    "FitDkiAisFlow",
    "FitDkiFweFlow",
    "FitHotFlow",
    "FitQtiIwllsFlow",
]
_MODULES = {
    "BidsFlow": "_bids",
    "ConvertFlow": "_convert",
    "DesignDkiFlow": "_design",
    "DesignDkiFweFlow": "_design",
    "DesignDtiFlow": "_design",
    "DesignKoptFlow": "_kopt",
    "DesignQtiFlow": "_design",
    "EvaluateFlow": "_evaluate",
    "FitDkiAisFlow": "_fit_dki_ais",
    "FitDkiFweFlow": "_fit_dki_fwe",
    "FitHotFlow": "_fit_hot",
    "FitQtiIwllsFlow": "_fit_qti",
}
__getattr__ = lazy_names(__name__, _MODULES)
