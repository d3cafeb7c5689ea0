"""The constructors and fit methods of the models that need only weights."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

from wsurv._typing import Floats, Seed
from wsurv.core.copies import GracePeriod, SequentialTrials
from wsurv.core.options import choose, suggests_keywords
from wsurv.core.sample import Sample
from wsurv.estimators.competing import risk_table
from wsurv.estimators.curves.outcome_regressions import OutcomeModels
from wsurv.estimators.methods import (
    CAL_LIN,
    CAL_RIDGE,
    CLONED,
    METHODS,
    ML,
    REFIT,
    RML,
    Form,
    Method,
)
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights.propensity import Loss
from wsurv.estimators.weights.selection import double_selection, recalibrate, unselected_notes
from wsurv.exceptions import DataError, PositivityError
from wsurv.glm.regression import PenalizedDesign
from wsurv.inference.lassos import LassoRecord
from wsurv.inference.record import OutcomeFit, PropensityFit
from wsurv.inputs import capture_environment, readers
from wsurv.models.base import OutcomeModel, Plan, Results, baseline_of
from wsurv.models.propensity import read_tuning
from wsurv.models.remedies import with_remedies
from wsurv.results.propensity import PropensityScoreResults


class WeightedModel(OutcomeModel[Results]):
    """A model whose estimators are the rows of `METHODS` that have no hazard models."""

    # Whether the treatment may change over follow-up: crude, or under the caller's own weights.
    _arm_may_change: ClassVar[bool] = False

    @suggests_keywords
    def __init__(
        self,
        time: Any,
        event: Any,
        treatment: Any,
        exog: Any = None,
        *,
        entry: Any = None,
        id: Any = None,
        censoring: Any = None,
        propensity: PropensityScoreResults | None = None,
        weights: Any = None,
        treated: Hashable = None,
        reference: Hashable = None,
        estimand: str | None = None,
        sampling_weights: Any = None,
        cluster: Any = None,
        sampling_strata: Any = None,
        horizon: Any = None,
        start: Any = None,
        cause: Hashable = None,
        censored: Hashable = 0,
        hazard: str | None = None,
        missing: str = "drop",
    ) -> None:
        sample = readers.sample_from_arrays(
            time,
            event,
            treatment,
            exog,
            entry=entry,
            id=id,
            stopping=censoring,
            arm_may_change=self._arm_may_change and hazard != "subdistribution",
            baseline=baseline_of(propensity, exog, weights),
            weights=weights,
            treated=treated,
            reference=reference,
            sampling_weights=sampling_weights,
            cluster=cluster,
            sampling_strata=sampling_strata,
            horizon=horizon,
            start=start,
            competing=self._has_causes(cause, censored, hazard),
            censored=censored,
            missing=missing,
        )
        self._adopt(_of_cause(sample, cause, hazard), estimand, propensity)

    @classmethod
    @suggests_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        confounders: Any = None,
        id: Any = None,
        adherence: str | None = None,
        lapses: str | None = None,
        censoring: Any = None,
        emulate: GracePeriod | SequentialTrials | None = None,
        propensity: PropensityScoreResults | None = None,
        weights: Any = None,
        treated: Hashable = None,
        reference: Hashable = None,
        estimand: str | None = None,
        sampling_weights: Any = None,
        cluster: Any = None,
        sampling_strata: Any = None,
        horizon: Any = None,
        start: Any = None,
        cause: Hashable = None,
        censored: Hashable = 0,
        hazard: str | None = None,
        missing: str = "drop",
        subset: Any = None,
        eval_env: Any = 0,
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            ``"Surv(time, event) ~ treatment"``. Each part may be an expression, as in
            ``Surv(days / 365.25, status == 2)``. With ``Surv(entry, exit, event)`` a subject is
            at risk at t if entry < t <= exit. Formulas are evaluated as Python code, so they
            must come from a trusted source.
        data : DataFrame or dict of arrays
            pandas or Polars. It is never changed.
        confounders : str, list of str or DataFrame, optional
            A patsy right-hand side, column names, or the output of `interactions`.
        id : str or array_like, optional
            Names the subject of each row ``Surv(start, stop, event)``. A subject's rows may come
            in any order, and must join up without gaps or overlaps. The arm, confounders, sampling
            weight and cluster are those of the first row in time.
        adherence : str, optional
            With `id`: ``"kept ~ terms"``. The left side, which may be an expression such as
            ``drug == arm``, is true in rows that follow the protocol. A subject is censored at
            the start of their first row off the protocol, and those who remain are weighted up by
            a model in each arm. The left side alone, as in ``"kept"``, censors without weighting.
        lapses : {"at_visits", "any_time"}, optional
            With `adherence`: when subjects can leave the protocol. ``"at_visits"`` means only as a
            row starts, depending on that row's terms. ``"any_time"`` means at any moment, at which
            a new row was then begun. Name it unless everyone's rows begin at the same times. The
            default is ``"at_visits"``, with a warning if they do not. It is ``"any_time"`` if rows
            were cut only at the lapses.
        censoring : str or list of str, optional
            The terms on which censoring depends, to weight for it. Or ``"switched ~ terms"``, or
            a list of such: a model for each reason, which the left side marks in the last row.
            Censoring for any other reason is then taken as unrelated to prognosis.
        emulate : GracePeriod or SequentialTrials, optional
            With `id`: a target trial of a treatment that people start during follow-up. The
            treatment is 0 until they start. Times, such as `horizon`, count from each trial's own
            time zero.
        propensity : PropensityScoreResults, optional
            Instead of `confounders`: a fit on the same rows, reused across outcomes.
        weights : str or array_like, optional
            Instead of `confounders`: your own inverse-probability weights, taken as fixed. With
            `id` they may change from row to row, and in `HazardRatio` so may the treatment.
        treated : optional
            The treated level of two. It or `reference` is required unless the treatment is 0/1 or
            boolean. With more levels it names the population of ``estimand="att"``.
        reference : optional
            The level that the others are compared with. Three or more levels need it.
        estimand : {"ate", "att", "atc", "ato"}, optional
            The target population: everyone, the treated, the controls (the reference arm), or
            the overlap, which needs a maximum-likelihood score. The default is that of
            `propensity`, else "ate".
        sampling_weights : str or array_like, optional
            How many members of the population each row stands for. Every model uses them.
        cluster : str or array_like, optional
            Labels of groups whose members may be dependent.
        sampling_strata : str or array_like, optional
            The strata of a survey, within which the clusters were drawn. Without `cluster`, each
            subject is a cluster.
        horizon : float, optional
            Follow-up ends at this time.
        start : float, optional
            Follow-up begins at this time, among those still free of the event. The weights are
            still fitted to everyone.
        cause : optional
            For `HazardRatio` with competing events: the value of the status that is of interest.
        censored : optional
            With `cause`, and for `CumulativeIncidence`: the value of the status that is no event,
            or a list of such. The default is 0; None means that nobody is censored.
        hazard : {"cause_specific", "subdistribution"}, optional
            With `cause`: the rate among those free of any event, which is the default, or Fine
            and Gray's hazard, which follows the cumulative incidence.
        missing : {"drop", "raise"}
            ``"drop"`` leaves out incomplete rows, with a warning that counts them.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use. With `id`, of whole subjects.
        eval_env : int or patsy.EvalEnvironment
            Where names in the formulas are looked up; 0 is the caller's namespace.

        Returns
        -------
        SurvivalCurves, HazardRatio or CumulativeIncidence
            The model, with its data read and checked. Call `fit` or `fit_regularized`.

        Raises
        ------
        DataError
            If the data cannot be used as given. The message says what to write instead.

        Examples
        --------
        >>> import wsurv
        >>> data = wsurv.datasets.load_nhefs()
        >>> model = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ qsmk", data, confounders="sex + age", subset=data["age"] > 50
        ... )
        >>> model.fit().nobs
        508
        """
        sample = readers.sample_from_formula(
            formula,
            data,
            env=capture_environment(eval_env),
            confounders=confounders,
            id=id,
            adherence=adherence,
            emulate=emulate,
            lapses=lapses,
            stopping=censoring,
            arm_may_change=cls._arm_may_change and hazard != "subdistribution",
            baseline=baseline_of(propensity, confounders, weights),
            weights=weights,
            treated=treated,
            reference=reference,
            sampling_weights=sampling_weights,
            cluster=cluster,
            sampling_strata=sampling_strata,
            horizon=horizon,
            start=start,
            competing=cls._has_causes(cause, censored, hazard),
            censored=censored,
            missing=missing,
            subset=subset,
        )
        return cls._of(_of_cause(sample, cause, hazard), estimand, propensity)

    @classmethod
    def _has_causes(cls, cause: Hashable, censored: Any, hazard: str | None) -> bool:
        """Check the options for competing events, and say whether the status has causes."""
        if cause is not None or hazard is not None or not is_zero(censored):
            raise DataError(
                f"{cls.__name__} has one kind of event, and takes no cause=, censored= or hazard=. "
                "For competing events, use CumulativeIncidence."
            ).coded("unsupported")
        return False

    @suggests_keywords
    def fit(self, method: str | None = None, cov_type: str | None = None) -> Results:
        """Fit without a lasso.

        Parameters
        ----------
        method : str, optional
            ``"cal_lin"`` gives weights that balance the terms exactly, ``"cal_ridge"`` allows a
            small imbalance, and ``"cal"`` adds logistic outcome models to exact weights. ``"ml"``
            is the usual IPTW, by logistic regression. ``"weighted"`` uses your own ``weights``,
            and ``"unweighted"`` none. ``"cal_prognostic"`` balances a score that predicts the
            outcome almost exactly, and the terms loosely. With many terms or a small arm its
            intervals are shorter; choose it before you see any estimate.
            With confounders the default is ``"cal_lin"`` where it has a solution, else
            ``"cal_ridge"`` with a warning; for ``estimand="ato"`` it is ``"ml"``. Otherwise it
            follows ``propensity`` or ``weights``. ``results.method`` says which was used.
            A grace period has the one method ``"cloned"``.
        cov_type : str, optional
            ``"calibrated_hc3"``, the default for calibrated weights alone, or the paper's
            ``"calibrated"``, which is too narrow in small samples; ``"stacked"`` for ``ml``; or
            ``"model_based"``, ``"survival_naive"`` or ``"survival_robust"``, which take the
            weights as fixed. With ``adherence=`` or ``censoring=``, the calibrated and stacked
            forms allow for those models too, and ``"stacked_hc3"`` is the default without
            calibration.

        Returns
        -------
        SurvivalCurvesResults, HazardRatioResults or CumulativeIncidenceResults

        Raises
        ------
        PositivityError
            If a tenth of the target population has no counterpart in some arm, and chance cannot
            explain it. If you name ``"cal_lin"`` or ``"cal"``, whenever exact weights do not exist.
        EstimationError
            If the estimate is not finite.

        Examples
        --------
        >>> import wsurv
        >>> model = wsurv.HazardRatio.from_formula(
        ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
        ... )
        >>> model.fit().method
        'cal_lin'
        >>> model.fit("ml", "survival_robust").hazard_ratio().round(2)  # the usual IPTW analysis
              estimate    se  lower  upper  pvalue
        qsmk      0.96  0.12   0.75   1.22    0.72
        """
        return self._fit(self._plain_plan(method, cov_type))

    def _plain_plan(self, method: str | None, cov_type: str | None) -> Plan:
        reused = self._reused
        if method is None and reused is not None and reused.record.tuning is not None:
            return self._lasso_plan(None, cov_type)
        automatic = False
        if self._sample.grace:
            why = "with a grace period, whose arms begin with the same people"
            choose("method", method or CLONED.name, [CLONED.name], why)
            return self._plan(CLONED, cov_type)
        if method is None and self._sample.confounders is None:
            method = "unweighted" if self._sample.weights is None else "weighted"
        elif method is None:
            method = (row := self._first_valid(CAL_LIN, CAL_RIDGE, ML)).name
            automatic = row is CAL_LIN if reused is None else reused.record.estimate.automatic
        return self._plan(self._method(method, penalized=False), cov_type, automatic=automatic)

    @suggests_keywords
    def fit_regularized(
        self,
        method: str | None = None,
        alpha: float | str = "cv",
        cov_type: str | None = None,
        cv: int = 5,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Results:
        """Fit with lassos, for many confounder terms.

        Parameters
        ----------
        method : str, optional
            The default is ``"refit"``, or ``"rml"`` where the weights must be logistic.
            ``"refit"`` calibrates the terms that a propensity and an outcome lasso select, exactly
            if it can, and balances the others in part. The paper's estimators keep the
            lassos' shrinkage, so their intervals cover less often: ``"rca"`` (hazard ratio only),
            ``"rcal_lin"``, ``"rcal"``, their group lassos over time ``"rcal_lin_group"`` and
            ``"rcal_group"``, and the weights alone, ``"rcw"`` and ``"rml"``.
        alpha : float or "cv"
            A number fixes every penalty, on standardised terms.
        cov_type : str, optional
            As in `fit`. The default for ``refit`` is ``"calibrated_hc3"``.
        cv : int
            The number of folds. They are stratified by arm and keep clusters whole.
        rng : int or Generator
            Seeds the folds.
        n_jobs : int, optional
            Workers, through joblib. It never changes the result.
        progress : bool, optional
            By default a bar appears for long fits in a terminal or notebook.

        Returns
        -------
        SurvivalCurvesResults, HazardRatioResults or CumulativeIncidenceResults
        """
        return self._fit(self._lasso_plan(method, cov_type, alpha, cv, rng, n_jobs, progress))

    def _lasso_plan(
        self,
        method: str | None,
        cov_type: str | None,
        alpha: float | str = "cv",
        cv: int = 5,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Plan:
        if self._sample.grace:
            message = (
                "A grace period has no confounders at baseline to select. Fit without a lasso."
            )
            raise DataError(message).coded("bad_option")
        row = self._method(method or self._first_valid(REFIT, RML).name, penalized=True)
        return self._plan(row, cov_type, read_tuning(alpha, cv, rng, n_jobs, progress))

    def _plan_for(self, method: str | None, cov_type: str | None, regularized: Any) -> Plan:
        if isinstance(regularized, Mapping):
            for name in regularized:
                choose("regularized", name, ("alpha", "cv", "rng", "n_jobs", "progress"))
            return self._lasso_plan(method, cov_type, **regularized)
        if regularized not in (True, False):
            raise DataError(
                f"regularized={regularized!r} must be True, False, or a dict of options of "
                'fit_regularized such as {"alpha": 0.01}.'
            ).coded("bad_option")
        # A lasso method implies regularized=True.
        named = isinstance(method, str) and method in METHODS and METHODS[method].penalized
        if regularized or named:
            return self._lasso_plan(method, cov_type)
        return self._plain_plan(method, cov_type)

    def _objection(self, method: Method) -> str | None:
        if method.has_hazard_models:
            return "here: it belongs to AIPWSurvivalCurves"
        return super()._objection(method)

    def _first_valid(self, *rows: Method) -> Method:
        return next((row for row in rows if not self._objection(row)), rows[0])

    def _method(self, name: str, *, penalized: bool) -> Method:
        valid = [row for row in METHODS.values() if self._objection(row) is None]
        here = [row.name for row in valid if row.penalized == penalized]
        other_call = "fit" if penalized else "fit_regularized"
        objection = ""
        if isinstance(name, str) and name in METHODS:
            objection = self._objection(METHODS[name]) or f"here: it belongs to {other_call}"
        if not here:
            names = ", ".join(repr(row.name) for row in valid)
            raise DataError(
                f"method={name!r} is not valid {objection or 'here'}. Call {other_call} with "
                f"one of: {names}."
            ).coded("bad_option")
        return METHODS[choose("method", name, here, objection)]

    def _run(self, plan: Plan) -> Results:
        record, penalized = self._weigh(plan)
        method = plan.method
        # A propensity fit without a penalty has every term, so its weights are final already.
        if method.form is Form.RESELECTED and penalized is not None and record.lassos:
            record = self._reselect(record, penalized)
        models = OutcomeModels(penalized, method.logistic, method.grouped)
        if method.is_general:
            record = replace(record, reweigh=self._weights_alone)
        return self._estimate(record, method.form, models)

    def _weights_alone(self, record: OutcomeFit) -> Results:
        return self._estimate(record, Form.WEIGHTED, OutcomeModels(None, False, False))

    def _estimate(self, record: OutcomeFit, form: Form, models: OutcomeModels) -> Results:
        raise NotImplementedError

    def _selection_outcomes(self, risk: RiskTable) -> list[list[Floats]]:
        """Return the outcomes, by cause and arm, whose predictors "refit" is to select."""
        raise NotImplementedError

    def _reselect(self, record: OutcomeFit, penalized: PenalizedDesign) -> OutcomeFit:
        """For the method "refit": calibrate new weights on the terms that the lassos select."""
        sample, first = self._sample, record.propensity
        assert first is not None
        outcomes = self._selection_outcomes(record.risk)
        selection = double_selection(penalized, first.record.estimate, outcomes)
        try:
            refitted = recalibrate(sample, penalized, record.weighting, selection)
        except PositivityError as error:
            narrowed = replace(sample, confounders=penalized.design.select(selection.all_columns))
            population = record.weighting.population
            raise with_remedies(error, narrowed, population, Loss.AUTOMATIC) from None
        # Keep the lasso's warnings, and the unbalanced terms that they name.
        refitted = replace(
            refitted, unbalanced=(*first.record.estimate.unbalanced, *refitted.unbalanced)
        )
        weighting = refitted.weighting
        cautions = (*record.cautions, *refitted.cautions)
        names = ["outcome"] if len(outcomes) == 1 else [f"outcome {x}" for x in sample.causes]
        lassos = [
            LassoRecord.of(name, arm, lasso, penalized, other=other)
            for (arm, other), fits in selection.lassos.items()
            for name, lasso in zip(names, fits, strict=True)
        ]
        return replace(
            record,
            weighting=weighting,
            risk=risk_table(sample, weighting),
            propensity=PropensityScoreResults(
                PropensityFit.of(sample, refitted, cautions=cautions)
            ),
            lassos=(*record.lassos, *lassos),
            cautions=cautions,
            notes=(
                *record.notes,
                *unselected_notes(sample, weighting),
            ),
        )


def is_zero(value: Any) -> bool:
    return isinstance(value, numbers.Real) and value == 0


def _of_cause(sample: Sample, cause: Hashable, hazard: str | None) -> Sample:
    if cause is None:
        return sample
    kind = choose("hazard", hazard or "cause_specific", ("cause_specific", "subdistribution"))
    code = sample.cause_code(cause)
    name = f"{sample.outcome_name}, {kind.replace('_', '-')} hazard of {sample.causes[code - 1]}"
    return replace(sample, of_cause=code, hazard=kind, outcome_name=name)
