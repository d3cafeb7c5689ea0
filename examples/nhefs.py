"""Did quitting smoking change ten-year mortality among the smokers of NHEFS?

This prints the estimates, and writes nhefs_report.html and nhefs_report.docx to the current folder.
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

labelled = curves.labelled(
    {
        "qsmk": "smoking status",
        "sex": "Sex",
        "race": "Race",
        "age": "Age, years",
        "education": "Education",
        "smokeintensity": "Cigarettes a day",
        "smokeyrs": "Years of smoking",
        "exercise": "Exercise",
        "active": "Daily activity",
        "wt71": "Weight, kg",
    },
    levels={
        "sex": {0: "Male", 1: "Female"},
        "race": {0: "White", 1: "Black or other"},
        "education": {
            1: "8th grade or less",
            2: "Some high school",
            3: "High school",
            4: "Some college",
            5: "College or more",
        },
        "exercise": {0: "Much", 1: "Moderate", 2: "Little or none"},
        "active": {0: "Very active", 1: "Moderately active", 2: "Inactive"},
    },
    arms={0: "Smokers", 1: "Quitters"},
    outcome="death",
    time="months",
)
report = wsurv.report(
    labelled,
    adjusted,
    times=[24, 60, 120],
    subgroups=model.subgroups(["sex", "exercise"]),
    sensitivity=[adjusted.trimmed(0.1), adjusted.truncated(0.99), crude],
    title="Quitting smoking and ten-year mortality in NHEFS",
)
report.save("nhefs_report.html")
report.save("nhefs_report.docx")
print("\nThe report is in nhefs_report.html and nhefs_report.docx.")

if len(sys.argv) > 1:
    label = labelled.plot("risk").set_xlabel("Months since January 1983")
    label.figure.savefig(sys.argv[1], dpi=110)
