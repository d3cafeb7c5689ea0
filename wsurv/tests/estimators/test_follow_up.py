"""Weights that change over follow-up: against R, and against numerical derivatives."""

import json
from dataclasses import replace
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.estimators.curves import kaplan_meier
from wsurv.estimators.follow_up import models, pieces
from wsurv.estimators.follow_up.weights import FollowUpWeights
from wsurv.tests.cohorts import VISITS, visits

pytestmark = pytest.mark.tolerates("lapses_unnamed")


STORED = json.loads(resources.files("wsurv.tests").joinpath("reference/follow_up.json").read_text())
CAUSES = "Surv(start, stop, status) ~ arm"
ADHERENCE, CENSORING = {"adherence": "kept ~ lab + age"}, {"censoring": "lab"}
MODELS = {"adherence": ADHERENCE, "censoring": CENSORING, "both": ADHERENCE | CENSORING}
TIMES = [3, 7]


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_models_equal_those_of_r(name):
    spec = {"data": pd.DataFrame(STORED["data"]), "id": "id", "confounders": "age", **MODELS[name]}
    curves, ratio, risks = (
        kind.from_formula(formula, **spec).fit("ml", "survival_robust")
        for kind, formula in [
            (wsurv.SurvivalCurves, VISITS),
            (wsurv.HazardRatio, VISITS),
            (wsurv.CumulativeIncidence, CAUSES),
        ]
    )
    expected, survival = STORED[name], curves.survival(TIMES)
    assert_allclose(survival["estimate"], expected["survival"], atol=1e-7)
    assert_allclose(survival["se"], expected["se"], atol=1e-7)
    assert_allclose([*ratio.params, *ratio.bse], expected["theta"], atol=1e-7)
    assert_allclose(risks.incidence(TIMES, 1)["estimate"], expected["incidence"], atol=1e-7)
    for reason, by_arm in expected["models"].items():
        for arm, params in enumerate(by_arm):
            assert_allclose(curves.follow_up_models[reason][arm].params, params, atol=1e-6)


def curves(data, method, cov_type, **options):
    results = wsurv.SurvivalCurves.from_formula(VISITS, data, **options).fit(method, cov_type)
    tables = [results.survival(TIMES), results.contrast(TIMES), results.rmst(6)[:3]]
    return pd.concat(tables)


def incidence(data, method, cov_type, **options):
    results = wsurv.CumulativeIncidence.from_formula(CAUSES, data, **options).fit(method, cov_type)
    return pd.concat([results.incidence(TIMES, 2), results.contrast(TIMES, 1)])


def theta(data, method, cov_type, **options):
    formula = CAUSES if "cause" in options else VISITS
    results = wsurv.HazardRatio.from_formula(formula, data, **options).fit(method, cov_type)
    return pd.DataFrame({"estimate": results.params, "se": results.bse})


BOTH = MODELS["both"]
REASONS = {"censoring": ["ill ~ lab", "moved ~ lab + age"]}


@pytest.mark.tolerates("few_clusters", "wide_limits")
@pytest.mark.parametrize(
    ("analysis", "method", "options", "shape"),
    [
        (curves, "ml", ADHERENCE, {}),
        (curves, "cal_lin", CENSORING | {"estimand": "att"}, {}),
        (curves, "cal_lin", BOTH, {"ties": False}),
        (curves, "ml", BOTH | {"estimand": "ato", "start": 2}, {}),
        (curves, "ml", BOTH | {"lapses": "any_time"}, {"ties": False, "at_once": 12}),
        (curves, "unweighted", ADHERENCE, {"at_once": 12}),
        (curves, "unweighted", ADHERENCE | REASONS, {}),
        (incidence, "cal_lin", BOTH | {"estimand": "atc"}, {}),
        (theta, "cal_lin", ADHERENCE | {"reference": 0}, {"arms": 3}),
        (theta, "ml", BOTH | {"cause": 1, "horizon": 6}, {"ties": False}),
        (theta, "cal_lin", BOTH | {"cause": 1, "hazard": "subdistribution"}, {}),
    ],
)
def test_standard_errors_equal_numerical_derivatives(analysis, method, options, shape, monkeypatch):
    """Nudge the sampling weights of each cluster, and fit everything again."""
    monkeypatch.setattr(pieces, "MOST_TIMES", 6)
    monkeypatch.setattr(pieces, "PERIODS", 6)
    shape = dict(shape)
    # So many subjects lapse in their first row.
    at_once = shape.pop("at_once", 0)
    data = visits(1, **shape).assign(family=lambda x: x["family"] % 7)
    data["kept"] &= data["id"] >= at_once
    options = options | {"id": "id", "sampling_weights": "sampling", "cluster": "family"}
    options |= {} if method == "unweighted" else {"confounders": "age + sex"}
    cov_type = "calibrated" if method == "cal_lin" else "stacked"

    def nudged(family):
        weights = data["sampling"] * (1 + 1e-6 * (data["family"] == family))
        return analysis(data.assign(sampling=weights), method, cov_type, **options)

    fitted = nudged(None)
    slopes = [(nudged(x)["estimate"] - fitted["estimate"]).to_numpy() / 1e-6 for x in range(7)]
    assert_allclose(fitted["se"], np.linalg.norm(slopes, axis=0), rtol=2e-5)


