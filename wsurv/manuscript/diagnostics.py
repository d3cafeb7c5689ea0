"""What a reader needs to judge the estimates: variances, checks and warnings."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wsurv.core.notes import Note, collected, plain
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError
from wsurv.inference.checks import LEVEL, Assumption, Check, worst_of_each
from wsurv.inference.pooling import rubin
from wsurv.inference.pooling.descriptions import median_checks
from wsurv.inference.quantities import Quantity
from wsurv.inference.record import OutcomeFit
from wsurv.manuscript.arguments import sample_of
from wsurv.manuscript.differences import name_of
from wsurv.manuscript.draft import Draft, Sentence, shows
from wsurv.manuscript.effects import with_unit
from wsurv.manuscript.phrases import (
    CHECKS,
    CheckWords,
    Quoting,
    joined,
    quoted,
    sentence_case,
)
from wsurv.manuscript.study import Study
from wsurv.rendering.formats import column, compose, number, pvalue
from wsurv.rendering.table import Row
from wsurv.results import sensitivity
from wsurv.results.diagnostics.censoring import censoring_checks
from wsurv.results.diagnostics.entry import entry_checks

# The codes of the notes that may concern a single cause.
_OF_ONE_CAUSE = ("few_events", "events_beyond_the_overlap")
_MOST_PLACES = 12


def _headlines(study: Study) -> Iterator[tuple[Any, Quantity, str]]:
    for results in study.fits:
        for quantity in study.headlines(results):
            yield results, quantity, study.title(sample_of(results), quantity)


def _by_comparison(study: Study, title: str, cells: Iterable[Iterable[str]]) -> list[Row]:
    """Lay out the `cells` of each comparison under a title, or beside it if there is only one."""
    if len(study.comparisons) == 1:
        return [Row([title, *own]) for own in cells]
    rows = zip(study.comparisons, cells, strict=True)
    return [Row([title]), *(Row([name, *own], indented=True) for name, own in rows)]


def variances(study: Study, draft: Draft) -> Iterator[Sentence]:
    """Add one table of the main estimates' standard errors under each variance."""
    offered = dict.fromkeys(x for results in study.fits for x in results.records[0].variances)
    if len(offered) < 2 or not draft.has("variances"):
        return
    rows = []
    for results, quantity, title in _headlines(study):
        columns = dict.fromkeys(offered, [""] * len(study.comparisons))
        errors = {
            one: results.with_records(x.under(one) for x in results.records)
            .estimates(quantity)[0]
            .se
            for one in results.records[0].variances
        }
        values = np.ravel(list(errors.values())) * (100 if quantity.is_probability else 1)
        texts = np.array(column(list(values)), dtype=object).reshape(len(errors), -1)
        for one, own in zip(errors, texts, strict=True):
            mark = "*" if one == results.records[0].variance else ""
            columns[one] = [compose(x + mark, x) for x in own]
        title = f"Log of the {title}" if quantity.is_ratio else sentence_case(title)
        rows += _by_comparison(
            study, with_unit(study, quantity, title), zip(*columns.values(), strict=True)
        )
    assumes = "; ".join(f"{x.title}: {x.assumes}" for x in offered)
    see = draft.table(
        "variances",
        "Standard errors under each variance",
        ["", *(x.title for x in offered)],
        rows,
        ["* The variance used in this report.", f"What each assumes. {assumes}."],
    )
    yield from shows(see, "the standard errors under other variances")


def missing_information(study: Study, draft: Draft) -> Iterator[Sentence]:
    if study.imputations == 1:
        return
    rows = []
    for results, quantity, title in _headlines(study):
        (estimates,) = results.estimates(quantity)
        cells = []
        for own, se in zip(rubin.information(estimates), estimates.se[:, 0], strict=True):
            fmi, df, error = (own[name].item() for name in ("fmi", "df", "mc_error"))
            share = number(100 * error / se if se > 0 else np.nan, 1)
            cells.append([number(fmi, 3), ">10,000" if df > 10_000 else number(df), share])
        rows += _by_comparison(study, sentence_case(title), cells)
    headings = [
        "Fraction of missing information",
        "Degrees of freedom",
        "Monte Carlo error, % of standard error",
    ]
    see = draft.table("missing_information", "Missing information", ["", *headings], rows)
    yield from shows(see, "how much information the missing values cost")


class WorstCheck(NamedTuple):
    """A kind of check where it does worst, with its `notes` from all places in that fit."""

    check: Check
    notes: list[Note]
    sample: Sample
    # The number of imputations in which it fails.
    failures: int
    # Whether it was made on the report's terms, as those of the fit allowed no test.
    on_terms: bool

    @property
    def cannot_fail(self) -> bool:
        return bool(self.check.holds) and not self.check.has_threshold

    @property
    def words(self) -> CheckWords:
        name = self.check.name
        words = CHECKS.get(name) or CheckWords(name, f"the check of {name} failed")
        return CheckWords(*(x.format_map(self.sample.words) for x in words))


