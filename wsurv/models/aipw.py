"""Survival curves under censoring that depends on covariates."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from wsurv.core.design import Design
from wsurv.core.notes import Note, plain
from wsurv.core.options import choose, suggests_keywords
from wsurv.core.rank import independent_terms
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators.curves import aipw
from wsurv.estimators.methods import METHODS
from wsurv.estimators.pooled_hazards import NEAR_ZERO, first_near_zero
from wsurv.estimators.weights.propensity import Loss
from wsurv.exceptions import DataError, listing
from wsurv.inputs import capture_environment, readers
from wsurv.models.base import OutcomeModel, Plan, baseline_of
from wsurv.models.curves import SurvivalCurves
from wsurv.models.propensity import dropped_terms
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.propensity import PropensityScoreResults

# The most that subjects times distinct follow-up times may be. The work grows with that product.
MAX_CELLS = 200_000_000
# A hazard model with fewer events (or censorings) per term than this is noted as overfitted.
_FAILURES_PER_TERM = 5
_METHODS = {name: row for name, row in METHODS.items() if row.has_hazard_models}


class AIPWSurvivalCurves(OutcomeModel[SurvivalCurvesResults]):
    """Each treatment's survival curve, adjusted for confounding and for selective censoring.

    Parameters
    ----------
    time, event, treatment, exog
        As in `HazardRatio`.
    censoring, outcome : array_like, DataFrame or "1", optional
        The terms of the censoring and event hazard models. The default is `exog`.
    propensity, weights, treated, reference, estimand, horizon, missing
        As in `from_formula`.
    sampling_weights, cluster, sampling_strata
        As in `from_formula`.

    See Also
    --------
    SurvivalCurves : Its ``censoring=`` only weights, but takes terms that change over time.
    SurvivalCurvesResults.censoring_test : Tests whether censoring depends on covariates.

    Notes
    -----
    Each arm has a logistic model of the hazard of the event and one of censoring, with an
    intercept for each time and slopes that all times share. By default they are fitted with
    the arm's inverse-probability weights. At a tied time, events come before censoring. Censoring
    must be independent of survival given the treatment and the terms.

    Subjects times distinct follow-up times may not exceed 200 million: see `discretize`.

    Examples
    --------
    >>> import wsurv
    >>> data = wsurv.datasets.load_nhefs()
    >>> model = wsurv.AIPWSurvivalCurves.from_formula(
    ...     "Surv(months, death) ~ qsmk", data, confounders="sex + race + age + I(age**2)"
    ... )
    >>> model.fit().survival(120).round(3)
       arm   time  estimate     se  lower  upper
    0    0  120.0     0.803  0.011  0.779  0.824
    1    1  120.0     0.810  0.017  0.775  0.840
    """

    _remedy_words: ClassVar = {
        "relaxed": ('fit("aipw")', Loss.LIKELIHOOD),
        "model": " with SurvivalCurves",
    }

    @suggests_keywords
    def __init__(
        self,
        time: Any,
        event: Any,
        treatment: Any,
        exog: Any = None,
        *,
        censoring: Any = None,
        outcome: Any = None,
        propensity: PropensityScoreResults | None = None,
        weights: None = None,
        treated: Hashable = None,
        reference: Hashable = None,
        estimand: str | None = None,
        sampling_weights: Any = None,
        cluster: Any = None,
        sampling_strata: Any = None,
        horizon: Any = None,
        missing: str = "drop",
    ) -> None:
        sample = readers.sample_from_arrays(
            time,
            event,
            treatment,
            exog,
            baseline=_reused_cohort(propensity, exog, weights, estimand),
            censoring=censoring,
            outcome=outcome,
            treated=treated,
            reference=reference,
            sampling_weights=sampling_weights,
            cluster=cluster,
            sampling_strata=sampling_strata,
            horizon=horizon,
            missing=missing,
        )
        self._adopt(sample, estimand, propensity)

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        confounders: Any = None,
        censoring: Any = None,
        outcome: Any = None,
        propensity: PropensityScoreResults | None = None,
        weights: None = None,
        treated: Hashable = None,
        reference: Hashable = None,
        estimand: str | None = None,
        sampling_weights: Any = None,
        cluster: Any = None,
        sampling_strata: Any = None,
        horizon: Any = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = 0,
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula, data
            As in `SurvivalCurves.from_formula`.
        confounders : str, list of str or DataFrame
            The terms of the propensity model; ``"1"`` for a randomised trial.
        censoring, outcome : str, list of str or DataFrame, optional
            The terms of the censoring and event hazard models. Each defaults to the
            confounders, and ``"1"`` makes that hazard the same for all subjects of an arm.
        propensity : PropensityScoreResults, optional
            Instead of `confounders`: an unpenalised fit on the same rows, with ``method="cal"``
            for ``aipw_cal`` and ``method="ml"`` otherwise.
        weights : None
            Refused, since these estimators need a propensity model.
        estimand : {"ate"}, optional
            The target population is always everyone.
        treated, reference, sampling_weights, cluster, sampling_strata
            As in `SurvivalCurves.from_formula`.
        horizon, missing, subset, eval_env
            As in `SurvivalCurves.from_formula`.

        Returns
        -------
        AIPWSurvivalCurves
            The model, with its data read and checked. Call `fit`.
        """
        sample = readers.sample_from_formula(
            formula,
            data,
            env=capture_environment(eval_env),
            confounders=confounders,
            baseline=_reused_cohort(propensity, confounders, weights, estimand),
            censoring=censoring,
            outcome=outcome,
            treated=treated,
            reference=reference,
            sampling_weights=sampling_weights,
            cluster=cluster,
            sampling_strata=sampling_strata,
            horizon=horizon,
            missing=missing,
            subset=subset,
        )
        return cls._of(sample, estimand, propensity)

    @suggests_keywords
    def fit(
        self,
        method: str | None = None,
        cov_type: str | None = None,
        *,
        weighted_hazards: bool = True,
    ) -> SurvivalCurvesResults:
        """Fit the propensity score and the hazard models that `method` needs.

        Parameters
        ----------
        method : {"aipw", "aipw_cal", "ipw", "ice"}, optional
            ``"aipw"`` is consistent if the propensity and censoring models are right, or the
            outcome model is. ``"ipw"`` needs the former, and ``"ice"`` the latter.
            ``"aipw_cal"`` has calibrated weights, and needs the propensity model and either
            hazard model. The default is ``"aipw"``, or ``"aipw_cal"`` with a calibrated
            ``propensity``.
        cov_type : {"aipw_hc3", "aipw", "stacked_hc3", "stacked"}, optional
            ``"aipw"``, for ``aipw`` and ``aipw_cal``, holds if all three models are right.
            ``"stacked"``, for ``ipw`` and ``ice``, allows for every fit. Both are too small in
            small arms, so the default is the ``_hc3`` form, which is corrected for leverage.
        weighted_hazards : bool
            Whether the hazard models take the inverse-probability weights. Without them the
            fits are steadier where a few weights are large, but ``ice`` has no protection
            against a wrong outcome model. Sampling weights always apply.

        Returns
        -------
        SurvivalCurvesResults

        Raises
        ------
        DataError
            If subjects times distinct follow-up times exceed 200 million.
        PositivityError
            If ``"aipw_cal"`` has no exact weights. The message says what works instead.
        """
        return self._fit(self._hazards_plan(method, cov_type, weighted_hazards))

    def _plan_for(self, method: str | None, cov_type: str | None, regularized: Any) -> Plan:
        if regularized is not False:
            message = "AIPWSurvivalCurves has no lasso. Leave out regularized=."
            raise DataError(message).coded("unsupported")
        return self._hazards_plan(method, cov_type, True)

    def _hazards_plan(
        self, method: str | None, cov_type: str | None, weighted_hazards: bool
    ) -> Plan:
        if self._sample.entry is not None:
            message = "AIPWSurvivalCurves cannot allow for delayed entry. Use SurvivalCurves."
            raise DataError(message).coded("unsupported")
        if self._sample.n_arms > 2:
            raise DataError(
                "AIPWSurvivalCurves is limited to two arms. Choose two with subset=, or use "
                "SurvivalCurves, which takes any number."
            ).coded("unsupported")
        valid = [name for name, row in _METHODS.items() if self._objection(row) is None]
        method = valid[0] if method is None else method
        known = isinstance(method, str) and method in _METHODS
        objection = self._objection(_METHODS[method]) if known else None
        row = _METHODS[choose("method", method, valid, objection or "")]
        if not isinstance(weighted_hazards, bool | np.bool_):
            message = f"weighted_hazards={weighted_hazards!r} must be True or False."
            raise DataError(message).coded("bad_option")
        nobs, n_times = self._sample.nobs, len(np.unique(self._sample.time))
        if nobs * n_times > MAX_CELLS:
            raise DataError(
                f"{nobs:,} subjects and {n_times:,} distinct times pass the limit of "
                f"{MAX_CELLS:,} on their product. Coarsen time with wsurv.discretize, to at most "
                f"{MAX_CELLS // nobs:,} periods."
            ).coded("work_limit")
        return replace(self._plan(row, cov_type), weighted_hazards=weighted_hazards)

    @classmethod
    def crude_of(cls, sample: Sample) -> SurvivalCurvesResults:
        """Return the Kaplan-Meier curves of a sample.

        :meta private:
        """
        return SurvivalCurves.crude_of(sample)

    def _run(self, plan: Plan) -> SurvivalCurvesResults:
        record, _ = self._weigh(plan)
        sample, kind, weighted = self._sample, plan.method.curve, plan.weighted_hazards
        assert kind is not None
        designs, cautions = _designs(sample, kind.needs)
        arms = [
            kind(sample, record.weighting, arm, designs, weighted_hazards=weighted)
            for arm in range(len(sample.levels))
        ]
        cautions += [caution for curve in arms for caution in _cautions(curve)]
        terms = "Terms of the {model} model: {terms:terms}."
        weights = "Hazard models are fitted {how} the weights for treatment."
        notes = [
            plain("valid_when", plan.method.valid_when),
            *(
                Note("hazard_terms", terms, model=name, terms=design.names or ["none"])
                for name, design in designs.items()
            ),
            Note("hazard_weights", weights, how="with" if weighted else "without"),
            *(note for curve in arms for note in _overfitting(curve)),
        ]
        record = replace(record, cautions=(*record.cautions, *cautions), notes=tuple(notes))
        curves_for = functools.partial(aipw.AIPWCurves, sample, record.risk, arms)
        return SurvivalCurvesResults(record, curves_for(plan.variance), curves_for)


