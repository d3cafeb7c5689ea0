"""What is measured in each arm: survival, risk, the risk in a period, or an area under the curve.

Each measure is a function from the curves at some times to `ArmValues`. It gives its values and
their slopes in the curve. Their covariance, limits and contrasts then follow.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.notes import Note
from wsurv.estimators.curves.base import ColumnCurves, InfluenceCurves, paired
from wsurv.estimators.curves.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.few_events import Proportion, effective_events, typical_weight
from wsurv.estimators.risk import ratio, survival_before
from wsurv.estimators.weights.weighting import Pair
from wsurv.exceptions import DataError
from wsurv.inference.curves.at_times import CurvesAtTimes, out_of_range
from wsurv.inference.intervals.contrasts import Contrast, ProportionInterval
from wsurv.inference.intervals.estimates import Interval, Wald
from wsurv.inference.intervals.small_samples import FEW_AT_RISK, few_events_note

# A ratio of risks is worth a warning if its log is this far from that of cumulative hazards,
# both outright and as a share of the latter.
_GAP, _RELATIVE_GAP = 0.05, 0.1
# Wide limits are put down to few at risk once an event counts this many times what it did at first.
_HEAVIER = 3


class ArmValues:
    """A proportion in each arm at each time, which the measure is `span` times.

    The proportion is of those who had the event if `is_risk`, and else of those who did not.
    """

    def __init__(
        self, at: CurvesAtTimes, value: Floats, *, is_risk: bool, span: Floats | None = None
    ) -> None:
        self.at, self.value, self.is_risk, self.span = at, value, is_risk, span

    def slopes(self) -> tuple[Ints, Floats]:
        """Return steps, and the derivatives in the curve there, of shape (arm, step, time)."""
        raise NotImplementedError

    def values(self) -> Floats:
        """Return the measure itself, of shape (arm, time)."""
        return self.value if self.span is None else self.value * self.span

    @cached_property
    def covariance(self) -> Floats:
        """The arms' covariance of the proportion, of shape (arm, arm, time)."""
        covariance = paired(self.at.curves.joint(*self.slopes()), len(self.value))
        return np.where(self.at.followed & self.at.followed[:, None], covariance, np.nan)

    def influence(self) -> Floats:
        """Return the subjects' influence on the proportion, of shape (arm, subject, time)."""
        curves, (steps, slopes) = self.at.curves, self.slopes()
        assert isinstance(curves, InfluenceCurves)
        return np.stack([curves.influence(arm, steps, own) for arm, own in enumerate(slopes)])

    @cached_property
    def proportions(self) -> list[Proportion]:
        steps, found = self.at.steps[self.at.position], []
        for arm, subjects in enumerate(self.at.curves.risk.arms):
            value = self.value[arm]
            # At the most, an early event takes away a subject's whole part of the proportion.
            unit = typical_weight(subjects) / subjects.size / subjects.observed_share(steps)
            risk = Proportion.of_risk(
                value if self.is_risk else 1 - value,
                self.covariance[arm, arm],
                effective_events(subjects, steps),
                np.minimum(unit, 1),
            )
            found.append(risk if self.is_risk else risk.complement())
        return found

    def interval(self, arm: int, transform: str) -> Interval:
        return ProportionInterval.of(self.proportions[arm])

    def contrast(self, pair: Pair) -> Contrast:
        covariance = self.covariance[pair]
        return Contrast(self.proportions[pair[0]], self.proportions[pair[1]], covariance)

    def why_wide(self, arms: tuple[int, ...], time: int, *, is_ratio: bool) -> Note:
        """Name the arm whose small sample widens a limit the most, and say what it has few of."""

        def allowance(arm: int) -> float:
            one = self.proportions[arm].take(np.array([time]))
            relative_to = np.maximum(one.value, one.unit) if is_ratio else np.ones(1)
            return float(ratio(one.small_sample_weight * one.unit, relative_to).item())

        arm, risk = max(arms, key=allowance), self.at.curves.risk
        own, subjects = self.proportions[arm], risk.arms[arm]
        own = own if self.is_risk else own.complement()
        # One more event counts for more than it did at the start, or there are few survivors.
        heavier = own.unit[time] > _HEAVIER * typical_weight(subjects) / subjects.size
        if heavier or own.outside[time] < own.inside[time]:
            finding = "{arm:arm} has only {n:,.0f} of its {size:,} subjects at risk then"
            n = subjects.at_times(self.at.times[[time]])[0].item()
            return Note(FEW_AT_RISK, finding, arm=arm, n=n, size=len(subjects.subjects))
        return few_events_note(risk, arm, self.at.steps[self.at.position[time]], self._after[time])

    @property
    def _after(self) -> Ints:
        """The step after which the events of each time count."""
        return np.full(len(self.at.times), -1)

    def notes(self, pairs: list[Pair]) -> Iterator[Note]:
        """Yield the cautions that go with the values, and with a comparison of `pairs`."""
        return self.at.irregularities()


