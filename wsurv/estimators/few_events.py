"""Confidence limits that hold when an arm has few events, or none.

A sandwich variance rests on the events that happened. It is 0 without any, and too small when the
subjects with large weights happen to have none. So before a limit is computed, one event of typical
weight is added: two thirds of it on the side that moves the limit outwards, and one third on the
other. Without weights or censoring the result is close to the mid-p limit of a binomial or Poisson
count.

A limit is a function of `critical`, the number of standard errors that a Wald limit would take.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import betainc, betaincinv, ndtr, ndtri

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import elementwise
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio, survival_before

# Up to FEW effective events the limits of this module are used, and from MANY on Wald limits are.
# In between, the two are blended.
FEW, MANY = 10, 20
# The same for one curve on a log scale, whose usual limits hold with far fewer events.
FEW_ON_LOG_SCALE = 2, 3
# The share of the added event that goes to the side that moves a limit outwards.
OWN_SIDE = 2 / 3
# A normal tail beyond this underflows.
LARGEST_CRITICAL = 36.0


def small_sample_weight(count: Floats, few: float = FEW, many: float = MANY) -> Floats:
    """Return the weight of the few-event limits: 1 up to `few` events, falling to 0 at `many`."""
    return np.clip((many - count) / (many - few), 0, 1)


def blend(weight: Floats | float, few: Floats, wald: Floats) -> Floats:
    """Mix a few-event limit with a Wald limit, which may be NaN where `weight` is 1."""
    return weight * few + (1 - weight) * np.where(weight < 1, wald, 0.0)


def with_sampling_weights(risk: RiskTable, weights: Floats | None) -> RiskTable:
    """Set each arm's `relative_event_weight`: an event's sampling weight over a typical one.

    In a case-cohort study the cases have smaller sampling weights than the rest, and so should the
    added event. The ratio comes from a regression of the log weights on the event, within arms. It
    is shrunk towards 1 as far as chance explains it, because in an ordinary survey a few events may
    have small weights by chance.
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
    # The ratio must not give an event less than the smallest sampling weight in the data.
    floors = (
        weights.min() * ratio(weights[own].sum(), weights[own] @ weights[own]) for own in rows
    )
    arms = (
        replace(arm, relative_event_weight=float(max(np.exp(slope), floor)))
        for arm, floor in zip(risk.arms, floors, strict=True)
    )
    return replace(risk, arms=tuple(arms), sampling_weights=weights)


def typical_weight(arm: ArmRisk, steps: Ints | int = 0) -> Floats:
    """Return the weight that one more event would typically have, at each of `steps`.

    This is the weighted mean of the arm's weights. If they change over follow-up, it is that of all
    the weights that subjects have had up to the step. An event that counts in several person-trials
    has the weight of them all.
    """
    relative = arm.relative_event_weight * arm.repeats_by(steps)
    if arm.follow_up is None or arm.entry is None:
        typical = relative * (arm.weights @ arm.weights) / arm.weights.sum()
        return np.broadcast_to(typical, np.shape(steps))
    begins, weights = np.where(arm.follow_up.pieces.is_first, 0, arm.entry + 1), arm.weights
    total, square = (
        np.cumsum(np.bincount(begins, x * arm.new_weight, len(arm.events)), dtype=float)
        for x in (weights, weights**2)
    )
    return relative * ratio(square, total)[steps]


def squared_events(arm: ArmRisk) -> Floats:
    """Return the sum of the events' squared weights at each step."""
    squares = arm.weights[arm.event] ** 2
    return np.bincount(arm.step[arm.event], squares, len(arm.events)).astype(float, copy=False)


