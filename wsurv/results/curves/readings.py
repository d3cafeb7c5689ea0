"""Curves read off at the times that users ask for. Arrays here have the arm as first axis."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.notes import warn
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import ColumnCurves, Curves
from wsurv.estimators.risk import ArmRisk, RiskTable
from wsurv.estimators.small_samples.few_events import (
    FEW_ON_LOG_SCALE,
    Proportion,
    effective_events,
    small_sample_weight,
    subject_share,
    survival_small_sample_weight,
)
from wsurv.estimators.weights.weighting import Pair
from wsurv.reporting.figures import round_times
from wsurv.results.intervals import inference
from wsurv.results.intervals.contrasts import Contrast, contrasts_of, with_arm_limits
from wsurv.results.intervals.inference import Columns
from wsurv.results.record import OutcomeFit

# A time this close to an event time, relatively, means that time: float32 is no more exact.
_ROUNDING = 1.2e-7


class Readings:
    """The arms' curves at `times`: carried forward between events, NaN past follow-up.

    `observed` marks the times within each arm's follow-up, and `followed` those at which its
    curve is known: a curve that has reached 0 stays there.
    """

    def __init__(self, record: OutcomeFit, curves: Curves, times: Floats) -> None:
        self.record, self.curves, self.times = record, curves, times
        self.sample, self.references = record.sample, record.references
        ends = np.array([arm.end for arm in curves.risk.arms])
        self.observed: Bools = times <= ends[:, None] * (1 + _ROUNDING)
        self.followed = self.observed.copy()
        for arm, observed in enumerate(self.observed):
            self.followed[arm] |= not observed.all() and _runs_out(curves, arm)
        self.steps, self.position = _steps_of(times, curves.risk.times)

    def warn_outside_follow_up(self) -> "Readings":
        if self.sample.entry is not None:
            first = self.sample.first_time
            if (early := self.times[(self.times > 0) & (self.times < first)]).size:
                warn(
                    f"Follow-up begins at {first:g}, and the curves are of those who get that far. "
                    f"They say nothing of earlier times, such as {early.min():g}."
                )
        for arm, followed in enumerate(self.followed):
            if not followed.all():
                warn(
                    f"Follow-up in the arm {self.sample.label(arm)} ends at "
                    f"{self.curves.risk.arms[arm].end:g}, so its values at later times, such as "
                    f"{self.times[~followed].min():g}, are NaN."
                )
        return self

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
            return inference.standard_error(np.diagonal(self.covariance).T)
        variances = self.curves.variances(self.steps)[:, self.position]
        return np.where(self.followed, inference.standard_error(variances), np.nan)

    def selector(self, which: Ints | slice = slice(None)) -> tuple[Ints, Floats]:
        """Return steps and coefficients (step, time) that pick out the chosen times."""
        positions = self.position[which]
        used, rows = np.unique(positions, return_inverse=True)
        return self.steps[used], (np.arange(len(used))[:, None] == rows).astype(float)

    def risks(self, values: Floats, variances: Floats, after: Ints | int = -1) -> list[Proportion]:
        """Describe each arm's risk of an event after the steps `after` and up to the times."""
        risk, steps = self.curves.risk, self.steps[self.position]
        units = np.zeros(values.shape)
        risks = [
            Proportion.of_risk(value, variance, effective_events(arm, steps, after), unit)
            for value, variance, unit, arm in zip(values, variances, units, risk.arms, strict=True)
        ]
        # Only limits with few events need the unit, which takes a pass over the subjects.
        few = np.any([one.small_sample_weight > 0 for one in risks], axis=0)
        if few.any():
            for arm, one in enumerate(risks):
                one.unit[few] = self._unit(arm, few)
        return risks

    def _unit(self, arm: int, which: Bools | Ints) -> Floats:
        """Return the share of the population that one more subject stands for at some times."""
        grid, subjects = self.curves.risk.times, self.curves.risk.arms[arm]
        times = _snapped(self.times[which], grid)
        return subject_share(subjects, self.sample.time[subjects.rows], grid, times)

    @cached_property
    def survival(self) -> list[Proportion]:
        risks = self.risks(1 - self.estimate, self.se**2)
        pairs = zip(risks, self.estimate, strict=True)
        return [replace(risk.complement(), value=value) for risk, value in pairs]

    def contrasts(self, pairs: list[Pair], *, of_risk: bool = False) -> list[Contrast]:
        """Compare pairs of arms in survival, or in risk."""
        covariance = self.covariance
        shares = [share.complement() if of_risk else share for share in self.survival]
        return contrasts_of(shares, covariance, pairs)

    def arm_table(
        self, arm: int, critical: float, transform: str, wald_critical: Floats | None = None
    ) -> Columns:
        """Tabulate an arm's curve. Limits from its standard error may have their own multiple."""
        estimate, se = self.estimate[arm], self.se[arm]
        plain = (estimate <= 0) | (estimate >= 1)
        if isinstance(self.curves, ColumnCurves):
            # The error of a Kaplan-Meier curve shrinks as it nears 0 or 1, which the log scales
            # count on. That of an augmented curve need not, and would span the whole range there.
            plain |= se > 1.5 * np.minimum(estimate, 1 - estimate)
        few, share = self._scarce(arm)
        multiple = critical if wald_critical is None else wald_critical
        table = inference.survival_limits(estimate, se, multiple, transform, plain)
        on_log_scale = small_sample_weight(share.outside, *FEW_ON_LOG_SCALE)
        weight = np.where(
            plain[few] | (transform == "plain"), share.small_sample_weight, on_log_scale
        )
        limits = {name: table[name][few] for name in ("lower", "upper")}
        for name, moved in with_arm_limits(limits, share, critical, weight).items():
            table[name][few] = moved
        return table

    def _scarce(self, arm: int) -> tuple[Ints, Proportion]:
        """Return the times at which an arm's survival rests on few subjects, and that survival."""
        estimate, se = self.estimate[arm], self.se[arm]
        events = effective_events(self.curves.risk.arms[arm], self.steps)[self.position]
        few = np.flatnonzero(survival_small_sample_weight(estimate, se, events) > 0)
        unit = self._unit(arm, few) if few.size else np.empty(0)
        risk = Proportion.of_risk(1 - estimate[few], se[few] ** 2, events[few], unit)
        return few, replace(risk.complement(), value=estimate[few])

    def table(self, alpha: float, transform: str, *, observed_only: bool = False) -> pd.DataFrame:
        """Tabulate all arms. For sorted times, `observed_only` ends each with its follow-up."""
        tables = {}
        for arm, level in enumerate(self.sample.levels):
            critical = inference.critical_value(alpha, self.references.of(arm))
            columns = {"time": self.times, **self.arm_table(arm, critical, transform)}
            stop = np.count_nonzero(self.observed[arm]) if observed_only else None
            tables[level] = {name: values[:stop] for name, values in columns.items()}
        return by_arm(tables)

    def warn_irregular(self) -> "Readings":
        for note in self.irregularities() if isinstance(self.curves, ColumnCurves) else ():
            warn(note)
        return self

    def irregularities(self) -> list[str]:
        """Say where augmented values rise over time or leave [0, 1]."""
        notes = []
        for arm, values in enumerate(self.estimate[:, np.argsort(self.times, kind="stable")]):
            values = values[~np.isnan(values)]
            rise = (values - np.minimum.accumulate(values)).max(initial=0.0)
            name = f"The curve of {self.sample.label(arm)}"
            if rise > 1e-12:
                notes.append(f"{name} is not monotone: it rises by up to {rise:.2g}.")
            if out_of_range(values).any():
                notes.append(f"{name} leaves [0, 1] ({values.min():.4g} to {values.max():.4g}).")
        return notes


