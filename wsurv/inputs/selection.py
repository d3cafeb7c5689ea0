"""Which rows are used: the subset, without empty rows, zero weights and missing values."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats
from wsurv.core.notes import Note, warn
from wsurv.core.options import choose
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.columns import (
    Column,
    Gaps,
    check_finite,
    examples,
    gaps_in,
    incomplete,
    listed,
    read_column,
)
from wsurv.inputs.empty_cells import check_days_of_lapse, excuse_unused, until_event
from wsurv.inputs.levels import not_numbers
from wsurv.inputs.outcome import read_times_at_risk
from wsurv.inputs.request import Request
from wsurv.inputs.table import DataTable, Rows, count_rows, positions_in
from wsurv.inputs.visits import Visits, in_time, read_visits

# Beyond this share of incomplete rows, the warning suggests imputation.
_MANY_MISSING = 0.05


class Step(StrEnum):
    """The steps from the data to the analysis. Their values name the rows of the flow table."""

    IN_DATA = "in the data"
    EMPTY = "empty rows"
    SUBSET = "outside the subset"
    ZERO_WEIGHT = "zero weight"
    MISSING = "missing values"
    NO_TIME = "no time at risk"
    NO_TRIAL = "in no trial"
    SUBGROUP = "outside the subgroup"
    TRIMMED = "trimmed"
    ANALYSED = "analysed"


@dataclass(eq=False)
class Selection:
    """The rows still in use. With ``id=``, a subject is represented by their first row."""

    table: DataTable
    used: Bools
    # The number of subjects in the data, and in the subset.
    n_subjects: int
    n_offered: int
    # With ``id=``, all rows of the subjects in use.
    visits: Visits | None = None
    left_out: dict[str, Bools] = field(default_factory=dict)
    # The missing values per column.
    missing: dict[str, int] = field(default_factory=dict)
    # "weights" and "sampling_weights", if given, for all rows.
    weights: dict[str, Floats] = field(default_factory=dict)

    def drop(self, step: str, mask: Bools) -> None:
        if (gone := mask & self.used).any():
            self.left_out[str(step)] = gone | self.left_out.get(step, False)
            self.used = self.used & ~gone

    @functools.cached_property
    def rows(self) -> Rows:
        """The rows in use. This is cached, so read it only after the last `drop`."""
        return Rows(self.table, np.flatnonzero(self.used))

    def warn_of_missing(self, counted: str) -> None:
        if not self.missing:
            return
        count, advice = int(self.left_out[Step.MISSING].sum()), ""
        if count > _MANY_MISSING * self.n_offered:
            advice = (
                "Losing so many can bias the estimates. To keep them, impute several times, fit "
                "each completed data set, and combine the fits with wsurv.pool."
            )
        finding = "Dropped {count:,} of {total:,} {counted} with missing values ({columns})."
        values = {"count": count, "total": self.n_offered, "columns": listed(self.missing)}
        warn(Note("missing_values", finding, advice, counted=counted, **values))


def choose_rows(request: Request, already_out: Mapping[str, Bools], faults: Faults) -> Selection:
    """Take the subset, and drop the rows that cannot be analysed.

    Those are the rows that a reused propensity fit has `already_out`, and rows with a weight of 0,
    a missing value or no time at risk.
    """
    policy = choose("missing", request.missing, ("drop", "raise", "none"))
    table = request.table
    empty = _empty_rows(request) | already_out.get(Step.EMPTY, False)
    offered = _subset(table, request.subset) & ~empty
    chosen = Selection(table, offered, len(table), int(offered.sum()))
    if request.has_id and offered.any():
        visits, n_subjects = read_visits(request, ~empty, offered)
        visits = until_event(request, in_time(request, excuse_unused(request, visits)))
        check_days_of_lapse(request, visits)
        first = visits.at_first_rows(np.ones(len(visits.ids), dtype=bool))
        chosen = Selection(table, first, n_subjects, len(visits.ids), visits)
    elif empty.any():
        chosen.left_out[Step.EMPTY.value] = empty
    for reason, mask in already_out.items():
        chosen.drop(reason, mask)
        offered = offered & ~mask

    roles = [role for role in request.options if role.endswith("weights")]
    chosen.weights = faults.each(lambda x: _read_weights(request.options[x], x, offered), roles)
    for role, values in chosen.weights.items():
        zero = values == 0
        if chosen.visits is not None and role == "weights":
            zero = visits.at_first_rows(~visits.any(~zero[visits.positions]))
        chosen.drop(Step.ZERO_WEIGHT, zero)
    mask, chosen.missing = incomplete(_gaps(request, chosen.visits), chosen.used)
    counts = listed(chosen.missing)
    with faults.step():
        if counts and policy != "drop":
            raise DataError(
                f"{mask.sum():,} {request.counted} have missing values ({counts}), and "
                f"missing={policy!r}. Fill them in, or pass missing='drop' to leave those rows out."
            ).coded("missing_values")
    chosen.drop(Step.MISSING, mask)
    if not chosen.used.any():
        causes = " and ".join(f"{x.sum():,} have {why}" for why, x in chosen.left_out.items())
        cause = causes or ("subset= selects none" if len(table) else "the data are empty")
        raise DataError(f"No rows are left: {cause}{counts and f' ({counts})'}.").coded("no_rows")
    with faults.step():
        if {"entry", "time"} <= request.variables.keys():
            _drop_without_time(request, chosen)
    if chosen.visits is not None:
        chosen.visits = visits.beginning_at(chosen.rows.positions)
    return chosen


def _empty_rows(request: Request) -> Bools:
    """Mark the rows that are empty in every column used, apart from any id or cluster."""
    columns = [x for variable in request.variables.values() for x in variable.inputs.values()]
    # A survey's cluster counts in its stratum even if nothing else is known of its rows.
    owners = ("id",) if "sampling_strata" in request.options else ("id", "cluster")
    columns += [column for role, column in request.options.items() if role not in owners]
    empty = np.zeros(len(request.table), dtype=bool)
    gaps = [column.missing for column in columns if column.kind not in ("text", "category")]
    if columns and all(map(len, gaps)):
        positions = gaps[0] if gaps else np.arange(len(empty))
        for column in columns:
            positions = column.empty_among(positions)
        for terms in (*request.covariates.values(), *(x.terms for x in request.reasons)):
            positions = terms.all_missing(positions)
        # If all rows are empty, the error for missing values says more.
        empty[positions] = len(positions) < len(empty)
    return empty


def _gaps(request: Request, visits: Visits | None) -> Gaps:
    """Return the missing values that drop a subject.

    A column that may change over follow-up drops a subject only if it is missing in all their rows.
    """
    gaps = [
        gap
        for what, x in request.variables.items()
        for gap in (visits.outcome_gaps(x) if visits and what == "event" else x.gaps)
    ]
    changing = [gap for reason in request.reasons for gap in reason.terms.gaps]
    if request.adherence is not None and request.adherence.marker is not None:
        changing += request.adherence.marker.gaps
    for role, column in request.options.items():
        (changing if role == "weights" else gaps).extend(gaps_in([column]))
    gaps += changing if visits is None else visits.never_known(changing)
    return gaps + [gap for covariates in request.covariates.values() for gap in covariates.gaps]


def _drop_without_time(request: Request, chosen: Selection) -> None:
    """Leave out rows that exit when they enter, unless a reused propensity score needs them."""
    variables, visits = request.variables, chosen.visits
    if visits is None:
        rows = Rows(request.table, np.flatnonzero(chosen.used))
        times, empty = read_times_at_risk(variables, rows), np.zeros_like(chosen.used)
        empty[rows.positions] = times.entry is not None and times.entry == times.time
    else:
        empty = visits.at_first_rows(~visits.any(visits.start != visits.stop)) & chosen.used
    count, total = int(empty.sum()), int(chosen.used.sum())
    if count == total:
        raise DataError(
            f"The entry {variables['entry'].name} equals the exit {variables['time'].name} in "
            "every row, so nobody is ever at risk. The order is Surv(entry, exit, event)."
        ).coded("no_rows")
    if not count:
        return
    fate = "The weights of propensity= include"
    if request.baseline is None:
        chosen.drop(Step.NO_TIME, empty)
        fate = "Dropped"
    finding = (
        "{fate} {count:,} of {total:,} {counted} with no time at risk, as their exit equals their "
        "entry (index labels {labels}). Their events do not count."
    )
    advice = "If they were followed for less than one unit of time, give finer times."
    values = {"fate": fate, "count": count, "total": total, "counted": request.counted}
    warn(Note("no_time", finding, advice, labels=examples(request.table.index[empty]), **values))


def _read_weights(column: Column, role: str, among: Bools) -> Floats:
    """Return weights for all rows, NaN where missing, checked `among` the given rows."""
    column = column.decoded()
    if column.kind in ("text", "date"):
        raise not_numbers(column, role)
    if column.kind == "duration":
        message = f"{role} must be numbers, but {column.name} holds durations."
        raise DataError(message).coded("bad_weights")
    weights = column.floats()
    used = weights[among & ~np.isnan(weights)]
    name = role if column.name == role else f"{role}={column.name!r}"
    check_finite(used, name)
    if (used < 0).any():
        raise DataError(
            f"{name} has negative values: {examples(used[used < 0])}. A weight must be "
            "positive, or 0 to leave its row out."
        ).coded("bad_weights")
    return weights


def _subset(table: DataTable, subset: Any) -> Bools:
    """Return a mask of the rows that `subset`, a boolean mask or index labels, asks for."""
    if subset is None:
        return np.ones(len(table), dtype=bool)
    if isinstance(subset, set | frozenset):
        subset = list(subset)
    if not pd.api.types.is_list_like(subset):
        raise DataError(
            f"subset={subset!r} must be a boolean mask, such as data['age'] > 50, or index labels."
        ).coded("bad_option")
    if not count_rows(subset, "subset"):
        return np.zeros(len(table), dtype=bool)
    if (given := read_column(subset, "subset")).kind != "boolean":
        return _select_labels(table.index, pd.Index(list(given.values)))
    column = table.beside(subset, "subset")
    mask = column.values.copy()
    # A comparison with NaN is False, and one with pd.NA has to select the same rows.
    mask[column.missing] = False
    return mask


def _select_labels(index: pd.Index, labels: pd.Index) -> Bools:
    distinct = labels.unique()
    found = positions_in(distinct, index)
    in_data = np.bincount(found[found >= 0], minlength=len(distinct))
    if not in_data.all():
        raise DataError(
            f"subset has labels that are not in the index: {examples(distinct[in_data == 0])}. "
            "Give index labels or a boolean mask."
        ).coded("bad_option")
    if len(distinct) < len(labels):
        asked = np.bincount(positions_in(distinct, labels))
        if (asked != in_data).any():
            raise DataError(
                f"subset repeats the labels {examples(distinct[asked > 1])}. Give each label "
                "once, or a mask of True and False, not of 1 and 0."
            ).coded("bad_option")
    return found >= 0
