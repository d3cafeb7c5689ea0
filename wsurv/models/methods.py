"""The table of estimators: one row for each ``method``."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.estimators.curves.greenwood import GREENWOOD_TYPES


class Form(Enum):
    """How the outcome enters, once there are weights."""

    WEIGHTED = auto()
    # As WEIGHTED, after the outcome has helped to select the terms of new weights.
    RESELECTED = auto()
    # One outcome regression in each arm. It exists for theta only.
    LINEARIZED = auto()
    # Outcome regressions at every time.
    PER_TIME = auto()


@dataclass(frozen=True)
class Method:
    """An estimator. `loss` is that of its propensity model, and None if it has none."""

    name: str
    description: str
    loss: str | None
    cov_types: tuple[str, ...]
    default_cov_type: str
    form: Form = Form.WEIGHTED
    logistic: bool = False
    grouped: bool = False
    penalized: bool = False

    @property
    def is_general(self) -> bool:
        """Whether it needs nothing of the outcome but a weighted risk table."""
        return self.form in (Form.WEIGHTED, Form.RESELECTED)

    @property
    def takes_several_arms(self) -> bool:
        return self.is_general and not (self.penalized and self.loss == "ml")

    def cov_types_for(self, sample: Sample) -> tuple[str, ...]:
        """Return the variances that apply."""
        offered = self.cov_types
        if self._stacks_follow_up(sample):
            offered = (*_FIXED, "stacked", "stacked_hc3")
        excluded = GREENWOOD_TYPES if _against_greenwood(sample) else ()
        return tuple(name for name in offered if name not in excluded)

    def _stacks_follow_up(self, sample: Sample) -> bool:
        """Whether there are follow-up models, and at most a plain logistic model beside them."""
        modelled = sample.follow_up is not None and bool(sample.follow_up.modelled)
        return modelled and self.loss in (None, "ml") and not self.penalized

    def cov_type(self, requested: str | None, sample: Sample) -> str:
        if requested is None:
            return "stacked_hc3" if self._stacks_follow_up(sample) else self.default_cov_type
        context = f"with method={self.name!r}{_against_greenwood(sample)}"
        return choose("cov_type", requested, self.cov_types_for(sample), context)


def _against_greenwood(sample: Sample) -> str:
    """Name what the variances of Greenwood's form cannot allow for in this sample, if anything."""
    obstacles = {
        "cluster=": sample.cluster is not None and sample.strata is None,
        "sampling_strata=": sample.strata is not None,
        'hazard="subdistribution"': sample.hazard == "subdistribution",
        "weights that change over follow-up, which need a variance that sums each subject's rows": (
            sample.follow_up is not None
        ),
    }
    return "".join(f" and {name}" for name, present in obstacles.items() if present)


_ROBUST, _CAL, _HC3 = "survival_robust", "calibrated", "calibrated_hc3"
_FIXED = (*GREENWOOD_TYPES, _ROBUST)
_CALIBRATED = (*_FIXED, _CAL, _HC3)


def _per_time(name: str, description: str, *, logistic: bool, grouped: bool = False) -> Method:
    return Method(name, description, "cal", (_CAL,), _CAL, Form.PER_TIME, logistic, grouped)


_PLAIN = [
    Method("cal_lin", "calibrated weights", "cal", _CALIBRATED, _HC3),
    Method("cal_ridge", "relaxed calibrated weights", "cal_ridge", _CALIBRATED, _HC3),
    _per_time("cal", "calibrated weights, logistic outcome models", logistic=True),
    Method("ml", "maximum-likelihood weights", "ml", (*_FIXED, "stacked"), "stacked"),
    Method("weighted", "the weights given", None, _FIXED, _ROBUST),
    Method("unweighted", "no adjustment for confounding", None, _FIXED, _ROBUST),
]
_PENALIZED = [
    Method("refit", "calibration on terms from lassos", "cal", _CALIBRATED, _HC3, Form.RESELECTED),
    Method("rca", "calibration lasso, one outcome lasso", "cal", (_CAL,), _CAL, Form.LINEARIZED),
    _per_time("rcal_lin", "calibration lasso, linear outcome lassos", logistic=False),
    _per_time("rcal", "calibration lasso, logistic outcome lassos", logistic=True),
    _per_time("rcal_lin_group", "rcal_lin with a group lasso", logistic=False, grouped=True),
    _per_time("rcal_group", "rcal with a group lasso", logistic=True, grouped=True),
    Method("rcw", "calibration lasso weights, no outcome model", "cal", _FIXED, _ROBUST),
    Method("rml", "logistic lasso weights", "ml", _FIXED, _ROBUST),
]
METHODS = {row.name: row for row in _PLAIN} | {
    row.name: replace(row, penalized=True) for row in _PENALIZED
}
