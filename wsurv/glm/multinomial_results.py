"""The multinomial logistic fit as a statsmodels model and its results."""

from collections.abc import Hashable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import (
    MNLogit,
    MultinomialResults,
    MultinomialResultsWrapper,
)
from statsmodels.iolib.summary import Summary

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.statsmodels_names import unavailable
from wsurv.glm.basis import INTERCEPT
from wsurv.glm.inheritance import inherits_only
from wsurv.glm.multinomial import information, log_probabilities
from wsurv.glm.results import WALD, ChecksAlpha, SandwichResults
from wsurv.glm.sandwich import SandwichEstimates
from wsurv.glm.summaries import escaped

_FITTED = "this model is fitted already. Use PropensityScore to fit another."


def multinomial_results(
    arm: pd.Series,
    levels: Sequence[Hashable],
    design: Design,
    weights: Floats,
    fit: SandwichEstimates,
) -> Any:
    """Return labelled results of a solved model. `arm` holds positions among `levels`."""
    exog = pd.DataFrame(design.with_intercept(), arm.index, [INTERCEPT, *design.names], copy=False)
    model = WeightedMNLogit(arm, exog, levels, weights)
    return _Labelled(WeightedMNLogitResults(model, fit, design))


@inherits_only("endog_names exog_names initialize", fit=_FITTED, fit_regularized=_FITTED)
class WeightedMNLogit(MNLogit):
    """statsmodels' multinomial logit with a weight for each row, and the arms in a given order."""

    has_named_terms = True

    def __init__(
        self, arm: pd.Series, exog: pd.DataFrame, levels: Sequence[Hashable], weights: Floats
    ) -> None:
        super().__init__(arm, exog, check_rank=False, hasconst=True)
        self.levels, self.weights = tuple(levels), np.array(weights)
        self._ynames_map = dict(enumerate(map(str, levels)))
        self.data.cov_names = pd.MultiIndex.from_product(
            [self._arms[1:], self.exog_names], names=[arm.name, None]
        )
        self._data_attr.extend(["weights", "wendog"])

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self.levels, name=self.endog_names, tupleize_cols=False)

    def cdf(self, X: Floats) -> Floats:
        """Return each arm's probability, given the log odds of the others against the first."""
        return np.exp(log_probabilities(X.T)).T

    def _linear(self, params: Any, exog: Any = None) -> Floats:
        exog = self.exog if exog is None else np.atleast_2d(exog)
        return exog @ np.reshape(np.asarray(params), (self.K, -1), order="F")

    def predict(self, params: Any, exog: Any = None, which: str = "mean") -> Floats:
        """Return each arm's probability, or with ``which="linear"`` its log odds."""
        if which not in ("mean", "linear"):
            raise unavailable(f"which={which!r}", 'ask for "mean" or "linear".')
        linear = self._linear(params, exog)
        return self.cdf(linear) if which == "mean" else np.insert(linear, 0, 0.0, axis=1)

    def loglikeobs(self, params: Any) -> Floats:
        """Return each row's weighted log likelihood, in the column of its arm."""
        return self.weights[:, None] * self.wendog * log_probabilities(self._linear(params).T).T

    def loglike(self, params: Any) -> float:
        """Return the weighted log likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_factor(self, params: Any) -> Floats:
        """Return each row's derivatives of `loglike` in its linear predictors."""
        return self.weights[:, None] * (self.wendog - self.predict(params))[:, 1:]

    def score_obs(self, params: Any) -> Floats:
        """Return each row's share of `score`."""
        return np.hstack([x[:, None] * self.exog for x in self.score_factor(params).T])

    def score(self, params: Any) -> Floats:
        """Return the gradient of `loglike`, arm by arm."""
        return (self.score_factor(params).T @ self.exog).ravel()

    def hessian(self, params: Any) -> Floats:
        """Return the Hessian of `loglike`."""
        return -information(self.predict(params).T, self.exog, self.weights)


