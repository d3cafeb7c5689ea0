"""``cal_prognostic`` beside the default, on both whole curves and the hazard ratio.

Its weights cannot be reused, so under both methods each of the two models fits its own.
"""

import functools
from collections.abc import Iterator

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Beside, Row, quickest, seconds

REPEATS, ROUNDS = 3, 2
CASES = {
    "n=43,058, 101 covariates": cohorts.claims,
    "n=1,000,000, 20 covariates": functools.partial(cohorts.continuous, cohorts.MILLION),
}


def _time(case: str, method: str | None) -> float:
    data = CASES[case]()
    spec = {"formula": cohorts.formula(data), "data": data, "confounders": cohorts.covariates(data)}

    def job() -> object:
        curves = wsurv.SurvivalCurves.from_formula(**spec).fit(method).survival()
        return curves, wsurv.HazardRatio.from_formula(**spec).fit(method).bse

    return seconds(job, REPEATS)


def measure() -> Iterator[Row]:
    for size in CASES:
        times, memory = quickest(
            ROUNDS,
            ours=functools.partial(_time, size, "cal_prognostic"),
            default=functools.partial(_time, size, None),
        )
        case = f"Curves and hazard ratio by cal_prognostic, {size}"
        yield Row(case, "s", times["ours"], times["default"], "the default", Beside.OTHER_JOB)
        yield Row(case, "GB", memory["ours"])
