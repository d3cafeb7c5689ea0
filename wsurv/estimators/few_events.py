"""Confidence limits that hold when an arm has few events, or none.

A sandwich variance knows only of the events that happened. It is 0 without any, and too small
when the subjects with large weights happen to have none. So each limit here allows for a little
more on its own side: two thirds of an event of typical weight, and one third on the other side.
Without weights or censoring that is close to the mid-p limit of a binomial or Poisson count.

A limit is a function of `critical`, the number of standard errors that a Wald limit would take.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import betainc, betaincinv, ndtr, ndtri

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import elementwise
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio, survival_before

# Up to FEW effective events these limits stand alone. From MANY on, Wald's do.
FEW, MANY = 10, 20
# The same for one curve on a log scale, whose usual limits hold with far fewer events.
FEW_ON_LOG_SCALE = 2, 3
# The share of the added event that goes to a limit's own side.
OWN_SIDE = 2 / 3
# A normal tail beyond this underflows.
LARGEST_CRITICAL = 36.0


def small_sample_weight(count: Floats, few: float = FEW, many: float = MANY) -> Floats:
    """Return the weight of the few-event limits: 1 up to `few` events, falling to 0 at `many`."""
    return np.clip((many - count) / (many - few), 0, 1)


def blend(weight: Floats | float, few: Floats, wald: Floats) -> Floats:
    """Pass smoothly from one limit to the other. Wald's may be undefined where it has no weight."""
    return weight * few + (1 - weight) * np.where(weight < 1, wald, 0.0)


def with_sampling_weights(risk: RiskTable, weights: Floats | None) -> RiskTable:
    """Tell each arm how much lighter than its other subjects the events were sampled.

    In a case-cohort study an unseen event would have the cases' sampling weight. The ratio comes
    from a regression of the log weights on the event, within arms. It is shrunk to 1 as far as
    chance explains it, for in an ordinary survey a few events may just happen to be light.
    """
    if weights is None:
        return risk
    had_event = np.zeros(risk.nobs)
    for arm in risk.arms:
        had_event[arm.rows[arm.event]] = 1
    rows = [arm.subjects for arm in risk.arms]
    x, y = (
        np.concatenate([values[own] - values[own].mean() for own in rows if own.size])
        for values in (had_event, np.log(weights))
    )
    slope = 0.0
    if x @ y < -1e-9:
        slope = x @ y / (x @ x)
        slope *= max(1 - 2 * np.var(y - slope * x) / (x @ x) / slope**2, 0)
    # No event is lighter than the lightest subject.
    floors = (
        weights.min() * ratio(weights[own].sum(), weights[own] @ weights[own]) for own in rows
    )
    arms = (
        replace(arm, relative_event_weight=float(max(np.exp(slope), floor)))
        for arm, floor in zip(risk.arms, floors, strict=True)
    )
    return replace(risk, arms=tuple(arms), sampling_weights=weights)


def typical_weight(arm: ArmRisk, steps: Ints | int = 0) -> Floats:
    """Return the weight to expect of an event that the arm has not had by each of `steps`.

    Where weights change over follow-up, it rests on those that subjects have had by then.
    """
    if arm.follow_up is None or arm.entry is None:
        typical = arm.relative_event_weight * (arm.weights @ arm.weights) / arm.weights.sum()
        return np.broadcast_to(typical, np.shape(steps))
    begins, weights = np.where(arm.follow_up.pieces.is_first, 0, arm.entry + 1), arm.weights
    total, square = (
        np.cumsum(np.bincount(begins, x * arm.new_weight, len(arm.events)))
        for x in (weights, weights**2)
    )
    return arm.relative_event_weight * ratio(square, total)[steps]


def squared_events(arm: ArmRisk) -> Floats:
    """Return the sum of the events' squared weights at each step."""
    squares = arm.weights[arm.event] ** 2
    return np.bincount(arm.step[arm.event], squares, len(arm.events)).astype(float, copy=False)


def effective_events(arm: ArmRisk, steps: Ints, after: Ints | int = -1) -> Floats:
    """Count the events of equal weight that are worth the arm's, from `after` up to `steps`.

    This is Kish's effective number, or if it is less, the events' weight in units of the arm's
    typical weight: light events say little about the heavy subjects.
    """
    total, square = (_sums_between(x, after, steps) for x in (arm.events, squared_events(arm)))
    return _effective_number(total, square, typical_weight(arm, steps))


@elementwise
def _effective_number(total: Floats, square: Floats, typical: Floats) -> Floats:
    return np.minimum(ratio(total**2, square), ratio(total, typical))


def _sums_between(values: np.ndarray, after: Ints | int, steps: Ints) -> Floats:
    # The 0 at the end is the sum up to the step -1.
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[:-1])
    return sums[steps] - sums[after]


