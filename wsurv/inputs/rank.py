"""Terms that add nothing to the others: constant, duplicated and collinear ones."""

import numpy as np
from scipy import linalg, sparse

from wsurv._typing import Bools, Floats
from wsurv.inputs.covariates import dense_column
from wsurv.inputs.design import Design, row_blocks
from wsurv.inputs.memory import check_dense

# A term is constant if it varies by less than this share of its size.
CONSTANT = 1e-14
# Standardised terms are collinear if a combination of unit length has a smaller variance.
COLLINEAR = 1e-12
_BLOCK = 64


def independent_terms(design: Design, weights: Floats) -> tuple[Design, tuple[str, ...]]:
    """Return the dense design without constant and collinear terms, and the names of those.

    Of terms that depend on each other, the later go. Rows of zero weight do not count.
    """
    n_rows, n_terms = design.matrix.shape
    check_dense(max(n_rows, n_terms), n_terms, "use fit_regularized on a sparse design")
    if sparse.issparse(design.matrix):
        design = Design(design.matrix.toarray(), design.names)
    if not n_terms:
        return design, ()
    share = weights / weights.sum()
    center = share @ design.matrix
    root = np.sqrt(share)
    gram, excess = np.zeros((n_terms, n_terms)), np.zeros(n_terms)
    for rows in row_blocks(n_rows, n_terms, max(1 << 17, 1024 * n_terms)):
        block = design.matrix[rows] - center
        block *= root[rows, None]
        gram += block.T @ block
        excess += root[rows] @ block
    # The rounding error in `center` matters beside the spread of a term with a large origin.
    gram -= np.outer(excess, excess)
    constant = np.diag(gram) <= (CONSTANT * center) ** 2
    gram[constant, constant] = 0.0
    return _keep(design, independent_columns(gram))


def independent_columns(gram: Floats) -> Bools:
    """Mark the columns that are no combination of earlier ones, given their inner products.

    This is a Cholesky factorisation in blocks that skips dependent columns. A residual is
    judged against the length of the coefficients that leave it, since its rounding error grows
    with them. `gram` is overwritten.
    """
    usable = np.flatnonzero(np.diag(gram) > 0)
    scale = np.ones(len(gram))
    scale[usable] = np.diag(gram)[usable] ** -0.5
    gram *= scale
    gram *= scale[:, None]
    factor = np.zeros((len(usable), len(usable)))
    kept = usable[:0]
    for start in range(0, len(usable), size := max(_BLOCK, len(usable) // 24)):
        block, done = usable[start : start + size], len(kept)
        projection = coefficients = gram[np.ix_(kept, block)]
        if done:
            lower = np.asfortranarray(factor[:done, :done])
            projection = linalg.solve_triangular(lower, projection, lower=True, check_finite=False)
            coefficients = linalg.solve_triangular(
                lower, projection, lower=True, trans="T", check_finite=False
            )
        residual = gram[np.ix_(block, block)] - projection.T @ projection
        lengths = np.eye(len(block)) + coefficients.T @ coefficients
        chosen, corner = _factor_block(residual, lengths)
        kept = np.append(kept, block[chosen])
        factor[done : len(kept), :done] = projection[:, chosen].T
        factor[done : len(kept), done : len(kept)] = corner
    return np.isin(np.arange(len(gram)), kept)


def _factor_block(residual: Floats, lengths: Floats) -> tuple[list[int], Floats]:
    """Return the independent columns of one block, and their Cholesky factor."""
    chosen = np.flatnonzero(np.diag(residual) > COLLINEAR * np.diag(lengths)).tolist()
    while chosen:
        lower, failed = linalg.lapack.dpotrf(residual[np.ix_(chosen, chosen)], lower=True)
        sound = failed - 1 if failed else len(chosen)
        inverse = linalg.lapack.dtrtri(lower[:sound, :sound], lower=True)[0]
        with np.errstate(all="ignore"):
            length = ((inverse @ lengths[np.ix_(chosen[:sound], chosen[:sound])]) * inverse).sum(1)
        first = int(np.append(length < 1 / COLLINEAR, False).argmin())
        if first == len(chosen):
            return chosen, lower
        del chosen[first]
    return chosen, np.empty((0, 0))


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
    # Copies agree in any weighted sum, up to its rounding, so only neighbours are compared.
    direction = np.random.default_rng(0).random(matrix.shape[0])
    key = (direction / direction.sum()) @ matrix
    order = np.flatnonzero(keep)
    order = order[np.lexsort((key[order], low[order], high[order]))]
    close = np.abs(np.diff(key[order])) <= 1e-12 * size[order[1:]]
    edges = np.flatnonzero(np.diff(np.concatenate([[False], close, [False]])))
    for first, last in edges.reshape(-1, 2):
        distinct: list[Floats] = []
        for j in np.sort(order[first : last + 1]):
            column = dense_column(matrix, j)
            keep[j] = not any(np.array_equal(column, other) for other in distinct)
            if keep[j]:
                distinct.append(column)
    return _keep(design, keep)


def _keep(design: Design, keep: Bools) -> tuple[Design, tuple[str, ...]]:
    if keep.all():
        return design, ()
    return design.select(np.flatnonzero(keep)), tuple(
        design.names[j] for j in np.flatnonzero(~keep)
    )