@pytest.mark.tolerates("wide_limits")
@pytest.mark.parametrize("ties", [True, False])
@pytest.mark.parametrize("method", ["ml", "cal_lin"])
@pytest.mark.parametrize("design", [{}, {"cluster": "family"}, {"sampling_strata": "sex"}])
def test_whole_curves_have_the_variance_of_the_influence_values(design, method, ties, monkeypatch):
    if not ties:  # the steps then come in several blocks
        monkeypatch.setattr(kaplan_meier, "CACHED", 200)
    data = visits(2, 250, ties=ties)
    data["kept"] &= data["id"] >= 10
    model = wsurv.SurvivalCurves.from_formula(
        VISITS, data, id="id", confounders="age", **BOTH, **design
    )
    results = model.fit(method)
    times = np.linspace(1, 8, 30)
    influence = results.influence(times) / results.nobs
    totals = results.record.sample.sampling.totals
    expected = np.linalg.norm(totals(influence.to_numpy()), axis=0)
    assert_allclose(results.survival(times)["se"], expected, atol=1e-9)
    expected = np.linalg.norm(totals((influence[1] - influence[0]).to_numpy()), axis=0)
    assert_allclose(results.contrast(times)["se"], expected, atol=1e-9)


@pytest.mark.parametrize("terms", ["lab", "lab + I(id % 400 == 7)", "lab + I(id % 40 == 7)"])
def test_the_quick_start_of_a_large_fit_changes_nothing(terms, monkeypatch):
    """The sample that it starts from may lack a rare category, or all of its stays."""
    data = visits(2, 1500, ties=False)
    options = {"id": "id", "adherence": f"kept ~ {terms}", "censoring": terms}
    expected = curves(data, None, None, **options)
    monkeypatch.setattr(models, "MANY_PIECES", 0)
    columns = ["estimate", "se"]
    assert_allclose(curves(data, None, None, **options)[columns], expected[columns], rtol=1e-6)


def test_own_effect_is_the_derivative_of_a_subjects_weights_in_their_case_weight():
    data = visits(3, ties=False)
    sample = wsurv.SurvivalCurves.from_formula(VISITS, data, id="id", **BOTH).fit().record.sample
    fitted = FollowUpWeights.of(sample, 0)
    for subject in fitted.pieces.subject[np.argsort(fitted.factor)[[60, -20, -1]]]:
        lighter = np.where(np.arange(sample.nobs) == subject, 1 - 1e-6, 1)
        moved = FollowUpWeights.of(replace(sample, sampling_weights=lighter), 0)
        own = fitted.pieces.subject == subject
        for before, after in zip(fitted.models, moved.models, strict=True):
            slope = (after.log_weights - before.log_weights) / 1e-6
            assert_allclose(before.own_effect[own], slope[own], atol=1e-6)


@pytest.mark.parametrize("ties", [True, False])
def test_censoring_weights_without_terms_leave_the_kaplan_meier_curve(ties):
    """A weight that depends on time alone cancels, and so does its estimation."""
    data = visits(4, 300, ties=ties)
    last = data.sort_values("stop").groupby("id").last()
    plain = wsurv.SurvivalCurves.from_formula("Surv(stop, status > 0) ~ arm", last).fit()
    weighted = wsurv.SurvivalCurves.from_formula(VISITS, data, id="id", censoring="1")
    found = weighted.fit(cov_type="stacked").survival(TIMES)
    assert_allclose(found[["estimate", "se"]], plain.survival(TIMES)[["estimate", "se"]])


@pytest.mark.parametrize("analysis", [curves, theta])
def test_the_default_comes_near_the_jackknife_where_the_plain_sandwich_falls_short(analysis):
    data, options = visits(5, 80), {"id": "id", "adherence": "kept ~ lab", "horizon": 7}
    without = [analysis(data[data["id"] != x], None, "stacked", **options) for x in range(80)]
    jackknife = np.std([table["estimate"] for table in without], axis=0) * 79**0.5
    default, plain = (
        analysis(data, None, x, **options)["se"] / jackknife for x in (None, "stacked")
    )
    assert plain.min() < 0.95
    assert_allclose(default, 1, atol=0.05)
