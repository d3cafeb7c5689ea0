"""The curves at the times that users ask for. Arrays here have the arm as first axis."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.notes import Note
from wsurv.estimators.curves.base import ColumnCurves, Curves
from wsurv.estimators.few_events import (
    FEW_ON_LOG_SCALE,
    Proportion,
    effective_events,
    small_sample_weight,
    subject_share,
    survival_small_sample_weight,
)
from wsurv.estimators.weights.weighting import Pair
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.contrasts import Contrast, SurvivalInterval
from wsurv.inference.record import OutcomeFit
from wsurv.rendering.figures import round_times

# A time that differs from an event time by this share or less is taken to equal it. That is the
# precision of float32.
_ROUNDING = 1.2e-7
# The codes of the notes here.
BEFORE_FOLLOW_UP, AFTER_FOLLOW_UP = "before_follow_up", "after_follow_up"
IRREGULAR = "curve_not_monotone", "curve_out_of_range"


class CurvesAtTimes:
    """The arms' curves at `times`: carried forward between events, NaN past follow-up.

    With a `cause`, each curve is one minus the incidence of that cause. `followed` marks the times
    at which an arm's curve is known: a curve that has reached 0 stays there.
    """

    def __init__(self, record: OutcomeFit, times: Floats, cause: int | None = None) -> None:
        self.sample, self.times = record.sample, times
        self.cluster_correction = record.cluster_correction
        self.curves = curves = record.curves(cause)
        self.followed = within_follow_up([record], times)
        for arm, observed in enumerate(self.followed):
            observed |= not observed.all() and _runs_out(curves, arm)
        self.steps, self.position = _steps_of(times, curves.risk.times)

    def outside_follow_up(self) -> Iterator[Note]:
        """Say which of the times come before follow-up begins, or after it ends."""
        first = self.sample.first_time
        if (early := self.times[(self.times > 0) & (self.times < first)]).size:
            yield Note(
                BEFORE_FOLLOW_UP,
                "Follow-up begins at {first:g}, and the curves are of those who get that far. "
                "They say nothing of earlier times, such as {time:g}.",
                first=first,
                time=early.min(),
            )
        for arm, followed in enumerate(self.followed):
            if not followed.all():
                yield Note(
                    AFTER_FOLLOW_UP,
                    "Follow-up in the arm {arm:arm} ends at {end:g}, so its values at later "
                    "times, such as {time:g}, are NaN.",
                    arm=arm,
                    end=self.curves.risk.arms[arm].end,
                    time=self.times[~followed].min(),
                )

    @cached_property
    def estimate(self) -> Floats:
        return np.where(self.followed, self.curves.estimate(self.steps)[:, self.position], np.nan)

    @cached_property
    def covariance(self) -> Floats:
        """The arms' covariance at each time, of shape (arm, arm, time)."""
        covariance = self.curves.pointwise(self.steps)[:, :, self.position]
        return np.where(self.followed & self.followed[:, None], covariance, np.nan)

    @cached_property
    def se(self) -> Floats:
        """Each arm's standard errors, taken from `covariance` if that has been computed."""
        if "covariance" in vars(self):
            return wald.standard_error(np.diagonal(self.covariance).T)
        variances = self.curves.variances(self.steps)[:, self.position]
        return np.where(self.followed, wald.standard_error(variances), np.nan)

    def selector(self, which: Ints | slice = slice(None)) -> tuple[Ints, Floats]:
        """Return steps and coefficients (step, time) that pick out the chosen times."""
        positions = self.position[which]
        used, rows = np.unique(positions, return_inverse=True)
        return self.steps[used], (np.arange(len(used))[:, None] == rows).astype(float)

    def risks(self, values: Floats, variances: Floats, after: Ints | int = -1) -> list[Proportion]:
        """Describe each arm's risk of an event after the steps `after` and up to the times."""
        risk, steps = self.curves.risk, self.steps[self.position]
        shares = np.zeros(values.shape)
        risks = [
            Proportion.of_risk(value, variance, effective_events(arm, steps, after), share)
            for value, variance, share, arm in zip(
                values, variances, shares, risk.arms, strict=True
            )
        ]
        # Only limits with few events need `subject_share`, which takes a pass over the subjects.
        few = np.any([one.small_sample_weight > 0 for one in risks], axis=0)
        if few.any():
            for arm, one in enumerate(risks):
                one.subject_share[few] = self.subject_share(arm, few)
        return risks

    def subject_share(self, arm: int, which: Bools | Ints) -> Floats:
        """Return the share of the population that one more subject stands for at some times."""
        grid = self.curves.risk.times
        return subject_share(self.curves.risk.arms[arm], grid, snapped(self.times[which], grid))

    @cached_property
    def survival(self) -> list[Proportion]:
        risks = self.risks(1 - self.estimate, self.se**2)
        pairs = zip(risks, self.estimate, strict=True)
        return [replace(risk.complement(), value=value) for risk, value in pairs]

    def contrasts(self, pairs: list[Pair]) -> list[Contrast]:
        """Compare pairs of arms in survival."""
        covariance = self.covariance
        return [Contrast(self.survival[a], self.survival[b], covariance[a, b]) for a, b in pairs]

    def interval(self, arm: int, transform: str) -> SurvivalInterval:
        """Return an arm's survival, with limits on the scale of `transform`."""
        estimate, se = self.estimate[arm], self.se[arm]
        plain = (estimate <= 0) | (estimate >= 1)
        if isinstance(self.curves, ColumnCurves):
            # The log scales suit a Kaplan-Meier curve, whose standard error shrinks as it nears 0
            # or 1. That of an augmented curve need not, and its limits would then span 0 to 1. So
            # where the standard error is large beside that distance, use the plain scale.
            plain |= se > 1.5 * np.minimum(estimate, 1 - estimate)
        few, share = self._with_few_subjects(arm)
        on_log_scale = small_sample_weight(share.effective_rest, *FEW_ON_LOG_SCALE)
        on_own_scale = plain[few] | (transform == "plain")
        weight = np.where(on_own_scale, share.small_sample_weight, on_log_scale)
        interval = SurvivalInterval(estimate, se, few, share, weight)
        interval.transform, interval.plain = transform, plain
        return interval

    def _with_few_subjects(self, arm: int) -> tuple[Ints, Proportion]:
        """Return the times at which an arm's survival rests on few subjects, and that survival."""
        estimate, se = self.estimate[arm], self.se[arm]
        events = effective_events(self.curves.risk.arms[arm], self.steps)[self.position]
        few = np.flatnonzero(survival_small_sample_weight(estimate, se, events) > 0)
        shares = self.subject_share(arm, few) if few.size else np.empty(0)
        risk = Proportion.of_risk(1 - estimate[few], se[few] ** 2, events[few], shares)
        return few, replace(risk.complement(), value=estimate[few])

    def irregularities(self) -> Iterator[Note]:
        """Say where augmented values rise over time or leave [0, 1]."""
        if not isinstance(self.curves, ColumnCurves):
            return
        for arm, values in enumerate(self.estimate[:, np.argsort(self.times, kind="stable")]):
            values = values[~np.isnan(values)]
            rise = (values - np.minimum.accumulate(values)).max(initial=0.0)
            if rise > 1e-12:
                finding = "The curve of {arm:arm} is not monotone: it rises by up to {rise:.2g}."
                yield Note(IRREGULAR[0], finding, arm=arm, rise=rise)
            if out_of_range(values).any():
                finding = "The curve of {arm:arm} leaves [0, 1] ({low:.4g} to {high:.4g})."
                yield Note(IRREGULAR[1], finding, arm=arm, low=values.min(), high=values.max())


