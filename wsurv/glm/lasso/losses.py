"""The losses, each written as ``share * curve(eta) - target * eta`` for a convex `curve`.

The second part is linear in the coefficients, so it is summed once. Rows with no share, the other
arm under calibration, then drop out of the iterations. Arrays have one row per problem.
"""

from abc import ABC, abstractmethod

import numpy as np

from wsurv._typing import Floats

# Keeps the square of exp(-eta) finite. No line search accepts a loss anywhere near it.
_LARGEST_EXPONENT = 300.0


class Loss(ABC):
    def split(self, response: Floats) -> tuple[Floats, Floats]:
        """Return each subject's share, which all problems have in common, and the targets."""
        return np.ones(response.shape[1]), response

    @abstractmethod
    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the curve and its first two derivatives."""

    @abstractmethod
    def intercept(self, share: Floats, target: Floats) -> Floats:
        """Return the best constant for these weighted totals; it is not finite if none exists."""

    def may_run_away(self, response: Floats) -> bool:
        """Say whether a positive penalty can leave the loss without a minimum."""
        return False

    def growth(self, eta: Floats, weights: Floats, target: Floats) -> Floats:
        """Return how fast the loss grows far along `eta`, apart from ``-target * eta``.

        This is the limit of ``sum(weights * curve(t * (eta + c))) / t - target * c`` for large t,
        at the best constant c.
        """
        raise NotImplementedError


class Calibration(Loss):
    """``A exp(-eta) + (1 - A) eta``."""

    def split(self, response: Floats) -> tuple[Floats, Floats]:
        return response[0], response - 1

    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        odds = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
        return odds, -odds, odds

    def intercept(self, share: Floats, target: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(share / -target)

    def may_run_away(self, response: Floats) -> bool:
        return True

    def growth(self, eta: Floats, weights: Floats, target: Floats) -> Floats:
        return target * np.where(weights > 0, eta, np.inf).min(axis=1)


class Logistic(Loss):
    """``log(1 + exp(eta)) - y eta``, for any real y."""

    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        odds = np.exp(-np.abs(eta))
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        value = np.maximum(eta, 0) - np.log(likelier)
        return value, 0.5 + np.copysign(likelier - 0.5, eta), rarer * likelier

    def intercept(self, share: Floats, target: Floats) -> Floats:
        mean = target / share
        # The mean of a response that is always 1 can miss 1 by a rounding error.
        mean = np.where((mean > 1e-13) & (mean < 1 - 1e-13), mean, np.nan)
        return np.log(mean / (1 - mean))

    def may_run_away(self, response: Floats) -> bool:
        return bool(response.min() < 0 or response.max() > 1)

    def growth(self, eta: Floats, weights: Floats, target: Floats) -> Floats:
        # Far out, the fitted mean is 1 for the largest eta, up to a total weight of `target`.
        order = np.argsort(-eta, axis=1)
        ranked = np.take_along_axis(np.broadcast_to(weights, eta.shape), order, axis=1)
        taken = np.clip(target[:, None] - (ranked.cumsum(axis=1) - ranked), 0, ranked)
        return (taken * np.take_along_axis(eta, order, axis=1)).sum(axis=1)


class Squares(Loss):
    """``(y - eta)**2 / 2``, less the constant ``y**2 / 2``."""

    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        return eta * eta / 2, eta, np.ones((1, 1))

    def intercept(self, share: Floats, target: Floats) -> Floats:
        return target / share


LOSSES: dict[str, Loss] = {
    "calibration": Calibration(),
    "logistic": Logistic(),
    "squares": Squares(),
}
