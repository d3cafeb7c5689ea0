"""Tables and checks of a target trial: when people start, and the balance of its arms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from wsurv._typing import Floats
from wsurv.core.copies import Copies
from wsurv.core.notes import Note
from wsurv.core.sample import Sample
from wsurv.core.statsmodels_names import unavailable
from wsurv.estimators.diagnostics.balance import IMBALANCE
from wsurv.estimators.risk import RiskTable, ratio
from wsurv.inference.checks import Check, in_arm, in_term

# In ``follow_up_balance()``, the entry under "model" for the rows that compare the arms' clones.
END_OF_GRACE = "end of grace period"
# Warn if the strategy needs people to start in some row, and their effective number is below this.
_FEWEST_STARTERS = 10


def copies_of(sample: Sample, call: str) -> Copies:
    if sample.copies is None:
        raise unavailable(call, "it belongs to a target trial, which emulate= makes.")
    return sample.copies


def start_table(sample: Sample, risk: RiskTable) -> pd.DataFrame:
    """Return the table of ``start_table()``."""
    copies = copies_of(sample, "start_table()")
    size = len(copies.times)
    if copies.grace:
        # Every person has one clone among the controls.
        started, ended = (x[sample.arm == 0] for x in (copies.started, copies.ended))
        could = [np.count_nonzero((started >= x) & (ended > x)) for x in copies.times]
        counts = [could, [np.count_nonzero(started == x) for x in copies.times]]
    else:
        trial = np.searchsorted(copies.times, copies.opened)
        counts = [np.bincount(x, minlength=size).tolist() for x in (trial, trial[sample.arm > 0])]
    table = pd.DataFrame({"time": copies.times, "could_start": counts[0], "started": counts[1]})
    if copies.grace:
        table["effective"] = _effective_starters(sample, risk)
    return table


def _effective_starters(sample: Sample, risk: RiskTable) -> Floats:
    """Return Kish's number of the treated clones who start in each row of a grace period."""
    copies, arm = copies_of(sample, "A grace period"), risk.arms[1]
    assert arm.follow_up is not None
    pieces, started = arm.follow_up.pieces, copies.started[arm.rows]
    own = (pieces.start <= started) & (started < pieces.stop) & (started <= copies.times[-1])
    step, weights = np.searchsorted(copies.times, started[own]), arm.weights[own]
    total, squares = (np.bincount(step, x, len(copies.times)) for x in (weights, weights**2))
    return ratio(total.astype(float) ** 2, squares.astype(float))


def balance_as_grace_ends(sample: Sample, risk: RiskTable) -> dict[str, tuple[float, float]]:
    """Compare the arms' clones that are followed beyond the last row's start, on baseline terms.

    Return each term's standardised difference, treated less controls, before and after weighting.
    Later values are not compared, since treatment may have changed them.
    """
    copies, rows = sample.copies, sample.follow_up
    if copies is None or not copies.grace or rows is None or rows.adherence is None:
        return {}
    terms, end = rows.adherence.terms.take(rows.first), copies.times[-1]
    scale, means = terms.moments(sample.case_weights)[1], []
    for arm in risk.arms:
        assert arm.follow_up is not None
        followed = (arm.follow_up.pieces.start <= end) & (end < arm.stop) & (arm.weights > 0)
        if not followed.any():
            return {}
        own = terms.take(arm.rows[followed])
        stages = sample.case_weights[arm.rows], arm.weights
        means.append([own.moments(weights[followed])[0] for weights in stages])
    before, after = ratio(np.subtract(means[1], means[0]), scale)
    varies = np.flatnonzero(scale > 1e-9 * np.abs(means[0][0]))
    return {terms.names[j]: (float(before[j]), float(after[j])) for j in varies}


def target_trial_checks(sample: Sample, risk: RiskTable, *, quick: bool) -> Iterator[Check]:
    """Check the end of a grace period. `quick` leaves out what the fit does not warn of."""
    copies = sample.copies
    if copies is None or copies.grace is None or copies.times[-1] >= (sample.horizon or np.inf):
        return
    if sample.follow_up is None:
        # In a crude comparison, nobody stands in for the clones that are censored.
        return
    table = start_table(sample, risk)
    remedy = "Longer rows, from a larger step=, or a shorter grace period give each row more."
    if copies.grace.starts == "natural":
        table = table.tail(1)
        remedy = 'With starts="uniform", those who start earlier share that weight.'
    # Where everyone who could start did so, nobody has to be stood in for.
    table = table[table["started"] < table["could_start"]]
    if len(table):
        fewest = table.loc[table["effective"].idxmin()].to_dict()
        if fewest["time"] == 0 < copies.times[-1]:
            remedy = 'If the first row marks only starts at time 0 itself, use starts="natural".'
        advice = Note(
            "few_starters",
            "In the row that begins at {time:g}, {started:,.0f} of the {could_start:,.0f} people "
            "who could start did so, and their weights make them worth {effective:.1f}. They stand "
            "for everyone whom the strategy would start then, so the estimates for {arm:arm} rest "
            "on very few people, and their limits may be too narrow.",
            remedy,
            arm=1,
            **fewest,
        )
        yield Check("starters", fewest["effective"], _FEWEST_STARTERS, in_arm(1), advice, True)
    if not quick and (gaps := balance_as_grace_ends(sample, risk)):
        term = max(gaps, key=lambda name: abs(gaps[name][1]))
        advice = Note(
            "grace_imbalance",
            "As the grace period ends, the weighted arms differ by {size:.2f} standard deviations "
            "in the baseline value of {term:term}.",
            "Unless chance or early events explain that, give the model of starting a more "
            "flexible form of the term.",
            size=abs(gaps[term][1]),
            term=term,
        )
        yield Check("balance as grace ends", abs(gaps[term][1]), IMBALANCE, in_term(term), advice)


def design_note(copies: Copies) -> Note:
    """Say for a summary what the arms of a target trial are."""
    values = {"last": copies.times[-1], "n": len(copies.times)}
    if copies.grace is None:
        finding = (
            "People who have not started before enter {n:,} trial{n:s}, the last of which opens at "
            "{last:g}. Each compares starting as it opens with not starting then, on a clock that "
            "restarts."
        )
        return Note("target_trial", finding, **values)
    treated = "the rest start then" if copies.grace.starts == "natural" else "evenly spread"
    control = "never start" if copies.grace.control == "never" else "do not start by then"
    finding = (
        "Each person has a clone in each arm. The treated start by the row that begins at "
        f"{{last:g}} ({copies.grace.starts} starts: {treated}), and the controls {control}. An "
        "event while both clones are followed counts in both arms, which draws a hazard ratio "
        "towards 1."
    )
    return Note("target_trial", finding, **values)
