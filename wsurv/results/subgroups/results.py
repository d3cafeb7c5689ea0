"""The results of ``model.subgroups``."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from wsurv.core.labels import Labels
from wsurv.core.options import fraction
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError, listing
from wsurv.reporting import figures
from wsurv.reporting.labels import plain
from wsurv.reporting.summary import Summary
from wsurv.reporting.writers import html, text
from wsurv.results.intervals import inference
from wsurv.results.intervals.pairs import Pairs
from wsurv.results.labels import Labellable, arm_style
from wsurv.results.outcome import OutcomeResults
from wsurv.results.subgroups.interaction import Estimated, interaction_test
from wsurv.results.subgroups.levels import MISSING, Level
from wsurv.results.subgroups.measures import Measure
from wsurv.results.wording import ALLOWS_FOR, confidence, when

_VALUES = ("estimate", "se", "lower", "upper", "pvalue")
_OVERALL = "Overall"


class SubgroupResults(Labellable):
    """The effect of treatment within each level of one variable or several.

    Notes
    -----
    Each level has its own weights, so its estimate is of that level's target population. A ratio
    has its ``se`` on the log scale. With several arms, each is compared with the reference.
    """

    def __init__(
        self, sample: Sample, measure: Measure, whole: Level, levels: Mapping[str, Sequence[Level]]
    ) -> None:
        self._sample, self._measure, self._whole, self._levels = sample, measure, whole, levels

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_effects", "_overall")}

    @property
    def _cohort(self) -> Sample:
        return self._sample

    def with_labels(self, labels: Labels) -> Self:
        def labelled(level: Level) -> Level:
            return replace(level, results=level.results and level.results.with_labels(labels))

        levels = {name: list(map(labelled, own)) for name, own in self._levels.items()}
        return type(self)(
            self._sample.with_labels(labels), self._measure, labelled(self._whole), levels
        )

    def _estimated(self, level: Level) -> Estimated:
        effect = self._measure.read(level.results, self._sample) if level.results else None
        return Estimated(self._sample, level, effect)

    @cached_property
    def _overall(self) -> Estimated:
        return self._estimated(self._whole)

    @cached_property
    def _effects(self) -> dict[str, list[Estimated]]:
        return {name: list(map(self._estimated, own)) for name, own in self._levels.items()}

    def _named(self) -> Iterator[tuple[str, Any, Estimated]]:
        """Yield each level with its variable and value, as they are shown."""
        labels = self._sample.labels
        for name, levels in self._effects.items():
            for one in levels:
                yield labels.variable(name), labels.level(name, one.level.value), one

    @property
    def measure(self) -> str:
        """What ``estimate`` is, such as "Hazard ratio"."""
        return self._measure.name(self._sample)

    @property
    def overall(self) -> OutcomeResults | None:
        """The same fit on everyone; None if it has no solution."""
        return self._whole.results

    @property
    def fits(self) -> dict[tuple[str, Hashable], OutcomeResults]:
        """The results of each level that has any, by its variable and value in the data."""
        return {
            (name, level.value): level.results
            for name, levels in self._levels.items()
            for level in levels
            if level.results is not None
        }

    def table(self, alpha: float = 0.05, *, overall: bool = False) -> pd.DataFrame:
        """Return a row for each ``variable`` and ``level``, and for any ``arm`` and ``time``.

        Parameters
        ----------
        alpha : float
        overall : bool
            Whether the fit on everyone comes first, as the variable "Overall".

        Returns
        -------
        DataFrame
            ``subjects`` and ``events`` are plain counts of all arms; for risks, events count up
            to ``time``. ``pvalue`` is of no effect within the level: to compare levels, see
            `interaction_test`. ``note`` holds the level's warnings, or why it has no estimate.
        """
        fraction("alpha", alpha)
        named = [*[(_OVERALL, "", self._overall)] * bool(overall), *self._named()]
        keys, times = Pairs.of(self._sample).keys, self._measure.times
        shape = self._sample.n_arms - 1, self._measure.n_times
        size = shape[0] * shape[1]
        variables, values, levels = zip(*named, strict=True)
        columns: dict[str, Any] = {
            "variable": np.repeat(np.array(variables, dtype=object), size),
            "level": np.repeat(np.fromiter(values, object), size),
        }
        for name, arms in keys.items():
            columns[name] = [arm for arm in arms for _ in range(shape[1])] * len(named)
        if times is not None:
            columns["time"] = np.tile(times, shape[0] * len(named))
        columns["subjects"] = np.repeat([len(x.level.rows) for x in levels], size)
        events = [self._measure.events(self._sample, x.level.rows) for x in levels]
        columns["events"] = np.tile(events, shape[0]).ravel()
        unknown = dict.fromkeys(_VALUES, np.full(shape, np.nan))
        parts = [unknown if x.effect is None else x.effect.columns(alpha) for x in levels]
        found = {name: np.concatenate([x[name].ravel() for x in parts]) for name in _VALUES}
        columns |= inference.exponentiated(found) if self._measure.is_ratio else found
        columns["note"] = np.repeat(np.array([" ".join(_notes(x)) for x in levels], object), size)
        return pd.DataFrame(columns).rename_axis(
            columns=self.measure.lower()[:1] + self.measure[1:]
        )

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
        distribution. No allowance is made for testing several variables.
        """
        labels, times, rows = self._sample.labels, self._measure.times, []
        for name, levels in self._effects.items():
            for time in range(self._measure.n_times):
                objections = [(x, x.objection(time)) for x in levels]
                test = interaction_test([x for x, why in objections if not why], time)
                left_out = [
                    plain(labels.level(name, x.level.value)) + f" ({why})" * (not _is_missing(x))
                    for x, why in objections
                    if why
                ]
                found = (test.statistic, test.df, test.pvalue) if test else (np.nan, 0, np.nan)
                at = () if times is None else (times[time],)
                rows.append((labels.variable(name), *at, *found, "; ".join(left_out)))
        keys = ["variable", *["time"] * (times is not None)]
        return pd.DataFrame(rows, columns=[*keys, "statistic", "df", "pvalue", "left_out"])

    @property
    def warnings(self) -> list[str]:
        """One warning that sums up the notes of `table`, or none."""
        named = [(f"{name}={plain(value)}", one) for name, value, one in self._named()]
        levels = [(name, one) for name, one in named if not _is_missing(one)]
        failed = tuple(name for name, one in levels if one.effect is None)
        noted = tuple(name for name, one in levels if one.effect is not None and _notes(one))
        missing = tuple(
            f"{name} ({len(one.level.rows):,})"
            for name, _, one in self._named()
            if _is_missing(one)
        )
        parts = [
            f"{len(names)} of {len(levels)} subgroups {what}: {listing(names, 5)}."
            for names, what in ((failed, "could not be estimated"), (noted, "came with warnings"))
            if names
        ]
        if missing:
            parts.append(f"Subjects are in no level where a value is missing: {listing(missing)}.")
        if _notes(self._overall):
            outcome = "failed" if self.overall is None else "came with warnings"
            parts.append(f"The fit on everyone {outcome}.")
        advice = "Read summary(), or the column note of table(overall=True)."
        return [" ".join([*parts, advice])] if parts else []

    @property
    def notes(self) -> list[str]:
        """What was done, in sentences."""
        fits = list(self.fits.values())
        if not fits:
            return []
        methods = pd.Series([x.method for x in fits]).value_counts()
        used = ", ".join(f"{name} in {count}" for name, count in methods.items())
        weights = "The weights were fitted again within each level"
        if fits[0].propensity is None:
            weights = "No weights were fitted: each level is analysed as the whole cohort is"
        scale = "log " * self._measure.is_ratio + self._measure.kind.replace("_", " ")
        shared = " and allows for clusters that span levels" * (self._sample.cluster is not None)
        return [
            f"{weights} ({used} of {len(fits)} levels).",
            f"Standard errors {ALLOWS_FOR[fits[0].cov_type]}",
            f"The test of interaction is a Wald test of an equal {scale} in all levels{shared}. "
            "P-values do not allow for the number of variables.",
        ]

    def _indexed(self, table: pd.DataFrame) -> pd.DataFrame:
        keys = [name for name in ("variable", "level", "arm", "time") if name in table]
        if "level" in table:
            table = table.assign(level=[plain(x) for x in table["level"]])
        return table.set_index(keys).rename_axis(columns=None)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Describe the subgroups and the tests, with every level's notes in full."""
        sample, tests = self._sample, self.interaction_test()
        arm = ("Treated", sample.label(1)) if sample.n_arms == 2 else ("Reference", sample.label(0))
        facts = [("Outcome", sample.outcome_name), arm, ("Subjects", f"{sample.nobs:,}")]
        for fit in list(self.fits.values())[:1]:
            facts += [("Estimand", fit.estimand.upper())] if fit.estimand else []
            facts.append(("Covariance type", fit.cov_type))
        if not any(tests["left_out"]):
            tests = tests.drop(columns="left_out")
        table = self.table(alpha, overall=True).drop(columns=["se", "pvalue", "note"])
        named = [(f"{name}={plain(value)}", one) for name, value, one in self._named()]
        notes = [
            f"{name}: {' '.join(_notes(one))}"
            for name, one in [(_OVERALL, self._overall), *named]
            if _notes(one)
        ]
        tables = [self._indexed(table), self._indexed(tests)]
        captions = [
            f"{self.measure}, with {confidence(alpha)} intervals",
            "Tests of interaction",
        ]
        return Summary("Subgroups", facts, tables, captions, [*self.notes, *notes])

    def plot(self, alpha: float = 0.05, *, time: Any = None, ax: Any = None) -> Any:
        """Draw a forest plot with the counts and the tests of interaction on `ax`, and return it.

        Of several times, `time` names the one to draw. The default is the last.
        """
        table, tests = self.table(alpha, overall=True), self.interaction_test()
        times, label, ratio = self._measure.times, self.measure, self._measure.is_ratio
        if time is not None and (times is None or time not in times.tolist()):
            known = "none" if times is None else listing(tuple(f"{x:g}" for x in times))
            raise DataError(f"time={time!r} is not one of the times of these subgroups: {known}.")
        if times is not None:
            time = times[-1] if time is None else time
            table, tests = table[table["time"] == time], tests[tests["time"] == time]
            label += f" at {when(time, self._sample.unit)}"
        if self._sample.n_arms == 2:
            label += f", {self._sample.label(1)} vs {plain(self._sample.levels[0])}"
        n_overall = self._sample.n_arms - 1
        return figures.subgroups(
            table.iloc[:n_overall],
            table.iloc[n_overall:],
            dict(zip(tests["variable"], tests["pvalue"], strict=True)),
            value_label=label,
            interval_label=f"Estimate ({confidence(alpha)} CI)",
            log=ratio,
            **arm_style(self._sample),
            ax=ax,
        )

    def _brief(self) -> tuple[str, str, pd.DataFrame, str]:
        table = self._indexed(self.table().drop(columns=["se", "pvalue", "note"]))
        title = f"SubgroupResults: {self._sample.nobs:,} subjects"
        note = "Some rows have notes: see summary()." * bool(self.warnings)
        return title, f"{self.measure}, with 95% intervals", table, note

    def __repr__(self) -> str:
        return text.brief(*self._brief())

    def _repr_html_(self) -> str:
        return html.brief(*self._brief())


def _notes(one: Estimated) -> tuple[str, ...]:
    return (*one.level.notes, *(one.effect.notes if one.effect else ()))


def _is_missing(one: Estimated) -> bool:
    return one.effect is None and bool(one.level.value == MISSING)
