"""The subgroup and sensitivity analyses that were passed to a report."""

import functools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from wsurv.reporting.document.blocks import Row
from wsurv.reporting.document.numbers import intervals, number, pvalue
from wsurv.reporting.labels import plain
from wsurv.results import compatibility as alike
from wsurv.results.paper import words
from wsurv.results.paper.effects import of_cause
from wsurv.results.paper.sheet import Sheet, joined, sentence_case, within_sentence
from wsurv.results.paper.study import Study, fits_of, is_hazard_ratio, record_of
from wsurv.results.subgroups.results import SubgroupResults


def measure_of(study: Study, groups: SubgroupResults) -> str:
    """Name what subgroups estimate, and its cause as the rest of the report does."""
    kind, _, cause = groups.measure.partition(" of the cause ")
    names = {str(x): study.event(x) for x in study.sample.causes}
    return f"{kind} of {names[cause]}" if cause in names else groups.measure


def subgroups(study: Study, main: Sheet, supplement: Sheet) -> None:
    """Add a forest plot for each measure, and its numbers as a table."""
    for groups in study.subgroups:
        table, tests = groups.table(study.alpha, overall=True), groups.interaction_test()
        for time in table["time"].unique() if "time" in table else [None]:
            caption = measure_of(study, groups) + (
                "" if time is None else f" at {study.when(time)}"
            )
            rows, own = (x if time is None else x[x["time"] == time] for x in (table, tests))
            note = "Subjects and events are plain counts of all arms."
            draw = functools.partial(groups.plot, study.alpha, time=time)
            noted = rows.iloc[len(study.comparisons) :].drop_duplicates(["variable", "level"])[
                "note"
            ]
            warned = f"{(noted != '').sum()} of {len(noted)} subgroups came with warnings."
            note += f" {warned}" * any(noted)
            main.figure(f"{caption} in subgroups", draw, note)
            several, points = len(study.arms) > 2, groups.quantity.is_probability
            left_out = [f"{x.variable}: {x.left_out}" for x in own.itertuples() if x.left_out]
            supplement.table(
                f"{caption} in subgroups" + ", in percentage points" * points,
                [
                    *("Subgroup", "Subjects", "Events"),
                    *(f"{pair} ({study.interval})" for pair in study.comparisons),
                    "P value for interaction",
                ],
                list(_subgroup_rows(rows, own, len(study.arms) - 1, points)),
                [
                    note,
                    "A test covers all arms." * several,
                    f"Not in the tests: {'; '.join(left_out)}." * bool(left_out),
                ],
            )


def _subgroup_rows(
    table: pd.DataFrame, tests: pd.DataFrame, size: int, points: bool
) -> Iterator[Row]:
    cells = intervals(table, times=100) if points else intervals(table, 2)
    pvalues = dict(zip(tests["variable"], tests["pvalue"], strict=True))
    for start in range(0, len(table), size):
        row = table.iloc[start]
        values = [number(row["subjects"]), number(row["events"]), *cells[start : start + size]]
        if not start:
            yield Row([row["variable"], *values, ""])
            continue
        if row["variable"] in pvalues:
            yield Row([row["variable"], *[""] * len(values), pvalue(pvalues.pop(row["variable"]))])
        yield Row([plain(row["level"]), *values, ""], indented=True)


def subgroup_warnings(groups: SubgroupResults) -> Iterator[str]:
    """Yield each level's warnings in full."""
    table = groups.table(overall=True).drop_duplicates(["variable", "level"])
    for place, row in enumerate(table.itertuples()):
        if row.note:
            yield f"{row.variable}, {plain(row.level)}: {row.note}" if place else row.note


