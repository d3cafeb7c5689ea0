"""Covariates in any form: a right-hand side, column names, a frame or a matrix."""

import functools
from collections.abc import KeysView, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from wsurv._typing import Ints
from wsurv.core.memory import check_dense, check_sparse
from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import LARGEST, Column, Gaps, examples, gaps_in, read_column
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.levels import not_numbers
from wsurv.inputs.columns.lookup import read_expression
from wsurv.inputs.columns.table import Table, count_rows, foreign_frame
from wsurv.inputs.faults import Faults
from wsurv.inputs.formula.code import Term
from wsurv.inputs.formula.syntax import right_hand_side


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariates:
    """What was passed as `role`, on all rows of a table. No term is computed yet."""

    role: str
    # The names of the caller's columns in use; none if they came without names.
    columns: tuple[str, ...]
    gaps: Gaps
    # Whether the terms were named in the table, and not passed as values.
    from_table: bool = False

    def all_missing(self, positions: Ints) -> Ints:
        """Return those of `positions` at which every column is missing."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms(Covariates):
    """Products of columns and expressions."""

    terms: Sequence[Term]
    factors: Mapping[str, Expression]
    # A formula reads booleans as two levels, as patsy does; a list of columns as 0 and 1.
    is_formula: bool
    given_sparse: bool

    def all_missing(self, positions: Ints) -> Ints:
        missing = (x.missing for factor in self.factors.values() for x in factor.inputs.values())
        return functools.reduce(np.intersect1d, missing, positions)


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix(Covariates):
    """Numerical columns; `values` may be the caller's own array."""

    values: Any
    # Whether every value is present and finite.
    is_clean: bool

    def all_missing(self, positions: Ints) -> Ints:
        values = self.values[positions]
        return positions[np.asarray((values != values).sum(axis=1)).ravel() == values.shape[1]]


def read_covariates(
    given: Any, role: str, table: Table, env: patsy.EvalEnvironment, faults: Faults
) -> Covariates:
    """Read terms that name the table's columns, or that bring their own values.

    A name that cannot be read is left out and goes to `faults`, so that the rest can be checked.
    """
    if isinstance(given, str) and given not in table.places:
        return from_terms(right_hand_side(given, role), role, table, env, faults)
    if isinstance(given, str) or are_names(given):
        columns = faults.each(table.column, [given] if isinstance(given, str) else _distinct(given))
        return _main_effects(list(columns.values()), role, from_table=True)
    if isinstance(given, set | frozenset):
        raise DataError(f"{role} is a set, whose order changes between runs. Pass a list.")
    return from_values(given, role, table)


