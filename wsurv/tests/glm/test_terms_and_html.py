"""The regressions behind a fit test whole terms, and show the data's words as text in HTML."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import wsurv
from wsurv.families import CalibratedGLM, Calibration
from wsurv.tests.inputs.frames import clean

DATA = clean(400)
TAG = "<script>"
MARKED = DATA.replace({"site": {"west": f"x{TAG}"}})
MARKED[TAG] = MARKED.drug
TERMS = "C(grade) * dose + site + bs(age, 4)"


def regression(formula, data=DATA, method="ml", **options):
    score = wsurv.PropensityScore.from_formula(formula, data, **options).fit(method)
    return list(score.glm_results.values())[-1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"skip_single": True},
        {"combine_terms": ["grade"], "extra_constraints": [("mine", np.eye(12)[:1])]},
    ],
)
def test_terms_are_those_of_statsmodels(options):
    peer = smf.glm(f"drug ~ {TERMS}", DATA, family=sm.families.Binomial()).fit(cov_type="HC0")
    expected = peer.wald_test_terms(scalar=True, **options).table
    fit = pickle.loads(pickle.dumps(regression(f"drug ~ {TERMS}")))
    fit.remove_data()
    table = fit.wald_test_terms(**options).table
    assert sorted(table.index) == sorted(expected.index)
    assert_allclose(table.loc[expected.index], expected.astype(float), 1e-5)


def test_a_multinomial_term_is_tested_in_all_arms():
    fit = regression("grade ~ site + age", reference=1)
    peer = smf.mnlogit("grade ~ site + age", DATA).fit(disp=0, cov_type="HC0")
    own = [1, 2, 5, 6]
    slopes = peer.params.to_numpy().ravel("F")[own]
    statistic = slopes @ np.linalg.solve(np.asarray(peer.cov_params())[np.ix_(own, own)], slopes)
    assert_allclose(fit.wald_test_terms().table.loc["site"].iloc[[0, 2]], [statistic, 4], 1e-5)


@pytest.mark.tolerates("separation")
def test_a_term_that_runs_to_infinity_leaves_the_others_their_tests():
    data = DATA.assign(site=DATA.site.where((DATA.index > 8) | (DATA.drug == 0), "rare"))
    fit = regression("drug ~ C(site, Treatment('west')) + age", data, estimand="ato")
    assert fit.wald_test_terms().table["pvalue"].isna().tolist() == [False, True, False]


def test_a_model_of_censoring_tests_its_factors_and_its_periods():
    data = DATA.assign(time=DATA.time // 10 + 1)
    ratio = wsurv.HazardRatio.from_formula("Surv(time, event) ~ drug", data, censoring="site + age")
    table = ratio.fit().follow_up_models["censoring"][1].wald_test_terms().table
    assert table["df_constraint"].to_dict() == {"Intercept": 1, "site": 2, "age": 1, "period": 2}


def test_every_summary_escapes_names():
    terms = f"Q({TAG!r}) ~ site + age"
    ratio = wsurv.HazardRatio.from_formula(
        "Surv(time, event) ~ drug", MARKED, censoring="site + age"
    ).fit()
    curves = wsurv.SurvivalCurves.from_formula(
        "Surv(time, event) ~ drug", MARKED, confounders="site"
    ).fit()
    fits = [
        regression(terms, MARKED),
        regression(terms, MARKED, "cal"),
        CalibratedGLM.from_formula(terms, MARKED, family=Calibration(1)).fit(),
        ratio.follow_up_models["censoring"][1],
        curves.outcome_model(1, 20),
    ]
    multinomial = regression("site ~ age", MARKED, reference="north")
    shown = [x.summary() for x in (*fits, multinomial)] + [x.summary2() for x in fits]
    shown += [x.get_margeff().summary() for x in (fits[0], multinomial)]
    shown += [fits[0].summary().tables[1], curves.propensity.summary()]
    for summary in shown:
        html = summary._repr_html_()
        assert TAG not in html and "&lt;script&gt;" in html
        assert html == summary.as_html() and TAG in str(summary)
