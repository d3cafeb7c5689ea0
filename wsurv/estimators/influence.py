"""Each subject's influence on an estimate, allowing for the estimation of the weights.

An estimator supplies, for each subject of an arm, the derivative b of its estimate in that
subject's weight. A weighting supplies an `InfluenceMap`, which turns b into influence. Influence is
scaled here as a plain derivative, so a variance is a sum of squares.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.sampling import group_sums
from wsurv.glm.algebra import Matrix
from wsurv.glm.basis import Basis


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One fitted vector of propensity coefficients, for the terms f in the rows of `basis`."""

    # For the arm's subjects: the derivative of their weights in the linear predictor.
    slope: Floats
    # For all subjects: their residuals in the equation that the coefficients solve.
    residual: Floats
    basis: Basis

    @property
    def terms(self) -> Matrix:
        return self.basis.design_operator

    def moments(self, rows: Ints, derivatives: Floats) -> Floats:
        """Return the derivatives of the estimates in the coefficients."""
        by_subject = group_sums(rows, self.slope, len(self.residual)) @ derivatives
        return np.asarray(by_subject.T @ self.terms).T


@dataclass(frozen=True, eq=False)
class PrognosticCoefficients:
    """A prognostic score's coefficients, which move the weights only via the propensity model."""

    residual: Floats
    terms: Floats


class ModelOverFollowUp(Protocol):
    """What influence needs of a fitted model of adherence or censoring."""

    @property
    def scores(self) -> Floats: ...
    def gradients(self) -> Any: ...

    def sum_gradients(self, values: Floats, /) -> Floats: ...


@dataclass(frozen=True, eq=False)
class FollowUpCoefficients:
    """The coefficients of a model of adherence or censoring, with terms that change over time."""

    # The weights of the arm's pieces of follow-up.
    slope: Floats
    model: ModelOverFollowUp

    @property
    def terms(self) -> Floats:
        """All subjects' scores, which are the products of residuals and terms already."""
        return self.model.scores

    @property
    def residual(self) -> Floats:
        return np.ones(len(self.terms))

    def moments(self, rows: Ints, derivatives: Floats) -> Floats:
        return self.model.sum_gradients(derivatives.T * self.slope).T


@dataclass(frozen=True, eq=False)
class InfluenceMap:
    """The linear map ``b -> direct * b + residual * f' inverse sum(slope * b * f)``.

    `direct` has a value for each of the arm's `rows`. If weights change over follow-up, a subject
    occurs there once for each piece of it. The second part allows for the estimation of the
    weights: it runs over all `coefficients`, joined end to end, and is absent if the weights are
    held fixed. If `centering` is set, each subject's share of the total influence is then
    subtracted.

    `inverse` has a column for each of the `coefficients`, and a row for each but the `prognostic`
    ones, which have no slope. Without those it is the symmetric inverse of the information.
    """

    nobs: int
    rows: Ints
    direct: Floats
    fitted: tuple[Coefficients, ...] = ()
    inverse: Floats = field(default_factory=lambda: np.empty((0, 0)))
    centering: Floats | None = None
    follow_up: tuple[FollowUpCoefficients, ...] = ()
    prognostic: tuple[PrognosticCoefficients, ...] = ()

    @property
    def coefficients(
        self,
    ) -> tuple[Coefficients | PrognosticCoefficients | FollowUpCoefficients, ...]:
        return *self.fitted, *self.prognostic, *self.follow_up

    def __call__(self, derivatives: Floats) -> Floats:
        """Map derivatives of shape (arm's rows, m) to influence of shape (all subjects, m)."""
        influence = np.asarray(group_sums(self.rows, self.direct, self.nobs) @ derivatives)
        sloped: tuple[Coefficients | FollowUpCoefficients, ...] = *self.fitted, *self.follow_up
        if moments := [fit.moments(self.rows, derivatives) for fit in sloped]:
            cuts = np.cumsum([fit.terms.shape[1] for fit in self.coefficients])[:-1]
            solved = np.split(self.inverse.T @ np.vstack(moments), cuts)
            for fit, params in zip(self.coefficients, solved, strict=True):
                influence += fit.residual[:, None] * (fit.terms @ params)
        if self.centering is not None:
            influence -= np.outer(self.centering, influence.sum(axis=0))
        return influence
