"""Competing risks and delayed entry: against R, numerical derivatives and identities."""

import functools
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort

R = json.loads((Path(__file__).parents[1] / "reference" / "competing.json").read_text())
TIMES = [1, 2, 4]
close = functools.partial(assert_allclose, rtol=1e-7, atol=1e-12)
OUTCOMES = pytest.mark.parametrize("outcome", ["time, status", "entry, time, status"])


def causes(seed, n, periods=8):
    data, rng = cohort(seed, n, periods=periods), np.random.default_rng([seed, 2])
    status = data["event"] * (1 + (rng.random(n) < 0.4))
    entry = np.maximum(data["time"] * rng.uniform(-1.5, 1, n), 0)
    return data.assign(status=status, entry=np.floor(entry) if periods else entry)


DATA = causes(0, 400)


def model(kind=wsurv.CumulativeIncidence, outcome="time, status", data=DATA, **options):
    options.setdefault("confounders", None if "weights" in options else "x1 + x2")
    return kind.from_formula(f"Surv({outcome}) ~ treatment", data, **options)


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize("case", R["cases"])
def test_curves_and_cause_specific_ratios_equal_r(case):
    data, known = pd.DataFrame(R["data"]).eval("treatment = arm"), R["cases"][case]
    if "tied" in case:
        data = data.assign(
            exit=np.ceil(2 * data["exit"]) / 2, entry=np.floor(2 * data["entry"]) / 2
        )
    times = "entry, exit" if "late" in case else "exit"

    def of_arms(name):
        return np.ravel([arm[name] for arm in known["curves"]])

    risks = model(outcome=f"{times}, status", data=data, weights="w").fit()
    close(risks.incidence(TIMES)[["estimate", "se"]].T, [of_arms("risk"), of_arms("se")])
    close(risks.time_lost(4).iloc[:2, :2].T, [of_arms("lost"), of_arms("lost_se")])
    plain = model(outcome=f"{times}, status", data=data, confounders=None)
    # Without weights or late entry, the delta method gives the same under either model.
    for cov_type in ["survival_robust", "survival_naive", "model_based"][
        : 1 if "late" in case else 3
    ]:
        close(plain.fit(cov_type=cov_type).incidence(TIMES)["se"], of_arms("plain_se"))
    curves = model(wsurv.SurvivalCurves, f"{times}, status > 0", data, weights="w")
    close(
        curves.fit().survival(TIMES)[["estimate", "se"]].T, [of_arms("survival"), of_arms("robust")]
    )
    close(curves.fit(cov_type="survival_naive").survival(TIMES)["se"], of_arms("naive"))
    for cause, expected in enumerate(known["cox"], 1):
        built = functools.partial(model, wsurv.HazardRatio, f"{times}, status", data, weights="w")
        fits = [built(cause=cause).fit(cov_type=x) for x in ("survival_robust", "survival_naive")]
        fits.append(built(cause=cause, cluster="group").fit())
        close([fits[0].params.item(), *(fit.bse.item() for fit in fits)], expected)


@pytest.mark.parametrize("cause", [1, 2])
def test_the_subdistribution_ratio_equals_crr(cause):
    data, (theta, se) = pd.DataFrame(R["data"]).eval("treatment = arm"), R["crr"][cause - 1]
    options = {"cause": cause, "hazard": "subdistribution", "confounders": None}
    results = model(wsurv.HazardRatio, "exit, status", data, **options).fit()
    close(results.params, theta)
    # crr linearises the censoring curve's hazard and not its product, which differs by O(1 / n).
    assert_allclose(results.bse, se, rtol=0.01)