def follow_up_ends(records: Sequence[OutcomeFit]) -> Floats:
    """Return the last time at which each arm is followed in all of the fits."""
    return np.asarray(np.min([[arm.end for arm in x.risk.arms] for x in records], axis=0))


def within_follow_up(records: Sequence[OutcomeFit], times: Floats) -> Bools:
    """Mark, by arm and time, what lies within follow-up in all of the fits."""
    return times <= follow_up_ends(records)[:, None] * (1 + _ROUNDING)


def event_times(records: Sequence[OutcomeFit]) -> Floats:
    """Return the event times of any of the fits, or without events the start of follow-up."""
    times = functools.reduce(np.union1d, (x.risk.times for x in records))
    return times if times.size else np.array([first_time(records)])


def first_time(records: Sequence[OutcomeFit]) -> float:
    """Return the time by which follow-up has begun in all of the fits."""
    return max(record.sample.first_time for record in records)


def _runs_out(curves: Curves, arm: int) -> bool:
    """Tell whether the arm's last subjects all have an event, so that its curve is final."""
    survival = curves.risk.arms[arm].event_free
    if survival[-1] > 0 or not isinstance(curves, ColumnCurves):
        return bool(survival[-1] == 0)
    steps = np.unique([np.argmin(survival), len(survival) - 1])
    return bool((np.abs(curves.estimate(steps)[arm]) < 1e-12).all())


def report_times(records: Sequence[OutcomeFit]) -> Floats:
    """Return a few round times at which all arms are followed."""
    first, end = first_time(records), follow_up_ends(records).min()
    times = round_times(end, 7, first) if end > first else np.empty(0)
    return times[times > first] if (times > first).any() else np.array([end])


def crossing(times: Floats, values: Floats, level: float, end: float) -> float:
    """Return when a falling curve first reaches `level`, or NaN if it has not by its `end`.

    If it stays exactly at `level` for a while, take the middle of that stretch, as R does.
    """
    reached, passed = times[values <= level + 1e-9], times[values < level - 1e-9]
    return float(reached[0] + (passed[0] if passed.size else end)) / 2 if reached.size else np.nan


def out_of_range(survival: Floats) -> Bools:
    """Mark values outside [0, 1] by more than rounding error."""
    return np.abs(survival - 0.5) > 0.5 + 1e-12


def _steps_of(times: Floats, grid: Floats) -> tuple[Ints, Ints]:
    """Return the distinct steps of `times`, and the position of each time's step among them.

    A time's step is the number of event times in `grid` up to it.
    """
    if times is grid:
        steps = np.arange(len(grid) + 1)
        return steps[1:], steps[:-1]
    return np.unique(np.searchsorted(grid, snapped(times, grid), "right"), return_inverse=True)


def snapped(times: Floats, grid: Floats) -> Floats:
    """Move onto the sorted `grid` each time that misses a point of it by rounding error."""
    if not grid.size:
        return times
    above = np.minimum(np.searchsorted(grid, times), len(grid) - 1)
    low, high = grid[np.maximum(above - 1, 0)], grid[above]
    nearest = np.where(times - low < high - times, low, high)
    return np.where(np.abs(times - nearest) <= _ROUNDING * nearest, nearest, times)
