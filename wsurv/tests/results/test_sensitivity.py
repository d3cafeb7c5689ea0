"""Trimming and truncation against the same steps taken by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv import CumulativeIncidence, HazardRatio, SurvivalCurves
from wsurv.tests.codes import raises, warns
from wsurv.tests.cohorts import cohort, model

DATA = cohort(11, 500)
ARMS = DATA.assign(treatment=DATA.treatment * (1 + DATA.family % 2))
CAUSES = DATA.assign(event=DATA.event * (1 + (DATA.family % 3 == 0)))
CASES = pytest.mark.parametrize(
    ("data", "options", "method"),
    [
        (DATA, {}, None),
        (DATA, {"estimand": "att", "cluster": "family", "start": 1}, None),
        (DATA, {"estimand": "ato"}, None),
        (CAUSES, {"cause": 1, "hazard": "subdistribution", "estimand": "atc"}, "cal_ridge"),
        (ARMS, {"reference": 0}, "ml"),
    ],
)


def inside(results, lower, upper, arm=None):
    scores = results.propensity.scores
    if scores.shape[1] == 2:
        sizes = results.weight_summary().subjects
        scores = scores[[sizes.idxmax() if arm is None else arm]]
    return ((scores >= lower) & (scores <= upper)).to_numpy().all(axis=1)


def capped(results, data, quantile):
    by_arm = results.weights.groupby(data.treatment)
    return by_arm.transform(lambda x: x.clip(upper=np.quantile(x, quantile, method="inverted_cdf")))


@CASES
def test_trimming_is_a_new_fit_on_the_subjects_within_the_bounds(data, options, method):
    options = {**options, "sampling_weights": "sampling"}
    results, lower = model(HazardRatio, data, **options).fit(method), 0.15 if data is ARMS else 0.3
    trimmed, kept = results.trimmed(lower), inside(results, lower, 1 - lower)
    alone = model(HazardRatio, data[kept], **options).fit(method)
    assert 250 < kept.sum() < 490
    assert_allclose(
        trimmed.hazard_ratio()[["estimate", "se"]], alone.hazard_ratio()[["estimate", "se"]]
    )
    pd.testing.assert_frame_equal(trimmed.table_one(), alone.table_one())
    assert trimmed.flow_table().rows["trimmed"] == (~kept).sum()
    assert f"kept the {kept.sum()} of 500" in trimmed.summary().notes[0]


@pytest.mark.tolerates("balance_lost")
@CASES
def test_truncation_is_a_fit_with_capped_weights_held_fixed(data, options, method):
    results = model(HazardRatio, data, **options).fit(method)
    truncated, weights = results.truncated(0.97), capped(results, data, 0.97)
    given = {name: value for name, value in options.items() if name != "estimand"}
    alone = model(HazardRatio, data, weights=weights, **given).fit()
    assert_allclose(truncated.weights, weights)
    assert_allclose([truncated.params, truncated.bse], [alone.params, alone.bse])
    assert truncated.cov_type == "survival_robust"
    assert not {"calibrated", "calibrated_hc3", "stacked"} & set(
        truncated.compare_variances().index
    )
    before, after = (x.balance_table().smd_before for x in (results, truncated))
    assert_allclose(before, after)


# Repeated rows make chance differences look real.
@pytest.mark.tolerates("distributions_differ")
@pytest.mark.parametrize("kind", [HazardRatio, SurvivalCurves, CumulativeIncidence])
def test_the_bootstrap_repeats_every_step_on_a_resample_of_everyone(kind):
    results = model(kind, DATA).fit()
    arm = results.weight_summary().subjects.idxmax()
    changed = pickle.loads(pickle.dumps(results.trimmed(0.3).truncated(0.97)))
    drawn = np.random.default_rng([0, 0]).integers(500, size=500)
    counts = np.bincount(drawn, minlength=500)[results.record.sample.sampling_groups]
    data = DATA.loc[DATA.index.repeat(counts)].reset_index(drop=True)

    data = data[inside(model(kind, data).fit(), 0.3, 0.7, arm)]
    by_hand = model(kind, data, weights=capped(model(kind, data).fit(), data, 0.97)).fit()
    asked = {} if kind is HazardRatio else {"times": 3}
    found = changed.bootstrap(2, **asked).replicates.iloc[0]
    if kind is HazardRatio:
        assert_allclose(found, by_hand.params)
    else:
        read = by_hand.survival if kind is SurvivalCurves else by_hand.incidence
        assert_allclose(found[:2], read(3).estimate)


def test_reused_scores_lassos_and_labels_carry_over():
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + x3", DATA).fit()
    reused = model(HazardRatio, DATA, propensity=score).fit().labelled(arms={0: "No", 1: "Yes"})
    assert_allclose(reused.trimmed(0.3).bse, model(HazardRatio, DATA).fit().trimmed(0.3).bse)
    assert reused.trimmed(0.3).truncated().params.index.tolist() == ["Yes vs No"]
    lasso = model(HazardRatio, DATA).fit_regularized(alpha=0.02)
    alone = model(HazardRatio, DATA[inside(lasso, 0.3, 0.7)]).fit_regularized(alpha=0.02)
    assert_allclose(lasso.trimmed(0.3).bse, alone.bse)
    assert_allclose(lasso.truncated(1).params, lasso.params)


def test_lost_balance_is_warned_of():
    with warns("balance_lost", match="the worst x1"):
        model(HazardRatio, DATA).fit().truncated(0.5)


def test_what_cannot_be_trimmed_or_truncated_is_refused():
    fitted = model(HazardRatio, DATA)
    results = fitted.fit()
    refusals = {
        "needs a propensity score": model(HazardRatio, DATA, weights="own").fit().trimmed,
        "no weights": fitted.fit("unweighted").truncated,
        "outcome or censoring models": fitted.fit("cal").truncated,
        "original fit": results.truncated().trimmed,
        "truncated already": results.truncated().truncated,
        "lower < upper": lambda: results.trimmed(10, 90),
        "from 0.5 to 1": lambda: results.truncated(0.01),
        "Widen the bounds": lambda: results.trimmed(0.98, 0.99),
    }
    for message, call in refusals.items():
        with pytest.raises(wsurv.WsurvError, match=message):
            call()


def test_a_changed_fit_says_so_at_the_prompt_and_when_pooled():
    imputed = (DATA, DATA.assign(x2=DATA.x2.mask(DATA.index < 20, 0.0)))
    fits = [model(HazardRatio, data).fit() for data in imputed]
    assert "Trimmed to scores 0.3 to 0.7." in repr(fits[0].trimmed(0.3))
    pooled = wsurv.pool([fit.truncated() for fit in fits])
    assert any("at their 0.99 quantile" in note for note in pooled.summary().notes)
    with raises("different_analyses", wsurv.DataError, match="trimming"):
        wsurv.pool([fits[0].truncated(), fits[1].truncated(0.98)])
