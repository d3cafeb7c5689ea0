"""Whether subjects leave the protocol at visits or at any time, as far as their rows can tell."""

import numpy as np

from wsurv._typing import Bools, Floats, Ints
from wsurv.core.follow_up import Timing, on_common_grid
from wsurv.core.sample import Sample
from wsurv.exceptions import DataError


def timing_of_lapses(
    named: Timing | None, sample: Sample, subject: Ints, start: Floats, stop: Floats, lapse: Bools
) -> tuple[Timing, bool]:
    """Return when lapses are taken to happen, and whether to warn that this was assumed.

    If everyone's rows begin at the same times, "at visits" and "at any time" give the same weights.
    Otherwise lapses are taken to happen at visits, unless every later row of an arm is a lapse.
    Such rows were cut at the lapses, which shows that those can happen at any time.
    """
    if named is Timing.ANY_TIME:
        return named, False
    arm, later = sample.arm[subject], np.diff(subject, prepend=-1) == 0
    off_grid = [
        code
        for code in np.unique(arm[lapse & later])
        if not on_common_grid(*(x[arm == code] for x in (subject, start, stop)))
    ]
    only_lapses = [code for code in off_grid if lapse[later & (arm == code)].all()]
    if not only_lapses:
        return Timing.AT_VISITS, named is None and bool(off_grid)
    if named is None:
        return Timing.ANY_TIME, not lapse[later].all()
    raise DataError(
        f"With {sample.label(only_lapses[0])}, every row after a subject's first is a lapse, so a "
        'model of lapses="at_visits" has nobody who stays to learn from. If the rows were cut at '
        'the lapses, pass lapses="any_time". Otherwise add a row for every visit.'
    ).coded("no_visits")
