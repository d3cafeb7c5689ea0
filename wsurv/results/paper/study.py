"""The fits that a report is of: the check that they belong together, and the words for them."""

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wsurv._typing import Floats
from wsurv.core.labels import Labels
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.reporting.labels import plain
from wsurv.results import compatibility as alike
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.pooling.results import PooledResults
from wsurv.results.record import OutcomeFit
from wsurv.results.subgroups.results import SubgroupResults
from wsurv.results.wording import confidence

CURVES = SurvivalCurvesResults, CumulativeIncidenceResults


def fits_of(results: Any) -> tuple[Any, ...]:
    """Return the fit of each imputation, or the one fit."""
    return results.fits if isinstance(results, PooledResults) else (results,)


def record_of(results: Any) -> OutcomeFit:
    return fits_of(results)[0].record


def is_hazard_ratio(results: Any) -> bool:
    return isinstance(fits_of(results)[0], HazardRatioResults)


@dataclass(frozen=True, eq=False)
class Study:
    """Checked fits, single or pooled, under the same labels."""

    curves: Any
    hazard_ratios: list[Any]
    subgroups: list[SubgroupResults]
    # Each with the user's name for it, if it has one.
    sensitivity: list[tuple[str | None, Any]]
    times: Floats
    alpha: float

    @classmethod
    def of(
        cls, curves: Any, ratios: Any, subgroups: Any, sensitivity: Any, times: Any, alpha: float
    ) -> "Study":
        _require("curves", curves, CURVES, "SurvivalCurves or CumulativeIncidence")
        ratios, subgroups = ([x for _, x in _listed(given)] for given in (ratios, subgroups))
        for ratio in ratios:
            _require("hazard_ratio", ratio, HazardRatioResults, "HazardRatio")
            _check_one_analysis(curves, ratio, "hazard_ratio", same_weights=True)
        for groups in subgroups:
            _require("subgroups", groups, SubgroupResults, "model.subgroups(...)")
            if groups.overall is not None:
                _check_one_analysis(curves, groups.overall, "subgroups", same_weights=False)
            elif groups.table(overall=True)["subjects"].iloc[0] != curves.nobs:
                raise DataError("curves and subgroups are of different subjects.")
        others = _listed(sensitivity)
        for _, other in others:
            _require("sensitivity", other, (*CURVES, HazardRatioResults), "curves or HazardRatio")
            _check_arms(curves, other)

        wholes = [groups.overall for groups in subgroups if groups.overall is not None]
        labels = _merged([record_of(x).sample.labels for x in (curves, *ratios, *wholes)])
        curves, *ratios = (_relabelled(x, labels) for x in (curves, *ratios))
        outcomes = {record_of(x).sample.unlabelled.outcome_name for x in (curves, *ratios)}
        others = [(name, _relabelled(x, labels, outcomes)) for name, x in others]
        if labels != Labels():
            subgroups = [groups.with_labels(labels) for groups in subgroups]
        return cls(curves, ratios, subgroups, others, _times(curves, times), alpha)

    @property
    def record(self) -> OutcomeFit:
        return record_of(self.curves)

    @property
    def sample(self) -> Sample:
        return self.record.sample

    @property
    def imputations(self) -> int:
        return len(fits_of(self.curves))

    @property
    def is_weighted(self) -> bool:
        return self.record.method != "unweighted"

    @property
    def causes(self) -> list[Hashable]:
        """The causes that have curves, or else the one entry None."""
        return list(self.sample.causes) or [None]

    def ratios_of(self, cause: Hashable) -> list[Any]:
        """Return the hazard ratios of one of `causes`; for None, those of any event."""
        return [x for x in self.hazard_ratios if self.cause_of(x) == cause]

    def cause_of(self, ratio: Any) -> Hashable:
        if not self.sample.causes:
            return None
        if ratio not in self._codes:
            self._codes[ratio] = _events_match(self.sample, record_of(ratio).sample)
        code = self._codes[ratio]
        return self.sample.causes[code - 1] if code else None

    @cached_property
    def _codes(self) -> dict[Any, int | None]:
        return {}

    def ratio_name(self, ratio: Any) -> str:
        hazard = record_of(ratio).sample.hazard
        hazard = hazard or ("cause_specific" if self.cause_of(ratio) is not None else "")
        return f"{hazard.replace('_', '-')} hazard ratio".strip().capitalize()

    def full_name(self, ratio: Any) -> str:
        return f"{self.ratio_name(ratio)} of {self.event(self.cause_of(ratio))}"

    @property
    def arms(self) -> list[str]:
        """The arms' names. Values that are words need no mention of the treatment."""
        sample = self.sample
        vague = {"yes", "no", "y", "n", "true", "false"}
        words = all(
            isinstance(x, str) and len(x) > 1 and not x.isdigit() and x.lower() not in vague
            for x in sample.levels
        )
        return [str(x) if words else sample.label(arm) for arm, x in enumerate(sample.levels)]

    @property
    def comparisons(self) -> list[str]:
        return [f"{arm} vs {self.arms[0]}" for arm in self.arms[1:]]

    def event(self, cause: Hashable = None) -> str:
        """Name a cause or the outcome, so that the name can follow "risk of"."""
        sample = self.sample
        if cause is not None:
            return cause if isinstance(cause, str) else f"cause {plain(cause)}"
        return "any event" if sample.causes else sample.labels.outcome or "the event"

    def when(self, time: float) -> str:
        unit, text = self.sample.unit, plain(float(time))
        return f"{text} {unit.removesuffix('s') if time == 1 else unit}" if unit else f"time {text}"

    def in_own_words(self, message: str) -> str:
        """Put the labels of arms and levels into a message. Advice keeps the columns' names."""
        labelled, as_read = self.sample, self.sample.unlabelled
        names = {x.label(a): name for x in (as_read, labelled) for a, name in enumerate(self.arms)}
        names = {old: new for old, new in names.items() if "=" in old}
        terms = (x for x in getattr(labelled.confounders, "names", ()) if x in message)
        names |= {term: labelled.labels.term(term) for term in terms if term.endswith("]")}
        if not names:
            return message
        pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
        return re.sub(rf"(?<![\w(])(?:{pattern})(?!\w|\.\d)", lambda x: names[x[0]], message)

    @property
    def interval(self) -> str:
        return f"{confidence(self.alpha)} CI"


