"""
3. Censoring that depends on covariates
=======================================

A useless drug can look good in a randomised trial, if the frailest patients who take it drop out.

**Aim.** To see why selective dropout biases Kaplan-Meier curves, how to look for it, and what it
takes to correct it.
"""

# %%
# A trial that misleads
# ---------------------
# Half the patients in this simulated trial are frail. Each month 8% of the frail die, and 1% of the
# others. The drug does nothing to survival, but its side effects drive 15% of frail patients out of
# the trial each month. Everyone else drops out at 2% a month. We do not learn what becomes of those
# who leave: they are *censored*.

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wsurv
from wsurv.simulation import run, summarize


def trial(rng, n=2000, frail_death=0.08):
    frail, drug = rng.random((2, n)) < 0.5
    death = rng.geometric(np.where(frail, frail_death, 0.01))
    dropout = rng.geometric(np.where(frail & drug, 0.15, 0.02))
    end = np.minimum(dropout, 12)
    months, died = np.minimum(death, end), death <= end
    return pd.DataFrame(dict(months=months, died=died, drug=drug, frail=frail)).astype(int)


def true_survival(months, frail_death=0.08):
    return ((1 - frail_death) ** months + 0.99**months) / 2


OUTCOME = "Surv(months, died) ~ drug"


def weighted_curves(data):
    return wsurv.SurvivalCurves.from_formula(OUTCOME, data, confounders="frail").fit()


data = trial(np.random.default_rng(0))
weighted = weighted_curves(data)
print(f"True survival at month 12, in either arm: {true_survival(12):.3f}")
print(weighted.survival(12).round(3))

# %%
# The drug seems to raise survival from 64% to 72%, and the drug arm's interval is far from the
# truth. Randomisation made the arms alike at the start, and we even weighted for frailty as in
# lesson 1. Neither keeps them alike afterwards.
#
# Who is left?
# ------------
# The Kaplan-Meier method lets those who stay stand in for those who were censored. That is fair
# only if both have the same prognosis.

BLUE, ORANGE, GREY = "#004488", "#E08A00", "#555555"
months = np.arange(1, 13)
frail_alive, others_alive = 0.92 ** (months - 1), 0.99 ** (months - 1)

fig, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for arm, name, color, marker in [(0, "Control", ORANGE, "s"), (1, "Drug", BLUE, "o")]:
    own = data[data["drug"] == arm]
    share = [100 * own.loc[own["months"] >= month, "frail"].mean() for month in months]
    ax.plot(months, share, color=color, marker=marker, label=name)
expected = 100 * frail_alive / (frail_alive + others_alive)
ax.plot(months, expected, "--", color=GREY, label="Expected without dropout")
ax.set(xlabel="Month", ylabel="Frail, among those at risk (%)", ylim=(0, 60))
ax.legend(frameon=False, loc="lower left")
ax.spines[["top", "right"]].set_visible(False)

# %%
# The frail become rarer in both arms, because they die sooner. That is as it should be. But in the
# drug arm dropout removes them too, and the low death rate of the healthy patients who remain is
# credited to the frail ones who left.
#
# ``censoring_test`` asks, in each arm, whether the covariates predict censoring.

print(weighted.censoring_test().table.round(3))

# %%
# It finds dependence in the drug arm and none in the control arm, as we built the trial.
#
# Two repairs
# -----------
# Among patients of the *same frailty*, those who stay are like those who leave. We can use this in
# two ways.
#
# Model the censoring (``ipw``)
#     If a frail patient on the drug had one chance in four of not dropping out so far, count them
#     four times. These weights grow over follow-up.
# Model the outcome (``ice``)
#     Estimate the survival of frail and of other patients, and average the two curves over the
#     patients who entered the trial.
#
# *Augmented* inverse-probability weighting, ``aipw``, combines them.

augmented = wsurv.AIPWSurvivalCurves.from_formula(OUTCOME, data, confounders="frail").fit()
print(augmented.survival(12).round(3))

fig, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
fits = {"Weighted Kaplan-Meier": weighted, "Augmented": augmented}
for ax, (title, results) in zip(axes, fits.items(), strict=True):
    results.plot(at_risk=False, ax=ax)
    ax.plot(months, true_survival(months), "k.")
    ax.set(title=f"{title} (dots: truth)", xlabel="Month", ylim=(0.5, 1.01))

# %%
# The drug arm's estimate falls to 66%, and its interval now holds the truth. The interval is also
# wider, because few frail patients stayed to tell us about the rest.
#
# Two chances to be right
# -----------------------
# One trial cannot separate bias from chance, so we run 60. We also spoil the models of ``aipw``
# in turn, by leaving frailty out: the formula ``"1"`` has no covariates.


