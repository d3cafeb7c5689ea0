"""The level and power of the tests of entry and of censoring, under delayed entry.

Each run draws people until 400 have lived to their entry. The terms are a
prognostic measurement and a prognostic indicator, so observed entry always correlates with them.
"""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from validation.study import save
from wsurv.core.design import Design
from wsurv.core.sample import Sample
from wsurv.estimators.diagnostics.score_tests import entry_on_terms, hazard_on_entry, score_test

RUNS = 2000
DESIGNS = {
    "unrelated": {},
    "unrelated, whole-number times": {"periods": 5},
    "unrelated, follow-up of fixed length": {"length": 0.5},
    "unrelated, 80 subjects": {"n": 80},
    "unrelated, sampling weights": {"weighted": True},
    "entry depends on a term": {"on_term": 0.3},
    "entry depends on unmeasured frailty": {"on_frailty": 0.7},
    "censoring depends on a term": {"censoring": 0.3},
}


def draw(rng, n=400, periods=0, length=0, weighted=False, on_term=0, on_frailty=0, censoring=0):
    size = 6 * n
    x, frailty = rng.normal(size=(2, size))
    group = rng.random(size) < 0.3
    entry = 2 * rng.random(size) ** np.exp(on_term * x + on_frailty * frailty)
    event = rng.exponential(np.exp(0.5 - 0.8 * x - 0.7 * group - 0.7 * frailty))
    end = entry + (length or rng.exponential(2 * np.exp(-censoring * x)))
    if periods:
        entry, event, end = np.floor(periods * entry), *np.ceil([periods * event, periods * end])
    seen = np.flatnonzero(entry < event)[:n]
    return Sample(
        index=pd.RangeIndex(n),
        arm=np.zeros(n, dtype=int),
        levels=(0,),
        treatment_name="arm",
        confounders=Design(np.column_stack([x, group])[seen], ("x", "group")),
        sampling_weights=rng.lognormal(0, 0.6, n) if weighted else None,
        entry=entry[seen],
        time=np.minimum(event, end)[seen],
        event=(event <= end)[seen],
        outcome_name="",
    )


def rejections(name, runs, seed=2024):
    """The share of runs with p < 0.05; "naive" is the correlation of entry with the first term."""
    rng, rows = np.random.default_rng([seed, list(DESIGNS).index(name)]), []
    for _ in range(runs):
        sample = draw(rng, **DESIGNS[name])
        tests = {
            "entry on terms": entry_on_terms(sample, 0, sample.confounders),
            "hazard on entry": hazard_on_entry(sample, 0, sample.event),
            "censoring": score_test(sample, 0, sample.confounders),
        }
        naive = np.corrcoef(sample.entry, sample.confounders.matrix[:, 0])[0, 1]
        row = {what: np.nan if np.isnan(x.pvalue) else x.pvalue < 0.05 for what, x in tests.items()}
        rows.append(row | {"naive": abs(naive) * np.sqrt(sample.nobs) > 1.96})
    table = pd.DataFrame(rows, dtype=float)
    return table.mean().to_dict() | {"runs": runs, "least tested": table.count().min()}


def main(jobs, share):
    runs = max(round(RUNS * share), 2)
    rows = Parallel(jobs)(delayed(rejections)(name, runs) for name in DESIGNS)
    save("entry", pd.DataFrame(rows, pd.Index(list(DESIGNS), name="design")))
