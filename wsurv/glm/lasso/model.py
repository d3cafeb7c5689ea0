"""The quadratic approximation that a Newton step minimises."""

import numpy as np

from wsurv._typing import Floats, Ints
from wsurv.glm.lasso.objective import Objective
from wsurv.glm.lasso.quadratic import solve_group_lasso, solve_lassos, solve_semidefinite
from wsurv.glm.lasso.terms import CrossProducts

# Above this many numbers, the responses of a group share one bound on their Hessians.
_HESSIAN_CELLS = 3e7
# A step need not be exact, so a solver that keeps stalling is cut short.
_ATTEMPTS = 10


class Model:
    """The Hessians of a stack of problems on a working set, with the intercepts profiled out.

    They are the main cost of a fit, so they outlive the point whose curvature they describe, and
    follow the working set as it changes.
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
        rows = CrossProducts(terms, objective.heights).rows(self._curvature, chosen)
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
