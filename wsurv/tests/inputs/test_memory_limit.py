"""The memory limit is near what a fit needs, and a lack of memory is reported as such."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest

import wsurv
from wsurv.core.memory import check_dense
from wsurv.tests.codes import raises
from wsurv.tests.inputs.frames import FORMULA, clean

DATA = clean(200).convert_dtypes()
model = wsurv.SurvivalCurves.from_formula


def test_the_memory_limit_is_near_the_real_peak_of_a_fit(monkeypatch):
    terms = pd.DataFrame(np.random.default_rng(1).normal(size=(50_000, 30))).add_prefix("x")
    data = clean(len(terms))[["time", "event", "drug"]].join(terms)
    model(FORMULA, data[:500], confounders="x0").fit()
    tracemalloc.start()
    try:
        model(FORMULA, data, confounders=list(terms)).fit()
        peak = tracemalloc.get_traced_memory()[1] / 1e9
    finally:
        tracemalloc.stop()
    check_dense(10_000_000, 20)
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", str(1.5 * peak))
    model(FORMULA, data, confounders=list(terms))
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", str(0.75 * peak))
    with raises("memory_limit", wsurv.DataError, match="working copies"):
        model(FORMULA, data, confounders=list(terms))


def test_a_failed_allocation_is_not_blamed_on_the_formula():
    def fail(*arguments):
        raise MemoryError("Unable to allocate 200 MiB")

    class Large(patsy.Treatment):
        code_without_intercept = fail

    for terms in ("C(site, Large)", "fail(site)"):
        with pytest.raises(MemoryError, match="Unable to allocate"):
            model(FORMULA, DATA, confounders=terms, eval_env={"Large": Large, "fail": fail})
