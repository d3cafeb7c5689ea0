"""The t distribution for a variance that is summed over few clusters.

Such a variance is too small on average, since residuals are taken around estimates from the same
clusters, and it is noisy. The size of both faults is computed under a working model, in which the
outcome is just an independent random effect of each cluster in each arm. The bias gives a factor
for the standard error, and the noise gives Satterthwaite's degrees of freedom, in the manner of
Bell and McCaffrey. So unequal clusters, and confounders that describe whole clusters, widen the
interval.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from wsurv._typing import Floats, Ints
from wsurv.core.sampling import SamplingDesign, group_sums
from wsurv.estimators.few_events import small_sample_weight
from wsurv.estimators.influence import InfluenceMap

# The correction applies in full if some arm has at most 30 effective clusters, and fades to none
# once every arm has 60.
FEW_CLUSTERS = 30, 60
# In a stratified survey, the correction applies as far as an arm is concentrated in few clusters.
# Each pair gives the value up to which it applies in full, and that at which it ends. They are for
# the arm's effective number of clusters, for that number as a share of all clusters, and for the
# share of the arm's weight that the other arms match in the same clusters.
_FEW_FILLED, _SMALL_SHARE, _LITTLE_MATCHED = (20, 30), (0.25, 0.35), (0.25, 0.5)


@dataclass(frozen=True)
class StudentT:
    """The distribution of an error over its standard error: `scale` times Student's t.

    The default is the normal. `df` is NaN where the clusters leave no variance to estimate.
    """

    df: float = np.inf
    scale: float = 1.0

    @property
    def is_normal(self) -> bool:
        return self.df == np.inf

    def critical(self, alpha: Floats | float) -> Any:
        """Return the multiple of the standard error that a two-sided interval reaches."""
        level = 1 - alpha / 2
        return ndtri(level) if self.is_normal else self.scale * stdtrit(self.df, level)

    def pvalue(self, z: Floats | float) -> Floats:
        below = -np.abs(z) / self.scale
        return np.asarray(2 * (ndtr(below) if self.is_normal else stdtr(self.df, below)))


NORMAL = StudentT()


def clusters_by_arm(cluster: Ints, rows: Sequence[Ints]) -> list[int]:
    return [int(np.count_nonzero(np.bincount(cluster[own]))) for own in rows]


def effective_clusters(cluster: Ints) -> float:
    """Count the equal clusters that would give a variance the same degrees of freedom."""
    squares = np.bincount(cluster).astype(float) ** 2
    return float(squares.sum() ** 2 / (squares @ squares))


def concentration(cluster: Ints, weights: Floats, rows: Ints) -> float:
    """Return how far the arm of these `rows` is concentrated in few clusters, from 0 to 1.

    It is concentrated if a small share of a survey's clusters holds most of its sampling `weights`,
    or if the other arms lie in other clusters. If each subject is a cluster, the answer is 0.
    """
    everyone = np.bincount(cluster, weights)
    if len(everyone) == len(cluster):
        return 0.0
    own = np.bincount(cluster[rows], weights[rows], len(everyone))
    shares, others = own / own.sum(), everyone - own
    filled = np.asarray(1 / (shares @ shares))
    # If treatment changes over follow-up, every subject may have been in this arm.
    rest = others / others.sum() if len(rows) < len(cluster) else shares
    matched = np.minimum(shares, rest).sum()
    confined = max(
        small_sample_weight(filled / len(everyone), *_SMALL_SHARE),
        small_sample_weight(matched, *_LITTLE_MATCHED),
    )
    return float(confined * small_sample_weight(filled, *_FEW_FILLED))


@dataclass(frozen=True, eq=False)
class ClusterResponse:
    """An arm's weighted mean and each cluster's influence on it, as linear in cluster effects.

    The mean is ``shares @ effects``, and the influence ``(diag(own) + left @ right.T) @ effects``.
    """

    shares: Floats
    own: Floats
    left: Floats
    right: Floats

    @classmethod
    def of(cls, cluster: Ints, weights: Floats, influence: InfluenceMap) -> "ClusterResponse":
        """`weights` are those of all subjects, and `influence` is the arm's map."""
        rows, size = influence.rows, int(cluster.max()) + 1
        total = weights[rows].sum()
        shares, own = (
            np.bincount(cluster[rows], values, size) / total
            for values in (weights[rows], influence.direct)
        )
        slope, lefts, rights = np.zeros(len(cluster)), [np.empty((size, 0))], [np.empty((size, 0))]
        for fit in influence.fitted:
            slope[rows] = fit.slope / total
            terms = fit.basis.design_operator[:]
            lefts.append(group_sums(cluster, fit.residual) @ terms)
            rights.append(group_sums(cluster, slope) @ terms)
        # Any prognostic score is taken as given.
        inverse = influence.inverse[:, : len(influence.inverse)]
        left, right = np.hstack(lefts) @ inverse, np.hstack(rights)
        # The effects are taken around their mean.
        left = np.column_stack([left, -own - left @ right.sum(axis=0)])
        right = np.column_stack([right, shares])
        if influence.centering is not None:
            right = np.column_stack([right, own + right @ left.sum(axis=0)])
            left = np.column_stack([left, -np.bincount(cluster, influence.centering)])
        return cls(shares, own, left, right)

    def covariance(self) -> tuple[Floats, Floats, Floats]:
        """Return d, P and Q, where ``diag(d) + P @ Q.T`` is the covariance of the influence."""
        crossed = self.own[:, None] * self.right
        squared = self.left @ (self.right.T @ self.right)
        return (
            self.own**2,
            np.hstack([crossed, self.left]),
            np.hstack([self.left, crossed + squared]),
        )


def cluster_t(arms: Sequence[ClusterResponse], weight: float, design: SamplingDesign) -> StudentT:
    """Return the t distribution for an arm or a contrast. `weight` 1 is the full correction.

    The variance is a quadratic form ``u' A u`` in the clusters' influence u, whose covariance is C.
    Its mean is the trace of ``A C``, and half its variance is the trace of ``A C A C``.
    """
    diagonals, lefts, rights = zip(*(arm.covariance() for arm in arms), strict=True)
    diagonal, left, right = np.sum(diagonals, axis=0), np.hstack(lefts), np.hstack(rights)
    centered = design.covariance_weights(left)
    inner = right.T @ centered
    expected = diagonal.sum() + np.trace(inner)
    crossed = (centered * design.covariance_weights(right)).sum(axis=1)
    noise = diagonal @ (diagonal + 2 * crossed) + (inner * inner.T).sum()
    most = np.inf
    if design.strata is not None:
        # A has a diagonal of ones, and -1 / (n - 1) between two of a stratum's n clusters.
        stratum, most = design.cluster_stratum, design.degrees_of_freedom
        others = np.bincount(stratum, diagonal)[stratum] - diagonal
        noise += diagonal @ (others / (design.strata.n_clusters[stratum] - 1) ** 2)
    true = sum(arm.shares @ arm.shares for arm in arms)
    if expected < 1e-6 * true:
        return StudentT(np.nan)
    df, scale = max(expected**2 / noise, 1), max(true / expected, 1) ** (weight / 2)
    return StudentT(float(min(1 / (weight / df + (1 - weight) / most), most)), float(scale))
