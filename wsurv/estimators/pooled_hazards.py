"""One arm's discrete-time models of the event and of censoring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.notes import Note
from wsurv.core.rank import independent_terms
from wsurv.core.sample import Sample
from wsurv.exceptions import EstimationError
from wsurv.glm.algebra import gram, inverse_root
from wsurv.glm.newton import Status, leading
from wsurv.glm.pooled import Information, PooledLogit

# A probability of staying uncensored below this deserves a warning.
NEAR_ZERO = 0.05
# It also deserves one if this share of the population has such a probability, even if none of them
# is still followed.
_UNREPRESENTED = 0.01


@dataclass(frozen=True, eq=False)
class Periods:
    """The `times` at which an arm's subjects fail, by the event or else by censoring.

    If everyone at risk fails at the last of them, its hazard is 1 whatever the covariates. Only
    the other `size` periods inform a model, and only they count in `survived` and `failed`.
    """

    times: Floats
    size: int
    survived: Ints
    failed: Bools

    @classmethod
    def of(cls, time: Floats, event: Bools, *, censoring: bool) -> "Periods":
        failed = ~event if censoring else event
        times = np.unique(time[failed])
        # At a tied time the events come first. So the censored survive that time's events, but
        # those with an event are not at risk of its censoring.
        survived = np.searchsorted(times, time)
        if not censoring:
            survived[~event] = np.searchsorted(times, time[~event], side="right")
        size = int(survived.max())
        return cls(times, size, survived, failed & (survived < size))

    @property
    def exposed(self) -> Bools:
        """Who is at risk in an informative period."""
        return self.failed | (self.survived > 0)


def longest_first(sample: Sample, arm: int) -> Ints:
    """Return an arm's rows in an order that makes every risk set a leading slice."""
    rows = np.flatnonzero(sample.arm == arm)
    return rows[np.lexsort((sample.event[rows], -sample.time[rows]))]


class HazardModel:
    """A pooled logistic fit to the `rows` of one arm, with predictions for everyone.

    Attributes
    ----------
    terms : ndarray
        Everyone's standardised terms, less the dropped.
    dropped : tuple of str
        Terms that are constant or collinear among the arm's subjects at risk.
    separating : tuple of str
        Terms whose slopes have no finite estimate. The fitted hazards still converge.
    """

    def __init__(
        self, sample: Sample, rows: Ints, weights: Floats, design: Design, *, censoring: bool
    ) -> None:
        self.of_censoring, self.name = censoring, "censoring" if censoring else "outcome"
        self.periods = periods = Periods.of(
            sample.time[rows], sample.event[rows], censoring=censoring
        )
        self._exposed = periods.exposed
        used = rows[self._exposed]
        self.names: tuple[str, ...] = ()
        self.dropped: tuple[str, ...] = ()
        self.terms: Floats = np.empty((sample.nobs, 0))
        if used.size and design.names:
            kept, self.dropped = independent_terms(design.take(used), weights[used])
            center, scale = kept.moments(weights[used])
            self.names = kept.names
            columns = [design.names.index(name) for name in kept.names]
            self.terms = (design.matrix[:, columns] - center) / scale
        self._logit = PooledLogit(
            self.terms[used],
            weights[used],
            periods.survived[self._exposed],
            periods.failed[self._exposed],
            periods.size,
        )
        solution = self._logit.fit()
        if solution.status is Status.NO_SOLUTION:
            finding = "The {x} model of the arm {arm:arm} did not converge. Give {x}= fewer terms."
            note = Note("not_converged", finding, x=self.name, arm=sample.arm[rows[0]])
            raise note.as_error(EstimationError, sample)
        self.separating: tuple[str, ...] = ()
        if solution.status is Status.RUNAWAY:
            runaway = leading(solution.step[periods.size :], 0.05)
            self.separating = tuple(self.names[j] for j in runaway)
        self._params = solution.params
        self.intercepts = np.full(len(periods.times), np.inf)
        self.intercepts[: periods.size] = solution.params[: periods.size]
        self.linear = self.terms @ solution.params[periods.size :]

    def survival(self, period: int, rows: Ints | slice = slice(None)) -> Floats:
        """Return the probability of getting through one period, given its start."""
        return expit(-self.intercepts[period] - self.linear[rows])

    @cached_property
    def _information(self) -> Information:
        return self._logit.information(self._params)

    def sensitivity(self, rows: Ints | slice, values: Floats, spans: Ints) -> Floats:
        """Differentiate sums of cumulative hazards in the weight of each subject of the arm.

        Sum k is that of ``values[:, k] * -log(survival through spans[k] periods)`` over `rows`.
        """
        derivative = np.zeros((len(self._exposed), len(spans)))
        if self.periods.size:
            gradient = self._logit.gradient(self._params, self.terms[rows], values, spans)
            directions = self._information.solve(gradient)
            derivative[self._exposed] = self._logit.scores(self._params, directions)
        return derivative


def inflation(terms: Floats, weights: Floats) -> Floats:
    """Return 1 / (1 - leverage) in a weighted linear regression on standardised `terms`.

    The hazard model's own leverage is not used, because it would depend on each subject's outcome.
    """
    basis = np.column_stack([np.ones(len(weights)), terms])
    whitened = basis @ inverse_root(gram(basis, weights), 1e-12)
    free = 1 - weights * np.einsum("ij,ij->i", whitened, whitened)
    # A subject alone in a category has leverage 1 and no residual to inflate.
    return 1 / np.where(free > 1e-8, free, 1.0)


def first_near_zero(model: HazardModel, sample: Sample, rows: Ints) -> float | None:
    """Return the censoring time after which staying uncensored is too rare, if there is one.

    It is too rare once its probability is below `NEAR_ZERO` for anyone who is still followed, since
    they then carry a large weight. It is also too rare once that holds for 1% of the population,
    since there may be nobody left to represent them.
    """
    order = np.argsort(-model.linear)
    share = np.cumsum(sample.case_weights[order]) / sample.case_weights.sum()
    linear = model.linear[np.append(order[np.searchsorted(share, _UNREPRESENTED)], rows)]
    survived = np.append(model.periods.size, model.periods.survived)
    # A subject cannot be the first to fall below NEAR_ZERO if another has a higher hazard and stays
    # at least as long.
    candidates = np.diff(np.maximum.accumulate(linear), prepend=-np.inf) > 0
    first = model.periods.size
    for logit, last in zip(linear[candidates], survived[candidates], strict=True):
        cumulative = np.cumsum(np.logaddexp(0, logit + model.intercepts[: min(first, last)]))
        if cumulative.size and cumulative[-1] > -np.log(NEAR_ZERO):
            first = int(np.searchsorted(cumulative, -np.log(NEAR_ZERO), side="right"))
    return float(model.periods.times[first]) if first < model.periods.size else None
