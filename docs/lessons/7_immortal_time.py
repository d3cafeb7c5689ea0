"""
7. Immortal time
================

A patient who starts a drug in month three has lived for three months. If we count those months as
treated, even a useless drug seems to save lives.

**Aim.** To see how that bias arises, why leaving out the waiting time does not remove it, and how
a target trial does.
"""

# %%
# A drug that does nothing
# ------------------------
# Patients leave hospital, and are seen monthly for a year. At each visit some of them start a drug,
# and the frail start a little more often. The drug has no effect on death, so the true hazard ratio
# is 1 and the true difference in risk is 0.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv


def cohort(n=6000):
    rng = np.random.default_rng(0)
    frailty, rows = rng.normal(size=n), []
    alive, treated = np.ones(n, dtype=bool), np.zeros(n, dtype=bool)
    for month in range(12):
        treated = treated | (rng.random(n) < expit(-1.8 + 0.4 * frailty))
        death = rng.random(n) < expit(-2.6 + 0.6 * frailty)
        row = {"id": range(n), "month": month, "frailty": frailty, "treated": treated * 1}
        rows.append(pd.DataFrame(row).assign(death=death)[alive])
        alive = alive & ~death
    return pd.concat(rows, ignore_index=True)


visits = cohort()

# %%
# The tempting analysis
# ---------------------
# Call a patient treated if they ever started, and follow everyone from the day they left hospital.
# We adjust for frailty, the only confounder.

patients = visits.groupby("id").agg(
    frailty=("frailty", "first"),
    ever=("treated", "max"),
    months=("month", "size"),
    months_treated=("treated", "sum"),
    death=("death", "max"),
)
ever = dict(formula="Surv(months, death) ~ ever", data=patients, confounders="frailty")
print(wsurv.HazardRatio.from_formula(**ever).fit().hazard_ratio().round(2))

# %%
# The drug seems to prevent most deaths. But nobody in the treated arm could have died before they
# started, and everyone who died while waiting was put among the controls. The waiting time is
# called *immortal*. No adjustment for confounders helps, since the arms were formed with knowledge
# of the future.
#
# A target trial
# --------------
# A real trial assigns each patient to a strategy on the day that follow-up begins. Here the
# strategies could be "start within three months" and "never start". On that day a patient's record
# fits both, so wsurv puts a *clone* of the patient in each arm. A clone is censored when the record
# departs from its strategy, and those who remain are weighted up. A patient who dies while waiting
# has departed from neither, so that death counts in both arms.

spec = dict(formula="Surv(month, month + 1, death) ~ treated", data=visits, id="id")
grace = dict(emulate=wsurv.GracePeriod(3, "frailty"))
print(wsurv.HazardRatio.from_formula(**spec, **grace).fit().hazard_ratio().round(2))

_, axes = plt.subplots(1, 2, figsize=(9, 4.2), sharey=True, layout="constrained")
fits = {
    "Ever treated against never": wsurv.SurvivalCurves.from_formula(**ever).fit(),
    "Start within three months against never": (
        wsurv.SurvivalCurves.from_formula(**spec, **grace).fit()
    ),
}
for ax, (title, fit) in zip(axes, fits.items(), strict=True):
    fit.labelled(arms={0: "Control", 1: "Drug"}, time="months").plot(ax=ax, at_risk=False)
    ax.set_title(title)

# %%
# A second design opens a new trial at every visit. Among those who have not yet started, it
# compares those who start now with those who do not, and restarts the clock for both.

trials = dict(emulate=wsurv.SequentialTrials(until=5), confounders="frailty + trial")
print(wsurv.HazardRatio.from_formula(**spec, **trials).fit().hazard_ratio().round(2))

# %%
# Exercises
# ---------
# 1. Start the treated patients' clock on the day they start the drug, and leave the controls as
#    they are. Is the bias gone?
# 2. Clone the patients, but give the model of starting no terms. Which bias remains?
#
# Answers
# -------
# **1.** No. The treated no longer have immortal time, but the controls are still those who died or
# ran out of time before they could start, and their deaths come early.

moved = patients.assign(
    months=patients["months_treated"].where(patients["ever"] == 1, patients["months"])
)
print(wsurv.HazardRatio.from_formula(**ever | {"data": moved}).fit().hazard_ratio().round(2))

# %%
# **2.** Confounding. Cloning removes the immortal time, but the frail are censored from the control
# arm more often, so the drug now looks harmful. Only the weights mend that.

unweighted = wsurv.HazardRatio.from_formula(**spec, emulate=wsurv.GracePeriod(3, "1")).fit()
print(unweighted.hazard_ratio().round(2))

plt.show()
