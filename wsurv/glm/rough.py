"""A quick start for Newton's method, in models with many rows and columns."""

from typing import Any

import numpy as np
from scipy import optimize

from wsurv._typing import Floats
from wsurv.glm.algebra import any_inverse_root, gram, inverse_factor
from wsurv.glm.basis import Basis
from wsurv.glm.families import Loss

# With at least this many rows and columns, Hessians are the main cost of a fit, and `rough_start`
# saves time.
_MANY_ROWS, _MANY_COLUMNS = 2000, 50
# `rough_start` stops at this score, or gives up after this many passes over the rows.
_NEAR_SCORE, _MOST_PASSES = 1e-4, 20
# If the Newton step from the rough solution is longer than this, the Hessian there is not reused.
_LONGEST_STEP = 0.01


def correlation_if_large(basis: Basis, n_rows: int) -> Floats | None:
    """Return the terms' correlations for `rough_start`, or None if unknown or the fit is small."""
    spread = basis.design.spread
    if spread is None or n_rows < _MANY_ROWS or len(basis.scale) + 1 < _MANY_COLUMNS:
        return None
    return np.asarray(spread.covariance / np.outer(basis.scale, basis.scale))


def rough_start(
    family: Loss,
    endog: Any,
    exog: Floats,
    weights: Floats,
    ridge: Floats,
    target: Floats,
    guess: Floats,
) -> tuple[Floats, Floats | None]:
    """Return coefficients near the minimum, or zeros, and the Hessian there, or None.

    Quasi-Newton steps in single precision cost far less than Hessians, and `minimize` then gives
    full accuracy. `guess` is a Hessian of roughly the right shape, for weights that sum to 1.
    """
    ridge, target, weights = (x / weights.sum() for x in (ridge, target, weights))
    root = any_inverse_root(guess + ridge)

    def evaluate(params: Floats) -> tuple[float, Floats, Floats]:
        linear = (rough @ params.astype(np.float32)).astype(float)
        slope, curvature = family.derivatives(endog, linear)
        loss = weights @ family.loss(endog, linear) + (ridge @ params / 2 + target) @ params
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
