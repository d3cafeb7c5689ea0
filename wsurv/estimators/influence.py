"""The step from an estimand's per-subject term to influence, and from influence to variance.

An estimand supplies, for each subject of an arm, its derivative b in that subject's weight.
A weighting supplies an `InfluenceMap`, which also allows for how the weights were estimated.
Influence is scaled here as a plain derivative, so a variance is a sum of squares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class InfluenceMap:
    """The linear map ``b -> direct * b + spread * f' inverse sum(regression * b * f)``.

    `direct` and `regression` belong to the arm's `rows`; `spread` and the terms f, the rows of
    `basis`, to all subjects. With weights held fixed, `basis` has no columns. Where `centering`
    is set, the total influence is then taken off in those shares.
    """

    rows: Ints
    direct: Floats
    regression: Floats
    spread: Floats
    basis: Floats
    inverse: Floats
    centering: Floats | None = None

    def __call__(self, terms: Floats) -> Floats:
        """Map terms of shape (arm's subjects, m) to influence of shape (all subjects, m)."""
        padded = np.zeros((len(self.spread), terms.shape[1]))
        padded[self.rows] = self.regression[:, None] * terms
        influence = self.basis @ (self.inverse @ (self.basis.T @ padded))
        influence *= self.spread[:, None]
        influence[self.rows] += self.direct[:, None] * terms
        if self.centering is not None:
            influence -= np.outer(self.centering, influence.sum(axis=0))
        return influence

    def transposed(self, multipliers: Floats, *, centered: bool = True) -> Floats:
        """Return t with ``t' b == multipliers' self(b)`` for every b."""
        if centered and self.centering is not None:
            multipliers = multipliers - self.centering @ multipliers
        params = self.inverse @ (self.basis.T @ (self.spread[:, None] * multipliers))
        fitted = (self.basis @ params)[self.rows]
        return self.direct[:, None] * multipliers[self.rows] + self.regression[:, None] * fitted


def by_cluster(influence: Floats, cluster: Ints | None) -> Floats:
    """Sum the subjects' rows within each cluster."""
    if cluster is None:
        return influence
    if influence.ndim == 1:
        return np.bincount(cluster, influence).astype(float)
    return np.asarray(group_sums(cluster, np.ones(len(cluster))) @ influence)


def group_sums(group: Ints, weights: Floats, n_groups: int | None = None) -> sparse.csc_array:
    """Return the matrix that takes weighted sums of rows within each group."""
    shape = (n_groups or int(group.max()) + 1, len(group))
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), shape=shape)


def variance(influence: Floats, cluster: Ints | None) -> float:
    summed = by_cluster(influence, cluster)
    return float(summed @ summed)
