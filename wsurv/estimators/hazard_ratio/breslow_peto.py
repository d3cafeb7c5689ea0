"""The Breslow-Peto estimating equation for the log hazard ratio theta."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from wsurv._typing import Floats
from wsurv.estimators.risk import RiskTable, ratio, survival_before
from wsurv.exceptions import EstimationError

# The sign with which each arm enters the equation.
SIGNS = (-1.0, 1.0)
_LARGEST_THETA = 64.0


@dataclass(frozen=True, eq=False)
class BreslowPeto:
    """The equation ``0 = sum_k W1 W0 (q1 - q0 exp(theta)) / (W1 exp(theta) + W0)``.

    `at_risk` (W) and `hazard` (q) have shape (arm, step). They run from step 0 to the last
    step at which both arms are at risk.
    """

    at_risk: Floats
    hazard: Floats

    @classmethod
    def of(cls, risk: RiskTable) -> "BreslowPeto":
        stop = risk.last_shared_step + 1
        at_risk = np.stack([arm.at_risk[:stop] for arm in risk.arms])
        return cls(at_risk, np.stack([arm.hazard[:stop] for arm in risk.arms]))

    @classmethod
    def of_curves(cls, at_risk: Floats, survival: Floats) -> "BreslowPeto":
        """Take hazards from augmented curves, up to where those leave someone at risk."""
        previous = survival_before(survival)
        usable = ((at_risk > 0) & (previous > 0)).all(axis=0)
        stop = int(np.argmin(np.append(usable, False)))
        return cls(at_risk[:, :stop], 1 - survival[:, :stop] / previous[:, :stop])

    @property
    def n_steps(self) -> int:
        return self.at_risk.shape[1]

    def other_share(self, theta: float) -> Floats:
        """Return, for each arm, the other arm's share of the expected events."""
        expected = self.at_risk * np.array([[1.0], [np.exp(theta)]])
        return expected[::-1] / expected.sum(axis=0)

    def fitted_hazard(self, theta: float) -> Floats:
        """Return each arm's hazard if the ratio is ``exp(theta)`` throughout."""
        events = (self.at_risk * self.hazard).sum(axis=0)
        return events * self.other_share(theta)[::-1] / self.at_risk

    def score(self, theta: float) -> float:
        observed = np.einsum("ak,ak,ak->a", self.other_share(theta), self.at_risk, self.hazard)
        return float(observed[1] - observed[0])

    def information(self, theta: float) -> float:
        """Return minus the slope of `score`."""
        events = (self.at_risk * self.hazard).sum(axis=0)
        return float(self.other_share(theta).prod(axis=0) @ events)

    def solve(self, offset: float = 0.0) -> float:
        """Return the root of ``score + offset``."""
        bound = 1.0
        while not self.score(bound) + offset < 0 < self.score(-bound) + offset:
            bound *= 2
            if bound > _LARGEST_THETA:
                raise EstimationError(
                    "The equation for the hazard ratio has no finite solution: there are too few "
                    "events for this estimator. Compare the arms with SurvivalCurves instead."
                )
        return float(brentq(lambda theta: self.score(theta) + offset, -bound, bound, xtol=1e-14))

    def subject_terms(self, risk: RiskTable, arm: int, theta: float) -> Floats:
        """Return B: up to the arm's sign, the derivative of `score` in each subject's weight.

        It is the martingale residual of the subject, each step counted by `other_share`.
        """
        share = self.other_share(theta)[arm]
        expected = np.cumsum(share * self.fitted_hazard(theta)[arm])
        subjects = risk.arms[arm]
        step = np.minimum(subjects.step, self.n_steps - 1)
        return (subjects.event & (subjects.step == step)) * share[step] - expected[step]

    def by_survival(self, survival: Floats, theta: float) -> Floats:
        """Return the derivative of `score` in each arm's survival, of shape (arm, step)."""
        by_hazard = np.array(SIGNS)[:, None] * self.other_share(theta) * self.at_risk
        scaled = ratio(by_hazard, survival_before(survival[:, : self.n_steps]))
        following = np.pad((scaled * (1 - self.hazard))[:, 1:], ((0, 0), (0, 1)))
        return following - scaled

    def by_at_risk(self, theta: float) -> Floats:
        """Return the derivative of `score` in the numbers at risk, with the hazards fixed."""
        excess = self.hazard - self.fitted_hazard(theta)
        return np.array(SIGNS)[:, None] * self.other_share(theta) * excess
