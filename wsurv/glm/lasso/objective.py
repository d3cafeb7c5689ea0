"""The lasso's losses, and the objective of several problems that are solved side by side.

With eta the linear predictor, each loss is written as ``share * curve(eta) - target * eta`` for a
convex function `curve`. The second part is linear in the coefficients, so it is summed only once.
Subjects whose share is 0 (under calibration, the other arm) then drop out of the iterations. Arrays
have one row per problem.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.glm.lasso.terms import Terms, take_subjects

# Keeps the square of exp(-eta) finite. No line search accepts a loss anywhere near it.
_LARGEST_EXPONENT = 300.0


class LassoLoss(ABC):
    # Whether it is least squares, and whether its response must be 0 or 1.
    quadratic, binary = False, False

    def split(self, response: Floats) -> tuple[Floats, Floats]:
        """Return the ``share`` of each subject, and the ``target`` by problem and subject."""
        return np.ones(response.shape[1]), response

    @abstractmethod
    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the curve and its first two derivatives."""

    @abstractmethod
    def intercept(self, share: Floats, target: Floats) -> Floats:
        """Return the fit without slopes, given the weighted totals. It is not finite if none."""

    def may_diverge(self, response: Floats) -> bool:
        """Say whether a positive penalty can leave the loss without a minimum."""
        return False

    def growth(self, eta: Floats, weights: Floats, target: Floats) -> Floats:
        """Return how fast the loss grows far along `eta`, apart from ``-target * eta``.

        This is what ``sum(weights * curve(t * (eta + c))) / t - target * c`` tends to for large t,
        at the best constant c.
        """
        raise NotImplementedError


