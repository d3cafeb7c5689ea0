"""Weighted regressions of many responses on one set of rows, with and without a penalty."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.special import expit

from wsurv._typing import Floats, Ints
from wsurv.glm.basis import INTERCEPT, Basis, gram, inverse
from wsurv.glm.families import LeastSquares, Loss, QuasiLogistic
from wsurv.glm.lasso import Lasso, StandardizedDesign, Unbounded, assign_folds
from wsurv.glm.model import CalibratedGLM
from wsurv.glm.newton import Status
from wsurv.inputs.design import Design
from wsurv.inputs.sample import Cohort


@dataclass(frozen=True, eq=False)
class RegressionFit:
    """Standardised coefficients, or a `LassoFit`, and the link that they go through."""

    params: Any
    logistic: bool


class Regression(Protocol):
    """Responses are given for the rows of the fit; predictions are made for all rows."""

    def fit(self, responses: Floats, *, logistic: bool) -> list[RegressionFit]:
        """Fit each column. One with no logistic fit gets the linear one."""

    def predict(self, fit: RegressionFit) -> Floats: ...


class PlainRegression:
    """Unpenalised fits. The linear ones share a factorisation, the logistic ones a GLM."""

    def __init__(self, basis: Basis, rows: Ints, weights: Floats) -> None:
        self.basis = basis
        self._used = weights[rows] > 0
        self._rows = rows[self._used]
        self._weights = weights[self._rows]

    @cached_property
    def _glm(self) -> CalibratedGLM:
        exog, endog = self.basis.matrix[self._rows], np.zeros(len(self._rows))
        family = QuasiLogistic()
        return CalibratedGLM(endog, exog, family, var_weights=self._weights, hasconst=False)

    @cached_property
    def _inverse_gram(self) -> Floats:
        return inverse(gram(self._glm.exog, self._weights))

    def fit(self, responses: Floats, *, logistic: bool) -> list[RegressionFit]:
        responses = responses[self._used]
        linear = (responses.T * self._weights) @ self._glm.exog @ self._inverse_gram
        fits = [RegressionFit(params, False) for params in linear]
        start = None
        for position, response in enumerate(responses.T if logistic else ()):
            solution = self._glm._solve(start, np.ascontiguousarray(response))
            if solution.status is Status.MINIMUM:
                start = solution.params
                fits[position] = RegressionFit(solution.params, True)
        return fits

    def predict(self, fit: RegressionFit) -> Floats:
        linear = self.basis.matrix @ fit.params
        return expit(linear) if fit.logistic else linear

    def glm_results(self, response: pd.Series, cluster: Ints | None, *, logistic: bool) -> Any:
        """Return statsmodels results on the terms' own scale."""
        return glm_results(
            response[self._used],
            self.basis.design.take(self._rows),
            QuasiLogistic() if logistic else LeastSquares(),
            self._weights,
            None if cluster is None else cluster[self._rows],
        )


def glm_results(
    response: pd.Series, design: Design, family: Loss, weights: Floats, cluster: Ints | None
) -> Any:
    """Return labelled statsmodels results for a model that is known to have a solution."""
    exog = pd.DataFrame(design.with_intercept(), response.index, [INTERCEPT, *design.names])
    return CalibratedGLM(response, exog, family, var_weights=np.array(weights))._report(cluster)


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
            self._folds = assign_folds(cohort.arm, cohort.units, tuning.cv, tuning.seed)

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
