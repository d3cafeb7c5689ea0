"""Checks that no term is the treatment or the outcome, and that each row is another subject."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import bdtrc, gammaln

from wsurv._typing import Bools, Ints
from wsurv.core.design import Design, dense_column, row_fingerprint
from wsurv.core.notes import Note, warn
from wsurv.core.sample import Cohort, Sample
from wsurv.exceptions import DataError, Faults
from wsurv.inputs.columns import Column
from wsurv.inputs.request import Request
from wsurv.inputs.source import source_of
from wsurv.inputs.table import Rows

_ADVICE = "Terms must be known before treatment starts, so leave it out."
_ROW_ADVICE = "Terms must be known as a row starts, so leave it out. A trend can use the start."
_BY_LEVEL = " To see whether its effect differs between groups, fit each group with subset=."
_PERSON = "u?subj|subject|patient|participant|person|individual|respondent"
_SUBJECT_ID = re.compile(
    rf"({_PERSON}|p|pt|pat|record)[_. ]?(id|no|nr|num|number)|{_PERSON}|[_.]?id|seqn|eid|mrn", re.I
)
# These may also name sites, families or matched sets.
_ANY_ID = re.compile(rf"{_SUBJECT_ID.pattern}|.*id", re.I)
# Columns within which subjects may be numbered from 1. "trial" is not among them, because emulated
# trials hold the same people again.
_SITE = re.compile(r"(site|cent(er|re)|hospital|study|cohort)([_. ]?(id|no))?", re.I)
# Rows are taken for parts of one follow-up, or for copies, only if _MOST or _NEARLY_ALL of them
# look so, and the probability of that by chance is below _CHANCE.
_MOST, _NEARLY_ALL, _CHANCE = 0.8, 0.95, 1e-5


def check_names(request: Request, faults: Faults) -> None:
    """Refuse terms whose columns determine the treatment, time or event.

    Sharing some columns is allowed: ``age`` is a fair confounder of ``age_at_exit - age``.
    """
    if request.table.frame is None:
        # Arrays have no column names to compare. `_check_values` compares their values.
        return
    in_use = {covariates.role: covariates.columns for covariates in request.covariates.values()}
    if request.baseline is not None:
        in_use["propensity"] = source_of(request.baseline).confounder_columns
    made_from = {what: x.columns for what, x in request.variables.items()}
    # The entry is known at baseline. It may be a confounder, and so may what it is made from.
    known = made_from.pop("entry", frozenset())
    made_from["time"] = made_from.get("time", known) - known
    made_from = {what: columns for what, columns in made_from.items() if columns}
    checks = [(role, terms, made_from, _ADVICE) for role, terms in in_use.items()]
    for reason in request.reasons:
        # These models are fitted within each arm, where the treatment is a harmless constant.
        barred = {what: x for what, x in made_from.items() if what != "treatment"}
        if reason.marker is not None and reason.marker.columns:
            barred["left side"] = reason.marker.columns
        checks.append((reason.terms.role, reason.terms.columns, barred, _ROW_ADVICE))
    for role, terms, barred, advice in checks:
        for what in (what for what in barred if barred[what].issubset(terms)):
            names, more = ", ".join(sorted(barred[what])), _BY_LEVEL if what == "treatment" else ""
            message = f"The {what} ({names}) is among the terms of {role}. {advice}{more}"
            faults.errors.append(DataError(message).coded("outcome_as_term"))
    for what, columns in made_from.items():
        if what != "treatment" and columns == made_from.get("treatment"):
            name = request.variables["treatment"].name
            raise DataError(
                f"The treatment {name} is also the {what}.",
            ).coded("treatment_is_outcome")


def check_treatment(column: Column, arm: Ints, role: str, design: Design) -> None:
    """Refuse a term that marks one arm, or that is the treatment's own code."""
    n_arms = int(arm.max()) + 1
    # With two arms, the marker of one is the complement of the other's, which is tried too.
    for each in range(1 if n_arms == 2 else 0, n_arms):
        _check_values("treatment", arm == each, role, design)
    if n_arms > 2 and column.decoded().kind == "number":
        _check_values("treatment", column.decoded().floats(), role, design)


