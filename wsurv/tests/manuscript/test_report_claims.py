"""The report says only what the fits show, and its advice works when followed."""

import io
import re

import numpy as np
import pytest

import wsurv
from wsurv import HazardRatio, SurvivalCurves
from wsurv.manuscript import draft
from wsurv.rendering.blocks import Picture
from wsurv.rendering.figures import picture
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import CONFOUNDERS, VISITS, cohort, model, visits
from wsurv.tests.manuscript.test_report import DATA, Page, fits, pyplot

BRIEF = ["supplement", "crude", "baseline", "outcomes"]
ASKS = "[Say how the analysis"


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr(draft, "picture", lambda draw: Picture(b"", 1, 1))


def described(*main, sensitivity):
    """Return the paragraph of the methods on the sensitivity analyses."""
    methods = wsurv.report(*main, sensitivity=sensitivity, omit=BRIEF).methods
    return re.search("For sensitivity analysis.*", methods)[0]


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA.assign(time=DATA["time"].clip(upper=4)), {}, "times or events"),
        (DATA.assign(event=DATA["event"] * DATA["x3"]), {}, "times or events"),
        (DATA.assign(time=DATA["time"] + 1), {"horizon": 5}, "times or events"),
        (DATA.assign(x1=DATA["x1"] ** 2), {"method": "ml"}, "other values of the covariates"),
        (DATA.assign(family=DATA.index // 2), {}, "other clusters"),
        (DATA.assign(sampling=DATA["sampling"] ** 2), {}, "other sampling weights"),
        (DATA[20:], {}, "a cohort of 280"),
        (DATA, {}, "Further analysis."),
    ],
)
def test_what_no_option_explains_is_left_to_the_author(data, options, words):
    design = {"cluster": "family", "sampling_weights": "sampling"}
    text = described(fits(**design)[0], sensitivity=fits(data, **design, **options)[0])
    assert words in text
    assert ASKS in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": 3}, "estimates up to time 3."),
        ({"start": 2}, "from time 2"),
        ({"confounders": f"{CONFOUNDERS} + x1:x2"}, "with x1"),
        ({"method": "ml"}, "maximum-likelihood weights"),
    ],
)
def test_options_are_described_without_the_author(options, words):
    text = described(*fits(), sensitivity=fits(DATA[::-1], **options)[1])
    assert words in text
    assert ASKS not in text


def test_unexplained_analyses_can_be_told_apart():
    others = [fits(DATA.assign(time=DATA["time"] + shift))[1] for shift in (1, 2)]
    report = wsurv.report(*fits(), sensitivity=others, omit=BRIEF)
    assert report.methods.count(ASKS) == 2
    rows, end = Page(report).tables[-1][-3:], DATA["time"].max()
    assert [row[0] for row in rows[1:]] == ["Further analysis 1", "Further analysis 2"]
    assert [row[-1] for row in rows] == [
        f"Over all follow-up (up to time {end + shift:g})" for shift in range(3)
    ]
    assert "over periods that differ" in Page(report).text


@pytest.mark.tolerates("lapses_unnamed")
def test_intention_to_treat_is_said_only_of_a_fit_that_keeps_all_rows():
    data = visits(3, 400)
    lapses = (data["kept"] == 0).groupby(data["id"]).cummax().groupby(data["id"]).cumsum()

    def fit(rows, **options):
        return SurvivalCurves.from_formula(VISITS, rows, id="id", **options).fit()

    main = fit(data, adherence="kept ~ lab")
    text = described(main, sensitivity=fit(data))
    assert "intention to treat" in text
    assert ASKS not in text
    censored = described(main, sensitivity=fit(data[lapses == 0]))
    for text in (censored, described(main, sensitivity=fit(data[lapses <= 1]))):
        assert "intention to treat" not in text
        assert ASKS in text


