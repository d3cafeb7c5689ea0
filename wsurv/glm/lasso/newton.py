"""Proximal Newton on a working set, for every loss and both penalties."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.exceptions import EstimationError
from wsurv.glm.lasso.fits import Unbounded
from wsurv.glm.lasso.losses import Logistic, Squares
from wsurv.glm.lasso.objective import Objective
from wsurv.glm.lasso.quadratic import solve_group_lasso, solve_lassos, solve_semidefinite
from wsurv.glm.lasso.terms import cross_products

# The breach of the optimality conditions that a returned fit may have.
TOLERANCE = 1e-11

_MAX_ROUNDS = 100
_MAX_STEPS = 500
# The ridge on the Hessian, as a share of the violation. It bounds steps where there is no
# curvature, and vanishes at the solution.
_DAMPING = 1e-2
# A Hessian is kept for as long as each step cuts the violation to this share.
_GOOD_PROGRESS = 0.3
# Above this many numbers, the responses of a group share one bound on their Hessians.
_HESSIAN_CELLS = 3e7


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
        return pull.sum(axis=1) - objective.total, pull @ objective.terms.T - objective.target


class Solver:
    """Follows the minimiser of an objective from one penalty to the next."""

    def __init__(self, objective: Objective, start: tuple[Floats, Floats] | None = None) -> None:
        intercept, slopes = start or (objective.null_intercept(), np.zeros(objective.target.shape))
        if not np.isfinite(intercept).all():
            raise Unbounded
        self.objective = objective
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
            try:
                point = _minimise(
                    objective.take_terms(columns),
                    self.point.with_slopes(slopes.take(columns, axis=1)),
                    (self._score, self._gradient.take(columns, axis=1)),
                    alpha,
                    tolerance,
                )
            except Unbounded as error:
                raise Unbounded(columns[error.columns]) from None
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
        candidates = np.flatnonzero(pull > 0.9 * alpha + tolerance / 2)
        room = max(100, int(chosen.sum()))
        if len(candidates) > room and alpha > 0:
            candidates = candidates[np.argsort(-pull[candidates], kind="stable")[:room]]
        chosen[candidates] = True
        return np.flatnonzero(chosen)


class _Model:
    """The quadratic approximation at a point, with the intercepts profiled out."""

    def __init__(self, objective: Objective, point: Point) -> None:
        curvature = objective.weights * point.second
        n_terms = objective.target.shape[1]
        if objective.grouped and len(curvature) * n_terms**2 > _HESSIAN_CELLS:
            curvature = curvature.max(axis=0, keepdims=True)
        self._grouped = objective.grouped
        self._mass = np.maximum(curvature.sum(axis=1), 1e-30)
        sums = curvature @ objective.terms.T
        self._means = sums / self._mass[:, None]
        self._grams = cross_products(objective.terms, curvature)
        self._diagonal = np.einsum("rjj->rj", self._grams)
        rounding = 1e-15 * self._diagonal
        self._grams -= sums[:, :, None] * self._means[:, None, :]
        self._undamped = np.maximum(self._diagonal, rounding)

    def step(
        self,
        slopes: Floats,
        derivatives: tuple[Floats, Floats],
        alpha: float,
        ridge: float,
        tolerance: float,
    ) -> tuple[Floats, Floats]:
        """Return the changes in the intercepts and slopes that minimise the penalised model."""
        score, gradient = derivatives
        gradient = np.subtract(gradient, score[:, None] * self._means, order="C")
        grams, new = self._grams, slopes.copy()
        self._diagonal[:] = self._undamped + ridge
        if self._grouped:
            solve_group_lasso(grams, gradient, new, alpha, tolerance, attempts=10)
        elif alpha == 0:
            new -= [solve_semidefinite(*system) for system in zip(grams, gradient, strict=True)]
        else:
            rows, each = (grams, np.arange(new.shape[1])), np.ones(len(new))
            problems = np.arange(len(new))
            solve_lassos(
                lambda _: rows, problems, gradient, new, alpha * each, tolerance * each, 10
            )
        change = new - slopes
        return -score / self._mass - (self._means * change).sum(axis=1), change


def _minimise(
    objective: Objective,
    point: Point,
    derivatives: tuple[Floats, Floats],
    alpha: float,
    tolerance: float,
) -> Point:
    """Minimise over all the terms of `objective`, which is cut down to a working set."""
    quadratic = isinstance(objective.loss, Squares)
    model, previous, value = None, np.inf, _value(objective, point, alpha)
    # With no penalty a small gradient can hide a large error, or a slope on its way to infinity.
    # A few more steps remove the one and expose the other.
    spare_steps = 3 if alpha == 0 else 0
    for count in range(_MAX_STEPS):
        violation = objective.violation(*derivatives, point.slopes, alpha)
        if violation <= 0.9 * tolerance:
            if not spare_steps:
                return point
            spare_steps -= 1
        stale = alpha == 0 or violation > _GOOD_PROGRESS * previous
        if model is None or (stale and not quadratic):
            model = _Model(objective, point)
        previous = violation
        ridge = violation * (1e-6 if quadratic else _DAMPING)
        accuracy = max(tolerance / 2, violation * (1e-4 if quadratic else 0.02))
        shift, change = model.step(point.slopes, derivatives, alpha, ridge, accuracy)
        move = np.add(shift[:, None], change @ objective.terms, order="C")
        reach = np.abs(move).max()

        if alpha == 0 and not spare_steps and reach > 0.1 and isinstance(objective.loss, Logistic):
            raise Unbounded(objective.culprits(change, alpha))
        point, value = _line_search(objective, point, value, (shift, change, move), alpha)
        if objective.may_run_away and (reach > 2 or count > 4):
            for slopes in (change, point.slopes):
                if (direction := objective.runaway(slopes, alpha)) is not None:
                    raise Unbounded(objective.culprits(direction, alpha))
        derivatives = point.derivatives(objective)
    raise not_converged()


def _value(objective: Objective, point: Point, alpha: float) -> float:
    loss = objective.values(point.curve, point.intercept, point.slopes).sum()
    return float(loss + alpha * objective.sizes(point.slopes).sum())


def _line_search(
    objective: Objective,
    point: Point,
    value: float,
    step: tuple[Floats, Floats, Floats],
    alpha: float,
) -> tuple[Point, float]:
    """Halve the step until the objective does not rise by more than its rounding error."""
    shift, change, move = step
    rounding = 1e-14 * (len(shift) + abs(value) + np.abs(point.slopes).sum())
    for _ in range(200):
        eta = point.eta + move
        trial = Point(
            point.intercept + shift, point.slopes + change, eta, *objective.loss.curve(eta)
        )
        if (new := _value(objective, trial, alpha)) <= value + rounding:
            return trial, new
        shift, change, move = shift / 2, change / 2, move / 2
    raise not_converged()