@OUTCOMES
@pytest.mark.parametrize("periods", [8, None])
@pytest.mark.parametrize(("method", "cov_type"), [("cal_lin", "calibrated"), ("ml", "stacked")])
def test_influence_equals_the_numerical_derivative(outcome, periods, method, cov_type):
    data, times = causes(1, 150, periods), [2, 4] if periods else [0.5, 1.5]

    def fits(weights):
        built = functools.partial(model, outcome=outcome, data=data, sampling_weights=weights)
        hazards = ("cause_specific", "subdistribution")
        models = [built(), *(built(wsurv.HazardRatio, cause=2, hazard=x) for x in hazards)]
        return [one.fit(method, cov_type) for one in models]

    def estimates(log_factors):
        risks, *ratios = fits(data["sampling"] * np.exp(log_factors))
        curves = [risks.incidence(times, cause)["estimate"] for cause in (1, 2)]
        return np.concatenate([*curves, *(ratio.params for ratio in ratios)])

    risks, *ratios = fits(data["sampling"])
    parts = [risks.influence(times, 1), risks.influence(times, 2), *(x.influence for x in ratios)]
    influence = np.column_stack(parts) / len(data)
    for direction in np.random.default_rng(0).normal(size=(2, len(data))):
        slope = (estimates(1e-5 * direction) - estimates(-1e-5 * direction)) / 2e-5
        assert_allclose(direction @ influence, slope, atol=1e-8)