def check_outcome(request: Request, rows: Rows, sample: Sample) -> None:
    """Refuse a term that is the time or the event in some form."""
    time = sample.time
    if not request.has_id:
        time = request.variables["time"].column(rows).decoded().floats()
    forms = [("time", time), ("event", sample.event)]
    if sample.entry is not None:
        forms.append(("time at risk", time - sample.entry))
    if len(sample.causes) > 1:
        forms += [("event", sample.had(j + 1)) for j in range(len(sample.causes))]
        # With id=, `rows` are first rows, which do not hold the subjects' status.
        status = None if request.has_id else request.variables["event"].column(rows).decoded()
        if status is not None and status.kind == "number":
            forms.append(("event", status.floats()))
    designs = (sample.confounders, sample.censoring_terms, sample.outcome_terms)
    for kind, design in zip(("confounders", "censoring", "outcome"), designs, strict=True):
        role = request.covariates[kind].role if kind in request.covariates else "propensity"
        for what, values in forms:
            if design is not None:
                _check_values(what, values, role, design)


def _check_values(what: str, values: Any, role: str, design: Design) -> None:
    """Refuse a term that is the variable under another name."""
    values = np.asarray(values)
    differs = values != values[0]
    # A term can match by chance in a tiny sample, or where nearly all values are the same.
    if len(values) < 20 or np.count_nonzero(differs) < 5:
        return
    copies = [values]
    if ((values == 0) | (values == 1)).all():
        if np.count_nonzero(~differs) < 5:
            return
        copies.append(values == 0)
    matrix = design.matrix
    probe = np.append(np.flatnonzero(differs)[:8], np.flatnonzero(~differs)[:8])
    for copy in copies:
        if sparse.issparse(matrix):
            possible = np.diff(matrix.indptr) == np.count_nonzero(copy)
        else:
            possible = (matrix[probe] == copy[probe, None]).all(axis=0)
        for j in np.flatnonzero(possible):
            if np.array_equal(dense_column(matrix, int(j)), copy):
                raise DataError(
                    f"The {what} is among the terms of {role}, as {design.names[j]}. {_ADVICE}"
                ).coded("outcome_as_term")


def check_whole_subjects(sample: Sample, rows: Rows) -> None:
    """Refuse several rows per subject without ``id=``, as from R's ``survSplit`` or ``tmerge``.

    In split data one row's exit is another's entry. With coarse times, such as whole years, that
    also happens by chance. So it must hold for most rows that could show it, and far beyond chance.
    """
    if sample.entry is None:
        return
    times, codes = np.unique(np.append(sample.entry, sample.time), return_inverse=True)
    spells = _Spells(codes[: len(rows)], codes[len(rows) :], ~sample.event, len(times))
    if sign := next(_signs(spells, sample, rows), None):
        raise DataError(
            f"The rows seem to be pieces of the same subjects' follow-up: {sign}. Name the "
            "column that identifies the subjects with id=, in SurvivalCurves, HazardRatio or "
            "CumulativeIncidence. The confounders are then those of the first row, adherence= and "
            "censoring= can use the later rows, and in HazardRatio the treatment may change."
        ).coded("repeated_subjects")


