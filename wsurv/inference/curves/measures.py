"""What is measured in each arm: survival, risk, the risk in a period, or an area under the curve.

A `Measure` turns the curves at some times into `ArmValues`: its values, and their slopes in the
curve. Their covariance, limits and contrasts then follow.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from enum import Enum, auto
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

# Warn if the log ratio of a period's risks differs from that of its cumulative hazards by more than
# _GAP, and by more than the share _RELATIVE_GAP of the latter.
_GAP, _RELATIVE_GAP = 0.05, 0.1
# Wide limits are blamed on few at risk once one event moves the curve this many times as far as it
# did at the start.
_HEAVIER = 3


class Unit(Enum):
    """The unit of a measure. The value is the power of time in it."""

    NONE = 0
    TIME = 1
    PER_TIME = -1


class Reported(Enum):
    """The tables of effects in which a report gives a measure."""

    NEVER = auto()
    ALWAYS = auto()
    FOR_A_CAUSE = auto()


@dataclass(frozen=True)
class Measure:
    """Something that is estimated in each arm, such as its risk or its restricted mean.

    `of_curves` computes it from the survival curves. It is None only for the Cox model's hazard.
    """

    name: str
    of_curves: Callable[[CurvesAtTimes, Measure], ArmValues] | None
    _: KW_ONLY
    unit: Unit
    # Every measure is 0 or more. A bounded one is at most 1, or as a time at most the horizon.
    is_bounded: bool
    # Whether more events make it larger.
    is_risk: bool = True
    # Whether it also has a meaning for one cause among competing ones.
    of_a_cause: bool = False
    # Whether each time ends a period that starts at the time before.
    by_period: bool = False
    # The contrasts on offer. Their ``kind=`` is the `key`, or else the name, and then the contrast,
    # as in "rmst_ratio".
    contrasts: tuple[str, ...] = ("difference", "ratio")
    key: str = ""
    # For the report: where it is given, any longer name, and words to follow "It was".
    reported: Reported = Reported.ALWAYS
    full_name: str = ""
    definition: str = ""

    @property
    def has_horizon(self) -> bool:
        """Whether it sums up all follow-up until each time, as a mean time or a rate does."""
        return self.unit is not Unit.NONE


class ArmValues:
    """A measure in each arm at each time, held as a proportion so that limits allow for few events.

    The measure is ``span * function(value)``, where `span` carries any unit of time. The proportion
    `value` has no unit, so limits are the same whether time is in days or in years.
    """

    def __init__(self, at: CurvesAtTimes, measure: Measure, value: Floats) -> None:
        self.at, self.is_risk, self.value = at, measure.is_risk, value
        self.span = _span(at, measure)

    def function(self, proportion: Floats) -> Floats:
        """Carry a proportion to the measure's range. This must be increasing."""
        return proportion

    def derivative(self, proportion: Floats) -> Floats:
        return np.ones_like(proportion)

    def slopes(self, block: slice = slice(None)) -> tuple[Ints, Floats]:
        """Return steps, and the derivatives in the curve there, of shape (arm, step, time)."""
        raise NotImplementedError

    def values(self) -> Floats:
        """Return the measure itself, of shape (arm, time)."""
        return self.function(self.value) * (1 if self.span is None else self.span)

    @property
    def _blocks(self) -> list[slice]:
        """The times in groups of a few, as slopes for all of them might not fit in memory."""
        return row_blocks(len(self.at.times), 1, cells=32)

    def _covariance_from_slopes(self) -> Floats:
        joint = (self.at.curves.joint(*self.slopes(block)) for block in self._blocks)
        return np.concatenate([paired(x, len(self.value)) for x in joint], axis=2)

    @cached_property
    def covariance(self) -> Floats:
        """The arms' covariance of the proportion, of shape (arm, arm, time)."""
        followed = self.at.followed
        return np.where(followed & followed[:, None], self._covariance_from_slopes(), np.nan)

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
            # One more event changes the proportion most if it comes at once, and so takes away all
            # that one subject adds to it.
            one_more = (
                typical_weight(subjects, steps) / subjects.size / subjects.observed_share(steps)
            )
            risk = Proportion.of_risk(
                value if self.is_risk else 1 - value,
                self.covariance[arm, arm],
                effective_events(subjects, steps),
                np.minimum(one_more, 1),
            )
            found.append(risk if self.is_risk else risk.complement())
        return found

    def interval(self, arm: int, transform: str) -> Interval:
        interval = ProportionInterval.of(self.proportions[arm])
        return _Transformed(interval, self.function, self.derivative(interval.estimate))

    def contrast(self, pair: Pair) -> Contrast:
        arm, other = (self.proportions[x] for x in pair)
        return Contrast(arm, other, self.covariance[pair], False, self.function, self.derivative)

    def why_wide(self, arms: tuple[int, ...], time: int, *, is_ratio: bool) -> Note:
        """Name the arm whose small sample widens a limit the most, and say what it has few of."""

        def allowance(arm: int) -> float:
            one = self.proportions[arm].take(np.array([time]))
            relative_to = np.maximum(one.value, one.subject_share) if is_ratio else np.ones(1)
            return float(ratio(one.small_sample_weight * one.subject_share, relative_to).item())

        arm, risk = max(arms, key=allowance), self.at.curves.risk
        own, subjects = self.proportions[arm], risk.arms[arm]
        own = own if self.is_risk else own.complement()
        # One more event counts for more than it did at the start, or there are few survivors.
        step = self.at.steps[self.at.position[time]]
        at_first = typical_weight(subjects) * subjects.repeats_by(step) / subjects.repeats_by(0)
        heavier = own.subject_share[time] > _HEAVIER * at_first / subjects.size
        if heavier or own.effective_rest[time] < own.effective_count[time]:
            finding = "{arm:arm} has only {n:,.0f} of its {size:,} {subjects} at risk then"
            n = subjects.at_times(self.at.times[[time]])[0].item()
            return Note(FEW_AT_RISK, finding, arm=arm, n=n, size=len(subjects.subjects))
        return few_events_note(risk, arm, step, self._after[time])

    @property
    def _after(self) -> Ints:
        """The step after which the events of each time count."""
        return np.full(len(self.at.times), -1)

    def notes(self, pairs: list[Pair]) -> Iterator[Note]:
        """Yield the cautions that go with the values, and with a comparison of `pairs`."""
        return self.at.irregularities()


