"""Why exact calibration fails: who has no counterpart in an arm, and whether by chance.

A *gap* is a set of subjects whose values of some terms lie outside those of everyone in another
arm. It counts only if those terms on their own rule out exact calibration. Any confounding makes
one arm's tail reach past the other's, and that must not be reported as a fault just because some
rare category elsewhere in the model made calibration fail.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from math import comb, log

import numpy as np
from scipy.special import gammaln

from wsurv._typing import Bools, Ints
from wsurv.core.blocks import row_blocks
from wsurv.core.design import Design
from wsurv.core.notes import Note, joined
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.calibration import calibrated_score, relaxed_score
from wsurv.estimators.weights.weighting import Pair, Weighting
from wsurv.exceptions import PositivityError
from wsurv.glm.basis import Basis
from wsurv.glm.newton import leading

# A fit is refused if this share of the target population has no counterpart, and not by chance.
WIDE_GAP = 0.1
# The false discovery rate at which gaps are put down to something other than chance.
_RATE = 0.002
# A gap in a combination of terms is sought among the 2, 3 and 5 most important terms, and among
# all.
_SIZES = (2, 3, 5)


class GapKind(Enum):
    """Whether a gap is in one term, in a factor's reference level, or in a combination of terms."""

    ONE_TERM = auto()
    FIRST_LEVEL = auto()
    COMBINATION = auto()


@dataclass(frozen=True, eq=False)
class Gap:
    """The subjects of one arm (`rows`) who lie beyond all subjects of another on some `terms`."""

    # The arm that lacks such subjects, and the arm that has them.
    pair: Pair
    kind: GapKind
    terms: tuple[str, ...]
    rows: Ints
    # The log probability of such a gap, allowing for the search, if arms were assigned at random.
    log_chance: float
    by_chance: bool = True


def find_gaps(cohort: Cohort, relaxed: Weighting, pair: Pair) -> list[Gap]:
    """Return the gaps that rule out exact calibration of a pair, the largest first."""
    design, selected = relaxed.basis(pair).design, relaxed.scores[pair].selected
    if selected is not None:
        design = design.select(np.flatnonzero(np.isin(design.names, selected)))
    own, other = (relaxed.rows[arm] for arm in pair)
    gaps = [
        Gap(pair, kind, terms, other[beyond], _log_chance(beyond, own) + log(len(design.names)))
        for kind, terms, beyond in _single(design, relaxed, pair)
    ]
    # Use Benjamini and Hochberg's rule: many small gaps can be beyond chance though no one of them
    # is.
    gaps.sort(key=lambda gap: gap.log_chance)
    passed = [n for n, gap in enumerate(gaps, 1) if gap.log_chance < log(_rate(relaxed) * n)]
    gaps = [replace(gap, by_chance=n >= max(passed, default=0)) for n, gap in enumerate(gaps)]

    # Look for a gap in a combination of the remaining terms, as if they were the whole model.
    rest = design.select(np.flatnonzero(~np.isin(design.names, named_terms(gaps))))
    if not gaps or not _has_exact_weights(cohort, rest, pair):
        others = np.setdiff1d(other, rows_of([gap for gap in gaps if not gap.by_chance]))
        gaps.append(_combination(cohort, relaxed, rest, pair, others))
    return sorted(gaps, key=lambda gap: -len(gap.rows))


def _has_exact_weights(cohort: Cohort, design: Design, pair: Pair) -> bool:
    basis = Basis.of(design, cohort.case_weights, cohort.arm)
    return calibrated_score(cohort, basis, pair) is not None


def _rate(weighting: Weighting) -> float:
    """Return the false discovery rate for each pair, so that more arms bring no more refusals."""
    return _RATE * 2 / max(len(weighting.pairs), 2)


def rows_of(gaps: list[Gap]) -> Ints:
    return np.unique(np.concatenate([np.empty(0, dtype=int), *(gap.rows for gap in gaps)]))


def share_of(gaps: list[Gap], weighting: Weighting) -> float:
    """Return the share of the target population that lies in any of `gaps`."""
    weights = weighting.case_weights
    return float(weights[rows_of(gaps)].sum() / (weights @ weighting.in_target))


