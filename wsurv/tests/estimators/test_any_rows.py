"""Weights over follow-up do not depend on how the rows were cut, or on the size of the weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.cohorts import VISITS, visits

pytestmark = pytest.mark.tolerates("few_carry_follow_up", "late_events", "wide_limits")

COLUMNS = ["estimate", "se", "lower", "upper"]
ANY_TIME = {"adherence": "kept ~ lab + age", "lapses": "any_time"}


def curves(data, **options):
    return wsurv.SurvivalCurves.from_formula(VISITS, data, id="id", **options).fit()


def of_curves(data, times=(2, 5), **options):
    fit = curves(data, **options)
    tables = [fit.risk(times), fit.contrast(times, "risk_ratio"), fit.rmst(times[-1])]
    return pd.concat(tables)[COLUMNS].to_numpy()


def numbers(data, **options):
    theta = wsurv.HazardRatio.from_formula(VISITS, data, id="id", **options).fit().hazard_ratio()
    return np.vstack([of_curves(data, **options), theta[COLUMNS]])


def cut(data, at):
    """Cut in two each row that has its time `at` inside it."""
    inside = (data["start"] < at) & (at < data["stop"])
    before = data.assign(stop=at, status=0, ill=False, moved=False)[inside]
    return pd.concat([before, data.assign(start=data["start"].mask(inside, at))], ignore_index=True)


def on_a_grid(seed, n=200, periods=40):
    rng = np.random.default_rng(seed)
    death = rng.geometric(0.04, n)
    who, start = np.nonzero(np.arange(periods) < death[:, None])
    rows = {"id": who, "arm": who % 2, "start": start, "stop": start + 1}
    rows |= {"status": start + 1 == death[who], "w": rng.lognormal(0, 0.3, len(who))}
    return pd.DataFrame(rows)


@pytest.mark.parametrize(
    ("seed", "options"),
    list(
        enumerate(
            [
                ANY_TIME,
                ANY_TIME | {"censoring": "ill ~ lab", "confounders": "age", "cluster": "family"},
                {"censoring": "lab", "sampling_weights": "sampling"},
                {"adherence": "kept", "weights": "w"},
            ]
        )
    ),
)
def test_cutting_a_row_in_two_changes_nothing(seed, options):
    data = visits(seed, 300, ties=seed % 2).assign(w=lambda x: np.exp(x["lab"] / 3))
    data.loc[data["id"] < 8, "kept"] = False
    anywhere = data["start"] + np.random.default_rng(seed).uniform(0, 3, len(data))
    expected = numbers(data, horizon=7, **options)
    assert_allclose(numbers(cut(cut(data, anywhere), 3.5), horizon=7, **options), expected, 1e-6)


def test_cutting_rows_adds_visits_at_which_to_lapse():
    data, options = visits(0, 300), {"adherence": "kept ~ 1", "lapses": "at_visits"}
    more = cut(data, data["start"] + 0.5 * (data["lab"] > 0))
    fewer_visits, more_visits = (
        curves(x, **options).follow_up_models["adherence"][0] for x in (data, more)
    )
    assert more_visits.nobs > fewer_visits.nobs
    assert more_visits.params["Intercept"] > fewer_visits.params["Intercept"] + 0.3


@pytest.mark.tolerates("dominant_weights")
@pytest.mark.parametrize(("seed", "late"), [(0, False), (1, False), (2, True)])
def test_a_factor_that_an_arm_shares_at_one_time_changes_no_curve(seed, late):
    data, rng = on_a_grid(seed), np.random.default_rng(seed)
    data = data[data["start"] >= late * (data["id"] % 3 == 0) * (data["id"] % 20)]
    shared = np.exp(rng.normal([[1], [-1]], 2, (2, 40)).cumsum(axis=1))
    scaled = data.assign(w=data["w"] * shared[data["arm"], data["start"]])
    found, expected = (of_curves(x, (3, 35), weights="w") for x in (scaled, data))
    assert_allclose(found, expected, rtol=1e-7)
    whole = [curves(x, weights="w").survival()[COLUMNS] for x in (scaled, data)]
    assert_allclose(*whole, rtol=1e-7)


@pytest.mark.parametrize("base", [1e4, 1e-4])
def test_weights_after_a_time_change_nothing_that_is_said_of_it(base):
    data = visits(3, 300, ties=False).assign(w=lambda x: np.exp(x["lab"] / 3))
    later = data.assign(w=data["w"] * base ** np.maximum(data["start"] - 3, 0))
    found, expected = (of_curves(x, (1.5, 3), weights="w") for x in (later, data))
    assert_allclose(found, expected, rtol=1e-7)
    # The errors of the whole curve are those of the influence values, however late.
    fit, times = curves(later, weights="w"), [2, 6, 8]
    errors = np.linalg.norm(fit.influence(times), axis=0) / fit.nobs
    assert_allclose(fit.survival(times)["se"], errors, rtol=1e-4)


@pytest.mark.parametrize("lapses", ["at_visits", "any_time"])
def test_one_subject_moves_no_estimate_far(lapses):
    data, options = visits(4, 1500), {"adherence": "kept ~ lab", "lapses": lapses, "horizon": 7}
    before = numbers(data, **options)
    for who in np.random.default_rng(4).choice(1500, 2):
        after = numbers(data.assign(kept=data["kept"] & (data["id"] != who)), **options)
        # A ratio's standard error is that of its logarithm, and these ratios are near 1.
        assert (np.abs(after - before)[:, 0] < 0.2 * before[:, 1]).all()


def test_a_lapse_at_any_time_is_a_censoring_of_the_row_before_it():
    data = visits(5, 300, ties=False).sort_values(["id", "start"])
    off = (~data["kept"]).groupby(data["id"]).cummax()
    on = data.assign(switched=off.groupby(data["id"]).shift(-1, fill_value=False))[~off]
    unknown = data.assign(lab=data["lab"].mask(off))
    assert_allclose(numbers(unknown, **ANY_TIME), numbers(on, censoring="switched ~ lab + age"))
    assert_allclose(numbers(data, adherence="kept"), numbers(on))


def test_rows_cut_only_at_the_switch_give_the_risk_without_switching():
    rng, n = np.random.default_rng(0), 8000
    x = rng.integers(2, size=n)
    death, switch = rng.exponential(np.exp(-1.6 * x) / 0.03, (2, n))
    on = pd.DataFrame({"id": range(n), "x": x, "arm": np.arange(n) % 2, "start": 0.0, "kept": 1})
    on = on.assign(stop=np.minimum(death, switch), status=death < switch)
    off = on.assign(start=switch, stop=death, status=True, kept=0)[switch < death]
    data, options = (
        pd.concat([on, off], ignore_index=True),
        {"adherence": "kept ~ x", "horizon": 12},
    )
    risks = curves(data, **options).risk(12)
    truth = np.mean(1 - np.exp(-0.36 * np.exp([0, 1.6])))
    assert_allclose(risks["estimate"], truth, atol=2.5 * risks["se"].max())
    with raises("no_visits"):
        curves(data, lapses="at_visits", **options)


def test_off_a_common_grid_an_unnamed_kind_of_lapse_is_assumed_aloud():
    data = visits(6, 300)
    with warns("lapses_unnamed"):
        fit = curves(data, adherence="kept ~ lab")
    named = curves(data, adherence="kept ~ lab", lapses="at_visits")
    pd.testing.assert_frame_equal(fit.risk(5), named.risk(5))
    assert not fit.diagnostics()["holds"]["lapses"]
    assert "lapses" not in named.diagnostics().index
    assert "we assumed" in wsurv.report(fit, times=5).methods


def test_terms_of_time_alone_change_no_model_of_censoring():
    data, rng = on_a_grid(7, 600), np.random.default_rng(7)
    x = rng.normal(size=600)
    lost = rng.exponential(40 * np.exp(-x / 2))[data["id"]]
    data = data.assign(x=x[data["id"]], status=data["status"] & (data["stop"] <= lost))
    data = data.assign(stop=np.minimum(data["stop"], lost))[data["start"] < lost]
    expected = of_curves(data, (10, 30), censoring="x")
    for terms in ("x + bs(start, df=4)", "C(start) + x", "I(x + 50 * start)"):
        assert_allclose(of_curves(data, (10, 30), censoring=terms), expected, rtol=1e-6)
