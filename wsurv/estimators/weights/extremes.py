"""Extreme weights: the score that subjects are trimmed by, and weights with a cap."""

import numpy as np
from scipy.special import expit

from wsurv._typing import Floats
from wsurv.estimators.weights.weighting import Weighting


def score_arm(weighting: Weighting) -> int:
    """Return the largest arm with a score of its own, which is the most precise."""
    return max(weighting.reweighted, key=lambda arm: len(weighting.rows[arm]))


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
