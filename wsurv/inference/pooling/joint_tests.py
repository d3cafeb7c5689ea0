"""Tests pooled over imputations. The test of a single fit is returned as it is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from wsurv._typing import Floats
from wsurv.estimators.few_clusters import StudentT
from wsurv.inference.intervals.wald import ChiSquaredTest
from wsurv.inference.pooling.rubin import observed_df


@dataclass(frozen=True, repr=False)
class PooledTest(ChiSquaredTest):
    """A test over imputations: ``statistic / df`` is referred to F(`df`, `df_denom`)."""

    df_denom: float = np.inf

    @property
    def pvalue(self) -> float:
        if self.df_denom == np.inf:
            return float(chdtrc(self.df, self.statistic))
        return float(fdtrc(self.df, self.df_denom, self.statistic / self.df))

    def __repr__(self) -> str:
        distribution = f"F({self.df}, {self.df_denom:.4g})"
        return (
            f"{self.name}: {distribution} = {self.statistic / self.df:.4g}, p = {self.pvalue:.4g}"
        )


def of_wald_tests(tests: Sequence[ChiSquaredTest]) -> ChiSquaredTest:
    """Pool the tested values if every test carries them, and otherwise the tests' p-values."""
    tested = [test.tested for test in tests if test.tested is not None]
    if len(tests) == 1 or len(tested) < len(tests):
        return of_tests(tests)
    values, covariances, distributions = zip(*tested, strict=True)
    return of_estimates(tests[0].name, np.array(values), np.array(covariances), distributions)


def of_one(name: str, pvalue: float) -> ChiSquaredTest:
    """Express the pooled p-value of one estimate as a chi-squared test with that p-value."""
    return ChiSquaredTest(f"{name}, pooled", float(chdtri(1, max(pvalue, 1e-300))), 1)


def of_estimates(
    name: str, estimates: Floats, covariances: Floats, distributions: Sequence[StudentT]
) -> PooledTest:
    """Test that the mean of `estimates` is 0, by the D1 of Li, Raghunathan and Rubin."""
    (imputations, size), mean = estimates.shape, estimates.mean(axis=0)
    scales = np.array([distribution.scale for distribution in distributions])
    within = (covariances * scales[:, None, None] ** 2).mean(axis=0)
    inverse = np.linalg.pinv(within, rcond=1e-10, hermitian=True)
    rank = round(float(np.trace(inverse @ within)))
    between = np.cov(estimates - estimates[0], rowvar=False).reshape(size, size)
    increase = (1 + 1 / imputations) * np.trace(between @ inverse) / rank
    statistic, spare = mean @ inverse @ mean / (1 + increase), rank * (imputations - 1)
    with np.errstate(divide="ignore", over="ignore"):
        df = 4 + (spare - 4) * (1 + (1 - 2 / spare) / increase) ** 2 if spare > 4 else None
        if df is None:
            df = spare * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2
    complete = float(np.mean([distribution.df for distribution in distributions]))
    if complete != np.inf:
        # With few clusters, scale the statistic as Hotelling's T-squared does for one fit, and
        # reduce the degrees of freedom by Barnard and Rubin's formula.
        left = complete - rank + 1 if complete + 1 > rank else np.nan
        statistic *= left / complete
        df = 1 / (1 / df + 1 / observed_df(left, increase / (1 + increase)))
    return PooledTest(f"{name}, pooled (D1)", float(statistic), rank, df_denom=float(df))


def of_tests(tests: Sequence[ChiSquaredTest]) -> ChiSquaredTest:
    """Combine tests that come without estimates, by the D2 of Li, Meng, Raghunathan and Rubin."""
    imputations, df = len(tests), max(test.df for test in tests)
    if imputations == 1:
        return tests[0]
    # A test with its own distribution counts as the chi-squared that has its p-value.
    statistics = np.array([chdtri(df, x.pvalue) if x.pvalue else x.statistic for x in tests])
    roots = np.sqrt(statistics)
    increase = (1 + 1 / imputations) * np.var(roots - roots[0], ddof=1)
    excess = statistics.mean() - df * increase * (imputations + 1) / (imputations - 1)
    with np.errstate(divide="ignore", over="ignore"):
        df_denom = df ** (-3 / imputations) * (imputations - 1) * (1 + 1 / increase) ** 2
    statistic = float(np.maximum(excess, 0) / (1 + increase))
    return PooledTest(f"{tests[0].name}, pooled (D2)", statistic, df, df_denom=float(df_denom))
