"""Weighted Kaplan-Meier curves with the two variances of Greenwood's form."""

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Floats, Ints
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio, tail_sums

GREENWOOD_TYPES = ("model_based", "survival_naive")


class GreenwoodCurves(Curves):
    """Independent arms whose log survival has independent increments.

    The variance of an increment is ``q / (1 - q) / size``, where `size` is the weighted number
    at risk (``survival_naive``) or the effective number at risk (``model_based``).
    """

    def __init__(self, risk: RiskTable, cov_type: str) -> None:
        self.risk = risk
        self._increments = np.stack([_increments(arm, cov_type) for arm in risk.arms])

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([arm.survival[steps] for arm in self.risk.arms])

    def _variances(self, steps: Ints) -> Floats:
        """Return the variance that log survival gains between successive `steps`."""
        return np.diff(np.cumsum(self._increments, axis=1)[:, steps], axis=1, prepend=0.0)

    def pointwise(self, steps: Ints) -> Floats:
        variances = self.estimate(steps) ** 2 * np.cumsum(self._variances(steps), axis=1)
        return np.eye(self.n_arms)[:, :, None] * variances

    def joint(self, steps: Ints, coefficients: Floats) -> Floats:
        scaled = self.estimate(steps)[:, :, None] * coefficients
        loadings = [arm + tail_sums(arm) for arm in scaled]
        pairs = zip(loadings, self._variances(steps), strict=True)
        return np.asarray(block_diag(*[(loading.T * gain) @ loading for loading, gain in pairs]))

    def draw(self, steps: Ints, rng: np.random.Generator, reps: int) -> Floats:
        noise = rng.standard_normal((reps, self.n_arms, len(steps))) * np.sqrt(
            self._variances(steps)
        )
        return np.moveaxis(self.estimate(steps) * np.cumsum(noise, axis=2), 0, 2)


def _increments(arm: ArmRisk, cov_type: str) -> Floats:
    increments = ratio(arm.hazard, arm.survivors)
    if cov_type == "model_based":
        increments *= ratio(arm.sum_at_risk(arm.weights**2), arm.at_risk)
    return increments
