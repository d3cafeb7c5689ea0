"""The ways in: formulas and arrays to a cohort or a sample."""

import threading
from dataclasses import replace
from typing import Any, TypeVar

import patsy

from wsurv.core.notes import Note, collected, distinct
from wsurv.core.sample import Cohort, Sample
from wsurv.inputs.cohort.assembly import make_cohort, make_sample
from wsurv.inputs.cohort.follow_up import Outcome
from wsurv.inputs.cohort.further import Study, column_of, further_terms, study_terms
from wsurv.inputs.cohort.reuse import rows_in
from wsurv.inputs.cohort.source import source_of
from wsurv.inputs.cohort.variables import Variable, confounder_variables, study_variables
from wsurv.inputs.columns.covariates import from_terms, likely_names, read_covariates
from wsurv.inputs.columns.lookup import capture_environment
from wsurv.inputs.columns.request import (
    Request,
    array_request,
    given_only,
    read_options,
    read_reasons,
    read_variables,
)
from wsurv.inputs.columns.table import read_table
from wsurv.inputs.faults import Faults
from wsurv.inputs.formula.syntax import propensity_parts, survival_parts

__all__ = [
    "Study",
    "Variable",
    "capture_environment",
    "cohort_from_arrays",
    "cohort_from_formula",
    "column_of",
    "confounder_variables",
    "further_terms",
    "rows_in",
    "sample_from_arrays",
    "sample_from_formula",
    "source_of",
    "study_terms",
    "study_variables",
]

# While pandas converts a column, it changes the warning filters of the whole process and then puts
# them back. Threads that overlap in this leave an "ignore" filter behind, so they take turns.
_ONE_AT_A_TIME = threading.RLock()

Read = TypeVar("Read", bound=Cohort)


def _remembering(cohort: Read, warned: list[Note], baseline: Cohort | None = None) -> Read:
    """Keep the warnings of the reading for a report, after those of a reused propensity fit."""
    earlier = baseline.warned if baseline else ()
    return replace(cohort, warned=tuple(distinct([*earlier, *warned])))


def sample_from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    confounders: Any = None,
    baseline: Cohort | None = None,
    weights: Any = None,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    sampling_strata: Any = None,
    horizon: Any = None,
    missing: str = "drop",
    subset: Any = None,
    censoring: Any = None,
    outcome: Any = None,
    competing: bool = False,
    censored: Any = 0,
    start: Any = None,
    id: Any = None,
    adherence: Any = None,
    stopping: Any = None,
    arm_may_change: bool = False,
) -> Sample:
    """Read ``Surv(time, event) ~ treatment``; `baseline` is the cohort of a propensity fit.

    If events are `competing`, `censored` is the status that is none: a value, a list, or None.
    """
    with _ONE_AT_A_TIME, collected() as warned:
        name, codes = survival_parts(formula)
        fitted = None if baseline is None else source_of(baseline).rows.table
        table, faults = read_table(data, fitted, likely_names(confounders)), Faults()
        terms = given_only(confounders=confounders, censoring=censoring, outcome=outcome)
        request = Request(
            table=table,
            variables=read_variables(table, env, faults, **codes),
            covariates=faults.each(
                lambda x: read_covariates(terms[x], x, table, env, faults), terms
            ),
            options=read_options(
                table,
                faults,
                id=id,
                weights=weights,
                sampling_weights=sampling_weights,
                cluster=cluster,
                sampling_strata=sampling_strata,
            ),
            treated=treated,
            reference=reference,
            missing=missing,
            subset=subset,
            baseline=baseline,
            arm_may_change=arm_may_change,
            **read_reasons(adherence, stopping, table, env, faults),
        )
        sample = make_sample(request, faults, Outcome(name, competing, censored, start, horizon))
    return _remembering(sample, warned, baseline)


def cohort_from_formula(
    formula: str,
    data: Any,
    *,
    env: patsy.EvalEnvironment,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    sampling_strata: Any = None,
    missing: str = "drop",
    subset: Any = None,
) -> Cohort:
    """Read ``treatment ~ confounders``."""
    with _ONE_AT_A_TIME, collected() as warned:
        treatment, terms = propensity_parts(formula)
        table, faults = read_table(data, terms=[":".join(term) for term in terms]), Faults()
        request = Request(
            table=table,
            variables=read_variables(table, env, faults, treatment=treatment),
            covariates={"confounders": from_terms(terms, "confounders", table, env, faults)},
            options=read_options(
                table,
                faults,
                sampling_weights=sampling_weights,
                cluster=cluster,
                sampling_strata=sampling_strata,
            ),
            treated=treated,
            reference=reference,
            missing=missing,
            subset=subset,
        )
        return _remembering(make_cohort(request, faults), warned)


def sample_from_arrays(
    time: Any,
    event: Any,
    treatment: Any,
    exog: Any = None,
    *,
    baseline: Cohort | None = None,
    weights: Any = None,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    sampling_strata: Any = None,
    horizon: Any = None,
    missing: str = "drop",
    censoring: Any = None,
    outcome: Any = None,
    competing: bool = False,
    censored: Any = 0,
    entry: Any = None,
    start: Any = None,
    id: Any = None,
    stopping: Any = None,
    arm_may_change: bool = False,
) -> Sample:
    """Read separate arrays; `baseline` is the cohort of a propensity fit."""
    with _ONE_AT_A_TIME, collected() as warned:
        request = array_request(
            {"time": time, "event": event, "treatment": treatment} | given_only(entry=entry),
            given_only(exog=exog, censoring=censoring, outcome=outcome, stopping=stopping),
            given_only(
                id=id,
                weights=weights,
                sampling_weights=sampling_weights,
                cluster=cluster,
                sampling_strata=sampling_strata,
            ),
            treated=treated,
            reference=reference,
            missing=missing,
            baseline=baseline,
            arm_may_change=arm_may_change,
        )
        given = request.variables
        names = ", ".join(given[x].name for x in ("entry", "time", "event") if x in given)
        settings = Outcome(f"Surv({names})", competing, censored, start, horizon)
        return _remembering(make_sample(request, Faults(), settings), warned, baseline)


def cohort_from_arrays(
    treatment: Any,
    exog: Any,
    *,
    treated: Any = None,
    reference: Any = None,
    sampling_weights: Any = None,
    cluster: Any = None,
    sampling_strata: Any = None,
    missing: str = "drop",
) -> Cohort:
    """Read a treatment and its confounders from separate arrays."""
    with _ONE_AT_A_TIME, collected() as warned:
        request = array_request(
            {"treatment": treatment},
            {"exog": exog},
            given_only(
                sampling_weights=sampling_weights, cluster=cluster, sampling_strata=sampling_strata
            ),
            treated=treated,
            reference=reference,
            missing=missing,
        )
        return _remembering(make_cohort(request, Faults()), warned)
