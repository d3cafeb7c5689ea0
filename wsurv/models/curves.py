"""Adjusted survival curves."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from wsurv._typing import Floats
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.curves.greenwood import GreenwoodCurves
from wsurv.estimators.curves.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.curves.outcome_regressions import AugmentedCurves, OutcomeModels
from wsurv.estimators.methods import Form, Method
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import Variance
from wsurv.estimators.weights.selection import curve_outcomes
from wsurv.inference.record import OutcomeFit
from wsurv.models.weighted import WeightedModel
from wsurv.results.curves.outcome_models import lasso_records
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.diagnostics.entry import entry_cautions


class SurvivalCurves(WeightedModel[SurvivalCurvesResults]):
    """The survival curve under each treatment, adjusted for confounding by weighting.

    Parameters
    ----------
    time, event, treatment, exog, entry, id, censoring
        As in `HazardRatio`.
    propensity, weights, treated, reference, estimand, sampling_weights, cluster, sampling_strata
        As in `from_formula`.
    horizon, start, missing
        As in `from_formula`.
    cause, censored, hazard
        Not for these curves: with competing events, use `CumulativeIncidence`.

    See Also
    --------
    AIPWSurvivalCurves : Doubly robust curves, for censoring that depends on baseline covariates.

    Notes
    -----
    The curves are causal if the confounders are complete, the propensity model is right, and
    censoring does not depend on the covariates within an arm. The results' ``censoring_test``
    checks the last of these, and ``censoring=`` does without it.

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
    1    1  120.0     0.810  0.016  0.775  0.840
    """

    def _selection_outcomes(self, risk: RiskTable) -> list[list[Floats]]:
        return [curve_outcomes(risk)]

    def _objection(self, method: Method) -> str | None:
        return "for curves" if method.form is Form.LINEARIZED else super()._objection(method)

    def _estimate(
        self, record: OutcomeFit, form: Form, models: OutcomeModels
    ) -> SurvivalCurvesResults:
        record = with_entry_cautions(record)
        if form is not Form.PER_TIME:
            curves_for = functools.partial(weighted_curves, record)
            return SurvivalCurvesResults(record, curves_for(record.variance), curves_for)

        curves = AugmentedCurves(record.sample, record.risk, record.weighting, models)
        on_demand = models.penalized is not None and not models.grouped
        for series in () if on_demand else curves.series:
            series.fit(np.arange(len(record.risk.times) + 1))
            lassos = lasso_records(series, record, [*series.fits])
            record = replace(record, lassos=(*record.lassos, *lassos))
        return SurvivalCurvesResults(record, curves, on_demand=on_demand)


def with_entry_cautions(record: OutcomeFit, lead: str = "") -> OutcomeFit:
    """Warn of small risk sets under delayed entry, except in resamples."""
    if record.sample.entry is None or record.sample.draws is not None:
        return record
    cautions = [note.within(lead + "{note}") for note in entry_cautions(record.sample)]
    return replace(record, cautions=(*record.cautions, *cautions))


def weighted_curves(record: OutcomeFit, variance: Variance) -> Curves:
    if variance.is_greenwood:
        return GreenwoodCurves(record.risk, variance)
    return KaplanMeierCurves(record.sample, record.risk.stabilised(), record.weighting, variance)
