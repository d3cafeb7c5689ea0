"""One arm's pooled logistic model of lapsing from the protocol, or of being censored.

To *stop* is to lapse or to be censored, and a *decision* is an occasion on which a subject could
stop. Let p be the chance of stopping at a decision, and z its terms. A subject who gets past it has
their weight divided by ``1 - p``, and the gradient of their log weight in the coefficients gains
``p z``. A strategy may itself stop subjects with a chance q, as one that spreads starts over a
grace period does. The weight is then multiplied by ``(1 - q) / (1 - p)`` for a subject who stays,
and by ``q / p`` for one who stops.

Where censoring times are grouped, those censored within a period are compared with all who are
followed just after its median. Their odds are then the period's cumulative hazard, by which the log
weight grows. If a share f of the censorings are tied at the median, it grows by
``log(1 + f odds) / f``, which for a period of one time is ``-log(1 - p)`` again. The terms of
those censored are moved to the median too, by the mean change in everyone's terms in between.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.blocks import CACHED, row_blocks
from wsurv.core.design import Design
from wsurv.core.follow_up import Stopping, StoppingKind
from wsurv.core.memory import check_dense
from wsurv.core.notes import Note
from wsurv.core.rank import independent_columns, independent_terms
from wsurv.core.sample import Sample
from wsurv.core.sampling import SamplingDesign
from wsurv.estimators.follow_up.pieces import Pieces, sums_so_far
from wsurv.exceptions import EstimationError
from wsurv.glm.algebra import gram, inverse
from wsurv.glm.basis import Basis
from wsurv.glm.families import QuasiLogistic
from wsurv.glm.newton import Solution, Status, minimize
from wsurv.glm.sandwich import Solved, to_original

# With more than MANY_PIECES, a fit starts from a rough fit to all stops and every _STRIDE-th other
# piece. The stride is a prime, so that it seldom picks the same row of every subject.
MANY_PIECES, _STRIDE = 100_000, 17
# The relative rounding error of a sum over millions of pieces.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Decisions:
    """The occasions on which an arm's subjects could stop for one reason, at most one per piece."""

    # `stayed` and `stopped` mark the pieces that have a decision, by its outcome.
    stayed: Bools
    stopped: Bools
    # Each piece's position among the `times` of the model's intercepts.
    period: Ints
    times: Floats
    # The share of each period's stops that are tied at its time.
    tied: Floats
    # True if decisions fall at the ends of pieces (stopping at any time), and False if they fall at
    # the starts of rows (stopping at visits).
    at_end: bool
    # The chance of each stop under the arm's strategy. It is above 0 only where starts are spread
    # over a grace period: to stop is then not to start yet, and it does not end follow-up.
    allowed: Floats | float = 0.0

    @classmethod
    def at_visits(cls, pieces: Pieces, stopped: Bools, among: Bools | bool = True) -> "Decisions":
        """Take a decision as each row starts, or each of those whose pieces are marked `among`.

        First rows have an intercept of their own, as period 1. If nobody stops in them, or nobody
        in the later rows, that intercept would be infinite, and those rows are left out.
        """
        stopped, period = stopped & among, pieces.is_first.astype(np.intp)
        informs = np.bincount(period[stopped], minlength=2) > 0
        stayed = pieces.begins_row & (pieces.start < pieces.stop) & among & ~stopped
        decisions = cls(stayed & informs[period], stopped, period, np.zeros(2), np.ones(2), False)
        return decisions if informs.all() else decisions.with_one_intercept()

    def with_one_intercept(self) -> "Decisions":
        return replace(self, period=np.zeros_like(self.period), times=np.zeros(1), tied=np.ones(1))

    @classmethod
    def at_any_time(cls, pieces: Pieces, stopped: Bools, ended: Bools) -> "Decisions":
        """Take a decision in each period of censoring, as the piece that reaches it ends.

        `ended` marks the pieces whose subjects could not also stop at that time: they end in an
        event, or in a censoring for a reason that comes first.
        """
        period = pieces.passed.copy()
        period[stopped] = np.searchsorted(pieces.period_ends, pieces.stop[stopped])
        medians = np.append(pieces.medians, np.inf)
        at_median = pieces.stop == medians[period]
        stayed = at_median & (pieces.start < pieces.stop) & ~ended & ~stopped
        stays, stops, ties = (
            np.bincount(period[marked], minlength=len(medians))
            for marked in (stayed, stopped, stopped & at_median)
        )
        # A period in which nobody is censored, or everyone is, changes nobody's weight.
        informs = (stays > 0) & (stops > 0)
        used, tied = informs[period], np.maximum(ties, 1)[informs] / stops[informs]
        period = np.maximum(np.cumsum(informs) - 1, 0)[period]
        return cls(stayed & used, stopped & used, period, medians[informs], tied, True)

    @property
    def fitted(self) -> Bools:
        return self.stayed | self.stopped

    @property
    def leaving(self) -> Bools:
        """Marks the stops that end follow-up."""
        return np.asarray(self.stopped & (self.allowed == 0))


