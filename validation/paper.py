"""The paper's simulation tables, with the estimators that it lacks."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import wsurv
from validation.study import resumable, save
from wsurv.simulation import simulate, summarize, true_values

SEED = 2026
TIMES = (60, 90, 120)
CASES = ("C1", "C2")
RUNS = {10: 2000, 200: 1000}
# Theta from a lasso at every time is costly, and has no published figure to meet.
COSTLY_RUNS = 200
REFIT_RUNS = 300
# The unpenalised estimator whose large-sample limit an estimator shares. The default is cal_lin.
SAME_LIMIT = {
    "unweighted": "unweighted",
    **dict.fromkeys(("ml", "stacked", "rml"), "ml"),
    **dict.fromkeys(("cal", "rcal"), "cal"),
}

Analysis = Callable[[pd.DataFrame], pd.DataFrame]


def _arrays(data: pd.DataFrame) -> list[Any]:
    columns = [data[name].to_numpy() for name in ("time", "event", "treatment")]
    return [*columns, data.iloc[:, 3:].to_numpy()]


def _analyse(
    data: pd.DataFrame, call: str, theta: bool, curves: bool, **options: Any
) -> pd.DataFrame:
    tables = []
    if theta:
        fit = getattr(wsurv.HazardRatio(*_arrays(data)), call)(**options)
        tables.append(
            pd.DataFrame({"estimate": fit.params.item(), "se": fit.bse.item()}, ["theta"])
        )
    # refit is judged as users get it. The paper's estimators get the paper's plain intervals,
    # and for them a horizon changes nothing but the time that a fit takes.
    default = options["method"] == "refit"
    if curves:
        model = wsurv.SurvivalCurves(*_arrays(data), horizon=None if default else max(TIMES))
        survival = getattr(model, call)(**options).survival(TIMES, "loglog" if default else "plain")
        tables.append(survival.set_axis([f"S{a}({t})" for a in (0, 1) for t in TIMES]))
    table = pd.concat(tables).reindex(columns=["estimate", "se", "lower", "upper"])
    return table.fillna(_plain_limits(table, 0.95))


def _plain_limits(table: pd.DataFrame, level: float) -> pd.DataFrame:
    reach = ndtri((1 + level) / 2) * table["se"]
    return pd.DataFrame({"lower": table["estimate"] - reach, "upper": table["estimate"] + reach})


def plain(method: str, **options: Any) -> Analysis:
    return functools.partial(
        _analyse, call="fit", theta=True, curves=True, method=method, **options
    )


def lasso(method: str, *, theta: bool = True, curves: bool = True, **options: Any) -> Analysis:
    options |= {"method": method, "theta": theta, "curves": curves}
    return functools.partial(_analyse, call="fit_regularized", **options)


ANALYSES = {
    10: {
        "unweighted": plain("unweighted"),
        "ml": plain("ml", cov_type="survival_robust"),
        "stacked": plain("ml"),
        "cal": plain("cal"),
        "cal_lin": plain("cal_lin", cov_type="calibrated"),
        "rcw": lasso("rcw", curves=False, alpha=0),
        "rca": lasso("rca", curves=False, alpha=0),
    },
    200: {
        "unweighted": plain("unweighted"),
        "rml": lasso("rml"),
        "rcw": lasso("rcw", curves=False),
        "rca": lasso("rca", curves=False),
        "rcal": lasso("rcal", theta=False),
        "rcal_lin": lasso("rcal_lin", theta=False),
    },
}
COSTLY = {method: lasso(method, curves=False) for method in ("rcal_lin", "rcal_lin_group")}
# For each p, the groups of estimators that share a number of runs.
PARTS = {p: {"main": (ANALYSES[p], RUNS[p])} for p in RUNS}
PARTS[200] |= {"refit": ({"refit": lasso("refit")}, REFIT_RUNS), "costly": (COSTLY, COSTLY_RUNS)}


def limits(jobs: int, share: float = 1.0) -> pd.DataFrame:
    """Return the true values, and each estimator's limit as its mean over very large samples.

    ``cal`` fits a thousand logistic models, so its limit is that of ``cal_lin`` plus their mean
    gap in smaller samples. The gap varies far less than either estimate.
    """
    tables = {}
    for case in CASES:
        quick = {name: ANALYSES[10][name] for name in ("unweighted", "ml", "cal_lin")}
        paired = {name: ANALYSES[10][name] for name in ("cal", "cal_lin")}
        large, small = (
            resumable(
                f"limit-{case}-{n}",
                analyses,
                functools.partial(simulate, n, 10, case),
                runs,
                share,
                SEED + 1,
                jobs,
            ).pivot(index="run", columns=["estimator", "target"], values="estimate")
            for analyses, n, runs in [(quick, 1_000_000, 12), (paired, 50_000, 10)]
        )
        found = {
            name: pd.DataFrame({"value": large[name].mean(), "mcse": large[name].sem()})
            for name in quick
        }
        gap, linear = small["cal"] - small["cal_lin"], found["cal_lin"]
        found["cal"] = pd.DataFrame(
            {"value": linear["value"] + gap.mean(), "mcse": np.hypot(linear["mcse"], gap.sem())}
        )
        truth = pd.DataFrame({"value": true_values(case, TIMES), "mcse": 0.0})
        tables[case] = pd.concat({"truth": truth, **found})
    return pd.concat(tables).rename_axis(["case", "estimator", "target"])


def cell(case: str, n: int, p: int, part: str, jobs: int, share: float = 1.0) -> pd.DataFrame:
    """Return the rows of one design, for one of its `PARTS`."""
    analyses, runs = PARTS[p][part]
    name = f"paper-{case}-{n}-{p}-{part}"
    generate = functools.partial(simulate, n, p, case)
    return resumable(name, analyses, generate, runs, share, SEED, jobs)


def _late_reading(data: pd.DataFrame) -> pd.DataFrame:
    """Return how a curve changes when read at its arm's first event at or after each time."""
    curves, changes = wsurv.SurvivalCurves(*_arrays(data)[:3]).fit(), {}
    for arm in (0, 1):
        events = np.unique(data["time"][(data["treatment"] == arm) & (data["event"] == 1)])
        later = events[np.minimum(np.searchsorted(events, TIMES), len(events) - 1)]
        survival = curves.survival([*TIMES, *later]).query("arm == @arm")["estimate"].to_numpy()
        names = [f"S{arm}({time})" for time in TIMES]
        changes |= dict(zip(names, survival[len(TIMES) :] - survival[: len(TIMES)], strict=True))
    return pd.DataFrame({"estimate": changes, "se": 0.0})


