"""What to use in place of the names and keywords of statsmodels' PHReg that wsurv lacks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from wsurv.exceptions import DataError


class Unavailable(DataError, AttributeError):
    """A part of statsmodels that does not hold for this fit. To ``hasattr`` it is absent."""

    def __init__(self, message: str = "") -> None:
        DataError.__init__(self, message)


def unavailable(name: str, reason: str) -> Unavailable:
    return Unavailable(f"{name} is not available: {reason}").coded("not_available", name=name)


def _by_name(advice: Mapping[str, str]) -> dict[str, str]:
    return {name: text for names, text in advice.items() for name in names.split()}


KEYWORDS = _by_name(
    {
        "status entry endog": "Name the outcome in the formula: Surv(time, event) ~ treatment, or "
        "Surv(entry, exit, event) ~ treatment. As arrays, pass time, event, treatment and exog.",
        "exog covariates": "Pass the covariates as confounders=.",
        "strata": "For a few large strata, such as sites, add C(site) to the confounders. Only for "
        "many small ones, such as matched sets, pass cluster=. The strata of a survey are "
        "sampling_strata=.",
        "groups cov_kwds": "Pass cluster= where you build the model.",
        "freq_weights": "For counts of identical subjects, repeat the rows, as in "
        'data.loc[data.index.repeat(data["count"])].reset_index(). The weights of a survey are '
        "sampling_weights=.",
        "weights var_weights case_weights": "The weights of a survey are sampling_weights=. An "
        "outcome model takes inverse-probability weights of your own as weights=.",
        "emulate": "Pass it to from_formula of SurvivalCurves, HazardRatio or CumulativeIncidence. "
        "The models of AIPWSurvivalCurves and PropensityScore know only baseline.",
        "ties": "Leave it out: ties always follow Breslow, as by default in PHReg.",
        "offset": "To test a given log hazard ratio, call wald_test(value=) on the results.",
        "start_params maxiter disp tol": "Leave it out: the solvers need no settings.",
        "refit L1_wt": 'The penalty is the lasso. An outcome model has method="refit" by default.',
        "xname yname title": "For your own words, call labelled(outcome=, arms=) before summary().",
        "use_t use_f scalar cov_p invcov df_constraints": "Leave it out: a test takes its "
        "variance and its distribution from the fit. Choose the variance with fit(cov_type=).",
        "r_matrix column scale other": "For contrasts of the arms, use a hazard ratio's t_test().",
        "cols": "Choose the rows of the returned table with .loc.",
        "seed random_state": "Seed random draws with rng=.",
        "level conf_level": "Pass alpha=, which is 0.05 for 95% intervals.",
    }
)

_CURVES = "fit SurvivalCurves to the same formula, and use its survival(times)."
_LIKELIHOOD = "a weighted fit has no likelihood. Test with wald_test() on the results."
_RESIDUALS = (
    "the results of HazardRatio have each subject's influence, and check the model with "
    "proportional_hazards_test() and plot_hazard_ratio()."
)
_PREDICTION = {
    "predict get_prediction get_distribution": "the estimates are for whole arms, not for "
    f"subjects. For each arm's survival, {_CURVES}",
    "baseline_cumulative_hazard baseline_cumulative_hazard_function": "each arm has a curve of its "
    f"own, whose cumulative hazard is -log(survival). For it, {_CURVES}",
    "martingale_residuals schoenfeld_residuals score_residuals": _RESIDUALS,
    "weighted_covariate_averages": "balance_table() of the results has the weighted means.",
}
_OF_ANY_RESULTS = {
    "save load remove_data": "store the results with pickle.dump, and read them with pickle.load. "
    "They hold the data. To share the numbers alone, use summary().as_csv().",
    "summary2": "use summary(), whose tables are DataFrames.",
    "covariance_type": "use cov_type.",
    "groups df_model df_resid use_t k_constant scale initialize": "summary() describes the fit, "
    "with any clusters and degrees of freedom.",
}
_OF_OUTCOMES = _PREDICTION | _OF_ANY_RESULTS | {"llf llnull aic bic": _LIKELIHOOD}
_COEFFICIENTS = (
    "standard_errors normalized_cov_params t_test f_test wald_test_terms t_test_pairwise"
)

OF_MODELS = _by_name(
    _PREDICTION
    | {
        "loglike score hessian information breslow_loglike breslow_gradient breslow_hessian "
        "efron_loglike efron_gradient efron_hessian": _LIKELIHOOD,
        "data endog exog status entry strata offset groups surv formula missing ties nobs df_model "
        "df_resid k_constant initialize robust_covariance params summary": "call fit(). Its "
        "results describe the data and the fit in summary(), and count the rows in flow_table().",
    }
)
OF_HAZARD_RATIOS = _by_name(
    _OF_OUTCOMES
    | {
        "standard_errors": "use bse.",
        "normalized_cov_params": "use cov_params().",
        "f_test": "use wald_test(), which refers to an F distribution where that is needed.",
        "wald_test_terms": "the treatment is the only term, and wald_test() tests it.",
        "t_test_pairwise": 'use hazard_ratio(pairs="all", simultaneous=True).',
    }
)
OF_CURVES = _by_name(
    _OF_OUTCOMES
    | {
        f"params bse tvalues pvalues conf_int cov_params {_COEFFICIENTS}": "curves have no "
        "coefficients. Compare the arms with contrast(times) or wald_test(times), or fit "
        "HazardRatio."
    }
)
OF_SCORES = _by_name(
    _OF_ANY_RESULTS
    | {
        f"llf llnull aic bic cov_params wald_test get_prediction get_margeff {_COEFFICIENTS}": (
            "use the statsmodels results in glm_results, which has those of each arm's model."
        ),
        "fittedvalues": "use scores.",
    }
)


class AdvisesOnNames:
    """A class whose error for one of statsmodels' names says what to use in its place."""

    _instead: ClassVar[Mapping[str, str]] = OF_MODELS

    # A type checker that saw this method would accept any attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in self._instead and not hasattr(type(self), name):
                raise unavailable(name, self._instead[name])
            # Look again, to raise Python's own error or that of a property which refuses.
            return object.__getattribute__(self, name)
