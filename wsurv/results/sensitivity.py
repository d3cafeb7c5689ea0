"""Sensitivity analyses of the weights: trimming by the propensity score, and truncation."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.notes import warn
from wsurv.core.sample import Sample
from wsurv.estimators.competing import risk_table
from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.estimators.weights.extremes import capped, common_scores, score_arm
from wsurv.estimators.weights.weighting import Weighting
from wsurv.exceptions import DataError, EstimationError, PositivityError, WsurvError
from wsurv.inputs.cohort.narrowing import narrowed
from wsurv.results.diagnostics.balance import relative_differences
from wsurv.results.record import OutcomeFit, Sensitivity

_FIXED = ("model_based", "survival_naive", "survival_robust")


def trimmed(record: OutcomeFit, population: str, lower: Any, upper: Any) -> Any:
    """Return the results of ``trimmed()``. `population` describes that of `record`."""
    if record.sensitivity is not None:
        raise DataError(
            "These results are trimmed or truncated already. Call trimmed() on the original fit, "
            "and any truncated() after it."
        )
    if record.propensity is None:
        raise DataError(
            "Trimming needs a propensity score, and this fit has none. Pass confounders= or "
            "propensity=. With weights of your own, use truncated(), or subset= on your score."
        )
    if upper is None and _is_number(lower):
        upper = 1 - lower
    if not (_is_number(lower) and _is_number(upper) and 0 <= lower < upper <= 1):
        raise DataError(
            f"lower={lower!r} and upper={upper!r} must be propensity scores with "
            "0 <= lower < upper <= 1, as in trimmed(0.1, 0.9)."
        )
    sample, arm = record.sample, score_arm(record.weighting)
    bounds = float(lower), float(upper)
    results = _trim(record, arm, bounds)
    kept, between = results.record.sample, f"{lower:g} to {upper:g}"
    if sample.n_arms > 2:
        score = "probability of every arm"
    elif record.weighting.probabilities is None and len(record.weighting.reweighted) > 1:
        score = f"propensity score, as fitted for the arm {sample.label(arm)},"
    else:
        score = "propensity score"
    lost = np.bincount(sample.arm) - np.bincount(kept.arm)
    by_arm = ", ".join(f"{n:,} with {sample.label(a)}" for a, n in enumerate(lost))
    notes = (
        f"Trimming kept the {kept.nobs:,} of {sample.nobs:,} subjects whose {score} is from "
        f"{between}, and left out {by_arm}. The weights were fitted again on those kept. The "
        "estimates are of this narrower population: describe it with table_one().",
        "Standard errors take the subjects kept as given, and do not allow for their choice by an "
        "estimated score. bootstrap() does: it resamples the whole cohort, fits the score, trims "
        "and fits again.",
    )
    name, refit = (
        f"Trimmed to scores {between}",
        functools.partial(_retrim, record.refit, arm, bounds),
    )
    change = Sensitivity(name, f"{population}, trimmed to scores {between}", notes, sample)
    return _finished(results, change, refit)


def _trim(record: OutcomeFit, arm: int, bounds: tuple[float, float]) -> Any:
    sample, scores = record.sample, common_scores(record.weighting, arm)
    kept = np.asarray(((scores >= bounds[0]) & (scores <= bounds[1])).all(axis=1))
    followed = kept if sample.entry is None else kept & (sample.entry < sample.time)
    for each in range(sample.n_arms):
        if not followed[sample.arm == each].any():
            own = scores[sample.arm == each]
            raise EstimationError(
                f"Trimming to scores from {bounds[0]:g} to {bounds[1]:g} leaves nobody in the arm "
                f"{sample.label(each)}, whose scores run from {own.min():.3g} to {own.max():.3g}. "
                "Widen the bounds."
            )
    try:
        return record.refit(narrowed(sample, kept, "trimmed", penalized=bool(record.lassos)))
    except WsurvError as error:
        message = f"The {kept.sum():,} subjects left after trimming cannot be fitted. {error}"
        if isinstance(error, PositivityError):
            raise PositivityError(message, error.arm, error.terms, error.subjects) from None
        raise type(error)(message) from None


def _retrim(
    refit: Callable[[Sample], Any], arm: int, bounds: tuple[float, float], sample: Sample
) -> Any:
    return _trim(refit(sample).record, arm, bounds)


def truncated(record: OutcomeFit, population: str, quantile: Any) -> Any:
    """Return the results of ``truncated()``. `population` describes that of `record`."""
    earlier = record.sensitivity
    if earlier is not None and earlier.capped:
        raise DataError("These weights are truncated already. Call truncated() on the fit before.")
    if record.method == "unweighted":
        raise DataError("This fit has no weights to truncate. Pass confounders= or weights=.")
    if record.reweigh is None:
        raise DataError(
            f"method={record.method!r} has outcome or censoring models, which rest on the weights "
            "as they were fitted. Use trimmed(), or truncate a method that has weights alone, "
            "such as the default of SurvivalCurves or HazardRatio."
        )
    if not (_is_number(quantile) and 0.5 <= quantile <= 1):
        raise DataError(
            f"quantile={quantile!r} must be from 0.5 to 1: it is the share of each arm's weights "
            "that stay as they are, as in truncated(0.99)."
        )
    results = _cap(record, float(quantile))
    sample, before, after = record.sample, record.weighting, results.record.weighting
    changes = [
        f"{count:,} with {sample.label(arm)} at {after.weights[rows].max():.3g} (the largest was "
        f"{before.weights[rows].max():.3g})"
        for arm, rows in enumerate(before.rows)
        if (count := np.count_nonzero(after.weights[rows] < before.weights[rows]))
    ]
    again = (
        "fits the weights again and caps them" if record.propensity else "caps the weights again"
    )
    notes = (
        f"Truncation capped each arm's weights at their {quantile:g} quantile: "
        f"{'; '.join(changes) or 'none was above it'}. Everyone stays in, but subjects with capped "
        "weights count for less than they should. The arms then no longer stand for quite the same "
        "population, and some confounding returns.",
        "Standard errors take the capped weights as fixed, and the intervals do not allow for that "
        f"bias. bootstrap() {again} in each resample.",
    )
    name = f"Weights truncated at the {quantile:g} quantile"
    change = Sensitivity(name, f"{population}, but with capped weights", notes, sample, capped=True)
    if earlier is not None:
        name = f"{earlier.name}; {name[0].lower()}{name[1:]}"
        change = replace(change, name=name, notes=(*earlier.notes, *notes), origin=earlier.origin)
    cautions = (*results.record.cautions, *_lost_balance(sample, before.total, after.total))
    results.record = replace(results.record, cautions=cautions)
    return _finished(results, change, functools.partial(_recap, record.refit, float(quantile)))


def _cap(record: OutcomeFit, quantile: float) -> Any:
    """Estimate with capped weights. No variance that rests on their fit is left on offer."""
    assert record.reweigh is not None
    sample, fitted = record.sample, record.weighting
    given = capped(fitted, quantile)
    cautions = record.propensity.record.cautions if record.propensity else ()
    weighting = Weighting(sample.arm, sample.case_weights, fitted.population, given=given)
    fixed = replace(
        record,
        method="weighted",
        description=f"{record.description}, capped",
        cov_type=record.cov_type if record.cov_type in _FIXED else "survival_robust",
        cov_types=tuple(name for name in record.cov_types if name in _FIXED),
        weighting=weighting,
        risk=risk_table(sample, weighting),
        propensity=None,
        lassos=(),
        cautions=tuple(f"Before truncation: {caution}" for caution in cautions),
        notes=(),
    )
    return record.reweigh(fixed)


def _recap(refit: Callable[[Sample], Any], quantile: float, sample: Sample) -> Any:
    return _cap(refit(sample).record, quantile)


def _lost_balance(sample: Sample, before: Floats, after: Floats) -> list[str]:
    if sample.confounders is None or not sample.confounders.names:
        return []
    was, now = (relative_differences(sample, weights)["after"] for weights in (before, after))
    lost = now[(now > IMBALANCE) & (was <= IMBALANCE)]
    if lost.empty:
        return []
    return [
        f"Truncation puts {len(lost):,} term{'s' * (len(lost) > 1)} out of balance, the worst "
        f"{sample.labels.term(lost.idxmax())} by {lost.max():.2f} standard deviations, so the "
        "estimate may be confounded. See balance(), and raise quantile or use trimmed()."
    ]


def _finished(results: Any, change: Sensitivity, refit: Callable[[Sample], Any]) -> Any:
    results.record = replace(results.record, sensitivity=change, refit=refit)
    for caution in results.record.warnings:
        warn(caution)
    return results


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
