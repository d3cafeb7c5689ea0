"""The rows of each subject's follow-up, for weights that change over time.

To *stop* is to end follow-up early, by censoring or by a *lapse*: a departure from the protocol.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design, row_fingerprint


class StoppingKind(Enum):
    """What ends follow-up early."""

    # Leaving the protocol, under ``adherence=``.
    LAPSE = auto()
    # Every censoring that is no lapse, under ``censoring="terms"``.
    ANY_CENSORING = auto()
    # One reason for censoring, under ``censoring="marker ~ terms"``.
    MARKED = auto()


class Timing(Enum):
    """When subjects can stop. The values are those of ``lapses=``."""

    # Only at the start of a row, with a chance that depends on that row's terms.
    AT_VISITS = "at_visits"
    # At any time, with a hazard that depends on the terms of the row that the subject is in.
    ANY_TIME = "any_time"


class Why(NamedTuple):
    """A reason for stopping. Its `name` is for display, and may be any column's."""

    kind: StoppingKind
    name: str


LAPSE = Why(StoppingKind.LAPSE, "adherence")
ANY_CENSORING = Why(StoppingKind.ANY_CENSORING, "censoring")


class Schedule(NamedTuple):
    """What the strategies of a grace period ask of the clones, with a value for each row."""

    # Whether the person's treatment is that of the other arm.
    differs: Bools
    # The chance with which the strategy allows the treatment to differ in this row. It is 0 where
    # differing is a lapse, and NaN where the strategy asks for nothing.
    allowed: Floats


@dataclass(frozen=True, eq=False)
class Stopping:
    """A reason for which follow-up ends early, and the terms that its model has in each row."""

    why: Why
    terms: Design
    # Marks the last row of each subject whose follow-up ended for this reason.
    stopped: Bools
    # None if there is no model: subjects are censored, and nobody is weighted up.
    timing: Timing | None = Timing.ANY_TIME
    # Whether `timing` is a default that the caller did not choose, in data where the choice
    # matters.
    timing_assumed: bool = False
    schedule: Schedule | None = None

    @property
    def kind(self) -> StoppingKind:
        return self.why.kind

    @property
    def name(self) -> str:
        return self.why.name if self.schedule is None else "starting"

    def take(self, rows: Ints) -> "Stopping":
        own = self.schedule
        schedule = own and Schedule(own.differs[rows], own.allowed[rows])
        terms, stopped = self.terms.take(rows), self.stopped[rows]
        return replace(self, terms=terms, stopped=stopped, schedule=schedule)


class RowsBySubject:
    """Rows that are sorted by their `subject`, each of whom has at least one."""

    subject: Ints

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def last(self) -> Ints:
        """Each subject's last row."""
        return np.append(self.first[1:], len(self.subject)) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class FollowUp(RowsBySubject):
    """Rows ``(start, stop]``, sorted by subject and time, without gaps or overlaps.

    Every subject has at least one row. If they lapse, their last row is the first one off the
    protocol, and has no length: its `stop` is its `start`. No row goes past the horizon. The last
    `stop` is the subject's `time` in the sample, except for those who left before ``start=``, whose
    `time` is moved up to it. Rows before ``start=`` are kept, since the weights build up over them.
    So are final rows of weight 0 if stopping has a model, though `time` ends before them.
    """

    # The position of each row's subject in the sample.
    subject: Ints
    start: Floats
    stop: Floats
    # Marks the rows that end in an event of any cause, even one before `start` or past `horizon`.
    event: Bools
    # Leaving the protocol. Its `stopped` marks the first row off the protocol.
    adherence: Stopping | None = None
    # The reasons for censoring. A subject is censored for at most one, and not in a row that ends
    # in an event, a lapse or the horizon.
    censoring: tuple[Stopping, ...] = ()
    # If the caller's own weights change within a subject: each row's weight, divided by the
    # subject's weight in the sample.
    weights: Floats | None = None
    # The arm, if it changes within a subject. The sample has that of the first row.
    arm: Ints | None = None

    @property
    def reasons(self) -> tuple[Stopping, ...]:
        """All the reasons for stopping that the caller named."""
        return self.censoring if self.adherence is None else (self.adherence, *self.censoring)

    @property
    def modelled(self) -> tuple[Stopping, ...]:
        """The reasons for stopping that have a model, by which those who stay are weighted up."""
        return tuple(reason for reason in self.reasons if reason.timing is not None)

    def stopped(self) -> dict[Why, Bools]:
        """Mark the subjects whose follow-up ended for each reason."""
        return {reason.why: reason.stopped[self.last] for reason in self.reasons}

    def stops_after(self, reason: Stopping) -> Bools:
        """Mark the rows that end with a subject's stopping. A lapse ends the row before its own."""
        if reason.kind is not StoppingKind.LAPSE:
            return reason.stopped
        return np.asarray(np.roll(reason.stopped & (np.diff(self.subject, prepend=-1) == 0), -1))

    def crude(self) -> "FollowUp | None":
        """Return the rows for an unweighted analysis, or None if one row per subject will do.

        The rows are still needed if the arm changes, or if some have weight 0 and so are not at
        risk.
        """
        counted = None if self.weights is None else (self.weights > 0) | (self.start == self.stop)
        weights = None if counted is None or counted.all() else counted.astype(float)
        if weights is None and self.arm is None:
            return None
        return replace(self, adherence=None, censoring=(), weights=weights)

    def sort_key(self) -> Floats:
        """Return a number for each subject, which differs between subjects whose rows differ."""
        parts: list[np.ndarray] = [
            self.stop,
            *(x for x in (self.weights, self.arm) if x is not None),
        ]
        for reason in self.reasons:
            parts += [row_fingerprint(reason.terms.matrix), reason.stopped]
        mixed = sum(np.sqrt(2.0 + place) * part for place, part in enumerate(parts))
        return np.round(np.bincount(self.subject, mixed * np.cos(self.start)), 6)

    def take(self, subjects: Ints) -> "FollowUp":
        """Return the rows of some subjects, who are numbered anew in that order."""
        counts = (self.last - self.first + 1)[subjects]
        rows = ranges(self.first[subjects], counts)
        return replace(
            self,
            subject=np.arange(len(counts)).repeat(counts),
            start=self.start[rows],
            stop=self.stop[rows],
            event=self.event[rows],
            adherence=self.adherence and self.adherence.take(rows),
            censoring=tuple(reason.take(rows) for reason in self.censoring),
            weights=None if self.weights is None else self.weights[rows],
            arm=None if self.arm is None else self.arm[rows],
        )


def unspanned(times: Floats, start: Floats, stop: Floats) -> Bools:
    """Mark the sorted `times` that lie strictly inside none of the rows ``(start, stop]``."""
    first, beyond = np.searchsorted(times, start, side="right"), np.searchsorted(times, stop)
    opened, closed = (np.bincount(x[first < beyond], None, len(times) + 1) for x in (first, beyond))
    return np.asarray(np.cumsum(opened - closed)[:-1] == 0)


def on_common_grid(subject: Ints, start: Floats, stop: Floats) -> bool:
    """Whether no row spans a time at which another subject passes from one row to the next.

    The rows are sorted by subject and time. Follow-up may begin and end between the grid's times.
    """
    later = np.diff(subject, prepend=-1) == 0
    return bool(unspanned(np.unique(start[later]), start, stop).all())


def ranges(first: Ints, counts: Ints) -> Ints:
    """Join the ranges ``first[i], first[i] + 1, ...``, each of length ``counts[i]``."""
    return np.arange(counts.sum()) + (first - np.cumsum(counts) + counts).repeat(counts)
