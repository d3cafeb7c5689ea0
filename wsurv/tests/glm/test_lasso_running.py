"""How the lasso runs: sharing, workers, pickles, progress, compilation and Ctrl-C."""

import _thread
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc

import joblib
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from wsurv.core.design import Design
from wsurv.glm.lasso import Lasso, StandardizedDesign, Unbounded, engine, kernels, paths
from wsurv.tests.glm.test_lasso_solutions import Problem


def indicators(problem, count):
    cuts = np.quantile(problem.latent, np.linspace(0.2, 0.8, count))
    return (problem.latent[:, None] > cuts).astype(float)


def assert_same(fits, others):
    for fit, other in zip(fits, others, strict=True):
        assert_array_equal(fit.columns, other.columns)
        assert_allclose(fit.slopes, other.slopes, rtol=0, atol=1e-10)
        assert_allclose([fit.alpha, fit.intercept], [other.alpha, other.intercept], atol=1e-12)
        assert_allclose(fit.path.loss, other.path.loss, rtol=1e-10)


# With 450 terms, the rows of the Gram matrix that are at hand depend on earlier fits.
@pytest.mark.parametrize(("loss", "p"), [("squares", 20), ("squares", 450), ("logistic", 20)])
def test_a_fit_ignores_the_other_responses_and_earlier_calls(loss, p):
    problem = Problem(p=p)
    y, lasso = indicators(problem, 6), problem.lasso(None)
    alone = [problem.lasso(None).fit(loss, column) for column in y.T]
    assert len({fit.alpha for fit in alone}) > 1
    assert_same(lasso.fit_each(loss, y[:, ::-2]), alone[::-2])
    assert_same(lasso.fit_each(loss, y), alone)
    assert lasso.fit_each(loss, y[:, :0]) == []


@pytest.mark.parametrize(
    ("method", "loss", "count"),
    [("fit_each", "squares", 9), ("fit_each", "calibration", 1), ("fit_group", "logistic", 3)],
)
def test_workers_do_not_change_a_result(method, loss, count, monkeypatch):
    monkeypatch.setattr(engine, "_BATCH_CELLS", 900)
    monkeypatch.setattr(paths, "_STACKED_CELLS", 0)
    problem = Problem(p=450)
    y = indicators(problem, count)
    serial, threaded = (getattr(problem.lasso(None, n_jobs=n), method)(loss, y) for n in (None, 2))
    assert_same(threaded, serial)


def test_worker_processes_do_not_change_a_result():
    problem = Problem()
    y = indicators(problem, 3)
    with joblib.parallel_config(backend="loky"):
        fits = problem.lasso(None, n_jobs=2).fit_group("squares", y)
    assert_same(fits, problem.lasso(None).fit_group("squares", y))


def test_pickles_leave_out_the_caches():
    problem = Problem()
    lasso, y = problem.lasso(None), indicators(problem, 2)
    size = len(pickle.dumps(lasso))
    fits = lasso.fit_each("squares", y) + lasso.fit_each("logistic", y)
    assert len(pickle.dumps(lasso)) == size
    copy, stored, error = pickle.loads(pickle.dumps((lasso, fits, Unbounded([3, 1]))))
    assert_same(copy.fit_each("squares", y) + copy.fit_each("logistic", y), stored)
    assert error.columns.tolist() == [3, 1]


def test_a_sparse_design_is_never_made_dense():
    rng = np.random.default_rng(0)
    n, p = 10_000, 3_000
    entries = (rng.integers(n, size=60_000), rng.integers(p, size=60_000))
    x = sparse.csc_array((np.ones(60_000), entries), shape=(n, p))
    y = x[:, :5].sum(axis=1) + 0.3 * rng.normal(size=n)
    tracemalloc.start()
    try:
        design = StandardizedDesign(Design(x, ("",) * p), np.ones(n))
        fit = Lasso(design, np.ones(n), alpha=None, folds=np.arange(n) % 5).fit("squares", y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert set(range(5)) <= set(fit.columns)
    assert peak < 8 * n * p


def test_one_bar_at_a_time(capsys):
    problem = Problem()
    y = indicators(problem, 3)
    problem.lasso(None).fit_each("logistic", y)
    assert capsys.readouterr().err == ""
    problem.lasso(None, progress=True).fit_each("logistic", y)
    shown = capsys.readouterr().err
    assert "Lassos" in shown and "penalties" not in shown
    problem.lasso(None, progress=True).fit_group("logistic", y)
    assert "penalties" in capsys.readouterr().err


def test_blas_has_one_thread_during_a_fit_and_gets_the_others_back(monkeypatch):
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    during = []

    def fail(*arguments):
        during.extend(library["num_threads"] for library in blas.info())
        raise Unbounded

    monkeypatch.setattr(engine, "solve_at", fail)
    with blas.limit(limits=2):
        before = blas.info()
        with pytest.raises(Unbounded):
            Problem().fit("squares", False, 0.1)
        assert blas.info() == before
    assert during == [1] * len(before)


def test_importing_does_not_load_numba():
    code = "import sys, wsurv.glm.lasso; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_kernel_runs_where_it_cannot_be_cached():
    # numba refuses to cache a function with no source file just as it does a read-only install.
    namespace = {}
    exec("def double(x): return 2 * x", namespace)
    assert kernels._compiled(namespace["double"])(2.0) == 4.0


@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_ctrl_c_stops_a_long_fit(loss):
    problem = Problem(1000, 300)
    lasso = problem.lasso(None)
    # A close fit takes the path a long way down, so the whole call would need many seconds.
    y = problem.x @ problem.rng.normal(size=(300, 3000)) > 0
    lasso.fit("squares", y[:, 0])
    timer = threading.Timer(0.2, _thread.interrupt_main)
    # A suite started in the background inherits an ignored Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    start = time.process_time()
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            lasso.fit_each(loss, y)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.process_time() - start < 3
