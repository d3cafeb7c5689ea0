"""Warm-started paths with the Newton solver: to a given penalty, or to a cross-validated one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from wsurv._parallel import run_tasks, track
from wsurv._typing import Floats, Ints
from wsurv.glm.lasso.fits import Unbounded
from wsurv.glm.lasso.losses import Loss, Squares
from wsurv.glm.lasso.newton import TOLERANCE, Solver
from wsurv.glm.lasso.objective import Objective
from wsurv.glm.lasso.search import MAX_STEPS, PATH_TOLERANCE, Search
from wsurv.glm.lasso.terms import Terms


@dataclass(frozen=True, eq=False)
class Split:
    """The weights of a cross-validation, one row per fold, each adding up to 1.

    `training` has one more row, the last, for the fit to all subjects. `shares` is each fold's
    share of the total weight.
    """

    training: Floats
    held_out: Floats
    shares: Floats

    @classmethod
    def build(cls, weights: Floats, folds: Ints) -> "Split":
        member = folds == np.unique(folds)[:, None]
        training, held_out = np.vstack([weights * ~member, weights]), weights * member
        totals = held_out.sum(axis=1)
        training /= training.sum(axis=1, keepdims=True)
        return cls(training, held_out / totals[:, None], totals / totals.sum())


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients on the stored terms, one row per response, and how the penalty was found.

    `search` holds the search, this solution's place in it, and the supports before its best step.
    """

    intercept: Floats
    slopes: Floats
    search: tuple[Search, int, list[Ints]] | None = None


def solve_at(objective: Objective, alpha: float, progress: bool | None) -> Solution:
    """Minimise at a given penalty. A larger one that has no minimum settles the matter early."""
    solver = Solver(objective)
    stages = solver.steepest() * 0.5 ** np.arange(1, 15)
    stages = stages[stages > alpha] if alpha > 0 else stages[:0]
    for stage in track([*stages, alpha], label="Lasso", progress=progress):
        if stage > alpha:
            solver.solve(stage, 0.01 * stage + TOLERANCE)
        else:
            solver.finish(alpha)
    return Solution(solver.point.intercept, solver.point.slopes)


def cross_validate(
    loss: Loss, terms: Terms, split: Split, response: Floats, progress: bool | None
) -> Solution:
    """Tune one lasso. Its folds and the fit to all subjects advance as one stack of problems."""
    n_folds = len(split.shares)
    both = Objective.build(loss, terms, np.vstack([split.training, split.held_out]), response)
    training = both.take_problems(slice(n_folds + 1))
    held_out = both.take_problems(slice(n_folds + 1, None))
    stack = Solver(training) if np.isfinite(training.null_intercept()).all() else None

    def advance(alpha: float) -> tuple[Floats, Floats, Floats]:
        if stack is None:
            raise Unbounded
        stack.solve(alpha, _tolerance(alpha))
        point = stack.point
        losses = held_out.values(point.curve[:-1], point.intercept[:-1], point.slopes[:-1])
        return losses, point.intercept[-1:], point.slopes[-1:]

    return _walk(both.take_problems(slice(n_folds, n_folds + 1)), advance, split, progress)


def cross_validate_group(
    loss: Loss,
    terms: Terms,
    split: Split,
    responses: Floats,
    n_jobs: int | None,
    progress: bool | None,
) -> Solution:
    """Tune a group lasso.

    A response with no intercept in some fold, such as an indicator that is 1 for one subject,
    would make every penalty look infinitely bad. It is fitted, but has no say in the penalty.
    """
    whole = Objective.build(loss, terms, split.training[-1:], responses, grouped=True)
    means = split.training @ responses.T
    voting = responses[np.isfinite(loss.intercept(np.ones(1), means)).all(axis=0)]
    constant = split.held_out @ (voting**2).sum(axis=0) / 2 if isinstance(loss, Squares) else 0.0
    solvers, held_out = [], []
    if len(voting):
        for training, held in zip(split.training[:-1], split.held_out, strict=True):
            solvers.append(Solver(Objective.build(loss, terms, training[None], voting, True)))
            held_out.append(Objective.build(loss, terms, held[None], voting))
        solvers.append(Solver(whole))

    def advance(alpha: float) -> tuple[Floats, Floats, Floats]:
        def solve(solver: Solver) -> Solver | None:
            try:
                solver.solve(alpha, _tolerance(alpha))
            except Unbounded:
                return None
            return solver

        # The solvers come back as answers because another process would update a copy.
        moved = run_tasks(solve, solvers, label="", n_jobs=n_jobs, progress=False, prefer="threads")
        if not moved or None in moved:
            raise Unbounded
        solvers[:] = filter(None, moved)
        *points, last = (solver.point for solver in solvers)
        losses = [
            fold.values(point.curve, point.intercept, point.slopes).sum()
            for fold, point in zip(held_out, points, strict=True)
        ]
        return np.array(losses) + constant, last.intercept, last.slopes

    return _walk(whole, advance, split, progress)


def _tolerance(alpha: float) -> float:
    return PATH_TOLERANCE * alpha + TOLERANCE


def _walk(
    whole: Objective,
    advance: Callable[[float], tuple[Floats, Floats, Floats]],
    split: Split,
    progress: bool | None,
) -> Solution:
    """Go down the path; `advance` gives the folds' losses and the coefficients on all subjects."""
    null = Solver(whole)
    search = Search(np.array([null.steepest()]), split.shares)
    best = current = null.point.intercept, null.point.slopes
    supports: list[Ints] = []
    for step in steps(progress):
        try:
            losses, intercept, slopes = advance(search.alphas[0, step])
            current = intercept, slopes
        except Unbounded:
            losses = np.full(len(split.shares), np.inf)
        supports.append(np.flatnonzero(current[1].any(axis=0)))
        improved, going = search.record(step, losses[None])
        if improved[0]:
            best = current
        if not going[0]:
            break
    final = Solver(whole, best)
    final.finish(search.alphas[0, search.best[0]])
    earlier = supports[: search.best[0]]
    return Solution(final.point.intercept, final.point.slopes, (search, 0, earlier))


def steps(progress: bool | None) -> Iterable[int]:
    """Count the steps of a path under a bar, which has no total as the walk stops when it can."""
    return track(iter(range(MAX_STEPS)), label="Lasso penalties", progress=progress)