def subject_share(arm: ArmRisk, grid: Floats, times: Floats) -> Floats:
    """Return the share of the population that a typical subject at risk stands for at `times`.

    It is survival just before, over the effective number at risk: 1 / n without weights or
    censoring. With delayed entry it grows as the observed share of follow-up falls. `grid` holds
    the times of the steps.
    """
    # A curve that has run out keeps the limits that it had then, whoever enters later.
    end = arm.end if arm.event_free[-1] > 0 else grid[np.argmin(arm.event_free) - 1]
    times = np.minimum(times, end)
    # Everyone counts as there from the start, and a later piece of follow-up once it has begun.
    pieces = None if arm.follow_up is None else arm.follow_up.pieces
    start = None if pieces is None else np.where(pieces.is_first, -np.inf, pieces.start)
    _, total, square = replace(arm, start=start).at_times(times)
    before, through = (np.searchsorted(grid, times, side=side) for side in ("left", "right"))
    share = arm.event_free[before] * square / total**2 / arm.observed_share(through)
    # What may be lacking is an event while survival is high, and a survivor once it is low.
    return np.minimum(share * arm.relative_event_weight ** arm.survival[before], 1)


@dataclass(frozen=True, eq=False)
class Proportion:
    """Estimates of a share of one arm's population, such as its risk at several times.

    `unit` is the share that one more subject would stand for. `inside` and `outside` are the
    effective numbers of subjects who are counted in the share, and who are not.
    """

    value: Floats
    variance: Floats
    unit: Floats
    inside: Floats
    outside: Floats

    @classmethod
    def of_risk(cls, risk: Floats, variance: Floats, events: Floats, unit: Floats) -> "Proportion":
        """Describe a risk that rests on this many effective `events`."""
        # Survivors count double, so that the tails of large cohorts keep the usual limits longer.
        survivors = np.maximum(1 - risk, 0) ** 2 / np.maximum(variance, 1e-20)
        return cls(risk, variance, unit, events, 2 * survivors)

    @property
    def small_sample_weight(self) -> Floats:
        return small_sample_weight(np.minimum(self.inside, self.outside))

    def complement(self) -> "Proportion":
        return Proportion(1 - self.value, self.variance, self.unit, self.outside, self.inside)

    def take(self, rows: Bools | Ints) -> "Proportion":
        return Proportion(*(values[rows] for values in vars(self).values()))

    def where(self, rows: Bools, other: "Proportion | None" = None) -> "Proportion":
        """Keep these rows. The rest are those of `other`, or NaN."""
        rest = np.nan if other is None else list(vars(other).values())
        return Proportion(*np.where(rows, list(vars(self).values()), rest))

    @property
    def seen(self) -> Floats:
        """The share that one subject stands for, going by the variance."""
        # An augmented estimate can have a variance even at 0 or 1.
        value, variance = np.clip(self.value, 0, 1), np.maximum(self.variance, 0)
        seen = ratio(variance, np.maximum(value * (1 - value), np.sqrt(variance) / 2))
        return np.where(variance > 1e-20, seen, self.unit)

    def lower(self, critical: Floats | float) -> Floats:
        """Return a quantile of the beta distribution with the moments after the addition."""
        value, variance, seen = np.clip(self.value, 0, 1), np.maximum(self.variance, 0), self.seen
        unseen = seen + small_sample_weight(self.outside) * np.maximum(self.unit - seen, 0)
        added_in, added_out = (1 - OWN_SIDE) * seen, OWN_SIDE * unseen
        total = 1 + added_in + added_out
        mean = (value + added_in) / total
        squares = variance + seen * (mean - value) ** 2
        squares += added_in * seen * (1 - mean) ** 2 + added_out * unseen * mean**2
        size = mean * (1 - mean) * total**2 / squares
        limit = betaincinv(size * mean, size * (1 - mean), _tail(critical))
        return np.minimum(limit, self.value)

    def upper(self, critical: Floats | float) -> Floats:
        return 1 - self.complement().lower(critical)


@elementwise
def survival_small_sample_weight(survival: Floats, se: Floats, events: Floats) -> Floats:
    """Return the `small_sample_weight` of the `Proportion` of these estimates."""
    return Proportion.of_risk(1 - survival, se**2, events, np.zeros(len(se))).small_sample_weight


def variance_under_null(
    observed: Floats, expected: Floats, seen: Floats, unseen: Floats, share: Floats
) -> Floats:
    """Return the variance of an arm's weighted events if their mean is `expected`, as Pearson does.

    Events that were `observed` have the weight `seen`, and those that are lacking `unseen`. An arm
    with a small `share` of the information has a skewed count, and a third of its excess then
    counts as well, as it does in a likelihood-ratio test.
    """
    excess = observed - expected
    counted = np.minimum(observed, expected + excess * np.maximum(1 - 2 * share, 0) / 3)
    return np.asarray(
        np.where(excess > 0, counted, observed) * seen - np.minimum(excess, 0) * unseen
    )