@dataclass(frozen=True, eq=False)
class _Spells:
    """Entries and exits, as positions among `size` distinct times.

    A link is a pair of rows of which one ends just as the other begins. The methods that count
    links return 0 unless there are far more than chance would give.
    """

    entry: Ints
    exit: Ints
    censored: Bools
    size: int

    def coincidence(self) -> float:
        """The chance that one row ends where another begins."""
        entries = np.bincount(self.entry, minlength=self.size)
        return float(entries[self.exit].sum() / len(self.entry) ** 2)

    def chained_within(self, group: Ints) -> int:
        """Count the links, if the rows of each group follow on from each other."""
        order = np.argsort(group * self.size + self.entry)
        same = np.diff(group[order]) == 0
        links = np.count_nonzero(same & (self.exit[order[:-1]] == self.entry[order[1:]]))
        pairs = np.count_nonzero(same)
        if not links or links < _MOST * pairs:
            return 0
        sizes = np.bincount(group)
        # If follow-up lasts one unit of time, different subjects' rows often join up by chance.
        brief = np.mean(self.exit == self.entry + 1)
        chance = min(0.5, max(brief, self.coincidence() * sizes[sizes > 1].mean()))
        return int(links) if bdtrc(links - 1, pairs, chance) < 10 * _CHANCE else 0

    def chained_in_order(self) -> int:
        """Count the links, if rows continue the row just above them."""
        links = np.count_nonzero(self.exit[:-1] == self.entry[1:])
        late = np.count_nonzero(self.entry > self.entry.min())
        if not links or links < min(_MOST * late, len(self.entry) / 2):
            return 0
        tail = bdtrc(links - 1, len(self.entry) - 1, self.coincidence())
        return int(links) if tail < _CHANCE else 0

    def replaced_within(self, group: Ints) -> int:
        """Count the late entries, if in each group exactly as many are censored at their times."""
        late = self.entry > self.entry.min()
        cells, entering = np.unique((group * self.size + self.entry)[late], return_counts=True)
        exits = np.sort((group * self.size + self.exit)[self.censored])
        leaving = np.searchsorted(exits, cells, side="right") - np.searchsorted(exits, cells)
        equal = entering[entering == leaving]
        # An upper bound on the p-value: a Poisson count is likeliest to equal k if its mean is k.
        log_chance = np.sum(equal * (np.log(equal) - 1) - gammaln(equal + 1))
        plain = equal.sum() >= _NEARLY_ALL * entering.sum() and log_chance < np.log(_CHANCE)
        return int(equal.sum()) if plain else 0


def _signs(spells: _Spells, sample: Sample, rows: Rows) -> Iterator[str]:
    """Yield a phrase for each sign that the rows are pieces of the same subjects' follow-up."""
    if not spells.coincidence():
        return
    baseline = _baseline_codes(sample.confounders, len(rows))
    in_arm = baseline * len(sample.levels) + sample.arm
    # Different subjects may have equal confounders, but seldom stand in adjacent rows too.
    neighbours = np.cumsum(np.diff(in_arm, prepend=in_arm[0]) != 0)
    alike = [("confounders", baseline), ("baseline", neighbours)]
    named = [] if sample.cluster is None else [("cluster", sample.cluster)]
    with suppress(TypeError):
        named.append(("index label", pd.factorize(rows.index.get_level_values(0))[0] + 1))
    for name, group in (*named, *_identifiers(rows, _ANY_ID), *alike):
        if group.any() and (links := spells.chained_within(group)):
            yield f"{links:,} rows enter just when another with the same {name} exits"
    if links := spells.chained_in_order():
        yield f"{links:,} rows enter just when the row above them exits"
    if links := spells.replaced_within(in_arm) or spells.replaced_within(np.zeros_like(baseline)):
        yield f"{links:,} rows enter at times when exactly as many are censored"


def _identifiers(rows: Rows, pattern: re.Pattern[str]) -> Iterator[tuple[str, Ints]]:
    """Yield the columns and index levels named like `pattern` whose values repeat, as codes."""
    index, frame = rows.table.index, rows.table.frame
    found = {
        x: index.get_level_values(j) for j, x in enumerate(index.names) if pattern.fullmatch(str(x))
    }
    named = [name for name in rows.table.places if pattern.fullmatch(str(name))]
    for name in sorted(named, key=lambda x: not _SUBJECT_ID.fullmatch(str(x)))[:8]:
        assert frame is not None
        found[name] = pd.Index(frame.iloc[:, rows.table.places[name][0]])
    for name, values in found.items():
        values = values if rows.whole else values[rows.positions]
        with suppress(TypeError):
            if not (values.is_monotonic_increasing and values.is_unique):
                codes, labels = pd.factorize(values)
                # A row without a label is a subject of its own.
                unknown = np.append(labels.isin(["", "."]), True)[codes]
                if unknown.any():
                    codes = pd.factorize(np.where(unknown, -1 - np.arange(len(codes)), codes))[0]
                if codes.max() + 1 < len(codes):
                    yield str(name), codes