def _is_relevant(study: Study, results: Any, note: Note | None) -> bool:
    """Whether a note bears on the report. One about a cause that is left out does not."""
    if results is not study.curves or note is None or note.code not in _OF_ONE_CAUSE:
        return True
    return note.values.get("cause") in (None, *study.causes)


def _on_terms(study: Study, check: Check, terms: Any) -> tuple[list[Check], int] | None:
    """Make a test that the fit's own terms did not allow on the report's `terms`, if it has any."""

    def again(record: OutcomeFit) -> list[Check]:
        found = censoring_checks(record.sample, record.method, record.lassos, terms)
        found += entry_checks(record.sample, record.lassos, terms)
        return [x for x in found if x.assumption is check.assumption]

    if terms is None or check.fails or check.assumption is None:
        return None
    # A fit without terms still tests whether the hazard depends on entry, and that may hold.
    lacks_terms = check.assumption is Assumption.ENTRY and study.sample.confounders is None
    if check.holds and not lacks_terms:
        return None
    try:
        return next(iter(median_checks(list(map(again, study.curves.records)))), None)
    except DataError as error:
        advice = plain("terms_not_testable", f"The test could not use terms=. {error}")
        return [replace(check, value=np.nan, where=None, advice=advice)], 0


def worst_checks(study: Study, terms: Any) -> list[WorstCheck]:
    """Return each kind of check from the fit of the main analysis in which it does worst."""
    kinds: dict[str, dict[Check, WorstCheck]] = {}
    for results in study.fits:
        for checks, failures in results.checks():
            if not (checks := [x for x in checks if _is_relevant(study, results, x.advice)]):
                continue
            ((check, notes),) = worst_of_each(checks)
            # Test censoring and entry on the curves, as a hazard ratio may censor competing events.
            if results is not study.curves and check.assumption is not None:
                continue
            if retried := _on_terms(study, check, terms):
                ((check, notes),), failures = worst_of_each(retried[0]), retried[1]
            worst = WorstCheck(check, notes, sample_of(results), failures, bool(retried))
            kinds.setdefault(check.name, {})[check] = worst
    return [own[worst_of_each(own)[0][0]] for own in kinds.values()]


def check_results(study: Study, draft: Draft, checks: list[WorstCheck]) -> Iterator[Sentence]:
    """Add the table of checks, and say which failed and which could not be made."""
    notes = [
        "Each check is shown where it does worst against its limit, which may depend on the size "
        f"of the arm. The tests of one check share the level {LEVEL:g}."
    ]
    if study.imputations > 1:
        notes.append("Values are medians over the imputations.")
    if retried := [x.words.subject for x in checks if x.on_terms and x.check.holds is not None]:
        notes.append(f"We tested for {joined(retried)} on the variables that describe the arms.")
    judged = [x for x in checks if not x.cannot_fail]
    tested = (x.check for x in judged if x.check.holds is not None and not x.check.nothing_to_test)
    draft.computed.update(check.assumption for check in tested if check.assumption)
    rows = [_check_row(study, worst) for worst in judged]
    headings = ["Check", "Statistic", "Where", "Value", "Limit", "Result"]
    see = draft.table(
        "diagnostics", "Diagnostics", headings, rows, notes, text_columns=(0, 1, 2, 5)
    )
    failed = [f"that {x.words.failure}" for x in checks if x.check.fails]
    not_made = [x.words.subject for x in checks if x.check.holds is None]
    if failed:
        yield f"Diagnostic checks found {joined(failed)}{see}."
    if not_made:
        yield f"We could not check for {joined(not_made)}{'' if failed else see}."
    if not failed:
        yield "The other checks held." if not_made else f"All diagnostic checks held{see}."


def _check_row(study: Study, worst: WorstCheck) -> Row:
    check, words = worst.check, worst.words
    name = sentence_case(words.subject)
    where = ""
    if check.where is not None:
        variance = check.where.values.get("variance")
        where = variance.title if variance else check.where.text(worst.sample)
    if check.holds is None:
        return Row([name, "", where, "", "", "Not made"])
    if check.nothing_to_test:
        return Row([name, "", "", "", "", "Nothing to test"])
    # A threshold from 0 to 1 is that of a share or a p-value. Any other value is a count or a
    # factor.
    is_share = 0 < check.threshold <= 1
    value, threshold = (
        number(x, 3 if is_share else int(x < 100 and round(x, 1) % 1 > 0))
        for x in (check.value, check.threshold)
    )
    if check.is_pvalue:
        value = pvalue(check.value)
    result = "Holds" if check.holds else "Fails"
    if 0 < worst.failures < study.imputations:
        result += f" (fails in {worst.failures} of {study.imputations})"
    sign = "\N{GREATER-THAN OR EQUAL TO}" if check.least else "\N{LESS-THAN OR EQUAL TO}"
    statistic = sentence_case(check.statistic.format_map(worst.sample.words))
    return Row([name, statistic, where, value, sign + threshold, result])