def covariance_under_null(
    survival: Floats, covariance: Floats, events: Floats, units: Floats
) -> Floats:
    """Carry the `covariance` of all arms' `survival` (arm, time) to where their curves are equal.

    This goes by the risk in each period between the times, of which `events` and `units` are.
    Without weights or censoring, a Wald test with the result is Pearson's test of the counts.
    """
    n_arms, n_times = survival.shape
    before = np.maximum(survival_before(survival), 0)
    passing = np.clip(ratio(survival, before), 0, 1)
    slopes = (np.eye(n_times) - passing[:, :, None] * np.eye(n_times, k=-1)) * ratio(
        before > 0, np.sqrt(before)
    )[:, :, None]
    # The covariance of the periods' risks, had the whole arm been at risk in each.
    covariance = block_diag(*slopes) @ covariance @ block_diag(*slopes).T
    variance = np.diag(covariance).reshape(n_arms, n_times)
    variance = np.where(variance > 1e-10 * units**2, variance, 0)
    risk = Proportion.of_risk(1 - passing, variance, events, units)
    seen = risk.seen
    unseen = seen + risk.small_sample_weight * np.maximum(units - seen, 0)
    share = ratio(before / unseen, (before / unseen).sum(axis=0))
    common = (share * passing).sum(axis=0)
    observed, expected = variance / seen, common * (1 - common)
    null = variance_under_null(observed, expected, seen, unseen, share)
    # What is added to a variance is of unseen events, and so has no correlations.
    kept = np.sqrt(np.minimum(ratio(null, variance), 1)).ravel()
    covariance = covariance * kept * kept[:, None]
    np.fill_diagonal(covariance, null.ravel())
    curve = np.cumprod(common)
    start = np.append(1, curve[:-1])
    back = np.kron(np.eye(n_arms), np.tril(ratio(curve[:, None], curve)) * np.sqrt(start))
    return np.asarray(back @ covariance @ back.T)


def _tail(critical: Floats | float) -> Floats:
    return np.asarray(ndtr(-np.minimum(critical, LARGEST_CRITICAL)))


def difference_lower(
    value: Floats, lower: Floats, other: Floats, other_upper: Floats, correlation: Floats
) -> Floats:
    """Return the lower limit of ``value - other`` from the arms' own (Zou and Donner's MOVER)."""
    down, up = value - lower, other_upper - other
    return value - other - np.sqrt(np.maximum(down**2 + up**2 - 2 * correlation * down * up, 0))


def log_ratio_lower(
    value: Floats, lower: Floats, other: Floats, other_upper: Floats, correlation: Floats
) -> Floats:
    """Return the log of the r at which ``value - r * other`` has a `difference_lower` of 0."""
    down, up = value - np.maximum(lower, 0), other_upper - other
    square, cross = other**2 - up**2, value * other - correlation * down * up
    constant = np.maximum(value**2 - down**2, 0)
    root = ratio(constant, cross + np.sqrt(np.maximum(cross**2 - square * constant, 0)))
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(root, 0))


@dataclass(frozen=True)
class EventSum:
    """A weighted count of one arm's events, with its variance and a typical event's weight."""

    total: float
    variance: float
    unit: float

    def gamma(self, own_side: bool) -> tuple[float, float]:
        """Return the shape and scale of a gamma distribution with the added event."""
        seen = self.variance / self.total if self.total > 0 else self.unit
        share, weight = (OWN_SIDE, max(seen, self.unit)) if own_side else (1 - OWN_SIDE, seen)
        mean, variance = self.total + share * weight, self.variance + share * weight**2
        return mean**2 / variance, variance / mean


def log_rate_ratio_lower(events: EventSum, other: EventSum, critical: Floats | float) -> Floats:
    """Return the lower limit of the log ratio of two sums' means, from an F distribution."""
    if events.total == 0:
        return np.full(np.shape(critical), -np.inf)
    (shape, scale), (other_shape, other_scale) = events.gamma(False), other.gamma(True)
    share = np.clip(betaincinv(shape, other_shape, _tail(critical)), 1e-300, 1 - 1e-16)
    return np.asarray(np.log(share / (1 - share) * scale / other_scale))


def rate_ratio_z(events: EventSum, other: EventSum) -> float:
    """Return the critical value at which a limit of the ratio of two sums' means reaches 1."""
    fewer, more = sorted([events, other], key=lambda one: one.total)
    (shape, scale), (other_shape, other_scale) = more.gamma(False), fewer.gamma(True)
    tail = betainc(shape, other_shape, other_scale / (scale + other_scale))
    return float(np.clip(-ndtri(tail), 0, LARGEST_CRITICAL))
