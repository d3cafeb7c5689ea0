"""The log hazard ratio theta as a log ratio of two weighted counts, for few-event limits.

The Breslow-Peto score is one arm's count less the other's. Each event counts with its subject's
weight, times the other arm's share of the events that are expected at that step.
"""

from dataclasses import dataclass, replace

import numpy as np

from wsurv._typing import Floats
from wsurv.estimators import few_events
from wsurv.estimators.breslow_peto import BreslowPeto
from wsurv.estimators.few_events import EventSum
from wsurv.estimators.risk import RiskTable


def theta_small_sample_weight(risk: RiskTable) -> float:
    """Return the weight of the few-event limits, from the events while two arms are followed."""
    last = np.array([risk.last_shared_step])
    fewest = np.min([few_events.effective_events(arm, last) for arm in risk.arms], axis=0)
    return float(few_events.small_sample_weight(fewest)[0])


def event_sums(risk: RiskTable, theta: float) -> list[EventSum]:
    """Return each of two arms' count at `theta`, with the variance of independent events."""
    equation, sums = BreslowPeto.of(risk), []
    shared, hazards = slice(equation.n_steps), equation.fitted_hazard(np.array([theta]))
    others = equation.shares(np.array([theta]))[::-1]
    for arm, share, hazard in zip(risk.arms, others, hazards, strict=True):
        of_events = few_events.squared_events(arm)[shared]
        expected = (hazard * share) @ arm.at_risk[shared]
        typical = (hazard * share**2) @ arm.sum_at_risk(arm.weights**2)[shared] / expected
        typical *= arm.relative_event_weight * arm.repeats_by(equation.n_steps - 1)
        sums.append(EventSum(share @ arm.events[shared], share**2 @ of_events, typical))
    return sums


@dataclass(frozen=True)
class RateRatio:
    """An estimate of theta with the counts behind it. `weight` is that of the few-event limits."""

    estimate: float
    se: float
    weight: float
    events: EventSum
    reference_events: EventSum
    # theta less the log ratio of the counts.
    offset: float = 0.0

    @classmethod
    def of(cls, risk: RiskTable, theta: float, se: float, weight: float) -> "RateRatio":
        if np.isinf(theta):
            reference, events = event_sums(risk, 0.0)
            return cls(theta, se, 1.0, events, reference)
        sums = event_sums(risk, theta)
        independent = sum(one.variance / one.total**2 for one in sums)
        reference, events = inflated(sums, se**2 / independent)
        offset = theta - np.log(events.total / reference.total)
        return cls(theta, se, weight, events, reference, offset)

    def reversed(self) -> "RateRatio":
        """Return the same with the arms exchanged."""
        counts = self.reference_events, self.events
        return RateRatio(-self.estimate, self.se, self.weight, *counts, -self.offset)

    def lower(self, critical: Floats | float) -> Floats:
        few = few_events.log_rate_ratio_lower(self.events, self.reference_events, critical)
        wald = np.asarray(self.estimate - critical * self.se)
        limit = few_events.blend(self.weight, few + self.offset, wald)
        return np.minimum(limit, self.estimate)

    def upper(self, critical: Floats | float) -> Floats:
        return -self.reversed().lower(critical)


def inflated(sums: list[EventSum], factor: float) -> list[EventSum]:
    """Multiply the sums' variances by a design effect `factor`, unless it is below 1."""
    return [replace(one, variance=one.variance * max(factor, 1.0)) for one in sums]
