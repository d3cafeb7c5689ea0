"""Every column that one call names, lined up with the rows of its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from wsurv.core.sample import Cohort
from wsurv.inputs.columns.covariates import Covariates, from_values
from wsurv.inputs.columns.dtypes import Column
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.lookup import read_expression
from wsurv.inputs.columns.table import Table, common_rows, count_rows
from wsurv.inputs.faults import Faults


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What the caller asked for, on all rows of `table`."""

    table: Table
    # "treatment", and for a sample also "time", "event" and any "entry".
    variables: Mapping[str, Expression]
    # Those given of "confounders", "censoring" and "outcome".
    covariates: Mapping[str, Covariates]
    # Those given of "weights", "sampling_weights" and "cluster".
    options: Mapping[str, Column]
    treated: Any
    reference: Any
    missing: Any
    subset: Any = None
    baseline: Cohort | None = None


def read_variables(
    table: Table, env: patsy.EvalEnvironment, faults: Faults, **codes: str
) -> dict[str, Expression]:
    return faults.each(lambda what: read_expression(codes[what], table, env), codes)


def read_options(table: Table, faults: Faults, **options: Any) -> dict[str, Column]:
    """Read options that are each the name of a column, or values beside the data."""

    def read(role: str) -> Column:
        value = options[role]
        if isinstance(value, str) or (type(value) is int and value in table.places):
            return table.column(value)
        count_rows(value, role)
        return table.beside(value, role)

    return faults.each(read, given_only(**options))


def array_request(
    variables: dict[str, Any], terms: dict[str, Any], options: dict[str, Any], **settings: Any
) -> Request:
    """Line up separate arrays. Terms of "1" stand for an intercept alone."""
    matrices = {k: x for k, x in terms.items() if not (isinstance(x, str) and x.strip() == "1")}
    table = common_rows(variables | matrices | options)
    none = np.empty((len(table), 0))
    read = {role: from_values(matrices.get(role, none), role, table) for role in terms}
    return Request(
        table=table,
        variables={
            what: Expression.of(table.beside(values, _name(values) or what))
            for what, values in variables.items()
        },
        covariates={"confounders" if role == "exog" else role: x for role, x in read.items()},
        options={role: table.beside(values, role) for role, values in options.items()},
        **settings,
    )


def _name(values: Any) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) else ""


def given_only(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
