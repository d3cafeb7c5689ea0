"""Proximal Newton on a working set, for every loss and both penalties."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.exceptions import EstimationError
from wsurv.glm.lasso.fits import Unbounded
from wsurv.glm.lasso.losses import Logistic, Squares
from wsurv.glm.lasso.model import Model
from wsurv.glm.lasso.objective import Objective

# The breach of the optimality conditions that a returned fit may have.
TOLERANCE = 1e-11

_MAX_ROUNDS = 100
_MAX_STEPS = 500
# The ridge on the Hessian, as a share of the violation. It bounds steps where there is no
# curvature, shrinks while whole steps succeed, and vanishes at the solution.
_DAMPING = 1e-2
# A Hessian is kept for as long as each step cuts the violation to this share. The first step at a
# penalty is excused, since it is too long for any quadratic model.
_GOOD_PROGRESS = 0.4


def not_converged() -> EstimationError:
    return EstimationError(
        "The lasso did not converge. Use a larger alpha, or remove terms that are nearly "
        "collinear or that nearly separate the data."
    )


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients, one row per problem, with the loss's curve and its derivatives there."""

    intercept: Floats
    slopes: Floats
    eta: Floats
    curve: Floats
    first: Floats
    second: Floats

    @classmethod
    def at(cls, objective: Objective, intercept: Floats, slopes: Floats) -> Self:
        support = np.flatnonzero(slopes.any(axis=0))
        eta = np.add(intercept[:, None], slopes[:, support] @ objective.terms[support], order="C")
        return cls(intercept, slopes, eta, *objective.loss.curve(eta))

    def with_slopes(self, slopes: Floats) -> "Point":
        """Return the same point, with its slopes listed for another set of terms."""
        return Point(self.intercept, slopes, self.eta, self.curve, self.first, self.second)

    def derivatives(self, objective: Objective) -> tuple[Floats, Floats]:
        """Return the derivatives of the loss in the intercepts and in the slopes."""
        pull = objective.weights * self.first
        return pull.sum(axis=1) - objective.total, objective.sums(pull) - objective.target


