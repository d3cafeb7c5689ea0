"""The levels that a design leaves out, which a check of balance must still see.

A model needs no column for a factor's first level. But that level can differ between the arms far
more than any other does, and which level is first depends on its name alone.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from wsurv._typing import Floats, Ints
from wsurv.core.design import Design
from wsurv.inputs.columns.levels import Levels

_DUMMY = re.compile(r"([^:]+)\[T\.[^:]*\]")


@dataclass(frozen=True, eq=False)
class Coding:
    """How the factors behind a design became its columns."""

    # The columns of the data that were read as factors, by name.
    factors: Mapping[str, Levels] = field(default_factory=dict)
    # By the first column of each term: a function that builds the columns that it lacks.
    omitted: Mapping[str, Callable[[], Design]] = field(default_factory=dict)
    # The rows of these that the design has, if it was put in another order.
    order: Ints | slice = field(default_factory=lambda: slice(None))

    def tabulate(
        self, design: Design, measure: Callable[[Design], Mapping[str, Floats]]
    ) -> pd.DataFrame:
        """Return the columns that `measure` gives, with a row for each term and omitted level."""
        tables = [pd.DataFrame(measure(design), pd.Index(design.names, name="term"))]
        places = list(map(float, range(len(design.names))))
        for place, levels in self._omitted(design):
            tables.append(pd.DataFrame(measure(levels), pd.Index(levels.names, name="term")))
            places += [place - 0.5] * len(levels.names)
        return pd.concat(tables).iloc[np.argsort(places, kind="stable")]

    def _omitted(self, design: Design) -> Iterator[tuple[int, Design]]:
        dummies: dict[str, list[int]] = {}
        for j, name in enumerate(design.names):
            if name in self.omitted:
                levels = self.omitted[name]()
                yield j, Design(levels.matrix[self.order], levels.names)
            if match := _DUMMY.fullmatch(name):
                dummies.setdefault(match[1], []).append(j)
        # Dummies that came ready-made, as from `interactions`, are known by their names alone.
        for factor, columns in dummies.items():
            if len(columns) > 1 and design.names[columns[0]] not in self.omitted:
                rest = 1 - np.asarray(design.matrix[:, columns].sum(axis=1)).reshape(-1, 1)
                if np.isin(rest, (0, 1)).all():
                    yield columns[0], Design(rest, (f"{factor}[reference]",))
