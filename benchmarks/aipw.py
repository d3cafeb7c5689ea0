"""Time and memory of the augmented estimator: ``python -m benchmarks.aipw``.

The peer is one pooled logistic fit of the event hazard, with an intercept for each day, on the
person-period table of a tenth of the subjects. It takes minutes and about 6 GB. wsurv fits four
such models on all subjects, and the propensity score, and gives both whole curves with their
standard errors. Each measurement runs in a fresh process.
"""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import wsurv

SUBJECTS, COVARIATES, DAYS = 43_058, 20, 365
METHODS = ("aipw", "aipw_cal", "ipw", "ice")
PEER = "statsmodels Logit, a tenth of the subjects"


def cohort(n_terms: int) -> tuple[np.ndarray, ...]:
    """Return time, event, treatment and covariates, with censoring that depends on them."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (SUBJECTS, n_terms))
    score = x[:, :10].sum(axis=1) / np.sqrt(10)
    treatment = rng.random(SUBJECTS) < expit(score)
    failure = rng.geometric(expit(-6 + score - 0.3 * treatment))
    censoring = np.minimum(rng.geometric(expit(-6.5 + 0.5 * score)), DAYS)
    return np.minimum(failure, censoring), failure <= censoring, treatment, x


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _curves(method: str) -> dict[str, float]:
    data = cohort(COVARIATES)
    return {"seconds": _seconds(lambda: wsurv.AIPWSurvivalCurves(*data).fit(method).survival())}


def _peer() -> dict[str, float]:
    days, event, _, x = (values[: SUBJECTS // 10] for values in cohort(COVARIATES))
    subject = np.repeat(np.arange(len(days)), days)
    day = np.arange(len(subject)) - np.repeat(np.cumsum(days) - days, days)
    failed = event[subject] & (day + 1 == days[subject])
    # As in wsurv, a day without events needs no intercept and no rows.
    event_days = np.unique(day[failed])
    kept = np.isin(day, event_days)
    subject, day, failed = subject[kept], day[kept], failed[kept]
    exog = np.zeros((len(day), len(event_days) + COVARIATES))
    exog[np.arange(len(day)), np.searchsorted(event_days, day)] = 1.0
    exog[:, len(event_days) :] = x[subject]

    def fit() -> None:
        model = sm.Logit(failed.astype(float), exog, check_rank=False, hasconst=False)
        if not model.fit(disp=False).mle_retvals["converged"]:
            raise RuntimeError("The peer did not converge.")

    return {"seconds": _seconds(fit)}


def _test() -> dict[str, float]:
    model = wsurv.SurvivalCurves(*cohort(100))
    fit = min(_seconds(model.fit) for _ in range(3))
    return {"seconds": min(_seconds(model.fit().censoring_test) for _ in range(3)), "fit": fit}


def _task(name: str) -> dict[str, float]:
    figures = _curves(name) if name in METHODS else {"peer": _peer, "test": _test}[name]()
    # macOS counts bytes, and Linux kibibytes.
    unit = 1 if sys.platform == "darwin" else 1024
    return figures | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def _fresh(name: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.aipw", name]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
    return dict(json.loads(output))


def measure() -> list[dict[str, Any]]:
    """Return a row for each case and quantity."""
    peer, rows = _fresh("peer"), []
    for method in METHODS:
        own = _fresh(method)
        case = f"{method}, whole curves, n={SUBJECTS:,}, p={COVARIATES}, {DAYS} days"
        seconds, memory = (own["seconds"], peer["seconds"]), (own["GB"], peer["GB"])
        rows += [
            (case, "time", *seconds, PEER, "s", "faster than the peer", seconds[0] < seconds[1]),
            (case, "peak memory", *memory, PEER, "GB", "under 1 GB", memory[0] < 1),
        ]
    own = _fresh("test")
    case, seconds = f"censoring_test, n={SUBJECTS:,}, p=100", (own["seconds"], own["fit"])
    target, met = "faster than the fit", seconds[0] < seconds[1]
    rows.append((case, "time", *seconds, "SurvivalCurves.fit", "s", target, met))
    names = ("case", "quantity", "wsurv", "peer", "peer_name", "unit", "target", "met")
    return [dict(zip(names, row, strict=True)) for row in rows]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_task(sys.argv[1])))
    else:
        for row in measure():
            print(
                "{case}: {quantity} {wsurv:.3g} {unit}, against {peer:.3g} ({peer_name}); "
                "{target}: {met}".format(**row)
            )