@inherits_only(f"{WALD} fittedvalues llf resid_misclassified")
class WeightedMNLogitResults(SandwichResults, MultinomialResults):
    """Multinomial results with sandwich errors. Each column is an arm against the reference."""

    def __init__(
        self, model: WeightedMNLogit, estimates: SandwichEstimates, design: Design
    ) -> None:
        fit = SimpleNamespace(
            params=estimates.params.reshape(model.J - 1, -1).T,
            normalized_cov_params=estimates.root @ estimates.root.T,
            mle_retvals={"converged": True},
            scale=1.0,
            k_constant=1,
            _data_attr=[],
            _data_in_cache=[],
        )
        super().__init__(model, fit)
        self.use_t = False
        self._store_estimates(estimates, design, bool((model.weights == 1).all()))

    def predict(self, exog: Any = None, transform: bool = True, which: str = "mean") -> Any:
        """Return each arm's probability for raw data or terms, as `CalibratedGLM` results do."""
        terms = self._terms(exog, transform)
        predicted = self.model.predict(self.params, terms, which)
        if not isinstance(terms, pd.DataFrame):
            return predicted
        return pd.DataFrame(predicted, terms.index, self.model._arms)

    @property
    def resid_response(self) -> Floats:
        """The indicator of each arm, less its probability."""
        return self.model.wendog - self.predict()

    def pred_table(self) -> Floats:
        """Return the weighted count of each arm (rows) by its likeliest arm (columns)."""
        likeliest: Ints = self.predict().argmax(axis=1)
        return (self.model.wendog.T * self.model.weights) @ np.eye(self.J)[likeliest]

    @property
    def llnull(self) -> float:
        """The weighted log likelihood without any terms."""
        totals = self.model.weights @ self.model.wendog
        return float(totals @ np.log(totals / totals.sum()))

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    @property
    def llr(self) -> float:
        """The likelihood ratio statistic of all terms, without weights or clusters."""
        self._need_likelihood("llr")
        if self.cov_type != "HC0":
            raise unavailable("llr", "it ignores clusters. Use wald_test() to test terms.")
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`."""
        return super().llr_pvalue

    @property
    def aic(self) -> float:
        """Akaike's criterion, without weights."""
        self._need_likelihood("aic")
        return super().aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, without weights."""
        self._need_likelihood("bic")
        return super().bic

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects, without weights."""
        if not self._is_likelihood:
            raise unavailable("get_margeff", "it ignores weights. Average predict() yourself.")
        return super().get_margeff(*args, **kwargs)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return statsmodels' summary, with a table of coefficients for each arm."""
        return escaped(self._summary, alpha)

    def _summary(self, alpha: float) -> Summary:
        # statsmodels fills in the entries that are None.
        left = [
            ("Dep. Variable:", None),
            ("Reference:", [str(self.model.levels[0])]),
            ("Covariance Type:", [self.cov_type]),
        ]
        right = [
            ("No. Observations:", None),
            ("Log-Likelihood:", None),
            ("Pseudo R-squ.:", [f"{self.prsquared:#6.4g}"]),
        ]
        name = self.model.endog_names
        summary = Summary()
        summary.add_table_2cols(self, "Multinomial Logit Results", left, right, yname=name)
        arms = [f"{name}={level}" for level in self.model.levels[1:]]
        summary.add_table_params(self, yname=arms, alpha=alpha, use_t=False)
        return summary


def _by_arm(name: str, *, per_row: bool = False) -> property:
    def table(wrapper: Any) -> pd.DataFrame:
        values, model = getattr(wrapper._results, name), wrapper._results.model
        index = model.data.row_labels if per_row else model.exog_names
        return pd.DataFrame(values, index, model._arms[-values.shape[1] :])

    return property(table)


class _Labelled(ChecksAlpha, MultinomialResultsWrapper):
    """statsmodels' wrapper of results, with columns named by their arms and not numbered."""

    params, bse, tvalues, pvalues = map(_by_arm, ("params", "bse", "tvalues", "pvalues"))
    fittedvalues = _by_arm("fittedvalues", per_row=True)
    resid_response = _by_arm("resid_response", per_row=True)
