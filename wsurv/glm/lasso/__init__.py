"""The lasso for the calibration, logistic and least-squares losses, and its group version.

numba is imported, and the inner loops compiled, when a fit first needs them.
"""

from wsurv.glm.lasso.engine import Lasso
from wsurv.glm.lasso.fits import CrossValidation, LassoFit, Unbounded
from wsurv.glm.lasso.folds import assign_folds
from wsurv.glm.lasso.standardize import StandardizedDesign

__all__ = [
    "CrossValidation",
    "Lasso",
    "LassoFit",
    "StandardizedDesign",
    "Unbounded",
    "assign_folds",
]
