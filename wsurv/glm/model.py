"""The statsmodels GLM that fits wsurv's families."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults, GLMResultsWrapper

from wsurv._typing import Floats, Ints
from wsurv.exceptions import DataError, EstimationError, PositivityError, listing, warn
from wsurv.glm.basis import gram, inverse, inverse_root
from wsurv.glm.families import Calibration, Loss
from wsurv.glm.newton import Solution, Status, minimize
from wsurv.glm.positivity import leading, terms_at_fault


class CalibratedGLM(GLM):
    """A statsmodels GLM for the families `Calibration` and `QuasiLogistic`.

    It is built like `statsmodels.genmod.generalized_linear_model.GLM`, from arrays or with
    ``from_formula``, but takes no offset or exposure.

    Notes
    -----
    The stock class cannot be trusted with these losses: its solvers report convergence where
    there is no solution, and its default standard errors are far too small. This class solves
    by damped Newton on standardised columns, checks the score, and gives sandwich errors.

    Examples
    --------
    >>> import wsurv
    >>> from wsurv.families import CalibratedGLM, Calibration
    >>> data = wsurv.datasets.load_nhefs()
    >>> fit = CalibratedGLM.from_formula("qsmk ~ age", data, family=Calibration(arm=1)).fit()
    >>> weights = data.qsmk / fit.fittedvalues
    >>> print(f"{(weights * data.age).mean():.4f} {data.age.mean():.4f}")
    43.9153 43.9153
    """

    def initialize(self) -> None:
        # The parent takes an SVD here to learn the rank, which costs more than the whole fit.
        self.df_model = self.exog.shape[1] - 1
        self.wnobs = len(self.exog) if self.freq_weights is None else self.freq_weights.sum()
        self.df_resid = self.wnobs - self.df_model - 1

    def loglike(self, params: Floats, scale: float | None = None) -> float:
        """Return minus the weighted sum of the loss."""
        return -float(self.iweights @ self.family.loss(self.endog, self.exog @ params))

    def score_factor(self, params: Floats, scale: float | None = None) -> Floats:
        """Return each row's derivative of `loglike` in its linear predictor."""
        return -self.iweights * self.family.derivatives(self.endog, self.exog @ params)[0]

    def hessian_factor(
        self, params: Floats, scale: float | None = None, observed: bool = True
    ) -> Floats:
        """Return each row's observed curvature."""
        return self.iweights * self.family.derivatives(self.endog, self.exog @ params)[1]

    def _solve(self, start: Floats | None = None, endog: Floats | None = None) -> Solution:
        """Solve for this or another response, taking the columns to be standardised already."""
        endog = self.endog if endog is None else endog
        if start is None:
            start = np.zeros(self.exog.shape[1])
            mean = self.iweights @ endog / self.iweights.sum()
            if 0 < mean < 1 and (self.exog[:, 0] == 1).all():
                start[0] = self.family.link(mean)
        return minimize(self.family, endog, self.exog, self.iweights, start)

    def fit(self, *, cov_type: str = "HC0", cov_kwds: dict[str, Any] | None = None) -> Any:
        """Fit the model.

        Parameters
        ----------
        cov_type : {"HC0", "cluster"}
            The sandwich covariance, without a small-sample correction.
        cov_kwds : dict, optional
            ``{"groups": labels}`` for ``"cluster"``.

        Returns
        -------
        statsmodels.genmod.generalized_linear_model.GLMResults

        Raises
        ------
        PositivityError
            If a calibration loss has no minimum.
        EstimationError
            If another loss has none.
        """
        groups = self._check(cov_type, cov_kwds or {})
        standardized, to_original = self._standardized()
        if inverse_root(gram(standardized.exog, self.iweights)).shape[1] < self.exog.shape[1]:
            raise DataError("The columns of exog are collinear. Leave out the redundant ones.")
        solution = standardized._solve()
        if solution.status is Status.NO_SOLUTION:
            raise standardized._failure()
        if solution.status is Status.LIMIT:
            warn(
                f"The coefficients of {listing(self._names(leading(solution.step, 0.05)))} run to "
                "infinity, so their standard errors are NaN. The fitted values converge."
            )
        return self._results(standardized, to_original, solution, groups)

    def _report(self, groups: Ints | None) -> Any:
        """Return the results of a model that is known to have a solution or a limit."""
        standardized, to_original = self._standardized()
        return self._results(standardized, to_original, standardized._solve(), groups)

    def _check(self, cov_type: str, cov_kwds: dict[str, Any]) -> Ints | None:
        if not isinstance(self.family, Loss):
            raise DataError("family= must be Calibration(arm) or QuasiLogistic().")
        if np.any(self._offset_exposure):
            raise DataError("CalibratedGLM takes no offset or exposure.")
        if not (np.isfinite(self.endog).all() and np.isfinite(self.iweights).all()):
            raise DataError('The response and weights must be finite. Pass missing="drop".')
        if (self.iweights < 0).any() or not self.iweights.any():
            raise DataError("The weights must not be negative, nor all zero.")
        self.family.check(self.endog)
        if cov_type == "HC0" and not cov_kwds:
            return None
        if cov_type != "cluster" or set(cov_kwds) != {"groups"}:
            raise DataError(
                'Only sandwich errors are valid for these families: pass cov_type="HC0", or '
                'cov_type="cluster" with cov_kwds={"groups": labels}.'
            )
        groups = pd.factorize(np.asarray(cov_kwds["groups"]))[0]
        if len(groups) != len(self.endog) or (groups < 0).any():
            raise DataError("groups must hold one label for each row of the fit.")
        return groups

    def _standardized(self) -> tuple["CalibratedGLM", Floats]:
        """Return this model on standardised columns, and the map of its coefficients to ours."""
        exog = np.asarray(self.exog, dtype=float)
        constant = np.flatnonzero((np.ptp(exog, axis=0) == 0) & (exog[0] != 0))[:1]
        center = exog.mean(axis=0) * len(constant)
        center[constant] = 0.0
        scale = np.sqrt(np.mean((exog - center) ** 2, axis=0))
        scale[scale == 0] = 1.0
        to_original = np.diag(1 / scale)
        to_original[constant] -= center / scale / exog[0, constant][:, None]
        model = copy.copy(self)
        model.exog = (exog - center) / scale
        return model, to_original

    def _names(self, columns: Ints) -> tuple[str, ...]:
        return tuple(str(self.exog_names[j]) for j in columns)

    def _failure(self) -> Exception:
        if not isinstance(self.family, Calibration):
            return EstimationError(
                "The loss has no minimum: the terms separate responses that lie outside [0, 1]. "
                "Use fewer terms, or a linear model."
            )
        member = self.endog == self.family.arm
        others = self.iweights * ~member
        members = self.exog[member & (self.iweights > 0)]
        if not (others.any() and len(members)):
            return DataError("A calibration model needs subjects in both arms.")
        terms = self._names(terms_at_fault(members, others @ self.exog / others.sum()))
        return PositivityError(
            f"No weights make arm {self.family.arm} match the other arm on "
            f"{listing(terms) or 'these terms'}. Leave out or merge the rows that have no "
            "counterparts, or use fewer terms.",
            self.family.arm,
            terms,
        )

    def _results(
        self,
        standardized: "CalibratedGLM",
        to_original: Floats,
        solution: Solution,
        groups: Ints | None,
    ) -> Any:
        bread = inverse(gram(standardized.exog, standardized.hessian_factor(solution.params)))
        scores = standardized.score_obs(solution.params)
        if groups is None:
            # A frequency weight stands for independent rows, so it must not be squared.
            meat = gram(scores, 1 / np.where(self.freq_weights > 0, self.freq_weights, np.inf))
        else:
            scores = pd.DataFrame(scores).groupby(groups).sum().to_numpy()
            meat = scores.T @ scores
        covariance = to_original @ bread @ meat @ bread @ to_original.T
        if solution.status is Status.LIMIT:
            runaway = leading(to_original @ solution.step / np.diag(to_original), 1e-3)
            covariance[runaway] = covariance[:, runaway] = np.nan
        results = GLMResults(self, to_original @ solution.params, covariance, 1.0)
        results.cov_params_default = covariance
        results.cov_type = "HC0" if groups is None else "cluster"
        results.cov_kwds = {"description": "Standard errors are sandwich estimates."}
        results.method = "newton"
        results.converged = True
        results.fit_history = {"iteration": solution.iterations}
        return GLMResultsWrapper(results)
