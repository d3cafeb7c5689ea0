"""The statsmodels results of wsurv's regressions, with their influence measures and predictions."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.genmod.generalized_linear_model import GLMResults
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.stats.outliers_influence import GLMInfluence

from wsurv._typing import Floats
from wsurv.core.design import Design
from wsurv.core.notes import plain, warn
from wsurv.core.options import read_alpha
from wsurv.core.statsmodels_names import unavailable
from wsurv.exceptions import DataError, listing
from wsurv.glm.basis import INTERCEPT
from wsurv.glm.families import Calibration
from wsurv.glm.inheritance import inherits_only
from wsurv.glm.sandwich import SandwichEstimates
from wsurv.glm.summaries import escaped

# The members of statsmodels' results that are right for every fit here, since they use only
# `params` and the covariance.
WALD = (
    "bse f_test initialize load normalized_cov_params pvalues save t_test tvalues use_t wald_test"
)


class ChecksAlpha:
    """Checks the `alpha` of ``conf_int``.

    statsmodels' wrapper of results bypasses their ``conf_int``, so both classes inherit this.
    """

    def conf_int(self, alpha: float = 0.05, *args: Any, **kwargs: Any) -> Any:
        """Return the limits of `params`. An `alpha` of 0.05 gives 95% intervals."""
        return super().conf_int(read_alpha(alpha), *args, **kwargs)  # type: ignore[misc]


class SandwichResults(ChecksAlpha):
    """What the results of the GLM and of the multinomial model have in common."""

    model: Any
    nobs: int
    params: Floats
    _cache: dict[str, Any]

    def _store_estimates(
        self, estimates: SandwichEstimates, design: Design | None, is_likelihood: bool
    ) -> None:
        self._estimates, self._recipe = estimates, design and design.recipe
        self._term_of = design.term_of if design else {}
        # Reading the names makes statsmodels keep them when the data are removed.
        self._names = self.model.exog_names
        self._is_likelihood = is_likelihood and not estimates.penalized
        self.cov_params_default = estimates.covariance
        self.cov_type = estimates.cov_type
        self.cov_kwds = {"description": "Standard errors are sandwich estimates."}
        self.method = "newton, ridge" if estimates.penalized else "newton"
        self.converged = True
        self.fit_history = {"iteration": estimates.iterations}

    def _need_likelihood(self, name: str) -> None:
        if not self._is_likelihood:
            raise unavailable(
                name,
                "it needs a maximised likelihood, and this fit is calibrated, penalised, weighted "
                "or of a response other than 0 and 1. Use wald_test() to test terms.",
            )

    def _terms(self, exog: Any, transform: bool) -> Any:
        """Return the terms of new rows. A model made by ``from_formula`` builds its own."""
        if exog is None or (transform and hasattr(self.model, "formula")):
            return exog
        if not self.model.has_named_terms:
            return exog
        return terms_of(exog, self._names, self._recipe if transform else None)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance, or that of contrasts: NaN only if they use a NaN coefficient."""
        stock = super().cov_params  # type: ignore[misc]
        unknown = np.isnan(np.diag(self.cov_params_default))
        if r_matrix is None or cov_p is not None or other is not None or not unknown.any():
            return stock(r_matrix, column, scale, cov_p, other)
        known = stock(r_matrix, column, scale, np.nan_to_num(self.cov_params_default))
        used = np.asarray(r_matrix)[..., unknown].any(axis=-1)
        return np.where(np.logical_or.outer(used, used), np.nan, known)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term as statsmodels does: all columns of a factor or a spline together.

        A multinomial model tests a term in all arms at once. A test that uses a coefficient which
        runs to infinity is NaN.
        """
        if hasattr(self.model, "formula"):
            stock = super().wald_test_terms  # type: ignore[misc]
            return stock(skip_single, extra_constraints, combine_terms, scalar)
        terms = pd.Index([self._term_of.get(name, name) for name in self._names])
        chosen = [(term, terms == term) for term in terms.unique()]
        chosen = [(term, own) for term, own in chosen if own.sum() > 1 or not skip_single]
        chosen += [(text, terms.str.contains(text, regex=False)) for text in combine_terms or ()]
        columns, n_arms = np.eye(self.params.size), self.params.size // len(terms)
        tests = [(term, columns[np.tile(own, n_arms)]) for term, own in chosen]
        tests += extra_constraints or ()
        rows = []
        for _, restriction in tests:
            if isinstance(restriction, np.ndarray) and np.isnan(self.cov_params(restriction)).any():
                rows.append((np.nan, np.nan, len(restriction)))
            else:
                test = self.wald_test(restriction, scalar=scalar)  # type: ignore[attr-defined]
                rows.append((test.statistic, test.pvalue, int(test.df_denom)))
        table = pd.DataFrame(rows, [x for x, _ in tests], ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' marginal effects."""
        effects = super().get_margeff(*args, **kwargs)  # type: ignore[misc]
        effects.summary = partial(escaped, effects.summary)
        return effects

    def remove_data(self) -> None:
        """Remove every array with a value per subject. `predict` then needs the terms."""
        # GLMResults.remove_data cannot be called from a subclass before statsmodels 0.15, and later
        # versions miss the values that a subclass has cached. So those are cleared here.
        LikelihoodModelResults.remove_data(self)
        self._recipe = None
        for store in (vars(self), self._cache):
            for name, value in store.items():
                if getattr(value, "shape", ()) and len(value) == self.nobs > self.params.size:
                    store[name] = None


