"""`t_test` and `wald_test` take statsmodels' restrictions, and follow the small-sample rules."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

import wsurv
from wsurv.tests.codes import raises, warns

pytestmark = pytest.mark.tolerates("wide_limits", "few_clusters", "arm_without_events")


def cohort(n, seed=0, risk=(1, 1, 1, 1)):
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 4
    time = rng.exponential(1 / np.array(risk)[arm])
    columns = {"time": time.clip(max=1), "event": time < 1, "arm": arm, "x": rng.normal(size=n)}
    return pd.DataFrame(columns | {"site": rng.integers(12, size=n)})


def fit(data, **options):
    formula = "Surv(time, event) ~ C(arm)"
    return wsurv.HazardRatio.from_formula(formula, data, reference=0, **options).fit()


DATA, FEW = cohort(600), cohort(60, risk=(1, 0.5, 1, 2))
LARGE = fit(DATA)
FITS = {
    "large": lambda: LARGE,
    "few events": lambda: fit(FEW),
    "no events": lambda: fit(FEW.assign(event=FEW.event & (FEW.arm != 1))),
    "clusters": lambda: fit(DATA, cluster="site", confounders="x"),
    "pooled": lambda: wsurv.pool(
        [fit(FEW.assign(x=cohort(60, seed).x), confounders="x") for seed in range(3)]
    ),
}
A, B, D = LARGE.params.index


@pytest.mark.parametrize(
    "given",
    [
        f"{A} = {B}",
        f"({A} + {B}) / 2 = {D} + 0.1, {B} = 0",
        [f"{A} = 0", f"{B} = 0.2"],
        {A: 0.3},
        [[1, -1, 0], [0, 1, -1]],
        np.eye(3),
        ([[2, 1, 0], [0, 0, -1]], [0.1, 0.2]),
        ([1, -1, 0], 0.2),
    ],
)
def test_large_samples_agree_with_statsmodels(given):
    model = smf.phreg("time ~ C(arm)", DATA, status="event")
    peer = LikelihoodModelResults(model, model.fit().params, LARGE.cov_params().to_numpy())
    peer.df_resid = np.inf
    table, expected = LARGE.t_test(given, 0.1), peer.t_test(given, use_t=False)
    columns = [expected.effect, expected.sd, *expected.conf_int(0.1).T, expected.pvalue]
    assert_allclose(table, np.column_stack(list(map(np.ravel, columns))), atol=1e-7)
    joint = peer.wald_test(given, use_f=False, scalar=True)
    for test in (LARGE.wald_test(given), LARGE.wald_test(r_matrix=given)):
        assert_allclose([test.statistic, test.pvalue], [joint.statistic, joint.pvalue], 1e-5)
    assert_allclose(LARGE.t_test(list(table.index), 0.1), table)


@pytest.mark.parametrize("name", FITS)
def test_a_contrast_of_two_arms_is_their_hazard_ratio(name):
    results = FITS[name]()
    rows, pairs = [[1, -1, 0], [0, 0, 1], [-1, 0, 0]], [(1, 2), (3, 0), (0, 1)]
    table, expected = results.t_test(rows), results.hazard_ratio(pairs=pairs)
    limits = ["estimate", "lower", "upper"]
    assert_allclose(np.exp(table[limits]), expected[limits], 1e-6)
    assert_allclose(table[["se", "pvalue"]], expected[["se", "pvalue"]], 1e-4)
    assert_allclose([results.wald_test([row]).pvalue for row in rows], expected["pvalue"], 1e-4)


@pytest.mark.parametrize("name", [x for x in FITS if x != "no events"])
def test_the_test_of_a_combination_agrees_with_its_limits(name):
    results, row = FITS[name](), [0.5, 0.5, -1]
    for limit in results.t_test(row).iloc[0][["lower", "upper"]]:
        assert_allclose(results.t_test((row, limit))["pvalue"], 0.05, 1e-3)
        assert_allclose(results.wald_test((row, limit)).pvalue, 0.05, 1e-3)


@pytest.mark.parametrize("name", FITS)
def test_equivalent_restrictions_give_one_test(name):
    results = FITS[name]()
    everything = results.wald_test(f"{A} = {B}, {B} = {D}, {D} = 0, {A} = 0")
    assert everything.df == 3
    assert_allclose(everything.pvalue, results.wald_test().pvalue, 1e-6)
    some = results.wald_test(f"{A} = {B} = {D}")
    assert some.df == 2
    assert_allclose(some.pvalue, results.wald_test([[2, -1, -1], [0, 3, -3]]).pvalue, 1e-6)


def test_with_few_events_the_score_is_taken_where_the_arms_are_merged():
    merged = smf.phreg("time ~ I(1.0 * (arm > 0))", FEW, status="event").fit()
    full, null = smf.phreg("time ~ C(arm)", FEW, status="event"), np.repeat(merged.params, 3)
    step = np.linalg.solve(-full.hessian(null), full.score(null))
    tested = fit(FEW).wald_test(f"{A} = {B} = {D}").tested[0]
    assert_allclose(np.linalg.norm(tested), np.linalg.norm(step - step.mean()), 1e-5)


def test_an_arm_without_events_does_not_spoil_a_test_of_the_others():
    found = FITS["no events"]().wald_test(f"{B} = {D} = 0")
    without = fit(FEW[FEW.arm != 1]).wald_test()
    assert_allclose(found.statistic, without.statistic, rtol=0.02)


def test_a_flat_list_stays_the_null_value_and_says_how_to_ask_for_each():
    with warns("flat_list") as found:
        test = LARGE.wald_test([1, -1, 0])
    contrast, null = (
        eval(f"LARGE.{call}") for call in re.findall(r"wald_test\(.*?\)", str(found[0]))
    )
    gap = LARGE.params - [1, -1, 0]
    assert test == null
    assert_allclose(null.statistic, gap @ np.linalg.solve(LARGE.cov_params(), gap))
    assert_allclose(contrast.pvalue, LARGE.hazard_ratio(pairs=(1, 2))["pvalue"])


def test_labelled_arms_answer_to_both_names():
    data = DATA.assign(arm=DATA.arm % 2)
    results = fit(data).labelled(arms={0: "Usual care", 1: "Drug (10 mg)"})
    z = (results.params.item() - 0.1) / results.bse.item()
    for name in (results.params.index[0], "C(arm)", "C(arm)[T.1]"):
        assert_allclose(results.t_test(f"{name} = 0.1")["pvalue"], 2 * stats.norm.sf(abs(z)))


@pytest.mark.parametrize(
    "given",
    ["x = 0", "", f"{A} = {A}", f"{A} * {B} = 0", [[1, 0]], [[0, 0, 0]], [[np.nan, 1, 0]], [[]]],
)
def test_bad_restrictions(given):
    for test in (LARGE.t_test, LARGE.wald_test):
        with raises("bad_restriction"):
            test(given)


def test_contradictions():
    with raises("bad_restriction", match="contradict"):
        LARGE.wald_test(f"{A} = 0, {A} = 1")
    with raises("bad_restriction", match="not both"):
        LARGE.wald_test(0.1, r_matrix=[1, 0, 0])


def test_labelled_restrictions_and_values_are_matched_by_name():
    row = pd.Series({D: 0.0, B: -1.0, A: 2.0})
    for given in (row, row.to_frame().T, (row, 0)):
        pd.testing.assert_frame_equal(LARGE.t_test(given), LARGE.t_test([2, -1, 0]))
    assert LARGE.wald_test(value=LARGE.params[::-1]).pvalue == pytest.approx(1)
