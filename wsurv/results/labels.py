"""``labelled()``: the user's labels and colours, checked against the study that they are for."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from wsurv.core.labels import Labels
from wsurv.core.options import suggestion, suggests_keywords
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.source import named_rows
from wsurv.inputs.columns.dtypes import examples, label
from wsurv.reporting.figures.arms import arm_color, read_color
from wsurv.reporting.formats import level_names
from wsurv.results.intervals.pairs import check_arm_names


class Labellable:
    """A model or its results. The labels live in its cohort, which every table and figure reads."""

    if TYPE_CHECKING:

        @property
        def _cohort(self) -> Cohort: ...

    def with_labels(self, labels: Labels) -> Self:
        """Return a copy with `labels` that are already checked, such as those of another fit.

        :meta private:
        """
        raise NotImplementedError

    @suggests_keywords
    def labelled(
        self,
        variables: Mapping[str, str] | None = None,
        *,
        levels: Mapping[str, Mapping[Any, str]] | None = None,
        arms: Mapping[Any, str] | None = None,
        causes: Mapping[Any, str] | None = None,
        outcome: str | None = None,
        time: str | None = None,
        colors: Mapping[Any, Any] | Sequence[Any] | None = None,
    ) -> Self:
        """Return a copy whose tables and figures use your own words and colours.

        Nothing is fitted again. A second call adds to the labels of the first.

        Parameters
        ----------
        variables : dict, optional
            Labels for columns of the data or for whole terms, as ``{"wt71": "Weight, kg"}``.
        levels : dict of dicts, optional
            Labels for the values of columns, as ``{"sex": {0: "Male", 1: "Female"}}``.
        arms, causes : dict, optional
            Labels for the values of the treatment, and for the causes of competing events.
            They replace those values in every table.
        outcome : str, optional
            What to call the outcome in place of ``Surv(...)``.
        time : str, optional
            The unit of time, as ``"months"``. It converts nothing.
        colors : dict or list, optional
            Matplotlib colours by arm, or in the arms' order with the reference first. Figures
            that show no arms use the first two.
        """
        cohort, old = self._cohort.unlabelled, self._cohort.labels
        columns = _columns(cohort)
        names = [*columns, cohort.treatment_name, *getattr(cohort.confounders, "names", ())]
        named_levels = dict(old.levels)
        for name, given in _keyed("levels", levels, [*columns, cohort.treatment_name]).items():
            values = columns[name].dropna().unique() if name in columns else cohort.levels
            own = _texts(f"levels[{name!r}]", given, list(map(label, values)))
            named_levels[name] = {**named_levels.get(name, {}), **own}
            _check_distinct(f"levels of {name}", [named_levels[name].get(x, x) for x in values])
        labels = Labels(
            variables={**old.variables, **_texts("variables", variables, names)},
            levels=named_levels,
            arms={**old.arms, **_texts("arms", arms, cohort.levels)},
            causes={**old.causes, **_texts("causes", causes, getattr(cohort, "causes", ()))},
            colors=old.colors,
            outcome=old.outcome if outcome is None else _text("outcome", outcome),
            time=old.time if time is None else _unit(cohort, _text("time", time)),
        )
        shown = cohort.with_labels(labels)
        _check_distinct("variables", [labels.variable(x) for x in dict.fromkeys(names)])
        _check_distinct("causes", getattr(shown, "causes", ()))
        _check_distinct("arms", shown.levels)
        check_arm_names([level for level in shown.levels if level not in cohort.levels])
        if colors is not None:
            labels = replace(labels, colors={**old.colors, **_colors(colors, shown)})
        return self.with_labels(labels)


def share_labels(fits: list[Any]) -> list[Any]:
    """Lend the labels of the first fit that has any to the others. Each keeps its outcome's."""
    cohorts = [fit.record.sample for fit in fits]
    shared = next((cohort.labels for cohort in cohorts if cohort.labels != Labels()), None)
    if shared is None:
        return fits
    outcomes = [getattr(cohort.unlabelled, "outcome_name", None) for cohort in cohorts]
    own = [cohort.labels.outcome for cohort in cohorts]
    named = {name: label for name, label in zip(outcomes, own, strict=True) if label}
    return [
        fit.with_labels(replace(shared, outcome=label or named.get(name)))
        for fit, name, label in zip(fits, outcomes, own, strict=True)
    ]