def _span(at: CurvesAtTimes, measure: Measure) -> Floats | None:
    """Return the time from the start of follow-up to each horizon, in the measure's unit."""
    if not measure.has_horizon:
        return None
    origin = at.sample.start or 0.0
    if at.times.min() <= origin:
        raise DataError(
            f"The {measure.name} runs up to a horizon, and each horizon must be later than "
            f"start={origin:g}. Leave out the time {at.times.min():g}."
        ).coded("horizon_too_early", origin=origin)
    return np.asarray((at.times - origin) ** measure.unit.value)


class AtTimes(ArmValues):
    """The curve itself, or one minus it. These may be asked for at millions of times."""

    def __init__(self, at: CurvesAtTimes, measure: Measure) -> None:
        super().__init__(at, measure, 1 - at.estimate if measure.is_risk else at.estimate)

    def slopes(self, block: slice = slice(None)) -> tuple[Ints, Floats]:
        steps, picks = self.at.selector(block)
        return steps, np.stack([-picks if self.is_risk else picks] * len(self.value))

    @cached_property
    def covariance(self) -> Floats:
        return self.at.covariance

    @cached_property
    def proportions(self) -> list[Proportion]:
        return [x.complement() if self.is_risk else x for x in self.at.survival]

    def interval(self, arm: int, transform: str) -> Interval:
        survival = self.at.interval(arm, transform)
        return _Transformed(survival, lambda x: 1 - x, -1.0) if self.is_risk else survival


class _Transformed(Wald):
    """A monotone `function` of an interval, whose derivative at the estimate is `slope`."""

    def __init__(
        self, interval: Interval, function: Callable[[Floats], Floats], slope: Floats | float
    ) -> None:
        super().__init__(function(interval.estimate), interval.se * np.abs(slope))
        self._interval, self._function = interval, function
        self._order = -1 if np.any(slope < 0) else 1

    def limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        lower, upper = map(self._function, self._interval.limits(critical)[:: self._order])
        return lower, upper

    def wald_limits(self, critical: Floats | float) -> tuple[Floats, Floats]:
        lower, upper = map(self._function, self._interval.wald_limits(critical)[:: self._order])
        return lower, upper


# Takes each arm's survival (arm, step), the time spent on each step before each horizon (step,
# time), and an array of that shape with 1 at each horizon's own step and 0 elsewhere. Returns the
# measure in its own unit (arm, time), and its derivatives in survival (arm, step, time).
Formula = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]


def of_whole_curve(formula: Formula) -> Callable[[CurvesAtTimes, Measure], ArmValues]:
    """Return the `of_curves` of a measure that is a smooth function of the curve up to a time."""
    return functools.partial(_OfWholeCurve, formula)


