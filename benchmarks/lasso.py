"""Whole lasso fits of the hazard ratio, beside one cross-validated lasso of R's glmnet."""

import functools
from collections.abc import Iterator
from typing import Any

from scipy import sparse

import wsurv
from benchmarks import cohorts
from benchmarks.harness import Beside, Row, fresh, r_seconds, seconds
from wsurv.simulation import simulate

# Data sets at n=1000. The length of a path varies with the data, for both programs.
DATA_SETS = 5


def _fit(data: Any, exog: Any, method: str) -> Any:
    columns = [data[name].to_numpy() for name in ("time", "event", "treatment")]
    return wsurv.HazardRatio(*columns, exog).fit_regularized(method).bse


def _warm_up() -> None:
    """Load the compiled kernels, as R is given time to load glmnet."""
    data = simulate(200, 20, rng=0)
    exog = data.iloc[:, 3:].to_numpy()
    for form in (exog, sparse.csc_array(1.0 * (exog > 0))):
        _fit(data, form, "refit")


def _small(method: str | None, repeats: int, subjects: int = 1000) -> float:
    _warm_up()
    total = 0.0
    for seed in range(DATA_SETS):
        data = simulate(subjects, 200, rng=seed)
        exog = data.iloc[:, 3:].to_numpy()
        if method is None:
            total += r_seconds("dense_lasso", repeats, x=exog, treatment=data["treatment"])
        else:
            total += seconds(functools.partial(_fit, data, exog, method), repeats)
    return total / DATA_SETS


def _large(method: str | None) -> tuple[float, float]:
    _warm_up()
    data = cohorts.claims()
    exog = cohorts.claims_terms(data)
    density = exog.nnz / exog.shape[0] / exog.shape[1]
    if method is None:
        parts = {name: getattr(exog, name) for name in ("data", "indices", "indptr")}
        return r_seconds("sparse_lasso", 1, treatment=data["treatment"], **parts), density
    return seconds(functools.partial(_fit, data, exog, method)), density


def measure() -> Iterator[Row]:
    peer = fresh(_small, None, 3)[0]
    for method, repeats in [("refit", 3), ("rca", 3), ("rcal_lin", 1)]:
        ours = fresh(_small, method, repeats)[0]
        yield Row(f"Hazard ratio by {method}, n=1000, p=200", "s", ours, peer, "cv.glmnet, default")

    small, large = (fresh(_small, "refit", 3, subjects)[0] for subjects in (1000, 10_000))
    yield Row(
        "Hazard ratio by refit, n=10,000, p=200", "s", large, small, "wsurv at n=1000", Beside.TENTH
    )

    (peer, density), _ = fresh(_large, None)
    for method in ("refit", "rca"):
        (ours, _), memory = fresh(_large, method)
        case = f"Hazard ratio by {method}, n=43,058, 2,376 terms, {density:.1%} non-zero"
        yield Row(case, "s", ours, peer, "cv.glmnet, sparse, 20 penalties")
        yield Row(case, "GB", memory)
