"""Rubin's rules for the estimates of a quantity. Arrays here have the imputation as first axis."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from wsurv._typing import Floats
from wsurv.core.notes import Note, distinct
from wsurv.estimators.few_clusters import NORMAL
from wsurv.inference.intervals.estimates import Estimates, Interval
from wsurv.inference.intervals.simultaneous import Sidak
from wsurv.inference.intervals.small_samples import WIDE, wide_limit_note
from wsurv.inference.pooling.descriptions import merged_notes
from wsurv.inference.quantities import RISK, SURVIVAL, Quantity

# An increasing function, and its inverse.
Scale = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]
_PLAIN: Scale = np.asarray, np.asarray
# A log ratio may be infinite in some imputation. The ratio r is then pooled as r / (1 + r).
_BOUNDED: Scale = expit, lambda x: logit(np.clip(x, 0, 1))
_OF_SURVIVAL: dict[str, Scale] = {
    "loglog": (lambda x: -np.log(-np.log(x)), lambda x: np.exp(-np.exp(-x))),
    "log": (np.log, np.exp),
    "plain": _PLAIN,
}


@dataclass(frozen=True, eq=False)
class Rubin:
    """The mean of several estimates, with its variance within and between the imputations."""

    estimate: Floats
    within: Floats
    between: Floats
    imputations: int
    complete_df: Floats | float = np.inf

    @classmethod
    def of(
        cls, estimates: Floats, variances: Floats, complete_df: Floats | float = np.inf
    ) -> "Rubin":
        with np.errstate(invalid="ignore"):
            # Subtracting the first estimate makes the variance of equal ones exactly 0.
            between = (estimates - estimates[0]).var(axis=0, ddof=1)
            mean = estimates.mean(axis=0)
        return cls(mean, variances.mean(axis=0), between, len(estimates), complete_df)

    @property
    def added(self) -> Floats:
        """The variance that is due to the missing values."""
        return (1 + 1 / self.imputations) * self.between

    @property
    def se(self) -> Floats:
        return np.sqrt(self.within + self.added)

    @property
    def share(self) -> Floats:
        """The share of the total variance that is `added`."""
        return self.added / np.where(self.added == 0, 1.0, self.within + self.added)

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's degrees of freedom, and at least 1."""
        observed = observed_df(self.complete_df, self.share)
        with np.errstate(divide="ignore"):
            return np.maximum(1 / (self.share**2 / (self.imputations - 1) + 1 / observed), 1)

    @property
    def fmi(self) -> Floats:
        """The fraction of missing information."""
        return self.share + (1 - self.share) * 2 / (self.df + 3)

    @property
    def pvalue(self) -> Floats:
        """The two-sided p-value for a true value of 0."""
        below = -np.abs(self.estimate) / np.where(self.se > 0, self.se, np.nan)
        return 2 * np.where(self.df == np.inf, ndtr(below), stdtr(self.df, below))


def observed_df(complete_df: Floats | float, share: Floats | float) -> Floats:
    """Return what is left of the complete data's degrees of freedom when `share` is missing."""
    kept = np.maximum(1 - share, 1e-12)
    return np.asarray(complete_df * (1 - 2 / (complete_df + 3)) * kept)


def _student(df: Floats, z: Floats | float) -> Floats:
    """Return the quantile of Student's t that has the tail of the normal deviate `z`."""
    df, z = np.broadcast_arrays(df, z)
    quantile, finite = z.astype(float), df != np.inf
    quantile[finite] = -stdtrit(df[finite], ndtr(-z[finite]))
    return quantile


