"""The lasso's solver: proximal Newton steps, for every loss and both penalties.

Steps are taken only in the working set: the terms that are non-zero, or likely to become so.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.exceptions import EstimationError
from wsurv.glm.lasso.objective import LogisticLoss, Objective, SquaredLoss, Unbounded
from wsurv.glm.lasso.quadratic import solve_group_lasso, solve_lassos, solve_semidefinite
from wsurv.glm.lasso.terms import CrossProducts

# If a Hessian for each response of a group lasso would take more numbers than this, all responses
# share one Hessian that is at least as large as each of theirs.
_HESSIAN_CELLS = 3e7
# A Newton step need not be exact, so its inner solver gives up after stalling this many times.
_ATTEMPTS = 10


class QuadraticModel:
    """The Hessians of a stack of problems on a working set, with the intercepts profiled out.

    Computing them is the main cost of a fit. So they are reused for later steps, and when the
    working set changes only the rows of the new terms are computed.
    """

    def __init__(self, objective: Objective, second: Floats, columns: Ints) -> None:
        """`objective` is cut down to `columns`; `second` is the curve's second derivative."""
        self._curvature = objective.weights * second
        self._grouped = objective.grouped
        if not self.has_room(len(columns)):
            self._curvature = self._curvature.max(axis=0, keepdims=True)
        self._mass = np.maximum(self._curvature.sum(axis=1), 1e-30)
        self._columns = columns
        self._grams, self._undamped = self._centred_rows(objective, None)

    def has_room(self, n_terms: int) -> bool:
        n_hessians = len(self._curvature)
        return not self._grouped or n_hessians == 1 or n_hessians * n_terms**2 <= _HESSIAN_CELLS

    def _centred_rows(self, objective: Objective, chosen: Ints | None) -> tuple[Floats, Floats]:
        """Return some rows of the Hessians, and their diagonal entries."""
        terms, sums = objective.terms, objective.sums(self._curvature)
        self._means = sums / self._mass[:, None]
        rows = CrossProducts(terms).rows(self._curvature, chosen)
        chosen = np.arange(terms.shape[0]) if chosen is None else chosen
        diagonal = (slice(None), np.arange(len(chosen)), chosen)
        rounding = 1e-15 * rows[diagonal]
        for block, left, right in zip(rows, sums[:, chosen], self._means, strict=True):
            block -= left[:, None] * right
        return rows, np.maximum(rows[diagonal], rounding)

    def move_to(self, objective: Objective, columns: Ints) -> None:
        """Change the working set to `columns`, those of `objective`, at the same curvature."""
        old = np.searchsorted(self._columns, columns).clip(max=len(self._columns) - 1)
        new = np.flatnonzero(self._columns[old] != columns)
        rows, diagonal = self._centred_rows(objective, new)
        self._grams = self._grams.take(old, axis=1).take(old, axis=2)
        self._grams[:, new] = rows
        self._grams[:, :, new] = rows.transpose(0, 2, 1)
        self._undamped = self._undamped[:, old]
        self._undamped[:, new] = diagonal
        self._columns = columns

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
        np.einsum("rjj->rj", grams)[:] = self._undamped + ridge
        if self._grouped:
            solve_group_lasso(grams, gradient, new, alpha, tolerance, _ATTEMPTS)
        elif alpha == 0:
            new -= [solve_semidefinite(*system) for system in zip(grams, gradient, strict=True)]
        else:
            rows, problems = (grams, np.arange(new.shape[1])), np.arange(len(new))
            alphas, tolerances = np.full(len(new), alpha), np.full(len(new), tolerance)
            solve_lassos(lambda _: rows, problems, gradient, new, alphas, tolerances, _ATTEMPTS)
        change = new - slopes
        return -score / self._mass - (self._means * change).sum(axis=1), change


# How far a returned fit may violate the optimality conditions.
TOLERANCE = 1e-11

_MAX_ROUNDS = 100
_MAX_STEPS = 500
# A ridge is added to the Hessian, of at most this share of the current violation. It keeps steps
# finite where there is no curvature, shrinks while whole steps succeed, and is 0 at the solution.
_DAMPING = 1e-2
# A Hessian is reused while each step cuts the violation to this share or less. The first step at a
# new penalty is not judged, since it is too long for any quadratic model to predict.
_GOOD_PROGRESS = 0.4


def not_converged() -> EstimationError:
    return EstimationError(
        "The lasso did not converge. Use a larger alpha, or remove terms that are nearly "
        "collinear or that nearly separate the data."
    ).coded("not_converged")


@dataclass(frozen=True, eq=False)
class Iterate:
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

    def with_slopes(self, slopes: Floats) -> "Iterate":
        """Return the same point, with its slopes listed for another set of terms."""
        return Iterate(self.intercept, slopes, self.eta, self.curve, self.first, self.second)

    def derivatives(self, objective: Objective) -> tuple[Floats, Floats]:
        """Return the derivatives of the loss in the intercepts and in the slopes."""
        weighted = objective.weights * self.first
        return weighted.sum(axis=1) - objective.total, objective.sums(weighted) - objective.target


