"""How well a model of stopping fits within periods of follow-up.

The model's slopes are shared by all periods. So it can balance its terms over follow-up as a whole
and yet fail to in every period, as when one model covers both drop-out and the end of the study.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.sample import Sample
from wsurv.estimators.follow_up.models import PieceTerms, StoppingModel
from wsurv.estimators.risk import ratio

# The checks cut follow-up into at most this many periods, with equal numbers of stops.
_CHECKED = 10


class Periods:
    """A model's occasions to stop (its decisions), grouped into periods with the sorted `ends`.

    A decision at the start of a row falls in the same period as that row. By default the periods
    have equal numbers of stops.
    """

    def __init__(self, sample: Sample, model: StoppingModel, ends: Floats | None = None) -> None:
        self.model, self._sampling, self._case_weights = model, sample.sampling, sample.case_weights
        decisions, pieces = model.decisions, model.pieces
        when = decisions.times[decisions.period] if decisions.at_end else pieces.start
        stops = when[decisions.stopped]
        if ends is None:
            shares = np.arange(1, _CHECKED) / _CHECKED
            inner = np.unique(np.quantile(stops, shares, method="lower"))
            ends = np.append(inner if decisions.at_end else np.nextafter(inner, np.inf), np.inf)
        # Decisions after the last end fall into one further period, which is never reported.
        self.ends, self._weights, self._first_stop = ends, model.weights, stops.min()
        self._period: Ints = np.searchsorted(ends, when, "left" if decisions.at_end else "right")
        first, last = np.flatnonzero(pieces.is_first), np.flatnonzero(pieces.is_last)
        entry, exit = pieces.start[first], pieces.stop[last]
        subjects = sample.case_weights[pieces.subject[first]]
        spans = zip(np.append(-np.inf, ends[:-1]), ends, strict=True)
        # The total sampling weight of those followed in each period.
        self._followed = np.array([subjects @ ((exit >= a) & (entry <= b)) for a, b in spans])
        # The number who are followed beyond each period's decisions.
        closes = np.minimum(ends, stops.max())
        self.remaining = np.array([np.count_nonzero((entry <= x) & (x < exit)) for x in closes])

    def _totals(self, values: Floats | Bools) -> Floats:
        return np.bincount(self._period, values, len(self.ends) + 1)[:-1].astype(float)

    def _shares(self, weights: Floats) -> Floats:
        """Return each piece's share of the `weights` of its period."""
        return ratio(weights, np.append(self._totals(weights), 0)[self._period])

    @cached_property
    def _terms(self) -> PieceTerms:
        return self.model.terms()

    def shift(self, *, weighted: bool) -> Floats:
        """Return the terms' means in those who stay less all who could stop, (period, term).

        The difference at one occasion would shrink to 0 as the same follow-up is cut into more
        rows. So it is multiplied by the mean number of occasions that a subject has in the period.
        It is NaN if nobody stays.
        """
        stayed = self.model.decisions.stayed
        weights = self._weights * stayed
        if weighted:
            weights *= 1 + np.exp(self.model.linear * stayed)
        occasions = ratio(self._totals(self._weights), self._followed)
        contrast = self._shares(weights) - self._shares(self._weights)
        gaps = self.model.differences(contrast, self._period, len(self.ends) + 1)[:-1]
        shifts = occasions[:, None] * gaps
        return np.where(self._totals(weights)[:, None] > 0, shifts, np.nan)

    def score_z(self, last: int, term: int) -> float:
        """Test that a `term` has the fitted slope in the periods up to the `last`.

        The variance allows for the fit. It is the larger of the sandwich, which holds for any
        sample, and the model's own, which does not vanish where stops are few.
        """
        model, terms, weights = self.model, self._terms, self._weights
        column = terms.basis[terms.row, term + 1]
        center = self._totals(self._shares(weights) * column)[np.minimum(self._period, last)]
        column = (column - center) * (self._period <= last)
        chance = expit(model.linear)
        curvature = weights * chance * (1 - chance)
        column -= terms @ (model.inverse_information @ terms.rmatvec(curvature * column))
        parts = weights * (model.decisions.stopped - chance) * column
        scores = np.bincount(model.pieces.subject, parts, len(model.scores))
        sandwich = self._sampling.covariance(scores[:, None].astype(float)).item()
        variance = max(sandwich, (weights * curvature) @ column**2)
        return float(ratio(parts.sum(), np.sqrt(variance)))

    def log_mean_weight(self) -> tuple[Floats, Floats]:
        """Return the log of the mean weight by the end of each period, and its standard error.

        Each weight is stabilised by the weighted share who have stayed. Under a right model, those
        who stay gain the weight that those who stop take with them, and so the mean stays at 1.
        """
        model, pieces, gains = self.model, self.model.pieces, self.model.log_gains
        current = self._case_weights[pieces.subject] * np.exp(model.log_weights)
        before = current if model.decisions.at_end else current / np.exp(gains)
        net = before * (np.expm1(gains) - model.decisions.leaving)
        # A period's size is the weight at risk as it opens, and that of those who enter in it.
        opens = np.append(self._first_stop, self.ends[:-1])
        size = np.array([current @ ((pieces.start < x) & (x <= pieces.stop)) for x in opens])
        entry = np.flatnonzero(pieces.is_first & (pieces.start >= opens[0]))
        joins = np.searchsorted(opens, pieces.start[entry], side="right") - 1
        size += np.bincount(joins, before[entry], len(size))
        growth = np.maximum(1 + ratio(self._totals(net), size), 1e-9)
        return np.cumsum(np.log(growth)), np.sqrt(np.cumsum(ratio(self._totals(net**2), size**2)))