class CalibrationLoss(LassoLoss):
    """``A exp(-eta) + (1 - A) eta``."""

    binary = True

    def split(self, response: Floats) -> tuple[Floats, Floats]:
        return response[0], response - 1

    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        odds = np.exp(np.minimum(-eta, _LARGEST_EXPONENT))
        return odds, -odds, odds

    def intercept(self, share: Floats, target: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(share / -target)

    def may_diverge(self, response: Floats) -> bool:
        return True

    def growth(self, eta: Floats, weights: Floats, target: Floats) -> Floats:
        return target * np.where(weights > 0, eta, np.inf).min(axis=1)


class LogisticLoss(LassoLoss):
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

    def may_diverge(self, response: Floats) -> bool:
        return bool(response.min() < 0 or response.max() > 1)

    def growth(self, eta: Floats, weights: Floats, target: Floats) -> Floats:
        # Far out, the fitted mean is 1 for the largest eta, up to a total weight of `target`.
        order = np.argsort(-eta, axis=1)
        ranked = np.take_along_axis(np.broadcast_to(weights, eta.shape), order, axis=1)
        taken = np.clip(target[:, None] - (ranked.cumsum(axis=1) - ranked), 0, ranked)
        return (taken * np.take_along_axis(eta, order, axis=1)).sum(axis=1)


class SquaredLoss(LassoLoss):
    """``(y - eta)**2 / 2``, less the constant ``y**2 / 2``."""

    quadratic = True

    def curve(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        return eta * eta / 2, eta, np.ones((1, 1))

    def intercept(self, share: Floats, target: Floats) -> Floats:
        return target / share


LOSSES: dict[str, LassoLoss] = {
    "calibration": CalibrationLoss(),
    "logistic": LogisticLoss(),
    "squares": SquaredLoss(),
}


# The objective must fall faster than this along a direction to prove that it has no minimum. A
# slower fall could be rounding error.
_PROOF_MARGIN = 1e-11


@dataclass(frozen=True, eq=False)
class Objective:
    """Several problems solved side by side: the folds of a lasso, or the responses of a group.

    Problem r has the loss ``weights[r] @ curve(eta) - total[r] * intercept - target[r] @ slopes``.
    `weights` has one row if the problems share it.
    """

    loss: LassoLoss
    terms: Terms
    weights: Floats
    total: Floats
    target: Floats
    grouped: bool
    may_diverge: bool

    @classmethod
    def build(
        cls, loss: LassoLoss, terms: Terms, weights: Floats, response: Floats, grouped: bool = False
    ) -> Self:
        """Stack the problems. Either `weights` or `response` has a single row."""
        share, target = loss.split(response)
        target = weights * target
        curved = np.flatnonzero(share)
        return cls(
            loss,
            take_subjects(terms, curved),
            weights.take(curved, axis=1),
            target.sum(axis=1),
            np.ascontiguousarray(target @ terms.T),
            grouped,
            loss.may_diverge(response),
        )

    def take_terms(self, columns: Ints) -> Self:
        return replace(self, terms=self.terms[columns], target=self.target.take(columns, axis=1))

    def sums(self, weights: Floats) -> Floats:
        """Sum each term over the subjects, with each row of `weights`."""
        return np.asarray(weights @ self.terms.T)

    def take_problems(self, problems: slice) -> Self:
        weights = self.weights if len(self.weights) == 1 else self.weights[problems]
        return replace(
            self, weights=weights, total=self.total[problems], target=self.target[problems]
        )

    def null_intercept(self) -> Floats:
        """Return each problem's intercept without slopes; it is not finite if there is none."""
        return self.loss.intercept(self.weights.sum(axis=1), self.total)

    def values(self, curve: Floats, intercept: Floats, slopes: Floats) -> Floats:
        """Return each problem's loss, given the curve at its linear predictor."""
        linear = self.total * intercept + (self.target * slopes).sum(axis=1)
        return (self.weights * curve).sum(axis=1) - linear

    def sizes(self, array: Floats) -> Floats:
        """Measure slopes or gradients as the penalty does: one by one, or by term if grouped."""
        if self.grouped:
            return np.sqrt((array * array).sum(axis=0, keepdims=True))
        return np.abs(array)

    def violation(self, score: Floats, gradient: Floats, slopes: Floats, alpha: float) -> float:
        """Return the largest breach of the optimality conditions; `score` is the intercept's."""
        sizes = self.sizes(slopes)
        zero = sizes == 0
        excess = self.sizes(gradient + alpha * slopes / (sizes + zero)) - alpha * zero
        return float(excess.max(initial=np.abs(score).max()))

    def diverging_direction(self, slopes: Floats, alpha: float) -> Floats | None:
        """Return a part of `slopes` along which the objective falls for ever, if there is one.

        The objective's rate of change far along a direction is known exactly. If it is negative,
        that proves that there is no minimum.
        """
        rates = self.loss.growth(slopes @ self.terms, self.weights, self.total)
        rates -= (self.target * slopes).sum(axis=1)
        alone = rates + (alpha + _PROOF_MARGIN) * np.abs(slopes).sum(axis=1)
        if alone.min() < 0:
            return slopes * (np.arange(len(slopes)) == alone.argmin())[:, None]
        if rates.sum() + (alpha + _PROOF_MARGIN) * self.sizes(slopes).sum() < 0:
            return slopes
        return None

    def diverging_terms(self, direction: Floats, alpha: float) -> Ints:
        """Return the fewest leading terms of a diverging direction that still diverge."""
        sizes = np.linalg.norm(direction, axis=0)
        ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        count = 1
        while count < len(ranked):
            leading = ranked[:count]
            if (
                self.take_terms(leading).diverging_direction(direction[:, leading], alpha)
                is not None
            ):
                return leading
            count += 1 + count // 8
        return ranked[sizes[ranked] > 1e-3 * sizes.max()]


class Unbounded(Exception):
    """The penalised loss has no finite minimiser.

    Attributes
    ----------
    columns : ndarray
        The terms along which the loss keeps falling, worst first. It is empty if the intercept
        alone goes to infinity.
    """

    def __init__(self, columns: Ints | Sequence[int] = ()) -> None:
        self.columns: Ints = np.asarray(columns, dtype=np.intp)
        super().__init__(self.columns)

    def __str__(self) -> str:
        along = f"columns {self.columns.tolist()}" if len(self.columns) else "the intercept"
        return f"The penalised loss has no minimum: it keeps falling along {along}."
