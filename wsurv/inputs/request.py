"""Every column and term that one call names, lined up with the rows of its data."""

from collections.abc import KeysView, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from wsurv._typing import Ints
from wsurv.core.copies import GracePeriod, SequentialTrials
from wsurv.core.follow_up import ANY_CENSORING, LAPSE, StoppingKind, Timing, Why
from wsurv.core.memory import check_dense, check_sparse
from wsurv.core.options import choose
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.columns import LARGEST, Column, Gaps, examples, gaps_in, read_column
from wsurv.inputs.conditions import read_condition
from wsurv.inputs.expressions import Expression, read_expression
from wsurv.inputs.formula import Term, model_parts, parse_python, right_hand_side
from wsurv.inputs.levels import not_numbers
from wsurv.inputs.table import DataTable, common_rows, count_rows, foreign_frame

# The options that are each a column, or values beside the data.
_OPTIONS = ("id", "weights", "sampling_weights", "cluster", "sampling_strata")


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariates:
    """The terms passed to the argument `role`, for all rows of a table. None is computed yet."""

    role: str
    # The names of the caller's columns in use; none if they came without names.
    columns: tuple[str, ...]
    gaps: Gaps
    # Whether the caller named columns of the table, as opposed to passing the values themselves.
    from_table: bool = False

    def all_missing(self, positions: Ints) -> Ints:
        """Return those of `positions` at which every column is missing."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, kw_only=True)
class Terms(Covariates):
    """Terms that are each a column or an expression, or a product of several."""

    terms: Sequence[Term]
    factors: Mapping[str, Expression]
    # A formula reads booleans as two levels, as patsy does; a list of columns as 0 and 1.
    is_formula: bool
    given_sparse: bool

    def all_missing(self, positions: Ints) -> Ints:
        for column in (x for factor in self.factors.values() for x in factor.inputs.values()):
            positions = column.empty_among(positions)
        return positions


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
    given: Any, role: str, table: DataTable, env: patsy.EvalEnvironment, faults: Faults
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
        message = f"{role} is a set, whose order changes between runs. Pass a list."
        raise DataError(message).coded("bad_option")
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
        message = "A list of terms must hold only the names of columns."
        raise DataError(message).coded("bad_option") from None


def from_terms(
    terms: Sequence[Term], role: str, table: DataTable, env: patsy.EvalEnvironment, faults: Faults
) -> Covariates:
    """Read the parsed terms of a formula."""
    codes = dict.fromkeys(code for term in terms for code in term)
    factors = faults.each(lambda code: read_expression(code, table, env), codes)
    terms = [term for term in terms if all(code in factors for code in term)]
    return _terms(terms, factors, role, is_formula=True, from_table=True)


def from_values(given: Any, role: str, table: DataTable) -> Covariates:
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
    """Report many columns as one if all lack the same rows, as those from `interactions` do."""
    if len(gaps) > 20 and all(np.array_equal(rows, gaps[0][1]) for _, rows in gaps):
        return [(f"{len(gaps):,} columns of {role}", gaps[0][1])]
    return gaps


def _check_names(names: Sequence[str], role: str) -> None:
    if len(set(names)) < len(names):
        repeated = [
            name for name, again in zip(names, pd.Index(names).duplicated(), strict=True) if again
        ]
        message = f"{role} has several columns named {examples(repeated)}. Rename them."
        raise DataError(message).coded("repeated_column")


def numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def all_finite(matrix: Any) -> bool:
    values = matrix.data if sparse.issparse(matrix) else matrix
    return not values.size or -LARGEST <= float(values.min()) <= float(values.max()) <= LARGEST


def _sparse(values: Any, role: str) -> Any:
    if values.dtype.kind not in "biuf" or values.ndim != 2:
        message = f"{role} must be a two-dimensional matrix of real numbers."
        raise DataError(message).coded("bad_shape")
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
        raise DataError(f"The rows of {role} differ in length.").coded("bad_shape") from None
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        message = f"{role} must have rows and columns, but has shape {matrix.shape}."
        raise DataError(message).coded("bad_shape")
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


@dataclass(frozen=True, eq=False)
class Reason:
    """A reason for which follow-up may stop, with the terms that predict it.

    `marker` is the left side of its formula. If that is None, the reason is censoring of any kind.
    """

    marker: Expression | None
    terms: Covariates
    # False if follow-up is only cut short for this reason, with no weights to make up for it.
    has_model: bool = True

    @property
    def why(self) -> Why:
        """The kind and name that identify this reason, if it is one of ``censoring=``."""
        return ANY_CENSORING if self.marker is None else Why(StoppingKind.MARKED, self.marker.name)

    @property
    def name(self) -> str:
        return self.why.name


@dataclass(frozen=True, eq=False)
class Emulation:
    """The design of a target trial, with the terms of its weights over follow-up."""

    design: GracePeriod | SequentialTrials
    terms: Covariates | None
    eligible: Expression | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What the caller asked for, on all rows of `table`."""

    table: DataTable
    # "treatment", and for a sample also "time", "event" and any "entry".
    variables: Mapping[str, Expression]
    # The terms under "confounders", "censoring" and "outcome", as far as the caller gave them.
    covariates: Mapping[str, Covariates]
    # The columns of the options in `_OPTIONS` that the caller gave.
    options: Mapping[str, Column]
    treated: Any = None
    reference: Any = None
    missing: Any = "drop"
    subset: Any = None
    # The cohort of a propensity fit that is reused.
    baseline: Cohort | None = None
    # With competing events, `censored` is the status that means no event: a value, a list of
    # values, or None if nobody is censored.
    competing: bool = False
    censored: Any = 0
    start: Any = None
    horizon: Any = None
    adherence: Reason | None = None
    lapses: Timing | None = None
    censoring: tuple[Reason, ...] = ()
    arm_may_change: bool = False
    emulation: Emulation | None = None

    @property
    def has_id(self) -> bool:
        return "id" in self.options

    @property
    def counted(self) -> str:
        """The word for what messages count, as in "Dropped 3 of 50 rows"."""
        return "subjects" if self.has_id else "rows"

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return self.censoring if self.adherence is None else (self.adherence, *self.censoring)


