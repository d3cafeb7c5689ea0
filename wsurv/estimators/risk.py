"""Weighted risk tables on the grid of event times.

Time is counted in steps. Step k > 0 is the k-th event time of any arm, and step 0 is the
stretch before the first. A subject's step is the last one at which they are at risk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import CACHED, elementwise, row_blocks
from wsurv.estimators.follow_up.size import shared_factor, size_classes
from wsurv.estimators.follow_up.weights import FollowUpWeights


def tail_sums(values: Floats) -> Floats:
    """Return, for each position along the first axis, the sum of all later entries."""
    sums = np.empty_like(values)
    sums[-1:] = 0
    np.cumsum(values[:0:-1], axis=0, out=sums[-2::-1])
    return sums


def stable_order(keys: np.ndarray) -> Ints:
    """Return a stable ``argsort`` of 32-bit keys, by sorting keys and positions packed as one."""
    packed = keys.astype(np.uint64)
    packed <<= np.uint64(32)
    packed |= np.arange(len(keys), dtype=np.uint32)
    packed.sort()
    packed &= np.uint64(2**32 - 1)
    return packed.view(np.int64)


def survival_before(survival: Floats) -> Floats:
    """Shift curves of shape (arm, step) on by one step, starting from 1."""
    return np.pad(survival[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)


@elementwise
def ratio(numerator: Floats | Bools, denominator: Floats) -> Floats:
    """Divide, with 0 where the denominator is 0: an empty risk set contributes nothing."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


@elementwise
def _hazard(events: Floats, survivors: Floats) -> Floats:
    return ratio(events, events + survivors)


@dataclass(frozen=True, eq=False)
class Derivative:
    """A curve's derivative at a step, in the weight of a subject who entered at the start.

    It is ``sum(factors[:, step] * at_risk[:, step])`` before the subject's `exit_step`, and
    ``sum(factors[:, step] * on_exit[:, subject])`` from then on. A Kaplan-Meier curve has one
    factor, its survival, and a cumulative incidence has two.
    """

    factors: Floats
    at_risk: Floats
    on_exit: Floats


