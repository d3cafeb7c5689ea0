"""Competing risks and delayed entry, under confounding.

Two confounders are standard normal, and two binary with prevalences of 10% and 40%. They set a
logistic probability of treatment and the constant rates of two causes, and treatment changes both
rates. Censoring is uniform. In the cohort with delayed entry, four in ten enter at 0 and the
others at a uniform time up to 1, unrelated to prognosis. Whoever has left by then is unseen.

Its weights describe those who entered, who are healthier than those who set out, in a way that
depends on treatment. The arms are then no longer quite comparable. So that cohort has two truths:
the estimator's own limit, which judges the variance, and the effect among all who set out, whose
distance from the limit is the bias that no weights for entrants can remove.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.optimize import brentq
from scipy.special import expit

import wsurv
from validation.study import resumable, save
from wsurv._typing import Floats
from wsurv.simulation import summarize

SEED, RUNS, SUBJECTS, TIME, END, LAST_ENTRY, LATE = 1313, 1000, 1000, 2.0, 6.0, 1.0, 0.6
# The log ratio of each cause's rate under treatment.
EFFECTS = np.array([-0.4, 0.2])
GRID = np.linspace(0, END, 301)
HAZARDS = ("cause_specific", "subdistribution")


@functools.cache
def pool() -> tuple[Floats, Floats, Floats]:
    """Return the terms, the probability of treatment, and the rates (arm, cause, subject)."""
    rng = np.random.default_rng(0)
    x = np.hstack([rng.normal(size=(20_000, 2)), rng.random((20_000, 2)) < [0.1, 0.4]])
    rates = np.exp(np.array([[0.5, -0.3, 0.5, 0.3], [0.3, 0.4, -0.3, 0.2]]) @ x.T) * [[0.15], [0.1]]
    treated = rates * np.exp(EFFECTS)[:, None]
    return x, expit(x @ [0.6, -0.4, 0.5, 0.3] - 0.8), np.stack([rates, treated])


def generate(rng: np.random.Generator) -> dict[str, Any]:
    x, propensity, rates = pool()
    rows = rng.integers(len(x), size=SUBJECTS)
    arm = (rng.random(SUBJECTS) < propensity[rows]).astype(int)
    cohort: dict[str, Any] = {"terms": x[rows], "arm": arm}
    for name, own in {"effect": arm, "null": 0 * arm}.items():
        lifetimes = rng.exponential(1 / rates[own, :, rows])
        ends = np.column_stack([rng.uniform(0, END, SUBJECTS), lifetimes])
        cohort[name] = ends.min(axis=1), ends.argmin(axis=1)
    cohort["entry"] = rng.uniform(0, LAST_ENTRY, SUBJECTS) * (rng.random(SUBJECTS) < LATE)
    return cohort


def _entered(rate: Floats) -> Floats:
    """The probability of being free of any event and uncensored at one's entry."""
    entry = np.linspace(0, LAST_ENTRY, 41)[:, None]
    return 1 - LATE + LATE * trapezoid(np.exp(-rate * entry) * (1 - entry / END), dx=1 / 40, axis=0)


def _entrants_shares() -> Floats:
    """Return each arm's weights on the pool, as calibration among entrants gives in the limit."""
    x, propensity, rates = pool()
    chances = np.stack([1 - propensity, propensity])
    seen = chances * [_entered(own.sum(axis=0)) for own in rates]
    arm = np.repeat([0, 1], len(x))
    score = wsurv.PropensityScore(arm, np.vstack([x, x]), sampling_weights=seen.ravel()).fit()
    # The risk sets undo the selection by entry, so each subject counts as they set out.
    return chances * score.weights.to_numpy().reshape(2, -1)


