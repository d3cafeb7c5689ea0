"""Several fits side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv.core.labels import plain
from wsurv.core.options import choose
from wsurv.exceptions import DataError
from wsurv.inference.intervals import wald
from wsurv.inference.intervals.pairs import Pairs
from wsurv.inference.quantities import Quantity
from wsurv.inference.wording import confidence, time_label, when
from wsurv.rendering import figures
from wsurv.results.compatibility import emulation_of
from wsurv.results.curves.base import CurveResults
from wsurv.results.curves.incidence import CumulativeIncidenceResults
from wsurv.results.curves.survival import SurvivalCurvesResults
from wsurv.results.hazard_ratio import HazardRatioResults, plot_hazard_ratios
from wsurv.results.labels import arm_style, share_labels

Fits = Mapping[Hashable, Any] | Iterable[Any]
_STATISTICS = ["estimate", "se", "lower", "upper"]
# Each scale with its heading, the default first.
_THETA_SCALES = {"log": wald.LOG_HAZARD_RATIO, "ratio": "hazard ratio"}
_CURVE_SCALES = {"survival": "survival", "risk": "risk"}


def compare(
    results: Fits,
    times: ArrayLike | None = None,
    alpha: float = 0.05,
    *,
    scale: str | None = None,
    kind: str | None = None,
) -> pd.DataFrame:
    """Set several fits side by side.

    Parameters
    ----------
    results : list or dict of results
        All hazard ratios, all survival curves or all cumulative incidence, each of one data set
        or pooled. A dict's keys name the fits; otherwise their methods do.
    times : array_like, optional
        For curves. The default is the times of the first fit's summary.
    alpha : float
        0.05 gives 95% intervals.
    scale : str, optional
        For hazard ratios ``"log"``, the default, or ``"ratio"``, which leaves ``se`` on the log
        scale. For survival curves ``"survival"``, the default, or ``"risk"``.
    kind : str, optional
        For curves: compare the arms, as in ``contrast``, in place of giving each arm's own value.
        Examples are ``"risk_ratio"`` and ``"rmst_difference"``. It takes no `scale`.

    Returns
    -------
    DataFrame
        The columns are ``estimate``, ``se``, ``lower`` and ``upper``, each with a column per
        fit. For hazard ratios there is a row per outcome, and with several arms per arm. For
        survival there is a row per arm and time, and for incidence also per cause. With `kind`,
        two arms share one row. The heading of the columns names the scale.

    Examples
    --------
    >>> import wsurv
    >>> model = wsurv.HazardRatio.from_formula(
    ...     "Surv(months, death) ~ qsmk", wsurv.datasets.load_nhefs(), confounders="age + sex"
    ... )
    >>> table = wsurv.compare([model.fit(method) for method in ("unweighted", "ml", "cal_lin")])
    >>> list(table["se"])
    ['unweighted', 'ml', 'cal_lin']
    """
    fits, names = _named(results)
    long = _stacked(fits, names, times, kind, alpha)
    headings = _THETA_SCALES if isinstance(fits[0], HazardRatioResults) else _CURVE_SCALES
    if isinstance(fits[0], CumulativeIncidenceResults):
        headings = {"risk": "incidence"}
    if kind is not None:
        if scale is not None:
            message = f"kind={kind!r} has its own scale. Leave out scale={scale!r}."
            raise DataError(message).coded("scale_with_kind")
        headings = {kind: _contrasts(fits[0], times, kind)[0].name(fits[0].records[0].sample)}
    scale = choose("scale", next(iter(headings)) if scale is None else scale, headings)
    if scale == "ratio":
        long = wald.exponentiated(long)
    elif scale == "risk" and isinstance(fits[0], SurvivalCurvesResults):
        long = wald.flipped(long)
    rows = long.index.droplevel("fit").unique()
    wide = {
        (name, fit): long[name].xs(fit, level="fit").reindex(rows)
        for name in _STATISTICS
        for fit in names
    }
    return pd.DataFrame(wide, rows).rename_axis(columns=[headings[scale], "fit"])


def plot_comparison(
    results: Fits,
    alpha: float = 0.05,
    *,
    times: ArrayLike | None = None,
    kind: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw a forest plot of several hazard ratios, or of one `kind` of contrast of curves.

    Parameters
    ----------
    results, alpha, times, kind
        As in `compare`. Curves need a `kind`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    fits, names = _named(results)
    sample = fits[0].records[0].sample
    if kind is None and isinstance(fits[0], CurveResults):
        raise DataError(
            'This plot is for hazard ratios, unless you name a contrast such as kind="risk_ratio". '
            "For whole curves, use plot_standardized_difference."
        ).coded("kind_needed")
    table = _stacked(fits, names, times, kind, alpha).reset_index()
    # A row is named by its fit, after whatever else differs between the rows.
    words: dict[str, Any] = {
        "outcome": str,
        "cause": lambda x: x if isinstance(x, str) else f"Cause {plain(x)}",
        "time": lambda x: when(x, sample.unit),
    }
    varying = [key for key in words if key in table and table[key].nunique() > 1]
    if kind is not None and varying:
        table = _grouped(table, varying)
    labels = [
        ": ".join([*(words[key](row[key]) for key in varying), row["fit"]])
        for row in table.to_dict("records")
    ]
    table = table.set_axis(labels)
    if kind is None:
        return plot_hazard_ratios(table, sample, alpha, ax)
    quantity = _contrasts(fits[0], times, kind)[0]
    time = None if "time" in varying else table["time"].iloc[0]
    name = quantity.axis_label(quantity.name(sample).capitalize(), time, sample.unit)
    label = f"{name} ({confidence(alpha)} interval)"
    return figures.forest(
        table, value_label=label, log=quantity.is_ratio, ax=ax, **arm_style(sample)
    )


def standardized_difference(
    a: SurvivalCurvesResults, b: SurvivalCurvesResults, times: ArrayLike
) -> pd.DataFrame:
    """Measure the gap between two fits of the same curves in standard errors.

    Parameters
    ----------
    a, b : results of survival curves
    times : array_like

    Returns
    -------
    DataFrame
        For each ``arm`` and ``time``, the ``difference`` in survival, `a` less `b`, and its
        absolute value over each fit's standard error: ``by_se_a`` and ``by_se_b``.

    Notes
    -----
    This is a description, not a test, since two fits of one data set are correlated. The paper
    takes note of values above 1.5.
    """
    a, b = _comparable([a, b])
    if not isinstance(a, SurvivalCurvesResults):
        message = "a and b must be results of survival curves. For theta, use compare."
        raise DataError(message).coded("bad_option")
    first, second = a.survival(times), b.survival(times)
    difference = first["estimate"] - second["estimate"]
    scaled = {
        name: difference.abs() / table["se"].where(table["se"] > 0)
        for name, table in {"by_se_a": first, "by_se_b": second}.items()
    }
    return first[["arm", "time"]].assign(difference=difference, **scaled)


def plot_standardized_difference(
    a: SurvivalCurvesResults, b: SurvivalCurvesResults, times: ArrayLike, *, ax: Any = None
) -> Any:
    """Draw `standardized_difference` over time.

    Parameters
    ----------
    a, b, times
        As in `standardized_difference`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    table, sample = standardized_difference(a, b, times), _comparable([a, b])[0].records[0].sample
    style = arm_style(sample)
    first, second = _names([a, b], ["", ""])
    return figures.standardized_difference(
        table,
        names=(first, second),
        treatment_name=style["treatment_name"],
        time_label=time_label(sample.unit),
        colors=style["colors"],
        ax=ax,
    )