def read_reasons(
    adherence: Any, censoring: Any, table: DataTable, env: patsy.EvalEnvironment, faults: Faults
) -> tuple[Reason | None, tuple[Reason, ...]]:
    """Return the model of ``adherence=``, and those of ``censoring=``."""

    def read(formula: Any, role: str, shape: str) -> Reason:
        marker, terms = model_parts(formula, role, shape)
        covariates = from_terms(terms, role, table, env, faults)
        return Reason(read_condition(marker, table, env), covariates)

    lapsing = None
    reasons: tuple[Reason, ...] = ()
    with faults.step():
        if _is_expression(adherence):
            lapsing = replace(read(f"{adherence} ~ 1", "adherence", ""), has_model=False)
        elif adherence is not None:
            lapsing = read(adherence, "adherence", "'on_treatment ~ age + lab'")
    with faults.step():
        formulas = censoring if isinstance(censoring, list | tuple) else [censoring]
        if any(isinstance(x, str) and "~" in x.lstrip(" ~") for x in formulas):
            named = tuple(read(x, "censoring", "'switched ~ age + lab'") for x in formulas)
            if len({LAPSE.name, *(x.name for x in named)}) <= len(named):
                raise DataError(
                    "Each model in censoring= needs a left side of its own, not called adherence."
                ).coded("bad_formula")
            reasons = named
        elif censoring is not None:
            reasons = (Reason(None, read_covariates(censoring, "censoring", table, env, faults)),)
    return lapsing, reasons


def _is_expression(text: Any) -> bool:
    """Whether `text` is an expression alone, and not a formula. In Python, a ~ b does not parse."""
    if not isinstance(text, str) or text.lstrip().startswith("~"):
        return False
    try:
        parse_python(text)
    except DataError:
        return "~" not in text and bool(text.strip())
    return True


def read_lapses(lapses: Any, adherence: Any) -> Timing | None:
    """Read ``lapses=``, which belongs to a model of `adherence`."""
    if lapses is None:
        return None
    if adherence is None:
        raise DataError(
            "lapses= says when subjects can leave the protocol, so it needs adherence=, as in "
            'adherence="kept ~ age + lab".'
        ).coded("bad_option")
    return Timing(choose("lapses", lapses, [timing.value for timing in Timing]))


def read_request(
    table: DataTable,
    variables: Mapping[str, Expression],
    covariates: Mapping[str, Covariates],
    faults: Faults,
    **options: Any,
) -> Request:
    """Return the request. Options in `_OPTIONS` are read as columns, and the rest passed on."""
    given = given_only(**{role: options.pop(role, None) for role in _OPTIONS})

    def read(role: str) -> Column:
        value = given[role]
        if isinstance(value, str) and value in table.index.names and value not in table.places:
            return read_column(table.index.get_level_values(value), value)
        if isinstance(value, str) or (type(value) is int and value in table.places):
            return table.column(value)
        count_rows(value, role)
        return table.beside(value, name_of(value, role) if role == "id" else role)

    columns = faults.each(read, given)
    if "id" in given and faults.errors:
        # Nothing more can be checked before the rows are sorted into subjects.
        faults.raise_any()
    return Request(
        table=table, variables=variables, covariates=covariates, options=columns, **options
    )


def array_request(
    variables: dict[str, Any], terms: dict[str, Any], options: dict[str, Any]
) -> Request:
    """Line up separate arrays. Terms of "1" stand for an intercept alone."""
    matrices = {k: x for k, x in terms.items() if not (isinstance(x, str) and x.strip() == "1")}
    table = common_rows(variables | matrices | given_only(**{x: options.get(x) for x in _OPTIONS}))
    none = np.empty((len(table), 0))
    covariates = {
        "confounders" if role == "exog" else role: from_values(
            matrices.get(role, none), "censoring" if role == "stopping" else role, table
        )
        for role in terms
    }
    reasons = (Reason(None, covariates.pop("stopping")),) if "stopping" in terms else ()
    columns = {x: Expression.of(table.beside(y, name_of(y, x))) for x, y in variables.items()}
    with Faults() as faults:
        return replace(
            read_request(table, columns, covariates, faults, **options), censoring=reasons
        )


def name_of(values: Any, default: str) -> str:
    """Return the name of a Series, if it has one."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


def given_only(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}
