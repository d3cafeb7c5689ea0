"""Who has no counterpart in another arm, and whether chance can explain it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb, log

import numpy as np
from scipy.special import gammaln

from wsurv._typing import Bools, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.design import Design
from wsurv.core.notes import Note
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.glm.positivity import leading

# A fit is refused if this share of the target population has no counterpart, and not by chance.
WIDE_GAP = 0.1
# The false discovery rate at which gaps are put down to something other than chance.
_RATE = 0.002
# Combinations are sought among this many of the most important terms, and among all.
_SIZES = (2, 3, 5)


@dataclass(frozen=True, eq=False)
class Gap:
    """The subjects of one arm (`rows`) who lie beyond all subjects of another on some `terms`."""

    # The arm that lacks such subjects, and the arm that has them.
    pair: Pair
    # "category", "first level" (none of the terms' categories), "range" or "combination".
    kind: str
    terms: tuple[str, ...]
    rows: Ints
    # The log probability of such a gap, allowing for the search, if arms were assigned at random.
    log_chance: float
    # Whether the gap alone rules out exact calibration.
    decisive: bool = True
    by_chance: bool = True


def joined(code: str, findings: list[Note], advice: str = "") -> Note:
    """Return one note that gives all of `findings` in turn."""
    template = " ".join(f"{{findings[{n}]}}" for n in range(len(findings)))
    return Note(code, template, advice, findings=tuple(findings))


def find_gaps(relaxed: Weighting, pair: Pair) -> list[Gap]:
    """Return a pair's gaps that rule out exact calibration or are wide, the largest first."""
    design = relaxed.basis(pair).design
    own, other = (relaxed.rows[arm] for arm in pair)
    gaps = [
        Gap(pair, kind, terms, other[beyond], _log_chance(beyond, own) + log(searched), decisive)
        for kind, terms, beyond, searched, decisive in _single(design, relaxed, pair)
    ]
    # Benjamini and Hochberg's rule: many small gaps can be beyond chance where each is not.
    gaps.sort(key=lambda gap: gap.log_chance)
    passed = [n for n, gap in enumerate(gaps, 1) if gap.log_chance < log(_rate(relaxed) * n)]
    gaps = [replace(gap, by_chance=n >= max(passed, default=0)) for n, gap in enumerate(gaps)]
    # Under any confounding one arm's tail reaches past the other's. That counts only if wide.
    gaps = [gap for gap in gaps if gap.decisive or is_wide([gap], relaxed)]

    # A combination is sought among the others, so that it does not restate those gaps.
    others = np.setdiff1d(other, rows_of([gap for gap in gaps if not gap.by_chance]))
    combined = _combination(relaxed, pair, others)
    if not combined.by_chance or not any(gap.decisive for gap in gaps):
        gaps.append(combined)
    return sorted(gaps, key=lambda gap: -len(gap.rows))


def _rate(weighting: Weighting) -> float:
    """Two arms search two pairs at most. More arms share the same chance of a false refusal."""
    return _RATE * 2 / max(len(weighting.pairs), 2)


def rows_of(gaps: list[Gap]) -> Ints:
    return np.unique(np.concatenate([np.empty(0, dtype=int), *(gap.rows for gap in gaps)]))


def share_of(gaps: list[Gap], weighting: Weighting) -> float:
    """Return the share of the target population that lies in any of `gaps`."""
    weights = weighting.case_weights
    return float(weights[rows_of(gaps)].sum() / (weights @ weighting.in_target))


def is_wide(gaps: list[Gap], weighting: Weighting) -> bool:
    real = [gap for gap in gaps if not gap.by_chance]
    return share_of(real, weighting) >= WIDE_GAP - 1e-12


def _log_chance(beyond: Bools, own: Ints) -> float:
    """The log probability that an arm of this size, drawn at random, misses all those `beyond`."""
    count, others = np.count_nonzero(beyond), len(beyond)
    ways = gammaln(np.array([others, len(own) + others]) + 1)
    ways -= gammaln(np.array([others, len(own) + others]) - count + 1)
    return float(ways[0] - ways[1])


def _single(
    design: Design, weighting: Weighting, pair: Pair
) -> Iterator[tuple[str, tuple[str, ...], Bools, int, bool]]:
    """Yield the gaps in one variable, each with the number of places that were searched."""
    own, other = (weighting.rows[arm] for arm in pair)
    weights, searched, indicators = weighting.case_weights[other], len(design.names), []
    for j, name in enumerate(design.names):
        column = design.matrix[:, j]
        members, others = column[own], column[other]
        low, high, mean = members.min(), members.max(), weights @ others / weights.sum()
        if is_indicator := bool(((column == 0) | (column == 1)).all()):
            indicators.append(j)
        for beyond, outside in ((others < low, mean < low), (others > high, mean > high)):
            if beyond.any():
                kind = "category" if is_indicator else "range"
                yield kind, (name,), beyond, searched, bool(outside) or is_indicator
    for columns in _factors_that_cover(design, indicators, own):
        if (beyond := ~design.matrix[:, columns][other].any(axis=1)).any():
            yield "first level", tuple(design.names[j] for j in columns), beyond, searched, True


def _factors_that_cover(design: Design, indicators: list[int], own: Ints) -> Iterator[list[int]]:
    """Yield runs of indicators that exclude each other, and of which each of `own` has one."""
    together = np.zeros((len(indicators),) * 2)
    for rows in row_blocks(len(design.matrix), len(indicators)):
        block = design.matrix[rows][:, indicators]
        together += block.T @ block
    counts = [design.matrix[own, j].sum() for j in indicators]
    start = 0
    while start < len(indicators):
        stop = start + 1
        while stop < len(indicators) and not together[stop, start:stop].any():
            stop += 1
        if sum(counts[start:stop]) == len(own) and np.count_nonzero(counts[start:stop]) > 1:
            yield indicators[start:stop]
            start = stop
        else:
            start += 1


def _combination(relaxed: Weighting, pair: Pair, other: Ints) -> Gap:
    """Return the gap along the relaxed fit's coefficients, or along the largest of them.

    Those coefficients are proportional to the imbalance that is left, so they point at any gap.
    """
    basis, solution = relaxed.basis(pair), relaxed.scores[pair].solution
    assert solution is not None
    own = relaxed.rows[pair[0]]
    slopes, nobs = solution.params[1:], len(own) + len(other)
    order = np.argsort(-np.abs(slopes), kind="stable")
    gaps = []
    for size in sorted({min(size, len(slopes)) for size in (*_SIZES, len(slopes))}):
        direction = np.zeros(len(solution.params))
        direction[1 + order[:size]] = slopes[order[:size]]
        values = basis.design_operator @ direction
        beyond = values[other] < values[own].min() - 1e-9
        # Sauer's bound on the number of ways in which a plane can split the subjects.
        splits = (size + 1) * (1 + log(max(nobs / (size + 1), 1))) + log(comb(len(slopes), size))
        terms = tuple(basis.design.names[j] for j in leading(direction[1:], 0.25))
        chance = _log_chance(beyond, own) + splits
        gaps.append(Gap(pair, "combination", terms, other[beyond], chance))
    real = [gap for gap in gaps if gap.log_chance < log(_rate(relaxed))]
    if not real:
        return gaps[-1]
    return replace(max(real, key=lambda gap: len(gap.rows)), by_chance=False)
