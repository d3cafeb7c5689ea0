"""Tests that entry is unrelated to prognosis within an arm.

Only those who live to their entry are seen, so observed entry correlates with every prognostic
term even where entry is harmless. Both tests therefore compare subjects within risk sets.
"""

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.design import Design
from wsurv.core.sample import Sample
from wsurv.core.sampling import group_sums
from wsurv.estimators.censoring.pooled_hazards import Periods
from wsurv.estimators.censoring.score_test import ArmTest, followed, hazard_test

# A term restates the entry time if that explains this share of its variance.
_RESTATES = 0.85


def entry_on_terms(sample: Sample, arm: int, design: Design) -> ArmTest:
    """Test whether entry depends on the terms, by its hazard in reverse time.

    Among those with ``entry <= u < exit``, the chance of having entered at u is then the same
    whatever the terms. If follow-up has a fixed length, the exit tells of the entry. That leaves
    the score's mean at 0, but the model's variance may be wrong. A sandwich alone rejects too
    often in small samples, so the larger of the two is used.
    """
    assert sample.entry is not None
    rows = followed(sample, arm)
    periods = Periods.of(-sample.entry[rows], np.ones(len(rows), dtype=bool), censoring=False)
    return hazard_test(sample, rows, periods, -sample.time[rows], design, guarded=True)


def hazard_on_entry(sample: Sample, arm: int, event: Bools) -> ArmTest:
    """Test whether, among those at risk at one time, the time of entry predicts `event`."""
    assert sample.entry is not None
    rows = followed(sample, arm)
    periods = Periods.of(sample.time[rows], event[rows], censoring=False)
    design = Design(sample.entry[:, None], ("entry",))
    return hazard_test(sample, rows, periods, sample.entry[rows], design)


def restates_entry(sample: Sample, design: Design) -> Bools:
    """Mark the terms that are nearly functions of the entry time, such as age at entry."""
    assert sample.entry is not None
    # start= gives all who entered before it the same entry, whatever their age.
    late = (sample.entry < sample.time) & (sample.entry > sample.entry.min())
    entry = sample.entry[late]
    if len(entry) < 10 or entry.min() == entry.max():
        return np.zeros(len(design.names), dtype=bool)
    band = np.zeros(sample.nobs, dtype=np.intp)
    band[late] = _bands(entry, min(len(entry) // 3, 100))
    sizes = np.bincount(band[late])
    mean, spread = design.moments(late.astype(float))
    sums = group_sums(band, late.astype(float)) @ design.matrix
    means = (sums if isinstance(sums, np.ndarray) else sums.toarray()) / sizes[:, None]
    within = (len(entry) * spread**2 - sizes @ (means - mean) ** 2) / (len(entry) - len(sizes))
    varies = spread > 1e-9 * np.abs(mean)
    return np.asarray(varies & (within < (1 - _RESTATES) * spread**2))


def _bands(values: Floats, count: int) -> Ints:
    """Number about `count` bands of equal size, keeping equal values together."""
    edges = np.quantile(values, np.arange(1, count) / count)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
