"""Limits for one arm's proportion, or for one arm against another, that hold with few events."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import elementwise
from wsurv.estimators import few_events
from wsurv.estimators.few_events import Proportion
from wsurv.estimators.risk import ratio
from wsurv.inference.intervals.estimates import Interval, Wald
from wsurv.inference.intervals.wald import standard_error


class ProportionInterval(Wald):
    """One arm's proportion, with Wald limits except at the times `few`, where events are few.

    There the limits are a mixture of Wald's and the small-sample limits of `share`, which get the
    given `weight`. `share` and `weight` have entries for those times only.
    """

    def __init__(
        self, estimate: Floats, se: Floats, few: Ints, share: Proportion, weight: Floats
    ) -> None:
        super().__init__(estimate, se)
        used = weight > 0
        self._few, self._share, self._weight = few[used], share.take(used), weight[used]

    @staticmethod
    def of(share: Proportion) -> "ProportionInterval":
        se, times = standard_error(share.variance), np.arange(len(share.value))
        return ProportionInterval(share.value, se, times, share, share.small_sample_weight)

    def limits(
        self, critical: Floats | float, wald_critical: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the limits. A band passes `wald_critical`, for the Wald part of them alone."""
        multiple = critical if wald_critical is None else wald_critical
        (lower, upper), few = self.wald_limits(multiple), self._few
        if few.size:
            critical = np.broadcast_to(critical, lower.shape)[few]
            lower[few] = few_events.blend(self._weight, self._share.lower(critical), lower[few])
            upper[few] = few_events.blend(self._weight, self._share.upper(critical), upper[few])
        return lower, upper


class SurvivalInterval(ProportionInterval):
    """Survival, with Wald limits on the scale of `transform`.

    At the times marked `plain` they are on the scale of survival itself, and cut off at 0 and 1.
    """

    transform: str
    plain: Bools

    def wald_limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        limit = elementwise(functools.partial(_survival_limit, self.transform))
        lower, upper = (limit(self.estimate, self.se, x, self.plain) for x in (-critical, critical))
        return lower, upper


def _survival_limit(
    transform: str, estimate: Floats, se: Floats, multiple: Floats | float, plain: Bools
) -> Floats:
    shift = multiple * se
    if transform == "plain":
        return estimate + shift
    limit = np.clip(estimate + shift, np.minimum(estimate, 0), np.maximum(estimate, 1))
    inside = ~plain
    value = estimate[inside]
    relative = shift[inside] / value
    with np.errstate(over="ignore", under="ignore"):
        if transform == "log":
            limit[inside] = np.minimum(value * np.exp(relative), 1)
        else:
            limit[inside] = value ** np.exp(relative / np.log(value))
    return limit


@dataclass(frozen=True, eq=False)
class Contrast(Interval):
    """An arm's proportion against another's: their difference, or their log ratio.

    `function` is increasing and is applied to both first. `slope` is its derivative.
    """

    arm: Proportion
    reference: Proportion
    covariance: Floats
    log_ratio: bool = False
    function: Callable[[Floats], Floats] = np.asarray
    slope: Callable[[Floats], Floats] = np.ones_like

    @cached_property
    def small_sample_weight(self) -> Floats:
        return np.maximum(self.arm.small_sample_weight, self.reference.small_sample_weight)

    @cached_property
    def estimate(self) -> Floats:
        values = self.function(np.stack([self.arm.value, self.reference.value]))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.subtract(*(np.log(values) if self.log_ratio else values)))

    @property
    def slopes(self) -> Floats:
        """The derivatives of `estimate` in the two proportions."""
        shares = np.stack([self.arm.value, self.reference.value])
        with np.errstate(divide="ignore", invalid="ignore"):
            values, slopes = self.function(shares), self.slope(shares) * [[1], [-1]]
            return slopes / np.where(values > 0, values, np.nan) if self.log_ratio else slopes

    @cached_property
    def se(self) -> Floats:
        own, other = self.slopes
        variance = own**2 * self.arm.variance + other**2 * self.reference.variance
        return standard_error(variance + 2 * own * other * self.covariance)

    def limits(
        self, critical: Floats | float, wald_critical: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the limits. A band passes `wald_critical`, for the Wald part of them alone."""
        multiple = critical if wald_critical is None else wald_critical
        lower, upper = self.wald_limits(multiple)
        turned = replace(self, arm=self.reference, reference=self.arm)
        return self._lower(critical, lower), -turned._lower(critical, -upper)

    def margin(self, null: Floats | float) -> Callable[[Floats], Floats]:
        # Limits for few events are costly, so compute only the one nearer to `null`. Swapping the
        # arms where the estimate is below `null` makes that always the lower limit.
        above = self.estimate > null
        arm, other = self.arm, self.reference
        turned = replace(self, arm=arm.where(above, other), reference=other.where(above, arm))
        null = np.where(above, null, -null)
        return lambda critical: turned._lower(critical, turned.wald_limits(critical)[0]) - null

    def where(self, rows: Bools) -> "Contrast":
        """Keep these rows, and make the others NaN."""
        return replace(self, arm=self.arm.where(rows), reference=self.reference.where(rows))

    def _lower(self, critical: Floats | float, wald: Floats) -> Floats:
        """Return the lower limits: those of `wald`, changed in place where events are few."""
        if not (rows := self.small_sample_weight > 0).any():
            return wald
        arm, other = self.arm.take(rows), self.reference.take(rows)
        critical = np.broadcast_to(critical, rows.shape)[rows]
        spread = standard_error(arm.variance * other.variance)
        correlation = np.clip(ratio(self.covariance[rows], spread), -1, 1)
        combine = few_events.log_ratio_lower if self.log_ratio else few_events.difference_lower
        shares = arm.value, arm.lower(critical), other.value, other.upper(critical)
        value, lower, other_value, other_upper = map(self.function, shares)
        few = combine(value, lower, other_value, other_upper, correlation)
        wald[rows] = few_events.blend(self.small_sample_weight[rows], few, wald[rows])
        return wald
