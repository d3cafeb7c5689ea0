"""Paths of decreasing penalties: to a given one, or to the one that cross-validation chooses."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from wsurv._parallel import run_tasks, track
from wsurv._typing import Bools, Floats, Ints
from wsurv.exceptions import DataError
from wsurv.glm.lasso.objective import LassoLoss, Objective, SquaredLoss, Unbounded
from wsurv.glm.lasso.solver import TOLERANCE, Iterate, Solver
from wsurv.glm.lasso.terms import Terms


def assign_folds(arm: Ints, groups: Ints, cv: int, seed: int) -> Ints:
    """Give each row a fold from 0 to ``cv - 1``, so that every fold holds every arm.

    Rows with the same number in `groups` (a cluster, or a single subject) share a fold. The groups
    within each arm, and those that span several arms, are dealt out to the folds separately. A
    group's fold depends on the seed and on the rank of its number, and so neither on the order of
    the rows nor on the order of the arms.
    """
    if cv < 2:
        message = f"Cross-validation needs at least 2 folds, but cv={cv}."
        raise DataError(message).coded("bad_option")
    labels, group = np.unique(groups, return_inverse=True)
    members = np.zeros((int(arm.max()) + 1, len(labels)), dtype=bool)
    members[arm, group] = True
    fewest = int(members.sum(axis=1).min())
    if fewest < cv:
        kind = "subject" if len(labels) == len(groups) else "cluster"
        remedy = f"Use cv={fewest}, or give" if fewest >= 2 else "Give"
        raise DataError(
            f"Cross-validation with cv={cv} needs at least {cv} {kind}s in each arm, but one arm "
            f"has {fewest}. {remedy} the penalty as alpha=."
        ).coded("too_few_for_folds")
    spanning = members.sum(axis=0) > 1
    fold = np.empty(len(labels), dtype=np.intp)
    # Clusters that span arms go to the folds first. Each arm's own then start at the next fold,
    # which keeps the folds even within every arm.
    for stratum, start in [(spanning, 0), *((own, spanning.sum()) for own in members & ~spanning)]:
        fold[stratum] = (start + np.random.default_rng(seed).permutation(int(stratum.sum()))) % cv
    return fold[group]


# Each penalty on a path is this share of the one before.
RATIO = 0.8
# The last penalty is about 1e-4 of the first.
MAX_STEPS = 42
# The path stops this many steps past the smallest held-out loss. Its last step costs as much as all
# the others, so it stops one step sooner if the loss is rising faster with each step.
PATIENCE = 3
# How far fits along the path may violate the optimality conditions, as a share of the penalty.
PATH_TOLERANCE = 1e-3
# A first penalty below this is rounding error: no term is related to the response.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The penalties that were tried, and how well each predicted held-out rows.

    Attributes
    ----------
    alphas : ndarray
        Decreasing, from the smallest penalty that selects nothing.
    loss, se : ndarray
        The weighted mean held-out loss, and its standard error over folds. Both are infinite
        where a fold has no solution, which ends the path.
    best : int
        The position of the smallest loss. If even the first loss is infinite it is 0: no penalty
        could be judged, and the fit is the intercept alone.
    supports : tuple of ndarray
        The columns selected on all rows at each penalty up to and including `best`.
    """

    alphas: Floats
    loss: Floats
    se: Floats
    best: int
    supports: tuple[Ints, ...]


