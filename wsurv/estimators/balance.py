"""How well weights balance the arms, and what they cost."""

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.inputs.design import Design

# A relative difference above this counts as imbalance.
IMBALANCE = 0.1


def effective_size(weights: Floats) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def relative_difference(design: Design, arm: Ints, weights: Floats) -> Floats:
    """Return each term's absolute difference in weighted means over the pooled weighted SD."""
    means, variances = [], []
    for own in (weights * (arm == 0), weights * (arm == 1)):
        mean, deviation = design.moments(own)
        means.append(mean)
        variances.append(deviation**2 / max(1 - 1 / effective_size(own), 1e-12))
    difference, pooled = np.abs(means[1] - means[0]), np.sqrt((variances[0] + variances[1]) / 2)
    # A term that is constant within the arms has only rounding error for a spread.
    rounding = 1e-13 * (np.abs(means[0]) + np.abs(means[1]))
    constant = np.where(difference > rounding, np.inf, 0.0)
    return np.divide(difference, pooled, out=constant, where=pooled > rounding)
