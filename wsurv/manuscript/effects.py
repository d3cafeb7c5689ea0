"""The estimates of the main analysis: their tables, their figures and their sentences."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wsurv.inference.checks import LEVEL
from wsurv.inference.curves.measures import Unit
from wsurv.inference.intervals.pairs import Pairs, all_pairs
from wsurv.inference.intervals.wald import e_values
from wsurv.inference.quantities import RISK, Quantity, reported_measures
from wsurv.manuscript.arguments import sample_of
from wsurv.manuscript.draft import Draft, Sentence, attempt
from wsurv.manuscript.phrases import sentence_case
from wsurv.manuscript.study import Study
from wsurv.rendering.formats import interval, interval_parts, pvalue, pvalue_in_text
from wsurv.rendering.table import Row

# What `Draft.computed` may hold, beside the measures in the table of effects.
EQUALITY, PROPORTIONALITY, FEW_EVENTS = "equality", "proportionality", "limits for few events"


def numbers(quantity: Quantity, table: pd.DataFrame) -> list[list[str]]:
    """Write the estimates of any quantity and their limits, and a probability times 100."""
    least = 2 if quantity.is_ratio else 1
    if quantity.measure.unit is Unit.TIME and not quantity.is_ratio:
        least = int(quantity.times is None or quantity.times[-1] < 1000)
    return interval_parts(table, least, 100 if quantity.is_probability else 1)


def cells(quantity: Quantity, table: pd.DataFrame) -> list[str]:
    return list(map(interval, numbers(quantity, table)))


def in_text(study: Study, quantity: Quantity, table: pd.DataFrame, unit: str = "") -> list[str]:
    """Write the estimates for a sentence, which names the interval once."""
    first, *rest = numbers(quantity, table)
    return [interval(first, unit, study.interval), *(interval(x, unit) for x in rest)]


def with_unit(study: Study, quantity: Quantity, title: str) -> str:
    unit = quantity.unit(study.sample.unit)
    if quantity.is_probability:
        unit = "percentage points" if quantity.contrast else "%"
    return f"{title}, {unit}" if unit else title


def statement(study: Study, results: Any, quantity: Quantity) -> str:
    """Say what a comparison at one time was, as in "the risk ratio at 30 days was 1.2 (...)"."""
    table = results.table_of(quantity, study.alpha)
    found = in_text(study, quantity, table) if any(numbers(quantity, table)) else []
    return was(study, study.title(sample_of(results), quantity), quantity, found)


def was(study: Study, title: str, quantity: Quantity, found: list[str]) -> str:
    """Say what was `found` for each comparison. It is empty if none could be estimated."""
    if not found:
        return f"the {title} could not be estimated"
    unit = ", in percentage points," if quantity.is_probability else ""
    return f"the {title}{unit} was {study.by_comparison(found)}"


def effects(study: Study, draft: Draft) -> Iterator[list[Sentence]]:
    """Add a table and a figure for each cause, and yield a paragraph on each."""
    by_cause: dict[Any, list[Any]] = {}
    for ratio in study.hazard_ratios:
        cause = study.cause_of(sample_of(ratio), study.headlines(ratio)[0])
        by_cause.setdefault(cause, []).append(ratio)
    trends = {
        ratio: attempt("the test of proportional hazards", ratio.proportional_hazards_test)
        for ratio in study.hazard_ratios
    }
    for difference in study.headlines(study.curves):
        ratios = by_cause.pop(study.cause_of(study.sample, difference), [])
        yield list(_of_cause(study, draft, difference, {x: trends[x] for x in ratios}))
    # With competing risks, the hazard ratios that remain are those of an event of any cause.
    for ratios in by_cause.values():
        see = _table(study, draft, "any event", [], {x: trends[x] for x in ratios}, [])
        yield [f"{sentence_case(statement(study, x, *study.headlines(x)))}{see}." for x in ratios]
    yield [*_tests_by_pair(study, draft), *_over_time(study, draft, trends)]


def _of_cause(
    study: Study, draft: Draft, difference: Quantity, trends: dict[Any, Any]
) -> Iterator[Sentence]:
    curves, code, last = study.curves, difference.cause, study.last_time
    event, risk = study.event_of(code), Quantity(RISK, last, code)
    risk_ratio = replace(difference, contrast="ratio")
    quantities = [
        Quantity(measure, last if measure.has_horizon else study.times, code)
        for measure in reported_measures(code)
        if not measure.has_horizon or last[0] > study.sample.first_time
    ]
    see = _table(study, draft, event, quantities, trends, [_equality(study, draft, code)])
    name = f"{_adjusted(study)} {study.name(study.sample, risk, event=False)} of {event}"
    options = _of(study, code) or {"kind": "risk"}
    figure = draft.figure(
        "curves",
        sentence_case(name),
        functools.partial(curves.plot, alpha=study.alpha, until=study.until, **options),
        f"Intervals are pointwise {study.interval}s.",
        "Numbers at risk are not weighted." if study.is_weighted else "",
        study.axis_note,
    )
    if (table := curves.table_of(risk, study.alpha))["estimate"].notna().all():
        shares = in_text(study, risk, table, "%")
        yield f"The {name} {study.period(study.sample, risk)} was {study.by_arm(shares)}{figure}."
        gaps, ratios = (
            study.by_comparison(in_text(study, x, curves.table_of(x, study.alpha)))
            for x in (difference, risk_ratio)
        )
        yield f"Against {study.quoted[0]}, the difference in percentage points was {gaps}."
        yield f"The risk ratio was {ratios}{see}."
    else:
        yield f"The {name} {study.period(study.sample, risk)} could not be estimated{see}{figure}."
    confounded = (study.has_baseline_weights or study.sample.grace) and not study.randomized
    if confounded and draft.has("e_value"):
        yield from _e_values(study, draft, risk_ratio)
    for ratio in trends:
        yield f"{sentence_case(statement(study, ratio, *study.headlines(ratio)))}."


def _adjusted(study: Study) -> str:
    if study.is_per_protocol:
        return "per-protocol"
    return "adjusted" if study.is_adjusted else "unadjusted"


def _table(
    study: Study,
    draft: Draft,
    event: str,
    quantities: list[Quantity],
    trends: dict[Any, Any],
    notes: list[str],
) -> str:
    """Add the `quantities` of the curves, and the hazard ratios that `trends` has a test for."""
    rows = []
    estimated = [(study.curves, quantity) for quantity in quantities]
    estimated += [(ratio, study.headlines(ratio)[0]) for ratio in trends]
    for results, quantity in estimated:
        name = f"the {study.name(sample_of(results), quantity)}"
        rows += attempt(name, functools.partial(_rows, study, draft, results, quantity)) or []
    for ratio, test in trends.items():
        if test is not None:
            name = study.name(sample_of(ratio), *study.headlines(ratio), event=False)
            notes = [*notes, f"Test of a constant {name}: {pvalue_in_text(test.pvalue)}."]
    headings = (f"{name} ({study.interval})" for name in ("Estimate", "Difference", "Ratio"))
    lead = (
        f"Differences and ratios are against {study.arms[0]}. Differences in risk are in "
        "percentage points. A P value is of the difference, or of the hazard ratio."
    )
    return draft.table(
        "effects",
        sentence_case(f"{_adjusted(study)} comparison of the arms for {event}"),
        ["", *headings, "P value"],
        rows,
        [lead, *notes, "CI, confidence interval."],
    )


def _rows(study: Study, draft: Draft, results: Any, quantity: Quantity) -> list[Row]:
    """Lay out any quantity: at each time, a heading and a row for each arm.

    A measure of the curves has each arm's value, the differences and the ratios. The hazard has
    only ratios.
    """
    sample, pairs = sample_of(results), Pairs.of(study.sample)
    parts = {2: quantity.compared("ratio", pairs)}
    if quantity.measure.of_curves is not None:
        parts = {0: quantity, 1: quantity.compared("difference", pairs), **parts}
    tables = {place: results.table_of(part, study.alpha) for place, part in parts.items()}
    grid = np.full((quantity.n_times, len(study.arms), 4), "", dtype=object)

    def fill(place: int, texts: list[str]) -> None:
        by_time = np.reshape(np.array(texts, dtype=object), (-1, quantity.n_times)).T
        grid[:, -by_time.shape[1] :, place] = by_time

    grid[:, 0, list(parts)] = "Reference"
    fill(2, cells(parts[2], tables[2]))
    if 0 in parts:
        # The arms' values and their differences have the same decimals.
        both = cells(quantity, pd.concat([tables[0], tables[1]]))
        fill(0, both[: len(tables[0])])
        fill(1, both[len(tables[0]) :])
    tested = 1 if 1 in parts else 2
    fill(3, list(map(pvalue, tables[tested]["pvalue"])))
    draft.computed.add(quantity.measure)
    if _is_lopsided(parts[tested], tables[tested]):
        draft.computed.add(FEW_EVENTS)

    rows, times = [], quantity.times
    for at, block in enumerate(grid):
        one = quantity if times is None else replace(quantity, times=times[at : at + 1])
        title = sentence_case(study.title(sample, one, event=False))
        rows.append(Row([with_unit(study, one, title)]))
        rows += [Row([arm, *own], True) for arm, own in zip(study.arms, block, strict=True)]
    return rows


def _is_lopsided(quantity: Quantity, table: pd.DataFrame) -> bool:
    """Whether any interval is asymmetric (on the log scale for a ratio), a sign of few events."""
    with np.errstate(divide="ignore", invalid="ignore"):
        values = table[["estimate", "lower", "upper"]].to_numpy(float).T
        estimate, lower, upper = np.log(values) if quantity.is_ratio else values
        even = np.isclose(upper - estimate, estimate - lower, rtol=1e-6, atol=0)
    return bool((~even & ~np.isnan(lower)).any())


def _e_values(study: Study, draft: Draft, ratio: Quantity) -> Iterator[Sentence]:
    table = e_values(study.curves.table_of(ratio, study.alpha))
    if np.isfinite(values := table[["e_value", "e_value_limit"]].to_numpy(float)).all():
        draft.computed.add(e_values)
        found = study.by_comparison([f"{x:.2f} ({y:.2f})" for x, y in values])
        yield f"Its E-value (and that of its confidence limit) was {found}."


def _of(study: Study, code: int | None) -> dict[str, Any]:
    return {} if code is None else {"cause": study.sample.causes[code - 1]}


def _equality(study: Study, draft: Draft, code: int | None) -> str:
    name = "the log-rank test" if code is None else "Gray's test"
    ask = study.curves.logrank_test if code is None else study.curves.gray_test
    if not (test := attempt(name, functools.partial(ask, **_of(study, code)))):
        return ""
    draft.computed.add(EQUALITY)
    period = study.follow_up(study.sample)
    return f"By {name} of equal curves {period}, {pvalue_in_text(test.pvalue)}."


def _tests_by_pair(study: Study, draft: Draft) -> Iterator[Sentence]:
    if len(study.arms) == 2 or not draft.has("pairs"):
        return
    ask = functools.partial(study.curves.logrank_table, pairs="all")
    if tables := attempt("the tests by pair", lambda: [ask(**_of(study, x)) for x in study.causes]):
        names = [f"{study.arms[a]} vs {study.arms[b]}" for a, b in all_pairs(len(study.arms))]
        columns = (map(pvalue, table["pvalue"]) for table in tables)
        test = "Gray's tests" if study.sample.causes else "Log-rank tests"
        see = draft.table(
            "pairs",
            f"{test} for each pair of arms {study.follow_up(study.sample)}",
            ["", *(f"P value for {study.event_of(code)}" for code in study.causes)],
            [Row(cells) for cells in zip(names, *columns, strict=True)],
            ["P values are not adjusted for the number of comparisons."],
        )
        yield f"We also compared the whole curves of each pair of arms{see}."


def _over_time(study: Study, draft: Draft, trends: dict[Any, Any]) -> Iterator[Sentence]:
    """Add the course of each hazard ratio, and say whether it is constant."""
    for ratio, test in trends.items():
        if test is None:
            continue
        draft.computed.add(PROPORTIONALITY)
        name = study.name(sample_of(ratio), *study.headlines(ratio))
        see = draft.figure(
            "hazard_ratio_over_time",
            f"{sentence_case(name)} over time",
            functools.partial(ratio.plot_hazard_ratio, study.alpha, until=study.until),
            f"The estimate is smoothed over neighbouring events, with pointwise {study.interval}s.",
            study.axis_note,
        )
        change = f"of a change over time in the {name} ({pvalue_in_text(test.pvalue)}){see}"
        if test.pvalue < LEVEL:
            yield f"There was evidence {change}."
            yield "It is therefore an average, which depends on the length of follow-up."
        else:
            yield f"There was no clear evidence {change}."
