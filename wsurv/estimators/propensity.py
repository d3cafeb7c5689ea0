"""Propensity scores by calibration or maximum likelihood, with or without a lasso."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.estimators.balance import IMBALANCE, relative_difference
from wsurv.estimators.weighting import ArmScore, Weighting, reweighted_arms
from wsurv.exceptions import DataError, EstimationError, PositivityError, listing
from wsurv.glm.basis import Basis
from wsurv.glm.families import Calibration, Loss, QuasiLogistic
from wsurv.glm.lasso import LassoFit, Unbounded
from wsurv.glm.model import CalibratedGLM
from wsurv.glm.newton import Solution, Status
from wsurv.glm.positivity import leading, terms_at_fault
from wsurv.glm.regression import PenalizedDesign
from wsurv.inputs.design import Design
from wsurv.inputs.sample import Cohort


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted propensity model: `loss` is "cal" or "ml", and `lassos` is by arm."""

    loss: str
    weighting: Weighting
    lassos: dict[int, LassoFit] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()


def family_of(loss: str, arm: int) -> Loss:
    return Calibration(arm) if loss == "cal" else QuasiLogistic()


def plain_propensity(cohort: Cohort, design: Design, loss: str, estimand: str) -> Propensity:
    """Fit without a penalty. The terms of `design` must be linearly independent."""
    arms = reweighted_arms(estimand)
    for arm in arms if loss == "cal" else (0, 1):
        _check_support(cohort, design, arm)
    basis = Basis.of(design, cohort.case_weights)
    if loss == "cal":
        scores = {arm: calibrated_score(cohort, basis, arm) for arm in arms}
        return Propensity(loss, Weighting(cohort.arm, cohort.case_weights, estimand, scores))

    solution = _solve(QuasiLogistic(), cohort.arm, basis.matrix, cohort.case_weights)
    logit = _logit(basis, solution)
    # The second test finds a subject whose own treatment is fitted as impossible.
    if solution.status is Status.NO_SOLUTION or (logit * (2 * cohort.arm - 1) < -300).any():
        raise EstimationError(
            "The logistic propensity model gives no finite weights. Look for extreme values in "
            "the terms and sampling weights, or use fewer terms or fit_regularized."
        )
    scores = {0: ArmScore(-logit, basis), 1: ArmScore(logit, basis)}
    weighting = Weighting(cohort.arm, cohort.case_weights, estimand, scores)
    if solution.status is Status.MINIMUM:
        return Propensity(loss, weighting)

    terms = tuple(design.names[j] for j in leading(solution.step[1:], 0.05))
    for arm in arms:
        if not weighting.weights[cohort.arm == arm].any():
            raise _no_overlap(cohort, arm, terms)
    effect = "so they get no weight."
    if weighting.weights[np.isinf(logit)].any():
        effect = "so the weights cannot balance them. Consider leaving them out."
    caution = (
        f"Separation: {listing(terms)} predict{'s' * (len(terms) == 1)} {cohort.treatment_name} "
        f"perfectly for {np.isinf(logit).sum():,} subjects. They have no counterparts in the "
        f"other arm, {effect}"
    )
    return Propensity(loss, weighting, cautions=(caution,))


def calibrated_score(cohort: Cohort, basis: Basis, arm: int) -> ArmScore:
    """Calibrate one arm to the other, or raise `PositivityError`."""
    rows, others = np.flatnonzero(cohort.arm == arm), cohort.case_weights * (cohort.arm != arm)
    # The loss is linear in the other arm's rows, so one row, their mean, stands for them all.
    exog = basis.matrix.take(np.append(rows, 0), axis=0)
    exog[-1, 1:] = (others @ basis.matrix)[1:] / others.sum()
    treatment = np.append(cohort.arm[rows], 1 - arm)
    solution = _solve(
        Calibration(arm), treatment, exog, np.append(cohort.case_weights[rows], others.sum())
    )
    if solution.status is not Status.NO_SOLUTION:
        return ArmScore((2 * arm - 1) * _logit(basis, solution), basis)
    columns = terms_at_fault(exog[:-1, 1:], exog[-1, 1:])
    if not columns.size:
        raise EstimationError(
            f"Calibration of the arm {cohort.label(arm)} did not converge, although no terms "
            "separate the arms: the overlap is borderline. Use fewer terms, or fit_regularized."
        )
    raise _no_overlap(cohort, arm, tuple(basis.design.names[j] for j in columns))


