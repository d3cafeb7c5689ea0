"""Results come back from a pickle with the same summaries and the same bootstrap."""

import pickle

import numpy as np
import pandas as pd
import pytest

import wsurv
from wsurv.tests.cohorts import cohort

DATA = cohort(0, n=300)


@pytest.mark.parametrize("method", ["cal_lin", "cal", "ml", "refit", "rcal"])
@pytest.mark.parametrize("kind", [wsurv.HazardRatio, wsurv.SurvivalCurves])
def test_results_pickle_with_a_local_function_in_the_formula(kind, method):
    def softened(x):
        return np.tanh(x)

    built = kind.from_formula(
        "Surv(time, event) ~ treatment", DATA, confounders="softened(x1) + x2"
    )
    results = built.fit_regularized(method) if method.startswith("r") else built.fit(method)
    expected = str(results.summary()), str(results.propensity.summary())
    revived = pickle.loads(pickle.dumps(results))
    assert (str(revived.summary()), str(revived.propensity.summary())) == expected
    pd.testing.assert_frame_equal(revived.bootstrap(3).table(), results.bootstrap(3).table())
