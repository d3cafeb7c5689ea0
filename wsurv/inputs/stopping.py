"""Where subjects' follow-up stops, and the rows that weights over follow-up need.

This reads ``adherence=``, ``censoring=``, and ``weights=`` that change from row to row.
"""

from dataclasses import replace

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.follow_up import LAPSE, FollowUp, Stopping, Timing, on_common_grid
from wsurv.core.notes import Note, warn
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inputs.columns import examples, gaps_in
from wsurv.inputs.conditions import warn_of_slips
from wsurv.inputs.designs import build_design
from wsurv.inputs.expressions import Expression
from wsurv.inputs.outcome import is_binary
from wsurv.inputs.request import Reason, Request
from wsurv.inputs.table import Rows
from wsurv.inputs.times import not_after
from wsurv.inputs.visits import Visits


def with_follow_up(
    request: Request,
    visits: Visits,
    sample: Sample,
    horizon: float | None,
    weights: Floats | None,
    arm: Ints | None,
) -> Sample:
    """Censor the `sample` at lapses, and add its rows if weights or arms change over them.

    `weights` has a value for each row of the table, and `arm` for each of the `visits`.
    """
    kept, lapse = _until_lapse(request, visits, horizon)
    had_event = sample.event
    if weights is not None:
        zero = weights[visits.positions] == 0
        sample, kept = _without_zero_weights(request, visits, sample, kept, zero, lapse)
    rows, lapse = visits.only(kept), lapse[kept]
    lapsed = lapse[rows.last]
    for code, level in enumerate(sample.levels if lapsed.any() else ()):
        if lapse[rows.first][sample.arm == code].all():
            raise DataError(
                f"Nobody with {sample.treatment_name}={level} follows the protocol in their "
                "first row. The left side of adherence= must be true where a subject keeps to "
                "their own arm, treated or not, as in drug == arm."
            ).coded("empty_arm")
    start = np.maximum(rows.start, 0.0)
    stop = np.where(lapse, start, rows.stop)
    event, cause = sample.event & ~lapsed, None if sample.cause is None else sample.cause * ~lapsed
    time = np.where(lapsed, np.minimum(start[rows.last], sample.time), sample.time)
    still_open = ~lapsed
    if horizon is not None:
        start, stop = not_after(start, horizon), not_after(stop, horizon)
        still_open &= stop[rows.last] < horizon

    at_baseline = None
    if weights is not None:
        rows.require(gaps_in([request.options["weights"]]), ~lapse)
        weights = np.nan_to_num(weights[rows.positions])
        first = weights[rows.first]
        # The weight at baseline is that of the first row, unless only later rows have any.
        at_baseline = np.where(first > 0, first, np.maximum.reduceat(weights, rows.first))
        constant = first.all() and (lapse | (weights == first[rows.subject])).all()
        weights = (
            None if constant else weights / np.where(at_baseline > 0, at_baseline, 1)[rows.subject]
        )
    adherence = None
    if request.adherence is not None:
        timing, assumed = None, False
        if request.adherence.has_model:
            timing, assumed = _timing_of_lapses(
                request.lapses, sample, rows.subject, start, stop, lapse
            )
        elif lapse.any() and not (lapse & rows.continues).any():
            finding = (
                "adherence= has no ~, so it is read as marking the rows that follow the protocol. "
                "It censors {count:,} subjects in their first row, and nobody later."
            )
            advice = 'If you meant it as a term, write adherence="kept ~ term".'
            warn(Note("lapses_only_at_entry", finding, advice, count=int(lapse.sum())))
        # If lapses happen at any time, they are predicted by the terms of the row before, so the
        # lapse's own row needs none.
        used = ~(lapse & rows.continues & (timing is Timing.ANY_TIME))
        adherence = Stopping(LAPSE, _terms(request.adherence, rows, used), lapse, timing, assumed)
    censoring = [
        Stopping(reason.why, _terms(reason, rows, ~lapse), rows.at_last_rows(censored))
        for reason, censored in censored_for_reasons(request, visits, had_event, still_open)
    ]
    if arm is not None:
        arm = arm[kept]
        if weights is not None:
            # A first row of weight 0 does not count, so the subject's arm is that of their next
            # row.
            idle = np.flatnonzero((weights == 0) & np.roll(rows.continues, -1))
            arm[idle] = arm[idle + 1]
            sample = replace(sample, arm=arm[rows.first])
    follow_up = None
    if request.reasons or weights is not None or arm is not None:
        follow_up = FollowUp(
            subject=rows.subject,
            start=start,
            stop=stop,
            event=rows.at_last_rows(had_event & ~lapsed if request.reasons else event),
            adherence=adherence,
            censoring=tuple(censoring),
            weights=weights,
            arm=arm,
        )
    sample = replace(sample, time=time, event=event, cause=cause)
    return replace(sample, weights=at_baseline, follow_up=follow_up)


