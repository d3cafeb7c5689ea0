"""``id=``: the rows of each subject, sorted by time and checked to form one follow-up."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import RowsBySubject, ranges
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Gaps, examples, quoted
from wsurv.inputs.expressions import Expression
from wsurv.inputs.levels import find_groups
from wsurv.inputs.outcome import Status, Times, read_times_at_risk
from wsurv.inputs.request import Request
from wsurv.inputs.table import DataTable, Rows


@dataclass(frozen=True, eq=False)
class Visits(RowsBySubject):
    """Rows ``(start, stop]`` of a table, sorted by subject and time. Every subject has one."""

    table: DataTable
    # Each subject's id, or without ``id=`` their index label.
    ids: pd.Index
    positions: Ints
    subject: Ints
    start: Floats
    stop: Floats
    # The positions in the table of rows that lack an outcome or an end and need none, such as the
    # row of a lapse.
    without_outcome: Ints = field(default_factory=lambda: np.arange(0))

    @classmethod
    def one_each(cls, rows: Rows, entry: Floats | None, time: Floats) -> "Visits":
        """Take each of `rows` for the whole follow-up of a subject."""
        ids = rows.index.set_names([None] * rows.index.nlevels)
        start = np.full(len(rows), -np.inf) if entry is None else entry
        return cls(rows.table, ids, rows.positions, np.arange(len(rows)), start, time)

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.table, self.positions)

    @property
    def with_outcome(self) -> Rows:
        return Rows(self.table, self.positions[~self.lacking(self.without_outcome)])

    def outcome_gaps(self, outcome: Expression) -> Gaps:
        """Return where a time or event is missing, but for the rows that need none."""
        return [(name, np.setdiff1d(rows, self.without_outcome)) for name, rows in outcome.gaps]

    @cached_property
    def continues(self) -> Bools:
        """Marks the rows that follow another of the same subject."""
        return np.asarray(np.diff(self.subject, prepend=-1) == 0)

    def any(self, marked: Bools) -> Bools:
        """Mark the subjects who have a `marked` row."""
        return np.asarray(np.logical_or.reduceat(marked, self.first))

    def after(self, marked: Bools) -> Bools:
        """Mark the rows that come after a `marked` one of the same subject."""
        before: Ints = np.cumsum(marked) - marked
        return np.asarray(before > before[self.first][self.subject])

    def at_first_rows(self, marked: Bools) -> Bools:
        """Mark the first rows of the `marked` subjects, among all rows of the table."""
        mask = np.zeros(len(self.table), dtype=bool)
        mask[self.positions[self.first]] = marked
        return mask

    def at_last_rows(self, marked: Bools) -> Bools:
        """Mark the last rows of the `marked` subjects."""
        return np.asarray(marked[self.subject] & ~np.roll(self.continues, -1))

    def lacking(self, missing: Ints) -> Bools:
        """Mark the rows that are among the `missing` positions of the table."""
        return np.isin(self.positions, missing, kind="table")

    def only(self, kept: Bools) -> "Visits":
        """Return the rows `kept`, which include one of every subject."""
        if kept.all():
            return self
        return self._take(np.flatnonzero(kept), self.ids, self.subject[kept])

    def beginning_at(self, positions: Ints) -> "Visits":
        """Keep the subjects whose first rows are at these `positions`, in that order."""
        subjects = pd.Index(self.positions[self.first]).get_indexer(pd.Index(positions))
        counts = (self.last - self.first + 1)[subjects]
        subject = np.arange(len(counts)).repeat(counts)
        return self._take(ranges(self.first[subjects], counts), self.ids[subjects], subject)

    def _take(self, rows: Ints, ids: pd.Index, subject: Ints) -> "Visits":
        parts = {name: getattr(self, name)[rows] for name in ("positions", "start", "stop")}
        return replace(self, ids=ids, subject=subject, **parts)

    def who(self, marked: Bools) -> str:
        """Name the first subject with a `marked` row and that row, and count the others."""
        row, others = int(marked.argmax()), int(self.any(marked).sum()) - 1
        name = "the index label " if self.ids.name is None else f"{self.ids.name}="
        text = f"the subject with {name}{examples([self.ids[self.subject[row]]])}"
        if len(self.subject) > len(self.ids) and np.isfinite(self.start[row] + self.stop[row]):
            text += f", in the row from {self.start[row]:.10g} to {self.stop[row]:.10g}"
        return f"{text} (and {others:,} more)" if others else text

    def never_known(self, gaps: Gaps) -> Gaps:
        """For each column in `gaps`, keep the first rows of those who lack it in all their rows."""
        first = self.positions[self.first]
        return [(name, first[~self.any(~self.lacking(rows))]) for name, rows in gaps]

    def require(
        self, gaps: Gaps, needed: Any = True, advice: str = "", code: str = "missing_in_follow_up"
    ) -> None:
        """Refuse a missing value in any of the `needed` rows."""
        for name, missing in gaps:
            if (lacking := self.lacking(missing) & needed).any():
                fill = (
                    "Fill it in, as by carrying the last value forward: data.sort_values(start)"
                    f".groupby({self.ids.name!r})[{name!r}].ffill(), where start names the column "
                    "of the rows' start times."
                )
                if (at_first := lacking & ~self.continues).any():
                    lacking = at_first
                    fill = (
                        "That is their first row, so there is no value to carry forward. Fill in "
                        "one from before follow-up, or a constant such as 0 for a lagged term."
                    )
                fill += " Or leave out whole subjects with subset=."
                raise DataError(
                    f"{name} is missing for {self.who(lacking)}, and no single row can be dropped "
                    f"from a subject's follow-up. {advice or fill}"
                ).coded(code)


def read_visits(request: Request, present: Bools, offered: Bools) -> tuple[Visits, int]:
    """Return the rows that the subset has `offered`, and the number of subjects in all the data.

    `present` marks the rows that are not empty. The times are NaN until `in_time` adds them.
    """
    table, given = request.table, request.options["id"]
    name, nameless = given.name, given.missing[offered[given.missing]]
    if len(nameless):
        raise DataError(
            f"{name} is missing at the index labels {examples(table.index[nameless])} "
            f"({len(nameless):,} in all). Say whose rows they are, or leave them out."
        ).coded("missing_id")
    named = present.copy()
    named[given.missing] = False
    rows = Rows(table, np.flatnonzero(named))
    levels = find_groups(rows.of(given), "subjects")
    ids = pd.Index(levels.labels, name=name, tupleize_cols=False)
    order = np.argsort(levels.codes, kind="stable")
    unknown = np.broadcast_to(np.nan, len(order))
    everyone = Visits(table, ids, rows.positions[order], levels.codes[order], unknown, unknown)
    inside = offered[everyone.positions]
    _check_subset(everyone, inside)
    heads = everyone.positions[everyone.first]
    return everyone.beginning_at(heads[offered[heads]]), len(ids)


def _check_subset(visits: Visits, inside: Bools) -> None:
    if (split := visits.any(inside)[visits.subject] & ~inside).any():
        raise DataError(
            f"subset= keeps some rows and not others of {visits.who(split)}. It must choose whole "
            "subjects. For those who meet a condition at baseline, sort the data by time and pass "
            f"subset=condition.groupby(data[{visits.ids.name!r}]).transform('first'). To end "
            "follow-up early, use horizon= or adherence=."
        ).coded("bad_visits")


def in_time(request: Request, visits: Visits) -> Visits:
    """Add the times to rows that are sorted by subject alone, and sort by them.

    Times are NaN for a subject who has none.
    """
    variables, advice = request.variables, "Fill it in, or leave out whole subjects with subset=."
    if "entry" not in variables and visits.continues.any():
        time, event = (variables[x].written for x in ("time", "event"))
        raise DataError(
            f"There are several rows for {visits.who(visits.continues)}, so each needs the time "
            f"at which it starts: Surv(start, {time}, {event}). If they are not parts of one "
            "follow-up, keep one row for each subject."
        ).coded("bad_visits")
    gaps = variables["entry"].gaps if "entry" in variables else []
    gaps = gaps + (visits.outcome_gaps(variables["time"]) if "time" in variables else [])
    no_outcome = visits.outcome_gaps(variables["event"]) if "event" in variables else []
    timed = np.ones(len(visits.subject), dtype=bool)
    for _, missing in gaps + no_outcome:
        timed &= visits.any(~visits.lacking(missing))[visits.subject]
    visits.require(gaps, timed, advice)
    for name, missing in no_outcome:
        advice = (
            "If they were lost in that row, end follow-up as it starts and weight those who stay, "
            f'with adherence="{quoted(name)}.notna() ~ terms" and lapses="at_visits". Join that '
            "by & to any other left side, and leave the loss out of censoring=. Filling in the "
            "outcome or leaving out the subject would bias the estimates. Fill in no event only "
            "where they are known to have had none, as when a later row follows them."
        )
        if request.emulation is not None:
            advice = (
                "If they were lost in that row, drop it, so that follow-up ends as it starts, and "
                'weight those who stay with censoring="terms". Fill in no event only where they '
                "are known to have had none, as when a later row follows them."
            )
        visits.require([(name, missing)], timed, advice, "missing_outcome")
    start, stop = np.full((2, len(timed)), np.nan)
    if "time" in variables and len(visits.without_outcome):
        # A row that needs no end, and has none, ends as it starts.
        endless = timed & ~variables["time"].known(len(visits.table))[visits.positions]
        start[endless] = stop[endless] = visits.start[endless]
        timed &= ~endless
    if timed.any():
        rows = Rows(visits.table, visits.positions[timed])
        of_times = {k: x for k, x in variables.items() if k != "event" or not x.gaps}
        times = read_times_at_risk(of_times, rows, parts=True)
        start[timed] = -np.inf if times.entry is None else times.entry
        stop[timed] = times.time
    visits = replace(visits, start=start, stop=stop)
    if not (visits.continues[1:] & (start[1:] != stop[:-1])).any():
        return visits
    order = np.lexsort((stop, start, visits.subject))
    return replace(visits, positions=visits.positions[order], start=start[order], stop=stop[order])


def join_rows(visits: Visits, by_row: Status, event_name: str) -> tuple[Times, Status]:
    """Return each subject's times and status, given the status of each row that has one."""
    # A row without an outcome takes the 0 that is appended here, which is no event.
    known = ~visits.lacking(visits.without_outcome)
    place = np.where(known, np.cumsum(known) - 1, -1)
    event = np.append(by_row.event, False)[place]
    _check_sequence(visits, event, event_name)
    # Everyone may start at or before time 0, as with first rows from -1 to 30. With delayed entry
    # for some, a negative start for others is more likely an error.
    entry = visits.start[visits.first]
    if (entry < 0).any() and (entry > 0).any():
        raise DataError(
            f"Follow-up starts before time 0 for {visits.who(visits.start < 0)}, and later for "
            "others. Set such a start to 0 if the subject is followed from time 0."
        ).coded("bad_times")
    cause = None if by_row.cause is None else np.append(by_row.cause, 0)[place[visits.last]]
    times = Times(visits.stop[visits.last], entry if entry.max() > 0 else None)
    return times, replace(by_row, event=event[visits.last], cause=cause)


