"""From variables that are lined up with a table to a frozen cohort or sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._typing import Bools, Floats
from wsurv.exceptions import DataError, listing, warn
from wsurv.inputs import leakage
from wsurv.inputs.baseline import (
    changed_confounders,
    inherit,
    inherit_arms,
    inherit_source,
    left_out,
    locate,
    match_rows,
)
from wsurv.inputs.columns import Column
from wsurv.inputs.covariates import Covariates
from wsurv.inputs.design import Design
from wsurv.inputs.every_level import Coding
from wsurv.inputs.expressions import Expression
from wsurv.inputs.faults import Faults
from wsurv.inputs.levels import find_levels
from wsurv.inputs.options import choose
from wsurv.inputs.rows import MISSING, ZERO_WEIGHT, Rows, gaps_in, incomplete, listed, select
from wsurv.inputs.sample import Cohort, Sample
from wsurv.inputs.source import Source, Unweighted, source_of
from wsurv.inputs.table import Table
from wsurv.inputs.treatment import read_treatment
from wsurv.inputs.variables import read_cluster, read_follow_up, read_weights


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What the caller asked for, on all rows of `table`."""

    table: Table
    # "treatment", and for a sample also "time" and "event".
    variables: Mapping[str, Expression]
    # By the field that they fill: "confounders", "censoring_terms", "outcome_terms".
    covariates: Mapping[str, Covariates]
    # Those given of "weights", "sampling_weights" and "cluster".
    options: Mapping[str, Column]
    treated: Any
    reference: Any
    missing: Any
    subset: Any = None
    baseline: Cohort | None = None


@dataclass(eq=False)
class _Selection:
    """The rows in use, as they are narrowed down."""

    used: Bools
    left_out: dict[str, Bools] = field(default_factory=dict)
    # The missing values per column.
    counts: dict[str, int] = field(default_factory=dict)

    def drop(self, reason: str, mask: Bools) -> None:
        if (gone := mask & self.used).any():
            self.left_out[reason] = gone | self.left_out.get(reason, False)
            self.used = self.used & ~gone


def make_cohort(request: Request, faults: Faults) -> Cohort:
    """Return the cohort, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, _ = _at_baseline(request, faults)
    return Cohort(**_frozen(fields))


def make_sample(request: Request, faults: Faults, outcome_name: str, horizon: Any) -> Sample:
    """Return the sample, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, rows = _at_baseline(request, faults)
        columns = {}
        for what in ("time", "event"):
            with faults.step():
                if what in request.variables:
                    columns[what] = request.variables[what].column(rows)
        follow_up, notes = read_follow_up(columns.get("time"), columns.get("event"), horizon)
    time, event = columns["time"], columns["event"]
    times, events = time.decoded().floats(), event.decoded().floats()
    if request.variables["event"].code is not None:
        if not events.any():
            warn(f"The event {event.name} is true in no row, so every subject is censored.")
        elif events.all() and request.variables["event"].comparisons:
            warn(f"The event {event.name} is true in every row, so no subject is censored.")
    for name in ("confounders", "censoring_terms", "outcome_terms"):
        if fields.get(name) is not None:
            role = request.covariates[name].role if name in request.covariates else "propensity"
            leakage.check_values("time", times, role, fields[name])
            leakage.check_values("event", events, role, fields[name])
    fields["notes"] += tuple(notes)
    return Sample(outcome_name=outcome_name, **_frozen(fields | follow_up))


