"""Table 1, the balance table, the outcome table and the flow, against R and cases on paper."""

import json
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import wsurv
from wsurv.tests.cohorts import cohort, model

pytestmark = pytest.mark.tolerates("missing_values")

R = json.loads(resources.files("wsurv.tests").joinpath("reference/tables.json").read_text())
COLON = pd.DataFrame(R["data"])
CONFOUNDERS = "age + sex + nodes + extent"
TWO, THREE = ["Obs", "Lev+5FU"], ["Obs", "Lev", "Lev+5FU"]
STUDIES = {
    "ate": (TWO, {}),
    "att": (TWO, {"estimand": "att"}),
    "atc": (TWO, {"estimand": "atc", "sampling_weights": "sampling"}),
    "three": (THREE, {"sampling_weights": "sampling"}),
    "three_att": (THREE, {"estimand": "att", "treated": "Lev"}),
}
STAGES = {"before": "Before weighting", "after": "After weighting"}


def fit(name):
    arms, options = STUDIES[name]
    return wsurv.HazardRatio.from_formula(
        "Surv(time, status) ~ rx",
        COLON,
        confounders=CONFOUNDERS,
        reference="Obs",
        subset=COLON["rx"].isin(arms),
        **options,
    ).fit("ml")


@pytest.fixture(scope="module", params=STUDIES)
def study(request):
    return fit(request.param), R[request.param]


def assert_printed(cells, expected):
    """Every number in `cells` is the expected one, rounded to the digits shown."""
    texts = pd.Series(list(cells)).str.replace(",", "").str.findall(r"-?[\d.]+").sum()
    for text, value in zip(texts, np.ravel(expected), strict=True):
        assert abs(float(text) - value) <= 0.5 * 0.1 ** len(text.partition(".")[2]) + 1e-6


def test_the_balance_table_equals_r(study):
    results, r = study
    table = results.balance_table()
    names = {"muscle": "extent[muscle]", **{x: f"extent[T.{x}]" for x in ("serosa", "submucosa")}}
    assert set(table.index) == {*names.values(), "age", "sex", "nodes"}
    for term in ("age", "sex", "nodes", *names):
        rows = table.loc[[names.get(term, term)]]
        for when, expected in r["terms"][term].items():
            means = rows[[f"mean_{arm}_{when}" for arm in results.weight_summary().index]]
            assert_allclose(means.iloc[0], expected["mean"], atol=1e-5)
            assert_allclose(rows[f"smd_{when}"], expected["smd"], atol=1e-6)
            assert_allclose(rows[f"ks_{when}"], expected["ks"], atol=1e-6)
            ratio = expected["variance_ratio"] if term in ("age", "nodes") else np.nan
            assert_allclose(rows[f"variance_ratio_{when}"], ratio, atol=1e-6)


def test_table_one_equals_r(study):
    results, r = study
    table = results.table_one(f"{CONFOUNDERS} + differ", median="nodes")
    analysed = COLON.loc[results.weights.index]
    rows = {
        "age": ("age, mean (SD)", ""),
        "differ": ("differ, mean (SD)", ""),
        "nodes": ("nodes, median (IQR)", ""),
        "sex": ("sex, n (%)", "1"),
        **{x: ("extent, n (%)", x) for x in ("muscle", "serosa", "submucosa")},
    }
    for term, row in rows.items():
        for when, x in r["terms"][term].items():
            *cells, smd = table.loc[row][STAGES[when]]
            expected = np.transpose([x["mean"], x["sd"]])
            if row[1]:
                counts = x["sum"]
                if "Sampling weights" in dict(results.summary().facts):
                    has = analysed["sex"] == 1 if term == "sex" else analysed["extent"] == term
                    counts = has.groupby(analysed["rx"]).sum()[results.weight_summary().index]
                expected = np.transpose([counts, 100 * np.array(x["mean"])])
            assert_printed(cells, x["quartiles"] if term == "nodes" else expected)
            assert_printed([smd], x["smd"] if len(cells) == 2 else np.abs(x["smd"]).max())
    data = COLON[COLON["rx"].isin(results.weight_summary().index)]
    for name in ("age", "nodes", "differ"):
        assert table.loc[rows[name]]["Missing", ""] == str(data[name].isna().sum())