def _log_chance(beyond: Bools, own: Ints) -> float:
    """The log probability that an arm of this size, drawn at random, misses all those `beyond`."""
    count, others = np.count_nonzero(beyond), len(beyond)
    ways = gammaln(np.array([others, len(own) + others]) + 1)
    ways -= gammaln(np.array([others, len(own) + others]) - count + 1)
    return float(ways[0] - ways[1])


def _single(
    design: Design, weighting: Weighting, pair: Pair
) -> Iterator[tuple[GapKind, tuple[str, ...], Bools]]:
    """Yield the gaps in one variable that put the other arm's mean out of this arm's reach."""
    own, other = (weighting.rows[arm] for arm in pair)
    weights, indicators = weighting.case_weights[other], []
    for j, name in enumerate(design.names):
        column = design.matrix[:, j]
        members, others = column[own], column[other]
        low, high, mean = members.min(), members.max(), weights @ others / weights.sum()
        if is_indicator := bool(((column == 0) | (column == 1)).all()):
            indicators.append(j)
        for beyond, outside in ((others < low, mean < low), (others > high, mean > high)):
            if beyond.any() and (outside or is_indicator):
                yield GapKind.ONE_TERM, (name,), beyond
    for columns in _factors_that_cover(design, indicators, own):
        if (beyond := ~design.matrix[:, columns][other].any(axis=1)).any():
            yield GapKind.FIRST_LEVEL, tuple(design.names[j] for j in columns), beyond


def _factors_that_cover(design: Design, indicators: list[int], own: Ints) -> Iterator[list[int]]:
    """Yield the indicators of each factor whose reference level has none of the subjects `own`.

    A factor is recognised as a run of neighbouring indicators that exclude each other.
    """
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


def _combination(
    cohort: Cohort, relaxed: Weighting, design: Design, pair: Pair, other: Ints
) -> Gap:
    """Return the gap along a relaxed fit's coefficients, or along the largest of them.

    Those coefficients are proportional to the imbalance that is left, so they point at any gap.
    """
    basis = Basis.of(design, cohort.case_weights, cohort.arm)
    solution = relaxed_score(cohort, relaxed.population, basis, pair).solution
    assert solution is not None
    own = relaxed.rows[pair[0]]
    slopes, nobs = solution.params[1:], len(own) + len(other)
    order = np.argsort(-np.abs(slopes), kind="stable")
    gaps = []
    for size in sorted({min(size, len(slopes)) for size in (*_SIZES, len(slopes))}):
        if size < len(slopes) and _has_exact_weights(cohort, design.select(order[:size]), pair):
            continue
        direction = np.zeros(len(solution.params))
        direction[1 + order[:size]] = slopes[order[:size]]
        values = basis.design_operator @ direction
        beyond = values[other] < values[own].min() - 1e-9
        # Sauer's bound on the number of ways in which a plane can split the subjects.
        splits = (size + 1) * (1 + log(max(nobs / (size + 1), 1))) + log(comb(len(slopes), size))
        terms = tuple(design.names[j] for j in leading(direction[1:], 0.25))
        chance = _log_chance(beyond, own) + splits
        gaps.append(Gap(pair, GapKind.COMBINATION, terms, other[beyond], chance))
    real = [gap for gap in gaps if gap.log_chance < log(_rate(relaxed))]
    if not real:
        return gaps[0]
    return replace(max(real, key=lambda gap: len(gap.rows)), by_chance=False)


def judge_gaps(cohort: Cohort, relaxed: Weighting, pairs: list[Pair]) -> list[Gap]:
    """Return the gaps of the `pairs` that have no exact fit. A wide one is an error."""
    gaps = [gap for pair in pairs for gap in find_gaps(cohort, relaxed, pair)]
    real = [gap for gap in gaps if not gap.by_chance]
    if share_of(real, relaxed) >= WIDE_GAP - 1e-12:
        raise no_overlap(cohort, relaxed, real, "Positivity fails.")
    return gaps


