"""The ways in: formulas and arrays to a frozen cohort or sample.

The `options` of every reader are those of `read_request`.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import numpy as np
import patsy
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.notes import collected, distinct
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError, Faults
from wsurv.inputs import guards, reuse
from wsurv.inputs.designs import build_design
from wsurv.inputs.expressions import read_expression
from wsurv.inputs.formula import propensity_parts, survival_parts
from wsurv.inputs.groups import read_sampling, read_treatment, reference_in_formula
from wsurv.inputs.outcome import read_status, read_times_at_risk
from wsurv.inputs.request import (
    Request,
    array_request,
    from_terms,
    given_only,
    read_covariates,
    read_reasons,
    read_request,
)
from wsurv.inputs.selection import Selection, choose_rows
from wsurv.inputs.source import KeptData, source_of, unweighted_rows
from wsurv.inputs.table import read_table
from wsurv.inputs.terms import Coding
from wsurv.inputs.times import apply_window, read_length
from wsurv.inputs.visits import Visits, arm_changes, join_rows, with_follow_up

# While pandas converts a column, it changes the warning filters of the whole process and then puts
# them back. Threads that overlap in this leave an "ignore" filter behind, so they take turns.
_ONE_AT_A_TIME = threading.RLock()
# The field of a sample that each kind of terms fills.
_FIELDS = {"confounders": "confounders", "censoring": "censoring_terms", "outcome": "outcome_terms"}

Arguments = ParamSpec("Arguments")
Read = TypeVar("Read", bound=Cohort)


def _reader(read: Callable[Arguments, Read]) -> Callable[Arguments, Read]:
    """Make `read` run in one thread at a time, and keep its warnings for a report."""

    @functools.wraps(read)
    def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Read:
        with _ONE_AT_A_TIME, collected() as warned:
            cohort = read(*args, **kwargs)
        return replace(cohort, warned=tuple(distinct([*cohort.warned, *warned])))

    return remembering


@_reader
def sample_from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    confounders: Any = None,
    censoring: Any = None,
    outcome: Any = None,
    adherence: Any = None,
    stopping: Any = None,
    **options: Any,
) -> Sample:
    """Read ``Surv(time, event) ~ treatment``.

    `censoring` and `outcome` are the terms of the augmented estimator's hazard models. `stopping`
    is the ``censoring=`` of the other models, which weights for it.
    """
    name, codes = survival_parts(formula)
    baseline = options.get("baseline")
    table = read_table(data, None if baseline is None else source_of(baseline).rows.table)
    terms, faults = (
        given_only(confounders=confounders, censoring=censoring, outcome=outcome),
        Faults(),
    )
    variables = faults.each(lambda what: read_expression(codes[what], table, env), codes)
    covariates = faults.each(lambda x: read_covariates(terms[x], x, table, env, faults), terms)
    options |= read_reasons(adherence, stopping, table, env, faults)
    return _sample(read_request(table, variables, covariates, faults, **options), faults, name)


@_reader
def cohort_from_formula(
    formula: str, data: Any, *, env: patsy.EvalEnvironment, **options: Any
) -> Cohort:
    """Read ``treatment ~ confounders``."""
    code, terms = propensity_parts(formula)
    table, faults = read_table(data), Faults()
    variables = faults.each(lambda _: read_expression(code, table, env), ["treatment"])
    covariates = {"confounders": from_terms(terms, "confounders", table, env, faults)}
    return _cohort(read_request(table, variables, covariates, faults, **options), faults)


@_reader
def sample_from_arrays(
    time: Any,
    event: Any,
    treatment: Any,
    exog: Any = None,
    *,
    entry: Any = None,
    censoring: Any = None,
    outcome: Any = None,
    stopping: Any = None,
    **options: Any,
) -> Sample:
    """Read separate arrays. The terms are those of `sample_from_formula`."""
    variables = {"time": time, "event": event, "treatment": treatment} | given_only(entry=entry)
    terms = given_only(exog=exog, censoring=censoring, outcome=outcome, stopping=stopping)
    request = array_request(variables, terms, options)
    names = [request.variables[x].name for x in ("entry", "time", "event") if x in variables]
    return _sample(request, Faults(), f"Surv({', '.join(names)})")


@_reader
def cohort_from_arrays(treatment: Any, exog: Any, **options: Any) -> Cohort:
    """Read a treatment and its confounders from separate arrays."""
    return _cohort(array_request({"treatment": treatment}, {"exog": exog}, options), Faults())


def _cohort(request: Request, faults: Faults) -> Cohort:
    """Return the cohort, unless the `faults` so far or any further ones forbid it."""
    with faults:
        fields, chosen = _at_baseline(request, faults)
    guards.warn_of_repeats(fields, chosen.rows)
    return Cohort(**_frozen(fields))


def _sample(request: Request, faults: Faults, outcome_name: str) -> Sample:
    """Return the sample, unless the `faults` so far or any further ones forbid it."""
    with faults:
        if request.adherence is not None and not request.has_id:
            raise DataError(
                "adherence= needs id=, which names the subject of each row, and rows such as "
                "Surv(start, stop, event). With one row for each subject, end it at the lapse, and "
                'pass censoring="lapsed ~ terms".'
            )
        fields, chosen = _at_baseline(request, faults)
        visits, notes = chosen.visits, [*fields["notes"]]
        with faults.step():
            if visits is None and "time" in request.variables:
                fields |= read_times_at_risk(request.variables, chosen.rows, notes)
        fields |= read_status(request, chosen.rows if visits is None else visits.rows, notes)
    fields["notes"] = tuple(notes)
    if visits is None:
        guards.check_whole_subjects(fields, chosen.rows)
    else:
        fields |= join_rows(visits, fields, request.variables["event"].name)
    guards.warn_of_repeats(fields, chosen.rows)
    designs = {kind: fields[name] for kind, name in _FIELDS.items() if fields.get(name)}
    guards.check_outcome(request, chosen.rows, fields, designs)

    horizon = request.horizon
    if horizon is not None:
        horizon = read_length(horizon, "horizon", fields["time_unit"] is not None)
    if visits is not None or request.censoring:
        visits = visits or Visits.one_each(chosen.rows, fields["entry"], fields["time"])
        weights, arm = chosen.weights.get("weights"), fields.pop("arm_by_row", None)
        fields |= with_follow_up(request, visits, fields, horizon, weights, arm)
    fields |= apply_window(fields, request.start, horizon)
    sample = Sample(outcome_name=outcome_name, **_frozen(fields))
    if request.baseline is None:
        return sample
    # The labels of a reused propensity score carry over, but not those of another outcome.
    return sample.with_labels(replace(request.baseline.labels, causes={}, outcome=None, time=None))


def _at_baseline(request: Request, faults: Faults) -> tuple[dict[str, Any], Selection]:
    """Return the fields of a cohort, unfinished if there are `faults`, and its rows."""
    baseline = request.baseline and request.baseline.unlabelled
    treated, reference = request.treated, request.reference
    guards.check_names(request, faults)
    if baseline is not None:
        places = reuse.locate(baseline, request.table, request.options.get("id"))
    chosen = choose_rows(request, reuse.left_out(baseline, places) if baseline else {}, faults)
    rows, visits = chosen.rows, chosen.visits
    if baseline is not None:
        order = reuse.match_rows(baseline, places, rows, chosen.missing)
    if not faults.errors:
        chosen.warn_of_missing(request.unit)

    fields: dict[str, Any] = {"index": rows.index if visits is None else visits.ids, "notes": ()}
    fields["dropped"] = {reason: int(mask.sum()) for reason, mask in chosen.left_out.items()}
    fields |= {role: values[rows.positions] for role, values in chosen.weights.items()}
    with faults.step():
        if treatment := request.variables.get("treatment"):
            column, fields["treatment_name"] = treatment.column(rows), treatment.name
            changes = visits is not None and arm_changes(request, visits)
            all_rows = visits.rows if visits is not None and changes else rows
            reference = reference_in_formula(treatment, all_rows, treated, reference)
            if baseline is not None:
                treated, reference = reuse.inherit_arms(baseline, treated, reference)
            if visits is not None and changes:
                fields |= read_treatment(treatment.column(visits.rows), treated, reference)
                fields |= {"arm_by_row": fields["arm"], "arm": fields["arm"][visits.first]}
            else:
                fields |= read_treatment(column, treated, reference)
    with faults.step():
        fields |= read_sampling(request.options, rows, fields.get("arm"), fields.get("levels", ()))
    built = faults.each(lambda x: build_design(request.covariates[x], rows), request.covariates)
    if faults.errors:
        return fields, chosen

    for kind, covariates in request.covariates.items():
        fields[_FIELDS[kind]] = design = built[kind][0]
        # A named confounder that equals the treatment, such as a site that gives only one drug,
        # is a failure of positivity. Leaving it out is no cure, and the fit says what is.
        if not (covariates.from_table and kind == "confounders"):
            guards.check_treatment(column, fields["arm"], covariates.role, design)
    confounders = request.covariates.get("confounders")
    fields["source"] = KeptData(
        rows=rows,
        used_subset=request.subset is not None,
        n_subjects=chosen.n_subjects,
        id_name=request.options["id"].name if request.has_id else None,
        left_out={reason: np.flatnonzero(mask) for reason, mask in chosen.left_out.items()},
        missing=chosen.missing,
        confounder_columns=confounders.columns if confounders else (),
        coding=built["confounders"][1] if confounders else Coding(),
        unweighted=unweighted_rows(request.variables["treatment"], chosen, fields["levels"]),
    )
    if baseline is not None:
        fields |= reuse.inherit(baseline, places, order, fields)
    return fields, chosen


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
