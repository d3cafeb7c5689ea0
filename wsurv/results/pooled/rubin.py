"""Rubin's rules for the rows of a table. Arrays here have the imputation as first axis.

With few events a fit's limits are not its estimate plus and minus some standard errors. So each
limit is pooled with the standard error that it implies. For Wald limits that is the fit's own, and
the result is exactly Rubin's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from wsurv._typing import Floats
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.results.intervals.inference import Columns

_LIMITS = ("estimate", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Rubin:
    """The mean of several estimates, with its variance within and between the imputations."""

    estimate: Floats
    within: Floats
    between: Floats
    imputations: int
    complete_df: Floats | float = np.inf

    @classmethod
    def of(
        cls, estimates: Floats, variances: Floats, complete_df: Floats | float = np.inf
    ) -> "Rubin":
        with np.errstate(invalid="ignore"):
            # Taken from the first, equal estimates have a variance of exactly 0.
            between = (estimates - estimates[0]).var(axis=0, ddof=1)
            mean = estimates.mean(axis=0)
        return cls(mean, variances.mean(axis=0), between, len(estimates), complete_df)

    @property
    def added(self) -> Floats:
        """The variance that is due to the missing values."""
        return (1 + 1 / self.imputations) * self.between

    @property
    def se(self) -> Floats:
        return np.sqrt(self.within + self.added)

    @property
    def share(self) -> Floats:
        """The share of the total variance that is `added`."""
        return self.added / np.where(self.added == 0, 1.0, self.within + self.added)

    @property
    def df(self) -> Floats:
        """Barnard and Rubin's degrees of freedom, and at least 1."""
        observed = observed_df(self.complete_df, self.share)
        with np.errstate(divide="ignore"):
            return np.maximum(1 / (self.share**2 / (self.imputations - 1) + 1 / observed), 1)

    @property
    def fmi(self) -> Floats:
        """The fraction of missing information."""
        return self.share + (1 - self.share) * 2 / (self.df + 3)

    def reach(self, alpha: float) -> Floats:
        """Return the distance from the estimate to a limit."""
        return critical(self.df, alpha) * self.se

    @property
    def pvalue(self) -> Floats:
        """The two-sided p-value of 0."""
        below = -np.abs(self.estimate) / np.where(self.se > 0, self.se, np.nan)
        return 2 * np.where(self.df == np.inf, ndtr(below), stdtr(self.df, below))


def observed_df(complete_df: Floats | float, share: Floats | float) -> Floats:
    """Return what is left of the complete data's degrees of freedom when `share` is missing."""
    kept = np.maximum(1 - share, 1e-12)
    return np.asarray(complete_df * (1 - 2 / (complete_df + 3)) * kept)


def critical(df: Floats, alpha: float) -> Floats:
    return np.where(df == np.inf, ndtri(1 - alpha / 2), stdtrit(df, 1 - alpha / 2))


