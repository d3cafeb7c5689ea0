"""Calibrated propensity scores: exact where they exist, else relaxed by a ridge penalty."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from wsurv._typing import Floats
from wsurv.core.notes import Note
from wsurv.core.sample import Cohort
from wsurv.estimators.weights import overlap
from wsurv.estimators.weights.overlap import Gap
from wsurv.estimators.weights.weighting import Pair, PairScore, Population, Weighting
from wsurv.exceptions import EstimationError, PositivityError
from wsurv.glm.basis import Basis
from wsurv.glm.families import Calibration, Loss
from wsurv.glm.near_start import near_start
from wsurv.glm.newton import Solution, Status, minimize

# Relaxed calibration leaves a standardised term out of balance by RIDGE * slope / subjects.
RIDGE = 16.0
# From so many rows and columns on, Hessians are the main cost of a fit.
_MANY_ROWS, _MANY_COLUMNS = 2000, 50


@dataclass(frozen=True, eq=False)
class Calibrated:
    weighting: Weighting
    relaxed: bool = False
    cautions: tuple[Note, ...] = ()
    # The terms that the cautions name as out of balance.
    unbalanced: tuple[str, ...] = ()


class _Odds(Loss):
    """The calibration loss of a subject of the weighted arm: their odds of the other arm."""

    floor = Calibration.floor

    def loss(self, endog: None, linear: Floats) -> Floats:
        odds = np.negative(linear)
        return np.exp(np.minimum(odds, 300.0, out=odds), out=odds)

    def derivatives(self, endog: None, linear: Floats) -> tuple[Floats, Floats]:
        odds = self.loss(endog, linear)
        return -odds, odds


def calibrate(
    cohort: Cohort, population: Population, bases: Mapping[Pair, Basis], loss: str
) -> Calibrated:
    """Calibrate each pair of arms on its terms, or raise `PositivityError`.

    `loss` is "cal" for exact weights, "cal_ridge" for relaxed ones, or "cal_auto" for exact ones
    unless some pair has none.
    """
    weighting = Weighting(cohort.arm, cohort.case_weights, population)
    # A resample has gaps by chance alone: the cohort that it was drawn from has been judged.
    resampled = cohort.draws is not None
    exact = {}
    for pair, basis in () if resampled and loss == "cal_ridge" else bases.items():
        if (score := calibrated_score(cohort, basis, pair)) is not None:
            exact[pair] = score
    if len(exact) == len(bases) and loss != "cal_ridge":
        return Calibrated(replace(weighting, scores=exact))

    scores = {pair: relaxed_score(cohort, population, basis, pair) for pair, basis in bases.items()}
    weighting = replace(weighting, scores=scores)
    if len(exact) == len(bases) or (resampled and loss != "cal"):
        return Calibrated(weighting, relaxed=True)
    gaps = judge_gaps(cohort, weighting, [pair for pair in bases if pair not in exact])
    if loss == "cal":
        raise no_overlap(cohort, weighting, gaps, "Exact calibration has no solution.")
    lead = 'Exact calibration has no solution, so the weights are relaxed (method="cal_ridge").'
    caution = relaxation_caution(weighting, gaps, lead)
    return Calibrated(weighting, True, (caution,), named_terms(gaps))


def calibrated_score(
    cohort: Cohort, basis: Basis, pair: Pair, ridge: Floats | None = None
) -> PairScore | None:
    """Calibrate the pair's first arm to its second. Return None if there is no solution."""
    exog, own = basis.rows_of(pair[0]), cohort.case_weights[cohort.arm == pair[0]]
    # The loss is linear in the other arm's rows, so only their sum counts.
    pull = (cohort.case_weights * (cohort.arm == pair[1])) @ basis.design_operator
    # With the arm scaled to the size of the other, the score is the imbalance between them.
    size = pull[0] / own.sum()
    weights, hessian = own * size, None
    start: Floats = np.zeros(len(pull))
    large = len(exog) >= _MANY_ROWS and len(pull) >= _MANY_COLUMNS
    if large and (products := basis.mean_products) is not None:
        penalty = np.zeros(len(pull)) if ridge is None else ridge
        start, hessian = near_start(_Odds(), exog, weights, penalty, pull, products)
    solution = minimize(_Odds(), None, exog, weights, start, ridge, pull=pull, hessian=hessian)
    if solution.status is Status.NO_SOLUTION:
        return None
    intercept, *slopes = solution.params
    solution = replace(solution, params=np.array([intercept - np.log(size), *slopes]))
    return PairScore(fitted_logit(basis, solution), basis, solution, ridge)


