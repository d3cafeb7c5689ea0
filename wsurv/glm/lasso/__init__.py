"""The lasso for the calibration, logistic and least-squares losses, and its group version.

numba is imported, and the inner loops compiled, when a fit first needs them.
"""

from wsurv.glm.lasso.engine import Lasso, LassoFit, StandardizedDesign
from wsurv.glm.lasso.objective import Unbounded
from wsurv.glm.lasso.paths import CrossValidation, assign_folds

__all__ = [
    "CrossValidation",
    "Lasso",
    "LassoFit",
    "StandardizedDesign",
    "Unbounded",
    "assign_folds",
]
