import subprocess
import sys
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

from dipy_design import design
from dipy_design.design._study import Study
from dipy_design.design.evaluation._appraisal import Appraisal
from dipy_design.design.evaluation._coverage import direction_statistics
from dipy_design.signals._registry import signal_model
from dipy_design.viz._citations import CITATIONS
from dipy_design.viz.figures._k_optimal import plot_variance
from dipy_design.viz.pages._design_report import design_report, kopt_report
from dipy_design.viz.pages._design_sections import headline

AWKWARD = '<script>"$\\x$" & more</script>'


class Page(HTMLParser):
    """A page's elements, its text and the rows of its tables."""

    def __init__(self, source):
        super().__init__()
        self.source, self.elements, self.text, self.rows = source, [], "", []
        self.in_cell = False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data

    def row(self, start):
        return next(row for row in self.rows if row[0].startswith(start))

    def check_self_contained(self):
        self.source.encode()
        assert "url(" not in self.source and "://" not in self.source
        assert not {"script", "link", "iframe"} & {tag for tag, _ in self.elements}
        pictures = [attrs for tag, attrs in self.elements if tag == "img"]
        assert len(pictures) >= 4
        for attrs in pictures:
            kind, data = attrs["src"].split(",")
            assert kind == "data:image/png;base64" and attrs["alt"]
            assert b64decode(data).startswith(b"\x89PNG")


def report(designs, prior, **given):
    defaults = {"title": "Title", "options": {}}
    return Page(design_report(designs, Study(prior), Appraisal(), **defaults | given))


@pytest.fixture(scope="module")
def page(designed, prior):
    return report(
        {AWKWARD: designed},
        prior,
        title=f"title {AWKWARD}",
        options={f"key {AWKWARD}": f"value {AWKWARD}", "metrics": ["md", "mk"]},
        notes=[f"note {AWKWARD}", "caf\udce9.bval"],
        console={f"format {AWKWARD}": [f"line {AWKWARD}"], "mrtrix": []},
    )


def test_the_page_has_the_designs_numbers(page, designed):
    assert f"{designed.efficiency:.1%} efficiency" in page.text
    assert f"{designed.gain:.2f}× gain" in page.text
    assert f"the same precision in {designed.volumes_saved} fewer volumes" in page.text
    for shell in designed.shells:
        assert page.row(f"{shell.b:.0f}")[2] == str(shell.n_volumes)
    for name, scale in [("md", 1e3), ("mk", 1)]:
        expected = [d.std[name] * scale for d in (designed, designed.conventional)]
        *cells, change = page.row(name.upper())[1:]
        found = [float(cell.split()[0]) for cell in cells]
        np.testing.assert_allclose(found, expected, rtol=5e-3)
        assert change == f"{expected[0] / expected[1] - 1:+.0%}"
    for shell in direction_statistics(designed.gtab):
        angles = [f"{shell[key]:.1f}°" for key in ("smallest_angle", "mean_angle")]
        assert [f"{shell['b']:.0f}", *angles] in [row[:3] for row in page.rows]


def test_the_page_states_its_assumptions_and_sources(page):
    for words in ["built-in brain; 12 samples", "Rician", "SNR 20", "DKI is biased"]:
        assert words in page.text
    assert CITATIONS["poot"] in page.text and CITATIONS["dipy"] in page.text
    assert page.row("metrics") == ["metrics", "md, mk"]
    assert "mrtrix" not in page.text


def test_user_text_is_escaped(page):
    page.check_self_contained()
    for place in ("title", "key", "value", "note", "format", "line"):
        assert f"{place} {AWKWARD}" in page.text
    assert page.row("Metric")[1] == AWKWARD


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (0.5, "needs 60 more volumes"),
        (1.0, "about as precise"),
        (1.02, "in 1 fewer volume."),
        (6.0, "the model needs at least 22 volumes"),
        (None, "no gain to report"),
    ],
)
def test_the_headline_suits_the_gain(designed, gain, words):
    other = gain and replace(designed.conventional, value=gain * designed.value)
    text = Page(headline(replace(designed, conventional=other), 22)).text
    assert words in text
    assert ("fewer" in text) == ((gain or 0) > 1)


def test_several_protocols(designed, traditional, prior):
    alone = replace(traditional, conventional=None)
    page = report({"ours": designed, AWKWARD: alone}, prior)
    page.check_self_contained()
    assert float(page.row("1. ours")[-1]) == pytest.approx(designed.std["mk"], 5e-3)
    del page.rows[:3]  # the expected errors
    assert page.row("1. ours")[-1] == f"{designed.volumes_saved} fewer volumes"
    _, volumes, b_max, variance, efficiency, *gain = page.row(f"2. {AWKWARD}")
    assert (volumes, b_max, gain) == ("160", "2500", ["–", "–"])
    assert float(variance[:-1]) == pytest.approx(alone.value / designed.value, 5e-3)
    assert efficiency == f"{alone.efficiency:.1%}"


def test_qti_off_the_main_thread():
    prior = design.TissuePrior.builtin("qti", n_samples=8)
    designs = {"Q3": design.assess(design.named_scheme("Q3"), prior, 20)}
    before = matplotlib.rcParams.copy()
    with ThreadPoolExecutor(2) as pool:
        page, again = pool.map(report, [designs] * 2, [prior] * 2)
    assert page.source == again.source
    assert dict.__eq__(before, matplotlib.rcParams)
    assert ["2000", "spherical", "30", "25%"] in page.rows
    assert page.row("800, planar") and page.row("µFA")
    assert CITATIONS["morez"] in page.text


def test_k_optimal_page():
    result = design.k_optimal(30)
    test = design.signal_deviation(result.directions, n_trials=1)
    source = kopt_report(
        result, b_max=1500, title=AWKWARD, options={}, deviations={AWKWARD: test}
    )
    page = Page(source)
    page.check_self_contained()
    assert "30 directions at b = 1500 s/mm²" in page.text
    assert "1.9140 lower bound" in page.text
    assert "cluster" in page.text and "1.86 times" in page.text
    assert page.row("Condition")[1:] == [
        "1.9140",
        f"{result.even_condition_number:.4f}",
    ]
    error = float(page.row("The true signal, over")[1])
    assert error == pytest.approx(test.sphere_error.mean(), 5e-3)
    assert CITATIONS["alipoor"] in page.text
    ranges = (result.variance_range, result.even_variance_range)
    for ax, expected in zip(plot_variance(result).axes, ranges, strict=True):
        variance = ax.collections[0].get_array()
        np.testing.assert_allclose([variance.min(), variance.max()], expected, 0.02)


@pytest.mark.parametrize("model", ["dti", "dki", "qti", "dki_fwe", "hot"])
def test_each_model_has_its_references(model):
    assert all(" doi:10." in CITATIONS[key] for key in signal_model(model).citations)


def test_imports_are_light():
    script = (
        "import sys, numpy, dipy_design.viz._citations\n"
        "assert not {'matplotlib', 'dipy_design.design'} & set(sys.modules)\n"
        "dipy_design.viz.plot_maps({'fa': numpy.ones((2, 2, 2))}).canvas.draw()\n"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