def test_analyses_on_another_time_scale_are_refused():
    curves, hr = fits()
    curves = curves.labelled(time="months")
    with raises("time_units_differ"):
        wsurv.report(curves, sensitivity=hr.labelled(time="days"))
    assert "the hazard ratio." in described(curves, sensitivity=hr.labelled(time="months"))


def test_the_advice_on_fits_of_different_analyses_works():
    curves, other = fits()[0], fits(estimand="att")[1]
    with raises("different_analyses", match="pass a different analysis as sensitivity="):
        wsurv.report(curves, other)
    assert "(ATT)" in described(curves, sensitivity=other)
    with raises("different_analyses", match=r"with the same options\.$"):
        wsurv.report(curves, fits(treated=0)[1])

    groups, trimmed = fits()[1].model.subgroups("x3"), curves.trimmed(0.3)
    with raises("different_analyses", match="as they were fitted, and these as sensitivity="):
        wsurv.report(trimmed, subgroups=groups)
    report = wsurv.report(curves, subgroups=groups, sensitivity=trimmed, omit=BRIEF)
    assert "After trimming" in report.methods


def test_lasso_fits_of_one_specification_may_be_trimmed_or_truncated():
    spec = {
        "formula": "Surv(months, death) ~ qsmk",
        "data": wsurv.datasets.load_nhefs(),
        "confounders": "(sex + race + age + wt71 + smokeintensity + smokeyrs)**2 + C(education)",
    }
    both = [x.from_formula(**spec).fit_regularized() for x in (SurvivalCurves, HazardRatio)]
    curves, hr = (x.trimmed(0.15) for x in both)
    assert curves.nobs != hr.nobs
    report = wsurv.report(curves, hr, omit=BRIEF)
    assert f"trimming by its own score kept {hr.nobs:,} subjects" in report.methods
    # The hazard ratio is of the same outcome, and so stands in the same table.
    assert len(Page(report).tables) == 1
    assert "its own score" not in wsurv.report(*(x.truncated() for x in both), omit=BRIEF).methods


def notice(curves, **options):
    text = Page(wsurv.report(curves, omit=BRIEF, **options)).text
    return re.search(r"Checks that could not be made: [^.]*independent censoring|$", text)[0], text


@pytest.mark.tolerates("long_intervals")
@pytest.mark.parametrize("confounders", [None, "(x1 + x2 + x3 + I(x1**2) + I(x2**2))**2"])
def test_terms_clear_the_notice_of_untested_censoring(confounders):
    curves = model(SurvivalCurves, DATA, confounders=confounders).fit()
    found, text = notice(curves)
    assert found
    assert "as terms=, in censoring_test() or in report()" in text
    page = Page(wsurv.report(curves, terms=["x1", "x2"], omit=["crude", "variances"]))
    assert "could not be made" not in page.text
    smallest = curves.censoring_test(["x1", "x2"]).pvalue.min()
    (row,) = (x for table in page.tables for x in table if x[0] == "Independent censoring")
    assert float(row[3]) == pytest.approx(smallest, abs=0.005)


def test_censoring_that_depends_on_the_terms_given_fails_the_check():
    data = cohort(2, 600)
    data["event"] *= (data["x2"] < 0.3) | (data.index % 4 == 0)
    text = notice(model(SurvivalCurves, data, confounders=None).fit(), terms="x2")[1]
    assert "Checks that failed: independent censoring" in text


@pytest.mark.tolerates("long_intervals")
def test_no_terms_are_advised_where_none_can_be_tested():
    found, text = notice(fits(DATA[:40])[0])
    assert found
    assert "No choice of terms" in text
    assert "in report()" not in text


def test_terms_with_gaps_say_why_they_were_not_tested():
    gaps = DATA.assign(x1=DATA["x1"].mask(DATA.index < 5))
    found, text = notice(model(SurvivalCurves, gaps, confounders=None).fit(), terms="x1")
    assert found
    assert "Fill them in" in text
    assert not notice(model(SurvivalCurves, gaps.fillna(0), confounders=None).fit(), terms="x1")[0]


