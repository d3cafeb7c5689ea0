"""Table 1: each variable in each arm, before and after weighting, as journals print it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.labels import Labels
from wsurv.core.options import suggestion
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.diagnostics.descriptives import Described, Distribution, Stages
from wsurv.exceptions import DataError, listing
from wsurv.inputs.readers import Variable, capture_environment, study_variables
from wsurv.results.intervals.pairs import all_pairs
from wsurv.results.record import Fit
from wsurv.results.tables.balance import stages_of

_HEADINGS = {"before": "Before weighting", "after": "After weighting"}
# A row's variable and level, and for each stage its cells: one for each arm, then the SMD.
_Row = tuple[str, str, dict[str, list[str]]]


def table_one(records: Sequence[Fit], terms: Any, median: Any) -> pd.DataFrame:
    """Return the table of ``table_one()``, of one fit or of those of several imputations."""
    cohort, env = records[0].sample, capture_environment(0)
    studies, found = zip(*(study_variables(x.sample, terms, env) for x in records), strict=True)
    variables = [_as_factor(_stacked(parts), cohort.labels) for parts in zip(*found, strict=False)]
    stages = Stages.stacked([stages_of(*both) for both in zip(records, studies, strict=True)])
    medians = _medians(median, variables)
    weighted = records[0].method != "unweighted"
    rows = list(_sizes(stages, weighted or cohort.sampling_weights is not None))
    missing = [""] * len(rows)
    for variable in variables:
        if variable.levels is None:
            own = [_number_row(variable, stages, cohort.labels, variable.name in medians)]
        else:
            own = list(_level_rows(variable, stages, cohort.labels))
        rows += own
        missing += [f"{variable.missing:,}", *[""] * (len(own) - 1)]

    shown = list(_HEADINGS) if weighted else ["before"]
    arms = [cohort.label(arm) for arm in range(cohort.n_arms)]
    headings = [*arms, "SMD" if cohort.n_arms == 2 else "Largest SMD"]
    table = pd.DataFrame(
        [[cell for when in shown for cell in cells[when]] for _, _, cells in rows],
        _in_order([row[:2] for row in rows], ["variable", "level"]),
        _in_order([(_HEADINGS[when], x) for when in shown for x in headings], [None, None]),
    )
    if any(variable.missing for variable in variables):
        table["Missing", ""] = missing
    return table


def _in_order(keys: Sequence[tuple[str, str]], names: list[Any]) -> pd.MultiIndex:
    """Index by `keys`, coded in their own order so that pandas need not sort to look one up."""
    codes, levels = zip(
        *(pd.Index(part).factorize() for part in zip(*keys, strict=True)), strict=True
    )
    return pd.MultiIndex(levels, codes, names=names)


def _medians(median: Any, variables: list[Variable]) -> list[str]:
    numbers = [variable.name for variable in variables if variable.levels is None]
    if median is None or isinstance(median, bool | np.bool_):
        return numbers if median else []
    names = list(map(str, median)) if pd.api.types.is_list_like(median) else [str(median)]
    for name in names:
        if name not in numbers:
            raise DataError(
                f"median= names {name!r}, which is no numerical variable of this table."
                f"{suggestion(name, numbers)} These are: {listing(tuple(numbers)) or 'none'}."
            )
    return names


def _stacked(parts: Sequence[Variable]) -> Variable:
    """Join one variable's values in several imputations."""
    first = parts[0]
    if any((x.name, x.levels is None) != (first.name, first.levels is None) for x in parts):
        raise DataError(
            f"The imputed data sets differ in their columns or in the type of {first.name}. "
            "Name the variables of the table in terms=."
        )
    if first.levels is None:
        return replace(first, values=np.concatenate([x.values for x in parts], dtype=float))
    levels = tuple(dict.fromkeys(level for part in parts for level in part.levels or ()))
    codes = [
        np.array([*map(levels.index, x.levels or ()), -1]).take(x.values.astype(int)) for x in parts
    ]
    return replace(first, values=np.concatenate(codes), levels=levels)


def _as_factor(variable: Variable, labels: Labels) -> Variable:
    """Read numbers as a factor if they are 0 and 1, or if their values have labels."""
    if variable.levels is not None:
        return variable
    known = ~np.isnan(variable.values)
    values = variable.values[known]
    if len(values) and np.isin(values, (0, 1)).all():
        levels = np.array([0.0, 1.0])
    elif len(values) and variable.name in labels.levels:
        levels = np.unique(values)
    else:
        return variable
    codes = np.where(known, np.searchsorted(levels, variable.values), -1)
    whole = tuple(int(x) if x.is_integer() else x for x in levels.tolist())
    return Variable(variable.name, codes, whole, variable.missing)