class Occurrence(NamedTuple):
    """A note, the sample that names its arms, and its `analysis`, which is "" for the main one."""

    note: Note
    sample: Sample
    analysis: str = ""

    @property
    def finding(self) -> str:
        return self.note.text(Quoting(self.sample), advice=False)

    @property
    def place(self) -> str:
        """Say where it arose: in which further analysis, or else in which part of the main one."""
        values, sample = self.note.values, Quoting(self.sample)
        arms = [sample.label(values[x]) for x in ("arm", "other") if values.get(x) is not None]
        parts = [f"the column {values['column']}"] if values.get("column") else []
        if arms:
            parts.append(f"the arm {' against '.join(arms)}")
        if values.get("cause") is not None:
            parts.append(f"(cause {sample.cause_label(values['cause'])})")
        if values.get("model"):
            parts.append(f"(model of {values['model']})")
        return self.analysis or " ".join(parts)


def _by_kind(occurrences: Iterable[Occurrence]) -> tuple[list[str], list[str]]:
    """Word each kind of note once, and list its other places.

    Return the kinds that arose in the main analysis, and then the others.
    """
    kinds: dict[str, list[Occurrence]] = {}
    for occurrence in occurrences:
        kinds.setdefault(occurrence.note.code, []).append(occurrence)
    of_main: list[str] = []
    of_others: list[str] = []
    for first, *rest in kinds.values():
        text = first.note.text(Quoting(first.sample))
        if first.analysis:
            text = f"In {first.analysis}: {text}"
        # A further analysis of the same data repeats what the main one says of them.
        new = [x for x in rest if first.analysis or x.finding != first.finding]
        places = [x for x in dict.fromkeys(x.place for x in new) if x and x != first.place]
        if len(places) > _MOST_PLACES:
            places[_MOST_PLACES:] = [f"{len(places) - _MOST_PLACES} more"]
        # Findings of the main analysis that have no place to list are all given.
        unplaced = (x for x in new if not x.analysis and not x.place)
        sentences = [text, *dict.fromkeys(x.finding for x in unplaced)]
        if places:
            sentences.append(f"This also arose in {joined(places)}.")
        (of_others if first.analysis else of_main).append(" ".join(sentences))
    return of_main, of_others


def _warned(results: Any, analysis: str = "") -> list[Occurrence]:
    notes = [*results.notes_of(lambda x: [*x.sample.warned, *x.warnings]), *results.cautions]
    return [Occurrence(note, sample_of(results), analysis) for note in notes]


def warnings(
    study: Study, checks: list[WorstCheck], arising: list[Note]
) -> tuple[list[str], list[str]]:
    """Return one warning for each kind of trouble: those of the main analysis, and the others.

    Beside those of the fits and their failed checks, some are `arising` as the report is written.
    """
    found = [x for fit in study.fits for x in _warned(fit) if _is_relevant(study, fit, x.note)]
    found += [Occurrence(note, x.sample) for x in checks if x.check.fails for note in x.notes]
    found += [Occurrence(note, study.sample) for note in arising]
    for name, other in study.sensitivity:
        where = f"the analysis {quoted(name_of(study, name, other))}"
        with collected(silently=True) as own:
            other.estimates(*study.headlines(other))
        found += [*_warned(other, where), *(Occurrence(x, sample_of(other), where) for x in own)]
    for groups in study.subgroups:
        for subgroup in groups.subgroups:
            where = f"the subgroup {quoted(': '.join(groups.in_words(subgroup)))}"
            where = where if subgroup.variable else "the overall estimate of the subgroups"
            found += [Occurrence(note, sample_of(groups), where) for note in subgroup.notes]
    return _by_kind(found)


def checks_not_made(checks: list[WorstCheck]) -> list[str]:
    return [
        " ".join(
            [
                f"{sentence_case(x.words.subject)}.",
                *_by_kind(Occurrence(note, x.sample) for note in x.notes)[0],
            ]
        )
        for x in checks
        if x.check.holds is None
    ]


def notes(study: Study) -> list[str]:
    """Return what the summaries of the fits remark on, short of a warning."""
    found = [
        note.text(Quoting(sample_of(results)))
        for results in study.fits
        for note in results.notes_of(lambda x: [*x.sample.notes, *x.notes])
    ]
    for name, other in study.sensitivity:
        changed = [
            x for x in sensitivity.notes(other.records) if x.code in ("trimming", "truncation")
        ]
        if said := [x.text(Quoting(sample_of(other)), advice=False) for x in changed]:
            found.append(f"{name_of(study, name, other)}: {' '.join(said)}")
    return list(dict.fromkeys(found))