def _at_baseline(request: Request, faults: Faults) -> tuple[dict[str, Any], Rows]:
    """Return the fields of a cohort, unfinished if there are `faults`, and its rows."""
    baseline, table = request.baseline, request.table
    _check_names(request, faults)
    selection = _Selection(select(table, request.subset))
    offered = selection.used
    if baseline is not None:
        places = locate(baseline, table)
        for reason, mask in left_out(baseline, places).items():
            selection.drop(reason, mask)
    weights = _drop_rows(request, selection, faults)
    rows = Rows(table, np.flatnonzero(selection.used))
    treated, reference = request.treated, request.reference
    if baseline is not None:
        why = f" (missing values in {listed(selection.counts)})" if selection.counts else ""
        order = match_rows(baseline, places, rows, why)
        treated, reference = inherit_arms(baseline, treated, reference)
    dropped = {reason: int(mask.sum()) for reason, mask in selection.left_out.items()}
    if selection.counts and not faults.errors:
        warn(
            f"Dropped {dropped[MISSING]:,} of {offered.sum():,} rows with missing values "
            f"({listed(selection.counts)})."
        )

    fields: dict[str, Any] = {
        "index": rows.index,
        "sampling_weights": None,
        "cluster": None,
        "dropped": dropped,
        "notes": (),
    }
    fields |= {role: values[rows.positions] for role, values in weights.items()}
    with faults.step():
        if "treatment" in request.variables:
            given = request.variables["treatment"].column(rows)
            fields |= read_treatment(given, treated, reference)
            fields["treatment_name"] = request.variables["treatment"].name
    with faults.step():
        if "cluster" in request.options:
            column = rows.of(request.options["cluster"])
            fields["cluster"] = read_cluster(column, fields.get("arm"), fields.get("levels", ()))
    codings = {}
    for name, covariates in request.covariates.items():
        with faults.step():
            fields[name], codings[name] = covariates.build(rows)
    if faults.errors:
        return fields, rows

    for name, covariates in request.covariates.items():
        # A named confounder that equals the treatment, such as a site that gives only one drug,
        # is a failure of positivity. Leaving it out is no cure, and the fit says what is.
        if not (covariates.from_table and name == "confounders"):
            leakage.check_treatment(given, fields["arm"], covariates.role, fields[name])
    confounders = request.covariates.get("confounders")
    fields["source"] = Source(
        rows=rows,
        left_out={reason: np.flatnonzero(mask) for reason, mask in selection.left_out.items()},
        missing=selection.counts,
        confounder_columns=() if confounders is None else confounders.columns,
        coding=codings.get("confounders", Coding()),
        unweighted=_unweighted(request, weights, offered, rows, fields["levels"]),
    )
    if baseline is not None:
        changed = changed_confounders(baseline, order, rows)
        fields |= inherit(baseline, order, fields)
        fields["source"] = inherit_source(baseline, places, order, fields["source"])
        if changed:
            note = (
                f"The data differ from those of the propensity score in {listing(changed)}. The "
                "weights, and balance() without terms, rest on the old values. If the new ones "
                "are corrections, fit the propensity score again."
            )
            fields["notes"] = (note,)
            warn(note)
    return fields, rows


def _unweighted(
    request: Request,
    weights: dict[str, Floats],
    offered: Bools,
    rows: Rows,
    levels: tuple[Any, ...],
) -> Unweighted | None:
    """Find the subjects of these arms who are left out only because their ``weights`` are 0."""
    if "weights" not in weights:
        return None
    treatment = request.variables["treatment"]
    case_weights = weights.get("sampling_weights", np.ones(len(offered)))
    zero = offered & (weights["weights"] == 0) & (case_weights > 0)
    zero &= ~incomplete(gaps_in(treatment.inputs.values()), zero)[0]
    if not len(positions := np.flatnonzero(zero)):
        return None
    everyone = Rows(rows.table, np.union1d(rows.positions, positions))
    try:
        found = find_levels(treatment.column(everyone).decoded())
    except DataError:
        return Unweighted(positions, np.full(len(positions), -1), case_weights[positions])
    arms = np.array([levels.index(x) if x in levels else -1 for x in found.labels])
    arm = arms[found.codes[zero[everyone.positions]]]
    positions = positions[arm >= 0]
    return Unweighted(positions, arm[arm >= 0], case_weights[positions])


def _check_names(request: Request, faults: Faults) -> None:
    in_use = {covariates.role: covariates.columns for covariates in request.covariates.values()}
    if request.baseline is not None:
        in_use["propensity"] = source_of(request.baseline).confounder_columns
    if request.table.frame is None:
        # Separate arrays share no names, so there the values decide.
        return
    for role, columns in in_use.items():
        for what, variable in request.variables.items():
            with faults.step():
                leakage.check_names(what, variable, role, columns)
    if (treatment := request.variables.get("treatment")) is None:
        return
    for what, variable in request.variables.items():
        if what != "treatment" and variable.columns and variable.columns == treatment.columns:
            raise DataError(f"The treatment {treatment.name} is also the {what}.")


def _drop_rows(request: Request, selection: _Selection, faults: Faults) -> dict[str, Floats]:
    """Drop rows of zero weight, then incomplete ones. Return the weights of all rows."""
    policy = choose("missing", request.missing, ("drop", "raise", "none"))
    weights = {}
    for role, column in request.options.items():
        with faults.step():
            if role != "cluster":
                weights[role] = read_weights(column, role, selection.used)
    for values in weights.values():
        selection.drop(ZERO_WEIGHT, values == 0)
    gaps = gaps_in(x for variable in request.variables.values() for x in variable.inputs.values())
    gaps += gaps_in(request.options.values())
    gaps += [gap for covariates in request.covariates.values() for gap in covariates.gaps()]
    mask, selection.counts = incomplete(gaps, selection.used)
    counts = listed(selection.counts)
    if counts and policy != "drop":
        faults.errors.append(
            DataError(
                f"{mask.sum():,} rows have missing values ({counts}), and "
                f"missing={policy!r}. Fill them in, or pass missing='drop' to leave those rows out."
            )
        )
    selection.drop(MISSING, mask)
    if not selection.used.any():
        causes = [f"{x.sum():,} have {reason}" for reason, x in selection.left_out.items()]
        cause = " and ".join(causes) or (
            "subset= selects none" if len(request.table) else "the data are empty"
        )
        raise DataError(f"No rows are left: {cause}{counts and f' ({counts})'}.")
    return weights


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
