"""Combine counts, descriptive tables and notes over imputations. One fit's are left unchanged."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.notes import Note
from wsurv.inference.checks import Check, worst_of_each


def mean_counts(counts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Average counts by name. A name that some lack counts as 0 there."""
    # Take the order of the keys from the longest mapping, since shorter ones lack some.
    keys = dict.fromkeys(key for own in sorted(counts, key=len, reverse=True) for key in own)
    return {key: mean_count(own.get(key, 0) for own in counts) for key in keys}


def mean_count(counts: Iterable[Any]) -> int:
    """Return the rounded mean of a count over imputations, which every table and text shows."""
    return round(float(np.mean(list(counts))))


def averaged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Average the numbers of like tables. A term that some lack is averaged over the others."""
    first = tables[0]
    if len(tables) == 1:
        return first
    keys = [name for name in ("arm", "reference", "time") if name in first]
    numbers = [name for name in first if name not in keys]
    if all(table.index.equals(first.index) for table in tables):
        stack = np.array([table[numbers].to_numpy(float) for table in tables])
        means = zip(numbers, stack.mean(axis=0).T, (stack != stack[0]).any(axis=0).T, strict=True)
        result = first.copy()
        for name, mean, varies in means:
            if varies.any():
                is_count = pd.api.types.is_integer_dtype(first[name])
                result[name] = mean.round().astype(int) if is_count else mean
        return result
    groups = pd.concat(tables).groupby([first.index.name, *keys], sort=False)
    return groups.mean().reset_index(keys) if keys else groups.mean()


def merged_notes(by_fit: Sequence[Iterable[Note]]) -> list[Note]:
    """Give each kind of note once, with the number of imputations if only some have it."""
    first: dict[Hashable, Note] = {}
    counts: Counter[Hashable] = Counter()
    for notes in by_fit:
        seen: Counter[Hashable] = Counter()
        for note in notes:
            seen[note.key] += 1
            first.setdefault(key := (note.key, seen[note.key]), note)
            counts[key] += 1
    some = "In {n_with} of {imputations} imputations: {note}"
    return [
        note.within(some, n_with=counts[key], imputations=len(by_fit))
        if counts[key] < len(by_fit)
        else note
        for key, note in first.items()
    ]


def median_checks(by_fit: Sequence[list[Check]]) -> list[tuple[list[Check], int]]:
    """Return each kind of check from the imputation in which it has its median value.

    With each comes the number of imputations in which it fails.
    """
    kinds: dict[str, list[tuple[Check, list[Check]]]] = {}
    for checks in by_fit:
        for worst, _ in worst_of_each(checks):
            own = [check for check in checks if check.name == worst.name]
            kinds.setdefault(worst.name, []).append((worst, own))
    rows = []
    for found in kinds.values():
        order = np.argsort([worst.value for worst, _ in found], kind="stable")
        # With an even number of imputations there are two medians. Prefer one that fails.
        middle = (found[order[place]] for place in ((len(order) - 1) // 2, len(order) // 2))
        chosen = max(middle, key=lambda both: both[0].fails)[1]
        rows.append((chosen, sum(worst.fails for worst, _ in found)))
    return rows
