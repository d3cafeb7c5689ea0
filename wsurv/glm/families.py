"""statsmodels families whose loss is computed from the linear predictor.

statsmodels' own families compute it from the fitted probability. That rounds to exactly 1 once the
linear predictor passes 37, as it can in a calibration fit.
"""

from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, logit, xlogy
from statsmodels.genmod.families import Family, Gaussian, links

from wsurv._typing import Floats
from wsurv.core.statsmodels_names import unavailable
from wsurv.exceptions import DataError
from wsurv.glm.algebra import Matrix, gram
from wsurv.glm.inheritance import inherits_only


class Loss:
    """A convex loss per observation, with its first two derivatives in the linear predictor."""

    # If the mean loss falls below this, it has no minimum, and the solver gives up.
    floor: float

    def loss(self, endog: Any, linear: Floats) -> Floats:
        raise NotImplementedError

    def derivatives(self, endog: Any, linear: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def information(self, exog: Matrix, curvature: Floats) -> Floats:
        """Return the Hessian in the coefficients, given each row's weighted curvature."""
        return gram(exog, curvature)

    def check(self, endog: Floats) -> None:
        """Refuse a response that the loss is not defined for."""


class _Variance:
    """The variance function ``mu**a * (1 - mu)**b``."""

    def __init__(self, a: int, b: int) -> None:
        self.a, self.b = a, b

    def __call__(self, mu: Floats) -> Floats:
        mu = _clipped(mu)
        return mu**self.a * (1 - mu) ** self.b

    def deriv(self, mu: Floats) -> Floats:
        mu = _clipped(mu)
        return self(mu) * (self.a / mu - self.b / (1 - mu))


def _clipped(mu: Floats) -> Floats:
    eps = np.finfo(float).eps
    return np.clip(mu, eps, 1 - eps)


@inherits_only(
    "deviance fitted link loglike predict valid weights",
    resid_anscombe="this family has no Anscombe residuals. Use resid_pearson.",
)
class _LogitFamily(Loss, Family):
    """A family with the logit link, whose quasi-log-likelihood is minus the loss."""

    safe_links: ClassVar[list[Any]] = [links.Logit]
    links: ClassVar[list[Any]] = safe_links

    def __init__(self, variance: _Variance) -> None:
        Family.__init__(self, self.links[0](), variance)

    def starting_mu(self, y: Floats) -> Floats:
        return np.clip((y + 0.5) / 2, 0.01, 0.99)

    def loglike_obs(
        self, endog: Floats, mu: Floats, var_weights: Any = 1.0, scale: float = 1.0
    ) -> Floats:
        return -self.loss(endog, logit(_clipped(mu))) * var_weights / scale

    def _resid_dev(self, endog: Floats, mu: Floats) -> Floats:
        return -2 * self.loglike_obs(endog, mu)


class Calibration(_LogitFamily):
    r"""The calibration loss of one arm's propensity score.

    Parameters
    ----------
    arm : {1, 0}
        The arm to be weighted. The response is the treatment, 0 or 1, and the mean is the
        probability of treatment for either arm.

    Notes
    -----
    For the treated the loss is :math:`A e^{-\eta} + (1 - A)\eta`, a quasi-likelihood with
    variance :math:`\mu^2 (1 - \mu)`. At its minimum the weights :math:`A / \mu` reproduce the
    whole sample's mean of every term. For controls, :math:`A` and :math:`\eta` are flipped.
    The loss has no lower bound per observation, so the deviance is just twice the loss.

    References
    ----------
    Tan, Z. (2020). Model-assisted inference for treatment effects using regularized calibrated
    estimation with high-dimensional data. *Annals of Statistics*, 48, 811-837.
    """

    # The minimum, where it exists, is above minus the log of the largest weight.
    floor = -50.0

    def __init__(self, arm: int = 1) -> None:
        if arm not in (0, 1):
            raise DataError(f"arm={arm!r} must be 1 (treated) or 0 (control).").coded("bad_option")
        self.arm = int(arm)
        super().__init__(_Variance(1 + self.arm, 2 - self.arm))

    def check(self, endog: Floats) -> None:
        if not np.isin(endog, (0, 1)).all():
            message = "The response of a calibration model is the treatment, coded 0 or 1."
            raise DataError(message).coded("treatment_coding")

    def resid_dev(self, endog: Floats, mu: Floats, *args: Any, **kwargs: Any) -> Floats:
        raise unavailable(
            "resid_deviance", "the calibration loss has no least value per row. Use resid_pearson."
        )

    def _odds(self, endog: Floats, linear: Floats) -> tuple[Floats, Floats]:
        """Return the log odds of this arm, and the odds against it (0 for non-members)."""
        own = linear if self.arm else -linear
        return own, (endog == self.arm) * np.exp(np.minimum(-own, 300.0))

    def loss(self, endog: Floats, linear: Floats) -> Floats:
        own, odds = self._odds(endog, linear)
        return np.where(endog == self.arm, odds, own)

    def derivatives(self, endog: Floats, linear: Floats) -> tuple[Floats, Floats]:
        _, odds = self._odds(endog, linear)
        return (2 * self.arm - 1) * ((endog != self.arm) - odds), odds


class QuasiLogistic(_LogitFamily):
    r"""Logistic regression of a response that may lie outside [0, 1].

    Notes
    -----
    The loss is :math:`-y\eta + \log(1 + e^\eta)`. For a response of 0 and 1 the fit is maximum
    likelihood. The deviance is measured from the response clipped to [0, 1].
    """

    # The minimum, where it exists, equals the mean entropy of the fitted probabilities.
    floor = -1e-9

    def __init__(self) -> None:
        super().__init__(_Variance(1, 1))

    def loss(self, endog: Floats, linear: Floats) -> Floats:
        return ((linear > 0) - endog) * linear + np.log1p(np.exp(-np.abs(linear)))

    def derivatives(self, endog: Floats, linear: Floats) -> tuple[Floats, Floats]:
        mean = expit(linear)
        return mean - endog, mean * (1 - mean)

    def resid_dev(self, endog: Floats, mu: Floats, *args: Any, **kwargs: Any) -> Floats:
        if np.min(endog) < -1e-12 or np.max(endog) > 1 + 1e-12:
            raise unavailable(
                "resid_deviance", "some responses lie outside [0, 1]. Use resid_pearson."
            )
        return Family.resid_dev(self, endog, mu, *args, **kwargs)

    def _resid_dev(self, endog: Floats, mu: Floats) -> Floats:
        y = np.clip(endog, 0, 1)
        return super()._resid_dev(endog, mu) + 2 * (xlogy(y, y) + xlogy(1 - y, 1 - y))


@inherits_only(
    "deviance fitted link links loglike loglike_obs predict resid_anscombe resid_dev safe_links "
    "starting_mu valid variance weights"
)
class LeastSquares(Loss, Gaussian):
    """The Gaussian family, for linear outcome models that share the solver of the others."""

    floor = -np.inf

    def loss(self, endog: Floats, linear: Floats) -> Floats:
        return (endog - linear) ** 2 / 2

    def derivatives(self, endog: Floats, linear: Floats) -> tuple[Floats, Floats]:
        return linear - endog, np.ones_like(linear)
