"""The reference distribution of estimates and contrasts, and what to say of it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from wsurv._typing import Floats
from wsurv.core.sample import Sample
from wsurv.estimators.small_samples import few_clusters
from wsurv.estimators.small_samples.few_clusters import NORMAL, ClusterResponse, Reference
from wsurv.estimators.small_samples.few_events import small_sample_weight
from wsurv.estimators.weights.weighting import Weighting
from wsurv.results.diagnostics.checks import Check

# With fewer clusters or degrees of freedom than these, the user is warned.
_FEWEST_CLUSTERS, _FEWEST_DF = 10, 4
_ALLOW_FOR_WEIGHTS = ("stacked", "calibrated", "calibrated_hc3")


class References:
    """Normal references, or with few clusters t references."""

    def __init__(self, sample: Sample, weighting: Weighting, cov_type: str) -> None:
        self._sample, self._weighting, self._cov_type = sample, weighting, cov_type

    @cached_property
    def _responses(self) -> list[ClusterResponse]:
        cluster, weighting = self._sample.cluster, self._weighting
        assert cluster is not None
        cov_type = self._cov_type
        if cov_type not in _ALLOW_FOR_WEIGHTS or any(
            score.basis is None for score in weighting.scores.values()
        ):
            cov_type = "survival_robust"
        return [
            ClusterResponse.of(cluster, weighting.total, weighting.influence_map(arm, cov_type))
            for arm in range(len(weighting.rows))
        ]

    @cached_property
    def _effective_clusters(self) -> Floats:
        cluster, rows = self._sample.cluster, self._weighting.rows
        if cluster is None:
            return np.full(len(rows), np.inf)
        return np.array([few_clusters.effective_clusters(cluster[own]) for own in rows])

    def weight(self, *arms: int) -> float:
        """Return the weight of the allowance for few clusters in an estimate from these arms."""
        if self._sample.strata is not None:
            return 1.0
        fewest = self._effective_clusters[list(arms)].min()
        return float(small_sample_weight(fewest, *few_clusters.FEW_CLUSTERS))

    def of(self, *arms: int) -> Reference:
        """Return the reference for one arm's estimates, or for a contrast of several arms."""
        if (weight := self.weight(*arms)) == 0:
            return NORMAL
        if (self._effective_clusters[list(arms)] == 1).any():
            return Reference(np.nan)
        if (strata := self._sample.strata) is not None:
            analysed = np.bincount(strata.stratum, minlength=len(strata.n_clusters)) > 0
            return Reference(float(np.sum(strata.n_clusters[analysed] - 1)))
        return few_clusters.cluster_reference([self._responses[arm] for arm in arms], weight)

    @property
    def overall(self) -> Reference:
        return self.of(*range(len(self._sample.levels)))

    def notes(self) -> list[str]:
        """Describe a t reference for the summary."""
        reference = self.overall
        if not np.isfinite(reference.df):
            return []
        if self._sample.strata is not None:
            return [
                f"Limits and p-values take Student's t with {reference.df:,.0f} degrees of "
                "freedom: the clusters less the strata."
            ]
        return [
            f"With few or unequal clusters, comparisons of the arms take {reference.scale:.2f} "
            f"times the standard error shown, and Student's t with {reference.df:.1f} degrees of "
            "freedom."
        ]

    def checks(self) -> Iterator[Check]:
        """The number of clusters, and with few of them the degrees of freedom that they leave."""
        if self._sample.cluster is None:
            return
        advice, df = " ".join(self.warnings()), self.overall.df
        yield Check("clusters", self._sample.cluster.max() + 1, _FEWEST_CLUSTERS, "", advice, True)
        if df != np.inf:
            yield Check("degrees of freedom", np.nan_to_num(df), _FEWEST_DF, "", advice, True)

    def warnings(self) -> list[str]:
        sample, df = self._sample, self.overall.df
        if sample.cluster is None or df == np.inf:
            return []
        counts = few_clusters.clusters_by_arm(sample.cluster, self._weighting.rows)
        spread = ", ".join(f"{n:,} with {sample.label(arm)}" for arm, n in enumerate(counts))
        total = sample.cluster.max() + 1
        if np.isnan(df):
            return [
                f"The {total:,} clusters ({spread}) are too few to tell the effect of treatment "
                "from that of a cluster, so comparisons of the arms have NaN limits and p-values. "
                "Leave out confounders that describe whole clusters."
            ]
        if total < _FEWEST_CLUSTERS or df < _FEWEST_DF:
            return [
                f"The {total:,} clusters ({spread}) leave {df:.1f} degrees of freedom, too few to "
                "trust the standard errors. Limits and p-values allow for this, but are rough."
            ]
        return []
