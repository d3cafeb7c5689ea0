"""How follow-up ended: in the event or not, or with competing risks in one of several causes."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Ints
from wsurv.core.notes import Note, warn
from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import Column, check_finite, decode, examples, label, quoted
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.levels import (
    Levels,
    check_missing_marks,
    find_levels,
    look_alikes,
    misspellings,
    odd_ones,
    slips_note,
)
from wsurv.inputs.columns.table import Rows

MOST_STATUSES = 20
# Codes apart from the others are suspect if together they have at most this share of the rows.
_RARE = 0.02
_CENSORING_NAME = re.compile(
    r"(?!(not?|non)[_. ])(\w*cnsr\w*|(\w+[_. ])?censor(ed|ing)?([_. ]\w+|\d+)?)", re.I
)


def is_binary(column: Column) -> bool:
    if column.kind != "number":
        return column.kind == "boolean"
    values = np.asarray(column.values)
    return bool(((values == 0) | (values == 1)).all())


def read_event(column: Column, times: str) -> Bools:
    """Read a decoded 0/1 event. `times` is what precedes it in ``Surv()``."""
    name = quoted(column.name)
    if is_binary(column):
        if _marks_censoring(column.name):
            _warn_of_inversion(column.name, times, (1,))
        return np.array(column.values, dtype=bool)
    labels = find_levels(column).labels
    shown = examples(odd_ones(labels) if len(labels) > 10 else labels, 10)
    problem = f"The event {column.name} must be 0/1 or boolean, but holds {shown}."
    if column.kind in ("date", "duration") or len(labels) > 10:
        raise DataError(
            f"{problem} Are time and event swapped? The order is Surv(time, event), and the event "
            "is 1 where it was seen and 0 where the subject was censored."
        )
    check_missing_marks(column.name, labels)
    choices = " or ".join(f"Surv({times}, {name} == {each!r})" for each in labels)
    several = ""
    if _marks_censoring(column.name) and 0 in labels:
        several = " In ADaM data, 0 is the event and the other values are reasons for censoring."
    elif len(labels) > 2:
        several = (
            f" For the risk of each kind of event, give Surv({times}, {name}) to "
            "CumulativeIncidence, with censored= set to the value that is no event. HazardRatio "
            "takes it too, with censored= and with cause= set to the event of interest."
        )
    raise DataError(
        f"{problem} Say which value is the event: {choices}. Every other value, a competing event "
        f"included, then counts as censoring.{several}"
    )


def _marks_censoring(name: str) -> bool:
    """Whether a column is named like ADaM's CNSR, which is 0 for the event."""
    return bool(_CENSORING_NAME.fullmatch(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)))


def _warn_of_inversion(name: str, times: str, codes: tuple[Any, ...]) -> None:
    """Warn that the `codes` of a column that seems to mark censoring are taken for events."""
    advice = "If 0 is the event, as the name suggests, write Surv({times}, {code} == 0). "
    if codes == (1,):
        finding = "{column}=1 is taken for the event."
        advice += "If 1 is, confirm it with {code} == 1."
    else:
        finding = "{column}=0 is taken for censoring, and {codes} for causes of events."
        advice += "If it is censoring, rename the column."
    values = {"column": name, "code": quoted(name), "times": times, "codes": examples(codes)}
    warn(Note("censoring_flag", finding, advice, **values))


def read_causes(
    column: Column, censored: Any, status: Expression, times: str
) -> tuple[Ints, tuple[Hashable, ...]]:
    """Return each subject's cause, with 0 for the `censored` values, and the causes' labels."""
    name, kind, levels = column.name, column.decoded().kind, find_levels(column)
    labels = levels.labels
    if kind in ("date", "duration") or len(labels) > MOST_STATUSES:
        raise DataError(
            f"The status {name} must say how follow-up ended, in at most {MOST_STATUSES} values, "
            f"but holds {len(labels):,} different ones: {examples(labels)}. Are time and "
            "status swapped? The status comes last. Otherwise, merge rare causes."
        )
    if kind == "number":
        check_finite(np.array(labels, dtype=np.float64), name)
    marks = _censoring_marks(censored)
    causes = tuple(each for each in labels if each not in marks)
    check_missing_marks(name, causes, "give it another label, or name it in censored=")
    if alike := look_alikes(name, labels):
        raise DataError(f"The status {alike}")
    for mark in marks:
        if mark not in labels and not _occurs_elsewhere(mark, status):
            _check_absent(mark, name, kind, labels)
    if not causes:
        raise DataError(
            f"The status {name} holds only {examples(labels)}, which censored= names, so there "
            "is no event in the rows used. Check the column, censored= and subset=."
        )
    if 0 in marks and 0 in labels and _marks_censoring(status.whole_column or ""):
        _warn_of_inversion(status.whole_column or name, times, causes)
    cause = levels.among(causes) + 1
    _warn_of_slips(levels, cause)
    return cause, causes