class _AtTimes(ArmValues):
    """The curve itself, or one minus it. These may be asked for at millions of times."""

    def slopes(self) -> tuple[Ints, Floats]:
        steps, picks = self.at.selector()
        return steps, np.stack([-picks if self.is_risk else picks] * len(self.value))

    @cached_property
    def covariance(self) -> Floats:
        return self.at.covariance

    @cached_property
    def proportions(self) -> list[Proportion]:
        return [x.complement() if self.is_risk else x for x in self.at.survival]

    def interval(self, arm: int, transform: str) -> Interval:
        survival = self.at.interval(arm, transform)
        return _Complement(survival) if self.is_risk else survival


class _Complement(Wald):
    def __init__(self, interval: Interval) -> None:
        super().__init__(1 - interval.estimate, interval.se)
        self._interval = interval

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        lower, upper = self._interval.limits(critical)
        return 1 - upper, 1 - lower

    def wald_limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        lower, upper = self._interval.wald_limits(critical)
        return 1 - upper, 1 - lower


def survival(at: CurvesAtTimes) -> ArmValues:
    return _AtTimes(at, at.estimate, is_risk=False)


def risk(at: CurvesAtTimes) -> ArmValues:
    return _AtTimes(at, 1 - at.estimate, is_risk=True)


class Area(ArmValues):
    """The area under each curve from `start` to each time, or with `lost` the area above it."""

    def __init__(self, at: CurvesAtTimes, start: Floats | float, *, lost: bool = False) -> None:
        self._steps = np.arange(at.steps[-1] + 1)
        edges = np.concatenate([[-np.inf], at.curves.risk.times[: at.steps[-1]], [np.inf]])
        span = at.times - start
        self._widths = np.diff(np.clip(edges[:, None], start, at.times), axis=0) / span
        self._survival = at.curves.estimate(self._steps)
        above = np.where(at.followed, (1 - self._survival) @ self._widths, np.nan)
        super().__init__(at, above if lost else 1 - above, is_risk=lost, span=span)

    def slopes(self) -> tuple[Ints, Floats]:
        slopes = -self._widths if self.is_risk else self._widths
        return self._steps, np.stack([slopes] * len(self.value))

    def notes(self, pairs: list[Pair]) -> Iterator[Note]:
        if out_of_range(self._survival)[:, self._widths.any(axis=1)].any():
            finding = "A curve leaves [0, 1] before the horizon, and is integrated as it is."
            yield Note("area out of range", finding)


def _origin(at: CurvesAtTimes) -> float:
    origin = at.sample.start or 0.0
    if at.times.min() <= origin:
        raise DataError(f"horizon must be later than start={origin:g}.")
    return origin


def restricted_mean(at: CurvesAtTimes) -> ArmValues:
    return Area(at, _origin(at))


def time_lost(at: CurvesAtTimes) -> ArmValues:
    return Area(at, _origin(at), lost=True)


