"""Compare scikit-learn's Gram solver with wsurv's numba kernel on the same lasso problems.

Run ``python benchmarks/lasso_kernel.py``. Each measurement is CPU time in a fresh one-thread
process. "First call" includes the import and any compilation or loading from the cache. A "path"
is 12 warm-started penalties with ratio 0.8, for one response in one training set; a
cross-validated lasso needs six. scikit-learn gets its fastest entry, the private Cython routine,
as well as the public `lasso_path`. The last column is the worst breach of the optimality
conditions as a share of the penalty, so that the times can be read at like accuracy.

The range of two runs on a busy 2-core AMD EPYC, with numba 0.68 and scikit-learn 1.9::

                             first call   path, p=200   path, p=1000   breach
    numba, compiling          1.2-2.3 s    0.3-0.4 ms     2.2-3.4 ms    8e-04
    numba, cached                 0.5 s        0.4 ms     3.0-4.9 ms    8e-04
    scikit-learn, public          0.2 s    0.7-1.5 ms    8.5-16.1 ms    2e-03
    scikit-learn, private     0.1-0.2 s    0.5-0.9 ms    8.0-14.9 ms    2e-03

wsurv keeps the numba kernel. It costs a second or two once per install and 0.3 s more per
process, which a single small fit does not earn back. But it is 2 to 5 times as fast as the public
solver, and a survival curve needs thousands of paths. scikit-learn also has no Gram solver for the
group lasso, and none that fetches Gram rows as it needs them, so compiled code is needed anyway.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from wsurv.glm.lasso.paths import PATH_TOLERANCE, RATIO
from wsurv.glm.lasso.quadratic import solve_lassos

STEPS = 12
# scikit-learn stops on the duality gap, as a share of the response's sum of squares.
GAP = 1e-4
# Rows, terms, the terms' common correlation and the number of responses.
SIZES = [(400, 200, 0.0, 300), (4000, 1000, 0.5, 5)]


def make_problem(n, p, correlation, n_responses):
    rng = np.random.default_rng(0)
    x = np.sqrt(1 - correlation) * rng.normal(size=(n, p))
    x += np.sqrt(correlation) * rng.normal(size=(n, 1))
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    y = x[:, : p // 20] @ rng.normal(scale=0.15, size=(p // 20, n_responses))
    y = np.ascontiguousarray((y + rng.normal(size=y.shape)).T)
    y -= y.mean(axis=1, keepdims=True)
    moments = y @ x / n
    alphas = np.abs(moments).max(axis=1)[:, None] * RATIO ** np.arange(1, STEPS + 1)
    return x, y, x.T @ x / n, moments, alphas


def own_kernel(x, y, gram, moments, alphas):
    rows, which = (gram[None], np.arange(len(gram))), np.zeros(len(y), dtype=np.intp)
    gradients, slopes = -moments, np.zeros(moments.shape)
    for alpha in alphas.T.copy():
        solve_lassos(lambda _: rows, which, gradients, slopes, alpha, PATH_TOLERANCE * alpha, 100)
    return slopes


def sklearn_public(x, y, gram, moments, alphas):
    from sklearn.linear_model import lasso_path

    options = {"precompute": len(x) * gram, "tol": GAP, "check_input": False, "copy_X": False}
    return np.array(
        [
            lasso_path(x, response, alphas=path, Xy=len(x) * moment, **options)[1][:, -1]
            for response, moment, path in zip(y, moments, alphas, strict=True)
        ]
    )


def sklearn_private(x, y, gram, moments, alphas):
    from sklearn.linear_model._cd_fast import enet_coordinate_descent_gram as descend

    slopes, state = np.zeros(moments.shape), np.random.RandomState(0)
    for slope, response, moment, path in zip(
        slopes, y / len(x) ** 0.5, moments, alphas, strict=True
    ):
        for alpha in path:
            descend(slope, alpha, 0.0, gram, moment, response, 10_000, GAP, state, False, False)
    return slopes


def timed(solver, problem):
    start = time.process_time()
    slopes = solver(*problem)
    return time.process_time() - start, slopes


def measure(solver):
    cells = [f"{timed(solver, make_problem(50, 20, 0.0, 1))[0]:9.2f} s"]
    breach = 0.0
    for size in SIZES:
        problem = _, y, gram, moments, alphas = make_problem(*size)
        seconds, slopes = min((timed(solver, problem) for _ in range(5)), key=lambda run: run[0])
        scaled_gradient = (moments - slopes @ gram) / alphas[:, -1:]
        breach = max(breach, (np.abs(scaled_gradient - np.sign(slopes)) - (slopes == 0)).max())
        cells.append(f"{1000 * seconds / len(y):10.2f} ms")
    print(*cells, f"{breach:8.0e}")


def main():
    print(f"{'':24} first call   path, p=200  path, p=1000   breach")
    with tempfile.TemporaryDirectory() as cache:
        settings = {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        for label, solver in [
            ("numba, compiling", own_kernel),
            ("numba, cached", own_kernel),
            ("scikit-learn, public", sklearn_public),
            ("scikit-learn, private", sklearn_private),
        ]:
            print(f"{label:24}", end="", flush=True)
            command = [sys.executable, __file__, solver.__name__]
            subprocess.run(command, env=os.environ | settings, check=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(globals()[sys.argv[1]])
    else:
        main()