@OUTCOMES
@pytest.mark.parametrize("cluster", [None, "family"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_whole_curves_have_the_covariance_of_their_influence(outcome, cluster, estimand):
    risks = model(outcome=outcome, cluster=cluster, estimand=estimand).fit()
    times = np.arange(1, 8)
    influence = risks.influence(times, 2) / len(DATA)
    influence = influence.groupby(DATA[cluster]).sum() if cluster else influence
    close(risks.incidence(times, 2)["se"], np.sqrt((influence**2).sum()))
    difference = influence[1] - influence[0]
    close(risks.contrast(times, 2)["se"], np.sqrt((difference**2).sum()))
    close(risks.time_lost(8, 2).loc["difference", "se"], np.linalg.norm(difference.sum(axis=1)))


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize("cov_type", ["calibrated_hc3", "model_based", "survival_naive"])
@pytest.mark.parametrize("times", ["time", "entry, time"])
def test_one_cause_gives_one_minus_survival(cov_type, times):
    risks = model(outcome=f"{times}, event").fit(cov_type=cov_type)
    curves = model(wsurv.SurvivalCurves, f"{times}, event").fit(cov_type=cov_type)
    close(risks.incidence().drop(columns="cause"), curves.risk())
    close(risks.contrast(TIMES, kind="risk_ratio"), curves.contrast(TIMES, "risk_ratio"))
    lost, mean = risks.time_lost(4), curves.rmst(4)
    close(lost[["estimate", "se"]][:2].T, [4 - mean["estimate"][:2], mean["se"][:2]])
    if cov_type == "calibrated_hc3":
        close(risks.gray_test().statistic, curves.logrank_test().statistic)
        close(risks.confidence_band()["upper"][:3], 1 - curves.confidence_band()["lower"][:3])


@OUTCOMES
def test_the_causes_and_survival_add_to_one(outcome):
    risks = model(outcome=outcome).fit()
    total = risks.incidence(TIMES).groupby(["arm", "time"])["estimate"].sum()
    close(total.to_numpy() + risks.survival(TIMES)["estimate"], 1)


@pytest.mark.parametrize("entry", [0, 0.5 * DATA["sampling"] / 2])
def test_entry_before_all_times_changes_nothing(entry):
    def tables(times):
        built = functools.partial(model, data=DATA.assign(entry=entry))
        risks = built(outcome=f"{times}, status").fit()
        curves = built(wsurv.SurvivalCurves, f"{times}, event").fit()
        gray = built(wsurv.HazardRatio, f"{times}, status", cause=1, hazard="subdistribution").fit()
        by_period = curves.contrast(TIMES, "cumulative_hazard_ratio")
        parts = [risks.incidence(), risks.time_lost(4), curves.rmst(4), curves.at_risk(TIMES)]
        return np.concatenate([np.ravel(x) for x in (*parts, by_period, gray.hazard_ratio())])

    close(tables("entry, time"), tables("time"))


def test_greenwood_draws_have_the_pointwise_variance():
    curves = model(weights="own").fit(cov_type="model_based").record.curves(2)
    steps = np.array([1, 3, 5])
    drawn = curves.draw(steps, np.random.default_rng(0), 20_000)
    assert_allclose(drawn.var(axis=2), curves.variances(steps), rtol=0.05)
    close(np.diag(curves.joint(steps, np.stack([np.eye(3)] * 2))), curves.variances(steps).ravel())


def test_start_gives_the_curve_of_those_who_get_that_far():
    whole, later = (
        model(wsurv.SurvivalCurves, "entry, time, event", start=x).fit() for x in (None, 2)
    )
    survival = whole.survival([2, 5])["estimate"].to_numpy().reshape(2, 2)
    close(later.survival(5)["estimate"], survival[:, 1] / survival[:, 0])
    close(later.rmst(4)["estimate"][:2], 1 + later.survival(3)["estimate"].to_numpy())
    treated = DATA.query("treatment == 1")
    assert later.at_risk(4)["at_risk"][1] == len(treated.query("entry < 4 <= time"))
    with warns("before_follow_up", match="at 2"):
        later.survival(1)


@pytest.mark.tolerates("arm_without_events", "wide_limits")
def test_a_cause_that_one_arm_never_has_gets_real_limits():
    names = {0: "alive", 1: "stroke", 2: "death"}
    data = DATA.query("status != 2 or treatment == 0").assign(status=DATA["status"].map(names))
    risks = model(data=data, censored="alive").fit()
    never = risks.incidence(4, "death").iloc[1]
    assert never["estimate"] == never["se"] == never["lower"] == 0 < never["upper"] < 0.1
    assert risks.contrast(4, "death")["upper"].item() < 0
    assert risks.gray_test("death").pvalue < 1e-3
    assert "treatment=1 (cause death) has few events" in " ".join(risks.summary().notes)
    for hazard in ("cause_specific", "subdistribution"):
        options = {"censored": "alive", "cause": "death", "hazard": hazard}
        ratio = model(wsurv.HazardRatio, data=data, **options).fit()
        assert ratio.hazard_ratio()["upper"].item() < 0.3
        assert hazard.replace("_", "-") in ratio.summary().notes[2]
    with pytest.raises(wsurv.DataError, match="cause='death' or cause='stroke'"):
        risks.contrast(4)


@pytest.mark.tolerates("after_follow_up", "few_subjects")
def test_incidence_is_final_once_everyone_has_had_an_event():
    risks = wsurv.CumulativeIncidence([1, 2, 3, 4] * 2, [1, 2, 2, 2, 1, 1, 2, 0], [0] * 4 + [1] * 4)
    close(risks.fit().incidence(9)["estimate"], [0.25, 0.75, np.nan, np.nan])


@OUTCOMES
def test_several_arms_refit_the_bootstrap_and_the_figures(outcome):
    data = DATA.assign(treatment=DATA["treatment"] * (1 + DATA["x3"]))
    built = functools.partial(model, outcome=outcome, data=data, reference=0, cluster="family")
    risks = built().fit_regularized(alpha=0.01)
    assert list(risks.contrast(4, 2)["arm"]) == [1, 2]
    assert risks.gray_test(2).df == risks.wald_test(4, 2).df == 2
    table = risks.bootstrap(3, times=4, cause=2).table()
    close(
        table["estimate"], [*risks.incidence(4, 2)["estimate"], *risks.contrast(4, 2)["estimate"]]
    )
    assert (table["se"] > 0).all()
    gray = built(wsurv.HazardRatio, cause=2, hazard="subdistribution").fit_regularized(alpha=0.01)
    assert_allclose(gray.bootstrap(3).replicates.mean(), gray.params, atol=3 * gray.bse.max())
    assert "cause 2" in str(risks.summary())
    for ax in (risks.plot(censor_marks=True), risks.plot_difference(2)):
        assert "cause" in " ".join(text.get_text() for text in ax.figure.findobj(plt.Text))
        plt.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model().fit("cal"), "with competing risks"),
        (lambda: model(cause=1), "fits every cause"),
        (lambda: model(wsurv.SurvivalCurves), "CumulativeIncidence"),
        (lambda: model(wsurv.SurvivalCurves, cause=1), "CumulativeIncidence"),
        (lambda: model(wsurv.HazardRatio, hazard="subdistribution"), "need cause="),
        (lambda: model(wsurv.HazardRatio, cause=3), "not a cause"),
        (
            lambda: model(wsurv.HazardRatio, cause=1, hazard="subdistribution").fit("cal"),
            "with hazard",
        ),
        (lambda: model(wsurv.HazardRatio, "entry, time, event").fit_regularized("rca"), "entry"),
        (lambda: model(wsurv.SurvivalCurves, "entry, time, event").fit("cal"), "delayed entry"),
        (lambda: model(wsurv.AIPWSurvivalCurves, "entry, time, event").fit(), "delayed entry"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(wsurv.DataError, match=message):
        call()


def ended_early():
    """Both controls who are at risk at time 2 have an event by then. The others enter at 3."""
    data = DATA.assign(entry=0.0).query("treatment == 1 or time > 3")
    data.loc[data["treatment"] == 0, "entry"] = 3.0
    first = DATA.query("treatment == 0")[:2].assign(entry=0.0, time=[1.0, 2.0], status=1)
    return pd.concat([first, data], ignore_index=True)


@pytest.mark.tolerates("distorting_risk_sets", "wide_limits")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", [wsurv.SurvivalCurves, wsurv.CumulativeIncidence])
def test_a_curve_that_runs_out_before_others_enter_keeps_its_limits(kind):
    status = "status > 0" if kind is wsurv.SurvivalCurves else "status"
    fit = model(kind, f"entry, time, {status}", ended_early(), confounders=None).fit()
    controls = fit.survival([2, 5]).query("arm == 0")
    assert controls["estimate"].tolist() == controls["lower"].tolist() == [0, 0]
    assert 0.3 < controls["upper"].iloc[0] == controls["upper"].iloc[1] < 1
    assert fit.contrast([2, 5]).notna().all(axis=None)


def test_a_subdistribution_ratio_warns_of_the_thin_risk_sets_that_it_rests_on():
    built = functools.partial(
        model, wsurv.HazardRatio, "entry, time, status", ended_early(), confounders=None, cause=1
    )
    with warns("distorting_risk_sets", match="only 1 at risk"):
        built(hazard="subdistribution").fit()
    assert not built(hazard="subdistribution", start=3).fit().record.cautions
    assert not built().fit().record.cautions


def test_the_tests_of_entry_and_censoring_name_terms_by_their_labels():
    data = DATA.assign(rare=np.arange(len(DATA)) < 6, joined=DATA["entry"])
    fit = model(outcome="entry, time, status", data=data).fit()
    fit = fit.labelled(variables={"rare": "Transplant", "joined": "Joined"})
    assert "Transplant" in str(fit.censoring_test("x1 + rare"))
    assert "Joined" in str(fit.entry_test("x1 + joined"))


@pytest.mark.tolerates("distorting_risk_sets", "wide_limits")
def test_limits_before_the_first_event_rest_on_those_who_have_entered():
    early = DATA.groupby("treatment").cumcount() < 3
    data = DATA.assign(entry=np.where(early, 0, 2.5), time=DATA["time"] + 2)
    data.loc[0, ["time", "status"]] = 2, 1
    fit = model(outcome="entry, time, status", data=data, confounders=None).fit()
    # Three subjects without an event leave room for a risk of a third and more.
    assert (fit.incidence(1, 1)["upper"] > 0.33).all()


def test_a_band_does_not_widen_once_a_whole_arm_has_had_an_event():
    done = DATA["treatment"] == 0
    data = DATA.assign(status=DATA["status"].mask(done, 1 + DATA.index % 2))
    data.loc[done, "time"] = np.ceil(data["time"] / 2)
    band = model(data=data).fit().confidence_band([4, 6], reps=200).query("arm == 0")
    close(*band[["estimate", "se", "lower", "upper"]].to_numpy())
    assert (band["upper"] - band["lower"] < 6 * band["se"]).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(4))
def test_an_incidence_of_one_does_not_spoil_the_band(seed):
    data = causes(seed, 150)
    done = data["treatment"] == 0
    data = data.assign(status=data["status"].mask(done, 1), time=data["time"] / (1 + done))
    band = model(data=data).fit("ml").confidence_band([1, 4, 5], reps=200).query("arm == 0")
    assert band.notna().all(axis=None)
    assert (band["upper"] - band["lower"] < 0.4).all()


def test_a_cause_is_asked_for_where_none_is_the_default():
    data = DATA.assign(status=DATA["status"].map({0: "none", 1: "stroke", 2: "death"}))
    built = model(data=data, censored="none")
    for ask in (lambda: built.fit().contrast(2), lambda: built.subgroups("x3", times=2)):
        with pytest.raises(wsurv.DataError, match="Name one: cause='death' or cause='stroke'"):
            ask()
