"""The fits that a report describes, and the words for their arms, outcomes and periods."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.labels import Labels, plain
from wsurv.core.options import read_alpha
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inference.curves.at_times import follow_up_ends
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.quantities import HAZARD, RISK, Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.wording import confidence
from wsurv.manuscript.arguments import check_fits, events_match, sample_of
from wsurv.manuscript.phrases import joined, quoted
from wsurv.rendering import figures
from wsurv.results import compatibility, plots
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.labels import comparison_names
from wsurv.results.outcome import OutcomeResults
from wsurv.results.subgroups.results import SubgroupResults
from wsurv.results.tables.flow import Flow

# An arm has few left at risk below _FEW subjects, or below _FEW_SHARE of its largest number at risk
# if that is less.
_FEW, _FEW_SHARE = 10, 0.1


def flow_of(results: OutcomeResults) -> Flow:
    return Flow.of([record.sample for record in results.records])


class Study:
    """The checked arguments of ``report()``. All fits, single or pooled, have the same labels."""

    def __init__(
        self,
        curves: Any,
        ratios: Any,
        subgroups: Any,
        sensitivity: Any,
        *,
        times: Any,
        until: Any,
        causes: Any,
        alpha: float,
        randomized: Any,
    ) -> None:
        if not isinstance(randomized, bool | np.bool_):
            message = f"randomized must be True or False, not {randomized!r}."
            raise DataError(message).coded("bad_option")
        self.randomized = bool(randomized)
        # What to call the variables that the weights balance.
        self.covariates = "covariates" if randomized else "confounders"
        ratios, subgroups = ([x for _, x in _listed(given)] for given in (ratios, subgroups))
        others = _listed(sensitivity)
        check_fits(curves, ratios, subgroups, [other for _, other in others])
        if randomized and sample_of(curves).copies is not None:
            message = "The arms of an emulated trial are not randomised. Leave out randomized=True."
            raise DataError(message).coded("conflicting_options")
        labels = _merged([sample_of(x).labels for x in (curves, *ratios, *subgroups)])
        self.curves = curves.with_labels(labels)
        self.record: OutcomeFit = self.curves.records[0]
        self.sample = sample = self.record.sample
        # What to call those in the data. In a target trial, `sample.noun` names their copies.
        self.people = "subjects" if sample.copies is None else "people"
        self.imputations = len(curves.records)
        self.arms = [sample.label(arm) for arm in range(sample.n_arms)]
        # In a sentence, a name such as "Smoker: No" is hard to read without quotation marks.
        self.quoted = [quoted(x) if set(x) & set(":=") else x for x in self.arms]
        self.comparisons = comparison_names(sample)
        self.alpha = read_alpha(alpha)
        self.interval = f"{confidence(alpha)} CI"
        self.times = _times(curves, times)
        self.until = self._axis_end(until)
        # The codes of the causes to report, or else the one entry None.
        self.causes = _causes(sample, causes)

        self._causes_of: dict[Sample, Hashable] = {self.sample: None}
        self._main_samples = [x.records[0].origin for x in (curves, *ratios)]
        self.hazard_ratios = [ratio.with_labels(labels) for ratio in ratios]
        self.subgroups: list[SubgroupResults] = [x.with_labels(labels) for x in subgroups]
        outcomes = {x.unlabelled.outcome_name for x in self._main_samples}
        # Each with the user's name for it, if it has one.
        self.sensitivity = [(name, _relabelled(x, labels, outcomes)) for name, x in others]
        self.sensitivity = [(name, x) for name, x in self.sensitivity if self.headlines(x)]
        self.subgroups = [x for x in self.subgroups if self._reports(sample_of(x), x.quantity)]
        self.hazard_ratios = [ratio for ratio in self.hazard_ratios if self.headlines(ratio)]

    def _axis_end(self, until: Any) -> float | None:
        """Read ``until=``. By default figures end where few are left, but show all of `times`."""
        if until is None:
            # After the second latest of these times, at most one arm has enough left to compare.
            few_left = max(np.sort(_few_left_from(self.record))[-2], self.last_time[0])
            return float(few_left) if few_left < follow_up_ends(self.curves.records).max() else None
        end, first = plots.axis_end(self.curves.records, until), self.sample.first_time
        if end is not None and end <= first:
            message = f"until={until!r} must be after {first:g}, when follow-up begins."
            raise DataError(message).coded("bad_option")
        return end

    @property
    def fits(self) -> list[Any]:
        """The fits of the main analysis."""
        return [self.curves, *self.hazard_ratios]

    @cached_property
    def flow(self) -> Flow:
        return flow_of(self.curves)

    @property
    def has_baseline_weights(self) -> bool:
        return self.record.uncapped.method.adjusts

    @property
    def is_adjusted(self) -> bool:
        """Whether there are weights for treatment, for adherence or for censoring."""
        return self.has_baseline_weights or self.has_changing_weights

    @property
    def has_changing_weights(self) -> bool:
        """Whether any model of stopping had something to learn from, or own weights change."""
        arms = (arm.follow_up for arm in self.record.risk.arms)
        return any(own.models or own.given is not None for own in arms if own)

    @property
    def is_weighted(self) -> bool:
        """Whether there are any weights, if only those of sampling."""
        return self.is_adjusted or self.sample.sampling_weights is not None

    @property
    def is_per_protocol(self) -> bool:
        return self.sample.follow_up is not None and self.sample.follow_up.adherence is not None

    @property
    def has_late_entry(self) -> bool:
        """Whether some subjects come under observation after others."""
        entry = self.sample.entry
        return entry is not None and any(entry[entry < self.sample.time] > self.sample.first_time)

    @cached_property
    def last_time(self) -> Floats:
        """The last of `times` at which all arms are followed, or else the first, in an array."""
        followed = self.times[self.times <= follow_up_ends(self.curves.records).min()]
        return followed[-1:] if followed.size else self.times[:1]

    def headlines(self, results: Any) -> list[Quantity]:
        """Return what analyses are compared on: hazard ratios, or the last risk differences."""
        sample = sample_of(results)
        found = [Quantity.hazard_ratio(sample)]
        if not isinstance(results, HazardRatioResults):
            codes = self.causes if results is self.curves else _causes(sample, None)
            found = [
                Quantity(RISK, self.last_time, x, "difference", Pairs.of(sample)) for x in codes
            ]
        return [quantity for quantity in found if self._reports(sample, quantity)]

    def _reports(self, sample: Sample, quantity: Quantity) -> bool:
        """Whether the report includes a quantity: not if ``causes=`` leaves out its cause."""
        causes = enumerate(self.sample.unlabelled.causes, 1)
        return self.cause_of(sample, quantity) not in [x for n, x in causes if n not in self.causes]

    def cause_of(self, sample: Sample, quantity: Quantity) -> Hashable:
        """Return the cause that a quantity is of, by its value in the data; None for any event.

        If the curves have competing causes, a fit with one kind of event is matched to a cause by
        its events, or else by its formula. For a fit of another outcome, return the outcome's name.
        """
        if quantity.cause is not None and (self.sample.causes or quantity.measure != HAZARD):
            return sample.unlabelled.causes[quantity.cause - 1]
        if sample not in self._causes_of:
            self._causes_of[sample] = self._matched(sample)
        return self._causes_of[sample]

    def _matched(self, sample: Sample) -> Hashable:
        label, name = sample.labels.outcome, sample.unlabelled.outcome_name
        candidates = [
            (self.record.origin, x)
            for x in self._main_samples
            if x.unlabelled.outcome_name == name
            and label in (x.labels.outcome, self.sample.labels.outcome)
        ]
        rows = (compatibility.subject_table(x).drop(columns="event") for x in (sample, self.sample))
        if compatibility.same_rows(*rows):
            candidates.insert(0, (self.sample, sample))
        for curves, own in candidates:
            if (code := events_match(curves, own)) is not None:
                return self.sample.unlabelled.causes[code - 1] if code else None
        return sample.outcome_name

    def event(self, cause: Hashable = None) -> str:
        """Name the outcome, or a cause by its value in the data, in words to follow "risk of"."""
        labels = self.sample.labels
        if cause is None:
            return "any event" if self.sample.causes else labels.outcome or "the event"
        cause = labels.cause(self.sample.status_name, cause)
        return cause if isinstance(cause, str) else f"cause {plain(cause)}"

    def event_of(self, code: int | None) -> str:
        """Name one of `causes`."""
        return self.event(None if code is None else self.sample.unlabelled.causes[code - 1])

    def name(self, sample: Sample, quantity: Quantity, *, event: bool = True) -> str:
        """Name a quantity, as in "risk difference". Its `event` is added if there are several."""
        cause, measure = self.cause_of(sample, quantity), quantity.measure
        name = quantity.name(sample)
        if measure == HAZARD and cause in self.sample.unlabelled.causes and sample.hazard is None:
            name = f"cause-specific {name}"
        elif quantity.contrast is None:
            incidence = measure == RISK and cause is not None
            name = "cumulative incidence" if incidence else measure.full_name or name
        if not event or (cause is None and not self.sample.causes):
            return name
        return f"{name} {'for' if quantity.contrast == 'difference' else 'of'} {self.event(cause)}"

    def title(self, sample: Sample, quantity: Quantity, *, event: bool = True) -> str:
        """Name a quantity with the period that it covers, up to the last of its times."""
        return f"{self.name(sample, quantity, event=event)} {self.period(sample, quantity)}"

    def period(self, sample: Sample, quantity: Quantity) -> str:
        """Say what a quantity covers. A risk is "at" its time only if it runs from time zero."""
        if quantity.times is None:
            return self.follow_up(sample)
        end = quantity.times[-1]
        if quantity.measure.has_horizon or 0 != _start(sample) < end:
            return self._span(sample, end)
        return f"at {self.when(end)}"

    def follow_up(self, sample: Sample) -> str:
        """Say what period a hazard ratio, a rate or a test of whole curves covers."""
        if sample.horizon is not None and sample.horizon <= sample.time.max():
            return self._span(sample, sample.horizon)
        return f"over all follow-up ({self._span(sample, _rounded(sample.time.max()))})"

    def _span(self, sample: Sample, end: float) -> str:
        if not (start := _start(sample)):
            return f"up to {self.when(end)}"
        if self.sample.unit:
            return f"from {start:,.6g} to {self.when(end)}"
        return f"from {self.when(start)} to {plain(float(end))}"

    def when(self, time: float) -> str:
        if not (unit := self.sample.unit):
            return f"time {plain(float(time))}"
        return f"{time:,.6g} {unit.removesuffix('s') if time == 1 else unit}"

    def by_arm(self, cells: list[str]) -> str:
        return joined([f"{x} for {arm}" for x, arm in zip(cells, self.quoted, strict=True)])

    def by_comparison(self, cells: list[str]) -> str:
        """List a value for each comparison. The one comparison of two arms needs no name."""
        if len(cells) == 1:
            return cells[0]
        return joined([f"{x} for {arm}" for x, arm in zip(cells, self.quoted[1:], strict=True)])

    @property
    def axis_note(self) -> str:
        """The note under a figure that ends before follow-up does."""
        last = follow_up_ends(self.curves.records).max()
        if self.until is None or self.until >= last:
            return ""
        return f"Follow-up went on beyond the figure, to {self.when(_rounded(last))}."

    @property
    def averaged(self) -> str:
        """The note under a table that describes imputed data sets."""
        return (
            f"Values are means over {self.imputations} imputations." if self.imputations > 1 else ""
        )


def _start(sample: Sample) -> float:
    return sample.start or _rounded(sample.first_time)


def _rounded(time: float) -> float:
    return float(f"{time:.3g}") if abs(time) < 100 else round(time)


def _listed(given: Any) -> list[tuple[str | None, Any]]:
    if isinstance(given, Mapping):
        pairs = ((str(name), x) for name, value in given.items() for _, x in _listed(value))
        return list(pairs)
    if isinstance(given, list | tuple | Iterator):
        return [(None, x) for x in given]
    return [] if given is None else [(None, given)]


def _merged(labels: list[Labels]) -> Labels:
    """Join the labels of several fits. Where they disagree, the earlier one holds."""
    merged: dict[str, Any] = {}
    for own in reversed(labels):
        for name, value in vars(own).items():
            if isinstance(value, Mapping):
                merged[name] = {**merged.get(name, {}), **value}
            elif value is not None:
                merged[name] = value
    return replace(Labels(**merged), in_words=True)


def _relabelled(results: Any, labels: Labels, outcomes: set[str]) -> Any:
    """Give a fit these labels.

    It takes their label for the outcome only if it has none, and its outcome is among `outcomes`.
    """
    sample = sample_of(results)
    if sample.labels.outcome or sample.unlabelled.outcome_name not in outcomes:
        labels = replace(labels, outcome=sample.labels.outcome)
    return results.with_labels(labels)


def _few_left_from(record: OutcomeFit) -> Floats:
    """Return the last time at which each arm has more than a few at risk."""
    ends = []
    for arm in record.risk.arms:
        times = np.unique(arm.stop[arm.stop > record.sample.first_time])
        at_risk = arm.at_times(times)[0]
        enough = at_risk >= np.clip(_FEW_SHARE * at_risk.max(initial=0), 1, _FEW)
        ends.append(times[enough].max() if enough.any() else np.inf)
    return np.array(ends)


def _times(curves: Any, times: Any) -> Floats:
    """Read ``times=``. The default stops short of where few are left at risk."""
    found = np.unique(curves.read_times(times))
    if times is not None:
        return found
    if (end := _few_left_from(curves.records[0]).min()) < found[-1]:
        first = sample_of(curves).first_time
        earlier = figures.round_times(end, 7, first)
        found = earlier[earlier > first] if (earlier > first).any() else found[:1]
    return found if len(found) <= 3 else found[::-2][:3][::-1]


def _causes(sample: Sample, given: Any) -> list[int | None]:
    if given is None:
        return [*range(1, len(sample.causes) + 1)] or [None]
    if not sample.causes:
        message = "causes= needs the curves of CumulativeIncidence. These have one event."
        raise DataError(message).coded("unsupported")
    named = list(given) if pd.api.types.is_list_like(given) else [given]
    if not named:
        message = f"causes= must name at least one of {list(sample.causes)}."
        raise DataError(message).coded("bad_option")
    return list(dict.fromkeys(map(sample.cause_code, named)))