def test_the_outcome_table_equals_r(study):
    results, r = study
    table = results.outcome_table(per=365250)
    delayed = wsurv.HazardRatio.from_formula(
        "Surv(entry, time, status) ~ rx",
        COLON.loc[results.weights.index],
        weights=r["weights"],
        reference="Obs",
    )
    late = delayed.fit().outcome_table(per=365250)
    cases = [(table, "", "crude"), (table, "weighted_", "weighted"), (late, "weighted_", "delayed")]
    for found, prefix, name in cases:
        events, time = np.array(r[name]["events"]), np.array(r[name]["person_time"])
        assert_allclose(found[f"{prefix}events"], events, rtol=1e-6)
        assert_allclose(found[f"{prefix}person_time"], time, rtol=1e-6)
        assert_allclose(found[f"{prefix}rate"], 365250 * events / time, rtol=1e-6)
    assert table["weighted_subjects"].sum() == pytest.approx(sum(r["weights"]), rel=1e-6)


def test_follow_up_and_the_limits_of_rates_equal_r(study):
    results, r = study
    data = COLON.loc[results.weights.index].assign(w=r["weights"])

    def table(outcome="time, status", **design):
        formula = f"Surv({outcome}) ~ rx"
        model = wsurv.HazardRatio.from_formula(
            formula, data, weights="w", reference="Obs", **design
        )
        return model.fit().outcome_table(alpha=0.1)

    plain, late = table(), table("entry, time, status")
    cases = [(plain, "", "crude"), (plain, "weighted_", "weighted"), (late, "weighted_", "delayed")]
    for found, prefix, name in cases:
        assert_allclose(found[f"{prefix}median_follow_up"], r["follow_up"][name]["median"])
        assert_allclose(found[f"{prefix}censored"], r["follow_up"][name]["censored"])
    survey = table(cluster="psu", sampling_strata="stratum")
    cases = [(plain, "", "exact"), (survey, "", "crude"), (survey, "weighted_", "weighted")]
    for found, prefix, name in cases:
        limits = found[[f"{prefix}rate_lower", f"{prefix}rate_upper"]]
        assert_allclose(limits, r["limits"][name], rtol=1e-6)


@pytest.mark.tolerates("few_subjects")
def test_a_rate_without_events_has_an_upper_limit():
    data = MATCHED.assign(event=[1, 0, 2, 2, 1, 2, 0, 2], w=3.0)
    results = model(wsurv.CumulativeIncidence, data, weights="w").fit()
    row = results.outcome_table().loc[1, 1]
    for prefix in ("", "weighted_"):
        limits = row[[f"{prefix}rate_lower", f"{prefix}rate_upper"]]
        assert_allclose(limits, [0, -np.log(0.025) / 21])


@pytest.mark.tolerates("arm_without_events", "few_subjects", "narrow_variance")
def test_subjects_never_at_risk_are_not_analysed():
    results = model(wsurv.HazardRatio, MATCHED, confounders="x", start=2).fit("ml")
    assert results.flow_table()[["rows", "remaining"]].T.to_dict("list") == {
        "in the data": [8, 8],
        "never at risk": [2, 6],
        "analysed": [6, 6],
    }
    table = results.outcome_table()
    assert table[["subjects", "events", "censored"]].to_numpy().tolist() == [[3, 3, 0], [3, 2, 1]]
    assert dict(results.summary().facts)["Never at risk"].startswith("2 ")
    sizes = results.table_one()["Before weighting"].iloc[:2, :2].droplevel("level")
    assert sizes.T.to_dict("list") == {"Subjects": ["5", "3"], "Ever at risk": ["3", "3"]}


