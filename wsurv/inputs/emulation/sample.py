"""People's rows to a sample whose subjects are their copies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.copies import TRIAL, Copies, GracePeriod
from wsurv.core.design import Design
from wsurv.core.follow_up import LAPSE, FollowUp, Stopping, Timing
from wsurv.core.notes import Note, warn
from wsurv.core.sample import Sample
from wsurv.core.sampling import SamplingDesign
from wsurv.exceptions import DataError, Faults
from wsurv.inputs import guards
from wsurv.inputs.columns import Column, examples, gaps_in, incomplete, listed, read_column
from wsurv.inputs.conditions import warn_of_slips
from wsurv.inputs.designs import build_design
from wsurv.inputs.emulation.copies import CopiedRows, Histories, clones, person_trials
from wsurv.inputs.emulation.options import refuse_options
from wsurv.inputs.groups import Arms, read_sampling, read_treatment, reference_in_formula
from wsurv.inputs.levels import find_groups
from wsurv.inputs.outcome import Status, read_status
from wsurv.inputs.request import Covariates, Emulation, Reason, Request
from wsurv.inputs.selection import Selection, Step, choose_rows
from wsurv.inputs.source import KeptData, Unweighted
from wsurv.inputs.stopping import censored_for_reasons, for_all_rows, read_marker
from wsurv.inputs.table import Rows
from wsurv.inputs.terms import Coding
from wsurv.inputs.times import apply_window, not_after, read_length, tie_times
from wsurv.inputs.visits import Visits, join_rows

_SAY_IF_TREATED = "Say whether the person was treated there, or leave them out with subset=."


@dataclass(frozen=True, eq=False)
class _TrialRows(Rows):
    """Rows of the table, each as a part of the trial that `opened` at some earlier time."""

    opened: Floats

    def of(self, column: Column) -> Column:
        return read_column(self.opened, TRIAL) if column.name == TRIAL else super().of(column)


def emulated_sample(request: Request, outcome_name: str) -> Sample:
    """Return a sample whose subjects are the copies, with time counted from each one's start."""
    assert request.emulation is not None
    design = request.emulation.design
    refuse_options(request, isinstance(design, GracePeriod))
    chosen, status = _read_people(request)
    assert chosen.visits is not None
    in_days = status.time_unit is not None
    horizon = None if request.horizon is None else read_length(request.horizon, "horizon", in_days)
    visits = chosen.visits.only(chosen.visits.start < chosen.visits.stop)
    arms, people = _read_histories(request, visits)
    copied = _make_copies(request, chosen, people, arms, horizon, in_days)

    opening = copied.row[copied.first]
    person, opened = visits.subject[opening], visits.start[opening]
    sampling = read_sampling(request.options, chosen.rows, None)
    if sampling.cluster is None:
        # People are numbered by their ids, so that folds and resamples ignore the order of rows.
        ids = chosen.rows.of(request.options["id"])
        sampling = SamplingDesign(find_groups(ids, "people").codes.astype(np.intp))
    sampling = sampling.take(person)
    copies = Copies(
        design=design,
        times=copied.times,
        person=person,
        opened=opened,
        started=people.started[person],
        ended=visits.stop[visits.last][person],
        has_clusters="cluster" in request.options,
        columns=request.emulation.terms.columns if request.emulation.terms else (),
        left_out=copied.left_out,
    )
    rows = Rows(request.table, visits.positions[opening])
    confounders, coding = None, Coding()
    if request.covariates:
        confounders, coding = build_design(request.covariates["confounders"], rows)
    source = _source(request, chosen, rows, coding, person)
    own, survey = (chosen.weights.get(role) for role in ("weights", "sampling_weights"))
    start, stop = _on_own_clocks(copied, copies, visits)
    followed = ~copied.lapse[copied.last]
    sample = Sample(
        index=_index(visits.ids, copies, copied.arm, arms.levels),
        **vars(replace(arms, arm=copied.arm)),
        treatment_name=request.variables["treatment"].name,
        treatment_column=request.variables["treatment"].whole_column,
        confounders=confounders,
        weights=None if own is None else own[rows.positions],
        sampling_weights=None if survey is None else survey[chosen.rows.positions][person],
        cluster=sampling.cluster,
        strata=sampling.strata,
        copies=copies,
        dropped={why: len(positions) for why, positions in source.left_out.items()},
        notes=status.notes,
        source=source,
        outcome_name=outcome_name,
        time=stop[copied.last],
        event=status.event[person] & followed,
        cause=None if status.cause is None else status.cause[person] * followed,
        causes=status.causes,
        status_name=(request.variables["event"].whole_column or "") if request.competing else "",
        time_unit=status.time_unit,
    )
    guards.check_outcome(request, rows, sample)
    if request.emulation.terms is not None or request.censoring:
        if horizon is not None:
            start, stop = not_after(start, horizon), not_after(stop, horizon)
        ends_early = followed & (stop[copied.last] < (horizon or np.inf))
        still_open = np.bincount(person, ends_early, len(visits.ids)) > 0
        censored = censored_for_reasons(request, chosen.visits, status.event, still_open)
        marks = [(reason, marked[person] & ends_early) for reason, marked in censored]
        follow_up = _follow_up(request.emulation, sample, visits, copied, start, stop, marks)
        sample = replace(sample, follow_up=follow_up)
    return apply_window(sample, request.start, horizon)


