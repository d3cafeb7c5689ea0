"""A stack of weighted losses on the same terms, with their penalty."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.glm.lasso.losses import Loss
from wsurv.glm.lasso.terms import Terms, indicator_heights, take_subjects, weighted_sums

# A rate of descent per unit of slope below this could be rounding error, and proves nothing.
_PROOF_MARGIN = 1e-11


@dataclass(frozen=True, eq=False)
class Objective:
    """Several problems solved side by side: the folds of a lasso, or the responses of a group.

    Problem r has the loss ``weights[r] @ curve(eta) - total[r] * intercept - target[r] @ slopes``.
    `weights` has one row if the problems share it.
    """

    loss: Loss
    terms: Terms
    weights: Floats
    total: Floats
    target: Floats
    grouped: bool
    may_run_away: bool
    # The `indicator_heights` of the terms.
    heights: Floats | None = None

    @classmethod
    def build(
        cls, loss: Loss, terms: Terms, weights: Floats, response: Floats, grouped: bool = False
    ) -> Self:
        """Stack the problems. Either `weights` or `response` has a single row."""
        share, target = loss.split(response)
        target = weights * target
        curved, heights = np.flatnonzero(share), indicator_heights(terms)
        return cls(
            loss,
            take_subjects(terms, curved),
            weights.take(curved, axis=1),
            target.sum(axis=1),
            np.ascontiguousarray(weighted_sums(terms, target, heights)),
            grouped,
            loss.may_run_away(response),
            heights,
        )

    def take_terms(self, columns: Ints) -> Self:
        return replace(
            self,
            terms=self.terms[columns],
            target=self.target.take(columns, axis=1),
            heights=None if self.heights is None else self.heights[columns],
        )

    def sums(self, weights: Floats) -> Floats:
        """Sum each term over the subjects, with each row of `weights`."""
        return weighted_sums(self.terms, weights, self.heights)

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

    def runaway(self, slopes: Floats, alpha: float) -> Floats | None:
        """Return a part of `slopes` along which the objective falls for ever, if there is one.

        The rate far along a direction is known exactly, so a negative rate is a proof. It comes
        no later than the objective drops below the least value that its dual can take.
        """
        rates = self.loss.growth(slopes @ self.terms, self.weights, self.total)
        rates -= (self.target * slopes).sum(axis=1)
        alone = rates + (alpha + _PROOF_MARGIN) * np.abs(slopes).sum(axis=1)
        if alone.min() < 0:
            return slopes * (np.arange(len(slopes)) == alone.argmin())[:, None]
        if rates.sum() + (alpha + _PROOF_MARGIN) * self.sizes(slopes).sum() < 0:
            return slopes
        return None

    def culprits(self, direction: Floats, alpha: float) -> Ints:
        """Return the fewest leading terms of a runaway direction that still run away."""
        sizes = np.linalg.norm(direction, axis=0)
        ranked = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        count = 1
        while count < len(ranked):
            leading = ranked[:count]
            if self.take_terms(leading).runaway(direction[:, leading], alpha) is not None:
                return leading
            count += 1 + count // 8
        return ranked[sizes[ranked] > 1e-3 * sizes.max()]
