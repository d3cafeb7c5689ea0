"""Standardised columns, and the linear algebra that is done on them."""

from dataclasses import dataclass

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design, row_blocks

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Basis:
    """A design as `matrix`: ones, then each term with mean 0 and standard deviation 1."""

    design: Design
    matrix: Floats

    @classmethod
    def of(cls, design: Design, weights: Floats) -> "Basis":
        return cls(design, design.with_intercept(*design.moments(weights)))

    def take(self, rows: Ints) -> "Basis":
        return Basis(self.design.take(rows), self.matrix[rows])


def gram(matrix: Floats, weights: Floats) -> Floats:
    """Return ``matrix' diag(weights) matrix`` for weights >= 0, skipping rows of weight 0."""
    if matrix.size < 1 << 15:
        return (matrix.T * weights) @ matrix
    rows = np.flatnonzero(weights)
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    for block in row_blocks(len(rows), matrix.shape[1]):
        first, last = rows[block.start], rows[block.stop - 1]
        # A run of rows without gaps needs no copy of its own.
        used = slice(first, last + 1) if last - first < block.stop - block.start else rows[block]
        scaled = matrix[used] * np.sqrt(weights[used])[:, None]
        total += scaled.T @ scaled
    return total


def cross_product(left: Floats, right: Floats, weights: Floats) -> Floats:
    """Return ``left' diag(weights) right``, skipping rows of weight 0."""
    if left is right and weights.min() >= 0:
        return gram(left, weights)
    rows, total = np.flatnonzero(weights), np.zeros((left.shape[1], right.shape[1]))
    for block in row_blocks(len(rows), left.shape[1]):
        used = block if len(rows) == len(weights) else rows[block]
        total += (left[used].T * weights[used]) @ right[used]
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
