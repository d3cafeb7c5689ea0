"""Weights from propensity scores, and how each variance allows for their estimation.

Each arm stands in for every other arm of the target population. For the pair (arm, other), a
subject of `arm` stands in for as many subjects as their fitted odds of `other` against `arm`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from wsurv._typing import Floats, Ints
from wsurv.estimators.influence import Coefficients, InfluenceMap
from wsurv.estimators.risk import ArmRisk, RiskTables
from wsurv.estimators.variances import Approach, Variance
from wsurv.estimators.weights.prognostic import Prognosis
from wsurv.glm.algebra import any_inverse_root, gram, inverse, penalty_matrix, squared_norms
from wsurv.glm.basis import Basis
from wsurv.glm.multinomial import information
from wsurv.glm.newton import Solution

ESTIMANDS = ("ate", "att", "atc", "ato")
Pair: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Population:
    """The target population of an `estimand`. That of "ato" is drawn from part of every arm."""

    estimand: str = "ate"
    n_arms: int = 2
    treated: int | None = 1

    @property
    def arms(self) -> tuple[int, ...]:
        if self.estimand == "att":
            assert self.treated is not None
            return (self.treated,)
        return (0,) if self.estimand == "atc" else tuple(range(self.n_arms))

    @property
    def pairs(self) -> list[Pair]:
        """Each pair (arm, other) in which `arm` is weighted to represent the arm `other`."""
        return [(arm, other) for arm in range(self.n_arms) for other in self.arms if other != arm]

    def share(self, pair: Pair, sizes: Floats | Ints) -> float:
        """Return the second arm's share of all the subjects that the first arm stands in for."""
        arm, other = pair
        return float(sizes[other] / sum(sizes[each] for each in self.arms if each != arm))


