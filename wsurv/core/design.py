"""A matrix of covariate terms with their names."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import CACHED, row_blocks


@dataclass(frozen=True, eq=False)
class Spread:
    """The weighted means and covariance of some terms, valid for this array of `weights` only."""

    weights: Floats
    mean: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class Design:
    """Finite covariate terms, one row per subject. The intercept is implied, never stored.

    `matrix` is a float64 array or a ``scipy.sparse.csc_array``, and may have no columns.
    """

    matrix: Any
    names: tuple[str, ...]
    # Where the terms were made from columns, the `Recipe` that makes them for new rows.
    recipe: Any = None
    # The moments that `independent_terms` computed, kept to save further passes over the rows.
    spread: Spread | None = None
    # The term of a formula behind each column, by its name. A factor has several columns.
    term_of: Mapping[str, str] = field(default_factory=dict)

    def take(self, rows: Ints) -> "Design":
        return replace(self, matrix=self.matrix[rows], spread=None)

    def select(self, columns: Ints) -> "Design":
        names = tuple(self.names[j] for j in columns)
        return replace(self, matrix=self.matrix[:, columns], names=names, spread=None)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return each term's weighted mean and population standard deviation."""
        if self.spread is not None and self.spread.weights is weights:
            return self.spread.mean, np.sqrt(np.diag(self.spread.covariance))
        share = weights / weights.sum()
        mean = share @ self.matrix
        if sparse.issparse(self.matrix):
            values = self.matrix.data
            squares = mean if (values == 1).all() else share @ _with_values(self.matrix, values**2)
            variance = squares - mean**2
            # That subtraction loses digits where a term varies little relative to its mean, so
            # compute the variance of such terms again around the mean.
            close = np.flatnonzero(variance < squares / 2)
            variance[close] = _sparse_variance(self.matrix[:, close], share, mean[close])
            return mean, np.sqrt(variance)
        variance = np.zeros(len(self.names))
        for rows in row_blocks(len(share), len(mean), CACHED):
            deviation = self.matrix[rows] - mean
            variance += share[rows] @ np.square(deviation, out=deviation)
        return mean, np.sqrt(variance)

    def with_intercept(
        self, center: Floats | float = 0.0, scale: Floats | float = 1.0, rows: Ints | None = None
    ) -> Floats:
        """Return a dense matrix: a column of ones, then ``(term - center) / scale``."""
        matrix = self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix
        dense = np.empty((len(matrix if rows is None else rows), len(self.names) + 1))
        dense[:, 0] = 1.0
        for block in row_blocks(*dense.shape, cells=CACHED):
            terms = (matrix[block] if rows is None else gather(matrix, rows[block])) - center
            terms /= scale
            dense[block, 1:] = terms
        return dense


def _with_values(matrix: Any, values: Floats) -> Any:
    """Return the ``csc_array`` with other `values` in the places of those it stores."""
    return sparse.csc_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _sparse_variance(matrix: Any, share: Floats, mean: Floats) -> Floats:
    stored = _with_values(matrix, np.ones(matrix.nnz))
    # `implicit` is the total weight of the rows where a term is 0. If there are no such rows,
    # counting them makes it exactly 0, which the subtraction alone would not.
    has_zeros = (share > 0) @ stored < np.count_nonzero(share)
    implicit = np.maximum(1 - share @ stored, 0) * has_zeros
    squares = (matrix.data - np.repeat(mean, np.diff(matrix.indptr))) ** 2
    return np.asarray(share @ _with_values(matrix, squares) + implicit * mean**2)


def row_fingerprint(matrix: Any, scale: Floats | float = 1.0) -> Floats:
    """Reduce each row of ``matrix / scale`` to one number, to sort rows or find equal ones.

    It is a fixed combination of the columns with irregular coefficients, so rows that differ almost
    never get the same number. Seeded results depend on these coefficients.
    """
    return np.asarray(matrix @ (np.sin(1.0 + np.arange(matrix.shape[-1])) / scale))


def gather(matrix: Floats, rows: Ints) -> Floats:
    """Return ``matrix[rows]``, reading in the order in which the matrix is stored."""
    return matrix.T.take(rows, axis=1).T if matrix.flags.f_contiguous else matrix[rows]


def dense_column(matrix: Any, j: int) -> Floats:
    """Return column `j` of an array, or of a ``csc_array`` without repeated entries."""
    if not sparse.issparse(matrix):
        return matrix[:, j]
    stored = slice(matrix.indptr[j], matrix.indptr[j + 1])
    column = np.zeros(matrix.shape[0])
    column[matrix.indices[stored]] = matrix.data[stored]
    return column
