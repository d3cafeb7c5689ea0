"""Weighted Kaplan-Meier or Aalen-Johansen curves with the two variances of Greenwood's form."""

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Floats, Ints
from wsurv.estimators.competing import Subdistribution
from wsurv.estimators.curves.base import Curves
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio, tail_sums
from wsurv.estimators.variances import Approach, Variance


class GreenwoodCurves(Curves):
    """Independent arms whose errors have independent increments.

    An increment of the log of the share without any event has the variance ``q / (1 - q) / size``,
    where `size` is the weighted number at risk (``survival_naive``) or the effective number at
    risk (``model_based``). With competing events, the cause's share of a step's events is
    binomial too. A curve's error is ``factors @ sum(increments)``.
    """

    def __init__(self, risk: RiskTable, variance: Variance) -> None:
        self.risk = risk
        self._factors = np.stack([arm.derivative.factors for arm in risk.arms])
        # Of shape (arm, factor, factor, step).
        self._totals = np.cumsum([_increments(arm, variance) for arm in risk.arms], axis=3)

    def estimate(self, steps: Ints) -> Floats:
        return np.stack([arm.survival[steps] for arm in self.risk.arms])

    def _gains(self, steps: Ints) -> Floats:
        """Return the covariance that the increments gain between successive `steps`."""
        return np.diff(self._totals[..., steps], prepend=0.0)

    def pointwise(self, steps: Ints) -> Floats:
        factors = self._factors[..., steps]
        variances = np.einsum("aik,aijk,ajk->ak", factors, self._totals[..., steps], factors)
        return np.eye(self.n_arms)[:, :, None] * variances

    def joint(self, steps: Ints, coefficients: Floats) -> Floats:
        blocks = []
        for factors, gains, own in zip(
            self._factors, self._gains(steps), coefficients, strict=True
        ):
            scaled = factors.T[steps, :, None] * own[:, None]
            loadings = scaled + tail_sums(scaled)
            weighted = np.einsum("ijk,kjm->kim", gains, loadings)
            blocks.append(np.tensordot(loadings, weighted, ((0, 1), (0, 1))))
        return np.asarray(block_diag(*blocks))

    def draw(self, steps: Ints, rng: np.random.Generator, reps: int) -> Floats:
        values, vectors = np.linalg.eigh(np.moveaxis(self._gains(steps), 3, 1))
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, :, None]
        noise = np.einsum("akij,rakj->aikr", roots, rng.standard_normal((reps, *values.shape)))
        return np.einsum("aik,aikr->akr", self._factors[..., steps], np.cumsum(noise, axis=2))


def _increments(arm: ArmRisk, variance: Variance) -> Floats:
    whole = arm.any_event if isinstance(arm, Subdistribution) else arm
    typical_weight: Floats | float = 1.0
    if variance.approach is Approach.EFFECTIVE_SIZE:
        typical_weight = ratio(whole.sum_at_risk(whole.weights**2), whole.at_risk)
    of_log = typical_weight * ratio(whole.hazard, whole.survivors)
    if not isinstance(arm, Subdistribution):
        return of_log[None, None]
    share, drop = ratio(arm.events, whole.events), -np.diff(whole.survival, prepend=1.0)
    shift = arm.incidence + share * whole.survival
    of_share = typical_weight * drop**2 * ratio(share * (1 - share), whole.events)
    return np.array([[of_log, shift * of_log], [shift * of_log, shift**2 * of_log + of_share]])
