"""The linear algebra that is done on standardised columns."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpocon, dpotrf, dtrtri

from wsurv._typing import Floats, Ints
from wsurv.glm.matrices import Matrix, blocks_of


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """Return ``matrix' diag(weights) matrix`` for weights >= 0, skipping rows of weight 0."""
    if isinstance(matrix, np.ndarray) and matrix.size < 1 << 15:
        return (matrix.T * weights) @ matrix
    return _gram_of_sign(matrix, weights, 1)


def _gram_of_sign(matrix: Matrix, weights: Floats, sign: int) -> Floats:
    """Sum over the rows whose weights have this `sign`, with the size of those weights."""
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    # A weight of NaN is not skipped, so that it shows in the sum.
    skipped = weights <= 0 if sign > 0 else weights >= 0
    for used, block in blocks_of(matrix, np.flatnonzero(~skipped)):
        scaled = block * np.sqrt(np.maximum(sign * weights[used], 0))[:, None]
        total += scaled.T @ scaled
    return total


def cross_product(left: Matrix, right: Matrix, weights: Floats) -> Floats:
    """Return ``left' diag(weights) right``, skipping rows of weight 0."""
    if left is right:
        return _gram_of_sign(left, weights, 1) - _gram_of_sign(left, weights, -1)
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows, block in blocks_of(left, np.flatnonzero(weights)):
        total += (block.T * weights[rows]) @ right[rows]
    return total


def run_sums(weights: Floats, matrix: Matrix, rows: Ints, bounds: Ints) -> Floats:
    """Sum ``weights[..., None] * matrix[rows]`` over each run of rows between two `bounds`."""
    # Each row is read once and in its stored order, which is far quicker.
    used, places = np.unique(rows, return_inverse=True)
    n_series = math.prod(weights.shape[:-1])
    ends = bounds[1:] + len(rows) * np.arange(n_series)[:, None]
    layout = weights.ravel(), np.tile(places, n_series), np.append(0, ends)
    sums = sparse.csr_array(layout, shape=(ends.size, len(used))).tocsc() @ matrix[used]
    return np.reshape(sums, (*weights.shape[:-1], len(bounds) - 1, matrix.shape[1]))


def squared_norms(matrix: Matrix, rows: Ints, root: Floats) -> Floats:
    """Return the squared length of each row of ``matrix[rows] @ root``."""
    # A triangle with the same outer product as `root` takes half the multiplications.
    triangle = np.zeros((len(root), len(root)), order="F")
    triangle[: root.shape[1]] = np.linalg.qr(root.T, mode="r")
    norms = np.empty(matrix.shape[0])
    for used, block in blocks_of(matrix, rows):
        if block.flags.c_contiguous:
            whitened = dtrmm(1.0, triangle, block.T).T
        else:
            whitened = dtrmm(1.0, triangle, block, side=1, trans_a=1)
        norms[used] = np.einsum("ij,ij->i", whitened, whitened)
    return norms[rows]


def inverse_root(symmetric: Floats, tolerance: float = 1e-14) -> Floats:
    """Return Z with ``Z Z'`` the pseudo-inverse, as an arm may lack a direction that both span.

    Eigenvalues below `tolerance` times the largest count as rounding error.
    """
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > tolerance * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def inverse_factor(symmetric: Floats) -> Floats | None:
    """Return a triangle Z with ``Z Z'`` the inverse, or None if the condition is worse than 1e4."""
    factor, failed = dpotrf(symmetric)
    if failed or not dpocon(factor, np.linalg.norm(symmetric, 1))[0] > 1e-4:
        return None
    return np.asarray(dtrtri(factor)[0])


def any_inverse_root(symmetric: Floats) -> Floats:
    """A quicker `inverse_root`, whose columns need not be orthogonal."""
    factor = inverse_factor(symmetric)
    return inverse_root(symmetric) if factor is None else factor


def inverse(symmetric: Floats) -> Floats:
    """Return the pseudo-inverse of a positive semi-definite matrix."""
    root = inverse_root(symmetric)
    return root @ root.T
