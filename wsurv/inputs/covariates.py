"""Covariates in any form: a right-hand side, column names, a frame or a matrix."""

from collections.abc import KeysView, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.exceptions import DataError
from wsurv.inputs.columns import LARGEST, Column, check_finite, examples, read_column
from wsurv.inputs.design import Design
from wsurv.inputs.every_level import Coding
from wsurv.inputs.expressions import Expression
from wsurv.inputs.faults import Faults
from wsurv.inputs.formulas import Term, right_hand_side
from wsurv.inputs.levels import not_numbers
from wsurv.inputs.memory import check_dense, check_sparse
from wsurv.inputs.names import read_expression
from wsurv.inputs.recipe import Recipe
from wsurv.inputs.rows import Rows
from wsurv.inputs.table import Table, count_rows, foreign_frame
from wsurv.inputs.terms import Terms, multiply_out


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numerical columns on the rows of a table; `values` may be the caller's own array."""

    values: Any
    names: tuple[str, ...]
    # Whether every value is present and finite.
    is_clean: bool

    def gaps(self) -> list[tuple[str, Ints]]:
        if self.is_clean:
            return []
        if sparse.issparse(self.values):
            stored = np.flatnonzero(np.isnan(self.values.data))
            cuts = np.searchsorted(stored, self.values.indptr[1:-1])
            found = np.split(self.values.indices[stored], cuts)
        else:
            found = [np.flatnonzero(column) for column in np.isnan(self.values).T]
        return [(name, x) for name, x in zip(self.names, found, strict=True) if len(x)]

    def build(self, rows: Rows) -> Design:
        if sparse.issparse(self.values):
            matrix = self.values if rows.whole else self.values[rows.positions]
            matrix.sort_indices()
        elif rows.whole:
            matrix = np.array(self.values, dtype=np.float64)
        else:
            matrix = self.values[rows.positions].astype(np.float64, copy=False)
        if not self.is_clean and not _is_clean(matrix):
            with Faults() as faults:
                for j, name in enumerate(self.names):
                    with faults.step():
                        check_finite(dense_column(matrix, j), name)
        return Design(matrix, self.names)


@dataclass(frozen=True, eq=False)
class Covariates:
    """The terms passed as `role`, lined up with a table."""

    role: str
    content: Terms | Matrix
    # Whether the terms were named in the table, and not passed as values.
    from_table: bool
    # Whether the names are the caller's, and not x1, x2, ...
    named: bool = True

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the caller's columns in use."""
        if isinstance(self.content, Terms):
            return self.content.columns
        return self.content.names if self.named else ()

    def gaps(self) -> list[tuple[str, Ints]]:
        gaps = self.content.gaps()
        if len(gaps) > 20 and all(np.array_equal(rows, gaps[0][1]) for _, rows in gaps):
            return [(f"{len(gaps):,} columns of {self.role}", gaps[0][1])]
        return gaps

    def build(self, rows: Rows, keep_constant: bool = False) -> tuple[Design, Coding]:
        """Return the design on complete `rows`, without an intercept that the caller added."""
        content = self.content
        if isinstance(content, Terms):
            factors = content.evaluate(rows)
            design, names = multiply_out(content.terms, factors, len(rows), content.given_sparse)
            design = replace(design, recipe=Recipe.of(content, factors, rows))
            coding = content.coding(factors, names)
        else:
            design, coding = content.build(rows), Coding()
        if keep_constant or self.from_table or (intercept := _find_intercept(design)) is None:
            return design, coding
        design = design.select(np.delete(np.arange(len(design.names)), intercept))
        return design if self.named else Design(design.matrix, _numbered(len(design.names))), coding


def read_covariates(
    given: Any, role: str, table: Table, env: patsy.EvalEnvironment, faults: Faults
) -> Covariates:
    """Read terms that name the table's columns, or that bring their own values.

    A name that cannot be read is left out and goes to `faults`, so that the rest can be checked.
    """
    if isinstance(given, str) and given not in table.places:
        return from_terms(right_hand_side(given, role), role, table, env, faults)
    if isinstance(given, str) or are_names(given):
        columns = []
        for name in [given] if isinstance(given, str) else _distinct(given):
            with faults.step():
                columns.append(table.column(name))
        return Covariates(role, _plain_terms(columns, role), from_table=True)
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


def _distinct(names: Any) -> list[Any]:
    try:
        return list(dict.fromkeys(names))
    except TypeError:
        raise DataError("A list of terms must hold only the names of columns.") from None


def from_terms(
    terms: Sequence[Term], role: str, table: Table, env: patsy.EvalEnvironment, faults: Faults
) -> Covariates:
    """Read the parsed terms of a formula."""
    factors = {}
    for code in dict.fromkeys(code for term in terms for code in term):
        with faults.step():
            factors[code] = read_expression(code, table, env)
    terms = [term for term in terms if all(code in factors for code in term)]
    return Covariates(role, Terms(terms, factors, is_formula=True), from_table=True)


def from_values(given: Any, role: str, table: Table) -> Covariates:
    """Read a frame, a Series, an array, nested lists or a sparse matrix."""
    order = table.order_of(given, count_rows(given, role), role)
    values = foreign_frame(given)
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if not isinstance(values, pd.DataFrame):
        matrix = _sparse(values, role) if sparse.issparse(values) else _dense(values, role)
        return Covariates(role, _matrix(matrix, _numbered(matrix.shape[1])), False, named=False)
    named = not values.columns.equals(pd.RangeIndex(values.shape[1]))
    names = tuple(map(str, values.columns)) if named else _numbered(values.shape[1])
    if all(isinstance(x, np.dtype) and x.kind in "biuf" for x in set(values.dtypes)):
        _check_names(names, role)
        check_dense(*values.shape)
        matrix = values.to_numpy(dtype=np.float64)
        content = _matrix(matrix if order is None else matrix[order], names)
        return Covariates(role, content, from_table=False, named=named)
    columns = [read_column(values.iloc[:, j], name) for j, name in enumerate(names)]
    if order is not None:
        columns = [column.take(order) for column in columns]
    return Covariates(role, _plain_terms(columns, role), from_table=False)


def _plain_terms(columns: Sequence[Column], role: str) -> Terms:
    _check_names([column.name for column in columns], role)
    factors = {column.name: Expression.of(column) for column in columns}
    return Terms([(name,) for name in factors], factors, is_formula=False)


def _check_names(names: Sequence[str], role: str) -> None:
    if len(set(names)) < len(names):
        repeated = [
            name for name, again in zip(names, pd.Index(names).duplicated(), strict=True) if again
        ]
        raise DataError(f"{role} has several columns named {examples(repeated)}. Rename them.")


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def _matrix(values: Any, names: tuple[str, ...]) -> Matrix:
    return Matrix(values, names, _is_clean(values))


def _is_clean(matrix: Any) -> bool:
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


def dense_column(matrix: Any, j: int) -> Floats:
    """Return column `j` of an array, or of a ``csc_array`` without repeated entries."""
    if not sparse.issparse(matrix):
        return matrix[:, j]
    stored = slice(matrix.indptr[j], matrix.indptr[j + 1])
    column = np.zeros(matrix.shape[0])
    column[matrix.indices[stored]] = matrix.data[stored]
    return column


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
