"""Limits and p-values that hold for several comparisons at once.

Both classes take the covariance of the comparisons at each time. `each` returns the alpha to use
for each comparison, so that all intervals cover together with probability 1 - alpha. `overall`
adjusts the p-values of one comparison for the others.
"""

import functools

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtr, ndtri

from wsurv._typing import Floats


class Sidak:
    """Treats the comparisons as independent, which is cautious whatever their correlation."""

    def __init__(self, covariance: Floats) -> None:
        self._size = covariance.shape[-1]

    def each(self, alpha: float) -> float:
        return float(-np.expm1(np.log1p(-alpha) / self._size))

    def overall(self, pvalues: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return -np.expm1(self._size * np.log1p(-pvalues))


class LargestError:
    """The largest of several correlated normal errors, as in Dunnett's and Tukey's methods.

    Independent normal errors are a chi-distributed length times a random direction. So the tail of
    the largest error is a mean of chi-squared tails over many fixed directions. For each time, this
    stores the number of independent errors, and the largest error in each direction at length 1.
    """

    def __init__(self, covariance: Floats) -> None:
        self._times = [_largest_errors(matrix) for matrix in covariance]

    def each(self, alpha: float) -> Floats:
        critical = [
            brentq(lambda z, row=row: _beyond(z, *row) - alpha, 0, 40) for row in self._times
        ]
        return np.minimum(2 * ndtr(-np.array(critical)), alpha)

    def overall(self, pvalues: Floats) -> Floats:
        deviates = -ndtri(np.broadcast_to(pvalues, len(self._times)) / 2)
        adjusted = [_beyond(z, *row) for z, row in zip(deviates, self._times, strict=True)]
        return np.maximum(adjusted, pvalues)


def _beyond(z: float, dimension: int, largest: Floats) -> float:
    return float(chdtrc(dimension, (z / largest) ** 2).mean())


def _largest_errors(covariance: Floats) -> tuple[int, Floats]:
    """Return the rank of `covariance`, and the largest standardised error in each direction.

    A comparison without a variance counts as independent of the others, which is cautious.
    """
    variances = np.diag(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, np.nan))
    correlation = np.nan_to_num(covariance / scale / scale[:, None])
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9][:, ::-1]
    # The signs of eigenvectors are arbitrary. Fix them by a rule that ignores the order of the
    # arms, so that the answer does too.
    loadings = loadings * np.where(loadings[:, 0] ** 3 @ loadings < 0, -1, 1)
    dimension = loadings.shape[1]
    return dimension, np.abs(_directions(dimension) @ loadings.T).max(axis=1)


@functools.cache
def _directions(dimension: int) -> Floats:
    from scipy.stats import qmc  # slow to import, and seldom needed

    points = ndtri(qmc.Sobol(dimension, scramble=False).random(4096) + 0.5 / 4096)
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
