"""Table 1: each variable in each arm, before and after weighting, as journals print it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv._typing import Bools, Floats
from wsurv.core.labels import FEW_LEVELS, Labels
from wsurv.core.options import suggestion
from wsurv.core.sample import Cohort
from wsurv.estimators.diagnostics.balance import effective_size
from wsurv.estimators.diagnostics.descriptives import Described, Distribution, Stages
from wsurv.exceptions import DataError, listing
from wsurv.inference.intervals.pairs import all_pairs
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.record import Fit
from wsurv.inputs import StudySubjects, Variable, capture_environment, study_variables
from wsurv.rendering.formats import fixed
from wsurv.results.tables.balance import stages_of
from wsurv.results.tables.flow import ever_at_risk, missing_before

HEADINGS = {"before": "Before weighting", "after": "After weighting"}


@dataclass(frozen=True)
class BaselineRow:
    """A row of Table 1. The rows that give the arms' sizes have no `statistic`."""

    variable: str
    # "mean (SD)", "median (IQR)" or "n (%)".
    statistic: str
    # Under "before" and, if the fit is weighted, "after": a cell for each arm, and then the SMD.
    cells: Mapping[str, Sequence[str]]
    level: str = ""
    # Whether the level is an unlabelled 1 or True, so that the variable's name alone describes it.
    is_flag: bool = False
    # The variable's number of missing values, if known. Only its first row has it.
    missing: int | None = None


def baseline_rows(
    records: Sequence[Fit], terms: Any, median: Any, incomplete: Any = None
) -> list[BaselineRow]:
    """Describe the subjects of one fit, or of several imputations of the data `incomplete`."""
    cohorts, env = [record.sample for record in records], capture_environment(0)
    labels, surveyed = cohorts[0].labels, cohorts[0].sampling_weights is not None
    studies, found = zip(*(study_variables(x, terms, env) for x in cohorts), strict=True)
    variables = [_as_factor(_stacked(parts), labels) for parts in _side_by_side(found)]
    parts = [stages_of(*both) for both in zip(records, studies, strict=True)]
    stages, medians = Stages.stacked(parts), _medians(median, variables)
    missing = {variable.name: variable.missing for variable in variables}
    if incomplete is not None:
        missing = missing_before(cohorts, incomplete, missing)[0]

    weighted = records[0].method.adjusts
    rows = list(_sizes(records, studies, parts, weighted or surveyed))
    for variable in variables:
        if variable.levels is None:
            first, *rest = [_number_row(variable, stages, labels, variable.name in medians)]
        else:
            first, *rest = _level_rows(variable, stages, labels, surveyed)
        rows += [replace(first, missing=missing.get(variable.name)), *rest]
    if cohorts[0].grace:  # each arm has everyone
        return [replace(x, cells={"before": x.cells["before"][:1]}) for x in rows]
    return rows if weighted else [replace(x, cells={"before": x.cells["before"]}) for x in rows]


def table_one(
    records: Sequence[Fit], terms: Any, median: Any, incomplete: Any = None
) -> pd.DataFrame:
    """Return the table of ``table_one()``."""
    cohort, rows = records[0].sample, baseline_rows(records, terms, median, incomplete)
    arms = [cohort.label(arm) for arm in range(cohort.n_arms)]
    headings = [*arms, "SMD" if cohort.n_arms == 2 else "Largest SMD"]
    headings, stages = (
        (["Everyone"], {"before": "At time zero"}) if cohort.grace else (headings, HEADINGS)
    )
    keys = [(f"{x.variable}, {x.statistic}" if x.statistic else x.variable, x.level) for x in rows]
    table = pd.DataFrame(
        [[cell for cells in row.cells.values() for cell in cells] for row in rows],
        _in_order(keys, ["variable", "level"]),
        _in_order([(stages[when], x) for when in rows[0].cells for x in headings], [None, None]),
    )
    if any(row.missing for row in rows):
        table["Missing", ""] = ["" if row.missing is None else fixed(row.missing) for row in rows]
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
            ).coded("bad_option")
    return names


def _side_by_side(found: Sequence[Sequence[Variable]]) -> Iterator[tuple[Variable, ...]]:
    """Yield each variable as it is in every imputation."""
    kinds = [{(x.name, x.levels is None) for x in variables} for variables in found]
    if odd := sorted(set.union(*kinds) - set.intersection(*kinds)):
        raise DataError(
            f"The imputed data sets differ in their columns or in the type of {odd[0][0]}. "
            "Name the variables of the table in terms=."
        ).coded("different_analyses")
    by_name = [{x.name: x for x in variables} for variables in found]
    return (tuple(own[name] for own in by_name) for name in by_name[0])


def _stacked(parts: Sequence[Variable]) -> Variable:
    """Join one variable's values in several imputations."""
    first = replace(parts[0], missing=mean_count(x.missing for x in parts))
    if first.levels is None:
        return replace(first, values=np.concatenate([x.values for x in parts], dtype=float))
    # Take the order of the levels from the imputation that has most, since others may lack some.
    orders = sorted((x.levels or () for x in parts), key=len, reverse=True)
    levels = tuple(dict.fromkeys(level for order in orders for level in order))
    codes = [
        np.array([*map(levels.index, x.levels or ()), -1]).take(x.values.astype(int)) for x in parts
    ]
    return replace(first, values=np.concatenate(codes), levels=levels)


