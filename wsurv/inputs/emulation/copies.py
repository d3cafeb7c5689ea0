"""Which copies a target trial makes of each person, and which of the person's rows each follows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.copies import GracePeriod
from wsurv.core.follow_up import RowsBySubject, Schedule, ranges, unspanned
from wsurv.core.memory import check_pieces
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.inputs.times import TOLERANCE, rounding_margin
from wsurv.inputs.visits import Visits


@dataclass(frozen=True, eq=False)
class Histories:
    """People's rows, with the arm of each row's treatment: 0 is untreated, and -1 unknown."""

    visits: Visits
    arm: Ints

    @cached_property
    def may_start(self) -> Bools:
        """Marks the rows of those who have not started in an earlier one."""
        return ~self.visits.after(self.arm > 0)

    @cached_property
    def started(self) -> Floats:
        """The time at which each person first starts; infinite if they never do."""
        starts = np.where(self.arm > 0, self.visits.start, np.inf)
        return np.minimum.reduceat(starts, self.visits.first)

    def begin_by(self, time: float) -> Bools:
        return np.asarray(self.visits.start <= time + rounding_margin(time))

    def last_before(self, first: Ints, horizon: float | None) -> Ints:
        """Return the person's last row that begins less than `horizon` after each row `first`."""
        visits = self.visits
        person = visits.subject[first]
        if horizon is None:
            return visits.last[person]
        # Rows are sorted by person and time, and so by a key that joins the two.
        grid, place = np.unique(visits.start, return_inverse=True)
        beyond = np.searchsorted(grid, visits.start[first] + horizon * (1 - TOLERANCE))
        keys = visits.subject * len(grid) + place
        return np.searchsorted(keys, person * len(grid) + beyond) - 1

    def require_grid(self, decides: Bools, waits: Bools | None = None) -> None:
        """Refuse rows in which one person `waits` through a time at which another `decides`.

        By default the rows that wait are those of people who have not started.
        """
        visits, waits = self.visits, self.may_start & (self.arm == 0) if waits is None else waits
        times = np.unique(visits.start[decides & visits.continues])
        if (free := unspanned(times, visits.start[waits], visits.stop[waits])).all():
            return
        time = times[free.argmin()]
        who = visits.who(waits & (visits.start < time) & (time < visits.stop))
        raise DataError(
            "emulate= needs rows on a common grid, so that everyone has the same chances to start. "
            f"Some rows begin at {time:.10g}, but none for {who}. Make the rows with "
            "wsurv.split_follow_up(..., step=...), as with step=30 for months in days."
        ).coded("off_the_grid")


@dataclass(frozen=True, eq=False, kw_only=True)
class CopiedRows(RowsBySubject):
    """The rows that copies follow. The copies are the subjects, and each has an `arm`."""

    arm: Ints
    # The times at which rows begin in the grace period, or at which trials open.
    times: Floats
    subject: Ints
    # The position of each row among the people's rows. Rows in which the strategy requires nothing
    # may be skipped, and a row then lasts until the copy's next one.
    row: Ints
    # `decides` marks the rows in which the strategy requires a certain treatment. `lapse` marks
    # those in which the person departs from it, so that the copy is censored as the row starts.
    decides: Bools
    lapse: Bools
    schedule: Schedule | None = None
    # The person-trials that were opened but left out, by the reason.
    left_out: Mapping[str, int] = field(default_factory=dict)


