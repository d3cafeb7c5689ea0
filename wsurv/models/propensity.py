"""The propensity model on its own."""

from __future__ import annotations

import copy
import functools
import numbers
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from wsurv._typing import Seed
from wsurv.core.labels import Labels
from wsurv.core.notes import Note, warn
from wsurv.core.options import choose, count, seed_of, suggests_keywords, workers
from wsurv.core.rank import independent_terms, varying_terms
from wsurv.core.sample import Cohort
from wsurv.core.statsmodels_names import AdvisesOnNames
from wsurv.estimators.weights.propensity import Loss, lasso_propensity, plain_propensity
from wsurv.estimators.weights.weighting import ESTIMANDS, Population
from wsurv.exceptions import DataError, PositivityError, listing
from wsurv.glm.regression import PenalizedDesign, Tuning
from wsurv.inference.lassos import LassoRecord
from wsurv.inference.record import PropensityFit
from wsurv.inputs import capture_environment, readers
from wsurv.models.remedies import with_remedies
from wsurv.results.labels import Labellable
from wsurv.results.propensity import PropensityScoreResults


class PropensityScore(AdvisesOnNames, Labellable):
    """A logistic model of treatment, fitted without using any outcome.

    Parameters
    ----------
    treatment : array_like
        Each subject's arm.
    exog : array_like, DataFrame or sparse matrix
        The confounder terms. An intercept is added if there is none.
    treated, reference, estimand, sampling_weights, cluster, sampling_strata, missing
        As in `HazardRatio.from_formula`.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> score = wsurv.PropensityScore.from_formula("qsmk ~ sex + age", data).fit()
    >>> score.balance().round(3)
          before  after
    term
    sex    0.172    0.0
    age    0.309    0.0
    """

    _cohort: Cohort

    @suggests_keywords
    def __init__(
        self,
        treatment: Any,
        exog: Any,
        *,
        treated: Hashable = None,
        reference: Hashable = None,
        estimand: str = "ate",
        sampling_weights: Any = None,
        cluster: Any = None,
        sampling_strata: Any = None,
        missing: str = "drop",
    ) -> None:
        self._estimand = choose("estimand", estimand, ESTIMANDS)
        self._cohort = readers.cohort_from_arrays(
            treatment,
            exog,
            treated=treated,
            reference=reference,
            sampling_weights=sampling_weights,
            cluster=cluster,
            sampling_strata=sampling_strata,
            missing=missing,
        )

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        treated: Hashable = None,
        reference: Hashable = None,
        estimand: str = "ate",
        sampling_weights: Any = None,
        cluster: Any = None,
        sampling_strata: Any = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = 0,
    ) -> Self:
        """Build the model from ``"treatment ~ confounders"``.

        Parameters
        ----------
        formula : str
            The treatment, and a patsy right-hand side. It is evaluated as Python code, so it must
            come from a trusted source.
        data : DataFrame or dict of arrays
            pandas or Polars, with one row for each subject. It is never changed.
        treated, reference, estimand, sampling_weights, cluster, sampling_strata
            As in `HazardRatio.from_formula`.
        missing, subset, eval_env
            As in `HazardRatio.from_formula`.

        Returns
        -------
        PropensityScore
            The model, with its data read and checked. Call `fit` or `fit_regularized`.
        """
        model = cls.__new__(cls)
        model._estimand = choose("estimand", estimand, ESTIMANDS)
        model._cohort = readers.cohort_from_formula(
            formula,
            data,
            env=capture_environment(eval_env),
            treated=treated,
            reference=reference,
            sampling_weights=sampling_weights,
            cluster=cluster,
            sampling_strata=sampling_strata,
            missing=missing,
            subset=subset,
        )
        return model

    @suggests_keywords
    def fit(self, method: str | None = None) -> PropensityScoreResults:
        """Fit without a lasso.

        Parameters
        ----------
        method : {"cal", "cal_ridge", "ml"}, optional
            ``"cal"`` fits a model for each arm, whose weights give it exactly the target
            population's mean of every term. ``"cal_ridge"`` allows a small imbalance, so that a
            rare category cannot stop it. ``"ml"`` is ordinary logistic regression. The default
            is ``"cal"`` where it has a solution, else ``"cal_ridge"`` with a warning; for
            ``estimand="ato"`` it is ``"ml"``.

        Returns
        -------
        PropensityScoreResults
            The weights and their diagnostics. Pass them to an outcome model as ``propensity=``.

        Raises
        ------
        PositivityError
            If a tenth of the target population has no counterpart in some arm, and chance cannot
            explain it. With ``"cal"`` named, whenever there are no exact weights.
        """
        return self._fit(method, None)

    @suggests_keywords
    def fit_regularized(
        self,
        method: str | None = None,
        alpha: float | str = "cv",
        cv: int = 5,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> PropensityScoreResults:
        """Fit with a lasso, for many confounder terms.

        Parameters
        ----------
        method : {"cal", "ml"}, optional
            The loss, as in `fit`. The default is ``"cal"``, or ``"ml"`` for ``estimand="ato"``.
            ``"ml"`` is limited to two arms.
        alpha : float or "cv"
            The penalty on standardised terms, or its choice by cross-validation.
        cv, rng, n_jobs, progress
            As in `HazardRatio.fit_regularized`.

        Returns
        -------
        PropensityScoreResults
        """
        return self._fit(method, read_tuning(alpha, cv, rng, n_jobs, progress))

    def __repr__(self) -> str:
        title = f"{type(self).__name__} of {self._cohort.treatment_name}"
        return describe_model(title, self._cohort, describe_terms(self._cohort, self._estimand))

    def with_labels(self, labels: Labels) -> Self:
        model = copy.copy(self)
        model._cohort = self._cohort.with_labels(labels)
        return model

    def _fit(self, method: str | None, tuning: Tuning | None) -> PropensityScoreResults:
        offered = [Loss.EXACT, *([] if tuning else [Loss.RELAXED]), Loss.LIKELIHOOD]
        loss, context = Loss.EXACT if tuning else Loss.AUTOMATIC, ""
        if self._estimand == "ato":
            loss, offered, context = Loss.LIKELIHOOD, [Loss.LIKELIHOOD], 'with estimand="ato"'
        if method is not None:
            options = {x.option: x for x in offered}
            loss = options[choose("method", method, list(options), context)]
        if tuning and loss is Loss.LIKELIHOOD and self._cohort.n_arms > 2:
            message = 'The logistic lasso is limited to two arms. Use method="cal", or fit().'
            raise DataError(message).coded("unsupported")
        try:
            record = fit_propensity(loss, self._estimand, tuning, self._cohort)[0]
        except PositivityError as error:
            if tuning is not None:
                raise
            population = population_of(self._cohort, self._estimand)
            raise with_remedies(error, self._cohort, population, loss) from None
        for caution in record.warnings:
            warn(caution, self._cohort)
        return PropensityScoreResults(record)


def describe_model(title: str, cohort: Cohort, weights: str) -> str:
    """Return the repr of a model."""
    others = listing(tuple(map(cohort.label, range(1, cohort.n_arms))))
    arms = f"{cohort.in_words(cohort.headcount())}, {others} against {cohort.label(0)}"
    return f"{title}\n{arms}\n{weights}\nCall fit() for the results."


def describe_terms(cohort: Cohort, estimand: str) -> str:
    assert cohort.confounders is not None
    terms = tuple(map(cohort.term_label, cohort.confounders.names))
    return f"{estimand.upper()} weights for {listing(terms, 5) or 'no terms'}"


def read_tuning(alpha: Any, cv: Any, rng: Seed, n_jobs: Any, progress: bool | None) -> Tuning:
    if isinstance(alpha, str) and alpha == "cv":
        penalty = None
    elif isinstance(alpha, numbers.Real) and 0 <= float(alpha) < np.inf:
        penalty = float(alpha)
    else:
        message = f'alpha={alpha!r} must be "cv" or a number that is 0 or more.'
        raise DataError(message).coded("bad_option")
    return Tuning(penalty, count("cv", cv, 2), seed_of(rng), workers(n_jobs), progress)


def population_of(cohort: Cohort, estimand: str) -> Population:
    if estimand == "att" and cohort.treated is None:
        raise DataError(
            'With several arms, estimand="att" needs treated= to name the arm that is the target '
            f"population: one of {list(cohort.levels)}."
        ).coded("bad_option")
    return Population(estimand, cohort.n_arms, cohort.treated)


def fit_propensity(
    loss: Loss, estimand: str, tuning: Tuning | None, cohort: Cohort
) -> tuple[PropensityFit, PenalizedDesign | None]:
    """Return the fit without warning of anything, and the design that its lassos ran on."""
    assert cohort.confounders is not None
    penalized, lassos, population = None, [], population_of(cohort, estimand)
    # With a penalty of 0, use the plain fit. It gives the same weights, and can also tell why there
    # is no solution.
    if tuning is None or tuning.alpha == 0:
        design, dropped = independent_terms(cohort.confounders, cohort.case_weights)
        fit = plain_propensity(cohort, design, loss, population)
    else:
        design, dropped = varying_terms(cohort.confounders)
        penalized = PenalizedDesign(cohort, design, tuning)
        fit = lasso_propensity(cohort, penalized, loss, population)
        lassos = [
            LassoRecord.of("propensity", arm, lasso, penalized, other=other, of_treatment=True)
            for (arm, other), lasso in fit.lassos.items()
        ]
    cautions = (*dropped_terms(dropped), *fit.cautions)
    refit = None
    if fit.weighting.prognosis is None:
        refit = functools.partial(_refit, loss, estimand, tuning and tuning.quiet())
    more = {"tuning": tuning, "lassos": tuple(lassos), "cautions": cautions, "refit": refit}
    return PropensityFit.of(cohort, fit, **more), penalized


def dropped_terms(names: tuple[str, ...], model: str = "confounders") -> list[Note]:
    finding = "Dropped from the {model} as constant, duplicated or collinear: {names}."
    return [Note("dropped_terms", finding, model=model, names=listing(names, 20))] if names else []


def _refit(loss: Loss, estimand: str, tuning: Tuning | None, cohort: Cohort) -> PropensityFit:
    return fit_propensity(loss, estimand, tuning, cohort)[0]
