"""A scheme with its scores."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import Seed, generator
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study, in_s_per_mm2
from dipy_design.design.evaluation._conventional import conventional
from dipy_design.design.evaluation._evaluate import Evaluation, evaluated
from dipy_design.design.search._bound import lower_bound
from dipy_design.design.search._problem import Problem
from dipy_design.design.tissue._prior import TissuePrior


class ShellSummary(NamedTuple):
    """One shell: b in s/mm², b_delta, and the number of volumes."""

    b: float
    b_delta: float
    n_volumes: int


@dataclass(frozen=True, eq=False)
class Design:
    """A protocol, and how good it is.

    Attributes
    ----------
    gtab : GradientTable
        The volumes in acquisition order, in s/mm².
    criterion : str
        What was scored.
    value : float
        The criterion, with diffusivities in µm²/ms. It falls as 1 / n_volumes;
        the determinant is given as ``exp(-mean(log det F) / n_parameters)``.
    bound : float
        The estimated optimum: the lowest value that a scheme of the same length,
        range of b, shapes, fixed volumes and echo time could have on these tissue
        samples. It is a bound from convexity, but a search finds the maximum in it.
    std : Evaluation
        Each metric's predicted standard deviation.
    conventional : Design or None
        The best ordinary protocol of the same length and b_max, if one determines
        the model. It ignores `b_min` and fixed volumes, so it can be the better
        one, and its efficiency against the same bound can then pass 1. Its own
        `conventional` is None.
    description : str
        A few words on the scheme's origin.
    snr : float or None
        S0 / sigma at this protocol's echo time.
    echo_time : float or None
        In ms, if the scanner has echo times.
    minutes : float or None
        The time that the volumes take, if the scanner has a `tr`.
    models : mapping of str to Design, or None
        For a protocol that several models share, each one's part: the volumes to
        which it is fitted, its own criterion, and its efficiency against a protocol
        of the same length and echo time that is made for it alone.
    """

    gtab: GradientTable
    criterion: str
    value: float
    bound: float
    std: Evaluation
    conventional: "Design | None" = None
    description: str = ""
    snr: float | None = None
    echo_time: float | None = None
    minutes: float | None = None
    models: "Mapping[str, Design] | None" = None

    @property
    def efficiency(self) -> float:
        """The share of the estimated optimum, ``bound / value``."""
        return self.bound / self.value

    @property
    def gain(self) -> float | None:
        """The conventional scheme's criterion over this one's."""
        return self.conventional.value / self.value if self.conventional else None

    @property
    def volumes_saved(self) -> int | None:
        """With this many fewer volumes, it would match the conventional scheme."""
        n = len(self.gtab.bvals)
        return None if self.gain is None else n - int(np.ceil(n / self.gain - 1e-9))

    @property
    def shells(self) -> list[ShellSummary]:
        """The shells by rising b; b-values within a few percent count as one."""
        return [
            ShellSummary(round(b / S_PER_MM2, 1), round(b_delta, 3), len(volumes))
            for b, b_delta, volumes in Scheme.from_gtab(self.gtab).shells()
        ]


def assess(
    gtab: GradientTable,
    prior: TissuePrior,
    snr: float = 20.0,
    *,
    metrics: Sequence[str] | None = None,
    criterion: str = "metrics",
    noise: str = "rician",
    rng: Seed = 0,
    scanner: Scanner | None = None,
) -> Design:
    """Score an existing protocol against the optimum and a conventional scheme.

    The optimum has the same length, b from 0 to the same b_max, and the same
    b-tensor shapes and echo time.

    Parameters
    ----------
    gtab : GradientTable
        The protocol.
    prior, snr, metrics, criterion, noise, rng, scanner
        As in :func:`optimize`.

    Returns
    -------
    Design
    """
    study = Study.of(prior, snr, metrics, criterion, noise, scanner)
    return assessed(study, in_s_per_mm2(study.admit(gtab)), rng)


def score(
    gtab: GradientTable,
    prior: TissuePrior,
    snr: float = 20.0,
    *,
    metrics: Sequence[str] | None = None,
    criterion: str = "metrics",
    noise: str = "rician",
    scanner: Scanner | None = None,
) -> float:
    """A protocol's criterion: the `value` of :func:`assess`, without its search.

    Parameters
    ----------
    gtab : GradientTable
        The protocol.
    prior, snr, metrics, criterion, noise, scanner
        As in :func:`optimize`.

    Returns
    -------
    float
        Lower is better. The ratio of two is a ratio of scan times.
    """
    study = Study.of(prior, snr, metrics, criterion, noise, scanner)
    with serial_blas():
        return study.value(study.admit(gtab))


def assessed(study: Study, scheme: Scheme, rng: Seed) -> Design:
    """`assess` for a study."""
    with serial_blas():
        problem = study.problem_like(scheme)
        problem.exact_value(scheme)
        bound = lower_bound(problem, scheme, generator(rng))
        return scored(study, problem, scheme, bound, "given")


def scored(
    study: Study, problem: Problem, scheme: Scheme, bound: float, description: str
) -> Design:
    """The result for a whole scheme, beside the conventional one."""
    result = described(study, scheme, bound, description)
    if result.efficiency > 1 + 1e-6:
        warnings.warn(
            f"the efficiency is {result.efficiency:.4f}, above 1: the search for the "
            "optimum fell short of this protocol",
            stacklevel=2,
        )
    b_max = max(problem.b_max, scheme.b_max)
    other = conventional(study, len(scheme), b_max, problem.shapes)
    if other is None:
        return result
    return replace(result, conventional=described(study, other[0], bound, other[1]))


def described(
    study: Study, scheme: Scheme, bound: float, description: str, k: int | None = None
) -> Design:
    """The figures of a whole scheme; with `k`, of that model's part of it."""
    snr = study.snr_for(scheme)
    goal, alone = study.goals(snr)[k or 0], study.alone(k or 0)
    shown = scheme if k is None else goal.part(scheme)
    return Design(
        shown.to_gtab(btens=len(goal.model.defaults.shapes) > 1),
        study.label if k is None else goal.criterion.name,
        study.value(scheme) if k is None else goal.value(scheme),
        float(bound),
        evaluated(alone, goal.part(scheme), snr),
        description=description,
        snr=snr,
        echo_time=study.scanner._echo_time(scheme),
        minutes=study.scanner._minutes(scheme),
    )
