"""Weighted risk tables on the grid of event times.

Time is counted in steps. Step k > 0 is the k-th event time of any arm, and step 0 is the
stretch before the first. A subject's step is the last one at which they are at risk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats, Ints


def tail_sums(values: Floats) -> Floats:
    """Return, for each position along the first axis, the sum of all later entries."""
    sums = np.zeros_like(values)
    np.cumsum(values[:0:-1], axis=0, out=sums[-2::-1])
    return sums


def survival_before(survival: Floats) -> Floats:
    """Shift curves of shape (arm, step) on by one step, starting from 1."""
    return np.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, with 0 where the denominator is 0: an empty risk set contributes nothing."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


@dataclass(frozen=True, eq=False)
class ArmRisk:
    """One arm's subjects (`rows` of the sample) and its weighted counts at each step."""

    rows: Ints
    step: Ints
    event: Bools
    weights: Floats
    events: Floats
    survivors: Floats
    # The last time at which anyone who carries weight is followed.
    end: float

    @cached_property
    def at_risk(self) -> Floats:
        return self.events + self.survivors

    @cached_property
    def hazard(self) -> Floats:
        return ratio(self.events, self.at_risk)

    @cached_property
    def survival(self) -> Floats:
        """The weighted Kaplan-Meier curve."""
        return np.cumprod(1 - self.hazard)

    @cached_property
    def greenwood(self) -> Floats:
        """The derivative of log survival in the weight of a subject who is still at risk."""
        return np.cumsum(ratio(self.hazard, self.survivors))

    @cached_property
    def on_exit(self) -> Floats:
        """Each subject's derivative of log survival, from their own step onwards."""
        jump = ratio(np.ones_like(self.survivors), self.survivors)
        return self.greenwood[self.step] - self.event * jump[self.step]

    @cached_property
    def head_counts(self) -> tuple[Floats, Floats]:
        """The unweighted numbers at risk and of events, among subjects who carry weight."""
        counted = (self.weights > 0).astype(float)
        events = np.bincount(self.step, counted * self.event, len(self.events))
        return self.sum_at_risk(counted), events.astype(float)

    def sum_at_risk(self, values: Floats) -> Floats:
        """Sum a value per subject over the risk set of each step."""
        leaving = np.bincount(self.step, values, len(self.events)).astype(float)
        return leaving + tail_sums(leaving)

    def while_at_risk(self, values: Floats) -> Floats:
        """Differentiate ``at_risk @ values`` in each subject's weight; `values` is (step, m)."""
        return np.cumsum(values, axis=0)[self.step]

    def imputed_survival(self, step: int) -> Floats:
        """Return the imputed indicator of surviving `step`, whose weighted mean is the curve.

        It is ``S (1 + N d)``, with N the arm's total weight and d the derivative of log S in
        the subject's weight.
        """
        derivative = np.where(self.step <= step, self.on_exit, self.greenwood[step])
        return self.survival[step] * (1 + self.at_risk[0] * derivative)


@dataclass(frozen=True, eq=False)
class RiskTable:
    """All arms on one grid. ``times[k - 1]`` is the time of step k."""

    times: Floats
    arms: tuple[ArmRisk, ...]
    nobs: int

    @classmethod
    def of(cls, time: Floats, event: Bools, arm: Ints, weights: Floats) -> "RiskTable":
        distinct, position = np.unique(time, return_inverse=True)
        on_grid = np.zeros(len(distinct), dtype=bool)
        on_grid[position[event]] = True
        step = np.cumsum(on_grid)[position]
        size = np.count_nonzero(on_grid) + 1

        def table(rows: Ints) -> ArmRisk:
            steps, died, own = step[rows], event[rows], weights[rows]
            events = np.bincount(steps, own * died, size).astype(float)
            censored = np.bincount(steps, own * ~died, size).astype(float)
            # Built up from the end, so that it is exactly 0 when everyone at risk dies.
            survivors = censored + tail_sums(events + censored)
            return ArmRisk(rows, steps, died, own, events, survivors, time[rows][own > 0].max())

        arms = tuple(table(np.flatnonzero(arm == a)) for a in range(int(arm.max()) + 1))
        return cls(distinct[on_grid], arms, len(time))

    def of_arms(self, arms: Sequence[int]) -> "RiskTable":
        """Return the table of some arms, in that order, on the same grid."""
        if list(arms) == list(range(len(self.arms))):
            return self
        return replace(self, arms=tuple(self.arms[arm] for arm in arms))

    @property
    def shared_end(self) -> float:
        """The last time at which all arms are followed."""
        return min(arm.end for arm in self.arms)

    @cached_property
    def shared(self) -> Bools:
        """Marks the steps at which two arms or more are at risk."""
        return np.asarray(sum((arm.at_risk > 0).view(np.int8) for arm in self.arms)) > 1

    @cached_property
    def last_shared_step(self) -> int:
        return int(np.flatnonzero(self.shared).max(initial=0))

    @cached_property
    def arms_with_events(self) -> tuple[int, ...]:
        """The arms that have an event while another is at risk."""
        return tuple(a for a, arm in enumerate(self.arms) if arm.events[self.shared].any())
