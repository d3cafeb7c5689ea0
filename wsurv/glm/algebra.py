"""Standardised columns: the ways to store them, and their linear algebra."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpocon, dpotrf, dtrtri

from wsurv._typing import Floats, Ints
from wsurv.core.blocks import CACHED, row_blocks
from wsurv.core.design import Design, gather


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """A column of ones and the standardised terms, computed in blocks as used to save memory."""

    design: Design
    center: Floats
    scale: Floats
    # With this, NumPy hands ``array @ self`` to `__rmatmul__` and does not try it itself.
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


@dataclass(frozen=True, eq=False)
class MatrixByArm(LazyMatrix):
    """The standardised matrix, stored as one array per arm, since most sums run over one arm."""

    arm: Ints

    @cached_property
    def rows(self) -> list[Ints]:
        return [np.flatnonzero(self.arm == arm) for arm in range(self.arm.max() + 1)]

    @cached_property
    def parts(self) -> list[Floats]:
        matrix, width = self.design.matrix, self.shape[1]
        if not matrix.flags.f_contiguous:
            return [self.design.with_intercept(self.center, self.scale, x) for x in self.rows]
        # Keep a column-major design column-major, as transposing it would double the cost. All arms
        # share one allocation, which takes far fewer page faults than one for each.
        ends = width * np.cumsum([len(rows) for rows in self.rows])
        parts = [x.reshape(width, -1) for x in np.split(np.empty(ends[-1]), ends[:-1])]
        for part in parts:
            part[0] = 1.0
        for j, term in enumerate(matrix.T):
            standardized = term - self.center[j]
            standardized *= 1 / self.scale[j]
            for rows, part in zip(self.rows, parts, strict=True):
                # With any mode but "clip", NumPy would copy through a buffer on the way to `out`.
                standardized.take(rows, out=part[j + 1], mode="clip")
        return [part.T for part in parts]

    @cached_property
    def place(self) -> Ints:
        """The position of each row in its own arm's array."""
        place = np.empty(len(self.arm), dtype=np.intp)
        for rows in self.rows:
            place[rows] = np.arange(len(rows))
        return place

    def __getitem__(self, rows: Ints | slice) -> Floats:
        if isinstance(rows, slice) or not rows.size or np.ptp(self.arm[rows]):
            return super().__getitem__(rows)
        return np.asarray(self.parts[self.arm[rows[0]]][self.place[rows]])

    def __matmul__(self, params: Floats) -> Floats:
        product = np.empty((self.shape[0], *params.shape[1:]))
        for rows, part in zip(self.rows, self.parts, strict=True):
            for block in row_blocks(len(rows), params.size // len(params), CACHED):
                product[rows[block]] = part[block] @ params
        return product

    def __rmatmul__(self, weights: Floats) -> Floats:
        sums = np.zeros((*weights.shape[:-1], self.shape[1]))
        for rows, part in zip(self.rows, self.parts, strict=True):
            if (own := weights.take(rows, axis=-1)).any():
                sums += own @ part
        return sums


Matrix: TypeAlias = Floats | LazyMatrix


def take_rows(matrix: Matrix, rows: Ints) -> Floats:
    """Return ``matrix[rows]``, by the quickest way."""
    if not isinstance(matrix, np.ndarray):
        return matrix[rows]
    return matrix.take(rows, axis=0) if matrix.flags.c_contiguous else gather(matrix, rows)


def blocks_of(matrix: Matrix, rows: Ints) -> Iterator[tuple[Ints | slice, Floats]]:
    """Yield the sorted `rows` in blocks, as (row positions, those rows of `matrix`).

    If a block's rows are nearly consecutive, the rows between them are yielded too, as a slice
    needs no copy. Callers must allow for such extra rows, and must not write to the values.
    """
    if isinstance(matrix, MatrixByArm):
        for arm, part in enumerate(matrix.parts):
            for used, values in blocks_of(part, matrix.place[rows[matrix.arm[rows] == arm]]):
                yield matrix.rows[arm][used], values
        return
    for block in row_blocks(len(rows), matrix.shape[1], max(CACHED, 1024 * matrix.shape[1])):
        first, last = rows[block.start], rows[block.stop - 1]
        dense = last - first < 1.2 * (block.stop - block.start)
        used = slice(first, last + 1) if dense else rows[block]
        yield used, matrix[used] if isinstance(used, slice) else take_rows(matrix, used)


def gram(matrix: Matrix, weights: Floats) -> Floats:
    """Return ``matrix' diag(weights) matrix`` for weights >= 0, skipping rows of weight 0."""
    if isinstance(matrix, np.ndarray) and matrix.size < 1 << 15:
        return (matrix.T * weights) @ matrix
    return _gram_of_sign(matrix, weights, 1)


def _gram_of_sign(matrix: Matrix, weights: Floats, sign: int) -> Floats:
    """Return `gram` of the rows whose weights have this `sign`, under the absolute weights."""
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    # A weight of NaN is not skipped, so that it shows in the sum.
    skipped = weights <= 0 if sign > 0 else weights >= 0
    for used, block in blocks_of(matrix, np.flatnonzero(~skipped)):
        scaled = block * np.sqrt(np.maximum(sign * weights[used], 0))[:, None]
        total += scaled.T @ scaled
    return total


def penalty_matrix(ridge: Floats | None, size: int) -> Floats:
    """Return the Hessian of a ridge penalty that is given as None, a diagonal or a matrix."""
    if ridge is None:
        return np.zeros((size, size))
    return ridge if ridge.shape == (size, size) else np.diag(ridge.ravel())


def cross_product(left: Matrix, right: Matrix, weights: Floats) -> Floats:
    """Return ``left' diag(weights) right``, skipping rows of weight 0."""
    if left is right:
        return _gram_of_sign(left, weights, 1) - _gram_of_sign(left, weights, -1)
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows, block in blocks_of(left, np.flatnonzero(weights)):
        other = right[rows] if isinstance(rows, slice) else take_rows(right, rows)
        total += (block.T * weights[rows]) @ other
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
    # A triangular matrix T with T'T = root root' gives the same lengths with half the
    # multiplications.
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
    """Return a matrix Z such that ``Z Z'`` is the pseudo-inverse of `symmetric`.

    A plain inverse would not do: terms that are independent in the cohort can be collinear within
    one arm. Eigenvalues below `tolerance` times the largest count as rounding error.
    """
    values, vectors = np.linalg.eigh(symmetric)
    kept = values > tolerance * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def inverse_factor(symmetric: Floats) -> Floats | None:
    """Return a triangular Z with ``Z Z'`` the inverse, or None if the condition number > 1e4."""
    factor, failed = dpotrf(symmetric)
    if failed or not dpocon(factor, np.linalg.norm(symmetric, 1))[0] > 1e-4:
        return None
    return np.asarray(dtrtri(factor)[0])


def any_inverse_root(symmetric: Floats) -> Floats:
    """Like `inverse_root`, but quicker, and the columns of Z need not be orthogonal."""
    factor = inverse_factor(symmetric)
    return inverse_root(symmetric) if factor is None else factor


def inverse(symmetric: Floats) -> Floats:
    """Return the pseudo-inverse of a positive semi-definite matrix."""
    root = inverse_root(symmetric)
    return root @ root.T
