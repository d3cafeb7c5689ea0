"""Subgroups pooled over imputations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from wsurv.core.labels import Labels
from wsurv.estimators.small_samples.few_clusters import NORMAL, Reference
from wsurv.exceptions import DataError
from wsurv.reporting.labels import plain
from wsurv.reporting.summary import Summary
from wsurv.results.intervals.inference import ChiSquaredTest
from wsurv.results.pooled import joint, rubin
from wsurv.results.pooled.base import PooledResults, filled, refuse
from wsurv.results.subgroups.results import SubgroupResults

_KEYS = ("variable", "level", "arm", "time")


class PooledSubgroups(SubgroupResults):
    """The effect within each level, pooled over imputations. Counts are averages.

    Attributes
    ----------
    parts : tuple of SubgroupResults
        The subgroups of each imputed data set.
    """

    def __init__(self, parts: Sequence[SubgroupResults], whole: PooledResults[Any]) -> None:
        # The first imputation supplies the measure, the levels and the labels.
        vars(self).update(parts[0].__getstate__())
        self.parts, self._pooled = tuple(parts), whole

    @staticmethod
    def check(parts: Sequence[SubgroupResults]) -> None:
        """Refuse subgroups that do not have the same rows."""
        tables = [part.with_labels(Labels()).table() for part in parts]
        rows = [(x.columns.name, x.filter(_KEYS).astype(str).to_numpy().tolist()) for x in tables]
        for place in (place for place, own in enumerate(rows) if own != rows[0]):
            raise DataError(
                f"fits[0] and fits[{place}] cannot be pooled, as they differ in their measure, "
                "times, variables or levels. Run the same call on each imputed data set."
            )

    def with_labels(self, labels: Labels) -> Self:
        parts = [part.with_labels(labels) for part in self.parts]
        return type(self)(parts, self._pooled.with_labels(labels))

    @property
    def overall(self) -> Any:
        """The pooled fit on everyone."""
        return self._pooled

    @property
    def fits(self) -> dict[tuple[str, Hashable], Any]:
        """Not pooled: see `parts`."""
        refuse("fits", "Each imputation has its own, as in parts[0].fits.")

    def _references(self, part: SubgroupResults, table: pd.DataFrame) -> list[Reference]:
        sample, labels = self._sample, self._sample.labels
        fits = {(labels.variable(x), labels.level(x, y)): fit for (x, y), fit in part.fits.items()}
        fits[table["variable"].iloc[0], table["level"].iloc[0]] = self._pooled.fits[
            self.parts.index(part)
        ]
        arms = map(sample.levels.index, table["arm"]) if "arm" in table else [1] * len(table)
        return [
            fits[name, level].record.references.of(arm, 0) if (name, level) in fits else NORMAL
            for name, level, arm in zip(table["variable"], table["level"], arms, strict=True)
        ]

    def table(self, alpha: float = 0.05, *, overall: bool = False) -> pd.DataFrame:
        """Return the pooled rows. A level needs an estimate in every imputation."""
        tables = [part.table(alpha, overall=True) for part in self.parts]
        references = list(map(self._references, self.parts, tables))
        rule = rubin.ratios if self._measure.is_ratio else rubin.plain
        table = filled(tables[0], rule(rubin.Answers.of(tables, references, alpha)))
        for name in ("subjects", "events"):
            table[name] = np.mean([x[name] for x in tables], axis=0).round().astype(int)
        table["note"] = [self._note(x) for x in zip(*(x["note"] for x in tables), strict=True)]
        first = 0 if overall else (self._sample.n_arms - 1) * self._measure.n_times
        return table.iloc[first:].reset_index(drop=True)

    def _note(self, notes: Sequence[str]) -> str:
        """Give the first of the imputations' notes; one that explains a NaN comes before others."""
        said = [x for x in notes if x.startswith("Not estimated")] or [x for x in notes if x]
        some = f"In {len(said)} of {len(notes)} imputations: " * (len(said) < len(notes))
        return some + said[0] if said else ""

    def interaction_test(self) -> pd.DataFrame:
        """Combine the imputations' tests of interaction. ``pvalue`` is from an F distribution."""
        tables = [part.interaction_test() for part in self.parts]
        table = tables[0].copy()
        for row, *others in zip(table.index, *(x.itertuples() for x in tables), strict=True):
            tests = [ChiSquaredTest("", x.statistic, x.df, x.pvalue) for x in others]
            test = joint.of_tests(tests)
            table.loc[row, ["statistic", "df", "pvalue"]] = test.statistic, test.df, test.pvalue
            table.loc[row, "left_out"] = max((x.left_out for x in others), key=len)
        return table

    @property
    def warnings(self) -> list[str]:
        """The warning of the first imputation that has one."""
        return next((part.warnings for part in self.parts if part.warnings), [])

    @property
    def notes(self) -> list[str]:
        """What was done, in sentences."""
        notes = self.parts[0].notes
        return (
            [notes[0].replace(" levels).", " levels in the first imputation)."), *notes[1:]]
            if notes
            else []
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the pooled subgroups and tests, with every level's notes."""
        first, table = self.parts[0].summary(alpha), self.table(alpha, overall=True)
        tables = [table.drop(columns=["se", "pvalue", "note"]), self.interaction_test()]
        noted = table[table["note"] != ""].drop_duplicates(["variable", "level"]).itertuples()
        notes = [*self.notes, *(f"{x.variable} {plain(x.level)}: {x.note}" for x in noted)]
        facts = [*first.facts, ("Imputations", f"{len(self.parts)}")]
        indexed = list(map(self._indexed, tables))
        return Summary("Subgroups, pooled", facts, indexed, first.captions, notes)
