"""Synthetic cohorts the size of the paper's Medicaid study, whose data are not public."""

import os

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, ndtri

# This variable divides all sizes, for a trial run.
SHRINK = "WSURV_BENCHMARK_SHRINK"
SUBJECTS, MILLION, TERMS = (x // int(os.environ.get(SHRINK, 1)) for x in (43_058, 10**6, 2_376))
COVARIATES, DAYS = 101, 365
AIPW_COVARIATES = 20


def claims() -> pd.DataFrame:
    """Correlated binary covariates, 40 of them confounders, and a year of daily follow-up."""
    rng = np.random.default_rng(0)
    prevalence = rng.permutation(np.geomspace(0.03, 0.6, COVARIATES))
    latent = 0.3 * rng.normal(size=(SUBJECTS, 1)) + 0.91**0.5 * rng.normal(
        size=(SUBJECTS, COVARIATES)
    )
    x = (latent < ndtri(prevalence)).astype(float)
    centered, effects = (x - prevalence)[:, :40], rng.normal(0, 0.3, 40)
    products = centered[:, :10] * centered[:, 10:20] @ rng.normal(0, 0.3, 10)
    treatment = rng.random(SUBJECTS) < expit(-1.1 + centered @ effects + products)
    risk = centered @ (0.6 * effects + rng.normal(0, 0.15, 40)) + products + 0.2 * treatment
    failure = rng.geometric(expit(-7.4 + risk))
    censoring = np.minimum(rng.geometric(1 / 2000, SUBJECTS), DAYS)
    outcome = {"time": np.minimum(failure, censoring), "event": failure <= censoring}
    covariates = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(COVARIATES)])
    return pd.DataFrame({**outcome, "treatment": treatment}).astype(int).join(covariates)


def with_four_arms(data: pd.DataFrame) -> pd.DataFrame:
    """Split each arm in two, by chances that depend on covariates."""
    rng = np.random.default_rng(1)
    second = rng.random(len(data)) < expit(0.3 * (data["x1"] - data["x2"] + data["x3"]))
    return data.assign(treatment=data["treatment"] + 2 * second)


def with_two_causes(data: pd.DataFrame) -> pd.DataFrame:
    """Turn about 40% of the events into those of a second cause."""
    second = np.random.default_rng(2).random(len(data)) < expit(0.5 * data["x1"] - 0.5)
    return data.assign(event=data["event"] * (1 + second))


def with_entry(data: pd.DataFrame) -> pd.DataFrame:
    """Let half of the subjects enter late, within the first half of their follow-up."""
    share = np.maximum(np.random.default_rng(3).uniform(-0.5, 0.5, len(data)), 0)
    return data.assign(entry=np.floor(share * data["time"]))


def covariates(data: pd.DataFrame) -> list[str]:
    return [name for name in data.columns if name.startswith("x")]


def formula(data: pd.DataFrame) -> str:
    times = "entry, time" if "entry" in data else "time"
    return f"Surv({times}, event) ~ treatment"


def claims_terms(data: pd.DataFrame) -> sparse.csc_array:
    """The main effects of `claims` and its most frequent products, TERMS in all."""
    x = data.iloc[:, 3:].to_numpy(bool)
    first, second = np.triu_indices(COVARIATES, 1)
    counts = (x.T.astype(np.float32) @ x.astype(np.float32))[first, second]
    kept = np.sort(np.argsort(-counts, kind="stable")[: TERMS - COVARIATES])
    pairs = [(j, j) for j in range(COVARIATES)] + list(zip(first[kept], second[kept], strict=True))
    rows = [np.flatnonzero(x[:, j] & x[:, k]).astype(np.int32) for j, k in pairs]
    starts = np.cumsum([0, *map(len, rows)]).astype(np.int32)
    return sparse.csc_array((np.ones(starts[-1]), np.concatenate(rows), starts), (len(x), TERMS))


def dropouts() -> tuple[np.ndarray, ...]:
    """Return time, event, treatment and covariates, with censoring that depends on them."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (SUBJECTS, AIPW_COVARIATES))
    score = x[:, :10].sum(axis=1) / np.sqrt(10)
    treatment = rng.random(SUBJECTS) < expit(score)
    failure = rng.geometric(expit(-6 + score - 0.3 * treatment))
    censoring = np.minimum(rng.geometric(expit(-6.5 + 0.5 * score)), DAYS)
    return np.minimum(failure, censoring), failure <= censoring, treatment, x


def continuous(n: int, p: int = 20) -> pd.DataFrame:
    """Normal covariates, and follow-up times that are all distinct."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    score = x.sum(axis=1) / np.sqrt(p)
    treatment = rng.random(n) < expit(0.5 * score)
    failure = rng.exponential(np.exp(0.3 * treatment - 0.5 * score))
    censoring = rng.uniform(0, 4, n)
    # Ranks, since a million raw times hold pairs close enough to be tied as rounding error.
    time = np.argsort(np.argsort(np.minimum(failure, censoring))) + 1.0
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)], copy=False)
    outcome = {"time": time, "event": failure <= censoring, "treatment": treatment}
    for position, (name, values) in enumerate(outcome.items()):
        data.insert(position, name, values)
    return data


def visits(n: int, p: int = 20, most: int = 24) -> pd.DataFrame:
    """About 20 visits of each subject, with covariates that change and drive lapses and death.

    A subject's rows end with their first lapse.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    treatment = rng.random(n) < expit(0.5 * x.sum(axis=1) / np.sqrt(p))
    # The mean of the covariates takes a random walk.
    drift = np.cumsum(rng.normal(0, 0.2, (n, most)), axis=1) + x.sum(axis=1)[:, None] / np.sqrt(p)
    lapsed = (rng.random((n, most)) < expit(-4.7 + 0.5 * drift)) & (np.arange(most) > 0)
    died = rng.random((n, most)) < expit(-5.1 + 0.5 * drift - 0.3 * treatment[:, None])
    subject, visit = np.nonzero(np.cumsum(lapsed | died, axis=1) == (lapsed | died))
    columns = {"id": subject, "start": visit, "stop": visit + 1, "event": died[subject, visit]}
    columns |= {"treatment": treatment[subject], "kept": ~lapsed[subject, visit]}
    shared = (drift - x.sum(axis=1)[:, None] / np.sqrt(p))[subject, visit] / np.sqrt(p)
    for j in range(p):
        columns[f"x{j + 1}"] = x[subject, j] + shared + rng.normal(0, 0.2, len(subject))
    return pd.DataFrame(columns, copy=False)