class _OfWholeCurve(ArmValues):
    """A measure that a `Formula` computes from the whole curve up to each time.

    Without its unit it is a number x. If x has no upper bound, the proportion held is x / (1 + x).
    """

    def __init__(self, formula: Formula, at: CurvesAtTimes, measure: Measure) -> None:
        super().__init__(at, measure, np.empty(at.followed.shape))
        self._formula, self._unit, self._is_bounded = formula, measure.unit, measure.is_bounded
        self._steps = np.arange(at.steps[-1] + 1)
        self._survival = at.curves.estimate(self._steps)
        self._edges = np.concatenate([[-np.inf], at.curves.risk.times[: at.steps[-1]], [np.inf]])
        for block in self._blocks:
            values = np.where(at.followed[:, block], self._without_unit(block)[0], np.nan)
            self.value[:, block] = values if self._is_bounded else values / (1 + values)

    def _widths(self, times: Floats) -> Floats:
        return np.diff(np.clip(self._edges[:, None], self.at.sample.start or 0.0, times), axis=0)

    def _without_unit(self, block: slice) -> tuple[Floats, Floats]:
        at, widths = self.at, self._widths(self.at.times[block])
        ends = (self._steps[:, None] == at.steps[at.position[block]]).astype(float)
        values, slopes = self._formula(self._survival, widths, ends)
        span = widths.sum(axis=0) ** self._unit.value
        return values / span, np.broadcast_to(slopes / span, (len(values), *ends.shape))

    def function(self, proportion: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return proportion if self._is_bounded else proportion / np.maximum(1 - proportion, 0)

    def derivative(self, proportion: Floats) -> Floats:
        return np.ones_like(proportion) if self._is_bounded else (1 - proportion) ** -2

    def slopes(self, block: slice = slice(None)) -> tuple[Ints, Floats]:
        derivative = np.nan_to_num(self.derivative(self.value[:, None, block]), nan=1.0)
        return self._steps, self._without_unit(block)[1] / derivative

    def notes(self, pairs: list[Pair]) -> Iterator[Note]:
        used = self._widths(self.at.times.max(keepdims=True)).any(axis=1)
        if out_of_range(self._survival)[:, used].any():
            finding = "A curve leaves [0, 1] before the horizon, and is integrated as it is."
            yield Note("area_out_of_range", finding)


def time_lost(survival: Floats, widths: Floats, ends: Floats) -> tuple[Floats, Floats]:
    return (1 - survival) @ widths, -widths


def restricted_mean(survival: Floats, widths: Floats, ends: Floats) -> tuple[Floats, Floats]:
    # Without events this is the whole period exactly, with no rounding error.
    return widths.sum(axis=0) - (1 - survival) @ widths, widths


class PeriodRisk(ArmValues):
    """The risk in the period up to each time, given survival to its start."""

    def __init__(self, at: CurvesAtTimes, measure: Measure) -> None:
        before = survival_before(at.estimate)
        self._ran_out, self._before = before <= 0, np.where(before > 0, before, np.nan)
        super().__init__(at, measure, 1 - at.estimate / self._before)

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
            covariance = self._covariance_from_slopes()
        # An arm without events in a period has no variance. Set it to exactly 0, or the limits
        # would take rounding error for a variance.
        moves = at.estimate != self._before
        return covariance * moves * moves[:, None]

    @property
    def _after(self) -> Ints:
        return np.append(-1, self.at.steps[self.at.position][:-1])

    @cached_property
    def proportions(self) -> list[Proportion]:
        risks = self.at.risks(self.value, np.diagonal(self.covariance).T, self._after)
        both = zip(risks, self._before, strict=True)
        return [
            replace(risk, subject_share=np.minimum(risk.subject_share / alive, 1))
            for risk, alive in both
        ]

    def notes(self, pairs: list[Pair]) -> Iterator[Note]:
        yield from super().notes(pairs)
        if (self._ran_out & self.at.followed).any():
            yield Note(
                "period_after_the_end",
                "A period that starts after an arm's curve has reached 0 has no ratio, and is NaN.",
            )
        yield from self._notes_on_ratio(pairs)

    def _notes_on_ratio(self, pairs: list[Pair]) -> Iterator[Note]:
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
                "long_period",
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

    def function(self, proportion: Floats) -> Floats:
        return _cumulative_hazard(proportion)

    def derivative(self, proportion: Floats) -> Floats:
        return 1 / (1 - proportion)

    def contrast(self, pair: Pair) -> Contrast:
        return super().contrast(pair).where(np.maximum(*self.value[list(pair)]) < 1)

    def _notes_on_ratio(self, pairs: list[Pair]) -> Iterator[Note]:
        if (self.value[np.unique(pairs)] >= 1).any():
            yield Note(
                "infinite_cumulative_hazard",
                "Where a curve reaches 0 its cumulative hazard is infinite, and the ratio is NaN.",
            )
