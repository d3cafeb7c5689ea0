"""From the columns of a request to a frozen cohort or sample."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.notes import warn
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError
from wsurv.inputs.cohort import leakage, reuse
from wsurv.inputs.cohort.clusters import read_sampling
from wsurv.inputs.cohort.follow_up import NO_TIME, Outcome, read_follow_up, without_time_at_risk
from wsurv.inputs.cohort.pieces import check_whole_subjects, warn_of_repeats
from wsurv.inputs.cohort.source import KeptData, Unweighted, source_of
from wsurv.inputs.cohort.stopping import changing_arm, with_follow_up
from wsurv.inputs.cohort.treatment import read_treatment
from wsurv.inputs.cohort.visits import Visits, check_sequence, read_visits
from wsurv.inputs.cohort.window import apply_window
from wsurv.inputs.columns.dtypes import examples, gaps_in
from wsurv.inputs.columns.levels import find_levels
from wsurv.inputs.columns.request import Request
from wsurv.inputs.columns.table import Rows
from wsurv.inputs.faults import Faults
from wsurv.inputs.rows.selection import (
    MISSING,
    Selection,
    Step,
    choose_rows,
    empty_rows,
    incomplete,
    listed,
)
from wsurv.inputs.rows.subset import select
from wsurv.inputs.terms.build import build_design
from wsurv.inputs.terms.every_level import Coding
from wsurv.inputs.times import read_length

# The field of a sample that each kind of terms fills.
_FIELDS = {"confounders": "confounders", "censoring": "censoring_terms", "outcome": "outcome_terms"}
# Beyond this share of incomplete rows, the warning suggests imputation.
_MANY_MISSING = 0.05
_IMPUTE = (
    " Losing so many can bias the estimates. To keep them, impute several times, fit each "
    "completed data set, and combine the fits with wsurv.pool."
)


def make_cohort(request: Request, faults: Faults) -> Cohort:
    """Return the cohort, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, rows, *_ = _at_baseline(request, faults)
    warn_of_repeats(fields, rows)
    return Cohort(**_frozen(fields))


def make_sample(request: Request, faults: Faults, outcome: Outcome) -> Sample:
    """Return the sample, unless the `faults` so far or any further ones forbid it."""
    with faults:
        if request.adherence is not None and "id" not in request.options:
            raise DataError(
                "adherence= needs id=, which names the subject of each row, and rows such as "
                "Surv(start, stop, event). With one row for each subject, end it at the lapse, and "
                'pass censoring="lapsed ~ terms".'
            )
        fields, rows, visits, weights, arm = _at_baseline(request, faults)
        timed = visits is not None
        status, notes = read_follow_up(
            request.variables, rows if visits is None else visits.rows, outcome, timed
        )
    fields |= status
    fields["notes"] += tuple(notes)
    horizon = outcome.horizon
    if horizon is not None:
        horizon = read_length(horizon, "horizon", fields["time_unit"] is not None)
    if visits is not None:
        check_sequence(visits, fields["event"], request.variables["event"].name)
        fields |= {x: fields[x][visits.last] for x in ("event", "cause") if x in fields}
        fields |= {"time": visits.stop[visits.last], "entry": visits.entry()}
    else:
        if fields["entry"] is not None:
            check_whole_subjects(fields, rows)
        warn_of_repeats(fields, rows)
    outcomes = _outcome_values(request, rows, fields)
    for kind, name in _FIELDS.items():
        if fields.get(name) is not None:
            role = request.covariates[kind].role if kind in request.covariates else "propensity"
            for what, values in outcomes:
                leakage.check_values(what, values, role, fields[name])
    if visits is None and request.censoring:
        start = np.full(len(rows), -np.inf) if fields["entry"] is None else fields["entry"]
        ids, each = rows.index.set_names([None] * rows.index.nlevels), np.arange(len(rows))
        visits = Visits(request.table, ids, rows.positions, each, start, fields["time"])
    if visits is not None:
        fields |= with_follow_up(request, visits, fields, horizon, weights, arm)
    fields |= apply_window(fields, outcome.start, horizon)
    sample = Sample(outcome_name=outcome.name, **_frozen(fields))
    if request.baseline is None:
        return sample
    # The labels of a reused propensity score carry over, but not those of another outcome.
    return sample.with_labels(replace(request.baseline.labels, causes={}, outcome=None, time=None))