def _read_people(request: Request) -> tuple[Selection, Status]:
    """Choose the people, and return the status with which each one's follow-up ends."""
    assert request.emulation is not None
    # Someone who never has a value of the design's terms is dropped, as with those of censoring=.
    design, terms = request.emulation.design, request.emulation.terms
    if terms is not None:
        request = replace(request, censoring=(*request.censoring, Reason(None, terms)))
    with Faults() as faults:
        guards.check_names(request, faults)
        # Confounders are left out here, as they are needed only in rows that open trials. So is the
        # horizon of sequential trials, which counts from each trial's opening.
        horizon = request.horizon if isinstance(design, GracePeriod) else None
        chosen = choose_rows(replace(request, covariates={}, horizon=horizon), {}, faults)
    chosen.warn_of_missing("people")
    assert chosen.visits is not None
    status = read_status(request, chosen.visits.with_outcome)
    assert status is not None
    return chosen, join_rows(chosen.visits, status, request.variables["event"].name)[1]


def _read_histories(request: Request, visits: Visits) -> tuple[Arms, Histories]:
    treatment = request.variables["treatment"]
    known = treatment.known(len(visits.table))[visits.positions]
    rows, by_row = Rows(visits.table, visits.positions[known]), np.full(len(known), -1)
    reference = reference_in_formula(treatment, rows, request.treated, request.reference)
    warn_of_slips(treatment, rows)
    arms = read_treatment(treatment.column(rows), request.treated, reference)
    if arms.levels == (1, 0) and request.treated is None:
        raise DataError(
            "With emulate=, the reference arm holds those who have not started, but here it is "
            f"{treatment.name}={arms.levels[0]}. Leave the reference unnamed. If 0 really marks "
            "the treated, pass treated=0."
        ).coded("reference_is_treated")
    by_row[known] = arms.arm
    people = Histories(visits, by_row)
    starts = np.count_nonzero(people.may_start & visits.continues & (by_row > 0))
    stops = np.count_nonzero(visits.continues & (by_row == 0) & (np.roll(by_row, 1) > 0))
    if stops > starts and np.mean(by_row[visits.first] > 0) > 0.5:
        finding = (
            "The reference level {level!r} of {column} is taken to mean not yet started. But most "
            "people have another level in their first row, and more move to it than from it."
        )
        advice = "If it is the treatment, name the untreated level as the reference."
        level = arms.levels[0]
        warn(Note("most_start_at_once", finding, advice, column=treatment.name, level=level))
    elif not starts:
        finding = (
            "Nobody starts {column} after their first row. If it marks those who were ever "
            "treated, in all their rows, the time before they started is counted as treated."
        )
        advice = "It must be 0 until a person starts, as from split_follow_up(..., since=...)."
        warn(Note("treated_from_the_outset", finding, advice, column=treatment.name))
    return arms, people


def _make_copies(
    request: Request,
    chosen: Selection,
    people: Histories,
    arms: Arms,
    horizon: float | None,
    in_days: bool,
) -> CopiedRows:
    assert request.emulation is not None
    design, treatment, visits = (
        request.emulation.design,
        request.variables["treatment"],
        people.visits,
    )
    if isinstance(design, GracePeriod):
        if len(arms.levels) > 2:
            raise DataError(
                f"A grace period compares starting with not starting, but {treatment.name} has the "
                f"levels {examples(arms.levels)}. Write it as a comparison, such as "
                f"I({treatment.written} != {arms.levels[0]!r}), or use SequentialTrials."
            ).coded("several_arms")
        length = read_length(design.length, "length", in_days, may_be_zero=True)
        copied = clones(people, design, length, horizon, bool(request.censoring))
    else:
        until = np.inf
        if design.until is not None:
            until = read_length(design.until, "until", in_days, may_be_zero=True)
        opening, left_out = _opening_rows(request, chosen, people, until)
        sustained = design.per_protocol is not None
        copied = person_trials(people, opening, horizon, sustained, bool(request.censoring))
        copied = replace(copied, left_out=left_out)
    decided = np.bincount(copied.row[copied.decides], minlength=len(people.arm)) > 0
    visits.require(treatment.gaps, decided, _SAY_IF_TREATED)
    if len(empty := np.setdiff1d(np.arange(len(arms.levels)), copied.arm)):
        raise DataError(
            f"No trial has anyone with {treatment.name}={arms.levels[empty[0]]}. Open more trials "
            "with a later until=, or check who is eligible."
        ).coded("empty_arm")
    return copied


