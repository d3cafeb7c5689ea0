"""One arm's rows of follow-up, split at the times at which censoring weights change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import Timing, ranges
from wsurv.core.memory import check_pieces
from wsurv.core.sample import Sample

# An arm's distinct censoring times are grouped into PERIODS periods if there are more than
# MOST_TIMES of them, or if their number times the number of subjects exceeds MOST_PIECES.
PERIODS, MOST_TIMES, MOST_PIECES = 20, 60, 20_000_000


def censoring_periods(times: Floats, n_subjects: int) -> tuple[Floats, Floats]:
    """Group the `times` of censorings. Return each period's last time, and its median time.

    A weight changes once in a period, at its median. It is then too small in the first half and too
    large in the second, and the errors tend to cancel. Later periods hold fewer censorings, since
    fewer subjects are at risk in them.
    """
    distinct, counts = np.unique(times, return_counts=True)
    if len(distinct) <= max(PERIODS, min(MOST_TIMES, MOST_PIECES // n_subjects)):
        return distinct, distinct
    passed = np.cumsum(counts)
    # The last time stands alone, as it may be the end of the study for everyone who is left.
    period = np.ceil((PERIODS - 1) * np.sqrt(1 - passed / len(times)))
    last = np.flatnonzero(np.diff(period, append=-1))
    halfway = (np.append(0, passed[last[:-1]]) + passed[last]) / 2
    return distinct[last], distinct[np.searchsorted(passed, halfway)]


def sums_so_far(values: Floats, is_first: Bools, *, overwrite: bool = False) -> Floats:
    """Return cumulative sums along the first axis, which begin anew wherever `is_first`."""
    first = np.flatnonzero(is_first)
    sums = values if overwrite else values.astype(float)
    # Subtract each run's total where the next run begins. The running sum then stays small, and so
    # does its rounding error.
    sums[first[1:]] -= np.add.reduceat(sums, first)[:-1]
    return np.cumsum(sums, axis=0, out=sums)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Stretches ``(start, stop]`` of constant weight, sorted by subject and time."""

    # The arm's rows of the sample's `follow_up`, and each piece's position among them.
    rows: Ints
    row: Ints
    subject: Ints
    # Without delayed entry, each first piece starts at minus infinity, so that an event at the very
    # start of follow-up falls inside it.
    start: Floats
    stop: Floats
    # The last and the median time of each period of censoring.
    period_ends: Floats
    medians: Floats
    # The number of `medians` up to each piece's start.
    passed: Ints

    @classmethod
    def of(cls, sample: Sample, arm: int, cuts: Floats | None = None) -> "Pieces":
        """Split the arm's rows, also at any further `cuts`."""
        follow_up = sample.follow_up
        assert follow_up is not None
        arms = sample.arm[follow_up.subject] if follow_up.arm is None else follow_up.arm
        rows, start = np.flatnonzero(arms == arm), follow_up.start.copy()
        if sample.entry is None:
            start[follow_up.first] = -np.inf
        if follow_up.adherence is not None:
            start = np.where(follow_up.adherence.stopped, follow_up.stop, start)
        start, stop, censored = start[rows], follow_up.stop[rows], np.zeros(len(rows), dtype=bool)
        for reason in follow_up.reasons:
            if reason.timing is Timing.ANY_TIME:
                censored |= follow_up.stops_after(reason)[rows]
        ends, medians = censoring_periods(stop[censored], len(sample.arm))

        edges = medians if cuts is None else np.union1d(medians, cuts)
        first = np.searchsorted(edges, start, side="right")
        counts = np.maximum(np.searchsorted(edges, stop) - first, 0) + 1
        # To estimate the memory of the whole fit, assume as many pieces per row in the other arms.
        advice = "round the times to fewer values with wsurv.discretize"
        check_pieces(round(counts.mean() * len(arms)), advice)
        row, passed = np.arange(len(rows)).repeat(counts), ranges(first, counts)
        start = np.maximum(start[row], np.append(-np.inf, edges)[passed])
        stop = np.minimum(stop[row], np.append(edges, np.inf)[passed])
        if cuts is not None:
            passed = np.searchsorted(medians, start, side="right")
        return cls(rows, row, follow_up.subject[rows][row], start, stop, ends, medians, passed)

    @cached_property
    def is_first(self) -> Bools:
        """Marks each subject's first piece."""
        return np.asarray(np.diff(self.subject, prepend=-1) > 0)

    @property
    def is_last(self) -> Bools:
        return np.roll(self.is_first, -1)

    @cached_property
    def begins_row(self) -> Bools:
        return np.asarray(np.diff(self.row, prepend=-1) > 0)

    def ending(self, marked: Bools) -> Bools:
        """Mark the last piece of each row of the sample's `follow_up` that is `marked`."""
        return np.asarray(marked[self.rows][self.row] & np.roll(self.begins_row, -1))
