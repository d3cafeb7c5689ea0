"""The release bbe60fe: all its public names, and the results that it added to those of 07e3370.

Only numbers that were right are held. So visits are on a common grid, nobody lapses in a first
row, no weight is 0, and every cluster of a survey holds subjects of both arms.
"""

import functools

import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv

from . import release_07e3370 as earlier
from .recording import Release, asked, pooled


@functools.cache
def visits(imputation=None, n=2500):
    """Monthly rows. A lab value that changes drives death, leaving the protocol, and drop-out."""
    rng, rows = np.random.default_rng(3), []
    x, lab, followed = rng.normal(size=n), rng.normal(size=n), np.ones(n, bool)
    arm = drug = (rng.random(n) < expit(0.5 * x)).astype(int)
    fixed = {
        "patient": np.arange(n),
        "arm": arm,
        "sex": rng.integers(0, 2, n),
        "sampling": rng.uniform(0.5, 2, n),
        "family": np.arange(n) // 2,
        "x": x.copy(),
    }
    if imputation is not None:
        fixed["x"][::4] += np.random.default_rng(imputation).normal(size=len(x[::4]))
    for month in range(6):
        event = rng.random(n) < expit(-2.4 + 0.3 * x + 0.5 * lab - 0.3 * drug)
        lost = ~event & (rng.random(n) < expit(-3 + 0.4 * lab)) & (month < 5)
        row = {
            "month": month,
            "drug": drug,
            "lab": lab,
            "event": event.astype(int),
            "fate": event * rng.integers(1, 3, n),
            "lost": lost,
            "own": rng.uniform(0.5, 2, n),
        }
        rows.append(pd.DataFrame(fixed | row)[followed])
        followed, lab = followed & ~event & ~lost, 0.8 * lab + rng.normal(0, 0.6, n)
        drug = np.where(rng.random(n) < expit(-2.5 + 0.5 * lab), 1 - arm, drug)
    return pd.concat(rows, ignore_index=True)


def over_visits(kind, status="event", arm="arm", imputation=None, **options):
    options = {"confounders": "x + sex", "id": "patient", **options}
    formula = f"Surv(month, month + 1, {status}) ~ {arm}"
    return kind.from_formula(formula, visits(imputation), **options)


NAMES = earlier.NAMES | {
    "hr_visits": functools.partial(over_visits, wsurv.HazardRatio),
    "curves_visits": functools.partial(over_visits, wsurv.SurvivalCurves),
    "risks_visits": functools.partial(over_visits, wsurv.CumulativeIncidence, status="fate"),
    "KEPT": "drug == arm ~ lab + x + month",
    "LOST": ["lost ~ lab"],
    "STRATA": {"cluster": np.arange(4000) % 60, "sampling_strata": np.arange(4000) % 20},
}

RATIO = "hazard_ratio(); wald_test()"
CURVES = "survival([3, 5]); contrast(5); contrast(5, 'risk_ratio'); rmst(5); logrank_test()"
RISKS = "incidence([3, 5]); contrast(5, 2); time_lost(5, 1); gray_test(1)"
COUNTS = "nobs; flow_table(); outcome_table(); table_one(); balance_summary()"
STAYING = "weights_over_time([1, 3, 5]); follow_up_balance()"
OWN = "confounders=None, weights='own'"
SURVEY = "sampling_weights='sampling', **STRATA"

CASES = {
    "hr_visits().fit()": asked(RATIO, COUNTS),
    "hr_visits(adherence=KEPT).fit()": asked(RATIO, COUNTS, "proportional_hazards_test()"),
    "hr_visits(adherence=KEPT).fit('ml')": asked(RATIO, "compare_variances()"),
    "hr_visits(adherence=KEPT, censoring=LOST, horizon=4).fit()": asked(RATIO),
    "hr_visits(adherence=KEPT, status='fate', cause=2).fit()": asked(RATIO),
    "hr_visits(adherence=KEPT, cluster='family', sampling_weights='sampling').fit()": asked(RATIO),
    "hr_visits(adherence=KEPT).fit().truncated(0.95)": asked(RATIO),
    "hr_visits(adherence=KEPT).fit().bootstrap(3)": asked("table(); replicates"),
    "hr_visits(adherence=KEPT).subgroups('sex')": asked(earlier.GROUPS),
    pooled("hr_visits(adherence=KEPT).fit()"): asked(RATIO),
    "curves_visits(adherence=KEPT).fit()": asked(
        CURVES, STAYING, "at_risk([3, 5]); follow_up_models['adherence'][1].params"
    ),
    "curves_visits(censoring=LOST).fit()": asked(CURVES, STAYING, "flow_table()"),
    "risks_visits(adherence=KEPT, censoring=LOST).fit()": asked(RISKS, "at_risk([3, 5], 1)"),
    f"hr_visits({OWN}).fit()": asked(RATIO),
    f"hr_visits({OWN}, arm='drug').fit()": asked(RATIO, "nobs"),
    f"curves_visits({OWN}).fit()": asked(CURVES, "weights_over_time([1, 3, 5])"),
    f"risks_visits({OWN}).fit()": asked(RISKS),
    "hr(censoring='x + z', horizon=16).fit()": asked(RATIO),
    "curves(censoring='x + z', horizon=16).fit()": asked(earlier.CURVES),
    "curves(arm='dose', censoring='x', horizon=16).fit()": asked(earlier.CURVES),
    "risks(censoring='x + z', horizon=16).fit()": asked(earlier.RISKS),
    f"hr({SURVEY}).fit()": asked(RATIO, "conf_int(); outcome_table(per=100)"),
    f"hr({SURVEY}).fit().bootstrap(3)": asked("replicates"),
    f"hr({SURVEY}).subgroups('sex')": asked(earlier.GROUPS),
    f"curves({SURVEY}).fit()": asked(earlier.CURVES),
    f"risks({SURVEY}).fit()": asked(earlier.RISKS),
    f"aipw({SURVEY}).fit()": asked("survival(T); contrast(T)"),
    pooled("curves().fit()"): asked("confidence_band(T); censoring_test(); logrank_table()"),
    pooled("risks().fit()"): asked("confidence_band(T, 1); logrank_table(1); at_risk(T, 1)"),
    pooled("hr(outcome='entry, time, event').fit()"): asked("entry_test()"),
    "curves(arm='dose').fit()": asked(
        f"logrank_table(); logrank_table({earlier.PAIRS}); outcome_table(100, alpha=0.1)"
    ),
}

# The release's API page hid these members, or did not list them.
NOT_PUBLIC = """
    cautions checks crude estimates forest in_words incomplete notes_of pooled quantity read_times
    record records splits steps_of table_of tested variable_in_words with_labels with_records
    SubgroupResults.subgroups PooledSubgroups.subgroups
""".split()  # noqa: SIM905
FUNCTIONS = [*earlier.FUNCTIONS, "families.CalibratedGLM.fit"]
RELEASE = Release("bbe60fe", NAMES, FUNCTIONS, earlier.CLASSES, NOT_PUBLIC, CASES, {})

if __name__ == "__main__":
    print(RELEASE.record())