def no_overlap(cohort: Cohort, relaxed: Weighting, gaps: list[Gap], lead: str) -> PositivityError:
    """Return the error that describes `gaps`. The models add the remedies that work."""
    first = min(gaps, key=lambda gap: gap.by_chance).pair[0]
    terms = dict.fromkeys(term for gap in gaps if gap.pair[0] == first for term in gap.terms)
    note = Note("no_overlap", "{lead} {gaps}", lead=lead, gaps=_describe(relaxed, gaps))
    subjects = cohort.index[rows_of(gaps)]
    return note.as_error(PositivityError, cohort, cohort.levels[first], tuple(terms), subjects)


def named_terms(gaps: list[Gap]) -> tuple[str, ...]:
    return tuple(term for gap in gaps if gap.kind is not GapKind.COMBINATION for term in gap.terms)


def relaxation_caution(relaxed: Weighting, gaps: list[Gap], lead: str) -> Note:
    left = []
    for arm in relaxed.reweighted:
        names, imbalance = _imbalance(relaxed, arm)
        worst = int(np.argmax(imbalance))
        left.append((imbalance[worst], names[worst], arm))
    size, name, arm = max(left)
    finding = (
        "{lead} {gaps} The largest imbalance left is {size:.2g} standard deviations of "
        "{term:term}, between the arm {arm:arm} and the target population."
    )
    advice = "See balance()."
    if not all(gap.by_chance for gap in gaps):
        finding += (
            " For {subjects} without a counterpart the estimate is a guess from other {subjects}."
        )
        advice = "Consider leaving them out with {subset}."
    values = {"lead": lead, "gaps": _describe(relaxed, gaps), "size": size, "term": name}
    return Note("relaxed_balance", finding, advice, arm=arm, **values)


def _imbalance(relaxed: Weighting, arm: int) -> tuple[list[str], list[float]]:
    """Return each term's distance between the weighted arm and the target population."""
    gaps: dict[str, float] = {}
    shortfall = relaxed.shortfall(arm) / (relaxed.case_weights @ relaxed.in_target)
    for basis in dict.fromkeys(relaxed.basis(pair) for pair in relaxed.pairs_of(arm)):
        gaps |= zip(basis.design.names, np.abs(shortfall @ basis.design_operator)[1:], strict=True)
    return [*gaps, "any term"], [*gaps.values(), 0.0]


def _describe(weighting: Weighting, gaps: list[Gap]) -> Note:
    """Say for each arm which subjects it has no counterparts for, those beyond chance first."""
    sentences = []
    for by_chance, arm in sorted({(gap.by_chance, gap.pair[0]) for gap in gaps}):
        own = [gap for gap in gaps if (gap.by_chance, gap.pair[0]) == (by_chance, arm)]
        by_place: dict[tuple[bool, tuple[str, ...]], list[Gap]] = {}
        for gap in own:
            by_place.setdefault((gap.kind is GapKind.FIRST_LEVEL, gap.terms), []).append(gap)
        places = [_place(found, counted=len(by_place) > 1) for found in by_place.values()]
        finding = "The arm {arm:arm} is too small to match on {places:list}."
        if count := len(rows_of(own)):
            finding = (
                "The arm {arm:arm} has no counterpart for {count:,} {subject}{count:s} "
                "({percent:.3g}% of the target population), on {places:list}. "
            )
            finding += "Chance can explain that." if by_chance else "Chance cannot explain that."
        values = {"count": count, "percent": 100 * share_of(own, weighting)}
        sentences.append(Note("no_counterpart", finding, arm=arm, places=places, **values))
    return joined("no_counterpart", sentences)


def _place(gaps: list[Gap], *, counted: bool) -> Note:
    """Name the terms that `gaps` share, and if `counted` say how many subjects lie in them."""
    kind, terms = gaps[0].kind, gaps[0].terms
    place = "a combination of {terms:terms}" if len(terms) > 1 else "{terms:terms}"
    if kind is GapKind.FIRST_LEVEL:
        place = "the level that is none of {terms:terms}"
    if counted:
        place += " ({count:,})"
    return Note("gap", place, terms=terms, count=len(rows_of(gaps)))
