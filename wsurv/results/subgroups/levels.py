"""The fit within each level of a subgroup variable."""

import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Ints
from wsurv.core.labels import Labels
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError, EstimationError, WsurvError
from wsurv.inputs import Grouping, narrowed
from wsurv.results.outcome import OutcomeResults

# The level of the subjects whose value is missing.
MISSING = "(missing)"


@dataclass(frozen=True, eq=False)
class Level:
    """The `rows` of the sample that have one `value`. Without `results`, `notes` say why."""

    value: Any
    rows: Ints
    results: OutcomeResults | None
    notes: tuple[Note, ...]

    @classmethod
    def not_estimated(cls, value: Any, rows: Ints, why: Note | str) -> "Level":
        return cls(value, rows, None, (Note("not estimated", "Not estimated. {why}", why=why),))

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
    known = [[x for x in own if x != MISSING] for own in by_value]
    bins = all(isinstance(x, pd.Interval) for own in known for x in own)
    if bins and all(len(own) == len(known[0]) for own in known):
        means = [_mean_interval(same) for same in zip(*known, strict=True)]
        by_value = [dict(zip([*means, MISSING], own.values(), strict=False)) for own in by_value]
    elif not set(known[0]).intersection(*known):
        raise DataError(
            f"The imputations have no level of {name} in common, so they cannot be pooled. Give "
            "the levels the same names in all, as in pd.qcut(..., labels=False)."
        )
    values = sorted(dict.fromkeys(x for own in by_value for x in own), key=lambda x: x == MISSING)
    empty = Level.not_estimated(None, np.empty(0, np.intp), "Nobody is in this level.")
    return [(value, [own.get(value, empty) for own in by_value]) for value in values]


def _mean_interval(intervals: Sequence[pd.Interval]) -> pd.Interval:
    if len(set(intervals)) == 1:
        return intervals[0]
    left, right = np.mean([(x.left, x.right) for x in intervals], axis=0).round(3).tolist()
    return pd.Interval(left, right, intervals[0].closed)


def _with_arms(error: str, sample: Sample) -> Note:
    """Return an error's text as a note, so that labels given later reach the arms that it names."""
    arms = {sample.label(arm): arm for arm in range(sample.n_arms)}
    names = "|".join(map(re.escape, sorted(arms, key=len, reverse=True)))
    parts = re.split(rf"(?<=arm )({names})(?!\w)", error)
    template = "".join(f"{{x[{n}]{':arm' * (n % 2)}}}" for n in range(len(parts)))
    return Note("error", template, x=[arms[x] if n % 2 else x for n, x in enumerate(parts)])


@dataclass(frozen=True, eq=False)
class Splitter:
    """A way to fit parts of `sample` in silence."""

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
            note = Note("in no level", "Not estimated. These subjects are in no level.")
            yield Level(MISSING, missing, None, (note,))

    def _fit(self, kept: Bools, unweighted: Bools) -> OutcomeResults:
        sample = self.sample
        followed = kept if sample.entry is None else kept & (sample.entry < sample.time)
        for arm in range(sample.n_arms):
            if not followed[sample.members(arm)].any():
                raise EstimationError(f"Nobody here is followed in the arm {sample.label(arm)}.")
        why = "outside the subgroup"
        return self.run(
            narrowed(sample, kept, why, penalized=self.penalized, unweighted=unweighted)
        )

    def _level(self, value: Any, rows: Ints, fit: Callable[[], OutcomeResults]) -> Level:
        try:
            results = fit()
        except WsurvError as error:
            why = str(error).replace("fit_regularized", "regularized=True")
            return Level.not_estimated(value, rows, _with_arms(why, self.sample))
        return Level(value, rows, results, tuple(results.record.warnings))
