"""Every public name of the statsmodels objects that users receive is right, or refuses."""

import copy
import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import wsurv
from wsurv.core.statsmodels_names import Unavailable
from wsurv.families import CalibratedGLM, Calibration, QuasiLogistic
from wsurv.tests.codes import other_packages_quiet, raises, warns
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0)
FORMULA = f"treatment ~ {CONFOUNDERS}"
AT, CONTRAST = np.array([0.2, -0.3, 0.1, 0.4]), np.eye(4)[1:3]
MEANS, EXTRA = np.linspace(0.1, 0.9, 5), DATA[["own"]].to_numpy()


def points(figure):
    import matplotlib.pyplot as plt

    axes = figure.axes[0]
    plt.close(figure)
    return (axes.collections[0].get_offsets() if axes.collections else axes.lines[0].get_xydata(),)


def plot(*args, **kwargs):
    def draw(method, _):
        pytest.importorskip("matplotlib").use("Agg")
        return points(method(*args, **kwargs))

    return draw


def call(*args, read=lambda value: value, **kwargs):
    return lambda method, _: read(method(*args, **kwargs))


def value(attribute, _):
    return attribute


def statistic(test):
    return test.statistic, test.pvalue


def frame(found):
    return found.summary_frame()


def values(names):
    return dict.fromkeys(names.split(), value)


# How to get numbers out of each name, to compare them with those of statsmodels' own classes.
MODEL = {
    **values("df_model df_resid endog exog freq_weights iweights k_constant n_trials nobs"),
    **values("var_weights wnobs"),
    **dict.fromkeys(["loglike", "score", "score_obs", "hessian", "predict"], call(AT)),
    "score_factor": call(AT),
    "hessian_factor": lambda f, _: (f(AT), f(AT, observed=False), f(AT, scale=2.0)),
    "loglike_mu": lambda f, glm: f(glm.predict(AT)),
    "estimate_scale": lambda f, glm: f(glm.predict(AT)),
    "score_test": lambda f, glm: f(AT, exog_extra=EXTRA[: len(glm.endog)])[:2],
}
RESULTS = {
    **values("aic bic_deviance bic_llf bse converged deviance df_model df_resid fittedvalues"),
    **values("k_constant llf llnull mu nobs normalized_cov_params null null_deviance params"),
    **values("pearson_chi2 pvalues resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled"),
    **values("resid_deviance resid_pearson resid_response resid_working scale tvalues use_t"),
    **values("bic cov_params_default"),
    **dict.fromkeys(["conf_int", "cov_params", "get_hat_matrix_diag", "llf_scaled"], call()),
    **dict.fromkeys(["t_test", "f_test"], call(CONTRAST, read=statistic)),
    "wald_test": call(CONTRAST, scalar=True, read=statistic),
    "wald_test_terms": call(scalar=True, read=lambda found: found.table),
    "predict": lambda f, _: (f(), f(np.eye(4)), f(np.eye(4), which="linear")),
    "get_prediction": lambda f, _: (frame(f()), frame(f(np.eye(4), which="linear"))),
    "get_margeff": call(read=frame),
    "info_criteria": call("bic"),
    "pseudo_rsquared": lambda f, _: (f("cs"), f("mcf")),
    "score_test": lambda f, fit: tuple(f(EXTRA[: fit.nobs]))[:2],
    "summary": call(read=lambda found: [row[1:] for row in found.tables[1].data[1:]]),
    "summary2": call(read=lambda found: found.tables[1]),
    "plot_partial_residuals": plot("x1"),
    "plot_ceres_residuals": plot("x1"),
    "t_test_pairwise": call("x3"),
}
INFLUENCE = {
    **values("cooks_distance cov_params d_fittedvalues d_fittedvalues_scaled d_linpred d_params"),
    **values("d_linpred_scaled dfbetas endog exog hat_matrix_diag hat_matrix_exog_diag hessian"),
    **values("k_params k_vars nobs params_one resid resid_studentized scale score_obs"),
    **dict.fromkeys(["resid_score", "resid_score_factor", "summary_frame"], call()),
    "plot_index": plot(),
    "plot_influence": plot(),
}
FAMILY = {
    **dict.fromkeys(["fitted", "predict", "weights", "link", "variance"], call(MEANS)),
    **dict.fromkeys(
        ["deviance", "loglike", "loglike_obs", "resid_dev", "resid_anscombe"],
        call(np.array([0.0, 1, 1, 0, 1]), MEANS),
    ),
}
# These give no number of the fit, or have tests of their own here or in test_families.py.
OTHERS = """
    check data derivatives endog_names exog_names exposure_name family fit floor freq_weights_name
    from_formula get_influence has_likelihood has_named_terms information initialize is_linear
    links load loss offset_name remove_data safe_links save starting_mu valid var_weights_name
"""
# What does not hold for a fit, and so refuses, although statsmodels would give a number.
NO_LIKELIHOOD = "aic bic bic_deviance bic_llf info_criteria pseudo_rsquared model.score_test"
NO_ANSCOMBE = "resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled"
REFUSED = {
    "ml": NO_ANSCOMBE,
    "linear": "",
    "weighted ml": f"{NO_ANSCOMBE} {NO_LIKELIHOOD}",
    "logistic": f"{NO_ANSCOMBE} {NO_LIKELIHOOD} resid_deviance",
    "cal": f"{NO_ANSCOMBE} {NO_LIKELIHOOD} resid_deviance resid_dev resid_score_factor",
}
# Under calibration statsmodels takes these from residuals or from expected curvature. The tests
# of deletion and of standard errors hold them to their definitions.
BY_DEFINITION = """
    cooks_distance d_fittedvalues d_fittedvalues_scaled d_linpred d_linpred_scaled d_params dfbetas
    params_one summary_frame plot_index normalized_cov_params
"""


