"""The score test of zero slopes in one arm's pooled logistic model of censoring.

With q_j the share of the risk set that is censored in period j, and xbar_j its mean terms, the
score is ``sum_ij weight_i at_risk_ij (censored_ij - q_j) (x_i - xbar_j)``. Risk sets are nested,
so the score and its variances are cumulative sums.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.rank import independent_terms
from wsurv.core.sample import Sample
from wsurv.estimators.censoring.pooled_hazards import Periods
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.influence import by_cluster, group_sums
from wsurv.glm.basis import gram, inverse_root

# The chi-squared approximation needs this many censorings in all, and this many for each term.
LEAST_CENSORED, LEAST_PER_TERM = 10, 5
# The model's own variance rejects too often without this many censorings for each term, and
# as many expected among the subjects of each indicator.
_AMPLE = 20
# A sandwich variance below this share of the model's has collapsed.
_COLLAPSED = 0.5


class Verdict(Enum):
    TESTED = auto()
    # Nobody is censored while others stay at risk.
    NO_CENSORING = auto()
    NO_TERMS = auto()
    TOO_FEW = auto()


@dataclass(frozen=True)
class ArmTest:
    """One arm's test. `censored` leaves out those censored at the end of its follow-up."""

    verdict: Verdict
    censored: int
    # The number of independent, equally weighted censorings that they are worth.
    effective: float = 0.0
    statistic: float = np.nan
    df: int = 0
    # Terms that were left out as too rare for the number of censorings.
    rare: tuple[str, ...] = ()
    sandwich: bool = False


def censorings_needed(n_terms: int) -> int:
    return max(LEAST_CENSORED, LEAST_PER_TERM * n_terms)


def score_test(sample: Sample, arm: int, design: Design) -> ArmTest:
    """Test whether censoring in `arm` depends on the terms of `design`."""
    rows = np.flatnonzero(sample.arm == arm)
    periods = Periods.of(sample.time[rows], sample.event[rows], censoring=True)
    censored = int(np.count_nonzero(periods.failed))
    if not censored:
        return ArmTest(Verdict.NO_CENSORING, 0)
    rows = rows[periods.exposed]
    weights = sample.case_weights[rows] / sample.case_weights[rows].mean()
    cluster = None if sample.cluster is None else sample.cluster[rows]
    sets = _RiskSets(periods, weights)
    effective = sets.effective_censorings(cluster)
    design = independent_terms(design.take(rows), weights)[0]
    if not design.names:
        return ArmTest(Verdict.NO_TERMS, censored, effective)
    too_few = ArmTest(Verdict.TOO_FEW, censored, effective, df=len(design.names))
    if effective < LEAST_CENSORED:
        return too_few

    terms = design.matrix - weights @ design.matrix / weights.sum()
    squares = terms**2
    variance = weights @ squares / weights.sum()
    # The kurtosis of a rare indicator is about 1 over its frequency. Where not even one of its
    # subjects is expected among the censored, a single one would decide the test.
    squares /= variance
    kurtosis = np.einsum("i,ij,ij->j", weights, squares, squares) / weights.sum()
    rare = kurtosis > effective
    df = int(np.count_nonzero(~rare))
    if not df or effective < censorings_needed(df):
        return too_few
    terms /= np.sqrt(variance)
    thin = effective < _AMPLE * max(df, float(kurtosis[~rare].max()))
    sandwich = thin or sample.sampling_weights is not None or cluster is not None
    statistic, df = sets.statistic(terms[:, ~rare] if rare.any() else terms, cluster, sandwich)
    names = tuple(design.names[j] for j in np.flatnonzero(rare))
    return ArmTest(Verdict.TESTED, censored, effective, statistic, df, names, sandwich)


class _RiskSets:
    """The subjects who are at risk of censoring in some informative period."""

    def __init__(self, periods: Periods, weights: Floats) -> None:
        self.size, self.weights = periods.size, weights
        self.censored = periods.failed[periods.exposed]
        # Each subject's last period at risk.
        self.last = periods.survived[periods.exposed] + self.censored - 1
        self.at_risk = self._sums(weights, np.ones((len(weights), 1)))[:, 0]
        self.hazard = np.bincount(self.last, weights * self.censored, self.size) / self.at_risk

    def _sums(self, weights: Floats, values: Floats) -> Floats:
        """Sum weighted rows over each period's risk set."""
        leaving = group_sums(self.size - 1 - self.last, weights, self.size) @ values
        return np.ascontiguousarray(np.cumsum(leaving, axis=0, out=leaving)[::-1])

    def effective_censorings(self, cluster: Ints | None) -> float:
        """Count censorings by Kish's formula, over clusters if there are any.

        A period in which nearly everyone is censored counts only for the few who are not.
        """
        counts = np.bincount(self.last, self.censored, self.size)
        staying = np.cumsum(np.bincount(self.last, minlength=self.size)[::-1])[::-1] - counts
        totals = by_cluster(self.weights * self.censored, cluster)
        return float(min(effective_size(totals), np.minimum(counts, staying).sum()))

    def statistic(self, terms: Floats, cluster: Ints | None, sandwich: bool) -> tuple[float, int]:
        """Return the chi-squared statistic and its degrees of freedom."""
        weights, last = self.weights, self.last
        means = self._sums(weights, terms) / self.at_risk[:, None]
        residual = self.censored - np.cumsum(self.hazard)[last]
        score = (weights * residual) @ terms

        noise = self.hazard * np.maximum(1 - self.hazard, 0)
        variance = gram(terms, weights**2 * np.cumsum(noise)[last])
        if not sandwich:
            root = inverse_root(variance - gram(means, noise * self.at_risk), 1e-13)
            return float(np.sum((score @ root) ** 2)), root.shape[1]

        mixed = (self._sums(weights**2, terms).T * noise) @ means
        mass = self._sums(weights**2, np.ones((len(weights), 1)))[:, 0]
        root = inverse_root(variance - mixed - mixed.T + gram(means, noise * mass), 1e-13)
        parts: Floats = np.cumsum(self.hazard[:, None] * means, axis=0)[last]
        parts += residual[:, None] * terms
        parts[self.censored] -= means[last[self.censored]]
        parts *= weights[:, None]
        parts = by_cluster(parts, cluster)
        ratios, axes = np.linalg.eigh(root.T @ (parts.T @ parts) @ root)
        # A small group with no censoring has almost no residual, and the sandwich would take
        # that for certainty. In such directions the model's own variance stands in.
        ratios[ratios < _COLLAPSED] = 1.0
        return float(np.sum((score @ root @ axes) ** 2 / ratios)), len(ratios)
