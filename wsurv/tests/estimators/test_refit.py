"""Double selection: what its weights balance, and what it does without an exact solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import wsurv
from wsurv.estimators.weights import selection
from wsurv.estimators.weights.propensity import Loss, lasso_propensity
from wsurv.estimators.weights.weighting import Population
from wsurv.glm.regression import PenalizedDesign, Tuning
from wsurv.inputs import readers
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort, model

WIDE = wsurv.simulation.simulate(300, p=40, rng=0)
TERMS = list(WIDE.columns[3:])
KINDS = [wsurv.HazardRatio, wsurv.SurvivalCurves]


def penalties(results, data, arm):
    """Recover each term's ridge from the weights alone: imbalance = ridge * slope / target size."""
    x = data.iloc[:, 3:]
    x, own = (x - x.mean()) / x.std(ddof=0), data["treatment"] == arm
    in_target = np.ones(len(data), bool) if results.estimand == "ate" else ~own
    odds = (results.weights - in_target)[own]
    terms = np.column_stack([np.ones(own.sum()), x[own]])
    slopes = np.linalg.lstsq(terms, -np.log(odds), rcond=None)[0][1:]
    surplus = odds @ x[own] - x[~own].sum()
    in_fit = np.abs(slopes) > 1e-9
    return surplus[in_fit] / slopes[in_fit] * len(data) / in_target.sum()


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_selected_terms_are_balanced_exactly_and_the_rest_under_a_ridge(estimand):
    fit = model(wsurv.SurvivalCurves, WIDE, confounders=TERMS, estimand=estimand).fit_regularized()
    for arm, terms in fit.terms.items():
        for_score = fit.regularization.coefficients.query("model == 'propensity' and arm == @arm")
        assert set(for_score["term"][1:]) <= set(terms)
        assert 0 < len(terms) < len(TERMS)
        expected = np.where(np.isin(TERMS, terms), 0, selection.UNSELECTED_RIDGE)
        assert_allclose(penalties(fit, WIDE, arm), expected, atol=1e-3)
        assert f"{len(TERMS) - len(terms)} for treatment={arm}" in " ".join(fit.summary().notes)


def test_a_large_cohort_gets_cal_lin_on_the_selected_terms_alone(monkeypatch):
    monkeypatch.setattr(selection, "MOST_WORK", len(WIDE))
    curves = model(wsurv.SurvivalCurves, WIDE, confounders=TERMS).fit_regularized()
    for arm, terms in curves.terms.items():
        plain = model(wsurv.SurvivalCurves, WIDE, confounders=terms).fit()
        assert_allclose(curves.survival(60).loc[arm], plain.survival(60).loc[arm])
    assert "ridge" not in " ".join(curves.summary().notes)


def test_where_room_is_short_the_least_balanced_terms_get_it(monkeypatch):
    monkeypatch.setattr(selection, "MOST_TERMS", 25)
    x = WIDE[TERMS]
    score = wsurv.PropensityScore(WIDE["treatment"], x, estimand="att").fit_regularized()
    fit = model(wsurv.HazardRatio, WIDE, confounders=None, propensity=score).fit_regularized()
    gaps = ((score.weights * (2 * WIDE["treatment"] - 1)) @ x / x.std()).abs().drop(fit.terms[0])
    expected = {*fit.terms[0], *gaps.nlargest(25 - len(fit.terms[0])).index}
    assert set(penalties(fit, WIDE, 0).index) == expected


@pytest.mark.tolerates("cross_validation_stopped_short")
def test_far_more_sparse_terms_than_subjects():
    rng = np.random.default_rng(0)
    data = wsurv.simulation.simulate(150, p=10, rng=1)
    exog = np.hstack([data.iloc[:, 3:], rng.random((150, 590)) < 0.2])
    columns = data["time"], data["event"], data["treatment"]
    dense, packed = (
        wsurv.HazardRatio(*columns, x).fit_regularized() for x in (exog, sparse.csc_array(exog))
    )
    assert_allclose([packed.params, packed.bse], [dense.params, dense.bse], atol=1e-6)
    crude = wsurv.HazardRatio(*columns).fit()
    assert crude.bse.item() < 1.2 * dense.bse.item() < 2 * crude.bse.item()
    others = selection.MOST_TERMS - len(dense.terms[1])
    assert f"{others} for treatment=1" in " ".join(dense.summary().notes)


@pytest.mark.parametrize("kind", KINDS)
def test_selected_terms_without_an_exact_solution_are_all_kept(kind):
    data = wsurv.simulation.simulate(200, p=100, rng=0)
    with warns("relaxed_balance", match="refit") as caught:
        fit = model(kind, data, confounders=list(data.columns[3:])).fit_regularized(alpha=0.08)
    assert len(caught) == 1
    assert str(caught[0]) in fit.summary().notes
    assert (fit.method, fit.cov_type) == ("refit", "calibrated_hc3")
    chosen = fit.regularization.coefficients.query("term != 'Intercept'").groupby("arm")["term"]
    assert {arm: set(terms) for arm, terms in fit.terms.items()} == chosen.agg(set).to_dict()
    left = [fit.balance()["after"][terms].max() for terms in fit.terms.values()]
    assert 1e-4 < max(left) < 0.3


@pytest.mark.parametrize("kind", KINDS)
def test_a_real_gap_in_a_selected_term_is_refused_with_a_remedy_that_works(kind):
    data = cohort(0, n=200)
    data["x1"] = data["x1"].rank(pct=True) + data["treatment"] * 0.6
    with pytest.raises(wsurv.PositivityError, match=r"on x1. Chance cannot.*leave out x1") as got:
        model(kind, data).fit_regularized(alpha=0.3)
    assert got.value.terms == ("x1",)
    assert model(kind, data, confounders="x2 + x3").fit_regularized(alpha=0.3).method == "refit"


def test_an_arm_without_events_gets_a_limit():
    data = WIDE.assign(event=WIDE["event"] * (1 - WIDE["treatment"]))
    with warns("arm_without_events", match="treatment=1"):
        fit = model(wsurv.HazardRatio, data, confounders=TERMS).fit_regularized()
    estimate, upper = fit.hazard_ratio().iloc[0][["estimate", "upper"]]
    assert estimate == 0 < upper < 0.1


def test_with_three_arms_each_pair_is_calibrated_on_its_own_terms():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 12))
    arm = (x[:, :3] * 0.7 + rng.gumbel(size=(600, 3))).argmax(axis=1)
    subjects = readers.cohort_from_arrays(arm, x, reference=0)
    penalized = PenalizedDesign(subjects, subjects.confounders, Tuning(0.2, 5, 0, None, False))
    first = lasso_propensity(subjects, penalized, Loss.EXACT, Population("ate", 3))
    # Each arm's outcome follows a term of its own.
    outcomes = [x[arm == a, 3 + a] for a in range(3)]
    chosen = selection.double_selection(penalized, first, [outcomes])
    weighting = selection.recalibrate(subjects, penalized, first.weighting, chosen).weighting
    assert len(chosen.columns) == 6
    for (own, other), columns in chosen.columns.items():
        assert {own, other, 3 + own} <= set(columns)
        gaps = weighting.odds((own, other)) @ x[arm == own] - x[arm == other].sum(axis=0)
        assert np.flatnonzero(np.abs(gaps) < 1e-6).tolist() == columns.tolist()
