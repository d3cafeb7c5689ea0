"""Terms that add nothing to the others: constant, duplicated and collinear ones."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.design import Design, Spread, dense_column
from wsurv.core.memory import check_dense

# A term is constant if it varies by less than this share of its size.
CONSTANT = 1e-14
# Standardised terms are collinear if a combination of length 1 has a variance below this.
COLLINEAR = 1e-12
_BLOCK = 80


def independent_terms(design: Design, weights: Floats) -> tuple[Design, tuple[str, ...]]:
    """Return the dense design without constant and collinear terms, and the names of those.

    Where terms are collinear, the later ones are dropped. Rows of zero weight do not count.
    """
    n_rows, n_terms = design.matrix.shape
    check_dense(max(n_rows, n_terms), n_terms, "use {lasso} on a sparse design")
    if sparse.issparse(design.matrix):
        design = replace(design, matrix=design.matrix.toarray())
    if not n_terms:
        return design, ()
    spread = _spread(design.matrix, weights)
    center, gram = spread.mean, spread.covariance
    constant = np.diag(gram) <= (CONSTANT * center) ** 2
    gram[constant, constant] = 0.0
    keep = independent_columns(gram.copy(), (np.finfo(float).eps * center) ** 2)
    design, dropped = _keep(design, keep)
    spread = Spread(weights, center[keep], gram[np.ix_(keep, keep)])
    return replace(design, spread=spread), dropped


def _spread(matrix: Floats, weights: Floats) -> Spread:
    n_rows, n_terms = matrix.shape
    blocks = row_blocks(n_rows, n_terms, max(1 << 17, 1024 * n_terms))
    if np.ptp(weights) == 0 and (counts := _count_together(matrix, blocks)) is not None:
        ones = np.diag(counts)
        covariance = (n_rows * counts - np.outer(ones, ones)) / n_rows**2
        return Spread(weights, ones / n_rows, covariance)
    share = weights / weights.sum()
    mean, root = share @ matrix, np.sqrt(share)
    gram, excess = np.zeros((n_terms, n_terms)), np.zeros(n_terms)
    for rows in blocks:
        block = matrix[rows] - mean
        block *= root[rows, None]
        gram += block.T @ block
        excess += root[rows] @ block
    return Spread(weights, mean, gram - np.outer(excess, excess))


def _count_together(matrix: Floats, blocks: list[slice]) -> Ints | None:
    """For each pair of 0/1 terms, count the rows where both are 1. Return None for other terms.

    The counts of a block are exact in single precision, which is twice as quick.
    """
    counts = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows in blocks:
        ones = matrix[rows] == 1
        if not np.array_equal(ones, matrix[rows] != 0):
            return None
        block = ones.astype(np.float32)
        counts += block.T @ block
    return counts.astype(np.int64)


def independent_columns(gram: Floats, noise: Floats | float = 0.0) -> Bools:
    """Mark the columns that are no combination of earlier ones, given their inner products.

    This inverts the Cholesky factor in blocks, skipping dependent columns. A column is dependent if
    little is left after regressing it on the earlier ones. The threshold grows with the size of
    that regression's coefficients, as the rounding error does. `noise` is the squared length of the
    rounding error in each column itself. `gram` is overwritten.
    """
    usable = np.flatnonzero(np.diag(gram) > 0)
    scale = np.ones(len(gram))
    scale[usable] = np.diag(gram)[usable] ** -0.5
    gram *= scale
    gram *= scale[:, None]
    slack = 1 + noise * scale**2 / COLLINEAR
    # Gram-Schmidt: row j has the coefficients, on the kept columns, of the j-th orthonormal vector.
    basis = np.zeros((len(usable), len(usable)))
    kept = usable[:0]
    for start in range(0, len(usable), _BLOCK):
        block, done = usable[start : start + _BLOCK], len(kept)
        projection = basis[:done, :done] @ gram[np.ix_(kept, block)]
        coefficients = projection.T @ basis[:done, :done]
        residual = gram[np.ix_(block, block)] - projection.T @ projection
        lengths = np.diag(slack[block]) + (coefficients * slack[kept]) @ coefficients.T
        chosen, corner = _orthonormalize(residual, lengths)
        kept = np.append(kept, block[chosen])
        basis[done : len(kept), :done] = -corner @ coefficients
        basis[done : len(kept), done : len(kept)] = corner[:, chosen]
    return np.isin(np.arange(len(gram)), kept)


def _orthonormalize(residual: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    """Return the independent columns of one block, and the rows of the basis that they add."""
    chosen: list[int] = []
    basis = np.zeros_like(residual)
    for j, products in enumerate(residual):
        projection = basis @ products
        combination = -projection @ basis
        combination[j] = 1.0
        left = products[j] - projection @ projection
        if left > COLLINEAR * (combination @ lengths @ combination):
            basis[j] = combination / np.sqrt(left)
            chosen.append(j)
    return chosen, basis[chosen]


def varying_terms(design: Design) -> tuple[Design, tuple[str, ...]]:
    """Return the design without constant terms and exact copies, and the names of those."""
    matrix = design.matrix
    if not design.names:
        return design, ()
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    if sparse.issparse(matrix):
        low, high = low.toarray().ravel(), high.toarray().ravel()
    size = np.maximum(np.abs(low), np.abs(high))
    keep = high - low > CONSTANT * size
    # Equal columns have equal random averages, so after sorting by one only neighbours need
    # comparing.
    direction = np.random.default_rng(0).random(matrix.shape[0])
    key = (direction / direction.sum()) @ matrix
    order = np.flatnonzero(keep)
    order = order[np.lexsort((key[order], low[order], high[order]))]
    close = np.abs(np.diff(key[order])) <= 1e-12 * size[order[1:]]
    for group in close_groups(order, close):
        distinct: list[Floats] = []
        for j in group:
            column = dense_column(matrix, j)
            keep[j] = not any(np.array_equal(column, other) for other in distinct)
            if keep[j]:
                distinct.append(column)
    return _keep(design, keep)


def close_groups(order: Ints, close: Bools) -> list[Ints]:
    """Return the runs of `order` whose neighbours are `close`, each sorted."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], close, [False]])))
    return [np.sort(order[first : last + 1]) for first, last in edges.reshape(-1, 2)]


def _keep(design: Design, keep: Bools) -> tuple[Design, tuple[str, ...]]:
    if keep.all():
        return design, ()
    return design.select(np.flatnonzero(keep)), tuple(
        design.names[j] for j in np.flatnonzero(~keep)
    )