@dataclass(frozen=True, eq=False)
class Answers:
    """What the fits answer for the same rows, and each answer's t reference."""

    columns: Columns
    df: Floats
    scale: Floats
    alpha: float

    @classmethod
    def of(
        cls, tables: Sequence[pd.DataFrame], references: Sequence[Sequence[Reference]], alpha: float
    ) -> "Answers":
        """Each fit has a reference for each of some equally long runs of rows."""
        names = [name for name in (*_LIMITS, "se", "pvalue") if name in tables[0]]
        columns = {name: np.array([x[name].to_numpy(float) for x in tables]) for name in names}
        runs = np.array([[(x.df, x.scale) for x in own] for own in references])
        rows = runs.repeat(len(tables[0]) // runs.shape[1], axis=1)
        return cls(columns, rows[..., 0], rows[..., 1], alpha)

    def moved(self, to: Callable[[Floats], Floats]) -> "Answers":
        """Carry the estimates and limits, but not ``se``, to the scale of an increasing `to`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = {name: to(self.columns[name]) for name in _LIMITS}
        return Answers(self.columns | changes, self.df, self.scale, self.alpha)

    def rubin(self, se: Floats | None = None) -> Rubin:
        """Pool with `se`, by default the fits' standard errors as widened for few clusters."""
        se = self.columns["se"] * self.scale if se is None else se
        return Rubin.of(self.columns["estimate"], se**2, self.df.mean(axis=0))

    def implied_se(self, limit: str) -> Floats:
        with np.errstate(invalid="ignore"):
            distance = np.abs(self.columns[limit] - self.columns["estimate"])
        return distance / critical(self.df, self.alpha)

    def limits(self) -> Columns:
        below, above = (self.rubin(self.implied_se(limit)) for limit in ("lower", "upper"))
        estimate = below.estimate
        lower, upper = estimate - below.reach(self.alpha), estimate + above.reach(self.alpha)
        return {"estimate": estimate, "lower": lower, "upper": upper}

    def pvalue(self) -> Floats:
        """Test for 0. With few events, the fits' own tests are pooled as normal deviates."""
        se = self.columns["se"] * self.scale
        is_wald = [np.isclose(self.implied_se(x), se, 1e-6, 0) for x in ("lower", "upper")]
        sizes = -ndtri(np.maximum(self.columns["pvalue"], 1e-300) / 2)
        deviates = np.sign(np.nan_to_num(self.columns["estimate"])) * sizes
        few = Rubin.of(deviates, np.ones_like(deviates))
        wald = np.all(is_wald, axis=(0, 1)) & ~np.isnan(few.estimate)
        return np.where(wald, self.rubin().pvalue, few.pvalue)


def plain(answers: Answers) -> Columns:
    """Pool on the scale that the answers have."""
    pooled = answers.limits() | {"se": answers.rubin(answers.columns["se"]).se}
    return pooled | {"pvalue": answers.pvalue()} if "pvalue" in answers.columns else pooled


def log_ratios(answers: Answers) -> Columns:
    """Pool log ratios, which are infinite if one arm has no events and NaN if neither has."""
    pooled, given = plain(answers), answers.columns
    infinite, unknown = (is_(given["estimate"]).any(axis=0) for is_ in (np.isinf, np.isnan))
    if infinite.any():
        # r / (1 + r) stays finite.
        shares = answers.moved(expit).limits()
        for name, share in shares.items():
            pooled[name] = np.where(infinite, logit(np.clip(share, 0, 1)), pooled[name])
    for name, widest in (("lower", np.min), ("upper", np.max)):
        pooled[name] = np.where(unknown, widest(given[name], axis=0), pooled[name])
    return pooled


def ratios(answers: Answers) -> Columns:
    """Pool ratios on the log scale, which their ``se`` is on already."""
    logs = log_ratios(answers.moved(np.log))
    with np.errstate(over="ignore"):
        return logs | {name: np.exp(logs[name]) for name in _LIMITS}


# The scales of survival, each with its inverse.
_TRANSFORMS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "loglog": (lambda x: -np.log(-np.log(x)), lambda x: np.exp(-np.exp(-x))),
    "log": (np.log, np.exp),
}


def probabilities(answers: Answers, transform: str) -> Columns:
    """Pool survival on the scale of `transform`, or plainly in rows that reach its ends."""
    pooled, given = plain(answers), answers.columns
    if transform in _TRANSFORMS:
        to, back = _TRANSFORMS[transform]
        moved = answers.moved(to)
        inside = np.isfinite([moved.columns[name] for name in _LIMITS]).all(axis=(0, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for name, values in moved.limits().items():
                pooled[name] = np.where(inside, back(values), pooled[name])
    # Pooling alone takes no limit out of [0, 1].
    pooled["lower"] = np.maximum(pooled["lower"], np.minimum(given["lower"].min(axis=0), 0))
    pooled["upper"] = np.minimum(pooled["upper"], np.maximum(given["upper"].max(axis=0), 1))
    return pooled


def information(answers: Answers) -> Columns:
    """Return the columns of ``missing_information()``."""
    rubin = answers.rubin()
    parts = {name: getattr(rubin, name) for name in ("within", "between", "df", "fmi")}
    return parts | {"mc_error": np.sqrt(rubin.between / rubin.imputations)}