def _reused_cohort(propensity: Any, confounders: Any, weights: Any, estimand: Any) -> Cohort | None:
    """Refuse what these estimators do not cover; return the cohort of a reused fit."""
    if weights is not None:
        raise DataError(
            "AIPWSurvivalCurves takes no weights=, since it needs a propensity model. Pass "
            "confounders= or propensity=. For survey weights there is sampling_weights=."
        ).coded("unsupported")
    if propensity is None and confounders is None:
        raise DataError(
            "AIPWSurvivalCurves needs confounders= (exog, with arrays) or propensity=. For a "
            'randomised trial pass "1", and name the terms in censoring= and outcome=.'
        ).coded("needs_confounders")
    baseline = baseline_of(propensity, confounders, None)
    if propensity is not None and propensity.record.tuning is not None:
        raise DataError(
            "AIPWSurvivalCurves needs a propensity from PropensityScore(...).fit(), not from "
            "fit_regularized(): its standard errors do not allow for a lasso."
        ).coded("unsupported")
    if propensity is not None and propensity.record.method.loss is Loss.RELAXED:
        raise DataError(
            "AIPWSurvivalCurves cannot use relaxed calibration (method='cal_ridge'). Pass a "
            'propensity from PropensityScore(...).fit("ml"), and call fit("aipw").'
        ).coded("unsupported")
    for wanted in (estimand, getattr(propensity, "estimand", None)):
        if wanted is not None:
            choose("estimand", wanted, ["ate"], "with AIPWSurvivalCurves")
    return baseline


