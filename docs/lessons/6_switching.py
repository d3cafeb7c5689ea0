"""
6. Why censoring at a switch is not enough
==========================================

Patients switch treatment because they are doing badly. Censor them, and the arm looks healthier.

**Aim.** To see how censoring at a switch biases even a randomised trial, how weights that change
over follow-up mend that, and when they cannot.
"""

# %%
# A trial in which we know the answer
# -----------------------------------
# Patients are randomised, and seen monthly for a year. The drug lowers a marker of disease, and a
# high marker raises the chance of death. Controls whose marker is high are often given the drug
# after all. We can also run the trial with switching forbidden, which no real study can.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv


def trial(chance_of_switch, n=6000):
    rng = np.random.default_rng(0)
    arm = drug = rng.integers(2, size=n)
    marker, alive, rows = rng.normal(size=n), np.ones(n, dtype=bool), []
    for month in range(12):
        death = rng.random(n) < expit(-3.5 + 0.7 * marker)
        row = {"id": range(n), "month": month, "arm": arm, "drug": drug, "marker": marker}
        rows.append(pd.DataFrame(row).assign(death=death)[alive])
        alive = alive & ~death
        marker = 0.8 * marker - 0.2 * drug + rng.normal(0, 0.6, n)
        drug = drug | (rng.random(n) < chance_of_switch(marker))
    return pd.concat(rows, ignore_index=True)


def curves(visits, adherence=None):
    formula = "Surv(month, month + 1, death) ~ arm"
    return wsurv.SurvivalCurves.from_formula(formula, visits, id="id", adherence=adherence).fit()


visits = trial(lambda marker: expit(-2.5 + marker))
fits = {
    "Nobody switches": curves(trial(lambda marker: 0)),
    "As randomised": curves(visits),
    # Without a ~ and terms, nobody is weighted up.
    "Censored at a switch": curves(visits, "drug == arm"),
    "Censored and weighted": curves(visits, "drug == arm ~ marker"),
}
differences = {name: fit.contrast(12, "risk_difference") for name, fit in fits.items()}
print(pd.concat(differences).droplevel(1)[["estimate", "lower", "upper"]].round(3))

# %%
# The first row is the effect that we want: of taking the drug against going without. The analysis
# as randomised finds less, since many controls took the drug. It is right about another question,
# the effect of being assigned to it.
#
# Censoring at the switch finds less too. A Kaplan-Meier curve assumes that the censored would have
# fared like those who stay, but these were the sickest controls. Randomisation made the arms alike
# at the start, and censoring has made them differ again.
#
# Weights that change over follow-up
# ----------------------------------
# Suppose that half of the controls with some high marker switch this month. Let each of the other
# half count twice from now on, and the arm is whole again. So a patient's weight is one over the
# product of their monthly chances of staying, which a logistic regression estimates. If your
# patients' visits differ, say with ``lapses=`` whether they can switch only at visits or at any
# time.

weighted = fits["Censored and weighted"]
print(weighted.follow_up_models["adherence"][0].params.round(2))
print(weighted.follow_up_balance().round(2))

_, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
for (name, fit), style in zip(fits.items(), ["k-", "C0:", "C1-.", "C2--"], strict=True):
    controls = fit.risk(np.arange(13)).query("arm == 0")
    ax.step(controls["time"], controls["estimate"], style, where="post", label=name)
ax.set(xlabel="Months", ylabel="Risk of death in controls")
ax.legend()

# %%
# The weighted curve follows that of the trial without switching. The price is a wider interval,
# because the few sick controls who stay must speak for many.

weighted.plot_weights_over_time()

# %%
# Exercises
# ---------
# 1. Let controls switch at random, 10% a month. Is censoring enough now?
# 2. Let *every* control switch whose marker passes 1. Do the weights still work?
#
# Answers
# -------
# **1.** Yes. Those who stay are then like those who leave, and both analyses agree with the first
# row above to within chance.

at_random = trial(lambda marker: 0.1)
for adherence in ("drug == arm", "drug == arm ~ marker"):
    print(curves(at_random, adherence).contrast(12, "risk_difference").round(3))

# %%
# **2.** No. No control with such a marker stays, so there is nobody to weight up, and the bias
# remains. wsurv warns of it. These data can only tell of a protocol that allows such a rescue.

by_rule = trial(lambda marker: marker > 1)
print(curves(by_rule, "drug == arm ~ marker").contrast(12, "risk_difference").round(3))

plt.show()
