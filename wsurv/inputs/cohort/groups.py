"""``by=``: the variables that divide a cohort into subgroups."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from wsurv._typing import Ints
from wsurv.core.notes import warn
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.inputs.cohort.source import named_rows, source_of
from wsurv.inputs.columns.dtypes import examples, quoted
from wsurv.inputs.columns.expressions import Expression
from wsurv.inputs.columns.levels import (
    FEW_LEVELS,
    MOST_IMPLIED_LEVELS,
    check_missing_marks,
    find_levels,
    look_alikes,
)
from wsurv.inputs.columns.lookup import read_expression
from wsurv.inputs.columns.table import Rows, Table, count_rows


@dataclass(frozen=True, eq=False)
class Grouping:
    """One variable. Codes are positions in `levels`, or -1 where the value is missing."""

    name: str
    levels: tuple[Any, ...]
    codes: Ints
    # Those of the rows whose ``weights`` are 0.
    unweighted_codes: Ints


def read_groupings(cohort: Cohort, by: Any, env: patsy.EvalEnvironment) -> list[Grouping]:
    """Read a column, an expression or values; or a list, dict or DataFrame of them."""
    n_rows = len(source_of(cohort).rows.table)
    named: list[tuple[Any, Any]] = [(None, by)]
    if isinstance(by, Mapping | pd.DataFrame):
        named = list(by.items())
    elif isinstance(by, list | tuple | pd.Index):
        are_values = len(by) in (n_rows, cohort.nobs) and all(map(pd.api.types.is_scalar, by))
        named = named if are_values else [(None, each) for each in by]
    if not named or any(pd.api.types.is_scalar(x) and not isinstance(x, str) for _, x in named):
        raise DataError(
            f'by={by!r} must name a column, as in by="sex", or be its values, or a list of those.'
        )
    groupings = [_read(cohort, name, given, env) for name, given in named]
    names = pd.Index([grouping.name for grouping in groupings])
    if not names.is_unique:
        raise DataError(
            f"by has two variables called {names[names.duplicated()][0]!r}. Name each in a dict, "
            'as in by={"older": data["age"] > 65, ...}.'
        )
    return groupings


def _read(cohort: Cohort, name: Any, given: Any, env: patsy.EvalEnvironment) -> Grouping:
    source = source_of(cohort)
    rows = source.rows
    if isinstance(given, str):
        rows = named_rows(cohort)
        if given in rows.table.places or given.isidentifier():
            expression = Expression.of(rows.table.column(given))
        else:
            expression = read_expression(given, rows.table, env)
    else:
        own = getattr(given, "name", None)
        own = own if isinstance(own, str) and own else "subgroup"
        if count_rows(given, "by") == cohort.nobs < len(rows.table):
            rows = Rows(Table(cohort.index, rows.table.labelled), np.arange(cohort.nobs))
        expression = Expression.of(rows.table.beside(given, own))
    if name is None:
        name = expression.whole_column or expression.name
    others = source.unweighted.positions
    wanted = np.append(rows.positions, others) if rows is source.rows else rows.positions

    # An expression such as age > 65 is unknown where age is, and not False.
    known = np.arange(len(wanted))
    for column in expression.inputs.values():
        known = known[~np.isin(wanted[known], column.missing)]
    if len(known):
        column = expression.column(Rows(rows.table, wanted[known]))
        present = np.setdiff1d(np.arange(len(known)), column.missing)
        column, known = column.take(present), known[present]
    if not len(known):
        raise DataError(f"{name} is missing for every subject, so it forms no subgroups.")
    levels = find_levels(column)
    _check_levels(str(name), levels.labels, column.kind in ("text", "category"))
    codes = np.full(cohort.nobs + len(others), -1)
    codes[known] = levels.codes
    return Grouping(str(name), levels.labels, codes[: cohort.nobs], codes[cohort.nobs :])


def _check_levels(name: str, labels: tuple[Any, ...], categorical: bool) -> None:
    if len(labels) > (MOST_IMPLIED_LEVELS if categorical else FEW_LEVELS):
        advice = "Merge some."
        if not categorical:
            above = f"{quoted(name)} > {labels[len(labels) // 2]}"
            advice = (
                f"Group a measurement first, as in by={above!r} "
                f"or by=pd.qcut(data[{name!r}], 3). For codes of categories, pass "
                f'data[{name!r}].astype("category").'
            )
        raise DataError(
            f"{name} has {len(labels):,} different values ({examples(labels)}), and each would be "
            f"a subgroup. {advice}"
        )
    check_missing_marks(name, labels)
    if alike := look_alikes(name, labels):
        warn(alike + " They are kept apart.")