class Solver:
    """Follows the minimiser of an objective from one penalty to the next."""

    def __init__(self, objective: Objective, start: tuple[Floats, Floats] | None = None) -> None:
        intercept, slopes = start or (objective.null_intercept(), np.zeros(objective.target.shape))
        if not np.isfinite(intercept).all():
            raise Unbounded
        self.objective = objective
        self._model: QuadraticModel | None = None
        self._move_to(Iterate.at(objective, intercept, slopes))

    def _move_to(self, point: Iterate) -> None:
        self.point = point
        self._score, self._gradient = point.derivatives(self.objective)

    def steepest(self) -> float:
        """Return the largest gradient. At zero slopes it is the least penalty to select nothing."""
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
        point = Iterate.at(self.objective, self.point.intercept, self.point.slopes)
        weights = self.objective.weights
        score = (weights * point.first).sum(axis=1) - self.objective.total
        intercept = point.intercept - score / (weights * point.second).sum(axis=1)
        self.point = Iterate.at(self.objective, intercept, point.slopes)

    def _working_set(self, alpha: float, tolerance: float) -> Ints:
        """Return the non-zero terms, and some of those that are most likely to join them."""
        chosen = np.asarray(self.point.slopes.any(axis=0))
        sizes = np.where(chosen, 0.0, self.objective.sizes(self._gradient).max(axis=0))
        candidates = np.flatnonzero(sizes > 0.95 * alpha + tolerance / 2)
        room = max(50, int(chosen.sum()) // 2)
        if len(candidates) > room and alpha > 0:
            candidates = candidates[np.argsort(-sizes[candidates], kind="stable")[:room]]
        chosen[candidates] = True
        return np.flatnonzero(chosen)

    def _minimise(self, columns: Ints, alpha: float, tolerance: float) -> Iterate:
        """Minimise over a working set. The point returned lists the slopes of that set only."""
        objective = self.objective.take_terms(columns)
        point = self.point.with_slopes(self.point.slopes.take(columns, axis=1))
        derivatives = self._score, self._gradient.take(columns, axis=1)
        model, self._model = self._model, None
        if model is not None and model.has_room(len(columns)):
            model.move_to(objective, columns)
        else:
            model = None

        quadratic = isinstance(objective.loss, SquaredLoss)
        previous, damping, value = np.inf, _DAMPING, _value(objective, point, alpha)
        # Without a penalty, the gradient can be small although a slope is inaccurate or is going to
        # infinity. Three further steps correct the first case and reveal the second.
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
                model = QuadraticModel(objective, point.second, columns)
            previous = violation
            ridge = violation * (1e-6 if quadratic else damping)
            accuracy = max(tolerance / 2, violation * (1e-4 if quadratic else 0.05))
            shift, change = model.step(point.slopes, derivatives, alpha, ridge, accuracy)
            move = np.add(shift[:, None], change @ objective.terms, order="C")
            reach = np.abs(move).max()

            logistic = isinstance(objective.loss, LogisticLoss)
            if alpha == 0 and not spare_steps and reach > 0.1 and logistic:
                raise Unbounded(columns[objective.diverging_terms(change, alpha)])
            point, value, whole = _line_search(
                objective, point, value, (shift, change, move), alpha
            )
            damping = max(damping / 2, 1e-8) if whole else min(damping * 8, _DAMPING)
            if objective.may_diverge and (reach > 2 or count > 4):
                for slopes in (change, point.slopes):
                    if (direction := objective.diverging_direction(slopes, alpha)) is not None:
                        raise Unbounded(columns[objective.diverging_terms(direction, alpha)])
            derivatives = point.derivatives(objective)
        raise not_converged()


def _value(objective: Objective, point: Iterate, alpha: float) -> float:
    loss = objective.values(point.curve, point.intercept, point.slopes).sum()
    return float(loss + alpha * objective.sizes(point.slopes).sum())


def _line_search(
    objective: Objective,
    point: Iterate,
    value: float,
    step: tuple[Floats, Floats, Floats],
    alpha: float,
) -> tuple[Iterate, float, bool]:
    """Halve the step until the objective does not rise by more than its rounding error.

    Returns the new point, its objective and whether the whole step was taken.
    """
    shift, change, move = step
    rounding = 1e-14 * (len(shift) + abs(value) + np.abs(point.slopes).sum())
    for halvings in range(200):
        eta = point.eta + move
        trial = Iterate(
            point.intercept + shift, point.slopes + change, eta, *objective.loss.curve(eta)
        )
        if (new := _value(objective, trial, alpha)) <= value + rounding:
            return trial, new, halvings == 0
        shift, change, move = shift / 2, change / 2, move / 2
    raise not_converged()
