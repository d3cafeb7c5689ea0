"""The design of a fit from its covariates, and the same terms computed again on new rows."""

import copy
import functools
import importlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy import sparse

from wsurv._typing import Floats
from wsurv.core.design import Design, dense_column
from wsurv.core.labels import factors_of
from wsurv.core.memory import check_dense
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.columns import Column, check_finite, examples, gaps_in, incomplete
from wsurv.inputs.expressions import Expression, read_expression
from wsurv.inputs.formula import Term
from wsurv.inputs.levels import Levels, find_levels, not_numbers
from wsurv.inputs.request import Covariates, Matrix, Terms, all_finite, numbered
from wsurv.inputs.table import DataTable, Rows, read_table
from wsurv.inputs.terms import Coding, Factor, factor_of, multiply_out, omitted_levels


def build_design(
    covariates: Covariates, rows: Rows, keep_constant: bool = False
) -> tuple[Design, Coding]:
    """Return the design on complete `rows`, without an intercept that the caller added."""
    if isinstance(covariates, Terms):
        design, coding = _from_terms(covariates, rows)
    else:
        assert isinstance(covariates, Matrix)
        design, coding = _from_matrix(covariates, rows), Coding()
    if not (isinstance(covariates, Terms) and covariates.is_formula):
        coding = replace(coding, derived=_ready_made_products(design))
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
    design, names = multiply_out(given.terms, factors, len(rows), given.given_sparse)
    term_of = {name: ":".join(term) for term, own in names.items() for name in own}
    design = replace(design, recipe=Recipe.of(given, factors, rows), term_of=term_of)
    return design, _coding(given, factors, names)


def _coding(given: Terms, factors: Mapping[str, Factor], names: Mapping[Term, list[str]]) -> Coding:
    """Keep what a balance table needs to show every level. `names` has each term's columns."""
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
    made_from: dict[str, frozenset[str]] = {}
    derived: list[str] = []
    for term, columns in names.items():
        first, *rest = (given.factors[code] for code in term)
        made_from |= dict.fromkeys(columns, first.columns.union(*(x.columns for x in rest)))
        derived += columns if rest or first.whole_column is None else []
    return Coding(whole, omitted, slice(None), made_from, frozenset(derived), given.from_table)


def _ready_made_products(design: Design) -> frozenset[str]:
    """Find the columns that the caller computed as products of others, as `interactions` does.

    A name such as ``LDL:HDL`` may also be that of a ratio, so the first rows must confirm it.
    """
    factors = {name: list(factors_of(name)) for name in design.names if ":" in name}
    if not factors:
        return frozenset()
    head, places = design.matrix[:200], {name: j for j, name in enumerate(design.names)}

    def is_product(name: str, parts: list[str]) -> bool:
        if len(parts) == 1 or any(x not in places for x in parts):
            return False
        own, *others = (dense_column(head, places[x]) for x in (name, *parts))
        with np.errstate(all="ignore"):
            return np.allclose(own, np.prod(others, axis=0), rtol=1e-3, atol=0)

    return frozenset(name for name, parts in factors.items() if is_product(name, parts))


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


