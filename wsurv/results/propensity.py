"""The results of a propensity model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, ndtr, ndtri

from wsurv._typing import Floats, Seed
from wsurv.core.options import read_alpha, suggests_keywords
from wsurv.core.sample import Cohort
from wsurv.core.statsmodels_names import OF_SCORES, Unavailable
from wsurv.estimators.weights.extremes import score_arm
from wsurv.estimators.weights.propensity import Loss
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.exceptions import DataError
from wsurv.glm.basis import INTERCEPT
from wsurv.glm.identified import Identified
from wsurv.glm.results import terms_of
from wsurv.inference.checks import failures
from wsurv.inference.intervals.pairs import Pairs, arm_code
from wsurv.inference.record import PropensityFit
from wsurv.inference.wording import LOOSE_BALANCE
from wsurv.rendering import figures
from wsurv.rendering.summary import Summary
from wsurv.results.base import WeightedResults
from wsurv.results.bootstrap import BootstrapResults, bootstrap
from wsurv.results.coefficients import PropensityModels, params_table, weighting_at
from wsurv.results.labels import arm_style


class PropensityScoreResults(WeightedResults[PropensityFit]):
    """Fitted propensity scores and their weights.

    Pass these as ``propensity=`` to reuse one fit across outcomes.
    """

    _instead = OF_SCORES

    @property
    def cov_type(self) -> str | None:
        """The covariance of `glm_results`; None for a lasso, which has none."""
        if self.record.estimate.lassos:
            return None
        return "HC0" if self._cohort.cluster is None else "cluster"

    @property
    def propensity(self) -> PropensityScoreResults:
        """These results themselves."""
        return self

    @property
    def _by_likelihood(self) -> bool:
        return self.record.method.loss is Loss.LIKELIHOOD

    @property
    def _fitted_arms(self) -> tuple[int, ...]:
        """The arms with a model of their own: maximum likelihood has one for both."""
        return (1,) if self._by_likelihood else self._weighting.reweighted

    @functools.cached_property
    def _models(self) -> PropensityModels:
        if self.record.estimate.lassos:
            message = (
                "A lasso has no GLM results or standard errors. "
                "See params, regularization and bootstrap()."
            )
            raise Unavailable(message).coded("not_available")
        return PropensityModels(self._cohort, self._weighting, self._by_likelihood)

    @property
    def glm_results(self) -> dict[Hashable, Any]:
        """The statsmodels results of a fit without a lasso, by arm, with sandwich errors.

        Each models the probability of treatment, and its ``predict`` takes raw data. Under ``ml``
        the arms share one. Under calibration an arm that is itself the target population has
        none, and under ``cal_ridge`` the coefficients are the penalised ones. With several arms,
        ``ml`` gives one multinomial model, and calibration one for each key (arm, other).
        """
        return dict(self._models.results)

    @property
    def params(self) -> pd.DataFrame:
        """Coefficients of the log odds of treatment on the terms' own scale, a column per fit.

        A term that is not in a fit has the coefficient 0. One that runs to infinity, as for a
        category seen in one arm only, has NaN.
        """
        return self._by_fit(self._coefficients())

    def _coefficients(self, *, finite: bool = False) -> dict[Pair, pd.Series]:
        if self.record.estimate.lassos:
            records = zip(self.record.estimate.lassos, self.record.lassos, strict=True)
            return {pair: pd.Series(r.params, [INTERCEPT, *r.terms]) for pair, r in records}
        return {pair: self._models.params(pair, finite=finite) for pair in self._models.pairs}

    def _by_fit(self, fits: dict[Pair, pd.Series], absent: float = 0.0) -> pd.DataFrame:
        return params_table(self._cohort, fits, absent, by_likelihood=self._by_likelihood)

    @property
    def bse(self) -> pd.DataFrame:
        """The sandwich standard errors of `params`; NaN for a term that is not in a fit."""
        return self._by_fit({pair: self._models.bse(pair) for pair in self._models.pairs}, np.nan)

    @property
    def tvalues(self) -> pd.DataFrame:
        """`params` over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-value of each of `params`, from the normal distribution."""
        return 2 * ndtr(-self.tvalues.abs())

    @suggests_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals of `params`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Under each column of `params` there are two, ``lower`` and ``upper``.
        """
        params, reach = self.params, -ndtri(read_alpha(alpha) / 2) * self.bse
        limits = {
            fit: pd.DataFrame({"lower": own - reach[fit], "upper": own + reach[fit]})
            for fit, own in params.items()
        }
        return pd.concat(limits, axis=1, names=[*params.columns.names, None])

    @suggests_keywords
    def predict(self, exog: Any = None) -> pd.DataFrame:
        """Return the `scores` of new subjects.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            Raw data or the terms, by name; or a matrix like the one that the model was built
            from. The default is the subjects of the fit.

        Returns
        -------
        DataFrame
            With the columns of `scores`. A row with a missing value has NaN.
        """
        if exog is None:
            return self.scores
        design, fits = self._cohort.confounders, self._coefficients(finite=True)
        assert design is not None
        if not hasattr(exog, "keys") and not hasattr(exog, "columns"):
            exog = exog.toarray() if sparse.issparse(exog) else exog
            if np.ndim(exog) == 2 and np.shape(exog)[1] == len(design.names):
                exog = np.column_stack([np.ones(len(exog)), exog])
        terms = pd.DataFrame(terms_of(exog, [INTERCEPT, *design.names], design.recipe))
        linear = terms.to_numpy() @ self._by_fit(fits).to_numpy()
        weighting = weighting_at(self._weighting, dict(zip(fits, linear.T, strict=True)))
        with np.errstate(invalid="ignore"):
            return self._scores(weighting, terms.index)

    @property
    def scores(self) -> pd.DataFrame:
        """Every subject's probability of treatment, with a column for each arm's fit.

        Under ``cal`` the two columns estimate the same thing if the model is right, so a
        systematic gap between them points to missing terms. `diagnostics` tests for one.

        With several arms, each column is instead the probability of that arm.
        """
        return self._scores(self._weighting, self._cohort.index)

    def _scores(self, weighting: Weighting, index: pd.Index) -> pd.DataFrame:
        scores, levels = weighting.scores, self._cohort.levels
        if len(levels) > 2:
            columns = dict(zip(levels, weighting.arm_probabilities().T, strict=True))
        else:
            columns = {levels[a]: expit((a - b) * scores[a, b].logit) for a, b in sorted(scores)}
        return pd.DataFrame(columns, index).rename_axis(columns="arm")

    @suggests_keywords
    def summary(self) -> Summary:
        """Describe the fit, its weights and its balance.

        Returns
        -------
        Summary
            With the coefficients of each model, unless a lasso fitted them.

        Examples
        --------
        >>> import wsurv
        >>> data = wsurv.datasets.load_nhefs()
        >>> score = wsurv.PropensityScore.from_formula("qsmk ~ age + sex", data).fit()
        >>> score.summary().title
        'Propensity score'
        """
        name = self.record.method.description
        if self.record.estimate.lassos:
            name += ", lasso"
        facts = [("Method", f"{self.method} ({name})"), *self._facts()]
        if not self._by_likelihood and len(self._fitted_arms) == self._cohort.n_arms == 2:
            gap = np.abs(np.diff(self.scores.to_numpy(), axis=1))
            gaps = f"{gap.mean():.3f} on average, {gap.max():.3f} at most"
            facts.append(("Gap between the arms' scores", gaps))
        agreement = self.record.weight_checks.agreement
        facts += [
            (f"Scores agree, {x.where.text(self._cohort)}", f"p = {x.value:.2g}")
            for x in agreement
            if x.where
        ]
        tables = {
            "Weights": self.weight_summary(),
            "Relative differences (imbalanced: above 0.1)": self.balance_summary(),
            **self._lasso_tables(),
        }
        for pair in () if self.record.estimate.lassos else self._models.pairs:
            by_person = self._cohort.copies is not None and not self._cohort.has_clusters
            errors = "errors by person" if by_person else f"{self.cov_type} errors"
            caption = f"{self._models.caption(pair)} ({errors})"
            tables[caption] = self._models.table(pair)
        remarks = [*self._cohort.notes, *self.record.warnings, *failures(agreement)]
        notes = [x.text(self._cohort) for x in remarks]
        if self._weighting.prognosis is not None:
            notes.append(LOOSE_BALANCE)
        elif not self._by_likelihood:
            notes.append(
                "Calibration balances the means of its terms even if the model is wrong. "
                "diagnostics() checks the model."
            )
        if self.params.isna().to_numpy().any():
            notes.append("A coefficient shown as NaN runs to infinity. The weights converge.")
        if self.record.method.relaxes or self._weighting.prognosis is not None:
            notes.append("The coefficients are shrunk towards 0. Their errors do not allow for it.")
        return Summary("Propensity score", facts, list(tables.values()), list(tables), notes)

    @suggests_keywords
    def bootstrap(
        self, reps: int, *, rng: Seed = 0, n_jobs: int | None = None, progress: bool | None = None
    ) -> BootstrapResults:
        """Resample subjects or clusters, and refit `params` on each resample.

        Parameters
        ----------
        reps : int
            The number of resamples.
        rng : int or Generator
            Seeds the resamples.
        n_jobs : int, optional
            Workers, through joblib. It never changes the result.
        progress : bool, optional
            By default a bar appears for long runs in a terminal or notebook.

        Returns
        -------
        BootstrapResults
            With a row for each fit and term.

        Notes
        -----
        If a resample lacks a level, its coefficient is NaN there. If that is the reference level,
        so are the intercept and the factor's other coefficients. The column ``replicates`` of
        ``table()`` counts the values behind each interval. To keep more, make a common level the
        reference, as in ``C(site, Treatment("north"))``.
        """
        if self.record.refit is None:
            message = "An outcome helped to choose these terms: bootstrap its results."
            raise DataError(message).coded("not_available")
        cohort, estimate = self._cohort, _flat(self.params)
        assert cohort.confounders is not None
        lasso = bool(self.record.estimate.lassos)
        identified = Identified.of(cohort.confounders, cohort.case_weights, lasso=lasso)
        statistic = functools.partial(_params, self.record.refit, identified)
        return bootstrap(cohort, estimate, statistic, (reps, rng, n_jobs, progress))

    def plot_overlap(self, *, arm: Hashable = None, ax: Any = None) -> Any:
        """Draw every arm on one propensity score, before and after weighting.

        Parameters
        ----------
        arm : optional
            The column of `scores` to draw. The default is that of the largest arm with a fit of
            its own, which is the most precise; of equal arms, the one whose weights vary least.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
            "Before" keeps any sampling weights.

        Examples
        --------
        >>> import wsurv
        >>> data = wsurv.datasets.load_nhefs()
        >>> score = wsurv.PropensityScore.from_formula("qsmk ~ age + sex", data).fit()
        >>> ax = score.plot_overlap()
        """
        cohort, scores = self._cohort, self.scores
        code = score_arm(self._weighting)
        if arm is not None:
            code = cohort.levels.index(scores.columns[arm_code(list(scores), arm)])
        each_has_a_fit = (
            cohort.n_arms == 2 and not self._by_likelihood and len(self._fitted_arms) > 1
        )
        return figures.overlap(
            scores[cohort.levels[code]].to_numpy(),
            cohort.arm,
            self._weighting.total,
            **arm_style(cohort),
            sampling_weights=cohort.sampling_weights,
            score_of=code if cohort.n_arms > 2 else 1,
            fitted_for=code if each_has_a_fit else None,
            ax=ax,
        )

    def plot_scores(self, *, pair: Any = None, ax: Any = None) -> Any:
        """Draw two arms' calibrated scores against each other.

        If the propensity model is right, the points lie near the diagonal.

        Parameters
        ----------
        pair : tuple, optional
            With several arms, the two to draw. The default is the first two.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        cohort, scores = self._cohort, self._weighting.scores
        first, second = sorted(Pairs.of(cohort, pair).codes[0])
        if self._by_likelihood or not {(first, second), (second, first)} <= scores.keys():
            message = 'Only method="cal" with estimand="ate" fits a score for each arm.'
            raise DataError(message).coded("not_available")
        return figures.scores(
            expit(-scores[first, second].logit),
            expit(scores[second, first].logit),
            **arm_style(cohort),
            pair=(first, second),
            noun=cohort.noun.capitalize(),
            ax=ax,
        )


def _flat(params: pd.DataFrame) -> pd.Series:
    """Return the columns of `params` one below the other."""
    return pd.concat(dict(params.items()), names=[*params.columns.names, params.index.name])


def _params(
    refit: Callable[[Cohort], PropensityFit], identified: Identified, cohort: Cohort
) -> Floats:
    """Refit on a resample. A coefficient is NaN if the resample lacks a level that it needs."""
    assert cohort.confounders is not None
    lost = identified.lost(cohort.confounders, cohort.case_weights)
    return np.where(lost, np.nan, PropensityScoreResults(refit(cohort)).params.T).ravel()
