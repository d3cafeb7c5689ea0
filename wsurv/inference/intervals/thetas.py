"""Limits and tests for the log hazard ratios of pairs of arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.estimators.few_events import blend, effective_events
from wsurv.estimators.hazard_ratio import logrank
from wsurv.estimators.hazard_ratio.estimates import Theta, WeightedScore
from wsurv.estimators.hazard_ratio.rate_ratio import RateRatio, theta_small_sample_weight
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.weighting import Pair
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.estimates import Estimates, Interval, Wald
from wsurv.inference.intervals.small_samples import ClusterCorrection, few_events_note, wide_limits
from wsurv.inference.intervals.wald import ChiSquaredTest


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
    cluster_correction: ClusterCorrection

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
        return wald.standard_error(np.diag(self.covariance(pairs)))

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
            [self.cluster_correction.of(*pair) for pair in pairs],
            lambda: self.covariance(pairs)[None],
            lambda: self.influence(pairs)[:, :, None],
            is_ratio=True,
            wide_limits=lambda: self._wide_limits(pairs),
        )

    def _wide_limits(self, pairs: list[Pair]) -> Iterator[Note]:
        def reason(pair: tuple[int, ...], _: int) -> Note:
            last = np.array([self.risk.of_arms(pair).last_shared_step])
            arm = min(pair, key=lambda arm: effective_events(self.risk.arms[arm], last).item())
            return few_events_note(self.risk, arm, last.item())

        intervals = {pair: self.interval(pair) for pair in pairs}
        return wide_limits(intervals, self.cluster_correction, reason)

    def test(self, values: Floats, name: str) -> ChiSquaredTest:
        """Test that the arms' log hazard ratios against the reference are `values`."""
        pairs, correction = [(arm + 1, 0) for arm in range(len(values))], self.cluster_correction
        gaps, covariance = self.estimate(pairs) - values, self.covariance(pairs)
        if (weight := theta_small_sample_weight(self.risk)) == 0:
            return wald.chi_squared(f"Wald {name}", gaps, covariance, correction.overall)
        name = f"Few-event {name}"
        if len(pairs) == 1:
            z = self.interval(pairs[0]).z(values).item()
            return wald.referred(name, z**2, 1, correction.overall)
        # The score test, on the scale of theta.
        score = WeightedScore(correction.sample, self.risk, correction.weighting)
        inverse = np.linalg.pinv(score.equation.information(values))
        under_null = logrank.few_events_covariance(score, values, self.cov_type)
        step = blend(weight, inverse @ score.equation.score(values), gaps)
        covariance = blend(weight, inverse @ under_null @ inverse, covariance)
        return wald.chi_squared(name, step, covariance, correction.overall)
