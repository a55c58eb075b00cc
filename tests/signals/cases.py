"""Samples and a table for each signal model."""

from functools import cache

from dipy_design.core._scheme import Scheme
from dipy_design.design import TissuePrior, named_scheme
from dipy_design.design.tissue._prior import samples_of

MODELS = ["dti", "dki", "qti", "dki_fwe", "hot"]


@cache
def case(name):
    """The model, 11 samples (which fill no vector width) and a scheme."""
    prior = TissuePrior.builtin(name, "white_matter", n_samples=11)
    scheme = Scheme.from_gtab(named_scheme("Q2" if name == "qti" else "T"))
    return samples_of(prior).model, samples_of(prior).theta, scheme
