"""Score tests of censoring and of delayed entry, in one arm's pooled logistic model of a hazard.

To fail is to be censored or, in the tests of delayed entry, to enter or to have the event. With
q_j the share of the risk set that fails in period j, and xbar_j its mean terms, the score is
``sum_ij weight_i at_risk_ij (failed_ij - q_j) (x_i - xbar_j)``. Each subject is at risk in a run
of periods, so the score and its variances are cumulative sums.

Only those who survive to their entry are observed, so the time of entry correlates with every
prognostic term even where delayed entry causes no bias. The tests of entry therefore also compare
subjects only within risk sets.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy.special import chdtrc, fdtrc

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.rank import independent_terms
from wsurv.core.sample import Sample
from wsurv.core.sampling import SamplingDesign, group_sums
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.pooled_hazards import Periods
from wsurv.glm.algebra import gram, inverse_root

# The chi-squared approximation needs this many failures in all, and this many for each term.
LEAST_FAILURES, LEAST_PER_TERM = 10, 5
# The model-based variance is used only with at least this many failures for each term, and as many
# expected among the subjects who have each indicator. With fewer it rejects too often.
_AMPLE = 20
# A sandwich variance below this share of the model-based one is not believed.
_COLLAPSED = 0.5


class Verdict(Enum):
    TESTED = auto()
    # There is no time at which one subject fails and another stays at risk.
    NO_FAILURES = auto()
    NO_TERMS = auto()
    TOO_FEW = auto()
    TOO_FEW_CLUSTERS = auto()


@dataclass(frozen=True)
class ArmTest:
    """One arm's test. `failures` leaves out those of a period in which everyone at risk fails."""

    verdict: Verdict
    failures: int
    # The effective number of failures, allowing for unequal weights and for clusters.
    effective: float = 0.0
    statistic: float = np.nan
    df: int = 0
    # Terms that were left out as too rare for the number of failures.
    rare: tuple[str, ...] = ()
    sandwich: bool = False
    pvalue: float = np.nan


def failures_needed(n_terms: int) -> int:
    return max(LEAST_FAILURES, LEAST_PER_TERM * n_terms)


def clusters_needed(n_terms: int) -> int:
    """Return the fewest clusters for a test. A statistic from n clusters cannot exceed n."""
    return min(failures_needed(n_terms), LEAST_FAILURES + 2 * n_terms)


def sandwich_pvalue(statistic: float, df: int, sampling: SamplingDesign, weights: Floats) -> float:
    """Return the p-value of a score statistic whose sandwich sums over subjects of these `weights`.

    Without strata the sandwich is not centred, so it grows with the score, and the chi-squared
    p-value is conservative. With strata it is centred, so the p-value is from Hotelling's
    distribution, on the effective degrees of freedom.
    """
    if sampling.strata is None:
        return float(chdtrc(df, statistic))
    stratum, sampled = sampling.cluster_stratum, sampling.strata.n_clusters
    variances = np.bincount(
        stratum, SamplingDesign(sampling.cluster).totals(weights**2), len(sampled)
    )
    free = max(variances.sum() ** 2 / (variances**2 @ (1 / (sampled - 1))), df)
    return float(fdtrc(df, free - df + 1, statistic * (free - df + 1) / (free * df)))


def followed(sample: Sample, arm: int) -> Ints:
    """Return the rows of an arm that are at risk at some time."""
    own = sample.arm == arm
    return np.flatnonzero(own if sample.entry is None else own & (sample.entry < sample.time))


def score_test(sample: Sample, arm: int, design: Design, exempt: Bools | None = None) -> ArmTest:
    """Test whether censoring in `arm` depends on the terms.

    Competing events do not count as censoring. Nor do the exits of subjects marked `exempt`, who
    count as at risk of censoring up to and including their own time.
    """
    rows, time, event = followed(sample, arm), sample.time, sample.event
    if exempt is not None:
        time, event = np.where(exempt, np.nextafter(time, np.inf), time), event | exempt
    periods = Periods.of(time[rows], event[rows], censoring=True)
    entry = None if sample.entry is None else sample.entry[rows]
    return hazard_test(sample, rows, periods, entry, design)


