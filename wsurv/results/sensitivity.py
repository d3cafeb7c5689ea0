"""Sensitivity analyses of the weights: trimming by the propensity score, and truncation."""

import functools
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.competing import risk_table
from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.estimators.methods import GIVEN
from wsurv.estimators.variances import ROBUST
from wsurv.estimators.weights.extremes import capped, common_scores, score_arm
from wsurv.estimators.weights.weighting import Weighting
from wsurv.exceptions import DataError, EstimationError, WsurvError
from wsurv.inference.diagnostics.balance import judged_rows, relative_differences
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.record import OutcomeFit, Sensitivity
from wsurv.inputs import Step, narrowed


def trimmed(record: OutcomeFit, lower: Any, upper: Any) -> OutcomeFit:
    """Return the fit of ``trimmed()``."""
    if record.sensitivity is not None:
        raise DataError(
            "These results are trimmed or truncated already. Call trimmed() on the original fit, "
            "and any truncated() after it."
        ).coded("not_available")
    if record.sample.grace:
        raise DataError(
            "A grace period has no propensity score to trim by: its arms begin with the same "
            "people. To limit the weights of starting, use truncated()."
        ).coded("not_available")
    if record.propensity is None:
        raise DataError(
            "Trimming needs a propensity score, and this fit has none. Pass confounders= or "
            "propensity=. With weights of your own, use truncated(), or subset= on your score."
        ).coded("not_available")
    if upper is None and _is_number(lower):
        upper = 1 - lower
    if not (_is_number(lower) and _is_number(upper) and 0 <= lower < upper <= 1):
        raise DataError(
            f"lower={lower!r} and upper={upper!r} must be propensity scores with "
            "0 <= lower < upper <= 1, as in trimmed(0.1, 0.9)."
        ).coded("bad_option")
    weighting, bounds = record.weighting, (float(lower), float(upper))
    arm = score_arm(weighting)
    own_scores = weighting.probabilities is None and len(weighting.reweighted) > 1
    return replace(
        _trim(record, arm, bounds).record,
        sensitivity=Sensitivity(record.sample, bounds, arm if own_scores else None),
        refit=functools.partial(_retrim, record.refit, arm, bounds),
    )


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
            ).coded("empty_arm")
    try:
        return record.refit(narrowed(sample, kept, Step.TRIMMED, penalized=bool(record.lassos)))
    except WsurvError as error:
        message = f"The {kept.sum():,} {sample.noun} left after trimming cannot be fitted. {error}"
        raise error.reworded(message) from None


def _retrim(
    refit: Callable[[Sample], Any], arm: int, bounds: tuple[float, float], sample: Sample
) -> Any:
    return _trim(refit(sample).record, arm, bounds)


def truncated(record: OutcomeFit, quantile: Any) -> OutcomeFit:
    """Return the fit of ``truncated()``."""
    if record.uncapped is not record:
        message = "These weights are truncated already. Call truncated() on the fit before."
        raise DataError(message).coded("not_available")
    if not record.method.adjusts and record.sample.follow_up is None:
        message = "This fit has no weights to truncate. Pass confounders= or weights=."
        raise DataError(message).coded("not_available")
    if record.reweigh is None:
        raise DataError(
            f"method={record.method.name!r} has outcome or censoring models, which rest on the "
            "weights as they were fitted. Use trimmed(), or truncate a method that has weights "
            "alone, such as the default of SurvivalCurves or HazardRatio."
        ).coded("not_available")
    if not (_is_number(quantile) and 0.5 <= quantile <= 1):
        raise DataError(
            f"quantile={quantile!r} must be from 0.5 to 1: it is the share of each arm's weights "
            "that stay as they are, as in truncated(0.99)."
        ).coded("bad_option")
    fit, earlier = _cap(record, float(quantile)).record, record.sensitivity
    lost = _lost_balance(record.sample, record.weighting, fit.weighting)
    change = earlier or Sensitivity(record.sample)
    return replace(
        fit,
        cautions=(*fit.cautions, *lost),
        sensitivity=replace(change, quantile=float(quantile), uncapped=record),
        refit=functools.partial(_recap, record.refit, float(quantile)),
    )


