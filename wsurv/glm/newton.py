"""Damped Newton's method. It reports whether it found a minimum or coefficients diverge."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from wsurv._typing import Floats, Ints
from wsurv.glm.algebra import penalty_matrix
from wsurv.glm.families import Loss

_MAX_ITERATIONS = 100
# On standardised columns with weights that sum to 1, the score is the standardised imbalance.
_SCORE_TOLERANCE = 1e-11
# A step is accepted if the loss rises by no more than this share, because the last steps gain less
# than the rounding error of the loss. That error grows with the number of rows, fastest where many
# are alike.
LOSS_ROUNDING = 1e-9
# The Hessian, the costly part, is kept until a linear predictor has moved this far.
_STALE = 0.02
# Once the score is zero, a next step that moves a linear predictor by more than this means that
# coefficients go to infinity: such steps stay near 1, while those near a minimum are tiny.
RUNAWAY_STEP = 0.1
# A step that changes no standardised coefficient by this much shows that the fit is at a minimum.
_TINY_STEP = 1e-9


class Status(Enum):
    MINIMUM = auto()
    # The score vanishes only as coefficients go to infinity; the fitted means converge.
    RUNAWAY = auto()
    NO_SOLUTION = auto()


@dataclass(frozen=True, eq=False)
class Solution:
    status: Status
    params: Floats
    # The next Newton step. At a RUNAWAY, it is the direction in which coefficients go to infinity.
    step: Floats
    iterations: int


def minimize(
    family: Loss,
    endog: Any,
    exog: Floats,
    weights: Floats,
    start: Floats,
    ridge: Floats | None = None,
    *,
    target_moments: Floats | None = None,
    hessian: Floats | None = None,
) -> Solution:
    """Minimise the weighted sum of the loss, plus ``sum(ridge * params**2) / 2``.

    A `ridge` that is a square matrix adds ``params @ ridge @ params / 2`` instead. `target_moments`
    adds ``target_moments @ params``: under calibration, these are the sums of the terms that the
    weighted rows must match. Convergence is judged by the score, not by the size of the step. For a
    loss with several linear predictors, `start` has a row for each. `hessian`, if given, is used
    for the first step.
    """
    ridge = penalty_matrix(ridge, start.size) / weights.sum()
    target = np.zeros(start.size) if target_moments is None else target_moments / weights.sum()
    weights = weights / weights.sum()
    # A penalty on every slope guarantees a minimum, however low it lies.
    floor = -np.inf if ridge.any() and ridge.diagonal()[1:].all() else family.floor

    def loss_at(params: Floats, linear: Floats) -> float:
        flat = params.ravel()
        return float(weights @ family.loss(endog, linear) + (ridge @ flat / 2 + target) @ flat)

    params, linear = start, start @ exog.T
    loss = loss_at(params, linear)
    drift, counted = 0.0, slice(None) if weights.all() else weights > 0
    for iteration in range(1, _MAX_ITERATIONS + 1):
        slope, curvature = family.derivatives(endog, linear)
        score = ((weights * slope) @ exog).ravel() + ridge @ params.ravel() + target
        if hessian is None or drift > _STALE:
            hessian, drift = family.information(exog, weights * curvature) + ridge, 0.0
        step = _solve(hessian, -score).reshape(params.shape)
        if np.abs(score).max() < _SCORE_TOLERANCE:
            tiny = np.abs(step).max() < _TINY_STEP
            if not tiny and _largest((step @ exog.T)[..., counted]) > RUNAWAY_STEP:
                return Solution(Status.RUNAWAY, params, step, iteration)
            return Solution(Status.MINIMUM, params + step, step, iteration)
        move = step @ exog.T
        reach = _largest(move[..., counted])

        # A nearly singular Hessian proposes huge steps. Cap each at a multiple of the current
        # linear predictor.
        trust = 20 + 4 * _largest(linear)
        for size, enough in trial_steps(trust / max(reach, trust), loss, score @ step.ravel(), 1):
            moved = params + size * step, linear + size * move
            if (trial := loss_at(*moved)) <= enough:
                break
        else:
            break
        (params, linear), loss = moved, trial
        drift += size * reach
        if loss < floor or np.abs(params).max() > 1e12:
            break
    return Solution(Status.NO_SOLUTION, params, step, iteration)


def null_start(endog: Floats, exog: Floats, weights: Floats) -> Floats:
    """Return the fit of a logit model without slopes, or zeros if there is none."""
    start = np.zeros(exog.shape[1])
    mean = weights @ endog / weights.sum()
    if 0 < mean < 1 and (exog[:, 0] == 1).all():
        start[0] = np.log(mean / (1 - mean))
    return start


def trial_steps(
    size: float, loss: float, slope: float, weight: float
) -> Iterator[tuple[float, float]]:
    """Yield ever shorter shares of a step, each with the highest loss at which to accept it.

    `slope` is the derivative of `loss` along the step. `weight` is the total weight of the rows in
    the loss, which sets the allowance for rounding error.
    """
    rounding = LOSS_ROUNDING * (weight + abs(loss))
    for _ in range(40):
        yield size, loss + 1e-4 * size * slope + rounding
        size /= 2


def _largest(values: Floats) -> float:
    """Return ``np.abs(values).max()``, without a copy."""
    return float(np.maximum(values.max(), -values.min()))


def _solve(hessian: Floats, right: Floats) -> Floats:
    """Solve by Cholesky, under the least ridge that makes the Hessian positive definite."""
    identity = np.eye(len(right))
    ridge = 1e-15 * hessian.trace() + 1e-100
    for _ in range(10):
        _, step, failed = dposv(hessian + ridge * identity, right)
        if not failed:
            return np.asarray(step)
        ridge *= 100
    return right


def leading(direction: Floats, share: float) -> Ints:
    """Return the positions, largest first, that carry more than `share` of the largest entry."""
    size = np.abs(direction)
    order = np.argsort(-size, kind="stable")
    return order[: np.count_nonzero(size > share * size.max(initial=0.0))]