def _check_sequence(visits: Visits, event: Bools, event_name: str) -> None:
    """Refuse rows that do not join up to one follow-up, which any event ends."""
    ended = np.roll(visits.stop, 1)
    if (overlaps := visits.continues & (visits.start < ended)).any():
        raise DataError(
            f"Rows overlap for {visits.who(overlaps)}: the row before it ends at "
            f"{ended[overlaps][0]:.10g}. Remove repeated rows, and end each row where the next "
            "starts. Stacked imputations or endpoints must be fitted one at a time."
        ).coded("bad_visits")
    if (gaps := visits.continues & (visits.start > ended)).any():
        raise DataError(
            f"Follow-up has a gap for {visits.who(gaps)}: the row before it ends at "
            f"{ended[gaps][0]:.10g}. Extend that row to the start of the next, or remove the "
            "subject's later rows, which censors them at the gap."
        ).coded("bad_visits")
    if (early := event & np.roll(visits.continues, -1)).any():
        raise DataError(
            f"{event_name} has an event before the last row of {visits.who(early)}. Mark the "
            "event only in the row that it ends. If the column is each subject's final status, "
            "set it to no event in all their earlier rows."
        ).coded("status_coding")


def arm_changes(request: Request, visits: Visits) -> bool:
    """Whether the treatment changes within a subject. Only that of a hazard ratio may."""
    treatment = request.variables["treatment"]
    known = treatment.known(len(visits.table))[visits.positions]
    given = visits.only(known)
    values = np.asarray(treatment.column(given.rows).decoded().values)
    if not (changes := given.continues & (values != np.roll(values, 1))).any():
        return False
    modelled = request.adherence is not None or bool(request.censoring)
    weighted = "weights" in request.options
    at_baseline = "confounders" in request.covariates or request.baseline is not None
    if modelled or not request.arm_may_change or (at_baseline and not weighted):
        raise DataError(
            f"The treatment {treatment.name} changes for {given.who(changes)}. To compare "
            "sustained treatments, give each subject the arm of their first row, and end follow-up "
            'at a change, as in adherence="drug == arm ~ age + lab". A treatment that changes '
            "needs HazardRatio, crude or with weights= of your own for each row, and no "
            "confounders=, propensity=, adherence=, censoring= or subdistribution hazard. For the "
            "effect of starting a treatment, see emulate=."
        ).coded("treatment_changes")
    visits.require(treatment.gaps)
    if not weighted:
        finding = (
            "The treatment {column} changes over follow-up, and there are no weights. The hazard "
            "ratio is crude: at each time it compares those who are then on each treatment, and "
            "is confounded by whatever makes subjects start or stop."
        )
        advice = (
            "For an effect of treatment, pass weights= for each row that allow for that. For the "
            "effect of starting it, pass emulate= with wsurv.GracePeriod or wsurv.SequentialTrials."
        )
        warn(Note("crude_changing_treatment", finding, advice, column=treatment.name))
    return True
