"""The record of a fit. Models write it, and results wrap it as their attribute ``record``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

from wsurv.core.labels import Labels
from wsurv.core.notes import as_note
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.propensity import Propensity
from wsurv.estimators.weights.weighting import Weighting
from wsurv.glm.regression import Tuning
from wsurv.results.diagnostics.checks import Check, failures
from wsurv.results.diagnostics.variance_checks import variance_checks
from wsurv.results.diagnostics.weight_checks import WeightChecks
from wsurv.results.intervals.references import References
from wsurv.results.regularization import LassoRecord
from wsurv.results.wording import VALID_WHEN


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The subjects and their weights. `cautions` are what the estimator itself has to report."""

    sample: Cohort
    method: str
    weighting: Weighting
    lassos: tuple[LassoRecord, ...] = ()
    cautions: tuple[str, ...] = ()

    def with_labels(self, labels: Labels) -> Self:
        return replace(self, sample=self.sample.with_labels(labels))

    @cached_property
    def weight_checks(self) -> WeightChecks:
        return WeightChecks(self.sample, self.weighting, ())

    @property
    def warnings(self) -> list[str]:
        """What the user is warned of at the fit, and reminded of in the summary."""
        return [
            as_note(x).text(self.sample) for x in (*self.cautions, *self.weight_checks.warnings)
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class PropensityFit(Fit):
    estimate: Propensity
    tuning: Tuning | None = None
    # Runs the same fit on another cohort. None where an outcome helped to choose the terms.
    refit: Callable[[Cohort], "PropensityFit"] | None = None

    @classmethod
    def of(cls, cohort: Cohort, estimate: Propensity, **more: Any) -> "PropensityFit":
        loss, weighting = estimate.loss, estimate.weighting
        return cls(sample=cohort, method=loss, weighting=weighting, estimate=estimate, **more)

    @cached_property
    def weight_checks(self) -> WeightChecks:
        return WeightChecks(self.sample, self.weighting, self.estimate.unbalanced)


class WrapsPropensity(Protocol):
    record: PropensityFit

    def with_labels(self, labels: Labels) -> Self: ...


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How trimming or truncation changed a fit of the sample `origin`."""

    name: str
    population: str
    # What was done, and what the standard errors allow for.
    notes: tuple[str, ...]
    origin: Sample
    capped: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeFit(Fit):
    model: Any
    sample: Sample
    description: str
    cov_type: str
    cov_types: tuple[str, ...]
    risk: RiskTable
    propensity: WrapsPropensity | None
    # Runs the same analysis on another sample, and returns its results.
    refit: Callable[[Sample], Any]
    notes: tuple[str, ...] = ()
    # Gives the results of a record with other weights. None where outcome models rest on them.
    reweigh: Callable[["OutcomeFit"], Any] | None = None
    sensitivity: Sensitivity | None = None

    @property
    def origin(self) -> Sample:
        """The sample from which `refit` gives these results: everyone, before any trimming."""
        if self.sensitivity is None:
            return self.sample
        return self.sensitivity.origin.with_labels(self.sample.labels)

    def with_labels(self, labels: Labels) -> Self:
        return replace(
            super().with_labels(labels),
            model=self.model.with_labels(labels),
            propensity=self.propensity and self.propensity.with_labels(labels),
        )

    @cached_property
    def weight_checks(self) -> WeightChecks:
        return self.propensity.record.weight_checks if self.propensity else super().weight_checks

    @cached_property
    def references(self) -> References:
        return References(self.sample, self.weighting, self.cov_type)

    @cached_property
    def warnings(self) -> list[str]:
        of_variance = failures(self.variance_checks(quick=True))
        return [
            *super().warnings,
            *(as_note(x).text(self.sample) for x in (*of_variance, *self.references.warnings())),
        ]

    def variance_checks(self, *, quick: bool) -> Iterator[Check]:
        # The limits do not hold for estimators that also have hazard models.
        if self.method not in VALID_WHEN:
            yield from variance_checks(
                self.sample, self.weighting, self.cov_type, self.cov_types, quick=quick
            )