def _until_lapse(request: Request, visits: Visits, horizon: float | None) -> tuple[Bools, Bools]:
    """Mark the rows to keep, and those of them that are lapses from the protocol.

    A subject is censored at the start of their first row off the protocol. That row is kept as
    their lapse. Later rows are dropped, as are rows that start at or after the `horizon`.
    """
    kept = visits.start < visits.stop
    lapse, within = np.zeros(len(kept), dtype=bool), np.ones(len(kept), dtype=bool)
    if horizon is not None:
        within = not_after(visits.start, horizon) < horizon
    if request.adherence is not None:
        marker = request.adherence.marker
        assert marker is not None
        follows, known = read_marker(marker, visits, "adherence")
        lapse = known & ~follows & within
        within &= ~visits.after(lapse)
        advice = (
            "Say whether the subject followed the protocol there. If an empty cell means no "
            'treatment, give it a label: pandas reads the text "None" as missing.'
        )
        visits.require(marker.gaps, within, advice)
        if not follows.any():
            raise DataError(
                f"{marker.name} is true in no row. The left side of adherence= must be true "
                "where the subject follows the protocol."
            ).coded("bad_stopping")
    kept = (kept | lapse) & within
    kept[visits.first[~visits.any(kept)]] = True
    return kept, lapse & kept


def _timing_of_lapses(
    named: Timing | None, sample: Sample, subject: Ints, start: Floats, stop: Floats, lapse: Bools
) -> tuple[Timing, bool]:
    """Return when lapses are taken to happen, and whether to warn that this was assumed.

    If everyone's rows begin at the same times, "at visits" and "at any time" give the same weights.
    Otherwise lapses are taken to happen at visits, unless every later row of an arm is a lapse.
    Such rows were cut at the lapses, which shows that those can happen at any time.
    """
    if named is Timing.ANY_TIME:
        return named, False
    arm, later = sample.arm[subject], np.diff(subject, prepend=-1) == 0
    off_grid = [
        code
        for code in np.unique(arm[lapse & later])
        if not on_common_grid(*(x[arm == code] for x in (subject, start, stop)))
    ]
    only_lapses = [code for code in off_grid if lapse[later & (arm == code)].all()]
    if not only_lapses:
        return Timing.AT_VISITS, named is None and bool(off_grid)
    if named is None:
        return Timing.ANY_TIME, not lapse[later].all()
    raise DataError(
        f"With {sample.label(only_lapses[0])}, every row after a subject's first is a lapse, so a "
        'model of lapses="at_visits" has nobody who stays to learn from. If the rows were cut at '
        'the lapses, pass lapses="any_time". Otherwise add a row for every visit.'
    ).coded("no_visits")


