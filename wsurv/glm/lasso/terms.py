"""The two operations on terms that differ between dense and sparse storage."""

from typing import Any, TypeAlias

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.glm.lasso import kernels

# One row per term and one column per subject: a C-ordered array or a scipy.sparse.csr_array.
Terms: TypeAlias = Any

# Stored numbers per call of the sparse kernel; Ctrl-C is heard between calls.
_ENTRIES = 1 << 19


def take_subjects(terms: Terms, subjects: Ints) -> Terms:
    """Return the terms of some subjects, whose positions must be increasing."""
    if len(subjects) == terms.shape[1]:
        return terms
    return terms.take(subjects, axis=1) if isinstance(terms, np.ndarray) else terms[:, subjects]


def cross_products(terms: Terms, weights: Floats, chosen: Ints | None = None) -> Floats:
    """Return ``terms[chosen] @ diag(w) @ terms.T`` for each row w >= 0 of `weights`."""
    symmetric = chosen is None
    left = terms if symmetric else terms[chosen]
    products = np.zeros((len(weights), left.shape[0], terms.shape[0]))
    if isinstance(terms, np.ndarray):
        for product, factor in zip(
            products, np.sqrt(weights) if symmetric else weights, strict=True
        ):
            scaled = left * factor
            np.matmul(scaled, (scaled if symmetric else terms).T, out=product)
        return products
    by_subject = terms.tocsc()
    arrays = (*_compressed(left), *_compressed(by_subject))
    size = max(_ENTRIES * left.shape[0] // max(left.nnz, 1), 1)
    for product, factor in zip(products, np.ascontiguousarray(weights), strict=True):
        for start in range(0, len(product), size):
            stop = min(start + size, len(product))
            kernels.sparse_products(*arrays, factor, start, stop, symmetric, product)
        if symmetric:
            product += np.tril(product, -1).T
    return products


def _compressed(matrix: Any) -> tuple[Any, Any, Floats]:
    # Fixed types mean one compilation, and unsigned ones spare a test for negative indices.
    indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
    return matrix.indptr.astype(np.uint64), indices, matrix.data