class PieceTerms(LinearOperator):
    """A row for each piece: ones, the terms of its row, and an indicator of each later period."""

    def __init__(self, basis: Floats, row: Ints, period: Ints, n_periods: int) -> None:
        super().__init__(float, (len(row), basis.shape[1] + n_periods - 1))
        self.basis, self.row, self.period, self.n_periods = basis, row, period, n_periods

    def take(self, pieces: Ints) -> "PieceTerms":
        basis, period = self.basis[self.row[pieces]], self.period[pieces]
        return PieceTerms(basis, np.arange(len(pieces)), period, self.n_periods)

    def _matvec(self, params: Floats) -> Floats:
        slopes, intercepts = np.split(params.ravel(), [self.basis.shape[1]])
        linear = (self.basis @ slopes)[self.row]
        return linear + np.append(0.0, intercepts)[self.period] if intercepts.size else linear

    def _rmatvec(self, values: Floats) -> Floats:
        slopes = np.bincount(self.row, values.ravel()) @ self.basis
        if self.n_periods == 1:
            return slopes
        return np.append(slopes, np.bincount(self.period, values.ravel(), self.n_periods)[1:])

    def each(self, params: Floats, group: Ints) -> Floats:
        """Multiply each piece's terms by the row of `params` for its `group`."""
        n_slopes, of_rows = self.basis.shape[1], np.zeros(len(self.basis), dtype=np.intp)
        of_rows[self.row] = group
        slopes = np.empty(len(of_rows))
        for rows in row_blocks(len(of_rows), n_slopes, CACHED):
            slopes[rows] = np.einsum("ij,ij->i", self.basis[rows], params[of_rows[rows], :n_slopes])
        return slopes[self.row] + (self.period > 0) * params[group, n_slopes - 1 + self.period]

    def sums(self, values: Floats, group: Ints, size: int) -> Floats:
        """Sum `values` times the terms within each `group` of pieces."""
        by_row = sparse.coo_array((values, (group, self.row)), shape=(size, len(self.basis)))
        by_period = np.bincount(group * self.n_periods + self.period, values, size * self.n_periods)
        return np.hstack([by_row @ self.basis, by_period.reshape(size, -1)[:, 1:]])

    def gram(self, weights: Floats) -> Floats:
        corner = gram(self.basis, np.bincount(self.row, weights).astype(float))
        if self.n_periods == 1:
            return corner
        below = self.sums(weights, self.period, self.n_periods)[1:]
        return np.vstack([np.hstack([corner, below[:, : len(corner)].T]), below])


def _moves_to_medians(design: Design, pieces: Pieces, decisions: Decisions) -> tuple[Ints, Floats]:
    """Return the stops that are not at their period's median time, and what to add to their terms.

    What is added is the mean change in the terms, among those followed, between the stop and the
    median. Without it, a term that merely drifts with time would seem to predict stopping.
    """
    lasts = pieces.start < pieces.stop
    changes = np.flatnonzero(pieces.begins_row & ~pieces.is_first & lasts)
    moved = np.flatnonzero(decisions.stopped & (decisions.at_end and changes.size > 0))
    moved = moved[pieces.stop[moved] != decisions.times[decisions.period[moved]]]
    if not moved.size:
        return moved, np.empty((0, len(design.names)))
    own, medians = pieces.stop[moved], decisions.times[decisions.period[moved]]
    grid, when = np.union1d(own, medians), pieces.start[changes]
    followed = np.searchsorted(np.sort(pieces.start[pieces.is_first]), when)
    followed -= np.searchsorted(np.sort(pieces.stop[pieces.is_last]), when, side="right")
    share, rows = 1 / np.maximum(followed, 1), pieces.rows[pieces.row[changes]]
    places = np.tile(np.searchsorted(grid, when, side="right"), 2), np.append(rows, rows - 1)
    steps = sparse.coo_array(
        (np.append(share, -share), places), (len(grid) + 1, len(design.matrix))
    )
    # Subtract each term's first value, so that small changes in a large term lose no digits.
    drift = np.empty((len(grid) + 1, len(design.names)))
    for j, column in enumerate(design.matrix.T):
        drift[:, j] = np.cumsum(steps @ (column - column[0]))
    return moved, drift[np.searchsorted(grid, medians)] - drift[np.searchsorted(grid, own)]