def drug_arm(data, censoring, outcome):
    model = wsurv.AIPWSurvivalCurves.from_formula(
        OUTCOME, data, confounders="frail", censoring=censoring, outcome=outcome
    )
    return model.fit().survival(12).query("arm == 1").set_axis(["survival"])


analyses = {
    "both right": partial(drug_arm, censoring="frail", outcome="frail"),
    "censoring model wrong": partial(drug_arm, censoring="1", outcome="frail"),
    "outcome model wrong": partial(drug_arm, censoring="frail", outcome="1"),
    "both wrong": partial(drug_arm, censoring="1", outcome="1"),
}
rows = run(analyses, trial, 60, seed=0)
summary = summarize(rows, {"survival": true_survival(12)}).droplevel("target")
print(summary[["bias", "bias_mcse", "sd"]].round(3))

fig, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
jitter = np.random.default_rng(0).uniform(-0.2, 0.2, 60)
for place, name in enumerate(analyses):
    estimates = rows.loc[rows["estimator"] == name, "estimate"]
    ax.plot(estimates, place + jitter, ".", color=BLUE, alpha=0.5)
ax.axvline(true_survival(12), color=GREY, linestyle="--")
ax.set_yticks(range(4), list(analyses))
ax.set_xlabel("Survival at month 12 on the drug (dashed: truth)")
ax.invert_yaxis()
ax.spines[["top", "right"]].set_visible(False)

# %%
# With either model right, the bias is within two Monte Carlo errors (``bias_mcse``) of zero. This
# is called *double robustness*. With both wrong we are back at the weighted Kaplan-Meier curve,
# about 8 points too high.
#
# Only the estimate is protected. Its standard error needs both models to be right, so use
# ``bootstrap()`` if you doubt one. And outside a randomised trial, the censoring model helps only
# if the propensity model is right too.
#
# Exercises
# ---------
# 1. Without ``AIPWSurvivalCurves``, recover the drug arm's survival from separate Kaplan-Meier
#    curves for frail and other patients. Use a trial of 20,000, so that chance plays little part.
# 2. Let frailty affect dropout but not death, with ``frail_death=0.01``. What does the test say?
#    Is the drug arm's Kaplan-Meier curve biased?
# 3. Suppose that frailty is recorded wrongly for one patient in five. Does ``aipw`` still work?
#
# Answers
# -------
# **1.** Within each group, dropout is unrelated to prognosis, so its curve is sound. Average the
# two by the groups' shares *at entry*. This is the idea of ``ice``, and it comes close to the true
# 0.627.

large = trial(np.random.default_rng(0), n=20_000)
average = 0
for _, group in large.groupby("frail"):
    curves = wsurv.SurvivalCurves.from_formula(OUTCOME, group).fit()
    survival = curves.survival(12).query("arm == 1")["estimate"].item()
    average += survival * len(group) / len(large)
print(f"Average of the two curves: {average:.3f}")

# %%
# **2.** The test rejects in every trial, and rightly: frailty does predict dropout. Yet the bias is
# within two Monte Carlo errors of zero. Bias needs a covariate that predicts *both* censoring and
# death, and the test looks only at the first.


def curve_and_test(data):
    results = weighted_curves(data)
    row = results.survival(12).query("arm == 1").set_axis(["survival"])
    return row.assign(pvalue=results.censoring_test().pvalue.loc[1])


rows = run({"drug arm": curve_and_test}, partial(trial, frail_death=0.01), 60, seed=0)
summary = summarize(rows, {"survival": true_survival(12, frail_death=0.01)})
print(summary.droplevel("target")[["rejection", "bias", "bias_mcse"]].round(4))

# %%
# **3.** Only in part. Among patients with the same record, the truly frail still leave sooner and
# die sooner, so both models are wrong and most of the bias stays. No test on the recorded data can
# rule this out. The surest remedy is to keep following patients who stop their treatment.

wrong = np.random.default_rng(1).random(len(large)) < 0.2
recorded = large.assign(frail=np.where(wrong, 1 - large["frail"], large["frail"]))
estimates = {
    "no correction": drug_arm(large, "1", "1"),
    "recorded frailty": drug_arm(recorded, "frail", "frail"),
    "true frailty": drug_arm(large, "frail", "frail"),
}
print(pd.concat(estimates).droplevel(1)[["estimate", "se"]].round(3))

plt.show()
