"""The ways in: formulas and arrays to a cohort or a sample."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from wsurv.exceptions import DataError
from wsurv.inputs.assembly import Request, make_cohort, make_sample
from wsurv.inputs.baseline import rows_in
from wsurv.inputs.columns import Column
from wsurv.inputs.covariates import (
    Covariates,
    are_names,
    dense_column,
    from_terms,
    from_values,
    read_covariates,
)
from wsurv.inputs.design import Design
from wsurv.inputs.expressions import Expression
from wsurv.inputs.formulas import propensity_parts, survival_parts
from wsurv.inputs.names import capture_environment, read_expression
from wsurv.inputs.rows import Rows, incomplete
from wsurv.inputs.sample import Cohort, Sample
from wsurv.inputs.table import Table, common_rows, count_rows, read_table

__all__ = [
    "capture_environment",
    "cohort_from_arrays",
    "cohort_from_formula",
    "further_terms",
    "rows_in",
    "sample_from_arrays",
    "sample_from_formula",
]

_FIELDS = {
    "confounders": "confounders",
    "exog": "confounders",
    "censoring": "censoring_terms",
    "outcome": "outcome_terms",
}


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
    request = Request(
        table=table,
        variables={
            what: read_expression(code, table, env)
            for what, code in zip(("time", "event", "treatment"), codes, strict=True)
        },
        covariates={_FIELDS[x]: read_covariates(terms[x], x, table, env) for x in terms},
        options=_options(
            table, weights=weights, sampling_weights=sampling_weights, cluster=cluster
        ),
        treated=treated,
        reference=reference,
        missing=missing,
        subset=subset,
        baseline=baseline,
    )
    return make_sample(request, outcome_name, horizon)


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
    table = read_table(data)
    request = Request(
        table=table,
        variables={"treatment": read_expression(treatment, table, env)},
        covariates={"confounders": from_terms(terms, "confounders", table, env)},
        options=_options(table, sampling_weights=sampling_weights, cluster=cluster),
        treated=treated,
        reference=reference,
        missing=missing,
        subset=subset,
    )
    return make_cohort(request)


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
    return make_sample(request, f"Surv({', '.join(names)})", horizon)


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
    return make_cohort(request)


def further_terms(cohort: Cohort, terms: Any, env: patsy.EvalEnvironment) -> Design:
    """Compute terms outside the model on the rows of `cohort`.

    Values without an index are given for the cohort's rows, or for all rows of its data.
    """
    rows: Rows = cohort.source.rows
    own = Rows(Table(cohort.index, labelled=True), np.arange(cohort.nobs))
    if isinstance(terms, str) or are_names(terms):
        if rows.table.frame is None:
            rows = Rows(Table(cohort.index, True, _as_frame(cohort)), own.positions)
    elif not isinstance(terms, pd.Series | pd.DataFrame) and (np.diff(rows.positions) < 0).any():
        raise DataError(
            "The rows of this fit are in another order than those of its propensity score, so "
            "terms needs an index. Pass a DataFrame."
        )
    elif not count_rows(terms, "terms") == len(rows.table) > cohort.nobs:
        rows = own
    covariates = read_covariates(terms, "terms", rows.table, env)
    among = np.zeros(len(rows.table), dtype=bool)
    among[rows.positions] = True
    mask, counts = incomplete(covariates.gaps(), among)
    if counts:
        raise DataError(
            f"terms has missing values in {mask.sum():,} rows that the fit used ({counts}). "
            "Fill them in, or fit on the rows where these terms are known."
        )
    return covariates.content.build(rows)


def _as_frame(cohort: Cohort) -> pd.DataFrame:
    """Return the confounders as columns, for a cohort that came without a frame."""
    design = cohort.confounders or Design(np.empty((cohort.nobs, 0)), ())
    if not sparse.issparse(design.matrix):
        return pd.DataFrame(design.matrix, columns=list(design.names), copy=False)
    return pd.DataFrame(
        {
            name: pd.arrays.SparseArray(dense_column(design.matrix, j), fill_value=0.0)
            for j, name in enumerate(design.names)
        }
    )


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _options(table: Table, **arguments: Any) -> dict[str, Column]:
    """Read options that are each the name of a column, or values beside the data."""
    columns = {}
    for role, given in _given(**arguments).items():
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