class Solver:
    """Follows the minimiser of an objective from one penalty to the next."""

    def __init__(self, objective: Objective, start: tuple[Floats, Floats] | None = None) -> None:
        intercept, slopes = start or (objective.null_intercept(), np.zeros(objective.target.shape))
        if not np.isfinite(intercept).all():
            raise Unbounded
        self.objective = objective
        self._model: Model | None = None
        self._move_to(Point.at(objective, intercept, slopes))

    def _move_to(self, point: Point) -> None:
        self.point = point
        self._score, self._gradient = point.derivatives(self.objective)

    def steepest(self) -> float:
        """Return the largest gradient: at zero slopes, the least penalty that keeps them zero."""
        return float(self.objective.sizes(self._gradient).max(initial=0.0))

    def solve(self, alpha: float, tolerance: float) -> None:
        """Meet the optimality conditions of all terms, or raise `Unbounded`."""
        objective = self.objective
        for _ in range(_MAX_ROUNDS):
            slopes = self.point.slopes
            if objective.violation(self._score, self._gradient, slopes, alpha) <= tolerance:
                return
            columns = self._working_set(alpha, tolerance)
            point = self._minimise(columns, alpha, tolerance)
            slopes = np.zeros(slopes.shape)
            slopes[:, columns] = point.slopes
            self._move_to(point.with_slopes(slopes))
        raise not_converged()

    def finish(self, alpha: float) -> None:
        """Solve to full accuracy, and each intercept's equation to rounding error."""
        self.solve(alpha, TOLERANCE)
        point = Point.at(self.objective, self.point.intercept, self.point.slopes)
        weights = self.objective.weights
        score = (weights * point.first).sum(axis=1) - self.objective.total
        intercept = point.intercept - score / (weights * point.second).sum(axis=1)
        self.point = Point.at(self.objective, intercept, point.slopes)

    def _working_set(self, alpha: float, tolerance: float) -> Ints:
        """Return the non-zero terms, and a limited number of those most likely to join them."""
        chosen = np.asarray(self.point.slopes.any(axis=0))
        pull = np.where(chosen, 0.0, self.objective.sizes(self._gradient).max(axis=0))
        candidates = np.flatnonzero(pull > 0.95 * alpha + tolerance / 2)
        room = max(50, int(chosen.sum()) // 2)
        if len(candidates) > room and alpha > 0:
            candidates = candidates[np.argsort(-pull[candidates], kind="stable")[:room]]
        chosen[candidates] = True
        return np.flatnonzero(chosen)

    def _minimise(self, columns: Ints, alpha: float, tolerance: float) -> Point:
        """Minimise over a working set. The point returned lists the slopes of that set only."""
        objective = self.objective.take_terms(columns)
        point = self.point.with_slopes(self.point.slopes.take(columns, axis=1))
        derivatives = self._score, self._gradient.take(columns, axis=1)
        model, self._model = self._model, None
        if model is not None and model.has_room(len(columns)):
            model.move_to(objective, columns)
        else:
            model = None

        quadratic = isinstance(objective.loss, Squares)
        previous, damping, value = np.inf, _DAMPING, _value(objective, point, alpha)
        # With no penalty a small gradient can hide a large error, or a slope on its way to
        # infinity. A few more steps remove the one and expose the other.
        spare_steps = 3 if alpha == 0 else 0
        for count in range(_MAX_STEPS):
            violation = objective.violation(*derivatives, point.slopes, alpha)
            if violation <= 0.9 * tolerance:
                if not spare_steps:
                    self._model = model if len(columns) else None
                    return point
                spare_steps -= 1
            stale = alpha == 0 or (count > 1 and violation > _GOOD_PROGRESS * previous)
            if model is None or (stale and not quadratic):
                model = Model(objective, point.second, columns)
            previous = violation
            ridge = violation * (1e-6 if quadratic else damping)
            accuracy = max(tolerance / 2, violation * (1e-4 if quadratic else 0.05))
            shift, change = model.step(point.slopes, derivatives, alpha, ridge, accuracy)
            move = np.add(shift[:, None], change @ objective.terms, order="C")
            reach = np.abs(move).max()

            logistic = isinstance(objective.loss, Logistic)
            if alpha == 0 and not spare_steps and reach > 0.1 and logistic:
                raise Unbounded(columns[objective.culprits(change, alpha)])
            point, value, whole = _search(objective, point, value, (shift, change, move), alpha)
            damping = max(damping / 2, 1e-8) if whole else min(damping * 8, _DAMPING)
            if objective.may_run_away and (reach > 2 or count > 4):
                for slopes in (change, point.slopes):
                    if (direction := objective.runaway(slopes, alpha)) is not None:
                        raise Unbounded(columns[objective.culprits(direction, alpha)])
            derivatives = point.derivatives(objective)
        raise not_converged()


def _value(objective: Objective, point: Point, alpha: float) -> float:
    loss = objective.values(point.curve, point.intercept, point.slopes).sum()
    return float(loss + alpha * objective.sizes(point.slopes).sum())


def _search(
    objective: Objective,
    point: Point,
    value: float,
    step: tuple[Floats, Floats, Floats],
    alpha: float,
) -> tuple[Point, float, bool]:
    """Halve the step until the objective does not rise by more than its rounding error.

    Returns the new point, its objective and whether the whole step was taken.
    """
    shift, change, move = step
    rounding = 1e-14 * (len(shift) + abs(value) + np.abs(point.slopes).sum())
    for halvings in range(200):
        eta = point.eta + move
        trial = Point(
            point.intercept + shift, point.slopes + change, eta, *objective.loss.curve(eta)
        )
        if (new := _value(objective, trial, alpha)) <= value + rounding:
            return trial, new, halvings == 0
        shift, change, move = shift / 2, change / 2, move / 2
    raise not_converged()
