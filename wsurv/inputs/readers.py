"""The ways in: formulas and arrays to a cohort or a sample."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import patsy

from wsurv.inputs.assembly import Request, make_cohort, make_sample
from wsurv.inputs.baseline import rows_in
from wsurv.inputs.columns import Column
from wsurv.inputs.covariates import (
    Covariates,
    from_terms,
    from_values,
    read_covariates,
)
from wsurv.inputs.expressions import Expression
from wsurv.inputs.faults import Faults
from wsurv.inputs.formulas import propensity_parts, survival_parts
from wsurv.inputs.further import column_of, confounder_variables, further_terms, study_terms
from wsurv.inputs.names import capture_environment, read_expression
from wsurv.inputs.options import Arguments, Returned
from wsurv.inputs.sample import Cohort, Sample
from wsurv.inputs.source import source_of
from wsurv.inputs.table import Table, common_rows, count_rows, read_table

__all__ = [
    "capture_environment",
    "cohort_from_arrays",
    "cohort_from_formula",
    "column_of",
    "confounder_variables",
    "further_terms",
    "rows_in",
    "sample_from_arrays",
    "sample_from_formula",
    "source_of",
    "study_terms",
]

_FIELDS = {
    "confounders": "confounders",
    "exog": "confounders",
    "censoring": "censoring_terms",
    "outcome": "outcome_terms",
}
_reading = threading.RLock()


def _one_at_a_time(reader: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make threads take turns at `reader`.

    While pandas converts a column, it changes the warning filters of the whole process and then
    puts them back. Two threads that overlap in this leave an "ignore" filter behind for good.
    """

    @functools.wraps(reader)
    def in_turn(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with _reading:
            return reader(*args, **kwargs)

    return in_turn


@_one_at_a_time
def sample_from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    confounders: Any = None,
    baseline: Cohort | None = None,
    weights: Any = None,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    horizon: Any = None,
    missing: str = "drop",
    subset: Any = None,
    censoring: Any = None,
    outcome: Any = None,
) -> Sample:
    """Read ``Surv(time, event) ~ treatment``; `baseline` is the cohort of a propensity fit."""
    outcome_name, *codes = survival_parts(formula)
    table = read_table(data)
    terms = _given(confounders=confounders, censoring=censoring, outcome=outcome)
    faults = Faults()
    variables = _variables(
        dict(zip(("time", "event", "treatment"), codes, strict=True)), table, env, faults
    )
    covariates = {}
    for role, given in terms.items():
        with faults.step():
            covariates[_FIELDS[role]] = read_covariates(given, role, table, env, faults)
    request = Request(
        table=table,
        variables=variables,
        covariates=covariates,
        options=_options(
            table, faults, weights=weights, sampling_weights=sampling_weights, cluster=cluster
        ),
        treated=treated,
        reference=reference,
        missing=missing,
        subset=subset,
        baseline=baseline,
    )
    return make_sample(request, faults, outcome_name, horizon)


@_one_at_a_time
def cohort_from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    subset: Any = None,
) -> Cohort:
    """Read ``treatment ~ confounders``."""
    treatment, terms = propensity_parts(formula)
    table, faults = read_table(data), Faults()
    request = Request(
        table=table,
        variables=_variables({"treatment": treatment}, table, env, faults),
        covariates={"confounders": from_terms(terms, "confounders", table, env, faults)},
        options=_options(table, faults, sampling_weights=sampling_weights, cluster=cluster),
        treated=treated,
        reference=reference,
        missing=missing,
        subset=subset,
    )
    return make_cohort(request, faults)


@_one_at_a_time
def sample_from_arrays(
    time: Any,
    event: Any,
    treatment: Any,
    exog: Any = None,
    *,
    baseline: Cohort | None = None,
    weights: Any = None,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    horizon: Any = None,
    missing: str = "drop",
    censoring: Any = None,
    outcome: Any = None,
) -> Sample:
    """Read separate arrays; `baseline` is the cohort of a propensity fit."""
    request = _array_request(
        {"time": time, "event": event, "treatment": treatment},
        _given(exog=exog, censoring=censoring, outcome=outcome),
        _given(weights=weights, sampling_weights=sampling_weights, cluster=cluster),
        treated=treated,
        reference=reference,
        missing=missing,
        baseline=baseline,
    )
    names = (request.variables[what].name for what in ("time", "event"))
    return make_sample(request, Faults(), f"Surv({', '.join(names)})", horizon)


@_one_at_a_time
def cohort_from_arrays(
    treatment: Any,
    exog: Any,
    *,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
) -> Cohort:
    """Read a treatment and its confounders from separate arrays."""
    request = _array_request(
        {"treatment": treatment},
        {"exog": exog},
        _given(sampling_weights=sampling_weights, cluster=cluster),
        treated=treated,
        reference=reference,
        missing=missing,
    )
    return make_cohort(request, Faults())


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _variables(
    codes: dict[str, str], table: Table, env: patsy.EvalEnvironment, faults: Faults
) -> dict[str, Expression]:
    variables = {}
    for what, code in codes.items():
        with faults.step():
            variables[what] = read_expression(code, table, env)
    return variables


def _options(table: Table, faults: Faults, **arguments: Any) -> dict[str, Column]:
    """Read options that are each the name of a column, or values beside the data."""
    columns = {}
    for role, given in _given(**arguments).items():
        with faults.step():
            if isinstance(given, str) or (type(given) is int and given in table.places):
                columns[role] = table.column(given)
            else:
                count_rows(given, role)
                columns[role] = table.beside(given, role)
    return columns


def _array_request(
    variables: dict[str, Any], terms: dict[str, Any], options: dict[str, Any], **settings: Any
) -> Request:
    constant = [role for role, x in terms.items() if isinstance(x, str) and x.strip() == "1"]
    matrices = {role: values for role, values in terms.items() if role not in constant}
    table = common_rows(variables | matrices | options)
    covariates: dict[str, Covariates] = {
        role: from_values(matrices.get(role, np.empty((len(table), 0))), role, table)
        for role in terms
    }
    return Request(
        table=table,
        variables={
            what: Expression.of(table.beside(values, _name(values) or what))
            for what, values in variables.items()
        },
        covariates={_FIELDS[role]: each for role, each in covariates.items()},
        options={role: table.beside(values, role) for role, values in options.items()},
        **settings,
    )


def _name(values: Any) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) else ""
