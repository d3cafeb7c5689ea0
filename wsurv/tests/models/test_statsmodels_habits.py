"""Each name and keyword of PHReg works, or its error gives advice that leads to the answer."""

import inspect
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import wsurv
from wsurv.core.statsmodels_names import Unavailable
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.frames import FORMULA, clean

DATA = clean(300).assign(count=lambda x: x.grade, entry=lambda x: x.time * x.dose / 2)
PEER = smf.phreg("time ~ drug", DATA, status="event").fit()


def model(kind=wsurv.HazardRatio, formula=FORMULA, data=DATA, **options):
    return kind.from_formula(formula, data, **options)


RATIO = model(confounders="age").fit()
CURVES = model(wsurv.SurvivalCurves, confounders="age").fit()


def advice(thing, name):
    with raises("not_available", AttributeError) as caught:
        getattr(thing, name)
    return str(caught.value)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(RATIO, PEER), (CURVES, PEER), (RATIO.model, PEER.model), (CURVES.model, PEER.model)],
)
def test_every_public_name_works_or_advises(ours, theirs):
    for name in (x for x in dir(theirs) if not x.startswith("_")):
        assert hasattr(ours, name) or advice(ours, name)


def test_other_missing_names_keep_their_own_errors():
    with pytest.raises(AttributeError, match="has no attribute 'parms'") as caught:
        _ = RATIO.parms
    assert not isinstance(caught.value, Unavailable)
    other = model(data=DATA.assign(age=DATA.age + DATA.grade), confounders="age").fit()
    with raises("not_pooled", AttributeError):
        _ = wsurv.pool([RATIO.propensity, other.propensity]).bse


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (wsurv.HazardRatio, PHReg),
        (wsurv.HazardRatio.from_formula, PHReg.from_formula),
        *((getattr(RATIO.model, x), getattr(PEER.model, x)) for x in ("fit", "fit_regularized")),
        *(
            (getattr(RATIO, x), getattr(PEER, x))
            for x in ("summary", "conf_int", "cov_params", "t_test", "wald_test")
        ),
    ],
)
def test_every_keyword_works_or_advises(ours, theirs):
    keywords = set(inspect.signature(theirs).parameters) - {"args", "kwargs"}
    for name in keywords - set(inspect.signature(ours).parameters):
        with raises("unknown_keyword", TypeError) as caught:
            ours(**{name: 1})
        assert "Did you mean" not in str(caught.value)
        assert "here. The options" not in str(caught.value)


def test_slips_of_spelling_still_get_their_hint():
    for slip, meant in {"confounder": "confounders", "sample_weight": "sampling_weights"}.items():
        with raises("unknown_keyword", match=f"Did you mean '{meant}'"):
            model(**{slip: "w"})


def test_the_advice_on_keywords_gives_the_numbers_of_phreg():
    with raises("unknown_keyword", match=r"Surv\(entry, exit, event\)"):
        model(formula="time ~ drug", status="event", entry="entry")
    # PHReg counts a subject as at risk at the very time of entry.
    data = DATA.assign(entry=DATA.entry + 1e-6)
    peer = smf.phreg("time ~ drug", data, status="event", entry="entry", ties="breslow").fit()
    assert_allclose(
        model(formula="Surv(entry, time, event) ~ drug", data=data).fit().params, peer.params
    )

    with raises("unknown_keyword", match="cluster="):
        model().fit(groups="clinic")
    pairs = np.arange(300) // 2
    data = DATA.assign(time=DATA.time + np.arange(300) / 1e4)
    # PHReg gives NaN if a subject is censored before the first event.
    data.loc[data.time.idxmin(), "event"] = 1
    peer = smf.phreg("time ~ drug", data, status="event").fit(groups=pairs)
    assert_allclose(model(data=data, cluster=pairs).fit().bse, peer.bse, 0.01)

    with raises("unknown_keyword", match=r"wald_test\(value=\)"):
        model(offset="drug")
    peer = smf.phreg("time ~ drug", DATA, status="event", offset=0.2 * DATA.drug).fit()
    test = model().fit(cov_type="survival_naive").wald_test(value=0.2)
    assert_allclose(test.pvalue, peer.pvalues, 1e-5)


@pytest.mark.tolerates("repeated_rows")
def test_frequency_weights_are_repeated_rows():
    with raises("unknown_keyword") as caught:
        model(freq_weights="count")
    rows = eval(str(caught.value).split("as in ")[1].split(". The")[0], {"data": DATA})
    fit, peer = model(data=rows).fit(), smf.phreg("time ~ drug", rows, status="event").fit()
    assert fit.nobs == DATA["count"].sum()
    assert_allclose(fit.params, peer.params)


