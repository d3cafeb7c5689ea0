"""A check of balance sees the data as given, every level, and everyone in the study."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wsurv
from wsurv.inputs import source_of
from wsurv.inputs.readers import cohort_from_formula
from wsurv.inputs.study import column_of, confounder_variables
from wsurv.tests.codes import warns
from wsurv.tests.inputs.frames import ENV, FORMULA, clean, read

DATA = clean(400)


def fit(data, formula=FORMULA, **options):
    return wsurv.SurvivalCurves.from_formula(formula, data, **options).fit()


def gap(values, drug):
    """The unweighted standardised difference, as in a textbook."""
    arms = pd.Series(values).astype(float).groupby(np.asarray(drug))
    return abs(np.diff(arms.mean())[0]) / np.sqrt(arms.var().mean())


def sites(names):
    """The first site holds 10% of the controls and 25% of the treated; five share the rest."""
    site = np.repeat([*names, *names], [20, *[36] * 5, 50, *[30] * 5])
    return DATA.assign(drug=np.repeat([0, 1], 200), site=site)


@pytest.mark.parametrize("names", ["ABCDEF", "ZBCDEF"])
@pytest.mark.parametrize("terms", ["site", ["site"], "C(site, Sum)", "frame", "products"])
def test_every_level_shows_whatever_it_is_called(names, terms):
    data = sites(names)
    if terms in ("frame", "products"):
        terms = data[["site"]] if terms == "frame" else wsurv.interactions(data, "site")
    results = pickle.loads(pickle.dumps(fit(data, confounders=terms)))
    expected = gap(data.site == names[0], data.drug)
    assert round(expected, 2) == 0.40
    for table in (results.balance(), results.balance(terms), results.propensity.balance()):
        assert_allclose(table["before"].max(), expected)
        assert table["after"].max() < 1e-8
    assert_allclose(results.balance_summary().loc["before", "max"], expected)


def test_levels_stand_in_order_and_two_levels_need_one_row():
    results = fit(DATA, confounders="age + site + I(dose > 0.3)")
    levels = ["site[north]", "site[T.south]", "site[T.west]"]
    assert list(results.balance().index) == ["age", *levels, "I(dose > 0.3)[T.True]"]


def test_products_show_every_cell():
    table = fit(DATA).balance("site * (age + C(grade))")["before"]
    assert len(table) == 3 + 1 + 3 + 3 + 9
    north = DATA.site == "north"
    assert_allclose(table["site[north]:age"], gap(north * DATA.age, DATA.drug))
    assert_allclose(table["site[north]:C(grade)[2]"], gap(north & (DATA.grade == 2), DATA.drug))


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
def test_terms_are_read_from_the_data_and_not_from_a_reused_fit(rows):
    score = wsurv.PropensityScore.from_formula("drug ~ age + site", DATA).fit()
    now = DATA.assign(dose=DATA.dose + DATA.drug / 4, new=DATA.event * DATA.w)[rows]
    results = fit(now.drop(columns=["grade", "site"]), propensity=score)
    expected = [gap(now[name], now.drug) for name in ("dose", "new", "grade")]
    assert_allclose(results.balance("dose + new + grade")["before"], expected)
    assert_allclose(results.balance(), score.balance(), atol=1e-12)
    direct = fit(now, confounders="age + site").censoring_test("dose + new")
    assert_allclose(results.censoring_test("dose + new").statistic, direct.statistic)


def test_a_confounder_that_changed_since_the_reused_fit_warns():
    score = wsurv.PropensityScore.from_formula("drug ~ age + dose", DATA).fit()
    fit(DATA.assign(dose=DATA.dose + 1e-12), propensity=score)
    with warns("data_changed", match="in age"):
        results = fit(DATA.assign(age=DATA.age + 20 * DATA.drug), propensity=score)
    assert results.balance("age")["after"].item() > 0.9
    assert "old values" in " ".join(str(results.summary()).split())


def test_the_columns_of_an_array_fit_can_be_named_beside_the_data():
    score = wsurv.PropensityScore(DATA.drug, DATA[["age"]].to_numpy()).fit()
    table = fit(DATA[::-1], propensity=score).balance("x1 + age")
    assert_allclose(table.loc["x1"], table.loc["age"], atol=1e-12)


def matched():
    """40 of 50 treated and 40 of 200 controls are old, and 50 controls are matched."""
    sizes = [40, 10, 40, 10, 150]
    columns = {"drug": [1, 1, 0, 0, 0], "old": [1, 0, 1, 0, 0], "w": [1, 1, 1, 1, 0]}
    data = clean(250).assign(**{name: np.repeat(x, sizes) for name, x in columns.items()})
    return data.sample(frac=1, random_state=0)


def test_before_includes_the_unmatched():
    data = matched()
    expected = gap(data.old, data.drug)
    assert round(expected, 1) == 1.5
    # Rows outside the subset, of a third treatment or without a treatment are not in the study.
    others = clean(30).assign(old=1, w=0, drug=np.repeat([0, 2, np.nan], 10))
    whole = pd.concat([data, others.set_axis(range(300, 330))])
    results = fit(whole, weights="w", subset=(whole.index < 300) | (whole.drug != 0))
    for terms in ("old", ["old"], whole[["old"]], data.old, whole.old.to_numpy()):
        assert_allclose(results.balance(terms).iloc[0], [expected, 0], atol=1e-12)


def test_before_keeps_the_sampling_weights_of_the_unmatched():
    data = matched().assign(s=lambda d: d.grade - 1)
    found = fit(data, weights="w", sampling_weights="s").balance("old + site")["before"]
    assert_allclose(found, fit(data, sampling_weights="s").balance("old + site")["before"])


def test_before_says_when_it_cannot_see_the_unmatched():
    data = matched()
    results = fit(data.assign(old=data.old.where(data.index < 240)), weights="w")
    with warns("left_out_of_table", match="10 of the 150"):
        found = results.balance("old")["before"].item()
    known = data[data.index < 240]
    assert_allclose(found, gap(known.old, known.drug))
    with warns("left_out_of_table", match="150 of the 150"):
        results.balance(data.old[data.w > 0].to_numpy())


@pytest.mark.parametrize("reused", [False, True])
def test_the_variables_and_the_flow_of_rows_can_be_reached(reused):
    data = DATA.assign(dose=DATA.dose.where(DATA.index >= 7), w=DATA.w * (DATA.index != 9))
    terms = "np.log(dose) + C(grade) * age + site"
    options = {"subset": data.index < 390, "sampling_weights": "w"}
    with pytest.warns(wsurv.WsurvWarning, match="Dropped 7"):
        cohort = cohort_from_formula(f"drug ~ {terms}", data, env=ENV, **options)
    if reused:
        given = data[["time", "event", "drug"]][::-1]
        cohort = read(given, confounders=None, baseline=cohort, subset=given.index < 390)
    used = data.loc[cohort.index]
    variables = confounder_variables(cohort)
    assert [(x.name, x.levels, x.missing) for x in variables] == [
        ("dose", None, 7),
        ("grade", (1, 2, 3), 0),
        ("age", None, 0),
        ("site", ("north", "south", "west"), 0),
    ]
    for x in variables:
        assert_array_equal(np.array(x.levels)[x.values] if x.levels else x.values, used[x.name])
    assert_array_equal(column_of(cohort, "clinic").values, used.clinic)
    assert source_of(cohort).flow == {
        "in the data": 400,
        "outside the subset": 10,
        "zero weight": 1,
        "missing values": 7,
        "analysed": 382,
    }