def relaxed_score(
    cohort: Cohort,
    population: Population,
    basis: Basis,
    pair: Pair,
    penalty: Floats | float | None = None,
) -> PairScore:
    """Calibrate with a ridge `penalty` on the slopes: one number, or one for each term."""
    sizes = np.bincount(cohort.arm, cohort.case_weights)
    # In this unit a penalty leaves the same imbalance for every estimand and number of arms.
    unit = sizes[list(population.arms)].sum() / (cohort.draws or cohort.nobs)
    ridge = np.zeros(basis.design_operator.shape[1])
    ridge[1:] = (RIDGE if penalty is None else penalty) * unit * population.share(pair, sizes)
    if (score := calibrated_score(cohort, basis, pair, ridge)) is None:
        raise EstimationError(
            f"Relaxed calibration of the arm {cohort.label(pair[0])} did not converge. Look for "
            "extreme values in the terms and sampling weights."
        )
    return score


def fitted_logit(basis: Basis, solution: Solution) -> Floats:
    """Return the log odds, infinite for subjects whose treatment the terms predict perfectly.

    Their odds are then exactly 0, so a trace of weight cannot keep a risk set alive.
    """
    logit = basis.design_operator @ solution.params
    if solution.status is Status.LIMIT:
        certain = (basis.design_operator @ solution.step * np.sign(logit) > 0.01) & (
            np.abs(logit) > 15
        )
        logit[certain] *= np.inf
    return logit


def judge_gaps(cohort: Cohort, relaxed: Weighting, pairs: list[Pair]) -> list[Gap]:
    """Return the gaps of the `pairs` that have no exact fit. A wide one is an error."""
    gaps = [gap for pair in pairs for gap in overlap.find_gaps(relaxed, pair)]
    if overlap.is_wide(gaps, relaxed):
        real = [gap for gap in gaps if not gap.by_chance]
        raise no_overlap(cohort, relaxed, real, "Positivity fails.")
    return gaps


def no_overlap(cohort: Cohort, relaxed: Weighting, gaps: list[Gap], lead: str) -> PositivityError:
    """Return the error that describes `gaps`. The models add the remedies that work."""
    first = min(gaps, key=lambda gap: gap.by_chance).pair[0]
    terms = dict.fromkeys(term for gap in gaps if gap.pair[0] == first for term in gap.terms)
    return PositivityError(
        f"{lead} {_describe(relaxed, gaps).text(cohort)}",
        cohort.levels[first],
        tuple(terms),
        cohort.index[overlap.rows_of(gaps)],
    )


def named_terms(gaps: list[Gap]) -> tuple[str, ...]:
    return tuple(term for gap in gaps if gap.kind != "combination" for term in gap.terms)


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
            " For subjects without a counterpart the estimate is a guess from other subjects."
        )
        advice = "Consider leaving them out with subset=."
    values = {"lead": lead, "gaps": _describe(relaxed, gaps), "size": size, "term": name}
    return Note("relaxed balance", finding, advice, arm=arm, **values)


def _imbalance(relaxed: Weighting, arm: int) -> tuple[list[str], list[float]]:
    """Return each term's distance between the weighted arm and the target population."""
    gaps: dict[str, float] = {}
    shortfall = relaxed.shortfall(arm) / (relaxed.case_weights @ relaxed.in_target)
    for basis in dict.fromkeys(relaxed.basis(pair) for pair in relaxed.pairs_of(arm)):
        gaps |= zip(basis.design.names, np.abs(shortfall @ basis.design_operator)[1:], strict=True)
    return [*gaps, "any term"], [*gaps.values(), 0.0]


def _describe(weighting: Weighting, gaps: list[Gap]) -> Note:
    """Say for each arm whom it lacks: first beyond chance, and then within it."""
    sentences = []
    for by_chance, arm in sorted({(gap.by_chance, gap.pair[0]) for gap in gaps}):
        own = [gap for gap in gaps if (gap.by_chance, gap.pair[0]) == (by_chance, arm)]
        by_place: dict[tuple[bool, tuple[str, ...]], list[Gap]] = {}
        for gap in own:
            by_place.setdefault((gap.kind == "first level", gap.terms), []).append(gap)
        places = [_place(found, counted=len(by_place) > 1) for found in by_place.values()]
        finding = "The arm {arm:arm} is too small to match on {places:list}."
        if count := len(overlap.rows_of(own)):
            finding = (
                "The arm {arm:arm} has no counterpart for {count:,} subject{count:s} "
                "({percent:.3g}% of the target population), on {places:list}. "
            )
            finding += "Chance can explain that." if by_chance else "Chance cannot explain that."
        values = {"count": count, "percent": 100 * overlap.share_of(own, weighting)}
        sentences.append(Note("no counterpart", finding, arm=arm, places=places, **values))
    return overlap.joined("no counterpart", sentences)


def _place(gaps: list[Gap], *, counted: bool) -> Note:
    """Name the terms that `gaps` share, and if `counted` say how many subjects lie in them."""
    kind, terms = gaps[0].kind, gaps[0].terms
    place = "a combination of {terms:terms}" if len(terms) > 1 else "{terms:terms}"
    if kind == "first level":
        place = "the level that is none of {terms:terms}"
    if counted:
        place += " ({count:,})"
    return Note(kind, place, terms=terms, count=len(overlap.rows_of(gaps)))