def _sizes(stages: Stages, weighted: bool) -> Iterator[_Row]:
    measures: dict[str, Any] = {"Subjects": np.count_nonzero}
    if weighted:
        measures |= {"Sum of weights": np.sum, "Effective sample size": effective_size}
    for name, measure in measures.items():
        cells = {}
        for when, weights in (("before", stages.before), ("after", stages.after)):
            sizes = np.array([measure(weights[stages.arm == arm]) for arm in range(stages.n_arms)])
            sizes = sizes if measure is np.sum else sizes / stages.copies
            cells[when] = [*_counts(sizes, sizes), ""]
        yield name, "", cells


def _level_rows(variable: Variable, stages: Stages, labels: Labels) -> Iterator[_Row]:
    assert variable.levels is not None
    levels, named = list(variable.levels), labels.levels.get(variable.name, {})
    shown = levels[-1:] if len(levels) == 2 else levels
    if len(levels) > 2 and all(level in named for level in levels):
        shown = [level for level in named if level in levels]
    for level in shown:
        has = np.where(variable.values < 0, np.nan, variable.values == levels.index(level))
        described, cells = stages.describe(has), {}
        for when, x in described.stages.items():
            counts = _counts(x.mass @ x.values, x.total)
            texts = [f"{n} ({100 * share:.1f})" for n, share in zip(counts, x.mean, strict=True)]
            cells[when] = _cells(texts, described, when)
        name = _name(variable, labels)
        yield f"{name}, n (%)", str(labels.level(variable.name, level)), cells


def _number_row(variable: Variable, stages: Stages, labels: Labels, by_median: bool) -> _Row:
    described, cells = stages.describe(np.asarray(variable.values, dtype=float)), {}
    decimals = _decimals(described.stages["before"], by_median)
    for when, x in described.stages.items():
        form, parts = "{} ({})", [x.mean, np.sqrt(x.variance)]
        if by_median:
            form, parts = "{} ({} to {})", [x.quantile(q) for q in (0.5, 0.25, 0.75)]
        texts = [form.format(*(_fixed(v, decimals) for v in arm)) for arm in np.transpose(parts)]
        cells[when] = _cells(texts, described, when)
    return f"{_name(variable, labels)}, {'median (IQR)' if by_median else 'mean (SD)'}", "", cells


def _name(variable: Variable, labels: Labels) -> str:
    # A ready-made dummy has the name of a term.
    return labels.term(variable.name) if "[" in variable.name else labels.variable(variable.name)


def _cells(texts: list[str], described: Described, when: str) -> list[str]:
    """Blank the arms in which the variable is never known, and add the SMD."""
    known = ~np.isnan(described.stages[when].total)
    gaps = np.array([described.smd(when, *pair) for pair in all_pairs(len(texts))])
    smd = gaps[0] if len(gaps) == 1 else np.abs(gaps).max()
    cells = [text if seen else "" for text, seen in zip(texts, known, strict=True)]
    return [*cells, "" if np.isnan(smd) else _fixed(smd, 3)]


def _decimals(distribution: Distribution, by_median: bool) -> int:
    """Give the spread two significant digits, and one decimal unless it is 100 or more."""
    spreads = np.sqrt(distribution.spread)
    if (
        by_median
        and ((ranges := distribution.quantile(0.75) - distribution.quantile(0.25)) > 0).any()
    ):
        spreads = ranges
    spread = np.fmax.reduce(spreads, initial=0) or 1.0
    return int(max(1 - np.floor(np.log10(spread)), spread < 100))


def _counts(counts: Floats, totals: Floats) -> list[str]:
    """Write sums of weights as whole numbers, unless an arm's total is too small for that."""
    whole = np.allclose(counts, np.round(counts), rtol=0, atol=1e-9)
    decimals = 0 if whole else max(2 - int(np.floor(np.log10(np.fmin.reduce(totals)))), 0)
    return [_fixed(count, decimals) for count in counts]


def _fixed(value: float, decimals: int) -> str:
    return "NaN" if np.isnan(value) else f"{value:z,.{decimals}f}"
