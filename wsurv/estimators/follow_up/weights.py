"""One arm's weights over follow-up, and how each variance allows for their estimation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from wsurv._typing import Bools, Floats
from wsurv.core.follow_up import Schedule, Stopping, StoppingKind, Timing
from wsurv.core.sample import Sample
from wsurv.estimators.follow_up.models import Decisions, StoppingModel
from wsurv.estimators.follow_up.pieces import Pieces
from wsurv.estimators.follow_up.size import changes_of_size
from wsurv.estimators.influence import FollowUpCoefficients, InfluenceMap
from wsurv.estimators.variances import Variance
from wsurv.exceptions import EstimationError


@dataclass(frozen=True, eq=False)
class FollowUpWeights:
    """One arm's weights in each piece of follow-up: the baseline weight times `factor`."""

    pieces: Pieces
    # Marks the pieces that end in an event of any cause, even one outside start= and horizon=.
    event: Bools
    # One over the chance of being followed so far, times any weights of the caller's.
    factor: Floats
    # The models of stopping. There is none for a reason for which nobody in the arm stops.
    models: tuple[StoppingModel, ...]
    # The caller's part of the factor, if any.
    given: Floats | None

    @classmethod
    def of(cls, sample: Sample, arm: int) -> "FollowUpWeights":
        fitted = cls._on(sample, arm, Pieces.of(sample, arm))
        if (cuts := changes_of_size(fitted.pieces, fitted.factor)).size:
            return cls._on(sample, arm, Pieces.of(sample, arm, cuts))
        return fitted

    @classmethod
    def _on(cls, sample: Sample, arm: int, pieces: Pieces) -> "FollowUpWeights":
        follow_up = sample.follow_up
        assert follow_up is not None
        given = None if follow_up.weights is None else follow_up.weights[pieces.rows][pieces.row]
        factor: Floats = np.ones(len(pieces.row)) if given is None else given.copy()
        if follow_up.adherence is not None:
            factor[pieces.ending(follow_up.adherence.stopped)] = 0.0
        models = tuple(
            StoppingModel(sample, arm, pieces, reason, decisions, name)
            for name, reason, decisions in _decisions(sample, arm, pieces)
            if decisions.stopped.any()
        )
        for model in models:
            factor *= np.exp(model.log_weights)
        return cls(pieces, pieces.ending(follow_up.event), factor, models, given)

    def capped(self, baseline: Floats, case_weights: Floats, quantile: float) -> "FollowUpWeights":
        """Cap the weights, baseline times `factor`, at their `quantile` over the arm's pieces.

        `baseline` leaves out the sampling weights. These are the `case_weights`, and weight the
        quantile.
        """
        subject = self.pieces.subject
        whole = baseline[subject] * self.factor
        order = np.argsort(whole)
        below = np.cumsum((case_weights[subject] * (self.factor > 0))[order])
        cap = whole[order[np.searchsorted(below, quantile * below[-1] * (1 - 1e-12))]]
        return replace(self, factor=self.factor * (cap / np.maximum(whole, cap)))

    def influence_map(
        self, baseline: InfluenceMap, weights: Floats, variance: Variance, leverage: Floats
    ) -> InfluenceMap:
        """Extend the influence map of the arm's subjects to its pieces, of these `weights`.

        The "hc3" variances approximate the jackknife. They allow for each piece's `leverage` in its
        risk sets, and for each subject's effect on the fit of their own weights.
        """
        subject, direct, fitted = self.pieces.subject, weights, baseline.fitted
        if fitted:
            place = np.cumsum(self.pieces.is_first) - 1
            direct = baseline.direct[place] * self.factor
            fitted = tuple(replace(fit, slope=fit.slope[place] * self.factor) for fit in fitted)
        if variance.hc3:
            direct = direct * (1 / (1 - leverage) + sum(x.own_effect for x in self.models))
        models = self.models if variance.allows_for_fit else ()
        return replace(
            baseline,
            rows=subject,
            direct=direct,
            fitted=fitted,
            follow_up=tuple(FollowUpCoefficients(weights, x) for x in models),
            inverse=block_diag(baseline.inverse, *(x.inverse_information for x in models)),
        )


def _decisions(
    sample: Sample, arm: int, pieces: Pieces
) -> Iterator[tuple[str, Stopping, Decisions]]:
    """Yield the name, the reason and the occasions to stop of each model."""
    follow_up = sample.follow_up
    assert follow_up is not None
    ended = pieces.ending(follow_up.event)
    for reason in follow_up.modelled:
        marked = pieces.ending(reason.stopped)
        if reason.schedule is not None:
            yield reason.name, reason, _in_grace_period(sample, arm, pieces, reason.schedule)
        elif reason.timing is Timing.AT_VISITS:
            yield reason.name, reason, Decisions.at_visits(pieces, marked)
        elif reason.kind is StoppingKind.LAPSE:
            # A lapse is seen only when the next row starts, so none can occur as follow-up ends.
            lapses = pieces.ending(follow_up.stops_after(reason))
            yield reason.name, reason, Decisions.at_any_time(pieces, lapses, pieces.is_last)
            # Those who lapse in their first row had no time on the protocol, and so no hazard.
            at_entry = Decisions.at_visits(pieces, marked, pieces.is_first)
            yield f"{reason.name} at entry", reason, at_entry
        else:
            yield reason.name, reason, Decisions.at_any_time(pieces, marked, ended)
            ended = ended | marked


def _in_grace_period(sample: Sample, arm: int, pieces: Pieces, schedule: Schedule) -> Decisions:
    """Take a decision as each row begins in which a clone's strategy asks for a treatment."""
    rows = pieces.rows[pieces.row]
    differs, allowed = schedule.differs[rows], schedule.allowed[rows]
    decides = pieces.begins_row & ~np.isnan(allowed)
    stayed, stopped = decides & ~differs, decides & differs
    if stopped.any() and not stayed.any():
        assert sample.copies is not None
        lack, advice = "Everyone starts in their first row", "There are no controls to compare."
        if arm:
            lack = f"Nobody starts in the row that begins at {sample.copies.times[-1]:g}"
            advice = 'Try another length of the grace period, longer rows, or starts="uniform".'
        raise EstimationError(
            f"{lack}, so no clone with {sample.label(arm)} can stand for those who are censored. "
            f"{advice}"
        ).coded("nobody_follows_strategy")
    period, allowed = np.zeros_like(pieces.row), np.where(decides, allowed, 0.0)
    return Decisions(stayed, stopped, period, np.zeros(1), np.ones(1), False, allowed)
