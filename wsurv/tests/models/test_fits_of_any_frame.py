"""Data in any form, spoiled or not, give the same fit, a finite one or an error of ours."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.inputs.frames import FORMS, FORMULA, INDEXES, TERMS, clean
from wsurv.tests.inputs.test_spoiled_frames import TERMS as ANY_TERMS
from wsurv.tests.inputs.test_spoiled_frames import spoil

DATA = clean(400)


def estimate(data, formula=FORMULA, **options):
    results = wsurv.HazardRatio.from_formula(formula, data, **options).fit()
    return [results.params.iloc[0], results.bse.iloc[0]]


@pytest.mark.parametrize("form", ["nullable", "stata", "sas", "polars", "unused levels"])
def test_forms_give_the_same_fit(form):
    assert_allclose(
        estimate(FORMS[form](DATA), confounders=TERMS), estimate(DATA, confounders=TERMS), 1e-10
    )


def test_a_local_function_is_found_and_the_results_pickle():
    def decades(years):
        return years / 10

    results = wsurv.HazardRatio.from_formula(FORMULA, DATA, confounders="decades(age)").fit()
    copy = pickle.loads(pickle.dumps(results))
    assert_allclose(copy.params, estimate(DATA, confounders="age")[0])
    assert len(copy.propensity.balance("dose + site"))


def test_scales_and_redundant_terms_leave_the_fit_alone():
    data = DATA.assign(age=DATA.age * 1e9, dose=DATA.dose * 1e-6, again=DATA.age, same=3)
    with pytest.warns(wsurv.WsurvWarning, match="again.*same"):
        found = estimate(data, confounders="age + dose + again + same")
    assert_allclose(found, estimate(DATA, confounders="age + dose"), 1e-8)


def test_a_propensity_score_is_reused_on_shuffled_rows():
    data = clean().set_axis(INDEXES["text"])
    propensity = wsurv.PropensityScore.from_formula("drug ~ age + dose", data).fit()
    found = estimate(data.sample(frac=1, random_state=0), propensity=propensity)
    assert_allclose(found, estimate(data, confounders="age + dose"), 1e-8)


def test_the_summary_says_that_durations_are_in_days():
    data = DATA.assign(time=pd.to_timedelta(DATA.time, unit="D"))
    assert "days" in str(wsurv.SurvivalCurves.from_formula(FORMULA, data).fit().summary())


def hazard_ratio(results):
    return [results.params.iloc[0], results.bse.iloc[0]]


def survival(results):
    # Curves are NaN past an arm's follow-up, so stop at a time that both arms reach.
    table = results.survival()
    end = table.groupby("arm", observed=True).time.max().min() if len(table) else 0
    return table.loc[table.time <= end, ["estimate", "se"]].to_numpy()


def weights(results):
    return results.weights


# Each way to fit: the model, what to read from the results, the method and its options.
FITS = [
    *(
        (model, read, fit, options)
        for model, read in [(wsurv.HazardRatio, hazard_ratio), (wsurv.SurvivalCurves, survival)]
        for fit, options in [
            ("fit", {"method": "cal_lin"}),
            ("fit", {"method": "cal"}),
            ("fit", {"method": "ml"}),
            ("fit_regularized", {"method": "refit", "alpha": 0.1}),
            ("fit_regularized", {"method": "rcal", "alpha": 0.1}),
        ]
    ),
    (wsurv.PropensityScore, weights, "fit", {"method": "cal"}),
    (wsurv.PropensityScore, weights, "fit_regularized", {"method": "ml", "alpha": 0.1}),
    (wsurv.AIPWSurvivalCurves, survival, "fit", {"method": "aipw"}),
    (wsurv.AIPWSurvivalCurves, survival, "fit", {"method": "ipw"}),
]


@pytest.mark.tolerates(
    "arm_without_events",
    "censoring_certain",
    "constant_in_an_arm",
    "curve_not_monotone",
    "curve_out_of_range",
    "dropped_terms",
    "few_clusters",
    "few_subjects",
    "hazard_separation",
    "long_intervals",
    "missing_values",
    "narrow_variance",
    "separation",
)
@pytest.mark.parametrize("seed", range(len(FITS)))
def test_any_frame_gives_a_finite_fit_or_an_error_of_ours(seed):
    model, read, fit, options = FITS[seed]
    rng = np.random.default_rng(seed)
    fitted = 0
    for _ in range(40):
        data, terms = spoil(rng), ANY_TERMS[rng.integers(len(ANY_TERMS))]
        design = {"sampling_weights": "w", "cluster": "clinic"}
        design = {name: column for name, column in design.items() if rng.random() < 0.3}
        try:
            if model is not wsurv.PropensityScore:
                built = model.from_formula(FORMULA, data, confounders=terms, **design)
            elif isinstance(terms, str):
                built = model.from_formula(f"drug ~ {terms}", data, **design)
            else:
                built = model(data.drug, data[terms])
            results = getattr(built, fit)(**options)
            found = read(results)
        except wsurv.WsurvError:
            continue
        fitted += 1
        # An arm without events has an infinite theta, and says so.
        assert np.isfinite(found).all() or "has no events" in str(results.summary())
    assert fitted >= 3
