"""What the models with an outcome share: their data, their options and their weights."""

from __future__ import annotations

import copy
import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from wsurv.core.labels import Labels
from wsurv.core.notes import Note, plain, warn
from wsurv.core.options import choose, suggests_keywords
from wsurv.core.rank import varying_terms
from wsurv.core.sample import Cohort, Sample
from wsurv.core.statsmodels_names import AdvisesOnNames
from wsurv.estimators.competing import risk_table
from wsurv.estimators.methods import CAL_LIN, CAL_RIDGE, UNWEIGHTED, Form, Method
from wsurv.estimators.variances import Variance
from wsurv.estimators.weights.propensity import Loss
from wsurv.estimators.weights.weighting import ESTIMANDS, Weighting
from wsurv.exceptions import DataError, PositivityError
from wsurv.glm.regression import PenalizedDesign, Tuning
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inputs import capture_environment, read_groupings, read_times, rows_in
from wsurv.models.propensity import describe_model, describe_terms, fit_propensity, population_of
from wsurv.models.remedies import with_remedies
from wsurv.results.labels import Labellable
from wsurv.results.outcome import OutcomeResults
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.subgroups.levels import Split, Splitter
from wsurv.results.subgroups.results import SubgroupResults

Results = TypeVar("Results", bound=OutcomeResults)

_CRUDE_CLONES = Note(
    "unweighted_clones",
    "These clones are censored as they depart from their strategies, but those who remain are not "
    "weighted up. That removes immortal time, and leaves all confounding in the estimates.",
    "For the effect of the strategies, call fit().",
)


@dataclass(frozen=True)
class Plan:
    """The options of a fit, which are all that is needed to repeat it on another sample."""

    method: Method
    variance: Variance
    tuning: Tuning | None = None
    propensity_tuning: Tuning | None = None
    # Whether to fall back on relaxed calibration where exact calibration has no solution.
    automatic: bool = False
    # Whether any hazard models take the inverse-probability weights.
    weighted_hazards: bool = True

    @property
    def loss(self) -> Loss | None:
        return Loss.AUTOMATIC if self.automatic else self.method.loss

    def quiet(self) -> Plan:
        """Return the plan for repeated fits, whose lassos use one worker and no progress bar."""
        own, first = (tuning and tuning.quiet() for tuning in (self.tuning, self.propensity_tuning))
        return replace(self, tuning=own, propensity_tuning=first)


