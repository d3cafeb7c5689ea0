"""fit_regularized on the three models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logit

import wsurv
from wsurv.tests.cohorts import cohort, model

SMALL = cohort(0, n=200)
WIDE = wsurv.simulation.simulate(300, p=40, rng=0).assign(
    time=lambda d: wsurv.discretize(d.time, 30)
)
TERMS = list(WIDE.columns[3:])
METHODS = ["refit", "rca", "rcal_lin", "rcal", "rcal_lin_group", "rcal_group", "rcw", "rml"]


def theta(results):
    return [results.params.item(), results.bse.item()]


def wide(kind, **options):
    return model(kind, WIDE, confounders=TERMS, **options)


# A vanishing penalty goes through the lasso engine, which a penalty of 0 does not need.
@pytest.mark.parametrize("alpha", [0, 1e-10])
@pytest.mark.parametrize(
    ("method", "plain", "cov_type"),
    [
        ("rca", "cal_lin", "calibrated"),
        ("rcal_lin", "cal_lin", "calibrated"),
        ("rcal_lin_group", "cal_lin", "calibrated"),
        ("rcal", "cal", None),
        ("rcal_group", "cal", None),
        ("rcw", "cal_lin", "survival_robust"),
        ("rml", "ml", "survival_robust"),
        ("refit", "cal_lin", "calibrated_hc3"),
    ],
)
def test_without_a_penalty_each_is_its_plain_estimator(method, plain, cov_type, alpha):
    options = {"horizon": 4, "sampling_weights": "sampling"}
    built = model(wsurv.HazardRatio, SMALL, **options)
    assert_allclose(
        theta(built.fit_regularized(method, alpha)), theta(built.fit(plain, cov_type)), atol=1e-7
    )
    if method != "rca":
        built = model(wsurv.SurvivalCurves, SMALL, **options)
        found = built.fit_regularized(method, alpha).survival([1, 3])
        assert_allclose(found, built.fit(plain, cov_type).survival([1, 3]), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_sparse_equals_dense_and_workers_change_nothing(method):
    exog = WIDE[TERMS].to_numpy() * (np.abs(WIDE[TERMS].to_numpy()) > 0.3)
    columns = WIDE["time"], WIDE["event"], WIDE["treatment"]
    dense = wsurv.HazardRatio(*columns, exog, horizon=120)
    expected = theta(dense.fit_regularized(method))
    assert theta(dense.fit_regularized(method, n_jobs=2)) == expected
    packed = wsurv.HazardRatio(*columns, sparse.csr_matrix(exog), horizon=120)
    assert_allclose(theta(packed.fit_regularized(method)), expected, atol=1e-6)


@pytest.mark.parametrize("method", ["rcal_lin", "rcal", "rcal_lin_group"])
def test_a_time_gets_the_same_answer_whatever_else_was_asked(method):
    alone = wide(wsurv.SurvivalCurves).fit_regularized(method).survival(90)
    curves = wide(wsurv.SurvivalCurves).fit_regularized(method)
    curves.survival([120, 30])
    assert_allclose(curves.survival([60, 90]).query("time == 90"), alone, rtol=1e-10)


def test_a_penalty_too_small_for_a_solution_is_a_positivity_error():
    data = wsurv.simulation.simulate(100, p=150, rng=0)
    built = model(wsurv.HazardRatio, data, confounders=list(data.columns[3:]))
    with pytest.raises(wsurv.PositivityError, match=r"arm treatment=0.*raise alpha"):
        built.fit_regularized("rca", alpha=1e-3)
    assert np.isfinite(theta(built.fit_regularized("rca"))).all()


@pytest.mark.parametrize("method", ["cal", "ml"])
def test_coefficients_are_on_the_terms_own_scale(method):
    exog = WIDE[TERMS] * np.geomspace(1e-3, 1e3, len(TERMS)) + 5
    score = wsurv.PropensityScore(WIDE["treatment"], exog).fit_regularized(method, alpha=0.05)
    for arm, params in score.params.items():
        assert 1 < np.count_nonzero(params) < len(params)
        assert_allclose(params.iloc[0] + exog @ params[1:], logit(score.scores[arm]), atol=1e-9)
        assert (
            score.terms[arm]
            == score.regularization.selected[arm]
            == list(params.index[params != 0][1:])
        )
    assert (score.regularization.penalties["alpha"] == 0.05).all()


def test_the_chosen_penalty_minimises_the_cross_validation_curve():
    lassos = wide(wsurv.HazardRatio).fit_regularized("rca").regularization
    curve = lassos.cross_validation
    best = curve.loc[curve.groupby(["model", "arm"], sort=False)["loss"].idxmin()]
    assert best["chosen"].all()
    assert best["alpha"].tolist() == lassos.penalties["alpha"].tolist()
    assert len(best) == 4


def test_the_seed_decides_the_folds():
    def losses(rng):
        return wide(wsurv.HazardRatio).fit_regularized(rng=rng).regularization.cross_validation

    assert losses(np.random.default_rng(1)).equals(losses(np.random.default_rng(1)))
    assert not losses(1).equals(losses(2))


def test_progress_bar_shows_only_when_wanted(capsys):
    wide(wsurv.HazardRatio).fit_regularized()
    assert capsys.readouterr().err == ""
    wide(wsurv.HazardRatio).fit_regularized(progress=True)
    assert "Lasso" in capsys.readouterr().err


def test_interactions_go_straight_into_a_model():
    data = wsurv.datasets.load_nhefs()
    terms = wsurv.interactions(data, "sex + race + age + C(education) + C(active)", 0.03)
    by_formula = wsurv.HazardRatio.from_formula(
        "Surv(months, death) ~ qsmk", data, confounders=terms
    )
    by_arrays = wsurv.HazardRatio(data["months"], data["death"], data["qsmk"], terms)
    assert_allclose(theta(by_formula.fit_regularized()), theta(by_arrays.fit_regularized()))
