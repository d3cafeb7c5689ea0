"""``adherence=``, ``censoring=`` and ``weights=`` by row: what changes a weight over follow-up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import ADHERENCE, FollowUp, Stopping
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.status import is_binary
from wsurv.inputs.cohort.visits import Visits
from wsurv.inputs.cohort.window import not_after
from wsurv.inputs.columns.dtypes import examples, gaps_in, quoted
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.request import Reason, Request
from wsurv.inputs.columns.table import Rows
from wsurv.inputs.terms.build import build_design


@dataclass(frozen=True, eq=False)
class Followed:
    """The rows that are analysed, which end with any lapse, and who has one."""

    visits: Visits
    # Marks the rows kept, among all rows of these subjects.
    kept: Bools
    lapsed: Bools


def until_lapse(request: Request, visits: Visits, horizon: float | None) -> Followed:
    """Cut each subject's rows at their first lapse from the protocol, and at the `horizon`."""
    kept = visits.start < visits.stop
    lapse, within = np.zeros(len(kept), dtype=bool), np.ones(len(kept), dtype=bool)
    if horizon is not None:
        within = not_after(visits.start, horizon) < horizon
    if request.adherence is not None:
        marker = request.adherence.marker
        assert marker is not None
        follows, known = _marked(marker, visits, "adherence")
        lapse = known & ~follows & within
        within &= ~visits.after(lapse)
        visits.require(gaps_in(marker.inputs.values()), within)
        if not follows.any():
            raise DataError(
                f"{marker.name} is true in no row. The left side of adherence= must be true "
                "where the subject follows the protocol."
            )
    kept = (kept | lapse) & within
    kept[visits.first[~visits.any(kept)]] = True
    return Followed(visits.only(kept), kept, visits.any(lapse))


def _marked(marker: Expression, visits: Visits, role: str) -> tuple[Bools, Bools]:
    """Return the rows in which the left side of a model is true, and those in which it is known."""
    known = marker.known(len(visits.table))[visits.positions]
    marked = np.zeros(len(known), dtype=bool)
    if known.any():
        column = marker.column(Rows(visits.table, visits.positions[known])).decoded()
        if not is_binary(column):
            raise DataError(
                f"The left side of {role}= must be 0/1 or boolean, but {marker.name} holds "
                f"{examples(column.values)}. Write a comparison, as in "
                f"{quoted(marker.name)} == {examples(column.values[:1])} ~ ..."
            )
        marked[known] = column.values
    return marked, known


def changing_arm(request: Request, visits: Visits) -> bool:
    """Whether the treatment changes within a subject. Only a marginal structural model may."""
    treatment = request.variables["treatment"]
    known = treatment.known(len(visits.table))[visits.positions]
    given = visits.only(known)
    values = np.asarray(treatment.column(given.rows).decoded().values)
    if not (changes := given.continues & (values != np.roll(values, 1))).any():
        return False
    modelled = request.adherence is not None or bool(request.censoring)
    if modelled or not request.arm_may_change or "weights" not in request.options:
        raise DataError(
            f"The treatment {treatment.name} changes for {given.who(changes)}. To compare "
            "sustained treatments, give each subject the arm of their first row, and end follow-up "
            'at a change, as in adherence="drug == arm ~ age + lab". A treatment that changes '
            "needs HazardRatio with weights= of your own, and no adherence= or censoring=."
        )
    visits.require(gaps_in(treatment.inputs.values()))
    return True