def are_names(given: Any) -> bool:
    """Whether `given` lists names of columns, and does not hold values."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and all(isinstance(x, str) for x in given)
    if isinstance(given, list | tuple):
        return not any(isinstance(x, list | np.ndarray) for x in given)
    return isinstance(given, pd.Index | KeysView)


def likely_names(given: Any) -> list[Any]:
    """Guess, before any data are read, which columns make up the terms. It raises no error."""
    if isinstance(given, str):
        return [name.strip() for name in given.split("+")]
    return list(given) if are_names(given) else []


def _distinct(names: Any) -> list[Any]:
    try:
        return list(dict.fromkeys(names))
    except TypeError:
        raise DataError("A list of terms must hold only the names of columns.") from None


def from_terms(
    terms: Sequence[Term], role: str, table: Table, env: patsy.EvalEnvironment, faults: Faults
) -> Covariates:
    """Read the parsed terms of a formula."""
    codes = dict.fromkeys(code for term in terms for code in term)
    factors = faults.each(lambda code: read_expression(code, table, env), codes)
    terms = [term for term in terms if all(code in factors for code in term)]
    return _terms(terms, factors, role, is_formula=True, from_table=True)


def from_values(given: Any, role: str, table: Table) -> Covariates:
    """Read a frame, a Series, an array, nested lists or a sparse matrix."""
    order = table.order_of(given, count_rows(given, role), role)
    values = foreign_frame(given)
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if not isinstance(values, pd.DataFrame):
        matrix = _sparse(values, role) if sparse.issparse(values) else _dense(values, role)
        return _matrix(matrix, (), role)
    named = not values.columns.equals(pd.RangeIndex(values.shape[1]))
    names = tuple(map(str, values.columns)) if named else numbered(values.shape[1])
    if all(isinstance(x, np.dtype) and x.kind in "biuf" for x in set(values.dtypes)):
        _check_names(names, role)
        check_dense(*values.shape)
        matrix = values.to_numpy(dtype=np.float64)
        return _matrix(matrix if order is None else matrix[order], names if named else (), role)
    columns = [read_column(values.iloc[:, j], name) for j, name in enumerate(names)]
    if order is not None:
        columns = [column.take(order) for column in columns]
    return _main_effects(columns, role, from_table=False)


def _main_effects(columns: Sequence[Column], role: str, from_table: bool) -> Terms:
    _check_names([column.name for column in columns], role)
    factors = {column.name: Expression.of(column) for column in columns}
    return _terms([(x,) for x in factors], factors, role, is_formula=False, from_table=from_table)


def _terms(
    terms: Sequence[Term], factors: Mapping[str, Expression], role: str, **flags: bool
) -> Terms:
    inputs = [column for factor in factors.values() for column in factor.inputs.values()]
    flags["given_sparse"] = any(column.is_sparse for column in inputs)
    columns, gaps = tuple(dict.fromkeys(x.name for x in inputs)), _merged(gaps_in(inputs), role)
    return Terms(role=role, columns=columns, gaps=gaps, terms=terms, factors=factors, **flags)


def _matrix(values: Any, columns: tuple[str, ...], role: str) -> Matrix:
    if all_finite(values):
        return Matrix(role=role, columns=columns, gaps=[], values=values, is_clean=True)
    if sparse.issparse(values):
        stored = np.flatnonzero(np.isnan(values.data))
        found = np.split(values.indices[stored], np.searchsorted(stored, values.indptr[1:-1]))
    else:
        found = [np.flatnonzero(column) for column in np.isnan(values).T]
    names = columns or numbered(values.shape[1])
    gaps = _merged([(name, found[j]) for j, name in enumerate(names) if len(found[j])], role)
    return Matrix(role=role, columns=columns, gaps=gaps, values=values, is_clean=False)


def _merged(gaps: Gaps, role: str) -> Gaps:
    """Count many columns as one if all lack the same rows, as those from `interactions` do."""
    if len(gaps) > 20 and all(np.array_equal(rows, gaps[0][1]) for _, rows in gaps):
        return [(f"{len(gaps):,} columns of {role}", gaps[0][1])]
    return gaps


def _check_names(names: Sequence[str], role: str) -> None:
    if len(set(names)) < len(names):
        repeated = [
            name for name, again in zip(names, pd.Index(names).duplicated(), strict=True) if again
        ]
        raise DataError(f"{role} has several columns named {examples(repeated)}. Rename them.")


def numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def all_finite(matrix: Any) -> bool:
    values = matrix.data if sparse.issparse(matrix) else matrix
    return not values.size or -LARGEST <= float(values.min()) <= float(values.max()) <= LARGEST


def _sparse(values: Any, role: str) -> Any:
    if values.dtype.kind not in "biuf" or values.ndim != 2:
        raise DataError(f"{role} must be a two-dimensional matrix of real numbers.")
    check_sparse(values.nnz)
    matrix = sparse.csc_array(values.astype(np.float64, copy=True))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _dense(values: Any, role: str) -> Any:
    if np.ma.isMaskedArray(values):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        matrix = np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {role} differ in length.") from None
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise DataError(f"{role} must have rows and columns, but has shape {matrix.shape}.")
    check_dense(len(matrix), matrix.shape[1], "pass a sparse matrix to fit_regularized")
    if matrix.dtype.kind in "biuf":
        return matrix
    numbers = np.empty(matrix.shape, order="F")
    for j in range(matrix.shape[1]):
        column = read_column(matrix[:, j], f"x{j + 1}")
        if column.kind in ("text", "date"):
            raise not_numbers(column, f"Unless it is a DataFrame, {role}")
        numbers[:, j] = column.floats()
    return numbers
