"""Calibrated propensity scores: exact, or relaxed by a ridge penalty."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.weighting import Pair, PairScore, Population, Weighting
from wsurv.exceptions import EstimationError
from wsurv.glm.algebra import inverse_factor, penalty_matrix
from wsurv.glm.basis import Basis
from wsurv.glm.families import Calibration, Loss
from wsurv.glm.newton import Solution, Status, minimize
from wsurv.glm.rough import correlation_if_large, rough_start

# The ridge penalty of relaxed calibration. It leaves each standardised term out of balance by RIDGE
# times its slope, divided by the number of subjects.
RIDGE = 16.0


class _Odds(Loss):
    """The calibration loss of a subject of the weighted arm: their odds of the other arm."""

    floor = Calibration.floor

    def loss(self, endog: None, linear: Floats) -> Floats:
        odds = np.negative(linear)
        return np.exp(np.minimum(odds, 300.0, out=odds), out=odds)

    def derivatives(self, endog: None, linear: Floats) -> tuple[Floats, Floats]:
        odds = self.loss(endog, linear)
        return -odds, odds


def calibrated_score(
    cohort: Cohort, basis: Basis, pair: Pair, ridge: Floats | None = None
) -> PairScore | None:
    """Calibrate the pair's first arm to its second. Return None if there is no solution."""
    exog, own = basis.rows_of(pair[0]), cohort.case_weights[cohort.arm == pair[0]]
    # The loss is linear in the other arm's rows, so only their sum counts.
    target = (cohort.case_weights * (cohort.arm == pair[1])) @ basis.design_operator
    # With the arm scaled to the size of the other, the score is the imbalance between them.
    size = target[0] / own.sum()
    weights, hessian = own * size, None
    start: Floats = np.zeros(len(target))
    if (correlation := correlation_if_large(basis, len(exog))) is not None:
        penalty, guess = penalty_matrix(ridge, len(target)), block_diag(1.0, correlation)
        start, hessian = rough_start(_Odds(), None, exog, weights, penalty, target, guess)
    solution = minimize(
        _Odds(), None, exog, weights, start, ridge, target_moments=target, hessian=hessian
    )
    if solution.status is Status.NO_SOLUTION:
        return None
    intercept, *slopes = solution.params
    solution = replace(solution, params=np.array([intercept - np.log(size), *slopes]))
    return PairScore(fitted_logit(basis, solution), basis, solution, ridge)


def relaxed_score(
    cohort: Cohort,
    population: Population,
    basis: Basis,
    pair: Pair,
    penalty: Floats | float | None = None,
) -> PairScore:
    """Calibrate with a ridge `penalty` on the slopes: one number, or one for each term.

    It may also be a matrix, with a row and a column for the intercept too.
    """
    sizes = np.bincount(cohort.arm, cohort.case_weights)
    # Scale the penalty so that it leaves the same imbalance for every estimand and number of arms.
    scale = sizes[list(population.arms)].sum() / (cohort.draws or cohort.nobs)
    ridge = (
        np.asarray(RIDGE if penalty is None else penalty) * scale * population.share(pair, sizes)
    )
    if ridge.ndim < 2:
        ridge = np.append(0.0, np.broadcast_to(ridge, len(basis.design.names)))
    if (score := calibrated_score(cohort, basis, pair, ridge)) is None:
        finding = "Relaxed calibration of the arm {arm:arm} did not converge."
        advice = "Look for extreme values in the terms and sampling weights."
        raise Note("not_converged", finding, advice, arm=pair[0]).as_error(EstimationError, cohort)
    return score


def could_be_exact(cohort: Cohort, relaxed: Weighting, pair: Pair) -> bool:
    """Whether exact calibration of a pair has a solution, given its `relaxed` weights.

    It has one if any positive odds balance the terms. In a large cohort, a linear correction of the
    relaxed odds usually balances them and stays positive, and then no exact fit is needed.
    """
    basis = relaxed.basis(pair)
    if (root := inverse_factor(relaxed.odds_gram(pair))) is not None:
        correction = basis.design_operator @ (root @ (relaxed.scores[pair].imbalance @ root))
        if correction[relaxed.rows[pair[0]]].max() < 0.99:
            return True
    return calibrated_score(cohort, basis, pair) is not None


def fitted_logit(basis: Basis, solution: Solution) -> Floats:
    """Return the log odds, infinite for subjects whose treatment the terms predict perfectly.

    Their odds of the other arm are then exactly 0. A tiny weight in its place would keep a risk set
    from being empty.
    """
    logit = basis.design_operator @ solution.params
    if solution.status is Status.RUNAWAY:
        certain = (basis.design_operator @ solution.step * np.sign(logit) > 0.01) & (
            np.abs(logit) > 15
        )
        logit[certain] *= np.inf
    return logit
