"""
1. Confounding and weighting
============================

Smokers who quit died more often than smokers who carried on. Did quitting harm them?

**Aim.** To recognise confounding in a real cohort, remove the measured part of it by weighting,
and say what the result does and does not show.
"""

# %%
# The crude comparison
# --------------------
# The NHANES I Epidemiologic Follow-up Study (NHEFS) gives us 1,629 American adults who smoked in
# 1971 and were interviewed again in 1982. The order of events matters:
#
# - **1971:** the covariates, such as age, weight and smoking habits, are recorded.
# - **1982:** each person reports whether they have quit (``qsmk`` is 1) or not (0).
# - **1983 to 1992:** deaths are counted. Nobody in this extract is censored before the end, so the
#   ten-year risk is simply the share who died.
#
# We call quitting the *treatment*, and the two groups the *arms*.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import wsurv

data = wsurv.datasets.load_nhefs()
arms = data.groupby("qsmk").agg(
    people=("death", "size"),
    risk=("death", "mean"),
    mean_age=("age", "mean"),
)
print(arms.round(3))

# %%
# The risk was 23.8% among quitters and 18.0% among the rest. But the quitters were nearly four
# years older. Compare people of similar age instead.

data["age_group"] = pd.cut(
    data["age"], [24, 39, 49, 59, 74], labels=["25-39", "40-49", "50-59", "60-74"]
)
by_age = data.groupby(["age_group", "qsmk"], observed=True)["death"]
counts, risks = by_age.size().unstack(), by_age.mean().unstack()

fig, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
style = dict(color=["#E08A00", "#004488"], rot=0, xlabel="Age in 1971", legend=False)
(100 * counts / counts.sum()).plot.bar(ax=axes[0], ylabel="Share of the arm (%)", **style)
(100 * risks).plot.bar(ax=axes[1], ylabel="Ten-year risk of death (%)", **style)
axes[0].set_title("Quitters were older")
axes[1].set_title("Older people died more often")
axes[1].legend(["Kept smoking", "Quit"], frameon=False)
for ax in axes:
    ax.spines[["top", "right"]].set_visible(False)

# %%
# Within age groups there is no steady excess: the quitters' risk is higher in only one of the four.
# Age affects both who quits and who dies, so it is a *confounder*: the crude comparison mixes its
# effect with that of quitting.
#
# Weighting by hand
# -----------------
# We want to know the risk had *everyone* quit, and the risk had *nobody* quit. The *propensity
# score* is the probability of treatment given the confounders. If one young smoker in five quits,
# each young quitter must stand for five young people, and so gets a weight of 5. In general the
# weight is one over the probability of the arm that the person is in. This is *inverse probability
# of treatment weighting* (IPTW).

score = data.groupby("age_group", observed=True)["qsmk"].transform("mean")
data["weight"] = np.where(data["qsmk"] == 1, 1 / score, 1 / (1 - score))
weighted = data.groupby(["age_group", "qsmk"], observed=True)["weight"].sum().unstack()
print(pd.concat({"people": counts, "weighted": weighted.round()}, axis=1))

for arm, rows in data.groupby("qsmk"):
    risk = np.average(rows["death"], weights=rows["weight"])
    print(f"Weighted risk for qsmk={arm}: {risk:.3f}")

# %%
# Each weighted arm has the age groups of the whole cohort, and the gap in risk has almost gone.
#
# Weighting for many confounders
# ------------------------------
# With nine covariates there are too many groups to count in, so a logistic model gives the score.
# By default wsurv *calibrates* this model: it picks the coefficients so that each weighted arm has
# exactly the whole cohort's mean of every term.

terms = ["sex", "race", "C(education)", "C(exercise)", "C(active)"]
for name in ["age", "smokeyrs", "smokeintensity", "wt71"]:
    terms += [name, f"I({name}**2)"]

outcome = "Surv(months, death) ~ qsmk"
model = wsurv.SurvivalCurves.from_formula(outcome, data, confounders=" + ".join(terms))
crude, adjusted = model.fit("unweighted"), model.fit()
ax = adjusted.plot_balance()

