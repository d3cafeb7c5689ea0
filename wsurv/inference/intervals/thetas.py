"""Limits and tests for the log hazard ratios of pairs of arms."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.few_events import blend, effective_events
from wsurv.estimators.hazard_ratio import logrank
from wsurv.estimators.hazard_ratio.estimates import Theta, WeightedScore
from wsurv.estimators.hazard_ratio.rate_ratio import RateRatio, theta_small_sample_weight
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import Variance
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


class _Sum(Wald):
    """A weighted sum of log hazard ratios.

    The distances from the terms to their own limits are combined as their standard errors would
    be (the MOVER method). So the limits allow for few events, and are Wald's if the terms' are.
    """

    def __init__(self, terms: list[Interval], weights: Floats, covariance: Floats) -> None:
        self._terms, self._weights = terms, weights[:, None, None]
        self._values = self._weights * np.array([[term.estimate] for term in terms])
        covariance = covariance * np.outer(weights, weights)
        with np.errstate(invalid="ignore"):
            errors = wald.standard_error(np.diag(covariance))
            self._correlation = covariance / np.outer(errors, errors)
            se = wald.standard_error(covariance.sum(keepdims=True)[0])
            super().__init__(self._values.sum(axis=(0, 1)), se)

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        # Of shape (term, side, 1). A negative weight swaps a term's sides.
        own = self._weights * np.array([term.limits(critical) for term in self._terms])
        own = np.where(self._weights < 0, own[:, ::-1], own)
        if len(own) == 1:
            return own[0, 0], own[0, 1]
        with np.errstate(invalid="ignore"):
            reach = np.abs(own - self._values)
            below, above = np.sqrt(np.einsum("psx,pq,qsx->sx", reach, self._correlation, reach))
        return self.estimate - below, self.estimate + above


def as_pairs(row: Floats) -> tuple[list[Pair], Floats]:
    """Write ``row @ theta`` as a weighted sum of the log hazard ratios of pairs of arms.

    Every pair has the same reference: the arm with the largest coefficient in absolute value.
    """
    by_arm = np.append(-row.sum(), row)
    pivot = int(np.abs(by_arm).argmax())
    arms = [arm for arm in _arms_in(row[None]) if arm != pivot]
    return [(arm, pivot) for arm in arms], by_arm[arms]


def _arms_in(matrix: Floats) -> list[int]:
    """Return the arms whose hazards enter ``matrix @ theta``."""
    by_arm = np.abs(np.column_stack([matrix.sum(axis=1), matrix])).max(axis=0)
    return [int(arm) for arm in np.flatnonzero(by_arm > 1e-12 * by_arm.max())]


def _restricted_estimate(equation: BreslowPeto, matrix: Floats, theta: Floats) -> Floats:
    """Move `theta` to the best fit that leaves ``matrix @ theta`` as it is.

    The log hazard of an arm without events has no finite best value. It falls by about 1 in each
    of the 20 Newton steps, which leaves its hazard negligible.
    """
    free = null_space(matrix)
    for _ in range(20 if free.size else 0):
        inverse = np.linalg.pinv(free.T @ equation.information(theta) @ free)
        step = free @ inverse @ free.T @ equation.score(theta)
        theta = theta + step / max(np.abs(step).max(), 1)
    return theta


@dataclass(frozen=True, eq=False)
class Thetas:
    """A fit's log hazard ratios, called theta, with their limits and tests under one variance.

    An arm without events has a log hazard of minus infinity.
    """

    theta: Theta
    risk: RiskTable
    variance: Variance
    cluster_correction: ClusterCorrection

    @cached_property
    def _covariance(self) -> Floats:
        return self.theta.covariance(self.variance)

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
        return self.theta.influence(self.variance) @ matrix.T * finite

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

    def combination(self, row: Floats) -> Estimates:
        """Return the estimates of ``row @ theta``."""
        pairs, weights = as_pairs(row)
        interval = _Sum([self.interval(x) for x in pairs], weights, self.covariance(pairs))
        distribution = self.cluster_correction.of(*_arms_in(row[None]))
        return Estimates(
            [interval], [distribution], is_ratio=True, wide_limits=lambda: self._wide_limits(pairs)
        )

    def _wide_limits(self, pairs: list[Pair]) -> Iterator[Note]:
        def reason(pair: tuple[int, ...], _: int) -> Note:
            last = np.array([self.risk.of_arms(pair).last_shared_step])
            arm = min(pair, key=lambda arm: effective_events(self.risk.arms[arm], last).item())
            return few_events_note(self.risk, arm, last.item())

        intervals = {pair: self.interval(pair) for pair in pairs}
        return wide_limits(intervals, self.cluster_correction, reason)

    def test(self, matrix: Floats, null: Floats, name: str) -> ChiSquaredTest:
        """Test that ``matrix @ theta`` is ``matrix @ null``. The rows must be independent."""
        correction, arms = self.cluster_correction, _arms_in(matrix)
        # Each row is a contrast among `arms`, so any of them can serve as the reference.
        pairs = [(arm, arms[0]) for arm in arms[1:]]
        weights, distribution = matrix[:, np.array(arms[1:]) - 1], correction.of(*arms)
        with np.errstate(invalid="ignore"):
            gaps = weights @ self.estimate(pairs) - matrix @ null
        covariance: Floats = weights @ self.covariance(pairs) @ weights.T
        if (weight := theta_small_sample_weight(self.risk.of_arms(tuple(arms)))) == 0:
            return wald.chi_squared(f"Wald {name}", gaps, covariance, distribution)
        name = f"Few-event {name}"
        if len(matrix) == 1:
            z = self.combination(matrix[0]).intervals[0].z(matrix @ null).item()
            return wald.referred(name, z**2, 1, distribution)
        # The score test, on the scale of theta.
        score = WeightedScore(correction.sample, self.risk, correction.weighting)
        null = _restricted_estimate(score.equation, matrix, null)
        inverse = matrix @ np.linalg.pinv(score.equation.information(null))
        under_null = logrank.few_events_covariance(score, null, self.variance)
        step = blend(weight, inverse @ score.equation.score(null), gaps)
        covariance = blend(weight, inverse @ under_null @ inverse.T, covariance)
        return wald.chi_squared(name, step, covariance, distribution)
