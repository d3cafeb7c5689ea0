"""Main effects and their two-way products, for high-dimensional models."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv._typing import Bools, Floats, Ints
from wsurv.exceptions import DataError
from wsurv.inputs.columns import check_finite, examples
from wsurv.inputs.covariates import dense_column, read_covariates
from wsurv.inputs.design import Design, row_blocks
from wsurv.inputs.expressions import capture_environment
from wsurv.inputs.memory import check_dense, check_sparse
from wsurv.inputs.options import suggests_keywords
from wsurv.inputs.rank import CONSTANT, independent_columns
from wsurv.inputs.rows import Rows, incomplete
from wsurv.inputs.table import read_table
from wsurv.inputs.terms import SPARSE_DENSITY

# The search for every collinear product takes cubic time, and is left out past this many terms.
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
        )
    table = read_table(data)
    covariates = read_covariates(confounders, "confounders", table, capture_environment(eval_env))
    gaps, counts = incomplete(covariates.gaps(), np.ones(len(table), dtype=bool))
    if gaps.all():
        cause = f"all have missing values ({counts})" if counts else "the data are empty"
        raise DataError(f"No rows are left: {cause}.")
    rows = Rows(table, np.flatnonzero(~gaps))
    main = covariates.build(rows)
    n_main = len(main.names)
    check_dense(n_main, n_main)
    together = _nonzero_together(main.matrix)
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
        if len(pairs):
            ranked = n_main + len(pairs) < min(len(rows), MOST_RANKED_TERMS + 1)
            pairs = pairs[(_independent if ranked else _distinct)(main.matrix, pairs)]
        return _frame(main, pairs, rows, check_size(pairs))


def _nonzero_together(matrix: Any) -> Floats:
    """Count the rows in which both of two columns are non-zero."""
    if sparse.issparse(matrix):
        present = (matrix != 0).astype(np.float64)
        return (present.T @ present).toarray()
    counts = np.zeros((matrix.shape[1],) * 2)
    for rows in row_blocks(len(matrix), matrix.shape[1], 1 << 21):
        present = (matrix[rows] != 0).astype(np.float32)
        counts += present.T @ present
    return counts


def _columns(matrix: Any, pairs: Ints) -> Iterator[Floats]:
    """Yield the main effects and then the products, one dense column at a time."""
    if not sparse.issparse(matrix):
        matrix = np.asfortranarray(matrix)
    for j in range(matrix.shape[1]):
        yield dense_column(matrix, j)
    for a, b in pairs:
        yield dense_column(matrix, a) * dense_column(matrix, b)


def _sketch(matrix: Any, pairs: Ints, size: int, spread: int) -> Floats:
    """Return `size` random combinations of the rows of the intercept and all terms.

    Each row enters `spread` of them. Columns keep their linear relations, and gain no new ones
    while they are well fewer than `size`, so the full design is never needed.
    """
    n_rows = matrix.shape[0]
    rng = np.random.default_rng(0)
    targets = rng.integers(size, size=(n_rows, spread))
    loadings = rng.standard_normal((n_rows, spread))
    sketch = np.empty((size, 1 + matrix.shape[1] + len(pairs)), order="F")
    sketch[:, 0] = np.bincount(targets.ravel(), loadings.ravel(), size)
    starts = np.arange(0, targets.size + 1, spread)
    mix = sparse.csc_array((loadings.ravel(), targets.ravel(), starts), shape=(size, n_rows))
    for j, column in enumerate(_columns(matrix, pairs), start=1):
        sketch[:, j] = mix @ column
    return sketch


def _standardized(matrix: Any) -> Any:
    """Scale the main effects, and centre them unless that would fill a sparse matrix.

    The products then span the same space with the main effects, whatever the origins.
    """
    if sparse.issparse(matrix):
        matrix = matrix.copy()
        columns = np.split(matrix.data, matrix.indptr[1:-1])
    else:
        matrix = np.array(matrix, order="F")
        columns = list(matrix.T)
    for column in columns:
        size = np.abs(column).max(initial=0)
        if len(column) == matrix.shape[0]:
            column -= np.median(column)
        spread = np.abs(column).max(initial=0)
        column *= 1 / spread if spread > CONSTANT * size else 0.0
    return matrix


def _independent(matrix: Any, pairs: Ints) -> Bools:
    """Mark the products that are no combination of the terms before them."""
    n_terms = 1 + matrix.shape[1] + len(pairs)
    sketch = _sketch(_standardized(matrix), pairs, n_terms + n_terms // 4 + 200, spread=4)
    return independent_columns(sketch.T @ sketch)[-len(pairs) :]


def _distinct(matrix: Any, pairs: Ints) -> Bools:
    """Mark the products that neither follow from their factors nor repeat an earlier term."""
    size = 32
    check_dense(4 * size, len(pairs), "raise min_nonzero")
    sketch = _sketch(_standardized(matrix), pairs, size, spread=2).T
    residual = sketch[-len(pairs) :].copy()
    length = np.linalg.norm(residual, axis=1)
    basis: list[Floats] = []
    for factor in (np.zeros(len(pairs), dtype=int), 1 + pairs[:, 0], 1 + pairs[:, 1]):
        basis.append(_unit_residual(sketch[factor], basis))
    keep = _unit_residual(residual, basis).any(axis=1) & (length > 0)

    sketch = _sketch(matrix, pairs, size, spread=2).T
    shapes = _unit_residual(sketch[1:], [sketch[:1] / np.linalg.norm(sketch[0])])
    key = np.abs(shapes.sum(axis=1))
    order = np.argsort(key)
    close = np.diff(key[order]) < 1e-9
    edges = np.flatnonzero(np.diff(np.concatenate([[False], close, [False]])))
    repeats = np.zeros(len(shapes), dtype=bool)
    for first, last in edges.reshape(-1, 2):
        group = np.sort(order[first : last + 1])
        while len(group) > 1 and shapes[group[0]].any():
            same = np.abs(shapes[group[1:]] @ shapes[group[0]]) > 1 - 1e-14
            repeats[group[1:][same]] = True
            group = group[1:][~same]
    return keep & ~repeats[-len(pairs) :]


def _unit_residual(vectors: Floats, basis: list[Floats]) -> Floats:
    """Return each row apart from its orthonormal `basis`, at length 1, or 0 if nothing is left."""
    before = np.linalg.norm(vectors, axis=1, keepdims=True)
    for unit in basis:
        vectors = vectors - unit * (vectors * unit).sum(axis=1, keepdims=True)
    after = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.where(after > 1e-12 * before, vectors / after, 0.0)


def _frame(main: Design, pairs: Ints, rows: Rows, is_sparse: bool) -> pd.DataFrame:
    names = pd.Index([*main.names, *(f"{main.names[a]}:{main.names[b]}" for a, b in pairs)])
    if not names.is_unique:
        raise DataError(
            f"Products would take the names of other terms: {examples(names[names.duplicated()])}. "
            "Give only main effects, under names without a colon."
        )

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