def late_reading(jobs: int, share: float = 1.0) -> dict[int, pd.Series]:
    """Measure a convention that would explain why the paper's curves lie lower at n=400."""
    shifts = {}
    for n in (400, 1000):
        generate = functools.partial(simulate, n)
        rows = resumable(f"late-{n}", {"late": _late_reading}, generate, 1000, share, SEED, jobs)
        shifts[n] = rows.groupby("target", sort=False)["estimate"].mean()
    return shifts


def _summary(rows: pd.DataFrame, case: str, known: pd.DataFrame, shift: pd.Series) -> pd.DataFrame:
    """As in the paper, judge against the truth under C1 and each estimator's limit under C2."""
    pairs = rows[["estimator", "target"]].dropna().drop_duplicates().itertuples(index=False)
    references = {
        (name, target): known.loc[
            (case, "truth" if case == "C1" else SAME_LIMIT.get(name, "cal_lin"), target)
        ]
        for name, target in pairs
    }
    truth = {key: reference["value"] for key, reference in references.items()}
    table = summarize(rows, truth).drop(columns=["rejection", "rejection_mcse"])
    rows_90 = rows.assign(**_plain_limits(rows, 0.90))
    at_90 = summarize(rows_90, truth)
    # The same figures had every curve been read late, which is as if the truth lay higher.
    moved = {key: value - shift.get(key[1], 0.0) for key, value in truth.items()}
    table[["bias_late", "coverage_late"]] = summarize(rows, moved)[["bias", "coverage"]]
    table["coverage90_late"] = summarize(rows_90, moved)["coverage"]
    for column in ("coverage", "length"):
        table[[f"{column}90", f"{column}90_mcse"]] = at_90[[column, f"{column}_mcse"]]
    return table.assign(truth_mcse=[references[key]["mcse"] for key in table.index])


def main(jobs: int, share: float = 1.0) -> None:
    known = limits(jobs, share)
    save("limits", known)
    shifts = late_reading(jobs, share)
    tables = {}
    for p, n, case in itertools.product(RUNS, (400, 1000), CASES):
        parts = [cell(case, n, p, part, jobs, share) for part in PARTS[p]]
        tables[case, n, p] = pd.concat([_summary(rows, case, known, shifts[n]) for rows in parts])
    save("paper", pd.concat(tables, names=["case", "n", "p"]))
