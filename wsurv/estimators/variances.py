"""The table of variances: one row for each ``cov_type``."""

from dataclasses import dataclass
from enum import Enum, auto


class Approach(Enum):
    """How a variance treats the weights."""

    # Greenwood's formula, with the effective number at risk or with the weights read as counts.
    EFFECTIVE_SIZE = auto()
    COUNTS = auto()
    # A sum of squared influences, with the weights held fixed or allowing for their fit.
    FIXED_WEIGHTS = auto()
    LIKELIHOOD_FIT = auto()
    CALIBRATED_FIT = auto()
    # A sum of squared influences of a doubly robust estimator, with its hazard models taken as
    # known.
    KNOWN_MODELS = auto()


@dataclass(frozen=True)
class Variance:
    """A variance: how it is computed, when it holds, and what summaries and the report say."""

    name: str
    title: str
    approach: Approach
    # One short line, which fits a table cell.
    assumes: str
    # The rest of a sentence that starts "Standard errors".
    allows_for: str
    # The mean leverage on the weights above which its intervals are too narrow, if that is known.
    most_leverage: float | None = None
    # Whether each subject's part is widened for leverage.
    hc3: bool = False

    @property
    def is_greenwood(self) -> bool:
        """Whether it has Greenwood's form, and so is no sum over subjects."""
        return self.approach in (Approach.EFFECTIVE_SIZE, Approach.COUNTS)

    @property
    def allows_for_fit(self) -> bool:
        """Whether it allows for the estimation of the weights."""
        return self.approach in (Approach.LIKELIHOOD_FIT, Approach.CALIBRATED_FIT)


_BY_LIKELIHOOD = "allow for sampling and for the maximum-likelihood fit of the propensity score"
_BY_CALIBRATION = "allow for sampling and for the calibrated fit of the propensity score"
_MODELS_KNOWN = "allow for sampling, and take the fitted hazard models as known"
# fmt: off
MODEL_BASED = Variance(
    "model_based", "Model-based", Approach.EFFECTIVE_SIZE, "survival does not depend on covariates",
    "allow for the spread of the weights, but not for their estimation, and hold only if survival "
    "does not depend on covariates (Xie and Liu).", most_leverage=0.7,
)
NAIVE = Variance(
    "survival_naive", "Naive", Approach.COUNTS, "weights are counts of identical subjects",
    "read the weights as counts, like R survival with robust=FALSE. They are wrong for "
    "inverse-probability weights.",
)
ROBUST = Variance(
    "survival_robust", "Robust", Approach.FIXED_WEIGHTS, "weights are known, not estimated",
    "allow for sampling with the weights held fixed, like R survival with robust=TRUE. They do not "
    "allow for the estimation of weights.", most_leverage=0.7,
)
STACKED = Variance(
    "stacked", "Stacked", Approach.LIKELIHOOD_FIT, "weights come from the fitted logistic model",
    f"{_BY_LIKELIHOOD}.", most_leverage=0.5,
)
STACKED_HC3 = Variance(
    "stacked_hc3", "Stacked HC3", Approach.LIKELIHOOD_FIT, "as stacked, widened for leverage",
    f"{_BY_LIKELIHOOD}, with each {{subject}}'s part widened for its leverage.", hc3=True,
)
CALIBRATED = Variance(
    "calibrated", "Calibrated", Approach.CALIBRATED_FIT, "weights come from the calibrated fit",
    f"{_BY_CALIBRATION}.", most_leverage=0.15,
)
CALIBRATED_HC3 = Variance(
    "calibrated_hc3", "Calibrated HC3", Approach.CALIBRATED_FIT,
    "as calibrated, widened for leverage",
    f"{_BY_CALIBRATION}, with each residual widened for its leverage.", most_leverage=1.0, hc3=True,
)
AIPW = Variance(
    "aipw", "Influence-function", Approach.KNOWN_MODELS,
    "propensity and both hazard models are right", f"{_MODELS_KNOWN}.",
)
AIPW_HC3 = Variance(
    "aipw_hc3", "Influence-function HC3", Approach.KNOWN_MODELS, "as aipw, widened for leverage",
    f"{_MODELS_KNOWN}, with each residual widened for its leverage.", hc3=True,
)
# fmt: on
