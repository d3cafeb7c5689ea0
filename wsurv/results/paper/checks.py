"""What a reader needs to judge the estimates: variances, diagnostics and warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from wsurv.reporting.document import numbers
from wsurv.reporting.document.blocks import Row
from wsurv.reporting.document.numbers import number
from wsurv.results import sensitivity
from wsurv.results.intervals.inference import exponentiated
from wsurv.results.paper import further, words
from wsurv.results.paper.effects import of_cause
from wsurv.results.paper.sheet import Sheet, sentence_case
from wsurv.results.paper.study import Study, record_of
from wsurv.results.wording import ASSUMES

_USED = "* The variance used in this report."


def _variance_cells(results: Any, cov_type: str) -> list[str]:
    used = " *" * (cov_type == results.cov_type)
    return [words.VARIANCES[cov_type][0] + used, sentence_case(ASSUMES[cov_type])]


def variances(study: Study, sheet: Sheet, time: float) -> None:
    """Add the standard errors of the risks at `time`, and of theta, under each variance."""
    rows, lead = [], ["Variance", "Assumes"]
    for cause in study.causes:
        table = 100 * study.curves.compare_variances(time, **of_cause(cause))
        decimals = numbers.decimals_for(list(table.to_numpy().ravel()), 3)
        rows += [Row([sentence_case(study.event(cause))])] * (cause is not None)
        for cov_type, errors in table.items():
            cells = [
                *_variance_cells(study.curves, cov_type),
                *(number(x, decimals) for x in errors),
            ]
            rows.append(Row(cells, indented=cause is not None))
    caption = f"Standard errors of the risk at {study.when(time)} under each variance"
    notes = ["Values are in percentage points.", _USED]
    sheet.table(caption, [*lead, *study.arms], rows, notes, text_columns=(0, 1))
    for ratio in study.hazard_ratios:
        _ratio_variances(study, sheet, ratio)


def _ratio_variances(study: Study, sheet: Sheet, ratio: Any) -> None:
    table, size, rows = ratio.compare_variances(study.alpha), len(study.comparisons), []
    errors, ratios = numbers.column(list(table["se"])), numbers.intervals(exponentiated(table), 2)
    for place, cov_type in enumerate(table.index):
        names = ["", ""] if place % size else _variance_cells(ratio, cov_type)
        names += [study.comparisons[place % size]] * (size > 1)
        rows.append(Row([*names, errors[place], ratios[place]]))
    texts = ["Variance", "Assumes", *["Comparison"] * (size > 1)]
    headings = [*texts, "Standard error of the log", f"Ratio ({study.interval})"]
    caption = f"{study.full_name(ratio)} under each variance"
    sheet.table(caption, headings, rows, [_USED], text_columns=range(len(texts)))


def missing_information(study: Study, sheet: Sheet, time: float) -> None:
    if study.imputations == 1:
        return
    parts = [
        (
            f"Risk difference for {study.event(cause)} at {study.when(time)}",
            study.curves.missing_information(time, **of_cause(cause)),
        )
        for cause in study.causes
    ]
    parts += [(study.full_name(x), x.missing_information()) for x in study.hazard_ratios]
    rows = []
    for title, table in parts:
        rows.append(Row([title]))
        total = table["within"] + (1 + 1 / study.imputations) * table["between"]
        shares = 100 * table["mc_error"] / np.sqrt(total)
        for pair, fmi, df, share in zip(
            study.comparisons, table["fmi"], table["df"], shares, strict=True
        ):
            cells = [number(fmi, 3), ">10,000" if df > 10_000 else number(df), number(share, 1)]
            rows.append(Row([pair, *cells], indented=True))
    headings = [
        "Fraction of missing information",
        "Degrees of freedom",
        "Monte Carlo error, % of standard error",
    ]
    sheet.table("Missing information", ["", *headings], rows)


def diagnostics(study: Study, sheet: Sheet) -> tuple[str, list[str]]:
    """Add the checks of the curves, and those of a hazard ratio that differ from them.

    Return the table's label, and the advice of the checks that do not hold.
    """
    main, rows, advice = study.curves.diagnostics(), [], []
    tables = [("", main)]
    for ratio in study.hazard_ratios:
        own = ratio.diagnostics()
        same = np.isclose(own["value"], main["value"].reindex(own.index), 1e-6, 1e-6, True)
        tables.append((study.full_name(ratio), own[~same]))
    for title, table in tables:
        rows += [Row([title])] * bool(title and len(table))
        for kind, check in table.iterrows():
            name = words.CHECKS.get(kind, sentence_case(kind))
            rows.append(Row([name, *_check_cells(study, kind, check)], indented=bool(title)))
            if pd.isna(check["holds"]) or not check["holds"]:
                advice.append(study.in_own_words(f"{name}. {check['advice']}".strip()))
    notes = ["Each check is shown where it does worst."]
    notes += ["Its value is the median over the imputations."] * (study.imputations > 1)
    headings = ["Check", "Where", "Value", "Limit", "Result"]
    label = sheet.table("Diagnostics", headings, rows, notes, text_columns=(0, 1, 4))
    return label, list(dict.fromkeys(advice))


def _check_cells(study: Study, kind: str, check: pd.Series) -> list[str]:
    value, limit, holds, where = check[["value", "limit", "holds", "where"]]
    where = words.VARIANCES[where][0] if where in words.VARIANCES else study.in_own_words(where)
    # Counts have limits above 1, or none.
    decimals = 3 if 0 < limit <= 1 or kind == "censoring" else int(value < 100 and value % 1 > 0)
    if pd.isna(holds):
        return [where, "", "", "Not made"]
    sign = "\u2265" if (value > limit) == holds else "\u2264"
    result = "Holds" if holds else "Fails"
    if 0 < check.get("fails_in", 0) < study.imputations:
        result += f" (fails in {check['fails_in']} of {study.imputations})"
    bound = number(limit, int(limit % 1 > 0) if decimals < 3 else 3)
    return [where, number(value, decimals), f"{sign * (value != limit)}{bound}", result]


def _said(results: Any, of: Any) -> list[str]:
    return [note.text(record_of(results).sample) for note in results.notes_of(of)]


def _warned(results: Any) -> list[str]:
    return [
        *_said(results, lambda x: [*x.sample.warned, *x.warnings]),
        *(note.text() for note in results.cautions),
    ]


def warnings(study: Study, building: list[str]) -> tuple[list[str], list[str]]:
    """Return every warning once: those of the main analysis, and by name those of the others."""
    main = [text for x in (study.curves, *study.hazard_ratios) for text in _warned(x)]
    main = list(dict.fromkeys(map(study.in_own_words, [*main, *building])))
    others = [(further.name_of(study, *x), _warned(x[1])) for x in study.sensitivity]
    others += [("Subgroups", list(further.subgroup_warnings(x))) for x in study.subgroups]
    named = ((name, study.in_own_words(text)) for name, texts in others for text in texts)
    return main, list(dict.fromkeys(f"{name}: {text}" for name, text in named if text not in main))


def notes(study: Study) -> Iterator[str]:
    """Yield what the summaries of the fits remark on, short of a warning."""
    for results in (study.curves, *study.hazard_ratios):
        yield from _said(results, lambda x: [*x.sample.notes, *x.notes, *x.references.notes()])
    for results in (study.curves, *(other for _, other in study.sensitivity)):
        if change := record_of(results).sensitivity:
            said = (x.text(study.sample) for x in sensitivity.notes(results.records))
            yield f"{change.name}: {' '.join(said)}"
