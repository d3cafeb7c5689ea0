"""Main effects and their two-way products, for high-dimensional models.

Collinear products are found without forming them all. Random combinations of the rows keep every
linear relation among columns, and add none if there are enough of them. So a few such combinations,
called a sketch, stand in for the whole design.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.design import Design, dense_column
from wsurv.core.memory import check_dense, check_sparse
from wsurv.core.options import suggests_keywords
from wsurv.core.rank import CONSTANT, close_groups, independent_columns
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.columns import check_finite, examples, incomplete, listed
from wsurv.inputs.designs import build_design
from wsurv.inputs.expressions import capture_environment
from wsurv.inputs.request import read_covariates
from wsurv.inputs.table import Rows, read_table
from wsurv.inputs.terms import SPARSE_DENSITY

# Finding every collinear product takes cubic time, so more terms than this get a simpler check.
MOST_RANKED_TERMS = 10_000


@suggests_keywords
def interactions(
    data: Any, confounders: Any, min_nonzero: float = 0.008, *, eval_env: Any = 0
) -> pd.DataFrame:
    """Build main effects and two-way products, without rare and collinear products.

    Parameters
    ----------
    data : DataFrame
        A pandas or Polars frame, or a dict of columns.
    confounders : str, list of str or DataFrame
        The main effects: a patsy right-hand side, names of columns, or the values themselves.
        Categorical ones become dummies first.
    min_nonzero : float
        Products that are non-zero in a smaller share of the complete rows are left out.
    eval_env : int, dict or patsy.EvalEnvironment
        Where a formula's own functions are looked up, as in statsmodels.

    Returns
    -------
    DataFrame
        On the index of `data`: every main effect, then the products, named ``a:b``. Its columns
        are ``Sparse[float64, 0]`` if under a quarter of the values are non-zero. A row with a
        missing input is NaN throughout, so that a model drops it. Pass the frame to a model as
        ``confounders=`` or ``exog``.

    Notes
    -----
    A product is collinear if it is a linear combination of the intercept and the terms before
    it. Once the terms are as many as the rows, that holds for all later products, however
    useful to a lasso. Then, and past 10,000 terms, a product goes only if it is a combination
    of its own two factors and the intercept, or a rescaled copy of an earlier term.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> list(wsurv.interactions(data, ["sex", "race", "age"]))
    ['sex', 'race', 'age', 'sex:race', 'sex:age', 'race:age']
    """
    if not isinstance(min_nonzero, numbers.Real) or not 0 <= float(min_nonzero) < 1:
        raise DataError(
            f"min_nonzero={min_nonzero!r} must be a share of the rows, at least 0 and below 1."
        ).coded("bad_option")
    table = read_table(data)
    with Faults() as faults:
        env = capture_environment(eval_env)
        covariates = read_covariates(confounders, "confounders", table, env, faults)
    gaps, counts = incomplete(covariates.gaps, np.ones(len(table), dtype=bool))
    if gaps.all():
        cause = f"all have missing values ({listed(counts)})" if counts else "the data are empty"
        raise DataError(f"No rows are left: {cause}.").coded("no_rows")
    rows = Rows(table, np.flatnonzero(~gaps))
    main, _ = build_design(covariates, rows)
    n_main = len(main.names)
    check_dense(n_main, n_main)
    together = nonzero_together(main.matrix)
    least = max(min_nonzero * len(rows) * (1 - 1e-12), 1)
    pairs = np.argwhere(np.triu(together >= least, 1))

    def check_size(pairs: Ints) -> bool:
        """Refuse a result past the memory limit, and say whether it is to be sparse."""
        n_terms = n_main + len(pairs)
        stored = int(np.trace(together) + together[tuple(pairs.T)].sum())
        is_sparse = stored < SPARSE_DENSITY * len(rows) * n_terms
        if is_sparse:
            check_sparse(stored + int(gaps.sum()) * n_terms)
        else:
            check_dense(len(table), n_terms, "raise min_nonzero")
        return is_sparse

    check_size(pairs)
    with np.errstate(all="ignore"):
        pairs = useful_pairs(main.matrix, pairs)
        return _frame(main, pairs, rows, check_size(pairs))


def _columns(matrix: Any, pairs: Ints) -> Iterator[Floats]:
    """Yield the main effects and then the products, one dense column at a time."""
    if not sparse.issparse(matrix):
        matrix = np.asfortranarray(matrix)
    for j in range(matrix.shape[1]):
        yield dense_column(matrix, j)
    for a, b in pairs:
        yield dense_column(matrix, a) * dense_column(matrix, b)


def _frame(main: Design, pairs: Ints, rows: Rows, is_sparse: bool) -> pd.DataFrame:
    names = pd.Index([*main.names, *(f"{main.names[a]}:{main.names[b]}" for a, b in pairs)])
    if not names.is_unique:
        raise DataError(
            f"Products would take the names of other terms: {examples(names[names.duplicated()])}. "
            "Give only main effects, under names without a colon."
        ).coded("name_clash")

    def filled() -> Iterator[Floats]:
        for name, column in zip(names, _columns(main.matrix, pairs), strict=True):
            check_finite(column, name)
            if not rows.whole:
                known, column = column, np.full(len(rows.table), np.nan)
                column[rows.positions] = known
            yield column

    if is_sparse:
        arrays = (pd.arrays.SparseArray(column, fill_value=0.0) for column in filled())
        frame = pd.DataFrame(dict(zip(names, arrays, strict=True)), copy=False)
        frame.index = rows.table.index
        return frame
    matrix = np.empty((len(rows.table), len(names)), order="F")
    for j, column in enumerate(filled()):
        matrix[:, j] = column
    return pd.DataFrame(matrix, index=rows.table.index, columns=names, copy=False)


def nonzero_together(matrix: Any) -> Floats:
    """Count the rows in which both of two columns are non-zero."""
    if sparse.issparse(matrix):
        present = (matrix != 0).astype(np.float64)
        return (present.T @ present).toarray()
    counts = np.zeros((matrix.shape[1],) * 2)
    for rows in row_blocks(len(matrix), matrix.shape[1], 1 << 21):
        present = (matrix[rows] != 0).astype(np.float32)
        counts += present.T @ present
    return counts


def useful_pairs(matrix: Any, pairs: Ints) -> Ints:
    """Return the `pairs` of columns whose products are not collinear with earlier terms."""
    if not len(pairs):
        return pairs
    n_rows, n_main = matrix.shape
    # With a column of ones in front, the intercept and the main effects are products too.
    singles = np.column_stack([np.zeros(n_main + 1, dtype=int), np.arange(n_main + 1)])
    terms = np.concatenate([singles, pairs + 1])
    if len(terms) <= min(n_rows, MOST_RANKED_TERMS + 1):
        keep = _independent(matrix, terms)
    else:
        check_dense(128, len(terms), "raise min_nonzero")
        keep = _beyond_factors(matrix, terms) & ~_repeats(matrix, terms)
    return pairs[keep[len(singles) :]]


def _independent(matrix: Any, terms: Ints) -> Bools:
    """Mark the terms that are no combination of those before them."""
    matrix = _rescaled(matrix, center=True)
    size, copies = len(terms) * 5 // 4 + 200, 4
    rng = np.random.default_rng(0)
    # Each row enters several combinations, so that rows which alone tell terms apart stay apart.
    rows = rng.permutation(np.tile(np.arange(matrix.shape[0]), copies))
    sketch = np.empty((size, len(terms)))
    for k, part in enumerate(np.array_split(rows, size)):
        sketch[k] = _combine(matrix[part], rng.standard_normal((1, len(part))), terms)
    gram = sketch.T @ sketch
    del sketch
    return independent_columns(gram)


def _beyond_factors(matrix: Any, terms: Ints) -> Bools:
    """Mark the products that are no combination of the intercept and their own two factors."""
    sketch = _short_sketch(_rescaled(matrix, center=True), terms)
    basis = [_residual_direction(sketch[:1], [])]
    for factor in terms.T:
        basis.append(_residual_direction(sketch[factor], basis))
    return np.asarray(_residual_direction(sketch, basis).any(axis=1))


def _repeats(matrix: Any, terms: Ints) -> Bools:
    """Mark the terms that are an earlier one, rescaled or shifted."""
    sketch = _short_sketch(_rescaled(matrix, center=False), terms)
    shapes = _residual_direction(sketch, [_residual_direction(sketch[:1], [])])
    key = np.abs(shapes.sum(axis=1))
    order = np.argsort(key)
    repeats = np.count_nonzero(shapes, axis=1) == 0
    for group in close_groups(order, np.diff(key[order]) < 1e-9):
        group = group[~repeats[group]]
        while len(group) > 1:
            same = np.abs(shapes[group[1:]] @ shapes[group[0]]) > 1 - 1e-14
            repeats[group[1:][same]] = True
            group = group[1:][~same]
    return repeats


def _rescaled(matrix: Any, center: bool) -> Any:
    """Scale the columns to within -1 and 1. A sparse one is centred only if it has no zeros.

    Centring leaves the span of the main effects and any products as it is, and removes the
    near collinearity of variables far from 0, such as calendar year.
    """
    if sparse.issparse(matrix):
        matrix = matrix.copy()
        columns = np.split(matrix.data, matrix.indptr[1:-1])
    else:
        matrix = np.array(matrix, order="F")
        columns = list(matrix.T)
    for column in columns:
        size = np.abs(column).max(initial=0)
        if center and len(column) == matrix.shape[0]:
            column -= np.median(column)
        spread = np.abs(column).max(initial=0)
        column *= 1 / spread if spread > CONSTANT * size else 0.0
    return matrix.tocsr() if sparse.issparse(matrix) else np.ascontiguousarray(matrix)


def _short_sketch(matrix: Any, terms: Ints) -> Floats:
    """Return 16 random combinations of all rows, with one row for each term."""
    loadings = np.random.default_rng(0).standard_normal((16, matrix.shape[0]))
    return _combine(matrix, loadings, terms).T


def _combine(matrix: Any, loadings: Floats, terms: Ints) -> Floats:
    """Return ``loadings @ design``, where the design holds the products in `terms`."""
    left, right = terms.T
    width = matrix.shape[1] + 1
    # One matrix product gives all pairs, and is the faster way unless few of them are wanted.
    all_pairs = len(loadings) * width**2 < 100 * len(terms)
    total = np.zeros((len(loadings), len(terms)))
    for rows in row_blocks(matrix.shape[0], width if all_pairs else len(terms), 1 << 20):
        block = np.ones((rows.stop - rows.start, width))
        block[:, 1:] = matrix[rows].toarray() if sparse.issparse(matrix) else matrix[rows]
        if all_pairs:
            for k, loading in enumerate(loadings[:, rows]):
                total[k] += ((block.T * loading) @ block)[left, right]
        else:
            total += loadings[:, rows] @ (block[:, left] * block[:, right])
    return total


def _residual_direction(vectors: Floats, basis: list[Floats]) -> Floats:
    """Remove the orthonormal `basis` from each row, and scale what is left to length 1.

    A row of which nothing is left becomes 0.
    """
    before = np.linalg.norm(vectors, axis=1, keepdims=True)
    for direction in basis:
        vectors = vectors - direction * (vectors * direction).sum(axis=1, keepdims=True)
    after = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, after, out=np.zeros(vectors.shape), where=after > 1e-10 * before)
