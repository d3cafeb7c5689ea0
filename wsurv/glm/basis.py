"""The standardised columns of a design."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.glm.algebra import cross_product
from wsurv.glm.matrices import LazyMatrix, Matrix, MatrixByArm, take_rows

INTERCEPT = "Intercept"
# Standardised values are stored as one matrix up to this many, then by arm, and then not at all.
MOST_WHOLE, MOST_STORED = 1 << 18, 1 << 24


@dataclass(frozen=True, eq=False)
class Basis:
    """A dense design as `matrix`: ones, then each term with mean 0 and standard deviation 1."""

    design: Design
    center: Floats
    scale: Floats
    # Each row's arm, where the arms are fitted one by one.
    arm: Ints | None = None

    @classmethod
    def of(cls, design: Design, weights: Floats, arm: Ints | None = None) -> "Basis":
        return cls(design, *design.moments(weights), arm)

    def take(self, rows: Ints) -> "Basis":
        arm = None if self.arm is None else self.arm[rows]
        return Basis(self.design.take(rows), self.center, self.scale, arm)

    @cached_property
    def mean_products(self) -> Floats | None:
        """The mean product of each two columns, where it is known without a pass over the rows."""
        if (spread := self.design.spread) is None:
            return None
        mean = np.append(1.0, (spread.mean - self.center + spread.excess) / self.scale)
        covariance = spread.covariance / self.scale / self.scale[:, None]
        return np.asarray(block_diag(0.0, covariance) + np.outer(mean, mean))

    def products(self, weights: Floats) -> Floats:
        """Return ``matrix' diag(weights) matrix``.

        Where many rows have the weight that they have in `mean_products`, only the rest are read.
        """
        if (spread := self.design.spread) is not None:
            change = weights - spread.weights
            if np.count_nonzero(change) < np.count_nonzero(weights):
                known = spread.weights.sum() * cast(Floats, self.mean_products)
                return known + cross_product(self.design_operator, self.design_operator, change)
        return cross_product(self.design_operator, self.design_operator, weights)

    @cached_property
    def matrix(self) -> Floats:
        return self.design.with_intercept(self.center, self.scale)

    @cached_property
    def design_operator(self) -> Matrix:
        """`matrix` for those who need only its rows and products, in the form that costs least."""
        if "matrix" not in vars(self):
            if self.design.matrix.size > MOST_STORED:
                return LazyMatrix(self.design, self.center, self.scale)
            if self.arm is not None and self.design.matrix.size > MOST_WHOLE:
                return MatrixByArm(self.design, self.center, self.scale, self.arm)
        return self.matrix

    def rows_of(self, arm: int) -> Floats:
        """Return the rows of `matrix` that belong to `arm`, to read only."""
        assert self.arm is not None
        if isinstance(self.design_operator, MatrixByArm):
            return self.design_operator.parts[arm]
        return take_rows(self.design_operator, np.flatnonzero(self.arm == arm))
