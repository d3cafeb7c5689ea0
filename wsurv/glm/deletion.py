"""statsmodels' influence measures, from the score of each row and not from its residual.

The two agree for linear and logistic regression. Under calibration, a subject of the other arm
has no curvature, and so no leverage, but does move the coefficients.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.outliers_influence import GLMInfluence

from wsurv._typing import Floats
from wsurv.glm.vetted import inherits_only, unavailable


@inherits_only(
    "d_fittedvalues d_fittedvalues_scaled d_linpred d_linpred_scaled dfbetas params_one "
    "hat_matrix_exog_diag plot_index plot_influence resid_score resid_studentized "
    "summary_frame"
)
class Influence(GLMInfluence):
    """The change in a fit when a row is left out, after one Newton step."""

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
    def _pull(self) -> Floats:
        # Without a row of leverage 1, the fit is not determined.
        free = 1 - self.hat_matrix_diag
        return self._slope / np.where(free > 1e-10, free, np.nan)

    @cached_property
    def d_params(self) -> Floats:
        """The coefficients, less those without each row."""
        return self._pull[:, None] * self._whitened @ self._root.T

    @cached_property
    def cooks_distance(self) -> tuple[Floats, Floats]:
        """`d_params` squared in the metric of the Hessian, per coefficient; and its F tail."""
        distance = self._pull**2 * self._distance / self.scale / self.k_vars
        return distance, stats.f.sf(distance, self.k_vars, self.results.df_resid)

    def resid_score_factor(self) -> Floats:
        """Return each row's score over the root of its curvature, studentised."""
        if not self._curvature.all():
            raise unavailable("resid_score_factor", "some rows have no curvature. Use d_params.")
        return self._slope / np.sqrt(self._curvature * self.scale * (1 - self.hat_matrix_diag))
