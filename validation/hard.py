"""The default fit and ``cal_prognostic`` on hard designs, beside logistic weights.

Those have the usual robust variance under the name "ml", and that of ``fit("ml")`` as "stacked".

Subjects are drawn from a fixed pool, over which the true values are sums. In the synthetic pools
a fifth of the terms are standard normal, and the others binary with prevalences of 3% to 50%.
The NHEFS pool holds that study's covariates. The log odds of treatment and the log rate of an
exponential lifetime are linear in the terms, with correlated slopes. Follow-up ends at 1.25, with
random censoring before. Every subject can have either treatment, so no run has a real gap.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

import wsurv
from validation.study import resumable, save, with_median_length
from wsurv._typing import Floats
from wsurv.simulation import simulate, summarize

SEED, RUNS, FEWER_RUNS = 1010, 1000, 400
TIME, END, DROPOUT, LOG_RATIO = 1.0, 1.25, 0.3, -0.4
PAPER_TIME = 90
NHEFS_TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + smokeyrs + C(exercise)"
    " + C(active) + wt71"
)


@dataclass(frozen=True)
class Design:
    subjects: int
    # The number of synthetic terms; None for the covariates of NHEFS.
    terms: int | None
    treated: float = 0.25
    # The standard deviation of the log odds of treatment.
    spread: float = 0.8
    risk: float = 0.35


EVERYDAY = "1,000, 60 terms"
DESIGNS = {
    "200, 10 terms": Design(200, 10),
    "200, 10 terms, 50% treated": Design(200, 10, treated=0.5),
    "400, 20 terms": Design(400, 20),
    "400, 10 terms, poor overlap": Design(400, 10, spread=1.5),
    "500, 10 terms, 10% treated": Design(500, 10, treated=0.1),
    "1,000, 40 terms": Design(1000, 40),
    "2,000, 20 terms, 3% risk": Design(2000, 20, risk=0.03),
    "5,000, 20 terms, 10% treated, poor overlap": Design(5000, 20, treated=0.1, spread=1.5),
    "400, NHEFS": Design(400, None),
    "1,600, NHEFS, 10% treated": Design(1600, None, treated=0.1, risk=0.2),
    EVERYDAY: Design(1000, 60),
}
# The arguments of ``fit``.
FITS: dict[str, tuple[str, ...]] = {
    "default": (),
    "ml": ("ml", "survival_robust"),
    "cal_prognostic": ("cal_prognostic",),
    "stacked": ("ml",),
}
# The runs of each fit, by estimand.
HARD_RUNS = {
    ("default", "ate"): RUNS,
    ("default", "att"): RUNS,
    ("ml", "ate"): RUNS,
    ("ml", "att"): RUNS,
    ("cal_prognostic", "ate"): FEWER_RUNS,
    ("cal_prognostic", "att"): FEWER_RUNS,
    ("stacked", "ate"): FEWER_RUNS,
}
# In the everyday design all fits have the same runs.
EVERYDAY_RUNS = {"ate": RUNS, "att": FEWER_RUNS}


@functools.cache
def pool(design: Design) -> tuple[Floats, Floats, Floats]:
    """Return the terms, the probability of treatment and the event rate without treatment."""
    rng = np.random.default_rng(0)
    if design.terms is None:
        x = np.asarray(patsy.dmatrix(NHEFS_TERMS, wsurv.datasets.load_nhefs()))[:, 1:]
    else:
        prevalence = np.geomspace(0.03, 0.5, design.terms - design.terms // 5)
        binary = rng.random((40_000, len(prevalence))) < prevalence
        x = np.hstack([rng.normal(size=(40_000, design.terms // 5)), binary])
    # A binary term's slope is per unit and a continuous one's per two standard deviations.
    unit = np.where(np.isin(x, (0, 1)).all(axis=0), 1.0, 2 * x.std(axis=0))
    shared, own = rng.normal(size=(2, x.shape[1])) / unit
    logit, log_rate = ((z - z.mean()) / z.std() for z in (x @ shared, x @ (shared + own)))
    logit, rate = design.spread * logit, np.exp(0.7 * log_rate)
    shift = brentq(lambda a: expit(a + logit).mean() - design.treated, -9, 9)
    scale = brentq(lambda s: -np.expm1(-s * rate * TIME).mean() - design.risk, 0, 9)
    return x, expit(shift + logit), scale * rate


def generate(design: Design, rng: np.random.Generator) -> dict[str, Any]:
    """Draw a cohort, with follow-up both without and with an effect of treatment."""
    terms, propensity, rate = pool(design)
    rows = rng.integers(len(terms), size=design.subjects)
    treated = (rng.random(len(rows)) < propensity[rows]).astype(int)
    cohort: dict[str, Any] = {"terms": terms[rows], "treated": treated}
    for effect in (0.0, LOG_RATIO):
        lifetime = rng.exponential(np.exp(-effect * treated) / rate[rows])
        time = np.minimum(lifetime, np.minimum(rng.exponential(1 / DROPOUT, len(rows)), END))
        cohort[_effect_name(effect)] = time, time == lifetime
    return cohort


def _effect_name(effect: float) -> str:
    return "effect" if effect else "no effect"


def true_values(design: Design, estimand: str) -> dict[str, float]:
    _, propensity, rate = pool(design)
    share = propensity if estimand == "att" else np.ones(len(rate))
    grid, share = np.linspace(0, END, 126), share / share.sum()
    rates = np.stack([rate, rate * np.exp(LOG_RATIO)])[:, None]
    each = np.exp(-grid[:, None] * rates)
    survival, density = each @ share, (each * rates) @ share

    def score(theta: float) -> float:
        gap = survival[0] * density[1] - np.exp(theta) * survival[1] * density[0]
        weight = np.exp(-DROPOUT * grid) / (survival[0] + np.exp(theta) * survival[1])
        return float(trapezoid(gap * weight, grid))

    gain, early = survival[1] - survival[0], grid <= TIME + 1e-9
    effects = {
        "theta": brentq(score, -2, 2),
        "risk difference": -np.interp(TIME, grid, gain),
        "restricted mean": trapezoid(gain[early], grid[early]),
    }
    return {
        f"{name}, {_effect_name(effect)}": value * bool(effect)
        for name, value in effects.items()
        for effect in (0.0, LOG_RATIO)
    }


def fitted(fit: tuple[str, ...], *columns: Any, estimand: str = "ate") -> list[Any]:
    """Return the curves and the hazard ratio of time, event, treatment and terms."""
    options: dict[str, Any] = {"exog": columns[3], "estimand": estimand}
    # Weights that do not depend on the outcome need to be fitted only once.
    if fit != FITS["cal_prognostic"]:
        score = wsurv.PropensityScore(*columns[2:], estimand=estimand).fit(*fit[:1])
        options = {"propensity": score}
    kinds = wsurv.SurvivalCurves, wsurv.HazardRatio
    return [kind(*columns[:3], **options).fit(*fit) for kind in kinds]


def analysis(fit: tuple[str, ...], estimand: str, cohort: dict[str, Any]) -> pd.DataFrame:
    rows = {}
    # The other fits are there to compare with the default, for which one outcome is enough.
    for effect in ["effect"] if fit else ["no effect", "effect"]:
        columns = *cohort[effect], cohort["treated"], cohort["terms"]
        curves, ratio = fitted(fit, *columns, estimand=estimand)
        theta = ratio.hazard_ratio().to_numpy()[0, :4]
        with np.errstate(divide="ignore"):
            rows[f"theta, {effect}"] = np.where([1, 0, 1, 1], np.log(theta), theta)
        difference = curves.contrast(TIME, "risk_difference")
        rows[f"risk difference, {effect}"] = difference.to_numpy()[0, 1:5]
        rows[f"restricted mean, {effect}"] = curves.rmst(TIME).to_numpy()[2, :4]
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se", "lower", "upper"])


def cell(name: str, fit: str, estimand: str, jobs: int, share: float = 1.0) -> pd.DataFrame:
    """Return the results of one fit in one design."""
    number, design = list(DESIGNS).index(name), DESIGNS[name]
    analyses = {f"{fit}, {estimand.upper()}": functools.partial(analysis, FITS[fit], estimand)}
    draw = functools.partial(generate, design)
    runs = EVERYDAY_RUNS[estimand] if name == EVERYDAY else HARD_RUNS[fit, estimand]
    rows = resumable(f"hard_{number}", analyses, draw, runs, share, SEED + number, jobs)
    return with_median_length(rows, true_values(design, estimand))


def main(jobs: int, share: float = 1.0) -> None:
    tables = {x: pd.concat(cell(x, *fit, jobs, share) for fit in HARD_RUNS) for x in DESIGNS}
    save("hard", pd.concat(tables, names=["design"]))


def paper_analysis(fit: tuple[str, ...], data: pd.DataFrame) -> pd.DataFrame:
    columns = [data[name].to_numpy() for name in ("time", "event", "treatment")]
    curves, ratio = fitted(fit, *columns, data.iloc[:, 3:].to_numpy())
    rows = {
        "theta": [*ratio.params, *ratio.bse, *ratio.conf_int().iloc[0]],
        "risk difference": curves.contrast(PAPER_TIME, "risk_difference").to_numpy()[0, 1:5],
        "restricted mean": curves.rmst(PAPER_TIME).to_numpy()[2, :4],
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "se", "lower", "upper"])


def paper_design(jobs: int, share: float = 1.0) -> None:
    """Run each fit in the paper's design C1."""
    known = wsurv.simulation.true_values("C1", range(PAPER_TIME + 1))
    gain = np.array([known[f"S1({t})"] - known[f"S0({t})"] for t in range(PAPER_TIME + 1)])
    truth = {"theta": known["theta"], "risk difference": -gain[-1]}
    truth["restricted mean"] = gain[:-1].sum()
    tables = {}
    for n in (400, 1000):
        draw, parts = functools.partial(simulate, n), []
        for name, fit in FITS.items():
            runs = FEWER_RUNS if n == 400 and name in ("ml", "stacked") else RUNS
            analyses = {name: functools.partial(paper_analysis, fit)}
            parts.append(resumable(f"hard_paper_{n}", analyses, draw, runs, share, SEED + n, jobs))
        tables[n] = summarize(pd.concat(parts), truth)
    save("hard_paper", pd.concat(tables, names=["n"]))
