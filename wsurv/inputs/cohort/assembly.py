"""From the columns of a request to a frozen cohort or sample."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError, warn
from wsurv.inputs.cohort import leakage, reuse
from wsurv.inputs.cohort.clusters import read_cluster
from wsurv.inputs.cohort.follow_up import read_follow_up
from wsurv.inputs.cohort.source import KeptData, Unweighted
from wsurv.inputs.cohort.treatment import read_treatment
from wsurv.inputs.columns.dtypes import gaps_in
from wsurv.inputs.columns.levels import find_levels
from wsurv.inputs.columns.request import Request
from wsurv.inputs.columns.table import Rows
from wsurv.inputs.faults import Faults
from wsurv.inputs.rows.selection import MISSING, Selection, choose_rows, incomplete, listed
from wsurv.inputs.terms.build import build_design
from wsurv.inputs.terms.every_level import Coding

# The field of a sample that each kind of terms fills.
_FIELDS = {"confounders": "confounders", "censoring": "censoring_terms", "outcome": "outcome_terms"}


def make_cohort(request: Request, faults: Faults) -> Cohort:
    """Return the cohort, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, _ = _at_baseline(request, faults)
    return Cohort(**_frozen(fields))


def make_sample(request: Request, faults: Faults, outcome_name: str, horizon: Any) -> Sample:
    """Return the sample, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, rows = _at_baseline(request, faults)
        readable = [what for what in ("time", "event") if what in request.variables]
        columns = faults.each(lambda what: request.variables[what].column(rows), readable)
        follow_up, notes = read_follow_up(columns.get("time"), columns.get("event"), horizon)
    time, event = columns["time"], columns["event"]
    times, events = time.decoded().floats(), event.decoded().floats()
    if request.variables["event"].code is not None:
        if not events.any():
            warn(f"The event {event.name} is true in no row, so every subject is censored.")
        elif events.all() and request.variables["event"].comparisons:
            warn(f"The event {event.name} is true in every row, so no subject is censored.")
    for kind, name in _FIELDS.items():
        if fields.get(name) is not None:
            role = request.covariates[kind].role if kind in request.covariates else "propensity"
            leakage.check_values("time", times, role, fields[name])
            leakage.check_values("event", events, role, fields[name])
    fields["notes"] += tuple(notes)
    return Sample(outcome_name=outcome_name, **_frozen(fields | follow_up))


def _at_baseline(request: Request, faults: Faults) -> tuple[dict[str, Any], Rows]:
    """Return the fields of a cohort, unfinished if there are `faults`, and its rows."""
    baseline, treated, reference = request.baseline, request.treated, request.reference
    leakage.check_names(request, faults)
    if baseline is not None:
        places = reuse.locate(baseline, request.table)
    chosen = choose_rows(request, reuse.left_out(baseline, places) if baseline else {}, faults)
    rows = Rows(request.table, np.flatnonzero(chosen.used))
    if baseline is not None:
        order = reuse.match_rows(baseline, places, rows, chosen.missing)
        treated, reference = reuse.inherit_arms(baseline, treated, reference)
    dropped = {reason: int(mask.sum()) for reason, mask in chosen.left_out.items()}
    if chosen.missing and not faults.errors:
        warn(
            f"Dropped {dropped[MISSING]:,} of {chosen.offered.sum():,} rows with missing values "
            f"({listed(chosen.missing)})."
        )

    fields: dict[str, Any] = {"index": rows.index, "dropped": dropped, "notes": ()}
    fields |= {role: values[rows.positions] for role, values in chosen.weights.items()}
    with faults.step():
        if "treatment" in request.variables:
            treatment = request.variables["treatment"].column(rows)
            fields |= read_treatment(treatment, treated, reference)
            fields["treatment_name"] = request.variables["treatment"].name
    with faults.step():
        if "cluster" in request.options:
            column = rows.of(request.options["cluster"])
            fields["cluster"] = read_cluster(column, fields.get("arm"), fields.get("levels", ()))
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
    fields["source"] = KeptData(
        rows=rows,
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