def test_long_data_are_counted_by_subject():
    # Whether a subject keeps to the protocol, and whether they die, at each visit.
    histories = [((1, 0), (1, 1)), ((1, 0), (0, 1)), ((1, 1),), ((0, 0), (0, 0))]
    rows = [
        (f"{arm}-{kind}-{copy}", arm, visit, kept, died)
        for arm in (0, 1)
        for kind, history in enumerate(histories)
        for copy in range(5)
        for visit, (kept, died) in enumerate(history)
    ]
    data = pd.DataFrame(rows, columns=["who", "arm", "visit", "kept", "died"]).assign(w=1.0)
    results = wsurv.SurvivalCurves.from_formula(
        "Surv(visit, visit + 1, died) ~ arm", data, id="who", adherence="kept ~ visit", weights="w"
    ).fit()
    flow = results.flow_table()
    assert flow["rows"].to_dict() == {
        "in the data": 40,
        "analysed": 40,
        "censored: left the protocol": 20,
    }
    assert flow["detail"].iloc[0] == "subjects, in 70 rows"
    row = results.outcome_table().loc[1]
    assert list(row[["subjects", "events", "censored", "person_time"]]) == [20, 10, 10, 20]
    # Three in four keep to the protocol at first, and then one in two: the weights are 4/3 and 8/3.
    assert_allclose(row[["weighted_events", "weighted_person_time"]], [20, 15 * 4 / 3 + 5 * 8 / 3])


@pytest.mark.tolerates("arm_without_events", "few_subjects")
def test_years_and_answers_read_as_such():
    data = MATCHED.assign(year=1990 + MATCHED["x"], cost=1e4 * MATCHED["x"], old=MATCHED["x"] > 3)
    table = (
        model(wsurv.HazardRatio, data, confounders="x")
        .fit("unweighted")
        .table_one("year + cost + old")
    )
    assert table.iloc[1:, 0].to_dict() == {
        ("year, mean (SD)", ""): "1994.0 (3.5)",
        ("cost, mean (SD)", ""): "40,000 (35,355)",
        ("old, n (%)", "Yes"): "2 (40.0)",
    }


@pytest.fixture(scope="module")
def imputed():
    """Data with gaps, and three imputations whose eligible subjects differ."""
    data, rng = cohort(4, 300), np.random.default_rng(0)
    incomplete = data.assign(x1=data["x1"].mask(data.index % 4 == 0))
    sets = [incomplete.fillna({"x1": pd.Series(rng.normal(size=300))}) for _ in range(3)]
    eligible = [x[x["x1"] > -0.5] for x in sets]
    fits = [model(wsurv.HazardRatio, x, subset=x["x1"] > -0.5).fit() for x in sets]
    assert len({len(x) for x in eligible}) > 1
    return incomplete, eligible, fits


def test_pooled_counts_are_rounded_means_in_every_table(imputed):
    _, eligible, fits = imputed
    pooled = wsurv.pool(fits)
    by_arm = np.mean([np.bincount(x["treatment"]) for x in eligible], axis=0).round().astype(int)
    table = pooled.table_one()
    assert list(table.loc["Subjects", ""].iloc[:2]) == list(map(str, by_arm))
    effective = np.mean([x.effective_sample_size for x in fits], axis=0)
    assert_printed(table["After weighting"].loc["Effective sample size", ""].iloc[:2], effective)
    flow = pooled.flow_table()
    assert flow.loc["analysed", "rows"] == pooled.nobs == round(np.mean(list(map(len, eligible))))
    assert flow.loc["analysed", "detail"] == "treatment=0: {}; treatment=1: {}".format(*by_arm)
    assert list(pooled.outcome_table()["subjects"]) == list(by_arm)
    assert list(pooled.weight_summary()["subjects"]) == list(by_arm)


