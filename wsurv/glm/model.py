"""The statsmodels GLM that fits wsurv's families."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from statsmodels.genmod.generalized_linear_model import GLM, GLMResultsWrapper

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.core.notes import Note, warn
from wsurv.core.sampling import SamplingDesign
from wsurv.core.statsmodels_names import unavailable
from wsurv.exceptions import DataError, EstimationError, PositivityError, listing
from wsurv.glm.algebra import gram, inverse_root
from wsurv.glm.basis import INTERCEPT
from wsurv.glm.families import Calibration, LeastSquares, Loss, QuasiLogistic
from wsurv.glm.inheritance import inherits_only
from wsurv.glm.newton import Status, leading, minimize, null_start
from wsurv.glm.results import CalibratedGLMResults, ChecksAlpha, terms_of
from wsurv.glm.sandwich import SandwichEstimates, Solved


class _Labelled(ChecksAlpha, GLMResultsWrapper):
    """statsmodels' wrapper, which labels the arrays of results."""


def glm_results(
    response: pd.Series, design: Design, family: Loss, weights: Floats, fit: SandwichEstimates
) -> Any:
    """Return labelled statsmodels results of a model that is solved already."""
    names = [INTERCEPT, *design.names]
    exog = pd.DataFrame(design.with_intercept(), response.index, names, copy=False)
    given = None if (weights == 1).all() else np.array(weights)
    model = CalibratedGLM(response, exog, family, var_weights=given)
    return _Labelled(CalibratedGLMResults(model, fit, design))


