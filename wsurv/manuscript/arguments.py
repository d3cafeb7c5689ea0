"""The check that the fits passed to ``report()`` are of the right kinds, and of one analysis."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inference.record import OutcomeFit
from wsurv.results import compatibility
from wsurv.results.curves.base import CurveResults
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.outcome import OutcomeResults
from wsurv.results.subgroups.results import SubgroupResults


def sample_of(results: OutcomeResults | SubgroupResults) -> Sample:
    """Return the sample that names the arms, causes and outcome."""
    if isinstance(results, SubgroupResults):
        return results.splits[0].sample
    return results.records[0].sample


def check_fits(curves: Any, ratios: list[Any], subgroups: list[Any], others: list[Any]) -> None:
    _require("curves", curves, CurveResults, "SurvivalCurves or CumulativeIncidence")
    for ratio in ratios:
        _require("hazard_ratio", ratio, HazardRatioResults, "HazardRatio")
        _check_one_analysis(curves, ratio, "hazard_ratio", same_weights=True)
    for groups in subgroups:
        _require("subgroups", groups, SubgroupResults, "model.subgroups(...)")
        if groups.overall is not None:
            _check_one_analysis(curves, groups.overall, "subgroups", same_weights=False)
        elif sample_of(groups).nobs != sample_of(curves).nobs:
            message = "curves and subgroups are of different subjects."
            raise DataError(message).coded("different_analyses")
    for other in others:
        _require("sensitivity", other, OutcomeResults, "curves or HazardRatio")
        _check_arms(curves, other)
        units = sample_of(curves).unit, sample_of(other).unit
        if None not in units and units[0] != units[1]:
            raise DataError(
                f"The curves count time in {units[0]}, and a sensitivity analysis in {units[1]}. "
                "Fit both on one time scale, and label it alike."
            ).coded("time_units_differ")


def _require(role: str, given: Any, kinds: Any, name: str) -> None:
    if isinstance(given, kinds):
        return
    advice = " Call its fit() first." if hasattr(type(given), "fit") else ""
    if role == "curves" and isinstance(given, HazardRatioResults):
        advice = " The curves come first: report(curves, hazard_ratio)."
    elif role == "curves" and isinstance(given, list | tuple):
        advice = " For the fits of imputed data sets, pass wsurv.pool(fits)."
    message = f"{role} takes the results of {name}, not a {type(given).__name__}.{advice}"
    raise DataError(message).coded("bad_option")


def _check_one_analysis(curves: Any, other: Any, role: str, *, same_weights: bool) -> None:
    ours, theirs = curves.records, other.records
    if len(ours) != len(theirs):
        found = f"number of data sets: {len(ours)} and {len(theirs)}"
    else:
        pairs = zip(ours, theirs, strict=True)
        found = next((x for a, b in pairs for x in _differences(a, b, same_weights)), "")
    if not found:
        return
    advice = "Fit both to the same data with the same options"
    if not same_weights and ours[0].sensitivity:
        advice = "Subgroups are never trimmed or truncated. Pass the curves as they were fitted"
        advice += ", and these as sensitivity="
    elif same_weights and ours[0].sample.unlabelled.levels == theirs[0].sample.unlabelled.levels:
        advice += ", or pass a different analysis as sensitivity="
    raise DataError(
        f"curves and {role} are from different analyses, as they differ in their {found}. {advice}."
    ).coded("different_analyses")


def _differences(ours: OutcomeFit, theirs: OutcomeFit, same_weights: bool) -> Iterator[str]:
    """Say how a fit's subjects, outcome or weights differ from those of the curves."""
    one, other = (
        compatibility.design_of(x) | compatibility.window_of(x.sample) for x in (ours, theirs)
    )
    # The events themselves are compared, however they were written.
    del one["causes"]
    yield from compatibility.differences(one, other)
    rows = (compatibility.subject_table(x.origin).drop(columns="event") for x in (ours, theirs))
    if not compatibility.same_rows(*rows):
        yield "subjects or their times"
    if events_match(ours.origin, theirs.origin) is None:
        names = (x.sample.unlabelled.outcome_name for x in (ours, theirs))
        yield "events: {} and {}".format(*names)
    # Weights that rest on the outcome may differ between two fits of one method, and so may the
    # subjects whom trimming keeps.
    method, their_method = ours.uncapped.method, theirs.uncapped.method
    if same_weights and not (method == their_method and method.weights_use_outcome):
        a, b = (np.sort(x.weighting.total) for x in (ours, theirs))
        if len(a) != len(b) or not np.allclose(a, b, rtol=1e-5, atol=0):
            methods = f": method={method.name!r} and method={their_method.name!r}"
            yield "weights" if method == their_method else f"weights{methods}"


def events_match(curves: Sample, other: Sample) -> int | None:
    """Return which of the curves' causes `other` is of: its code, 0 for any event, or None."""

    def same(ours: Any, theirs: Any) -> bool:
        rows = (
            compatibility.subject_table(x).assign(event=y)
            for x, y in ((curves, ours), (other, theirs))
        )
        return compatibility.same_rows(*(x.astype(float) for x in rows))

    wanted = other.event if other.of_cause is None else other.had(other.of_cause)
    if other.hazard == "subdistribution" and not (
        curves.causes and same(curves.event, other.event)
    ):
        return None
    for code in range(1, len(curves.causes) + 1):
        if same(curves.had(code), wanted):
            return code
    return 0 if same(curves.event, wanted) else None


def _check_arms(curves: Any, other: Any) -> None:
    ours, theirs = (list(sample_of(x).unlabelled.levels) for x in (curves, other))
    if ours != theirs:
        raise DataError(
            f"A sensitivity analysis has the arms {theirs}, but the curves have {ours}, the "
            "reference first. Match treated= or reference=."
        ).coded("different_analyses")
