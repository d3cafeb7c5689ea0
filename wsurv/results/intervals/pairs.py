"""Which pairs of arms a table compares, and limits that hold for all of them at once."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtr, ndtri

from wsurv._typing import Floats
from wsurv.core.options import suggestion
from wsurv.core.sample import Cohort
from wsurv.estimators.small_samples.few_clusters import Reference
from wsurv.estimators.weights.weighting import Pair
from wsurv.exceptions import DataError
from wsurv.results.intervals.inference import Columns, stacked
from wsurv.results.intervals.references import References


def arm_code(levels: Sequence[Hashable], level: Any, name: str = "arm") -> int:
    if not isinstance(level, Hashable) or level not in levels:
        raise DataError(
            f"{name}={level!r} is not an arm.{suggestion(level, levels)} The arms are "
            f"{list(levels)}."
        )
    return levels.index(level)


def check_arm_names(levels: Sequence[Hashable]) -> None:
    for level in set(levels) & {"difference", "ratio"}:
        raise DataError(f"The arm {level!r} would be taken for that contrast. Rename it.")


def all_pairs(n_arms: int) -> list[Pair]:
    return [(arm, other) for other, arm in itertools.combinations(range(n_arms), 2)]


@dataclass(frozen=True)
class Pairs:
    """Arms, each with the arm that it is compared with. `chosen` is whether the user named them."""

    levels: tuple[Hashable, ...]
    codes: list[Pair]
    chosen: bool = False
    simultaneous: bool = False

    @classmethod
    def of(cls, cohort: Cohort, pairs: Any = None, simultaneous: Any = False) -> "Pairs":
        """Read the options ``pairs=`` and ``simultaneous=``."""
        levels = cohort.levels
        if not isinstance(simultaneous, bool | np.bool_):
            raise DataError(f"simultaneous={simultaneous!r} must be True or False.")
        if pairs is None:
            codes = [(arm, 0) for arm in range(1, len(levels))]
        elif isinstance(pairs, str) and pairs == "all":
            codes = all_pairs(len(levels))
        else:
            listed = pairs if isinstance(pairs, list | tuple) else []
            if listed and not isinstance(listed[0], list | tuple):
                listed = [listed]
            if not listed or any(not isinstance(x, list | tuple) or len(x) != 2 for x in listed):
                raise DataError(
                    f'pairs={pairs!r} must be "all", or a list of pairs (arm, reference) such as '
                    f"[{(levels[-1], levels[0])}]."
                )
            codes = [(arm_code(levels, a), arm_code(levels, b)) for a, b in listed]
            if any(a == b for a, b in codes):
                raise DataError(f"pairs={pairs!r} compares an arm with itself.")
        return cls(levels, codes, pairs is not None, bool(simultaneous))

    @property
    def keys(self) -> dict[str, list[Hashable]]:
        """The columns that tell the pairs apart. The one comparison of two arms needs none."""
        keys = {"arm": [self.levels[arm] for arm, _ in self.codes]}
        if self.chosen:
            return keys | {"reference": [self.levels[other] for _, other in self.codes]}
        return keys if len(self.levels) > 2 else {}

    def names(self, contrast: str) -> list[str]:
        """Name each pair's "difference" or "ratio", for a table that has rows for the arms too."""
        if not self.keys:
            return [contrast]
        sign = "-" if contrast == "difference" else "/"
        return [f"{self.levels[a]} {sign} {self.levels[b]}" for a, b in self.codes]

    def table(self, parts: Sequence[Columns], **shared: Floats) -> pd.DataFrame:
        """Stack a part for each pair, with `keys` and the `shared` columns in front."""
        return stacked(parts, self.keys, shared)

    def references(self, references: References, covariance: Floats | None) -> list[Reference]:
        """Return each pair's reference. `covariance` of the pairs has shape (row, pair, pair)."""
        each = [references.of(*pair) for pair in self.codes]
        if not self.simultaneous or len(each) == 1:
            return each
        assert covariance is not None
        family = Family([_reaches(matrix) for matrix in covariance])
        return [replace(reference, family=family) for reference in each]


@dataclass(frozen=True, eq=False)
class Family:
    """The largest of several correlated normal errors, as in Dunnett's and Tukey's methods.

    The errors are a chi-distributed length times a direction. For each row of a table this holds
    their dimension, and the largest error that each of many directions of length 1 gives.
    """

    rows: list[tuple[int, Floats]]

    def each(self, alpha: float) -> Floats:
        """Return the level of each comparison at which all hold with probability 1 - alpha."""
        critical = [brentq(lambda z, row=row: _beyond(z, *row) - alpha, 0, 40) for row in self.rows]
        return np.minimum(2 * ndtr(-np.array(critical)), alpha)

    def overall(self, pvalues: Floats) -> Floats:
        """Adjust one comparison's p-values for the others."""
        deviates = -ndtri(np.broadcast_to(pvalues, len(self.rows)) / 2)
        adjusted = [_beyond(z, *row) for z, row in zip(deviates, self.rows, strict=True)]
        return np.maximum(adjusted, pvalues)


def _beyond(z: float, dimension: int, reaches: Floats) -> float:
    return float(chdtrc(dimension, (z / reaches) ** 2).mean())


def _reaches(covariance: Floats) -> tuple[int, Floats]:
    """A comparison without a variance counts as independent of the others, which is cautious."""
    variances = np.diag(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, np.nan))
    correlation = np.nan_to_num(covariance / scale / scale[:, None])
    np.fill_diagonal(correlation, 1.0)
    values, vectors = np.linalg.eigh(correlation)
    loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-9][:, ::-1]
    # These signs do not depend on the order of the arms, and so neither does the answer.
    loadings = loadings * np.where(loadings[:, 0] ** 3 @ loadings < 0, -1, 1)
    dimension = loadings.shape[1]
    return dimension, np.abs(_directions(dimension) @ loadings.T).max(axis=1)


@functools.cache
def _directions(dimension: int) -> Floats:
    from scipy.stats import qmc  # slow to import, and seldom needed

    points = ndtri(qmc.Sobol(dimension, scramble=False).random(4096) + 0.5 / 4096)
    return np.asarray(points / np.linalg.norm(points, axis=1, keepdims=True))
