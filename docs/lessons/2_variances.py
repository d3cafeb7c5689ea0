"""
2. Why the four variances differ
================================

One weighted hazard ratio can come with four different standard errors. Which should you report?

**Aim.** To learn what each variance assumes, and to judge it by simulation.
"""

# %%
# One estimate, four intervals
# ----------------------------
# We simulate a cohort, so that we know the truth. Sicker patients are more likely to get a drug,
# and more likely to die within the five years of follow-up. The drug does nothing: the true hazard
# ratio is 1, and its logarithm is 0.

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import wsurv
from wsurv.simulation import run, summarize


def cohort(rng, prognosis=2.0, n=1000):
    """Draw a cohort in which `prognosis` is the effect of severity on death."""
    severity = rng.uniform(-1, 1, n)
    drug = rng.random(n) < expit(-1.5 + 1.5 * severity)
    death = rng.exponential(10 * np.exp(-prognosis * severity))
    years, died = np.minimum(death, 5), death <= 5
    return pd.DataFrame(dict(years=years, died=died, drug=drug, severity=severity))


def fit(data):
    return wsurv.HazardRatio(
        time=data["years"],
        event=data["died"],
        treatment=data["drug"],
        exog=data[["severity"]],
    ).fit()


VARIANCES = ["survival_naive", "model_based", "survival_robust", "calibrated"]

data = cohort(np.random.default_rng(0))
results = fit(data)
table = results.compare_variances().loc[VARIANCES]
print(table[["estimate", "se", "lower", "upper"]].round(3))

# %%
# These are log hazard ratios. The estimate is the same in each row, yet the largest standard error
# is about twice the smallest. Two intervals even exclude the true 0, but one cohort cannot tell a
# bad formula from bad luck. Each formula describes a different imagined study.
#
# ``survival_naive``: a weight is a count of people
#     A patient with weight 10 is taken for ten independent patients. Each weighted arm adds up to
#     the whole cohort, so this formula sees 2,000 patients where there are 1,000.
# ``model_based``: within an arm, everyone has the same hazard
#     This knows that a weight of 10 is one patient. But it assumes that severity does not affect
#     survival, and if that were so we would not need weights.
# ``survival_robust``: the weights were known in advance
#     This "sandwich" variance lets patients differ in hazard. It allows for the chance that one
#     weighted arm is sicker than the other, as it could be with fixed weights.
# ``calibrated``: the weights were fitted to this cohort
#     They were chosen to make the arms' mean severity exactly equal. That removes chance imbalance
#     along with the confounding, so this variance leaves out the noise that it would cause.
#
# Repeat the study
# ----------------
# A standard error is a prediction: *if the study were repeated, the estimates would have this
# standard deviation*. In a simulation we can repeat it and see. ``run`` analyses many cohorts, and
# ``summarize`` compares the results with the truth.


def four_variances(data):
    return fit(data).compare_variances().loc[VARIANCES]


def study(runs, **design):
    rows = run({"weighted": four_variances}, partial(cohort, **design), runs, seed=0)
    summary = summarize(rows, truth=dict.fromkeys(VARIANCES, 0.0)).loc["weighted"]
    columns = ["sd", "sd_mcse", "mean_se", "coverage", "coverage_mcse"]
    print(summary[columns].rename_axis(None).round(3))
    return rows, summary


rows, summary = study(400)

# %%
# ``sd`` is the real spread of the 400 estimates, and ``mean_se`` is the average prediction of it.
# ``coverage`` is the share of 95% intervals that hold the truth. A simulation has sampling error of
# its own, the *Monte Carlo error* in the ``_mcse`` columns. Do not trust a gap of less than two
# such errors.

BLUE, ORANGE, GREY = "#004488", "#E08A00", "#555555"
sd, error = summary[["sd", "sd_mcse"]].iloc[0]

fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.barh(VARIANCES, summary["mean_se"], height=0.55, color=BLUE)
ax.axvspan(sd - 2 * error, sd + 2 * error, color=ORANGE, alpha=0.3, linewidth=0, zorder=0)
ax.axvline(sd, color=ORANGE)
ax.set_xlabel("Mean standard error")
ax.set_title("Orange: the real spread, ± 2 Monte Carlo errors")
ax.invert_yaxis()
ax.spines[["top", "right"]].set_visible(False)

# %%
# ``survival_naive`` is far too small, and its intervals miss the truth about one time in four.
# ``model_based`` and ``survival_robust`` are too large here. Their intervals almost never miss, but
# they are wider than they need be, so real effects would be overlooked more often.
#
# ``calibrated`` is nearest. It falls short by about two Monte Carlo errors, and covers 92% of the
# time. Is that chance? When in doubt, simulate more: ``study(3000)`` gives a spread of 0.103
# against a prediction of 0.101, and a coverage of 94.3% with an error of 0.4 points. Most of the
# gap was chance.
#
# Here are the intervals of the first 50 cohorts. The orange, dashed ones miss the truth.

fig = plt.figure(figsize=(8, 4.2), layout="constrained")
axes = fig.subplots(1, 4, sharex=True, sharey=True)
for ax, name in zip(axes, VARIANCES, strict=True):
    first = rows[rows["target"] == name].head(50)
    misses = (first["lower"] > 0) | (first["upper"] < 0)
    for part, color, line in [(first[~misses], BLUE, "-"), (first[misses], ORANGE, "--")]:
        ax.hlines(part["run"] + 1, part["lower"], part["upper"], color, line)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_title(f"{name}\n{misses.sum()} of 50 miss", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Cohort")
label = fig.supxlabel("95% interval of the log hazard ratio", fontsize=11)

# %%
# Report the variance that matches how the weights were made. For calibrated weights that is
# ``calibrated``, or better wsurv's default, ``calibrated_hc3``, which widens it a little for small
# samples. For weights from ordinary logistic regression it is ``stacked``, their default. No
# variance allows for bias, such as that from a confounder that was left out.
#
# Exercises
# ---------
# 1. Let severity have no effect on death, with ``prognosis=0``. Which variances should now agree?
#    Predict, and then simulate.
# 2. Analyse the first cohort with its weights passed as ``weights=``, and again with each weight
#    multiplied by 100. What should change, and what does?
# 3. With real data you cannot repeat the study, but you can resample it. Which standard error does
#    the bootstrap of the first cohort support, and why?
#
# Answers
# -------
# **1.** All but ``survival_naive``. Everyone now has the same hazard, as ``model_based`` assumes,
# and an imbalance in severity causes no noise for calibration to remove.
# The three cover 96% of the time, within Monte Carlo error of 95%.

rows, summary = study(300, prognosis=0)

# %%
# **2.** Nothing should change, since we have learnt nothing new. But ``survival_naive`` now sees
# 100 times as many patients, and falls to a tenth. There is no ``calibrated`` row: given bare
# weights, wsurv cannot know how they were fitted.

errors = {}
for factor in [1, 100]:
    scaled = wsurv.HazardRatio.from_formula(
        "Surv(years, died) ~ drug", data, weights=factor * results.weights
    ).fit()
    errors[f"weights x {factor}"] = scaled.compare_variances()["se"]
print(pd.DataFrame(errors).round(4))

# %%
# **3.** It is nearest to ``calibrated``, because it fits the weights afresh in each resample. With
# 300 resamples its own Monte Carlo error is about 4% of its value; 2,000 resamples give 0.086.

resampled = results.bootstrap(300, rng=0)
print(f"{'bootstrap':19}{resampled.bse.item():.3f}")
print(table["se"].rename_axis(None).round(3).to_string())

plt.show()
