"""The options and checks of wsurv in the words of a journal article."""

from collections.abc import Sequence
from typing import NamedTuple

from wsurv.core.notes import Names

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


class Variance(NamedTuple):
    """A variance's name, the formula behind it, and how that treats any weights."""

    name: str
    formula: str
    weights: str = ""


_SANDWICH, _HC3 = "a sandwich estimator", "a sandwich estimator with an HC3 correction for leverage"
_FIXED, _ESTIMATED = "takes the weights as fixed", "allows for the estimation of the weights"
_INFLUENCE, _KNOWN = "the estimator's influence function", "takes the fitted models as known"
VARIANCES = {
    "model_based": Variance("Model-based", "a model-based formula", _FIXED),
    "survival_naive": Variance("Naive", "the classical formula", "reads the weights as counts"),
    "survival_robust": Variance("Robust", _SANDWICH, _FIXED),
    "stacked": Variance("Stacked", _SANDWICH, _ESTIMATED),
    "stacked_hc3": Variance("Stacked HC3", _HC3, _ESTIMATED),
    "calibrated": Variance("Calibrated", _SANDWICH, _ESTIMATED),
    "calibrated_hc3": Variance("Calibrated HC3", _HC3, _ESTIMATED),
    "aipw": Variance("Influence-function", _INFLUENCE, _KNOWN),
    "aipw_hc3": Variance("Influence-function HC3", f"{_INFLUENCE} with an HC3 correction", _KNOWN),
}


class CheckWords(NamedTuple):
    """What a check is of, and what its failure means."""

    subject: str
    failure: str


CHECKS = {
    "positivity": CheckWords("positivity", "part of the population had no counterpart in an arm"),
    "means": CheckWords(
        "balance of means", "the means of some covariates still differed between the arms"
    ),
    "distributions": CheckWords(
        "balance of distributions",
        "the distributions of some covariates still differed between the arms",
    ),
    "scores agree": CheckWords(
        "agreement of the arms' propensity scores",
        "the propensity scores fitted for each arm disagreed, so their model may lack terms",
    ),
    "largest weight": CheckWords("largest weight", "one subject carried much of an arm's weight"),
    "effective size": CheckWords(
        "effective sample size", "a few subjects carried most of an arm's weight"
    ),
    "subjects": CheckWords("number of subjects", "an arm had very few subjects"),
    "events beyond overlap": CheckWords(
        "overlap where events occur",
        "many events were in subjects without a counterpart in another arm",
    ),
    "effective at risk": CheckWords(
        "weights over follow-up", "a few subjects carried the curves late in follow-up"
    ),
    "late events": CheckWords(
        "weights of the events", "a few late events carried much of a hazard ratio"
    ),
    "stopping determined": CheckWords(
        "positivity of remaining in follow-up", "the covariates nearly determined who stopped"
    ),
    "lapses": CheckWords(
        "timing of lapses",
        "it was assumed, and not known, whether subjects could stop between visits",
    ),
    "mean weight": CheckWords(
        "mean stabilised weight",
        "those who remained did not stand for all who would have been at risk",
    ),
    "balance by period": CheckWords(
        "balance within periods of follow-up",
        "in part of follow-up, those who remained differed from all who could have stopped",
    ),
    "follow-up balance": CheckWords(
        "balance over follow-up",
        "those who remained still differed from all who could have stopped",
    ),
    "leverage": CheckWords(
        "leverage on the weights", "the weights had too many terms for this variance"
    ),
    "variance": CheckWords("suitability of the variance", "the variance did not suit the data"),
    "events": CheckWords("number of events", "an arm had few events"),
    "clusters": CheckWords("number of clusters", "there were few clusters"),
    "degrees of freedom": CheckWords(
        "degrees of freedom", "the clusters left few degrees of freedom"
    ),
    "censoring": CheckWords(
        "independent censoring", "censoring depended on covariates, which may bias the estimates"
    ),
    "entry": CheckWords(
        "independent entry",
        "the time of entry was related to prognosis, which may bias the estimates",
    ),
}


class Quoting(NamedTuple):
    """Names in quotation marks, or "In the arm Smoker: No censoring depends" would mislead."""

    names: Names

    def label(self, arm: int) -> str:
        return quoted(self.names.label(arm))

    def cause_label(self, code: int) -> str:
        return quoted(self.names.cause_label(code))

    def term_label(self, term: str) -> str:
        name = self.names.term_label(term)
        return quoted(name) if set(name) & set(":,") else name


def quoted(name: str) -> str:
    return f"\u201c{name}\u201d"


def joined(words: Sequence[str]) -> str:
    """Write a list as "a, b and c", with semicolons if its items have commas."""
    if len(words) < 2:
        return "".join(words)
    if any(", " in word for word in words):
        return f"{'; '.join(words[:-1])}; and {words[-1]}"
    return f"{', '.join(words[:-1])} and {words[-1]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def within_sentence(text: str) -> str:
    return text[:1].lower() + text[1:]