def changes(study: Study, other: Any) -> list[str]:
    """Say what sets a sensitivity analysis apart from the main one."""
    main = next((x for x in study.hazard_ratios if is_hazard_ratio(other)), study.curves)
    ours, theirs = record_of(main), record_of(other)
    a, b = alike.analysis_of(ours), alike.analysis_of(theirs)
    sample, change, sets = theirs.origin, theirs.sensitivity, len(fits_of(other))
    capped, clusters = change is not None and change.quantile is not None, 0
    if sample.cluster is not None:
        clusters = sample.cluster.max() + 1
    a["number of subjects"], b["number of subjects"] = ours.origin.nobs, sample.nobs
    outcomes = [record_of(x).sample.unlabelled.outcome_name for x in study.hazard_ratios]
    outcomes.append(study.sample.unlabelled.outcome_name)
    found = {
        "trimming or truncation": within_sentence(change.name)
        if change
        else "all weights as fitted",
        "method": "" if capped else words.METHODS[other.method],
        "estimand": "" if b["estimand"] is None else words.estimand(theirs, study.arms),
        "number of subjects": f"a cohort of {sample.nobs:,}",
        "horizon": f"follow-up to {study.when(sample.horizon)}"
        if sample.horizon
        else "all follow-up",
        "start": f"follow-up from {study.when(sample.start or 0)}",
        "use of delayed entry": "no " * (sample.entry is None) + "delayed entry",
        "use of clusters": f"{clusters or 'no'} clusters",
        "use of sampling weights": "no " * (sample.sampling_weights is None) + "sampling weights",
    }
    parts = [text for name, text in found.items() if text and a[name] != b[name]]
    if b["outcome"] not in outcomes:
        parts.insert(0, f"the outcome {sample.outcome_name}")
    if b["estimand"] is not None:
        for word, names in (
            ("with", b["confounders"] - a["confounders"]),
            ("without", a["confounders"] - b["confounders"]),
        ):
            terms = sorted(map(sample.labels.term, names))
            parts += [
                f"{word} {joined(terms) if len(terms) < 6 else f'{len(terms)} terms'}"
            ] * bool(terms)
    if sets != study.imputations:
        parts.append(f"pooled over {sets} imputations" if sets > 1 else "no pooling")
    if theirs.cov_type != ours.cov_type:
        parts.append(words.variance(theirs))
    return parts


def name_of(study: Study, name: str | None, other: Any) -> str:
    parts = changes(study, other)
    if record_of(other).method != study.record.method or record_of(other).sensitivity:
        # A method brings its own variance, which the text states.
        parts = parts[:-1] if len(parts) > 1 and parts[-1].endswith("variance") else parts
    return name or sentence_case("; ".join(parts)) or "Further analysis"


def sensitivity(study: Study, sheet: Sheet, time: float) -> None:
    """Add the table of the main and the other analyses, with curves compared at `time`."""
    if not study.sensitivity:
        return
    groups: dict[str, list[tuple[str, Any, pd.DataFrame]]] = {}
    named = [(name_of(study, name, other), other) for name, other in study.sensitivity]
    for name, other in named:
        for measure, table in _measures(study, other, time):
            groups.setdefault(measure, []).append((name, other, table))
    for main in (study.curves, *study.hazard_ratios):
        if any(is_hazard_ratio(main) == is_hazard_ratio(other) for _, other in named):
            for measure, table in _measures(study, main, time):
                groups.get(measure, []).insert(0, ("Main analysis", main, table))
    rows, size = [], len(study.comparisons)
    for measure, found in groups.items():
        tables = pd.concat([table for *_, table in found])
        is_risk = not is_hazard_ratio(found[0][1])
        cells = intervals(tables, times=100) if is_risk else intervals(tables, 2)
        rows.append(Row([measure]))
        for place, (name, results, _) in enumerate(found):
            own = cells[place * size : (place + 1) * size]
            rows.append(Row([name, number(results.nobs), *own], indented=True))
    headings = ["Analysis", "Subjects", *(f"{x} ({study.interval})" for x in study.comparisons)]
    sheet.table("Sensitivity analyses", headings, rows, ["CI, confidence interval."])


def _measures(study: Study, results: Any, time: float) -> Iterator[tuple[str, pd.DataFrame]]:
    sample = record_of(results).sample
    if is_hazard_ratio(results):
        cause = sample.causes[sample.of_cause - 1] if sample.of_cause else study.cause_of(results)
        of = f" of {study.event(cause)}" * (cause is not None)
        yield study.ratio_name(results) + of, results.hazard_ratio(study.alpha)
        return
    for cause in sample.causes or [None]:
        of = f" for {study.event(cause)}" * (cause is not None)
        yield (
            f"Risk difference{of} at {study.when(time)}, percentage points",
            results.contrast(time, kind="risk_difference", alpha=study.alpha, **of_cause(cause)),
        )
