"""Double selection: lassos choose each arm's terms, and unpenalised calibration refits them."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.calibration import calibrate
from wsurv.estimators.propensity import Propensity
from wsurv.estimators.risk import RiskTable
from wsurv.estimators.weighting import Pair, PairScore, Population
from wsurv.exceptions import EstimationError, PositivityError, listing
from wsurv.glm.basis import Basis
from wsurv.glm.lasso import LassoFit
from wsurv.glm.regression import PenalizedDesign
from wsurv.inputs.rank import independent_terms
from wsurv.inputs.sample import Cohort

# The shares of an arm's selected terms, strongest first, that are tried in turn.
_SHARES = (1.0, 0.75, 0.5)


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome lassos by arm, and the refitted score, or None if an arm has no solution."""

    lassos: dict[int, LassoFit]
    propensity: Propensity | None
    cautions: tuple[str, ...]


def hazard_ratio_outcomes(risk: RiskTable) -> list[Floats]:
    """Return each arm's outcome for selecting terms: B, at the lasso-weighted estimate."""
    equation = BreslowPeto.of(risk)
    theta = equation.solve()
    return [equation.subject_terms(risk, arm, theta) for arm in (0, 1)]


def curve_outcomes(risk: RiskTable) -> list[Floats]:
    """Return each arm's outcome for selecting terms: its mean imputed survival over time."""
    outcomes = []
    for arm in risk.arms:
        steps = arm.step[arm.event] if arm.event.any() else np.zeros(1, dtype=int)
        deciles = np.quantile(steps, np.arange(1, 10) / 10, method="lower")
        outcomes.append(np.mean([arm.imputed_survival(step) for step in deciles], axis=0))
    return outcomes


def double_selection(
    cohort: Cohort, penalized: PenalizedDesign, first: Propensity, outcomes: list[Floats]
) -> Selection:
    """Calibrate each arm on the terms of its propensity lasso and of its outcome lasso."""
    weighting = first.weighting
    lassos, scores, cautions = {}, {}, []
    for pair in weighting.pairs:
        arm = pair[0]
        response = np.zeros(cohort.nobs)
        response[weighting.rows[arm]] = outcomes[arm]
        lassos[arm] = penalized.lasso(weighting.regression_weights(pair)).fit("squares", response)
    for pair in weighting.pairs:
        arm = pair[0]
        ranked = _selected(first.lassos[pair], lassos[arm])
        try:
            scores[pair], kept = _largest_solvable(
                cohort, weighting.population, penalized, ranked, pair
            )
        except (PositivityError, EstimationError) as error:
            at_fault = listing(getattr(error, "terms", ())) or "no convergence"
            caution = (
                f"The {len(ranked)} terms selected for the arm {cohort.label(arm)} have no "
                f"calibrated solution, nor has the stronger half ({at_fault})."
            )
            return Selection(lassos, None, (caution,))
        if kept < len(ranked):
            names = tuple(penalized.design.names[j] for j in ranked[kept:])
            cautions.append(
                f"The {len(ranked)} terms selected for the arm {cohort.label(arm)} have no "
                f"calibrated solution, so refit left out the weakest: {listing(names)}."
            )
    return Selection(lassos, Propensity("cal", replace(weighting, scores=scores)), tuple(cautions))


def _selected(propensity: LassoFit, outcome: LassoFit) -> Ints:
    """Return the union of the two lassos' terms, strongest first.

    Cross-validation admits noise terms to offset shrinkage, which a refit does not suffer
    from. In small samples they cost it its solution, so the outcome lasso's terms are taken
    one step up the path. Two steps up, confounders start to go missing.
    """
    path = outcome.path
    sparser = outcome.columns if path is None else path.supports[max(path.best - 1, 0)]
    union = np.union1d(propensity.columns, sparser).astype(int)
    strength = np.zeros(len(union))
    for fit in (propensity, outcome):
        sizes = np.abs(fit.slopes) / np.abs(fit.slopes).max(initial=0.0)
        strength += (union[:, None] == fit.columns) @ sizes
    return union[np.argsort(-strength, kind="stable")]


def _largest_solvable(
    cohort: Cohort, population: Population, penalized: PenalizedDesign, ranked: Ints, pair: Pair
) -> tuple[PairScore, int]:
    sizes = sorted({int(np.ceil(share * len(ranked))) for share in _SHARES}, reverse=True)

    def strongest(size: int) -> tuple[PairScore, int]:
        design = penalized.design.select(np.sort(ranked[:size]))
        basis = Basis.of(independent_terms(design, cohort.case_weights)[0], cohort.case_weights)
        return calibrate(cohort, population, {pair: basis}, "cal").weighting.scores[pair], size

    for size in sizes[:-1]:
        with contextlib.suppress(PositivityError, EstimationError):
            return strongest(size)
    return strongest(sizes[-1])
