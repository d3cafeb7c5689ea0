"""The record of a fit: all that a model stores, and from which its results answer questions.

Results hold one record, or one for each imputation if they are pooled.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from wsurv._typing import Floats
from wsurv.core.labels import Labels
from wsurv.core.notes import Note
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators.competing import of_cause
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.curves.greenwood import GreenwoodCurves
from wsurv.estimators.curves.kaplan_meier import KaplanMeierCurves
from wsurv.estimators.curves.outcome_regressions import AugmentedSeries
from wsurv.estimators.few_events import effective_events
from wsurv.estimators.hazard_ratio.estimates import Theta
from wsurv.estimators.methods import CAL_LIN, CAL_RIDGE, Method
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.variances import Variance
from wsurv.estimators.weights.propensity import Propensity
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.regression import Tuning
from wsurv.inference.checks import Check, failures
from wsurv.inference.diagnostics.follow_up import follow_up_checks, late_event_checks
from wsurv.inference.diagnostics.prognostic import long_interval_notes, missed_confounding_checks
from wsurv.inference.diagnostics.target_trials import target_trial_checks
from wsurv.inference.diagnostics.weights import WeightChecks, events_beyond_overlap, variance_checks
from wsurv.inference.intervals.small_samples import ClusterCorrection
from wsurv.inference.intervals.thetas import Thetas
from wsurv.inference.lassos import LassoRecord

# The code of the note that an arm has no finite hazard ratio.
NO_EVENTS = "arm_without_events"


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The subjects and their weights. `cautions` are the warnings that the estimator left."""

    sample: Cohort
    method: Method
    weighting: Weighting
    lassos: tuple[LassoRecord, ...] = ()
    cautions: tuple[Note, ...] = ()

    def with_labels(self, labels: Labels) -> Self:
        # A shallow copy keeps the cached properties, which is safe as none of them holds labels.
        record = copy.copy(self)
        vars(record)["sample"] = self.sample.with_labels(labels)
        return record

    @cached_property
    def weight_checks(self) -> WeightChecks:
        return WeightChecks(self.sample, self.weighting, ())

    @property
    def warnings(self) -> list[Note]:
        """What the user is warned of at the fit, and reminded of in the summary."""
        return [*self.cautions, *self.weight_checks.warnings]

    @property
    def undefined(self) -> list[Note]:
        """Those of the `warnings` that leave a value NaN, here and in anything pooled with it."""
        return []


def method_of(records: Iterable[Fit]) -> Method:
    """Return the method of pooled fits: relaxed calibration if any of them fell back on it."""
    return max((record.method for record in records), key=lambda x: x.relaxes is not None)


@dataclass(frozen=True, eq=False, kw_only=True)
class PropensityFit(Fit):
    estimate: Propensity
    tuning: Tuning | None = None
    # Runs the same fit on another cohort. None where an outcome helped to choose the terms.
    refit: Callable[[Cohort], "PropensityFit"] | None = None

    @classmethod
    def of(cls, cohort: Cohort, estimate: Propensity, **more: Any) -> "PropensityFit":
        method, weighting = Method.of_scores(estimate.loss), estimate.weighting
        return cls(sample=cohort, method=method, weighting=weighting, estimate=estimate, **more)

    @cached_property
    def weight_checks(self) -> WeightChecks:
        return WeightChecks(self.sample, self.weighting, self.estimate.unbalanced)