def _opening_rows(
    request: Request, chosen: Selection, people: Histories, until: float
) -> tuple[Ints, dict[str, int]]:
    """Return the rows that open a trial, in the table's order, and counts of those left out."""
    assert request.emulation is not None
    visits, eligible = people.visits, request.emulation.eligible
    opens = people.may_start & people.begin_by(until)
    visits.require(request.variables["treatment"].gaps, opens, _SAY_IF_TREATED)
    people.require_grid(opens)
    if eligible is not None:
        visits.require(eligible.gaps, opens, "Say whether the person is eligible there.")
        opens &= read_marker(eligible, visits, "eligible", has_terms=False)[0]
    among = np.zeros(len(visits.table), dtype=bool)
    among[visits.positions[opens]] = True
    gaps = [gap for terms in request.covariates.values() for gap in terms.gaps]
    left_out = {}
    if "weights" in chosen.weights:
        gaps += gaps_in([request.options["weights"]])
        left_out[Step.ZERO_WEIGHT.value] = among & (chosen.weights["weights"] == 0)
    left_out[Step.MISSING.value], columns = incomplete(gaps, among)
    if columns:
        counts = f"{left_out[Step.MISSING].sum():,} of {among.sum():,} person-trials"
        advice = "Carry the last value forward, impute, or make a known value part of eligible."
        if request.missing != "drop":
            message = f"{counts} have missing values ({listed(columns)}). {advice}"
            raise DataError(message).coded("missing_values")
        finding = "Dropped {counts} with missing values ({columns})."
        warn(Note("missing_in_trials", finding, advice, counts=counts, columns=listed(columns)))
    opening = np.flatnonzero((among & ~np.any([*left_out.values()], axis=0))[visits.positions])
    counted = {why: int(marked.sum()) for why, marked in left_out.items() if marked.any()}
    return opening[np.argsort(visits.positions[opening])], counted


def _source(
    request: Request, chosen: Selection, rows: Rows, coding: Coding, person: Ints
) -> KeptData:
    left_out = {why: np.flatnonzero(marked) for why, marked in chosen.left_out.items()}
    if len(without := np.delete(chosen.rows.positions, person)):
        left_out[Step.NO_TRIAL.value] = without.astype(np.intp)
    confounders = request.covariates.get("confounders")
    return KeptData(
        rows=rows,
        person=person,
        used_subset=request.subset is not None,
        n_subjects=chosen.n_subjects,
        id_name=request.options["id"].name,
        left_out=left_out,
        missing=chosen.missing,
        confounder_columns=confounders.columns if confounders else (),
        coding=coding,
        unweighted=Unweighted(person[:0], person[:0], np.empty(0)),
    )


def _index(ids: pd.Index, copies: Copies, arm: Ints, levels: tuple[Any, ...]) -> pd.MultiIndex:
    """Label each copy by its person's id, and by its arm or its trial."""
    if copies.grace:
        second, codes = pd.Index(levels, name="arm", tupleize_cols=False), arm
    else:
        second = pd.Index(copies.times, name=TRIAL)
        codes = np.searchsorted(copies.times, copies.opened)
    return pd.MultiIndex([ids, second], [copies.person, codes], names=[ids.name, second.name])


def _on_own_clocks(copied: CopiedRows, copies: Copies, visits: Visits) -> tuple[Floats, Floats]:
    """Return the start and stop of the copies' rows, counted from the opening of their trial.

    A row ends as the copy's next begins. The last ends at a lapse, or with the person's follow-up.
    """
    start = visits.start[copied.row]
    stop = np.roll(start, -1)
    stop[copied.last] = np.where(copied.lapse[copied.last], start[copied.last], copies.ended)
    times = np.stack([start, stop]) - copies.opened[copied.subject]
    start, stop = tie_times(times.ravel()).reshape(2, -1) if copies.opened.any() else times
    return start, stop


def _follow_up(
    emulation: Emulation,
    sample: Sample,
    visits: Visits,
    copied: CopiedRows,
    start: Floats,
    stop: Floats,
    censored: list[tuple[Reason, Bools]],
) -> FollowUp:
    copies, is_last = sample.copies, np.diff(copied.subject, append=-1) != 0
    assert copies is not None

    def terms_in(terms: Covariates, used: Bools) -> Design:
        """Compute the terms in the rows `used`. Any other row gets placeholder values."""
        row = copied.row[used]
        visits.require(terms.gaps, np.bincount(row, minlength=len(visits.start)) > 0)
        rows = Rows(visits.table, visits.positions[row])
        if not copies.grace:
            rows = _TrialRows(rows.table, rows.positions, copies.opened[copied.subject[used]])
        return for_all_rows(build_design(terms, rows)[0], used)

    adherence = None
    if emulation.terms is not None:
        used = copied.decides.copy()
        # The terms of a clone's first row are those on which the arms' balance is judged.
        used[copied.first] = True
        terms = terms_in(emulation.terms, used)
        adherence = Stopping(LAPSE, terms, copied.lapse, Timing.AT_VISITS, schedule=copied.schedule)
    return FollowUp(
        subject=copied.subject,
        start=start,
        stop=stop,
        event=is_last & sample.event[copied.subject],
        adherence=adherence,
        censoring=tuple(
            Stopping(
                reason.why, terms_in(reason.terms, ~copied.lapse), is_last & marked[copied.subject]
            )
            for reason, marked in censored
        ),
    )