# %%
# The figure shows the gap between the arms' means in standard deviations, a *standardised mean
# difference*. A gap above 0.1 is commonly taken to matter. Weighting closes them all, at a price:
# unequal weights carry less information than equal ones. The 428 quitters now count as about 340.

print(adjusted.weight_summary()[["subjects", "effective", "median", "max"]].round(1))

# %%
# Now compare the risks over time.

fig, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
for ax, results, title in zip(axes, [crude, adjusted], ["Crude", "Weighted"], strict=True):
    results.plot("risk", at_risk=False, ax=ax)
    ax.set(title=title, xlabel="Months since January 1983", ylim=(0, 0.3))
    difference = results.contrast(120, kind="risk_difference")
    print(f"{title} risk difference\n{difference.round(3).to_string(index=False)}\n")

# %%
# The crude excess of 5.8 deaths per 100 becomes -0.3, with a 95% interval from -4.5 to 3.9. The
# measured covariates are enough to account for the excess.
#
# What the result means
# ---------------------
# It does not show that quitting is useless. The interval allows a worthwhile benefit, and it
# reflects chance alone. To read the estimate as causal we need more:
#
# No unmeasured confounding
#     This is doubtful here. People often quit *because* they have fallen ill. A heart attack in
#     1978 can cause both quitting and death, and covariates from 1971 cannot record it. That bias
#     makes quitting look worse than it is.
# Positivity
#     Every kind of person must have some chance of being in each arm. The largest weight, 17,
#     gives no sign of serious trouble.
# A well-defined treatment
#     "Quit" covers stopping in 1972 and stopping in 1981. Some quitters will have relapsed, and
#     some of the others will have quit after 1982.
# No selection bias
#     Only those who survived to 1982 and were interviewed are here. Any deaths that quitting
#     prevented before then go uncounted.
#
# Exercises
# ---------
# 1. Get the risks that we weighted by hand from ``SurvivalCurves``. Which confounders do you need?
# 2. Leave age out of the full model, and then years of smoking too. What happens to the risk
#    difference? Would the balance of the remaining terms have warned you?
# 3. What did quitting do for *those who quit*? Use ``estimand="att"``. What are the quitters'
#    weights now?
#
# Answers
# -------
# **1.** The age group alone. With a coefficient for each group, the model gives back each group's
# share of quitters, and so the same weights and risks.

grouped = wsurv.SurvivalCurves.from_formula(outcome, data, confounders="age_group").fit()
print(grouped.risk(120).set_index("arm")["estimate"].round(3).to_string())

# %%
# **2.** Without age the difference rises only to 1.2 per 100, because years of smoking stands in
# for age. Without both it is 4.0. The terms in the model are perfectly balanced every time, so they
# give no warning. We can see the imbalance in age only because age was measured: for illness
# between 1971 and 1982 there is no such check.

print("left out          difference  worst gap in model  gap in age")
for omitted in [["age"], ["age", "smokeyrs"]]:
    unwanted = omitted + [f"I({name}**2)" for name in omitted]
    kept = " + ".join(term for term in terms if term not in unwanted)
    results = wsurv.SurvivalCurves.from_formula(outcome, data, confounders=kept).fit()
    difference = results.contrast(120, kind="risk_difference")["estimate"].item()
    inside = results.balance()["after"].max()
    age = results.balance("age")["after"].item()
    print(f"{', '.join(omitted):18}{difference:10.3f}{inside:20.2f}{age:12.2f}")

# %%
# **3.** The quitters are now the target population, so each has a weight of 1 and their risk stays
# at 23.8%. The others are weighted to resemble them, which raises their risk to 24.1%. The
# difference is again -0.3 per 100, and the same doubts apply.

in_quitters = wsurv.SurvivalCurves.from_formula(
    outcome, data, confounders=" + ".join(terms), estimand="att"
).fit()
print("Quitters' weights:", in_quitters.weights[data["qsmk"] == 1].unique())
print(in_quitters.risk(120).set_index("arm")["estimate"].round(3).to_string())

plt.show()
