"""Weighted regressions of many responses on one set of rows, with and without a penalty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import expit

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.sample import Cohort
from wsurv.glm.algebra import gram, inverse, penalty_matrix
from wsurv.glm.basis import Basis
from wsurv.glm.families import LeastSquares, QuasiLogistic
from wsurv.glm.lasso import Lasso, StandardizedDesign, Unbounded, assign_folds
from wsurv.glm.model import glm_results
from wsurv.glm.newton import Solution, Status, minimize, null_start
from wsurv.glm.sandwich import Solved, to_original


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """One fitted response. `params` holds the standardised coefficients, or a `LassoFit`."""

    params: Any
    logistic: bool
    iterations: int = 1


class Regression(Protocol):
    """Responses are given for the rows of the fit; predictions are made for all rows."""

    def fit(self, responses: Floats, *, logistic: bool) -> list[RegressionFit]:
        """Fit each column. If the logistic model has no solution, fit the linear one instead."""

    def predict(self, fit: RegressionFit) -> Floats: ...


class PlainRegression:
    """Fits without a lasso. The linear ones share a factorisation.

    `ridge` adds ``sum(ridge * params**2) / 2`` to the summed loss, on the scale of `basis`.
    """

    def __init__(
        self, basis: Basis, rows: Ints, weights: Floats, ridge: Floats | None = None
    ) -> None:
        self.basis, self._ridge = basis, ridge
        self._used = weights[rows] > 0
        self._rows = rows[self._used]
        self._weights = weights[self._rows]

    @cached_property
    def _exog(self) -> Floats:
        return self.basis.matrix[self._rows]

    @cached_property
    def _inverse_gram(self) -> Floats:
        penalty = penalty_matrix(self._ridge, self._exog.shape[1])
        return inverse(gram(self._exog, self._weights) + penalty)

    def fit(self, responses: Floats, *, logistic: bool) -> list[RegressionFit]:
        responses, exog, weights = responses[self._used], self._exog, self._weights
        linear = (responses.T * weights) @ exog @ self._inverse_gram
        fits = [RegressionFit(params, False) for params in linear]
        last = None
        for position, column in enumerate(responses.T if logistic else ()):
            response = np.ascontiguousarray(column)
            start = null_start(response, exog, weights) if last is None else last
            solution = minimize(QuasiLogistic(), response, exog, weights, start, self._ridge)
            if solution.status is Status.MINIMUM:
                last = solution.params
                fits[position] = RegressionFit(last, True, solution.iterations)
        return fits

    def predict(self, fit: RegressionFit) -> Floats:
        linear = self.basis.matrix @ fit.params
        return expit(linear) if fit.logistic else linear

    def glm_results(self, fit: RegressionFit, response: pd.Series, cohort: Cohort) -> Any:
        """Return the `fit` of `response` as statsmodels results on the terms' own scale."""
        response = response[self._used]
        solved = Solved(
            family=QuasiLogistic() if fit.logistic else LeastSquares(),
            endog=response.to_numpy(),
            exog=self._exog,
            weights=self._weights,
            solution=Solution(Status.MINIMUM, fit.params, 0 * fit.params, fit.iterations),
            to_original=to_original(self.basis, cohort.case_weights),
            ridge=self._ridge,
            sampling=cohort.sampling.take(self._rows),
        )
        design = self.basis.design.take(self._rows)
        return glm_results(response, design, solved.family, self._weights, solved.estimates)


@dataclass(frozen=True)
class Tuning:
    """How lassos are run. ``alpha=None`` chooses each penalty by cross-validation."""

    alpha: float | None
    cv: int
    seed: int
    n_jobs: int | None
    progress: bool | None

    def quiet(self) -> "Tuning":
        """Return the same tuning for use inside a loop that has its own workers and bar."""
        return replace(self, n_jobs=1, progress=False)


class PenalizedDesign:
    """What all lassos of one fit share: the standardised terms, the folds and the tuning."""

    def __init__(self, cohort: Cohort, design: Design, tuning: Tuning) -> None:
        self.design, self.tuning = design, tuning
        self.standardized = StandardizedDesign(design, cohort.case_weights)
        self._folds = None
        if tuning.alpha is None:
            self._folds = assign_folds(cohort.arm, cohort.sampling_groups, tuning.cv, tuning.seed)

    def lasso(self, weights: Floats) -> Lasso:
        return Lasso(
            self.standardized,
            weights,
            alpha=self.tuning.alpha,
            folds=self._folds,
            n_jobs=self.tuning.n_jobs,
            progress=self.tuning.progress,
        )


class LassoRegression:
    """A lasso for each response, or with `grouped` one group lasso for those fitted together."""

    def __init__(
        self, penalized: PenalizedDesign, rows: Ints, weights: Floats, *, grouped: bool = False
    ) -> None:
        self.penalized, self.grouped = penalized, grouped
        self._rows, self._weights = rows, weights
        self._lasso = penalized.lasso(weights)

    def fit(self, responses: Floats, *, logistic: bool) -> list[RegressionFit]:
        padded = np.zeros((len(self._weights), responses.shape[1]), order="F")
        padded[self._rows] = responses
        fits: dict[int, RegressionFit] = {}
        if logistic:
            mean = self._weights @ padded / self._weights.sum()
            fits = self._fit(padded, np.flatnonzero((mean > 1e-12) & (mean < 1 - 1e-12)), True)
        rest = np.setdiff1d(np.arange(padded.shape[1]), list(fits))
        fits |= self._fit(padded, rest, False)
        return [fits[position] for position in range(padded.shape[1])]

    def _fit(self, responses: Floats, positions: Ints, logistic: bool) -> dict[int, RegressionFit]:
        if not positions.size:
            return {}
        solve = self._lasso.fit_group if self.grouped else self._lasso.fit_each
        try:
            found = solve("logistic" if logistic else "squares", responses[:, positions])
        except Unbounded:
            return {}
        pairs = zip(positions.tolist(), found, strict=True)
        return {at: RegressionFit(fit, logistic) for at, fit in pairs if fit is not None}

    def predict(self, fit: RegressionFit) -> Floats:
        linear = self.penalized.standardized.predict(fit.params)
        return expit(linear) if fit.logistic else linear