class PooledInterval(Interval):
    """The interval of one arm or pair, pooled over imputations.

    `limits` takes a normal critical value, and itself applies Rubin's degrees of freedom.

    With few events, a fit's lower and upper limits lie at different distances from its estimate. So
    each side is pooled on its own, and that distance divided by the critical value serves as the
    standard error within an imputation. For Wald limits this gives exactly Rubin's rules.
    """

    def __init__(self, quantity: Quantity, parts: Sequence[Estimates], place: int) -> None:
        intervals = [x.intervals[place] for x in parts]
        distributions = [x.distributions[place] for x in parts]
        self._quantity, self._intervals, self._bound = quantity, intervals, parts[0].bound
        self._df, self._widening = np.array([(x.df, x.scale) for x in distributions]).T[:, :, None]
        self._estimates = np.stack([x.estimate for x in intervals])
        self._errors = np.stack([x.se for x in intervals])

    @cached_property
    def rubin(self) -> Rubin:
        """The pooled estimate, with the standard errors as widened for few clusters."""
        return Rubin.of(self._estimates, (self._errors * self._widening) ** 2, self._df.mean())

    @cached_property
    def _scale(self) -> Scale:
        """The transformation on whose scale estimates are averaged, and its inverse.

        Survival and risk use that of their limits, except at times where it gives an infinite
        value. A log ratio is transformed only at times where it is infinite in some imputation.
        """
        quantity, (to, back) = self._quantity, _PLAIN
        suits: Any = False
        if quantity.is_ratio:
            (to, back), suits = _BOUNDED, np.isinf(self._estimates).any(axis=0)
        elif quantity.pairs is None and quantity.measure in (SURVIVAL, RISK):
            to, back = into, out = _OF_SURVIVAL[quantity.transform]
            if quantity.measure == RISK:
                to, back = lambda x: -into(1 - x), lambda x: 1 - out(-x)
            values = np.array([self._estimates, *self._own_limits(ndtri(0.975))])
            suits = np.isfinite(to(values)).all(axis=(0, 1))
        return lambda x: np.where(suits, to(x), x), lambda x: np.where(suits, back(x), x)

    @cached_property
    def estimate(self) -> Floats:
        with np.errstate(all="ignore"):
            to, back = self._scale
            return back(to(self._estimates).mean(axis=0))

    @cached_property
    def se(self) -> Floats:
        return Rubin.of(self._estimates, self._errors**2).se

    def wald_z(self, null: Floats | float) -> Floats:
        shifted = replace(self.rubin, estimate=self.rubin.estimate - null)
        return -ndtri(shifted.pvalue / 2)

    def _own_limits(self, z: Floats | float) -> Floats:
        """Return the fits' limits, of shape (side, imputation, time)."""
        each = zip(self._intervals, self._widening * _student(self._df, z), strict=True)
        return np.stack([interval.limits(critical) for interval, critical in each], axis=1)

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            z, (to, back) = np.maximum(critical, 1e-12), self._scale
            own, center, found = self._own_limits(z), to(self._estimates), []
            for sign, side in zip((-1, 1), own, strict=True):
                errors = np.abs(to(side) - center) / _student(self._df, z)
                rubin = Rubin.of(center, errors**2, self._df.mean())
                found.append(back(rubin.estimate + sign * _student(rubin.df, z) * rubin.se))
            (lower, upper), lowest, highest = found, own[0].min(axis=0), own[1].max(axis=0)
            if self._quantity.is_ratio:
                # If neither arm has an event in some imputation, the ratio cannot be pooled. Take
                # the lowest and highest of the imputations' own limits.
                undefined = np.isnan(self._estimates).any(axis=0)
                return np.where(undefined, lowest, lower), np.where(undefined, highest, upper)
            if self._quantity.pairs is None:
                # Keep the limits within the measure's range (0 to 1, or to the horizon), unless an
                # imputation's own limit lies outside it already.
                lower = np.maximum(lower, np.minimum(lowest, 0))
                if self._quantity.measure.is_bounded:
                    upper = np.minimum(upper, np.maximum(highest, self._bound))
            return lower, upper


def pooled(quantity: Quantity, parts: Sequence[Estimates]) -> Estimates:
    """Combine the estimates of each imputation. One alone is returned as it is."""
    if len(parts) == 1:
        return parts[0]
    intervals = [PooledInterval(quantity, parts, i) for i in range(len(parts[0].intervals))]

    def covariance() -> Floats:
        with np.errstate(invalid="ignore"):
            size, estimates = len(parts), np.array([x.estimate for x in parts])
            deviations = estimates - estimates.mean(axis=0)
            between = np.einsum("mpt,mqt->tpq", deviations, deviations) / (size - 1)
            return np.asarray(sum(x.covariance() for x in parts) / size + (1 + 1 / size) * between)

    def wide_limits() -> list[Note]:
        own = merged_notes([x.wide_limits() for x in parts])
        return distinct([*own, *_few_imputations(quantity, intervals)])

    return Estimates(
        intervals,
        [NORMAL] * len(intervals),
        covariance,
        is_ratio=quantity.is_ratio,
        simultaneous=Sidak if quantity.pairs and quantity.pairs.simultaneous else None,
        notes=merged_notes([x.notes for x in parts]),
        wide_limits=wide_limits,
    )


def _few_imputations(quantity: Quantity, intervals: Sequence[PooledInterval]) -> Iterator[Note]:
    """Say where Rubin's degrees of freedom make the limits far wider than Wald's."""
    comparisons = quantity.pairs.codes if quantity.pairs else zip(range(len(intervals)))
    finding = "the {n} imputations leave {df:.1f} degrees of freedom, and more would add to them"
    for arms, interval in zip(comparisons, intervals, strict=True):
        rubin, z = interval.rubin, NORMAL.critical(0.05)
        factors = np.nan_to_num(_student(rubin.df, z) / z * (rubin.share > 0))
        if factors[worst := int(factors.argmax())] > WIDE:
            why = Note("few_imputations", finding, n=rubin.imputations, df=rubin.df[worst])
            time = None if quantity.times is None else quantity.times[worst]
            yield wide_limit_note(arms, factors[worst], why, time, quantity.cause)


def information(estimates: Estimates) -> list[dict[str, Floats]]:
    """Return the columns of ``missing_information()`` for each arm or pair."""
    return [
        {name: getattr(x.rubin, name) for name in ("within", "between", "df", "fmi")}
        | {"mc_error": np.sqrt(x.rubin.between / x.rubin.imputations)}
        for x in estimates.intervals
        if isinstance(x, PooledInterval)
    ]
