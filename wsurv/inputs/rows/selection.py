"""Which rows are used: the subset, without zero weights and missing values."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from wsurv._typing import Bools, Floats
from wsurv.core.options import choose
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.visits import Visits
from wsurv.inputs.columns.dtypes import Column, Gaps, check_finite, examples, gaps_in
from wsurv.inputs.columns.levels import not_numbers
from wsurv.inputs.columns.request import Request
from wsurv.inputs.faults import Faults

MISSING = "missing values"
ZERO_WEIGHT = "zero weight"


class Step(StrEnum):
    """The steps from the data to the analysis. Their values name the rows of the flow table."""

    IN_DATA = "in the data"
    EMPTY = "empty rows"
    SUBSET = "outside the subset"
    ZERO_WEIGHT = "zero weight"
    MISSING = "missing values"
    NO_TIME = "no time at risk"
    SUBGROUP = "outside the subgroup"
    TRIMMED = "trimmed"
    ANALYSED = "analysed"


@dataclass(eq=False)
class Selection:
    """The rows in use, as they are narrowed down from those `offered` by the subset."""

    offered: Bools
    used: Bools
    left_out: dict[str, Bools] = field(default_factory=dict)
    # The missing values per column.
    missing: dict[str, int] = field(default_factory=dict)
    # "weights" and "sampling_weights", if given, for all rows.
    weights: dict[str, Floats] = field(default_factory=dict)

    def drop(self, reason: str, mask: Bools) -> None:
        if (gone := mask & self.used).any():
            self.left_out[reason] = gone | self.left_out.get(reason, False)
            self.used = self.used & ~gone


def empty_rows(request: Request) -> Bools:
    """Mark the rows that are empty in every column used, apart from any id."""
    options = [column for role, column in request.options.items() if role != "id"]
    columns = [x for variable in request.variables.values() for x in variable.inputs.values()]
    empty = np.zeros(len(request.table), dtype=bool)
    if not columns or not all(len(column.missing) for column in columns + options):
        return empty
    positions = functools.reduce(np.intersect1d, [x.missing for x in columns + options])
    for terms in (*request.covariates.values(), *(x.terms for x in request.reasons)):
        positions = terms.all_missing(positions)
    empty[positions] = len(positions) < len(empty)
    return empty


def choose_rows(
    request: Request,
    offered: Bools,
    already_out: Mapping[str, Bools],
    visits: Visits | None,
    faults: Faults,
) -> Selection:
    """Drop the rows `offered` that are `already_out`, of zero weight, or incomplete.

    With `visits`, each subject's first row stands for them.
    """
    policy = choose("missing", request.missing, ("drop", "raise", "none"))
    chosen = Selection(offered, used=offered)
    roles = [role for role in request.options if role.endswith("weights")]
    for reason, mask in already_out.items():
        chosen.drop(reason, mask)
    chosen.weights = faults.each(lambda x: _read_weights(request.options[x], x, chosen.used), roles)
    zero = {role: values == 0 for role, values in chosen.weights.items()}
    later = [gap for reason in request.reasons for gap in reason.terms.gaps]
    later += gaps_in(column for role, column in request.options.items() if role == "weights")
    if request.adherence is not None and request.adherence.marker is not None:
        later += gaps_in(request.adherence.marker.inputs.values())
    if visits is not None:
        first = visits.positions[visits.first]
        chosen.offered = np.isin(np.arange(len(offered)), first, kind="table")
        chosen.used = chosen.used & chosen.offered
        chosen.left_out = {why: x & chosen.offered for why, x in chosen.left_out.items()}
        later = visits.never_known(later)
        if "weights" in zero:
            zero["weights"][first] = ~visits.any(~zero["weights"][visits.positions])
    for mask in zero.values():
        chosen.drop(ZERO_WEIGHT, mask)
    gaps = gaps_in(x for variable in request.variables.values() for x in variable.inputs.values())
    gaps += gaps_in(column for role, column in request.options.items() if role != "weights")
    gaps += later
    gaps += [gap for covariates in request.covariates.values() for gap in covariates.gaps]
    mask, chosen.missing = incomplete(gaps, chosen.used)
    counts = listed(chosen.missing)
    with faults.step():
        if counts and policy != "drop":
            raise DataError(
                f"{mask.sum():,} {request.unit} have missing values ({counts}), and "
                f"missing={policy!r}. Fill them in, or pass missing='drop' to leave those rows out."
            )
    chosen.drop(MISSING, mask)
    if not chosen.used.any():
        causes = " and ".join(f"{x.sum():,} have {why}" for why, x in chosen.left_out.items())
        cause = causes or ("subset= selects none" if len(offered) else "the data are empty")
        raise DataError(f"No rows are left: {cause}{counts and f' ({counts})'}.")
    return chosen


def _read_weights(column: Column, role: str, among: Bools) -> Floats:
    """Return weights for all rows, NaN where missing, checked `among` the given rows."""
    column = column.decoded()
    if column.kind in ("text", "date"):
        raise not_numbers(column, role)
    if column.kind == "duration":
        raise DataError(f"{role} must be numbers, but {column.name} holds durations.")
    weights = column.floats()
    used = weights[among & ~np.isnan(weights)]
    name = role if column.name == role else f"{role}={column.name!r}"
    check_finite(used, name)
    if (used < 0).any():
        raise DataError(
            f"{name} has negative values: {examples(used[used < 0])}. A weight must be "
            "positive, or 0 to leave its row out."
        )
    return weights


def incomplete(gaps: Gaps, among: Bools) -> tuple[Bools, dict[str, int]]:
    """Return which rows `among` those given have a gap, and the count per column."""
    mask = np.zeros(len(among), dtype=bool)
    counts: dict[str, int] = {}
    for name, positions in gaps:
        mask[positions] = True
        if count := int(among[positions].sum()):
            counts[name] = max(count, counts.get(name, 0))
    return mask & among, counts


def listed(counts: Mapping[str, int]) -> str:
    """Write the missing values of each column for a message, the most first."""
    worst = sorted(counts, key=lambda name: -counts[name])
    shown = [f"{name}: {counts[name]:,}" for name in worst[:20]]
    if len(worst) > len(shown):
        shown.append(f"and {len(worst) - len(shown):,} more columns")
    return ", ".join(shown)
