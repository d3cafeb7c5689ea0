"""The options and checks of wsurv in the words of a journal article."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from wsurv.core.notes import Names
from wsurv.estimators.variances import Approach

_SANDWICH = "a sandwich estimator"
_FIXED, _ESTIMATED = "takes the weights as fixed", "allows for the estimation of the weights"
# The formula behind a variance, and what it does with any weights.
APPROACHES = {
    Approach.EFFECTIVE_SIZE: ("a model-based formula", _FIXED),
    Approach.COUNTS: ("the classical formula", "reads the weights as counts"),
    Approach.FIXED_WEIGHTS: (_SANDWICH, _FIXED),
    Approach.LIKELIHOOD_FIT: (_SANDWICH, _ESTIMATED),
    Approach.CALIBRATED_FIT: (_SANDWICH, _ESTIMATED),
    Approach.KNOWN_MODELS: (
        "the estimator's influence function",
        "takes the fitted models as known",
    ),
}


class CheckWords(NamedTuple):
    """What a check is of, and what its failure means: templates for the cohort's `words`."""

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
    "largest weight": CheckWords("largest weight", "one {subject} carried much of an arm's weight"),
    "effective size": CheckWords(
        "effective sample size", "a few {subjects} carried most of an arm's weight"
    ),
    "subjects": CheckWords("number of {subjects}", "an arm had very few {subjects}"),
    "missed confounding": CheckWords(
        "confounding that the prognostic score misses",
        "terms left out of balance predicted an arm's events, so its estimates may be biased",
    ),
    "events beyond overlap": CheckWords(
        "overlap where events occur",
        "many events were in {subjects} without a counterpart in another arm",
    ),
    "effective at risk": CheckWords(
        "weights over follow-up", "a few {subjects} carried the curves late in follow-up"
    ),
    "late events": CheckWords(
        "weights of the events", "a few late events carried much of a hazard ratio"
    ),
    "stopping determined": CheckWords(
        "positivity of {remaining}", "the covariates nearly determined who {stopped}"
    ),
    "lapses": CheckWords(
        "timing of lapses",
        "it was assumed, and not known, whether subjects could stop between visits",
    ),
    "starters": CheckWords(
        "number who started in the grace period",
        "very few people carried a row of the grace period",
    ),
    "balance as grace ends": CheckWords(
        "balance as the grace period ended", "the arms differed as the grace period ended"
    ),
    "mean weight": CheckWords(
        "mean stabilised weight",
        "those who remained did not stand for all who would have been at risk",
    ),
    "balance by period": CheckWords(
        "balance within periods of follow-up",
        "in part of follow-up, those who remained differed from all who could have {stopped}",
    ),
    "follow-up balance": CheckWords(
        "balance over follow-up",
        "those who remained still differed from all who could have {stopped}",
    ),
    "leverage": CheckWords(
        "leverage on the weights", "the weights had too many terms for this variance"
    ),
    "variance": CheckWords("suitability of the variance", "the variance did not suit the data"),
    "events": CheckWords("number of events", "an arm had few events"),
    "clusters": CheckWords("number of clusters", "there were few clusters"),
    "degrees of freedom": CheckWords(
        "degrees of freedom", "the {clusters} left few degrees of freedom"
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
    """Puts the names of arms and causes in quotation marks.

    Without them, a sentence such as "In the arm Smoker: No censoring depends on ..." would mislead.
    """

    names: Names

    @property
    def words(self) -> Mapping[str, str]:
        return self.names.words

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