def _runs_out(curves: Curves, arm: int) -> bool:
    """Tell whether the arm's last subjects all have an event, so that its curve is final."""
    survival = curves.risk.arms[arm].event_free
    if survival[-1] > 0 or not isinstance(curves, ColumnCurves):
        return bool(survival[-1] == 0)
    steps = np.unique([np.argmin(survival), len(survival) - 1])
    return bool((np.abs(curves.estimate(steps)[arm]) < 1e-12).all())


def report_times(record: OutcomeFit) -> Floats:
    """Return a few round times at which all arms are followed."""
    first, end = record.sample.first_time, record.risk.shared_end
    times = round_times(end, 7, first) if end > first else np.empty(0)
    return times[times > first] if (times > first).any() else np.array([end])


def out_of_range(survival: Floats) -> Bools:
    """Mark values outside [0, 1] by more than rounding error."""
    return np.abs(survival - 0.5) > 0.5 + 1e-12


def numbers_at_risk(sample: Sample, risk: RiskTable, times: Floats) -> pd.DataFrame:
    """Count from the subjects' own times, since censoring falls between the steps too."""
    tables: dict[Hashable, dict[str, Any]] = {}
    for level, arm in zip(sample.levels, risk.arms, strict=True):
        order = np.argsort(sample.time[arm.rows])
        follow_up = sample.time[arm.rows][order]
        exact = _snapped(times, follow_up)
        gone = np.searchsorted(follow_up, exact)
        events = np.searchsorted(follow_up[arm.event[order]], exact, side="right")
        weight = np.append(np.cumsum(arm.weights[order][::-1])[::-1], 0.0)[gone]
        columns = {"at_risk": len(order) - gone, "events": events, "weighted_at_risk": weight}
        columns["weighted_events"] = np.append(
            0.0, np.cumsum(arm.weights[order][arm.event[order]])
        )[events]
        if sample.entry is not None:
            columns |= _entered(sample, arm, times)
        tables[level] = columns
    return by_arm(tables, time=times)


