"""``id=``: several rows for each subject, put in order of time and checked."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import ranges
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.follow_up import read_exits
from wsurv.inputs.columns.dtypes import Gaps, examples, gaps_in, quoted
from wsurv.inputs.columns.levels import find_groups
from wsurv.inputs.columns.request import Request
from wsurv.inputs.columns.table import Rows, Table


@dataclass(frozen=True, eq=False)
class Visits:
    """Rows ``(start, stop]`` of a table, sorted by subject and time. Every subject has one."""

    table: Table
    # Each subject's id, or without ``id=`` their index label.
    ids: pd.Index
    positions: Ints
    subject: Ints
    start: Floats
    stop: Floats

    @cached_property
    def rows(self) -> Rows:
        return Rows(self.table, self.positions)

    @cached_property
    def first(self) -> Ints:
        """Each subject's first row."""
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @cached_property
    def last(self) -> Ints:
        return np.append(self.first[1:], len(self.subject)) - 1

    @cached_property
    def continues(self) -> Bools:
        """Marks the rows that follow another of the same subject."""
        return np.asarray(np.diff(self.subject, prepend=-1) == 0)

    def entry(self) -> Floats | None:
        """Return each subject's first start, or None if all are followed from time 0."""
        entry = self.start[self.first]
        if (entry < 0).any() and (entry > 0).any():
            raise DataError(
                f"Follow-up starts before time 0 for {self.who(self.start < 0)}, and later for "
                "others. Set such a start to 0 if the subject is followed from time 0."
            )
        return entry if (entry > 0).any() else None

    def any(self, marked: Bools) -> Bools:
        """Mark the subjects who have a `marked` row."""
        return np.asarray(np.logical_or.reduceat(marked, self.first))

    def after(self, marked: Bools) -> Bools:
        """Mark the rows that come after a `marked` one of the same subject."""
        before: Ints = np.cumsum(marked) - marked
        return np.asarray(before > before[self.first][self.subject])

    def lacking(self, missing: Ints) -> Bools:
        """Mark the rows that are among the `missing` positions of the table."""
        return np.isin(self.positions, missing, kind="table")

    def only(self, kept: Bools) -> "Visits":
        """Return the rows `kept`, which include one of every subject."""
        return self._take(np.flatnonzero(kept), self.ids, self.subject[kept])

    def beginning_at(self, positions: Ints) -> "Visits":
        """Return the subjects whose first rows are at these `positions`, in that order."""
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
        """Reduce `gaps` to the first rows of the subjects who lack a column in all their rows."""
        first = self.positions[self.first]
        return [(name, first[~self.any(~self.lacking(rows))]) for name, rows in gaps]

    def require(self, gaps: Gaps, needed: Any = True, advice: str = "") -> None:
        """Refuse a missing value in any of the `needed` rows."""
        for name, missing in gaps:
            if (lacking := self.lacking(missing) & needed).any():
                carry = (
                    "Fill it in, as by carrying the last value forward: data.sort_values(start)"
                    f".groupby({self.ids.name!r})[{name!r}].ffill(), where start names the column "
                    "of the rows' start times. Or leave out whole subjects with subset=."
                )
                raise DataError(
                    f"{name} is missing for {self.who(lacking)}, and no single row can be dropped "
                    f"from a subject's follow-up. {advice or carry}"
                )


def read_visits(request: Request, present: Bools, offered: Bools) -> tuple[Visits, int]:
    """Return the rows of the subjects that the subset has `offered`, and the number in the data.

    `present` marks the rows that are not empty. Times are NaN for a subject who has none.
    """
    table, given = request.table, request.options["id"]
    name, nameless = given.name, given.missing[offered[given.missing]]
    if len(nameless):
        raise DataError(
            f"{name} is missing in {len(nameless):,} rows, at the index labels "
            f"{examples(table.index[nameless])}. Say whose rows they are, or leave them out."
        )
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
    return _in_time(request, everyone.beginning_at(heads[offered[heads]])), len(ids)


def _check_subset(visits: Visits, inside: Bools) -> None:
    if (split := visits.any(inside)[visits.subject] & ~inside).any():
        raise DataError(
            f"subset= keeps some rows and not others of {visits.who(split)}. It must choose whole "
            "subjects. For those who meet a condition at baseline, sort the data by time and pass "
            f"subset=condition.groupby(data[{visits.ids.name!r}]).transform('first'). To end "
            "follow-up early, use horizon= or adherence=."
        )


def _in_time(request: Request, visits: Visits) -> Visits:
    """Add the times to rows that are sorted by subject alone, and sort by them."""
    variables, advice = request.variables, "Fill it in, or leave out whole subjects with subset=."
    if "entry" not in variables and visits.continues.any():
        time, event = (quoted(variables[x].name) for x in ("time", "event"))
        raise DataError(
            f"There are several rows for {visits.who(visits.continues)}, so each needs the time "
            f"at which it starts: Surv(start, {time}, {event}). If they are not parts of one "
            "follow-up, keep one row for each subject."
        )
    gaps = gaps_in(x for y in variables if y != "treatment" for x in variables[y].inputs.values())
    timed = np.ones(len(visits.subject), dtype=bool)
    for _, missing in gaps:
        timed &= visits.any(~visits.lacking(missing))[visits.subject]
    visits.require(gaps, timed, advice)
    start, stop = np.full((2, len(timed)), np.nan)
    if timed.any():
        start[timed], stop[timed] = read_exits(
            variables, Rows(visits.table, visits.positions[timed])
        )
    visits = replace(visits, start=start, stop=stop)
    if not (visits.continues[1:] & (start[1:] != stop[:-1])).any():
        return visits
    order = np.lexsort((stop, start, visits.subject))
    return replace(visits, positions=visits.positions[order], start=start[order], stop=stop[order])


def check_sequence(visits: Visits, event: Bools, event_name: Hashable) -> None:
    """Refuse rows that do not join up to one follow-up, which any event ends."""
    ended = np.roll(visits.stop, 1)
    if (overlaps := visits.continues & (visits.start < ended)).any():
        raise DataError(
            f"Rows overlap for {visits.who(overlaps)}: the row before it ends at "
            f"{ended[overlaps][0]:.10g}. Remove repeated rows, and end each row where the next "
            "starts. Stacked imputations or endpoints must be fitted one at a time."
        )
    if (gaps := visits.continues & (visits.start > ended)).any():
        raise DataError(
            f"Follow-up has a gap for {visits.who(gaps)}: the row before it ends at "
            f"{ended[gaps][0]:.10g}. Extend that row to the start of the next, or remove the "
            "subject's later rows, which censors them at the gap."
        )
    if (early := event & np.roll(visits.continues, -1)).any():
        raise DataError(
            f"{event_name} has an event before the last row of {visits.who(early)}. Mark the "
            "event only in the row that it ends, and remove any later rows: only a first event "
            "is analysed."
        )
