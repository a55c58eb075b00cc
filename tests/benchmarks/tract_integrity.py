"""The maps of DIPY's dki_micro, from the same parameters."""

import numpy as np
from dipy.reconst import dki_micro

from dipy_design.reconst import AisDkiModel
from tests.reconst.test_tract_integrity import MAPS, dipys_maps

from .peers import HEADER
from .timing import Row, on_threads, sample, tiled, timed, voxels_of


def awf(n):
    """DIPY is timed with its default tolerance, and checked with a tight one."""
    gtab, voxels = voxels_of("brain_block")
    model = AisDkiModel(gtab, num_threads=2)
    many, few = model.fit(tiled(voxels, n)), model.fit(sample(voxels, 100))
    params = few.model_params
    exact = dipys_maps(params, 1e-7)

    def error(name):
        return np.abs(getattr(few, name) / getattr(exact, name) - 1).max()

    # A slice of a fit has no maps in store.
    ours = on_threads(model, lambda: many[:].awf, n)
    theirs = timed(lambda: dki_micro.axonal_water_fraction(params), len(params))[1]
    yield Row("awf", ours, "DIPY dki_micro", theirs, "awf", error("awf"), 1e-5)

    def all_maps(fit):
        return [getattr(fit, name) for name in MAPS]

    ours = on_threads(model, lambda: all_maps(many[:]), n)
    theirs = timed(lambda: all_maps(dipys_maps(params, 1e-2)), len(params))[1]
    worst = max(map(error, MAPS))
    yield Row("Tract integrity", ours, "DIPY dki_micro", theirs, "5 maps", worst, 1e-5)


SECTIONS = {awf: HEADER}