def _listed(given: Any) -> list[tuple[str | None, Any]]:
    if isinstance(given, Mapping):
        pairs = ((str(name), x) for name, value in given.items() for _, x in _listed(value))
        return list(pairs)
    if isinstance(given, list | tuple | Iterator):
        return [(None, x) for x in given]
    return [] if given is None else [(None, given)]


def _require(role: str, given: Any, kinds: Any, name: str) -> None:
    if isinstance(fits_of(given)[0], kinds):
        return
    advice = " Call its fit() first." if hasattr(type(given), "fit") else ""
    if role == "curves" and is_hazard_ratio(given):
        advice = " The curves come first: report(curves, hazard_ratio)."
    elif role == "curves" and isinstance(given, list | tuple):
        advice = " For the fits of imputed data sets, pass wsurv.pool(fits)."
    raise DataError(f"{role} takes the results of {name}, not a {type(given).__name__}.{advice}")


def _check_one_analysis(curves: Any, other: Any, role: str, *, same_weights: bool) -> None:
    ours, theirs = fits_of(curves), fits_of(other)
    if len(ours) != len(theirs):
        found = f"number of data sets: {len(ours)} and {len(theirs)}"
    else:
        pairs = zip(ours, theirs, strict=True)
        found = next((x for a, b in pairs for x in _gaps(a.record, b.record, same_weights)), "")
    if found:
        raise DataError(
            f"curves and {role} are from different analyses, as they differ in their {found}. "
            "Fit both to the same data with the same options, or pass a different analysis as "
            "sensitivity=."
        )


def _gaps(ours: OutcomeFit, theirs: OutcomeFit, same_weights: bool) -> Iterator[str]:
    """Say how a fit's subjects, outcome or weights differ from those of the curves."""
    one, other = (alike.design_of(x) | alike.window_of(x.sample) for x in (ours, theirs))
    # The events themselves are compared, however they were written.
    del one["causes"]
    yield from alike.differences(one, other)
    frames = [
        alike.records_of(x.sample).drop(columns="event").assign(weight=x.weighting.total)
        for x in (ours, theirs)
    ]
    if not alike.same_rows(*(frame.drop(columns="weight") for frame in frames)):
        yield "subjects or their times"
    if _events_match(ours.sample, theirs.sample) is None:
        names = (x.sample.unlabelled.outcome_name for x in (ours, theirs))
        yield "events: {} and {}".format(*names)
    # Each outcome selects terms of its own for refit.
    if same_weights and not ours.method == theirs.method == "refit":
        a, b = (np.sort(frame["weight"]) for frame in frames)
        if not np.allclose(a, b, rtol=1e-5, atol=0):
            methods = f": method={ours.method!r} and method={theirs.method!r}"
            yield "weights" + methods * (ours.method != theirs.method)


def _events_match(curves: Sample, other: Sample) -> int | None:
    """Return which of the curves' causes `other` is of: its code, 0 for any event, or None."""

    def same(ours: Any, theirs: Any) -> bool:
        rows = (alike.records_of(x).assign(event=y) for x, y in ((curves, ours), (other, theirs)))
        return alike.same_rows(*(x.astype(float) for x in rows))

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
    ours, theirs = (list(record_of(x).sample.unlabelled.levels) for x in (curves, other))
    if ours != theirs:
        raise DataError(
            f"A sensitivity analysis has the arms {theirs}, but the curves have {ours}, the "
            "reference first. Match treated= or reference=."
        )


def _merged(labels: list[Labels]) -> Labels:
    """Join the labels of several fits. Where they disagree, the earlier one holds."""
    merged: dict[str, Any] = {}
    for own in reversed(labels):
        for name, value in vars(own).items():
            if isinstance(value, Mapping):
                merged[name] = {**merged.get(name, {}), **value}
            elif value is not None:
                merged[name] = value
    return Labels(**merged)


def _relabelled(results: Any, labels: Labels, outcomes: set[str] | None = None) -> Any:
    """An outcome that is not among `outcomes` keeps its own label."""
    sample = record_of(results).sample
    if outcomes is not None and sample.unlabelled.outcome_name not in outcomes:
        labels = replace(labels, outcome=sample.labels.outcome, time=sample.labels.time)
    return results if labels == sample.labels else results.with_labels(labels)


def _times(curves: Any, times: Any) -> Floats:
    if times is None:
        round_ones = curves.read_times(None)
        return round_ones if len(round_ones) <= 3 else round_ones[::-2][::-1]
    return np.unique(curves.read_times(times))