def test_the_advice_on_names_gives_what_they_would():
    assert "SurvivalCurves" in advice(RATIO, "predict") and "-log" in advice(
        RATIO, "baseline_cumulative_hazard"
    )
    controls, table = DATA[DATA.drug == 0], model(wsurv.SurvivalCurves).fit().survival([20])
    peer = SurvfuncRight(controls.time, controls.event)
    assert_allclose(table["estimate"].iloc[0], peer.surv_prob[peer.surv_times <= 20][-1])
    assert "pickle" in advice(RATIO, "save")
    assert str(pickle.loads(pickle.dumps(RATIO)).summary()) == str(RATIO.summary())
    assert "wald_test()" in advice(RATIO, "f_test") and "wald_test()" in advice(RATIO, "llf")
    assert_allclose(model().fit(cov_type="survival_naive").wald_test().pvalue, PEER.pvalues, 1e-5)
    assert "glm_results" in advice(RATIO.propensity, "llf")
    for name in ("llf", "cov_params", "get_prediction", "t_test", "f_test", "wald_test_terms"):
        assert hasattr(RATIO.propensity.glm_results[1], name)
    assert "summary()" in advice(RATIO, "summary2")
    assert_allclose(RATIO.summary().tables[1]["coef"], RATIO.params)


def calls_with_alpha():
    risks = model(wsurv.CumulativeIncidence, "Surv(time, event * grade) ~ drug").fit()
    late = model(formula="Surv(entry, time, event) ~ drug", confounders="age").fit()
    things = [RATIO, CURVES, risks, RATIO.propensity, RATIO.model.subgroups("age > 50")]
    things += [RATIO.bootstrap(20), RATIO.censoring_test(), late.entry_test()]
    needs = {"times": [20], "horizon": 20, "r_matrix": "drug = 0", "cause": 1}
    for thing in things:
        for name, call in inspect.getmembers(type(thing), inspect.isfunction):
            given = inspect.signature(call).parameters
            if not name.startswith("_") and getattr(given.get("alpha"), "default", 0) == 0.05:
                wanted = [x for x in given if x == "cause" or given[x].default is given[x].empty]
                own = {x: needs[x] for x in wanted[1:]}
                yield getattr(thing, name), own
    yield RATIO.propensity.glm_results[1].conf_int, {}
    yield RATIO.propensity.glm_results[1].summary, {}
    yield wsurv.compare, {"results": {"a": RATIO}}


@pytest.mark.tolerates("few_resamples", "wide_limits")
def test_a_level_of_confidence_given_as_alpha_warns_everywhere():
    calls = list(calls_with_alpha())
    assert len(calls) > 35
    for call, arguments in calls:
        with warns("alpha_is_a_level", match="For 95% intervals, pass alpha=0.05."):
            call(alpha=0.95, **arguments)
    with raises("bad_option", match="pass alpha=0.1"):
        RATIO.hazard_ratio(90)


def test_crude_keeps_the_rows_and_drops_the_weights():
    data = DATA.assign(age=DATA.age.where(DATA.index > 20))
    with pytest.warns(wsurv.WsurvWarning, match="missing"):
        adjusted = model(data=data, confounders="age", censoring="dose", estimand="att")
    peer = smf.phreg("time ~ drug", data.dropna(), status="event").fit()
    assert_allclose(adjusted.crude().params, peer.params)
    plain = model(wsurv.SurvivalCurves, sampling_weights="w").fit().survival([20])
    for kind in (wsurv.SurvivalCurves, wsurv.AIPWSurvivalCurves):
        crude = model(kind, confounders="age", sampling_weights="w").crude()
        assert_allclose(crude.survival([20]), plain)


@pytest.mark.tolerates("unweighted_clones")
def test_the_crude_comparison_of_clones_has_no_weights():
    people = DATA.assign(id=DATA.index, end=DATA.age % 8 + 1)
    rows = people.loc[people.index.repeat(people.end)].reset_index(drop=True)
    rows["start"] = rows.groupby("id").cumcount()
    rows = rows.assign(
        drug=rows.start >= rows.clinic, event=rows.event * (rows.start + 1 == rows.end)
    )
    formula, grace = "Surv(start, start + 1, event) ~ drug", wsurv.GracePeriod(2, "dose")
    crude = model(formula=formula, data=rows, id="id", emulate=grace).crude()
    arms = crude.outcome_table()
    assert_allclose(arms["weighted_rate"], arms["events"] / arms["person_time"])
    assert len(crude.diagnostics()) and crude.summary().tables


def test_a_model_says_what_it_is():
    assert repr(model(confounders="age + dose", estimand="att", censoring="age")).splitlines() == [
        "HazardRatio: Surv(time, event) ~ drug",
        "300 subjects, drug=1 against drug=0",
        "ATT weights for age, dose; a model of censoring",
        "Call fit() for the results.",
    ]
    assert "Given weights" in repr(model(wsurv.SurvivalCurves, weights="w"))
    assert repr(model(wsurv.AIPWSurvivalCurves, confounders="age")).startswith("AIPWSurvivalCurves")
    score = wsurv.PropensityScore.from_formula("grade ~ 1", DATA, reference=2)
    assert "grade=1, grade=3 against grade=2\nATE weights for no terms" in repr(score)
