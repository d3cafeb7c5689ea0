"""The effect that subgroups are compared on: a hazard ratio, or a contrast of risks at times."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.estimators.curves.base import InfluenceCurves
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.exceptions import DataError
from wsurv.inputs.times import read_times
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.readings import Readings
from wsurv.results.intervals.contrasts import as_ratios
from wsurv.results.intervals.inference import Columns
from wsurv.results.intervals.pairs import Pairs

_OF_RISKS = ("risk_difference", "risk_ratio")


@dataclass(frozen=True, eq=False)
class Effect:
    """One fit's effect of each arm against the reference, at each time. Ratios are logs here."""

    # Gives the columns of a table at a level alpha, each of shape (pair, time).
    columns: Callable[[float], Columns]
    # Of shape (time, pair, pair).
    covariance: Floats
    # Gives an array of shape (subject, pair, time).
    influence: Callable[[], Floats]
    references: list[Reference]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Measure:
    """A `kind` of contrast at `times`, or without those the hazard ratio. `cause` is a code."""

    kind: str
    times: Floats | None = None
    cause: int | None = None

    @classmethod
    def of_hazards(cls, sample: Sample, times: Any, kind: str | None, cause: Hashable) -> "Measure":
        if times is not None or kind is not None:
            raise DataError(
                "A hazard ratio is of the whole follow-up, and takes no times= or kind=. For risks "
                "at a time, call subgroups on SurvivalCurves or CumulativeIncidence."
            )
        if cause is not None:
            raise DataError("For a hazard ratio, pass cause= where you build the model.")
        return cls("hazard_ratio", None, sample.of_cause)

    @classmethod
    def of_curves(cls, sample: Sample, times: Any, kind: str | None, cause: Hashable) -> "Measure":
        if times is None:
            raise DataError(
                "Subgroups of curves compare risks at a time. Pass times=, as in "
                f"times={np.median(sample.time):.3g}."
            )
        kinds, code = (*_OF_RISKS, "survival_difference"), None
        if sample.cause is not None:
            code = sample.cause_code(cause)
        elif cause is not None:
            raise DataError(
                "These curves have one kind of event. For cause=, see CumulativeIncidence."
            )
        kind = choose("kind", kind or "risk_difference", kinds if code is None else _OF_RISKS)
        times = read_times(times, "times", sample.time_unit is not None)
        return cls(kind, np.unique(times), code)

    @property
    def is_ratio(self) -> bool:
        return self.kind.endswith("ratio")

    @property
    def n_times(self) -> int:
        return 1 if self.times is None else len(self.times)

    def name(self, sample: Sample) -> str:
        words = self.kind.replace("_", " ")
        if sample.hazard is not None:
            words = f"{sample.hazard.replace('_', '-')} {words}"
        of_cause = "" if self.cause is None else f" of the cause {sample.causes[self.cause - 1]}"
        return words.capitalize() + of_cause

    def events(self, sample: Sample, rows: Ints) -> Ints:
        """Count the events among `rows` that the effect is of, up to each time."""
        event = sample.event if self.cause is None else sample.had(self.cause)
        times = np.sort(sample.time[rows][event[rows]])
        ends = np.array([np.inf]) if self.times is None else self.times * (1 + 1.2e-7)
        return np.searchsorted(times, ends, side="right")

    def read(self, results: Any, whole: Sample) -> Effect:
        """Return the effect in the `results` of part of the sample `whole`, without warning."""
        return _hazard_ratios(results) if self.times is None else self._contrasts(results, whole)

    def _contrasts(self, results: Any, whole: Sample) -> Effect:
        assert self.times is not None
        sample, reader = results.record.sample, results.reader
        if isinstance(results, CumulativeIncidenceResults):
            reader = results.reader(sample.causes[(self.cause or 1) - 1])
        readings, pairs = reader.at(self.times), Pairs.of(sample).codes
        notes = _outside_follow_up(readings, whole)
        contrasts = readings.contrasts(pairs, of_risk=self.kind in _OF_RISKS)
        if sample.entry is not None:
            contrasts = [x.where(self.times >= sample.first_time) for x in contrasts]
        if self.is_ratio:
            contrasts = as_ratios(contrasts, "risk", notes.append)
        references = [readings.references.of(*pair) for pair in pairs]
        # The slope of each contrast in each arm's curve, of shape (pair, arm, time).
        slopes = np.zeros((len(pairs), sample.n_arms, self.n_times))
        for own, contrast, pair in zip(slopes, contrasts, pairs, strict=True):
            own[list(pair)] = np.nan_to_num(contrast.linearized()[1]) * [[1], [-1]]

        def columns(alpha: float) -> Columns:
            tables = [x.table(own, alpha) for x, own in zip(contrasts, references, strict=True)]
            return {name: np.stack([table[name] for table in tables]) for name in tables[0]}

        def influence() -> Floats:
            curves = readings.curves
            assert isinstance(curves, InfluenceCurves)
            arms = [curves.influence(arm, *readings.selector()) for arm in range(sample.n_arms)]
            return np.asarray(np.einsum("pat,ast->spt", slopes, arms))

        among_arms = np.nan_to_num(readings.covariance)
        covariance = np.einsum("pat,abt,qbt->tpq", slopes, among_arms, slopes)
        return Effect(columns, covariance, influence, references, tuple(notes))


def _hazard_ratios(results: Any) -> Effect:
    thetas, pairs = results.thetas, Pairs.of(results.record.sample)
    return Effect(
        lambda alpha: {name: x[:, None] for name, x in thetas.columns(pairs, alpha).items()},
        thetas.covariance(pairs.codes)[None],
        lambda: thetas.influence(pairs.codes)[:, :, None],
        [thetas.references.of(*pair) for pair in pairs.codes],
    )


def _outside_follow_up(readings: Readings, whole: Sample) -> list[str]:
    sample = readings.sample
    notes = [
        f"Follow-up in the arm {sample.label(arm)} ends at {readings.curves.risk.arms[arm].end:g}, "
        "so later times have no estimate."
        for arm, followed in enumerate(readings.followed)
        if not followed.all()
    ]
    if sample.entry is not None:
        first = sample.first_time
        if (readings.times < first).any() or (whole.time[whole.event] <= first).any():
            notes.append(
                f"Follow-up begins at {first:g} here, so the risks are of those who get that far. "
                "For risks that are alike in all levels, build the model with start=."
            )
    return notes
