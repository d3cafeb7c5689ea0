"""Coefficients on the terms' own scale, with their sandwich covariance."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.sampling import SamplingDesign
from wsurv.glm.algebra import Matrix, inverse_root, penalty_matrix, run_sums
from wsurv.glm.basis import Basis
from wsurv.glm.families import Loss
from wsurv.glm.newton import Solution, Status


@dataclass(frozen=True, eq=False)
class SandwichEstimates:
    """The coefficients of a solved model and their covariance, without any subject's data.

    Vectors and matrices run over the terms of each linear predictor in turn.
    """

    params: Floats
    # NaN for a coefficient that runs to infinity, or that the rows do not determine.
    covariance: Floats
    # Z with ``Z Z'`` the inverse Hessian of the summed loss and any penalty.
    root: Floats
    iterations: int
    penalized: bool
    cov_type: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Solved:
    """A model on standardised columns, and its solution. Rows of weight 0 take no part."""

    family: Loss
    endog: Floats | Ints
    exog: Matrix
    weights: Floats
    solution: Solution
    # The matrix that turns coefficients of `exog` into those of the terms.
    to_original: Floats
    ridge: Floats | None = None
    sampling: SamplingDesign = field(default_factory=SamplingDesign)
    # How many independent subjects each row stands for. `weights` includes these.
    frequencies: Floats | None = None

    @property
    def params(self) -> Floats:
        """The coefficients of the terms, with a row for each linear predictor if it has several."""
        return self.solution.params @ self.to_original.T

    @property
    def runaway(self) -> Bools:
        """Which of `params` run to infinity."""
        step = np.abs(self.solution.step @ self.to_original.T / np.diag(self.to_original))
        return (step > 1e-3 * step.max()) & (self.solution.status is Status.RUNAWAY)

    @cached_property
    def estimates(self) -> SandwichEstimates:
        linear = (self.exog @ self.solution.params.T).T
        slope, curvature = self.family.derivatives(self.endog, linear)
        hessian = self.family.information(self.exog, self.weights * curvature)
        hessian += penalty_matrix(self.ridge, len(hessian))
        slopes = np.atleast_2d(self.weights * slope)
        standardized = inverse_root(hessian)
        mapping = np.kron(np.eye(len(slopes)), self.to_original)
        root = mapping @ standardized
        covariance = root @ (standardized.T @ self._meat(slopes) @ standardized) @ root.T
        unknown = self.runaway.ravel() | _undetermined(mapping, standardized)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return SandwichEstimates(
            self.params.ravel(),
            covariance,
            root,
            self.solution.iterations,
            self.ridge is not None,
            "HC0" if self.sampling.cluster is None else "cluster",
        )

    def _meat(self, slopes: Floats) -> Floats:
        """Return the covariance of the summed score, without holding every row's score at once."""
        cluster, size = self.sampling.cluster, self.solution.params.size
        groups = np.arange(len(self.weights)) if cluster is None else cluster
        if cluster is None and self.frequencies is not None:
            slopes = slopes / np.sqrt(np.where(self.frequencies > 0, self.frequencies, 1))
        order, starts = np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups + 1))

        def scores(block: slice) -> Floats:
            bounds = starts[block.start : block.stop + 1]
            rows = order[bounds[0] : bounds[-1]]
            return np.hstack([*run_sums(slopes[:, rows], self.exog, rows, bounds - bounds[0])])

        blocks = map(scores, row_blocks(groups.max() + 1, size))
        if cluster is None:
            return np.asarray(sum(self.sampling.covariance(block) for block in blocks))
        return self.sampling.take(order[starts[:-1]]).covariance(np.vstack(list(blocks)))


def _undetermined(mapping: Floats, root: Floats) -> Bools:
    """Mark the coefficients that the data do not determine.

    These are the rows of `mapping` outside the span of `root`, whose columns are orthogonal.
    """
    axes = root / np.linalg.norm(root, axis=0)
    outside = mapping - mapping @ axes @ axes.T
    return np.linalg.norm(outside, axis=1) > 1e-4 * np.linalg.norm(mapping, axis=1)


def to_original(basis: Basis, weights: Floats) -> Floats:
    """Return the matrix that turns coefficients of `basis` into those of the original terms.

    `weights` are those under which the basis was standardised.
    """
    center, scale = basis.design.moments(weights)
    matrix = np.diag(np.append(1.0, 1 / scale))
    matrix[0, 1:] = -center / scale
    return matrix
