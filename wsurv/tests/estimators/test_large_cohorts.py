"""The shortcuts for large cohorts, forced on small ones, against the plain way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import wsurv
from wsurv.estimators.curves import bands, kaplan_meier
from wsurv.estimators.curves.base import gaussian
from wsurv.estimators.risk import RiskTable
from wsurv.glm.algebra import cross_product, gram
from wsurv.inputs import source_of
from wsurv.inputs.expressions import capture_environment
from wsurv.inputs.readers import cohort_from_formula
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import CONFOUNDERS, FORMULA, cohort, model

DATA = cohort(3, 240, periods=None)
DATA = DATA.assign(
    entry=DATA["time"] * (DATA["own"] - 1) / 4 * (DATA["x2"] > 0),
    status=DATA["event"] * (1 + (DATA["sampling"] > 1.4)),
    site=np.arange(240) % 6,
    drug=np.where(DATA["own"] > 3, 2, DATA["treatment"]),
)
DESIGNS = [
    ("time, event", "treatment", {}),
    ("time, event", "treatment", {"estimand": "att", "sampling_weights": "sampling"}),
    ("time, event", "drug", {"reference": 0, "cluster": "family"}),
    ("entry, time, event", "treatment", {}),
    ("entry, time, event", "treatment", {"cluster": "site"}),
    ("time, status", "treatment", {"cluster": "family"}),
    ("entry, time, status", "drug", {"reference": 0, "sampling_weights": "sampling"}),
]


def fit(outcome, treatment, options, method=None):
    kind = wsurv.CumulativeIncidence if "status" in outcome else wsurv.SurvivalCurves
    formula = f"Surv({outcome}) ~ {treatment}"
    return kind.from_formula(formula, DATA, confounders=CONFOUNDERS, **options).fit(method)


@pytest.mark.tolerates("few_clusters")
@pytest.mark.parametrize("limit", ["MOST_WHOLE", "MOST_STORED"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_way_a_basis_is_stored_changes_no_result(design, limit, monkeypatch):
    def tables():
        results = fit(*design)
        whole = results.incidence() if "status" in design[0] else results.survival()
        band, score = results.confidence_band(reps=100), results.propensity.glm_results
        return np.concatenate([whole["se"], band["upper"], *(x.bse for x in score.values())])

    stored = tables()
    monkeypatch.setattr(f"wsurv.glm.basis.{limit}", 0)
    for module in ("core.design", "glm.algebra", "estimators.risk"):
        monkeypatch.setattr(f"wsurv.{module}.CACHED", 128)
    monkeypatch.setattr(kaplan_meier, "CACHED", 128)
    assert_allclose(tables(), stored, atol=1e-8)


@pytest.mark.tolerates("few_clusters")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_size_of_a_block_changes_no_limit_or_hazard_ratio(design, monkeypatch):
    outcome, treatment, options = design
    cause = {"cause": 1, "hazard": "subdistribution"} if "status" in outcome else {}

    def tables():
        results = fit(*design)
        table = results.incidence if cause else results.survival
        ratios = wsurv.HazardRatio.from_formula(
            f"Surv({outcome}) ~ {treatment}", DATA, confounders=CONFOUNDERS, **options, **cause
        ).fit()
        frames = [table(transform=x) for x in ("loglog", "log", "plain")]
        frames += [results.confidence_band(reps=100), ratios.hazard_ratio()]
        numbers = [x.select_dtypes("number").to_numpy().ravel() for x in frames]
        return np.concatenate([*numbers, [ratios.proportional_hazards_test().pvalue]])

    whole = tables()
    for module in ("core.blocks", "estimators.breslow_peto"):
        monkeypatch.setattr(f"wsurv.{module}.CACHED", 28)
    assert_allclose(tables(), whole, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("limit", ["MOST_WHOLE", "MOST_STORED"])
def test_a_large_origin_changes_no_result_however_the_basis_is_stored(limit, monkeypatch):
    def tables(data):
        hazard_ratio = model(wsurv.HazardRatio, data).fit().hazard_ratio()
        return np.append(hazard_ratio, model(wsurv.SurvivalCurves, data).fit().survival()["se"])

    expected = tables(DATA)
    monkeypatch.setattr(f"wsurv.glm.basis.{limit}", 0)
    assert_allclose(tables(DATA.assign(x3=DATA["x3"] + 1e12)), expected, rtol=1e-8)


@pytest.mark.tolerates("few_clusters")
@pytest.mark.parametrize("method", ["cal_lin", "ml"])
@pytest.mark.parametrize("design", DESIGNS)
def test_bands_draw_from_the_covariance_of_the_influence(design, method, monkeypatch):
    results, seen = fit(*design, method), []
    curves = results.record.curves(1 if "status" in design[0] else None)
    monkeypatch.setattr(
        kaplan_meier, "gaussian", lambda x, *args: seen.append(x) or gaussian(x, *args)
    )
    steps = np.arange(2, len(curves.risk.times), 9)
    drawn = curves.draw(steps, np.random.default_rng(0), 4000).reshape(-1, 4000)
    expected = curves.joint(steps, np.stack([np.eye(len(steps))] * curves.n_arms))
    assert_allclose(seen[0], expected, atol=1e-12)
    assert_allclose(np.cov(drawn), expected, atol=0.1 * expected.max())


def test_a_band_drawn_at_some_times_is_as_wide_as_one_drawn_at_all(monkeypatch):
    results = model(wsurv.SurvivalCurves, cohort(4, 520, periods=None)).fit()

    def multiples():
        band = results.confidence_band(transform="plain", reps=6000)
        return (
            ((band["upper"] - band["estimate"]) / band["se"])
            .groupby(band["arm"], sort=False)
            .median()
        )

    whole = multiples()
    monkeypatch.setattr(bands, "MOST_STEPS", 40)
    assert_allclose(multiples(), whole, rtol=0.02)
    monkeypatch.setattr(bands, "_SHORTFALL", 0.0)
    assert (multiples() / whole).min() < 0.97


@pytest.mark.tolerates("few_clusters")
@pytest.mark.parametrize("design", DESIGNS[3:5])
def test_period_variances_under_delayed_entry_equal_those_of_the_influence(design):
    curves = fit(*design).record.curves()
    steps = np.arange(3, 120, 7)
    logs = np.diff(np.eye(len(steps)) / curves.estimate(steps)[:, :, None], axis=2, prepend=0)
    expected = curves.joint(steps, logs).reshape(2, len(steps), 2, len(steps))
    assert_allclose(curves.period_covariance(steps), np.einsum("akbk->abk", expected), atol=1e-12)


@pytest.mark.tolerates("ratio_of_zero")
@pytest.mark.parametrize(
    ("options", "cov_type"),
    [
        ({}, None),
        ({}, "model_based"),
        ({"sampling_weights": "sampling", "cluster": "family"}, None),
    ],
)
def test_periods_without_events_in_an_arm_do_not_depend_on_the_order_of_rows(options, cov_type):
    first, second = (
        model(wsurv.SurvivalCurves, rows, **options)
        .fit(cov_type=cov_type)
        .contrast(None, kind="hazard_ratio")[["estimate", "lower", "upper", "pvalue"]]
        for rows in (DATA, DATA[::-1])
    )
    assert first["estimate"].isin([0, np.inf]).sum() > 50
    assert_allclose(first, second, rtol=1e-7)


def test_the_copies_of_the_data_are_private_to_the_fits():
    def fits(data):
        score = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", data).fit()
        data["own"] *= 2
        return score, wsurv.SurvivalCurves.from_formula(FORMULA, data, propensity=score)

    def tables(built):
        results = built.fit()
        return pd.concat([results.survival(), results.balance(terms="x1:x2 + own + sampling")])

    expected = tables(fits(DATA.copy())[1])
    data = DATA.copy()
    score, built = fits(data)
    pd.testing.assert_frame_equal(data, DATA.assign(own=2 * DATA["own"]))
    kept = source_of(built.fit().record.sample).rows.table.frame
    assert not any(np.shares_memory(kept[x].to_numpy(), data[x].to_numpy()) for x in data)
    data.loc[:, "x1"] = data["x1"] + 1
    pd.testing.assert_frame_equal(tables(built), expected)
    pd.testing.assert_frame_equal(tables(pickle.loads(pickle.dumps(built))), expected)
    with warns("data_changed", match="in x1"):
        wsurv.SurvivalCurves.from_formula(FORMULA, data, propensity=score)


@pytest.mark.parametrize("terms", ["a + b + c", "b + c", "a + c", "c + b", "a + b + outside"])
def test_terms_are_the_right_ones_and_private(terms):
    values = np.asfortranarray(np.random.default_rng(0).normal(size=(240, 4)))
    data = pd.DataFrame(values[:, :3], columns=["a", "b", "c"], copy=False)
    data["treatment"] = DATA["treatment"].to_numpy()
    expected = data.assign(outside=values[:, 3])[terms.split(" + ")].to_numpy().copy()
    formula, names = f"treatment ~ {terms}", {"outside": values[:, 3]}
    built = wsurv.PropensityScore.from_formula(formula, data, eval_env=names)
    values[:] = 0
    assert_array_equal(built.fit().record.sample.confounders.matrix, expected)


def test_many_columns_of_rare_indicators_make_a_sparse_design():
    values = np.random.default_rng(0).random((20_000, 500)) < 0.03
    data = pd.DataFrame(values.astype(float)).add_prefix("x")
    formula = f"treatment ~ {' + '.join(data)}"
    data["treatment"] = np.arange(len(data)) % 2
    read = cohort_from_formula(formula, data, env=capture_environment(0))
    assert read.confounders.matrix.nnz == values.sum()


def test_data_that_equal_those_of_a_reused_fit_share_its_copy():
    data = DATA.select_dtypes("number").copy()
    expected = model(wsurv.SurvivalCurves, data).fit().survival()
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {CONFOUNDERS}", data).fit()
    same = wsurv.SurvivalCurves.from_formula(FORMULA, data, propensity=score)
    data["time"] *= 2
    later = wsurv.SurvivalCurves.from_formula(FORMULA, data, propensity=score)
    frames = [source_of(x.record.sample).rows.table.frame for x in (score, same.fit())]
    assert frames[0] is frames[1]
    pd.testing.assert_frame_equal(same.fit().survival(), expected)
    pd.testing.assert_frame_equal(later.fit().survival(), expected.eval("time = 2 * time"))


@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_a_long_grid_is_searched_as_a_short_one(scale, monkeypatch):
    # Times that single precision cannot tell apart, or cannot hold.
    times = scale * (1 + 1e-9 * np.random.default_rng(0).integers(300, size=500))
    event = np.arange(500) % 2 == 0
    monkeypatch.setattr("wsurv.estimators.risk.CACHED", 0)
    risk = RiskTable.of(times, event, [np.arange(500)], np.ones(500))
    assert_array_equal(risk.arms[0].step, (np.unique(times[event]) <= times[:, None]).sum(axis=1))


@pytest.mark.parametrize("noise", [1.0, 1e-2, 1e-5])
def test_a_start_in_single_precision_leaves_the_balance_exact(noise):
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(6000, 60))
    treated = rng.random(6000) < expit(exog[:, :4].sum(axis=1) / 4)
    # The direction that the first two terms nearly share is lost in single precision.
    given = np.column_stack([exog[:, 0], exog[:, 0] + noise * exog[:, 1], exog[:, 2:]])
    weights = np.asarray(wsurv.PropensityScore(treated, given).fit("cal").weights)
    for arm in (treated, ~treated):
        assert_allclose(weights[arm] @ exog[arm] / 6000, exog.mean(axis=0), atol=1e-9)


@pytest.mark.tolerates("dropped_terms", "relaxed_balance")
@pytest.mark.parametrize("method", [None, "cal_ridge"])
@pytest.mark.parametrize("rare", [[], [0], [0, 1]])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_a_start_near_the_solution_changes_no_weight(method, rare, estimand, monkeypatch):
    # A category that some arms have, which can leave a limit or no exact solution.
    data = DATA.assign(rare=(DATA["own"] < 1.1) & DATA["treatment"].isin(rare))

    def weights():
        options = {"confounders": f"{CONFOUNDERS} + rare", "estimand": estimand}
        results = model(wsurv.SurvivalCurves, data, **options).fit(method)
        return results.method, results.weights

    expected = weights()
    for name in ("_MANY_ROWS", "_MANY_COLUMNS"):
        monkeypatch.setattr(f"wsurv.glm.rough.{name}", 0)
    found = weights()
    assert found[0] == expected[0]
    assert_allclose(found[1], expected[1], rtol=1e-9, atol=1e-12)


def test_a_weight_of_nan_is_not_skipped_in_a_large_product():
    matrix, weights = np.ones((20_000, 2)), np.arange(20_000) % 3 - 1.0
    weights[-1] = np.nan
    assert np.isnan(gram(matrix, np.maximum(weights, 0))).all()
    assert np.isnan(cross_product(matrix, matrix, weights)).all()


def test_the_memory_limit_counts_the_pairs_of_arms(monkeypatch):
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", "0.0001")
    fit(*DESIGNS[0])
    with pytest.raises(wsurv.DataError, match="compare fewer arms"):
        fit(*DESIGNS[2])


@pytest.mark.parametrize("cluster", [None, "family"])
def test_period_variances_of_augmented_curves_equal_those_of_the_influence(cluster):
    curves = model(wsurv.SurvivalCurves, cohort(1), cluster=cluster).fit("cal").record.curves()
    steps, position = np.array([1, 2, 5]), np.array([0, 1, 1, 2])
    own, last = np.random.default_rng(0).normal(size=(2, 2, 4))
    picks = np.eye(3)[:, position], np.eye(3)[:, [0, 0, 1, 1]]
    expected = curves.joint(steps, own[:, None] * picks[0] + last[:, None] * picks[1])
    found = curves.successive(steps, position, own, last)
    assert_allclose(found, np.einsum("akbk->abk", expected.reshape(2, 4, 2, 4)), atol=1e-14)