@inherits_only(
    "endog_names exog_names exposure_name freq_weights_name from_formula hessian offset_name "
    "loglike_mu score score_obs var_weights_name",
    fit_regularized="statsmodels' lasso is wrong for these losses. Use "
    "PropensityScore(...).fit_regularized().",
    fit_constrained="it needs an offset. Leave terms out of the model, or use wald_test().",
)
class CalibratedGLM(GLM):
    """A statsmodels GLM for the families `Calibration` and `QuasiLogistic`.

    It is built like `statsmodels.genmod.generalized_linear_model.GLM`, from arrays or with
    ``from_formula``, but takes no offset or exposure.

    Notes
    -----
    Under `Calibration` the stock solver can report convergence where there is no solution. The
    stock standard errors rest on a variance function that is not that of the treatment: on
    NHEFS they are within 5% of the sandwich for ``qsmk ~ age + sex``, and up to 20% off with all
    nine covariates. This class solves by damped Newton on standardised columns, checks the
    score, and gives sandwich errors. What statsmodels offers but does not hold for these losses
    raises a `DataError`.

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
        # The parent takes an SVD here for the rank, which costs as much as the whole fit.
        self.df_model = self.exog.shape[1] - 1
        self.wnobs = len(self.exog) if self.freq_weights is None else self.freq_weights.sum()
        self.df_resid = self.wnobs - self.df_model - 1
        self._named = isinstance(self.data.orig_exog, pd.DataFrame)

    @property
    def is_linear(self) -> bool:
        """Whether this is least squares, whose likelihood and scale are those of statsmodels."""
        return isinstance(self.family, LeastSquares)

    @property
    def has_likelihood(self) -> bool:
        """Whether `loglike` is a true log likelihood, and not just minus a loss."""
        if not isinstance(self.family, QuasiLogistic):
            return self.is_linear
        return bool(np.isin(self.endog, (0, 1)).all() and (self.var_weights == 1).all())

    @property
    def has_named_terms(self) -> bool:
        """Whether the columns of `exog` came with names."""
        return self._named

    def estimate_scale(self, mu: Floats) -> float:
        """Return 1, or for least squares the residual variance."""
        return super().estimate_scale(mu) if self.is_linear else 1.0

    def predict(self, params: Floats, exog: Any = None, *args: Any, **kwargs: Any) -> Floats:
        """Return the mean at `params`, as statsmodels does. A frame of terms is read by name."""
        if isinstance(exog, pd.DataFrame) and self.has_named_terms:
            exog = terms_of(exog, self.exog_names, None)
        return super().predict(params, exog, *args, **kwargs)

    def loglike(self, params: Floats, scale: float | None = None) -> float:
        """Return minus the weighted sum of the loss; for least squares, the log likelihood."""
        if self.is_linear:
            return super().loglike(params, scale)
        loss = self.family.loss(self.endog, self._linear(params))
        return -float(self.iweights @ loss) / self._scale(params, scale)

    def score_factor(self, params: Floats, scale: float | None = None) -> Floats:
        """Return each row's derivative of `loglike` in its linear predictor."""
        slope = self.family.derivatives(self.endog, self._linear(params))[0]
        return -self.iweights * slope / self._scale(params, scale)

    def hessian_factor(
        self, params: Floats, scale: float | None = None, observed: bool = True
    ) -> Floats:
        """Return each row's curvature, or its expectation if the model is right."""
        linear = self._linear(params)
        curvature = self.family.derivatives(self.endog, linear)[1]
        if not observed:
            curvature = self.family.weights(self.family.fitted(linear))
        return self.iweights * curvature / self._scale(params, scale)

    def score_test(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' score test, if the loss is a likelihood."""
        if not self.has_likelihood:
            raise unavailable("score_test", "it needs a likelihood. Use that of the results.")
        return super().score_test(*args, **kwargs)

    def _linear(self, params: Floats) -> Floats:
        if np.any(self._offset_exposure):
            raise DataError("CalibratedGLM takes no offset or exposure.").coded("unsupported")
        return self.exog @ np.asarray(params)

    def _scale(self, params: Floats, scale: float | None) -> float:
        if scale is not None:
            return scale
        return self.estimate_scale(self._linear(params)) if self.is_linear else 1.0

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
        exog, to_original = _standardized(np.asarray(self.exog, dtype=float))
        endog, weights = np.asarray(self.endog, dtype=float), self.iweights
        if inverse_root(gram(exog, weights)).shape[1] < exog.shape[1]:
            message = "The columns of exog are collinear. Leave out the redundant ones."
            raise DataError(message).coded("collinear_terms")
        start = null_start(endog, exog, weights)
        solution = minimize(self.family, endog, exog, weights, start)
        if solution.status is Status.NO_SOLUTION:
            raise self._failure(exog)
        if solution.status is Status.RUNAWAY:
            finding = "The coefficients of {terms:list} run to infinity, so their standard errors"
            terms = self._names(leading(solution.step, 0.05))
            warn(Note("separation", f"{finding} are NaN. The fitted values converge.", terms=terms))
        solved = Solved(
            family=self.family,
            endog=endog,
            exog=exog,
            weights=weights,
            solution=solution,
            to_original=to_original,
            sampling=SamplingDesign(groups),
            frequencies=self.freq_weights,
        )
        return _Labelled(CalibratedGLMResults(self, solved.estimates))

    def _check(self, cov_type: str, cov_kwds: dict[str, Any]) -> Ints | None:
        if not isinstance(self.family, Loss):
            message = "family= must be Calibration(arm) or QuasiLogistic()."
            raise DataError(message).coded("bad_option")
        if np.any(self._offset_exposure):
            raise DataError("CalibratedGLM takes no offset or exposure.").coded("unsupported")
        if not (np.isfinite(self.endog).all() and np.isfinite(self.iweights).all()):
            message = 'The response and weights must be finite. Pass missing="drop".'
            raise DataError(message).coded("not_finite")
        if (self.iweights < 0).any() or not self.iweights.any():
            raise DataError("The weights must not be negative, nor all zero.").coded("bad_weights")
        self.family.check(self.endog)
        if cov_type == "HC0" and not cov_kwds:
            return None
        if cov_type != "cluster" or set(cov_kwds) != {"groups"}:
            raise DataError(
                'Only sandwich errors are valid for these families: pass cov_type="HC0", or '
                'cov_type="cluster" with cov_kwds={"groups": labels}.'
            ).coded("bad_option")
        groups = pd.factorize(np.asarray(cov_kwds["groups"]))[0]
        if len(groups) != len(self.endog) or (groups < 0).any():
            message = "groups must hold one label for each row of the fit."
            raise DataError(message).coded("bad_option")
        return groups

    def _names(self, columns: Ints) -> tuple[str, ...]:
        return tuple(str(self.exog_names[j]) for j in columns)

    def _failure(self, exog: Floats) -> Exception:
        if not isinstance(self.family, Calibration):
            return EstimationError(
                "The loss has no minimum: the terms separate responses that lie outside [0, 1]. "
                "Use fewer terms, or a linear model."
            ).coded("no_estimate")
        member = self.endog == self.family.arm
        others = self.iweights * ~member
        members = exog[member & (self.iweights > 0)]
        if not (others.any() and len(members)):
            return DataError("A calibration model needs subjects in both arms.").coded("empty_arm")
        terms = self._names(_terms_at_fault(members, others @ exog / others.sum()))
        return PositivityError(
            f"No weights make arm {self.family.arm} match the other arm on "
            f"{listing(terms) or 'these terms'}. Leave out or merge the rows that have no "
            "counterparts, or use fewer terms.",
            self.family.arm,
            terms,
        ).coded("no_overlap")


def _standardized(exog: Floats) -> tuple[Floats, Floats]:
    """Return standardised columns, and the map of their coefficients to those of `exog`."""
    constant = np.flatnonzero((np.ptp(exog, axis=0) == 0) & (exog[0] != 0))[:1]
    center = exog.mean(axis=0) * len(constant)
    center[constant] = 0.0
    columns = np.subtract(exog, center, order="C")
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(exog))
    scale[scale == 0] = 1.0
    columns /= scale
    to_original = np.diag(1 / scale)
    to_original[constant] -= center / scale / exog[0, constant][:, None]
    return columns, to_original


# `_terms_at_fault` adds this many rows at a time to its linear programme, since few of the rows'
# constraints decide the solution.
_ROWS_PER_ROUND = 300


def _terms_at_fault(members: Floats, target: Floats) -> Ints:
    """Return the columns whose means in `target` no weighting of the rows of `members` reaches.

    If any means lie outside the range of their own column, those columns are returned. Otherwise
    the answer is the non-zero columns, largest first, of the direction d of least L1 norm with
    ``(row - target) @ d >= 1`` for every row. It is empty if there is no such direction.
    """
    gap = np.maximum(members.min(axis=0) - target, target - members.max(axis=0))
    if (gap > 1e-10).any():
        return np.argsort(-gap, kind="stable")[: np.count_nonzero(gap > 1e-10)]

    n_terms = len(target)
    direction = members.mean(axis=0) - target
    binding = np.empty(0, dtype=int)
    while True:
        margin = members @ direction - target @ direction
        if binding.size and margin.min() > 0.5:
            break
        margin[binding] = np.inf
        binding = np.union1d(binding, np.argsort(margin)[:_ROWS_PER_ROUND])
        rows = members[binding] - target
        answer = linprog(np.ones(2 * n_terms), np.hstack([-rows, rows]), -np.ones(len(rows)))
        if not answer.success:
            return np.empty(0, dtype=int)
        direction = answer.x[:n_terms] - answer.x[n_terms:]
        if len(binding) == len(members):
            break
    return leading(direction, 1e-7)