class WrapsPropensity(Protocol):
    @property
    def record(self) -> PropensityFit: ...

    def with_labels(self, labels: Labels) -> Self: ...


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How a fit was trimmed, truncated or both. `origin` is its sample before that."""

    origin: Sample
    # The range of propensity scores that trimming kept. If each arm has its own score, `score_arm`
    # is the arm whose score was used.
    bounds: tuple[float, float] | None = None
    score_arm: int | None = None
    # The quantile at which the weights were capped, and the fit before that.
    quantile: float | None = None
    uncapped: "OutcomeFit | None" = None

    @property
    def name(self) -> str:
        parts = []
        if self.bounds is not None:
            parts.append("trimmed to scores {:g} to {:g}".format(*self.bounds))
        if self.quantile is not None:
            parts.append(f"weights truncated at the {self.quantile:g} quantile")
        return "; ".join(parts).capitalize()


class FittedCurves:
    """A fit's curves of any event and of each cause, under each variance that it offers.

    `under` gives the curves under another variance. With `on_demand`, the curves are fitted only at
    the times asked for, since each time needs a cross-validated lasso.
    """

    def __init__(
        self, curves: Curves, under: Callable[[Variance], Curves] | None, on_demand: bool = False
    ) -> None:
        self.own, self.under, self.on_demand = curves, under, on_demand
        self._of_causes: dict[int, Curves] = {}

    def of(self, record: "OutcomeFit", cause: int | None) -> Curves:
        if cause is None:
            return self.own
        if cause not in self._of_causes:
            risk = of_cause(self.own.risk, record.sample.had(cause))
            self._of_causes[cause] = (
                self.own.of_table(risk)
                if isinstance(self.own, KaplanMeierCurves)
                else GreenwoodCurves(risk, record.variance)
            )
        return self._of_causes[cause]


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeFit(Fit):
    model: Any
    sample: Sample
    variance: Variance
    variances: tuple[Variance, ...]
    risk: RiskTable
    propensity: WrapsPropensity | None
    # Runs the same analysis on another sample, and returns its results.
    refit: Callable[[Sample], Any]
    notes: tuple[Note, ...] = ()
    # Computes the results from a record whose weights were replaced. It is None if the method has
    # outcome models, since those were fitted with the old weights.
    reweigh: Callable[["OutcomeFit"], Any] | None = None
    sensitivity: Sensitivity | None = None
    # The estimate: curves or else theta, with the outcome regressions of an augmented one.
    fitted_curves: FittedCurves | None = None
    theta: Theta | None = None
    series: Sequence[AugmentedSeries] = ()

    @property
    def origin(self) -> Sample:
        """The sample from which `refit` gives these results: everyone, before any trimming."""
        if self.sensitivity is None:
            return self.sample
        return self.sensitivity.origin.with_labels(self.sample.labels)

    @property
    def uncapped(self) -> "OutcomeFit":
        """The fit whose weights these are, or were before truncation."""
        return (self.sensitivity and self.sensitivity.uncapped) or self

    def with_labels(self, labels: Labels) -> Self:
        record = super().with_labels(labels)
        vars(record)["model"] = self.model.with_labels(labels)
        vars(record)["propensity"] = self.propensity and self.propensity.with_labels(labels)
        return record

    def under(self, variance: Variance) -> Self:
        """Return the same fit with another of its `variances`."""
        if variance == self.variance:
            return self
        curves = self.fitted_curves
        if curves is not None and curves.under is not None:
            curves = FittedCurves(curves.under(variance), curves.under)
        return replace(self, variance=variance, fitted_curves=curves)

    def curves(self, cause: int | None = None) -> Curves:
        """Return the arms' survival, or for a `cause` one minus its cumulative incidence."""
        assert self.fitted_curves is not None
        return self.fitted_curves.of(self, cause)

    @cached_property
    def thetas(self) -> Thetas:
        assert self.theta is not None
        return Thetas(self.theta, self.risk, self.variance, self.cluster_correction)

    def effective_events(self, step: int | None = None, cause: int | None = None) -> Floats:
        """Return each arm's effective number of events up to a step, by default the last."""
        risk = self.risk if cause is None else self.curves(cause).risk
        steps = np.array([len(risk.times) if step is None else step])
        return np.concatenate([effective_events(arm, steps) for arm in risk.arms])

    @cached_property
    def weight_checks(self) -> WeightChecks:
        return self.propensity.record.weight_checks if self.propensity else super().weight_checks

    @cached_property
    def cluster_correction(self) -> ClusterCorrection:
        return ClusterCorrection(self.sample, self.weighting, self.variance)

    @cached_property
    def warnings(self) -> list[Note]:
        of_variance = failures(self.variance_checks(quick=True))
        of_clusters = self.cluster_correction.warnings()
        of_follow_up = failures(self.follow_up_checks(quick=True))
        of_overlap = failures([*self.overlap_checks(quick=True), *self.prognostic_checks()])
        faults = [*super().warnings, *of_overlap, *of_follow_up, *of_variance, *of_clusters]
        return [*faults, *self._long_intervals()]

    def _long_intervals(self) -> Iterator[Note]:
        """Suggest a method with shorter intervals, if this is the default method and variance."""
        exact = self.method == CAL_LIN
        by_default = self.propensity is not None and self.propensity.record.estimate.automatic
        if (exact or (self.method == CAL_RIDGE and by_default)) and self.variance.hc3:
            yield from long_interval_notes(self.weighting, exact=exact)

    def prognostic_checks(self) -> Iterator[Check]:
        return missed_confounding_checks(self.sample, self.uncapped.weighting)

    @property
    def undefined(self) -> list[Note]:
        notes = [note for note in self.cautions if note.code == NO_EVENTS]
        if np.isnan(self.cluster_correction.overall.df):
            notes += self.cluster_correction.warnings()
        return notes

    def overlap_checks(self, *, quick: bool) -> list[Check]:
        weighting, offers_ato = self.uncapped.weighting, not self.method.has_hazard_models
        return events_beyond_overlap(self.sample, weighting, quick=quick, offers_ato=offers_ato)

    def follow_up_checks(self, *, quick: bool) -> Iterator[Check]:
        yield from target_trial_checks(self.sample, self.risk, quick=quick)
        yield from follow_up_checks(self.sample, self.risk, quick=quick)
        if self.theta is not None and self.sample.follow_up is not None:
            yield from late_event_checks(self.risk)

    def variance_checks(self, *, quick: bool) -> Iterator[Check]:
        # The thresholds of these checks do not apply to estimators that also have hazard models.
        if not self.method.has_hazard_models:
            yield from variance_checks(self.weighting, self.variance, self.variances, quick=quick)
