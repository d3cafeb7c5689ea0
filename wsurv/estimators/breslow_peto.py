"""The Breslow-Peto equation: the score of a weighted Cox model of the arms, with Breslow's ties.

theta has an entry for each arm but the first: its log hazard ratio against that arm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsurv._typing import Floats
from wsurv.core.blocks import CACHED, row_blocks
from wsurv.estimators.risk import ArmRisk, RiskTable, ratio, survival_before
from wsurv.exceptions import EstimationError

_LARGEST_THETA, _LARGEST_STEP = 64.0, 2.0


@dataclass(frozen=True, eq=False)
class BreslowPeto:
    """The equation that sets each arm's weighted events equal to those expected under theta.

    For each arm it is ``0 = sum_k (W q - p d)``, over the steps k, which are the event times. W is
    the arm's weight `at_risk`, q its hazard and ``W q`` its `events`. d is the events of all arms,
    and p the arm's expected share of them, proportional to ``W exp(theta)``. Both arrays have the
    shape (arm, step), from step 0 to the last step at which two arms are at risk.
    """

    at_risk: Floats
    events: Floats

    @classmethod
    def of(cls, risk: RiskTable) -> "BreslowPeto":
        stop = risk.last_shared_step + 1
        at_risk = np.stack([arm.at_risk[:stop] for arm in risk.arms])
        return cls(at_risk, np.stack([arm.events[:stop] for arm in risk.arms]))

    @classmethod
    def of_curves(cls, at_risk: Floats, survival: Floats) -> "BreslowPeto":
        """Build the equation from augmented curves, up to where one arm has nobody left at risk."""
        previous = survival_before(survival)
        usable = ((at_risk > 0) & (previous > 0)).all(axis=0)
        stop = int(np.argmin(np.append(usable, False)))
        hazard = 1 - survival[:, :stop] / previous[:, :stop]
        return cls(at_risk[:, :stop], at_risk[:, :stop] * hazard)

    @property
    def n_steps(self) -> int:
        return self.at_risk.shape[1]

    @property
    def null(self) -> Floats:
        """The theta of equal hazards."""
        return np.zeros(len(self.at_risk) - 1)

    @cached_property
    def hazard(self) -> Floats:
        return ratio(self.events, self.at_risk)

    @property
    def _blocks(self) -> list[slice]:
        return row_blocks(self.n_steps, len(self.at_risk), CACHED)

    def shares(self, theta: Floats, steps: slice = slice(None)) -> Floats:
        """Return each arm's share of the events that are expected at each step."""
        expected = self.at_risk[:, steps] * np.exp(np.append(0.0, theta))[:, None]
        return ratio(expected, expected.sum(axis=0))

    def fitted_hazard(self, theta: Floats, steps: slice = slice(None)) -> Floats:
        """Return each arm's hazard if the ratios are ``exp(theta)`` throughout."""
        ratios = np.exp(np.append(0.0, theta))
        baseline = ratio(self.events[:, steps].sum(axis=0), ratios @ self.at_risk[:, steps])
        return np.outer(ratios, baseline)

    def _score_and_information(self, theta: Floats) -> tuple[Floats, Floats]:
        # Summing over pairs of arms avoids rounding error where one arm's share is almost 1.
        crossed, spread = np.zeros((2, len(self.at_risk), len(self.at_risk)))
        for steps in self._blocks:
            shares, events = self.shares(theta, steps), self.events[:, steps]
            crossed += events @ shares.T
            spread += (shares * events.sum(axis=0)) @ shares.T
        np.fill_diagonal(spread, 0.0)
        information = np.diag(spread.sum(axis=1)) - spread
        return (crossed - crossed.T).sum(axis=1)[1:], information[1:, 1:]

    def score(self, theta: Floats) -> Floats:
        return self._score_and_information(theta)[0]

    def information(self, theta: Floats) -> Floats:
        """Return minus the derivative of `score`."""
        return self._score_and_information(theta)[1]

    def solve(self, offset: Floats | float = 0.0) -> Floats:
        """Return the root of ``score + offset``, by Newton's method."""
        theta, longest, previous = self.null, _LARGEST_STEP, self.null
        for _ in range(200):
            score, information = self._score_and_information(theta)
            if not theta.size:
                return theta
            if np.abs(theta).max() > _LARGEST_THETA or np.linalg.det(information) == 0:
                break
            step = np.linalg.solve(information, score + offset)
            if (size := np.abs(step).max()) < 1e-9:
                return np.asarray(theta + step)
            # If this step reverses the last one, that went too far, so halve the longest allowed.
            longest /= 2 if step @ previous < 0 and size > longest / 2 else 1
            previous = step * min(longest / size, 1)
            theta = theta + previous
        raise EstimationError(
            "The equation for the hazard ratio has no finite solution: there are too few "
            "events for this estimator, or some arms have all of theirs while the others are not "
            "followed. Compare the arms with SurvivalCurves instead."
        ).coded("no_estimate")

    def gains(self, arm: int, theta: Floats, steps: slice = slice(None)) -> Floats:
        """Return what an event in `arm` adds to each arm's score, of shape (arm, step)."""
        gains = -self.shares(theta, steps)
        gains[arm] = -np.delete(gains, arm, axis=0).sum(axis=0)
        return gains

    def subject_terms(self, subjects: ArmRisk, arm: int, theta: Floats, of: list[int]) -> Floats:
        """Return the derivatives of the scores `of` some arms in the weights of `arm`'s subjects.

        They are martingale residuals, with each step weighted by its `gains`. The derivative of an
        arm's own score is what Xu, Zhang, Gerhard and Tan call B.
        """
        gains, expected = np.zeros((2, len(subjects.events), len(of)))
        for steps in self._blocks:
            gains[steps] = self.gains(arm, theta, steps)[of].T
            expected[steps] = gains[steps] * self.fitted_hazard(theta, steps)[arm, :, None]
        return subjects.event[:, None] * gains[subjects.step] - subjects.while_at_risk(expected)

    def event_covariance(self, theta: Floats, variances: Floats) -> Floats:
        """Return the score's covariance, given that of each arm's events at each step."""
        gains = (self.gains(arm, theta)[1:] for arm in range(len(variances)))
        return np.sum([(x * own) @ x.T for x, own in zip(gains, variances, strict=True)], axis=0)

    def _own_gains(self, theta: Floats) -> Floats:
        """With two arms: what an event in each adds to the score of the second."""
        return np.stack([self.gains(arm, theta)[1] for arm in range(len(self.at_risk))])

    def by_survival(self, survival: Floats, theta: Floats) -> Floats:
        """With two arms: the derivative of `score` in each arm's survival, (arm, step)."""
        by_hazard = self._own_gains(theta) * self.at_risk
        scaled = ratio(by_hazard, survival_before(survival[:, : self.n_steps]))
        following = np.pad((scaled * (1 - self.hazard))[:, 1:], ((0, 0), (0, 1)))
        return following - scaled

    def by_at_risk(self, theta: Floats) -> Floats:
        """With two arms: the derivative of `score` in the numbers at risk, at fixed hazards."""
        return self._own_gains(theta) * (self.hazard - self.fitted_hazard(theta))