class _Logistic(QuasiLogistic):
    def information(self, exog: Any, curvature: Floats) -> Floats:
        return np.asarray(exog.gram(curvature))


def _fit(stopped: Floats, terms: PieceTerms, weights: Floats, start: Floats) -> Solution:
    """Fit the logistic model. A large one starts from a fit to all stops and a sample of stays."""
    hessian = None
    if len(stopped) > MANY_PIECES:
        few = np.flatnonzero((stopped > 0) | (np.arange(len(stopped)) % _STRIDE == 0))
        part, scaled = terms.take(few), weights[few] * np.where(stopped[few] > 0, 1, _STRIDE)
        rough = minimize(_Logistic(), stopped[few], part, scaled, start)
        if rough.status is Status.MINIMUM:
            start, chance = rough.params, expit(part @ rough.params)
            hessian = part.gram(scaled * chance * (1 - chance)) / weights.sum()
    return minimize(_Logistic(), stopped, terms, weights, start, hessian=hessian)


class StoppingModel:
    """The fit for one `reason`, under the sampling weights alone.

    Attributes
    ----------
    name : str
        That of the reason, unless it has several models.
    names, dropped : tuple of str
        The terms in the model, and those that are constant or collinear in the arm, or that are
        functions of time alone beside an intercept for each period.
    linear : ndarray
        Each piece's log odds of stopping.
    scores, inverse_information : ndarray
        The scores have a row for each subject of the sample.
    own_effect : ndarray
        How much each piece's log weight would grow if its subject were left out of the fit.
    """

    def __init__(
        self,
        sample: Sample,
        arm: int,
        pieces: Pieces,
        reason: Stopping,
        decisions: Decisions,
        name: str,
    ) -> None:
        self.reason, self.pieces, self.decisions = reason, pieces, decisions
        self.name = name
        # Whether `solved` reports the odds of stopping, and not of staying. Under a grace period it
        # reports those of starting treatment, which is how a control stops.
        self._reports_stops = reason.kind is not StoppingKind.LAPSE or (
            reason.schedule is not None and arm == 0
        )
        self._case_weights, self._sampling = sample.case_weights, sample.sampling
        terms = self._standardize(reason.terms)
        # With one row for each subject, no term changes over time.
        if terms.n_periods > 1 and len(pieces.rows) > np.count_nonzero(pieces.is_first):
            terms = self._apart_from_intercepts(terms)
        self.dropped = tuple(x for x in reason.terms.names if x not in self.names)

        weights, decisions, stopped = self.weights, self.decisions, decisions.stopped
        counts = [np.bincount(decisions.period, weights * x) for x in (stopped, ~stopped)]
        # If everyone in a period stops, its intercept goes to infinity, and any finite start will
        # do.
        logits = np.log(counts[0] / np.maximum(counts[1], 1e-9 * counts[0]))
        start = np.concatenate([logits[:1], np.zeros(len(self.names)), logits[1:] - logits[0]])
        self.solution = _fit(stopped * 1.0, terms, weights, start)
        if self.solution.status is Status.NO_SOLUTION:
            finding = "The model of {x} in the arm {arm:arm} did not converge. Give it fewer terms."
            note = Note("not_converged", finding, x=self.name, arm=arm)
            raise note.as_error(EstimationError, sample)
        self.linear: Floats = terms @ self.solution.params

        chance = expit(self.linear)
        self.inverse_information = inverse(terms.gram(weights * chance * (1 - chance)))
        self.scores = terms.sums(weights * (stopped - chance), pieces.subject, sample.nobs)
        changes = terms.each(-self.scores @ self.inverse_information, pieces.subject)
        self.own_effect = self._so_far(self._gain_slopes * changes)

    def _standardize(self, given: Design) -> PieceTerms:
        """Choose the independent terms among those `given`, and their centre and scale."""
        rows = self.pieces.rows[self.pieces.row]
        of_rows = np.bincount(rows, self.weights, len(self.reason.stopped)).astype(float)
        design = independent_terms(given, of_rows)[0]
        basis, self.names = Basis.of(design, of_rows), design.names
        self._to_original = to_original(basis, of_rows)
        self._center, self._scale = basis.center, basis.scale
        self._moved, self._moves = _moves_to_medians(design, self.pieces, self.decisions)
        return self.terms()

    def _apart_from_intercepts(self, terms: PieceTerms) -> PieceTerms:
        """Drop the terms that are collinear with the periods' intercepts, such as time itself."""
        products, size = terms.gram(self.weights), len(self.names)
        order = np.arange(len(products))
        if self.decisions.at_end:
            order = np.r_[0, order[size + 1 :], 1 : size + 1]
        products = products[np.ix_(order, order)]
        keep = independent_columns(products, _ROUNDING * np.diag(products))
        if self.decisions.at_end and not keep.all():
            return self._standardize(self._design.select(np.flatnonzero(keep[terms.n_periods :])))
        if not keep[-1]:
            # The caller's terms already tell first rows from later ones, so drop their intercept.
            self.decisions = self.decisions.with_one_intercept()
            return self.terms()
        return terms

    @property
    def _design(self) -> Design:
        given = self.reason.terms
        if given.names == self.names:
            return given
        return given.select(np.flatnonzero(np.isin(given.names, self.names)))

    def terms(self) -> PieceTerms:
        """Standardise the arm's terms anew. They are as large as the data, so they are not kept.

        The arm's rows come first, and then one for each stop whose terms are moved.
        """
        rows, row, moved = self.pieces.rows, self.pieces.row, self._moved
        if moved.size:
            rows, row = np.append(rows, rows[row[moved]]), row.copy()
            row[moved] = np.arange(len(self.pieces.rows), len(rows))
        basis = self._design.with_intercept(self._center, self._scale, rows)
        basis[len(self.pieces.rows) :, 1:] += self._moves / self._scale
        return PieceTerms(basis, row, self.decisions.period, len(self.decisions.times))

    @property
    def weights(self) -> Floats:
        """Each piece's weight in the fit."""
        return np.asarray(self._case_weights[self.pieces.subject] * self.decisions.fitted)

    @property
    def slopes(self) -> Floats:
        """The coefficients of the standardised terms."""
        return self.solution.params[1 : len(self.names) + 1]

    def standardized_means(self, weights: Floats) -> Floats:
        """Return the terms' means under the pieces' `weights`. In the fit they are 0."""
        return np.asarray(self.terms().rmatvec(weights)[1 : len(self.names) + 1] / weights.sum())

    def differences(self, contrast: Floats, group: Ints, size: int) -> Floats:
        """Sum the standardised terms times a `contrast`, within each `group` of pieces.

        The contrast must add up to 0 in each group. The terms' means then cancel, so the raw terms
        can be summed without building the standardised ones.
        """
        matrix, moved = self._design.matrix, self._moved
        places = group, self.pieces.rows[self.pieces.row]
        by_row = sparse.coo_array((contrast, places), (size, len(matrix)))
        sums = np.reshape([by_row @ column for column in matrix.T], (-1, size)).T
        np.add.at(sums, group[moved], contrast[moved, None] * self._moves)
        return np.asarray(sums / self._scale)

    def _at_stays(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return ``function(log(f odds)) / f`` for the decisions to stay, and else 0."""
        period, tied = self.decisions.period, self.decisions.tied
        values = function(self.linear + np.log(tied)[period]) / tied[period]
        return np.where(self.decisions.stayed, values, 0.0)

    @property
    def log_gains(self) -> Floats:
        """What each piece's decision adds to the log weight of one who is still followed."""
        gains = self._at_stays(lambda logit: np.logaddexp(0, logit))
        if not np.any(allowed := self.decisions.allowed):
            return gains
        waiting = self.decisions.stopped & ~self.decisions.leaving
        gains += np.log(np.where(waiting, allowed, 1 - allowed * self.decisions.stayed))
        return np.asarray(gains + waiting * np.logaddexp(0, -self.linear))

    @property
    def _gain_slopes(self) -> Floats:
        """The derivatives of `log_gains` in the log odds of stopping."""
        slopes, decisions = self._at_stays(expit), self.decisions
        if np.any(decisions.allowed):
            slopes -= (decisions.stopped & ~decisions.leaving) * expit(-self.linear)
        return slopes

    @property
    def log_weights(self) -> Floats:
        """Each piece's minus log probability of having got past the decisions so far."""
        return self._so_far(self.log_gains)

    def _so_far(self, gains: Floats) -> Floats:
        """For each piece, sum the `gains` of the subject's decisions before it."""
        sums = sums_so_far(gains, self.pieces.is_first)
        return sums - gains if self.decisions.at_end else sums

    def gradients(self) -> "Gradients":
        return Gradients(self.terms(), self.pieces, self._gain_slopes, self.decisions.at_end)

    def sum_gradients(self, weights: Floats) -> Floats:
        """Return ``weights @ gradients()``, for `weights` of shape (m, piece)."""
        # Each decision counts with the weights of all the subject's pieces that follow it.
        is_last, gains = self.pieces.is_last, self._gain_slopes
        later = sums_so_far(weights.T[::-1], is_last[::-1])[::-1].T
        if self.decisions.at_end:
            later -= weights
        terms = self.terms()
        sums = [terms.rmatvec(gains * each) for each in later]
        return np.reshape(sums, (len(weights), terms.shape[1]))

    def solved(self) -> tuple[Solved, Design, Ints]:
        """Return the fit on a table of its decisions, with their terms and their subjects.

        The response of a model of adherence is to stay, that of censoring is to stop, and that of
        a grace period is to start treatment.
        """
        decisions, pieces, terms = self.decisions, self.pieces, self.terms()
        used = np.flatnonzero(decisions.fitted)
        check_dense(len(used), terms.shape[1])
        later = decisions.period[used, None] == np.arange(1, terms.n_periods)
        given = self._design.with_intercept(rows=pieces.rows[pieces.row[used]])[:, 1:]
        given[np.searchsorted(used, self._moved)] += self._moves
        periods = [
            f"period[{x:.10g}]" if decisions.at_end else "first row" for x in decisions.times
        ]
        subjects, sampling = pieces.subject[used], self._sampling
        if sampling.cluster is None:
            sampling = SamplingDesign(np.arange(len(self._case_weights)))
        sign = 1 if self._reports_stops else -1
        params, step = sign * self.solution.params, sign * self.solution.step
        solved = Solved(
            family=QuasiLogistic(),
            endog=(decisions.stopped[used] == (sign > 0)) * 1.0,
            exog=np.hstack([terms.basis[terms.row[used]], later]),
            weights=self._case_weights[subjects],
            solution=replace(self.solution, params=params, step=step),
            to_original=block_diag(self._to_original, np.eye(later.shape[1])),
            sampling=sampling.take(subjects),
        )
        term_of = {
            **self._design.term_of,
            **dict.fromkeys(periods if decisions.at_end else (), "period"),
        }
        names = (*self.names, *periods[1:])
        return solved, Design(np.hstack([given, later]), names, term_of=term_of), subjects


class Gradients:
    """The matrix of each piece's gradient of its log weight, which is too large to store.

    `gains` is the derivative of each decision's part of a log weight in its log odds. `terms` may
    be overwritten.
    """

    def __init__(self, terms: PieceTerms, pieces: Pieces, gains: Floats, at_end: bool) -> None:
        self.shape, self._terms, self._pieces, self._at_end = terms.shape, terms, pieces, at_end
        of_rows = np.bincount(pieces.row, gains)
        basis = terms.basis[: len(of_rows)]
        # With decisions at visits a row has only one, so its terms can be overwritten.
        self._through_row = np.multiply(basis, of_rows[:, None], out=None if at_end else basis)
        sums_so_far(self._through_row, pieces.is_first[pieces.begins_row], overwrite=True)
        by_period = sparse.coo_array(
            (gains, (pieces.subject, terms.period)), (pieces.subject[-1] + 1, terms.n_periods)
        )
        self._by_period = by_period.toarray()[:, 1:]
        if not at_end:
            return
        # A row can hold several decisions on censoring. `_ahead` sums the gains of those that are
        # still to come in each piece's row, to be subtracted from the row's total.
        self._ahead = of_rows[pieces.row] - sums_so_far(gains, pieces.begins_row) + gains
        # For each piece, the last period in which the subject has already got past a decision.
        decided = np.roll(terms.period * (gains > 0), 1) * ~pieces.is_first
        self._reached = np.maximum.accumulate(decided + pieces.subject * terms.n_periods)
        self._reached %= terms.n_periods

    def __getitem__(self, pieces: Ints) -> Floats:
        row = self._pieces.row[pieces]
        slopes = self._through_row.take(row, axis=0)
        periods = self._by_period[self._pieces.subject[pieces]]
        if not self._at_end:
            # The only period with an indicator is the first row, whose decision precedes every
            # piece.
            return np.hstack([slopes, periods]) if periods.size else slopes
        slopes -= self._ahead[pieces, None] * self._terms.basis.take(row, axis=0)
        behind = np.arange(self._by_period.shape[1]) < self._reached[pieces, None]
        return np.hstack([slopes, periods * behind])