def hazard_test(
    sample: Sample,
    rows: Ints,
    periods: Periods,
    entry: Floats | None,
    design: Design,
    guarded: bool = False,
) -> ArmTest:
    """Test whether the terms predict failure among `rows`, which are at risk after `entry`.

    A `guarded` test takes, in each direction, the larger of the sandwich and the model's variance.
    """
    first = np.zeros(len(rows), dtype=np.intp)
    if entry is not None:
        first = np.searchsorted(periods.times, entry, side="right")
    last, failed = periods.survived + periods.failed - 1, periods.failed
    # A period in which everyone at risk fails carries no information, so its failures are not
    # counted. Without delayed entry, only the last period can be such.
    at_risk = np.cumsum(
        np.bincount(first, first <= last, len(periods.times) + 1)
        - np.bincount(last + 1, first <= last, len(periods.times) + 1)
    )
    ending = np.bincount(last[failed], minlength=len(at_risk))
    failures = int(ending[ending < at_risk].sum())
    if not failures:
        return ArmTest(Verdict.NO_FAILURES, 0)
    exposed = first <= last
    rows = rows[exposed]
    weights = sample.case_weights[rows] / sample.case_weights[rows].mean()
    sampling = sample.sampling.take(rows)
    sets = _RiskSets(first[exposed], last[exposed], failed[exposed], weights)
    worth = sets.effective_failures(None)
    effective = worth if sampling.cluster is None else sets.effective_failures(sampling.cluster)
    design = independent_terms(design.take(rows), weights)[0]
    if not design.names:
        return ArmTest(Verdict.NO_TERMS, failures, effective)
    too_few = ArmTest(Verdict.TOO_FEW, failures, worth, df=len(design.names))
    if effective < worth >= failures_needed(too_few.df):
        too_few = replace(too_few, verdict=Verdict.TOO_FEW_CLUSTERS, effective=effective)
    if effective < LEAST_FAILURES:
        return too_few

    terms = design.matrix - weights @ design.matrix / weights.sum()
    squares = terms**2
    variance = weights @ squares / weights.sum()
    # The kurtosis of a rare indicator is about 1 over its frequency. Where not even one of its
    # subjects is expected among those who fail, a single one would decide the test.
    squares /= variance
    kurtosis = np.einsum("i,ij,ij->j", weights, squares, squares) / weights.sum()
    rare = kurtosis > effective
    df = int(np.count_nonzero(~rare))
    if not df or worth < failures_needed(df) or effective < clusters_needed(df):
        return too_few
    terms /= np.sqrt(variance)
    thin = effective < _AMPLE * max(df, float(kurtosis[~rare].max()))
    sandwich = guarded or thin or sample.sampling_weights is not None or sample.cluster is not None
    terms = terms[:, ~rare] if rare.any() else terms
    statistic, df = sets.statistic(terms, sampling, sandwich, 1.0 if guarded else _COLLAPSED)
    if not df:
        return ArmTest(Verdict.NO_TERMS, failures, effective)
    names = tuple(design.names[j] for j in np.flatnonzero(rare))
    pvalue = sandwich_pvalue(statistic, df, sampling, weights)
    return ArmTest(Verdict.TESTED, failures, effective, statistic, df, names, sandwich, pvalue)