def _as_factor(variable: Variable, labels: Labels) -> Variable:
    """Read numbers as a factor if they are 0 and 1, or if they are codes with labels.

    A measurement stays numerical if only a few of its values have labels, as in "80 or older".
    """
    if variable.levels is not None:
        return variable
    known, named = ~np.isnan(variable.values), list(labels.levels.get(variable.name, ()))
    values = variable.values[known]
    if len(values) and np.isin(values, (0, 1)).all():
        levels = np.array([0.0, 1.0])
    else:
        levels = np.unique(values) if named else values[:0]
        labelled = sum(level in named for level in levels.tolist())
        if not labelled or (len(levels) > FEW_LEVELS and 2 * labelled < len(levels)):
            return variable
    codes = np.where(known, np.searchsorted(levels, variable.values), -1)
    whole = tuple(int(x) if x.is_integer() else x for x in levels.tolist())
    return replace(variable, values=codes, levels=whole)


def _sizes(
    records: Sequence[Fit],
    studies: Sequence[StudySubjects],
    parts: Sequence[Stages],
    weighted: bool,
) -> Iterator[BaselineRow]:
    """Yield the arms' sizes, each of which is its mean over the imputations."""

    def row(name: str, measure: Any, among: Sequence[Any]) -> BaselineRow:
        cells = {}
        for when in HEADINGS:
            each = [
                [measure((getattr(x, when) * own)[x.arm == arm]) for arm in range(x.n_arms)]
                for x, own in zip(parts, among, strict=True)
            ]
            sizes = np.mean(each, axis=0)
            if measure is effective_size or np.allclose(each, np.round(each), rtol=0, atol=1e-6):
                sizes = sizes.round()  # these are numbers of subjects
            cells[when] = [*_counts(sizes, sizes), ""]
        return BaselineRow(name, "", cells)

    everyone = [1.0] * len(parts)
    cohort = records[0].sample
    if cohort.copies is not None:
        yield row("People", np.count_nonzero, [_once_in_each_arm(x.sample) for x in records])
    if not cohort.grace:
        yield row(cohort.noun.capitalize(), np.count_nonzero, everyone)
    if not all(ever_at_risk(record.sample).all() for record in records):
        followed = (ever_at_risk(record.sample) * 1.0 for record in records)
        among = [study.spread(own) for study, own in zip(studies, followed, strict=True)]
        yield row("Ever at risk", np.count_nonzero, among)
    if weighted:
        yield row("Sum of weights", np.sum, everyone)
        yield row("Effective sample size", effective_size, everyone)


def _once_in_each_arm(cohort: Cohort) -> Bools:
    """Mark one copy of each person in each arm in which they have any."""
    assert cohort.copies is not None
    return ~pd.Index(cohort.copies.person * cohort.n_arms + cohort.arm).duplicated()


def _level_rows(
    variable: Variable, stages: Stages, labels: Labels, surveyed: bool
) -> Iterator[BaselineRow]:
    """Yield n (%) of each level, or of the second of two. In a survey, n counts subjects."""
    assert variable.levels is not None
    levels, named = list(variable.levels), labels.levels.get(variable.name, {})
    shown, labelled = levels, [level for level in named if level in levels]
    if len(labelled) == len(levels):
        shown = labelled
    if len(levels) == 2:
        shown = (labelled or levels)[-1:]
    for level in shown:
        has = np.where(variable.values < 0, np.nan, variable.values == levels.index(level))
        described, cells = stages.describe(has), {}
        for when, x in described.stages.items():
            if surveyed or when == "before":
                counted = (has == 1) & (getattr(stages, when) > 0)
                subjects = np.bincount(stages.arm[counted], minlength=stages.n_arms)
                counts = [fixed(round(n / stages.copies)) for n in subjects]
            else:
                counts = _counts(x.mass @ x.values, x.total)
            texts = [f"{n} ({100 * share:.1f})" for n, share in zip(counts, x.mean, strict=True)]
            cells[when] = _cells(texts, described, when)
        is_flag = len(shown) == 1 and level == 1 and level not in named and set(levels) <= {0, 1}
        text = labels.level_in_words(variable.name, level)
        yield BaselineRow(_name(variable, labels), "n (%)", cells, text, is_flag)


def _number_row(variable: Variable, stages: Stages, labels: Labels, by_median: bool) -> BaselineRow:
    described, cells = stages.describe(np.asarray(variable.values, dtype=float)), {}
    before = described.stages["before"]
    # Numbers of four digits get no thousands separator, since they may be years.
    comma = "," if np.abs(before.values).max() >= 10_000 else ""
    style = f"z{comma}.{_decimals(before, by_median)}f"
    for when, x in described.stages.items():
        form, parts = "{} ({})", [x.mean, np.sqrt(x.variance)]
        if by_median:
            form, parts = "{} ({} to {})", [x.quantile(q) for q in (0.5, 0.25, 0.75)]
        texts = [
            form.format(*("NaN" if np.isnan(value) else format(value, style) for value in arm))
            for arm in np.transpose(parts)
        ]
        cells[when] = _cells(texts, described, when)
    return BaselineRow(_name(variable, labels), "median (IQR)" if by_median else "mean (SD)", cells)


def _name(variable: Variable, labels: Labels) -> str:
    """Return a variable's label. A ready-made dummy, such as ``site[T.B]``, is put in words."""
    is_dummy = variable.ready_made and variable.name.endswith("]")
    return labels.term(variable.name) if is_dummy else labels.variable(variable.name)


def _cells(texts: list[str], described: Described, when: str) -> list[str]:
    """Blank the arms in which the variable is never known, and add the SMD."""
    known = ~np.isnan(described.stages[when].total)
    gaps = np.array([described.smd(when, *pair) for pair in all_pairs(len(texts))])
    smd = gaps[0] if len(gaps) == 1 else np.abs(gaps).max()
    cells = [text if seen else "" for text, seen in zip(texts, known, strict=True)]
    return [*cells, "" if np.isnan(smd) else fixed(smd, 3)]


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
    return [fixed(count, decimals) for count in counts]
