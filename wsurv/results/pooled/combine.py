"""``pool()``: the check that fits belong together, and the choice of their pooled results."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from wsurv.core.design import dense_column
from wsurv.core.notes import warn
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.results import alike
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.labels import share_labels
from wsurv.results.pooled.base import PooledResults
from wsurv.results.pooled.curves import PooledCumulativeIncidence, PooledSurvivalCurves
from wsurv.results.pooled.hazard_ratio import PooledHazardRatio
from wsurv.results.pooled.subgroups import PooledSubgroups
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.subgroups.results import SubgroupResults

_POOLED: dict[type, type[PooledResults[Any]]] = {
    HazardRatioResults: PooledHazardRatio,
    SurvivalCurvesResults: PooledSurvivalCurves,
    CumulativeIncidenceResults: PooledCumulativeIncidence,
    PropensityScoreResults: PooledResults,
}
_REMEDY = "Run the same call on each imputed data set."


def pool(fits: Iterable[Any]) -> Any:
    """Combine one analysis of several imputed data sets by Rubin's rules.

    Parameters
    ----------
    fits : list of results
        The same model fitted to each imputed data set, weights and all: hazard ratios, survival
        curves, cumulative incidence, subgroups, or propensity scores for their balance.

    Returns
    -------
    PooledHazardRatio, PooledSurvivalCurves, PooledCumulativeIncidence or the like
        It answers the same questions as one of the fits, in tables of the same shape.

    Raises
    ------
    DataError
        If the fits differ in kind, outcome, arms, estimand, subjects, confounders, method or
        variance. A mix of ``cal_lin`` and ``cal_ridge`` is fine.

    Notes
    -----
    Ratios are pooled on the log scale, curves on the scale of their intervals, and differences
    and mean times as they are. :doc:`/missing` shows how to impute, and gives the details.
    """
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise DataError("pool takes a list of fitted results, one for each imputed data set.")
    fits = list(fits.values() if isinstance(fits, Mapping) else fits)
    if len(fits) < 2:
        raise DataError(f"Pooling needs the fits of 2 or more imputed data sets, not {len(fits)}.")
    if all(isinstance(fit, SubgroupResults) for fit in fits):
        return _pool_subgroups(fits)
    kinds = [_kind(fit, place) for place, fit in enumerate(fits)]
    first = alike.analysis_of(fits[0].record)
    for place, fit in enumerate(fits[1:], 1):
        if kinds[place] is not kinds[0]:
            found = [f"kind: {kinds[0].__name__} and {kinds[place].__name__}"]
        else:
            found = list(alike.differences(first, alike.analysis_of(fit.record)))
        if found:
            raise DataError(
                f"fits[0] and fits[{place}] cannot be pooled, as they differ in their "
                f"{'; and '.join(found)}. {_REMEDY}"
            )
    cautions = [*_compare_subjects([alike.everyone(fit.record) for fit in fits]), *_repeats(fits)]
    pooled = _POOLED[kinds[0]](share_labels(fits), cautions)
    for caution in pooled.cautions:
        warn(caution)
    return pooled


def _pool_subgroups(parts: list[SubgroupResults]) -> PooledSubgroups:
    if any(isinstance(part, PooledSubgroups) or part.overall is None for part in parts):
        raise DataError("To be pooled, the subgroups of each imputation need a fit on everyone.")
    PooledSubgroups.check(parts)
    whole = pool([part.overall for part in parts])
    return PooledSubgroups(parts, whole).with_labels(whole.fits[0].record.sample.labels)


def _kind(fit: Any, place: int) -> type:
    for kind in _POOLED:
        if isinstance(fit, kind):
            return kind
    advice = " Call its fit() first." if hasattr(type(fit), "fit") else ""
    raise DataError(
        f"fits[{place}] is a {type(fit).__name__}. pool takes the results of HazardRatio, "
        f"SurvivalCurves, AIPWSurvivalCurves, CumulativeIncidence, PropensityScore or subgroups(), "
        f"all of one kind.{advice}"
    )


def _compare_subjects(cohorts: Sequence[Cohort]) -> Iterator[str]:
    """Refuse other subjects. Some may differ in treatment or follow-up, which can be imputed."""
    first = alike.records_of(cohorts[0])
    changed: dict[str, int] = {}
    for place, cohort in enumerate(cohorts[1:], 1):
        other = alike.records_of(cohort)
        # A long file of imputations numbers its rows throughout.
        if alike.same_rows(first, other):
            continue
        if first.index.is_unique and other.index.is_unique:
            other = other.reindex(first.index)
        differs = first.to_numpy() != other.to_numpy()
        unknown = not first.index.equals(other.index) or np.isnan(other.to_numpy()).any()
        if unknown or differs.any(axis=1).mean() > 0.4:
            what = "index labels" if unknown else "treatment or follow-up in many rows"
            raise DataError(
                f"fits[0] and fits[{place}] cannot be pooled, as they are of different subjects "
                f"or outcomes: their {what} differ. Imputed data sets hold the same subjects."
            )
        for name, count in zip(first, differs.sum(axis=0), strict=True):
            changed[name] = max(changed.get(name, 0), count)
    if listed := ", ".join(f"{name}: up to {n:,}" for name, n in changed.items() if n):
        yield (
            f"Some subjects differ between the fits in more than covariates ({listed}). Pooling "
            "is right only if you imputed those values."
        )


def _repeats(fits: Sequence[Any]) -> Iterator[str]:
    distinct = len({_fingerprint(fit) for fit in fits})
    if distinct == 1:
        yield (
            f"All {len(fits)} fits are of identical data, so pooling adds nothing for missing "
            "values. That is right if nothing in this analysis was imputed. Otherwise draw each "
            "imputation anew, and copy it before the next overwrites it."
        )
    elif distinct < len(fits):
        yield (
            f"Only {distinct} of the {len(fits)} fits are distinct. That can happen if very few "
            "values were imputed. Otherwise the repeats make the intervals too narrow."
        )


def _fingerprint(fit: Any) -> int:
    cohort = fit.record.sample
    parts = [alike.records_of(cohort).to_numpy(), fit.record.weighting.total]
    for name in ("confounders", "censoring_terms", "outcome_terms"):
        if (design := getattr(cohort, name, None)) is not None:
            parts += [dense_column(design.matrix, j).sum() for j in range(len(design.names))]
    return hash(tuple(np.asarray(part).tobytes() for part in parts))