def _warn_of_slips(levels: Levels, outcome: Ints | Bools) -> None:
    """Warn of values of a status that seem mistyped, if that changes the rows' `outcome`."""
    of_level = np.zeros(len(levels.labels), dtype=np.intp)
    of_level[levels.codes] = outcome
    taken = dict(zip(levels.labels, of_level, strict=True))
    if slips := {x: y for x, y in misspellings(levels).items() if taken[x] != taken[y]}:
        warn(slips_note(levels, slips, "status", "a different outcome"))
    if strays := [x for x in _stray_codes(levels) if taken[x] and outcome.dtype != bool]:
        finding = "The status {column} has rare codes apart from its others: {codes}."
        advice = "Each is taken for a cause. Correct any that is mistyped or stands for unknown."
        warn(Note("stray_status", finding, advice, column=levels.name, codes=examples(strays)))


def _stray_codes(levels: Levels) -> list[Any]:
    """Return rare numbers such as -1, 1.5 or 99 beside codes that count up from 0 or 1."""
    labels = levels.labels
    if 1 not in labels or not all(isinstance(x, int | float) for x in labels):
        return []
    highest = 1
    while highest + 1 in labels or highest + 2 in labels:
        highest += 1
    others = [x for x in labels if x not in range(highest + 1)]
    sizes = levels.sizes() if others else {}
    return others if sum(sizes[x] for x in others) <= _RARE * len(levels.codes) else []


def _censoring_marks(censored: Any) -> list[Any]:
    if censored is None:
        return []
    given = list(censored) if pd.api.types.is_list_like(censored) else [censored]
    if not all(pd.api.types.is_scalar(each) and not pd.isna(each) for each in given):
        raise DataError(
            f"censored={censored!r} must be a value of the status, or a list of them. A missing "
            "status drops its row: if it means censored, fill it in first, as with fillna(0)."
        )
    return [label(decode(each)) for each in given]


def _occurs_elsewhere(mark: Any, status: Expression) -> bool:
    """Whether the rows that are left out, or the unused categories, have this status."""
    if status.code is not None:
        return False
    (column,) = status.inputs.values()
    if column.kind == "category":
        return mark in list(column.values.categories)
    present = np.delete(np.asarray(column.values), column.missing)
    return mark in pd.unique(present).tolist()


def _check_absent(mark: Any, name: str, kind: str, labels: tuple[Any, ...]) -> None:
    """Judge a ``censored=`` value that nobody has. Only a 0 beside other codes is plausible."""
    problem = (
        f"censored={mark!r} does not occur in the status {name}, which holds "
        f"{examples(labels, MOST_STATUSES)}."
    )
    advice = (
        "Set censored= to the value that is no event, as it is written here. If nobody is "
        "censored, confirm it with censored=None."
    )
    if mark != 0 or kind == "text":
        raise DataError(f"{problem} {advice}")
    if set(labels) == {1, 2}:
        raise DataError(f"{problem} These may be two causes, or censoring and one. {advice}")
    if labels != (1,):
        warn(f"{problem} Each is taken for a cause. Is one of them censoring? {advice}")


def hidden_events(event: Expression, rows: Rows, happened: Bools) -> list[str]:
    """Say so if an event such as ``status == 2`` counts several values as censoring."""
    if not event.comparisons or len(event.columns) != 1:
        return []
    column = rows.of(next(iter(event.inputs.values())))
    levels = find_levels(column)
    if len(levels.labels) > MOST_STATUSES:
        return []
    _warn_of_slips(levels, happened)
    if _marks_censoring(column.name):
        return []
    others = [levels.labels[code] for code in np.unique(levels.codes[~happened])]
    note = (
        f"The event {event.name} counts {len(others)} values of {column.name} as censoring: "
        f"{examples(others, MOST_STATUSES)}. If one is a competing event, a hazard ratio is "
        "cause-specific, and one minus survival overstates the risk. For the risk, give "
        f"{column.name} as it stands to CumulativeIncidence."
    )
    return [note] if len(others) > 1 else []
