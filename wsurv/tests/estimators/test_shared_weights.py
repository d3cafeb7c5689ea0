"""Models that use one propensity fit share a risk table only if their outcome is the same."""

import pickle

import numpy as np
import pandas as pd
import pytest

import wsurv
from wsurv.tests.cohorts import CONFOUNDERS, FORMULA, cohort

DATA = cohort(3, 240, periods=None)
DATA = DATA.assign(
    later=DATA["time"] * (1 + DATA["own"]),
    fewer=DATA["event"] * (DATA["sampling"] > 1.2),
    entry=DATA["time"] * (DATA["own"] - 1) / 4,
    status=DATA["event"] * (1 + (DATA["sampling"] > 1.4)),
)
OUTCOMES = [
    ("time, event", {}),
    ("later, event", {}),
    ("time, fewer", {}),
    ("entry, time, event", {}),
    ("time, event", {"horizon": DATA["time"].median()}),
    ("time, status", {"cause": 1, "hazard": "cause_specific"}),
    ("time, status", {"cause": 1, "hazard": "subdistribution"}),
]


def propensity():
    return wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", DATA).fit()


def hazard_ratio(score, outcome, options):
    formula = f"Surv({outcome}) ~ treatment"
    return wsurv.HazardRatio.from_formula(formula, DATA, propensity=score, **options).fit()


@pytest.mark.parametrize("case", OUTCOMES)
def test_an_earlier_outcome_changes_no_result(case):
    expected, score = hazard_ratio(propensity(), *case).hazard_ratio(), propensity()
    for earlier in OUTCOMES:
        hazard_ratio(score, *earlier)
        pd.testing.assert_frame_equal(hazard_ratio(score, *case).hazard_ratio(), expected)


def test_curves_and_hazard_ratio_count_the_events_once():
    score = propensity()
    curves = wsurv.SurvivalCurves.from_formula(FORMULA, DATA, propensity=score).fit()
    ratio = hazard_ratio(score, "time, event", {})
    assert ratio.record.risk.arms[0].events is curves.record.risk.arms[0].events


def test_a_pickled_propensity_fit_holds_no_outcome_of_a_later_model():
    score, data = propensity(), DATA.assign(time=DATA["time"] + np.pi)
    curves = wsurv.SurvivalCurves.from_formula(FORMULA, data, propensity=score).fit()
    time = data["time"].to_numpy()[:2].tobytes()
    assert time in pickle.dumps(curves)
    assert time not in pickle.dumps(score)
    again = wsurv.SurvivalCurves.from_formula(
        FORMULA, data, propensity=pickle.loads(pickle.dumps(score))
    )
    pd.testing.assert_frame_equal(again.fit().survival(), curves.survival())