def lasso_propensity(
    cohort: Cohort, penalized: PenalizedDesign, loss: str, estimand: str
) -> Propensity:
    """Fit with a lasso penalty."""
    lasso, lassos, scores = penalized.lasso(cohort.case_weights), {}, {}
    for arm in reweighted_arms(estimand) if loss == "cal" else (1,):
        member = (cohort.arm == arm).astype(float)
        try:
            lassos[arm] = lasso.fit("calibration" if loss == "cal" else "logistic", member)
        except Unbounded as runaway:
            terms = tuple(penalized.design.names[j] for j in runaway.columns)
            raise _no_overlap(cohort, arm, terms, 'raise alpha, or pass alpha="cv"') from None
        scores[arm] = ArmScore(penalized.standardized.predict(lassos[arm]))
    if loss == "ml":
        scores[0] = ArmScore(-scores[1].logit)
    weighting = Weighting(cohort.arm, cohort.case_weights, estimand, scores)
    cautions = [
        f"Cross-validation of the weights of the arm {cohort.label(arm)} stopped short of a "
        f"minimum, at alpha={fit.alpha:.3g}, since a smaller penalty has no solution in some fold. "
        "Part of the other arm has few counterparts or none in this one, and may stay "
        "unbalanced. Check balance(), and merge or leave out rare categories; in "
        "interactions(), raise min_nonzero."
        for arm, fit in lassos.items()
        if fit.path is not None and np.isinf(fit.path.loss[: fit.path.best + 2]).any()
    ]
    return Propensity(
        loss, weighting, lassos, (*cautions, *_gaps(cohort, penalized.design, estimand))
    )


def _gaps(cohort: Cohort, design: Design, estimand: str) -> Iterator[str]:
    """Name terms that no weights can balance. A lasso passes over them without failing."""
    for arm in reweighted_arms(estimand) if estimand != "ato" else ():
        mean, deviation = design.moments(cohort.case_weights * (cohort.arm == arm))
        constant = design.select(np.flatnonzero(deviation <= 1e-12 * np.abs(mean)))
        gaps = relative_difference(constant, cohort.arm, cohort.case_weights)
        if names := tuple(itertools.compress(constant.names, gaps > IMBALANCE)):
            yield (
                f"Positivity fails in the arm {cohort.label(arm)} on {listing(names)}: it has one "
                f"value there and others in the arm {cohort.label(1 - arm)}, so no weights can "
                "balance it. Restrict the cohort, merge rare levels or change the estimand."
            )


def _solve(family: Loss, treatment: Ints, exog: Floats, weights: Floats) -> Solution:
    model = CalibratedGLM(
        treatment.astype(float), exog, family, var_weights=weights, hasconst=False
    )
    return model._solve()


def _logit(basis: Basis, solution: Solution) -> Floats:
    """Return the log odds of treatment, infinite for subjects that a runaway carries off.

    Their odds are then exactly 0, so a trace of weight cannot keep a risk set alive.
    """
    logit = basis.matrix @ solution.params
    if solution.status is Status.LIMIT:
        carried = (basis.matrix @ solution.step * np.sign(logit) > 0.01) & (np.abs(logit) > 15)
        logit[carried] *= np.inf
    return logit


def _check_support(cohort: Cohort, design: Design, arm: int) -> None:
    size = np.count_nonzero(cohort.arm == arm)
    if design.names and len(design.names) + 1 >= size:
        raise DataError(
            f"The arm {cohort.label(arm)} has {size:,} subjects, too few to support "
            f"{len(design.names):,} independent terms and an intercept. Use fit_regularized, "
            "or fewer terms."
        )


def _no_overlap(
    cohort: Cohort, arm: int, terms: tuple[str, ...], lasso_remedy: str = "use fit_regularized"
) -> PositivityError:
    estimand = "att" if arm else "atc"
    cause = "Some subjects there have no counterparts in this arm."
    if len(terms) > 8:
        cause = f"With so many at fault, the arm is probably too small for them: {lasso_remedy}."
    return PositivityError(
        f"Positivity fails in the arm {cohort.label(arm)}: no weights make it match the arm "
        f"{cohort.label(1 - arm)} on {listing(terms)}. {cause} "
        "Remedies: restrict the cohort with subset=; merge rare levels or drop "
        f'the terms; change the target, to estimand="{estimand}" or to estimand="ato" with '
        f'method="ml"; or {lasso_remedy}.',
        cohort.levels[arm],
        terms,
    )
