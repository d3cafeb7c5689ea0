"""Performance measures of a Monte Carlo study, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from wsurv._typing import Bools, Floats
from wsurv.core.notes import Note, warn
from wsurv.core.options import read_alpha, suggestion, suggests_keywords
from wsurv.exceptions import DataError
from wsurv.simulation.design import LAST_TIME, true_values
from wsurv.simulation.runner import NUMBERS, checked_rows

# A value and its Monte Carlo error.
Performance: TypeAlias = tuple[float, float]

_MEASURES = ["bias", "sd", "mean_se", "root_mean_variance", "coverage", "length", "rejection"]
_COLUMNS = ["truth", "runs", "failures", "warned"]
_COLUMNS += [name + suffix for name in _MEASURES for suffix in ("", "_mcse")]
# The alpha of the limits that `run` stores.
_STORED_ALPHA = 0.05


@suggests_keywords
def summarize(
    rows: pd.DataFrame, truth: str | pd.Series | Mapping[Any, float], alpha: float = 0.05
) -> pd.DataFrame:
    """Measure how each estimator did on each target.

    Parameters
    ----------
    rows : DataFrame
        What `run` returned. Rows of one study under several seeds may be concatenated.
    truth : str, Series or mapping
        A case of `simulate`, ``"C1"`` or ``"C2"``, or the true values by target. A key
        ``(estimator, target)`` takes precedence, to judge that estimator against the value that it
        converges to. Tests need no entry, and NaN leaves bias and coverage blank.
    alpha : float
        The level of the tests; 0.1 also gives the paper's 90% intervals. The rows hold 95% limits
        only, so at any other level the intervals are ``estimate +- z se``. You are warned if that
        replaces limits of another form.

    Returns
    -------
    DataFrame
        Indexed by ``estimator`` and ``target``, with the columns below. From ``bias`` on, each is
        followed by its Monte Carlo standard error, as in ``bias_mcse``.

        ======================  ============================================================
        ``truth``               the value that bias and coverage refer to
        ``runs``                data sets that the estimator was given
        ``failures``            runs with an error, or with no estimate, interval or p-value
        ``warned``              runs with a `WsurvWarning`
        ``bias``                mean estimate minus the truth
        ``sd``                  standard deviation of the estimates
        ``mean_se``             mean standard error
        ``root_mean_variance``  square root of the mean squared standard error
        ``coverage``            share of all runs whose interval holds the truth
        ``length``              mean length of the intervals
        ``rejection``           share of all runs with a p-value below `alpha`
        ======================  ============================================================

    Notes
    -----
    A run without an answer neither covers nor rejects, so read a test's level beside its
    ``failures``. The other measures use the runs that gave a finite estimate. An estimator that
    raised an error in every run has one row, with no target.

    The errors of ``sd`` and ``root_mean_variance`` come from the delta method and do not assume
    normal estimates.

    Examples
    --------
    >>> from functools import partial
    >>> import pandas as pd
    >>> from wsurv.simulation import run, simulate, summarize
    >>> def share(data):
    ...     treated = data["treatment"]
    ...     return pd.DataFrame({"estimate": treated.mean(), "se": treated.sem()}, ["treated"])
    >>> rows = run({"share": share}, partial(simulate, 100), runs=50)
    >>> summary = summarize(rows, {"treated": 0.5})
    >>> summary.loc[("share", "treated"), ["runs", "failures", "mean_se"]].round(2).tolist()
    [50.0, 0.0, 0.05]
    """
    rows = checked_rows("rows", rows)
    if not np.isclose(alpha := read_alpha(alpha), _STORED_ALPHA):
        rows = _with_wald_limits(rows, alpha)
    if isinstance(truth, str):
        truth = true_values(truth, range(LAST_TIME + 1))
    if not isinstance(truth, pd.Series | Mapping):
        message = "truth must be 'C1', 'C2', or a Series or mapping of values by target."
        raise DataError(message).coded("bad_option")
    if isinstance(truth, pd.Series) and not truth.index.is_unique:
        raise DataError("truth holds several values for one target.").coded("bad_option")
    known = dict(truth.items())

    lines = []
    for estimator, own in rows.groupby("estimator", sort=False):
        runs = len(own.drop_duplicates(["seed", "run"]))
        warned = len(own.dropna(subset="warning").drop_duplicates(["seed", "run"]))
        shared = {"estimator": estimator, "runs": runs, "warned": warned}
        if own["target"].isna().all():
            lines.append(shared | {"failures": runs, "coverage": 0.0, "coverage_mcse": 0.0})
        for target, cell in own.groupby("target", sort=False):
            is_test = cell["estimate"].isna().all() and cell["pvalue"].notna().any()
            value = None if is_test else _look_up(known, estimator, target)
            lines.append(
                shared | {"target": target, "truth": value} | _line(cell, value, runs, alpha)
            )
    index = ["estimator", "target"]
    return pd.DataFrame(lines, columns=index + _COLUMNS).astype({"truth": float}).set_index(index)


def _with_wald_limits(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    def limits(level: float) -> pd.DataFrame:
        reach = -ndtri(level / 2) * rows["se"]
        return rows.assign(lower=rows["estimate"] - reach, upper=rows["estimate"] + reach)

    same = np.isclose(rows[NUMBERS], limits(_STORED_ALPHA)[NUMBERS], equal_nan=True).all(axis=1)
    if not same.all():
        note = Note(
            "limits_replaced",
            "The limits of {names:list} are not estimate +- z se, but are replaced by those.",
            "To judge an estimator's own limits at this level, let it return them as lower and "
            "upper, and leave out alpha=.",
            names=list(rows["estimator"][~same].unique()),
        )
        warn(note)
    return limits(alpha)


def _look_up(known: Mapping[Any, float], estimator: str, target: str) -> float:
    for key in ((estimator, target), target):
        if key in known:
            return float(known[key])
    raise DataError(
        f"truth has no value for target {target!r} of estimator {estimator!r}."
        f"{suggestion(target, known)} Give NaN if there is none."
    ).coded("bad_option")


def _line(cell: pd.DataFrame, truth: float | None, runs: int, alpha: float) -> dict[str, float]:
    """Measure one estimator on one target; `truth` is None for a test."""
    estimate, se, lower, upper, pvalue = cell[NUMBERS].to_numpy().T
    measures = {}
    answered = np.ones(len(cell), dtype=bool)
    if truth is not None:
        finite = np.isfinite(estimate)
        answered = finite & ~np.isnan(lower) & ~np.isnan(upper)
        errors = se[finite & ~np.isnan(se)]
        # An unbounded interval makes a mean infinite and its error undefined.
        with np.errstate(invalid="ignore"):
            measures["bias"] = _mean(estimate[finite] - truth)
            measures["sd"] = _sd(estimate[finite])
            measures["mean_se"] = _mean(errors)
            measures["root_mean_variance"] = _root(_mean(errors**2))
            measures["length"] = _mean((upper - lower)[answered])
        if not np.isnan(truth):
            measures["coverage"] = _share(answered & (lower <= truth) & (truth <= upper), runs)
    if not np.isnan(pvalue).all():
        answered &= ~np.isnan(pvalue)
        measures["rejection"] = _share(pvalue < alpha, runs)
    line: dict[str, float] = {"failures": runs - int(answered.sum())}
    for name, (value, error) in measures.items():
        line |= {name: value, f"{name}_mcse": error}
    return line


def _mean(values: Floats) -> Performance:
    size = len(values)
    return (
        float(values.mean()) if size else np.nan,
        float(values.std(ddof=1) / np.sqrt(size)) if size > 1 else np.nan,
    )


def _sd(values: Floats) -> Performance:
    size = len(values)
    if size < 2:
        return np.nan, np.nan
    return _root(_mean((values - values.mean()) ** 2 * size / (size - 1)))


def _root(square: Performance) -> Performance:
    value, error = square
    return value**0.5, error / (2 * value**0.5) if value else error


def _share(hits: Bools, runs: int) -> Performance:
    share = int(hits.sum()) / runs
    return share, (share * (1 - share) / runs) ** 0.5
