"""Weighted descriptions of one variable in each arm, and the gaps between the arms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Distribution:
    """The weight that each arm has on each of the sorted, distinct `values`."""

    values: Floats
    # Of shape (arm, value).
    mass: Floats
    # Each arm's sum of squared weights.
    squares: Floats

    @cached_property
    def total(self) -> Floats:
        """Each arm's weight; NaN if it has none, so that all its statistics are."""
        total = self.mass.sum(axis=1)
        return np.where(total > 0, total, np.nan)

    @cached_property
    def shares(self) -> Floats:
        return self.mass / self.total[:, None]

    @property
    def is_binary(self) -> bool:
        return len(self.values) <= 2

    @cached_property
    def mean(self) -> Floats:
        return self.shares @ self.values

    @cached_property
    def spread(self) -> Floats:
        """The mean squared deviation, which for a proportion is ``p * (1 - p)``."""
        return np.asarray((self.shares * (self.values - self.mean[:, None]) ** 2).sum(axis=1))

    @cached_property
    def variance(self) -> Floats:
        """The unbiased variance: with equal weights, that with the divisor n - 1."""
        kept = 1 - self.squares / self.total**2
        return self.spread / np.where(kept > 1e-12, kept, np.nan)

    def quantile(self, q: float) -> Floats:
        """Invert each arm's distribution function, taking the midpoint where it is flat at `q`."""
        below = np.cumsum(self.shares, axis=1)
        low, high = (self.values[np.argmax(below > q + x, axis=1)] for x in (-1e-10, 1e-10))
        return np.where(np.isnan(self.total), np.nan, (low + high) / 2)

    def ks(self, arm: int, other: int) -> float:
        """Return the largest gap between two arms' distribution functions."""
        return float(np.abs(np.cumsum(self.shares[arm] - self.shares[other])).max())

    def variance_ratio(self, arm: int, other: int) -> float:
        """Return the ratio of two arms' variances, or NaN if the variable has only two values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan if self.is_binary else float(self.variance[arm] / self.variance[other])


@dataclass(frozen=True, eq=False)
class Stages:
    """The arms of a study, with its subjects' weights before and after weighting."""

    arm: Ints
    n_arms: int
    before: Floats
    after: Floats
    # The arm that is the target population, if one is.
    target: int | None
    # The number of imputations that are stacked. Each subject then occurs this many times, with
    # their weight divided among the copies.
    copies: int = 1

    @classmethod
    def stacked(cls, parts: Sequence["Stages"]) -> "Stages":
        """Join the imputations of one study."""
        arm, before, after = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("arm", "before", "after")
        )
        copies, first = len(parts), parts[0]
        return cls(arm, first.n_arms, before / copies, after / copies, first.target, copies)

    def describe(self, values: Floats) -> "Described":
        """Describe `values`, leaving out NaN."""
        known = np.flatnonzero(~np.isnan(values))
        values, arm = values[known], self.arm[known]
        low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
        if ((values == low) | (values == high)).all():
            distinct, place = np.unique([low, high]), (values > low).astype(np.intp)
        else:
            distinct, place = np.unique(values, return_inverse=True)
        cell, shape = arm * len(distinct) + place, (self.n_arms, len(distinct))
        before, after = (
            Distribution(
                distinct,
                np.bincount(cell, weights, shape[0] * shape[1]).reshape(shape).astype(float),
                np.bincount(arm, weights**2, self.n_arms) * float(self.copies),
            )
            for weights in (self.before[known], self.after[known])
        )
        return Described({"before": before, "after": after}, self.target)


@dataclass(frozen=True, eq=False)
class Described:
    """One variable, ``"before"`` and ``"after"`` weighting."""

    stages: dict[str, Distribution]
    target: int | None

    @cached_property
    def scale(self) -> float:
        """The standard deviation before weighting: the target arm's, or else pooled over arms.

        The pooled one also serves where the target arm has a single value.
        """
        before = self.stages["before"]
        variance = before.spread if before.is_binary else before.variance
        if self.target is not None and variance[self.target] > 0:
            return float(np.sqrt(variance[self.target]))
        known = variance[~np.isnan(variance)]
        return float(np.sqrt(known.mean())) if len(known) else np.nan

    def smd(self, when: str, arm: int, other: int) -> float:
        """Return the standardised mean difference, `arm` less `other`."""
        mean = self.stages[when].mean
        difference = mean[arm] - mean[other]
        with np.errstate(divide="ignore"):
            return float(difference / self.scale) if difference else 0.0
