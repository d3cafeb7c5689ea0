"""Reading data leaves the process as it was, and tells a lack of memory as what it is."""

import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import patsy
import pytest

import wsurv
from wsurv.core.memory import check_dense
from wsurv.tests.inputs.frames import FORMULA, TERMS, clean

DATA = clean(200).convert_dtypes()
model = wsurv.SurvivalCurves.from_formula


def test_threads_that_build_models_leave_the_warning_filters_alone():
    def slow(values):
        # As pandas does in places, but for long enough that threads would always overlap.
        with warnings.catch_warnings(action="ignore"):
            time.sleep(0.01)
        return values

    def build(_):
        return model(FORMULA, DATA, confounders="slow(age)", eval_env={"slow": slow})

    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(build, range(12)))
    assert warnings.filters == before


def test_no_step_of_a_fit_silences_our_warnings_even_for_a_moment(monkeypatch):
    # Another thread would lose its warnings in that moment, and could make the filter last.
    ignored = []

    def leave(self, *error, original=warnings.catch_warnings.__exit__):
        ignored.extend(x[2] for x in warnings.filters if x[:2] == ("ignore", None))
        original(self, *error)

    warnings.resetwarnings()
    monkeypatch.setattr(warnings.catch_warnings, "__exit__", leave)
    model(FORMULA, DATA, confounders=TERMS, cluster=DATA.index // 2).fit().balance("site * age")
    monkeypatch.undo()
    assert not [kind for kind in ignored if issubclass(wsurv.WsurvWarning, kind)]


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
    with pytest.raises(wsurv.DataError, match="working copies bring it to about"):
        model(FORMULA, data, confounders=list(terms))


def test_a_failed_allocation_is_not_blamed_on_the_formula():
    def fail(*arguments):
        raise MemoryError("Unable to allocate 200 MiB")

    class Large(patsy.Treatment):
        code_without_intercept = fail

    for terms in ("C(site, Large)", "fail(site)"):
        with pytest.raises(MemoryError, match="Unable to allocate"):
            model(FORMULA, DATA, confounders=terms, eval_env={"Large": Large, "fail": fail})
