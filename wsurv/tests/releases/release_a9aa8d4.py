"""The release a9aa8d4: its public names with their parameters, and results by named methods."""

import inspect
import json
import operator

import numpy as np

import wsurv

EXPORTS = """
    HazardRatio SurvivalCurves AIPWSurvivalCurves PropensityScore HazardRatioResults
    SurvivalCurvesResults PropensityScoreResults compare plot_comparison standardized_difference
    plot_standardized_difference interactions discretize datasets.load_nhefs simulation.simulate
    simulation.true_values simulation.run simulation.summarize families.CalibratedGLM
    families.Calibration families.QuasiLogistic WsurvError DataError PositivityError
    EstimationError WsurvWarning
""".split()  # noqa: SIM905
CONFOUNDERS = "sex + race + age + I(age**2) + C(education) + smokeyrs"
TIMES = [60, 120]
FIXED = ["model_based", "survival_naive", "survival_robust"]
CALIBRATED = ["survival_robust", "calibrated", "calibrated_hc3"]
# Options of the model, the method, and its variances.
CASES = {
    "cal_lin": ({}, "cal_lin", [*FIXED, *CALIBRATED[1:]]),
    "cal_lin att": ({"estimand": "att"}, "cal_lin", CALIBRATED),
    "cal_lin atc": ({"estimand": "atc"}, "cal_lin", CALIBRATED),
    "cal_lin sampled": ({"sampling_weights": "own"}, "cal_lin", CALIBRATED),
    "cal_lin clustered": ({"cluster": "family"}, "cal_lin", CALIBRATED),
    "cal": ({}, "cal", ["calibrated"]),
    "ml": ({}, "ml", [*FIXED, "stacked"]),
    "ml att": ({"estimand": "att"}, "ml", ["stacked"]),
    "ml ato": ({"estimand": "ato"}, "ml", ["stacked"]),
    "ml clustered": ({"cluster": "family", "sampling_weights": "own"}, "ml", ["stacked"]),
    "weighted": ({"confounders": None, "weights": "own"}, "weighted", FIXED),
    "unweighted": ({}, "unweighted", FIXED),
    "rca": ({}, "rca", ["calibrated"]),
    "rcal_lin": ({}, "rcal_lin", ["calibrated"]),
    "rcw": ({}, "rcw", ["survival_robust"]),
    "rml": ({}, "rml", ["survival_robust"]),
    "aipw": ({}, "aipw", ["aipw"]),
    "aipw_cal": ({}, "aipw_cal", ["aipw"]),
    "ipw": ({}, "ipw", ["stacked"]),
    "ice": ({}, "ice", ["stacked"]),
}


def model(kind, **options):
    data = wsurv.datasets.load_nhefs()
    rows = np.arange(len(data))
    data = data.assign(months=np.ceil(data["months"] / 12) * 12, own=1 + rows % 7 / 3)
    options = {"confounders": CONFOUNDERS, **options}
    return kind.from_formula("Surv(months, death) ~ qsmk", data.assign(family=rows // 3), **options)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found if p.name != "self"]


def interface():
    """Map each public name to its parameters, to its base classes, or to None."""
    objects = {name: operator.attrgetter(name)(wsurv) for name in EXPORTS}
    curves = model(wsurv.SurvivalCurves)
    fit = curves.fit("ml")
    # These classes are reached through results: their import paths are not public.
    returned = {
        "Summary": fit.summary(),
        "ChiSquaredTest": fit.logrank_test(),
        "CensoringTest": fit.censoring_test(),
        "BootstrapResults": fit.bootstrap(2),
        "RegularizationResults": curves.fit_regularized("rml", 0.01).regularization,
    }
    names = {}
    for name, thing in (objects | returned).items():
        if name.endswith(("Error", "Warning")):
            names[name] = {"bases": [base.__name__ for base in thing.__mro__]}
        elif name == "families.CalibratedGLM":
            names[f"{name}.fit"] = parameters(thing.fit)
        elif name.startswith("families") or inspect.isfunction(thing):
            names[name] = parameters(thing)
        else:
            kind = thing if inspect.isclass(thing) else type(thing)
            if name in objects and not name.endswith("Results"):
                names[name] = parameters(thing)
            for member in (x for x in dir(thing) if not x.startswith("_")):
                value = getattr(kind, member, None)
                names[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) else None
    return names


def _columns(table):
    return {str(name): table[name].tolist() for name in table.select_dtypes("number")}


def results(case):
    """Map the name of each table of one of `CASES` to its numerical columns."""
    options, method, cov_types = CASES[case]
    augmented = method in ("aipw", "aipw_cal", "ipw", "ice")
    tables = {}

    def fit(kind, cov_type):
        if method.startswith("r"):
            return model(kind, **options).fit_regularized(method, 0.01, cov_type)
        return model(kind, **options).fit(method, cov_type)

    for cov_type in cov_types:
        if not augmented:
            ratio = fit(wsurv.HazardRatio, cov_type).hazard_ratio()
            tables[f"{cov_type} hazard_ratio"] = _columns(ratio)
        if method == "rca":
            continue
        curves = fit(wsurv.AIPWSurvivalCurves if augmented else wsurv.SurvivalCurves, cov_type)
        own = {"survival": curves.survival(TIMES), "rmst": curves.rmst(120)}
        for kind in ("risk_difference", "risk_ratio", "hazard_ratio"):
            own[kind] = curves.contrast(TIMES, kind)
        own["weights"] = curves.weight_summary()
        tables |= {f"{cov_type} {name}": _columns(table) for name, table in own.items()}
        tests = [curves.logrank_test(), curves.wald_test(TIMES)]
        tables[f"{cov_type} tests"] = {"pvalue": [test.pvalue for test in tests]}
    return tables


if __name__ == "__main__":
    print(json.dumps({"interface": interface(), "results": {x: results(x) for x in CASES}}))
