"""The standardised columns of a design."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.glm.algebra import LazyMatrix, Matrix, MatrixByArm, take_rows

INTERCEPT = "Intercept"
# A design of up to MOST_WHOLE values is standardised into one matrix, and one of up to MOST_STORED
# into a matrix for each arm. A larger one is standardised in blocks each time that it is used.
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
    def matrix(self) -> Floats:
        return self.design.with_intercept(self.center, self.scale)

    @cached_property
    def design_operator(self) -> Matrix:
        """`matrix` in its cheapest storage, which supports only ``[rows]`` and ``@``."""
        if "matrix" not in vars(self):
            if self.design.matrix.size > MOST_STORED:
                return LazyMatrix(self.design, self.center, self.scale)
            if self.arm is not None and self.design.matrix.size > MOST_WHOLE:
                return MatrixByArm(self.design, self.center, self.scale, self.arm)
        return self.matrix

    def rows_of(self, arm: int) -> Floats:
        """Return the rows of `matrix` that belong to `arm`. The caller must not write to them."""
        assert self.arm is not None
        if isinstance(self.design_operator, MatrixByArm):
            return self.design_operator.parts[arm]
        return take_rows(self.design_operator, np.flatnonzero(self.arm == arm))