class OutcomeModel(AdvisesOnNames, Labellable, Generic[Results]):
    """The data of an analysis, its target population, and any propensity fit to reuse."""

    _sample: Sample
    _estimand: str
    _reused: PropensityScoreResults | None
    # How the remedies for a lack of overlap differ for this model: see `with_remedies`.
    _remedy_words: ClassVar[dict[str, Any]] = {}

    @classmethod
    def _of(
        cls, sample: Sample, estimand: str | None, reused: PropensityScoreResults | None = None
    ) -> Self:
        model = cls.__new__(cls)
        model._adopt(sample, estimand, reused)
        return model

    def _adopt(
        self, sample: Sample, estimand: str | None, reused: PropensityScoreResults | None
    ) -> None:
        inherited = reused.estimand if reused is not None else None
        estimand = choose("estimand", estimand or inherited or "ate", ESTIMANDS)
        if estimand != "ate" and sample.grace:
            raise DataError(
                f"estimand={estimand!r} does not go with a grace period, where everyone has a "
                "clone in each arm. For the effect in those who start, use SequentialTrials."
            ).coded("bad_option")
        if estimand != "ate" and sample.confounders is None:
            raise DataError(
                f"estimand={estimand!r} needs confounders= or propensity=. Weights of your own "
                "define their population themselves."
            ).coded("needs_confounders")
        self._sample, self._estimand = sample, population_of(sample, estimand).estimand
        self._reused = reused and _aligned(reused, sample, estimand)

    @property
    def _cohort(self) -> Cohort:
        return self._sample

    def with_labels(self, labels: Labels) -> Self:
        model = copy.copy(self)
        model._sample = self._sample.with_labels(labels)
        model._reused = self._reused and self._reused.with_labels(labels)
        return model

    def __repr__(self) -> str:
        sample = self._sample
        weights = "No weights for confounding" if sample.weights is None else "Given weights"
        if sample.grace:
            weights = "A grace period"
        if sample.confounders is not None:
            weights = describe_terms(sample, self._estimand)
        reasons = sample.follow_up.reasons if sample.follow_up else ()
        weights += "".join(f"; a model of {reason.name}" for reason in reasons)
        formula = f"{sample.outcome_name} ~ {sample.treatment_name}"
        return describe_model(f"{type(self).__name__}: {formula}", sample, weights)

    @property
    def endog_names(self) -> str:
        """The outcome, as statsmodels' ``summary_col`` expects it."""
        return self._sample.outcome_name

    @property
    def exog_names(self) -> list[str]:
        """The label of each treatment effect, in patsy's style or else in the user's words."""
        sample, plain = self._sample, self._sample.unlabelled
        name, levels = sample.treatment_name, sample.levels
        if (name, levels) != (plain.treatment_name, plain.levels):
            return [f"{sample.label(arm)} vs {levels[0]}" for arm in range(1, sample.n_arms)]
        return [name] if levels == (0, 1) else [f"{name}[T.{level}]" for level in levels[1:]]

    def _objection(self, method: Method) -> str | None:
        """Say why this model cannot run `method`, if it cannot."""
        if self._sample.n_arms > 2 and not method.takes_several_arms:
            return "with several arms: it is limited to two"
        follow_up = self._sample.follow_up
        if follow_up is not None and not method.is_general:
            return "with weights that change over follow-up: its outcome models know only baseline"
        if follow_up is not None and follow_up.weights is not None and not method.adjusts:
            return "with weights= that change over follow-up"
        if self._sample.entry is not None and not method.is_general:
            return "with delayed entry or start=, which it cannot allow for"
        if self._sample.hazard == "subdistribution" and not method.is_general:
            return 'with hazard="subdistribution"'
        if method.given:
            return "without weights=" if self._sample.weights is None else None
        if method.loss is not None and self._sample.confounders is None:
            return "without confounders= or propensity="
        if (method.loss is None and self._estimand != "ate") or (
            method.loss not in (None, Loss.LIKELIHOOD) and self._estimand == "ato"
        ):
            return f"with estimand={self._estimand!r}"
        if self._reused is not None and method.loss is not None:
            penalized = self._reused.record.tuning is not None
            if (method.loss, method.penalized) != (self._reused.record.method.loss, penalized):
                call = "fit_regularized" if penalized else "fit"
                return f"with a propensity from {call}(method={self._reused.method!r})"
        return None

    @suggests_keywords
    def subgroups(
        self,
        by: Any,
        *,
        times: Any = None,
        kind: str | None = None,
        cause: Hashable = None,
        method: str | None = None,
        cov_type: str | None = None,
        regularized: bool | Mapping[str, Any] = False,
    ) -> SubgroupResults:
        """Estimate the effect within each level of `by`, with weights fitted again in each.

        Parameters
        ----------
        by : str, Series or array_like, or a list, dict or DataFrame of them
            A column, an expression such as ``"age >= 65"``, or a value for each row. Several
            variables are taken one at a time, not crossed. The keys of a dict name them.
        times : array_like
            For curves: the times at which to compare the arms.
        kind : str, optional
            For curves: ``"risk_difference"``, the default, or another kind of their results'
            ``contrast`` that is not by period, such as ``"risk_ratio"`` or ``"rmst_difference"``.
        cause : optional
            For `CumulativeIncidence`, as in its results' ``contrast``.
        method, cov_type : str, optional
            As in ``fit``.
        regularized : bool or dict
            Whether to fit as ``fit_regularized`` does. A dict holds its further options.

        Returns
        -------
        SubgroupResults

        Notes
        -----
        Terms that are constant within a level are dropped there. A reused ``propensity`` supplies
        its terms and method, and ``weights`` of your own stay as they are. A level that cannot be
        estimated gets a row that says why. One warning sums up those of all levels.

        Examples
        --------
        >>> import wsurv
        >>> model = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... )
        >>> model.subgroups("sex").table()[["level", "estimate", "lower", "upper"]].round(2)
        hazard ratio level  estimate  lower  upper
        0                0      0.94   0.72   1.21
        1                1      0.99   0.69   1.44
        """
        sample = self._sample
        quantity = self._quantity(times, kind, cause)
        plan = self._plan_for(method, cov_type, regularized)
        groupings = read_groupings(sample, by, capture_environment(0))
        run = functools.partial(_refit, type(self), self._estimand, plan.quiet())
        lasso = plan.propensity_tuning is not None and plan.propensity_tuning.alpha != 0
        splitter = Splitter(sample, run, penalized=lasso)
        levels = {grouping.name: list(splitter.levels(grouping)) for grouping in groupings}
        whole = splitter.overall(functools.partial(self._run, plan))
        results = SubgroupResults(quantity, [Split(sample, whole, levels)])
        for caution in results.warnings:
            warn(plain("subgroups_noted", caution))
        return results

    def crude(self) -> Results:
        """Compare the arms without adjustment, in the same subjects and over the same follow-up.

        Only sampling weights are kept, with any clusters and strata. Subjects are still censored
        when they leave the protocol, and so are the clones of a grace period, but nobody is
        weighted up to stand in for them.

        Returns
        -------
        results
            Of the kind that ``fit`` returns. For curves they are Kaplan and Meier's, or Aalen and
            Johansen's.

        Examples
        --------
        >>> import wsurv
        >>> model = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... )
        >>> model.crude().hazard_ratio()["estimate"].round(2).item()
        1.39
        """
        results = self.crude_of(self._sample)
        if self._sample.grace:
            results = results.with_records([replace(results.record, cautions=(_CRUDE_CLONES,))])
        for caution in results.record.warnings:
            warn(caution, self._sample)
        return results

    @classmethod
    def crude_of(cls, sample: Sample) -> Results:
        """Compare a sample's arms with sampling weights only, and give no warnings.

        :meta private:
        """
        rows = sample.follow_up and sample.follow_up.crude()
        model = cls._of(replace(sample, follow_up=rows), "ate")
        return model._run(model._plan(UNWEIGHTED, None))

    def _quantity(self, times: Any, kind: str | None, cause: Hashable) -> Quantity:
        """Read the options that say what subgroups are compared on."""
        sample = self._sample
        if times is None:
            raise DataError(
                "Subgroups of curves compare risks at a time. Pass times=, as in "
                f"times={np.median(sample.time):.3g}."
            ).coded("bad_option")
        if sample.cause is None and cause is not None:
            message = "These curves have one kind of event. For cause=, see CumulativeIncidence."
            raise DataError(message).coded("unsupported")
        code = None if sample.cause is None else sample.cause_code(cause)
        times = np.unique(read_times(times, "times", sample.time_unit is not None))
        kind = kind or "risk_difference"
        return Quantity.of_kind(kind, times, code, Pairs.of(sample), periods=False)

    def _plan_for(self, method: str | None, cov_type: str | None, regularized: Any) -> Plan:
        """Return the plan of ``fit``, or of ``fit_regularized`` with the options `regularized`."""
        raise NotImplementedError

    def _plan(
        self,
        method: Method,
        cov_type: str | None,
        tuning: Tuning | None = None,
        *,
        automatic: bool = False,
    ) -> Plan:
        propensity_tuning = tuning if self._reused is None else self._reused.record.tuning
        variance = method.variance(cov_type, self._sample)
        return Plan(method, variance, tuning, propensity_tuning, automatic)

    def _fit(self, plan: Plan) -> Results:
        try:
            results = self._run(plan)
        except PositivityError as error:
            if plan.tuning is not None or plan.loss is None:
                raise
            population = population_of(self._sample, self._estimand)
            raise with_remedies(
                error, self._sample, population, plan.loss, **self._remedy_words
            ) from None
        for caution in results.record.warnings:
            warn(caution, self._sample)
        return results

    def _run(self, plan: Plan) -> Results:
        """Fit without warning. Any warnings are stored in the results, for the caller to give."""
        raise NotImplementedError

    def _weigh(self, plan: Plan) -> tuple[OutcomeFit, PenalizedDesign | None]:
        """Fit the weights. Return their record, and the design for any outcome lassos."""
        sample, method = self._sample, plan.method
        propensity, penalized = None, None
        if plan.loss is None:
            given = sample.weights if method.given else None
            everyone = population_of(sample, "ate")
            members = tuple(map(sample.members, range(sample.n_arms)))
            weighting = Weighting(
                sample.arm, sample.case_weights, everyone, given=given, members=members
            )
        else:
            propensity = self._reused
            if propensity is None:
                tuning = plan.propensity_tuning
                fitted, penalized = fit_propensity(plan.loss, self._estimand, tuning, sample)
                propensity = PropensityScoreResults(fitted)
            weighting = propensity.record.weighting
            if plan.automatic:
                method = CAL_RIDGE if propensity.record.method.relaxes else CAL_LIN
            if plan.tuning is not None and method.form is not Form.WEIGHTED:
                penalized = _outcome_design(sample, plan.tuning, propensity, penalized)
        record = OutcomeFit(
            model=self,
            sample=sample,
            method=method,
            variance=plan.variance,
            variances=method.variances_for(sample),
            weighting=weighting,
            risk=risk_table(sample, weighting),
            propensity=propensity,
            refit=functools.partial(_refit, type(self), self._estimand, plan.quiet()),
            lassos=propensity.record.lassos if propensity else (),
            cautions=propensity.record.cautions if propensity else (),
        )
        return record, penalized


