"""
4. Many covariates
==================

Health records offer hundreds of possible confounders, and seldom say which ones matter.

**Aim.** To see why adjusting for everything is costly, why a good prediction of treatment is not
enough, and how selecting covariates twice helps.
"""

# %%
# Too many to balance
# -------------------
# This simulated cohort has 500 patients and 100 covariates, all measured before treatment. The
# first ten are confounders and the other 90 are noise, but an analyst would not know that. We
# estimate the log hazard ratio, ``theta``. The ratio changes over follow-up here, so ``theta`` is
# an average.

import textwrap
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import ttest_ind

import wsurv
from wsurv.simulation import run, simulate, summarize, true_values

COVARIATES = [f"x{j}" for j in range(1, 101)]
CONFOUNDERS = COVARIATES[:10]


def model(data, columns=COVARIATES):
    return wsurv.HazardRatio(data["time"], data["event"], data["treatment"], data[columns])


data = simulate(500, p=100, rng=0)
truth = true_values()["theta"]
crude = model(data).fit("unweighted")
print(f"True theta:  {truth:.3f}")
print(f"Crude theta: {crude.params.item():.3f} (se {crude.bse.item():.3f})")

# %%
# First try to balance all 100 covariates exactly, as in lesson 1.

try:
    model(data).fit("cal_lin")
except wsurv.PositivityError as error:
    print(textwrap.fill(str(error), 76))

# %%
# No weights on about 250 patients can match the other arm on 100 means at once. Every patient here
# could have had either treatment: the sample is just too small. A plain ``fit()`` would settle for
# near balance. Ordinary logistic regression also gives weights, since it does not insist on
# balance, but we shall see that they are noisy.
#
# Let a lasso choose
# ------------------
# A *lasso* is a regression with a penalty on the size of its coefficients. It shrinks them all, and
# sets the weakest to zero. The penalty is chosen by *cross-validation*, as the one that best
# predicts patients who were left out of the fit. The method ``rml`` takes its weights from a
# logistic lasso of treatment.

BLUE, ORANGE, GREY = "#004488", "#E08A00", "#555555"
lasso = model(data).fit_regularized("rml")
refit = model(data).fit_regularized("refit")

fig, axes = plt.subplots(1, 3, figsize=(8, 3.4), sharey=True, layout="constrained")
fits = {"No weights": crude, "Lasso of treatment": lasso, "Double selection": refit}
for ax, (title, results) in zip(axes, fits.items(), strict=True):
    gaps = results.balance()["after"][COVARIATES].to_numpy()
    ax.plot(range(1, 11), gaps[:10], "D", color=BLUE, markersize=4, label="Confounder")
    ax.plot(range(11, 101), gaps[10:], ".", color=ORANGE, label="Noise")
    ax.set(title=title, xlabel="Covariate")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Gap between the arms (SDs)")
legend = axes[2].legend(loc="upper right")

# %%
# In the middle panel the confounders are still out of balance. Each predicts treatment only weakly,
# so the lasso drops it or shrinks it, and loses little in prediction. But all ten push the estimate
# the same way, and their small biases add up.
#
# The right panel shows ``refit``, the default of ``fit_regularized``. In each arm it takes three
# steps:
#
# 1. A lasso selects covariates that predict *treatment*.
# 2. Another selects covariates that predict the *outcome*.
# 3. The covariates on either list are balanced exactly, and the others in part.
#
# This is *double selection*. A confounder now has two chances to be found, and one that both lassos
# miss is likely to be a weak one.

for arm, terms in refit.terms.items():
    found = len(set(terms) & set(CONFOUNDERS))
    print(f"Arm {arm} is balanced exactly on {len(terms)} covariates; {found} are confounders.")

# %%
# Does it work?
# -------------
# One cohort cannot tell us, so we simulate 60, as in lesson 2. The yardstick is an *oracle* who
# knows the ten confounders.


def theta(results):
    estimate, se = results.params.item(), results.bse.item()
    return pd.DataFrame({"estimate": estimate, "se": se}, index=["theta"])


analyses = {
    "logistic, all 100": lambda data: theta(model(data).fit("ml")),
    "lasso of treatment": lambda data: theta(model(data).fit_regularized("rml")),
    "double selection": lambda data: theta(model(data).fit_regularized("refit")),
    "oracle": lambda data: theta(model(data, CONFOUNDERS).fit()),
}
rows = run(analyses, partial(simulate, 500, p=100), 60, seed=0)
summary = summarize(rows, {"theta": truth}).droplevel("target")
columns = ["bias", "bias_mcse", "sd", "sd_mcse", "coverage", "coverage_mcse"]
print(summary[columns].round(3))