@functools.cache
def fits(kind):
    """Return a fit as users receive it, and the same by statsmodels' own classes."""
    if kind in ("linear", "logistic"):
        curves = model(wsurv.SurvivalCurves, DATA).fit("cal_lin" if kind == "linear" else "cal")
        ours = curves.outcome_model(1, 3)
    else:
        weights = None if kind == "ml" else "sampling"
        score = wsurv.PropensityScore.from_formula(FORMULA, DATA, sampling_weights=weights)
        ours = score.fit(kind.split()[-1]).glm_results[0]
    family = {"linear": sm.families.Gaussian(), "cal": ours.family, "logistic": ours.family}
    data = ours.model.data
    stock = sm.GLM(
        data.orig_endog,
        data.orig_exog,
        family.get(kind, sm.families.Binomial()),
        var_weights=ours.model.var_weights,
    )
    scale = None if kind == "linear" else 1.0
    stock = stock.fit(cov_type="HC0", tol=1e-14, scale=scale, maxiter=500)
    # Where there is no curvature, statsmodels' rounding error can make it negative.
    curvature = stock.model.hessian_factor
    stock.model.hessian_factor = lambda *args, **kwargs: curvature(*args, **kwargs).clip(0)
    stock._results.scale = float(stock.scale)
    return ours, stock


def parts(fit):
    return {
        "model": (fit.model, MODEL),
        "results": (fit, RESULTS),
        "influence": (fit.get_influence(), INFLUENCE),
        "family": (fit.family, FAMILY),
    }


def unclassified(found, known):
    """Return the public names that are neither `known`, nor plain data, nor refused."""
    stored = vars(getattr(found, "_results", found))
    names = []
    for name in dir(found):
        if not (name.startswith("_") or name in known or name in stored):
            try:
                getattr(found, name)
            except Unavailable:
                continue
            names.append(name)
    return names


@pytest.mark.parametrize("kind", REFUSED)
def test_no_public_name_is_unclassified(kind):
    for found, checked in parts(fits(kind)[0]).values():
        assert not unclassified(found, {*checked, *OTHERS.split()})


def numbers(found):
    pieces = found if isinstance(found, tuple) else (found,)
    return np.concatenate([np.asarray(piece, dtype=float).ravel() for piece in pieces])


