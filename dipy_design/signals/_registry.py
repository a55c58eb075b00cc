"""The signal models by name."""

from dipy_design.core._scheme import S_PER_MM2
from dipy_design.core._validation import choice, positive
from dipy_design.signals._base import SignalModel
from dipy_design.signals._dki import Dki
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.signals._dti import Dti
from dipy_design.signals._hot import Hot
from dipy_design.signals._msdki import Msdki
from dipy_design.signals._qti import Qti

#: The diffusivities of all the built-in models, for maps that come with a name alone.
DIFFUSIVITIES = frozenset(
    name
    for model in (Dti, Dki, Msdki, Qti, DkiFwe, Hot)
    for name in model.diffusivities
)


def signal_model(name: str, *, order: int = 4, diso: float = 3e-3) -> SignalModel:
    """The model called `name`; `order` is for "hot", `diso` (mm²/s) for "dki_fwe"."""
    water = DkiFwe(positive("diso", diso) / S_PER_MM2)
    known = Dti(), Dki(), Msdki(), Qti(), water, Hot(order)
    models = {model.name: model for model in known}
    return models[choice("model", name, models)]
