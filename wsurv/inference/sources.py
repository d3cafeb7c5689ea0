"""From a quantity to its estimates, and from those to a table: for one fit, or for imputations."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.few_clusters import NORMAL
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.inference.curves.measures import ArmValues, Measure
from wsurv.inference.intervals.contrasts import Contrast
from wsurv.inference.intervals.estimates import Estimates, Interval, Rescaled, Wald
from wsurv.inference.intervals.simultaneous import LargestError
from wsurv.inference.intervals.small_samples import wide_limits
from wsurv.inference.intervals.wald import stacked
from wsurv.inference.pooling.rubin import pooled
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit


class Source(Protocol):
    def estimates(self, quantity: Quantity) -> Estimates: ...


def source_of(records: Sequence[OutcomeFit]) -> Source:
    """Return the source for the fit of one data set, or for those of several imputations."""
    return OneFit(records[0]) if len(records) == 1 else Imputations(records)


class Imputations:
    """The estimates of several fits, combined by Rubin's rules."""

    def __init__(self, records: Sequence[OutcomeFit]) -> None:
        self._fits = [OneFit(record) for record in records]

    def estimates(self, quantity: Quantity) -> Estimates:
        return pooled(quantity, [fit.estimates(quantity) for fit in self._fits])


class OneFit:
    """The estimates of one fit. Quantities of one measure at the same times share their work."""

    def __init__(self, record: OutcomeFit) -> None:
        self._record = record
        self._at: dict[tuple[bytes, int | None], CurvesAtTimes] = {}
        self._arms: dict[tuple[CurvesAtTimes, Measure], ArmValues] = {}

    def _arm_values(self, quantity: Quantity) -> ArmValues:
        times, measure = quantity.times, quantity.measure
        assert times is not None and measure.of_curves is not None
        if (place := (times.tobytes(), quantity.cause)) not in self._at:
            self._at[place] = CurvesAtTimes(self._record, times, quantity.cause)
        if (key := (self._at[place], measure)) not in self._arms:
            self._arms[key] = measure.of_curves(self._at[place], measure)
        return self._arms[key]

    def values(self, quantity: Quantity) -> Floats:
        """Return the estimates alone, of shape (arm or pair, time). A ratio is its log."""
        if quantity.pairs is None:
            return self._arm_values(quantity).values()
        if quantity.measure.of_curves is None:
            return self._record.thetas.estimate(quantity.pairs.codes)[:, None]
        arm, other = self._arm_values(quantity).values()[np.transpose(quantity.pairs.codes)]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(arm / other) if quantity.is_ratio else arm - other)

    def estimates(self, quantity: Quantity) -> Estimates:
        pairs = quantity.pairs
        if pairs and quantity.measure.of_curves is None:
            estimates = self._record.thetas.estimates(pairs.codes)
        else:
            estimates = self._of_curves(quantity)
        if pairs and pairs.simultaneous:
            return replace(estimates, simultaneous=LargestError)
        return estimates

    def _of_curves(self, quantity: Quantity) -> Estimates:
        arms, n_arms = self._arm_values(quantity), self._record.sample.n_arms
        pairs = quantity.pairs.codes if quantity.pairs else []
        notes = [*arms.at.outside_follow_up(), *arms.notes(pairs)]
        contrasts = [arms.contrast(pair) for pair in pairs]
        if quantity.is_ratio:
            contrasts = list(map(_as_ratio, contrasts))
            notes += _ratio_notes(arms.value[np.unique(pairs)], quantity.measure.name)
        intervals: list[Interval] = [*contrasts]
        if not pairs:
            intervals = [arms.interval(arm, quantity.transform) for arm in range(n_arms)]
        by_arms = dict(zip(pairs or zip(range(n_arms)), intervals, strict=True))
        reason = functools.partial(arms.why_wide, is_ratio=quantity.is_ratio)
        correction = self._record.cluster_correction
        span = None if quantity.is_ratio else arms.span

        def slopes() -> Floats:
            """The derivatives in the arms' proportions, of shape (interval, arm, time)."""
            found = np.zeros((len(intervals), *arms.value.shape))
            if not pairs:
                found += np.eye(n_arms)[:, :, None] * arms.derivative(arms.value)
            for own, contrast, pair in zip(found, contrasts, pairs, strict=False):
                own[list(pair)] = np.nan_to_num(contrast.slopes)
            return found if span is None else found * span

        return Estimates(
            intervals if span is None else [Rescaled(x, span) for x in intervals],
            [correction.of(*x) for x in pairs or zip(range(n_arms))],
            lambda: np.einsum(
                "pat,abt,qbt->tpq", slopes(), np.nan_to_num(arms.covariance), slopes()
            ),
            lambda: np.einsum("pat,ast->spt", slopes(), arms.influence()),
            quantity.is_ratio,
            notes=notes,
            wide_limits=lambda: wide_limits(
                by_arms, correction, reason, quantity.times, quantity.cause
            ),
            bound=1.0 if span is None else span,
        )


def _without_rounding(values: Floats) -> Floats:
    """Set values next to 0 to exactly 0, which augmented estimates can miss by rounding error."""
    return np.where(np.abs(values) < 1e-12, 0.0, values)


def _as_ratio(difference: Contrast) -> Contrast:
    both = difference.arm, difference.reference
    arm, other = (replace(x, value=_without_rounding(x.value)) for x in both)
    ratio = replace(difference, arm=arm, reference=other, log_ratio=True)
    return ratio.where(~(np.minimum(arm.value, other.value) < 0))


def _ratio_notes(values: Floats, name: str) -> Iterator[Note]:
    if (_without_rounding(values) < 0).any():
        finding = "Where the {name} of an arm is negative, the ratio has no interval and is NaN."
        yield Note("ratio_of_a_negative_value", finding, name=name)
    if (_without_rounding(values) == 0).any():
        yield Note(
            "ratio_of_zero",
            "Where the {name} of an arm is 0, the ratio is 0 or infinite, or NaN if both are. "
            "It has no standard error there, but its limits and p-value hold.",
            name=name,
        )


def unknown(quantity: Quantity) -> Estimates:
    """Return estimates that are all NaN, for a comparison that could not be made."""
    assert quantity.pairs is not None
    size, blank = len(quantity.pairs.codes), np.full(quantity.n_times, np.nan)
    covariance = np.full((quantity.n_times, size, size), np.nan)
    intervals, distributions = [Wald(blank, blank)] * size, [NORMAL] * size
    return Estimates(intervals, distributions, covariance.copy, None, quantity.is_ratio)


def tabulate(
    quantity: Quantity, estimates: Estimates, sample: Sample, alpha: float, *, pvalues: bool = True
) -> pd.DataFrame:
    """Return a row for each arm or pair, and time. Only comparisons have p-values."""
    columns = estimates.columns(alpha, pvalues=pvalues and quantity.pairs is not None)
    return stacked(columns, quantity.keys(sample), quantity.periods(sample))