@pytest.mark.parametrize("part", ["model", "results", "influence", "family"])
@pytest.mark.parametrize("kind", REFUSED)
def test_each_name_agrees_with_statsmodels_or_refuses(kind, part):
    (ours, checked), (stock, _) = (parts(fit)[part] for fit in fits(kind))
    refused = {*REFUSED[kind].split(), "t_test_pairwise"}
    for name, read in checked.items():
        if name not in dir(stock):
            continue
        if refused & {name, f"{part}.{name}"}:
            with (
                raises("not_available", wsurv.DataError),
                # The oldest statsmodels announces a new form of bic before it is computed.
                warnings.catch_warnings(action="ignore", category=FutureWarning),
            ):
                read(getattr(ours, name), ours)
        # Figures are slow, so two kinds of fit stand for all.
        elif not (name.startswith("plot") and kind not in ("ml", "linear")) and not (
            kind == "cal" and name in BY_DEFINITION.split()
        ):
            # statsmodels has its own cautions, on weights and on its changing defaults.
            with other_packages_quiet():
                found, expected = (numbers(read(getattr(x, name), x)) for x in (ours, stock))
            assert_allclose(found, expected, rtol=2e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("name", ["fit_regularized", "fit_constrained", "estimate_tweedie_power"])
def test_other_ways_to_fit_refuse(name):
    glm = CalibratedGLM.from_formula(FORMULA, DATA, family=Calibration())
    with pytest.raises(wsurv.DataError, match=f"{name} is not available"):
        getattr(glm, name)()


def test_a_name_that_a_later_statsmodels_adds_refuses():
    from wsurv.glm.inheritance import inherits_only

    later = type("Later", (), {"__module__": "statsmodels", "old": 1, "new": 2})
    found = inherits_only("old")(type("Ours", (later,), {"__module__": "wsurv.glm"}))()
    assert found.old == 1
    assert not hasattr(found, "new")
    with pytest.raises(wsurv.DataError, match="new is not available") as caught:
        _ = found.new
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("arm", [0, 1])
def test_influence_under_calibration_is_one_newton_step_without_the_row(arm):
    fit = wsurv.PropensityScore.from_formula(FORMULA, DATA).fit("cal").glm_results[arm]
    endog, exog, params = fit.model.endog, fit.model.exog, fit.params.to_numpy()
    steps, exact = np.empty((2, *exog.shape))
    for row in range(len(endog)):
        rest = CalibratedGLM(np.delete(endog, row), np.delete(exog, row, 0), Calibration(arm))
        steps[row] = np.linalg.solve(rest.hessian(params), rest.score(params))
        exact[row] = params - rest.fit().params
    found, hessian = fit.get_influence(), -fit.model.hessian(params)
    assert np.corrcoef(steps.ravel(), exact.ravel())[0, 1] > 0.99
    assert_allclose(found.d_params, steps, atol=1e-10)
    assert_allclose(found.params_one, params - steps)
    assert_allclose(found.dfbetas, steps / fit.bse.to_numpy(), atol=1e-9)
    assert_allclose(found.cooks_distance[0], (steps @ hessian * steps).sum(axis=1) / 4)
    assert (found.summary_frame()["cooks_d"][endog != arm] > 0).all()
    mean, moved = fit.mu, (exog * steps).sum(axis=1)
    assert_allclose(found.d_linpred, moved)
    assert_allclose(found.d_fittedvalues, mean * (1 - mean) * moved)
    scaled = moved / np.sqrt((exog @ fit.cov_params().to_numpy() * exog).sum(axis=1))
    assert_allclose([found.d_linpred_scaled, found.d_fittedvalues_scaled], [scaled, scaled])
    assert_allclose(fit.normalized_cov_params, np.linalg.inv(hessian))


def test_a_coefficient_that_runs_to_infinity_spoils_only_its_own_tests():
    data = DATA.assign(rare=1.0 * ((DATA["treatment"] == 1) & (DATA.index < 12)))
    with warns("separation"):
        fit = CalibratedGLM.from_formula(
            "treatment ~ x1 + rare", data, family=QuasiLogistic()
        ).fit()
    rest = sm.Logit.from_formula("treatment ~ x1", data.query("rare == 0"))
    expected = rest.fit(disp=0, cov_type="HC0").pvalues["x1"]
    assert_allclose(fit.t_test("x1, rare").pvalue, [expected, np.nan])
    assert_allclose(fit.wald_test("x1", scalar=True).pvalue, expected)


def test_pairwise_tests_of_a_factor_match_statsmodels():
    data, formula = DATA.assign(site=DATA["family"] % 3), "treatment ~ x1 + C(site)"
    ours = CalibratedGLM.from_formula(formula, data, family=QuasiLogistic()).fit()
    stock = sm.GLM.from_formula(formula, data, family=sm.families.Binomial()).fit(cov_type="HC0")
    found, expected = (fit.t_test_pairwise("C(site)").result_frame for fit in (ours, stock))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)
    assert_allclose(ours.predict(data.iloc[:3, ::-1]), stock.fittedvalues[:3])


