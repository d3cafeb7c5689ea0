"""The arms: which levels the treatment has, and which of them is the reference."""

import difflib
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from wsurv.core.notes import warn
from wsurv.core.options import suggestion
from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import Column, check_finite, decode, examples, label
from wsurv.inputs.columns.levels import Levels, check_missing_marks, find_levels, fold, look_alikes

MOST_ARMS = 20
# Among several arms, one with fewer subjects is taken for a stray value if another is large.
_FEWEST, _LARGE = 5, 50


def read_treatment(column: Column, treated: Any, reference: Any) -> dict[str, Any]:
    """Return the fields ``arm``, ``levels`` and ``treated`` of a cohort."""
    levels = _arm_levels(column)
    name, labels = levels.name, levels.labels
    first, named = _position(levels, "reference", reference), _position(levels, "treated", treated)
    if len(labels) > 2:
        _check_strays(levels)
        if first is None:
            raise DataError(
                f"The treatment {name} has {len(labels)} levels ({examples(labels, MOST_ARMS)}). "
                "To compare them all, name the one that the others are compared with: "
                f"{_choices('reference', labels)}. To compare two, keep their rows with subset=."
            )
    elif first is not None and first == named:
        raise DataError(
            f"treated= and reference= both name {labels[first]!r}, but {name} has two levels "
            f"({examples(labels)}). Give only one of the two options."
        )
    elif first is None:
        if named is None and set(labels) != {0, 1}:
            raise DataError(
                f"The treatment {name} has the levels {examples(labels)}. Say which is the "
                f"treated one: {_choices('treated', labels)}."
            )
        first = labels.index(0) if named is None else 1 - named
    order = [first, *(j for j in range(len(labels)) if j != first)]
    treated_arm = None if named is None else order.index(named)
    return {
        "arm": np.argsort(order)[levels.codes],
        "levels": tuple(labels[j] for j in order),
        "treated": 1 if len(labels) == 2 else treated_arm,
    }


def _arm_levels(given: Column) -> Levels:
    """Return the levels, in the order of any categories, if they can be arms."""
    name, column = given.name, given.decoded()
    if column.kind in ("date", "duration"):
        raise DataError(f"The treatment {name} must label the arms, but holds {column.kind}s.")
    if column.kind == "number":
        check_finite(np.asarray(column.values), name)
    levels = find_levels(column)
    labels = levels.labels
    if len(labels) > MOST_ARMS:
        raise DataError(
            f"The treatment {name} has {len(labels):,} levels ({examples(labels)}), and at most "
            f"{MOST_ARMS} arms can be compared. Is it the right column? Group a dose with pd.cut, "
            "merge rare treatments, or keep a few of them with subset=."
        )
    if alike := look_alikes(name, labels):
        raise DataError(f"The treatment {alike}")
    check_missing_marks(name, labels)
    if len(labels) == 1:
        raise DataError(
            f"The treatment {name} has only one arm, {labels[0]!r}, in the {len(levels.codes):,} "
            "rows used. Two arms are needed: check the column, subset= and any dropped rows."
        )
    if given.kind != "category":
        return levels
    category = np.empty(len(labels), dtype=np.intp)
    category[levels.codes] = given.values.codes
    return levels.ordered(np.argsort(category))


def _position(levels: Levels, option: str, value: Any) -> int | None:
    if value is None:
        return None
    value = label(decode(value))
    if not isinstance(value, Hashable) or value not in set(levels.labels):
        raise DataError(
            f"{option}={value!r} is not a level of {levels.name}, which has "
            f"{examples(levels.labels, MOST_ARMS)}.{suggestion(value, levels.labels)}"
        )
    return levels.labels.index(value)


def _choices(option: str, labels: tuple[Any, ...]) -> str:
    return " or ".join(f"{option}={each!r}" for each in labels)


def _check_strays(levels: Levels) -> None:
    """Keep typing slips and stray codes from becoming arms."""
    name = levels.name
    sizes = dict(zip(levels.labels, np.bincount(levels.codes).tolist(), strict=True))
    slips = {
        rare: common
        for common in sorted(sizes, key=lambda x: sizes[x])
        for rare in sizes
        if sizes[rare] * 5 <= sizes[common] and _misspells(rare, common)
    }
    few = [x for x in sizes if sizes[x] < _FEWEST and (x in slips or max(sizes.values()) >= _LARGE)]
    messages = []
    if slips:
        pairs = (f"{x!r} ({sizes[x]:,} of the rows) resembles {y!r}" for x, y in slips.items())
        messages.append(
            f"In the treatment {name}, {', and '.join(pairs)}. If that is a typing slip, correct "
            f"it with data[{name!r}].replace({slips!r})."
        )
    if few:
        counts = ", ".join(f"{x!r} has {sizes[x]}" for x in few)
        messages.append(
            f"An arm of {name} needs at least {_FEWEST} subjects, but {counts}. Merge such a level "
            f"with another, or leave it out with subset=~data[{name!r}].isin({few!r})."
        )
        raise DataError(" ".join(messages))
    if slips:
        warn(f"{messages[0]} As it stands, it is an arm of its own.")


def _misspells(one: Any, other: Any) -> bool:
    """Whether two labels are nearly the same word, unlike "10 mg" and "20 mg" or "Arm A" and B."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return False
    marks = [re.findall(r"\d+|(?<![^\W_])[^\W_]{1,3}(?![^\W_])", x.lower()) for x in (one, other)]
    one, other = fold(one), fold(other)
    shared = sum(x.size for x in difflib.SequenceMatcher(None, one, other).get_matching_blocks())
    differing = max(len(one), len(other)) - shared
    return marks[0] == marks[1] and differing <= min(2, shared / 3)
