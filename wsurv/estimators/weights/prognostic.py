"""Prognostic scores, and the penalty under which calibration balances them closely.

A score is a combination ``s = x'b`` of the standardised terms x. To calibrate on (1, s, x) with a
small ridge on s and a large one on x is the same as to calibrate on (1, x) with the penalty matrix
``P = inverse(I / TERM_RIDGE + b b' / SCORE_RIDGE)``. That form is used here, so that the fit has a
coefficient for each term and no other, like every other propensity model.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators.influence import PrognosticCoefficients
from wsurv.estimators.risk import RiskTable
from wsurv.glm.basis import Basis
from wsurv.glm.poisson import PoissonFit, fit_poisson
from wsurv.glm.rough import correlation_if_large

# The ridges on a score and on each term, on the scale of `calibration.RIDGE`.
SCORE_RIDGE, TERM_RIDGE = 0.5, 500.0
# A linear predictor with a smaller standard deviation than this is rounding error.
_LEAST_SPREAD = 1e-9


@dataclass(frozen=True, eq=False)
class PrognosticScore:
    """The log rate of one kind of event that the terms predict, with mean 0 and variance 1."""

    # Its columns are an intercept for each arm, and then the standardised terms.
    model: PoissonFit
    n_arms: int
    # One over the standard deviation of the log rate; 0 if the terms predict nothing.
    scale: float

    @property
    def slopes(self) -> Floats:
        return self.scale * self.model.params[self.n_arms :]

    @cached_property
    def values(self) -> Floats:
        return self.model.exog[:, self.n_arms :] @ self.slopes

    @cached_property
    def coefficients(self) -> PrognosticCoefficients:
        return PrognosticCoefficients(self.model.residual, self.model.exog)

    @cached_property
    def widened_coefficients(self) -> PrognosticCoefficients:
        return PrognosticCoefficients(self.model.left_out_residual, self.model.exog)

    def effect_on_equation(self, penalty: Floats, imbalance: Floats) -> Floats:
        """Return how a calibration's equation moves with the gradient of the Poisson likelihood.

        The equation says that the `imbalance` of the terms is a multiple of ``penalty @ params``,
        and the penalty moves with this score's slopes. The result has a row for each coefficient
        of the calibration, and a column for each of the Poisson model.
        """
        matrix, gaps, root = penalty[1:, 1:], imbalance[1:], self.model.root
        by_slope = (self.slopes @ gaps) * matrix + np.outer(matrix @ self.slopes, gaps)
        effect = -self.scale / SCORE_RIDGE * by_slope @ root[self.n_arms :] @ root.T
        return np.pad(effect, ((1, 0), (0, 0)))


@dataclass(frozen=True, eq=False)
class Prognosis:
    """The prognostic scores of a sample: one for each cause, or one for its only kind of event."""

    scores: tuple[PrognosticScore, ...]

    @classmethod
    def of(cls, sample: Sample, basis: Basis) -> "Prognosis":
        weights, n_arms, n_terms = sample.case_weights, sample.n_arms, len(basis.design.names)
        # Stored in the order of the design, since transposing a large one is slow.
        exog = np.empty_like(basis.design.matrix, shape=(sample.nobs, n_arms + n_terms))
        np.subtract(basis.design.matrix, basis.center, out=exog[:, n_arms:])
        exog[:, n_arms:] *= 1 / basis.scale
        exog[:, :n_arms] = sample.arm[:, None] == np.arange(n_arms)
        # Multiply the ridge by the mean weight, so that the scale of the sampling weights has no
        # effect.
        ridge = np.repeat([0.0, n_terms], [n_arms, n_terms])
        ridge *= weights.sum() / (sample.draws or sample.nobs)
        events = [sample.had(code + 1) for code in range(len(sample.causes))] or [sample.event]
        members, scores = [sample.members(arm) for arm in range(n_arms)], []
        if (guess := correlation_if_large(basis, sample.nobs)) is not None:
            guess = block_diag(np.diag(np.bincount(sample.arm) / sample.nobs), guess)
        for event in events:
            exposure = _exposure(sample, members, event)
            model = fit_poisson(event, exposure, exog, weights, ridge, guess)
            log_rate = exog[:, n_arms:] @ model.params[n_arms:]
            spread = float(np.sqrt(weights @ log_rate**2 / weights.sum()))
            scores.append(
                PrognosticScore(model, n_arms, 1 / spread if spread > _LEAST_SPREAD else 0)
            )
        return cls(tuple(scores))

    def as_terms(self, cohort: Cohort) -> Design:
        """Return the scores under the names that they have in tables of balance."""
        names = ["Prognostic score"]
        if len(self.scores) > 1:
            names = [f"{names[0]} of {cohort.cause_label(x + 1)}" for x in range(len(self.scores))]
        # A confounder may have the same name.
        taken = getattr(cohort.confounders, "names", ())
        names = [f"{name} fitted by wsurv" if name in taken else name for name in names]
        return Design(np.column_stack([score.values for score in self.scores]), tuple(names))

    @cached_property
    def penalty(self) -> Floats:
        """The penalty on the intercept and the slopes, on the scale of `calibration.RIDGE`."""
        slopes = np.array([score.slopes for score in self.scores])
        spread = np.eye(slopes.shape[1]) / TERM_RIDGE + slopes.T @ slopes / SCORE_RIDGE
        return np.asarray(block_diag(0.0, np.linalg.inv(spread)))


def _exposure(sample: Sample, members: list[Ints], event: Bools) -> Floats:
    """Return the Nelson-Aalen hazard of each subject's arm, over their own follow-up."""
    exposure = np.zeros(sample.nobs)
    for arm in RiskTable.of(sample.time, event, members, sample.case_weights, sample.entry).arms:
        exposure[arm.rows] = arm.while_at_risk(arm.hazard)
    return exposure