def _comparable(fits: list[Any]) -> list[Any]:
    kinds = (HazardRatioResults, SurvivalCurvesResults, CumulativeIncidenceResults)
    if not fits or not any(all(isinstance(fit, kind) for fit in fits) for kind in kinds):
        raise DataError(
            "Pass fitted results that are all hazard ratios, all survival curves or all cumulative "
            "incidence."
        ).coded("bad_option")
    arms = list(dict.fromkeys(fit.records[0].sample.unlabelled.levels for fit in fits))
    if len(arms) > 1:
        raise DataError(
            f"The fits have different arms, reference first: {arms}. Match treated= or reference=."
        ).coded("different_analyses")
    return share_labels(fits)


def _names(fits: list[Any], outcomes: list[str]) -> list[str]:
    """Name fits by method, adding what tells apart those of one outcome."""
    names = [fit.method for fit in fits]
    details = [
        [emulation_of(fit.records[0].sample) or "no target trial" for fit in fits],
        [fit.estimand for fit in fits],
        [fit.cov_type for fit in fits],
        ["pooled" if len(fit.records) > 1 else "one data set" for fit in fits],
        range(1, len(fits) + 1),
    ]
    for detail in details:
        keys = list(zip(outcomes, names, strict=True))
        kinds = Counter(key for key, _ in set(zip(keys, detail, strict=True)))
        pairs = zip(keys, detail, strict=True)
        names = [f"{key[1]}, {value}" if kinds[key] > 1 else key[1] for key, value in pairs]
    return names


