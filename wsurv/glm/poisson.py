"""Poisson regression of event rates under a ridge penalty. The exposure is the time at risk."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Bools, Floats
from wsurv.exceptions import EstimationError
from wsurv.glm.algebra import any_inverse_root, gram, squared_norms
from wsurv.glm.families import Loss
from wsurv.glm.newton import Status, minimize
from wsurv.glm.rough import rough_start


class _Rate(Loss):
    """The Poisson loss per unit of person-time. The response is the observed rate."""

    floor = -np.inf

    def loss(self, endog: Floats, linear: Floats) -> Floats:
        return _rate(linear) - endog * linear

    def derivatives(self, endog: Floats, linear: Floats) -> tuple[Floats, Floats]:
        rate = _rate(linear)
        return rate - endog, rate


def _rate(linear: Floats) -> Floats:
    return np.exp(np.minimum(linear, 300.0))


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """The model ``expected = exposure * exp(exog @ params)``, solved."""

    exog: Floats
    weights: Floats
    ridge: Floats
    event: Bools
    expected: Floats
    params: Floats

    @cached_property
    def root(self) -> Floats:
        """Z with ``Z Z'`` the inverse of the penalised information."""
        return any_inverse_root(gram(self.exog, self.weights * self.expected) + np.diag(self.ridge))

    @cached_property
    def residual(self) -> Floats:
        """Observed less expected events, weighted. Times `exog`, it is each row's score."""
        return self.weights * (self.event - self.expected)

    @cached_property
    def left_out_residual(self) -> Floats:
        """`residual` over one minus the leverage, which approximates the leave-one-out residual."""
        norms = squared_norms(self.exog, np.arange(len(self.exog)), self.root)
        leverage = self.weights * self.expected * norms
        # A row that alone determines an intercept has leverage 1. Its residual is left as it is.
        return self.residual / np.where(leverage < 1 - 1e-8, 1 - leverage, 1.0)


def fit_poisson(
    event: Bools,
    exposure: Floats,
    exog: Floats,
    weights: Floats,
    ridge: Floats,
    guess: Floats | None,
) -> PoissonFit:
    """Minimise the summed Poisson loss plus ``sum(ridge * params**2) / 2``.

    Every row with an event must have exposure. Without any exposure, all coefficients are 0. A
    `guess` at the mean cross-product of the columns makes a large fit quicker.
    """
    params: Floats = np.zeros(exog.shape[1])
    if exposure.any():
        rates = event / np.where(exposure > 0, exposure, 1.0)
        model, hessian = (_Rate(), rates, exog, weights * exposure), None
        if guess is not None:
            params, hessian = rough_start(*model, np.diag(ridge), np.zeros(len(ridge)), guess)
        solution = minimize(*model, params, ridge, hessian=hessian)
        if solution.status is Status.NO_SOLUTION:
            raise EstimationError(
                "The Poisson model of the events did not converge. Look for extreme values in the "
                "terms and sampling weights."
            ).coded("not_converged")
        params = solution.params
    return PoissonFit(exog, weights, ridge, event, exposure * _rate(exog @ params), params)
