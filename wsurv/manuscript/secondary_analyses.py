"""The subgroups, the crude estimates and the sensitivity analyses of a report."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv.inference.quantities import Quantity
from wsurv.manuscript.arguments import sample_of
from wsurv.manuscript.differences import name_of
from wsurv.manuscript.draft import Draft, Sentence, attempt
from wsurv.manuscript.effects import cells, numbers, statement, was, with_unit
from wsurv.manuscript.phrases import joined, quoted, sentence_case
from wsurv.manuscript.study import Study, flow_of
from wsurv.rendering.formats import NOT_ESTIMABLE, number, pvalue, pvalue_in_text
from wsurv.rendering.table import Row
from wsurv.results.subgroups.results import IMBALANCED, SubgroupResults


def subgroups(study: Study, draft: Draft) -> list[Sentence]:
    """Add a forest plot of each quantity at each time, and its numbers as a table."""
    sentences: list[Sentence] = []
    for groups in study.subgroups:
        table, tests = groups.table(study.alpha, overall=True), groups.interaction_test()
        size = groups.quantity.n_times
        for at in range(size):
            sentences += _subgroups_at(study, draft, groups, at, table[at::size], tests[at::size])
        levels = [x for x in groups.subgroups[1:] if not x.is_missing]
        counts = {
            "could not be estimated": sum(not x.is_estimated for x in levels),
            f"kept an imbalance in the {study.covariates}": sum(x.is_imbalanced for x in levels),
        }
        if said := [f"{n} {what}" for what, n in counts.items() if n]:
            sentences.append(f"Of the {len(levels)} subgroups, {joined(said)}.")
    return sentences


def _subgroups_at(
    study: Study,
    draft: Draft,
    groups: SubgroupResults,
    at: int,
    table: pd.DataFrame,
    tests: pd.DataFrame,
) -> Iterator[Sentence]:
    quantity, time = groups.quantity, None
    if quantity.times is not None:
        time = quantity.times[at]
        quantity = replace(quantity, times=np.array([time]))
    title, size = study.title(sample_of(groups), quantity), len(study.comparisons)
    caption, note = sentence_case(f"{title} in subgroups"), "Counts are not weighted."
    if time is not None:
        note += f" Events are counted up to {study.when(time)}."
    if study.imputations > 1:
        note += f" Estimates are pooled, and counts averaged, over {study.imputations} imputations."
    name = sentence_case(study.name(sample_of(groups), quantity, event=False))
    scale = 100 if quantity.is_probability else 1
    draw = functools.partial(
        groups.forest, at, study.alpha, with_unit(study, quantity, name), scale
    )
    see = draft.figure("subgroups", caption, draw, note)

    rows, estimates = [], cells(quantity, table)
    pvalues = dict(zip(groups.splits[0].levels, tests["pvalue"], strict=True))
    for place, subgroup in enumerate(groups.subgroups):
        variable, level = groups.in_words(subgroup)
        counts = zip(subgroup.events[:, at], subgroup.subjects, strict=True)
        values = [f"{events:,}\xa0/\xa0{subjects:,}" for events, subjects in counts]
        values += estimates[place * size : (place + 1) * size]
        if subgroup.variable in pvalues:
            rows.append(
                Row([variable, *[""] * len(values), pvalue(pvalues.pop(subgroup.variable))])
            )
        name = (level or variable) + (" \N{DAGGER}" if subgroup.is_imbalanced else "")
        rows.append(Row([name, *values, ""], indented=place > 0))
    notes = [note, "A test covers all arms." if size > 1 else ""]
    if table["imbalanced"].any():
        notes.append(f"\N{DAGGER} {IMBALANCED}")
    if left_out := [f"{x.variable}: {x.left_out}" for x in tests.itertuples() if x.left_out]:
        notes.append(f"Not in the tests: {'; '.join(left_out)}.")
    see += draft.table(
        "subgroup_tables",
        with_unit(study, quantity, caption),
        ["Subgroup", *study.arms, *study.comparisons, "P value for interaction"],
        rows,
        notes,
        groups=[
            "",
            *[f"Events / {study.sample.noun}"] * (size + 1),
            *[f"Estimate ({study.interval})"] * size,
            "",
        ],
    )
    found = [
        f"{'no answer' if np.isnan(p) else pvalue_in_text(p)} for {groups.variable_in_words(name)}"
        for name, p in zip(groups.splits[0].levels, tests["pvalue"], strict=True)
    ]
    yield f"For the {title}, the test of interaction gave {joined(found)}{see}."


def other_analyses(study: Study, draft: Draft, crude: list[Any]) -> Iterator[Sentence]:
    """Add one table of the main, the crude and the sensitivity analyses."""
    others = [other for _, other in study.sensitivity]
    names = dict.fromkeys(study.fits, "Main analysis") | dict.fromkeys(crude, "Crude")
    names |= {other: name_of(study, name, other) for name, other in study.sensitivity}
    # The analyses of each quantity, with the main one first if it has that quantity.
    groups: dict[Any, dict[Any, Quantity]] = {}
    for results in names:
        sample = sample_of(results)
        for quantity in study.headlines(results):
            fine_gray = sample.hazard == "subdistribution"
            key = study.cause_of(sample, quantity), quantity.measure, fine_gray
            groups.setdefault(key, {})[results] = quantity

    first_cause = next(iter(groups))[0]
    groups = {key: found for key, found in groups.items() if found.keys() - set(study.fits)}
    # If the analyses of any quantity cover different periods, a column gives each its own.
    dated = any(len(set(_periods(study, found))) > 1 for found in groups.values())

    rows, of_crude, ranges = [], [], []
    for (cause, *_), found in groups.items():
        first, quantity = next(iter(found.items()))
        table = pd.concat([results.table_of(own, study.alpha) for results, own in found.items()])
        texts = np.array(cells(quantity, table), dtype=object).reshape(len(found), -1).tolist()
        title = (study.name if dated else study.title)(sample_of(first), quantity)
        rows.append(Row([with_unit(study, quantity, sentence_case(title))]))
        for results, own, period in zip(found, texts, _periods(study, found), strict=True):
            row = [names[results], number(flow_of(results).analysed), *own]
            rows.append(Row([*row, sentence_case(period)] if dated else row, indented=True))
        # The text has the crude estimates of the first cause alone.
        if cause == first_cause:
            of_crude += [statement(study, x, found[x]) for x in crude if x in found]
        if varied := {x: found[x] for x in others if x in found}:
            ranges.append(_range(study, varied, names))
    if not rows:
        return

    parts, notes = ["sensitivity analyses"] if others else [], ["CI, confidence interval."]
    if crude:
        but = "" if study.sample.sampling_weights is None else " but the sampling weights"
        noun = study.sample.noun
        parts.insert(0, "crude estimates")
        notes.insert(0, f"Crude estimates have the same {noun} and follow-up, and no weights{but}.")
    who = sentence_case(study.people)
    headings = ["Analysis", who, *(f"{x} ({study.interval})" for x in study.comparisons)]
    layout = {"text_columns": (0, len(headings))} if dated else {}
    headings += ["Period"] if dated else []
    see = draft.table("analyses", sentence_case(joined(parts)), headings, rows, notes, **layout)
    if crude:
        but = ", but with the same censoring" if study.is_per_protocol else ""
        yield f"Without adjustment{but}, {joined(of_crude)}{see}."
    yield from (f"{text}{see}." for text in ranges)


def _periods(study: Study, analyses: dict[Any, Quantity]) -> list[str]:
    return [study.period(sample_of(results), quantity) for results, quantity in analyses.items()]


def crude_fits(study: Study, draft: Draft) -> list[Any]:
    """Fit the main analysis again with no weights but the sampling weights."""
    if not (study.is_adjusted and draft.has("crude")):
        return []

    def fit(results: Any) -> Any:
        return results.with_records(x.model.crude_of(x.sample).record for x in results.records)

    return attempt("the crude estimates", lambda: list(map(fit, study.fits))) or []


def _range(study: Study, analyses: dict[Any, Quantity], names: dict[Any, str]) -> str:
    """Say how far the sensitivity analyses of one quantity lie apart."""
    first, quantity = next(iter(analyses.items()))
    if len(analyses) == 1:
        found = statement(study, first, quantity)
        return f"In the sensitivity analysis {quoted(names[first])}, {found}"
    table = pd.concat([x.table_of(own, study.alpha) for x, own in analyses.items()])
    table = table.assign(text=[x[0] if x else None for x in numbers(quantity, table)])
    spans = []
    for _, own in table.groupby(level=0):
        texts = own.dropna(subset="estimate").sort_values("estimate")["text"].tolist()
        low, high = (texts[0], texts[-1]) if texts else (NOT_ESTIMABLE, NOT_ESTIMABLE)
        spans.append(low if low == high else f"between {low} and {high}")
    spans = spans if table["estimate"].notna().any() else []
    title = study.title(sample_of(first), quantity)
    if len(set(_periods(study, analyses))) > 1:
        title = f"{study.name(sample_of(first), quantity)}, over periods that differ,"
    return f"In {len(analyses)} sensitivity analyses, {was(study, title, quantity, spans)}"
