"""Which products of two columns add something, decided without forming them all.

Random combinations of the rows keep every linear relation among columns, and add none while they
are enough. So a few such combinations, called a sketch, stand in for the whole design.
"""

from typing import Any

import numpy as np
from scipy import sparse

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.memory import check_dense
from wsurv.core.rank import CONSTANT, close_groups, independent_columns

# The search for every collinear product takes cubic time, and is left out past this many terms.
MOST_RANKED_TERMS = 10_000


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
    basis = [_unit_residual(sketch[:1], [])]
    for factor in terms.T:
        basis.append(_unit_residual(sketch[factor], basis))
    return np.asarray(_unit_residual(sketch, basis).any(axis=1))


def _repeats(matrix: Any, terms: Ints) -> Bools:
    """Mark the terms that are an earlier one, rescaled or shifted."""
    sketch = _short_sketch(_rescaled(matrix, center=False), terms)
    shapes = _unit_residual(sketch, [_unit_residual(sketch[:1], [])])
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
    """Return the columns within -1 and 1, stored by row. Sparse ones are centred only if full.

    Centring leaves the span of the main effects and any products as it is, and removes the
    near collinearity that a large origin brings.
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


def _unit_residual(vectors: Floats, basis: list[Floats]) -> Floats:
    """Return each row apart from its orthonormal `basis`, at length 1, or 0 if nothing is left."""
    before = np.linalg.norm(vectors, axis=1, keepdims=True)
    for unit in basis:
        vectors = vectors - unit * (vectors * unit).sum(axis=1, keepdims=True)
    after = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, after, out=np.zeros(vectors.shape), where=after > 1e-10 * before)
