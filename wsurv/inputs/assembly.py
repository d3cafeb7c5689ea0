"""From variables that are lined up with a table to a frozen cohort or sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._typing import Bools, Floats
from wsurv.exceptions import DataError, warn
from wsurv.inputs import leakage
from wsurv.inputs.baseline import inherit, inherit_arms, left_out, locate, match_rows
from wsurv.inputs.columns import Column
from wsurv.inputs.covariates import Covariates
from wsurv.inputs.design import Design
from wsurv.inputs.expressions import Expression
from wsurv.inputs.options import choose
from wsurv.inputs.rows import MISSING, ZERO_WEIGHT, Rows, Source, gaps_in, incomplete, select
from wsurv.inputs.sample import Cohort, Sample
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
    # The missing values per column, as text.
    counts: str = ""

    def drop(self, reason: str, mask: Bools) -> None:
        if (gone := mask & self.used).any():
            self.left_out[reason] = gone | self.left_out.get(reason, False)
            self.used = self.used & ~gone


def make_cohort(request: Request) -> Cohort:
    return Cohort(**_frozen(_at_baseline(request)[0]))


def make_sample(request: Request, outcome_name: str, horizon: Any) -> Sample:
    fields, rows = _at_baseline(request)
    time, event = (request.variables[what].column(rows) for what in ("time", "event"))
    follow_up, notes = read_follow_up(time, event, horizon)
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
    fields["notes"] = tuple(notes)
    return Sample(outcome_name=outcome_name, **_frozen(fields | follow_up))


def _at_baseline(request: Request) -> tuple[dict[str, Any], Rows]:
    """Return the fields of a cohort, and its rows in the request's table."""
    baseline, table = request.baseline, request.table
    _check_names(request)
    selection = _Selection(select(table, request.subset))
    offered = int(selection.used.sum())
    if baseline is not None:
        places = locate(baseline, table)
        for reason, mask in left_out(baseline, places).items():
            selection.drop(reason, mask)
    weights = _drop_rows(request, selection)
    rows = Rows(table, np.flatnonzero(selection.used))
    treated, reference = request.treated, request.reference
    if baseline is not None:
        why = f" (missing values in {selection.counts})" if selection.counts else ""
        order = match_rows(baseline, places, rows, why)
        treated, reference = inherit_arms(baseline, treated, reference)
    dropped = {reason: int(mask.sum()) for reason, mask in selection.left_out.items()}
    if selection.counts:
        warn(
            f"Dropped {dropped[MISSING]:,} of {offered:,} rows with missing values "
            f"({selection.counts})."
        )

    treatment = request.variables["treatment"]
    given = treatment.column(rows)
    arms = read_treatment(given, treated, reference)
    arm, levels = arms["arm"], arms["levels"]
    fields: dict[str, Any] = {
        "index": rows.index,
        **arms,
        "treatment_name": treatment.name,
        "sampling_weights": None,
        "cluster": None,
        "dropped": dropped,
        "notes": (),
    }
    fields |= {role: values[rows.positions] for role, values in weights.items()}
    if "cluster" in request.options:
        fields["cluster"] = read_cluster(rows.of(request.options["cluster"]), arm, levels)
    for name, covariates in request.covariates.items():
        fields[name] = covariates.build(rows)
        # A named confounder that equals the treatment, such as a site that gives only one drug,
        # is a failure of positivity. Leaving it out is no cure, and the fit says what is.
        if not (covariates.from_table and name == "confounders"):
            leakage.check_treatment(given, arm, covariates.role, fields[name])
    if baseline is not None:
        return fields | inherit(baseline, order, fields), rows
    confounders = request.covariates.get("confounders")
    fields["source"] = Source(
        rows,
        {reason: np.flatnonzero(mask) for reason, mask in selection.left_out.items()},
        frozenset() if confounders is None else confounders.columns,
    )
    return fields, rows


def _check_names(request: Request) -> None:
    in_use = {covariates.role: covariates.columns for covariates in request.covariates.values()}
    if request.baseline is not None:
        in_use["propensity"] = request.baseline.source.confounder_columns
    if request.table.frame is None:
        # Separate arrays share no names, so there the values decide.
        return
    for role, columns in in_use.items():
        for what, variable in request.variables.items():
            leakage.check_names(what, variable, role, columns)
    treatment = request.variables["treatment"]
    for what, variable in request.variables.items():
        if what != "treatment" and variable.columns and variable.columns == treatment.columns:
            raise DataError(f"The treatment {treatment.name} is also the {what}.")


def _drop_rows(request: Request, selection: _Selection) -> dict[str, Floats]:
    """Drop rows of zero weight, then incomplete ones. Return the weights of all rows."""
    policy = choose("missing", request.missing, ("drop", "raise", "none"))
    weights = {
        role: read_weights(column, role, selection.used)
        for role, column in request.options.items()
        if role != "cluster"
    }
    for values in weights.values():
        selection.drop(ZERO_WEIGHT, values == 0)
    gaps = gaps_in(x for variable in request.variables.values() for x in variable.inputs.values())
    gaps += gaps_in(request.options.values())
    gaps += [gap for covariates in request.covariates.values() for gap in covariates.gaps()]
    mask, selection.counts = incomplete(gaps, selection.used)
    if selection.counts and policy != "drop":
        raise DataError(
            f"{mask.sum():,} rows have missing values ({selection.counts}), and "
            f"missing={policy!r}. Fill them in, or pass missing='drop' to leave those rows out."
        )
    selection.drop(MISSING, mask)
    if not selection.used.any():
        causes = [f"{x.sum():,} have {reason}" for reason, x in selection.left_out.items()]
        cause = " and ".join(causes) or (
            "subset= selects none" if len(request.table) else "the data are empty"
        )
        raise DataError(
            f"No rows are left: {cause}{selection.counts and f' ({selection.counts})'}."
        )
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
