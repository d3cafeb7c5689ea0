"""Propensity scores by calibration or maximum likelihood, with or without a lasso."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from wsurv.core.design import Design
from wsurv.core.memory import check_dense
from wsurv.core.notes import Note
from wsurv.core.sample import Cohort, Sample
from wsurv.estimators.diagnostics.balance import IMBALANCE, relative_difference
from wsurv.estimators.weights import overlap
from wsurv.estimators.weights.calibration import (
    calibrated_score,
    could_be_exact,
    fitted_logit,
    relaxed_score,
)
from wsurv.estimators.weights.prognostic import Prognosis
from wsurv.estimators.weights.weighting import Pair, PairScore, Population, Weighting
from wsurv.exceptions import DataError, EstimationError, PositivityError
from wsurv.glm.basis import Basis
from wsurv.glm.lasso import LassoFit, Unbounded
from wsurv.glm.multinomial import fit_multinomial
from wsurv.glm.newton import Status, leading
from wsurv.glm.regression import PenalizedDesign


class Loss(Enum):
    """How a propensity model is fitted.

    `option` is its ``method`` in `PropensityScore`, and `description` its name in a summary.
    `balance` is what the report says of the balance that it gives without a lasso, if anything.
    """

    EXACT = "cal", "calibration", "This makes the weighted mean of every term the same in all arms."
    RELAXED = "cal_ridge", "relaxed calibration"
    PROGNOSTIC = (
        "cal_prognostic",
        "calibration on a prognostic score",
        "We used a variant that is wsurv's own, and not part of that paper. The outcome was used "
        "to fit a prognostic score for each kind of event, by a ridge Poisson regression on the "
        "terms, with an intercept for each arm and slopes common to all. The weights balanced the "
        "mean of such a score almost exactly, and the means of the single terms only loosely, so "
        "terms that predict little could stay out of balance.",
    )
    LIKELIHOOD = "ml", "maximum likelihood"
    # This is only ever asked for. The fit is then EXACT, or RELAXED if some pair has no solution.
    AUTOMATIC = "", "calibration"

    def __init__(self, option: str, description: str, balance: str = "") -> None:
        self.option, self.description, self.balance = option, description, balance


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted propensity model."""

    loss: Loss
    weighting: Weighting
    lassos: dict[Pair, LassoFit] = field(default_factory=dict)
    cautions: tuple[Note, ...] = ()
    # The terms that the cautions name as out of balance.
    unbalanced: tuple[str, ...] = ()
    # Whether the fit was free to choose between exact and relaxed calibration.
    automatic: bool = False


def plain_propensity(
    cohort: Cohort, design: Design, loss: Loss, population: Population
) -> Propensity:
    """Fit without a lasso. The terms of `design` must be linearly independent."""
    _check_support(cohort, design, loss, population)
    if cohort.n_arms > 2:
        check_dense(cohort.nobs, len(design.names), "compare fewer arms", cohort.n_arms)
    basis = Basis.of(design, cohort.case_weights, cohort.arm)
    if loss is Loss.LIKELIHOOD:
        return _likelihood(cohort, basis, population)
    if loss is Loss.PROGNOSTIC:
        assert isinstance(cohort, Sample)
        return _prognostic(cohort, basis, population)
    fit = _calibration(cohort, basis, population, loss)
    return replace(fit, automatic=loss is Loss.AUTOMATIC)


def _calibration(cohort: Cohort, basis: Basis, population: Population, loss: Loss) -> Propensity:
    weighting = Weighting(cohort.arm, cohort.case_weights, population)
    # Positivity is not checked in a resample. Its cohort was checked, so any new gap is chance.
    resampled = cohort.draws is not None
    exact = {}
    for pair in () if resampled and loss is Loss.RELAXED else population.pairs:
        if (score := calibrated_score(cohort, basis, pair)) is not None:
            exact[pair] = score
    inexact = [pair for pair in population.pairs if pair not in exact]
    if not inexact and loss is not Loss.RELAXED:
        return Propensity(Loss.EXACT, replace(weighting, scores=exact))

    scores = {pair: relaxed_score(cohort, population, basis, pair) for pair in population.pairs}
    weighting = replace(weighting, scores=scores)
    if not inexact or (resampled and loss is not Loss.EXACT):
        return Propensity(Loss.RELAXED, weighting)
    gaps = overlap.judge_gaps(cohort, weighting, inexact)
    if loss is Loss.EXACT:
        raise overlap.no_overlap(cohort, weighting, gaps, "Exact calibration has no solution.")
    lead = 'Exact calibration has no solution, so the weights are relaxed (method="cal_ridge").'
    caution = overlap.relaxation_caution(weighting, gaps, lead)
    return Propensity(Loss.RELAXED, weighting, {}, (caution,), overlap.named_terms(gaps))


