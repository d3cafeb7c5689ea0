"""The options of wsurv in the words of a paper."""

from collections.abc import Sequence

from wsurv.results.record import OutcomeFit

METHODS = {
    "unweighted": "no adjustment for confounding",
    "weighted": "weights that were given",
    "ml": "maximum-likelihood weights",
    "cal_lin": "calibrated weights",
    "cal_ridge": "relaxed calibrated weights",
    "cal": "calibrated weights with logistic outcome models",
    "refit": "weights calibrated on terms selected by lassos",
    "rcw": "weights from a calibration lasso",
    "rml": "weights from a logistic lasso",
    "rca": "a calibration lasso with an outcome lasso",
    "rcal_lin": "a calibration lasso with linear outcome lassos",
    "rcal": "a calibration lasso with logistic outcome lassos",
    "rcal_lin_group": "a calibration lasso with a linear outcome group lasso",
    "rcal_group": "a calibration lasso with a logistic outcome group lasso",
    "aipw": "doubly robust estimation",
    "aipw_cal": "doubly robust estimation with calibrated weights",
    "ipw": "weights for treatment and censoring",
    "ice": "standardisation over a model of the hazard",
}

# How the estimators that do more than weight come to their estimates.
ESTIMATORS = {
    "cal": "augmented by a logistic regression of the outcome at each time",
    "rca": "augmented by one linear lasso of the outcome in each reweighted arm",
    "rcal_lin": "augmented by a linear lasso of the outcome at each time",
    "rcal": "augmented by a logistic lasso of the outcome at each time",
    "rcal_lin_group": "augmented by a linear group lasso of the outcome over time",
    "rcal_group": "augmented by a logistic group lasso of the outcome over time",
}
_BOTH = "with pooled logistic models of the hazards of the event and of censoring in each arm"
WITH_HAZARD_MODELS = {
    "aipw": f"augmented inverse-probability weighting, {_BOTH}",
    "aipw_cal": f"calibrated augmented inverse-probability weighting, {_BOTH}",
    "ipw": "weighting for both treatment and censoring, with a pooled logistic model of the "
    "hazard of censoring in each arm",
    "ice": "standardising a pooled logistic model of the hazard of the event in each arm",
}

_LEVERAGE = ", with an HC3 correction for leverage"
_CALIBRATED = "a sandwich estimator that allows for the calibration of the weights"
_STACKED = "a sandwich estimator that allows for the estimation of the weights"
_AIPW = "the estimator's influence function, with the fitted models taken as known"
# Each variance's name, and where its standard errors come from.
VARIANCES = {
    "model_based": ("Model-based", "a model-based formula that takes any weights as fixed"),
    "survival_naive": ("Naive", "the classical formula, which reads any weights as counts"),
    "survival_robust": ("Robust", "a sandwich estimator that takes any weights as fixed"),
    "stacked": ("Stacked", _STACKED),
    "stacked_hc3": ("Stacked HC3", _STACKED + _LEVERAGE),
    "calibrated": ("Calibrated", _CALIBRATED),
    "calibrated_hc3": ("Calibrated HC3", _CALIBRATED + _LEVERAGE),
    "aipw": ("Influence-function", _AIPW),
    "aipw_hc3": ("Influence-function HC3", _AIPW + _LEVERAGE),
}

CHECKS = {
    "positivity": "Positivity: share of the population beyond an arm's range",
    "means": "Means: largest standardised difference",
    "distributions": "Distributions: gap between the arms at a cut point",
    "scores agree": "Agreement of the arms' propensity scores: P value",
    "largest weight": "Largest weight: share of its arm",
    "effective size": "Effective sample size",
    "leverage": "Leverage of the subjects on the weights",
    "variance": "Suitability of the variance",
    "events": "Effective number of events",
    "censoring": "Censoring unrelated to covariates: P value",
    "entry": "Entry unrelated to prognosis: P value",
}


def variance(record: OutcomeFit) -> str:
    name = VARIANCES[record.cov_type][0]
    return f"{name[0].lower()}{name[1:]} variance"


def estimand(record: OutcomeFit, arms: Sequence[str]) -> str:
    """Name the effect that a fit with a propensity score estimates."""
    code, target = record.weighting.estimand, record.weighting.population.arms
    if code in ("att", "atc"):
        return f"the average effect in the arm {arms[target[0]]} ({code.upper()})"
    population = "all subjects analysed" if code == "ate" else "the overlap population"
    return f"the average effect in {population} ({code.upper()})"
