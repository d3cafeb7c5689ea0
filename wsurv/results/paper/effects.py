"""The estimates of the main analysis: their table, their figure and their sentences."""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from wsurv.reporting.document.blocks import Row
from wsurv.reporting.document.numbers import intervals, pvalue, pvalue_in_text
from wsurv.results.paper.sheet import Sheet, attempt, joined, sentence_case
from wsurv.results.paper.study import Study

# The parts that the data may not allow, as the methods name them.
MEANS, EQUALITY, PROPORTIONALITY = "mean times", "equality", "proportional hazards"


@dataclass(eq=False)
class Findings:
    """What the tables hold, for the text. `ran` has the parts that gave an answer."""

    sentences: list[str] = field(default_factory=list)
    ran: set[str] = field(default_factory=set)
    # The last time at which all arms have an estimate.
    horizon: float | None = None
    few_events: bool = False

    def note_limits(self, table: pd.DataFrame) -> None:
        """Only the limits for few events are lopsided on the scale of an estimate."""
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(float).T
        with np.errstate(invalid="ignore"):
            even = np.isclose(upper - estimate, estimate - lower, rtol=1e-6, atol=0)
        self.few_events |= bool((~even & ~np.isnan(lower)).any())


def of_cause(cause: Hashable) -> dict[str, Any]:
    return {} if cause is None else {"cause": cause}


def effects(study: Study, sheet: Sheet) -> Findings:
    """Add a table of effects for each cause, and one for any hazard ratio of all causes."""
    found, adjusted = Findings(), "Adjusted" if study.is_weighted else "Unadjusted"
    leftover = [None] if study.sample.causes and study.ratios_of(None) else []
    for cause in [*study.causes, *leftover]:
        rows: list[Row] = []
        notes: list[str] = []
        if cause in study.causes:
            rows += [*_risks(study, cause, found), *_mean_times(study, cause, found)]
            notes += _equality(study, cause, found)
        for ratio in study.ratios_of(cause):
            rows += _hazard_ratio(study, ratio, found)
            notes += _proportionality(study, ratio, found)
        headings = (f"{name} ({study.interval})" for name in ("Estimate", "Difference", "Ratio"))
        lead = (
            f"Differences and ratios are against {study.arms[0]}. Differences in risk are in "
            "percentage points. A P value is of the difference, or of the hazard ratio."
        )
        sheet.table(
            f"{adjusted} risk of {study.event(cause)}, and comparisons of the arms",
            ["", *headings, "P value"],
            rows,
            [lead, *notes, "CI, confidence interval."],
        )
    return found


def _block(study: Study, title: str, own: list[str], *compared: list[str]) -> Iterator[Row]:
    """Yield a heading and a row for each arm. `compared` are columns without the reference."""
    yield Row([title])
    reference = ["Reference" * any(column) for column in compared[:2]]
    for arm, name in enumerate(study.arms):
        cells = [column[arm - 1] for column in compared] if arm else [*reference, ""]
        yield Row([name, own[arm], *cells], indented=True)


def _risks(study: Study, cause: Hashable, found: Findings) -> Iterator[Row]:
    curves, times, options = study.curves, study.times, of_cause(cause) | {"alpha": study.alpha}
    risks = curves.risk(times, **options) if cause is None else curves.incidence(times, **options)
    differences, ratios = (
        curves.contrast(times, kind=kind, **options) for kind in ("risk_difference", "risk_ratio")
    )
    found.note_limits(differences)
    columns = [
        intervals(risks, times=100),
        intervals(differences, times=100),
        intervals(ratios, 2),
        [pvalue(x) for x in differences["pvalue"]],
    ]
    name = "Risk" if cause is None else "Cumulative incidence"
    for place, time in enumerate(times):
        own, *compared = (column[place :: len(times)] for column in columns)
        yield from _block(study, f"{name} at {study.when(time)}, %", own, *compared)

    known = risks["estimate"].notna().to_numpy().reshape(-1, len(times)).all(axis=0)
    if known.any():
        last = int(np.flatnonzero(known)[-1])
        found.horizon = float(times[last])
        shares = (cell.split()[0] for cell in columns[0][last :: len(times)])
        arms = joined([f"{x}% in the {arm} arm" for x, arm in zip(shares, study.arms, strict=True)])
        gaps = intervals(differences, times=100, of=study.interval)[last :: len(times)]
        found.sentences.append(
            f"The {'adjusted ' * study.is_weighted}{name.lower()} of {study.event(cause)} at "
            f"{study.when(times[last])} was {arms}. In percentage points, the difference was "
            f"{_by_comparison(study, gaps)}."
        )


