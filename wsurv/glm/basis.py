"""Standardised columns, and the linear algebra that is done on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Floats, Ints
from wsurv.core.design import CACHED, Design, row_blocks

INTERCEPT = "Intercept"
# Where a design has more values than this, a standardised copy of it is avoided.
MOST_STORED = 1 << 24


@dataclass(frozen=True, eq=False)
class Basis:
    """A dense design as `matrix`: ones, then each term with mean 0 and standard deviation 1."""

    design: Design
    center: Floats
    scale: Floats

    @classmethod
    def of(cls, design: Design, weights: Floats) -> "Basis":
        return cls(design, *design.moments(weights))

    def take(self, rows: Ints) -> "Basis":
        return Basis(self.design.take(rows), self.center, self.scale)

    @property
    def mean_products(self) -> Floats | None:
        """The mean product of each two columns, where it is known without a pass over the rows."""
        if self.design.spread is None:
            return None
        return block_diag(1.0, self.design.spread.covariance / self.scale / self.scale[:, None])

    @cached_property
    def matrix(self) -> Floats:
        return self.design.with_intercept(self.center, self.scale)

    @cached_property
    def lean(self) -> "Matrix":
        """`matrix` for those who need only its rows and products, which spares a large copy."""
        stored = "matrix" in vars(self) or self.design.matrix.size <= MOST_STORED
        return self.matrix if stored else LazyMatrix(self.design, self.center, self.scale)


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """The matrix of a `Basis`, standardised a block at a time as it is used."""

    design: Design
    center: Floats
    scale: Floats
    # Makes NumPy leave ``array @ self`` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.design.matrix), len(self.center) + 1

    def __getitem__(self, rows: Ints | slice) -> Floats:
        if isinstance(rows, slice):
            part = Design(self.design.matrix[rows], self.design.names)
            return part.with_intercept(self.center, self.scale)
        return self.design.with_intercept(self.center, self.scale, rows)

    def __matmul__(self, params: Floats) -> Floats:
        slopes = (params[1:].T / self.scale).T
        product = np.empty((self.shape[0], *params.shape[1:]))
        for rows, centered in self._centered_blocks():
            product[rows] = centered @ slopes + params[0]
        return product

    def __rmatmul__(self, weights: Floats) -> Floats:
        sums = np.zeros((*weights.shape[:-1], self.shape[1]))
        sums[..., 0] = weights.sum(axis=-1)
        for rows, centered in self._centered_blocks():
            sums[..., 1:] += weights[..., rows] @ centered / self.scale
        return sums

    def _centered_blocks(self) -> Iterator[tuple[slice, Floats]]:
        for rows in row_blocks(*self.shape, cells=CACHED):
            yield rows, self.design.matrix[rows] - self.center


Matrix: TypeAlias = Floats | LazyMatrix


def take_rows(matrix: Matrix, rows: Ints) -> Floats:
    """Return ``matrix[rows]``, by the quickest way."""
    if isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous:
        return matrix.take(rows, axis=0)
    return matrix[rows]


def blocks_of(matrix: Matrix, rows: Ints) -> Iterator[tuple[Ints | slice, Floats]]:
    """Yield the sorted `rows` a few at a time, each with that part of `matrix`."""
    for block in row_blocks(len(rows), matrix.shape[1], max(CACHED, 512 * matrix.shape[1])):
        first, last = rows[block.start], rows[block.stop - 1]
        # A run of rows without gaps needs no copy of its own.
        used = slice(first, last + 1) if last - first < block.stop - block.start else rows[block]
        yield used, matrix[used] if isinstance(used, slice) else take_rows(matrix, used)


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """Return ``matrix' diag(weights) matrix`` for weights >= 0, skipping rows of weight 0."""
    if isinstance(matrix, np.ndarray) and matrix.size < 1 << 15:
        return (matrix.T * weights) @ matrix
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows, block in blocks_of(matrix, np.flatnonzero(weights)):
        scaled = block * np.sqrt(weights[rows])[:, None]
        total += scaled.T @ scaled
    return total


def cross_product(left: Matrix, right: Matrix, weights: Floats) -> Floats:
    """Return ``left' diag(weights) right``, skipping rows of weight 0."""
    if left is right:
        return gram(left, np.maximum(weights, 0)) - gram(left, np.maximum(-weights, 0))
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows, block in blocks_of(left, np.flatnonzero(weights)):
        total += (block.T * weights[rows]) @ right[rows]
    return total


def inverse_root(symmetric: Floats, tolerance: float = 1e-14) -> Floats:
    """Return Z with ``Z Z'`` the pseudo-inverse, as an arm may lack a direction that both span.

    Eigenvalues below `tolerance` times the largest count as rounding error.
    """
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > tolerance * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def inverse(symmetric: Floats) -> Floats:
    """Return the pseudo-inverse of a positive semi-definite matrix."""
    root = inverse_root(symmetric)
    return root @ root.T
