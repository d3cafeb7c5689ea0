"""The Python expressions in a formula: the columns that they use, and their values."""

import ast
import builtins
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from wsurv.exceptions import DataError, caller_depth
from wsurv.inputs.columns import Column, examples, read_column
from wsurv.inputs.levels import fold
from wsurv.inputs.rows import Rows
from wsurv.inputs.table import Table

_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_ABSENT = object()
# What C() returns.
Declared: Any = type(patsy.builtins.C(None))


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


@dataclass(frozen=True, eq=False)
class Expression:
    """One value per row, computed from `inputs`. Without `code`, it is its only input."""

    name: str
    inputs: Mapping[str, Column]
    code: Any = None
    names: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, column: Column) -> "Expression":
        return cls(column.name, {"": column})

    @property
    def columns(self) -> frozenset[str]:
        return frozenset(column.name for column in self.inputs.values())

    def column(self, rows: Rows) -> Column:
        """Return the value on complete `rows` as a single column."""
        value = self.evaluate(rows)
        if isinstance(value, Declared):
            value = value.data
        return self.as_column(value, rows)

    def evaluate(self, rows: Rows) -> Any:
        """Return the value on complete `rows`: a `Column`, or whatever the code gives."""
        inputs = {key: rows.of(column) for key, column in self.inputs.items()}
        if self.code is None:
            return next(iter(inputs.values()))
        # Integers overflow silently, so they go in as floats, unless they are to become text.
        # Code that fails on those, or on categories, gets the plain values in a second try.
        errors = []
        for plain in (False, True):
            exact = plain or "str" in self.code.co_names or "str" in self.code.co_consts
            series = {
                key: _series(column.decoded() if plain else column, rows.index, exact)
                for key, column in inputs.items()
            }
            try:
                with warnings.catch_warnings(), np.errstate(all="ignore"):
                    warnings.simplefilter("ignore")
                    return eval(self.code, {**self.names, **series})
            except Exception as error:
                errors.append(error)
        texts = [
            f" {column.name} holds text ({examples(column.values)}); convert any numbers in it "
            "with pd.to_numeric."
            for column in inputs.values()
            if column.kind == "text"
        ]
        raise DataError(
            f"{self.name} cannot be evaluated: {type(errors[0]).__name__}: "
            f"{str(errors[0]).rstrip('.')}.{''.join(texts)}"
        ) from errors[0]

    def as_column(self, value: Any, rows: Rows) -> Column:
        """Check that a result of the code has one value for each of `rows`."""
        if isinstance(value, Column):
            return value
        column = read_column(value, self.name)
        if len(column.values) != len(rows):
            raise DataError(
                f"{self.name} gives {len(column.values):,} values for {len(rows):,} rows. "
                "Make every variable in it a column of the data."
            )
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(rows.index):
            raise DataError(
                f"{self.name} gives values on another index than that of the data. Keep the "
                "index of its inputs, or return an array."
            )
        if len(column.missing):
            raise DataError(
                f"{self.name} is undefined (NaN) in {len(column.missing):,} rows whose inputs are "
                f"present, at the index labels {examples(rows.index[column.missing])}. Change "
                "the expression, or leave those rows out with subset=."
            )
        return column


def _series(column: Column, index: pd.Index, exact: bool) -> pd.Series:
    values = column.values
    if column.kind == "number":
        values = np.asarray(values, dtype=None if exact else np.float64)
    return pd.Series(values, index=index, name=column.name, copy=True)


def parse_python(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise DataError(
            f"{code!r} in the formula is not a Python expression. Join terms with +, and write "
            "a name with spaces or symbols as Q('the name')."
        ) from None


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
    return Expression(code, binder.inputs, compiled, binder.names)


class _Binder(ast.NodeTransformer):
    """Gives each column its own identifier, so that one named C or I hides no function."""

    def __init__(self, code: str, table: Table, env: patsy.EvalEnvironment) -> None:
        self.code, self.table, self.env = code, table, env
        self.inputs: dict[str, Column] = {}
        self.names: dict[str, Any] = {"_summand": _summand}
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

    def visit_Call(self, node: ast.Call) -> Any:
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
            node.left = ast.Call(ast.Name("_summand", ast.Load()), [node.left], [])
        return node

    def visit_Compare(self, node: ast.Compare) -> Any:
        self.generic_visit(node)
        if isinstance(node.ops[0], ast.Eq | ast.NotEq):
            sides = (node.left, node.comparators[0])
            for one, other in (sides, sides[::-1]):
                if isinstance(other, ast.Constant) and getattr(one, "id", "") in self.inputs:
                    _check_comparison(self.code, self.inputs[getattr(one, "id", "")], other.value)
        return node


def _summand(value: Any) -> Any:
    """Make booleans count in a sum, where NumPy would take their logical or."""
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _check_comparison(code: str, column: Column, constant: Any) -> None:
    """Refuse a test of equality that fails on values which were surely meant to pass it."""
    column = column.decoded()
    if column.kind not in ("text", "number", "boolean"):
        return
    if column.kind != "text":
        if isinstance(constant, str):
            raise DataError(f"{code} compares the numbers in {column.name} with text.")
        return
    found = pd.unique(np.delete(column.values, column.missing))
    near = [x for x in found if x != constant and fold(str(x)) == fold(str(constant))]
    if not isinstance(constant, str) and all(isinstance(x, str) for x in found):
        near = list(found)
    if near:
        raise DataError(
            f"{code} compares {column.name} with {constant!r}, which does not equal its text "
            f"{examples(near)}. Compare with the exact text, merge levels that differ in case or "
            "spaces with .str.strip().str.lower(), or convert numbers with pd.to_numeric."
        )