def _cap(record: OutcomeFit, quantile: float) -> Any:
    """Estimate with capped weights. Only variances that take the weights as fixed remain."""
    assert record.reweigh is not None
    sample, fitted = record.sample, record.weighting
    # Weights that change over follow-up are capped as a whole, row by row.
    by_row = sample.follow_up is not None
    given = fitted.weights if by_row else capped(fitted, quantile)
    weighting = replace(fitted, scores={}, probabilities=None, given=given)
    risk = risk_table(sample, weighting, quantile if by_row else None)
    if by_row:
        caps = np.array([np.max(x.weights / sample.case_weights[x.rows]) for x in risk.arms])
        weighting = replace(weighting, given=np.minimum(given, caps[sample.arm]))
    cautions = record.propensity.record.cautions if record.propensity else ()
    fixed = replace(
        record,
        method=replace(GIVEN, description=f"{record.method.description}, capped"),
        variance=ROBUST if record.variance.allows_for_fit else record.variance,
        variances=tuple(x for x in record.variances if not x.allows_for_fit),
        weighting=weighting,
        risk=risk,
        propensity=None,
        lassos=(),
        cautions=tuple(caution.within("Before truncation: {note}") for caution in cautions),
        notes=(),
    )
    return record.reweigh(fixed)


def _recap(refit: Callable[[Sample], Any], quantile: float, sample: Sample) -> Any:
    return _cap(refit(sample).record, quantile)


def _lost_balance(sample: Sample, before: Weighting, after: Weighting) -> Iterator[Note]:
    if sample.confounders is None or not sample.confounders.names:
        return
    was, now = (judged_rows(relative_differences(sample, x), x)["after"] for x in (before, after))
    if not (lost := now[(now > IMBALANCE) & (was <= IMBALANCE)]).empty:
        yield Note(
            "balance_lost",
            "Truncation puts {n:,} term{n:s} out of balance, the worst {term:term} by {size:.2f} "
            "standard deviations, so the estimate may be confounded.",
            "See balance(), and raise quantile or use trimmed().",
            n=len(lost),
            term=lost.idxmax(),
            size=lost.max(),
        )


def notes(records: Sequence[OutcomeFit]) -> Iterator[Note]:
    """Say what trimming or truncation did, and what the standard errors then allow for."""
    if (change := records[0].sensitivity) is None:
        return
    if change.bounds is not None:
        yield _trimming_note(records, change)
        yield Note(
            "errors_after_trimming",
            "Standard errors take the {subjects} kept as given, and do not allow for their choice "
            "by an estimated score.",
            "bootstrap() does: it resamples the whole cohort, fits the score, trims and refits.",
        )
    if change.quantile is not None:
        yield _truncation_note(records, change.quantile)
        fitted = records[0].uncapped.propensity is not None
        yield Note(
            "errors_after_truncation",
            "Standard errors take the capped weights as fixed, and the intervals do not allow for "
            "that bias.",
            "bootstrap() {again} in each resample.",
            again="fits the weights again and caps them" if fitted else "caps the weights again",
        )


def _trimming_note(records: Sequence[OutcomeFit], change: Sensitivity) -> Note:
    score = "propensity score"
    if change.origin.n_arms > 2:
        score = "probability of every arm"
    elif change.score_arm is not None:
        score += ", as fitted for the arm {arm:arm},"
    lost = [np.bincount(x.origin.arm) - np.bincount(x.sample.arm) for x in records]
    return Note(
        "trimming",
        f"Trimming kept the {{kept:,}} of {{n:,}} {{subjects}} whose {score} is from "
        "{bounds[0]:g} to {bounds[1]:g}, and left out {lost:list}. The weights were fitted again "
        "on those kept. The estimates are of this narrower population.",
        "Describe it with table_one().",
        kept=mean_count(x.sample.nobs for x in records),
        n=mean_count(x.origin.nobs for x in records),
        arm=change.score_arm,
        bounds=change.bounds,
        lost=[
            Note("place", "{n:,} with {arm:arm}", n=mean_count(counts), arm=arm)
            for arm, counts in enumerate(np.transpose(lost))
        ],
    )


def _truncation_note(records: Sequence[OutcomeFit], quantile: float) -> Note:
    def weights(record: OutcomeFit, arm: int) -> Floats:
        own = record.risk.arms[arm]
        return own.weights / record.sample.case_weights[own.rows]

    changes, place = [], "{n:,} with {arm:arm} at {cap:.3g} (the largest was {largest:.3g})"
    for arm in range(records[0].sample.n_arms):
        both = [(weights(x.uncapped, arm), weights(x, arm)) for x in records]
        largest, cap = np.mean([(was.max(), now.max()) for was, now in both], axis=0)
        subjects = (
            np.unique(x.risk.arms[arm].rows[now < was * (1 - 1e-12)])
            for x, (was, now) in zip(records, both, strict=True)
        )
        if n := mean_count(map(len, subjects)):
            changes.append(Note("place", place, n=n, arm=arm, cap=cap, largest=largest))
    return Note(
        "truncation",
        "Truncation capped each arm's weights at their {quantile:g} quantile: {changes:list}. "
        "Everyone stays in, but {subjects} with capped weights count for less than they should. "
        "The arms then no longer stand for quite the same population, and some confounding "
        "returns.",
        quantile=quantile,
        changes=changes or ["none was above it"],
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
