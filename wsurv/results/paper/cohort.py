"""The tables and figures that describe the subjects and their weights."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.reporting import figures
from wsurv.reporting.document import numbers
from wsurv.reporting.document.blocks import Row
from wsurv.reporting.document.numbers import number
from wsurv.results.labels import arm_colors
from wsurv.results.paper.sheet import Sheet, sentence_case
from wsurv.results.paper.study import Study, fits_of

# With more arms than this, each stage of the baseline table is a table of its own.
_SIDE_BY_SIDE = 3
_MOST_TERMS = 100
_PRESENT = ("1", "true", "yes")
_STAGES = ["Before weighting", "After weighting"]


def averaged_note(study: Study) -> str:
    return f"Values are averages over {study.imputations} imputations." * (study.imputations > 1)


def baseline(study: Study, sheet: Sheet, terms: Any, median: Any) -> None:
    if terms is None and study.sample.confounders is None:
        return
    table = study.curves.table_one(terms, median=median)
    stages = [stage for stage in table.columns.unique(0) if stage != "Missing"]
    names = dict(zip(map(study.sample.label, range(len(study.arms))), study.arms, strict=True))
    before = " before weighting" * study.is_weighted
    scale = f"a standard deviation{before}"
    notes = [
        "Weighted counts are sums of weights." * ("Sum of weights" in table.index),
        f"Values are of all {study.imputations} imputed data sets." * (study.imputations > 1),
        "Missing counts include any rows that were left out." * ("Missing" in table),
        f"SMD, standardised mean difference: {study.arms[1]} less {study.arms[0]}, over {scale}."
        if len(study.arms) == 2
        else f"SMD, standardised mean difference: the largest between two arms, over {scale}.",
    ]
    for panel in [stages] if len(study.arms) <= _SIDE_BY_SIDE else [[x] for x in stages]:
        part = table[[*panel, *["Missing"] * ("Missing" in table)]]
        when = "before and after weighting" if len(panel) > 1 else panel[0].lower()
        sheet.table(
            "Baseline characteristics" + f" {when}" * study.is_weighted,
            ["Characteristic", *(names.get(name, name or stage) for stage, name in part)],
            list(_baseline_rows(part)),
            notes,
            groups=["", *(stage * bool(name) for stage, name in part)] if len(panel) > 1 else (),
        )


def _baseline_rows(table: pd.DataFrame) -> Iterator[Row]:
    lines = zip(table.index, table.to_numpy(), strict=True)
    for variable, group in itertools.groupby(lines, lambda line: line[0][0]):
        own = [(key[1], list(map(numbers.with_minus_signs, cells))) for key, cells in group]
        if len(own) > 1:
            yield Row([variable])
            yield from (Row([level, *cells], indented=True) for level, cells in own)
            continue
        ((level, cells),) = own
        if level and level.lower() not in _PRESENT:
            variable = f"{variable.removesuffix(', n (%)')}: {level}, n (%)"
        yield Row([variable, *cells])


def outcomes(study: Study, sheet: Sheet, per: Any) -> None:
    if per is None:
        rates = study.curves.outcome_table()["rate"]
        per = 10 ** max(numbers.decimals_for(list(2 * rates), 2), 2)
    table, unit = study.curves.outcome_table(per), study.sample.unit
    time = f"person-{unit}" if unit and unit.isalpha() else "person-time"
    amount = f"{per:,.10g} {time if time != 'person-time' else 'units of person-time'}"
    weighted = study.is_weighted or study.sample.sampling_weights is not None
    prefixes, size = ["", "weighted_"] if weighted else [""], len(study.causes)

    def cells(name: str, cause: int = 0) -> list[str]:
        values = np.concatenate([table[x + name].to_numpy()[cause::size] for x in prefixes])
        if name == "rate":
            return numbers.column(list(values))
        decimals = numbers.decimals_for(list(values), 2)
        return [number(x, 0 if float(x).is_integer() else decimals) for x in values]

    rows = [
        Row(["Subjects", *cells("subjects")]),
        Row([sentence_case(time), *cells("person_time")]),
    ]
    for place, cause in enumerate(study.causes):
        rows += [Row([sentence_case(study.event(cause))])] * (cause is not None)
        for title, name in (("Events", "events"), (f"Rate per {amount}", "rate")):
            rows.append(Row([title, *cells(name, place)], indented=cause is not None))
    of = f" of {study.sample.labels.outcome}" * bool(study.sample.labels.outcome and size == 1)
    sheet.table(
        f"Follow-up and rates{of}",
        ["", *study.arms * len(prefixes)],
        rows,
        ["Weighted counts are sums of weights." * weighted, averaged_note(study)],
        groups=["", *np.repeat(["Crude", "Weighted"], len(study.arms))] if weighted else (),
    )


def flow(study: Study, sheet: Sheet) -> None:
    table = study.curves.flow_table()
    (_, first), *steps, (_, last) = table.iterrows()
    rows = [Row(["In the data", number(first["rows"])])]
    for step, row in steps:
        detail = f" ({row['detail']})" * bool(row["detail"])
        rows.append(Row([f"Left out: {step}{detail}", number(row["rows"])], indented=True))
    rows.append(Row(["Analysed", number(last["rows"])]))
    sizes = zip(study.arms, np.bincount(study.sample.arm), strict=True)
    rows += [Row([arm, number(size)], indented=True) for arm, size in sizes]
    notes = ["Counts are of the first imputed data set." * (study.imputations > 1)]
    sheet.table("Flow of subjects", ["", "Subjects"], rows, notes)


def weights(study: Study, sheet: Sheet) -> None:
    """Add the weights, the balance that they give, and the overlap of the scores."""
    if not study.is_weighted:
        return
    table = study.curves.weight_summary()
    columns = [[number(x) for x in table[name]] for name in ("subjects", "effective")]
    columns += [numbers.column(list(table[name]), 2) for name in ("min", "median", "max")]
    columns.append(numbers.column(list(100 * table["max_share"]), 2))
    sheet.table(
        "Weights",
        [
            "",
            "Subjects",
            "Effective sample size",
            "Least",
            "Median",
            "Largest",
            "Largest, % of arm",
        ],
        [Row(cells) for cells in zip(study.arms, *columns, strict=True)],
        [averaged_note(study)],
    )
    if getattr(study.sample.confounders, "names", ()):
        balance = _balance_table(study, sheet)[["smd_before", "smd_after"]].abs()
        balance.columns, colors = ["before", "after"], arm_colors(study.sample)
        sheet.figure(
            "Balance before and after weighting",
            lambda: figures.balance(
                balance, measure="smd", threshold=IMBALANCE, most=30, colors=colors
            ),
            "Each mark is for the two arms that differ most." * (len(study.arms) > 2),
            averaged_note(study),
        )
    if (propensity := fits_of(study.curves)[0].propensity) is not None:
        note = "The scores are those of the first imputation." * (study.imputations > 1)
        score = f"The score is the probability of {study.arms[1]}." * (len(study.arms) == 2)
        sheet.figure("Overlap of the propensity scores", propensity.plot_overlap, score, note)


def _balance_table(study: Study, sheet: Sheet) -> pd.DataFrame:
    """Add the table, and return its numbers for all the terms."""
    decimals = {"smd": 3, "variance_ratio": 2, "ks": 3}
    names = [f"{name}_{when}" for when in ("before", "after") for name in decimals]
    table, notes = study.curves.balance_table()[names], [averaged_note(study)]
    if len(study.arms) > 2:
        ratios = [name for name in names if name.startswith("variance")]
        table = table.abs().assign(**{x: np.maximum(table[x], 1 / table[x]) for x in ratios})
        table = table.groupby(level=0, sort=False).max()
        notes.append("Each value is that of the two arms that differ most.")
    whole = table
    if len(table) > _MOST_TERMS:
        notes.append(
            f"These are the {_MOST_TERMS} of {len(table):,} rows with the largest KS after."
        )
        table = table.iloc[np.sort(np.argsort(-table["ks_after"].to_numpy())[:_MOST_TERMS])]
    places = [*decimals.values()] * 2
    rows = [
        Row(
            [
                str(term),
                *("" if np.isnan(x) else number(x, n) for x, n in zip(row, places, strict=True)),
            ]
        )
        for term, row in zip(table.index, table.to_numpy(), strict=True)
    ]
    notes.append(
        "SMD, standardised mean difference; KS, Kolmogorov-Smirnov distance. A term with two "
        "values has no variance ratio."
    )
    sheet.table(
        "Balance of the terms of the confounders",
        ["Term", *["SMD", "Variance ratio", "KS"] * 2],
        rows,
        notes,
        groups=["", *np.repeat(_STAGES, 3)],
    )
    return whole