def arm_colors(cohort: Cohort) -> tuple[str, ...]:
    """Return each arm's colour: the user's, or else the usual one."""
    own = cohort.labels.colors
    return tuple(own.get(x, arm_color(arm)) for arm, x in enumerate(cohort.unlabelled.levels))


def arm_style(cohort: Cohort) -> dict[str, Any]:
    """Return the arguments by which a figure names and colours the arms."""
    name = "" if cohort.arms_are_labelled else cohort.treatment_name
    return {"levels": cohort.levels, "treatment_name": name, "colors": arm_colors(cohort)}


def arm_names(cohort: Cohort) -> list[str]:
    """Name the arms for a reader, as the figures do: "RHC", "Blood group O" or "qsmk = 1"."""
    return level_names(arm_style(cohort)["treatment_name"], cohort.levels)


def _columns(cohort: Cohort) -> dict[str, pd.Series]:
    frame = None if cohort.source is None else named_rows(cohort).table.frame
    return {} if frame is None else {str(name): values for name, values in frame.items()}


def _keyed(role: str, given: Any, known: Sequence[Hashable]) -> dict[Any, Any]:
    """Return the mapping `given` with its keys as they stand in `known`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        example = f"{{{known[0]!r}: ...}}" if len(known) else "{...}"
        raise DataError(f"{role} must be a dict, as in {example}, not {type(given).__name__}.")
    found = {key: key for key in known}
    for key in given.keys():  # noqa: SIM118 (a Series iterates over its values)
        if key not in found:
            choices = f" It can name: {examples(found, 8)}." if found else " There are none here."
            raise DataError(
                f"{role} names {key!r}, which this study does not have."
                f"{suggestion(key, found) or choices}"
            )
    return {found[key]: value for key, value in given.items()}


def _texts(role: str, given: Any, known: Sequence[Hashable]) -> dict[Any, str]:
    return {x: _text(f"{role}[{x!r}]", text) for x, text in _keyed(role, given, known).items()}


def _text(role: str, given: Any) -> str:
    if not isinstance(given, str) or not given.strip():
        raise DataError(f"{role} must be some text, but is {given!r}.")
    return given


def _check_distinct(what: str, shown: Iterable[Any]) -> None:
    names = pd.Index([str(x) for x in shown])
    if not names.is_unique:
        raise DataError(
            f"Two {what} would both be called {names[names.duplicated()][0]!r}. Labels merge "
            "nothing: give each its own."
        )


def _unit(cohort: Cohort, unit: str) -> str:
    in_days = isinstance(cohort, Sample) and cohort.time_unit is not None
    if in_days and re.search(r"\b(second|minute|hour|week|month|year)s?\b", unit, re.I):
        raise DataError(
            f"time={unit!r} would mislabel these times: durations are counted in days. For "
            "another unit, pass the times as numbers in it."
        )
    return unit


def _colors(given: Any, cohort: Cohort) -> dict[Hashable, str]:
    """Return colours by the arms' values in the data. They may be given by label too."""
    values = cohort.unlabelled.levels
    if not isinstance(given, Mapping | pd.Series):
        listed = list(given) if pd.api.types.is_list_like(given) else []
        if len(listed) < len(values):
            raise DataError(
                f"colors must be a dict by arm, or a list of {len(values)} colours with the "
                f"reference's first, but is {given!r}."
            )
        given = dict(zip(values, listed, strict=False))
    arms = dict(zip([*cohort.levels, *values], values * 2, strict=True))
    return {arms[x]: read_color(color) for x, color in _keyed("colors", given, list(arms)).items()}