def _named(results: Fits) -> tuple[list[Any], list[str]]:
    """Return the checked fits, and their names."""
    if not isinstance(results, Iterable):
        raise DataError("results must be a list or dict of fitted results.").coded("bad_option")
    if isinstance(results, Mapping):
        return _comparable(list(results.values())), list(map(str, results))
    fits = _comparable(list(results))
    return fits, _names(fits, list(map(_outcome, fits)))


def _outcome(fit: Any) -> str:
    """Name the outcome of a hazard ratio, which has a row of its own. Curves share their rows."""
    return fit.records[0].sample.outcome_name if isinstance(fit, HazardRatioResults) else ""


def _contrasts(fit: CurveResults, times: ArrayLike | None, kind: str) -> list[Quantity]:
    """Read ``kind=``, for each cause if there are causes."""
    sample, read = fit.records[0].sample, pd.unique(fit.read_times(times))
    causes: list[int | None] = [*range(1, len(sample.causes) + 1)] or [None]
    return [Quantity.of_kind(kind, read, x, Pairs.of(sample), periods=False) for x in causes]


def _grouped(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Bring together the rows that agree in `keys`, in the order in which they first appear."""
    return table.take(
        np.argsort(table.groupby(keys, sort=False).ngroup().to_numpy(), kind="stable")
    )


def _table_of_curves(fit: Any, times: ArrayLike, kind: str | None, alpha: float) -> pd.DataFrame:
    by_cause = isinstance(fit, CumulativeIncidenceResults)
    if kind is None:
        table = (fit.incidence if by_cause else fit.survival)(times, alpha=alpha)
    else:
        parts = [fit.table_of(quantity, alpha) for quantity in _contrasts(fit, times, kind)]
        table = pd.concat(parts, keys=fit.causes, names=["cause"]) if by_cause else parts[0]
        table = (_grouped(table, ["arm"]) if "arm" in table else table).reset_index()
    table = table.set_index([key for key in ("arm", "cause", "time") if key in table])
    return table[~table.index.duplicated()]


def _stacked(
    fits: list[Any], names: list[str], times: ArrayLike | None, kind: str | None, alpha: float
) -> pd.DataFrame:
    """Return one long table whose index starts with the name of the fit."""
    if isinstance(fits[0], HazardRatioResults):
        if times is not None or kind is not None:
            option = "kind" if times is None else "times"
            message = f"{option}= applies to survival curves, not to hazard ratios."
            raise DataError(message).coded("option_for_curves", option=option)
        tables = []
        for fit in fits:
            quantity = Quantity.hazard_ratio(sample := fit.records[0].sample)
            parts, keys = fit.estimates(quantity)[0].columns(alpha, log=True), quantity.keys(sample)
            table = wald.stacked(parts, keys, {}).assign(outcome=_outcome(fit))
            tables.append(table.set_index(["outcome", *keys]))
    else:
        times = fits[0].read_times(None) if times is None else times
        tables = [_table_of_curves(fit, times, kind, alpha) for fit in fits]
    fit_names = np.repeat(names, [len(table) for table in tables])
    long = pd.concat(tables)[_STATISTICS].assign(fit=fit_names).set_index("fit", append=True)
    return long.reorder_levels(["fit", *tables[0].index.names])
