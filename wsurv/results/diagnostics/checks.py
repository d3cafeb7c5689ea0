"""The outcome of a check, and the table of ``diagnostics()``."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

# The level of the checks that are tests.
LEVEL = 0.05


@dataclass(frozen=True)
class Check:
    """One check in one place, such as an arm or a term. `value` is NaN if it cannot be made."""

    name: str
    value: float
    limit: float
    where: str = ""
    # What is wrong and what to do if the check fails; why not, if it cannot be made.
    advice: str = ""
    # Whether `limit` is the least value that passes, and not the largest.
    least: bool = False

    @property
    def room(self) -> float:
        """How far the value is inside its limit."""
        return self.value - self.limit if self.least else self.limit - self.value

    @property
    def fails(self) -> bool:
        return bool(self.room < 0)


def failures(checks: Iterable[Check]) -> list[str]:
    """Return the advice of the checks that fail, each text once."""
    return list(dict.fromkeys(check.advice for check in checks if check.fails and check.advice))


def check_table(checks: Iterable[Check]) -> pd.DataFrame:
    """Return a row for each kind of check, from the place where it does worst."""
    kinds: dict[str, list[Check]] = {}
    for check in checks:
        kinds.setdefault(check.name, []).append(check)
    rows = []
    for found in kinds.values():
        # A check that could not be made ranks after a failure, but must not pass for a success.
        worst = min(found, key=lambda check: 0.0 if np.isnan(check.room) else check.room)
        holds = None if np.isnan(worst.room) else not worst.fails
        advice = worst.advice if holds is None else " ".join(failures(found))
        rows.append((worst.value, worst.limit, holds, worst.where, advice))
    columns = ["value", "limit", "holds", "where", "advice"]
    frame = pd.DataFrame(rows, pd.Index(list(kinds), name="check"), columns)
    return frame.astype({"value": float, "limit": float, "holds": "boolean"})
