"""One DIPY workflow for each command. ``Flow(force=True).run(...)`` is ``--force``."""

# ruff: noqa: F401
from typing import TYPE_CHECKING

from dipy_design._lazy import lazy_names

if TYPE_CHECKING:
    from dipy_design.workflows.bids._flow import BidsFlow
    from dipy_design.workflows.design._convert import ConvertFlow
    from dipy_design.workflows.design._design import (
        DesignDkiFlow,
        DesignDkiFweFlow,
        DesignDtiFlow,
        DesignQtiFlow,
    )
    from dipy_design.workflows.design._evaluate import EvaluateFlow
    from dipy_design.workflows.design._kopt import DesignKoptFlow
    from dipy_design.workflows.design._power import PowerFlow
    from dipy_design.workflows.fit._dki_ais import FitDkiAisFlow
    from dipy_design.workflows.fit._dki_fwe import FitDkiFweFlow
    from dipy_design.workflows.fit._hot import FitHotFlow
    from dipy_design.workflows.fit._qti import FitQtiIwllsFlow

_MODULES = {
    "BidsFlow": "bids._flow",
    "ConvertFlow": "design._convert",
    "DesignDkiFlow": "design._design",
    "DesignDkiFweFlow": "design._design",
    "DesignDtiFlow": "design._design",
    "DesignKoptFlow": "design._kopt",
    "DesignQtiFlow": "design._design",
    "EvaluateFlow": "design._evaluate",
    "FitDkiAisFlow": "fit._dki_ais",
    "FitDkiFweFlow": "fit._dki_fwe",
    "FitHotFlow": "fit._hot",
    "FitQtiIwllsFlow": "fit._qti",
    "PowerFlow": "design._power",
}
__all__ = list(_MODULES)
__getattr__ = lazy_names(__name__, _MODULES)
