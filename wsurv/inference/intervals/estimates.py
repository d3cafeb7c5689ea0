"""Estimates with their limits at any level, and the p-values that follow from those limits.

A p-value is the level at which a limit meets the null value, so the two cannot disagree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.options import read_alpha
from wsurv.estimators.few_clusters import StudentT
from wsurv.estimators.few_events import LARGEST_CRITICAL
from wsurv.estimators.risk import ratio
from wsurv.inference.intervals.simultaneous import LargestError, Sidak
from wsurv.inference.intervals.wald import Columns, exponentiated


class Interval(ABC):
    """One arm's estimates, or one pair's, at some times. A ratio is held as its log.

    `critical` is the number of standard errors that Wald's limits would take: one number, or one
    for each time.
    """

    @property
    @abstractmethod
    def estimate(self) -> Floats: ...

    @property
    @abstractmethod
    def se(self) -> Floats: ...

    @abstractmethod
    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]: ...

    def wald_limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        """Return the limits of a large sample."""
        return self.estimate - critical * self.se, self.estimate + critical * self.se

    def wald_z(self, null: Floats | float) -> Floats:
        """Return the number of standard errors between the estimate and `null`."""
        return np.abs(self.estimate - null) / np.where(self.se > 0, self.se, np.nan)

    def margin(self, null: Floats | float) -> Callable[[Floats], Floats]:
        """Return a function of the critical value: how far the nearer limit stays from `null`."""

        def at(critical: Floats) -> Floats:
            lower, upper = self.limits(critical)
            return np.where(self.estimate > null, lower - null, null - upper)

        return at

    def z(self, null: Floats | float = 0.0) -> Floats:
        """Return the critical value at which each interval just reaches `null`."""
        gap, margin = self.estimate - null, self.margin(null)
        with np.errstate(invalid="ignore"):
            guess = self.wald_z(null)
            missed = margin(np.where(np.isfinite(guess), guess, 1.0))
            found = np.isfinite(guess) & (np.abs(missed) <= 1e-9 * np.abs(gap))
            if (found | np.isnan(missed)).all():
                return np.where(found, guess, np.nan)
            # A ratio of 0 to 0 has no estimate, and its limits contain every null value, so z is 0.
            searched = np.where(np.abs(gap) > 0, _first_zero(margin, len(gap)), 0.0)
        return np.where(found, guess, np.where(np.isnan(missed), np.nan, searched))


def _first_zero(margin: Callable[[Floats], Floats], size: int) -> Floats:
    """Find where each of `size` falling functions reaches 0, by bisection and interpolation."""
    start, width = np.zeros(size), LARGEST_CRITICAL
    for _ in range(12):
        width /= 2
        start = start + width * (margin(start + width) > 0)
    first, last = (np.nan_to_num(margin(x), neginf=-1e9) for x in (start, start + width))
    return np.asarray(start + width * np.clip(ratio(first, first - last), 0, 1) * (first > 0))


class Wald(Interval):
    """The estimate plus and minus a multiple of its standard error."""

    def __init__(self, estimate: Floats, se: Floats) -> None:
        self._estimate, self._se = estimate, se

    @property
    def estimate(self) -> Floats:
        return self._estimate

    @property
    def se(self) -> Floats:
        return self._se

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        return self.wald_limits(critical)


class Rescaled(Wald):
    """`interval` times a positive `factor`. Where that is NaN, there is no estimate."""

    def __init__(self, interval: Interval, factor: Floats) -> None:
        super().__init__(interval.estimate * factor, interval.se * factor)
        self._interval, self._factor = interval, factor

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        lower, upper = self._interval.limits(critical)
        return lower * self._factor, upper * self._factor


def _no_covariance() -> Floats:
    raise NotImplementedError("These estimates have pointwise limits only.")


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of one quantity: an interval and its distribution for each arm or pair."""

    intervals: Sequence[Interval]
    distributions: Sequence[StudentT]
    # Gives an array of shape (time, interval, interval). Pointwise limits do without it.
    covariance: Callable[[], Floats] = _no_covariance
    # Gives each subject's influence, of shape (subject, interval, time). None for pooled fits.
    influence: Callable[[], Floats] | None = None
    is_ratio: bool = False
    # The method for limits that are to hold for all pairs at once.
    simultaneous: type[Sidak | LargestError] | None = None
    notes: Sequence[Note] = ()
    # Gives notes on where the limits are far wider than Wald's, and why. It is a function, because
    # it has to compute the limits.
    wide_limits: Callable[[], Iterable[Note]] = tuple
    # The most that a bounded measure can be: 1, or for a mean time the length of its period.
    bound: Floats | float = 1.0

    @property
    def estimate(self) -> Floats:
        """Of shape (interval, time), and a log for a ratio."""
        return np.stack([interval.estimate for interval in self.intervals])

    @property
    def se(self) -> Floats:
        return np.stack([interval.se for interval in self.intervals])

    @cached_property
    def _adjustment(self) -> Sidak | LargestError | None:
        if self.simultaneous is None or len(self.intervals) == 1:
            return None
        return self.simultaneous(self.covariance())

    def limits(self, alpha: float) -> list[tuple[Floats, Floats]]:
        alpha = read_alpha(alpha)
        level: Any = self._adjustment.each(alpha) if self._adjustment else alpha
        both = zip(self.intervals, self.distributions, strict=True)
        return [interval.limits(distribution.critical(level)) for interval, distribution in both]

    def pvalues(self, null: Floats | float = 0.0) -> list[Floats]:
        """Return the two-sided p-values of `null`, which is a log for a ratio."""
        both = zip(self.intervals, self.distributions, strict=True)
        pvalues = [distribution.pvalue(interval.z(null)) for interval, distribution in both]
        return list(map(self._adjustment.overall, pvalues)) if self._adjustment else pvalues

    def columns(self, alpha: float, *, pvalues: bool = False, log: bool = False) -> list[Columns]:
        """Return the columns of each interval. A ratio is left as its log only if `log`."""
        parts = [
            {"estimate": interval.estimate, "se": interval.se, "lower": lower, "upper": upper}
            for interval, (lower, upper) in zip(self.intervals, self.limits(alpha), strict=True)
        ]
        if pvalues:
            parts = [x | {"pvalue": p} for x, p in zip(parts, self.pvalues(), strict=True)]
        return list(map(exponentiated, parts)) if self.is_ratio and not log else parts

    def where(self, known: np.ndarray) -> "Estimates":
        """Keep the times that are `known`, and make the others NaN."""
        factor = np.where(known, 1.0, np.nan)
        return replace(self, intervals=[Rescaled(x, factor) for x in self.intervals])
