"""Subgroups against separate fits, and the test of interaction against its formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import wsurv
from wsurv import AIPWSurvivalCurves, CumulativeIncidence, HazardRatio, SurvivalCurves
from wsurv.tests.codes import warns
from wsurv.tests.cohorts import cohort, model

VALUES = ["estimate", "se", "lower", "upper", "pvalue"]
DATA = cohort(7, 1200).assign(site=np.resize(["a", "b", "c"], 1200))
ARMS = DATA.assign(treatment=DATA.treatment * (1 + DATA.family % 2))
CAUSES = DATA.assign(event=DATA.event * (1 + (DATA.family % 3 == 0)))


@pytest.mark.parametrize(
    ("data", "options", "fit"),
    [
        (DATA, {}, {}),
        (DATA, {"estimand": "att", "sampling_weights": "sampling", "cluster": "family"}, {}),
        (DATA, {"estimand": "atc", "start": 1}, {"method": "cal_ridge"}),
        (DATA, {"estimand": "ato"}, {"cov_type": "survival_robust"}),
        (ARMS, {"reference": 0}, {"method": "ml"}),
        (CAUSES, {"cause": 1, "hazard": "subdistribution"}, {}),
        (CAUSES, {"cause": 2}, {}),
    ],
)
def test_each_level_is_the_fit_of_that_subset_without_its_constant_terms(data, options, fit):
    whole = model(HazardRatio, data, confounders="x1 * x3 + x2", **options)
    table = whole.subgroups("x3", **fit).table()
    for level, part in data.groupby("x3"):
        alone = model(HazardRatio, part, confounders="x1 + x2", **options).fit(**fit)
        rows = table[table.level == level]
        assert_allclose(rows[VALUES], alone.hazard_ratio()[VALUES], rtol=1e-6)
        assert set(rows.subjects) == {alone.flow_table()["rows"]["analysed"]}
        assert set(rows.events) == {sum(x.event.sum() for x in alone.record.risk.arms)}
        assert set(rows.note) == {""}


@pytest.mark.parametrize(
    ("kind", "data", "options", "contrast"),
    [
        (SurvivalCurves, ARMS, {"reference": 0}, {"kind": "risk_ratio"}),
        (SurvivalCurves, DATA, {"weights": "own"}, {"kind": "survival_difference"}),
        (
            AIPWSurvivalCurves,
            DATA.assign(time=DATA.time.clip(upper=4)),
            {},
            {"kind": "risk_difference"},
        ),
        (CumulativeIncidence, CAUSES, {}, {"kind": "risk_difference", "cause": 2}),
    ],
)
def test_contrasts_of_curves_are_those_of_the_subsets(kind, data, options, contrast):
    table = model(kind, data, **options).subgroups("site", times=[2, 3], **contrast).table()
    for level, part in data.groupby("site"):
        alone, rows = model(kind, part, **options).fit(), table[table.level == level]
        assert_allclose(
            rows[["time", *VALUES]], alone.contrast([2, 3], **contrast)[["time", *VALUES]]
        )
        had = part.event == contrast.get("cause", 1)
        assert rows.events.tolist() == [(had & (part.time <= t)).sum() for t in rows.time]


def test_a_reused_propensity_and_lassos_are_fitted_again_in_each_level():
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + x3", DATA).fit("ml")
    reused = model(HazardRatio, DATA[::-1], propensity=score).subgroups("x3")
    direct = model(HazardRatio, DATA).subgroups("x3", method="ml")
    assert_allclose(reused.table()[VALUES], direct.table()[VALUES])
    lasso = model(HazardRatio, DATA).subgroups("x3", regularized={"alpha": 0.02}).fits["x3", 1]
    alone = model(HazardRatio, DATA[DATA.x3 == 1], confounders="x1 + x2").fit_regularized(
        alpha=0.02
    )
    assert lasso.method == "refit"
    assert_allclose(lasso.hazard_ratio(), alone.hazard_ratio())


def test_a_levels_fit_keeps_its_tables():
    data = DATA.assign(own=DATA.own * (DATA.family % 5 > 0))
    for options in ({"confounders": "x1 + site"}, {"weights": "own"}):
        fit = model(HazardRatio, data, **options).subgroups("x3").fits["x3", 1]
        alone = model(HazardRatio, data[data.x3 == 1], **options).fit()
        terms = "x2 + site" if "weights" in options else None
        pd.testing.assert_frame_equal(fit.balance_table(terms), alone.balance_table(terms))
        pd.testing.assert_frame_equal(fit.table_one(terms), alone.table_one(terms))
        assert fit.flow_table().remaining.iloc[-1] == alone.nobs


def test_without_clusters_the_test_is_cochrans_q():
    for results in (
        model(HazardRatio, DATA).subgroups("site"),
        model(SurvivalCurves, DATA).subgroups("site", times=3, kind="risk_ratio"),
    ):
        table, test = results.table(), results.interaction_test().iloc[0]
        logs, precision = np.log(table.estimate), table.se**-2
        q = precision @ (logs - np.average(logs, weights=precision)) ** 2
        assert_allclose([test.statistic, test.df, test.pvalue], [q, 2, chi2.sf(q, 2)])


@pytest.mark.parametrize("kind", [HazardRatio, SurvivalCurves])
def test_the_test_allows_for_clusters_that_span_levels(kind):
    asked = {"times": 3} if kind is SurvivalCurves else {}
    results = model(kind, ARMS, reference=0, cluster="family").subgroups("x3", **asked)
    gap, summed = 0, 0
    for sign, (_, level), fit in zip((1, -1), results.fits, results.fits.values(), strict=True):
        estimate = results.table().query(f"level == {level}").estimate.to_numpy()
        if kind is HazardRatio:
            estimate, influence = np.log(estimate), fit.influence
        else:
            arms = fit.influence(3)
            influence = arms.iloc[:, 1:].sub(arms.iloc[:, 0], axis=0)
        clusters = influence.reindex(ARMS.index, fill_value=0).groupby(ARMS.family).sum()
        gap, summed = gap + sign * estimate, summed + sign * clusters.to_numpy() / fit.nobs
    test = results.interaction_test().iloc[0]
    assert_allclose([test.statistic, test.df], [gap @ np.linalg.solve(summed.T @ summed, gap), 2])


def test_levels_that_fail_get_a_row_and_one_warning_and_leave_the_test():
    site = DATA.site.copy()
    site[(DATA.treatment == 0) & (DATA.index < 400)] = "untreated"
    site[1100:1160], site[1160:1164], site[1164:] = "spared", "tiny", None
    spared = (site == "spared") & (DATA.treatment == 1)
    data = DATA.assign(site=site, event=DATA.event * ~spared, lone=1.0 * (site == "untreated"))
    with pytest.warns(wsurv.WsurvWarning, match=r"1 of 6 .*2 of 6 .*tiny.* site \(36\)") as caught:
        results = model(HazardRatio, data, confounders="x1 + x2 + lone").subgroups("site")
    assert len(caught) == 1
    table, test = results.table().set_index("level"), results.interaction_test().iloc[0]
    assert table.subjects.sum() == len(data)
    assert "Nobody here is followed in the arm treatment=1" in table.note["untreated"]
    assert table.estimate["spared"] == 0 < table.upper["spared"] < np.inf
    assert test.df == 2
    assert test.left_out == (
        "spared (no finite estimate); tiny (no finite estimate); "
        "untreated (not estimated); (missing)"
    )
    assert results.overall is None
    assert "Overall: Not estimated. Positivity fails" in results.summary().notes[3]


def test_a_time_past_a_levels_follow_up_is_noted():
    data = DATA.assign(time=DATA.time.where(DATA.site != "a", DATA.time.clip(upper=3)))
    data["event"] *= (data.site != "a") | (data.time < 3)
    with pytest.warns(wsurv.WsurvWarning, match="1 of 3 subgroups came with warnings: site=a"):
        results = model(SurvivalCurves, data).subgroups("site", times=[2, 4])
    assert "ends at 3" in results.table().note[1]
    assert results.interaction_test().df.tolist() == [2, 1]


@pytest.mark.tolerates("subgroups_noted")
def test_strained_exact_weights_point_to_methods_with_shorter_intervals():
    rng = np.random.default_rng(2)
    terms, arm = rng.normal(size=(240, 18)), rng.random(240) < 0.4
    fitted = HazardRatio(rng.exponential(size=240), np.ones(240), arm, terms)
    with warns("subgroups_noted"):
        exact = fitted.subgroups(np.arange(240) % 2).table()
    advised = exact.note.str.contains('mean leverage .*"cal_prognostic".*"cal_ridge"')
    assert advised.any()
    for method in ("cal_ridge", "cal_prognostic"):
        shorter = fitted.subgroups(np.arange(240) % 2, method=method).table()
        assert (shorter.se < exact.se)[advised].all()


def test_variables_may_be_expressions_or_values_and_missing_stays_missing():
    data = DATA.assign(age=DATA.x2.mask(DATA.index < 10))
    older = (data.age > 0).astype("boolean").mask(data.age.isna())
    with pytest.warns(wsurv.WsurvWarning, match="missing"):
        table = model(HazardRatio, data).subgroups({"a": "age > 0", "b": older[::-1]}).table()
    assert table.level.tolist() == [False, True, "(missing)"] * 2
    assert_allclose(table.estimate[:3], table.estimate[3:])
    assert table.subjects[2] == 10


@pytest.mark.parametrize(
    ("kind", "by", "options", "message"),
    [
        (HazardRatio, "sight", {}, "site"),
        (HazardRatio, "x1", {}, "Group a measurement"),
        (HazardRatio, [], {}, "must name a column"),
        (HazardRatio, ["site", "site"], {}, "two variables"),
        (HazardRatio, np.ones(5), {}, "5 rows"),
        (HazardRatio, "site", {"times": 3}, "takes no times="),
        (HazardRatio, "site", {"method": "cal_line"}, "cal_lin"),
        (HazardRatio, "site", {"regularized": {"alfa": 1}}, "alpha"),
        (SurvivalCurves, "site", {}, "Pass times="),
        (SurvivalCurves, "site", {"times": 3, "cause": 1}, "CumulativeIncidence"),
    ],
)
def test_bad_options_are_errors_and_not_rows(kind, by, options, message):
    with pytest.raises(wsurv.DataError, match=message):
        model(kind, DATA).subgroups(by, **options)


def test_labels_reach_the_table_and_the_figure():
    figure = pytest.importorskip("matplotlib.figure")
    labels = {"variables": {"x3": "Sex"}, "levels": {"x3": {0: "Male", 1: "Female"}}}
    labels |= {"arms": {0: "Placebo", 1: "Drug"}, "causes": {1: "stroke"}}
    fitted = model(CumulativeIncidence, CAUSES)
    before = fitted.labelled(**labels).subgroups("x3", times=[2, 3], cause="stroke")
    after = pickle.loads(pickle.dumps(fitted.subgroups("x3", times=[2, 3]))).labelled(**labels)
    pd.testing.assert_frame_equal(before.table(), after.table())
    assert after.measure == "Risk difference of the cause stroke"
    assert "Female" in repr(after)
    ax = after.plot(time=2, ax=figure.Figure((8, 3)).subplots())
    assert {"Overall", "Sex", "Male", "Female"} <= {text.get_text() for text in ax.texts}
    assert_allclose(ax.lines[0].get_xdata(), after.table(overall=True).estimate[::2])


@pytest.mark.parametrize("by_label", [False, True])
def test_a_level_called_missing_is_a_level_like_any_other(by_label):
    data = DATA.assign(site=DATA.site.mask(DATA.index < 10))
    renamed = data.replace({"site": {"a": "(missing)"}})
    with warns("subgroups_noted"):
        usual = model(HazardRatio, data).subgroups("site")
        other = model(HazardRatio, renamed).subgroups("site")
    if by_label:
        other = usual.labelled(levels={"site": {"a": "(missing)"}})
    other = pickle.loads(pickle.dumps(other))
    assert other.table().level.tolist() == ["(missing)", "b", "c", "(missing value)"]
    assert other.table().subjects.sum() == len(DATA)
    assert_allclose(other.table()[VALUES], usual.table()[VALUES])
    assert other.interaction_test().df.item() == 2


def test_later_labels_reach_the_arms_in_a_reason_and_nothing_else():
    # The term's name reads like the mention of an arm.
    term = "arm treatment=1"
    data = DATA.assign(**{term: (DATA.site == "a") * (1 - DATA.treatment) * (DATA.x1 > 0)})
    with warns("subgroups_noted"):
        groups = model(HazardRatio, data, confounders=[term]).subgroups("site")
    note = groups.labelled(arms={0: "Placebo", 1: "Active"}).table().note[0]
    assert "The arm Active has no counterpart" in note
    assert f"on {term}." in note