def warn_of_repeats(cohort: Cohort, rows: Rows) -> None:
    """Warn if a column that seems to name the subjects repeats, unless ``cluster=`` covers it."""
    sites: list[Ints] | None = None
    for name, codes in _identifiers(rows, _ANY_ID):
        if sites is None:
            sites = [site for _, site in _identifiers(rows, _SITE)]
        # Codes are numbered as they first appear, so a first row is one that raises the maximum.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))[codes]
        again = np.flatnonzero(first != np.arange(len(codes)))
        cluster = cohort.cluster
        if cluster is not None and np.array_equal(cluster, cluster[first]):
            continue
        # Each site may number its subjects from 1.
        by_site = any(pd.Index(site * len(codes) + codes).is_unique for site in sites)
        of_subjects = _SUBJECT_ID.fullmatch(name) and (
            not by_site or _are_alike(cohort, again, first[again])
        )
        # The members of a few large groups, such as sites, may look like copies.
        are_small = len(again) <= _NEARLY_ALL * len(codes)
        if of_subjects or (are_small and _are_copies(cohort, again, first[again])):
            finding = (
                "{column} seems to name the subjects, but has only {distinct:,} different values "
                "in {nobs:,} rows. Each row is taken for another subject, so standard errors may "
                "be too small."
            )
            advice = (
                "Keep one endpoint with subset=, or fit each imputation on its own and combine "
                "them with wsurv.pool. If the rows belong together, as a person's rows in "
                "several emulated trials do, pass cluster={column!r}, or "
                "id={column!r} for parts of one follow-up. If they are different people, give "
                "each a label of their own."
            )
            counts = {"distinct": len(codes) - len(again), "nobs": len(codes)}
            warn(Note("repeated_subjects", finding, advice, column=name, **counts))
            return
    if cohort.cluster is None:
        _warn_of_stack(cohort, rows.index.get_level_values(-1))


def _warn_of_stack(cohort: Cohort, labels: pd.Index) -> None:
    """Warn of copies stacked by ``pd.concat``, in which the whole index repeats in order."""
    times = int(np.sum(labels == labels[0]))
    size = len(labels) // max(times, 1)
    if times < 2 or not labels[size:].equals(labels[:-size]):
        return
    again = np.arange(size, len(labels))
    if _are_copies(cohort, again, again % size):
        finding = (
            "The rows seem to be {times} stacked versions of {size:,} subjects, whose index labels "
            "repeat. Each row is taken for another subject, so standard errors may be too small."
        )
        advice = (
            "Fit each endpoint or imputation on its own, and combine imputations with wsurv.pool. "
            "If the rows belong together, pass their subjects as cluster=."
        )
        warn(Note("repeated_subjects", finding, advice, times=times, size=size))


def _are_copies(cohort: Cohort, again: Ints, first: Ints) -> bool:
    """Whether the rows `again` have the arm and the time or confounders of the rows `first`."""
    arm = cohort.arm
    if len(again) < 20 or np.mean(arm[again] == arm[first]) < _NEARLY_ALL:
        return False
    times = [pd.factorize(cohort.time)[0]] if isinstance(cohort, Sample) else []
    for codes in (*times, _baseline_codes(cohort.confounders, len(arm))):
        by_chance = np.sum((np.bincount(codes) / len(codes)) ** 2)
        if by_chance < _MOST and np.mean(codes[again] == codes[first]) >= _NEARLY_ALL:
            return True
    return False


def _are_alike(cohort: Cohort, again: Ints, first: Ints) -> bool:
    """Whether the event or a confounder is highly correlated between rows `again` and `first`."""
    columns: list[Any] = [cohort.event] if isinstance(cohort, Sample) else []
    if (design := cohort.confounders) is not None:
        columns += [dense_column(design.matrix, j) for j in range(min(len(design.names), 20))]
    # The correlation must be at least 0.6, and at least five standard errors above 0.
    least = max(0.6, 5 / np.sqrt(len(again)))
    pairs = ((1.0 * x[again], 1.0 * x[first]) for x in columns)
    return any(np.ptp(x) and np.ptp(y) and np.corrcoef(x, y)[0, 1] > least for x, y in pairs)


def _baseline_codes(design: Design | None, nobs: int) -> Ints:
    """Give rows with equal confounders the same number."""
    if design is None or not design.names:
        return np.zeros(nobs, dtype=np.intp)
    mixed = row_fingerprint(design.matrix)
    return pd.factorize(np.round(mixed / (np.abs(mixed).max() or 1.0), 12))[0]
