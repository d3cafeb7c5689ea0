"""What summaries say about estimands, variances and times."""

ESTIMANDS = {
    "ate": "ATE (everyone)",
    "att": "ATT (the treated)",
    "atc": "ATC (the controls)",
    "ato": "ATO (the overlap population)",
}

# One short line for each variance, which fits a table cell.
ASSUMES = {
    "model_based": "survival does not depend on covariates",
    "survival_naive": "weights are counts of identical subjects",
    "survival_robust": "weights are known, not estimated",
    "stacked": "weights come from the fitted logistic model",
    "calibrated": "weights come from the calibrated fit",
    "calibrated_hc3": "as calibrated, widened for leverage",
    "stacked_hc3": "as stacked, widened for leverage",
    "aipw": "propensity and both hazard models are right",
    "aipw_hc3": "as aipw, widened for leverage",
}

ALLOWS_FOR = {
    "model_based": (
        "allow for the spread of the weights, but not for their estimation, and hold only if "
        "survival does not depend on covariates (Xie and Liu)."
    ),
    "survival_naive": (
        "read the weights as counts, like R survival with robust=FALSE. They are wrong for "
        "inverse-probability weights."
    ),
    "survival_robust": (
        "allow for sampling with the weights held fixed, like R survival with robust=TRUE. They "
        "do not allow for the estimation of weights."
    ),
    "stacked": "allow for sampling and for the maximum-likelihood fit of the propensity score.",
    "calibrated": "allow for sampling and for the calibrated fit of the propensity score.",
    "calibrated_hc3": (
        "allow for sampling and for the calibrated fit of the propensity score, with each "
        "residual widened for its leverage."
    ),
    "aipw": "allow for sampling, and take the fitted hazard models as known.",
    "aipw_hc3": (
        "allow for sampling, and take the fitted hazard models as known, with each residual "
        "widened for its leverage."
    ),
    "stacked_hc3": (
        "allow for sampling and for the maximum-likelihood fit of the propensity score, with each "
        "subject's part widened for its leverage."
    ),
}

_ALL_MODELS = "allow for sampling and for the fit of every model behind the weights"
# The same where there are models of adherence or censoring.
ALLOWS_FOR_FOLLOW_UP = {
    **dict.fromkeys(["stacked", "calibrated"], f"{_ALL_MODELS}."),
    **dict.fromkeys(
        ["stacked_hc3", "calibrated_hc3"],
        f"{_ALL_MODELS}, and are widened for the sway of subjects with large weights.",
    ),
}

_OR_BOOTSTRAP = "Otherwise they may be too large or too small: use bootstrap()."

# The estimators that allow for censoring that depends on covariates, and what each rests on.
VALID_WHEN = {
    "aipw": (
        "The estimates are consistent if the propensity and censoring models are right, or if "
        "the outcome model is. The standard errors are valid if all three are right. "
        f"{_OR_BOOTSTRAP}"
    ),
    "aipw_cal": (
        "The estimates are consistent if the propensity model and either hazard model are right. "
        "The standard errors are valid if all three are right, or if both hazard models are "
        "weighted and without terms, and the propensity and censoring models are right. "
        f"{_OR_BOOTSTRAP}"
    ),
    "ipw": (
        "The standard errors also allow for the fit of the censoring model. The estimates and "
        "intervals are valid if that model and the propensity model are right."
    ),
    "ice": (
        "The standard errors also allow for the fit of the outcome model. The estimates and "
        "intervals are valid if that model is right."
    ),
}

RUBINS_RULES = (
    "That is within each imputation. Rubin's rules add the variance between imputations, and "
    "limits use Barnard and Rubin's degrees of freedom. fmi is the fraction of missing "
    "information, and mc_error the error that more imputations would remove. Counts are means."
)

DELAYED_ENTRY = (
    "The estimates are of subjects who reach the first entry time, and the weights describe those "
    "who entered. Within an arm, the time of entry must be unrelated to prognosis: see "
    "entry_test()."
)

# The question that each hazard ratio of one cause answers.
ANSWERS = {
    "cause_specific": (
        "This cause-specific hazard ratio asks: among those still free of any event, how does "
        "treatment change the rate of this cause? It does not say whether more or fewer will have "
        'it, which depends on the other causes too. For that, see hazard="subdistribution" or '
        "CumulativeIncidence."
    ),
    "subdistribution": (
        "This subdistribution hazard ratio (Fine and Gray) asks: does treatment raise or lower the "
        "share who ever have this cause by a given time? It can differ from 1 only because "
        "treatment changes a competing cause. For the rate of this cause alone, see "
        'hazard="cause_specific".'
    ),
}


def when(time: float, unit: str | None) -> str:
    return f"{time:g} {unit}" if unit else f"time {time:g}"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def time_label(unit: str | None) -> str:
    return f"Time ({unit})" if unit else "Time"