def _prognostic(sample: Sample, basis: Basis, population: Population) -> Propensity:
    """Calibrate closely on the prognostic scores, and loosely on the terms."""
    prognosis, pairs = Prognosis.of(sample, basis), population.pairs
    scores = {x: relaxed_score(sample, population, basis, x, prognosis.penalty) for x in pairs}
    weighting = Weighting(sample.arm, sample.case_weights, population, scores, prognosis=prognosis)
    fit = Propensity(Loss.PROGNOSTIC, weighting)
    # Positivity is not checked in a resample. Its cohort was checked, so any new gap is chance.
    if sample.draws is not None:
        return fit
    # These weights always exist, so positivity is judged by whether exact ones would.
    inexact = [pair for pair in pairs if not could_be_exact(sample, weighting, pair)]
    gaps = [gap for gap in overlap.judge_gaps(sample, weighting, inexact) if not gap.by_chance]
    if not gaps:
        return fit
    lead = f"Positivity fails for some {sample.noun}."
    caution = overlap.relaxation_caution(weighting, gaps, lead)
    return replace(fit, cautions=(caution,), unbalanced=overlap.named_terms(gaps))


def _likelihood(cohort: Cohort, basis: Basis, population: Population) -> Propensity:
    solution = fit_multinomial(cohort.arm, basis.matrix, cohort.case_weights)
    # With a row for the reference too, any pair's coefficients are the difference of two rows.
    params, step = (np.pad(rows, ((1, 0), (0, 0))) for rows in (solution.params, solution.step))
    scores = {}
    for a, b in itertools.permutations(range(cohort.n_arms), 2):
        pair = replace(solution, params=params[a] - params[b], step=step[a] - step[b])
        scores[a, b] = PairScore(fitted_logit(basis, pair), basis, pair)
    own = [(cohort.arm == arm, score.logit) for (arm, _), score in scores.items()]
    impossible = any((logit[members] < -300).any() for members, logit in own)
    if solution.status is Status.NO_SOLUTION or impossible:
        finding = (
            "The logistic propensity model gives no finite weights. Look for extreme values in "
            "the terms and sampling weights, or use fewer terms or {lasso}."
        )
        raise Note("no_estimate", finding, lasso="fit_regularized").as_error(EstimationError)
    weighting = _logistic_weighting(cohort, population, scores)
    if solution.status is Status.MINIMUM:
        return Propensity(Loss.LIKELIHOOD, weighting)

    terms = tuple(basis.design.names[j] for j in leading(np.ptp(step, axis=0)[1:], 0.05))
    certain = np.any([members & np.isinf(logit) for members, logit in own], axis=0)
    finding = (
        "{terms:terms} predict{ending} {name} perfectly for {count:,} {subjects}. They have "
        "no counterparts in another arm,"
    )
    if cohort.n_arms > 2:
        finding = (
            "{terms:terms} rule{ending} out an arm of {name} for {count:,} {subjects}. They have "
            "no counterparts in that arm,"
        )
    ending = "s" if len(terms) == 1 else ""
    values = {"name": cohort.treatment_name, "ending": ending, "count": certain.sum()}
    separation = Note("separation", finding, terms=terms, **values)
    for arm in weighting.reweighted:
        if not weighting.weights[cohort.arm == arm].any():
            finding = "Positivity fails: {found} and nobody in the arm {arm:arm} keeps any weight."
            note = Note("no_overlap", finding, found=separation, arm=arm)
            details = cohort.levels[arm], terms, cohort.index[certain]
            raise note.as_error(PositivityError, cohort, *details)
    effect, advice = "so they get no weight.", ""
    if weighting.weights[certain].any():
        effect = "so the weights cannot balance them."
        if len(np.unique(cohort.arm[~certain])) < cohort.n_arms:
            effect += " They make up a whole arm, so no comparison with it is adjusted for that."
        else:
            advice = "Consider leaving them out."
    caution = Note("separation", f"Separation: {{found}} {effect}", advice, found=separation)
    return Propensity(Loss.LIKELIHOOD, weighting, cautions=(caution,), unbalanced=terms)


def _logistic_weighting(
    cohort: Cohort, population: Population, scores: dict[Pair, PairScore]
) -> Weighting:
    """Return the weights of one logistic model of all arms, given the score of every pair."""
    inverse = np.ones((cohort.n_arms, cohort.nobs))
    with np.errstate(over="ignore"):
        for (arm, _), score in scores.items():
            inverse[arm] += np.exp(-score.logit)
    chances = (1 / inverse).T
    return Weighting(cohort.arm, cohort.case_weights, population, scores, probabilities=chances)