def effective_events(arm: ArmRisk, steps: Ints, after: Ints | int = -1) -> Floats:
    """Return the arm's effective number of events after the steps `after`, up to `steps`.

    This is Kish's effective number or, if it is less, the events' total weight divided by the arm's
    typical weight. Events of small weight say little about the subjects of large weight.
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
    # Once a curve has reached 0 it keeps the limits that it had then, whoever enters later.
    end = arm.end if arm.event_free[-1] > 0 else grid[np.argmin(arm.event_free) - 1]
    times = np.minimum(times, end)
    # Ignore delayed entry here, since `observed_share` allows for it. A subject's later pieces of
    # follow-up still count only once they have begun.
    pieces = None if arm.follow_up is None else arm.follow_up.pieces
    start = None if pieces is None else np.where(pieces.is_first, -np.inf, pieces.start)
    _, total, square = replace(arm, start=start).at_times(times)
    before, through = (np.searchsorted(grid, times, side=side) for side in ("left", "right"))
    share = arm.event_free[before] * square / total**2 / arm.observed_share(through)
    # While survival is high the added subject is one with an event, who may have a smaller sampling
    # weight. Once it is low they are a survivor, of the usual weight. The power blends the two.
    relative = arm.relative_event_weight * arm.repeats_by(through)
    return np.minimum(share * relative ** arm.survival[before], 1)


@dataclass(frozen=True, eq=False)
class Proportion:
    """Estimates of a share of one arm's population, such as its risk at several times.

    `subject_share` is the share of the population that one more subject would stand for.
    `effective_count` is the effective number of subjects who are counted in the proportion (for a
    risk, the events), and `effective_rest` that of the others.
    """

    value: Floats
    variance: Floats
    subject_share: Floats
    effective_count: Floats
    effective_rest: Floats

    @classmethod
    def of_risk(
        cls, risk: Floats, variance: Floats, events: Floats, subject_share: Floats
    ) -> "Proportion":
        """Describe a risk that rests on this many effective `events`."""
        # Use Wald limits down to 10 effective survivors, and not 20, by doubling their number. The
        # tail of a large cohort's curve then keeps its usual limits for longer.
        survivors = np.maximum(1 - risk, 0) ** 2 / np.maximum(variance, 1e-20)
        return cls(risk, variance, subject_share, events, 2 * survivors)

    @property
    def small_sample_weight(self) -> Floats:
        return small_sample_weight(np.minimum(self.effective_count, self.effective_rest))

    def complement(self) -> "Proportion":
        return Proportion(
            1 - self.value,
            self.variance,
            self.subject_share,
            self.effective_rest,
            self.effective_count,
        )

    def take(self, rows: Bools | Ints) -> "Proportion":
        return Proportion(*(values[rows] for values in vars(self).values()))

    def where(self, rows: Bools, other: "Proportion | None" = None) -> "Proportion":
        """Keep these rows. The rest are those of `other`, or NaN."""
        rest = np.nan if other is None else list(vars(other).values())
        return Proportion(*np.where(rows, list(vars(self).values()), rest))

    @property
    def implied_share(self) -> Floats:
        """The share of the population that one subject stands for, as the variance implies it."""
        # An augmented estimate can have a variance even at 0 or 1.
        value, variance = np.clip(self.value, 0, 1), np.maximum(self.variance, 0)
        implied = ratio(variance, np.maximum(value * (1 - value), np.sqrt(variance) / 2))
        return np.where(variance > 1e-20, implied, self.subject_share)

    def lower(self, critical: Floats | float) -> Floats:
        """Return the lower limit: a quantile of a beta distribution, after adding one subject.

        A third of that subject is counted in the proportion and two thirds in the rest. The beta
        distribution has the mean and variance that result.
        """
        value, variance = np.clip(self.value, 0, 1), np.maximum(self.variance, 0)
        implied, weight = self.implied_share, small_sample_weight(self.effective_rest)
        # If the rest has few subjects, the one it lacks may weigh more than the variance implies.
        lacking = implied + weight * np.maximum(self.subject_share - implied, 0)
        added_in, added_out = (1 - OWN_SIDE) * implied, OWN_SIDE * lacking
        total = 1 + added_in + added_out
        mean = (value + added_in) / total
        squares = variance + implied * (mean - value) ** 2
        squares += added_in * implied * (1 - mean) ** 2 + added_out * lacking * mean**2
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
    observed: Floats,
    expected: Floats,
    observed_weight: Floats,
    lacking_weight: Floats,
    share: Floats,
) -> Floats:
    """Return the variance of an arm's weighted events if their mean is `expected`.

    This is the variance under the null hypothesis, as in Pearson's test.

    The `observed` events each have the `observed_weight`, and any that fall short of `expected`
    have the `lacking_weight`. An arm with a small `share` of the information has a skewed count. A
    third of its excess events then adds to the variance too, as in a likelihood-ratio test.
    """
    excess = observed - expected
    counted = np.minimum(observed, expected + excess * np.maximum(1 - 2 * share, 0) / 3)
    return np.asarray(
        np.where(excess > 0, counted, observed) * observed_weight
        - np.minimum(excess, 0) * lacking_weight
    )


def covariance_under_null(
    survival: Floats, covariance: Floats, events: Floats, subject_shares: Floats
) -> Floats:
    """Return the `covariance` that the arms' `survival` (arm, time) would have if it were equal.

    It is computed from the risk in each period between the times. `events` and `subject_shares`
    have a value for each arm and period. Without weights or censoring, a Wald test with the result
    is Pearson's test of the counts.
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
    variance = np.where(variance > 1e-10 * subject_shares**2, variance, 0)
    risk = Proportion.of_risk(1 - passing, variance, events, subject_shares)
    implied = risk.implied_share
    lacking = implied + risk.small_sample_weight * np.maximum(subject_shares - implied, 0)
    share = ratio(before / lacking, (before / lacking).sum(axis=0))
    common = (share * passing).sum(axis=0)
    observed, expected = variance / implied, common * (1 - common)
    null = variance_under_null(observed, expected, implied, lacking, share)
    # Where a variance shrinks its covariances shrink too. Where it grows they stay, since the added
    # variance is from events that did not happen.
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
    typical_weight: float

    def gamma(self, own_side: bool) -> tuple[float, float]:
        """Return the shape and scale of a gamma distribution for the sum, with an event added.

        Two thirds of an event are added if that moves the limit outwards, and else one third.
        """
        share, weight = 1 - OWN_SIDE, self.typical_weight
        if self.total > 0:
            weight = self.variance / self.total
        if own_side:
            share, weight = OWN_SIDE, max(weight, self.typical_weight)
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
