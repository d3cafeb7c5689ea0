"""The columns of a design: products of factors, which are coded as patsy codes them."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.memory import check_dense, check_sparse
from wsurv.exceptions import DataError
from wsurv.inputs.columns import Column, check_finite, examples
from wsurv.inputs.expressions import Declared, Expression
from wsurv.inputs.formula import Term
from wsurv.inputs.levels import Levels, term_levels
from wsurv.inputs.table import Rows

# The levels of a categorical factor, or the columns of a numerical one.
Factor = Levels | list[Any]
# Below this share of non-zero values, a sparse matrix is smaller and faster than a dense one.
SPARSE_DENSITY = 0.25
_DUMMY = re.compile(r"([^:]+)\[T\.[^:]*\]")


def factor_of(expression: Expression, rows: Rows, is_formula: bool) -> Factor:
    """Compute one factor on complete `rows`."""
    value = expression.evaluate(rows)
    if isinstance(value, Declared):
        return _declared(expression.as_column(value.data, rows), value)
    if isinstance(value, pd.DataFrame):
        pieces = [value.iloc[:, j] for j in range(value.shape[1])]
    else:
        pieces = list(np.asanyarray(value).T) if getattr(value, "ndim", 1) == 2 else [value]
    columns = [expression.as_column(piece, rows) for piece in pieces]
    if len(columns) == 1 and columns[0].kind == "boolean" and is_formula:
        return Levels(expression.name, columns[0].values.astype(np.int8), (False, True))
    if len(columns) == 1 and columns[0].kind in ("text", "category", "date"):
        return term_levels(columns[0], explicit=False)
    if not columns or any(x.kind in ("text", "category", "date") for x in columns):
        message = f"{expression.name} must give one column of labels, or numbers."
        raise DataError(message).coded("bad_expression")
    for column in columns:
        if column.kind == "number":
            check_finite(
                column.values.sp_values if column.is_sparse else column.values, column.name
            )
    return [x.floats() if x.kind == "duration" else x.values for x in columns]


def _declared(column: Column, declared: Any) -> Levels:
    """Return the levels of ``C(...)``, in any order that it gives, without unused ones."""
    if column.kind == "number":
        check_finite(np.asarray(column.values), column.name)
    levels = replace(term_levels(column, explicit=True), contrast=declared.contrast)
    return levels if declared.levels is None else levels.as_listed(declared.levels)


def multiply_out(
    terms: Sequence[Term],
    factors: Mapping[str, Factor],
    n_rows: int,
    given_sparse: bool,
) -> tuple[Design, dict[Term, list[str]]]:
    """Return the columns of `terms`, which are products of `factors`, and their names by term."""
    if not given_sparse:
        widths = {k: len(x.labels[1:] if isinstance(x, Levels) else x) for k, x in factors.items()}
        check_dense(n_rows, sum(math.prod(widths[x] for x in t) for t in terms))
    by_term = _expand(terms, factors)
    design = _design([x for own in by_term.values() for x in own], n_rows, given_sparse)
    return design, {term: [name for name, _ in own] for term, own in by_term.items()}


def omitted_levels(factors: Mapping[str, Factor], names: Sequence[str]) -> Design:
    """Return the dummies of the levels, or cells of a product, that are not among `names`."""
    block = {}
    for code, factor in factors.items():
        if isinstance(factor, Levels):
            marks, n_rows = np.eye(len(factor.labels), dtype=bool), len(factor.codes)
            shown = [x if isinstance(x, str) else repr(x) for x in factor.labels]
            block[code] = [_Part(f"[{x}]", factor.codes, marks[j]) for j, x in enumerate(shown)]
        else:
            block[code] = _numerical(factor)
    present = {name.replace("[T.", "[") for name in names}
    cells = [x for x in _products(block) if x[0].replace("[T.", "[") not in present]
    return _design(cells, n_rows, given_sparse=False)


def _design(products: Sequence["_Product"], n_rows: int, given_sparse: bool) -> Design:
    names = tuple(name for name, _ in products)
    if not given_sparse:
        check_dense(n_rows, len(names))
    with np.errstate(all="ignore"):
        if given_sparse or _is_large_and_sparse(products, n_rows):
            columns = (_multiply(*product, np.empty(n_rows)) for product in products)
            return Design(compress(columns, n_rows), names)
        matrix = np.empty((n_rows, len(names)), order="F")
        for j, (name, parts) in enumerate(products):
            _multiply(name, parts, matrix[:, j])
    return Design(matrix, names)


@dataclass(frozen=True, eq=False)
class _Part:
    """One column of one factor. For a categorical one, `coding` maps its `values` to numbers."""

    suffix: str
    values: Any
    coding: Any = None

    def dense(self) -> Any:
        return np.asarray(self.values) if self.coding is None else self.coding[self.values]

    @cached_property
    def density(self) -> float:
        return np.count_nonzero(self.dense()) / len(self.values)


# The name of a column of the design, and the parts whose product it is.
_Product = tuple[str, Sequence[_Part]]


class _PatsyFactor:
    """A stand-in for a factor, with one row: enough for patsy to choose the contrasts."""

    origin = None

    def __init__(self, code: str, factor: Factor) -> None:
        self.code, self.factor = code, factor

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if isinstance(self.factor, Levels):
            return Declared(self.factor.labels[:1], self.factor.contrast, self.factor.labels)
        return np.zeros((1, len(self.factor)))


def _codings(terms: Sequence[Term], factors: Mapping[str, Factor]) -> dict[Term, Any]:
    """Ask patsy how to code the terms that have a categorical factor."""
    numerical = {
        term: frozenset(code for code in term if not isinstance(factors[code], Levels))
        for term in terms
    }
    # Only terms with the same numerical factors bear on each other's coding.
    mixed = {codes for term, codes in numerical.items() if len(codes) < len(term)}
    stand_ins = {code: _PatsyFactor(code, factor) for code, factor in factors.items()}
    asked = {t: patsy.Term([stand_ins[x] for x in t]) for t in terms if numerical[t] in mixed}
    if not asked:
        return {}
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *asked.values()]], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except MemoryError:
        raise
    except Exception as error:
        coded = [code for code, factor in factors.items() if isinstance(factor, Levels)]
        raise DataError(
            f"The levels of {examples(coded)} cannot be coded: {error}. Check the contrasts in "
            "C(), and that no two levels print alike."
        ).coded("bad_expression") from error
    return {term: info.term_codings[own] for term, own in asked.items()}


def _expand(terms: Sequence[Term], factors: Mapping[str, Factor]) -> dict[Term, list[_Product]]:
    """Return the columns of each term."""
    codings = _codings(terms, factors)
    parts = {code: _numerical(x) for code, x in factors.items() if not isinstance(x, Levels)}
    products = {}
    for term in terms:
        if term in codings:
            blocks = [
                {x.code: parts.get(x.code) or _contrasts(x, subterm) for x in subterm.factors}
                for subterm in codings[term]
            ]
        else:
            blocks = [{code: parts[code] for code in term}]
        # A factor with one level gives no column. Make it a constant column, so that the note on
        # dropped terms names it.
        products[term] = [x for block in blocks for x in _products(block)] or [(":".join(term), ())]
    return products


def _products(block: Mapping[str, Sequence[_Part]]) -> Iterator[_Product]:
    """Combine one part of each factor in every way. The first factor varies fastest."""
    for backwards in itertools.product(*reversed(list(block.values()))):
        chosen = backwards[::-1]
        yield ":".join(x + part.suffix for x, part in zip(block, chosen, strict=True)), chosen


def _numerical(columns: list[Any]) -> list[_Part]:
    return [_Part(f"[{j}]" if len(columns) > 1 else "", x) for j, x in enumerate(columns)]


def _contrasts(stand_in: _PatsyFactor, subterm: Any) -> list[_Part]:
    assert isinstance(stand_in.factor, Levels)
    contrast = subterm.contrast_matrices[stand_in]
    return [
        _Part(suffix, stand_in.factor.codes, contrast.matrix[:, j])
        for j, suffix in enumerate(contrast.column_suffixes)
    ]


def _is_large_and_sparse(products: Sequence[_Product], n_rows: int) -> bool:
    if len(products) < 500 or n_rows * len(products) < 1e7:
        return False
    expected = sum(math.prod(part.density for part in parts) for _, parts in products)
    return expected < SPARSE_DENSITY * len(products)


def _multiply(name: str, parts: Sequence[_Part], out: Floats) -> Floats:
    out[:] = parts[0].dense() if parts else 1.0
    for part in parts[1:]:
        out *= part.dense()
    # A plain column was checked when it was read.
    if len(parts) != 1 or parts[0].coding is not None:
        check_finite(out, name)
    return out


def compress(columns: Iterable[Floats], n_rows: int) -> Any:
    """Gather dense columns, one at a time, into a ``csc_array``."""
    data: list[Floats] = [np.empty(0)]
    indices: list[Ints] = [np.empty(0, dtype=np.int32)]
    starts = [0]
    for column in columns:
        stored = np.flatnonzero(column != 0)
        starts.append(starts[-1] + len(stored))
        check_sparse(starts[-1])
        data.append(column[stored])
        indices.append(stored.astype(np.int32))
    pointers = np.array(starts, dtype=np.int32 if starts[-1] < 2**31 else np.int64)
    return sparse.csc_array(
        (np.concatenate(data), np.concatenate(indices), pointers), shape=(n_rows, len(starts) - 1)
    )


@dataclass(frozen=True, eq=False)
class Coding:
    """How the factors behind a design became its columns.

    A model needs no column for a factor's first level. But that level can differ between the arms
    far more than any other does, so a check of balance must still see it.
    """

    # The columns of the data that were read as factors, by name.
    factors: Mapping[str, Levels] = field(default_factory=dict)
    # For each term, under the name of its first column: a function that builds the dummies of the
    # levels that have no column.
    omitted: Mapping[str, Callable[[], Design]] = field(default_factory=dict)
    # The position in `factors` of each row of the design, if rows were dropped or reordered.
    order: Ints | slice = field(default_factory=lambda: slice(None))
    # The caller's columns behind each column of the design. One that is not listed is its own.
    made_from: Mapping[str, frozenset[str]] = field(default_factory=dict)
    # The design's columns that are products or transformations of others.
    derived: frozenset[str] = frozenset()
    # Whether the terms were named in the data, as opposed to passed as values.
    from_table: bool = False

    def tabulate(
        self, design: Design, measure: Callable[[Design], Mapping[str, Floats]]
    ) -> pd.DataFrame:
        """Return the columns that `measure` gives, with a row for each term and omitted level."""
        tables = [pd.DataFrame(measure(design), pd.Index(design.names, name="term"))]
        places = list(map(float, range(len(design.names))))
        for place, levels in self._omitted(design):
            tables.append(pd.DataFrame(measure(levels), pd.Index(levels.names, name="term")))
            places += [place - 0.5] * len(levels.names)
        return pd.concat(tables).iloc[np.argsort(places, kind="stable")]

    def _omitted(self, design: Design) -> Iterator[tuple[int, Design]]:
        dummies: dict[str, list[int]] = {}
        for j, name in enumerate(design.names):
            if name in self.omitted:
                levels = self.omitted[name]()
                yield j, Design(levels.matrix[self.order], levels.names)
            if match := _DUMMY.fullmatch(name):
                dummies.setdefault(match[1], []).append(j)
        # Dummies that came ready-made, as from `interactions`, are known by their names alone.
        for factor, columns in dummies.items():
            if len(columns) > 1 and design.names[columns[0]] not in self.omitted:
                rest = 1 - np.asarray(design.matrix[:, columns].sum(axis=1)).reshape(-1, 1)
                if np.isin(rest, (0, 1)).all():
                    yield columns[0], Design(rest, (f"{factor}[reference]",))
