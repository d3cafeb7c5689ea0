"""Warm-started paths with the Newton solver: to a given penalty, or to a cross-validated one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from wsurv._parallel import run_tasks, track
from wsurv._typing import Floats, Ints
from wsurv.glm.lasso.fits import Unbounded
from wsurv.glm.lasso.losses import Loss, Squares
from wsurv.glm.lasso.newton import TOLERANCE, Point, Solver
from wsurv.glm.lasso.objective import Objective
from wsurv.glm.lasso.search import MAX_STEPS, PATH_TOLERANCE, Search
from wsurv.glm.lasso.terms import Terms

# Intercepts and slopes, one row per problem.
Coefficients = tuple[Floats, Floats]

# The most subjects times terms for which the folds of a lasso are solved as one stack.
_STACKED_CELLS = 500_000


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
    loss: Loss,
    terms: Terms,
    split: Split,
    response: Floats,
    n_jobs: int | None,
    progress: bool | None,
) -> Solution:
    """Tune one lasso.

    In a small problem Python's overhead is the main cost, so the training sets advance as one
    stack. In a large one it is the Hessians, so each keeps to a working set of its own.
    """
    n_sets = len(split.training)
    both = Objective.build(loss, terms, np.vstack([split.training, split.held_out]), response)
    held_out = both.take_problems(slice(n_sets, None))
    size = n_sets if terms.shape[0] * terms.shape[1] <= _STACKED_CELLS else 1
    stacks = [both.take_problems(slice(r, r + size)) for r in range(0, n_sets, size)]

    def judge(points: list[Point]) -> tuple[Floats, Coefficients]:
        curve, intercept, slopes = (
            np.concatenate(parts)
            for parts in zip(*((p.curve, p.intercept, p.slopes) for p in points), strict=True)
        )
        losses = held_out.values(curve[:-1], intercept[:-1], slopes[:-1])
        return losses, (intercept[-1:], slopes[-1:])

    whole = both.take_problems(slice(n_sets - 1, n_sets))
    return _walk(whole, stacks, judge, split, n_jobs, progress)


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
    would make every penalty look infinitely bad. It is fitted, but has no say in the penalty,
    unless all responses are like that.
    """
    votes = np.isfinite(loss.intercept(np.ones(1), split.training @ responses.T)).all(axis=0)
    voting = responses[votes] if votes.any() else responses
    constant = split.held_out @ (voting**2).sum(axis=0) / 2 if isinstance(loss, Squares) else 0.0
    whole = Objective.build(loss, terms, split.training[-1:], responses, grouped=True)
    training = [Objective.build(loss, terms, w[None], voting, True) for w in split.training[:-1]]
    held_out = [Objective.build(loss, terms, w[None], voting) for w in split.held_out]

    def judge(points: list[Point]) -> tuple[Floats, Coefficients]:
        losses = [
            fold.values(point.curve, point.intercept, point.slopes).sum()
            for fold, point in zip(held_out, points[:-1], strict=True)
        ]
        return np.array(losses) + constant, (points[-1].intercept, points[-1].slopes)

    return _walk(whole, [*training, whole], judge, split, n_jobs, progress)


def _walk(
    whole: Objective,
    stacks: list[Objective],
    judge: Callable[[list[Point]], tuple[Floats, Coefficients]],
    split: Split,
    n_jobs: int | None,
    progress: bool | None,
) -> Solution:
    """Take `stacks` down the path, and solve `whole` exactly at the best penalty.

    From their solutions, `judge` gives the folds' losses and the coefficients on all subjects.
    """
    null = Solver(whole)
    search = Search(np.array([null.steepest()]), split.shares)
    best = current = null.point.intercept, null.point.slopes
    solvers = [Solver(stack) for stack in stacks if np.isfinite(stack.null_intercept()).all()]
    supports: list[Ints] = []
    for step in steps(progress):
        advance = partial(_advance, alpha=search.alphas[0, step])
        # The solvers come back as answers because another process would update a copy.
        jobs = n_jobs if len(solvers) > 1 else 1
        moved = run_tasks(advance, solvers, label="", n_jobs=jobs, progress=False, prefer="threads")
        solvers = [solver for solver in moved if solver is not None]
        if len(solvers) == len(stacks):
            losses, current = judge([solver.point for solver in solvers])
        else:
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


def _advance(solver: Solver, alpha: float) -> Solver | None:
    try:
        solver.solve(alpha, PATH_TOLERANCE * alpha + TOLERANCE)
    except Unbounded:
        return None
    return solver


def steps(progress: bool | None) -> Iterable[int]:
    """Count the steps of a path under a bar, which has no total as the walk stops when it can."""
    return track(iter(range(MAX_STEPS)), label="Lasso penalties", progress=progress)