RAW = DATA.assign(site=np.array(["a", "b", "c"])[DATA["family"] % 3])
TERMS = "center(x1) + bs(x2, df=3) + site"


@pytest.mark.parametrize("method", ["cal", "cal_ridge", "ml"])
def test_predict_takes_raw_data_by_name(method):
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {TERMS}", RAW).fit(method)
    new, expected = RAW.iloc[[9, 2], ::-1], score.scores[0].iloc[[9, 2]]
    fit = score.glm_results[0]
    stored = pickle.loads(pickle.dumps((score, fit)))
    for each in (fit, copy.deepcopy(fit), stored[0].glm_results[0], stored[1]):
        pd.testing.assert_series_equal(each.predict(new), expected, check_names=False)
    assert_allclose(expit(fit.predict(new, which="linear")), expected)
    assert_allclose(fit.predict(new.iloc[0]), expected.iloc[0])
    assert_allclose(fit.predict(new.iloc[0].to_dict()), expected.iloc[0])
    assert_allclose(fit.predict(new.to_dict("list")), expected)
    table = fit.get_prediction(new).summary_frame()
    pd.testing.assert_frame_equal(table, fit.get_prediction().summary_frame().iloc[[9, 2]])
    with pytest.raises(wsurv.DataError, match="did not see: 'd'"):
        fit.predict(new.assign(site="d"))
    with pytest.raises(wsurv.DataError, match="lack x2, site"):
        fit.predict(new[["x1"]])


def test_an_outcome_model_predicts_from_raw_data_too():
    fit = model(wsurv.SurvivalCurves, RAW, confounders=TERMS).fit("cal_lin").outcome_model(1, 3)
    assert_allclose(fit.predict(RAW)[RAW["treatment"] == 1], fit.fittedvalues)


def test_predict_takes_the_terms_by_name_or_in_order():
    fit = wsurv.PropensityScore(DATA["treatment"], DATA[["x1", "x2"]]).fit().glm_results[1]
    terms = fit.model.data.orig_exog
    matrix = terms.to_numpy()
    with_constant = sm.add_constant(DATA[["x1", "x2"]])
    for new in (terms, terms.iloc[:, ::-1], DATA, with_constant, matrix, pd.DataFrame(matrix)):
        assert_allclose(fit.predict(new), fit.fittedvalues)
    assert_allclose(fit.model.predict(fit.params, terms.iloc[:, ::-1]), fit.fittedvalues)
    for row in (matrix[0], list(matrix[0]), pd.Series(matrix[0]), terms.iloc[0, ::-1]):
        assert_allclose(fit.predict(row), fit.fittedvalues[0])
    with warns("columns_by_position"):
        assert_allclose(fit.predict(terms.set_axis(list("abc"), axis=1)), fit.fittedvalues)
    with pytest.raises(wsurv.DataError, match="lack x2"):
        fit.predict(terms.set_axis(["const", "z", "x1"], axis=1))
    with raises("bad_shape", wsurv.DataError, match="3 columns"):
        fit.predict(matrix[:, 1:])


def test_saving_without_data_keeps_predictions_from_terms(tmp_path):
    fit = wsurv.PropensityScore.from_formula(f"treatment ~ {TERMS}", RAW).fit().glm_results[1]
    terms, expected, residual = fit.model.data.orig_exog, fit.fittedvalues, fit.resid_pearson
    fit.save(tmp_path / "fit", remove_data=True)
    loaded = fit.load(tmp_path / "fit")
    assert_allclose(loaded.predict(terms), expected)
    for number in (RAW["x1"][0], residual[0], expected[0]):
        assert number.tobytes() not in (tmp_path / "fit").read_bytes()
    with raises("unknown_column", wsurv.DataError, match="formula"):
        loaded.predict(RAW)
