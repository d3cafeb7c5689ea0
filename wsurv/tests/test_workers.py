"""What surrounds a fit: joblib's backends, what is sent to workers, and the compiled code."""

import functools
import importlib.util
import pickle
import sys

import joblib
import numpy as np
import pandas as pd
import pytest

import wsurv
from wsurv import _parallel
from wsurv.glm.lasso import kernels
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0)


def mean_time(data):
    return pd.DataFrame({"estimate": data["time"].mean(), "se": data["time"].sem()}, ["time"])


# Python warns of forking a process with threads, which is this backend's own doing.
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend_changes_nothing():
    fit, generate = model(wsurv.HazardRatio, DATA), functools.partial(wsurv.simulation.simulate, 50)

    def work(n_jobs):
        return [
            fit.fit().bootstrap(11, n_jobs=n_jobs).replicates,
            wsurv.simulation.run({"mean": mean_time}, generate, 3, n_jobs=n_jobs),
            fit.fit_regularized("rcal", alpha=0.05, n_jobs=n_jobs).params.to_frame(),
        ]

    serial = work(None)
    with joblib.parallel_config("multiprocessing"):
        for found, expected in zip(work(2), serial, strict=True):
            pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("kind", ["curves", "hazard ratio", "propensity", "reused", "lasso"])
def test_workers_get_no_labels_unused_columns_or_excluded_rows(kind, monkeypatch):
    sent = []

    def record(calls, n_jobs, prefer):
        sent.extend(pickle.dumps(call) for call in calls)
        return [function(*args) for function, args, _ in calls]

    monkeypatch.setattr(_parallel, "_on_workers", record)
    data = DATA.assign(name="SECRET name", home=[f"SECRET {x}" for x in DATA["family"]])
    data.index = [f"SECRET {x}" for x in data.index]
    terms = "x1 + np.exp(x2)"
    options = {"subset": np.arange(len(data)) > 0, "cluster": "home"}
    score = wsurv.PropensityScore.from_formula(f"treatment ~ {terms}", data, **options).fit()
    options |= {"propensity": score} if kind == "reused" else {"confounders": terms}
    if kind == "curves":
        model(wsurv.SurvivalCurves, data, **options).fit().bootstrap(2, times=2, n_jobs=2)
    elif kind == "lasso":
        model(wsurv.HazardRatio, data, **options).fit_regularized("rcal", n_jobs=2)
    else:
        fit = score if kind == "propensity" else model(wsurv.HazardRatio, data, **options).fit()
        fit.bootstrap(2, n_jobs=2)
    assert sent
    for task in sent:
        assert b"SECRET" not in task
        assert data["x1"].to_numpy()[0].tobytes() not in task
        assert data["x2"].to_numpy()[1].tobytes() not in task


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 100)])
def test_a_damaged_cache_of_compiled_code_is_replaced(suffix, kept, tmp_path, monkeypatch):
    import numba

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "doubling", module)
    spec.loader.exec_module(module)
    running = kernels._compiled(module.double)
    assert running(2.0) == 4.0
    (path,) = tmp_path.rglob(f"*.{suffix}")
    for kernel, value in [(kernels._compiled(module.double), 2.0), (running, 3)]:
        path.write_bytes(path.read_bytes()[:kept])
        assert kernel(value) == 2 * value
        assert kernels._compiled(module.double)(2.0) == 4.0
        assert path.stat().st_size > kept
