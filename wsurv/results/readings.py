"""Curves read off at the times that users ask for. Arrays here have the arm as first axis."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.estimators.curves import ColumnCurves, Curves
from wsurv.estimators.risk import RiskTable
from wsurv.exceptions import warn
from wsurv.inputs.sample import Sample
from wsurv.results import inference

# A time this close to an event time, relatively, means that time: float32 is no more exact.
_ROUNDING = 1.2e-7


class Readings:
    """A pair of curves at `times`: carried forward between events, NaN past follow-up."""

    def __init__(self, sample: Sample, curves: Curves, times: Floats) -> None:
        self.sample, self.curves, self.times = sample, curves, times
        ends = np.array([arm.end for arm in curves.risk.arms])
        self.followed: Bools = times <= ends[:, None] * (1 + _ROUNDING)
        step = np.searchsorted(curves.risk.times, _snapped(times, curves.risk.times), side="right")
        self.steps, self.position = np.unique(step, return_inverse=True)

    def warn_past_follow_up(self) -> "Readings":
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

    def arm_table(self, arm: int, critical: Floats | float, transform: str) -> pd.DataFrame:
        estimate, se = self.estimate[arm], self.se[arm]
        room = np.minimum(estimate, 1 - estimate)
        # The error of a Kaplan-Meier curve shrinks as it nears 0 or 1, which the log scales
        # count on. That of an augmented curve need not, and would span the whole range there.
        plain = (room <= 0) | (isinstance(self.curves, ColumnCurves) & (se > 1.5 * room))
        return inference.survival_table(estimate, se, critical, transform, plain)

    def table(self, critical: float, transform: str) -> pd.DataFrame:
        arms = enumerate(self.sample.levels)
        tables = {level: self.arm_table(arm, critical, transform) for arm, level in arms}
        return by_arm(tables, time=self.times)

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


def out_of_range(survival: Floats) -> Bools:
    """Mark values outside [0, 1] by more than rounding error."""
    return np.abs(survival - 0.5) > 0.5 + 1e-12


def numbers_at_risk(sample: Sample, risk: RiskTable, times: Floats) -> pd.DataFrame:
    """Count from the subjects' own times, since censoring falls between the steps too."""
    tables = {}
    for level, arm in zip(sample.levels, risk.arms, strict=True):
        order = np.argsort(sample.time[arm.rows])
        follow_up = sample.time[arm.rows][order]
        exact = _snapped(times, follow_up)
        gone = np.searchsorted(follow_up, exact)
        events = np.searchsorted(follow_up[arm.event[order]], exact, side="right")
        weight = np.append(np.cumsum(arm.weights[order][::-1])[::-1], 0.0)[gone]
        columns = {"at_risk": len(order) - gone, "events": events, "weighted_at_risk": weight}
        tables[level] = pd.DataFrame(columns)
    return by_arm(tables, time=times)


def _snapped(times: Floats, grid: Floats) -> Floats:
    """Move each time onto the nearest point of the sorted `grid` if only rounding parts them."""
    if not grid.size:
        return times
    above = np.minimum(np.searchsorted(grid, times), len(grid) - 1)
    low, high = grid[np.maximum(above - 1, 0)], grid[above]
    nearest = np.where(times - low < high - times, low, high)
    return np.where(np.abs(times - nearest) <= _ROUNDING * nearest, nearest, times)


def by_arm(tables: Mapping[Hashable, pd.DataFrame], **keys: Any) -> pd.DataFrame:
    """Stack tables of equal length, with the columns ``arm`` and `keys` in front."""
    stacked = pd.concat(tables.values(), ignore_index=True)
    arms = pd.Index(list(tables), tupleize_cols=False).repeat(len(stacked) // len(tables))
    front = {"arm": arms, **{name: np.tile(key, len(tables)) for name, key in keys.items()}}
    return pd.concat([pd.DataFrame(front), stacked], axis=1)
