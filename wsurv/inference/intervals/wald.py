"""Estimates and standard errors to intervals, tests and E-values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from wsurv._typing import Floats
from wsurv.core.blocks import elementwise
from wsurv.core.notes import Note, warn
from wsurv.core.public import Public
from wsurv.estimators.few_clusters import NORMAL, StudentT
from wsurv.exceptions import EstimationError
from wsurv.glm.algebra import inverse_root

# The columns of a table. Only the finished table becomes a DataFrame, which is slow to build.
Columns: TypeAlias = dict[str, Floats]
Tabular = TypeVar("Tabular", Columns, pd.DataFrame)

TRANSFORMS = ("loglog", "log", "plain")
# The heading of a table whose estimates are left on the log scale.
LOG_HAZARD_RATIO = "log hazard ratio"


@dataclass(frozen=True)
class ChiSquaredTest(Public):
    """The outcome of a test.

    Attributes
    ----------
    name : str
        The test and its null hypothesis.
    statistic : float
    df : int
    pvalue : float
    cluster_pvalue : float, optional
        With few clusters, `pvalue` is this value from a t or F distribution. The statistic stays
        that of large samples.
    """

    name: str
    statistic: float
    df: int
    cluster_pvalue: float | None = None
    # For a Wald test: the values that were tested against 0, their covariance, and the distribution
    # used. Pooling over imputations needs them.
    tested: tuple[Floats, Floats, StudentT] | None = field(
        default=None, compare=False, kw_only=True
    )

    @property
    def pvalue(self) -> float:
        if self.cluster_pvalue is not None:
            return self.cluster_pvalue
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        text = f"{self.name}: chi2({self.df}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"
        return text if self.cluster_pvalue is None else f"{text} (from a t or F distribution)"


def referred(name: str, statistic: float, df: int, distribution: StudentT) -> ChiSquaredTest:
    """Refer a Wald statistic to chi-squared, or with few clusters to Hotelling's T-squared."""
    if distribution.is_normal:
        return ChiSquaredTest(name, statistic, df)
    left = distribution.df - df + 1
    if not left > 0:
        finding = "{name}: there are too few clusters for this test, so its p-value is NaN."
        warn(Note("too_few_clusters_to_test", finding, name=name))
        return ChiSquaredTest(name, statistic, df, np.nan)
    ratio = statistic / distribution.scale**2 * left / (distribution.df * df)
    return ChiSquaredTest(name, statistic, df, float(fdtrc(df, left, ratio)))


def chi_squared(
    name: str, values: Floats | float, covariance: Floats | float, distribution: StudentT = NORMAL
) -> ChiSquaredTest:
    """Test that `values` have mean zero. Values that repeat others add no degree of freedom."""
    values, covariance = np.atleast_1d(values), np.atleast_2d(covariance)
    tested = values, covariance, distribution
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale[scale == 0] = 1.0
    values, correlation = values / scale, covariance / scale / scale[:, None]
    root = inverse_root(correlation, tolerance=1e-10)
    explained = correlation @ root @ (values @ root)
    if not root.size or not np.allclose(explained, values, rtol=0, atol=1e-3):
        if root.size and not distribution.df + 1 > len(values):
            return referred(name, np.nan, len(values), distribution)
        raise EstimationError(
            f"{name}: part of what is tested has a variance of 0. There are no events, a curve "
            "has reached 0, or there are too few events or clusters for that many times."
        ).coded("no_estimate")
    test = referred(name, float(np.sum((values @ root) ** 2)), root.shape[1], distribution)
    return replace(test, tested=tested)


@elementwise
def standard_error(variance: Floats) -> Floats:
    """Take the root of a variance that rounding may have left just below 0."""
    return np.sqrt(np.maximum(variance, 0))


def stacked(
    parts: Sequence[Columns], keys: Mapping[str, Sequence[Hashable]], shared: Mapping[str, Any]
) -> pd.DataFrame:
    """Stack `parts`, after `keys` that name each and any columns that they share."""
    size = [len(next(iter(part.values()))) for part in parts]
    front = {name: pd.Index(list(x), tupleize_cols=False).repeat(size) for name, x in keys.items()}
    front |= {name: np.tile(values, len(parts)) for name, values in shared.items()}
    values = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return pd.DataFrame(front | values, copy=False)


def _with(table: Tabular, changes: Mapping[str, Any]) -> Tabular:
    return {**table, **changes} if isinstance(table, dict) else table.assign(**changes)


def exponentiated(table: Tabular) -> Tabular:
    """Carry a table of log ratios over to ratios; `se` stays on the log scale."""
    with np.errstate(over="ignore"):
        return _with(table, {x: np.exp(table[x]) for x in ("estimate", "lower", "upper")})


def flipped(table: Tabular, total: Floats | float = 1.0) -> Tabular:
    """Turn survival into risk, ``total - survival``. For a difference, `total` is 0."""
    sources = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
    return _with(table, {new: total - table[old] for new, old in sources.items() if new in table})


def e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """Return the E-values of risk ratios and of their limits nearest to 1."""

    def e_value(ratio: pd.Series) -> pd.Series:
        away = np.maximum(ratio, 1 / ratio)
        return away + np.sqrt(away * (away - 1))

    nearest = ratios["lower"].where(ratios["lower"] > 1, ratios["upper"].clip(upper=1))
    columns = {"e_value": e_value(ratios["estimate"]), "e_value_limit": e_value(nearest)}
    return pd.DataFrame({"risk_ratio": ratios["estimate"], **columns})


def keyed_e_values(ratios: pd.DataFrame) -> pd.DataFrame:
    """Return `e_values` after the columns that say which arm and time each is of."""
    return pd.concat([ratios.loc[:, :"time"], e_values(ratios)], axis=1)
