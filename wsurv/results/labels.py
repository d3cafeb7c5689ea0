"""``labelled()``: the user's labels and colours, checked against the study that they are for."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pandas as pd

from wsurv.core.labels import Labels, level_names
from wsurv.core.notes import plain, warn
from wsurv.core.options import suggestion, suggests_keywords
from wsurv.core.public import Public
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError
from wsurv.inference.intervals.pairs import check_arm_names
from wsurv.inputs import data_columns, examples, label
from wsurv.rendering.figures.arms import arm_color, read_color, versus

Labelled = TypeVar("Labelled", bound="Labellable")


class Labellable(Public):
    """A model or its results. Labels are stored in its cohort, which tables and figures read."""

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
            Labels for the values of columns, as ``{"sex": {0: "Male", 1: "Female"}}``. Table 1
            follows their order, and of two levels shows the second.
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

        Returns
        -------
        model or results
            Of the same kind.

        Notes
        -----
        A file's own codebook can be passed as it is, as in ``labelled(meta.column_names_to_labels,
        levels=meta.variable_value_labels)`` with pyreadstat. Empty labels, and names or codes that
        the data lack, are passed over, with a warning if they look like a slip. Variables or
        levels that share a label get their name or code after it.

        Examples
        --------
        >>> import wsurv
        >>> score = wsurv.PropensityScore.from_formula(
        ...     "qsmk ~ sex + I(age**2)", wsurv.datasets.load_nhefs()
        ... ).labelled({"sex": "Sex", "age": "Age"}, levels={"sex": {0: "Male", 1: "Female"}})
        >>> list(score.fit().balance().index)
        ['Sex: Female', 'Age, squared']
        """
        cohort, old = self._cohort.unlabelled, self._cohort.labels
        columns = data_columns(cohort)
        names = [*columns, cohort.treatment_name, *getattr(cohort.confounders, "names", ())]
        named_levels = dict(old.levels)
        for name, given in _keyed("levels", levels, [*columns, cohort.treatment_name]).items():
            values = columns[name].dropna().unique() if name in columns else cohort.levels
            values = list(map(label, values))
            own = _texts(f"levels[{name!r}]", given, values, codes=True, may_lack=True)
            earlier = {x: text for x, text in named_levels.get(name, {}).items() if x not in own}
            if earlier or own:
                named_levels[name] = _told_apart(earlier | own, values)
        known_causes = getattr(cohort, "causes", ())
        named_variables = {**old.variables, **_texts("variables", variables, names)}
        labels = replace(
            old,
            variables=_told_apart(named_variables, names),
            levels=named_levels,
            arms={**old.arms, **_texts("arms", arms, cohort.levels, codes=True)},
            causes={**old.causes, **_texts("causes", causes, known_causes, codes=True)},
            outcome=old.outcome if outcome is None else _text("outcome", outcome),
            time=old.time if time is None else _unit(cohort, _text("time", time)),
        )
        shown = cohort.with_labels(labels)
        _check_distinct("causes", getattr(shown, "causes", ()))
        _check_distinct("arms", shown.levels)
        check_arm_names([level for level in shown.levels if level not in cohort.levels])
        if colors is not None:
            labels = replace(labels, colors={**old.colors, **_colors(colors, shown)})
        return self.with_labels(labels)


def in_words(results: Labelled) -> Labelled:
    """Return results whose terms and arms read as words, even where they have no labels."""
    return results.with_labels(replace(results._cohort.labels, in_words=True))


def share_labels(fits: list[Any]) -> list[Any]:
    """Give all fits the labels of the first that has any. Each keeps its own outcome's label."""
    cohorts = [fit.records[0].sample for fit in fits]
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


def comparison_names(cohort: Cohort) -> list[str]:
    """Name each comparison with the reference, as in "RHC vs No RHC" or "Blood group A vs O"."""
    name = arm_style(cohort)["treatment_name"]
    return [versus(name, cohort.levels, arm) for arm in range(1, cohort.n_arms)]


def _keyed(
    role: str, given: Any, known: Sequence[Hashable], *, codes: bool = False, may_lack: bool = False
) -> dict[Any, Any]:
    """Return the entries of `given` whose keys are `known`, with the keys as they stand there.

    Other keys are passed over, as a codebook has more than one study uses. If no key is known
    that is an error, unless the data `may_lack` them all.
    """
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        example = f"{{{known[0]!r}: ...}}" if len(known) else "{...}"
        message = f"{role} must be a dict, as in {example}, not {type(given).__name__}."
        raise DataError(message).coded("bad_label")
    found = {key: key for key in known}
    entries = {found[key]: value for key, value in given.items() if key in found}
    unknown = [key for key, _ in given.items() if key not in found]
    unnamed = [key for key in found if key not in entries]
    # Only text can be misspelt: 9 and 99 are different codes.
    slips = (suggestion(x, unnamed) if isinstance(x, str) else "" for x in unknown)
    key, hint = next(((x, y) for x, y in zip(unknown, slips, strict=True) if y), (None, ""))
    if unknown and not entries and (hint or not may_lack):
        choices = f" It can name: {examples(found, 8)}." if found else " There are none here."
        key = key or unknown[0]
        message = f"{role} names {key!r}, which this study does not have.{hint or choices}"
        raise DataError(message).coded("unknown_label")
    if hint:
        warn(plain("unknown_label", f"{role} names {key!r}, which this study does not have.{hint}"))
    elif codes and entries and 0 < len(unnamed) <= len(unknown):
        warn(
            plain(
                "unknown_label",
                f"{role} has labels for {examples(unknown)}, which the data lack, and none for "
                f"{examples(unnamed)}. Check that the labels are for the codes that the data have.",
            )
        )
    return entries


def _texts(role: str, given: Any, known: Sequence[Hashable], **options: bool) -> dict[Any, str]:
    """Return the labels in `given`, without the empty ones."""
    return {
        key: _text(f"{role}[{key!r}]", text)
        for key, text in _keyed(role, given, known, **options).items()
        if (text.strip() if isinstance(text, str) else pd.isna(text) is not True)
    }


def _told_apart(texts: Mapping[Any, str], keys: Iterable[Hashable]) -> dict[Any, str]:
    """Add the key in brackets to any label that two `keys` share, so that they stay distinct."""
    shown = Counter(str(texts.get(key, key)) for key in dict.fromkeys(keys))
    return {key: f"{text} ({key})" if shown[text] > 1 else text for key, text in texts.items()}


def _text(role: str, given: Any) -> str:
    if not isinstance(given, str) or not given.strip():
        raise DataError(f"{role} must be some text, but is {given!r}.").coded("bad_label")
    return given


def _check_distinct(what: str, shown: Iterable[Any]) -> None:
    names = pd.Index([str(x) for x in shown])
    if not names.is_unique:
        raise DataError(
            f"Two {what} would both be called {names[names.duplicated()][0]!r}. Labels merge "
            "nothing: give each its own."
        ).coded("name_clash")


def _unit(cohort: Cohort, unit: str) -> str:
    in_days = isinstance(cohort, Sample) and cohort.time_unit is not None
    if in_days and re.search(r"\b(second|minute|hour|week|month|year)s?\b", unit, re.I):
        raise DataError(
            f"time={unit!r} would mislabel these times: durations are counted in days. For "
            "another unit, pass the times as numbers in it."
        ).coded("bad_label")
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
            ).coded("bad_label")
        given = dict(zip(values, listed, strict=False))
    arms = dict(zip([*cohort.levels, *values], values * 2, strict=True))
    return {arms[x]: read_color(color) for x, color in _keyed("colors", given, list(arms)).items()}
