"""The coefficients of a propensity fit, as tables and as statsmodels results."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, softmax

from wsurv._typing import Floats
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.weighting import Pair, PairScore, Weighting
from wsurv.glm.basis import INTERCEPT
from wsurv.glm.families import Calibration, Loss, QuasiLogistic
from wsurv.glm.model import glm_results
from wsurv.glm.multinomial import Multinomial
from wsurv.glm.multinomial_results import multinomial_results
from wsurv.glm.newton import Solution
from wsurv.glm.sandwich import Solved, to_original


@dataclass(frozen=True, eq=False)
class PropensityModels:
    """The models behind weights fitted without a lasso, rebuilt from their stored solutions.

    Calibration has a model for each pair (arm, other) in the weights. Maximum likelihood has one,
    which gives the pairs (arm, 0). Whichever arm a model weights, its coefficients are the log
    odds of the later arm of the pair against the earlier: with two arms, those of treatment.
    """

    cohort: Cohort
    weighting: Weighting
    by_likelihood: bool

    @property
    def pairs(self) -> list[Pair]:
        if self.by_likelihood:
            return [(arm, 0) for arm in range(1, self.cohort.n_arms)]
        return self.weighting.pairs

    @property
    def _is_multinomial(self) -> bool:
        return self.by_likelihood and self.cohort.n_arms > 2

    @cached_property
    def _solved(self) -> dict[Pair, Solved]:
        arm, weights = self.cohort.arm, self.cohort.case_weights
        if self._is_multinomial:
            rows = [self._solution(pair) for pair in self.pairs]
            params, step = np.array([x.params for x in rows]), np.array([x.step for x in rows])
            solution = replace(rows[0], params=params, step=step)
            joint = self._model(self.pairs[0], Multinomial(), arm, weights, solution)
            return dict.fromkeys(self.pairs, joint)
        return {
            pair: self._model(
                pair,
                QuasiLogistic() if self.by_likelihood else Calibration(int(pair[0] > pair[1])),
                (arm == max(pair)).astype(float),
                weights * np.isin(arm, pair),
                self._solution(pair),
            )
            for pair in self.pairs
        }

    def _solution(self, pair: Pair) -> Solution:
        solution, sign = self.weighting.scores[pair].solution, np.sign(pair[0] - pair[1])
        assert solution is not None
        return replace(solution, params=sign * solution.params, step=sign * solution.step)

    def _model(
        self, pair: Pair, family: Loss, endog: Any, weights: Floats, solution: Solution
    ) -> Solved:
        basis = self.weighting.basis(pair)
        return Solved(
            family=family,
            endog=endog,
            exog=basis.design_operator,
            weights=weights,
            solution=solution,
            to_original=to_original(basis, self.cohort.case_weights),
            ridge=self.weighting.scores[pair].ridge,
            sampling=self.cohort.sampling,
        )

    def _of_pair(self, pair: Pair, values: Any) -> pd.Series:
        """Label the pair's share of `values`, which has one for each coefficient of its model."""
        names = [INTERCEPT, *self.weighting.basis(pair).design.names]
        row = pair[0] - 1 if self._is_multinomial else 0
        return pd.Series(np.reshape(values, (-1, len(names)))[row], names)

    def params(self, pair: Pair, *, finite: bool = False) -> pd.Series:
        """Return the coefficients on the terms' own scale.

        Those that run to infinity are NaN, or if `finite` the large values that give the weights.
        """
        solved = self._solved[pair]
        return self._of_pair(pair, np.where(solved.runaway & (not finite), np.nan, solved.params))

    def bse(self, pair: Pair) -> pd.Series:
        """Return the sandwich errors of `params`."""
        variance = self._of_pair(pair, np.diag(self._solved[pair].estimates.covariance))
        return variance.clip(lower=0) ** 0.5

    def table(self, pair: Pair) -> pd.DataFrame:
        """Return `params` with sandwich errors and p-values."""
        params, errors = self.params(pair), self.bse(pair)
        pvalues = 2 * ndtr(-(params / errors).abs())
        table = pd.DataFrame({"coef": params, "std err": errors, "P>|z|": pvalues})
        return table.rename(index=self.cohort.labels.term)

    def caption(self, pair: Pair) -> str:
        """Say what the coefficients of `pair` are."""
        label = self.cohort.label
        odds = f"{label(max(pair))} against {label(min(pair))}"
        caption = f"Log odds of {'treatment' if self.cohort.n_arms == 2 else odds}"
        return caption if self.by_likelihood else f"{caption}, calibrated for {label(pair[0])}"

    @cached_property
    def results(self) -> dict[Hashable, Any]:
        """The statsmodels results, under the keys of `PropensityScoreResults.glm_results`."""
        if self.by_likelihood:
            return dict.fromkeys(self.cohort.levels, self._results(self.pairs[0]))
        return {_key(self.cohort, pair): self._results(pair) for pair in self.pairs}

    def _results(self, pair: Pair) -> Any:
        cohort, solved = self.cohort, self._solved[pair]
        design, weights = self.weighting.basis(pair).design, solved.weights
        response = pd.Series(solved.endog, cohort.index, name=cohort.treatment_name, copy=True)
        if self._is_multinomial:
            return multinomial_results(response, cohort.levels, design, weights, solved.estimates)
        if not weights.all():
            rows = np.flatnonzero(weights)
            response, design, weights = response.iloc[rows], design.take(rows), weights[rows]
        return glm_results(response, design, solved.family, weights, solved.estimates)


def weighting_at(weighting: Weighting, linear: Mapping[Pair, Floats]) -> Weighting:
    """Return `weighting` with the scores of new subjects, given each model's `linear` predictor."""
    nobs, probabilities = len(next(iter(linear.values()))), None
    if weighting.probabilities is None:
        logits = {(a, b): np.sign(a - b) * values for (a, b), values in linear.items()}
    else:
        # One logistic model has the log odds of each arm against the reference.
        odds = np.array([np.zeros(nobs), *linear.values()])
        logits = {(a, b): odds[a] - odds[b] for a, b in weighting.scores}
        probabilities = softmax(odds.T, axis=1)
    scores = {pair: PairScore(logit) for pair, logit in logits.items()}
    return replace(weighting, arm=np.zeros(nobs, int), scores=scores, probabilities=probabilities)


def _key(cohort: Cohort, pair: Pair) -> Hashable:
    """Name a calibration model: by the arm that it weights, and if needed by the other too."""
    arm, other = (cohort.levels[each] for each in pair)
    return arm if cohort.n_arms == 2 else (arm, other)


def params_table(
    cohort: Cohort, fits: Mapping[Pair, pd.Series], absent: float = 0.0, *, by_likelihood: bool
) -> pd.DataFrame:
    """Return a column for each of `fits`, in which a term that the fit lacks is `absent`."""
    assert cohort.confounders is not None
    terms = pd.Index([INTERCEPT, *cohort.confounders.names], name="term")
    values = np.column_stack([fit.reindex(terms, fill_value=absent) for fit in fits.values()])
    terms = terms.map(cohort.labels.term)
    if by_likelihood or cohort.n_arms == 2:
        arms = pd.Index([cohort.levels[arm] for arm, _ in fits], name="arm", tupleize_cols=False)
        return pd.DataFrame(values, terms, arms)
    keys = [_key(cohort, pair) for pair in fits]
    return pd.DataFrame(values, terms, pd.MultiIndex.from_tuples(keys, names=["arm", "other"]))
