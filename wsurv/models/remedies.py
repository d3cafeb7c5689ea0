"""The remedies for a `PositivityError`. Each is tried on the data before it is offered."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from wsurv.core.rank import independent_terms
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.propensity import plain_propensity
from wsurv.estimators.weights.weighting import Population
from wsurv.exceptions import PositivityError, WsurvError, listing


def with_remedies(
    error: PositivityError,
    cohort: Cohort,
    population: Population,
    loss: str,
    *,
    relaxed_call: str = "a plain fit()",
    model: str = "",
) -> PositivityError:
    """Return `error` with what works instead. `model` names the class for other estimands."""
    remedies = []
    if loss == "cal" and _works(cohort, population, "cal_auto"):
        remedies.append(f"call {relaxed_call}, which allows a small imbalance")
    kept = np.flatnonzero(~cohort.index.isin(error.subjects))
    if len(kept) < cohort.nobs and _works(cohort.take(kept), population, loss):
        remedies.append(
            "leave these subjects out with subset= (the error's attribute subjects has their "
            "index labels), and report the narrower population"
        )
    if targets := list(_other_targets(cohort, population, loss)):
        remedies.append(f"change the target population{model}, to {' or to '.join(targets)}")
    assert cohort.confounders is not None
    others = np.flatnonzero(~np.isin(cohort.confounders.names, error.terms))
    if _works(replace(cohort, confounders=cohort.confounders.select(others)), population, loss):
        remedies.append(
            f"merge rare levels or leave out {listing(error.terms)}, which lets any confounding "
            "by them stay in the estimate"
        )
    advice = "No other target population or method of wsurv can compare these arms on these terms."
    if remedies:
        advice = f"What works on these data: {'; or '.join(remedies)}."
    return PositivityError(f"{error} {advice}", error.arm, error.terms, error.subjects)


def _other_targets(cohort: Cohort, population: Population, loss: str) -> Iterator[str]:
    for arm in reversed(range(population.n_arms)):
        target = Population("att" if arm else "atc", population.n_arms, arm)
        if target.arms != population.arms and _works(cohort, target, loss):
            which = f" with treated={cohort.unlabelled.levels[arm]!r}" * (
                arm > 0 and population.n_arms > 2
            )
            yield f'estimand="{target.estimand}"{which}'
    if population.estimand != "ato" and _works(cohort, replace(population, estimand="ato"), "ml"):
        yield 'estimand="ato"' + ' with method="ml"' * (loss in ("cal", "cal_ridge"))


def _works(cohort: Cohort, population: Population, loss: str) -> bool:
    assert cohort.confounders is not None
    if np.bincount(cohort.arm, minlength=population.n_arms).min() < 2:
        return False
    design = independent_terms(cohort.confounders, cohort.case_weights)[0]
    try:
        plain_propensity(cohort, design, loss, population)
    except WsurvError:
        return False
    return True
