"""The operations on terms that differ between dense and sparse storage."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.glm.lasso import kernels

# One row per term and one column per subject: a C-ordered array or a scipy.sparse.csr_array.
Terms: TypeAlias = Any

# One call of the sparse kernel covers subjects with about this many non-zero values. Such a block
# stays in the processor's cache, and Ctrl-C can stop the fit between blocks.
_BLOCK_ENTRIES = 150_000


def take_subjects(terms: Terms, subjects: Ints) -> Terms:
    """Return the terms of some subjects, whose positions must be increasing."""
    if len(subjects) == terms.shape[1]:
        return terms
    return terms.take(subjects, axis=1) if isinstance(terms, np.ndarray) else terms[:, subjects]


def split_subjects(terms: Terms, parts: Sequence[Ints]) -> list[Terms]:
    """Return `take_subjects` for each of several parts."""
    if isinstance(terms, np.ndarray):
        return [take_subjects(terms, subjects) for subjects in parts]
    by_subject = terms.tocsc()
    return [by_subject[:, subjects].tocsr() for subjects in parts]


class CrossProducts:
    """Weighted sums of squares and products of some terms."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        if not isinstance(terms, np.ndarray):
            self._by_subject = _compressed(terms.tocsc())

    def rows(self, weights: Floats, chosen: Ints | None = None) -> Floats:
        """Return ``terms[chosen] @ diag(w) @ terms.T`` for each row w >= 0 of `weights`."""
        terms, symmetric = self._terms, chosen is None
        left = terms if symmetric else terms[chosen]
        shape = (len(weights), left.shape[0], terms.shape[0])
        if isinstance(terms, np.ndarray):
            products, scaled = np.empty(shape), np.empty(left.shape)
            for r, factor in enumerate(np.sqrt(weights) if symmetric else weights):
                np.multiply(left, factor, out=scaled)
                np.matmul(scaled, (scaled if symmetric else terms).T, out=products[r])
            return products

        products = np.zeros(shape)
        by_term, starts = _compressed(left), self._by_subject[0]
        cuts = np.searchsorted(starts, np.arange(0, terms.nnz, _BLOCK_ENTRIES, dtype=np.uint64))
        for product, factor in zip(products, np.ascontiguousarray(weights), strict=True):
            cursors, ends = by_term[0].copy(), (starts[:-1] if symmetric else starts[1:]).copy()
            for stop in [*cuts[1:], terms.shape[1]]:
                kernels.sparse_products(
                    *by_term, *self._by_subject, cursors, ends, factor, stop, symmetric, product
                )
            if symmetric:
                _mirror(product)
        return products


def _mirror(lower: Floats, band: int = 64) -> None:
    """Fill in the upper triangle, which is zero, in bands that fit the processor's cache."""
    for start in range(0, len(lower), band):
        rows = slice(start, start + band)
        lower[:start, rows] = lower[rows, :start].T
        lower[rows, rows] += np.tril(lower[rows, rows], -1).T


def _compressed(matrix: Any) -> tuple[Any, Any, Floats]:
    # With fixed types numba compiles only once, and with unsigned ones it skips the test for
    # negative indices.
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.indptr.astype(np.uint64), indices, matrix.data
