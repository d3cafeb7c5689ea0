"""The table of estimators: one row for each ``method``."""

from dataclasses import dataclass, field
from enum import Enum, auto

from wsurv.core.options import choose
from wsurv.core.sample import Sample
from wsurv.estimators.curves import aipw
from wsurv.estimators.variances import (
    AIPW,
    AIPW_HC3,
    CALIBRATED,
    CALIBRATED_HC3,
    MODEL_BASED,
    NAIVE,
    ROBUST,
    STACKED,
    STACKED_HC3,
    Variance,
)
from wsurv.estimators.weights.propensity import Loss


class Form(Enum):
    """How the outcome enters, once there are weights."""

    WEIGHTED = auto()
    # As WEIGHTED, after the outcome has helped to select the terms of new weights.
    RESELECTED = auto()
    # One outcome regression in each arm. It exists for theta only.
    LINEARIZED = auto()
    # Outcome regressions at every time.
    PER_TIME = auto()
    # Models of the hazard of the event, of censoring, or of both.
    HAZARD_MODELS = auto()


@dataclass(frozen=True)
class Method:
    """An estimator: how it is fitted, and what summaries, checks and the report know of it."""

    name: str
    # A few words for the summary. Truncating the weights adds to them, so they are not compared.
    description: str = field(compare=False)
    # How its propensity model is fitted, or None if it has none.
    loss: Loss | None
    # The variances that it offers, in the order in which tables list them. The last is the default.
    variances: tuple[Variance, ...] = ()
    form: Form = Form.WEIGHTED
    # Whether it has lassos, and whether its outcome regressions are logistic or a group lasso.
    penalized: bool = False
    logistic: bool = False
    grouped: bool = False
    # Whether it takes the caller's own weights.
    given: bool = False
    # The method that it stands in for where exact calibration has no solution.
    relaxes: "Method | None" = None
    # With hazard models: each arm's curve, and what its estimates and errors rest on.
    curve: type[aipw.ArmCurve] | None = None
    valid_when: str = ""
    # For the report: its name where the `description` is too terse, and what it does beyond
    # weighting.
    in_print: str = ""
    beyond_weighting: str = ""

    @classmethod
    def of_scores(cls, loss: Loss) -> "Method":
        """Return the `Method` of a propensity model that is fitted without an outcome."""
        exact = cls.of_scores(Loss.EXACT) if loss is Loss.RELAXED else None
        return cls(loss.option, loss.description, loss, relaxes=exact)

    @property
    def adjusts(self) -> bool:
        """Whether it has any weights for confounding at baseline."""
        return self.loss is not None or self.given

    @property
    def is_general(self) -> bool:
        """Whether it needs nothing of the outcome but a weighted risk table."""
        return self.form in (Form.WEIGHTED, Form.RESELECTED)

    @property
    def has_hazard_models(self) -> bool:
        return self.form is Form.HAZARD_MODELS

    @property
    def weights_use_outcome(self) -> bool:
        """Whether the weights differ between the curves and the hazard ratio of one outcome."""
        return self.form is Form.RESELECTED

    @property
    def takes_several_arms(self) -> bool:
        return self.is_general and not (self.penalized and self.loss is Loss.LIKELIHOOD)

    def variances_for(self, sample: Sample) -> tuple[Variance, ...]:
        """Return the variances that apply, with the default last."""
        offered = self.variances
        modelled = sample.follow_up is not None and sample.follow_up.modelled
        # The stacked variances can allow for models of adherence and censoring if there is no
        # propensity model, or an unpenalised logistic one.
        if modelled and self.loss in (None, Loss.LIKELIHOOD) and not self.penalized:
            offered = (*_FIXED, *_STACKED)
        return tuple(x for x in offered if not (x.is_greenwood and _against_greenwood(sample)))

    def variance(self, cov_type: str | None, sample: Sample) -> Variance:
        """Read the option ``cov_type``."""
        offered = {x.name: x for x in self.variances_for(sample)}
        context = f"with method={self.name!r}{_against_greenwood(sample)}"
        name = list(offered)[-1] if cov_type is None else cov_type
        return offered[choose("cov_type", name, tuple(offered), context)]


def _against_greenwood(sample: Sample) -> str:
    """Name what the variances of Greenwood's form cannot allow for in this sample, if anything."""
    obstacles = {
        "emulate=, whose copies of one person are dependent": sample.copies is not None,
        "cluster=": sample.has_clusters and sample.strata is None,
        "sampling_strata=": sample.strata is not None,
        'hazard="subdistribution"': sample.hazard == "subdistribution",
        "weights that change over follow-up, which need a variance that sums each subject's rows": (
            sample.follow_up is not None
        ),
    }
    return "".join(f" and {name}" for name, present in obstacles.items() if present)


_FIXED = (MODEL_BASED, NAIVE, ROBUST)
_CALIBRATED = (*_FIXED, CALIBRATED, CALIBRATED_HC3)
_STACKED = (STACKED, STACKED_HC3)
_OR_BOOTSTRAP = "Otherwise they may be too large or too small: use bootstrap()."
_BOTH = "with pooled logistic models of the hazards of the event and of censoring in each arm"
_PER_TIME = (Loss.EXACT, (CALIBRATED,), Form.PER_TIME)

