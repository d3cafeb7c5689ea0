"""What a fit keeps of each of its lassos."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wsurv._typing import Floats
from wsurv.glm.lasso import LassoFit
from wsurv.glm.regression import PenalizedDesign


@dataclass(frozen=True, eq=False)
class LassoRecord:
    """One lasso, with coefficients on the terms' own scale.

    `time` is that of an outcome model fitted for one time, and NaN for any other model.
    """

    model: str
    arm: int
    time: float
    fit: LassoFit
    terms: tuple[str, ...]
    params: Floats
    # For a model of one pair of arms: the arm that `arm` is weighted to resemble.
    other: int | None = None
    # Whether it models the treatment, and not an outcome.
    of_treatment: bool = False

    @classmethod
    def of(
        cls,
        model: str,
        arm: int,
        fit: LassoFit,
        design: PenalizedDesign,
        time: float = np.nan,
        *,
        other: int | None = None,
        of_treatment: bool = False,
    ) -> LassoRecord:
        slopes = fit.slopes / design.standardized.scale[fit.columns]
        params = np.append(fit.intercept - design.standardized.center[fit.columns] @ slopes, slopes)
        # Report the odds of the later arm against the earlier, whichever is weighted.
        sign = -1.0 if of_treatment and other is not None and arm < other else 1.0
        terms = tuple(design.design.names[j] for j in fit.columns)
        return cls(model, arm, time, fit, terms, sign * params, other, of_treatment)
