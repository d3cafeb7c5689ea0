"""What summaries say about estimands, variances and times."""

from wsurv.core.sample import Sample
from wsurv.estimators.variances import Variance

LOOSE_BALANCE = (
    "The weights balance a prognostic score that was fitted to this outcome. Terms that predict "
    "little stay out of balance by design: see balance()."
)
ESTIMANDS = {
    "ate": "ATE (everyone)",
    "att": "ATT (the treated)",
    "atc": "ATC (the controls)",
    "ato": "ATO (the overlap population)",
}

RUBINS_RULES = (
    "That is within each imputation. Rubin's rules add the variance between imputations, and "
    "limits use Barnard and Rubin's degrees of freedom. fmi is the fraction of missing "
    "information, and mc_error the error that more imputations would remove. Counts are means."
)

DELAYED_ENTRY = (
    "The estimates are of {subjects} who reach the first entry time, and the weights describe "
    "those who entered. Within an arm, the time of entry must be unrelated to prognosis: see "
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


def standard_errors(variance: Variance, sample: Sample) -> str:
    """Say what the standard errors allow for, which includes any models of follow-up."""
    if not (variance.allows_for_fit and sample.follow_up and sample.follow_up.modelled):
        return "Standard errors " + variance.allows_for.format_map(sample.words)
    widened = f", and are widened for the sway of {sample.noun} with large weights" * variance.hc3
    models = "the fit of every model behind the weights"
    return f"Standard errors allow for sampling and for {models}{widened}."


def when(time: float, unit: str | None) -> str:
    return f"{time:g} {unit}" if unit else f"time {time:g}"


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def time_label(unit: str | None) -> str:
    return f"Time ({unit})" if unit else "Time"
