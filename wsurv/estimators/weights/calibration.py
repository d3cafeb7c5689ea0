"""Calibrated propensity scores: exact, or relaxed by a ridge penalty."""

from dataclasses import replace

import numpy as np

from wsurv._typing import Floats
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.weighting import Pair, PairScore, Population
from wsurv.exceptions import EstimationError
from wsurv.glm.basis import Basis
from wsurv.glm.families import Calibration, Loss
from wsurv.glm.near_start import near_start
from wsurv.glm.newton import Solution, Status, minimize

# Relaxed calibration leaves a standardised term out of balance by RIDGE * slope / subjects.
RIDGE = 16.0
# From so many rows and columns on, Hessians are the main cost of a fit.
_MANY_ROWS, _MANY_COLUMNS = 2000, 50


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
    pull = (cohort.case_weights * (cohort.arm == pair[1])) @ basis.design_operator
    # With the arm scaled to the size of the other, the score is the imbalance between them.
    size = pull[0] / own.sum()
    weights, hessian = own * size, None
    start: Floats = np.zeros(len(pull))
    large = len(exog) >= _MANY_ROWS and len(pull) >= _MANY_COLUMNS
    if large and (products := basis.mean_products) is not None:
        penalty = np.zeros(len(pull)) if ridge is None else ridge
        start, hessian = near_start(_Odds(), exog, weights, penalty, pull, products)
    solution = minimize(_Odds(), None, exog, weights, start, ridge, pull=pull, hessian=hessian)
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
    """Calibrate with a ridge `penalty` on the slopes: one number, or one for each term."""
    sizes = np.bincount(cohort.arm, cohort.case_weights)
    # In this unit a penalty leaves the same imbalance for every estimand and number of arms.
    unit = sizes[list(population.arms)].sum() / (cohort.draws or cohort.nobs)
    ridge = np.zeros(basis.design_operator.shape[1])
    ridge[1:] = (RIDGE if penalty is None else penalty) * unit * population.share(pair, sizes)
    if (score := calibrated_score(cohort, basis, pair, ridge)) is None:
        raise EstimationError(
            f"Relaxed calibration of the arm {cohort.label(pair[0])} did not converge. Look for "
            "extreme values in the terms and sampling weights."
        )
    return score


def fitted_logit(basis: Basis, solution: Solution) -> Floats:
    """Return the log odds, infinite for subjects whose treatment the terms predict perfectly.

    Their odds are then exactly 0, so a trace of weight cannot keep a risk set alive.
    """
    logit = basis.design_operator @ solution.params
    if solution.status is Status.LIMIT:
        certain = (basis.design_operator @ solution.step * np.sign(logit) > 0.01) & (
            np.abs(logit) > 15
        )
        logit[certain] *= np.inf
    return logit
