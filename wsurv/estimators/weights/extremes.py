"""Extreme scores and weights: whom to trim, what to cap, and events beyond the overlap."""

import numpy as np
from scipy.special import expit

from wsurv._typing import Bools, Floats
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.glm.algebra import take_rows
from wsurv.glm.families import QuasiLogistic
from wsurv.glm.newton import minimize


def score_arm(weighting: Weighting) -> int:
    """Return the largest arm with a score of its own, which is the most precise.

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
    """Cap each arm's weights at the least of them that a share `quantile` does not exceed.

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
    """Mark those of the pair's second arm who are less likely to be in the first than anyone in it.

    The score is the pair's own, or with `logistic` that of maximum likelihood on its terms. A
    calibrated score follows the noise in one arm, and so marks more subjects. So would the many
    terms that no lasso selected, which are left out.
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
    # Subjects with equal terms must not be parted by rounding.
    return np.asarray(logit[len(own) :] < logit[: len(own)].min() - 1e-9)
