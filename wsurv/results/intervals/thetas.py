"""Limits and tests for the log hazard ratios of pairs of arms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Floats
from wsurv.estimators.hazard_ratio.estimates import Theta
from wsurv.estimators.hazard_ratio.rate_ratio import RateRatio, theta_small_sample_weight
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Pair
from wsurv.results.intervals import inference
from wsurv.results.intervals.estimates import Estimates, Interval, Wald
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.intervals.pairs import all_pairs
from wsurv.results.intervals.references import References


class _FromCounts(Wald):
    """A log hazard ratio whose limits come, wholly or in part, from the counts of its events."""

    def __init__(self, estimate: Floats, se: Floats, counts: RateRatio) -> None:
        super().__init__(estimate, se)
        self._counts = counts

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        critical = np.atleast_1d(critical)
        return self._counts.lower(critical), self._counts.upper(critical)


@dataclass(frozen=True, eq=False)
class Thetas:
    """An estimate under one variance. An arm without events has a log hazard of minus infinity."""

    theta: Theta
    risk: RiskTable
    cov_type: str
    references: References

    @cached_property
    def _covariance(self) -> Floats:
        return self.theta.covariance(self.cov_type)

    def _matrix(self, pairs: list[Pair]) -> tuple[Floats, Floats]:
        """Return the map from the estimate to `pairs`, and 1 for each finite pair, else NaN."""
        rows = np.zeros((len(self.risk.arms), len(self.theta.arms)))
        rows[list(self.theta.arms)] = np.eye(len(self.theta.arms))
        arm, other = np.array(pairs).T
        finite = np.where(rows[arm].any(axis=1) & rows[other].any(axis=1), 1.0, np.nan)
        return (rows[arm] - rows[other])[:, 1:], finite

    def estimate(self, pairs: list[Pair]) -> Floats:
        logs = np.full(len(self.risk.arms), -np.inf)
        logs[list(self.theta.arms)] = np.append(0.0, self.theta.estimate)
        arm, other = np.array(pairs).T
        with np.errstate(invalid="ignore"):
            return np.asarray(logs[arm] - logs[other])

    def covariance(self, pairs: list[Pair]) -> Floats:
        matrix, finite = self._matrix(pairs)
        return matrix @ self._covariance @ matrix.T * finite * finite[:, None]

    def se(self, pairs: list[Pair]) -> Floats:
        return inference.standard_error(np.diag(self.covariance(pairs)))

    def influence(self, pairs: list[Pair]) -> Floats:
        matrix, finite = self._matrix(pairs)
        return self.theta.influence(self.cov_type) @ matrix.T * finite

    @cached_property
    def _counts(self) -> dict[Pair, RateRatio | None]:
        return {}

    def counts(self, pair: Pair) -> RateRatio | None:
        """Return the events behind a pair's ratio, if they are few."""
        if pair not in self._counts:
            risk = self.risk.of_arms(pair[::-1])
            (estimate,), (se,) = self.estimate([pair]), self.se([pair])
            weight, counted = theta_small_sample_weight(risk), len(risk.arms_with_events)
            # Two arms that are compared only by way of a third have no counts of their own.
            usable = weight > 0 and counted == (2 if np.isfinite(estimate) else 1)
            self._counts[pair] = RateRatio.of(risk, estimate, se, weight) if usable else None
        return self._counts[pair]

    def interval(self, pair: Pair) -> Interval:
        estimate, se, counts = self.estimate([pair]), self.se([pair]), self.counts(pair)
        return Wald(estimate, se) if counts is None else _FromCounts(estimate, se, counts)

    def estimates(self, pairs: list[Pair]) -> Estimates:
        return Estimates(
            [self.interval(pair) for pair in pairs],
            [self.references.of(*pair) for pair in pairs],
            lambda: self.covariance(pairs)[None],
            lambda: self.influence(pairs)[:, :, None],
            is_ratio=True,
        )

    def test(self, values: Floats, name: str) -> ChiSquaredTest:
        """Test that the arms' log hazard ratios against the reference are `values`."""
        pairs, overall = all_pairs(len(self.risk.arms)), self.references.overall
        if not any(self.counts(pair) for pair in pairs):
            gaps, covariance = (f(pairs[: len(values)]) for f in (self.estimate, self.covariance))
            return inference.chi_squared(f"Wald {name}", gaps - values, covariance, overall)
        logs = np.append(0.0, values)
        z = np.concatenate([self.interval((a, b)).z(logs[a] - logs[b]) for a, b in pairs])
        if len(pairs) == 1:
            return inference.referred(f"Few-event {name}", z.item() ** 2, 1, overall)
        # Two arms without an event do not differ.
        deviates = zip(pairs, np.nan_to_num(z), strict=True)
        pvalues = np.array([self.references.of(*pair).pvalue(z) for pair, z in deviates])
        return inference.simes(f"Few-event {name}", pvalues, len(values))
