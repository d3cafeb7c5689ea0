"""Small seeded cohorts that the tests share."""

import numpy as np
import pandas as pd
from scipy.special import expit

FORMULA = "Surv(time, event) ~ treatment"
CONFOUNDERS = "x1 + x2 + x3"


def cohort(seed, n=150, *, periods=8):
    """Confounded data with heavy ties, or with none if `periods` is None."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal(size=n), rng.uniform(-1, 1, n), rng.integers(0, 2, n)])
    treatment = rng.random(n) < expit(x @ [0.5, -0.5, 0.4] - 0.3)
    survival = rng.exponential(np.exp(x @ [-0.4, 0.3, 0.2] + 0.3 * treatment))
    time = np.minimum(survival, rng.uniform(0, 3, n))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"])
    return data.assign(
        time=time if periods is None else np.ceil(time * periods / 3),
        event=(time == survival).astype(int),
        treatment=treatment.astype(int),
        sampling=rng.uniform(0.5, 2, n),
        own=rng.uniform(1, 4, n),
        family=rng.integers(0, n // 4, n),
    )


def model(kind, data, **options):
    if not {"weights", "propensity"} & set(options):
        options.setdefault("confounders", CONFOUNDERS)
    return kind.from_formula(FORMULA, data, **options)


def imputations(data, m=3):
    """Redraw x1 in every third row."""
    rng, gone = np.random.default_rng(0), np.arange(len(data)) % 3 == 0
    return [data.assign(x1=data["x1"].mask(gone, rng.normal(size=len(data)))) for _ in range(m)]


VISITS = "Surv(start, stop, status > 0) ~ arm"


def visits(seed, n=150, *, arms=2, ties=True):
    """Up to five irregular rows for each subject, with a lab value that drives every ending.

    Two causes of events have the status 1 and 2. `moved` is one of two reasons for censoring.
    """
    rng = np.random.default_rng(seed)
    age, start, followed = rng.normal(size=n), np.zeros(n), np.ones(n, dtype=bool)
    arm = (arms * expit(0.5 * age + rng.logistic(size=n))).astype(int)
    fixed = {"id": np.arange(n), "age": age, "sex": rng.integers(2, size=n), "arm": arm}
    fixed |= {"sampling": rng.uniform(0.5, 2, n), "family": rng.integers(n // 2, size=n)}
    lab, tables = age / 2, []
    for visit in range(5):
        lab = 0.7 * lab - 0.2 * arm + rng.normal(0, 0.7, n)
        stop = start + (rng.integers(1, 4, n) if ties else rng.uniform(1, 3, n))
        rates = np.exp(np.outer(lab, [0.6, 0, 0.5, -0.3, 0])) * [1, 0.5, 0.7, 0.5, 9]
        end = (rng.exponential(size=(n, 5)) / rates).argmin(axis=1)
        kept = (rng.random(n) > expit(-2.2 + 0.6 * lab)) | (visit == 0)
        row = {"start": start, "stop": stop, "lab": lab, "kept": kept, "moved": end == 3}
        row |= {"status": np.where(end < 2, end + 1, 0), "ill": end == 2}
        tables.append(pd.DataFrame(fixed | row)[followed])
        start, followed = stop, followed & (end == 4)
    return pd.concat(tables, ignore_index=True)