# fmt: off
CAL_LIN = Method("cal_lin", "calibrated weights", Loss.EXACT, _CALIBRATED)
CAL_RIDGE = Method(
    "cal_ridge", "relaxed calibrated weights", Loss.RELAXED, _CALIBRATED, relaxes=CAL_LIN
)
CAL_PROGNOSTIC = Method(
    "cal_prognostic", "weights calibrated on a prognostic score", Loss.PROGNOSTIC, _CALIBRATED
)
ML = Method("ml", "maximum-likelihood weights", Loss.LIKELIHOOD, (*_FIXED, STACKED))
GIVEN = Method(
    "weighted", "the weights given", None, _FIXED, given=True, in_print="weights that were given"
)
UNWEIGHTED = Method("unweighted", "no adjustment for confounding", None, _FIXED)
# The only method of a grace period, and of nothing else, so `METHODS` leaves it out.
CLONED = Method("cloned", "clones, censored and weighted", None, _FIXED)
REFIT = Method(
    "refit", "calibration on terms from lassos", Loss.EXACT, _CALIBRATED, Form.RESELECTED,
    penalized=True, in_print="weights calibrated on terms selected by lassos",
)
RML = Method(
    "rml", "logistic lasso weights", Loss.LIKELIHOOD, _FIXED,
    penalized=True, in_print="weights from a logistic lasso",
)
_ROWS = [
    CAL_LIN, CAL_RIDGE, CAL_PROGNOSTIC,
    Method(
        "cal", "calibrated weights, logistic outcome models", *_PER_TIME, logistic=True,
        in_print="calibrated weights with logistic outcome models",
        beyond_weighting="augmented by a logistic regression of the outcome at each time",
    ),
    ML, GIVEN, UNWEIGHTED, REFIT,
    Method(
        "rca", "calibration lasso, one outcome lasso", Loss.EXACT, (CALIBRATED,), Form.LINEARIZED,
        penalized=True, in_print="a calibration lasso with an outcome lasso",
        beyond_weighting="augmented by one linear lasso of the outcome in each reweighted arm",
    ),
    Method(
        "rcal_lin", "calibration lasso, linear outcome lassos", *_PER_TIME,
        penalized=True, in_print="a calibration lasso with linear outcome lassos",
        beyond_weighting="augmented by a linear lasso of the outcome at each time",
    ),
    Method(
        "rcal", "calibration lasso, logistic outcome lassos", *_PER_TIME, logistic=True,
        penalized=True, in_print="a calibration lasso with logistic outcome lassos",
        beyond_weighting="augmented by a logistic lasso of the outcome at each time",
    ),
    Method(
        "rcal_lin_group", "rcal_lin with a group lasso", *_PER_TIME, grouped=True,
        penalized=True, in_print="a calibration lasso with a linear outcome group lasso",
        beyond_weighting="augmented by a linear group lasso of the outcome over time",
    ),
    Method(
        "rcal_group", "rcal with a group lasso", *_PER_TIME, logistic=True, grouped=True,
        penalized=True, in_print="a calibration lasso with a logistic outcome group lasso",
        beyond_weighting="augmented by a logistic group lasso of the outcome over time",
    ),
    Method(
        "rcw", "calibration lasso weights, no outcome model", Loss.EXACT, _FIXED,
        penalized=True, in_print="weights from a calibration lasso",
    ),
    RML,
    Method(
        "aipw", "doubly robust, with two hazard models", Loss.LIKELIHOOD, (AIPW, AIPW_HC3),
        Form.HAZARD_MODELS, curve=aipw.Augmented, in_print="doubly robust estimation",
        beyond_weighting=f"augmented inverse-probability weighting, {_BOTH}",
        valid_when="The estimates are consistent if the propensity and censoring models are right, "
        "or if the outcome model is. The standard errors are valid if all three are right. "
        f"{_OR_BOOTSTRAP}",
    ),
    Method(
        "aipw_cal", "calibrated weights, two hazard models", Loss.EXACT, (AIPW, AIPW_HC3),
        Form.HAZARD_MODELS, curve=aipw.Calibrated,
        in_print="doubly robust estimation with calibrated weights",
        beyond_weighting=f"calibrated augmented inverse-probability weighting, {_BOTH}",
        valid_when="The estimates are consistent if the propensity model and either hazard model "
        "are right. The standard errors are valid if all three are right, or if both hazard models "
        "are weighted and without terms, and the propensity and censoring models are right. "
        f"{_OR_BOOTSTRAP}",
    ),
    Method(
        "ipw", "weights for treatment and censoring", Loss.LIKELIHOOD, _STACKED,
        Form.HAZARD_MODELS, curve=aipw.InverseWeighted,
        beyond_weighting="weighting for both treatment and censoring, with a pooled logistic model "
        "of the hazard of censoring in each arm",
        valid_when="The standard errors also allow for the fit of the censoring model. The "
        "estimates and intervals are valid if that model and the propensity model are right.",
    ),
    Method(
        "ice", "standardised event hazard model", Loss.LIKELIHOOD, _STACKED, Form.HAZARD_MODELS,
        curve=aipw.Standardized, in_print="standardisation over a model of the hazard",
        beyond_weighting="standardising a pooled logistic model of the hazard of the event in each "
        "arm",
        valid_when="The standard errors also allow for the fit of the outcome model. The estimates "
        "and intervals are valid if that model is right.",
    ),
]
# fmt: on
METHODS = {row.name: row for row in _ROWS}
