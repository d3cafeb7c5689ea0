"""Extreme subjects: whom to trim, what to cap, who lies beyond the overlap, and their leverage."""

import numpy as np
from scipy.special import expit

from wsurv._typing import Bools, Floats
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.glm.algebra import gram, inverse_root, penalty_matrix, squared_norms, take_rows
from wsurv.glm.families import QuasiLogistic
from wsurv.glm.newton import minimize

# With this many effective subjects for each term the leverage is small, so it is not checked.
AMPLE = 50


def score_arm(weighting: Weighting) -> int:
    """Return the arm whose propensity score is the most precise: the largest that has one.

    Of equally large arms it is the one whose weights vary least, whatever the arms are called.
    """

    def precision(arm: int) -> tuple[int, float]:
        weights = weighting.total[weighting.rows[arm]]
        return len(weights), weights.sum() ** 2 / (weights @ weights)

    return max(weighting.reweighted, key=precision)


def common_scores(weighting: Weighting, arm: int) -> Floats:
    """Return scores that do not depend on the arm that a subject is in, a row for each subject.

    With two arms that is the probability of treatment from the fit of `arm`, in one column. With
    more it is the probability of each arm.
    """
    if weighting.population.n_arms > 2:
        chances = weighting.arm_probabilities()
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))
    ((own, other),) = weighting.pairs_of(arm)
    return np.asarray(expit((own - other) * weighting.scores[own, other].logit))[:, None]


def capped(weighting: Weighting, quantile: float) -> Floats:
    """Return the weights, each capped at the `quantile` of the weights in its arm.

    Shares count sampling weights, so a subject who is drawn twice counts twice.
    """
    weights = weighting.weights.copy()
    for rows in weighting.rows:
        order = rows[np.argsort(weights[rows])]
        below = np.cumsum(weighting.case_weights[order])
        cap = weights[order[np.searchsorted(below, quantile * below[-1] * (1 - 1e-12))]]
        weights[rows] = np.minimum(weights[rows], cap)
    return weights


def beyond_overlap(weighting: Weighting, pair: Pair, *, logistic: bool) -> Bools:
    """Mark the subjects of the pair's second arm whose score is below all in the first arm.

    The score is the log odds of the first arm: the pair's own, or with `logistic` a
    maximum-likelihood refit on its terms. A calibrated score follows the noise in one arm, and so
    marks more subjects. The refit leaves out the terms that no lasso selected, which would add
    noise too.
    """
    score, (own, other) = weighting.scores[pair], (weighting.rows[arm] for arm in pair)
    rows = np.append(own, other)
    logit = score.logit[rows]
    if logistic and score.basis is not None and weighting.probabilities is None:
        terms, ridge = take_rows(score.basis.design_operator, rows), score.ridge
        if score.selected is not None:
            kept = np.append(True, np.isin(score.basis.design.names, score.selected))
            terms, ridge = terms[:, kept], None if ridge is None else ridge[kept]
        member, weights = 1.0 * (weighting.arm[rows] == pair[0]), weighting.case_weights[rows]
        fit = minimize(QuasiLogistic(), member, terms, weights, np.zeros(terms.shape[1]), ridge)
        logit = terms @ fit.params
    # The margin keeps rounding error from marking a subject who has the same terms as one in the
    # arm.
    return np.asarray(logit[len(own) :] < logit[: len(own)].min() - 1e-9)


def fitted_terms(weighting: Weighting) -> set[str] | None:
    """Return the terms of the weights' models, less any unselected ones; None for a lasso."""
    terms: set[str] = set()
    for score in weighting.scores.values():
        if score.basis is None:
            return None
        terms.update(score.basis.design.names if score.selected is None else score.selected)
    return terms


def mean_leverage(weighting: Weighting) -> float:
    """Return the subjects' leverage, averaged by what each adds to the variance of a contrast.

    The leverage is that of a regression on the terms within the subject's arm, weighted by the
    odds. Residuals from it are too small by about this share, and so are standard errors that
    are built on them. It is 0 in an arm that is not reweighted.
    """
    variance = leverage = 0.0
    for arm, rows in enumerate(weighting.rows):
        squares = (weighting.total[rows] / weighting.total[rows].sum()) ** 2
        variance += squares.sum()
        pairs = weighting.pairs_of(arm)
        for pair in pairs:
            # Overlap weights stay bounded where the odds do not.
            weights = weighting.total * (weighting.arm == arm)
            if weighting.estimand != "ato":
                weights = weighting.regression_weights(pair)
            terms, ridge = weighting.basis(pair).design_operator, weighting.scores[pair].ridge
            root = inverse_root(gram(terms, weights) + penalty_matrix(ridge, terms.shape[1]))
            leverage += squares @ (weights[rows] * squared_norms(terms, rows, root)) / len(pairs)
    return float(leverage / variance)