def test_the_limits_of_a_pooled_rate_follow_rubins_rules(imputed):
    tables = [x.outcome_table().iloc[0] for x in imputed[2]]
    rates, times = (np.array([x[name] for x in tables]) for name in ("rate", "person_time"))
    between = 4 / 3 * rates.var(ddof=1)
    variance = np.mean(rates / times) + between
    t = stats.t.ppf(0.975, 2 * (variance / between) ** 2)
    events = rates.mean() ** 2 / variance * (1.959964 / t) ** 2
    expected = rates.mean() * stats.chi2.ppf([0.025, 0.975], [2 * events, 2 * events + 2])
    found = wsurv.pool(imputed[2]).outcome_table().iloc[0]
    assert_allclose(found[["rate_lower", "rate_upper"]], expected / (2 * events), rtol=1e-6)


def test_table_one_counts_what_was_missing_before_imputation(imputed):
    incomplete, eligible, fits = imputed
    lacked = round(np.mean([(x.index % 4 == 0).sum() for x in eligible]))
    for data in (incomplete, incomplete.iloc[::-1], incomplete.set_axis(range(900, 1200))):
        table = wsurv.pool(fits, incomplete=data.drop(columns="x3")).table_one()
        assert list(table["Missing", ""].iloc[3:]) == [str(lacked), "0", ""]
    with pytest.raises(wsurv.DataError, match="do not match"):
        wsurv.pool(fits, incomplete=incomplete.iloc[::-1].reset_index(drop=True)).table_one()


def test_weighted_events_accumulate():
    data = cohort(0)
    table = model(wsurv.SurvivalCurves, data, weights="own").fit().at_risk([0, 3, 99])
    for arm, time, found in table[["arm", "time", "weighted_events"]].to_numpy():
        had = data.query(f"treatment == {arm} and time <= {time} and event == 1")
        assert found == pytest.approx(had["own"].sum())


def test_several_arms_have_a_row_for_each_pair():
    rows = fit("three").balance_table().loc["age"]
    pairs = [["Lev", "Obs"], ["Lev+5FU", "Obs"], ["Lev+5FU", "Lev"]]
    assert rows[["arm", "reference"]].to_numpy().tolist() == pairs


def test_the_flow_accounts_for_every_row():
    table = fit("ate").flow_table()
    two = COLON[COLON["rx"].isin(TWO)]
    lost, kept = two["nodes"].isna().sum(), two.dropna(subset="nodes")["rx"].value_counts()
    assert lost > 0
    assert table["rows"].to_dict() == {
        "in the data": len(COLON),
        "outside the subset": len(COLON) - len(two),
        "missing values": lost,
        "analysed": kept.sum(),
    }
    assert list(table["remaining"]) == [len(COLON), len(two), kept.sum(), kept.sum()]
    by_arm = f"rx=Obs: {kept['Obs']}; rx=Lev+5FU: {kept['Lev+5FU']}"
    assert list(table["detail"]) == ["", "", f"nodes: {lost}", by_arm]


MATCHED = pd.DataFrame(
    {
        "time": [1, 2, 3, 4, 5, 6, 7, 8],
        "event": [1, 0, 1, 1, 1, 1, 0, 1],
        "treatment": [0, 0, 0, 0, 0, 1, 1, 1],
        "x": [1, 2, 3, 4, 10, 2, 3, 4],
        "site": ["a", "b", None, "c", "c", "a", "b", "c"],
        "matched": [0, 1, 1, 1, 0, 1, 1, 1],
    }
)


@pytest.mark.tolerates("arm_without_events", "few_subjects")
def test_the_unmatched_count_before_weighting_only():
    results = model(wsurv.HazardRatio, MATCHED, weights="matched").fit()
    table = results.table_one(["x", "site"])
    assert list(table.loc["Subjects", ""]) == ["5", "3", "", "3", "3", "", ""]
    # The variances are 12.5 and 1, and the means differ by -1.
    before, after = ["4.0 (3.5)", "3.0 (1.0)", "-0.385"], ["3.0 (1.0)", "3.0 (1.0)", "0.000"]
    assert list(table.loc["x, mean (SD)", ""]) == [*before, *after, "0"]
    assert list(table.loc["site, n (%)", "a"])[::3] == ["1 (25.0)", "0 (0.0)", "1"]
    row = results.balance_table("x").loc["x"]
    assert_allclose(row[["smd_before", "ks_before", "ks_after"]], [-(6.75**-0.5), 0.2, 0])
    assert results.flow_table().loc["zero weight", "rows"] == 2
    with pytest.raises(wsurv.DataError, match="Name the terms"):
        results.table_one()


