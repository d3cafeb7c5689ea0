"""Comparisons in a formula that would run without error, but sort some rows wrongly."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wsurv.exceptions import DataError
from wsurv.inputs.columns.dtypes import Column, examples
from wsurv.inputs.columns.levels import (
    check_missing_marks,
    find_levels,
    fold,
    look_alikes,
    odd_ones,
    sorts_wrongly,
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A test of one input of an expression: by ``==``, ``!=`` or ``isin``, or else `by_order`."""

    key: str
    by_order: bool
    # What the input is compared with; empty unless that is known before the code runs.
    constants: tuple[Any, ...]

    def check(self, code: str, column: Column) -> None:
        """Refuse the test if it misreads the complete `column`."""
        kind = column.decoded().kind
        if kind in ("number", "boolean") and any(isinstance(x, str) for x in self.constants):
            raise DataError(f"{code} compares the numbers in {column.name} with text.")
        if kind != "text":
            return
        labels = find_levels(column).labels
        asked = set(self.constants)
        others = [x for x in labels if x not in asked]
        check_missing_marks(column.name, others)
        if self.by_order:
            self._check_order(code, column, labels)
            return
        folded = {fold(str(x)) for x in asked}
        near = [x for x in others if fold(str(x)) in folded]
        if not near and any(not isinstance(x, str) for x in asked.difference(labels)):
            near = list(odd_ones([x for x in labels if isinstance(x, str)]))
        if near:
            texts = [x for x in (*self.constants, *near) if isinstance(x, str)]
            advice = ", or convert numbers with pd.to_numeric."
            if alike := look_alikes(column.name, texts):
                advice = f". {alike}"
            raise DataError(
                f"{code} compares {column.name} with {examples(self.constants)}, which does not "
                f"equal its text {examples(near)}. Compare with the exact text{advice}"
            )

    def _check_order(self, code: str, column: Column, labels: tuple[Any, ...]) -> None:
        if column.kind == "category" and column.values.ordered:
            levels = column.values.categories
            if unknown := [x for x in self.constants if x not in list(levels)]:
                raise DataError(
                    f"{code} compares {column.name} with {examples(unknown)}, which is not among "
                    f"its ordered levels: {examples(levels, 8)}. Compare with one of those."
                )
        elif column.kind == "category" or sorts_wrongly(labels):
            raise DataError(
                f"{code} would compare the text in {column.name} alphabetically: "
                f"{examples(odd_ones(labels))}. Convert it with pd.to_numeric or pd.to_datetime, "
                "or give its levels an order with pd.Categorical(..., categories=[...], "
                "ordered=True)."
            )


def constants_in(value: Any) -> tuple[Any, ...]:
    """Return the numbers and text in a single value or a collection."""
    values = value if isinstance(value, list | tuple | set | frozenset | range) else [value]
    return tuple(x for x in values if isinstance(x, str | bytes | int | float | np.number))