def true_values(shares: Floats, late: bool) -> dict[str, float]:
    rates, early = pool()[2], GRID <= TIME + 1e-9
    each = [np.exp(-GRID[:, None] * own.sum(axis=0)) for own in rates]
    free = np.stack([own @ share for own, share in zip(each, shares, strict=True)])
    density = np.stack([each[a] @ (shares[a] * rates[a, 0]) for a in (0, 1)])
    fractions = [shares[a] * rates[a, 0] / rates[a].sum(axis=0) for a in (0, 1)]
    risk = np.stack([(1 - each[a]) @ fractions[a] for a in (0, 1)])
    size = shares.sum(axis=1, keepdims=True)
    watched = (1 - GRID / END) * (1 - LATE * late * np.maximum(1 - GRID / LAST_ENTRY, 0))

    def theta(at_risk: Floats) -> float:
        def score(value: float) -> float:
            gap = at_risk[0] * density[1] - np.exp(value) * at_risk[1] * density[0]
            return trapezoid(watched * gap / (at_risk[0] + np.exp(value) * at_risk[1]), GRID)

        return float(np.exp(brentq(score, -2, 2)))

    control, treated = (risk / size)[:, early]
    return {
        "incidence, controls": control[-1],
        "incidence, treated": treated[-1],
        "risk difference": treated[-1] - control[-1],
        "risk ratio": treated[-1] / control[-1],
        "time lost, difference": trapezoid(treated - control, GRID[early]),
        "time lost, ratio": trapezoid(treated) / trapezoid(control),
        "cause_specific": theta(free),
        "subdistribution": theta(size - risk),
        "survival, treated": (free / size)[1, early][-1],
    }


def analysis(late: bool, cohort: dict[str, Any]) -> pd.DataFrame:
    time, status = cohort["effect"]
    seen = time > cohort["entry"] if late else np.ones(len(time), dtype=bool)
    arm, entry = cohort["arm"][seen], cohort["entry"][seen] if late else None
    score = wsurv.PropensityScore(arm, cohort["terms"][seen]).fit()
    data, options = (time[seen], status[seen], arm), {"propensity": score, "entry": entry}
    risks = wsurv.CumulativeIncidence(*data, **options).fit()
    incidence, lost = risks.incidence(TIME, 1), risks.time_lost(TIME, 1)
    tables = {
        "incidence, controls": incidence[:1],
        "incidence, treated": incidence[1:],
        "risk difference": risks.contrast(TIME, 1),
        "risk ratio": risks.contrast(TIME, 1, "risk_ratio"),
        "time lost, difference": lost[2:3],
        "time lost, ratio": lost[3:],
        "survival, treated": risks.survival(TIME)[1:],
    }
    for hazard in HAZARDS:
        ratio = wsurv.HazardRatio(*data, cause=1, hazard=hazard, **options).fit()
        tables[hazard] = ratio.hazard_ratio()
    columns = ["estimate", "se", "lower", "upper"]
    rows = {name: [*(table[x].item() for x in columns), np.nan] for name, table in tables.items()}
    if not late:
        null = wsurv.CumulativeIncidence(*cohort["null"], arm, propensity=score).fit()
        rows["Gray's test"] = [*[np.nan] * 4, null.gray_test(1).pvalue]
    return pd.DataFrame(list(rows.values()), list(rows), [*columns, "pvalue"])


def main(jobs: int, share: float = 1.0) -> None:
    fits = {"from the start": False, "delayed entry": True}
    analyses = {name: functools.partial(analysis, late) for name, late in fits.items()}
    rows = resumable("competing", analyses, generate, RUNS, share, SEED, jobs)
    everyone = np.ones((2, len(pool()[0])))
    truths = {
        "from the start": true_values(everyone, False),
        "delayed entry": true_values(everyone, True),
        "delayed entry, own limit": true_values(_entrants_shares(), True),
    }
    again = rows[rows["estimator"] == "delayed entry"].assign(estimator="delayed entry, own limit")
    truth = {(fit, name): x for fit, values in truths.items() for name, x in values.items()}
    save("competing", summarize(pd.concat([rows, again]), truth))
