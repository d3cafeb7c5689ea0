"""Calibrated propensity scores: exact, or relaxed by a ridge penalty."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize
from scipy.linalg import block_diag

from wsurv._typing import Floats
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.weighting import Pair, PairScore, Population
from wsurv.exceptions import EstimationError
from wsurv.glm.algebra import any_inverse_root, gram, inverse_factor, penalty_matrix
from wsurv.glm.basis import Basis
from wsurv.glm.families import Calibration, Loss
from wsurv.glm.newton import Solution, Status, minimize

# Relaxed calibration leaves a standardised term out of balance by RIDGE * slope / subjects.
RIDGE = 16.0
# From this many rows and columns, Hessians are the main cost of a fit, and `_rough_start` pays.
_MANY_ROWS, _MANY_COLUMNS = 2000, 50
# `_rough_start` stops at this score, or gives up after this many passes over the rows.
_NEAR_SCORE, _MOST_PASSES = 1e-4, 20
# A Newton step from there that is longer than this shows that its Hessian is of no use.
_LONGEST_STEP = 0.01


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
    large = len(exog) >= _MANY_ROWS and len(target) >= _MANY_COLUMNS
    if large and (spread := basis.design.spread) is not None:
        products = block_diag(1.0, spread.covariance / np.outer(basis.scale, basis.scale))
        penalty = penalty_matrix(ridge, len(target))
        start, hessian = _rough_start(exog, weights, penalty, target, products)
    solution = minimize(
        _Odds(), None, exog, weights, start, ridge, target_moments=target, hessian=hessian
    )
    if solution.status is Status.NO_SOLUTION:
        return None
    intercept, *slopes = solution.params
    solution = replace(solution, params=np.array([intercept - np.log(size), *slopes]))
    return PairScore(fitted_logit(basis, solution), basis, solution, ridge)


def _rough_start(
    exog: Floats, weights: Floats, ridge: Floats, target: Floats, guess: Floats
) -> tuple[Floats, Floats | None]:
    """Return coefficients near the minimum and if possible their Hessian, or failing that zeros.

    Quasi-Newton steps in single precision cost far less than Hessians, and `minimize` then gives
    full accuracy. `guess` is a Hessian of roughly the right shape, for weights that sum to 1.
    """
    ridge, target, weights = (x / weights.sum() for x in (ridge, target, weights))
    root = any_inverse_root(guess + ridge)

    def evaluate(params: Floats) -> tuple[float, Floats, Floats]:
        linear = (rough @ params.astype(np.float32)).astype(float)
        slope, curvature = _Odds().derivatives(None, linear)
        loss = weights @ _Odds().loss(None, linear) + (ridge @ params / 2 + target) @ params
        return (
            loss,
            (weights * slope).astype(np.float32) @ rough + ridge @ params + target,
            curvature,
        )

    def loss_and_score(whitened: Floats) -> tuple[float, Floats]:
        loss, score, _ = evaluate(root @ whitened)
        return loss, score @ root

    options = {"gtol": _NEAR_SCORE, "ftol": 0.0, "maxfun": _MOST_PASSES, "maxls": 5}
    with np.errstate(all="ignore"):
        rough: Any = exog.astype(np.float32)
        search = optimize.minimize(
            loss_and_score, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", options=options
        )
        if not np.abs(search.jac).max() <= _NEAR_SCORE:
            return np.zeros(len(target)), None
        params = root @ search.x
        _, score, curvature = evaluate(params)
        hessian = gram(rough, (weights * curvature).astype(np.float32))
    hessian = hessian + ridge
    if (factor := inverse_factor(hessian)) is not None:
        step = factor @ (score @ factor)
        if np.abs(step).max() < _LONGEST_STEP:
            return params - step, hessian
    return params, None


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
    # In this unit a penalty leaves the same imbalance for every estimand and number of arms.
    unit = sizes[list(population.arms)].sum() / (cohort.draws or cohort.nobs)
    ridge = np.asarray(RIDGE if penalty is None else penalty) * unit * population.share(pair, sizes)
    if ridge.ndim < 2:
        ridge = np.append(0.0, np.broadcast_to(ridge, len(basis.design.names)))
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