fig, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
jitter = np.random.default_rng(0).uniform(-0.2, 0.2, 60)
for place, name in enumerate(analyses):
    estimates = rows.loc[rows["estimator"] == name, "estimate"]
    ax.plot(estimates, place + jitter, ".", color=BLUE, alpha=0.5)
ax.axvline(truth, color=GREY, linestyle="--")
ax.set_yticks(range(4), list(analyses))
ax.set_xlabel("Estimate of theta (dashed: truth)")
ax.invert_yaxis()
ax.spines[["top", "right"]].set_visible(False)

# %%
# The lasso of treatment is badly biased, and its 95% intervals cover only about 70% of the time.
# The other three have no bias that 60 runs can detect, and their coverage is within two Monte Carlo
# errors of 95%. Adjusting for everything has the widest spread, about a sixth more than the
# oracle's, though 60 runs measure that only roughly. Double selection comes close to the oracle,
# without knowing which covariates matter.
#
# Double selection does best where confounders are few, and it finds only those that you offer it. A
# lasso cannot tell a confounder from a consequence of treatment, so you must still decide, from
# knowledge of the subject, which covariates to offer.
#
# Exercises
# ---------
# 1. A colleague adjusts only for covariates that differ between the arms with p < 0.05. Does
#    this rule remove the bias?
# 2. Fix the penalty of ``rml`` with ``alpha=`` at 0.2, 0.05 and 0.02. What happens to the number of
#    terms, the balance of the confounders and the estimate?
# 3. Return to the smokers of lesson 1, and offer ``refit`` the covariates and their two-way
#    products, from ``wsurv.interactions``. Does the conclusion change?
#
# Answers
# -------
# **1.** Not all of it. Over 100 cohorts, a bias of -0.034 is left, nearly four Monte Carlo errors,
# though it is too small to show in the coverage. A confounder that happens to miss p < 0.05 is
# still out of balance, and still affects survival. The rule never looks at the outcome, so it has
# no second chance to find it.


def significant(data):
    arms = [rows[COVARIATES] for _, rows in data.groupby("treatment")]
    return np.array(COVARIATES)[ttest_ind(*arms).pvalue < 0.05]


screening = {"p < 0.05": lambda data: theta(model(data, significant(data)).fit())}
rows = run(screening, partial(simulate, 500, p=100), 100, seed=0)
summary = summarize(rows, {"theta": truth}).droplevel("target")
print(summary[["bias", "bias_mcse", "coverage", "coverage_mcse"]].round(3))

# %%
# **2.** The largest penalty keeps no term, and gives almost the crude estimate. Smaller ones keep
# more terms, improve the balance, and move the estimate towards the oracle's. Even 38 terms leave a
# gap, because the coefficients are still shrunk. (The oracle's own estimate is off the true 0.067
# by chance, about one standard deviation.)

print("alpha  terms  confounders' mean gap   theta")
for alpha in [0.2, 0.05, 0.02]:
    results = model(data).fit_regularized("rml", alpha=alpha)
    gap = results.balance()["after"][CONFOUNDERS].mean()
    print(f"{alpha:5.2f}{len(results.terms[1]):7}{gap:23.3f}{results.params.item():8.3f}")
print(f"The oracle's estimate: {model(data, CONFOUNDERS).fit().params.item():.3f}")

# %%
# **3.** No. The crude excess again disappears, and the interval allows both benefit and harm. We
# leave out products that are zero for over 95% of people, since such small groups are hard to
# balance. All the terms still come from 1971: no method of selection can find an illness that was
# never recorded.

nhefs = wsurv.datasets.load_nhefs()
terms = "sex + race + age + C(education) + smokeintensity + smokeyrs"
terms += " + C(exercise) + C(active) + wt71"
products = wsurv.interactions(nhefs, terms, min_nonzero=0.05)
outcome = "Surv(months, death) ~ qsmk"
smokers = wsurv.HazardRatio.from_formula(outcome, nhefs, confounders=products)
print(f"{products.shape[1]} candidate terms")
ratios = {
    "crude": smokers.fit("unweighted").hazard_ratio(),
    "double selection": smokers.fit_regularized().hazard_ratio(),
}
print(pd.concat(ratios).droplevel(1)[["estimate", "lower", "upper"]].round(2))

plt.show()
