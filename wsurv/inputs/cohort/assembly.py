"""From the columns of a request to a frozen cohort or sample."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.notes import warn
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError
from wsurv.inputs.cohort import leakage, reuse
from wsurv.inputs.cohort.clusters import read_sampling
from wsurv.inputs.cohort.follow_up import NO_TIME, Outcome, read_follow_up, without_time_at_risk
from wsurv.inputs.cohort.pieces import check_whole_subjects
from wsurv.inputs.cohort.source import KeptData, Unweighted, source_of
from wsurv.inputs.cohort.treatment import read_treatment
from wsurv.inputs.cohort.window import apply_window
from wsurv.inputs.columns.dtypes import examples, gaps_in
from wsurv.inputs.columns.levels import find_levels
from wsurv.inputs.columns.request import Request
from wsurv.inputs.columns.table import Rows
from wsurv.inputs.faults import Faults
from wsurv.inputs.rows.selection import MISSING, Selection, choose_rows, incomplete, listed
from wsurv.inputs.terms.build import build_design
from wsurv.inputs.terms.every_level import Coding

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
        fields, _ = _at_baseline(request, faults)
    return Cohort(**_frozen(fields))


def make_sample(request: Request, faults: Faults, outcome: Outcome) -> Sample:
    """Return the sample, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, rows = _at_baseline(request, faults)
        follow_up, notes = read_follow_up(request.variables, rows, outcome)
    fields |= follow_up
    fields["notes"] += tuple(notes)
    if fields["entry"] is not None:
        check_whole_subjects(fields, rows)
    outcomes = _outcome_values(request, rows, fields)
    for kind, name in _FIELDS.items():
        if fields.get(name) is not None:
            role = request.covariates[kind].role if kind in request.covariates else "propensity"
            for what, values in outcomes:
                leakage.check_values(what, values, role, fields[name])
    fields |= apply_window(fields, outcome.start, outcome.horizon)
    sample = Sample(outcome_name=outcome.name, **_frozen(fields))
    if request.baseline is None:
        return sample
    # The labels of a reused propensity score carry over, but not those of another outcome.
    return sample.with_labels(replace(request.baseline.labels, causes={}, outcome=None, time=None))


def _outcome_values(request: Request, rows: Rows, fields: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return the forms of the outcome that no term may equal."""
    time = request.variables["time"].column(rows).decoded().floats()
    values = [("time", time), ("event", fields["event"])]
    if fields["entry"] is not None:
        values.append(("time at risk", time - fields["entry"]))
    if len(fields.get("causes", ())) > 1:
        values += [("event", fields["cause"] == j + 1) for j in range(len(fields["causes"]))]
        if (status := request.variables["event"].column(rows).decoded()).kind == "number":
            values.append(("event", status.floats()))
    return values


def _drop_without_time(request: Request, chosen: Selection) -> None:
    """Leave out rows that exit when they enter, unless a reused propensity score needs them."""
    empty = without_time_at_risk(
        request.variables, Rows(request.table, np.flatnonzero(chosen.used))
    )
    if not empty.any():
        return
    which = f"{empty.sum():,} of {chosen.used.sum():,} rows"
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


def _at_baseline(request: Request, faults: Faults) -> tuple[dict[str, Any], Rows]:
    """Return the fields of a cohort, unfinished if there are `faults`, and its rows."""
    baseline = request.baseline and request.baseline.unlabelled
    treated, reference = request.treated, request.reference
    leakage.check_names(request, faults)
    if baseline is not None:
        places = reuse.locate(baseline, request.table)
    chosen = choose_rows(request, reuse.left_out(baseline, places) if baseline else {}, faults)
    if {"entry", "time"} <= request.variables.keys():
        with faults.step():
            _drop_without_time(request, chosen)
    rows = Rows(request.table, np.flatnonzero(chosen.used))
    if baseline is not None:
        order = reuse.match_rows(baseline, places, rows, chosen.missing)
        treated, reference = reuse.inherit_arms(baseline, treated, reference)
    dropped = {reason: int(mask.sum()) for reason, mask in chosen.left_out.items()}
    if chosen.missing and not faults.errors:
        many = dropped[MISSING] > _MANY_MISSING * chosen.offered.sum()
        warn(
            f"Dropped {dropped[MISSING]:,} of {chosen.offered.sum():,} rows with missing values "
            f"({listed(chosen.missing)}).{_IMPUTE * bool(many)}"
        )

    fields: dict[str, Any] = {"index": rows.index, "dropped": dropped, "notes": ()}
    fields |= {role: values[rows.positions] for role, values in chosen.weights.items()}
    with faults.step():
        if "treatment" in request.variables:
            treatment = request.variables["treatment"].column(rows)
            fields |= read_treatment(treatment, treated, reference)
            fields["treatment_name"] = request.variables["treatment"].name
    with faults.step():
        fields |= read_sampling(request.options, rows, fields.get("arm"), fields.get("levels", ()))
    built = faults.each(lambda x: build_design(request.covariates[x], rows), request.covariates)
    if faults.errors:
        return fields, rows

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
        n_rows=len(request.table),
        left_out={reason: np.flatnonzero(mask) for reason, mask in chosen.left_out.items()},
        missing=chosen.missing,
        confounder_columns=confounders.columns if confounders else (),
        coding=built["confounders"][1] if confounders else Coding(),
        unweighted=_unweighted(request, chosen, fields["levels"]),
    )
    if baseline is not None:
        fields |= reuse.inherit(baseline, places, order, fields)
    return fields, rows


def _unweighted(request: Request, chosen: Selection, levels: tuple[Any, ...]) -> Unweighted:
    """Find the subjects of these arms who are left out only because their ``weights`` are 0."""
    treatment, ones = request.variables["treatment"], np.broadcast_to(1.0, len(request.table))
    case_weights = chosen.weights.get("sampling_weights", ones)
    zero = chosen.offered & (chosen.weights.get("weights", ones) == 0) & (case_weights > 0)
    zero &= ~incomplete(gaps_in(treatment.inputs.values()), zero)[0]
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
