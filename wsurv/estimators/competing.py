"""One cause among competing events, as a risk table of its subdistribution.

In that table, subjects who had another event stay at risk for as long as they would have been
followed. Its Kaplan-Meier curve is one minus the Aalen-Johansen cumulative incidence, and its Cox
model is Fine and Gray's with censoring by arm. So all code for risk tables serves one cause too.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.sample import Sample
from wsurv.estimators.exits import Exits
from wsurv.estimators.few_events import with_sampling_weights
from wsurv.estimators.follow_up.weights import FollowUpWeights
from wsurv.estimators.risk import ArmRisk, Derivative, RiskTable, ratio
from wsurv.estimators.weights.weighting import Weighting


def risk_table(sample: Sample, weighting: Weighting, quantile: float | None = None) -> RiskTable:
    """Return the risk table of the sample's event: any event, or the cause that was chosen.

    If weights change over follow-up their models are fitted here, and `quantile` caps them.
    """
    event = sample.event
    if sample.hazard == "cause_specific":
        event = sample.had(sample.of_cause)
    if sample.follow_up is None:
        risk = weighting.risk_tables.of(sample.time, event, sample.entry)
    else:
        arms = [FollowUpWeights.of(sample, arm) for arm in range(sample.n_arms)]
        if quantile is not None:
            arms = [arm.capped(weighting.weights, sample.case_weights, quantile) for arm in arms]
        risk = RiskTable.of_pieces(sample.time, event, arms, weighting.total, sample.entry)
    if (copies := sample.copies) is not None and not copies.grace and len(copies.times) > 1:
        # Each step lasts until the next event, or the end of follow-up.
        ends = np.append(risk.times, sample.time.max())
        counted = (replace(x, repeats=copies.repeats(x.subjects, ends)) for x in risk.arms)
        risk = replace(risk, arms=tuple(counted))
    if sample.hazard == "subdistribution":
        risk = of_cause(risk, sample.had(sample.of_cause))
    return with_sampling_weights(risk, sample.sampling_weights)


def of_cause(risk: RiskTable, event: Bools) -> RiskTable:
    """Turn the table of any event into that of one cause's subdistribution. `event` marks it."""
    arms = tuple(Subdistribution.of_cause(arm, event[arm.rows]) for arm in risk.arms)
    unstabilised = risk.unstabilised and of_cause(risk.unstabilised, event)
    risk = replace(risk, arms=arms, unstabilised=unstabilised)
    return with_sampling_weights(risk, risk.sampling_weights)


def _before(curve: Floats) -> Floats:
    """Return a survival curve's value just before each step."""
    return np.append(1.0, curve[:-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Subdistribution(ArmRisk):
    """One arm's risk table for the subdistribution of one cause.

    With S the curve of `any_event`, r its risk sets and F the `incidence` of the cause, the risk
    sets here are ``r (1 - F) / S``, with F and S taken just before the step. They end with the
    arm's follow-up.
    """

    any_event: ArmRisk
    incidence: Floats
    # One minus the incidence, exactly 0 if everyone has had this cause.
    spared: Floats

    @classmethod
    def of_cause(cls, arm: ArmRisk, event: Bools) -> "Subdistribution":
        before = _before(arm.survival)
        # Ignore the events of those who enter after the curve of any event has reached 0.
        event = event & arm.event & (before[arm.step] > 0)
        events, others = (
            np.bincount(arm.step, arm.weights * mask, len(before)).astype(float)
            for mask in (event, arm.event & ~event)
        )
        incidence, elsewhere = np.cumsum(ratio(before, arm.at_risk) * [events, others], axis=1)
        spared = np.where(incidence < 0.5, 1 - incidence, arm.survival + elsewhere)
        survivors = ratio(arm.at_risk, before) * spared
        same = {field.name: getattr(arm, field.name) for field in fields(ArmRisk)}
        counts: dict[str, Any] = same | {"event": event, "events": events, "survivors": survivors}
        return cls(**counts, any_event=arm, incidence=incidence, spared=spared)

    @property
    def survival(self) -> Floats:
        return self.spared

    @property
    def event_free(self) -> Floats:
        return self.any_event.survival

    @property
    def exit_step(self) -> Ints:
        return self.any_event.exit_step

    def leverage(self, at_risk: Floats | None = None) -> Floats:
        return self.any_event.leverage(at_risk)

    @cached_property
    def derivative(self) -> Derivative:
        """``dF_k = sum_j S dq_cj + (F_k - F_j) dlog(1 - q_j)``, over the steps j up to k."""
        whole = self.any_event
        scaled = ratio(_before(whole.survival), whole.at_risk)
        lost = ratio(self.incidence, whole.survivors)
        at_risk = np.cumsum(scaled * ratio(self.events, whole.at_risk) + lost * whole.hazard)
        on_exit = (
            at_risk[self.step] - self.event * scaled[self.step] - whole.event * lost[self.step]
        )
        return Derivative(
            np.stack([-self.incidence, np.ones(len(at_risk))]),
            np.stack([whole.greenwood, at_risk]),
            np.stack([whole.on_exit, on_exit]),
        )

    @cached_property
    def head_counts(self) -> tuple[Floats, Floats]:
        events = np.bincount(self.step, (self.weights > 0) * self.event, len(self.events))
        return self.any_event.head_counts[0], events.astype(float)

    def sum_at_risk(self, values: Floats) -> Floats:
        whole = self.any_event
        return whole.sum_at_risk(values) * ratio(self.at_risk, whole.at_risk)

    def while_at_risk(self, values: Floats) -> Floats:
        whole, steps = self.any_event, np.arange(len(self.events))
        # A risk set is r (1 - F) / S, so the derivative has a part through each of r, 1 - F and S.
        by_log = values * self.at_risk[:, None]
        by_spared = ratio(by_log[1:], self.spared[:-1, None])
        by_survival = ratio(by_log[1:], whole.survival[:-1, None])
        return (
            whole.while_at_risk(ratio(by_log, whole.at_risk[:, None]))
            + Exits(self, steps[:-1]).terms(by_spared)
            - Exits(whole, steps[:-1]).terms(by_survival)
        )
