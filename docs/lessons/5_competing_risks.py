"""
5. Why one minus Kaplan-Meier is not the risk
=============================================

The dead cannot have a stroke, but a Kaplan-Meier curve goes on counting them as if they could.

**Aim.** To see why treating a competing event as censoring overstates risk, what to estimate
instead, and why the two kinds of hazard ratio can disagree.
"""

# %%
# A cohort in which we can count
# ------------------------------
# In this simulated trial of older patients, strokes occur at a rate of 5% a year and deaths at 15%.
# The drug does nothing to the rate of stroke, and halves the rate of death. Everyone is followed to
# a first event or for ten years, so the risk of stroke is simply the share who had one.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wsurv


def trial(rng, n=4000, death_rate=0.15):
    drug = rng.integers(2, size=n)
    ends = pd.DataFrame(
        {
            "none": np.full(n, 10.0),
            "stroke": rng.exponential(1 / 0.05, n),
            "death": rng.exponential(1 / (death_rate * 0.5**drug)),
        }
    )
    return pd.DataFrame({"years": ends.min(axis=1), "status": ends.idxmin(axis=1), "drug": drug})


def kaplan_meier(data, cause):
    formula = f"Surv(years, status == '{cause}') ~ drug"
    return wsurv.SurvivalCurves.from_formula(formula, data).fit()


data = trial(np.random.default_rng(0))
print(pd.crosstab(data["drug"], data["status"], normalize="index").round(3))
print(kaplan_meier(data, "stroke").risk(10).round(3))

# %%
# About 22% of untreated patients had a stroke, yet one minus Kaplan-Meier is about 40%. Censoring
# means "we stopped looking, and this patient goes on like those still followed". So the curve hands
# each dead patient's future strokes on to the living. Do the same for death, and the two "risks" of
# a first event add up to more than 100%:

total = sum(kaplan_meier(data, cause).risk(10)["estimate"][0] for cause in ("stroke", "death"))
print(f"Untreated patients with a stroke or death: {total:.0%}")

# %%
# Cumulative incidence
# --------------------
# To have a stroke at some time, a patient must get there free of *both* events. The Aalen-Johansen
# estimate adds up, over the event times, the chance of being free of any event just before, times
# the share who then have a stroke. Without censoring it equals the count above. With censoring it
# still estimates that share.

SPEC = {"formula": "Surv(years, status) ~ drug", "censored": "none"}
risks = wsurv.CumulativeIncidence.from_formula(**SPEC, data=data).fit()
print(risks.incidence(10).round(3))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
kaplan_meier(data, "stroke").plot("risk", at_risk=False, ax=left)
risks.plot("stroke", at_risk=False, ax=right)
left.set_title("One minus Kaplan-Meier")
right.set_title("The risk of stroke")

# %%
# The left panel says that the drug has no bearing on stroke. The right one says that more treated
# patients have a stroke. That is true, but only because they live longer, and so have more time for
# one. Always report the competing event beside the outcome.
#
# Two hazard ratios
# -----------------

for hazard in ("cause_specific", "subdistribution"):
    model = wsurv.HazardRatio.from_formula(**SPEC, data=data, cause="stroke", hazard=hazard)
    print(hazard, model.fit().hazard_ratio().round(2), sep="\n")

# %%
# The cause-specific ratio compares rates among those who are alive and free of stroke, and its
# interval holds 1. The subdistribution ratio follows the cumulative incidence, and is above 1. The
# first speaks to what the drug does to the body, and the second to how many strokes to expect.
#
# Exercises
# ---------
# 1. With constant rates *s* of stroke and *d* of death, the risk of stroke by time *t* is
#    ``s / (s + d) * (1 - exp(-(s + d) * t))``. Work it out for both arms at ten years. What does
#    one minus Kaplan-Meier estimate?
# 2. How rare must death be for one minus Kaplan-Meier to be a fair guide to the risk?
#
# Answers
# -------
# **1.** It estimates ``1 - exp(-s * t)``, the same formula with no deaths. That would be the risk
# if death could be abolished without changing the rate of stroke, which no data can confirm.

for name, death in {"untreated": 0.15, "treated": 0.075, "no deaths": 0}.items():
    print(f"{name}: {0.05 / (0.05 + death) * (1 - np.exp(-(0.05 + death) * 10)):.3f}")

# %%
# **2.** While death is rare, the relative error is about half the ten-year risk of death. If 2%
# die, the risk of stroke is overstated by about 1% of its value. In the old the error is large.

for rate in (0.002, 0.02, 0.15):
    cohort = trial(np.random.default_rng(1), n=20_000, death_rate=rate)
    overstated = kaplan_meier(cohort, "stroke").risk(10)["estimate"][0]
    counted = (cohort.query("drug == 0")["status"] == "stroke").mean()
    print(f"Death rate {rate}: overstated by {overstated / counted - 1:.0%}")

plt.show()