def lasso_propensity(
    cohort: Cohort, penalized: PenalizedDesign, loss: Loss, population: Population
) -> Propensity:
    """Fit with a lasso penalty."""
    lasso, lassos, scores = penalized.lasso(cohort.case_weights), {}, {}
    for pair in population.pairs if loss is Loss.EXACT else [(1, 0)]:
        if population.n_arms > 2:
            lasso = penalized.lasso(cohort.case_weights * np.isin(cohort.arm, pair))
        member = (cohort.arm == pair[0]).astype(float)
        try:
            lassos[pair] = lasso.fit("calibration" if loss is Loss.EXACT else "logistic", member)
        except Unbounded as unbounded:
            terms = tuple(penalized.design.names[j] for j in unbounded.columns)
            finding = (
                "Positivity fails at this penalty: no weights make the arm {arm:arm} nearly match "
                "the arm {other:arm} on {terms:list}."
            )
            advice = 'To allow more imbalance, raise alpha, or pass alpha="cv".'
            note = Note("no_overlap", finding, advice, arm=pair[0], other=pair[1], terms=terms)
            raise note.as_error(PositivityError, cohort, cohort.levels[pair[0]], terms) from None
        scores[pair] = PairScore(penalized.standardized.predict(lassos[pair]))
    weighting = Weighting(cohort.arm, cohort.case_weights, population, scores)
    if loss is Loss.LIKELIHOOD:
        weighting = _logistic_weighting(
            cohort, population, {(0, 1): PairScore(-scores[1, 0].logit), **scores}
        )
    cautions = [
        Note(
            "cross_validation_stopped_short",
            "Cross-validation of the weights of the arm {arm:arm} stopped short of a minimum, at "
            "alpha={alpha:.3g}, since a smaller penalty has no solution in some fold. Part of the "
            "arm {other:arm} has few counterparts or none in this one, and may stay unbalanced.",
            "Check balance(), and merge or leave out rare categories; in interactions(), raise "
            "min_nonzero.",
            arm=arm,
            other=other,
            alpha=fit.alpha,
        )
        for (arm, other), fit in lassos.items()
        if fit.path is not None and np.isinf(fit.path.loss[: fit.path.best + 2]).any()
    ]
    one_sided = list(_one_sided_terms(cohort, penalized.design, population))
    unbalanced = tuple(term for note in one_sided for term in note.values["terms"])
    return Propensity(loss, weighting, lassos, (*cautions, *one_sided), unbalanced)


def _one_sided_terms(cohort: Cohort, design: Design, population: Population) -> Iterator[Note]:
    """Warn of terms that are constant in one arm only, which a lasso would leave unbalanced."""
    for arm, other in population.pairs if population.estimand != "ato" else ():
        mean, deviation = design.moments(cohort.case_weights * (cohort.arm == arm))
        constant = design.select(np.flatnonzero(deviation <= 1e-12 * np.abs(mean)))
        weights = cohort.case_weights * np.isin(cohort.arm, (arm, other))
        gaps = relative_difference(constant, (cohort.arm == other).astype(int), weights)
        if names := tuple(itertools.compress(constant.names, gaps > IMBALANCE)):
            yield Note(
                "constant_in_an_arm",
                "Positivity fails in the arm {arm:arm} on {terms:terms}: it has one value there "
                "and others in the arm {other:arm}, so no weights can balance it.",
                "Restrict the cohort, merge rare levels or change the estimand.",
                arm=arm,
                other=other,
                terms=names,
            )


def _check_support(cohort: Cohort, design: Design, loss: Loss, population: Population) -> None:
    """Refuse more terms than subjects in an arm. Relaxed calibration can take twice as many."""
    exact, n_terms = loss in (Loss.EXACT, Loss.LIKELIHOOD), len(design.names)
    if not n_terms or (cohort.draws is not None and not exact):
        return
    for arm, size in enumerate(np.bincount(cohort.arm).tolist()):
        fitted = loss is Loss.LIKELIHOOD or any(arm == pair[0] for pair in population.pairs)
        if fitted and n_terms + 1 >= (size if exact else min(2 * size, cohort.nobs)):
            finding = (
                f"The arm {{arm:arm}} has {size:,} {cohort.noun}, too few to support {n_terms:,} "
                "independent terms and an intercept. Use {lasso}, or fewer terms."
            )
            note = Note("too_many_terms", finding, arm=arm, lasso="fit_regularized")
            raise note.as_error(DataError, cohort)