def _without_zero_weights(
    request: Request, visits: Visits, sample: Sample, kept: Bools, zero: Bools, lapse: Bools
) -> tuple[Sample, Bools]:
    """Take out the rows of weight `zero` from those `kept`, and any event that they hold.

    A subject's first row always stays. With ``adherence=`` or ``censoring=`` all rows stay, since
    their models need them, but the weight of 0 keeps them out of the risk sets. Either way, a
    subject's time is the end of their last row that counts.
    """
    if not (zero & kept).any():
        return sample, kept
    rows, idle, counted = visits.only(kept), (zero | lapse)[kept], kept.copy()
    counted[kept] = ~(idle & rows.continues)
    cut, rows = idle[rows.last], visits.only(counted)
    time = np.where(cut, rows.stop[rows.last], sample.time)
    cause = None if sample.cause is None else sample.cause * ~cut
    sample = replace(sample, time=time, event=sample.event & ~cut, cause=cause)
    return sample, kept if request.reasons else counted


def _terms(reason: Reason, rows: Visits, used: Bools) -> Design:
    """Return the terms of a reason's model. A row that is not `used` gets placeholder values."""
    rows.require(reason.terms.gaps, used)
    return for_all_rows(build_design(reason.terms, Rows(rows.table, rows.positions[used]))[0], used)


def for_all_rows(terms: Design, used: Bools) -> Design:
    """Extend the `terms` of the rows `used` to all rows. The others get placeholder values."""
    return terms if used.all() else terms.take(np.maximum(np.cumsum(used) - 1, 0))


def censored_for_reasons(
    request: Request, visits: Visits, event: Bools, still_open: Bools
) -> list[tuple[Reason, Bools]]:
    """Mark the subjects who are censored for each reason of ``censoring=``.

    `still_open` marks those whose follow-up was not already ended by a lapse or the horizon.
    """
    found: list[tuple[Reason, Bools]] = []
    censored, is_last = still_open & ~event, ~np.roll(visits.continues, -1)
    for reason in request.censoring:
        if reason.marker is None:
            found.append((reason, censored))
            continue
        marked, _ = read_marker(reason.marker, visits, "censoring")
        visits.require(
            reason.marker.gaps,
            is_last & censored[visits.subject],
            "Say in each censored subject's last row whether this was the reason.",
        )
        # A reason that is true in all of a subject's rows is read as true in their last.
        if (early := marked & ~is_last & visits.any(~marked)[visits.subject]).any():
            raise DataError(
                f"{reason.name} is true before the last row of {visits.who(early)}. It must mark "
                "the row at whose end they are censored: remove their later rows. Or let "
                "adherence= end follow-up, with a left side that is true until then."
            ).coded("bad_stopping")
        if (both := marked & is_last & event[visits.subject]).any():
            finding = "{model} is true in the last row of {who}, which has an event. It counts."
            advice = "If the censoring came first, end follow-up there, without the event."
            warn(Note("censored_event", finding, advice, model=reason.name, who=visits.who(both)))
        own = censored & marked[visits.last]
        for other, theirs in found:
            if (twice := own & theirs).any():
                raise DataError(
                    f"Both {other.name} and {reason.name} are true for "
                    f"{visits.who(is_last & twice[visits.subject])}. Mark only the reason that "
                    "came first."
                ).coded("bad_stopping")
        found.append((reason, own))
    return found


def read_marker(
    marker: Expression, visits: Visits, role: str, has_terms: bool = True
) -> tuple[Bools, Bools]:
    """Return the rows in which the left side of a model is true, and those in which it is known."""
    known = marker.known(len(visits.table))[visits.positions]
    marked = np.zeros(len(known), dtype=bool)
    if known.any():
        column = marker.column(Rows(visits.table, visits.positions[known])).decoded()
        if not is_binary(column):
            message = (
                f"{role}= must be 0/1 or boolean, but {marker.name} holds "
                f"{examples(column.values)}. Write a comparison, as in "
                f"{marker.written} == {examples(column.values[:1])}"
            )
            if has_terms:
                message = (
                    f"The left side of {message} ~ terms. If these are the terms, put a column "
                    f"that marks the rows before them: marker ~ {marker.written}"
                )
            raise DataError(f"{message}.").coded("bad_stopping")
        marked[known] = column.values
        warn_of_slips(marker, visits.rows)
    return marked, known
