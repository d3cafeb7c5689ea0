"""One Python expression of a formula: what its names stand for, and its value on complete rows."""

import ast
import builtins
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from wsurv._typing import Bools
from wsurv.core.notes import warn
from wsurv.exceptions import DataError, caller_depth
from wsurv.inputs.columns import Column, Gaps, decode, examples, gaps_in, quoted, read_column
from wsurv.inputs.formula import GROUPINGS, grouping_advice, parse_python
from wsurv.inputs.levels import (
    MOST_IMPLIED_LEVELS,
    check_missing_marks,
    find_levels,
    fold,
    fold_number,
    look_alikes,
    misspellings,
    odd_ones,
    slips_note,
    sorts_wrongly,
)
from wsurv.inputs.table import DataTable, Rows

# What C() returns.
Declared: Any = type(patsy.builtins.C(None))
_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_ABSENT = object()
# Functions that test for missing values or fill them in. In a formula they would never see one,
# because incomplete rows are dropped first.
_READS_MISSING = frozenset(
    {"isna", "isnull", "isnan", "isnat", "notna", "notnull"}
    | {"fillna", "combine_first", "nan_to_num", "fmin", "fmax"}
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A comparison in an expression. It tests equality, or with `by_order` which is larger."""

    key: str
    by_order: bool
    # What the input is compared with; empty unless that is known before the code runs.
    constants: tuple[Any, ...]
    # The key of another input, if it is compared with that.
    other: str | None = None

    def check(self, code: str, column: Column) -> None:
        """Refuse a comparison that would go wrong silently, as that of "Drug " with "Drug"."""
        kind = column.decoded().kind
        if kind in ("number", "boolean") and any(isinstance(x, str) for x in self.constants):
            message = f"{code} compares the numbers in {column.name} with text."
            raise DataError(message).coded("bad_comparison")
        if kind != "text":
            return
        labels = find_levels(column).labels
        asked = set(self.constants)
        others = [x for x in labels if x not in asked]
        check_missing_marks(column.name, others)
        if self.by_order:
            self._check_order(code, column, labels)
            return
        folded = {fold(str(x)) for x in asked}
        near = [x for x in others if fold(str(x)) in folded]
        if not near and any(not isinstance(x, str) for x in asked.difference(labels)):
            near = list(odd_ones([x for x in labels if isinstance(x, str)]))
        if near:
            texts = [x for x in (*self.constants, *near) if isinstance(x, str)]
            advice = ", or convert numbers with pd.to_numeric."
            if alike := look_alikes(column.name, texts):
                advice = f". {alike}"
            raise DataError(
                f"{code} compares {column.name} with {examples(self.constants)}, which does not "
                f"equal its text {examples(near)}. Compare with the exact text{advice}"
            ).coded("bad_comparison")

    def _check_order(self, code: str, column: Column, labels: tuple[Any, ...]) -> None:
        if column.kind == "category" and column.values.ordered:
            levels = column.values.categories
            if unknown := [x for x in self.constants if x not in list(levels)]:
                raise DataError(
                    f"{code} compares {column.name} with {examples(unknown)}, which is not among "
                    f"its ordered levels: {examples(levels, 8)}. Compare with one of those."
                ).coded("bad_comparison")
        elif column.kind == "category" or sorts_wrongly(labels):
            raise DataError(
                f"{code} would compare the text in {column.name} alphabetically: "
                f"{examples(odd_ones(labels))}. Convert it with pd.to_numeric or pd.to_datetime, "
                "or give its levels an order with pd.Categorical(..., categories=[...], "
                "ordered=True)."
            ).coded("bad_comparison")


def _unequal_pairs(one: Column, other: Column) -> list[tuple[Any, Any]]:
    """List the distinct pairs of unequal labels that two columns have in the same row."""
    left, right = find_levels(one), find_levels(other)
    size = len(right.labels)
    cells = np.unique(left.codes.astype(np.int64) * size + right.codes)
    pairs = ((left.labels[cell // size], right.labels[cell % size]) for cell in cells)
    return [(x, y) for x, y in pairs if x != y]


def _check_columns(code: str, one: Column, other: Column) -> None:
    """Refuse a test of two columns for equality, if they write the same value in two ways."""
    if "text" not in (one.decoded().kind, other.decoded().kind):
        return
    pairs = _unequal_pairs(one, other)
    if near := [x for x in pairs if fold_number(str(x[0])) == fold_number(str(x[1]))]:
        advice = look_alikes(one.name, [x for pair in near for x in pair], fold_number)
        raise DataError(
            f"{code} takes {near[0][0]!r} in {one.name} for another value than {near[0][1]!r} in "
            f"{other.name}. {advice} Do the same with {other.name}."
        ).coded("look_alike_labels")


def constants_in(value: Any) -> tuple[Any, ...]:
    """Return the numbers and text in a single value or a collection."""
    values = value if isinstance(value, list | tuple | set | frozenset | range) else [value]
    return tuple(x for x in values if isinstance(x, str | bytes | int | float | np.number))


@dataclass(frozen=True, eq=False)
class Expression:
    """One value per row, computed by `code` from `inputs`. With no `code`, it is one column."""

    name: str
    inputs: Mapping[str, Column]
    code: Any = None
    names: Mapping[str, Any] = field(default_factory=dict)
    comparisons: Sequence[Comparison] = ()

    @classmethod
    def of(cls, column: Column) -> "Expression":
        return cls(column.name, {"": column})

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column.name for column in self.inputs.values())

    @property
    def written(self) -> str:
        """The expression as a formula would have it."""
        return quoted(self.name) if self.code is None else self.name

    @property
    def whole_column(self) -> str | None:
        """The column's name if the expression is just that column or ``C(column)``, else None."""
        name = next(iter(self.columns), "")
        declared = self.name.startswith((f"C({quoted(name)})", f"C({quoted(name)},"))
        return name if self.code is None or declared else None

    @property
    def gaps(self) -> Gaps:
        return gaps_in(self.inputs.values())

    def known(self, n_rows: int) -> Bools:
        """Mark the rows of the table in which every input is present."""
        known = np.ones(n_rows, dtype=bool)
        for column in self.inputs.values():
            known[column.missing] = False
        return known

    def column(self, rows: Rows) -> Column:
        """Return the value on complete `rows` as one column, in the order of any ``levels=``."""
        value = self.evaluate(rows)
        if not isinstance(value, Declared):
            return self.as_column(value, rows)
        column = self.as_column(value.data, rows)
        if value.levels is None:
            return column
        levels = find_levels(column).as_listed(value.levels)
        categories = pd.Index(levels.labels, tupleize_cols=False)
        return self.as_column(pd.Categorical.from_codes(levels.codes, categories), rows)

    def evaluate(self, rows: Rows) -> Any:
        """Return the value on complete `rows`: a `Column`, or whatever the code gives."""
        inputs = {key: rows.of(column) for key, column in self.inputs.items()}
        if self.code is None:
            return next(iter(inputs.values()))
        for comparison in self.comparisons:
            comparison.check(self.name, inputs[comparison.key])
            if comparison.other is not None and not comparison.by_order:
                _check_columns(self.name, inputs[comparison.key], inputs[comparison.other])
        # Integers overflow silently, so they are passed as floats, unless the code turns them into
        # text. If the code fails, try again with integers as they are and categories as plain
        # values.
        errors = []
        for plain in (False, True):
            exact = plain or "str" in self.code.co_names or "str" in self.code.co_consts
            series = {
                key: _series(column.decoded() if plain else column, rows.index, exact)
                for key, column in inputs.items()
            }
            try:
                # Not warnings.catch_warnings: its filters are shared by all threads.
                with np.errstate(all="ignore"):
                    return eval(self.code, {**self.names, **series})
            except MemoryError:
                raise
            except Exception as error:
                errors.append(error)
        texts = [
            f" {column.name} holds text ({examples(odd_ones(column.values))}); convert any "
            "numbers in it with pd.to_numeric, and dates with pd.to_datetime."
            for column in inputs.values()
            if column.kind == "text"
        ]
        raise DataError(
            f"{self.name} cannot be evaluated: {type(errors[0]).__name__}: "
            f"{str(errors[0]).rstrip('.')}.{''.join(texts)}"
        ).coded("bad_expression") from errors[0]

    def warn_of_slips(self, rows: Rows) -> None:
        """Warn of rare text, such as "Durg", that is compared with the "Drug" that it resembles."""
        for test in self.comparisons:
            column = rows.of(self.inputs[test.key])
            if test.by_order or column.decoded().kind != "text":
                continue
            levels = find_levels(column)
            found = misspellings(levels) if len(levels.labels) <= MOST_IMPLIED_LEVELS else {}
            pairs = [(x, y) for x in found if x not in test.constants for y in test.constants]
            if found and test.other is not None:
                pairs = _unequal_pairs(column, rows.of(self.inputs[test.other]))
            if slips := {x: y for x, y in found.items() if (x, y) in pairs}:
                warn(slips_note(levels, slips, "column", f"another value in {self.name}"))

    def as_column(self, value: Any, rows: Rows) -> Column:
        """Check that a result of the code has one value for each of `rows`."""
        if isinstance(value, Column):
            return value
        column = replace(read_column(value, self.name), computed=True)
        if len(column.values) != len(rows):
            raise DataError(
                f"{self.name} gives {len(column.values):,} values for {len(rows):,} rows. "
                "Make every variable in it a column of the data."
            ).coded("bad_shape")
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(rows.index):
            raise DataError(
                f"{self.name} gives values on another index than that of the data. Keep the "
                "index of its inputs, or return an array."
            ).coded("index_mismatch")
        if len(column.missing):
            raise DataError(
                f"{self.name} is undefined (NaN) in {len(column.missing):,} rows whose inputs are "
                f"present, at the index labels {examples(rows.index[column.missing])}. Change "
                "the expression, or leave those rows out with subset=."
            ).coded("bad_expression")
        return column


def _series(column: Column, index: pd.Index, exact: bool) -> pd.Series:
    values = column.values
    if column.kind == "number":
        values = np.asarray(values, dtype=None if exact else np.float64)
    return pd.Series(values, index=index, name=column.name, copy=True)


def capture_environment(eval_env: Any) -> patsy.EvalEnvironment:
    """Return the names that a formula may use beside the columns. `np` is always among them.

    `eval_env` is a depth (0 for the user's own frame, -1 for no frame), a mapping or an
    ``EvalEnvironment``.
    """
    if isinstance(eval_env, patsy.EvalEnvironment):
        env = eval_env
    elif isinstance(eval_env, Mapping):
        env = patsy.EvalEnvironment([dict(eval_env)])
    elif not isinstance(eval_env, numbers.Integral) or int(eval_env) < -1:
        raise DataError(
            f"eval_env={eval_env!r} must be a depth (0 for the calling code), a dict of names "
            "or a patsy.EvalEnvironment."
        ).coded("bad_option")
    elif int(eval_env) == -1:
        env = patsy.EvalEnvironment([])
    else:
        try:
            env = patsy.EvalEnvironment.capture(caller_depth() + int(eval_env))
        except (ValueError, AttributeError):
            message = f"eval_env={eval_env!r} is deeper than the call stack."
            raise DataError(message).coded("bad_option") from None
    return env.with_outer_namespace({"np": np})


def read_expression(code: str, table: DataTable, env: patsy.EvalEnvironment) -> Expression:
    """Find what each name in `code` stands for."""
    if code in table.places:
        return Expression.of(table.column(code))
    binder = _Binder(code, table, env)
    try:
        tree = binder.visit(parse_python(code))
        if isinstance(tree, ast.Name) and tree.id in binder.inputs:
            return Expression.of(binder.inputs[tree.id])
        if isinstance(tree, ast.Name):
            raise table.unknown(code)
        compiled = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
    except (RecursionError, SyntaxError) as error:
        message = f"{code[:80]} cannot be evaluated: {error}."
        raise DataError(message).coded("bad_expression") from None
    return Expression(code, binder.inputs, compiled, binder.names, binder.comparisons)


class _Binder(ast.NodeTransformer):
    """Gives each column its own identifier, so that one named C or I hides no function."""

    def __init__(self, code: str, table: DataTable, env: patsy.EvalEnvironment) -> None:
        self.code, self.table, self.env = code, table, env
        self.inputs: dict[str, Column] = {}
        self.names: dict[str, Any] = {x.__name__: x for x in (_summand, _multiplier, _quotient)}
        self.comparisons: list[Comparison] = []
        self.local: set[str] = set()

    def bind(self, column: Column) -> ast.Name:
        key = f"_column{len(self.inputs)}"
        self.inputs[key] = column
        return ast.Name(key, ast.Load())

    def find(self, name: str) -> Any:
        fallback = _PATSY.get(name, getattr(builtins, name, _ABSENT))
        return self.env.namespace.get(name, fallback)

    def outside(self, node: ast.expr, value: Any) -> ast.expr | None:
        """Bind a variable of the caller's as a column, if it has a value for each row."""
        vector = isinstance(value, list) or getattr(value, "ndim", 0) == 1
        if vector or isinstance(value, pd.Series):
            name = ast.unparse(node)
            if len(value) == len(self.table) or name == self.code:
                return self.bind(self.table.beside(value, name))
        return None

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Lambda):
            self.local.update(x.arg for x in ast.walk(node.args) if isinstance(x, ast.arg))
        for loop in getattr(node, "generators", ()):
            self.local.update(x.id for x in ast.walk(loop.target) if isinstance(x, ast.Name))
        return super().visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local:
            return node
        if node.id in self.table.identifiers:
            return self.bind(self.table.column(self.table.identifiers[node.id]))
        if (value := self.find(node.id)) is _ABSENT:
            raise self.table.unknown(node.id)
        self.names[node.id] = value
        return self.outside(node, value) or node

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> Any:
        """Read ``blood.pressure`` as a column, ``np.log`` as such, and ``other.x`` aligned."""
        if (dotted := ast.unparse(node)) in self.table.identifiers:
            return self.bind(self.table.column(self.table.identifiers[dotted]))
        if isinstance(base := node.value, ast.Name) and base.id not in self.local:
            owner = self.find(base.id)
            is_column = base.id in self.table.identifiers
            if isinstance(owner, ModuleType) and isinstance(node, ast.Attribute):
                if not is_column or hasattr(owner, node.attr):
                    self.names[base.id] = owner
                    return node
            elif isinstance(owner, pd.DataFrame | Mapping) and not is_column:
                part = node.attr if isinstance(node, ast.Attribute) else node.slice
                key = part.value if isinstance(part, ast.Constant) else part
                if key in owner and (bound := self.outside(node, owner[key])):
                    return bound
        return self.generic_visit(node)

    visit_Subscript = visit_Attribute

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        """Read bytes as text, as they are read in a column."""
        return ast.Constant(decode(node.value))

    def visit_Call(self, node: ast.Call) -> Any:
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        before = len(self.inputs)
        bound = self.bind_call(node)
        if name == "isin" and isinstance(node.func, ast.Attribute) and node.args:
            # Either x.isin(values) or np.isin(x, values).
            tested, values = [node.func.value, *node.args][-2:]
            self.note_comparison(tested, values, by_order=False)
        if name in _READS_MISSING:
            for column in list(self.inputs.values())[before:]:
                if len(column.missing):
                    raise DataError(
                        f"{self.code} calls {name}() on {column.name}, but its "
                        f"{len(column.missing):,} rows with missing values would be dropped "
                        "first. Compute the result as a column of the data, and use that."
                    ).coded("bad_expression")
        return bound

    def bind_call(self, node: ast.Call) -> Any:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local:
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q":
            return self.bind(self.table.column(self.quoted_name(node)))
        function = self.find(name)
        if name in ("C", "I") or not callable(function):
            function = _PATSY.get(name)
        if function is None:
            meant = "C" if name == "factor" else f"np.{name}" if name in np.__all__ else ""
            hint = f" Did you mean {meant}()?" if meant else ""
            if name in GROUPINGS and node.args:
                hint = grouping_advice(name, [ast.unparse(x) for x in node.args])
            message = f"{self.code} calls {name}(), which is not defined.{hint}"
            raise DataError(message).coded("bad_expression")
        self.names[f"_call_{name}"] = function
        node.func.id = f"_call_{name}"
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def quoted_name(self, call: ast.Call) -> Any:
        match call.args:
            case [ast.Constant(value=name)]:
                return name
            case [ast.Name(id=variable)] if isinstance(self.find(variable), str):
                return self.find(variable)
        message = f"In {self.code}, Q() needs the name of a column in quotes: Q('the name')."
        raise DataError(message).coded("bad_expression")

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            message = f"In {self.code}, ^ is not a power. Write one as in I(age ** 2)."
            raise DataError(message).coded("bad_expression")
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = _wrapped("_summand", node.left)
        elif isinstance(node.op, ast.Mult | ast.Pow):
            node.left = _wrapped("_multiplier", node.left)
        elif isinstance(node.op, ast.Div):
            return _wrapped("_quotient", node.left, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        operand = self.visit(node.operand)
        node.operand = _wrapped("_summand", operand) if isinstance(node.op, ast.USub) else operand
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        self.generic_visit(node)
        by_order = isinstance(node.ops[0], ast.Lt | ast.LtE | ast.Gt | ast.GtE)
        if by_order or isinstance(node.ops[0], ast.Eq | ast.NotEq):
            self.note_comparison(node.left, node.comparators[0], by_order)
            self.note_comparison(node.comparators[0], node.left, by_order)
        return node

    def note_comparison(self, tested: ast.expr, other: ast.expr, by_order: bool) -> None:
        if isinstance(tested, ast.Name) and tested.id in self.inputs:
            try:
                value = ast.literal_eval(other)
            except (ValueError, TypeError):
                value = self.names.get(getattr(other, "id", ""))
            key = other.id if isinstance(other, ast.Name) and other.id in self.inputs else None
            self.comparisons.append(Comparison(tested.id, by_order, constants_in(value), key))


def _wrapped(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _multiplier(value: Any) -> Any:
    """Make a product or power of integers a float, which cannot wrap around."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.int64 else value


def _summand(value: Any) -> Any:
    """Make booleans count in a sum, where NumPy would take their logical or."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _quotient(value: Any, divisor: Any) -> Any:
    """Divide. A duration over 7 or more, as in ``time / 365.25``, gives a plain number.

    Such a divisor is meant to change the unit, and a duration would still be read as days.
    """
    durations = isinstance(value, pd.Series) and value.dtype.kind == "m"
    plain = isinstance(divisor, numbers.Real) and not isinstance(divisor, np.timedelta64)
    if durations and plain and divisor >= 7:
        value = value / np.timedelta64(1, "D")
    return value / divisor
