"""A matrix of covariate terms with their names."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Design:
    """Finite covariate terms, one row per subject. The intercept is implied, never stored.

    `matrix` is a float64 array or a ``scipy.sparse.csc_array``, and may have no columns.
    """

    matrix: Any
    names: tuple[str, ...]
    # Where the terms were made from columns, the `Recipe` that makes them for new rows.
    recipe: Any = None

    def take(self, rows: Ints) -> "Design":
        return Design(self.matrix[rows], self.names, self.recipe)

    def select(self, columns: Ints) -> "Design":
        return Design(self.matrix[:, columns], tuple(self.names[j] for j in columns), self.recipe)

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return each term's weighted mean and population standard deviation."""
        share = weights / weights.sum()
        mean = share @ self.matrix
        if sparse.issparse(self.matrix):
            stored = self.matrix.copy()
            stored.data[:] = 1.0
            # The weight on the zeros, counted so that it is exactly 0 where they carry none.
            carried = (share > 0) @ stored < np.count_nonzero(share)
            implicit = np.maximum(1 - share @ stored, 0) * carried
            stored.data = (self.matrix.data - np.repeat(mean, np.diff(stored.indptr))) ** 2
            return mean, np.sqrt(share @ stored + implicit * mean**2)
        variance = np.zeros(len(self.names))
        for rows in row_blocks(*self.matrix.shape):
            variance += share[rows] @ (self.matrix[rows] - mean) ** 2
        return mean, np.sqrt(variance)

    def with_intercept(self, center: Floats | float = 0.0, scale: Floats | float = 1.0) -> Floats:
        """Return a dense matrix: a column of ones, then ``(term - center) / scale``."""
        dense = np.empty((self.matrix.shape[0], len(self.names) + 1))
        dense[:, 0] = 1.0
        dense[:, 1:] = self.matrix.toarray() if sparse.issparse(self.matrix) else self.matrix
        dense[:, 1:] -= center
        dense[:, 1:] /= scale
        return dense


def row_blocks(n_rows: int, n_columns: int, cells: int = 1 << 18) -> list[slice]:
    """Cut `n_rows` into slices of about `cells` numbers, so that temporaries stay small."""
    size = max(cells // max(n_columns, 1), 1)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def dense_column(matrix: Any, j: int) -> Floats:
    """Return column `j` of an array, or of a ``csc_array`` without repeated entries."""
    if not sparse.issparse(matrix):
        return matrix[:, j]
    stored = slice(matrix.indptr[j], matrix.indptr[j + 1])
    column = np.zeros(matrix.shape[0])
    column[matrix.indices[stored]] = matrix.data[stored]
    return column
