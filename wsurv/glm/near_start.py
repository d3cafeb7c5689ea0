"""A start close to the minimum of a large problem, found in single precision.

With many columns, a Hessian costs as much as several quasi-Newton steps, and single precision
halves both. It costs no accuracy: `newton.minimize` goes on from here by a score of its own.
"""

from typing import Any

import numpy as np
from scipy import optimize

from wsurv._typing import Floats
from wsurv.glm.algebra import any_inverse_root, inverse_factor
from wsurv.glm.families import Loss

# The search stops at this score, or gives up after so many passes over the rows.
_NEAR_SCORE, _MOST_PASSES = 1e-4, 20
# A rough Hessian is of no use if it is ill-conditioned, or if its step is longer than this.
_LONGEST_STEP = 0.01


def near_start(
    family: Loss, exog: Floats, weights: Floats, ridge: Floats, pull: Floats, guess: Floats
) -> tuple[Floats, Floats | None]:
    """Return a start for `minimize` and if possible its first Hessian, or failing that zeros.

    `guess` is a Hessian of roughly the right shape, for weights that sum to 1. The loss must
    take no response.
    """
    ridge, pull, weights = (x / weights.sum() for x in (ridge, pull, weights))
    root = any_inverse_root(guess + np.diag(ridge))

    def evaluate(params: Floats) -> tuple[float, Floats, Floats]:
        linear = (rough @ params.astype(np.float32)).astype(float)
        slope, curvature = family.derivatives(None, linear)
        loss = weights @ family.loss(None, linear) + (ridge * params / 2 + pull) @ params
        return loss, (weights * slope).astype(np.float32) @ rough + ridge * params + pull, curvature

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
            return np.zeros(len(pull)), None
        params = root @ search.x
        _, score, curvature = evaluate(params)
        hessian = family.information(rough, (weights * curvature).astype(np.float32))
    hessian = hessian + np.diag(ridge)
    if (factor := inverse_factor(hessian)) is not None:
        step = factor @ (score @ factor)
        if np.abs(step).max() < _LONGEST_STEP:
            return params - step, hessian
    return params, None