@pytest.mark.parametrize("method", [None, "unweighted"])
def test_a_trial_assumes_nothing_about_confounding(method):
    curves, hr = fits(method=method)
    others = hr.model.fit("ml" if method else "unweighted")
    trial = wsurv.report(curves, hr, sensitivity=others, randomized=True)
    assert not re.search("E-value|target trial|comparable", Page(trial).text)
    assert "confound" not in trial.methods
    for phrase in ("as randomised", "its concealment", "censoring is unrelated to prognosis"):
        assert phrase in trial.methods
    assert ("E-value" in wsurv.report(curves).methods) == (method is None)


@pytest.mark.tolerates("lapses_unnamed")
def test_a_trial_still_assumes_what_randomisation_does_not_give():
    data = visits(3, 400)
    options = {"id": "id", "adherence": "kept ~ lab", "subset": data["id"] > 9}
    curves = SurvivalCurves.from_formula(VISITS, data, **options).fit()
    methods = wsurv.report(curves, randomized=True, omit=BRIEF).methods
    assert "the models of who remained are right" in methods
    assert "leaving subjects out kept the arms comparable" in methods
    with raises("bad_option"):
        wsurv.report(curves, randomized="no")


@pytest.mark.tolerates("few_clusters", "wide_limits")
def test_an_allowance_for_few_clusters_is_not_called_the_surveys_own():
    data = DATA.assign(psu=DATA.index % 20, stratum=DATA.index % 20 // 2)
    design = {"cluster": "psu", "sampling_strata": "stratum", "method": "unweighted"}
    spread, whole = (
        wsurv.report(fits(x, **design)[0], omit=BRIEF).methods
        for x in (data, data.assign(treatment=data["psu"].isin([0, 2, 4])))
    )
    assert "the design's 10 degrees of freedom" in spread
    assert "Satterthwaite" in whole


def test_pictures_take_the_users_font_and_nothing_else_of_their_style():
    plot = fits()[0].plot
    usual = picture(plot).png
    assert np.all(pyplot.imread(io.BytesIO(usual))[0, 0] == 1)
    with pyplot.style.context(["dark_background", {"font.size": 25, "savefig.bbox": "tight"}]):
        assert picture(plot).png == usual
        assert pyplot.rcParams["font.size"] == 25
    with pyplot.rc_context({"font.family": "DejaVu Serif"}):
        assert picture(plot).png != usual


def test_terms_are_used_to_test_delayed_entry():
    data = cohort(2, 900, periods=None).assign(entry=lambda x: 0.3 * (x.x3 + x.sampling - 0.5))
    curves = SurvivalCurves.from_formula("Surv(entry, entry + time, event) ~ treatment", data).fit()
    smallest = []
    for terms in (None, "x3"):
        page = Page(wsurv.report(curves, terms=terms, omit=["crude", "variances"]))
        smallest += [x[3] for table in page.tables for x in table if "entry" in x[0].lower()][-1:]
    assert curves.entry_test("x3").pvalue.min() < 0.001
    assert smallest[0] != smallest[1] == "<0.001"


@pytest.mark.tolerates(
    "arm_without_events", "left_out_of_report", "ratio_of_zero", "subgroups_noted", "wide_limits"
)
def test_tables_explain_ne_exactly_where_a_number_is_not_estimable():
    curves, ratio = fits(DATA.assign(event=DATA.event * (1 - DATA.treatment)))
    page = Page(wsurv.report(curves, ratio, subgroups=ratio.model.subgroups("x3")))
    marked = [any(re.search(r"\bNE\b", x) for row in table for x in row) for table in page.tables]
    assert page.text.count("NE, not estimable") == sum(marked) > 0
    named = fits()[0].labelled(arms={0: "NE", 1: "NE coast"})
    assert "not estimable" not in Page(wsurv.report(named)).text
