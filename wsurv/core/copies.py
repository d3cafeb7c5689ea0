"""The designs of a target trial, and the copies of people (clones or person-trials) they make."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.options import choose
from wsurv.core.public import Public

# The name by which formulas know the time at which a trial opened.
TRIAL = "trial"


@dataclass(frozen=True, eq=False)
class GracePeriod(Public):
    """A target trial of starting treatment within a grace period, to pass as ``emulate=``.

    Each person has a clone in each arm. A clone is censored as a row begins in which the person
    departs from its strategy, and the clones that remain are weighted up. An event before that
    counts in both arms.

    Parameters
    ----------
    length : float or timedelta
        The treated arm starts treatment in a row that begins by this time.
    terms : str or list of str
        All that affects both starting and the outcome, at baseline or later. Each arm fits a
        logistic model of starting with these terms alone, so include a term of time.
    control : {"never", "not_within"}
        Controls never start, or are free to start once the grace period is over.
    starts : {"natural", "uniform"}
        ``"natural"`` leaves the starts as they were, and has everyone else start in the last row
        of the grace period. ``"uniform"`` spreads the starts evenly over its rows.

    See Also
    --------
    SequentialTrials, split_follow_up

    Notes
    -----
    Everyone's rows begin at time 0 and lie on a common grid. The treatment is 0 until a person
    starts, and what they do afterwards is not part of either strategy. A row's terms must have been
    known before the decision to start in that row.

    Examples
    --------
    >>> import wsurv
    >>> wsurv.GracePeriod(60, "age + lab + start", starts="uniform")
    GracePeriod(length=60, terms='age + lab + start', control='never', starts='uniform')
    """

    length: Any
    terms: Any
    _: KW_ONLY
    control: str = "never"
    starts: str = "natural"

    def __post_init__(self) -> None:
        choose("control", self.control, ("never", "not_within"))
        choose("starts", self.starts, ("natural", "uniform"))


@dataclass(frozen=True, eq=False)
class SequentialTrials(Public):
    """A series of target trials of starting treatment now, to pass as ``emulate=``.

    Each row in which a person is eligible, and has not started before, enters them in a trial. The
    arm, the ``confounders`` and any ``weights`` are those of that row, and the clock restarts.
    Formulas can use ``trial``, the time at which the trial opened.

    Parameters
    ----------
    eligible : str or array_like, optional
        A column, an expression or a value for each row, which is true where the person is eligible.
    until : float or timedelta, optional
        The last time at which a trial opens. By default every row can open one.
    per_protocol : str or list of str, optional
        Each arm must keep to its treatment. Follow-up ends as a row with another begins, and those
        who remain are weighted up by a model with these terms, as under ``adherence=``. Without
        it, the controls of a trial are free to start later.

    See Also
    --------
    GracePeriod, split_follow_up

    Notes
    -----
    The rows lie on a common grid. A person who is treated in their first row starts in it, so leave
    out those who were treated before. The reference level of the treatment means not yet started.

    Examples
    --------
    >>> import wsurv
    >>> wsurv.SequentialTrials("lab > 2", until=360)
    SequentialTrials(eligible='lab > 2', until=360, per_protocol=None)
    """

    eligible: Any = None
    _: KW_ONLY
    until: Any = None
    per_protocol: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Copies:
    """Links each subject of a target trial to the person copied. Arrays have a value per copy."""

    design: GracePeriod | SequentialTrials
    # The times at which rows begin in the grace period, or at which trials open.
    times: Floats
    # A number that the copies of one person share.
    person: Ints
    # On the person's own clock: when the copy's follow-up begins, when they first start treatment,
    # which is infinite if never, and when their last row ends.
    opened: Floats
    started: Floats
    ended: Floats
    # Whether the caller named clusters. If not, the sample's clusters are the people.
    has_clusters: bool
    # The columns of the data that the design's own terms are made from.
    columns: tuple[str, ...] = ()
    # The person-trials that were opened but are not analysed, by the reason.
    left_out: Mapping[str, int] = field(default_factory=dict)

    @property
    def grace(self) -> GracePeriod | None:
        """The design, if the copies are clones."""
        return self.design if isinstance(self.design, GracePeriod) else None

    @property
    def noun(self) -> str:
        return "clones" if self.grace else "person-trials"

    def people(self, among: Bools | Ints | slice = slice(None)) -> int:
        """Count the people behind all copies, or behind those `among`."""
        return int(np.count_nonzero(np.bincount(self.person[among])))

    def repeats(self, among: Ints, times: Floats) -> Floats:
        """Return about how many of the person-trials `among` count one event by each of `times`.

        An event by time t counts in the trials that opened within t before it. Seen from one of
        them, those are about the person's trials that opened up to t / 2 earlier or later.
        """
        people = np.bincount(np.bincount(self.person[among]), minlength=2)
        # The pairs of a person's trials that are 0, 1, 2, ... trials apart, if none is skipped.
        pairs = people[:0:-1].cumsum().cumsum()[::-1]
        within = 2 * pairs.cumsum() / max(len(among), 1) - 1
        apart = (times / np.median(np.diff(self.times)) - 1) / 2
        return np.maximum(np.interp(apart, np.arange(len(within)), within), 1)

    def take(self, rows: Ints) -> Copies:
        names = ("person", "opened", "started", "ended")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})
