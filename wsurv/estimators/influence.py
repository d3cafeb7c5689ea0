"""The step from an estimand's per-subject term to influence, and from influence to variance.

An estimand supplies, for each subject of an arm, its derivative b in that subject's weight.
A weighting supplies an `InfluenceMap`, which also allows for how the weights were estimated.
Influence is scaled here as a plain derivative, so a variance is a sum of squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.sampling import group_sums
from wsurv.glm.basis import Basis


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One fitted vector of propensity coefficients, for the terms f in the rows of `basis`."""

    # For the arm's subjects: how their weights move with these log odds.
    slope: Floats
    # For all subjects: their residuals in the equation that the coefficients solve.
    residual: Floats
    basis: Basis


@dataclass(frozen=True, eq=False)
class InfluenceMap:
    """The linear map ``b -> direct * b + residual * f' inverse sum(slope * b * f)``.

    `direct` belongs to the arm's `rows`. The second part runs over all `fitted` coefficients, end
    to end, and is absent if the weights are held fixed. Where `centering` is set, the total
    influence is then taken off in those shares.
    """

    nobs: int
    rows: Ints
    direct: Floats
    fitted: tuple[Coefficients, ...] = ()
    inverse: Floats = field(default_factory=lambda: np.empty((0, 0)))
    centering: Floats | None = None

    def _solved(self, moments: Sequence[Floats]) -> list[Floats]:
        """Multiply by `inverse`, and part the answer as `moments` were parted."""
        if not moments:
            return []
        cuts = np.cumsum([len(part) for part in moments])[:-1]
        return np.split(self.inverse @ np.vstack(moments), cuts)

    def __call__(self, terms: Floats) -> Floats:
        """Map terms of shape (arm's subjects, m) to influence of shape (all subjects, m)."""
        influence = np.zeros((self.nobs, terms.shape[1]))
        moments = []
        for fit in self.fitted:
            influence[self.rows] = fit.slope[:, None] * terms
            moments.append((influence.T @ fit.basis.design_operator).T)
        influence[self.rows] = self.direct[:, None] * terms
        for fit, params in zip(self.fitted, self._solved(moments), strict=True):
            influence += fit.residual[:, None] * (fit.basis.design_operator @ params)
        if self.centering is not None:
            influence -= np.outer(self.centering, influence.sum(axis=0))
        return influence


def by_cluster(influence: Floats, cluster: Ints | None) -> Floats:
    """Sum the subjects' rows within each cluster."""
    if cluster is None:
        return influence
    if influence.ndim == 1:
        return np.bincount(cluster, influence).astype(float)
    return np.asarray(group_sums(cluster, np.ones(len(cluster))) @ influence)
