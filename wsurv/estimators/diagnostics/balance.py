"""How well weights balance the arms, and what they cost."""

import itertools

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design

# A relative difference above this counts as imbalance.
IMBALANCE = 0.1


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def relative_difference(design: Design, arm: Ints, weights: Floats) -> Floats:
    """Return each term's absolute difference in weighted means over the pooled weighted SD.

    With more than two arms it is that of the pair that differs most. An arm without weight is
    left out.
    """
    moments = []
    for each in np.flatnonzero(np.bincount(arm, weights)):
        own = weights * (arm == each)
        mean, deviation = design.moments(own)
        moments.append((mean, deviation**2 / max(1 - 1 / effective_size(own), 1e-12)))
    differences = []
    for (first, one), (second, other) in itertools.combinations(moments, 2):
        difference, pooled = np.abs(second - first), np.sqrt((one + other) / 2)
        # A term that is constant within the arms has only rounding error for a spread.
        rounding = 1e-13 * (np.abs(first) + np.abs(second))
        constant = np.where(difference > rounding, np.inf, 0.0)
        differences.append(np.divide(difference, pooled, out=constant, where=pooled > rounding))
    return np.asarray(np.max(differences, axis=0))
