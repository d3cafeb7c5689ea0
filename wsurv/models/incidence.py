"""Adjusted cumulative incidence under competing risks."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

from wsurv._typing import Floats
from wsurv.estimators.competing import of_cause
from wsurv.estimators.curves.outcome_regressions import OutcomeModels
from wsurv.estimators.methods import Form, Method
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.selection import curve_outcomes
from wsurv.exceptions import DataError, EstimationError
from wsurv.inference.record import OutcomeFit
from wsurv.models.curves import weighted_curves, with_entry_cautions
from wsurv.models.weighted import WeightedModel
from wsurv.results.curves.incidence import CumulativeIncidenceResults


class CumulativeIncidence(WeightedModel[CumulativeIncidenceResults]):
    """The risk of each of several competing events under each treatment, adjusted by weighting.

    Parameters
    ----------
    time : array_like
        The time to the first event of any cause, or to censoring.
    event : array_like
        The status: numbers, text or categories. Every value but `censored` is a cause.
    treatment, exog, entry, id, censoring
        As in `HazardRatio`.
    censored : optional
        The value of the status that is no event, a list of such, or None if nobody is censored.
    propensity, weights, treated, reference, estimand, sampling_weights, cluster, sampling_strata
        As in `from_formula`.
    horizon, start, missing
        As in `from_formula`.
    cause, hazard
        For `HazardRatio` only. Here, give ``cause=`` to the methods of the results.

    Notes
    -----
    These are weighted Aalen-Johansen curves. They rest on the assumptions of `SurvivalCurves`,
    and need none about how the causes relate to each other. The methods with outcome regressions,
    ``cal`` and the paper's lassos with outcome models, are refused.

    Examples
    --------
    >>> import wsurv
    >>> status = ["stroke", "death", "none", "stroke", "death", "none", "stroke", "none"] * 10
    >>> model = wsurv.CumulativeIncidence(range(1, 81), status, [0, 1] * 40, censored="none")
    >>> model.fit().incidence(40).round(2)
       arm   cause  time  estimate    se  lower  upper
    0    0   death  40.0      0.14  0.06   0.06   0.30
    1    0  stroke  40.0      0.27  0.07   0.15   0.44
    2    1   death  40.0      0.14  0.06   0.06   0.31
    3    1  stroke  40.0      0.14  0.06   0.06   0.31
    """

    @classmethod
    def _has_causes(cls, cause: Hashable, censored: Any, hazard: str | None) -> bool:
        if cause is not None or hazard is not None:
            raise DataError(
                "CumulativeIncidence fits every cause, and takes no cause= or hazard=. Name the "
                "cause in the results, as in incidence(times, cause=...)."
            ).coded("unsupported")
        return True

    def _objection(self, method: Method) -> str | None:
        return super()._objection(method) if method.is_general else "with competing risks"

    def _selection_outcomes(self, risk: RiskTable) -> list[list[Floats]]:
        codes = range(1, len(self._sample.causes) + 1)
        return [curve_outcomes(of_cause(risk, self._sample.had(code))) for code in codes]

    def _estimate(
        self, record: OutcomeFit, form: Form, models: OutcomeModels
    ) -> CumulativeIncidenceResults:
        if not record.sample.causes:
            raise EstimationError(
                "Every subject is censored, so there is no cause. Check censored=, or use "
                "SurvivalCurves for the limits of a risk of 0."
            ).coded("no_events")
        curves_for = functools.partial(weighted_curves, record := with_entry_cautions(record))
        return CumulativeIncidenceResults(record, curves_for(record.variance), curves_for)