class PeriodRisk(ArmValues):
    """The risk in the period up to each time, given survival to its start."""

    def __init__(self, at: CurvesAtTimes) -> None:
        before = survival_before(at.estimate)
        self._ran_out, self._before = before <= 0, np.where(before > 0, before, np.nan)
        super().__init__(at, 1 - at.estimate / self._before, is_risk=True)

    @cached_property
    def _by_end_and_start(self) -> tuple[Floats, Floats]:
        """The slopes of each period's risk in the survival at its end and at its start."""
        by_end = np.nan_to_num(-1 / self._before)
        by_start = np.nan_to_num(self.at.estimate * by_end**2)
        by_start[:, 0] = 0.0
        return by_end, by_start

    def slopes(self, block: slice = slice(None)) -> tuple[Ints, Floats]:
        periods = np.arange(len(self.at.times))[block]
        steps, picks = self.at.selector(np.append(periods, np.maximum(periods - 1, 0)))
        slopes = picks * np.hstack([x[:, periods] for x in self._by_end_and_start])[:, None]
        return steps, slopes[:, :, : len(periods)] + slopes[:, :, len(periods) :]

    @cached_property
    def covariance(self) -> Floats:
        at, curves = self.at, self.at.curves
        if isinstance(curves, KaplanMeierCurves):
            through = at.estimate / self._before
            covariance = curves.period_covariance(at.steps)[:, :, at.position]
            covariance = covariance * through * through[:, None]
        elif isinstance(curves, ColumnCurves):
            covariance = curves.successive(at.steps, at.position, *self._by_end_and_start)
        else:
            blocks = row_blocks(len(at.times), 1, cells=32)
            parts = [paired(curves.joint(*self.slopes(x)), curves.n_arms) for x in blocks]
            covariance = np.concatenate(parts, axis=2)
        # Without events an arm has no variance. Rounding error would pass for one in its limits.
        moves = at.estimate != self._before
        return covariance * moves * moves[:, None]

    @property
    def _after(self) -> Ints:
        return np.append(-1, self.at.steps[self.at.position][:-1])

    @cached_property
    def proportions(self) -> list[Proportion]:
        risks = self.at.risks(self.value, np.diagonal(self.covariance).T, self._after)
        both = zip(risks, self._before, strict=True)
        return [replace(risk, unit=np.minimum(risk.unit / alive, 1)) for risk, alive in both]

    def notes(self, pairs: list[Pair]) -> Iterator[Note]:
        yield from super().notes(pairs)
        if (self._ran_out & self.at.followed).any():
            yield Note(
                "period after the end",
                "A period that starts after an arm's curve has reached 0 has no ratio, and is NaN.",
            )
        yield from self._on_scale(pairs)

    def _on_scale(self, pairs: list[Pair]) -> Iterator[Note]:
        arm, other = np.array(pairs, dtype=int).reshape(-1, 2).T
        with np.errstate(divide="ignore", invalid="ignore"):
            hazards = np.where(self.value < 1, _cumulative_hazard(self.value), np.nan)
            of_risks, of_hazards = (
                np.log(x[arm]) - np.log(x[other]) for x in (self.value, hazards)
            )
            allowed = np.maximum(_GAP, _RELATIVE_GAP * np.abs(of_hazards))
            apart = np.argwhere(np.abs(of_risks - of_hazards) > allowed)
        for pair, period in apart[:1]:
            yield Note(
                "long period",
                'kind="hazard_ratio" is a ratio of risks within a period, which is drawn toward 1 '
                "where events are common. In the period to {time:g} it is {risks:.3g}, and the "
                "ratio of cumulative hazards is {hazards:.3g}.",
                'For the latter, use kind="cumulative_hazard_ratio".',
                time=self.at.times[period],
                risks=np.exp(of_risks[pair, period]),
                hazards=np.exp(of_hazards[pair, period]),
            )


def _cumulative_hazard(risk: Floats) -> Floats:
    return -np.log1p(-np.minimum(risk, 1 - 1e-16))


class PeriodHazard(PeriodRisk):
    """The rise of the cumulative hazard in the period up to each time. It has contrasts only."""

    def values(self) -> Floats:
        return _cumulative_hazard(self.value)

    def contrast(self, pair: Pair) -> Contrast:
        risks = super().contrast(pair).where(np.maximum(*self.value[list(pair)]) < 1)
        return replace(risks, function=_cumulative_hazard, slope=lambda risk: 1 / (1 - risk))

    def _on_scale(self, pairs: list[Pair]) -> Iterator[Note]:
        if (self.value[np.unique(pairs)] >= 1).any():
            yield Note(
                "infinite cumulative hazard",
                "Where a curve reaches 0 its cumulative hazard is infinite, and the ratio is NaN.",
            )