class PenaltySearch:
    """Keeps the held-out losses of separate cross-validations that advance together.

    Parameters
    ----------
    largest : ndarray
        The first penalty of each.
    fold_shares : ndarray
        Each fold's share of the total weight.
    """

    def __init__(self, largest: Floats, fold_shares: Floats) -> None:
        self._shares = fold_shares
        self.alphas = largest[:, None] * RATIO ** np.arange(MAX_STEPS)
        self.best = np.zeros(len(largest), dtype=np.intp)
        self.running = np.arange(len(largest))
        self._length = np.zeros(len(largest), dtype=np.intp)
        self._loss = np.full(self.alphas.shape, np.inf)
        self._by_fold = np.empty((*self.alphas.shape, len(fold_shares)))

    def add_step(self, step: int, held_out: Floats) -> tuple[Bools, Bools]:
        """Store this step's held-out loss in each fold, for each search that is still running.

        Returns, for those searches, whether this step is the best so far and whether they go on.
        """
        running = self.running
        loss = (held_out * self._shares).sum(axis=1)
        improved = (loss < self._loss[running, self.best[running]]) | (step == 0)
        self._loss[running, step], self._by_fold[running, step] = loss, held_out
        self._length[running] = step + 1
        self.best[running[improved]] = step
        past = step - self.best[running]
        going = (past < PATIENCE) & np.isfinite(loss)
        if step >= PATIENCE:
            before, last = self._loss[running, step - 2 : step].T
            going &= (past < PATIENCE - 1) | (loss - last <= last - before)
        going &= self.alphas[running, 0] > _NEGLIGIBLE
        self.running = running[going]
        return improved, going

    def result(self, which: int, supports: Sequence[Ints], scale: float) -> CrossValidation:
        """Report one search, for a response that was divided by `scale`."""
        length, best = self._length[which], int(self.best[which])
        loss = self._loss[which, :length]
        finite = length - int(np.isinf(loss[-1]))
        squares = (self._by_fold[which, :finite] - loss[:finite, None]) ** 2
        se = np.full(length, np.inf)
        se[:finite] = np.sqrt(squares @ self._shares / (len(self._shares) - 1))
        alphas = self.alphas[which, :length] * scale
        return CrossValidation(alphas, loss * scale**2, se * scale**2, best, tuple(supports))


# Intercepts and slopes, one row per problem.
_Coefficients = tuple[Floats, Floats]

# The most subjects times terms for which the folds of a lasso are solved as one stack.
_STACKED_CELLS = 500_000


@dataclass(frozen=True, eq=False)
class FoldWeights:
    """The weights of a cross-validation, one row per fold, each adding up to 1.

    `training` has one more row, the last, for the fit to all subjects. `shares` is each fold's
    share of the total weight.
    """

    training: Floats
    held_out: Floats
    shares: Floats

    @classmethod
    def build(cls, weights: Floats, folds: Ints) -> "FoldWeights":
        member = folds == np.unique(folds)[:, None]
        training, held_out = np.vstack([weights * ~member, weights]), weights * member
        totals = held_out.sum(axis=1)
        training /= training.sum(axis=1, keepdims=True)
        return cls(training, held_out / totals[:, None], totals / totals.sum())


@dataclass(frozen=True, eq=False)
class PathSolution:
    """Coefficients on the stored terms, one row per response, and how the penalty was found.

    `search` is None if the penalty was given. Otherwise it holds the `PenaltySearch`, the position
    of this response in it, and the terms selected at each penalty before the best one.
    """

    intercept: Floats
    slopes: Floats
    search: tuple[PenaltySearch, int, list[Ints]] | None = None


def solve_at(objective: Objective, alpha: float, progress: bool | None) -> PathSolution:
    """Minimise at a given penalty, by way of larger ones that each give the next its start.

    If a larger penalty has no minimum, then neither has `alpha`, and `Unbounded` is raised.
    """
    solver = Solver(objective)
    stages = solver.steepest() * 0.5 ** np.arange(1, 15)
    stages = stages[stages > alpha] if alpha > 0 else stages[:0]
    for stage in track([*stages, alpha], label="Lasso", progress=progress):
        if stage > alpha:
            solver.solve(stage, 0.01 * stage + TOLERANCE)
        else:
            solver.finish(alpha)
    return PathSolution(solver.point.intercept, solver.point.slopes)


def cross_validate(
    loss: LassoLoss,
    terms: Terms,
    split: FoldWeights,
    response: Floats,
    n_jobs: int | None,
    progress: bool | None,
) -> PathSolution:
    """Tune one lasso.

    In a small problem Python's overhead is the main cost, so one solver fits all training sets at
    once. In a large one the Hessians are, so each training set has its own solver, which works only
    on the terms that it needs.
    """
    n_sets = len(split.training)
    both = Objective.build(loss, terms, np.vstack([split.training, split.held_out]), response)
    held_out = both.take_problems(slice(n_sets, None))
    size = n_sets if terms.shape[0] * terms.shape[1] <= _STACKED_CELLS else 1
    stacks = [both.take_problems(slice(r, r + size)) for r in range(0, n_sets, size)]

    def held_out_losses(points: list[Iterate]) -> tuple[Floats, _Coefficients]:
        curve, intercept, slopes = (
            np.concatenate(parts)
            for parts in zip(*((p.curve, p.intercept, p.slopes) for p in points), strict=True)
        )
        losses = held_out.values(curve[:-1], intercept[:-1], slopes[:-1])
        return losses, (intercept[-1:], slopes[-1:])

    whole = both.take_problems(slice(n_sets - 1, n_sets))
    return _follow_path(whole, stacks, held_out_losses, split, n_jobs, progress)


