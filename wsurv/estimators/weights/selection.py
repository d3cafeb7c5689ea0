"""Double selection: lassos choose each arm's terms, and calibration refits them.

Confounders that are each too weak to be selected can add up to a large bias. So the other terms
stay in the fit under a ridge penalty, which balances them in part.
"""

import contextlib
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np
from scipy import sparse

from wsurv._typing import Floats, Ints
from wsurv.core.notes import Note
from wsurv.core.rank import independent_terms
from wsurv.core.sample import Cohort
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weights import calibration, overlap
from wsurv.estimators.weights.propensity import Loss, Propensity
from wsurv.estimators.weights.weighting import Pair, PairScore, Weighting
from wsurv.exceptions import EstimationError
from wsurv.glm.basis import Basis
from wsurv.glm.lasso import LassoFit
from wsurv.glm.regression import PenalizedDesign

# The penalty on terms that were not selected, on the scale of `calibration.RIDGE`. A smaller one
# leaves less bias where confounders are many, and needlessly wide intervals where they are few.
UNSELECTED_RIDGE = 300.0
# Unselected terms are added only up to MOST_TERMS in all, and only while subjects times terms
# squared, the cost of the dense fit, stays below MOST_WORK. In a cohort large enough to reach that,
# the lassos find weak confounders themselves.
MOST_TERMS, MOST_WORK = 400, 400_000_000


@dataclass(frozen=True, eq=False)
class SelectedTerms:
    """For each pair of arms, the lasso of each outcome and the columns that any lasso selected."""

    lassos: dict[Pair, list[LassoFit]]
    columns: dict[Pair, Ints]

    @property
    def all_columns(self) -> Ints:
        return np.unique(np.concatenate(list(self.columns.values())))


def hazard_ratio_outcomes(risk: RiskTable) -> list[Floats]:
    """Return each arm's outcome for selecting terms: its score's derivative in each weight."""
    equation = BreslowPeto.of(risk)
    theta = equation.null
    # An arm without events leaves no finite estimate, but the other arm's events still inform.
    with contextlib.suppress(EstimationError):
        theta = equation.solve()
    return [
        own.by_subject(equation.subject_terms(own, a, theta, [a])[:, 0])
        for a, own in enumerate(risk.arms)
    ]


def curve_outcomes(risk: RiskTable) -> list[Floats]:
    """Return each arm's outcome for selecting terms: its mean imputed survival over time."""
    outcomes = []
    for arm in risk.arms:
        steps = arm.step[arm.event] if arm.event.any() else np.zeros(1, dtype=int)
        deciles = np.quantile(steps, np.arange(1, 10) / 10, method="lower")
        outcomes.append(np.mean([arm.imputed_survival(step) for step in deciles], axis=0))
    return outcomes


def double_selection(
    penalized: PenalizedDesign, first: Propensity, outcomes: list[list[Floats]]
) -> SelectedTerms:
    """Join the terms of each pair's propensity lasso to those of lassos of its arm's `outcomes`.

    Cross-validation admits noise terms to make up for the lasso's shrinkage, which a refit does not
    have. In small samples those terms can leave exact calibration without a solution. So the
    outcome lasso's terms are taken at the next larger penalty. At the one after that, confounders
    start to go missing.
    """
    weighting, columns = first.weighting, {}
    lassos: dict[Pair, list[LassoFit]] = {}
    for pair in weighting.pairs:
        lasso = penalized.lasso(weighting.regression_weights(pair))
        lassos[pair], columns[pair] = [], np.unique(first.lassos[pair].columns).astype(int)
        for by_arm in outcomes:
            response = np.zeros(len(weighting.arm))
            response[weighting.rows[pair[0]]] = by_arm[pair[0]]
            lassos[pair].append(fit := lasso.fit("squares", response))
            path = fit.path
            sparser = fit.columns if path is None else path.supports[max(path.best - 1, 0)]
            columns[pair] = np.union1d(columns[pair], sparser).astype(int)
    return SelectedTerms(lassos, columns)


