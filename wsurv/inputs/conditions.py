"""Expressions whose value can be known although one of their inputs is missing.

In ``(switched == 0) | (start < switch_day)``, someone who never switched needs no day.
"""

import ast
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import patsy

from wsurv._typing import Bools
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, Gaps, read_column
from wsurv.inputs.expressions import Expression, read_expression
from wsurv.inputs.formula import parse_python
from wsurv.inputs.table import DataTable, Rows

_SKIPS_CELLS = re.compile(r"[|&]|\.(where|(is|not)(na|null))\(")


@dataclass(frozen=True, eq=False, kw_only=True)
class _Decided(Expression):
    """An expression with its `value` in all rows, missing only where an empty cell matters."""

    value: Column
    # The expressions between its operators.
    parts: tuple[Expression, ...]

    @property
    def gaps(self) -> Gaps:
        gaps = [(x, np.intersect1d(rows, self.value.missing)) for x, rows in super().gaps]
        return [(name, rows) for name, rows in gaps if len(rows)]

    def known(self, n_rows: int) -> Bools:
        return Expression.of(self.value).known(n_rows)

    def evaluate(self, rows: Rows) -> Column:
        return rows.of(self.value)


def parts_of(expression: Expression) -> tuple[Expression, ...]:
    """Return the expressions that hold the comparisons of `expression`."""
    return expression.parts if isinstance(expression, _Decided) else (expression,)


def warn_of_slips(expression: Expression, rows: Rows) -> None:
    """Warn of typing slips in the text that `expression` compares."""
    for part in parts_of(expression):
        known = part.known(len(rows.table))[rows.positions]
        part.warn_of_slips(Rows(rows.table, rows.positions[known]))


def read_condition(code: str, table: DataTable, env: patsy.EvalEnvironment) -> Expression:
    """Read an expression, in which ``|``, ``&``, ``~`` and ``np.where`` skip unneeded cells.

    As in R, ``True | NA`` is true and ``False & NA`` is false. ``x.isna()`` is never missing.
    """
    parts: list[Expression] = []

    def truth(node: ast.expr) -> pd.Series:
        return value(node).astype("boolean")

    def value(node: ast.expr) -> pd.Series:
        match node:
            case ast.BinOp(left, ast.BitOr(), right):
                return truth(left) | truth(right)
            case ast.BinOp(left, ast.BitAnd(), right):
                return truth(left) & truth(right)
            case ast.UnaryOp(ast.Invert(), operand):
                return ~truth(operand)
            case ast.Call(ast.Name("I"), [operand]):
                return value(operand)
            case ast.Call(ast.Attribute(ast.Name("np"), "where"), [test, one, other]):
                chosen = truth(test)
                return value(one).where(chosen.fillna(False), value(other)).mask(chosen.isna())
            case ast.Call(ast.Attribute(operand, "isna" | "isnull"), []):
                return value(operand).isna()
            case ast.Call(ast.Attribute(operand, "notna" | "notnull"), []):
                return value(operand).notna()
        parts.append(part := read_expression(ast.unparse(node), table, env))
        known = np.flatnonzero(part.known(len(table)))
        return pd.Series(part.column(Rows(table, known)).values, known).reindex(range(len(table)))

    fault = None
    try:
        if code not in table.places and _SKIPS_CELLS.search(code):
            whole = replace(read_column(value(parse_python(code)), code), computed=True)
            inputs = {column.name: column for x in parts for column in x.inputs.values()}
            if any(len(np.setdiff1d(x.missing, whole.missing)) for x in inputs.values()):
                return _Decided(code, inputs, code, value=whole, parts=tuple(parts))
    except (DataError, TypeError, ValueError) as error:
        fault = error
    try:
        return read_expression(code, table, env)
    except DataError as error:
        # `read_expression` refuses any isna() on missing values. If one part had an error of its
        # own, that is the real cause, so report it.
        raise (fault if isinstance(fault, DataError) else error) from None
