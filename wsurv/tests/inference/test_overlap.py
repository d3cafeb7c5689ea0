"""The warning of events beyond the overlap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import wsurv
from wsurv.tests.codes import warns

CHECK = "events beyond overlap"


def cohort(tail_risk=0.8, n=1500):
    """The 4% who are severely ill are nearly all treated. Other subjects have a risk of 5%."""
    rng = np.random.default_rng(0)
    severe = rng.random(n) < 0.04
    x, z = rng.normal(size=n) + 7 * severe, rng.normal(size=n)
    event = rng.random(n) < np.where(severe, tail_risk, 0.05)
    columns = {"x": x, "z": z, "arm": 1 * (rng.random(n) < expit(x - 1)), "event": 1 * event}
    return pd.DataFrame(columns).assign(time=np.where(event, rng.integers(1, 5, n), 5))


def model(data, kind=wsurv.HazardRatio, **options):
    return kind.from_formula("Surv(time, event) ~ arm", data, confounders="x + z", **options)


@pytest.mark.parametrize(
    "kind",
    [wsurv.HazardRatio, wsurv.SurvivalCurves, wsurv.CumulativeIncidence, wsurv.AIPWSurvivalCurves],
)
def test_every_model_warns_of_the_share_by_a_logistic_score(kind):
    data = cohort()
    with pytest.warns(wsurv.WsurvWarning, match="Poor overlap.*arm=1.*arm=0"):
        results = model(data, kind).fit()
    logit = sm.Logit(data["arm"], sm.add_constant(data[["x", "z"]])).fit(disp=0).fittedvalues
    events = results.weights * data["event"] * data["arm"]
    share = events[logit > logit[data["arm"] == 0].max()].sum() / events.sum()
    row = results.diagnostics().loc[CHECK]
    assert row["value"] == pytest.approx(share)
    assert not row["holds"]


@pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.AIPWSurvivalCurves])
def test_the_remedies_end_the_warning(kind):
    with warns("events_beyond_the_overlap"):
        results = model(cohort(), kind).fit()
    assert results.trimmed().diagnostics().loc[CHECK, "holds"]
    advised = 'estimand="ato"' in results.diagnostics().loc[CHECK, "advice"]
    assert advised == (kind is wsurv.HazardRatio)
    if advised:
        assert CHECK not in model(cohort(), estimand="ato").fit().diagnostics().index


def test_poor_overlap_is_no_fault_where_it_holds_few_events_or_none_of_the_target():
    for fit in (model(cohort(tail_risk=0.05)), model(cohort(), estimand="atc")):
        assert fit.fit().diagnostics().loc[CHECK, "holds"]


def test_a_cause_is_judged_by_its_own_events():
    data = cohort()
    data["event"] = np.where(data["event"], 1, 2 * (data.index % 2))
    with pytest.warns(wsurv.WsurvWarning, match="Poor overlap.*events of cause 1"):
        model(data, wsurv.CumulativeIncidence).fit()
    assert model(data, cause=2).fit().diagnostics().loc[CHECK, "holds"]
