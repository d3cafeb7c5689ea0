"""The rows and empty cells that the analysis does not need, and days of a lapse that are empty."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from wsurv._typing import Bools, Floats
from wsurv.core.follow_up import Timing, on_common_grid
from wsurv.core.notes import Note, collected, warn
from wsurv.exceptions import DataError
from wsurv.inputs.conditions import parts_of
from wsurv.inputs.expressions import Expression
from wsurv.inputs.outcome import read_status
from wsurv.inputs.request import Reason, Request
from wsurv.inputs.stopping import read_marker
from wsurv.inputs.table import Rows
from wsurv.inputs.times import not_after, read_length
from wsurv.inputs.visits import Visits


def excuse_unused(request: Request, visits: Visits) -> Visits:
    """Drop incomplete rows after the end of follow-up, and mark the rows that need no outcome.

    Follow-up ends at an event, a lapse, a marked censoring or the horizon. The row of a lapse, and
    one of weight 0, need a start, but no end and no outcome.
    """
    if not {"entry", "time", "event"} <= request.variables.keys():
        return visits
    entry, time, event = (request.variables[what] for what in ("entry", "time", "event"))
    if not (entry.gaps or time.gaps or event.gaps):
        return visits
    start, stop = _numbers(entry, visits), _numbers(time, visits)
    order = np.lexsort((stop, start, visits.subject))
    start, stop = start[order], stop[order]
    visits = replace(visits, positions=visits.positions[order], start=start, stop=stop)
    blank = [np.isnan(start), np.isnan(stop), ~event.known(len(visits.table))[visits.positions]]
    lacking = np.any(blank, axis=0)
    if lacking.all():
        return visits
    # The warnings come when the rows that remain are read.
    with collected(silently=True):
        status = read_status(request, Rows(visits.table, visits.positions[~lacking]))
        lapse = _where(request.adherence, False, visits)
        ends = np.any([lapse, *(_where(x, True, visits) for x in request.censoring)], axis=0)
    assert status is not None
    ends[~lacking] |= status.event
    unused = visits.after(ends) | np.all(blank, axis=0)
    if request.horizon is not None:
        horizon = read_length(request.horizon, "horizon", status.time_unit is not None)
        unused |= not_after(start, horizon) == horizon
    cut = unused & lacking & visits.continues
    if "weights" in request.options:
        lapse |= _numbers(Expression.of(request.options["weights"]), visits) == 0
    excused = visits.positions[lapse & (blank[1] | blank[2])]
    return replace(visits.only(~cut & ~visits.after(cut)), without_outcome=excused)


def until_event(request: Request, visits: Visits) -> Visits:
    """Leave out the rows after a subject's first event, as where a grid carries it forward.

    Rows that overlap, and a status that is the same in all rows of every subject, are left as they
    are, to be refused later: neither tells when the event came.
    """
    if not {"time", "event"} <= request.variables.keys() or not visits.continues.any():
        return visits
    status, event = request.variables["event"], np.zeros(len(visits.subject), dtype=bool)
    known = status.known(len(visits.table)) & request.variables["time"].known(len(visits.table))
    known = known[visits.positions] & ~np.isnan(visits.start)
    # Warnings and errors come when the rows that remain are read.
    with collected(silently=True), suppress(DataError):
        if known.any() and (
            read := read_status(request, Rows(visits.table, visits.positions[known]))
        ):
            event[known] = read.event
    if not (later := visits.after(event)).any():
        return visits
    varies, overlaps = event != np.roll(event, 1), visits.start < np.roll(visits.stop, 1)
    if not varies[visits.continues].any() or overlaps[visits.continues].any():
        return visits
    note = Note(
        "rows_after_event",
        "Only a first event is analysed, so {count:,} later rows are left out: those of {who}.",
        "Check that {column} first marks an event in the row that it ends.",
        count=int(later.sum()),
        who=visits.who(later),
        column=status.name,
    )
    warn(note)
    return visits.only(~later)


def _numbers(expression: Expression, visits: Visits) -> Floats:
    """Return the value in each row. It is NaN if missing, or of a kind that is refused later."""
    known = expression.known(len(visits.table))[visits.positions]
    values = np.full(len(known), np.nan)
    column = expression.column(Rows(visits.table, visits.positions[known])).decoded()
    if column.kind not in ("text", "date"):
        values[known] = column.floats()
    return values


def _where(reason: Reason | None, value: bool, visits: Visits) -> Bools:
    """Mark the rows in which the left side of a model is known to have this `value`."""
    if reason is None or reason.marker is None:
        return np.zeros(len(visits.subject), dtype=bool)
    marked, known = read_marker(reason.marker, visits, reason.terms.role)
    return np.asarray(known & (marked == value))


def check_days_of_lapse(request: Request, visits: Visits) -> None:
    """Refuse ``start < switch_day`` with empty days: it would drop all who never switched.

    Warn if such days lie within rows, unless those are the periods of a common grid.
    """
    if request.adherence is None or (marker := request.adherence.marker) is None:
        return
    times = [x for what, x in request.variables.items() if what in ("entry", "time")]
    clock = {name for x in times for name in x.columns}
    for part in parts_of(marker):
        days = [x for x in part.inputs.values() if x.decoded().kind not in ("text", "boolean")]
        now = [x for x in days if x.name in clock or (x.kind == "date" and not len(x.missing))]
        for day in (x for x in days if now and x.name not in clock):
            advice = (
                f"If an empty {day.name} means never, say so in adherence=, as in "
                f"{day.code}.isna() | ({now[0].code} < {day.code}). Otherwise fill it in."
            )
            gaps = [gap for gap in marker.gaps if gap[0] == day.name]
            visits.require(visits.never_known(gaps), advice=advice, code="empty_date")
        for test in part.comparisons:
            if test.other and part.inputs[test.other].name in clock and test.by_order:
                _warn_of_uncut_rows(request, visits, Expression.of(part.inputs[test.key]))


def _warn_of_uncut_rows(request: Request, visits: Visits, day: Expression) -> None:
    days, start, stop = _numbers(day, visits), visits.start, visits.stop
    inside = (start < days) & (days < stop) & ~np.isclose(days, [start, stop], 1e-9).any(axis=0)
    at_any_time = request.lapses is Timing.ANY_TIME
    if inside.any() and (at_any_time or not on_common_grid(visits.subject, start, stop)):
        finding = (
            "{column} lies within a row for {who}. A whole row is either on the protocol or off "
            "it, so follow-up does not end on that day, and the estimates may be biased."
        )
        advice = "Split each such row in two at {column}, with no event in the first part."
        warn(Note("lapse_within_row", finding, advice, column=day.name, who=visits.who(inside)))