def baseline_of(propensity: Any, confounders: Any, weights: Any) -> Cohort | None:
    """Check that one source of weights at most is given; return the cohort of a reused fit."""
    sources = {"confounders": confounders, "propensity": propensity, "weights": weights}
    given = [f"{name}=" for name, value in sources.items() if value is not None]
    if len(given) > 1:
        message = f"{' and '.join(given)} each define the weights. Pass only one of them."
        raise DataError(message).coded("conflicting_options")
    if propensity is None:
        return None
    if not isinstance(propensity, PropensityScoreResults):
        raise DataError(
            "propensity= takes the results of PropensityScore(...).fit(). For scores from "
            "elsewhere, pass their inverse-probability weights as weights=."
        ).coded("bad_option")
    if propensity.record.refit is None:
        raise DataError(
            "These weights were fitted for one outcome and cannot be reused. Give each model "
            "confounders=, or pass the results of a PropensityScore, which sees no outcome."
        ).coded("unsupported")
    return propensity.record.sample


def _aligned(fit: PropensityScoreResults, sample: Sample, estimand: str) -> PropensityScoreResults:
    """Return a reused fit on the rows of `sample`, in their order."""
    if estimand != fit.estimand:
        raise DataError(
            f"estimand={estimand!r} differs from that of the propensity fit, {fit.estimand!r}. "
            f"Fit PropensityScore with estimand={estimand!r}."
        ).coded("propensity_mismatch")
    record, estimate = fit.record, fit.record.estimate
    rows = rows_in(record.sample, sample)
    newly_clustered = sample.cluster is not None and record.sample.cluster is None
    if not np.array_equal(rows, np.arange(fit.nobs)):
        estimate = replace(estimate, weighting=estimate.weighting.take(rows))
    elif not newly_clustered:
        return fit
    if estimate.lassos and newly_clustered:
        message = "The propensity lasso split clusters across folds. Fit it with cluster=."
        raise DataError(message).coded("propensity_mismatch")
    aligned = replace(record, sample=sample, estimate=estimate, weighting=estimate.weighting)
    return PropensityScoreResults(aligned)


def _outcome_design(
    sample: Sample,
    tuning: Tuning,
    propensity: PropensityScoreResults,
    ready: PenalizedDesign | None,
) -> PenalizedDesign | None:
    """Return the design for outcome lassos, or None if neither stage has a penalty."""
    if ready is not None and ready.tuning == tuning:
        return ready
    if tuning.alpha == 0 and not propensity.record.estimate.lassos:
        return None
    assert sample.confounders is not None
    return PenalizedDesign(sample, varying_terms(sample.confounders)[0], tuning)


def _refit(kind: type[OutcomeModel[Results]], estimand: str, plan: Plan, sample: Sample) -> Results:
    return kind._of(sample, estimand)._run(plan)
