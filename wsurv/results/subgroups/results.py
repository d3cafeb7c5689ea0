"""The results of ``model.subgroups``, for one data set or for several imputed ones."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from wsurv._typing import Ints
from wsurv.core.labels import Labels, level_names, plain
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.exceptions import DataError, listing
from wsurv.inference.intervals.estimates import Estimates
from wsurv.inference.pooling import joint_tests, rubin
from wsurv.inference.pooling.descriptions import averaged, mean_count, mean_counts, merged_notes
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.inference.sources import tabulate, unknown
from wsurv.inference.wording import confidence, standard_errors
from wsurv.rendering import figures, html, text
from wsurv.rendering.summary import Summary
from wsurv.results.labels import Labellable, arm_style, comparison_names
from wsurv.results.outcome import OutcomeResults
from wsurv.results.subgroups.effects import Effect, interaction_test
from wsurv.results.subgroups.levels import MISSING, Split, matched
from wsurv.results.tables.balance import UNEQUAL_VARIANCES, largest_gaps

IMBALANCED = (
    f"After weighting, a standardised mean difference is above {IMBALANCE:g} or a variance ratio "
    f"above {UNEQUAL_VARIANCES:g}."
)


def _mean_counts(counts: Sequence[Any]) -> Ints:
    return np.apply_along_axis(mean_count, 0, np.array(counts))


@dataclass(frozen=True, eq=False)
class Subgroup:
    """One level of a `variable`, with its effect in each data set. None stands for everyone."""

    variable: str | None
    value: Any
    effects: Sequence[Effect]

    @property
    def is_estimated(self) -> bool:
        return all(effect.estimates is not None for effect in self.effects)

    @property
    def is_missing(self) -> bool:
        """Whether these are the subjects who are in no level."""
        return self.value is MISSING

    @cached_property
    def estimates(self) -> Estimates:
        quantity, parts = self.effects[0].quantity, [x.estimates for x in self.effects]
        known = [part for part in parts if part is not None]
        return rubin.pooled(quantity, known) if self.is_estimated else unknown(quantity)

    @cached_property
    def notes(self) -> list[Note]:
        """Its warnings, or if it has no estimate the reason alone."""
        return merged_notes(
            [x.notes if self.is_estimated or x.estimates is None else () for x in self.effects]
        )

    @cached_property
    def subjects(self) -> Ints:
        """The subjects of each arm."""
        return _mean_counts([effect.subjects() for effect in self.effects])

    @property
    def headcount(self) -> dict[str, int]:
        return mean_counts([x.sample.headcount(x.followed) for x in self.effects])

    @property
    def n_subjects(self) -> int:
        return mean_count(len(effect.followed) for effect in self.effects)

    @cached_property
    def events(self) -> Ints:
        """The events of each arm, up to each time."""
        return _mean_counts([effect.events() for effect in self.effects])

    @cached_property
    def gaps(self) -> tuple[float, float]:
        """The largest standardised mean difference and variance ratio that the weights leave."""
        tables = [table for effect in self.effects if (table := effect.balance()) is not None]
        if len(tables) < len(self.effects):
            return np.nan, np.nan
        largest = largest_gaps(averaged(tables)).max()
        return largest["smd_after"], largest["variance_ratio_after"]

    @property
    def is_imbalanced(self) -> bool:
        return bool(self.gaps[0] > IMBALANCE or self.gaps[1] > UNEQUAL_VARIANCES)

    def objection(self, time: int) -> str:
        """Say why it cannot enter the test of interaction at the position `time`, if it cannot."""
        return next(filter(None, (effect.objection(time) for effect in self.effects)), "")


class SubgroupResults(Labellable):
    """The effect of treatment within each level of one variable or several.

    Notes
    -----
    Each level has its own weights, so its estimate is of that level's target population. A ratio
    has its ``se`` on the log scale. With several arms, each is compared with the reference.
    """

    def __init__(self, quantity: Quantity, splits: Sequence[Split]) -> None:
        self.quantity, self.splits = quantity, tuple(splits)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "subgroups"}

    @property
    def _cohort(self) -> Sample:
        return self.splits[0].sample

    def with_labels(self, labels: Labels) -> Self:
        results = copy.copy(self)
        results.splits = tuple(split.with_labels(labels) for split in self.splits)
        return results

    @cached_property
    def subgroups(self) -> list[Subgroup]:
        """Everyone, and then each level of each variable.

        :meta private:
        """
        found: list[tuple[str | None, Any, Any]] = [(None, "", [x.whole for x in self.splits])]
        for name in self.splits[0].levels:
            found += [(name, *level) for level in matched(name, self.splits)]
        samples = [split.sample for split in self.splits]
        return [
            Subgroup(
                name, value, [Effect(self.quantity, *x) for x in zip(samples, own, strict=True)]
            )
            for name, value, own in found
        ]

    def _shown(self, subgroup: Subgroup) -> tuple[str, Any]:
        """Return its variable and level under the user's labels."""
        name, labels = subgroup.variable, self._cohort.labels
        if name is None:
            return "Overall", ""
        if not subgroup.is_missing:
            return labels.variable(name), labels.level(name, subgroup.value)
        # The data may have a level that is called the same.
        taken = {labels.level(name, x.value) for x in self.subgroups if x.variable == name}
        shown = "(missing)"
        while shown in taken:
            shown = f"{shown[:-1]} value)"
        return labels.variable(name), shown

    def variable_in_words(self, name: str | None) -> str:
        """Name a variable for print. One such as ``age >= 65`` takes its column's label.

        :meta private:
        """
        labels = replace(self._cohort.labels, in_words=True)
        if name is None or name in labels.variables or not set(name) & set("<>="):
            return labels.variable(name or "Overall")
        words = labels.term(f"I({name})")
        return name if words == f"I({name})" else words

    def in_words(self, subgroup: Subgroup) -> tuple[str, str]:
        """Return a subgroup's variable and level for print, with Yes for True.

        :meta private:
        """
        variable, level = self.variable_in_words(subgroup.variable), self._shown(subgroup)[1]
        if isinstance(level, pd.Interval):
            ends = plain(level.left), plain(level.right)
            return variable, ("over {} to {}" if level.closed_right else "{} to under {}").format(
                *ends
            )
        return variable, level_names("", [level])[0]

    def _name(self, subgroup: Subgroup) -> str:
        variable, level = self._shown(subgroup)
        return variable if subgroup.variable is None else f"{variable}={plain(level)}"

    def _note(self, subgroup: Subgroup) -> str:
        return " ".join(note.text(self._cohort) for note in subgroup.notes)

    @property
    def measure(self) -> str:
        """What ``estimate`` is, such as "Hazard ratio"."""
        name, cause = self.quantity.name(self._cohort).capitalize(), self.quantity.cause
        return name if cause is None else f"{name} of the cause {self._cohort.cause_label(cause)}"

    @property
    def overall(self) -> OutcomeResults | None:
        """The same fit on everyone; None if it has no solution."""
        return self.splits[0].whole.results

    @property
    def fits(self) -> dict[tuple[str, Hashable], OutcomeResults]:
        """The results of each level that has any, by its variable and value in the data."""
        return {
            (name, level.value): level.results
            for name, levels in self.splits[0].levels.items()
            for level in levels
            if level.results is not None
        }

    def table(self, alpha: float = 0.05, *, overall: bool = False) -> pd.DataFrame:
        """Return a row for each ``variable`` and ``level``, and for any ``arm`` and ``time``.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        overall : bool
            Whether the fit on everyone comes first, as the variable "Overall".

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` are of the effect that `measure` names.
            ``subjects`` and ``events`` are plain counts of all arms; for risks, events count up
            to ``time``. ``pvalue`` is of no effect within the level: to compare levels, see
            `interaction_test`. ``note`` holds the level's warnings, or why it has no estimate.
            ``arm_subjects``, ``arm_events``, ``reference_subjects`` and ``reference_events`` count
            within the two arms compared. ``smd`` and ``variance_ratio`` are the largest that the
            weights leave in the level's ``balance_table()``, in either direction, and the level is
            ``imbalanced`` if they pass 0.1 or 2. Under ``cal_prognostic`` they are of its scores.
            A target trial has ``people`` and ``copies`` in place of ``subjects``, and by arm
            ``arm_copies`` and ``reference_copies``. Its events are those of the copies.
        """
        subgroups = self.subgroups if overall else self.subgroups[1:]
        size = (self._cohort.n_arms - 1) * self.quantity.n_times
        smd, ratio = np.repeat([x.gaps for x in subgroups], size, axis=0).T
        marks = np.repeat([x.is_imbalanced for x in subgroups], size)
        return self._table(subgroups, alpha).assign(smd=smd, variance_ratio=ratio, imbalanced=marks)

    def _table(self, subgroups: Sequence[Subgroup], alpha: float) -> pd.DataFrame:
        """Return `table` without the balance, which takes a pass over every term."""
        tables, counted = [], list(self._cohort.headcount())[-1]
        for subgroup in subgroups:
            table = tabulate(self.quantity, subgroup.estimates, self._cohort, alpha)
            counts = table.columns.get_loc("estimate")
            events = _mean_counts([x.events().sum(axis=0) for x in subgroup.effects])
            table.insert(counts, "events", np.resize(events, len(table)))
            for name, size in reversed(subgroup.headcount.items()):
                table.insert(counts, name, size)
            for name, shown in zip(("level", "variable"), self._shown(subgroup)[::-1], strict=True):
                table.insert(0, name, pd.Series([shown] * len(table), dtype=object))
            by_arm = {
                f"arm_{counted}": subgroup.subjects[1:].repeat(self.quantity.n_times),
                "arm_events": subgroup.events[1:].ravel(),
                f"reference_{counted}": subgroup.subjects[0],
                "reference_events": np.resize(subgroup.events[0], len(table)),
            }
            tables.append(table.assign(note=self._note(subgroup), **by_arm))
        heading = self.measure[0].lower() + self.measure[1:]
        return pd.concat(tables, ignore_index=True).rename_axis(columns=heading)

    def interaction_test(self) -> pd.DataFrame:
        """Test for each variable, and at each time, that the effect is the same in all its levels.

        Returns
        -------
        DataFrame
            ``variable``, any ``time``, the chi-squared ``statistic``, ``df`` and ``pvalue``.
            ``left_out`` names the levels that are not in the test, with the reason. ``pvalue`` is
            NaN if under two levels remain, or if there are too few clusters.

        Notes
        -----
        This is a Wald test on the scale of `measure`: of logs for a ratio. With several arms it
        covers all of them. It allows for clusters that span levels. A level with few events
        counts with the width of its interval, and with few clusters the p-value is from an F
        distribution. No allowance is made for testing several variables. The tests of imputed data
        sets are combined by the D2 rule, over the levels that all of them can test.
        """
        times, rows = self.quantity.times, []
        for name in self.splits[0].levels:
            levels = [subgroup for subgroup in self.subgroups if subgroup.variable == name]
            for time in range(self.quantity.n_times):
                usable = [x.effects for x in levels if not x.objection(time)]
                each = [interaction_test(effects, time) for effects in zip(*usable, strict=True)]
                tests = [test for test in each if test is not None]
                test = joint_tests.of_tests(tests) if len(tests) == len(self.splits) else None
                left_out = [
                    plain(self._shown(x)[1]) + ("" if x.is_missing else f" ({why})")
                    for x in levels
                    if (why := x.objection(time))
                ]
                found = (test.statistic, test.df, test.pvalue) if test else (np.nan, 0, np.nan)
                at = () if times is None else (times[time],)
                rows.append((self._cohort.labels.variable(name), *at, *found, "; ".join(left_out)))
        keys = ["variable"] if times is None else ["variable", "time"]
        return pd.DataFrame(rows, columns=[*keys, "statistic", "df", "pvalue", "left_out"])

    @property
    def warnings(self) -> list[str]:
        """One warning that sums up the notes of `table`, or none."""
        everyone, *subgroups = self.subgroups
        levels = [x for x in subgroups if not x.is_missing]
        failed = tuple(self._name(x) for x in levels if not x.is_estimated)
        noted = tuple(self._name(x) for x in levels if x.is_estimated and x.notes)
        missing = tuple(
            f"{self._shown(x)[0]} ({x.n_subjects:,})" for x in subgroups if x.is_missing
        )
        parts = [
            f"{len(names)} of {len(levels)} subgroups {what}: {listing(names, 5)}."
            for names, what in ((failed, "could not be estimated"), (noted, "came with warnings"))
            if names
        ]
        if missing:
            who = self._cohort.noun.capitalize()
            parts.append(f"{who} are in no level where a value is missing: {listing(missing)}.")
        if everyone.notes:
            outcome = "came with warnings" if everyone.is_estimated else "failed"
            parts.append(f"The fit on everyone {outcome}.")
        advice = "Read summary(), or the column note of table(overall=True)."
        return [" ".join([*parts, advice])] if parts else []

    def records(self) -> list[OutcomeFit]:
        """Return the fits of all levels, in all data sets.

        :meta private:
        """
        levels = (x.level for subgroup in self.subgroups[1:] for x in subgroup.effects)
        return [level.results.record for level in levels if level.results is not None]

    @property
    def notes(self) -> list[str]:
        """What was done, in sentences."""
        if not (records := self.records()):
            return []
        methods = Counter(record.method.name for record in records).most_common()
        used = ", ".join(f"{name} in {count}" for name, count in methods)
        fits = "levels" if len(self.splits) == 1 else f"fits to {len(self.splits)} imputations"
        weights = "The weights were fitted again within each level"
        if records[0].propensity is None and not self._cohort.grace:
            weights = "No weights were fitted: each level is analysed as the whole cohort is"
        scale = f"{self.quantity.measure.name} {self.quantity.contrast}"
        scale = f"log {scale}" if self.quantity.is_ratio else scale
        shared = f" and allows for {self._cohort.words['clusters']} that span levels"
        # Both of a person's clones are in the same level, but their trials need not be.
        shared *= self._cohort.has_clusters or not (
            self._cohort.copies is None or self._cohort.grace
        )
        return [
            f"{weights} ({used} of {len(records)} {fits}).",
            standard_errors(records[0].variance, records[0].sample),
            f"The test of interaction is a Wald test of an equal {scale} in all levels{shared}. "
            "P-values do not allow for the number of variables.",
        ]

    def _indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        keys = [name for name in ("variable", "level", "arm", "time") if name in table]
        if "level" in table:
            table = table.assign(level=[plain(x) for x in table["level"]])
        return table.set_index(keys).rename_axis(columns=None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the subgroups and the tests, with every level's notes in full.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Summary
        """
        sample, tests, title = self._cohort, self.interaction_test(), "Subgroups"
        arm = ("Treated", sample.label(1)) if sample.n_arms == 2 else ("Reference", sample.label(0))
        facts = [
            ("Outcome", sample.outcome_name),
            arm,
            *sample.as_facts(self.subgroups[0].headcount),
        ]
        for record in self.records()[:1]:
            if record.weighting.scores:
                facts.append(("Estimand", record.weighting.estimand.upper()))
            facts.append(("Covariance type", record.variance.name))
        if len(self.splits) > 1:
            title = f"{title}, pooled"
            facts.append(("Imputations", f"{len(self.splits)}"))
        elif not any(tests["left_out"]):
            tests = tests.drop(columns="left_out")
        table = self._table(self.subgroups, alpha).loc[:, :"upper"].drop(columns="se")
        notes = [f"{self._name(x)}: {self._note(x)}" for x in self.subgroups if x.notes]
        if marked := tuple(self._name(x) for x in self.subgroups if x.is_imbalanced):
            notes.append(f"Out of balance: {listing(marked, 20)}. {IMBALANCED}")
        tables = [self._indexed(table), self._indexed(tests)]
        captions = [f"{self.measure}, with {confidence(alpha)} intervals", "Tests of interaction"]
        return Summary(title, facts, tables, captions, [*self.notes, *notes])

    def plot(self, alpha: float = 0.05, *, time: Any = None, ax: Any = None) -> Any:
        """Draw a forest plot with the counts by arm, the tests, and a dagger on imbalanced levels.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        time : float, optional
            Of several times, the one to draw. The default is the last.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        times, label = self.quantity.times, self.measure
        if time is not None and (times is None or time not in times.tolist()):
            known = "none" if times is None else listing(tuple(f"{x:g}" for x in times))
            message = f"time={time!r} is not one of the times of these subgroups: {known}."
            raise DataError(message).coded("bad_option")
        if times is None:
            return self.forest(0, alpha, label, ax=ax)
        at = len(times) - 1 if time is None else times.tolist().index(time)
        label = self.quantity.axis_label(label, times[at], self._cohort.unit)
        return self.forest(at, alpha, label, ax=ax)

    def forest(self, at: int, alpha: float, label: str, scale: float = 1, ax: Any = None) -> Any:
        """Draw the estimates at the position `at` among the times, multiplied by `scale`.

        :meta private:
        """
        sample, step = self._cohort, self.quantity.n_times
        variables, levels = zip(*map(self.in_words, self.subgroups), strict=True)
        marks = [x.is_imbalanced for x in self.subgroups]
        columns: dict[str, Any] = {"variable": variables, "level": levels, "marked": marks}
        for arm in range(sample.n_arms):
            columns[f"subjects_{arm}"] = [x.subjects[arm] for x in self.subgroups]
            columns[f"events_{arm}"] = [x.events[arm, at] for x in self.subgroups]
        size = sample.n_arms - 1
        table = scale * self._table(self.subgroups, alpha)[["estimate", "lower", "upper"]][at::step]
        table = table.assign(**{name: np.repeat(x, size) for name, x in columns.items()})
        tested = map(self.variable_in_words, self.splits[0].levels)
        return figures.subgroups(
            table.iloc[:size],
            table.iloc[size:],
            dict(zip(tested, self.interaction_test()["pvalue"][at::step], strict=True)),
            value_label=label if size > 1 else f"{label}, {comparison_names(sample)[0]}",
            interval_label=f"Estimate ({confidence(alpha)} CI)",
            log=self.quantity.is_ratio,
            mark_note=IMBALANCED,
            copies=sample.noun if sample.copies else None,
            **arm_style(sample),
            ax=ax,
        )

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        table = self._indexed(
            self._table(self.subgroups[1:], 0.05).loc[:, :"upper"].drop(columns="se")
        )
        title = f"{type(self).__name__}: {self._cohort.in_words(self.subgroups[0].headcount)}"
        note = "Some rows have notes: see summary()." if self.warnings else ""
        return title, f"{self.measure}, with 95% intervals", table, note

    def __repr__(self) -> str:
        return text.brief(*self._brief())

    def _repr_html_(self) -> str:
        return html.brief(*self._brief())
