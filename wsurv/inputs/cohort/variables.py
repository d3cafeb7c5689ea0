"""The variables of a study as they stand in the data, before they became terms."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy

from wsurv._typing import Floats, Ints
from wsurv.core.design import dense_column
from wsurv.core.notes import warn
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError, listing
from wsurv.inputs.cohort.further import NO_CONFOUNDERS, Study, column_of, locate_terms, study_of
from wsurv.inputs.cohort.source import source_of
from wsurv.inputs.columns.covariates import Covariates, Matrix, Terms, numbered
from wsurv.inputs.columns.dtypes import Column, check_finite, read_column
from wsurv.inputs.columns.levels import find_levels, term_levels
from wsurv.inputs.rows.selection import MISSING


@dataclass(frozen=True, eq=False)
class Variable:
    """One column of the data."""

    name: str
    # For each subject: a number or NaN, or for a factor a position in `levels` or -1.
    values: Floats | Ints
    levels: tuple[Any, ...] | None
    # Its missing values, before any rows were dropped for theirs.
    missing: int


def confounder_variables(cohort: Cohort) -> list[Variable]:
    """Return the columns that the confounders were made from, in the order written."""
    source, design = source_of(cohort), cohort.confounders
    if design is None:
        return []
    places = {name: j for j, name in enumerate(design.names)}
    variables = []
    for name in source.confounder_columns or design.names:
        values: Floats | Ints
        if (levels := source.coding.factors.get(name)) is not None:
            values, labels = levels.codes[source.coding.order], levels.labels
        elif name in places:
            values, labels = dense_column(design.matrix, places[name]), None
        elif name not in source.rows.table.places:
            # An intercept that the caller added, or a variable from outside the data.
            continue
        elif (column := column_of(cohort, name)).kind in ("number", "duration"):
            values, labels = column.floats(), None
        else:
            levels = find_levels(column)
            values, labels = levels.codes, levels.labels
        variables.append(Variable(name, values, labels, source.missing.get(name, 0)))
    return variables


def study_variables(
    cohort: Cohort, terms: Any, env: patsy.EvalEnvironment
) -> tuple[Study, list[Variable]]:
    """Return everyone in the study, and the columns that `terms` or the confounders use."""
    if terms is None:
        if cohort.confounders is None:
            raise DataError(NO_CONFOUNDERS)
        variables = confounder_variables(cohort)
        # Products that came ready-made, as from `interactions`, are no variables of their own.
        names = {variable.name for variable in variables}
        used = set(re.findall(r"\w+", " ".join(cohort.confounders.names)))
        columns = source_of(cohort).confounder_columns
        if outside := tuple(x for x in columns if x in used and x not in names):
            warn(
                f"The table leaves out {listing(outside)}, which the data have no column for. Add "
                "every confounder to the data."
            )
        own = [x for x in variables if ":" not in x.name or not names >= set(x.name.split(":"))]
        return Study(cohort.arm, cohort.case_weights, np.arange(cohort.nobs)), own
    source = source_of(cohort)
    others = source.unweighted.positions[source.unweighted.arm >= 0]
    covariates, rows, wanted = locate_terms(cohort, terms, env, others)
    study = study_of(cohort, np.intersect1d(wanted, others))
    counted = rows.positions
    if len(rows.table) == len(source.rows.table):
        counted = np.union1d(counted, source.left_out.get(MISSING, counted))
    variables = []
    for column, declared in _columns(covariates):
        missing = max(len(column.take(counted).missing), source.missing.get(column.name, 0))
        variables.append(_variable(rows.of(column), declared, missing))
    return study, variables


def _columns(covariates: Covariates) -> list[tuple[Column, bool]]:
    """List the columns in use, each with whether it was declared a factor."""
    if isinstance(covariates, Terms):
        factors = covariates.factors.values()
        declared = {factor.whole_column for factor in factors if factor.code is not None}
        columns = {column.name: column for x in factors for column in x.inputs.values()}
        return [(column, name in declared) for name, column in columns.items()]
    assert isinstance(covariates, Matrix)
    names = covariates.columns or numbered(covariates.values.shape[1])
    return [
        (read_column(dense_column(covariates.values, j), x), False) for j, x in enumerate(names)
    ]


def _variable(column: Column, declared: bool, missing: int) -> Variable:
    known = np.setdiff1d(np.arange(len(column.values)), column.missing)
    if not len(known) or (column.kind in ("number", "duration") and not declared):
        values = column.floats() if len(known) else np.full(len(column.values), np.nan)
        check_finite(values[known], column.name)
        return Variable(column.name, values, None, missing)
    levels, codes = term_levels(column.take(known), declared), np.full(len(column.values), -1)
    codes[known] = levels.codes
    return Variable(column.name, codes, levels.labels, missing)