@pytest.mark.tolerates("few_subjects")
def test_events_by_cause_share_their_arms_person_time():
    data = MATCHED.assign(event=[1, 0, 2, 2, 1, 2, 0, 2])
    table = model(wsurv.CumulativeIncidence, data, weights="time", start=0.5).fit().outcome_table()
    assert list(table.index) == [(0, 1), (0, 2), (1, 1), (1, 2)]
    assert list(table["events"]) == [2, 2, 0, 2]
    assert list(table["weighted_events"]) == [6, 7, 0, 14]
    assert list(table["person_time"]) == [12.5, 12.5, 19.5, 19.5]


def test_a_crude_fit_has_nothing_after_weighting():
    table = model(wsurv.HazardRatio, cohort(0)).fit("unweighted").table_one()
    assert list(table.columns.unique(0)) == ["Before weighting"]
    assert len(table) == 4


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_arrays_give_the_tables_of_a_formula(form):
    data = cohort(1)
    formula = model(wsurv.HazardRatio, data).fit()
    exog = form(data[["x1", "x2", "x3"]])
    arrays = wsurv.HazardRatio(data["time"], data["event"], data["treatment"], exog).fit()
    for terms in (None, exog, "x1 + x2 + x3"):
        pd.testing.assert_frame_equal(arrays.table_one(terms), formula.table_one())
        assert_allclose(arrays.balance_table(terms), formula.balance_table(), atol=1e-9)
    pd.testing.assert_frame_equal(arrays.flow_table(), formula.flow_table())


def test_table_one_is_by_variable_whatever_the_terms():
    data = cohort(2, 300).assign(grade=lambda x: x["family"] % 3)
    terms = "x1 + I(x1**2) + bs(x2, df=3) + x1:x3 + C(grade)"
    table = model(wsurv.HazardRatio, data, confounders=terms).fit().table_one()
    expected = {("x1, mean (SD)", ""), ("x2, mean (SD)", ""), ("x3, n (%)", "1")}
    assert set(table.index[3:]) == expected | {("grade, n (%)", x) for x in "012"}
    products = wsurv.interactions(data, "x1 + x2 + x3")
    table = model(wsurv.HazardRatio, data, confounders=products).fit().table_one()
    assert set(table.index[3:]) == expected


def test_a_confounder_from_outside_the_data_is_not_left_out_in_silence():
    data = cohort(2)
    dose = data.pop("own")  # noqa: F841
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + np.log(dose)", data).fit()
    with pytest.warns(wsurv.WsurvWarning, match="leaves out dose"):
        score.table_one()
    assert score.table_one("dose").index[-1] == ("dose, mean (SD)", "")


def test_a_constant_has_no_difference_and_a_separating_term_an_infinite_one():
    data = cohort(3).assign(same=0.1, apart=lambda x: 0.1 + 0.2 * x["treatment"], never=np.nan)
    results = model(wsurv.HazardRatio, data, estimand="att").fit()
    table = results.balance_table(["same", "apart"])
    assert table[["smd_before", "smd_after"]].to_numpy().tolist() == [[0, 0], [np.inf, np.inf]]
    assert list(results.table_one("never").iloc[-1]) == [*[""] * 6, "150"]


def test_bad_options_are_named():
    results = model(wsurv.HazardRatio, cohort(0)).fit()
    with pytest.raises(wsurv.DataError, match=r"'X1', which is no numerical.*Did you mean 'x1'"):
        results.table_one(median=["X1"])
    with pytest.raises(wsurv.DataError, match="per=0 must be"):
        results.outcome_table(per=0)