def with_follow_up(
    request: Request,
    visits: Visits,
    fields: dict[str, Any],
    horizon: float | None,
    weights: Floats | None,
    arm: Ints | None,
) -> dict[str, Any]:
    """Return the fields of a sample that lapses and changing weights add or alter.

    `weights` has a value for each row of the table, and `arm` for each of the `visits`.
    """
    _check_terms(request)
    followed = until_lapse(request, visits, horizon)
    rows, lapsed = followed.visits, followed.lapsed
    lapse = np.zeros(len(rows.subject), dtype=bool)
    lapse[rows.last] = lapsed
    start = np.maximum(rows.start, 0.0)
    stop = np.where(lapse, start, rows.stop)
    changes: dict[str, Any] = {"time": np.where(lapsed, start[rows.last], fields["time"])}
    changes |= {x: fields[x] * ~lapsed for x in ("event", "cause") if x in fields}
    still_open = ~lapsed
    if horizon is not None:
        start, stop = not_after(start, horizon), not_after(stop, horizon)
        still_open &= stop[rows.last] < horizon

    if weights is not None:
        rows.require(gaps_in([request.options["weights"]]), ~lapse)
        weights = np.where(lapse & rows.continues, np.nan, weights[rows.positions])
        changes["weights"] = weights[rows.first]
        if ((weights != np.roll(weights, 1)) & rows.continues & ~lapse).any() or not (
            changes["weights"] > 0
        ).all():
            changes["weights"], weights = np.ones(len(lapsed)), np.nan_to_num(weights)
        else:
            weights = None
    adherence = None
    if request.adherence is not None:
        rows.require(request.adherence.terms.gaps)
        terms = build_design(request.adherence.terms, rows.rows)[0]
        adherence = Stopping(ADHERENCE, terms, lapse)
    censoring = []
    for reason, censored in _censored(request, visits, fields["event"], still_open):
        rows.require(reason.terms.gaps, ~lapse)
        terms = build_design(reason.terms, Rows(rows.table, rows.positions[~lapse]))[0]
        if lapse.any():
            # Nobody is censored in the row of a lapse, so any values will do there.
            terms = terms.take(np.maximum(np.cumsum(~lapse) - 1, 0))
        stopped = np.zeros(len(lapse), dtype=bool)
        stopped[rows.last] = censored
        censoring.append(Stopping(reason.name, terms, stopped))
    follow_up = FollowUp(
        subject=rows.subject, start=start, stop=stop, adherence=adherence, weights=weights
    )
    follow_up = replace(
        follow_up, censoring=tuple(censoring), arm=None if arm is None else arm[followed.kept]
    )
    if follow_up.reasons or weights is not None or arm is not None:
        changes["follow_up"] = follow_up
    return changes


def _censored(
    request: Request, visits: Visits, event: Bools, still_open: Bools
) -> list[tuple[Reason, Bools]]:
    """Mark the subjects censored for each reason, among those with no lapse or horizon before."""
    found: list[tuple[Reason, Bools]] = []
    censored, is_last = still_open & ~event, ~np.roll(visits.continues, -1)
    for reason in request.censoring:
        if reason.marker is None:
            found.append((reason, censored))
            continue
        marked, _ = _marked(reason.marker, visits, "censoring")
        visits.require(
            gaps_in(reason.marker.inputs.values()),
            is_last & censored[visits.subject],
            "Say in each censored subject's last row whether this was the reason.",
        )
        # A mark in all of a subject's rows only says why their follow-up ended.
        if (early := marked & ~is_last & visits.any(~marked)[visits.subject]).any():
            raise DataError(
                f"{reason.name} is true before the last row of {visits.who(early)}. It must mark "
                "the row at whose end they are censored: remove their later rows. Or let "
                "adherence= end follow-up, with a left side that is true until then."
            )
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
                )
        found.append((reason, own))
    return found


def _check_terms(request: Request) -> None:
    """Refuse terms that are not known as a row starts."""
    made_from = {what: x.columns for what, x in request.variables.items()}
    outcome = {"event": made_from["event"]}
    outcome["time"] = made_from["time"] - made_from.get("entry", frozenset())
    for reason in request.reasons if request.table.frame is not None else ():
        own = {} if reason.marker is None else {"left side": reason.marker.columns}
        for what, columns in (outcome | own).items():
            if columns and columns.issubset(reason.terms.columns):
                raise DataError(
                    f"The {what} ({', '.join(sorted(columns))}) is among the terms of "
                    f"{reason.terms.role}. Terms must be known as a row starts, so leave it out. "
                    "For a trend, use the time at which the row starts."
                )
