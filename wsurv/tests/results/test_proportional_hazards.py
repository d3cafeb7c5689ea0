"""The test of proportional hazards, and the log hazard ratio over time."""

import json
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.estimators.hazard_ratio import over_time
from wsurv.estimators.hazard_ratio.estimates import WeightedScore
from wsurv.results.diagnostics.proportional_hazards import log_ratios_over_time
from wsurv.tests.codes import raises, warns
from wsurv.tests.cohorts import cohort, model

REFERENCE = resources.files("wsurv.tests").joinpath("reference")
ZPH = json.loads(REFERENCE.joinpath("zph.json").read_text())
COLON = pd.DataFrame(json.loads(REFERENCE.joinpath("colon.json").read_text())["data"])


def colon(case):
    data = COLON.assign(entry=np.floor(COLON.time * (COLON.group % 4) / 8))
    return wsurv.HazardRatio.from_formula(
        f"Surv({'entry, ' * (case == 'entry')}time, status) ~ rx",
        data[data.rx != "Lev"] if case == "two" else data,
        reference="Obs",
        weights=1 + data.nodes if case == "weights" else None,
    )


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize("case", ZPH)
def test_with_the_information_as_variance_it_is_cox_zph(case):
    results = colon(case).fit(cov_type="survival_naive")
    # R's Kaplan-Meier scale leaves out the weights.
    for transform in ["identity", "log", *["km"] * (case != "weights")]:
        test, stored = results.proportional_hazards_test(transform), ZPH[case][transform]
        assert_allclose([test.statistic, test.df, test.pvalue], list(stored.values()), rtol=1e-7)


@pytest.mark.parametrize("cov_type", [None, "model_based"])
@pytest.mark.parametrize("case", ["two", "three", "entry"])
def test_the_other_unweighted_variances_are_close_to_cox_zph(case, cov_type):
    test = colon(case).fit(cov_type=cov_type).proportional_hazards_test()
    assert_allclose(test.statistic, ZPH[case]["km"]["chisq"], rtol=0.1)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (("cal_lin", "calibrated"), {"estimand": "att"}),
        (("ml",), {"estimand": "ato"}),
        (("ml",), {"reference": 0}),
        (("cal_lin", "calibrated"), {"cause": 1, "hazard": "subdistribution"}),
    ],
)
def test_the_influence_on_the_trend_is_its_numerical_derivative(fit, options):
    data = cohort(3, 300)
    if "reference" in options:
        data["treatment"] *= 1 + data.family % 2
    if "cause" in options:
        data["event"] *= 1 + (data.family % 3 == 0)

    def trend(weights):
        record = (
            model(wsurv.HazardRatio, data, sampling_weights=weights, **options).fit(*fit).record
        )
        score = WeightedScore(record.sample, record.risk, record.weighting)
        theta, clock = score.equation.solve(), np.arange(score.equation.n_steps) / 8
        found = over_time.trend_score(score, theta, clock)
        return found.equation.score(theta), found.influence(theta, record.variance)

    nudge = np.random.default_rng(0).normal(size=len(data))
    up, down = (trend(data.sampling * np.exp(step * nudge))[0] for step in (1e-5, -1e-5))
    assert_allclose(nudge @ trend(data.sampling)[1], (up - down) / 2e-5, rtol=1e-5)


def weibull(n=6000):
    """A trial whose hazard ratio at t is 1.5 sqrt(t)."""
    rng = np.random.default_rng(5)
    treated = np.arange(n) % 2
    time = rng.exponential(size=n) ** (1 / (1 + 0.5 * treated))
    return wsurv.HazardRatio(np.minimum(time, 2), time < 2, treated).fit()


def test_a_rising_ratio_is_detected_and_followed():
    results = weibull()
    assert results.proportional_hazards_test().pvalue < 1e-10
    table = log_ratios_over_time(results.records, 0.2, 0.05).query("0.2 < time < 1.5")
    assert len(table) > 20
    assert (abs(table.estimate - np.log(1.5 * np.sqrt(table.time))) < 3 * table.se).all()
    # A window holds 0.2 / 1.2 of the events in effect, and an event tells a quarter.
    events = results.outcome_table()["events"].sum()
    assert_allclose(table.se, (events / 6 / 4) ** -0.5, rtol=0.1)


def test_the_figure_shows_the_curve_and_theta_under_the_users_labels():
    figure = pytest.importorskip("matplotlib.figure")
    results = weibull(600).labelled(arms={0: "Placebo", 1: "Drug"}, time="years")
    ax = results.plot_hazard_ratio(ax=figure.Figure().subplots())
    table = log_ratios_over_time(results.records, None, 0.05)
    assert_allclose(np.log(ax.lines[0].get_ydata()), table.estimate)
    assert_allclose(np.log(ax.lines[1].get_ydata()), results.params.iloc[0])
    assert ax.get_xlabel() == "Time (years)"
    assert "Drug vs Placebo" in ax.get_ylabel()


def test_a_fit_with_outcome_lassos_says_which_variance_it_takes():
    fitted = model(wsurv.HazardRatio, cohort(1, 300))
    test = fitted.fit_regularized("rca", alpha=0.01).proportional_hazards_test()
    assert "weights held fixed" in test.name
    assert (
        test.pvalue == fitted.fit_regularized("rcw", alpha=0.01).proportional_hazards_test().pvalue
    )


def test_too_few_events_are_refused_or_warned_of():
    time, arm = np.arange(1.0, 41), np.arange(40) % 2
    few = wsurv.HazardRatio(time, time < 8, arm).fit()
    with warns("few_events_to_test"):
        few.proportional_hazards_test()
    with raises("few_events", wsurv.EstimationError):
        few.plot_hazard_ratio()
    with pytest.raises(wsurv.EstimationError, match="at one time"):
        wsurv.HazardRatio(np.ones(40), time < 20, arm).fit().proportional_hazards_test()
    with warns("arm_without_events"):
        none = wsurv.HazardRatio(time, (time < 20) & (arm == 0), arm).fit()
    with raises("no_events", wsurv.EstimationError):
        none.proportional_hazards_test()