def _outcome_values(request: Request, rows: Rows, fields: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return the forms of the outcome that no term may equal."""
    time = fields["time"]
    if "id" not in request.options:
        time = request.variables["time"].column(rows).decoded().floats()
    values = [("time", time), ("event", fields["event"])]
    if fields["entry"] is not None:
        values.append(("time at risk", time - fields["entry"]))
    if len(fields.get("causes", ())) > 1:
        values += [("event", fields["cause"] == j + 1) for j in range(len(fields["causes"]))]
        if (status := request.variables["event"].column(rows).decoded()).kind == "number":
            values.append(("event", status.floats()))
    return values


def _drop_without_time(request: Request, chosen: Selection, visits: Visits | None) -> None:
    """Leave out rows that exit when they enter, unless a reused propensity score needs them."""
    if visits is None:
        rows = Rows(request.table, np.flatnonzero(chosen.used))
        empty = without_time_at_risk(request.variables, rows)
    else:
        empty = np.zeros(len(request.table), dtype=bool)
        empty[visits.positions[visits.first]] = ~visits.any(visits.start != visits.stop)
        empty &= chosen.used
    if not empty.any():
        return
    which = f"{empty.sum():,} of {chosen.used.sum():,} {request.unit}"
    why = (
        "no time at risk, as their exit equals their entry (index labels "
        f"{examples(request.table.index[empty])}). Their events do not count. If they were "
        "followed for less than one unit of time, give finer times."
    )
    if request.baseline is None:
        chosen.drop(NO_TIME, empty)
        warn(f"Dropped {which} with {why}")
    else:
        warn(f"The weights of propensity= include {which} with {why}")


class _Baseline(NamedTuple):
    """The fields of a cohort, and the rows that they were read from."""

    fields: dict[str, Any]
    rows: Rows
    # With ``id=``: all rows of these subjects, and their arms if those change.
    visits: Visits | None
    # The caller's ``weights`` in every row of the table.
    weights: Any
    arm: Any


def _at_baseline(request: Request, faults: Faults) -> _Baseline:
    """Read what is known as follow-up starts. It is unfinished if there are `faults`."""
    baseline = request.baseline and request.baseline.unlabelled
    treated, reference = request.treated, request.reference
    leakage.check_names(request, faults)
    if baseline is not None:
        places = reuse.locate(baseline, request.table, request.options.get("id"))
    empty, visits, n_subjects = empty_rows(request), None, len(request.table)
    already_out = reuse.left_out(baseline, places) if baseline else {}
    empty |= already_out.pop(Step.EMPTY.value, False)
    offered = select(request.table, request.subset) & ~empty
    if "id" in request.options and offered.any():
        if faults.errors:
            raise faults.errors[0]
        visits, n_subjects = read_visits(request, ~empty, offered)
    chosen = choose_rows(request, offered, already_out, visits, faults)
    if visits is None and empty.any():
        chosen.left_out = {Step.EMPTY.value: empty, **chosen.left_out}
    if {"entry", "time"} <= request.variables.keys():
        with faults.step():
            _drop_without_time(request, chosen, visits)
    rows = Rows(request.table, np.flatnonzero(chosen.used))
    if baseline is not None:
        order = reuse.match_rows(baseline, places, rows, chosen.missing)
        treated, reference = reuse.inherit_arms(baseline, treated, reference)
    dropped = {reason: int(mask.sum()) for reason, mask in chosen.left_out.items()}
    if chosen.missing and not faults.errors:
        many = dropped[MISSING] > _MANY_MISSING * chosen.offered.sum()
        warn(
            f"Dropped {dropped[MISSING]:,} of {chosen.offered.sum():,} {request.unit} with "
            f"missing values ({listed(chosen.missing)}).{_IMPUTE * bool(many)}"
        )

    fields: dict[str, Any] = {"index": rows.index, "dropped": dropped, "notes": ()}
    fields |= {role: values[rows.positions] for role, values in chosen.weights.items()}
    arm = None
    if visits is not None:
        visits = visits.beginning_at(rows.positions)
        fields["index"] = visits.ids
    with faults.step():
        if "treatment" in request.variables:
            treatment = request.variables["treatment"].column(rows)
            if visits is not None and changing_arm(request, visits):
                changing = request.variables["treatment"].column(visits.rows)
                fields |= read_treatment(changing, treated, reference)
                arm, fields["arm"] = fields["arm"], fields["arm"][visits.first]
            else:
                fields |= read_treatment(treatment, treated, reference)
            fields["treatment_name"] = request.variables["treatment"].name
    with faults.step():
        fields |= read_sampling(request.options, rows, fields.get("arm"), fields.get("levels", ()))
    built = faults.each(lambda x: build_design(request.covariates[x], rows), request.covariates)
    result = _Baseline(fields, rows, visits, chosen.weights.get("weights"), arm)
    if faults.errors:
        return result

    for kind, covariates in request.covariates.items():
        fields[_FIELDS[kind]] = design = built[kind][0]
        # A named confounder that equals the treatment, such as a site that gives only one drug,
        # is a failure of positivity. Leaving it out is no cure, and the fit says what is.
        if not (covariates.from_table and kind == "confounders"):
            leakage.check_treatment(treatment, fields["arm"], covariates.role, design)
    confounders = request.covariates.get("confounders")
    kept = rows
    if confounders and rows.whole:
        kept = Rows(rows.table.sharing(fields["confounders"]), rows.positions)
    fields["source"] = KeptData(
        rows=kept,
        used_subset=request.subset is not None
        or bool(baseline and source_of(baseline).used_subset),
        n_subjects=n_subjects,
        id_name=None if visits is None else request.options["id"].name,
        left_out={reason: np.flatnonzero(mask) for reason, mask in chosen.left_out.items()},
        missing=chosen.missing,
        confounder_columns=confounders.columns if confounders else (),
        coding=built["confounders"][1] if confounders else Coding(),
        unweighted=_unweighted(request, chosen, fields["levels"]),
    )
    if baseline is not None:
        fields |= reuse.inherit(baseline, places, order, fields)
    return result


def _unweighted(request: Request, chosen: Selection, levels: tuple[Any, ...]) -> Unweighted:
    """Find the subjects of these arms who are left out only because their ``weights`` are 0."""
    treatment, ones = request.variables["treatment"], np.broadcast_to(1.0, len(request.table))
    case_weights = chosen.weights.get("sampling_weights", ones)
    zero = chosen.offered & (chosen.weights.get("weights", ones) == 0) & (case_weights > 0)
    zero &= ~chosen.used & ~incomplete(gaps_in(treatment.inputs.values()), zero)[0]
    positions, arm = np.flatnonzero(zero), np.full(np.count_nonzero(zero), -1)
    with suppress(DataError):
        if len(positions):
            everyone = Rows(request.table, np.flatnonzero(chosen.used | zero))
            arm = find_levels(treatment.column(everyone).decoded()).among(levels)
            arm = arm[zero[everyone.positions]]
            positions, arm = positions[arm >= 0], arm[arm >= 0]
    return Unweighted(positions, arm, case_weights[positions])


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    for value in fields.values():
        array = value.matrix if isinstance(value, Design) else value
        if sparse.issparse(array):
            array.sum_duplicates()
            for part in (array.data, array.indices, array.indptr):
                part.flags.writeable = False
        elif isinstance(array, np.ndarray):
            array.flags.writeable = False
    return fields
