"""``pool()``: the check that fits belong together, and the choice of their pooled results."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wsurv.core.labels import Labels
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.results import compatibility
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.labels import share_labels
from wsurv.results.pooling import results
from wsurv.results.propensity import PropensityScoreResults
from wsurv.results.subgroups.results import SubgroupResults

_POOLED: dict[type, type[results.PooledResults]] = {
    HazardRatioResults: results.PooledHazardRatio,
    SurvivalCurvesResults: results.PooledSurvivalCurves,
    CumulativeIncidenceResults: results.PooledCumulativeIncidence,
    PropensityScoreResults: results.PooledPropensityScore,
}
_REMEDY = "Run the same call on each imputed data set."


def pool(fits: Iterable[Any], *, incomplete: Any = None) -> Any:
    """Combine one analysis of several imputed data sets by Rubin's rules.

    Parameters
    ----------
    fits : list of results
        The same model fitted to each imputed data set, weights and all: hazard ratios, survival
        curves, cumulative incidence, subgroups, or propensity scores for their balance. The
        subjects may differ, as where eligibility or matching rests on an imputed value.
    incomplete : DataFrame, optional
        The data before imputation. Table 1 and the report then count what was missing.

    Returns
    -------
    PooledHazardRatio, PooledSurvivalCurves, PooledCumulativeIncidence or the like
        It has the methods of one fit, and their tables have the same shape. Every count is the
        mean over the imputations.

    Raises
    ------
    DataError
        If the fits differ in kind, outcome, arms, estimand, confounders, method or variance, or
        are of different cohorts. A mix of ``cal_lin`` and ``cal_ridge`` is fine.

    Notes
    -----
    Ratios are pooled on the log scale, curves on the scale of their intervals, and differences
    and mean times as they are. :doc:`/missing` shows how to impute.

    Examples
    --------
    >>> import numpy as np, wsurv
    >>> data, rng = wsurv.datasets.load_nhefs(), np.random.default_rng(0)
    >>> def draw():  # a stand-in for an imputation model
    ...     return data.wt71.mask(data.index % 9 == 0, rng.permutation(data.wt71))
    >>> model, formula = wsurv.HazardRatio.from_formula, "Surv(months, death) ~ qsmk"
    >>> fits = [model(formula, data.assign(wt71=draw()), confounders="wt71").fit() for _ in "abc"]
    >>> wsurv.pool(fits).imputations
    3
    """
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        message = "pool takes a list of fitted results, one for each imputed data set."
        raise DataError(message).coded("bad_option")
    fits = list(fits.values() if isinstance(fits, Mapping) else fits)
    if len(fits) < 2:
        message = f"Pooling needs the fits of 2 or more imputed data sets, not {len(fits)}."
        raise DataError(message).coded("bad_option")
    if incomplete is not None and not isinstance(incomplete, pd.DataFrame):
        raise DataError(
            "incomplete= takes the data before imputation as a pandas DataFrame, not a "
            f"{type(incomplete).__name__}."
        ).coded("bad_option")
    incomplete = None if incomplete is None else incomplete.copy()
    if not all(isinstance(fit, SubgroupResults) for fit in fits):
        return _pool(fits, [()] * len(fits), incomplete)
    if any(len(part.splits) > 1 or part.overall is None for part in fits):
        message = "To be pooled, the subgroups of each imputation need a fit on everyone."
        raise DataError(message).coded("different_analyses")
    for place, part in enumerate(fits):
        if _question(part) != _question(fits[0]):
            raise DataError(
                f"fits[0] and fits[{place}] cannot be pooled, as they differ in their measure, "
                f"times or variables. {_REMEDY} If an expression differs between them, name it "
                'by a dict, as in subgroups({"heavy": ...}).'
            ).coded("different_analyses")
    members = [[x.rows for own in part.splits[0].levels.values() for x in own] for part in fits]
    overall = _pool([part.overall for part in fits], members, incomplete)
    return results.PooledSubgroups(fits, overall).with_labels(overall.records[0].sample.labels)


def _question(part: SubgroupResults) -> tuple[Any, ...]:
    times = part.quantity.times
    variables = list(part.splits[0].levels)
    return part.with_labels(Labels()).measure, variables, None if times is None else times.tolist()


def _pool(
    fits: list[Any], more_data: Sequence[Iterable[np.ndarray]], incomplete: Any
) -> results.PooledResults:
    """Check that the fits belong together, and pool them.

    `more_data` has further arrays for each fit, such as the members of its subgroups. They are
    compared beside its sample, to tell whether two imputations are identical.
    """
    kinds = [_kind(fit, place) for place, fit in enumerate(fits)]
    first = compatibility.analysis_of(fits[0].record)
    for place, fit in enumerate(fits[1:], 1):
        if kinds[place] is not kinds[0]:
            found = [f"kind: {kinds[0].__name__} and {kinds[place].__name__}"]
        else:
            found = list(compatibility.differences(first, compatibility.analysis_of(fit.record)))
        if found:
            causes = [getattr(x.record.sample.unlabelled, "causes", ()) for x in (fits[0], fit)]
            rare = " If a rare cause occurs in only some, merge it with another."
            raise DataError(
                f"fits[0] and fits[{place}] cannot be pooled, as they differ in their "
                f"{'; and '.join(found)}. {_REMEDY}{rare if causes[0] != causes[1] else ''}"
            ).coded("different_analyses")
    cohorts = [compatibility.everyone(fit.record) for fit in fits]
    prints = {_fingerprint([x, *more]) for x, more in zip(cohorts, more_data, strict=True)}
    cautions = [*compatibility.compare_subjects(cohorts), *_repeats(len(prints), len(fits))]
    pooled = _POOLED[kinds[0]](share_labels(fits), cautions, incomplete)
    for caution in (*cautions, *pooled.notes_of(lambda record: record.undefined)):
        warn(caution, pooled.records[0].sample)
    return pooled


def _kind(fit: Any, place: int) -> type:
    for kind in _POOLED:
        if isinstance(fit, kind) and not isinstance(fit, results.PooledResults):
            return kind
    advice = " Call its fit() first." if hasattr(type(fit), "fit") else ""
    raise DataError(
        f"fits[{place}] is a {type(fit).__name__}. pool takes the results of HazardRatio, "
        f"SurvivalCurves, AIPWSurvivalCurves, CumulativeIncidence, PropensityScore or subgroups(), "
        f"all of one kind.{advice}"
    ).coded("bad_option")


def _repeats(distinct: int, n: int) -> Iterator[Note]:
    if distinct == 1:
        yield Note(
            "identical_fits",
            "All {n} fits are of identical data, so pooling adds nothing for missing values. That "
            "is right if nothing in this analysis was imputed.",
            "Otherwise draw each imputation anew, and copy it before the next overwrites it.",
            n=n,
        )
    elif distinct < n:
        yield Note(
            "repeated_fits",
            "Only {distinct} of the {n} fits are distinct. That can happen if very few values were "
            "imputed. Otherwise the repeats make the intervals too narrow.",
            distinct=distinct,
            n=n,
        )


def _fingerprint(data: Any) -> int:
    """Hash every number that a fit rests on."""
    if isinstance(data, np.ndarray):
        return hash(data.tobytes())
    if sparse.issparse(data):
        return _fingerprint([data.data, data.indices, data.indptr])
    if is_dataclass(data):
        parts = (x.name for x in fields(data) if x.name not in ("source", "recipe"))
        return _fingerprint([getattr(data, name) for name in parts])
    return hash(tuple(map(_fingerprint, data))) if isinstance(data, list | tuple) else 0