@dataclass(frozen=True, eq=False)
class PairScore:
    """Every subject's fitted log odds of one arm against another.

    Unless they come from a lasso, they are ``basis.matrix @ solution.params``, but infinite for
    subjects whose treatment the terms predict perfectly.
    """

    logit: Floats
    basis: Basis | None = None
    solution: Solution | None = None
    # The penalty on each coefficient under relaxed calibration, added to the summed loss.
    # With a prognostic score it is a matrix.
    ridge: Floats | None = None
    # Under refit: the terms that lassos selected. The basis has others too, under a large ridge.
    selected: tuple[str, ...] | None = None

    @property
    def imbalance(self) -> Floats:
        """Under a ridge: the arm's odds-weighted sums of the terms, minus the other arm's sums."""
        assert self.ridge is not None and self.solution is not None
        return penalty_matrix(self.ridge, len(self.ridge)) @ self.solution.params

    def take(self, rows: Ints) -> "PairScore":
        return replace(self, logit=self.logit[rows], basis=self.basis and self.basis.take(rows))


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weight of every subject in their own arm.

    It comes from `scores`, else from `given`, else it is 1.
    """

    arm: Ints
    case_weights: Floats
    population: Population = field(default_factory=Population)
    scores: dict[Pair, PairScore] = field(default_factory=dict)
    given: Floats | None = None
    # Under maximum likelihood: each subject's probability of each arm, (subject, arm).
    probabilities: Floats | None = None
    # The subjects of each arm. They must be given if the treatment changes over follow-up.
    members: tuple[Ints, ...] | None = None
    # The prognostic scores that the weights balance closely, if they were fitted to do so.
    prognosis: Prognosis | None = None
    _grams: dict[Pair, Floats] = field(default_factory=dict, init=False)
    _maps: dict[tuple[int, Variance], InfluenceMap] = field(default_factory=dict, init=False)

    def take(self, rows: Ints) -> "Weighting":
        return replace(
            self,
            arm=self.arm[rows],
            members=None,
            case_weights=self.case_weights[rows],
            scores={pair: score.take(rows) for pair, score in self.scores.items()},
            probabilities=None if self.probabilities is None else self.probabilities[rows],
        )

    @property
    def estimand(self) -> str:
        return self.population.estimand

    @property
    def n_prognostic_scores(self) -> int:
        return len(self.prognosis.scores) if self.prognosis else 0

    @cached_property
    def rows(self) -> tuple[Ints, ...]:
        return self.members or tuple(
            np.flatnonzero(self.arm == arm) for arm in range(self.population.n_arms)
        )

    @property
    def pairs(self) -> list[Pair]:
        """The pairs of arms whose scores enter the weights."""
        return [pair for pair in self.population.pairs if pair in self.scores]

    @property
    def reweighted(self) -> tuple[int, ...]:
        """The arms whose weights were estimated."""
        return tuple(dict.fromkeys(arm for arm, _ in self.pairs))

    def pairs_of(self, arm: int) -> list[Pair]:
        return [pair for pair in self.pairs if pair[0] == arm]

    def odds(self, pair: Pair) -> Floats:
        """For each subject of the pair's first arm: how many of the other they stand in for."""
        return np.exp(-self.scores[pair].logit[self.rows[pair[0]]])

    @property
    def in_target(self) -> Floats:
        return np.bincount(self.population.arms, minlength=self.population.n_arms)[self.arm] * 1.0

    @cached_property
    def weights(self) -> Floats:
        """The inverse-probability weights, without the sampling weights."""
        if self.given is not None:
            return self.given
        weights = self.in_target
        for arm in self.reweighted:
            rows, odds = self.rows[arm], [self.odds(pair) for pair in self.pairs_of(arm)]
            if self.estimand == "ato":
                with np.errstate(divide="ignore", over="ignore"):
                    weights[rows] = 1 / (1 + sum(1 / each for each in odds))
            else:
                weights[rows] += sum(odds)
        return weights

    @cached_property
    def total(self) -> Floats:
        return self.weights if (self.case_weights == 1).all() else self.case_weights * self.weights

    @cached_property
    def risk_tables(self) -> RiskTables:
        return RiskTables(self.rows, self.total)

    def arm_probabilities(self) -> Floats:
        """Return each subject's fitted probability of each arm, (subject, arm).

        Under calibration with the estimand "ate", each comes from that arm's own fits, so they need
        not sum to 1.
        """
        if self.probabilities is not None:
            return self.probabilities
        logs = np.zeros((len(self.arm), self.population.n_arms))
        if len(self.population.arms) == 1:
            for pair in self.pairs:
                logs[:, pair[0]] = np.clip(self.scores[pair].logit, -700, 700)
            return np.asarray(softmax(logs, axis=1))
        for pair in self.pairs:
            logs[:, pair[0]] = np.logaddexp(logs[:, pair[0]], -self.scores[pair].logit)
        return np.exp(-logs)

    def regression_weights(self, pair: Pair) -> Floats:
        """The weights of a pair's calibrated outcome regression, 0 outside its first arm."""
        rows, weights = self.rows[pair[0]], np.zeros(len(self.arm))
        weights[rows] = self.case_weights[rows] * self.odds(pair)
        return weights

    def odds_gram(self, pair: Pair) -> Floats:
        """The cross-products of a pair's terms under its `regression_weights`."""
        if pair not in self._grams:
            terms = self.basis(pair).design_operator
            self._grams[pair] = gram(terms, self.regression_weights(pair))
        return self._grams[pair]

    def shortfall(self, arm: int) -> Floats:
        """Each subject's weight in the target population less that in the weighted arm.

        An outcome model augments a weighted sum by its predictions, summed with these.
        """
        return self.case_weights * self.in_target - self.total * (self.arm == arm)

    def map_of(
        self, arm: int, table: ArmRisk, variance: Variance, at_risk: Floats | None = None
    ) -> InfluenceMap:
        """Return the influence map of an arm's risk `table`, whose weights may change over time.

        For a hazard ratio, `at_risk` gives the risk sets of all arms together, in which leverage is
        then measured.
        """
        baseline = self.influence_map(arm, variance)
        if table.follow_up is None:
            return baseline
        return table.follow_up.influence_map(
            baseline, table.weights, variance, table.leverage(at_risk)
        )

    def influence_map(self, arm: int, variance: Variance) -> InfluenceMap:
        """Return the influence map of an arm's subjects, for the baseline weights alone."""
        if (arm, variance) not in self._maps:
            if not variance.allows_for_fit or arm not in self.reweighted:
                built = InfluenceMap(len(self.arm), self.rows[arm], self.total[self.rows[arm]])
            elif variance.approach is Approach.LIKELIHOOD_FIT:
                built = self._likelihood_map(arm)
            else:
                built = self._calibrated_map(arm, widened=variance.hc3)
            self._maps[arm, variance] = built
        return self._maps[arm, variance]

    def basis(self, pair: Pair) -> Basis:
        basis = self.scores[pair].basis
        assert basis is not None, "a lasso has no such variance or outcome model"
        return basis

    @cached_property
    def _inverse_information(self) -> Floats:
        """The inverse information of the logistic fit of each arm against arm 0."""
        assert self.probabilities is not None
        basis = self.basis(self.pairs[0]).matrix
        return inverse(information(self.probabilities.T, basis, self.case_weights))

    def _likelihood_map(self, arm: int) -> InfluenceMap:
        assert self.probabilities is not None
        rows, basis = self.rows[arm], self.basis(self.pairs[0])
        # The slope of the weights in each arm's linear predictor.
        slopes = np.zeros((self.population.n_arms, len(rows)))
        for pair in self.pairs_of(arm):
            slope = self.odds(pair)
            if self.estimand == "ato":
                slope = self.weights[rows] ** 2 / np.where(slope > 0, slope, np.inf)
            slopes[pair[1]] = self.case_weights[rows] * slope
        slopes[arm] = -slopes.sum(axis=0)
        fitted = tuple(
            Coefficients(slopes[a], self.case_weights * ((self.arm == a) - chance), basis)
            for a, chance in enumerate(self.probabilities.T)
            if a
        )
        return InfluenceMap(
            len(self.arm), rows, self.total[rows], fitted, self._inverse_information
        )

    def _calibrated_map(self, arm: int, *, widened: bool) -> InfluenceMap:
        rows, sizes = self.rows[arm], np.bincount(self.arm, self.case_weights)
        direct, fitted, inverses = self.total[rows], [], []
        for pair in self.pairs_of(arm):
            basis, ridge = self.basis(pair).design_operator, self.scores[pair].ridge
            regression = self.regression_weights(pair)
            root = any_inverse_root(self.odds_gram(pair) + penalty_matrix(ridge, basis.shape[1]))
            slope, residual = regression[rows], self.case_weights * (self.arm == pair[1])
            residual[rows] = -slope
            if widened:
                leverage = slope * squared_norms(basis, rows, root)
                # A subject alone in a category has leverage 1 and no residual to widen.
                growth = leverage / np.where(leverage < 1 - 1e-8, 1 - leverage, np.inf)
                own = self.case_weights[rows] * (arm in self.population.arms)
                added = (slope + own * self.population.share(pair, sizes)) * growth
                direct += added
                residual[rows] -= added
            fitted.append(Coefficients(slope, residual, self.basis(pair)))
            inverses.append(root @ root.T)
        centering = self._shares if widened else None
        built = InfluenceMap(
            len(self.arm), rows, direct, tuple(fitted), block_diag(*inverses), centering
        )
        return built if self.prognosis is None else self._with_prognosis(built, arm, widened)

    def _with_prognosis(self, built: InfluenceMap, arm: int, widened: bool) -> InfluenceMap:
        """Add each subject's influence through the prognostic scores to an arm's map."""
        assert self.prognosis is not None
        scores, penalty = self.prognosis.scores, self.prognosis.penalty
        effects = [
            [score.effect_on_equation(penalty, self.scores[pair].imbalance) for score in scores]
            for pair in self.pairs_of(arm)
        ]
        prognostic = tuple(x.widened_coefficients if widened else x.coefficients for x in scores)
        inverse = np.hstack([built.inverse, built.inverse @ np.block(effects)])
        return replace(built, prognostic=prognostic, inverse=inverse)

    @cached_property
    def _shares(self) -> Floats:
        return self.case_weights / self.case_weights.sum()
