"""Several fits side by side."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from wsurv.core.options import choose
from wsurv.exceptions import DataError
from wsurv.inference.intervals import wald
from wsurv.inference.quantities import Quantity
from wsurv.inference.wording import time_label
from wsurv.rendering import figures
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
    results: Fits, times: ArrayLike | None = None, alpha: float = 0.05, *, scale: str | None = None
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

    Returns
    -------
    DataFrame
        The columns are ``estimate``, ``se``, ``lower`` and ``upper``, each with a column per
        fit. For hazard ratios there is a row per outcome, and with several arms per arm. For
        survival there is a row per arm and time, and for incidence also per cause. The heading
        of the columns names the scale.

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
    long = _stacked(results, times, alpha)
    headings = _THETA_SCALES if "outcome" in long.index.names else _CURVE_SCALES
    if "cause" in long.index.names:
        headings = {"risk": "incidence"}
    scale = choose("scale", next(iter(headings)) if scale is None else scale, headings)
    if scale == "ratio":
        long = wald.exponentiated(long)
    elif scale == "risk" and "cause" not in long.index.names:
        long = wald.flipped(long)
    rows = long.index.droplevel("fit").unique()
    fits = long.index.unique("fit")
    wide = {
        (name, fit): long[name].xs(fit, level="fit").reindex(rows)
        for name in _STATISTICS
        for fit in fits
    }
    return pd.DataFrame(wide, rows).rename_axis(columns=[headings[scale], "fit"])


def plot_comparison(results: Fits, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """Draw a forest plot of several hazard ratios.

    Parameters
    ----------
    results, alpha
        As in `compare`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    results = list(results) if isinstance(results, Iterator) else results
    table = _stacked(results, None, alpha)
    if "outcome" not in table.index.names:
        raise DataError("This plot is for hazard ratios. For curves: plot_standardized_difference.")
    several = len(table.index.unique("outcome")) > 1
    fits, outcomes = (table.index.get_level_values(name) for name in ("fit", "outcome"))
    labels = [f"{x}: {fit}" if several else fit for fit, x in zip(fits, outcomes, strict=True)]
    if "arm" in table.index.names:
        table = table.reset_index("arm")
    first = _comparable(list(results.values() if isinstance(results, Mapping) else results))[0]
    return plot_hazard_ratios(table.set_axis(labels), first.records[0].sample, alpha, ax)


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
        raise DataError("a and b must be results of survival curves. For theta, use compare.")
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
        )
    arms = list(dict.fromkeys(fit.records[0].sample.unlabelled.levels for fit in fits))
    if len(arms) > 1:
        raise DataError(
            f"The fits have different arms, reference first: {arms}. Match treated= or reference=."
        )
    return share_labels(fits)


def _names(fits: list[Any], outcomes: list[str]) -> list[str]:
    """Name fits by method, adding what tells apart those of one outcome."""
    names = [fit.method for fit in fits]
    details = [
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


def _stacked(results: Fits, times: ArrayLike | None, alpha: float) -> pd.DataFrame:
    """Return one long table whose index starts with the name of the fit."""
    if not isinstance(results, Iterable):
        raise DataError("results must be a list or dict of fitted results.")
    fits = _comparable(list(results.values() if isinstance(results, Mapping) else results))
    if isinstance(fits[0], HazardRatioResults):
        if times is not None:
            raise DataError("times= applies to survival curves, not to hazard ratios.")
        outcomes = [fit.records[0].sample.outcome_name for fit in fits]
        tables = []
        for fit, outcome in zip(fits, outcomes, strict=True):
            quantity = Quantity.hazard_ratio(sample := fit.records[0].sample)
            parts, keys = fit.estimates(quantity)[0].columns(alpha, log=True), quantity.keys(sample)
            table = wald.stacked(parts, keys, {}).assign(outcome=outcome)
            tables.append(table.set_index(["outcome", *keys]))
    else:
        times, outcomes = fits[0].read_times(None) if times is None else times, [""] * len(fits)
        if isinstance(fits[0], SurvivalCurvesResults):
            tables = [fit.survival(times, alpha=alpha).set_index(["arm", "time"]) for fit in fits]
        else:
            keyed = ["arm", "cause", "time"]
            tables = [fit.incidence(times, alpha=alpha).set_index(keyed) for fit in fits]
        tables = [table[~table.index.duplicated()] for table in tables]
    names = list(map(str, results)) if isinstance(results, Mapping) else _names(fits, outcomes)
    fit_names = np.repeat(names, [len(table) for table in tables])
    long = pd.concat(tables)[_STATISTICS].assign(fit=fit_names).set_index("fit", append=True)
    return long.reorder_levels(["fit", *tables[0].index.names])
