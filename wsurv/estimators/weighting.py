"""Weights from propensity scores, and how each variance allows for their estimation."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from wsurv._typing import Floats, Ints
from wsurv.estimators.influence import InfluenceMap
from wsurv.glm.basis import Basis, gram, inverse, inverse_root
from wsurv.inputs.design import row_blocks

# The arms that make up each estimand's population. That of "ato" is no union of arms.
TARGET_ARMS = {"ate": (0, 1), "att": (1,), "atc": (0,), "ato": (0, 1)}


def reweighted_arms(estimand: str) -> tuple[int, ...]:
    """Return the arms that must stand in for subjects of the other arm."""
    return tuple(arm for arm in (0, 1) if 1 - arm in TARGET_ARMS[estimand])


@dataclass(frozen=True, eq=False)
class ArmScore:
    """Every subject's fitted log odds of being in one arm, and the terms of an unpenalised fit."""

    logit: Floats
    basis: Basis | None = None

    def take(self, rows: Ints) -> "ArmScore":
        return ArmScore(self.logit[rows], self.basis and self.basis.take(rows))


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weight of every subject in their own arm.

    It comes from that arm's entry in `scores`, else from `given`, else it is 1.
    """

    arm: Ints
    case_weights: Floats
    estimand: str = "ate"
    scores: dict[int, ArmScore] = field(default_factory=dict)
    given: Floats | None = None
    _maps: dict[tuple[int, str], InfluenceMap] = field(default_factory=dict, init=False)

    def take(self, rows: Ints) -> "Weighting":
        scores = {arm: score.take(rows) for arm, score in self.scores.items()}
        return replace(
            self, arm=self.arm[rows], case_weights=self.case_weights[rows], scores=scores
        )

    @cached_property
    def rows(self) -> tuple[Ints, Ints]:
        return np.flatnonzero(self.arm == 0), np.flatnonzero(self.arm == 1)

    @property
    def reweighted(self) -> tuple[int, ...]:
        """The arms whose weights were estimated."""
        return tuple(arm for arm in reweighted_arms(self.estimand) if arm in self.scores)

    @cached_property
    def odds(self) -> Floats:
        """How many subjects of the other arm each subject stands in for."""
        odds = np.zeros(len(self.arm))
        for arm in self.reweighted:
            odds[self.rows[arm]] = np.exp(-self.scores[arm].logit[self.rows[arm]])
        return odds

    @cached_property
    def in_target(self) -> Floats:
        return np.isin(self.arm, TARGET_ARMS[self.estimand]).astype(float)

    @cached_property
    def weights(self) -> Floats:
        """The inverse-probability weights, without the sampling weights."""
        if self.given is not None:
            return self.given
        if self.estimand == "ato":
            return self.odds / (1 + self.odds)
        return self.in_target + self.odds

    @cached_property
    def total(self) -> Floats:
        return self.case_weights * self.weights

    def regression_weights(self, arm: int) -> Floats:
        """The weights of an arm's calibrated outcome regression, 0 outside the arm."""
        return self.case_weights * self.odds * (self.arm == arm)

    def shortfall(self, arm: int) -> Floats:
        """Each subject's weight in the target population less that in the weighted arm.

        An outcome model augments a weighted sum by its predictions, summed with these.
        """
        return self.case_weights * self.in_target - self.total * (self.arm == arm)

    def influence_map(self, arm: int, cov_type: str) -> InfluenceMap:
        if (arm, cov_type) not in self._maps:
            self._maps[arm, cov_type] = self._build_map(arm, cov_type)
        return self._maps[arm, cov_type]

    def _build_map(self, arm: int, cov_type: str) -> InfluenceMap:
        rows, nobs = self.rows[arm], len(self.arm)
        direct = self.total[rows]
        if cov_type == "survival_robust" or arm not in self.reweighted:
            none = np.empty((nobs, 0))
            return InfluenceMap(rows, direct, np.zeros(len(rows)), np.zeros(nobs), none, none[:0])

        score = self.scores[arm]
        assert score.basis is not None, "only an unpenalised fit has this variance"
        basis, regression = score.basis.matrix, self.regression_weights(arm)
        if cov_type == "stacked":
            own, other = expit(score.logit), expit(-score.logit)
            # The slope of a weight in its log odds: -odds, or -own * other for overlap weights.
            slope = -regression * (own**2 if self.estimand == "ato" else 1.0)
            residual = self.case_weights * np.where(self.arm == arm, other, -own)
            information = gram(basis, self.case_weights * own * other)
            return InfluenceMap(rows, direct, slope[rows], residual, basis, inverse(information))

        root = inverse_root(gram(basis, regression))
        spread, centering = self.shortfall(arm), None
        if cov_type == "calibrated_hc3":
            free = 1 - regression[rows] * _squared_norms(basis, rows, root)
            # A subject alone in a category has leverage 1 and no residual to inflate.
            inflated = direct / np.where(free > 1e-8, free, 1.0)
            spread[rows] -= inflated - direct
            direct, centering = inflated, self.case_weights / self.case_weights.sum()
        return InfluenceMap(rows, direct, regression[rows], spread, basis, root @ root.T, centering)


def _squared_norms(basis: Floats, rows: Ints, root: Floats) -> Floats:
    blocks = row_blocks(len(rows), basis.shape[1])
    return np.concatenate([((basis[rows[block]] @ root) ** 2).sum(axis=1) for block in blocks])
