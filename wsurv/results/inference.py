"""Estimates and standard errors to intervals, tests and E-values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from wsurv._typing import Bools, Floats
from wsurv.exceptions import EstimationError, warn
from wsurv.glm.basis import inverse_root
from wsurv.inputs.options import choose, fraction

TRANSFORMS = ("loglog", "log", "plain")


@dataclass(frozen=True)
class ChiSquaredTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The test and its null hypothesis.
    statistic : float
    df : int
    pvalue : float
    """

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: chi2({self.df}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"


def chi_squared(name: str, values: Floats | float, covariance: Floats | float) -> ChiSquaredTest:
    """Test that `values` have mean zero. Values that repeat others add no degree of freedom."""
    values, covariance = np.atleast_1d(values), np.atleast_2d(covariance)
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale[scale == 0] = 1.0
    values, correlation = values / scale, covariance / scale / scale[:, None]
    root = inverse_root(correlation, tolerance=1e-10)
    explained = correlation @ root @ (values @ root)
    if not root.size or not np.allclose(explained, values, rtol=0, atol=1e-3):
        raise EstimationError(
            f"{name}: part of what is tested has a variance of 0. There are no events, a curve "
            "has reached 0, or there are too few events or clusters for that many times."
        )
    return ChiSquaredTest(name, float(np.sum((values @ root) ** 2)), root.shape[1])


def normal_quantile(alpha: float) -> float:
    return float(ndtri(1 - fraction("alpha", alpha) / 2))


def standard_error(variance: Floats) -> Floats:
    """Take the root of a variance that rounding may have left just below 0."""
    return np.sqrt(np.maximum(variance, 0))


def wald_table(estimate: Floats, se: Floats, critical: Floats | float) -> pd.DataFrame:
    """Tabulate a contrast whose null value is 0. Without a variance it has no p-value."""
    z = estimate / np.where(se > 0, se, np.nan)
    limits = {"lower": estimate - critical * se, "upper": estimate + critical * se}
    return pd.DataFrame({"estimate": estimate, "se": se, **limits, "pvalue": 2 * ndtr(-np.abs(z))})


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Carry a table of log ratios over to ratios; `se` stays on the log scale."""
    with np.errstate(over="ignore"):
        return table.assign(
            **{name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
        )


def difference_table(values: Floats, covariance: Floats, critical: Floats | float) -> pd.DataFrame:
    """Tabulate treated less control, from values (arm, m) and their covariance (arm, arm, m)."""
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    return wald_table(values[1] - values[0], standard_error(variance), critical)


def ratio_table(values: Floats, covariance: Floats, critical: float, name: str) -> pd.DataFrame:
    """Tabulate treated over control, with its interval from the log scale."""
    if (values <= 0).any():
        warn(f"Where the {name} of an arm is not positive, the ratio has no interval and is NaN.")
    values = np.where(values > 0, values, np.nan)
    relative = covariance / values / values[:, None]
    return exponentiated(difference_table(np.log(values), relative, critical))


def survival_table(
    estimate: Floats, se: Floats, critical: Floats | float, transform: str, plain: Bools
) -> pd.DataFrame:
    """Tabulate probabilities. Those marked `plain` get that interval, cut at 0 and 1."""
    choose("transform", transform, TRANSFORMS)
    lower, upper = estimate - critical * se, estimate + critical * se
    if transform != "plain":
        lower = np.maximum(lower, np.minimum(estimate, 0))
        upper = np.minimum(upper, np.maximum(estimate, 1))
    inside = ~plain
    value = estimate[inside]
    reach = (critical * se)[inside] / value
    with np.errstate(over="ignore", under="ignore"):
        if transform == "log":
            lower[inside] = value * np.exp(-reach)
            upper[inside] = np.minimum(value * np.exp(reach), 1)
        elif transform == "loglog":
            lower[inside] = value ** np.exp(-reach / np.log(value))
            upper[inside] = value ** np.exp(reach / np.log(value))
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper})


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """Return the E-values of risk ratios and of their limits nearest to 1."""

    def e_value(ratio: pd.Series) -> pd.Series:
        away = np.maximum(ratio, 1 / ratio)
        return away + np.sqrt(away * (away - 1))

    nearest = ratios["lower"].where(ratios["lower"] > 1, ratios["upper"].clip(upper=1))
    columns = {"e_value": e_value(ratios["estimate"]), "e_value_limit": e_value(nearest)}
    return pd.DataFrame({"risk_ratio": ratios["estimate"], **columns})