def _entered(sample: Sample, arm: ArmRisk, times: Floats) -> dict[str, Any]:
    """Count those at risk under delayed entry. Where follow-up begins, count those who start."""
    assert sample.entry is not None
    entry, exit = sample.entry[arm.rows], sample.time[arm.rows]
    times = _snapped(times, np.unique(np.append(entry, exit)))
    times = np.where(times == sample.first_time, np.nextafter(times, np.inf), times)
    counts, weights = np.zeros(len(times), dtype=int), np.zeros(len(times))
    for sign, ends in ((1, entry), (-1, exit)):
        order = np.argsort(ends)
        passed = np.searchsorted(ends[order], times)
        counts += sign * passed
        weights += sign * np.append(0.0, np.cumsum(arm.weights[order]))[passed]
    return {"at_risk": counts, "weighted_at_risk": weights * (counts > 0)}


def _steps_of(times: Floats, grid: Floats) -> tuple[Ints, Ints]:
    """Return the distinct steps of `times`, and the position of each time's among them."""
    if times is grid:
        steps = np.arange(len(grid) + 1)
        return steps[1:], steps[:-1]
    return np.unique(np.searchsorted(grid, _snapped(times, grid), "right"), return_inverse=True)


def _snapped(times: Floats, grid: Floats) -> Floats:
    """Move each time onto the nearest point of the sorted `grid` if only rounding parts them."""
    if not grid.size:
        return times
    above = np.minimum(np.searchsorted(grid, times), len(grid) - 1)
    low, high = grid[np.maximum(above - 1, 0)], grid[above]
    nearest = np.where(times - low < high - times, low, high)
    return np.where(np.abs(times - nearest) <= _ROUNDING * nearest, nearest, times)


def by_arm(tables: Mapping[Hashable, Columns], **keys: Any) -> pd.DataFrame:
    """Stack tables of equal length, with the columns ``arm`` and `keys` in front."""
    return inference.stacked(list(tables.values()), {"arm": list(tables)}, keys)
