"""An option that does not apply gets a warning, and an absurd value is refused."""

import pytest

DKI, FWE, QTI = "dipy_fit_dki_ais", "dipy_fit_dki_fwe", "dipy_fit_qti_iwlls"
SMALL = ("--n_volumes", 40, "--n_tissue", 20)


def inputs(name, scans):
    if name.startswith("dipy_fit"):
        model = {DKI: "dki", FWE: "dki_fwe", QTI: "qti"}[name]
        return *scans[model], "--save_metrics", "md"
    return scans["dki"][1:3] if name.endswith("evaluate") else SMALL


@pytest.mark.parametrize(
    "name, words",
    [
        (DKI, ("--fwhm", 2)),
        (QTI, ("--n_reweights", 3, "--fit_method", "LLS")),
        (FWE, ("--n_samples", 50, "--fit_method", "NLS")),
        (FWE, ("--t2_water", 900, "--fit_method", "NLS")),
        ("dipy_design_evaluate", ("--formats", "siemens", "--n_tissue", 20)),
        ("dipy_design_evaluate", ("--f_range", 0, 0.4, "--n_tissue", 20)),
    ],
)
def test_an_idle_option_gets_a_warning(command, scans, name, words):
    run = command(name, *inputs(name, scans), *words)
    notes = [note for note in run.report["warnings"] if "has no effect" in note]
    assert len(notes) == 1 and notes[0].startswith(words[0])
    assert run.err.count(notes[0]) == 1


@pytest.mark.parametrize(
    "cause, name, words",
    [
        ("fwhm", DKI, ("--fwhm", -3)),
        ("n_reweights", DKI, ("--n_reweights", 10**6, "--directional")),
        ("outliers", DKI, ("--outliers", "all")),
        ("s/mm²", DKI, ("--b_max", 2)),
        ("n_samples", FWE, ("--n_samples", 0, "--fit_method", "NLS")),
        ("t2_water", FWE, ("--t2_water", 1.2)),
        ("f_range", "dipy_design_evaluate", ("--f_range", 3, 7)),
        ("format", "dipy_design_evaluate", ("--formats", "fax")),
    ],
)
def test_an_absurd_value_is_refused_where_it_does_not_apply(
    refused, scans, cause, name, words
):
    refused(cause, name, *inputs(name, scans), *words)
