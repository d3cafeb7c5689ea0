"""The sampling design, which turns the subjects' influence on estimates into a covariance.

A subject's influence is their first-order contribution to the error of an estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints


def group_sums(group: Ints, weights: Floats, n_groups: int | None = None) -> sparse.csc_array:
    """Return the matrix that takes weighted sums of rows within each group."""
    shape = (n_groups or int(group.max()) + 1, len(group))
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), shape=shape)


@dataclass(frozen=True, eq=False)
class Strata:
    """Each subject's stratum of a survey, and the number of clusters sampled in each stratum.

    `n_clusters` counts the clusters without an analysed subject too, and is at least 2.
    """

    stratum: Ints
    n_clusters: Ints

    def take(self, rows: Ints) -> "Strata":
        return Strata(self.stratum[rows], self.n_clusters)


@dataclass(frozen=True, eq=False)
class SamplingDesign:
    """Independent subjects, independent clusters, or clusters that were drawn within strata.

    With z the influence summed over a cluster, the covariance is the sum of ``z z'``. With strata
    z is taken around its stratum's mean, and a stratum of n clusters counts ``n / (n - 1)`` times.
    """

    # Codes 0, 1, ... without gaps. With strata there are always clusters, each in one stratum.
    cluster: Ints | None = None
    strata: Strata | None = None

    @cached_property
    def cluster_stratum(self) -> Ints:
        """The stratum of each cluster."""
        assert self.cluster is not None and self.strata is not None
        stratum = np.empty(self.cluster.max() + 1, dtype=np.intp)
        stratum[self.cluster] = self.strata.stratum
        return stratum

    @cached_property
    def degrees_of_freedom(self) -> int:
        """The number of clusters minus that of strata, as R's ``degf``. Empty ones do not count."""
        assert self.cluster is not None
        n_strata = len(np.unique(self.cluster_stratum)) if self.strata else 1
        return int(self.cluster.max()) + 1 - n_strata

    @cached_property
    def _by_cluster(self) -> sparse.csc_array:
        assert self.cluster is not None
        return group_sums(self.cluster, np.ones(len(self.cluster)))

    def _stratum_means(self, sums: Floats) -> Floats:
        assert self.strata is not None
        stratum, sampled = self.cluster_stratum, self.strata.n_clusters
        return np.asarray(group_sums(stratum, 1 / sampled[stratum], len(sampled)) @ sums)

    def take(self, rows: Ints) -> "SamplingDesign":
        """Return the design of some subjects. The others' clusters still count in their strata."""
        if self.cluster is None:
            return self
        cluster = np.unique(self.cluster[rows], return_inverse=True)[1]
        return SamplingDesign(cluster, self.strata and self.strata.take(rows))

    def totals(self, influence: Floats) -> Floats:
        """Reduce a row for each subject to the rows whose cross-product is the covariance."""
        if self.cluster is None:
            return influence
        sums = self._by_cluster @ influence
        if self.strata is None:
            return np.asarray(sums)
        stratum, sampled = self.cluster_stratum, self.strata.n_clusters
        means = self._stratum_means(sums)
        # One further row stands for a stratum's clusters without subjects, whose z is 0.
        empty = sampled - np.bincount(stratum, minlength=len(sampled))
        factor = sampled / (sampled - 1)
        scale = np.sqrt(np.append(factor[stratum], factor * empty))
        return np.asarray((np.concatenate([sums - means[stratum], -means]).T * scale).T)

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance of the estimates whose `influence` has a row for each subject."""
        totals = self.totals(influence)
        return np.asarray(totals.T @ totals)

    def covariance_from(self, products: Callable[[Ints | None, Floats | None], Floats]) -> Floats:
        """Return the covariance of estimates whose influence is too large to hold.

        ``products(group, scale)`` must multiply each subject's influence by `scale`, sum it within
        each `group`, and add up the products of those sums. A `scale` of None means 1, and a
        `group` of None means that each subject is a group.
        """
        if self.strata is None:
            return products(self.cluster, None)
        stratum = self.strata.stratum
        sampled = self.strata.n_clusters[stratum]
        of_clusters = products(self.cluster, np.sqrt(sampled / (sampled - 1)))
        return of_clusters - products(stratum, np.sqrt(1 / (sampled - 1)))

    def covariance_weights(self, sums: Floats) -> Floats:
        """Turn the clusters' `sums` of one influence into weights, a row for each cluster.

        Any other influence, summed with these weights, gives its covariance with the first.
        """
        if self.strata is None:
            return sums
        stratum = self.cluster_stratum
        sampled = self.strata.n_clusters[stratum]
        centered = sums - self._stratum_means(sums)[stratum]
        return np.asarray((centered.T * (sampled / (sampled - 1))).T)

    def resample(self, groups: Ints, rng: np.random.Generator) -> Floats:
        """Return how often each subject counts in a bootstrap resample.

        `groups` numbers the clusters, or else the subjects, which are drawn as wholes. From a
        stratum of n clusters n - 1 are drawn, and each counts ``n / (n - 1)`` times (Rao and Wu).
        """
        if self.strata is None:
            size = int(groups.max()) + 1
            return np.bincount(rng.integers(size, size=size), minlength=size)[groups].astype(float)
        stratum, sampled = self.cluster_stratum, self.strata.n_clusters
        first = np.cumsum(sampled) - sampled
        drawn = first.repeat(sampled - 1) + rng.integers(sampled.repeat(sampled - 1))
        order = np.argsort(stratum, kind="stable")
        place = np.empty(len(stratum), dtype=np.intp)
        place[order] = np.arange(len(order)) - np.searchsorted(stratum[order], stratum[order])
        counts = np.bincount(drawn, minlength=sampled.sum())[first[stratum] + place]
        return np.asarray((counts * (sampled / (sampled - 1))[stratum])[self.cluster])
