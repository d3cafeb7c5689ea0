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
    """Mark those of the pair's second arm whose score lies beyond the first arm's range.

    The score is the pair's own, or with `logistic` that of maximum likelihood on its terms. A
    calibrated score follows the noise in one arm, and so marks more subjects.
    """
    score, (own, other) = weighting.scores[pair], (weighting.rows[arm] for arm in pair)
    rows = np.append(own, other)
    logit = score.logit[rows]
    if logistic and score.basis is not None and weighting.probabilities is None:
        terms, member = take_rows(score.basis.design_operator, rows), weighting.arm[rows] == pair[0]
        weights, start = weighting.case_weights[rows], np.zeros(terms.shape[1])
        fit = minimize(QuasiLogistic(), member.astype(float), terms, weights, start, score.ridge)
        logit = terms @ fit.params
    members, others = logit[: len(own)], logit[len(own) :]
    # Subjects with equal terms must not be parted by rounding.
    return np.asarray((others < members.min() - 1e-9) | (others > members.max() + 1e-9))
