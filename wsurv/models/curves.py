"""Adjusted survival curves."""

import functools
from dataclasses import replace

import numpy as np

from wsurv.estimators.augmented import AugmentedCurves, OutcomeModels
from wsurv.estimators.curves import Curves
from wsurv.estimators.greenwood import GREENWOOD_TYPES, GreenwoodCurves
from wsurv.estimators.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.selection import curve_outcomes
from wsurv.models.methods import Form, Method
from wsurv.models.weighted import WeightedModel
from wsurv.results.curves import SurvivalCurvesResults
from wsurv.results.outcome import Analysis
from wsurv.results.outcome_models import lasso_records


class SurvivalCurves(WeightedModel[SurvivalCurvesResults]):
    """The survival curve under each treatment, adjusted for confounding by weighting.

    Parameters
    ----------
    time, event, treatment, exog
        As in `HazardRatio`.
    propensity, weights, treated, estimand, sampling_weights, cluster, horizon, missing
        As in `from_formula`.

    See Also
    --------
    AIPWSurvivalCurves : For censoring that depends on covariates.

    Notes
    -----
    The curves are causal if the confounders are complete, the propensity model is right, and
    censoring does not depend on the covariates within an arm. The results' ``censoring_test``
    checks the last of these.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> model = wsurv.SurvivalCurves.from_formula(
    ...     "Surv(months, death) ~ qsmk", data, confounders="sex + race + age + I(age**2)"
    ... )
    >>> model.fit().survival(120).round(3)
       arm   time  estimate     se  lower  upper
    0    0  120.0     0.802  0.011  0.779  0.824
    1    1  120.0     0.810  0.016  0.775  0.839
    """

    _selection_outcomes = curve_outcomes

    def _objection(self, method: Method) -> str | None:
        return "for curves" if method.form is Form.LINEARIZED else super()._objection(method)

    def _estimate(
        self, analysis: Analysis, form: Form, models: OutcomeModels
    ) -> SurvivalCurvesResults:
        if form is not Form.PER_TIME:
            curves_for = functools.partial(_kaplan_meier, analysis)
            return SurvivalCurvesResults(analysis, curves_for(analysis.cov_type), curves_for)

        curves = AugmentedCurves(analysis.sample, analysis.risk, analysis.weighting, models)
        on_demand = models.penalized is not None and not models.grouped
        for series in () if on_demand else curves.series:
            series.fit(np.arange(len(analysis.risk.times) + 1))
            lassos = lasso_records(series, analysis, [*series.fits])
            analysis = replace(analysis, lassos=(*analysis.lassos, *lassos))
        return SurvivalCurvesResults(analysis, curves, on_demand=on_demand)


def _kaplan_meier(analysis: Analysis, cov_type: str) -> Curves:
    if cov_type in GREENWOOD_TYPES:
        return GreenwoodCurves(analysis.risk, cov_type)
    return KaplanMeierCurves(analysis.sample, analysis.risk, analysis.weighting, cov_type)