@inherits_only(
    f"{WALD} aic bic bic_llf fittedvalues llf llnull mu null null_deviance "
    "pearson_chi2 plot_partial_residuals resid_anscombe resid_anscombe_scaled "
    "resid_anscombe_unscaled resid_deviance resid_pearson resid_response resid_working",
    get_distribution="the model describes the mean of the response, not its distribution.",
    plot_added_variable="it refits with statsmodels' solver. Use plot_partial_residuals().",
)
class CalibratedGLMResults(SandwichResults, GLMResults):
    """GLM results with sandwich errors, which refuse what does not hold for their loss."""

    def __init__(
        self, model: Any, estimates: SandwichEstimates, design: Design | None = None
    ) -> None:
        scale = model.estimate_scale(model.predict(estimates.params))
        super().__init__(model, estimates.params, estimates.root @ estimates.root.T, scale)
        self._store_estimates(estimates, design, model.has_likelihood)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any) -> Any:
        """Return the fitted mean of new rows, or with ``which="linear"`` the linear predictor.

        Parameters
        ----------
        exog : DataFrame, dict or array, optional
            Raw data, or the terms, by name; or a matrix with a column for each of `params`.
        transform : bool
            False to take only the terms.

        Returns
        -------
        Series or ndarray
            A value for each row, labelled if `exog` is.
        """
        return super().predict(self._terms(exog, transform), transform, *args, **kwargs)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Return `predict` with standard errors and intervals, as statsmodels does."""
        terms = self._terms(exog, transform)
        return super().get_prediction(terms, exposure, offset, transform, *args, **kwargs)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' summary. Its HTML shows names as text."""
        return escaped(super().summary, *args, **kwargs)

    def summary2(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' second form of summary. Its HTML shows names as text."""
        return escaped(super().summary2, *args, **kwargs)

    def llf_scaled(self, scale: float | None = None) -> float:
        """Return the log likelihood, or minus the weighted sum of a loss that is no likelihood."""
        if self.model.is_linear:
            return super().llf_scaled(scale)
        return self.model.loglike(self.params, scale)

    @property
    def deviance(self) -> float:
        """The deviance; under `Calibration`, twice the weighted sum of the loss."""
        return -2 * self.llf if isinstance(self.family, Calibration) else super().deviance

    @property
    def bic_deviance(self) -> float:
        """The BIC measured from the saturated model."""
        self._need_likelihood("bic_deviance")
        return super().bic_deviance

    def info_criteria(self, crit: str, *args: Any, **kwargs: Any) -> float:
        """Return ``"aic"`` or ``"bic"``, for a fit by maximum likelihood."""
        self._need_likelihood(crit)
        return super().info_criteria(crit, *args, **kwargs)

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return Cox and Snell's or McFadden's measure, for a fit by maximum likelihood."""
        self._need_likelihood("pseudo_rsquared")
        return super().pseudo_rsquared(kind)

    def score_test(
        self,
        exog_extra: Any = None,
        params_constrained: Any = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """Test further terms, as statsmodels does, with the ``HC0`` variance of their score."""
        if self._estimates.penalized or self.cov_type != "HC0" or self.model.wnobs != self.nobs:
            raise unavailable(
                "score_test",
                "it allows for no penalty, clusters or frequency weights. Fit with the further "
                "terms, and use wald_test().",
            )
        if (cov_type or "HC0").upper() != "HC0":
            self._need_likelihood(f"score_test(cov_type={cov_type!r})")
        elif hypothesis != "joint":
            raise unavailable(f"hypothesis={hypothesis!r}", "test one term at a time.")
        return super().score_test(
            exog_extra, params_constrained, hypothesis, cov_type, *args, **kwargs
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Compare the levels of a factor, after ``CalibratedGLM.from_formula``."""
        if not hasattr(self.model, "formula"):
            raise unavailable("t_test_pairwise", "name the coefficients to compare in t_test().")
        return super().t_test_pairwise(*args, **kwargs)

    def plot_ceres_residuals(self, *args: Any, **kwargs: Any) -> Any:
        """Draw statsmodels' CERES plot, for a fit without a penalty."""
        if self._estimates.penalized:
            raise unavailable(
                "plot_ceres_residuals",
                "it refits without the penalty. Use plot_partial_residuals().",
            )
        return super().plot_ceres_residuals(*args, **kwargs)

    def get_hat_matrix_diag(self, observed: bool = True) -> Floats:
        """Return each row's leverage, which is 0 where the loss is linear."""
        return self.get_influence(observed).hat_matrix_diag

    def get_influence(self, observed: bool = True) -> "DeletionInfluence":
        """Return the effect of leaving out each row, approximated by one Newton step."""
        if not observed and isinstance(self.family, Calibration):
            raise unavailable("observed=False", "a calibration loss has only observed curvature.")
        return DeletionInfluence(self, self._estimates.root)


@inherits_only(
    "d_fittedvalues d_fittedvalues_scaled d_linpred d_linpred_scaled dfbetas params_one "
    "hat_matrix_exog_diag plot_index plot_influence resid_score resid_studentized "
    "summary_frame"
)
class DeletionInfluence(GLMInfluence):
    """The change in a fit when a row is left out, after one Newton step.

    It rests on each row's score, and not its residual. The two agree for linear and logistic
    regression. Under calibration, a subject of the other arm has no curvature, and so no leverage,
    but does move the coefficients.
    """

    def __init__(self, results: Any, root: Floats) -> None:
        """`root` is Z with ``Z Z'`` the inverse Hessian of the summed loss and any penalty."""
        model = results.model
        self._root, self._whitened = root, model.exog @ root
        self._slope = model.score_factor(results.params, scale=1.0)
        self._curvature = model.hessian_factor(results.params, scale=1.0)
        weight = np.sqrt(self._curvature / results.scale)
        super().__init__(results, endog=weight * model.endog, exog=weight[:, None] * model.exog)

    @cached_property
    def _distance(self) -> Floats:
        return np.einsum("ij,ij->i", self._whitened, self._whitened)

    @cached_property
    def hat_matrix_diag(self) -> Floats:
        """Each row's leverage."""
        return self._curvature * self._distance

    @cached_property
    def _deleted_score(self) -> Floats:
        # Without a row of leverage 1, the fit is not determined.
        free = 1 - self.hat_matrix_diag
        return self._slope / np.where(free > 1e-10, free, np.nan)

    @cached_property
    def d_params(self) -> Floats:
        """The coefficients, less those without each row."""
        return self._deleted_score[:, None] * self._whitened @ self._root.T

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """Each row's Cook's distance, measured with the Hessian, and its p-value from F."""
        distance = self._deleted_score**2 * self._distance / self.scale / self.k_vars
        return distance, stats.f.sf(distance, self.k_vars, self.results.df_resid)

    def resid_score_factor(self) -> Floats:
        """Return each row's score over the root of its curvature, studentised."""
        if not self._curvature.all():
            raise unavailable("resid_score_factor", "some rows have no curvature. Use d_params.")
        return self._slope / np.sqrt(self._curvature * self.scale * (1 - self.hat_matrix_diag))


def terms_of(data: Any, names: Sequence[str], recipe: Any) -> Any:
    """Return a column for each of `names`: a frame if `data` has labels, else an array.

    Labelled data are read by name. They may hold the terms themselves, or the raw columns from
    which `recipe` builds them.
    """
    frame = _as_frame(data, names, recipe)
    if frame is None:
        return _by_position(data, names, recipe)
    given = list(frame.columns)
    if sorted(given) == sorted(names):
        return _numbers(frame[list(names)])
    terms = [name for name in names if name != INTERCEPT]
    if recipe is not None and set(recipe.columns) <= set(given):
        built = pd.DataFrame(recipe.build(frame, terms), frame.index, terms)
    elif set(terms) <= set(given):
        built = _numbers(frame[terms])
    elif _in_order(frame, names):
        if not all(label.isdigit() for label in given):
            warn(
                plain(
                    "columns_by_position",
                    f"The columns {listing(tuple(x for x in given[1:] if x not in names))} are no "
                    f"terms of the fit, so all are taken in order, as {listing(tuple(names))}.",
                )
            )
        return _numbers(frame)
    else:
        missing = tuple(x for x in (terms if recipe is None else recipe.columns) if x not in given)
        message = f"The data to predict for lack {listing(missing)}. {_advice(names, recipe)}"
        raise DataError(message).coded("unknown_column")
    return built.reindex(columns=list(names), fill_value=1.0)


def _as_frame(data: Any, names: Sequence[str], recipe: Any) -> pd.DataFrame | None:
    if isinstance(data, pd.Series):
        columns = [x for x in names if x != INTERCEPT] if recipe is None else recipe.columns
        is_column = columns == [str(data.name)]
        data = data.to_frame() if is_column else data.to_frame().T.infer_objects()
    elif isinstance(data, Mapping):
        data = pd.DataFrame(dict(data) if any(map(np.ndim, data.values())) else [dict(data)])
    elif hasattr(data, "to_pandas") and hasattr(data, "columns"):
        data = data.to_pandas()
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    return data.rename(columns=str) if isinstance(data, pd.DataFrame) else None


def _in_order(frame: pd.DataFrame, names: Sequence[str]) -> bool:
    """Whether `frame` can be the terms under other labels, as from ``add_constant``."""
    if frame.shape[1] != len(names):
        return False
    moved = any(x != name and x in names for x, name in zip(frame.columns, names, strict=True))
    return not moved and (names[0] != INTERCEPT or bool((frame.iloc[:, 0] == 1).all()))


def _numbers(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.columns.has_duplicates:
        repeated = tuple(frame.columns[frame.columns.duplicated()])
        message = f"The data to predict for have several columns named {listing(repeated)}."
        raise DataError(message).coded("repeated_column")
    try:
        return pd.DataFrame(frame.to_numpy(float, na_value=np.nan), frame.index, frame.columns)
    except (TypeError, ValueError) as error:
        message = f"The terms to predict for must be numbers: {error}."
        raise DataError(message).coded("not_numbers") from None


def _by_position(data: Any, names: Sequence[str], recipe: Any) -> Any:
    try:
        matrix = np.asarray(data, dtype=float)
    except (TypeError, ValueError):
        message = f"The data to predict for are no matrix. {_advice(names, recipe)}"
        raise DataError(message).coded("bad_shape") from None
    matrix = matrix.reshape(-1, 1) if len(names) == 1 and matrix.ndim < 2 else np.atleast_2d(matrix)
    if matrix.shape[1:] != (len(names),):
        raise DataError(
            f"The matrix to predict for has shape {matrix.shape}, but needs the {len(names):,} "
            f"columns {listing(tuple(names))}. {_advice(names, recipe)}"
        ).coded("bad_shape")
    return matrix


def _advice(names: Sequence[str], recipe: Any) -> str:
    if recipe is not None:
        return f"Pass a DataFrame with the columns {listing(tuple(recipe.columns))}."
    terms = tuple(name for name in names if name != INTERCEPT)
    return f"This fit holds no formula, so pass a DataFrame with its terms: {listing(terms)}."