def _by_comparison(study: Study, cells: list[str]) -> str:
    return joined([f"{x} for {pair}" for x, pair in zip(cells, study.comparisons, strict=True)])


def _mean_times(study: Study, cause: Hashable, found: Findings) -> Iterator[Row]:
    horizon, size = found.horizon, len(study.arms)
    if horizon is None or horizon <= study.sample.first_time:
        return
    ask, name = study.curves.rmst if cause is None else study.curves.time_lost, "Mean time lost"
    if cause is None:
        name = "Restricted mean survival time"
    question = functools.partial(ask, horizon, alpha=study.alpha, **of_cause(cause))
    if (table := attempt(f"the {name.lower()}", question)) is None:
        return
    found.ran.add(MEANS)
    arms, differences, ratios = (
        table.iloc[x] for x in np.split(np.arange(len(table)), [size, 2 * size - 1])
    )
    times = intervals(pd.concat([arms, differences]), int(horizon < 1000))
    unit = f", {study.sample.unit}" if study.sample.unit else ""
    start = f" from {study.when(study.sample.start)}" if study.sample.start else ""
    yield from _block(
        study,
        f"{name}{start} to {study.when(horizon)}{unit}",
        times[:size],
        times[size:],
        intervals(ratios, 2),
        [pvalue(x) for x in differences["pvalue"]],
    )


def _hazard_ratio(study: Study, ratio: Any, found: Findings) -> Iterator[Row]:
    table, name, blank = (
        ratio.hazard_ratio(study.alpha),
        study.ratio_name(ratio),
        [""] * len(study.arms),
    )
    with np.errstate(divide="ignore"):
        found.note_limits(np.log(table[["estimate", "lower", "upper"]]))
    cells = _by_comparison(study, intervals(table, 2, of=study.interval))
    of = f" of {study.event(study.cause_of(ratio))}" * bool(study.sample.causes)
    found.sentences.append(f"The {name.lower()}{of} was {cells}.")
    pvalues = [pvalue(x) for x in table["pvalue"]]
    yield from _block(study, name, blank, blank, intervals(table, 2), pvalues)


def _equality(study: Study, cause: Hashable, found: Findings) -> Iterator[str]:
    name = "log-rank test" if cause is None else "Gray's test"
    ask = study.curves.logrank_test if cause is None else study.curves.gray_test
    if test := attempt(f"the {name}", functools.partial(ask, **of_cause(cause))):
        found.ran.add(EQUALITY)
        yield f"{sentence_case(name)} of equal curves: {pvalue_in_text(test.pvalue)}."


def _proportionality(study: Study, ratio: Any, found: Findings) -> Iterator[str]:
    if test := attempt("the test of proportional hazards", ratio.proportional_hazards_test):
        found.ran.add(PROPORTIONALITY)
        which = study.ratio_name(ratio).lower().removesuffix(" ratio")
        yield f"Test of proportional {which}s: {pvalue_in_text(test.pvalue)}."
        if test.pvalue < study.alpha:
            found.sentences.append(
                f"It changed over time ({pvalue_in_text(test.pvalue)}), so it is an average over "
                "follow-up."
            )


def curves(study: Study, sheet: Sheet) -> None:
    adjusted = "Adjusted" if study.is_weighted else "Unadjusted"
    for cause in study.causes:
        name, options = (
            ("risk", {"kind": "risk"}) if cause is None else ("cumulative incidence", {})
        )
        sheet.figure(
            f"{adjusted} {name} of {study.event(cause)}",
            functools.partial(study.curves.plot, alpha=study.alpha, **options, **of_cause(cause)),
            f"Intervals are pointwise {study.interval}s.",
            "Numbers at risk are not weighted." * study.is_weighted,
        )


def over_time(study: Study, sheet: Sheet) -> None:
    """Add the course of each hazard ratio, which has no pooled form."""
    for ratio in study.hazard_ratios if study.imputations == 1 else ():
        sheet.figure(
            f"{study.full_name(ratio)} over time",
            functools.partial(ratio.plot_hazard_ratio, study.alpha),
            f"The estimate is smoothed over neighbouring events, with pointwise {study.interval}s.",
        )