def _designs(sample: Sample, needs: tuple[str, ...]) -> tuple[dict[str, Design], list[Note]]:
    """Return each hazard model's terms without collinear ones, and notes on those dropped."""
    assert sample.confounders is not None
    given = {"censoring": sample.censoring_terms, "outcome": sample.outcome_terms}
    designs, cautions = {}, []
    for name in needs:
        design = given[name] or sample.confounders
        designs[name], dropped = independent_terms(design, sample.case_weights)
        # Terms dropped from the confounders are already reported by the propensity fit.
        if given[name] is not None:
            cautions += dropped_terms(dropped, f"{name} model")
    return designs, cautions


def _cautions(curve: aipw.ArmCurve) -> Iterator[Note]:
    for name, model in curve.models.items():
        where = {"arm": curve.arm, "model": name}
        if model.dropped:
            yield Note(
                "dropped_terms",
                "Dropped from the {model} model of the arm {arm:arm}, as constant or collinear "
                "among its subjects at risk: {names}. Predictions for other subjects assume that "
                "these terms have no effect.",
                names=listing(model.dropped, 20),
                **where,
            )
        if model.separating:
            yield Note(
                "hazard_separation",
                "Separation in the {model} model of the arm {arm:arm}: no finite slope fits "
                "{terms:terms}, so some fitted hazards are 0 or 1 and standard errors may be too "
                "small.",
                "Merge rare levels, or give {model}= fewer terms.",
                terms=model.separating,
                **where,
            )
        time = first_near_zero(model, curve.sample, curve.rows) if model.of_censoring else None
        if time is not None:
            yield Note(
                "censoring_certain",
                "In the arm {arm:arm}, the probability of staying uncensored past time {time:g} is "
                "near zero (below {threshold:g}) for some subjects. Later estimates rest on large "
                "weights or on extrapolation, and their intervals may be too narrow.",
                "Consider horizon={time:g}.",
                time=time,
                threshold=NEAR_ZERO,
                **where,
            )


def _overfitting(curve: aipw.ArmCurve) -> Iterator[Note]:
    for name, model in curve.models.items():
        failures = np.count_nonzero(model.periods.failed)
        if failures < _FAILURES_PER_TERM * len(model.names):
            yield Note(
                "hazard_overfitted",
                "The {model} model of the arm {arm:arm} may be overfitted: {kind}, {failures:,}; "
                "terms, {n_terms:,}. Intervals may then be too narrow.",
                arm=curve.arm,
                model=name,
                kind="censorings" if model.of_censoring else "events",
                failures=failures,
                n_terms=len(model.names),
            )
