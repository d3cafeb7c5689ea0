"""From covariates to a design, whatever form they came in."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from wsurv.core.design import Design, dense_column
from wsurv.core.memory import check_dense
from wsurv.inputs.columns.covariates import Covariates, Matrix, Terms, all_finite, numbered
from wsurv.inputs.columns.dtypes import check_finite
from wsurv.inputs.columns.levels import Levels
from wsurv.inputs.columns.table import Rows
from wsurv.inputs.faults import Faults
from wsurv.inputs.formula.code import Term
from wsurv.inputs.terms.every_level import Coding
from wsurv.inputs.terms.factors import Factor, factor_of
from wsurv.inputs.terms.matrix import multiply_out, omitted_levels
from wsurv.inputs.terms.recipe import Recipe


def build_design(
    covariates: Covariates, rows: Rows, keep_constant: bool = False
) -> tuple[Design, Coding]:
    """Return the design on complete `rows`, without an intercept that the caller added."""
    if isinstance(covariates, Terms):
        design, coding = _from_terms(covariates, rows)
    else:
        assert isinstance(covariates, Matrix)
        design, coding = _from_matrix(covariates, rows), Coding()
    if keep_constant or covariates.from_table or (intercept := _find_intercept(design)) is None:
        return design, coding
    design = design.select(np.delete(np.arange(len(design.names)), intercept))
    if not covariates.columns:
        design = Design(design.matrix, numbered(len(design.names)))
    return design, coding


def _from_matrix(given: Matrix, rows: Rows) -> Design:
    if sparse.issparse(given.values):
        matrix = given.values if rows.whole else given.values[rows.positions]
        matrix.sort_indices()
    elif rows.whole:
        matrix = np.array(given.values, dtype=np.float64)
    else:
        matrix = given.values[rows.positions].astype(np.float64, copy=False)
    names = given.columns or numbered(matrix.shape[1])
    if not given.is_clean and not all_finite(matrix):
        with Faults() as faults:
            faults.each(
                lambda j: check_finite(dense_column(matrix, j), names[j]), range(len(names))
            )
    return Design(matrix, names)


def _from_terms(given: Terms, rows: Rows) -> tuple[Design, Coding]:
    if not given.given_sparse:
        check_dense(len(rows), len(given.terms))
    with Faults() as faults:
        factors = faults.each(
            lambda code: factor_of(given.factors[code], rows, given.is_formula), given.factors
        )
    plain = {code: x[0] for code, x in factors.items() if isinstance(x, list)}
    stored = rows.table.as_matrix(plain) if [*given.terms] == [(x,) for x in plain] else None
    design, names = multiply_out(given.terms, factors, len(rows), given.given_sparse, stored)
    return replace(design, recipe=Recipe.of(given, factors, rows)), _coding(given, factors, names)


def _coding(given: Terms, factors: Mapping[str, Factor], names: Mapping[Term, list[str]]) -> Coding:
    """Keep what it takes to show every level, given the `names` of each term's columns."""
    levels = {
        code: Levels(x.name, x.codes.astype(np.min_scalar_type(-len(x.labels))), x.labels)
        for code, x in factors.items()
        if isinstance(x, Levels)
    }
    kept: dict[str, Factor] = dict(levels)
    omitted = {}
    for term in given.terms:
        counts = [len(levels[code].labels) for code in term if code in levels]
        # The two levels of a main effect are equally imbalanced, so one stands for both.
        if min(counts, default=0) > (2 if len(term) == 1 else 1):
            kept |= {x: copy.deepcopy(factors[x]) for x in term if x not in kept}
            own = {code: kept[code] for code in term}
            omitted[names[term][0]] = partial(omitted_levels, own, names[term])
    whole = {name: levels[x] for x in levels if (name := given.factors[x].whole_column)}
    return Coding(whole, omitted)


def _find_intercept(design: Design) -> int | None:
    """Return the first column that is constant and not zero."""
    matrix = design.matrix
    if sparse.issparse(matrix):
        possible = np.diff(matrix.indptr) == matrix.shape[0]
    else:
        possible = (matrix[:32] == matrix[0]).all(axis=0) & (matrix[0] != 0)
    for j in np.flatnonzero(possible):
        column = dense_column(matrix, int(j))
        if (column == column[0]).all():
            return int(j)
    return None
