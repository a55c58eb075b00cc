"""The tissue that a pilot's fit gives a prior."""

import numpy as np

from dipy_design.design.tissue._fits import FitReader
from dipy_design.design.tissue._plausible import fair_draw, screen
from dipy_design.signals._base import SignalModel
from dipy_design.signals._tissue import Tissue
from dipy_design.sims._presets import PRESETS

_WHITE_FA, _GREY_FA = 0.4, 0.25
#: Voxels on which a pilot's medians are taken, however few samples are drawn.
_LEAST_SCREENED = 10_000


def check_pilot(reader: FitReader, signal: SignalModel, name: str) -> None:
    """Refuse a pilot that cannot give this model, or the tissue of this `name`."""
    if reader.model == "msdki" and signal.name != "msdki":
        raise ValueError(
            f"a mean-signal fit has no anisotropy, so it cannot give a "
            f'{signal.label} prior; take the model "msdki", or `tissue_values`'
        )
    if name in PRESETS:
        raise ValueError(
            f"a pilot is its own tissue, and cannot be {name}; give a mask of that "
            "tissue, or leave the pilot out"
        )
    missing = [one for one in reader.undetermined() if one in signal.metrics]
    if missing:
        raise ValueError(
            f"the pilot's table did not determine {', '.join(missing)}, so it "
            f"cannot give a {signal.label} prior; fit a scan with two b-tensor "
            'shapes, or take the model "dki" or built-in tissue'
        )


def draw_from_pilot(
    reader: FitReader, name: str, n_samples: int, random: np.random.Generator
) -> tuple[Tissue, str]:
    """Plausible voxels of the tissue of this `name`, and their description."""
    n_screened = max(100 * n_samples, _LEAST_SCREENED)
    pool = reader.tissue(random.permutation(len(reader))[:n_screened])
    voxels, chance = screen(pool), np.ones(len(pool))
    fa, share = voxels.metrics[1], voxels.plausible.mean()
    if not share:
        raise ValueError(
            f"none of the mask's {len(pool)} fitted voxels is plausible tissue; "
            "check that the mask and the gradient table belong to the image"
        )
    if name == "white_matter":
        chance *= np.where(fa > _WHITE_FA, fa, 0)
    elif name == "grey_matter":
        chance *= fa < _GREY_FA
    if not chance[voxels.plausible].any():
        raise ValueError(
            f"the mask holds no {name.replace('_', ' ')}: none of its plausible "
            'voxels has the right FA; use a wider mask, or the tissue "brain"'
        )
    drawn = fair_draw(voxels, chance, n_samples, random)
    samples = pool[np.resize(drawn, n_samples)]
    if name == "zero_kurtosis":
        zeros = np.zeros((n_samples, 21))
        samples = Tissue(samples.diffusion, zeros[:, :15], zeros, f=samples.f)
    description = (
        f"{len(drawn)} voxels of a pilot ({name.replace('_', ' ')}; "
        f"{1 - share:.0%} of the mask left out as implausible)"
    )
    return samples, description