def _grace_times(people: Histories, length: float) -> Floats:
    """Return the times at which the rows of a grace period begin, from the first with a start."""
    visits = people.visits
    if (late := ~visits.continues & (visits.start != 0)).any():
        raise DataError(
            "A grace period counts from time 0, where everyone's follow-up must begin. It does not "
            f"for {visits.who(late)}. Count each person's times from their own time zero."
        ).coded("grace_period_entry")
    within = people.may_start & people.begin_by(length)
    people.require_grid(within)
    times = np.unique(visits.start[within])
    if length - times[-1] > rounding_margin(length):
        finding = (
            "No row begins at {length:g}, as the grace period ends. Its last row begins at "
            "{last:g}, so the treated arm must be marked as treated by then."
        )
        advice = "Pass a length at which rows begin, such as {last:g}, or make shorter rows."
        warn(Note("grace_period_shortened", finding, advice, length=length, last=times[-1]))
    return times[times >= min(people.started.min(), times[-1])]


def clones(
    people: Histories, design: GracePeriod, length: float, horizon: float | None, all_rows: bool
) -> CopiedRows:
    """Give each person a clone in each arm of a grace period.

    Unless `all_rows`, keep only a clone's first row and those in which its strategy restricts the
    treatment.
    """
    visits, times = people.visits, _grace_times(people, length)
    step = np.searchsorted(times, visits.start)
    within, at_end = step < len(times), step == len(times) - 1
    # For each row, the probability with which the arm's strategy allows the other arm's treatment.
    # It is 0 if that is forbidden, and NaN if the strategy leaves the choice free.
    untreated = np.where(within | (design.control == "never"), 0.0, np.nan)
    treated = np.where(at_end, 0.0, np.nan)
    if design.starts == "uniform":
        treated = np.where(within, 1 - 1 / np.maximum(len(times) - step, 1), np.nan)
    followed = np.arange(len(step)) <= people.last_before(visits.first, horizon)[visits.subject]
    # Until somebody starts, everyone follows both strategies, and there is nothing to model.
    can_start = people.may_start & ((visits.start >= times[0]) | (people.arm < 0))
    allowed = np.where(can_start & followed, [untreated, treated], np.nan)
    decides = ~np.isnan(allowed)
    people.require_grid(decides[0] | decides[1])
    differs = decides & (people.arm != [[0], [1]])
    lapse = differs & (allowed == 0)
    kept = followed & (decides | ~visits.continues | all_rows)
    arm, row = np.nonzero(kept & ~np.array([visits.after(each) for each in lapse]))
    copy = 2 * visits.subject[row] + arm
    order = np.argsort(copy, kind="stable")
    each = arm[order], row[order]
    return CopiedRows(
        arm=np.tile([0, 1], len(visits.ids)),
        times=times,
        subject=copy[order],
        row=row[order],
        decides=decides[each],
        lapse=lapse[each],
        schedule=Schedule(differs[each], allowed[each]),
    )


def person_trials(
    people: Histories, opening: Ints, horizon: float | None, per_protocol: bool, all_rows: bool
) -> CopiedRows:
    """Make a copy of the person for the trial that each `opening` row opens.

    A copy keeps that row alone, unless it is followed `per_protocol` or weights need `all_rows`.
    """
    last, lapsed = people.last_before(opening, horizon), np.zeros(len(opening), dtype=bool)
    if per_protocol:
        changes = np.flatnonzero(np.append(np.diff(people.arm), 1)) + 1
        change = changes[np.searchsorted(changes, opening, side="right")]
        last, lapsed = np.minimum(last, change), change <= last
    counts = last - opening + 1 if per_protocol or all_rows else np.ones_like(opening)
    check_pieces(int(counts.sum()), "open fewer trials with until=, or end them with horizon=")
    copy, row = np.arange(len(opening)).repeat(counts), ranges(opening, counts)
    lapse = lapsed[copy] & (row == last[copy])
    if per_protocol:
        followed = np.bincount(row, minlength=len(people.arm)) > 0
        waits = np.bincount(row[~lapse], minlength=len(people.arm)) > 0
        people.require_grid(followed, waits)
    return CopiedRows(
        arm=people.arm[opening],
        times=np.unique(people.visits.start[opening]),
        subject=copy,
        row=row,
        decides=(row == opening[copy]) | per_protocol,
        lapse=lapse,
    )
