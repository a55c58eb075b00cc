"""Echo times, minutes and the scatter of b=0."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.design import Scanner
from dipy_design.design._study import Study
from dipy_design.design.search._anneal import Chain
from tests.reference import fisher as reference

from .common import random_moves, shelled, small_prior

PAIRS = [(2000, 92), (4000, 110)]


def up_to(b):
    return shelled({0: 4, b / 2: 20, b: 20})


def test_echo_times_pass_through_the_pairs_in_any_order():
    scanner = pickle.loads(pickle.dumps(Scanner([(4000, 110), (1000, 85), (2000, 92)])))
    found = [scanner.echo_time(up_to(b)) for b in (1000, 2000, 3000, 4000)]
    assert_allclose(found, [85, 92, 102.02, 110], atol=0.01)
    assert Scanner().echo_time(up_to(1000)) is None


def test_a_gradient_gives_the_timing_of_a_prisma():
    """At 71 mT/m, lobes of 16.2 ms give b = 2000, and lobes of 24.6 ms give 6000."""
    scanner = Scanner([(2000, 60)], gradient=71)
    assert scanner.echo_time(up_to(2000)) == pytest.approx(60)
    assert scanner.echo_time(up_to(6000)) == pytest.approx(77, abs=0.5)


def test_the_slowest_shape_sets_the_echo_time():
    pairs = [(2000, 70), ("PTE", 1000, 75), ("PTE", 2000, 90), ("STE", 2000, 105)]
    found = [Scanner(pairs).echo_time(design.named_scheme(q)) for q in ("Q2", "Q3")]
    assert found == [90, 105]
    with pytest.raises(ValueError, match="no pair for the shape STE"):
        Scanner(pairs[:3]).echo_time(design.named_scheme("Q3"))


def test_each_protocol_pays_for_its_own_echo_time():
    scanner, prior = Scanner(PAIRS, t2=60), small_prior("dki")
    for b, snr in [(2000, 30), (4000, 30 * np.exp(-18 / 60))]:
        paid = design.evaluate(up_to(b), prior, 30, scanner=scanner)
        assert paid == pytest.approx(design.evaluate(up_to(b), prior, snr))
        value = design.score(up_to(b), prior, 30, scanner=scanner)
        assert value == pytest.approx(paid["mk"] ** 2)
    with pytest.warns(UserWarning, match="rough guess: b = 5000 lies outside"):
        design.score(up_to(5000), prior, scanner=scanner)


def test_a_subset_without_the_highest_shell_has_a_shorter_echo_time():
    gtab, scanner = (
        shelled({0: 2, 1000: 20, 4000: 6}),
        Scanner([(1000, 70), (4000, 110)]),
    )
    short = design.shorten(gtab, small_prior("dti"), 14, scanner=scanner)[0]
    assert (short.echo_time, short.snr) == (70, 20)
    assert 0.8 < short.efficiency < 1


def test_minutes_set_the_length_and_a_longer_echo_time_costs_volumes():
    def designed(**options):
        scanner = Scanner(PAIRS, tr=3600, **options)
        return design.optimize(
            small_prior("dki"), b_max=4000, minutes=6, scanner=scanner
        )

    plain, slower = designed(), designed(excitations=24)
    assert (len(plain.gtab.bvals), plain.minutes, plain.echo_time) == (100, 6, 110)
    assert len(slower.gtab.bvals) == 360_000 // (3600 + 24 * 18)
    assert 6 - 4.032 / 60 < slower.minutes <= 6


def test_a_design_below_b_max_fills_the_time_of_its_own_echo():
    scanner = Scanner([(1000, 70), (4000, 110)], tr=3000, excitations=30)
    result = design.optimize(small_prior("dti"), b_max=4000, minutes=4, scanner=scanner)
    n = len(result.gtab.bvals)
    assert result.echo_time < 80 and result.minutes <= 4 < result.minutes * (n + 1) / n


def test_scattered_b0_volumes_count_for_less():
    gtab, prior = shelled({0: 4, 1500: 20, 2500: 20}), small_prior("dki")
    options = {"noise": "gaussian", "metrics": ["md", "mk"]}
    scattered = design.evaluate(gtab, prior, scanner=Scanner(b0_scatter=2), **options)
    fewer = design.evaluate(shelled({0: 1, 1500: 20, 2500: 20}), prior, **options)
    assert scattered == pytest.approx(fewer, rel=1e-3)


def test_the_annealer_follows_scattered_b0_and_a_signal_that_stops_falling():
    study = Study(small_prior("dki"), noise="gaussian", scanner=Scanner(b0_scatter=2))
    scheme = Scheme.from_gtab(shelled({0: 4, 2500: 20, 5000: 20}))
    problem = study.problem_like(scheme)
    model, theta = study.model, study.samples.theta
    rows = reference.weighted_jacobian(model, theta, scheme, 20, "gaussian", True)
    rows[:, :4] /= 2
    expected = reference.criterion(rows.mT @ rows, problem.criterion.gradients)
    chain = Chain(problem, scheme, problem.fixed_matrices)
    assert chain.kernel.value == pytest.approx(expected, rel=1e-5)
    moves = random_moves(scheme[4:], np.random.default_rng(0))
    moves = moves.at_b(3 * moves.b)
    assert chain.sweep(np.arange(4, 44), moves, np.full(40, np.inf)).all()
    expected = problem.exact_value(Scheme.join(scheme[:4], moves))
    assert chain.kernel.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("scanner", "options", "message"),
    [
        ({"echo_times": [(2000, 92), (4000, 80)]}, {}, "TE falls as b rises"),
        ({"echo_times": [(2000, 92), (2000, 95)]}, {}, "one b has two"),
        ({"echo_times": [(92, 2000)]}, {}, "then TE in ms"),
        ({"echo_times": [(2000, 0.092)]}, {}, "then TE in ms"),
        ({"echo_times": [2000, 92]}, {}, "takes b:TE"),
        ({"echo_times": [("X", 2000, 92)]}, {}, "LTE, PTE, STE"),
        ({"echo_times": [(2000, 92)]}, {}, "or give gradient"),
        ({"echo_times": [(2000, 92)]}, {"b_max": 1500}, "or give gradient"),
        ({"echo_times": [(2000, 50)], "gradient": 10}, {}, "cannot reach"),
        ({"echo_times": PAIRS}, {"b_max": 4500}, "lies outside"),
        ({"echo_times": PAIRS}, {"b_max": 900}, "lies outside"),
        ({"gradient": 80}, {}, "needs one pair"),
        ({"tr": 3.6}, {}, "tr is in ms"),
        ({"t2": 0.07}, {}, "t2 is in ms"),
        ({"b0_scatter": 0.5}, {}, "b0_scatter"),
        ({"echo_times": PAIRS, "tr": 3600, "excitations": 72}, {}, "too short"),
        ({}, {"minutes": 5}, "needs tr"),
        ({"tr": 3600}, {"minutes": 1}, "too few: they hold 16 volumes"),
        ({"tr": 3600}, {"minutes": 500}, "too many"),
        ({"tr": 3600}, {"minutes": 5, "n_volumes": 60}, "cannot go with"),
    ],
)
def test_impossible_requests_are_refused_in_one_line(scanner, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        design.optimize(small_prior("dki"), scanner=Scanner(**scanner), **options)
    assert "\n" not in str(caught.value)
