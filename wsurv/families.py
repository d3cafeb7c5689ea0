"""statsmodels families for calibrated and quasi-logistic regression, and their GLM class."""

from wsurv.glm.families import Calibration, QuasiLogistic
from wsurv.glm.model import CalibratedGLM

__all__ = ["CalibratedGLM", "Calibration", "QuasiLogistic"]
