"""The outcome of a check, and the table of ``diagnostics()``."""

import textwrap
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from enum import Enum, auto

import numpy as np
import pandas as pd

from wsurv.core.notes import Names, Note, distinct
from wsurv.estimators.variances import Variance

# The significance level of the checks that are tests.
LEVEL = 0.05
# What the value of each check is, unless it is a p-value. "{subjects}" becomes the cohort's word.
STATISTICS = {
    "positivity": "share beyond an arm's range",
    "means": "standardised difference",
    "distributions": "gap between the arms' shares",
    "largest weight": "share of its arm's weight",
    "effective size": "effective {subjects}",
    "subjects": "{subjects}",
    "events beyond overlap": "share of an arm's events",
    "effective at risk": "effective number at risk",
    "late events": "effective share of the events",
    "stopping determined": "share who {stopped} where almost all did",
    "lapses": "models with an assumed timing",
    "mean weight": "factor by which it differs from 1",
    "balance by period": "standardised difference beyond chance",
    "follow-up balance": "standardised difference",
    "starters": "effective people who start in a row",
    "balance as grace ends": "standardised difference",
    "leverage": "mean leverage",
    "variance": "effective {subjects}",
    "events": "effective events",
    "clusters": "clusters",
    "degrees of freedom": "degrees of freedom",
    "missed confounding": "bias in standard errors",
}


class Assumption(Enum):
    """What a check may test about follow-up: that this is unrelated to prognosis."""

    CENSORING = auto()
    ENTRY = auto()


@dataclass(frozen=True, eq=False)
class Check:
    """One check in one place, such as an arm or a term. `value` is NaN if it cannot be made."""

    name: str
    value: float
    threshold: float
    where: Note | None = None
    # What is wrong and what to do if the check fails, or why it cannot be made.
    advice: Note | None = None
    # Whether `threshold` is the least value that passes, and not the largest.
    least: bool = False
    _: KW_ONLY
    is_pvalue: bool = False
    assumption: Assumption | None = None
    # Whether it holds only because the data have nothing to test, as when nobody is censored.
    nothing_to_test: bool = False
    # What the value is, where that differs from its entry in `STATISTICS`.
    described: str = ""

    @property
    def statistic(self) -> str:
        if self.is_pvalue:
            return "P value"
        return self.described or STATISTICS.get(self.name, self.name)

    @property
    def room(self) -> float:
        """How far the value is on the passing side of its threshold."""
        return self.value - self.threshold if self.least else self.threshold - self.value

    @property
    def fails(self) -> bool:
        return bool(self.room < 0)

    @property
    def holds(self) -> bool | None:
        """None if the check could not be made."""
        return None if np.isnan(self.room) else not self.fails

    @property
    def has_threshold(self) -> bool:
        """False where the method allows for what is measured, so that any value passes."""
        return self.threshold != (0 if self.least else 1)

    @property
    def meaning(self) -> str:
        """Say what the value is, and on which side of the column ``limit`` it should lie."""
        if self.nothing_to_test:
            return "nothing to test"
        if not self.has_threshold:
            return f"{self.statistic}; any passes"
        return f"{self.statistic} {'>=' if self.least else '<='} limit"


def in_arm(arm: int) -> Note:
    return Note("arm", "{arm:arm}", arm=arm)


def in_arms(arm: int, other: int) -> Note:
    return Note("arms", "{arm:arm} and {other:arm}", arm=arm, other=other)


def in_term(term: str) -> Note:
    return Note("term", "{term:term}", term=term)


def in_variance(variance: Variance) -> Note:
    return Note("variance", "{variance.name}", variance=variance)


def failures(checks: Iterable[Check]) -> list[Note]:
    """Return the advice of the checks that fail, once for each kind and place."""
    return distinct(check.advice for check in checks if check.fails and check.advice)


def worst_of_each(checks: Iterable[Check]) -> list[tuple[Check, list[Note]]]:
    """Return each kind of check where it does worst, with the advice of all its places."""
    kinds: dict[str, list[Check]] = {}
    for check in checks:
        kinds.setdefault(check.name, []).append(check)
    rows = []
    for found in kinds.values():
        # A check that could not be made ranks after a failure, and before any success.
        worst = min(found, key=lambda x: ([False, None, True].index(x.holds), x.room))
        advice = [x.advice for x in found if not x.holds and x.holds is worst.holds and x.advice]
        rows.append((worst, distinct(advice)))
    return rows


class DiagnosticsTable(pd.DataFrame):
    """A DataFrame that shows its advice in full, where pandas would cut it off."""

    @property
    def _constructor(self) -> type["DiagnosticsTable"]:
        return DiagnosticsTable

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return str(pd.DataFrame(self).to_html())

    def __repr__(self) -> str:
        table = pd.DataFrame(self)
        if "advice" not in table:
            return repr(table)
        advice = [textwrap.fill(f"{x}: {text}", 88) for x, text in table["advice"].items() if text]
        rows = table.drop(columns="advice").to_string(float_format="{:.5g}".format)
        return "\n\n".join([rows, *advice])


def check_table(checks: Iterable[Check], names: Names) -> pd.DataFrame:
    """Return a row for each kind of check, from the place where it does worst."""
    rows = {}
    for worst, notes in worst_of_each(checks):
        where = worst.where.text(names) if worst.where else ""
        advice = " ".join(note.text(names) for note in notes)
        meaning = worst.meaning.format_map(names.words)
        rows[worst.name] = (worst.value, worst.threshold, worst.holds, where, advice, meaning)
    columns = ["value", "limit", "holds", "where", "advice", "meaning"]
    frame = DiagnosticsTable(list(rows.values()), pd.Index(list(rows), name="check"), columns)
    return frame.astype({"value": float, "limit": float, "holds": "boolean"})
