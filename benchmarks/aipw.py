"""The augmented estimators, beside a pooled logistic fit on a person-period table.

The peer fits the event hazard once, with an intercept for each day, on a twentieth of the
subjects, since the whole table would not fit in memory. wsurv fits up to four such models on all
subjects, and the propensity score, and gives both whole curves with their standard errors.
"""

from collections.abc import Iterator

import numpy as np
import statsmodels.api as sm

import wsurv
from benchmarks.cohorts import AIPW_COVARIATES, SUBJECTS, dropouts
from benchmarks.harness import Beside, Row, fresh, seconds


def _curves(method: str, part: int = 1) -> float:
    data = [values[: SUBJECTS // part] for values in dropouts()]
    return seconds(lambda: wsurv.AIPWSurvivalCurves(*data).fit(method).survival())


def _tables(part: int) -> dict[str, float]:
    curves = wsurv.AIPWSurvivalCurves(*(values[: SUBJECTS // part] for values in dropouts())).fit()
    times = curves.survival()["time"].unique()
    return {
        "Bands": seconds(curves.confidence_band, 3),
        "Period hazard ratios": seconds(lambda: curves.contrast(times, "hazard_ratio"), 3),
    }


def _peer() -> float:
    days, event, _, x = (values[: SUBJECTS // 20] for values in dropouts())
    subject = np.repeat(np.arange(len(days)), days)
    day = np.arange(len(subject)) - np.repeat(np.cumsum(days) - days, days)
    failed = event[subject] & (day + 1 == days[subject])
    # As in wsurv, a day without events needs no intercept and no rows.
    event_days = np.unique(day[failed])
    kept = np.isin(day, event_days)
    subject, day, failed = subject[kept], day[kept], failed[kept]
    exog = np.zeros((len(day), len(event_days) + AIPW_COVARIATES))
    exog[np.arange(len(day)), np.searchsorted(event_days, day)] = 1.0
    exog[:, len(event_days) :] = x[subject]

    def fit() -> None:
        model = sm.Logit(failed.astype(float), exog, check_rank=False, hasconst=False)
        if not model.fit(disp=False).mle_retvals["converged"]:
            raise RuntimeError("The peer did not converge.")

    return seconds(fit)


def measure() -> Iterator[Row]:
    peer = fresh(_peer)[0]
    for method in ("aipw", "aipw_cal", "ipw", "ice"):
        ours, memory = fresh(_curves, method)
        case = f"Curves by {method}, n=43,058, 20 covariates, 365 days"
        yield Row(case, "s", ours, peer, "statsmodels Logit on a twentieth")
        yield Row(case, "GB", memory)
        if method == "aipw":
            tenth = fresh(_curves, method, 10)[0]
            yield Row(case, "s", ours, tenth, "wsurv at n=4,305", Beside.TENTH)
    large, small = (fresh(_tables, part)[0] for part in (1, 10))
    for name, whole in large.items():
        yield Row(
            f"{name} by aipw, n=43,058, 365 days",
            "s",
            whole,
            small[name],
            "wsurv at n=4,305",
            Beside.TENTH,
        )
