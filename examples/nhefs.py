"""Did quitting smoking change ten-year mortality among the smokers of NHEFS?

Give a file name, such as curves.png, to save the figure as well.
"""

import sys

import wsurv

data = wsurv.datasets.load_nhefs()
score = wsurv.PropensityScore.from_formula(
    "qsmk ~ sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)",
    data,
).fit()
outcome = "Surv(months, death) ~ qsmk"

curves = wsurv.SurvivalCurves.from_formula(outcome, data, propensity=score).fit()
print(curves.summary(times=[24, 60, 120]), end="\n\n")

model = wsurv.HazardRatio.from_formula(outcome, data, propensity=score)
adjusted, crude = model.fit(), model.fit("unweighted")
print(adjusted.summary(), end="\n\n")
print(adjusted.wald_test())
print(f"Without adjustment the hazard ratio is {crude.hazard_ratio()['estimate'].item():.2f}.")

if len(sys.argv) > 1:
    curves.plot("risk").set_xlabel("Months since January 1983").figure.savefig(sys.argv[1], dpi=110)
