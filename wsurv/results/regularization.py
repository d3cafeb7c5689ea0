"""What the lassos of a fit chose."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from wsurv.core.public import Public
from wsurv.core.sample import Cohort
from wsurv.exceptions import DataError
from wsurv.glm.basis import INTERCEPT
from wsurv.inference.lassos import LassoRecord
from wsurv.rendering import figures
from wsurv.results.labels import arm_colors


class RegularizationResults(Public):
    """The penalties, terms and cross-validation curves of one or more lassos.

    Each table starts with the columns ``model``, ``arm`` and ``time``. The model is
    ``"propensity"`` (log odds of treatment), ``"outcome"`` (the one summary outcome of
    ``refit`` and ``rca``), or ``"survival"`` or ``"at risk"`` at that time. With several arms,
    ``other`` after ``arm`` names the arm that it is calibrated to.
    """

    def __init__(self, cohort: Cohort, lassos: Sequence[LassoRecord]) -> None:
        self._cohort, self._lassos = cohort, tuple(lassos)

    def _table(self, rows: list[tuple[LassoRecord, tuple[Any, ...]]], *names: str) -> pd.DataFrame:
        levels = self._cohort.levels
        data = [(lasso.model, levels[lasso.arm], lasso.time, *row) for lasso, row in rows]
        table = pd.DataFrame(data, columns=["model", "arm", "time", *names])
        if len(levels) > 2:
            table.insert(2, "other", [levels[lasso.other or 0] for lasso, _ in rows])
        return table

    @property
    def penalties(self) -> pd.DataFrame:
        """Each lasso's ``alpha``, on standardised terms, and its number of ``terms``."""
        rows = [(lasso, (lasso.fit.alpha, len(lasso.terms))) for lasso in self._lassos]
        return self._table(rows, "alpha", "terms")

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each non-zero coefficient, ``coef``, in the original units of its ``term``."""
        rows = [
            (lasso, row)
            for lasso in self._lassos
            for row in zip(
                (INTERCEPT, *map(self._cohort.labels.term, lasso.terms)),
                lasso.params,
                strict=True,
            )
        ]
        return self._table(rows, "term", "coef")

    @property
    def selected(self) -> dict[Hashable, list[str]]:
        """The terms that any of an arm's lassos selected."""
        selected: dict[Hashable, dict[str, None]] = {}
        for lasso in self._lassos:
            arm = self._cohort.levels[lasso.arm]
            selected.setdefault(arm, {}).update(dict.fromkeys(lasso.terms))
        return {arm: list(terms) for arm, terms in selected.items()}

    @property
    def cross_validation(self) -> pd.DataFrame:
        """The held-out ``loss`` and its ``se`` at each ``alpha``, and which was ``chosen``."""
        rows: list[tuple[LassoRecord, tuple[Any, ...]]] = []
        for lasso in self._lassos:
            if (path := lasso.fit.path) is not None:
                chosen = path.alphas == lasso.fit.alpha
                points = zip(path.alphas, path.loss, path.se, chosen, strict=True)
                rows += [(lasso, point) for point in points]
        return self._table(rows, "alpha", "loss", "se", "chosen")

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the cross-validation curves.

        Of many lassos at single times, only the middle one of each model and arm is drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.cross_validation
        if table.empty:
            message = 'The penalty was fixed, so there is no curve. Fit with alpha="cv".'
            raise DataError(message).coded("not_available")
        curves = []
        keys = [key for key in ("model", "arm", "other") if key in table]
        for (model, *arms), curve in table.groupby(keys, sort=False):
            first = self._cohort.label(self._cohort.levels.index(arms[0]))
            label = " to ".join([f"{model}, {first}", *map(str, arms[1:])])
            if (times := curve["time"].dropna().unique()).size:
                curve = curve[curve["time"] == times[len(times) // 2]]
                label += f", time {times[len(times) // 2]:g}"
            curves.append(curve.assign(model=label))
        return figures.cross_validation(pd.concat(curves), colors=arm_colors(self._cohort), ax=ax)

    def __repr__(self) -> str:
        return f"<RegularizationResults>\n{self.penalties}"
