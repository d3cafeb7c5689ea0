"""What the names in a formula stand for: columns, or the caller's functions and variables."""

import ast
import builtins
import numbers
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from wsurv.exceptions import DataError, caller_depth
from wsurv.inputs.columns.comparisons import Comparison, constants_in
from wsurv.inputs.columns.dtypes import Column, decode
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.table import Table
from wsurv.inputs.formula.advice import GROUPINGS, grouping_advice
from wsurv.inputs.formula.code import parse_python

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_ABSENT = object()
# Functions that test or fill missing values. They would see none: those rows are dropped first.
_GAP_READERS = frozenset(
    {"isna", "isnull", "isnan", "isnat", "notna", "notnull"}
    | {"fillna", "combine_first", "nan_to_num", "fmin", "fmax"}
)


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
        )
    elif int(eval_env) == -1:
        env = patsy.EvalEnvironment([])
    else:
        try:
            env = patsy.EvalEnvironment.capture(caller_depth() + int(eval_env))
        except (ValueError, AttributeError):
            raise DataError(f"eval_env={eval_env!r} is deeper than the call stack.") from None
    return env.with_outer_namespace({"np": np})


def read_expression(code: str, table: Table, env: patsy.EvalEnvironment) -> Expression:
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
        raise DataError(f"{code[:80]} cannot be evaluated: {error}.") from None
    return Expression(code, binder.inputs, compiled, binder.names, binder.comparisons)


class _Binder(ast.NodeTransformer):
    """Gives each column its own identifier, so that one named C or I hides no function."""

    def __init__(self, code: str, table: Table, env: patsy.EvalEnvironment) -> None:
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
        if name in _GAP_READERS:
            for column in list(self.inputs.values())[before:]:
                if len(column.missing):
                    raise DataError(
                        f"{self.code} calls {name}() on {column.name}, but its "
                        f"{len(column.missing):,} rows with missing values would be dropped "
                        "first. Compute the result as a column of the data, and use that."
                    )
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
            raise DataError(f"{self.code} calls {name}(), which is not defined.{hint}")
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
        raise DataError(f"In {self.code}, Q() needs the name of a column in quotes: Q('the name').")

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"In {self.code}, ^ is not a power. Write one as in I(age ** 2).")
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
            self.comparisons.append(Comparison(tested.id, by_order, constants_in(value)))


def _wrapped(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _multiplier(value: Any) -> Any:
    """Make a product or power of integers a float, which cannot wrap around."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.int64 else value


def _summand(value: Any) -> Any:
    """Make booleans count in a sum, where NumPy would take their logical or."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _quotient(value: Any, divisor: Any) -> Any:
    """Make durations over 7 or more plain numbers: weeks, months or years, and no longer days."""
    durations = isinstance(value, pd.Series) and value.dtype.kind == "m"
    plain = isinstance(divisor, numbers.Real) and not isinstance(divisor, np.timedelta64)
    if durations and plain and divisor >= 7:
        value = value / np.timedelta64(1, "D")
    return value / divisor