def cross_validate_group(
    loss: LassoLoss,
    terms: Terms,
    split: FoldWeights,
    responses: Floats,
    n_jobs: int | None,
    progress: bool | None,
) -> PathSolution:
    """Tune a group lasso.

    A response with no intercept in some fold, such as an indicator that is 1 for one subject,
    would make every penalty look infinitely bad. It is fitted, but left out of the tuning,
    unless all responses are like that.
    """
    has_intercept = np.isfinite(loss.intercept(np.ones(1), split.training @ responses.T)).all(
        axis=0
    )
    tuned = responses[has_intercept] if has_intercept.any() else responses
    constant = split.held_out @ (tuned**2).sum(axis=0) / 2 if isinstance(loss, SquaredLoss) else 0.0
    whole = Objective.build(loss, terms, split.training[-1:], responses, grouped=True)
    training = [Objective.build(loss, terms, w[None], tuned, True) for w in split.training[:-1]]
    held_out = [Objective.build(loss, terms, w[None], tuned) for w in split.held_out]

    def held_out_losses(points: list[Iterate]) -> tuple[Floats, _Coefficients]:
        losses = [
            fold.values(point.curve, point.intercept, point.slopes).sum()
            for fold, point in zip(held_out, points[:-1], strict=True)
        ]
        return np.array(losses) + constant, (points[-1].intercept, points[-1].slopes)

    return _follow_path(whole, [*training, whole], held_out_losses, split, n_jobs, progress)


def _follow_path(
    whole: Objective,
    stacks: list[Objective],
    held_out_losses: Callable[[list[Iterate]], tuple[Floats, _Coefficients]],
    split: FoldWeights,
    n_jobs: int | None,
    progress: bool | None,
) -> PathSolution:
    """Solve `stacks` at ever smaller penalties, and then `whole` exactly at the best one.

    `stacks` are the objectives of the training sets, and `whole` is that of all subjects.
    `held_out_losses` turns the stacks' solutions into the folds' losses and the fit to all
    subjects.
    """
    null = Solver(whole)
    search = PenaltySearch(np.array([null.steepest()]), split.shares)
    best = current = null.point.intercept, null.point.slopes
    solvers = [Solver(stack) for stack in stacks if np.isfinite(stack.null_intercept()).all()]
    supports: list[Ints] = []
    for step in steps(progress):
        advance = partial(_advance, alpha=search.alphas[0, step])
        # Keep the solvers that are returned: a worker process updates only its own copy.
        jobs = n_jobs if len(solvers) > 1 else 1
        moved = run_tasks(advance, solvers, label="", n_jobs=jobs, progress=False, prefer="threads")
        solvers = [solver for solver in moved if solver is not None]
        if len(solvers) == len(stacks):
            losses, current = held_out_losses([solver.point for solver in solvers])
        else:
            losses = np.full(len(split.shares), np.inf)
        supports.append(np.flatnonzero(current[1].any(axis=0)))
        improved, going = search.add_step(step, losses[None])
        if improved[0]:
            best = current
        if not going[0]:
            break
    final = Solver(whole, best)
    final.finish(search.alphas[0, search.best[0]])
    earlier = supports[: search.best[0]]
    return PathSolution(final.point.intercept, final.point.slopes, (search, 0, earlier))


def _advance(solver: Solver, alpha: float) -> Solver | None:
    try:
        solver.solve(alpha, PATH_TOLERANCE * alpha + TOLERANCE)
    except Unbounded:
        return None
    return solver


def steps(progress: bool | None) -> Iterable[int]:
    """Yield the steps of a path under a progress bar. It has no total, as paths stop early."""
    return track(iter(range(MAX_STEPS)), label="Lasso penalties", progress=progress)
