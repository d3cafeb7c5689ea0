"""Weighted multinomial logistic regression of the arm, on arrays.

Coefficients have a row for each arm but the reference, arm 0. In a flat vector or a matrix,
those rows follow one another.
"""

import itertools
import math

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.glm.algebra import Matrix, gram
from wsurv.glm.families import Loss
from wsurv.glm.newton import Solution, minimize


def fit_multinomial(arm: Ints, exog: Floats, weights: Floats) -> Solution:
    """Maximise the weighted likelihood. `exog` is standardised, and starts with a column of ones.

    Every arm up to the largest in `arm` must carry weight.
    """
    totals = np.bincount(arm, weights)
    start = np.zeros((len(totals) - 1, exog.shape[1]))
    start[:, 0] = np.log(totals[1:] / totals[0])
    return minimize(Multinomial(), arm, exog, weights, start)


def log_probabilities(linear: Floats) -> Floats:
    """Return each arm's log probabilities as a row, given the log odds against arm 0."""
    logs = np.vstack([np.zeros(linear.shape[1]), linear])
    logs -= logs.max(axis=0)
    logs -= np.log(np.exp(logs).sum(axis=0))
    return logs


def information(probabilities: Floats, exog: Floats, weights: Floats) -> Floats:
    """Return minus the Hessian of the log likelihood. `probabilities` has a row for each arm."""
    return Multinomial().information(exog, weights * _pair_products(probabilities))


def _pair_products(probabilities: Floats) -> Floats:
    first, second = np.triu_indices(len(probabilities), 1)
    return probabilities[first] * probabilities[second]


class Multinomial(Loss):
    """Minus the log probability of a subject's own arm.

    The curvature has a row for each pair of arms: the product of their probabilities.
    """

    floor = -1e-9

    def loss(self, endog: Ints, linear: Floats) -> Floats:
        return -log_probabilities(linear)[endog, np.arange(len(endog))]

    def derivatives(self, endog: Ints, linear: Floats) -> tuple[Floats, Floats]:
        probabilities = np.exp(log_probabilities(linear))
        members = endog == np.arange(1, len(probabilities))[:, None]
        return probabilities[1:] - members, _pair_products(probabilities)

    def information(self, exog: Matrix, curvature: Floats) -> Floats:
        # Summing over pairs, and not taking p - p**2, loses nothing where p is almost 1.
        n_arms, n_terms = math.isqrt(2 * len(curvature)) + 1, exog.shape[1]
        blocks = np.zeros((n_arms, n_terms, n_arms, n_terms))
        for (a, b), weights in zip(
            itertools.combinations(range(n_arms), 2), curvature, strict=True
        ):
            pair = gram(exog, weights)
            blocks[a, :, a] += pair
            blocks[b, :, b] += pair
            blocks[a, :, b] = blocks[b, :, a] = -pair
        return blocks[1:, :, 1:].reshape((n_arms - 1) * n_terms, -1)