def recalibrate(
    cohort: Cohort, penalized: PenalizedDesign, first: Weighting, selection: SelectedTerms
) -> Propensity:
    """Balance the selected terms exactly where that is possible, and else nearly.

    Raises `PositivityError` where a plain fit of the selected terms would.
    """
    scores, inexact = {}, []
    for pair, selected in selection.columns.items():
        scores[pair], exact = _score(cohort, penalized, first, pair, selected)
        if not exact:
            inexact.append(pair)
    weighting = replace(first, scores=scores)
    # Positivity is not checked in a resample. Its cohort was checked, so any new gap is chance.
    if not inexact or cohort.draws is not None:
        return Propensity(Loss.RELAXED if inexact else Loss.EXACT, weighting)
    gaps = overlap.judge_gaps(cohort, weighting, inexact)
    lead = "The selected terms cannot be balanced exactly, so refit balances them nearly."
    caution = overlap.relaxation_caution(weighting, gaps, lead)
    return Propensity(Loss.RELAXED, weighting, {}, (caution,), overlap.named_terms(gaps))


def unselected_notes(cohort: Cohort, refitted: Weighting) -> list[Note]:
    """Say how many of the terms that no lasso selected have a part in the weights."""
    place = "{count:,} for {arm:arm}"
    if cohort.n_arms > 2:
        place += " against {other:arm}"
    counts = [
        Note("unselected_terms", place, count=count, arm=pair[0], other=pair[1])
        for pair, score in refitted.scores.items()
        if (count := len(refitted.basis(pair).design.names) - len(score.selected or ()))
    ]
    finding = (
        "Beside the selected terms, the weights balance others in part, by a ridge: {counts:list}."
    )
    return [Note("unselected_terms", finding, counts=counts)] if counts else []


def _score(
    cohort: Cohort, penalized: PenalizedDesign, first: Weighting, pair: Pair, selected: Ints
) -> tuple[PairScore, bool]:
    """Return a pair's score, and whether it balances the `selected` columns exactly."""
    design = independent_terms(penalized.design.select(selected), cohort.case_weights)[0]
    basis = Basis.of(design, cohort.case_weights, cohort.arm)
    # Exact balance of the selected terms is possible with the penalised terms if it is without
    # them.
    exact = calibration.calibrated_score(cohort, basis, pair)
    others = _unselected(penalized, first, pair, selected)
    if others.size:
        kept = selected[np.isin(np.array(penalized.design.names)[selected], design.names)]
        wider = penalized.design.select(np.union1d(kept, others))
        if sparse.issparse(wider.matrix):
            wider = replace(wider, matrix=wider.matrix.toarray())
        basis = Basis.of(wider, cohort.case_weights, cohort.arm)
    elif exact is not None:
        return replace(exact, selected=design.names), True

    def with_ridge(on_selected: float) -> PairScore:
        penalty = np.where(np.isin(basis.design.names, design.names), on_selected, UNSELECTED_RIDGE)
        score = calibration.relaxed_score(cohort, first.population, basis, pair, penalty)
        return replace(score, selected=design.names)

    if exact is not None:
        # Where the overlap is borderline, rounding can still keep this fit from converging.
        with contextlib.suppress(EstimationError):
            return with_ridge(0.0), True
    return with_ridge(calibration.RIDGE), False


def _unselected(penalized: PenalizedDesign, first: Weighting, pair: Pair, selected: Ints) -> Ints:
    """Return as many other columns as there is room for, the least balanced by the lasso first."""
    room = min(MOST_TERMS, isqrt(MOST_WORK // len(first.arm))) - len(selected)
    others = np.setdiff1d(np.arange(len(penalized.design.names)), selected)
    if not 0 < room < len(others):
        return others[: max(room, 0)]
    surplus = first.regression_weights(pair) - first.case_weights * (first.arm == pair[1])
    imbalance = np.abs(penalized.standardized.terms @ surplus)[others]
    return others[np.argsort(-imbalance, kind="stable")[:room]]