class _RiskSets:
    """Subjects who are at risk from their `first` period to their `last`, and may fail in that."""

    def __init__(self, first: Ints, last: Ints, failed: Bools, weights: Floats) -> None:
        self.first, self.last, self.failed, self.weights = first, last, failed, weights
        self.size = int(last.max()) + 1
        self.at_risk = self._totals(weights)
        self.hazard = np.bincount(last, weights * failed, self.size) / self.at_risk

    def _sums(self, weights: Floats, values: Floats) -> Floats:
        """Sum weighted rows over each period's risk set."""
        change = group_sums(self.size - 1 - self.last, weights, self.size + 1) @ values
        if self.first.any():
            change -= group_sums(self.size - self.first, weights, self.size + 1) @ values
        return np.ascontiguousarray(np.cumsum(change, axis=0, out=change)[-2::-1])

    def _totals(self, weights: Floats) -> Floats:
        return self._sums(weights, np.ones((len(weights), 1)))[:, 0]

    def _while_at_risk(self, values: Floats) -> Floats:
        """Sum a value per period over each subject's periods at risk."""
        running = np.zeros((self.size + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=running[1:])
        sums = running[self.last + 1]
        if self.first.any():
            sums -= running[self.first]
        return sums

    def effective_failures(self, cluster: Ints | None) -> float:
        """Count failures by Kish's formula, over clusters if there are any.

        A period in which nearly everyone fails counts only for the few who do not.
        """
        counts = np.bincount(self.last, self.failed, self.size)
        staying = self._totals(np.ones(len(self.last))) - counts
        totals = SamplingDesign(cluster).totals(self.weights * self.failed)
        return float(min(effective_size(totals), np.minimum(counts, staying).sum()))

    def statistic(
        self, terms: Floats, sampling: SamplingDesign, sandwich: bool, least: float
    ) -> tuple[float, int]:
        """Return the chi-squared statistic and its degrees of freedom.

        With `sandwich`, the model-based variance is still used in any direction in which the
        sandwich is below the share `least` of it.
        """
        weights, last = self.weights, self.last
        means = self._sums(weights, terms) / self.at_risk[:, None]
        residual = self.failed - self._while_at_risk(self.hazard)
        score = (weights * residual) @ terms

        noise = self.hazard * np.maximum(1 - self.hazard, 0)
        variance = gram(terms, weights**2 * self._while_at_risk(noise))
        if not sandwich:
            root = inverse_root(variance - gram(means, noise * self.at_risk), 1e-13)
            return float(np.sum((score @ root) ** 2)), root.shape[1]

        mixed = (self._sums(weights**2, terms).T * noise) @ means
        mass = self._totals(weights**2)
        root = inverse_root(variance - mixed - mixed.T + gram(means, noise * mass), 1e-13)
        parts = self._while_at_risk(self.hazard[:, None] * means)
        parts += residual[:, None] * terms
        parts[self.failed] -= means[last[self.failed]]
        parts *= weights[:, None]
        ratios, axes = np.linalg.eigh(root.T @ sampling.covariance(parts) @ root)
        # A small group with no failure has almost no residuals, so its sandwich variance is near 0
        # and the test would reject wrongly.
        ratios[ratios < least] = 1.0
        return float(np.sum((score @ root @ axes) ** 2 / ratios)), len(ratios)


# A term counts as a function of the entry time if that time explains this share of its variance.
_RESTATES = 0.85


def entry_on_terms(sample: Sample, arm: int, design: Design) -> ArmTest:
    """Test whether entry depends on the terms, by its hazard in reverse time.

    If it does not, then among those with ``entry <= u < exit`` the chance of having entered at u is
    the same whatever the terms. Where follow-up has a fixed length, the time of exit reveals that
    of entry. The score still has mean 0, but the model-based variance may be wrong. A sandwich
    alone rejects too often in small samples, so the larger of the two is used.
    """
    assert sample.entry is not None
    rows = followed(sample, arm)
    periods = Periods.of(-sample.entry[rows], np.ones(len(rows), dtype=bool), censoring=False)
    return hazard_test(sample, rows, periods, -sample.time[rows], design, guarded=True)


def hazard_on_entry(sample: Sample, arm: int, event: Bools) -> ArmTest:
    """Test whether, among those at risk at one time, the time of entry predicts `event`."""
    assert sample.entry is not None
    rows = followed(sample, arm)
    periods = Periods.of(sample.time[rows], event[rows], censoring=False)
    design = Design(sample.entry[:, None], ("entry",))
    return hazard_test(sample, rows, periods, sample.entry[rows], design)


def restates_entry(sample: Sample, design: Design) -> Bools:
    """Mark the terms that are nearly functions of the entry time, such as age at entry."""
    assert sample.entry is not None
    # Leave out the earliest entry time: start= moves all earlier entries to it, whatever the terms.
    late = (sample.entry < sample.time) & (sample.entry > sample.entry.min())
    entry = sample.entry[late]
    if len(entry) < 10 or entry.min() == entry.max():
        return np.zeros(len(design.names), dtype=bool)
    band = np.zeros(sample.nobs, dtype=np.intp)
    band[late] = _bands(entry, min(len(entry) // 3, 100))
    sizes = np.bincount(band[late])
    mean, spread = design.moments(late.astype(float))
    sums = group_sums(band, late.astype(float)) @ design.matrix
    means = (sums if isinstance(sums, np.ndarray) else sums.toarray()) / sizes[:, None]
    within = (len(entry) * spread**2 - sizes @ (means - mean) ** 2) / (len(entry) - len(sizes))
    varies = spread > 1e-9 * np.abs(mean)
    return np.asarray(varies & (within < (1 - _RESTATES) * spread**2))


def _bands(values: Floats, count: int) -> Ints:
    """Number about `count` bands of equal size, keeping equal values together."""
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
