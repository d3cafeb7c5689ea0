"""The check that rows with entry times are subjects, and not pieces of their follow-up.

In split data one row's exit is another's entry. In whole years that also happens by chance, so
each sign below must hold for most of the rows that could show it, and far beyond chance.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc, gammaln

from wsurv._typing import Bools, Ints
from wsurv.core.design import Design
from wsurv.exceptions import DataError
from wsurv.inputs.columns.table import Rows

_ID = re.compile(r"(.*[_. ])?(p|pt|pat|u?subj|subject|patient|person)?id|subject|patient", re.I)
# The share of the rows that must show a sign, and how unlikely that must be by chance.
_MOST, _NEARLY_ALL, _CHANCE = 0.8, 0.95, 1e-5


def check_whole_subjects(fields: dict[str, Any], rows: Rows) -> None:
    """Refuse the output of R's ``survSplit`` or ``tmerge``, and data like it."""
    times, codes = np.unique(np.append(fields["entry"], fields["time"]), return_inverse=True)
    spells = _Spells(codes[: len(rows)], codes[len(rows) :], ~fields["event"], len(times))
    if sign := next(_signs(spells, fields, rows), None):
        raise DataError(
            f"The rows seem to be pieces of the same subjects' follow-up: {sign}. Name the "
            "column that identifies the subjects with id=, in SurvivalCurves, HazardRatio or "
            "CumulativeIncidence. The treatment and confounders are then those of the first row, "
            "and adherence= and censoring= can use the later rows."
        )


@dataclass(frozen=True, eq=False)
class _Spells:
    """Entries and exits, as positions among `size` distinct times."""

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
        # Relatives who are a year apart, and are followed for a year, also make a chain.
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
        # No Poisson count hits a given number more often than one with that mean.
        log_chance = np.sum(equal * (np.log(equal) - 1) - gammaln(equal + 1))
        plain = equal.sum() >= _NEARLY_ALL * entering.sum() and log_chance < np.log(_CHANCE)
        return int(equal.sum()) if plain else 0


def _signs(spells: _Spells, fields: dict[str, Any], rows: Rows) -> Iterator[str]:
    if not spells.coincidence():
        return
    baseline = _baseline_codes(fields.get("confounders"), len(rows))
    in_arm = baseline * len(fields["levels"]) + fields["arm"]
    # Subjects may share their confounders, but they are seldom neighbours too.
    neighbours = np.cumsum(np.diff(in_arm, prepend=in_arm[0]) != 0)
    alike = [("confounders", baseline), ("baseline", neighbours)]
    for name, group in (*_identifiers(fields, rows), *alike):
        if group.any() and (links := spells.chained_within(group)):
            yield f"{links:,} rows enter just when another with the same {name} exits"
    if links := spells.chained_in_order():
        yield f"{links:,} rows enter just when the row above them exits"
    if links := spells.replaced_within(in_arm) or spells.replaced_within(np.zeros_like(baseline)):
        yield f"{links:,} rows enter at times when exactly as many are censored"


def _identifiers(fields: dict[str, Any], rows: Rows) -> Iterator[tuple[str, Ints]]:
    """Yield whatever may name the subjects: the cluster, the index, and columns called id."""
    if fields.get("cluster") is not None:
        yield "cluster", fields["cluster"]
    found = [("index label", rows.index.get_level_values(0))]
    if (frame := rows.table.frame) is not None:
        named = [j for j, name in enumerate(frame.columns) if _ID.fullmatch(str(name))]
        found += [(frame.columns[j], frame.iloc[rows.positions, j]) for j in named[:5]]
    for name, values in found:
        try:
            codes, labels = pd.factorize(values)
        except TypeError:
            continue
        if len(labels) < len(codes):
            yield name, codes + 1


def _baseline_codes(design: Design | None, nobs: int) -> Ints:
    """Give rows with equal confounders the same number."""
    if design is None or not design.names:
        return np.zeros(nobs, dtype=np.intp)
    mixed = design.matrix @ np.sin(1.0 + np.arange(len(design.names)))
    return pd.factorize(np.round(mixed / (np.abs(mixed).max() or 1.0), 12))[0]
