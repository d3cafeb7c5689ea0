"""The outcome regression behind a curve at one time, as users are shown it."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from wsurv.estimators.curves.outcome_regressions import AugmentedSeries, OutcomeModels
from wsurv.estimators.variances import CALIBRATED_HC3
from wsurv.exceptions import DataError, EstimationError
from wsurv.glm.regression import PlainRegression
from wsurv.inference.curves.at_times import CurvesAtTimes
from wsurv.inference.intervals.pairs import arm_code
from wsurv.inference.lassos import LassoRecord
from wsurv.inference.record import OutcomeFit
from wsurv.results.regularization import RegularizationResults


def outcome_model(record: OutcomeFit, at: CurvesAtTimes, level: Hashable) -> Any:
    sample = record.sample
    if sample.n_arms > 2:
        message = "outcome_model is limited to two arms. Choose two with subset=."
        raise DataError(message).coded("unsupported")
    if sample.entry is not None:
        message = "outcome_model is not available with delayed entry or start=."
        raise DataError(message).coded("unsupported")
    arm = arm_code(sample.levels, level)
    if len(at.times) != 1 or not at.followed[arm, 0]:
        end = record.risk.arms[arm].end
        message = f"time must be one time within the arm's follow-up, which ends at {end:g}."
        raise DataError(message).coded("bad_times")
    if at.curves.series:
        series = at.curves.series[arm]
    elif CALIBRATED_HC3 in record.variances:
        # These curves need no outcome model for their estimate, but their variance rests on it.
        series = AugmentedSeries(record.risk, record.weighting, arm, OutcomeModels(), "survival")
    else:
        raise DataError(
            f"method={record.method.name!r} has no outcome regression to show. 'cal_lin', 'cal', "
            "'aipw_cal', 'refit' and the 'rcal' methods have."
        ).coded("not_available")
    if series.regression is None:
        message = f"The arm {sample.label(arm)} is the target population and needs no model."
        raise DataError(message).coded("not_available")

    series.fit(at.steps)
    step = int(series.first_alike[at.steps[0]])
    if step not in series.fits:
        raise EstimationError(
            f"At time {at.times[0]:g} nobody or everybody in the arm {sample.label(arm)} has "
            "had the event, so there is no outcome model. Ask for another time."
        ).coded("no_estimate")
    if isinstance(series.regression, PlainRegression):
        index = sample.index[record.weighting.rows[arm]]
        response = pd.Series(series.response(step), index, name="imputed_survival")
        return series.regression.glm_results(series.fits[step], response, sample)
    return RegularizationResults(sample, lasso_records(series, record, [step]))


def lasso_records(
    series: AugmentedSeries, record: OutcomeFit, steps: list[int]
) -> list[LassoRecord]:
    """Describe the lassos that `series` fitted at `steps`."""
    design, times = series.models.penalized, np.append(np.nan, record.risk.times)
    if design is None:
        return []
    return [
        LassoRecord.of(series.outcome, series.arm, series.fits[step].params, design, times[step])
        for step in steps
    ]
