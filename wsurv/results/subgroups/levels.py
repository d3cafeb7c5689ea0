"""The fit within each level of a subgroup variable."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Ints
from wsurv.core.labels import Labels
from wsurv.core.notes import Note, plain
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError, EstimationError, WsurvError
from wsurv.inputs import Grouping, Step, narrowed
from wsurv.results.outcome import OutcomeResults


class NoLevel(Enum):
    """Stands for the level of subjects whose value is missing. No value in the data equals it."""

    MISSING = auto()


MISSING = NoLevel.MISSING


@dataclass(frozen=True, eq=False)
class Level:
    """The `rows` of the sample that have one `value`. Without `results`, `notes` say why."""

    value: Any
    rows: Ints
    results: OutcomeResults | None
    notes: tuple[Note, ...]

    @classmethod
    def not_estimated(cls, value: Any, rows: Ints, why: Note | str) -> "Level":
        return cls(value, rows, None, (Note("not_estimated", "Not estimated. {why}", why=why),))

    def with_labels(self, labels: Labels) -> "Level":
        return replace(self, results=self.results and self.results.with_labels(labels))


@dataclass(frozen=True, eq=False)
class Split:
    """One data set's fit on everyone, and its fits within the levels of each variable."""

    sample: Sample
    whole: Level
    levels: Mapping[str, Sequence[Level]]

    def with_labels(self, labels: Labels) -> "Split":
        levels = {name: [x.with_labels(labels) for x in own] for name, own in self.levels.items()}
        return Split(self.sample.with_labels(labels), self.whole.with_labels(labels), levels)


def matched(name: str, splits: Sequence[Split]) -> list[tuple[Any, list[Level]]]:
    """Return each value of a variable, with its level in every data set.

    Quantiles of an imputed value have other bounds in each, and are matched by their order.
    """
    by_value = [{x.value: x for x in split.levels[name]} for split in splits]
    known = [[x for x in own if x is not MISSING] for own in by_value]
    bins = all(isinstance(x, pd.Interval) for own in known for x in own)
    if bins and all(len(own) == len(known[0]) for own in known):
        means = [_mean_interval(same) for same in zip(*known, strict=True)]
        by_value = [dict(zip([*means, MISSING], own.values(), strict=False)) for own in by_value]
    elif not set(known[0]).intersection(*known):
        raise DataError(
            f"The imputations have no level of {name} in common, so they cannot be pooled. Give "
            "the levels the same names in all, as in pd.qcut(..., labels=False)."
        ).coded("different_analyses")
    values = sorted(dict.fromkeys(x for own in by_value for x in own), key=lambda x: x is MISSING)
    empty = Level.not_estimated(None, np.empty(0, np.intp), "Nobody is in this level.")
    return [(value, [own.get(value, empty) for own in by_value]) for value in values]


def _mean_interval(intervals: Sequence[pd.Interval]) -> pd.Interval:
    if len(set(intervals)) == 1:
        return intervals[0]
    left, right = np.mean([(x.left, x.right) for x in intervals], axis=0).round(3).tolist()
    return pd.Interval(left, right, intervals[0].closed)


def _why_not(error: WsurvError) -> Note:
    """Return the note behind an error, with its remedy in the terms of ``subgroups``."""
    note = error.values.get("note") or plain(error.code, str(error))
    return Note(note.code, note.finding, note.advice, **note.values | {"lasso": "regularized=True"})


@dataclass(frozen=True, eq=False)
class Splitter:
    """Fits each level of `sample` with `run`, and keeps any warnings or errors as notes."""

    sample: Sample
    run: Callable[[Sample], OutcomeResults]
    penalized: bool

    def overall(self, fit: Callable[[], OutcomeResults]) -> Level:
        return self._level(None, np.arange(self.sample.nobs), fit)

    def levels(self, grouping: Grouping) -> Iterator[Level]:
        for code, value in enumerate(grouping.levels):
            kept, unweighted = grouping.codes == code, grouping.unweighted_codes == code
            yield self._level(
                value, np.flatnonzero(kept), functools.partial(self._fit, kept, unweighted)
            )
        if (missing := np.flatnonzero(grouping.codes < 0)).size:
            note = Note("in_no_level", "Not estimated. These {subjects} are in no level.")
            yield Level(MISSING, missing, None, (note,))

    def _fit(self, kept: Bools, unweighted: Bools) -> OutcomeResults:
        sample = self.sample
        followed = kept if sample.entry is None else kept & (sample.entry < sample.time)
        for arm in range(sample.n_arms):
            if not followed[sample.members(arm)].any():
                note = Note("empty_arm", "Nobody here is followed in the arm {arm:arm}.", arm=arm)
                raise note.as_error(EstimationError, sample)
        why = Step.SUBGROUP.value
        return self.run(
            narrowed(sample, kept, why, penalized=self.penalized, unweighted=unweighted)
        )

    def _level(self, value: Any, rows: Ints, fit: Callable[[], OutcomeResults]) -> Level:
        try:
            results = fit()
        except WsurvError as error:
            return Level.not_estimated(value, rows, _why_not(error))
        return Level(value, rows, results, tuple(results.record.warnings))
