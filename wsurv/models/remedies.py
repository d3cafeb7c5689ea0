"""The remedies for a `PositivityError`. Each is tried on the data before it is offered."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from wsurv._typing import Ints
from wsurv.core.rank import independent_terms
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.propensity import Loss, plain_propensity
from wsurv.estimators.weights.weighting import Population
from wsurv.exceptions import PositivityError, WsurvError, listing
from wsurv.inputs import source_of


def with_remedies(
    error: PositivityError,
    cohort: Cohort,
    population: Population,
    loss: Loss,
    *,
    relaxed: tuple[str, Loss] = ("a plain fit()", Loss.AUTOMATIC),
    model: str = "",
) -> PositivityError:
    """Return `error`, with advice on what can be fitted to these data instead.

    `relaxed` is the call to suggest that needs no exact balance, with its loss. `model` is added
    to the advice to change the estimand, if that needs another class: " with SurvivalCurves".
    """
    remedies, (relaxed_call, relaxed_loss) = [], relaxed
    looser = {Loss.AUTOMATIC, relaxed_loss}
    if loss is Loss.EXACT and all(_works(cohort, population, x) for x in looser):
        remedies.append(f"call {relaxed_call}, which allows a small imbalance")
    kept = _with_counterparts(error, cohort, population, loss)
    labels, subjects = cohort.index, error.subjects
    if cohort.copies is not None:
        # Person-trials are left out by the rows that open them.
        labels = source_of(cohort).rows.index
        subjects = labels.delete(kept)
    if len(kept) < cohort.nobs and _works(cohort.take(kept), population, loss):
        how = "subset=~data.index.isin(error.subjects)"
        if cohort.copies is not None:
            how = "~data.index.isin(error.subjects) in eligible= of SequentialTrials"
        elif (name := getattr(cohort.source, "id_name", None)) is not None:
            how = f"subset=~data[{name!r}].isin(error.subjects)"
        if labels[kept].isin(subjects).any():
            how += " (others share their index labels, so first reset the index and fit again)"
        narrower = "and report the narrower population"
        remedies.append(f"leave these {cohort.noun} out with {how}, {narrower}")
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
    note = error.values["note"].within("{note} {remedies}", remedies=advice)
    return note.as_error(type(error), cohort, error.arm, error.terms, subjects)


def _with_counterparts(
    error: PositivityError, cohort: Cohort, population: Population, loss: Loss
) -> Ints:
    """Return the positions of the subjects whom `error` does not blame.

    The error names subjects by index label. If labels repeat, fit again by position to tell who.
    """
    if not cohort.index.is_unique:
        cohort = replace(cohort, index=pd.RangeIndex(cohort.nobs))
        try:
            _fit(cohort, population, loss)
        except PositivityError as by_position:
            error = by_position
        else:
            return np.arange(cohort.nobs)
    return np.flatnonzero(~cohort.index.isin(error.subjects))


def _other_targets(cohort: Cohort, population: Population, loss: Loss) -> Iterator[str]:
    for arm in reversed(range(population.n_arms)):
        target = Population("att" if arm else "atc", population.n_arms, arm)
        if target.arms != population.arms and _works(cohort, target, loss):
            option = f'estimand="{target.estimand}"'
            if arm > 0 and population.n_arms > 2:
                option += f" with treated={cohort.unlabelled.levels[arm]!r}"
            yield option
    overlap = replace(population, estimand="ato")
    if population.estimand != "ato" and _works(cohort, overlap, Loss.LIKELIHOOD):
        named = loss not in (Loss.AUTOMATIC, Loss.LIKELIHOOD)
        yield 'estimand="ato" with method="ml"' if named else 'estimand="ato"'


def _fit(cohort: Cohort, population: Population, loss: Loss) -> None:
    assert cohort.confounders is not None
    design = independent_terms(cohort.confounders, cohort.case_weights)[0]
    plain_propensity(cohort, design, loss, population)


def _works(cohort: Cohort, population: Population, loss: Loss) -> bool:
    if np.bincount(cohort.arm, minlength=population.n_arms).min() < 2:
        return False
    try:
        _fit(cohort, population, loss)
    except WsurvError:
        return False
    return True
