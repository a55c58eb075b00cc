"""Helpers for the design tests."""

from dataclasses import replace
from functools import cache

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.io.image import load_nifti_data

from dipy_design import design
from dipy_design.core import btensor_table
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, unit_vectors
from dipy_design.design._study import Study

MODELS = ["dti", "dki", "qti", "dki_fwe", "hot"]
POOT = {"n_volumes": 160, "b_max": 2800, "snr": 12, "metrics": ["mk"]}


@cache
def small_prior(model):
    return design.TissuePrior.builtin(model, n_samples=20)


@cache
def default_design(model):
    return design.optimize(small_prior(model))


def table_for(model):
    return design.named_scheme("Q2" if model == "qti" else "T")


def shelled(counts):
    """A linear table from the count at each b in s/mm²."""
    parts = [
        Scheme.of(b / 1000, even_directions(n) * (b > 0)) for b, n in counts.items()
    ]
    return Scheme.join(*parts).to_gtab()


def volumes(gtab, index):
    return Scheme.from_gtab(gtab)[index].to_gtab()


def in_unit(gtab, unit):
    return replace(Scheme.from_gtab(gtab), unit=unit).to_gtab()


def problem_for(gtab, prior, snr=20, criterion="metrics", noise="rician"):
    scheme = Scheme.from_gtab(gtab)
    return Study(prior, snr, None, criterion, noise).problem_like(scheme), scheme


def random_moves(scheme, rng):
    axes = unit_vectors(rng.standard_normal((len(scheme), 3)))
    return Scheme.of(rng.uniform(0, 2, len(scheme)), axes, scheme.b_delta)


def load_scan(folder):
    """A real scan's table, and the voxels of its mask."""
    bvals, bvecs = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T
    mask = load_nifti_data(folder / "mask.nii.gz") > 0
    data = load_nifti_data(folder / "dwi.nii.gz")[mask]
    if (folder / "dwi.bdelta").exists():
        return btensor_table(bvals, bvecs, np.loadtxt(folder / "dwi.bdelta")), data
    return gradient_table(bvals, bvecs=bvecs), data


def b_values(result):
    return np.array([shell.b for shell in result.shells])


def sizes(result):
    return [shell.n_volumes for shell in result.shells]
