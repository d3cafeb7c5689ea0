"""Every column that one call names, lined up with the rows of its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from wsurv.core.follow_up import ADHERENCE
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.inputs.columns.covariates import Covariates, from_terms, from_values, read_covariates
from wsurv.inputs.columns.dtypes import Column
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.lookup import read_expression
from wsurv.inputs.columns.table import Table, common_rows, count_rows
from wsurv.inputs.faults import Faults
from wsurv.inputs.formula.syntax import model_parts


@dataclass(frozen=True, eq=False)
class Reason:
    """A model of why follow-up ends. Without a `marker`, it is that of all censoring."""

    marker: Expression | None
    terms: Covariates

    @property
    def name(self) -> str:
        return "censoring" if self.marker is None else self.marker.name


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
    adherence: Reason | None = None
    censoring: tuple[Reason, ...] = ()
    arm_may_change: bool = False

    @property
    def unit(self) -> str:
        """What is counted in messages."""
        return "subjects" if "id" in self.options else "rows"

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return self.censoring if self.adherence is None else (self.adherence, *self.censoring)


def read_reasons(
    adherence: Any, censoring: Any, table: Table, env: patsy.EvalEnvironment, faults: Faults
) -> dict[str, Any]:
    """Return the fields ``adherence`` and ``censoring`` of a request."""

    def read(formula: Any, role: str, shape: str) -> Reason:
        marker, terms = model_parts(formula, role, shape)
        covariates = from_terms(terms, role, table, env, faults)
        return Reason(read_expression(marker, table, env), covariates)

    fields: dict[str, Any] = {}
    with faults.step():
        if adherence is not None:
            fields["adherence"] = read(adherence, "adherence", "'on_treatment ~ age + lab'")
    with faults.step():
        formulas = censoring if isinstance(censoring, list | tuple) else [censoring]
        if any(isinstance(x, str) and "~" in x.lstrip(" ~") for x in formulas):
            reasons = tuple(read(x, "censoring", "'switched ~ age + lab'") for x in formulas)
            if len({ADHERENCE, *(x.name for x in reasons)}) <= len(reasons):
                raise DataError(
                    "Each model in censoring= needs a left side of its own, not called adherence."
                )
            fields["censoring"] = reasons
        elif censoring is not None:
            terms = read_covariates(censoring, "censoring", table, env, faults)
            fields["censoring"] = (Reason(None, terms),)
    return fields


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
    shown = {"stopping": "censoring"}
    read = {x: from_values(matrices.get(x, none), shown.get(x, x), table) for x in terms}
    stopping = read.pop("stopping", None)
    return Request(
        table=table,
        censoring=() if stopping is None else (Reason(None, stopping),),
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