@dataclass(frozen=True, eq=False)
class ArmRisk:
    """One arm's subjects (`rows` of the sample) and its weighted counts at each step.

    If weights change over `follow_up`, a subject has a row here for each piece of it, and every
    piece enters and leaves as a subject would.
    """

    rows: Ints
    step: Ints
    event: Bools
    weights: Floats
    events: Floats
    survivors: Floats
    # The times at which each row leaves, and with delayed entry those at which it enters.
    stop: Floats
    start: Floats | None = None
    # With delayed entry, the last step before each row is at risk.
    entry: Ints | None = None
    follow_up: FollowUpWeights | None = None
    # The sampling weight of an event over that of a typical subject, if events were oversampled.
    relative_event_weight: float = 1.0
    # In sequential trials, the number of subjects in which one person's event by each step counts.
    repeats: Floats | None = None

    @classmethod
    def of(
        cls,
        times: Floats,
        rows: Ints,
        start: Floats | None,
        stop: Floats,
        event: Bools,
        weights: Floats,
    ) -> "ArmRisk":
        """Count the events and risk sets of `rows` on the grid of `times`."""
        size, step = len(times) + 1, _count_up_to(times, stop)
        leaving = np.bincount(step + size * event, weights, 2 * size).astype(float, copy=False)
        censored, events = leaving.reshape(2, size)
        if start is None:
            # Built up from the end, so that it is exactly 0 when everyone at risk dies.
            survivors = np.add(censored, tail_sums(events + censored), out=censored)
            return cls(rows, step, event, weights, events, survivors, stop)
        entry = _count_up_to(times, start)
        survivors = _between(entry, step - event, weights, size)
        return cls(rows, step, event, weights, events, survivors, stop, start, entry)

    def stabilised(self, times: Floats) -> "ArmRisk":
        """Take the `shared_factor` out of the weights. `times` are those of the steps."""
        own = self.follow_up
        if own is None:
            return self
        if (found := shared_factor(own.pieces, self.weights, own.factor, own.given)) is None:
            return self
        cuts, shared = found
        of_pieces = shared[np.searchsorted(cuts, own.pieces.start, side="right")]
        of_steps = shared[np.append(0, np.searchsorted(cuts, times))]
        return replace(
            self,
            weights=self.weights / of_pieces,
            events=self.events / of_steps,
            survivors=self.survivors / of_steps,
            follow_up=replace(own, factor=own.factor / of_pieces),
        )

    def repeats_by(self, steps: Ints | int) -> Floats | float:
        return 1.0 if self.repeats is None else self.repeats[steps]

    @cached_property
    def new_weight(self) -> Bools:
        """Marks the pieces of follow-up in which a subject's weight is not what it was before."""
        assert self.follow_up is not None
        change = np.abs(np.diff(self.weights, prepend=0.0))
        return np.asarray(self.follow_up.pieces.is_first | (change > 1e-10 * self.weights))

    @cached_property
    def end(self) -> float:
        """The last time at which anyone who carries weight is followed."""
        counted = self.weights > 0
        if self.start is not None:
            counted &= self.start < self.stop
        return float(self.stop.max(where=counted, initial=self.stop.min()))

    @property
    def _first(self) -> Bools | slice:
        """Picks each subject's first row."""
        return slice(None) if self.follow_up is None else self.follow_up.pieces.is_first

    @property
    def subjects(self) -> Ints:
        """The distinct `rows`."""
        return self.rows[self._first]

    @property
    def size(self) -> float:
        """The subjects' total weight as their follow-up begins."""
        return float(self.weights[self._first].sum())

    def by_subject(self, derivatives: Floats) -> Floats:
        """Turn derivatives in the rows' weights into those in the subjects' baseline weights."""
        if self.follow_up is None:
            return derivatives
        first = np.flatnonzero(self.follow_up.pieces.is_first)
        return np.add.reduceat(self.follow_up.factor * derivatives, first)

    def at_times(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the number at risk at any `times`, and their sums of weights and of squares."""
        grid, position = np.unique(times, return_inverse=True)
        entry = None if self.start is None else _count_up_to(grid, self.start)
        step = _count_up_to(grid, self.stop)
        heads, total, squares = (
            _between(entry, step, values, len(grid) + 1)[1:][position]
            for values in (np.ones(len(self.rows)), self.weights, self.weights**2)
        )
        return heads, total, squares

    def leverage(self, at_risk: Floats | None = None) -> Floats:
        """Return each row's weight over the mean weight at risk during it, or 0 if it is alone.

        The risk sets are the arm's own, unless `at_risk` gives larger ones. A subject's successive
        pieces of equal weight count as one, so that it does not matter where their rows were cut.
        """
        assert self.entry is not None
        exposure = np.cumsum(self.at_risk if at_risk is None else at_risk)
        first = np.flatnonzero(self.new_weight)
        counts = np.diff(first, append=len(self.step))
        entry, step = self.entry[first], self.step[first + counts - 1]
        share = ratio(self.weights[first] * (step - entry), exposure[step] - exposure[entry])
        return np.where(share < 1 - 1e-6, share, 0.0).repeat(counts)

    @property
    def at_risk(self) -> Floats:
        return self.events + self.survivors

    @property
    def hazard(self) -> Floats:
        return _hazard(self.events, self.survivors)

    @cached_property
    def survival(self) -> Floats:
        """The weighted Kaplan-Meier curve."""
        return np.cumprod(1 - self.hazard)

    @property
    def event_free(self) -> Floats:
        """The share without any event. It differs from `survival` if there are competing ones."""
        return self.survival

    @property
    def exit_step(self) -> Ints:
        """The first step that each subject is not seen to get through."""
        return self.step + ~self.event

    @cached_property
    def derivative(self) -> Derivative:
        return Derivative(self.survival[None], self.greenwood[None], self.on_exit[None])

    @cached_property
    def greenwood(self) -> Floats:
        """The derivative of log survival in the weight of a subject who is still at risk."""
        return np.cumsum(ratio(self.hazard, self.survivors))

    @cached_property
    def on_exit(self) -> Floats:
        """Each subject's derivative of log survival, from their own step onwards."""
        return self.greenwood[self.step] - ratio(self.event, self.survivors[self.step])

    @cached_property
    def head_counts(self) -> tuple[Floats, Floats]:
        """The unweighted numbers at risk and of events, among subjects who carry weight."""
        counted = (self.weights > 0).astype(float)
        events = np.bincount(self.step, counted * self.event, len(self.events))
        return self.sum_at_risk(counted), events.astype(float)

    def sum_at_risk(self, values: Floats) -> Floats:
        """Sum a value per subject over the risk set of each step."""
        return _between(self.entry, self.step, values, len(self.events))

    def while_at_risk(self, values: Floats) -> Floats:
        """Differentiate ``at_risk @ values`` in each subject's weight; `values` is (step, m)."""
        sums = np.cumsum(values, axis=0)
        return sums[self.step] if self.entry is None else sums[self.step] - sums[self.entry]

    def observed_share(self, steps: Ints) -> Floats:
        """Return the share of the follow-up up to each step that came after the subjects' entry.

        It is 1 without delayed entry. Step 0, before the first event, is given the share of step 1.
        """
        if self.entry is None:
            return np.ones(len(steps))
        seen = np.cumsum(ArmRisk.sum_at_risk(self, self.weights)[1:])
        awaited = _from_each_on(self.entry[self._first], self.weights[self._first], len(seen) + 1)
        whole = seen + np.cumsum(awaited[1:])
        shares = np.maximum(np.where(whole > 0, ratio(seen, whole), 1), 1e-6)
        return np.append(shares[0] if shares.size else 1.0, shares)[steps]

    def imputed_survival(self, step: int) -> Floats:
        """Return the imputed indicator of surviving `step`, whose weighted mean is the curve.

        It is ``S + N d``, with N the arm's total weight and d the derivative of S in the
        subject's weight.
        """
        parts = self.derivative
        own = np.where(self.step <= step, parts.on_exit, parts.at_risk[:, step, None])
        if self.entry is not None:
            own -= parts.at_risk[:, np.minimum(self.entry, step)]
        return self.survival[step] + self.size * self.by_subject(parts.factors[:, step] @ own)


def _from_each_on(step: Ints, values: Floats | Bools, size: int) -> Floats:
    """Sum `values` over the subjects of each step and all later ones."""
    leaving = np.bincount(step, values, size).astype(float)
    return leaving + tail_sums(leaving)


def _between(entry: Ints | None, step: Ints, values: Floats, size: int) -> Floats:
    """Sum `values`, which are 0 or more, at each step after a row's `entry` and up to its `step`.

    This is a difference of running sums, in which a huge value would drown the small ones of other
    steps. So values of very different sizes are summed apart.
    """
    if entry is None:
        return _from_each_on(step, values, size)
    classes, sums = size_classes(values), np.zeros(size)
    parts = [values] if classes is None else (values * (classes == x) for x in np.unique(classes))
    for own in parts:
        # Rounding can leave a small remainder in an empty risk set. A count of subjects is exact,
        # so use one to set those sums to 0.
        total, heads = (
            _from_each_on(step, x, size) - _from_each_on(entry, x, size) for x in (own, own > 0)
        )
        sums += np.maximum(total, 0) * (heads > 0)
    return sums


def _count_up_to(grid: Floats, times: Floats) -> Ints:
    """Count the points of a sorted `grid` that are at or before each of `times`."""
    if len(grid) < CACHED:
        return np.searchsorted(grid, times, side="right")
    # Searching in roughly sorted order makes good use of the processor's cache. Positive floats
    # have the order of their bits read as integers, which sort faster.
    with np.errstate(over="ignore"):
        order = stable_order(times.astype(np.float32).view(np.uint32))
    counts = np.empty(len(times), dtype=np.intp)
    for block in row_blocks(len(times), 1, CACHED):
        counts[order[block]] = np.searchsorted(grid, times[order[block]], side="right")
    return counts


@dataclass(frozen=True, eq=False)
class RiskTable:
    """All arms on one grid. ``times[k - 1]`` is the time of step k."""

    times: Floats
    arms: tuple[ArmRisk, ...]
    nobs: int
    sampling_weights: Floats | None = None
    # If this table is `stabilised`, the table that it was made from.
    unstabilised: "RiskTable | None" = None

    @classmethod
    def of(
        cls,
        time: Floats,
        event: Bools,
        by_arm: Sequence[Ints],
        weights: Floats,
        entry: Floats | None = None,
    ) -> "RiskTable":
        """Count the events and risk sets of the subjects whose rows are given `by_arm`."""
        times, arms = np.unique(time[event]), []
        for rows in by_arm:
            start = None if entry is None else entry[rows]
            arms.append(ArmRisk.of(times, rows, start, time[rows], event[rows], weights[rows]))
        return cls(times, tuple(arms), len(time))

    @classmethod
    def of_pieces(
        cls,
        time: Floats,
        event: Bools,
        by_arm: Sequence[FollowUpWeights],
        weights: Floats,
        entry: Floats | None,
    ) -> "RiskTable":
        """Count events and risk sets for subjects whose baseline `weights` change over time."""
        times, arms = np.unique(time[event]), []
        for own in by_arm:
            rows, start = own.pieces.subject, own.pieces.start
            if entry is not None:
                start = np.maximum(start, entry[rows])
            stop, died = np.maximum(own.pieces.stop, start), own.event & event[rows]
            # A piece of weight 0 is emptied, so that it is never counted as at risk.
            start = np.where(own.factor > 0, start, stop)
            table = ArmRisk.of(times, rows, start, stop, died, weights[rows] * own.factor)
            arms.append(replace(table, follow_up=own))
        return cls(times, tuple(arms), len(time))

    def stabilised(self) -> "RiskTable":
        """Return the table for curves, without the factor that an arm's weights share at each time.

        It has the same hazards. Hazard ratios and log-rank tests compare the arms' risk sets, so
        they need the weights as they are.
        """
        if all(arm.follow_up is None for arm in self.arms):
            return self
        arms = tuple(arm.stabilised(self.times) for arm in self.arms)
        return replace(self, arms=arms, unstabilised=self)

    def of_arms(self, arms: Sequence[int]) -> "RiskTable":
        """Return the table of some arms, in that order, on the same grid."""
        if list(arms) == list(range(len(self.arms))):
            return self
        unstabilised = self.unstabilised and self.unstabilised.of_arms(arms)
        return replace(self, arms=tuple(self.arms[arm] for arm in arms), unstabilised=unstabilised)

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


class RiskTables:
    """Makes risk tables under one set of weights. The last is reused if the outcome recurs."""

    def __init__(self, by_arm: Sequence[Ints], weights: Floats) -> None:
        self._by_arm, self._weights = by_arm, weights
        self._last: tuple[Any, RiskTable] | None = None

    def of(self, time: Floats, event: Bools, entry: Floats | None) -> RiskTable:
        outcome: tuple[Any, ...] = time, event, entry
        last = self._last
        if last is None or not all(map(np.array_equal, last[0], outcome)):
            last = self._last = None  # frees the old table first
            table = RiskTable.of(time, event, self._by_arm, self._weights, entry)
            last = self._last = outcome, table
        # Return copies that share the counts but not the cached properties, so that what a model
        # computes from them is freed with its results.
        return replace(last[1], arms=tuple(replace(arm) for arm in last[1].arms))

    def __reduce__(self) -> tuple[Any, ...]:
        # Leave the cached table out of a pickle: a saved propensity fit must not hold outcome data.
        return RiskTables, (self._by_arm, self._weights)
