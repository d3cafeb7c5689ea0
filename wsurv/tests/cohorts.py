"""Small seeded cohorts that the tests share."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

FORMULA = "Surv(time, event) ~ treatment"
CONFOUNDERS = "x1 + x2 + x3"
# For tests of the arithmetic of a variance that is too narrow on their data.
NARROW = pytest.mark.filterwarnings(
    "ignore:.*(likely to be too narrow|reads each weight as a count):wsurv.WsurvWarning"
)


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
