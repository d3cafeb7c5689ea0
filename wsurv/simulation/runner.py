"""Apply estimators to many simulated data sets."""

from __future__ import annotations

import contextlib
import contextvars
import copy
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from wsurv._parallel import run_tasks
from wsurv.core.options import count, suggests_keywords
from wsurv.exceptions import DataError, WsurvError, WsurvWarning

Analyses: TypeAlias = Mapping[str, Callable[[Any], pd.DataFrame]]
Row: TypeAlias = tuple[Any, ...]

_Z = ndtri(0.975)
NUMBERS = ["estimate", "se", "lower", "upper", "pvalue"]
DTYPES = {
    "run": "int64",
    "estimator": "string",
    "target": "string",
    **dict.fromkeys(NUMBERS, "float64"),
    "warning": "string",
    "error": "string",
    "seed": "int64",
}

_messages: contextvars.ContextVar[list[str]] = contextvars.ContextVar("messages")
_lock = threading.Lock()
_hook = contextlib.ExitStack()
_listeners = 0
_ANY_MESSAGE = "(?#wsurv simulation)"


@suggests_keywords
def run(
    analyse: Analyses,
    generate: Callable[..., Any],
    runs: int,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    resume: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Run a Monte Carlo study: every estimator on each of `runs` data sets.

    Parameters
    ----------
    analyse : mapping of str to callable
        For each estimator's name, a function of the data. It returns a DataFrame indexed by
        the names of its targets, with the columns ``estimate`` and ``se``. It may add ``lower``
        and ``upper`` for a 95% interval other than ``estimate +- 1.96 se``, and ``pvalue``. A
        test returns ``pvalue`` alone. Each function gets its own copy of the data.
    generate : callable
        ``generate(rng=generator)`` makes one data set.
    runs : int
        Number of data sets.
    seed : int
        Run ``i`` draws from ``default_rng(SeedSequence(seed, spawn_key=[i]))``, whatever the
        number of runs, the number of workers or the backend.
    n_jobs : int, optional
        Number of workers on the active joblib backend.
    progress : bool, optional
        Whether to show a bar. By default it appears in a terminal or a notebook.
    resume : DataFrame, optional
        Rows from an earlier call with the same `generate` and `seed`. All of them are kept, and
        only the missing pairs of run and estimator are computed. Another seed is refused;
        another `generate` cannot be detected.

    Returns
    -------
    DataFrame
        A row for each ``run``, ``estimator`` and ``target``, with ``estimate``, ``se``,
        ``lower``, ``upper``, ``pvalue``, ``warning``, ``error`` and ``seed``. ``warning`` is the
        text of any `WsurvWarning`. An estimator that raises a `WsurvError` gets one row with
        no target and the text in ``error``. Any other exception stops the study.

    See Also
    --------
    summarize : Bias, coverage and the like, from these rows.

    Notes
    -----
    An interrupted call returns nothing, so run a long study in slices and save each::

        rows = pd.read_csv(path) if path.exists() else None
        for runs in range(100, 2001, 100):
            rows = run(analyse, generate, runs, resume=rows)
            rows.to_csv(path, index=False)

    Examples
    --------
    >>> from functools import partial
    >>> import pandas as pd
    >>> from wsurv.simulation import run, simulate
    >>> def share(data):
    ...     treated = data["treatment"]
    ...     return pd.DataFrame({"estimate": treated.mean(), "se": treated.sem()}, ["treated"])
    >>> rows = run({"share": share}, partial(simulate, 200), runs=3)
    >>> run({"share": share}, partial(simulate, 200), runs=5, resume=rows)["run"].tolist()
    [0, 1, 2, 3, 4]
    """
    _check_functions(analyse, generate)
    runs, seed = count("runs", runs, 1), count("seed", seed, 0)
    if seed >= 2**63:
        raise DataError(f"seed={seed} must be below 2**63.").coded("bad_option")
    earlier = [] if resume is None else _earlier_rows(resume, seed)
    done = {row[:2] for row in earlier}
    missing = {
        i: {name: f for name, f in analyse.items() if (i, name) not in done} for i in range(runs)
    }
    answers = run_tasks(
        functools.partial(_one_run, generate, seed),
        [(i, estimators) for i, estimators in missing.items() if estimators],
        label="Simulating",
        n_jobs=n_jobs,
        progress=progress,
    )
    rows = earlier + [row for answer in answers for row in answer]
    place = {name: position for position, name in enumerate(analyse)}
    rows.sort(key=lambda row: (row[0], place.get(row[1], -1)))
    return pd.DataFrame(rows, columns=list(DTYPES)).astype(DTYPES)


def _check_functions(analyse: Analyses, generate: Callable[..., Any]) -> None:
    if not (
        isinstance(analyse, Mapping)
        and analyse
        and all(isinstance(name, str) and name and callable(f) for name, f in analyse.items())
    ):
        message = "analyse must map names to functions of the data, as in {'name': f}."
        raise DataError(message).coded("bad_option")
    if not callable(generate):
        message = "generate must be a function that takes rng=, such as partial(simulate, 1000)."
        raise DataError(message).coded("bad_option")


def _earlier_rows(resume: pd.DataFrame, seed: int) -> list[Row]:
    rows = checked_rows("resume", resume)
    if others := sorted(set(rows["seed"]) - {seed}):
        message = f"resume holds rows made with seed={others[0]}, not with seed={seed}."
        raise DataError(message).coded("bad_option")
    return list(rows.itertuples(index=False, name=None))


def _one_run(generate: Callable[..., Any], seed: int, task: tuple[int, Analyses]) -> list[Row]:
    """Make one data set, and return the rows of the estimators in `task`."""
    number, analyse = task
    data = generate(rng=np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[number])))
    rows: list[Row] = []
    for name in analyse:
        failure = None
        with _captured_warnings() as messages:
            try:
                table = analyse[name](copy.deepcopy(data))
            except WsurvError as error:
                failure = f"{type(error).__name__}: {error}"
            except Exception as error:
                error.add_note(f"Raised by estimator {name!r} in run {number}, seed={seed}.")
                raise
        results = [(None, *[np.nan] * len(NUMBERS))] if failure else _results(name, table)
        warning = " | ".join(dict.fromkeys(messages)) or None
        rows += [(number, name, *result, warning, failure, seed) for result in results]
    return rows


def _results(name: str, table: pd.DataFrame) -> list[Row]:
    """Return the target and the numbers in each row of an estimator's table."""
    if not isinstance(table, pd.DataFrame):
        message = f"Estimator {name!r} must return a DataFrame, not {type(table).__name__}."
        raise DataError(message).coded("bad_runs")
    targets = table.index.tolist()
    if not (targets and table.index.is_unique and all(isinstance(t, str) and t for t in targets)):
        raise DataError(
            f"Estimator {name!r} must index its table by distinct names of targets, such as "
            f"'theta'; it gave {targets[:5]}."
        ).coded("bad_runs")
    given = set(table.columns) & set(NUMBERS)
    interval = given & {"lower", "upper"}
    if given != {"pvalue"} and not (given >= {"estimate", "se"} and len(interval) != 1):
        raise DataError(
            f"Estimator {name!r} must return the columns estimate and se, with both or neither "
            f"of lower and upper, or pvalue alone; it gave {table.columns.tolist()}."
        ).coded("bad_runs")
    columns = {column: np.full(len(table), np.nan) for column in NUMBERS}
    columns |= {column: table[column].to_numpy(float, na_value=np.nan) for column in given}
    if not interval:
        with np.errstate(invalid="ignore"):
            columns["lower"] = columns["estimate"] - _Z * columns["se"]
            columns["upper"] = columns["estimate"] + _Z * columns["se"]
    return list(zip(targets, *(values.tolist() for values in columns.values()), strict=True))


def checked_rows(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the argument `name` with the columns and types of `run`, which CSV files lose."""
    if not isinstance(rows, pd.DataFrame):
        message = f"{name} must be a DataFrame from run(), not a {type(rows).__name__}."
        raise DataError(message).coded("bad_runs")
    if absent := [column for column in DTYPES if column not in rows]:
        message = f"{name} lacks columns that run() returns: {', '.join(absent)}."
        raise DataError(message).coded("bad_runs")
    labels = [*rows["estimator"].unique(), *rows["target"].dropna().unique()]
    if not all(isinstance(label, str) for label in labels):
        raise DataError(
            f"The estimators and targets in {name} must be text. If they look like numbers or "
            "missing values, read the file with dtype={'estimator': str, 'target': str}, "
            "keep_default_na=False and na_values=''."
        ).coded("bad_runs")
    try:
        rows = rows[list(DTYPES)].astype(DTYPES)
    except (TypeError, ValueError) as error:
        message = f"{name} holds values that run() does not return: {error}"
        raise DataError(message).coded("bad_runs") from None
    if rows.duplicated(["seed", "run", "estimator", "target"]).any():
        message = f"{name} holds the same run, estimator and target twice. Keep each study apart."
        raise DataError(message).coded("bad_runs")
    return rows.reset_index(drop=True)


@contextlib.contextmanager
def _captured_warnings() -> Iterator[list[str]]:
    """Yield a list that receives the text of each `WsurvWarning`; other warnings pass.

    `warnings.catch_warnings` changes state that all threads share, so two runs on a threaded
    backend would capture each other's warnings. Here the threads share one hook, which the first to
    arrive installs and the last to leave removes. It removes only its own filter, since restoring a
    saved list of filters could bring back one that another thread had set only briefly.
    """
    global _listeners
    messages: list[str] = []
    with _lock:
        if not _listeners:
            _install_hook()
        _listeners += 1
    token = _messages.set(messages)
    try:
        yield messages
    finally:
        _messages.reset(token)
        with _lock:
            _listeners -= 1
            if not _listeners:
                _hook.close()


def _install_hook() -> None:
    show = warnings.showwarning

    def route(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        messages = _messages.get(None)
        if messages is not None and issubclass(category, WsurvWarning):
            messages.append(str(message))
        else:
            show(message, category, *args, **kwargs)

    # The pattern matches every message, and tells this filter from one of the user's.
    warnings.filterwarnings("always", _ANY_MESSAGE, WsurvWarning)
    warnings.showwarning = route
    _hook.callback(_remove_hook, show)


def _remove_hook(show: Any) -> None:
    warnings.showwarning = show
    filters: Any = warnings.filters
    filters[:] = [x for x in filters if getattr(x[1], "pattern", None) != _ANY_MESSAGE]