@dataclass(frozen=True, eq=False)
class _Fitted:
    """What is remembered of one factor."""

    # The columns that it is made from.
    columns: tuple[str, ...]
    # Its levels; None for numbers.
    labels: tuple[Any, ...] | None
    # For an expression: the caller's functions and variables, the caller's modules by their full
    # names, and a checksum of its values in the fit. A plain column has no checksum.
    names: Mapping[str, Any]
    modules: Mapping[str, str]
    checksum: Floats | None


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a design was made from columns.

    An expression is evaluated on the fit's rows and the new ones together, while ``center``,
    ``bs`` and their like learn from the fit's rows alone. If the fit's own values then change,
    as under ``I(age - age.mean())``, the expression has no fixed meaning and is refused.
    """

    terms: Sequence[Term]
    factors: Mapping[str, _Fitted]
    is_formula: bool
    # The fit's rows of the columns that expressions use.
    inputs: Mapping[str, Column]

    @classmethod
    def of(cls, terms: Terms, factors: Mapping[str, Factor], rows: Rows) -> "Recipe":
        """Return the recipe of `terms`, whose `factors` were computed on `rows`."""
        coded = [x for x in terms.factors.values() if x.code is not None]
        inputs = {column.name: column for x in coded for column in x.inputs.values()}
        return cls(
            terms.terms,
            {code: _remember(terms.factors[code], factor) for code, factor in factors.items()},
            terms.is_formula,
            {name: rows.of(column) for name, column in inputs.items()},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        # A formula may call a function that cannot be stored, or that is gone when the results
        # are loaded. They then come back without their recipe.
        try:
            return _restore, (pickle.dumps(vars(self)),)
        except Exception:
            return _restore, (b"",)

    @property
    def columns(self) -> list[str]:
        """The columns that new data must have."""
        return list(dict.fromkeys(name for x in self.factors.values() for name in x.columns))

    def build(self, data: pd.DataFrame, names: Sequence[str]) -> Floats:
        """Return the terms `names` for each row of `data`; NaN where an input is missing."""
        table = read_table(data.rename(columns=str)[self.columns])
        columns = {name: table.column(name) for name in self.columns}
        gaps, _ = incomplete(gaps_in(columns.values()), np.ones(len(table), dtype=bool))
        matrix = np.full((len(table), len(names)), np.nan)
        if not gaps.all():
            rows = Rows(table, np.flatnonzero(~gaps))
            columns = {name: rows.of(column) for name, column in columns.items()}
            factors = {code: self._factor(code, columns) for code in self.factors}
            design, _ = multiply_out(self.terms, factors, len(rows), given_sparse=False)
            places = {name: j for j, name in enumerate(design.names)}
            chosen = design.select(np.array([places[name] for name in names], dtype=int))
            matrix[rows.positions] = chosen.with_intercept()[:, 1:]
        return matrix

    def _factor(self, code: str, columns: Mapping[str, Column]) -> Factor:
        fitted = self.factors[code]
        if fitted.checksum is not None:
            return self._evaluate(code, columns)
        column = columns[fitted.columns[0]].decoded()
        if fitted.labels is not None:
            return _coded_as_fitted(find_levels(column), fitted.labels)
        return [_numbers(column).floats()]

    def _evaluate(self, code: str, columns: Mapping[str, Column]) -> Factor:
        fitted = self.factors[code]
        assert fitted.checksum is not None
        if not fitted.columns:
            message = f"{code} is made from no column, so it has no value on new rows."
            raise DataError(message).coded("new_rows")
        frame = pd.DataFrame({x: _joined(self.inputs[x], columns[x]) for x in fitted.columns})
        nobs = len(self.inputs[fitted.columns[0]].values)
        table = DataTable(frame.index, False, frame)
        modules = {name: importlib.import_module(x) for name, x in fitted.modules.items()}
        expression = read_expression(code, table, patsy.EvalEnvironment([modules, fitted.names]))
        names = {key: _learning_from(nobs, value) for key, value in expression.names.items()}
        rows = Rows(table, np.arange(len(table)))
        factor = factor_of(replace(expression, names=names), rows, self.is_formula)

        if isinstance(factor, Levels):
            now = _checksum([factor.among(fitted.labels or ())[:nobs]])
        else:
            now = _checksum([np.asarray(x)[:nobs] for x in factor])
        size = np.abs(fitted.checksum).max(axis=0)
        if now.shape != fitted.checksum.shape or (abs(now - fitted.checksum) > 1e-11 * size).any():
            raise DataError(
                f"{code} cannot be carried over to new rows, since its value in one row depends "
                "on the other rows, or on something that has changed since the fit. Use "
                "center(), standardize() or fixed cut points, or make it a column of the data."
            ).coded("new_rows")
        if isinstance(factor, Levels):
            return _coded_as_fitted(replace(factor, codes=factor.codes[nobs:]), fitted.labels or ())
        return [np.asarray(x)[nobs:] for x in factor]


def _restore(stored: bytes) -> Recipe | None:
    try:
        return Recipe(**pickle.loads(stored))
    except Exception:
        return None


def _remember(expression: Expression, factor: Factor) -> _Fitted:
    columns = tuple(dict.fromkeys(x.name for x in expression.inputs.values()))
    labels = factor.labels if isinstance(factor, Levels) else None
    if expression.code is None:
        return _Fitted(columns, labels, {}, {}, None)
    names = {key.removeprefix("_call_"): value for key, value in expression.names.items()}
    modules = {key: x.__name__ for key, x in names.items() if isinstance(x, ModuleType)}
    kept = {
        key: value
        for key, value in names.items()
        if key not in (*modules, *columns) and not _is_built_in(key, value)
    }
    checksum = _checksum([factor.codes] if isinstance(factor, Levels) else factor)
    return _Fitted(columns, labels, kept, modules, checksum)


def _is_built_in(name: str, value: Any) -> bool:
    """Whether any formula finds `value` under `name`, so that it need not be stored."""
    if name in patsy.builtins.__all__:
        return value is getattr(patsy.builtins, name)
    return getattr(value, "__module__", None) == read_expression.__module__


def _checksum(columns: Sequence[Any]) -> Floats:
    """Return two weighted sums for each column: of its values, and of their absolute values."""
    weights = 1.0 + np.arange(len(columns[0])) * 0.6180339887 % 1
    return np.array([(weights @ x, weights @ np.abs(x)) for x in map(np.asarray, columns)]).T


def _numbers(column: Column) -> Column:
    if column.kind in ("text", "date"):
        raise not_numbers(column, f"As in the fit, {column.name}")
    return column


def _joined(fitted: Column, new: Column) -> pd.Series:
    """Return the fit's values of a column followed by the new ones, in the fit's dtype."""
    new = new.decoded()
    if fitted.kind in ("number", "boolean"):
        new = _numbers(new)
    before, after = (
        pd.Series(np.asarray(x.values) if x.is_sparse else x.values) for x in (fitted, new)
    )
    if fitted.kind == "category":
        unseen = after[~after.isin(before.cat.categories)]
        if len(unseen):
            raise _unseen(new.name, unseen, before.cat.categories)
        after = after.astype(before.dtype)
    elif {fitted.kind, new.kind} == {"number", "boolean"}:
        exact = after.astype(before.dtype)
        after = exact if (exact == after).all() else after
    return pd.concat([before, after], ignore_index=True)


def _learning_from(nobs: int, function: Any) -> Any:
    """Make one of patsy's stateful transforms learn from the first `nobs` rows only."""
    transform = getattr(function, "__patsy_stateful_transform__", None)
    return function if transform is None else functools.partial(_transform, transform, nobs)


def _transform(kind: Callable[[], Any], nobs: int, /, *args: Any, **kwargs: Any) -> Any:
    def head(value: Any) -> Any:
        return value[:nobs] if np.ndim(value) and len(value) > nobs else value

    transform = kind()
    transform.memorize_chunk(*map(head, args), **{key: head(x) for key, x in kwargs.items()})
    transform.memorize_finish()
    return transform.transform(*args, **kwargs)


def _coded_as_fitted(levels: Levels, labels: tuple[Any, ...]) -> Levels:
    """Code `levels` by the fit's `labels`."""
    codes = levels.among(labels)
    if (codes < 0).any():
        raise _unseen(levels.name, [levels.labels[j] for j in levels.codes[codes < 0]], labels)
    return replace(levels, codes=codes, labels=labels)


def _unseen(name: str, values: Any, labels: Any) -> DataError:
    return DataError(
        f"{name} has levels that the fit did not see: {examples(values)}. It saw "
        f"{examples(labels, 8)}. Recode those rows, or leave them out."
    ).coded("new_rows")
