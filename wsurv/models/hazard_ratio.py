"""The marginal hazard ratio."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.estimators.curves.outcome_regressions import OutcomeModels
from wsurv.estimators.hazard_ratio.estimates import WeightedTheta, linearized_theta, per_time_theta
from wsurv.estimators.methods import Form
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.selection import hazard_ratio_outcomes
from wsurv.exceptions import DataError, EstimationError
from wsurv.glm.regression import PenalizedDesign
from wsurv.inference.lassos import LassoRecord
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import NO_EVENTS, OutcomeFit
from wsurv.models.base import Plan
from wsurv.models.curves import with_entry_cautions
from wsurv.models.weighted import WeightedModel, is_zero
from wsurv.results.curves.outcome_models import lasso_records
from wsurv.results.hazard_ratio import HazardRatioResults


class HazardRatio(WeightedModel[HazardRatioResults]):
    """The hazard ratio of a baseline treatment, adjusted for confounding by weighting.

    Parameters
    ----------
    time : array_like
        The time to the event or to censoring.
    event : array_like
        1 or True for an event, 0 or False for censoring. With `cause`, any status.
    treatment : array_like
        Each subject's arm.
    exog : array_like, DataFrame or sparse matrix, optional
        The confounder terms. An intercept is added if there is none.
    entry : array_like, optional
        The time at which each subject comes under observation, on the scale of `time`.
    id : array_like, optional
        The subject of each row, where a subject has several.
    censoring : array_like or DataFrame, optional
        The terms on which censoring depends, to weight for it.
    propensity, weights, treated, reference, estimand, sampling_weights, cluster, sampling_strata
        As in `from_formula`.
    horizon, start, cause, censored, hazard, missing
        As in `from_formula`.

    Notes
    -----
    The estimate is causal if the confounders are complete, the propensity model is right, and
    censoring does not depend on the covariates within an arm, or ``censoring=`` allows for that.
    Ties follow Breslow.

    References
    ----------
    Xu, W., Zhang, Y., Gerhard, T. and Tan, Z. (2026). Re-examining and calibrating weighted
    survival analysis for causal inference. arXiv:2605.15702.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> model = wsurv.HazardRatio.from_formula(
    ...     "Surv(months, death) ~ qsmk", data, confounders="sex + race + age + I(age**2)"
    ... )
    >>> model.fit().hazard_ratio().round(2)
          estimate    se  lower  upper  pvalue
    qsmk      0.97  0.11   0.79    1.2    0.78
    """

    _arm_may_change = True

    @classmethod
    def _has_causes(cls, cause: Hashable, censored: Any, hazard: str | None) -> bool:
        if cause is None and (hazard is not None or not is_zero(censored)):
            message = "censored= and hazard= need cause=: the value of the status to study."
            raise DataError(message).coded("conflicting_options")
        return cause is not None

    def _quantity(self, times: Any, kind: str | None, cause: Hashable) -> Quantity:
        if times is not None or kind is not None:
            raise DataError(
                "A hazard ratio is of the whole follow-up, and takes no times= or kind=. For risks "
                "at a time, call subgroups on SurvivalCurves or CumulativeIncidence."
            ).coded("unsupported")
        if cause is not None:
            message = "For a hazard ratio, pass cause= where you build the model."
            raise DataError(message).coded("unsupported")
        return Quantity.hazard_ratio(self._sample)

    def _selection_outcomes(self, risk: RiskTable) -> list[list[Floats]]:
        return [hazard_ratio_outcomes(risk)]

    def _weigh(self, plan: Plan) -> tuple[OutcomeFit, PenalizedDesign | None]:
        record, penalized = super()._weigh(plan)
        if not record.risk.arms_with_events:
            raise EstimationError(
                "There are no events while two arms are followed, so there is no hazard ratio. "
                "SurvivalCurves gives limits for the risks and their difference."
            ).coded("no_events")
        return record, penalized

    def _estimate(
        self, record: OutcomeFit, form: Form, models: OutcomeModels
    ) -> HazardRatioResults:
        parts = record.sample, record.risk, record.weighting
        if record.sample.hazard == "subdistribution":
            record = with_entry_cautions(record, "This hazard ratio rests on the arms' curves. ")
        if cautions := list(_arms_without_events(record)):
            record, form = replace(record, cautions=(*record.cautions, *cautions)), Form.WEIGHTED
        if form is Form.LINEARIZED:
            theta, fits = linearized_theta(*parts, models)
            if (design := models.penalized) is not None:
                lassos = [LassoRecord.of("outcome", a, f.params, design) for a, f in fits.items()]
                record = replace(record, lassos=(*record.lassos, *lassos))
            return HazardRatioResults(record, theta)
        if form is not Form.PER_TIME:
            return HazardRatioResults(record, WeightedTheta(*parts))

        theta, series, steps = per_time_theta(*parts, models)
        lassos = [x for one in series for x in lasso_records(one, record, [*one.fits])]
        notes = []
        if steps[-1] < record.risk.last_shared_step:
            finding = (
                "theta uses follow-up to {time:g}. Later, an augmented estimate of survival or of "
                "the share at risk is not positive."
            )
            notes.append(Note("follow_up_cut", finding, time=record.risk.times[steps[-1] - 1]))
        record = replace(record, lassos=(*record.lassos, *lassos), notes=tuple(notes))
        return HazardRatioResults(record, theta, series)


def _arms_without_events(record: OutcomeFit) -> Iterator[Note]:
    risk = record.risk
    for arm, own in enumerate(risk.arms):
        if arm in risk.arms_with_events:
            continue
        lack = "The arm {arm:arm} has no events"
        lack += " while another arm is followed" if own.events.any() else ""
        if arm and 0 not in risk.arms_with_events:
            finding = f"{lack}, like the reference, so their hazard ratio is NaN."
            yield Note(NO_EVENTS, finding, "Compare their risks with SurvivalCurves.", arm=arm)
            continue
        value, side = ("0", "upper") if arm else ("infinite", "lower")
        ratio = "the hazard ratio"
        if len(risk.arms) > 2:
            ratio = "its hazard ratio" if arm else "the hazard ratio of an arm with events"
        yield Note(
            NO_EVENTS,
            f"{lack}, so {ratio} is {value} and has no standard error.",
            f"Report its {side} limit and p-value, or compare risks with SurvivalCurves.",
            arm=arm,
        )
