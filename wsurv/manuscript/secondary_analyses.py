"""The subgroups, the crude estimates and the sensitivity analyses of a report."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.follow_up import LAPSE, Timing
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import method_of
from wsurv.manuscript.descriptives import censored_for
from wsurv.manuscript.draft import Draft, Sentence, attempt
from wsurv.manuscript.effects import cells, numbers, statement, was, with_unit
from wsurv.manuscript.methods_of_weighting import estimand, terms_in_words
from wsurv.manuscript.phrases import counted, joined, quoted, sentence_case, within_sentence
from wsurv.manuscript.study import Study, flow_of, sample_of
from wsurv.rendering.formats import NOT_ESTIMABLE, number, pvalue, pvalue_in_text
from wsurv.rendering.table import Row
from wsurv.results import compatibility
from wsurv.results.hazard_ratio import HazardRatioResults
from wsurv.results.subgroups.results import IMBALANCED, SubgroupResults

_ON_LAPSING = {
    Timing.AT_VISITS: "censoring on leaving the protocol (per protocol)",
    Timing.ANY_TIME: "censoring on leaving the protocol at any time (per protocol)",
    None: "censoring on leaving the protocol, without weights for it",
}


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
            "kept an imbalance in the confounders": sum(x.is_imbalanced for x in levels),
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
            *["Events / subjects"] * (size + 1),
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

    rows, of_crude, ranges = [], [], []
    for (cause, *_), found in groups.items():
        if found.keys() <= set(study.fits):
            continue
        first, quantity = next(iter(found.items()))
        table = pd.concat([results.table_of(own, study.alpha) for results, own in found.items()])
        texts = np.reshape(cells(quantity, table), (len(found), -1)).tolist()
        title = study.title(sample_of(first), quantity)
        rows.append(Row([with_unit(study, quantity, sentence_case(title))]))
        for results, own in zip(found, texts, strict=True):
            rows.append(Row([names[results], number(flow_of(results).analysed), *own], True))
        # The text has the crude estimates of the first cause alone.
        if cause == next(iter(groups))[0]:
            of_crude += [statement(study, x, found[x]) for x in crude if x in found]
        if varied := {x: found[x] for x in others if x in found}:
            ranges.append(_range(study, varied, names))
    if not rows:
        return

    parts, notes = ["sensitivity analyses"] if others else [], ["CI, confidence interval."]
    if crude:
        but = "" if study.sample.sampling_weights is None else " but the sampling weights"
        parts.insert(0, "crude estimates")
        notes.insert(
            0, f"Crude estimates have the same subjects and follow-up, and no weights{but}."
        )
    headings = ["Analysis", "Subjects", *(f"{x} ({study.interval})" for x in study.comparisons)]
    see = draft.table("analyses", sentence_case(joined(parts)), headings, rows, notes)
    if crude:
        but = ", but with the same censoring" if study.is_per_protocol else ""
        yield f"Without adjustment{but}, {joined(of_crude)}{see}."
    yield from (f"{text}{see}." for text in ranges)


def _window(results: Any) -> tuple[float | None, float | None]:
    return sample_of(results).start, sample_of(results).horizon


def crude_fits(study: Study, draft: Draft) -> list[Any]:
    """Fit the main analysis again with no weights but the sampling weights."""
    if not (study.is_adjusted and draft.has("crude")):
        return []

    def fit(results: Any) -> Any:
        return results.with_records(x.model.crude(x.sample).record for x in results.records)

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
    if quantity.times is None and len(set(map(_window, analyses))) > 1:
        title = f"{study.name(sample_of(first), quantity)}, over periods that differ,"
    return f"In {len(analyses)} sensitivity analyses, {was(study, title, quantity, spans)}"


def _choices(study: Study, results: Any) -> dict[str, tuple[Any, str]]:
    """Return the choices behind a fit, each with the words for it."""
    record = results.records[0]
    sample, change, imputations = record.origin, record.sensitivity, len(results.records)
    method = method_of(x.uncapped for x in results.records)
    size = mean_count(x.origin.nobs for x in results.records)
    reasons = sample.follow_up.reasons if sample.follow_up else ()
    strategy = "follow-up whatever the adherence (intention to treat)"
    if sample.follow_up is not None and sample.follow_up.adherence is not None:
        strategy = _ON_LAPSING[sample.follow_up.adherence.timing]
    if sample.follow_up is not None and sample.follow_up.arm is not None:
        strategy = "a treatment that changes over follow-up (marginal structural model)"
    censoring = [x.why for x in reasons if x.why != LAPSE]
    modelled = joined([censored_for(sample, why) for why in censoring])
    target = compatibility.design_of(record)["estimand"]

    def use(what: str, value: Any) -> tuple[bool, str]:
        return value is not None, f"no {what}" if value is None else what

    return {
        "adherence": (strategy, strategy),
        "censoring": (
            censoring,
            f"weights for those censored {modelled}" if censoring else "no weights for censoring",
        ),
        "change": (
            change and (change.bounds, change.quantile),
            within_sentence(change.name) if change else "all weights as fitted",
        ),
        "method": (method, method.in_print or method.description),
        "estimand": (target, estimand(study, record.uncapped) if target else ""),
        "subjects": (size, f"a cohort of {size:,}"),
        "period": (_window(results), f"estimates {study.follow_up(sample)}"),
        "entry": use("delayed entry", None if sample.start is not None else sample.entry),
        "clusters": use("clusters", sample.cluster),
        "strata": use("sampling strata", sample.strata),
        "sampling": use("sampling weights", sample.sampling_weights),
        "pooling": (
            imputations,
            counted(imputations, "imputation") if imputations > 1 else "a single data set",
        ),
        "variance": (record.variance, f"{within_sentence(record.variance.title)} variance"),
    }


def _terms(results: Any) -> list[frozenset[str]]:
    follow_up = sample_of(results).follow_up
    return [compatibility.factors(x.terms) for x in (follow_up.reasons if follow_up else ())]


def changes(study: Study, other: Any) -> dict[str, str]:
    """Say what sets a sensitivity analysis apart from the main one, by the kind of choice."""
    is_ratio, sample = isinstance(other, HazardRatioResults), sample_of(other)
    main = study.hazard_ratios[0] if is_ratio and study.hazard_ratios else study.curves
    ours, theirs = _choices(study, main), _choices(study, other)
    found = {}
    if study.cause_of(sample, study.headlines(other)[0]) == sample.outcome_name:
        found["outcome"] = f"the outcome {sample.outcome_name}"
    found |= {
        kind: text for kind, (value, text) in theirs.items() if text and value != ours[kind][0]
    }
    if not found.keys() & {"adherence", "censoring"} and _terms(main) != _terms(other):
        found["models"] = "other terms in the models of who remained"
    a, b = (compatibility.design_of(x.records[0])["confounders"] for x in (main, other))
    for word, names in (("with", b - a), ("without", a - b)):
        if names and b:
            terms = terms_in_words(sample, sorted(names))
            found[word] = (
                f"{word} {joined(terms) if len(terms) < 6 else counted(len(terms), 'term')}"
            )
    return found


def name_of(study: Study, name: str | None, other: Any) -> str:
    """Name a sensitivity analysis. The user's own name gains any period that differs."""
    found = changes(study, other)
    if name is not None:
        return f"{name}; {found['period']}" if "period" in found else name
    if found.keys() & {"method", "change", "adherence", "censoring"}:
        # These bring their own variance, which the methods state.
        found.pop("variance", None)
    return sentence_case("; ".join(found.values())) or "Further analysis"
