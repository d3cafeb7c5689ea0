"""Which pairs of arms a table compares."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wsurv.core.options import suggestion
from wsurv.core.sample import Cohort
from wsurv.estimators.weights.weighting import Pair
from wsurv.exceptions import DataError


def arm_code(levels: Sequence[Hashable], level: Any, name: str = "arm") -> int:
    if not isinstance(level, Hashable) or level not in levels:
        raise DataError(
            f"{name}={level!r} is not an arm.{suggestion(level, levels)} The arms are "
            f"{list(levels)}."
        ).coded("unknown_arm")
    return levels.index(level)


def check_arm_names(levels: Sequence[Hashable]) -> None:
    for level in set(levels) & {"difference", "ratio"}:
        message = f"The arm {level!r} would be taken for that contrast. Rename it."
        raise DataError(message).coded("name_clash")


def all_pairs(n_arms: int) -> list[Pair]:
    return [(arm, other) for other, arm in itertools.combinations(range(n_arms), 2)]


@dataclass(frozen=True)
class Pairs:
    """Pairs (arm, reference) of arms by number. `chosen` is whether the user passed ``pairs=``."""

    codes: list[Pair]
    chosen: bool = False
    simultaneous: bool = False

    @classmethod
    def of(cls, cohort: Cohort, pairs: Any = None, simultaneous: Any = False) -> "Pairs":
        """Read the options ``pairs=`` and ``simultaneous=``."""
        levels = cohort.levels
        if not isinstance(simultaneous, bool | np.bool_):
            message = f"simultaneous={simultaneous!r} must be True or False."
            raise DataError(message).coded("bad_option")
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
                ).coded("bad_option")
            codes = [(arm_code(levels, a), arm_code(levels, b)) for a, b in listed]
            if any(a == b for a, b in codes):
                raise DataError(f"pairs={pairs!r} compares an arm with itself.").coded("bad_option")
        return cls(codes, pairs is not None, bool(simultaneous))

    def keys(self, cohort: Cohort) -> dict[str, list[Hashable]]:
        """Return the columns that tell the pairs apart. The one pair of two arms needs none."""
        keys = {"arm": [cohort.levels[arm] for arm, _ in self.codes]}
        if self.chosen:
            return keys | {"reference": [cohort.levels[other] for _, other in self.codes]}
        return keys if cohort.n_arms > 2 else {}

    def names(self, cohort: Cohort, contrast: str) -> list[str]:
        """Name each pair's "difference" or "ratio", for a table that has rows for the arms too."""
        if not self.keys(cohort):
            return [contrast]
        sign = "-" if contrast == "difference" else "/"
        return [f"{cohort.levels[a]} {sign} {cohort.levels[b]}" for a, b in self.codes]
