"""The sentences, tables and figures that describe the subjects, their weights and follow-up."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wsurv.core.copies import TRIAL
from wsurv.core.follow_up import ANY_CENSORING, LAPSE, Why
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.inference.pooling.descriptions import mean_count
from wsurv.inputs import Step, source_of
from wsurv.manuscript.draft import Draft, Sentence, shows
from wsurv.manuscript.phrases import counted, joined, quoted, sentence_case
from wsurv.manuscript.study import Study
from wsurv.rendering import figures
from wsurv.rendering.blocks import Placeholder
from wsurv.rendering.formats import column, decimals_for, intervals, number, typeset
from wsurv.rendering.table import Row
from wsurv.results.labels import arm_colors
from wsurv.results.tables.balance import UNEQUAL_VARIANCES, largest_gaps
from wsurv.results.tables.baseline import HEADINGS, BaselineRow, baseline_rows
from wsurv.results.tables.flow import NEVER_AT_RISK, ever_at_risk, missing_before
from wsurv.results.tables.outcomes import shared_events

# With more arms than this, Table 1 is one table before weighting and another after.
_SIDE_BY_SIDE = 3
_MOST_TERMS, _MOST_COLUMNS = 100, 8
_DAGGER = "\N{DAGGER}"
_LEFT_OUT = {
    Step.SUBSET: "outside the subset chosen for analysis",
    Step.ZERO_WEIGHT: "with a weight of zero",
    Step.MISSING: "with a missing value",
    Step.NO_TIME: "with no time at risk",
    Step.NO_TRIAL: "who entered no trial",
    Step.SUBGROUP: "outside the subgroup",
    Step.TRIMMED: "with an extreme propensity score",
    NEVER_AT_RISK: "never at risk in the period studied",
}


def censored_for(sample: Sample, reason: Why) -> str:
    """Name a reason for which follow-up ends, in words to follow "censored"."""
    others = sample.follow_up is not None and len(sample.follow_up.reasons) > 1
    early = "early for other reasons" if others else "before the end of follow-up"
    lapse = "on departing from their strategy" if sample.copies else "on leaving the protocol"
    own = {LAPSE: lapse, ANY_CENSORING: early}
    label = sample.labels.variables.get(reason.name, f"the reason {quoted(reason.name)}")
    return own.get(reason, f"for {label}")


def subjects(study: Study, draft: Draft) -> Iterator[Sentence]:
    """Add the flow of subjects, and say who was analysed and what was missing."""
    flow, sample = study.flow, study.sample
    # Rows that are entirely empty are not counted as subjects.
    left_out = {step: n for step, n in flow.left_out.items() if n and step != Step.EMPTY}
    in_data = flow.in_data - flow.left_out.get(Step.EMPTY, 0)
    copies = {step: n for step, n in flow.copies_left_out.items() if n}

    def row(title: str, people: int | None, n: int | None, indented: bool = False) -> Row:
        """Count `people` and, in a target trial, their `n` copies. Otherwise one column does."""
        counts = [people, n] if sample.copies else [n if people is None else people]
        return Row([title, *("" if x is None else number(x) for x in counts)], indented)

    rows = [row("In the data", in_data, None)]
    for step in (x for x in flow.left_out if x in left_out | copies):
        columns = _by_column(sample, flow.missing) if step == Step.MISSING else ""
        title = f"Left out, {_LEFT_OUT[step]}{f' ({columns})' if columns else ''}"
        rows.append(row(title, flow.left_out[step], copies.get(step), indented=True))
    totals = {"Analysed": (flow.analysed, flow.by_arm)}
    for reason, counts in flow.censored.items():
        if any(counts):
            totals[f"Censored {censored_for(sample, reason)}"] = (
                flow.people_censored[reason],
                counts,
            )
    for title, (total, by_arm) in totals.items():
        rows.append(row(title, total, sum(by_arm)))
        rows += [row(x, None, n, True) for x, n in zip(study.arms, by_arm, strict=True)]
    headings = ["", *map(sentence_case, dict.fromkeys([study.people, sample.noun]))]
    note = f"People are left out once none of their {sample.noun} remains." if copies else ""
    see = draft.table("flow", f"Flow of {study.people}", headings, rows, [note, study.averaged])

    if left_out:
        reasons = joined([f"{n:,} {_LEFT_OUT[step]}" for step, n in left_out.items()])
        yield f"Of {in_data:,} {study.people} in the data, we left out {reasons}."
    if copies:
        reasons = joined([f"{n:,} {_LEFT_OUT[step]}" for step, n in copies.items()])
        yield f"Of the {sample.noun}, we left out {reasons}."
    sizes = study.by_arm(list(map(number, flow.by_arm)))
    made = f" as {sum(flow.by_arm):,} {sample.noun}" if sample.copies else ""
    yield f"We analysed {flow.analysed:,} {study.people}{made}: {sizes}{see}."
    if study.imputations > 1:
        yield from _imputed(study)
    elif Step.MISSING not in left_out | copies:
        yield "Nobody was left out for a missing value."


def _by_column(sample: Sample, counts: Mapping[str, int]) -> str:
    most_first = sorted((x for x in counts if counts[x]), key=lambda x: -counts[x])
    shown = [f"{sample.labels.variable(x)}: {counts[x]:,}" for x in most_first[:_MOST_COLUMNS]]
    if rest := len(most_first) - len(shown):
        shown.append(f"and {counted(rest, 'other variable')}")
    return "; ".join(shown)


def _incomplete(study: Study) -> Any:
    return next((x.incomplete for x in study.fits if x.incomplete is not None), None)


def _imputed(study: Study) -> Iterator[Sentence]:
    samples = [record.sample for record in study.curves.records]
    if any(len(x.index.symmetric_difference(study.sample.index)) for x in samples):
        sizes = [x.nobs for x in samples]
        spread = f" ({min(sizes):,} to {max(sizes):,})" if min(sizes) < max(sizes) else ""
        yield (
            f"The {study.sample.noun} differed between the imputed data sets{spread}, so counts "
            "are rounded means, and may not add up to their totals."
        )
    if (incomplete := _incomplete(study)) is None:
        yield Placeholder("Say how many values were missing, or pass incomplete= to pool().")
        return
    names = [study.sample.unlabelled.treatment_name, *source_of(study.sample).confounder_columns]
    if (copies := study.sample.copies) is None:
        counts, lacking = missing_before(samples, incomplete, names)
        total = mean_count(x.nobs for x in samples) + study.flow.left_out.get(Step.MISSING, 0)
    else:
        # A target trial reads its terms in many of a person's rows, so the rows are counted.
        names = [x for x in dict.fromkeys([*names, *copies.columns]) if copies.grace or x != TRIAL]
        gaps = incomplete.rename(columns=str).filter(names).isna()
        counts, lacking, total = gaps.sum().to_dict(), gaps.any(axis=1).sum(), len(gaps)
    one, share = "row" if copies else "subject", 100 * lacking / total
    # Columns that were derived after imputation have no count.
    unknown = [study.sample.labels.variable(x) for x in names if x not in counts]
    if lacking:
        yield (
            f"Before imputation, {'at least ' if unknown else ''}{counted(lacking, one)} "
            f"({share:.1f}%) lacked the treatment or a covariate "
            f"({_by_column(study.sample, counts)})."
        )
    if unknown:
        yield Placeholder(f"Count what was missing of {joined(unknown)}, which incomplete= lacks.")
    elif not lacking:
        yield Placeholder("Say which variables were imputed, and how many values were missing.")


def baseline(study: Study, draft: Draft, terms: Any, median: Any) -> Iterator[Sentence]:
    """Add Table 1."""
    if not draft.has("baseline"):
        return
    if terms is None and not (study.sample.grace or getattr(study.sample.confounders, "names", ())):
        yield Placeholder("Describe the arms at baseline, or name the variables in terms=.")
        return
    lines = baseline_rows(study.curves.records, terms, median, _incomplete(study))
    stages, any_missing = list(lines[0].cells), any(line.missing for line in lines)
    for panel in [stages] if len(study.arms) <= _SIDE_BY_SIDE else [[x] for x in stages]:
        when, groups = f" {' and '.join(panel)} weighting" if len(stages) > 1 else "", [""]
        headings = ["Characteristic", *[*study.arms, "SMD"] * len(panel)]
        if study.sample.grace:
            headings = ["Characteristic", "Everyone"]
        groups += [HEADINGS[stage] for stage in panel for _ in range(len(study.arms) + 1)]
        if any_missing:
            headings, groups = [*headings, "Missing"], [*groups, ""]
        rows = list(_baseline_rows(lines, panel, any_missing))
        notes = list(_baseline_notes(study, panel, any_missing))
        groups = groups if len(panel) > 1 else []
        caption = f"Baseline characteristics{when}"
        see = draft.table("baseline", caption, headings, rows, notes, groups=groups)
        yield from shows(see, f"the {'people' if study.sample.grace else 'arms'} at baseline{when}")


def _baseline_rows(lines: list[BaselineRow], stages: list[str], missing: bool) -> Iterator[Row]:
    def cells(line: BaselineRow) -> list[str]:
        own = [typeset(cell) for stage in stages for cell in line.cells[stage]]
        return [*own, "" if line.missing is None else number(line.missing)] if missing else own

    for _, group in itertools.groupby(lines, lambda line: line.variable):
        first, *rest = group
        name = first.variable
        if first.level and not (rest or first.is_flag):
            name += f": {first.level}"
        name += f", {first.statistic}" if first.statistic else ""
        if rest:
            yield Row([name])
            yield from (Row([x.level, *cells(x)], indented=True) for x in (first, *rest))
        else:
            yield Row([name, *cells(first)])


def _baseline_notes(study: Study, stages: list[str], missing: bool) -> Iterator[str]:
    who = "people" if study.sample.grace else study.sample.noun
    if study.sample.grace:
        yield "Everyone had a clone in each arm."
    elif study.sample.copies is not None:
        yield "Values are those of each person-trial as it opened. A person may be in each arm."
    if study.sample.sampling_weights is not None:
        yield f"Counts are of {who}. Percentages and other statistics use the sampling weights."
    elif "after" in stages:
        yield "Counts after weighting are sums of weights."
    if study.flow.left_out.get(NEVER_AT_RISK):
        yield f"The table includes the {who} who were never at risk."
    if "before" in stages and len(source_of(study.sample).unweighted.positions):
        yield "Before weighting, it includes the subjects with a weight of zero."
    if study.imputations > 1:
        yield f"Each of the {study.imputations} imputed data sets has an equal share."
    if missing:
        when = "" if _incomplete(study) is None else " before imputation"
        too = f", with those of the {study.people} left out"
        too *= bool(study.flow.left_out.get(Step.MISSING))
        yield f"Missing values are counted{when}{too}." if when or too else ""
    if study.sample.grace:
        return
    gap = f"{study.arms[1]} less {study.arms[0]}"
    gap = gap if len(study.arms) == 2 else "the largest between two arms"
    scale = " before weighting" if study.has_baseline_weights else ""
    yield f"SMD, standardised mean difference: {gap}, over a standard deviation{scale}."


def weights(study: Study, draft: Draft) -> Iterator[Sentence]:
    """Add the weights for treatment, the balance that they give, and the overlap of the scores."""
    if not study.has_baseline_weights:
        return
    table = study.curves.weight_summary()
    columns = [[number(x) for x in table["effective"]]]
    columns += [column(list(table[name]), 2) for name in ("min", "median", "max")]
    columns.append(column(list(100 * table["max_share"]), 2))
    sampled = study.sample.sampling_weights is not None
    see = draft.table(
        "weights",
        "Weights at baseline",
        ["", "Effective sample size", "Least", "Median", "Largest", "Largest, % of arm"],
        [Row(cells) for cells in zip(study.arms, *columns, strict=True)],
        ["They include the sampling weights." if sampled else "", study.averaged],
    )
    also = ", counting those never at risk," if study.flow.left_out.get(NEVER_AT_RISK) else ""
    yield f"After weighting, the effective sample size{also} was {study.by_arm(columns[0])}{see}."
    if getattr(study.sample.confounders, "names", ()):
        yield from _balance(study, draft)
    propensity: Any = study.record.propensity
    if propensity is not None:
        note = "The scores are those of the first imputation." if study.imputations > 1 else ""
        caption = "Overlap of the propensity scores"
        see = draft.figure("overlap", caption, propensity.plot_overlap, note)
        yield from shows(see, "the overlap of the propensity scores")


def _balance(study: Study, draft: Draft) -> Iterator[Sentence]:
    table, several = study.curves.balance_table(), len(study.arms) > 2
    gaps = largest_gaps(table)
    smd = gaps[["smd_before", "smd_after"]].set_axis(["before", "after"], axis=1)
    marked = {
        "smd_after": gaps["smd_after"].to_numpy() > IMBALANCE,
        "variance_ratio_after": gaps["variance_ratio_after"].to_numpy() > UNEQUAL_VARIANCES,
    }
    pair = "Each value is that of the two arms that differ most." if several else ""
    # Any prognostic scores are the first rows.
    first = study.record.weighting.n_prognostic_scores
    see = _balance_table(draft, gaps if several else table, marked, first, [pair, study.averaged])
    draw = functools.partial(
        figures.balance, smd, measure="smd", most=30, first=first, colors=arm_colors(study.sample)
    )
    see += draft.figure("balance", "Balance before and after weighting", draw, pair, study.averaged)
    if first:
        before, after = (number(x, 3) for x in smd[:first].max())
        which = "the prognostic score" if first == 1 else "a prognostic score, at its largest,"
        yield (
            f"The standardised mean difference of {which} was {before} before weighting and "
            f"{after} after. Single terms were not meant to be balanced closely."
        )
    before, after = (number(x, 3) for x in smd[first:].max())
    yield (
        f"The largest standardised mean difference of a term in the model was {before} before "
        f"weighting and {after} after{see}."
    )
    faults = (
        f"a standardised mean difference above {IMBALANCE:g}",
        f"a variance over {UNEQUAL_VARIANCES:g} times as large in one arm as in another",
    )
    for fault, marks in zip(faults, marked.values(), strict=True):
        if marks.any():
            which = f" ({'; '.join(gaps.index[marks])})" if marks.sum() <= 3 else ""
            yield f"After weighting, {counted(marks.sum(), 'term')} had {fault}{which}."


def _balance_table(
    draft: Draft, table: pd.DataFrame, marked: Mapping[str, Any], first: int, notes: list[str]
) -> str:
    decimals = {"smd": 3, "variance_ratio": 2, "ks": 3}
    shown = np.sort(np.argsort(-table["ks_after"].to_numpy()[first:])[:_MOST_TERMS])
    shown = np.append(np.arange(first), first + shown)
    if len(shown) < len(table):
        notes.append(
            f"These are the {_MOST_TERMS} of {len(table) - first:,} terms with the largest KS "
            "after."
        )

    def cell(row: int, name: str, places: int) -> str:
        if np.isnan(value := table[name].iloc[row]):
            return ""
        return number(value, places) + (_DAGGER if name in marked and marked[name][row] else "")

    columns = [(f"{name}_{when}", n) for when in HEADINGS for name, n in decimals.items()]
    rows = [
        Row([str(table.index[row]), *(cell(row, *x) for x in columns)]) for row in map(int, shown)
    ]
    if any(marks.any() for marks in marked.values()):
        notes.append(
            f"{_DAGGER} An SMD above {IMBALANCE:g}, or one variance more than "
            f"{UNEQUAL_VARIANCES:g} times another."
        )
    notes.append(
        "SMD, standardised mean difference; KS, Kolmogorov-Smirnov distance. A term with two "
        "values has no variance ratio."
    )
    return draft.table(
        "balance",
        "Balance of each term",
        ["Term", *["SMD", "Variance ratio", "KS"] * 2],
        rows,
        notes,
        groups=["", *np.repeat(list(HEADINGS.values()), 3)],
    )


def weights_over_time(study: Study, draft: Draft) -> Iterator[Sentence]:
    """Add the figure of any weights that change over follow-up."""
    if not study.has_changing_weights:
        return
    see = draft.figure(
        "weights_over_time",
        "Weights over follow-up",
        functools.partial(study.curves.plot_weights_over_time, until=study.until),
        "For this figure alone the weights are stabilised, so their mean should stay near 1.",
        study.axis_note,
        study.averaged,
    )
    yield from shows(see, "the weights over follow-up")


def outcomes(study: Study, draft: Draft, per: Any) -> Iterator[Sentence]:
    """Add the table of follow-up, events and rates."""
    sample, unit = study.sample, study.sample.unit
    table = study.curves.outcome_table(1 if per is None else per, alpha=study.alpha)
    step = max(len(sample.causes), 1)
    of_cause = {code: table.iloc[(code or 1) - 1 :: step] for code in study.causes}
    scale = 1
    if per is None:
        rates = pd.concat(of_cause.values())["rate"]
        per = scale = 10 ** max(decimals_for(list(2 * rates), 2), 2)
    time = f"person-{unit}" if unit and unit.isalpha() else None
    amount = f"per {per:,.10g} {time or 'units of person-time'} ({study.interval})"
    prefixes = {"Rate": ""}
    if study.is_weighted:
        prefixes = {"Unweighted rate": "", "Weighted rate": "weighted_"}

    arms = table.iloc[::step]
    medians = column(list(arms["median_follow_up"]))
    censored = {reason: counts for reason, counts in study.flow.censored.items() if any(counts)}
    rows = [
        *(
            Row([sentence_case(sample.noun if x == "copies" else x), *map(number, arms[x])])
            for x in sample.headcount()
        ),
        Row(["Censored", *map(number, arms["censored"])]),
        *(
            Row([sentence_case(censored_for(sample, reason)), *map(number, counts)], indented=True)
            for reason, counts in censored.items()
        ),
        Row([sentence_case(time or "person-time"), *column(list(arms["person_time"]))]),
        Row([f"Median follow-up, {unit}" if unit else "Median follow-up", *medians]),
    ]
    for code, own in of_cause.items():
        if code is not None:
            rows.append(Row([sentence_case(study.event_of(code))]))
        rows.append(Row(["Events", *map(number, own["events"])], indented=code is not None))
        if sample.copies is not None and not sample.grace:
            people = map(number, own["people_with_event"])
            rows.append(Row(["People with an event", *people], indented=code is not None))
        for name, prefix in prefixes.items():
            rate = own[[f"{prefix}rate{end}" for end in ("", "_lower", "_upper")]]
            cells = intervals(rate.set_axis(["estimate", "lower", "upper"], axis=1), 0, scale)
            rows.append(Row([f"{name} {amount}", *cells], indented=code is not None))
    if others := [code for code in range(step) if sample.causes and code + 1 not in of_cause]:
        events = table["events"].to_numpy().reshape(-1, step)[:, others].sum(axis=1)
        rows.append(Row(["Events of other causes", *map(number, events)]))
    since = ", from each subject's entry" if study.has_late_entry else ""
    notes = [f"Median follow-up is by the reverse Kaplan-Meier method{since}."]
    if sample.copies is not None:
        notes.insert(0, f"Censoring, time, events and rates are those of the {sample.noun}.")
    if len(prefixes) > 1:
        notes.append("Only the weighted rates use weights, which their intervals take as fixed.")
    caption = f"Events and rates {study.follow_up(sample)}"
    see = draft.table("outcomes", caption, ["", *study.arms], rows, [*notes, study.averaged])

    if arms["median_follow_up"].notna().all():
        whose = f" of the {sample.noun}" if sample.copies else ""
        lengths = [f"{x} {unit}" for x in medians] if unit else medians
        yield f"Median follow-up{whose} was {study.by_arm(lengths)}."
    causes = enumerate(sample.unlabelled.causes or [None])
    ends = [(study.event(cause), sum(table["events"].iloc[at::step])) for at, cause in causes]
    first, *rest = [f"in {x} for {n:,}" for x, n in [*ends, ("censoring", sum(arms["censored"]))]]
    yield f"Follow-up ended {joined([f'{first} {sample.noun}', *rest])}{see}."
    yield from (note.text(sample) for note in shared_events(study.curves.records))
    modelled = [x.why for x in sample.follow_up.modelled] if sample.follow_up else []
    for reason, counts in censored.items():
        sizes = study.by_arm(list(map(number, counts)))
        total = counted(sum(counts), sample.words["subject"])
        weights = "The weights" if reason in modelled else "No weights"
        yield f"{weights} allowed for {total} censored {censored_for(sample, reason)}: {sizes}."
        if reason == LAPSE and (n := mean_count(map(_left_at_once, study.curves.records))):
            when = "did so at time zero" if sample.copies else "left it at the start"
            yield f"Of these, {n:,} {when}, and are in no number at risk."


def _left_at_once(record: Any) -> int:
    sample = record.sample
    at_once = sample.time <= (0 if sample.entry is None else sample.entry)
    return int((at_once & ever_at_risk(sample) & sample.follow_up.stopped()[LAPSE]).sum())
