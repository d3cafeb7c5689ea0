"""A fit's summary states what was done, and keeps labels as text."""

import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)


@pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.SurvivalCurves])
def test_summary_states_what_was_done(kind):
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index < 7))
    with pytest.warns(wsurv.WsurvWarning, match="x1"):
        results = model(kind, data, estimand="att", horizon=6).fit()
    summary, kept = results.summary(), data[7:]
    facts = dict(summary.facts)
    assert facts["Estimator"].startswith("cal_lin")
    assert facts["Estimand"].startswith("ATT")
    assert facts["Treated"] == "treatment=1"
    assert facts["Rows dropped"] == "7 (missing values)"
    assert facts["Horizon"] == "6"
    assert facts["Ties"] in ("Breslow", "events before censoring")
    events = (kept["event"] * (kept["time"] <= 6)).groupby(kept["treatment"])
    assert_allclose(summary.tables[0][["subjects", "events"]], events.agg(["size", "sum"]))
    assert_allclose(summary.tables[0]["effective size"], results.effective_sample_size, atol=0.5)
    assert "allow for sampling and for the calibrated fit" in summary.notes[0]


def test_labels_stay_text_in_every_format():
    data = DATA.assign(treatment=DATA["treatment"].map({0: "<b>&", 1: "=1+$x_1$"}))
    summary = model(wsurv.SurvivalCurves, data, treated="=1+$x_1$").fit().summary()
    assert "&lt;b&gt;&amp;" in summary._repr_html_()
    assert "<b>&" not in summary._repr_html_()
    assert r"\$x\_1\$" in summary.as_latex()
    assert '"\'=1+$x_1$"' in summary.as_csv()
