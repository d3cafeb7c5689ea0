"""The saved report: its numbers, its methods, its warnings and what it refuses."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

import wsurv
from wsurv import CumulativeIncidence, DataError, HazardRatio, SurvivalCurves
from wsurv.manuscript import draft
from wsurv.rendering.blocks import Picture
from wsurv.rendering.formats import pvalue
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import CONFOUNDERS, VISITS, cohort, model, visits

pyplot = pytest.importorskip("matplotlib.pyplot")
DATA = cohort(1, 300)
HOSTILE = '<script>alert("x")</script> & $a_b$ \x0b'


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr(draft, "picture", lambda draw: Picture(b"", 1, 1))


class Page(HTMLParser):
    def __init__(self, report):
        super().__init__()
        self.tags, self.sources, self.tables, self.text, self._in_cell = set(), [], [], "", False
        self.feed(report.as_html())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]
        self._in_cell |= tag in ("td", "th")
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.tables[-1][-1][-1] += data

    def under(self, heading, offset):
        """Return the row that stands `offset` rows below a heading."""
        rows = [row for table in self.tables for row in table]
        found = (at for at, row in enumerate(rows) if len(row) == 1 and row[0].startswith(heading))
        return rows[next(found) + offset]


def assert_shows(cell, row, times=1):
    found = re.findall(r"-?[\d.]+", cell.replace("\N{MINUS SIGN}", "-"))
    decimals = len(found[0].partition(".")[2])
    expected = times * row[["estimate", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(list(map(float, found)), expected, atol=0.5001 * 10.0**-decimals)


def fits(data=DATA, method=None, **options):
    return [model(kind, data, **options).fit(method) for kind in (SurvivalCurves, HazardRatio)]


@pytest.mark.tolerates("missing_glyphs")
def test_both_files_hold_the_same_tables_and_users_text_stays_text(tmp_path):
    docx = pytest.importorskip("docx")
    curves, hr = fits()
    curves = curves.labelled({"x1": HOSTILE}, arms={0: "Old", 1: "<b>New"}, outcome="\u6b7b")
    groups = hr.model.subgroups("x3")
    report = wsurv.report(
        curves, hr, subgroups=groups, sensitivity={HOSTILE: hr.trimmed()}, title=HOSTILE
    )
    assert not pyplot.get_fignums()
    assert any("font lacks" in message for message in report.warnings)
    page, shown = Page(report), HOSTILE.replace("\x0b", "\\x0b")
    assert not page.tags & {"script", "link", "a"}
    assert [source[:14] for source in page.sources] == ["data:image/png"] * 5
    assert page.under("Hazard ratio", 2)[0] == "<b>New"
    assert [row[0] for row in page.tables[3][-3:]] == ["Main analysis", "Crude", shown]

    report.save(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_bytes().decode() == report.as_html()
    report.save(tmp_path / "report.docx")
    word = docx.Document(tmp_path / "report.docx")
    assert word.paragraphs[0].text == shown
    assert len(word.inline_shapes) == 5
    for table, rows in zip(word.tables, page.tables, strict=True):
        # A merged cell is listed once for each of its columns.
        merged = (dict.fromkeys(row.cells) for row in table.rows)
        cells = [[cell.text.replace("\xa0to\xa0", " to ") for cell in row] for row in merged]
        assert [list(dict.fromkeys(x)) for x in cells] == [list(dict.fromkeys(x)) for x in rows]
    with raises("bad_option", DataError, match=r"\.html or \.docx"):
        report.save(tmp_path / "report.pdf")


def test_several_arms_have_their_own_numbers(undrawn):
    data = DATA.assign(treatment=np.where(DATA.index % 3 == 0, 2, DATA["treatment"]))
    curves, hr = fits(data, reference=0)
    others = {"Crude": [x.model.fit("unweighted") for x in (curves, hr)]}
    page = Page(wsurv.report(curves, hr, times=[4, 2], sensitivity=others, alpha=0.1))
    name, risk, difference, ratio, _ = page.under("Risk at time 2, %", 3)
    assert name == "treatment = 2"
    assert_shows(risk, curves.risk(2, alpha=0.1).iloc[2], 100)
    assert_shows(difference, curves.contrast(2, "risk_difference", 0.1).iloc[1], 100)
    assert_shows(ratio, curves.contrast(2, "risk_ratio", 0.1).iloc[1])
    means = page.under("Restricted mean survival time up to time 4", 3)
    for cell, row in zip(means[1:4], (2, 4, 6), strict=True):
        assert_shows(cell, curves.rmst(4, 0.1).iloc[row])
    assert_shows(page.under("Hazard ratio", 3)[3], hr.hazard_ratio(0.1).iloc[1])
    crude = page.under("Risk difference at time 4, percentage points", 2)
    assert crude == page.under("Risk difference at time 4, percentage points", 3)
    assert_shows(crude[3], others["Crude"][0].contrast(4, "risk_difference", 0.1).iloc[1], 100)
    assert "95%" not in page.text


def test_each_cause_has_its_own_hazard_ratios(undrawn):
    data = DATA.assign(
        event=DATA["event"] * (1 + DATA.index % 2), entry=DATA["time"] * DATA["x3"] / 2
    )
    spec = {"data": data, "confounders": CONFOUNDERS}
    formula = "Surv(entry, time, event) ~ treatment"
    risks = CumulativeIncidence.from_formula(formula, **spec).fit().labelled(causes={2: "stroke"})
    first = HazardRatio.from_formula(formula.replace("event", "event == 1"), **spec).fit()
    second = HazardRatio.from_formula(formula, cause=2, **spec).fit()
    report = wsurv.report(risks, [second, first], times=4)
    for table, cause, ratio in zip(Page(report).tables[2:], (1, 2), (first, second), strict=False):
        assert_shows(table[3][1], risks.incidence(4, cause).iloc[1], 100)
        assert table[-3][0].startswith("Cause-specific hazard ratio over all follow-up")
        assert_shows(table[-1][3], ratio.hazard_ratio().iloc[0])
    for phrase in (
        "Aalen-Johansen",
        "Gray's",
        "left truncation",
        "cause-specific hazard ratio over",
    ):
        assert phrase in report.methods
    assert "Fine-Gray" not in report.methods


def test_pooled_fits_and_subgroups(undrawn):
    rng = np.random.default_rng(0)
    frames = [DATA.assign(x1=DATA["x1"] + rng.normal(0, 0.5, 300)) for _ in range(3)]
    curves, hr = map(wsurv.pool, zip(*map(fits, frames), strict=True))
    groups = wsurv.pool(fit.model.subgroups("x3") for fit in hr.fits)
    report = wsurv.report(curves, hr, subgroups=groups, sensitivity=[hr.trimmed(0.3), fits()[1]])
    page = Page(report)
    assert_shows(page.under("Hazard ratio", 2)[3], hr.hazard_ratio().iloc[0])
    assert "each of 3 imputed data sets" in report.methods
    assert "Fraction of missing information" in page.text
    level = wsurv.pool(part.fits["x3", 1] for part in groups.parts).hazard_ratio()
    np.testing.assert_allclose(groups.table()[list(level)].iloc[1], level.iloc[0])
    assert "Imputations" in groups.summary().as_text()
    with pytest.raises(DataError, match="number of data sets: 3 and 1"):
        wsurv.report(curves, hr.fits[0])


# What each phrase of the methods needs.
PHRASES = {
    "by calibration": lambda x: x["method"] in (None, "cal_ridge"),
    "ridge": lambda x: x["method"] == "cal_ridge",
    "maximum likelihood": lambda x: x["method"] == "ml",
    "without adjustment": lambda x: x["method"] == "unweighted",
    "weighted Kaplan": lambda x: x["method"] != "unweighted",
    "HC3": lambda x: x["method"] in (None, "cal_ridge"),
    "(ATT)": lambda x: "estimand" in x,
    "clusters": lambda x: "cluster" in x,
    "cut off at time 5": lambda x: "horizon" in x,
    "Cox": lambda x: x["method"] != "ml",
    "Proportional hazards": lambda x: x["method"] != "ml",
    f"wsurv {wsurv.__version__}": lambda x: True,
    f"NumPy {np.__version__}": lambda x: True,
    **dict.fromkeys(["lasso", "imput", "levels of", "sensitivity", "entry", "()"], lambda x: False),
}


@pytest.mark.parametrize(
    "options",
    [
        {"method": None, "cluster": "family"},
        {"method": "cal_ridge", "horizon": 5},
        {"method": "ml", "estimand": "att"},
        {"method": "unweighted"},
    ],
)
def test_the_methods_say_what_was_run_and_no_more(options, undrawn):
    curves, hr = fits(**options)
    methods = wsurv.report(curves, None if options["method"] == "ml" else hr).methods
    assert {x for x in PHRASES if x in methods} == {x for x, ran in PHRASES.items() if ran(options)}


@pytest.mark.tolerates("censoring_certain", "few_clusters", "wide_limits")
@pytest.mark.parametrize(
    ("fit", "phrases"),
    [
        (lambda: fits(weights="own")[0], ["came with the data", "takes the weights as fixed"]),
        (lambda: fits(estimand="ato")[0], ["overlap population", "Overlap weights"]),
        (lambda: fits()[0].trimmed(0.3), ["kept after trimming", "arm \u201ctreatment = 0\u201d"]),
        (lambda: fits(DATA.assign(few=DATA.index % 6), cluster="few")[0], ["Satterthwaite"]),
        (
            lambda: model(wsurv.AIPWSurvivalCurves, DATA).fit(),
            ["augmented inverse-probability", "prognosis given the covariates"],
        ),
    ],
)
def test_the_methods_of_other_analyses(fit, phrases, undrawn):
    methods, usual = (wsurv.report(x, omit="supplement").methods for x in (fit(), fits()[0]))
    assert all(x in methods and x not in usual for x in phrases)


def test_subgroups_of_risks_count_events_up_to_each_time(undrawn):
    curves = fits()[0]
    groups = curves.model.subgroups({"half": DATA["x3"] > 0}, times=[2, 4])
    page = Page(wsurv.report(curves, subgroups=groups))
    tables = [x for x in page.tables if x[1][0] == "Subgroup"]
    for at, (table, time) in enumerate(zip(tables, (2, 4), strict=True)):
        own = DATA.query("x3 > 0 and treatment == 1")
        events = (own["event"] * (own["time"] <= time)).sum()
        assert table[-1][0::2] == ["Yes", f"{events}\xa0/\xa0{len(own)}", ""]
        assert_shows(table[-1][3], groups.table().iloc[2 + at], 100)


@pytest.mark.tolerates("after_follow_up", "dropped_terms", "missing_values")
def test_every_warning_is_listed(undrawn, warned):
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index < 40), twin=2 * DATA["x2"])
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + twin", data).fit()
    report = wsurv.report(*fits(data, propensity=score), times=[4, 99])
    assert {x.code for x in warned} >= {"missing_values", "dropped_terms", "after_follow_up"}
    (ends,) = (x for x in report.warnings if x.startswith("Follow-up in the arm"))
    assert ends.endswith("This also arose in the arm \u201ctreatment = 1\u201d.")
    page = Page(report)
    assert all(message in page.text for message in report.warnings)
    assert page.under("Risk at time 99, %", 2)[1] == "NE"
    assert ["Left out, with a missing value (x1: 40)", "40"] in page.tables[4]


@pytest.mark.tolerates("arm_without_events", "left_out_of_report", "ratio_of_zero", "wide_limits")
def test_what_the_data_do_not_allow_is_left_out_of_the_methods(undrawn):
    report = wsurv.report(*fits(DATA.assign(event=DATA["event"] * DATA["treatment"])))
    assert any("leaves out the test of proportional hazards" in x for x in report.warnings)
    assert "Proportional" not in report.methods
    assert "few events" in report.methods
    assert Page(report).under("Hazard ratio", 2)[3].endswith("to \N{INFINITY})")


@pytest.mark.parametrize(
    ("fault", "data", "options"),
    [
        ("estimand", DATA, {"estimand": "att"}),
        ("confounders", DATA, {"confounders": "x1"}),
        ("weights: method='cal_lin' and method='ml'", DATA, {"method": "ml"}),
        ("their weights", DATA.assign(x1=DATA["x1"] ** 2), {}),
        ("horizon", DATA, {"horizon": 4}),
        ("arms", DATA, {"treated": 0}),
        ("subjects or their times", DATA[1:], {}),
        ("subjects or their times", DATA.assign(time=2 * DATA["time"]), {}),
        ("events", DATA.assign(event=DATA["event"] * DATA["x3"]), {}),
    ],
)
def test_different_analyses_are_refused(fault, data, options):
    with pytest.raises(DataError, match=f"different analyses.*{fault}"):
        wsurv.report(fits()[0], fits(data, **options)[1])


def test_other_faults_are_named():
    curves, hr = fits()
    with raises("bad_option", DataError, match=r"curves.*first"):
        wsurv.report(hr, curves)
    with pytest.raises(DataError, match="Call its fit"):
        wsurv.report(curves, hr.model)
    with raises("different_analyses", DataError, match="trimming"):
        wsurv.report(curves, hr.truncated())
    with raises("different_analyses", DataError, match=r"sensitivity.*arms"):
        wsurv.report(curves, sensitivity=fits(treated=0))


def test_p_values_are_rounded_as_journals_ask():
    found = [pvalue(x) for x in (0.0004, 0.0042, 0.0496, 0.234, 0.995, np.nan)]
    assert found == ["<0.001", "0.004", "0.0496", "0.23", ">0.99", "NE"]


def results_text(report):
    text = Page(report).text
    return text[text.index("Results") : text.index("Table 1.")]


def test_every_estimate_has_its_period_and_its_crude_twin(undrawn):
    curves, hr = fits(estimand="att")
    short = fits(estimand="att", horizon=3)[1]
    report = wsurv.report(curves, hr, times=3, sensitivity={"Early": short})
    page, end = Page(report), DATA["time"].max()
    assert f"The hazard ratio over all follow-up (up to time {end:g}) was" in page.text
    main, crude, early = page.tables[3][-3:]
    assert [main[0], crude[0]] == ["Main analysis", "Crude"]
    assert [early[0], early[-1]] == ["Early", "Up to time 3"]
    assert main[-1] == f"Over all follow-up (up to time {end:g})"
    assert_shows(crude[2], fits(method="unweighted")[1].hazard_ratio().iloc[0])
    e_value, limit = curves.e_value(3).iloc[0, -2:]
    assert f"was {e_value:.2f} ({limit:.2f})" in page.text


def test_the_text_has_the_risks_limits_and_the_ratio_behind_the_e_value(undrawn):
    curves = fits(start=2)[0]
    text = results_text(wsurv.report(curves, times=5))
    risk = re.search(r"risk of the event from time 2 to 5 was (.*?)\)", text)[1]
    assert_shows(risk.replace("95% CI", ""), curves.risk(5).iloc[0], 100)
    ratio = re.search(r"The risk ratio was (.*?); Table 3\)\. Its E-value", text)[1]
    assert_shows(ratio.replace("95% CI", ""), curves.contrast(5, "risk_ratio").iloc[0])
    assert "at time 5" not in text
    assert "effective sample size, counting those never at risk," in text


@pytest.mark.parametrize("arms", [2, 4])
def test_the_text_cites_every_table_and_figure_in_order(arms, undrawn):
    data = cohort(3, 600).assign(treatment=lambda x: (x["treatment"] + 2 * x.index) % arms)
    frames = [data, data.assign(x1=data["x1"] + data["x2"] ** 2)]
    curves, hr = map(wsurv.pool, zip(*(fits(x, reference=0) for x in frames), strict=True))
    groups = wsurv.pool(fit.model.subgroups("x3") for fit in hr.fits)
    report = wsurv.report(curves, hr, subgroups=groups)
    for series in ("Table ", "Table S", "Figure ", "Figure S"):
        cited, listed = (
            re.findall(rf"{series}\d+", x) for x in (results_text(report), repr(report))
        )
        assert list(dict.fromkeys(cited)) == listed != []


def test_the_default_times_end_before_few_are_left(undrawn):
    late = DATA.assign(time=DATA["time"].mask(DATA.index < 8, 100.0))
    assert late[:8]["treatment"].nunique() == 2
    curves = fits(late)[0]
    page = Page(wsurv.report(curves))
    times = list(map(float, re.findall(r"Risk at time (\d+), %", page.text)))
    assert len(times) == 3
    assert curves.at_risk(times)["at_risk"].min() >= 10
    assert "Follow-up went on beyond the figure, to time 100." in page.text


def test_who_was_left_out_and_whom_the_effect_is_of(undrawn):
    data = DATA.assign(sampling=DATA["sampling"] * (DATA.index >= 10), region=DATA["family"] % 3)
    design = {"sampling_weights": "sampling", "cluster": "family", "sampling_strata": "region"}
    report = wsurv.report(*fits(data, subset=data.index < 280, start=1, **design))
    late = data.iloc[10:280]["time"] > 1
    assert (
        "Of 300 subjects in the data, we left out 20 outside the subset chosen for analysis, 10 "
        f"with a weight of zero and {sum(~late)} never at risk in the period studied. We analysed "
        f"{sum(late)} subjects"
    ) in results_text(report)
    for phrase in ("the population represented by", "3 strata", "[Say which subset.]"):
        assert phrase in report.methods
    assert "arXiv:2605.15702" in report.methods


def test_pooled_counts_agree_after_trimming_and_what_was_missing_is_counted(undrawn):
    rng, gaps = np.random.default_rng(0), DATA.index % 4 == 0
    incomplete = DATA.assign(x1=DATA["x1"].mask(gaps))
    frames = [DATA.assign(x1=DATA["x1"].mask(gaps, rng.normal(size=300))) for _ in range(3)]
    curves = wsurv.pool([fits(x)[0] for x in frames], incomplete=incomplete)
    assert "75 subjects (25.0%) lacked" in results_text(wsurv.report(curves))
    for unhelpful in (incomplete.drop(columns="x1"), DATA):
        text = results_text(wsurv.report(wsurv.pool(curves.fits, incomplete=unhelpful)))
        assert "lacked" not in text
    trimmed = curves.trimmed(0.35)
    assert len({fit.nobs for fit in trimmed.fits}) > 1
    report = wsurv.report(trimmed)
    text, page = results_text(report), Page(report)
    assert f"We analysed {trimmed.nobs} subjects" in text
    assert "differed between the imputed data sets" in text
    first, second = page.tables[0][2][1:3]
    assert page.tables[1][1] == ["Subjects", first, second]
    assert re.search(f"subjects: {first} for .* and {second} for", text)


def test_failed_checks_stay_whatever_is_omitted(undrawn):
    data = cohort(2, 1500)
    lost = (data["x2"] > data["x2"].median()) & (data["time"] > 2) & (data.index % 2 == 0)
    curves = fits(data.assign(time=data["time"].mask(lost, 2), event=data["event"] * ~lost))[0]
    report = wsurv.report(curves, omit=[*draft.MAIN, "supplement"])
    (warning,) = (x for x in report.warnings if "censoring depends" in x)
    assert "also arose in the arm \u201ctreatment = 1\u201d" in warning
    page = Page(report)
    assert len(page.tables) == 1
    assert re.search("Checks that failed: [^.]*independent censoring", page.text)
    assert "censoring depended on covariates" in page.text
    assert set(re.findall(r"(?:Table|Figure) S?\d", page.text)) == {"Table 1"}


@pytest.mark.tolerates("long_intervals")
def test_a_check_that_was_not_made_is_no_pass(undrawn):
    text = Page(wsurv.report(fits(DATA[:40])[0])).text
    assert re.search("Checks that could not be made: [^.]*independent censoring", text)
    assert "All diagnostic checks held" not in text


def test_causes_are_chosen_and_ordered(undrawn):
    data = DATA.assign(event=DATA["event"] * (1 + DATA.index % 3))
    risks = model(CumulativeIncidence, data).fit().labelled(causes={3: "other endpoints"})
    ratios = [model(HazardRatio, data, cause=cause).fit() for cause in (1, 2, 3)]
    report = wsurv.report(risks, ratios, times=4, causes=["other endpoints", 1])
    page = Page(report)
    for table, ratio in zip(page.tables[2:], (ratios[2], ratios[0]), strict=False):
        assert_shows(table[-1][3], ratio.hazard_ratio().iloc[0])
    assert "cause 2" in report.methods
    assert not re.search("(of|for) cause 2", page.text)
    others = data[data["event"] == 2]["treatment"].value_counts().sort_index()
    assert page.tables[1][-1] == ["Events of other causes", *map(str, others)]
    with raises("unknown_cause", DataError):
        wsurv.report(risks, causes=[4])


@pytest.mark.tolerates("wide_limits")
def test_few_events_of_a_cause_that_is_left_out_fail_no_check(undrawn):
    risks = model(CumulativeIncidence, DATA.assign(event=DATA["event"].mask(DATA.index < 6, 2)))
    both, first = (Page(wsurv.report(risks.fit(), causes=x)).text for x in (None, [1]))
    assert "few events" in both.partition("Results")[2]
    assert "few events" not in first.partition("Results")[2]


def test_the_table_of_checks_has_only_those_that_could_fail(undrawn):
    report = wsurv.report(fits(DATA.assign(time=DATA["time"].mask(DATA["event"] == 0, 9)))[0])
    (table,) = (x for x in Page(report).tables if x[0][0] == "Check")
    assert table[-1] == ["Independent censoring", "", "", "", "", "Nothing to test"]
    assert all(row[1] and row[4] for row in table[:-1])
    assert "Score tests" not in report.methods
    assert "asked whether censoring depended" in wsurv.report(fits()[0]).methods


@pytest.mark.tolerates("subgroups_noted")
def test_relaxed_weights_in_a_further_analysis_are_explained(undrawn):
    curves = fits()[0]
    methods = wsurv.report(curves, sensitivity=curves.model.fit("cal_ridge")).methods
    assert "Relaxed weights have a ridge penalty" in methods
    assert "no solution" not in methods
    rare = DATA.assign(x3=(DATA.index < 12) & ((DATA["treatment"] == 0) | (DATA["x2"] > 0)))
    curves, hr = fits(rare)
    methods = wsurv.report(curves, subgroups=hr.model.subgroups("x2 > 0")).methods
    assert "1 used relaxed" in methods
    assert "where exact calibration had no solution" in methods


def test_to_finish_a_trial_is_not_to_be_lost_from_it(undrawn):
    data = visits(3, 400).assign(start=lambda x: x.groupby("id").cumcount())
    data = data.assign(stop=data["start"] + 1, kept=data["kept"] & (data["id"] >= 25))
    last = data.groupby("id").agg({"stop": "max", "status": "last", "kept": "all"})
    lost = last.index[last["kept"] & (last["status"] == 0) & (last["stop"] < 5)]

    def report(rows):
        weights = {"adherence": "kept ~ lab", "censoring": "lab"}
        return wsurv.report(SurvivalCurves.from_formula(VISITS, rows, id="id", **weights).fit())

    text = Page(report(data)).text
    assert f"allowed for {len(lost)} subjects censored early" in text
    assert "Of these, 25 left it at the start" in text
    assert "The per-protocol risk of" in text
    complete = report(data[~data["id"].isin(lost)])
    assert "subjects censored early" not in Page(complete).text
    assert "Nobody was censored early" in complete.methods
    assert "modelled the hazard" not in complete.methods


def test_figures_end_at_until_or_where_few_are_left(monkeypatch):
    ends = []
    monkeypatch.setattr(draft, "picture", lambda draw: ends.append(draw().get_xlim()[1]))
    late = DATA.assign(time=DATA["time"].mask(DATA.index < 6, 100.0))
    for options in ({"until": 3}, {}, {"until": np.inf}):
        wsurv.report(fits(late)[0], times=2, omit="supplement", **options)
    pyplot.close("all")
    tenth_last = late.groupby("treatment")["time"].apply(lambda x: x.nlargest(10).min()).min()
    np.testing.assert_allclose(ends, [3, tenth_last, 100], rtol=0.03)


def test_a_per_protocol_report(undrawn):
    data = visits(3, 400)
    spec = {"formula": VISITS, "data": data, "id": "id"}
    weights = {"adherence": "kept ~ lab", "lapses": "at_visits"}
    curves, hr = (x.from_formula(**spec, **weights).fit() for x in (SurvivalCurves, HazardRatio))
    as_assigned = HazardRatio.from_formula(**spec).fit()
    report = wsurv.report(curves, hr, sensitivity=as_assigned)
    lapsed = data.loc[data["kept"] == 0, "id"].nunique()
    page = Page(report)
    assert f"{lapsed} subjects censored on leaving the protocol" in page.text
    assert "Weights over follow-up" in page.text
    for phrase in ("per-protocol effect", "logistic regression on lab", "(intention to treat)"):
        assert phrase in report.methods
    assert_shows(page.tables[2][-1][2], as_assigned.hazard_ratio().iloc[0])
    with raises("different_analyses", DataError):
        wsurv.report(curves, as_assigned)


def test_subgroups_have_counts_by_arm_and_marks(undrawn):
    curves, hr = fits(method="unweighted")
    groups = hr.model.subgroups("x3", method="unweighted")
    table, counts = groups.table(), DATA.groupby(["x3", "treatment"])["event"].agg(["sum", "size"])
    columns = ["reference_events", "reference_subjects", "arm_events", "arm_subjects"]
    np.testing.assert_array_equal(table[columns], counts.to_numpy().reshape(2, 4))
    smd = [fit.balance_table()["smd_after"].abs().max() for fit in groups.fits.values()]
    np.testing.assert_allclose(table["smd"], smd)
    assert table["imbalanced"].all()
    assert not hr.model.subgroups("x3").table()["imbalanced"].any()
    rows = [row for x in Page(wsurv.report(curves, hr, subgroups=groups)).tables for row in x]
    assert ["1 \N{DAGGER}", "{}\xa0/\xa0{}".format(*counts.loc[1, 0])] in [row[:2] for row in rows]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omit": "suplement"}, "supplement"),
        ({"until": -1}, "until"),
        ({"causes": [1]}, "needs the curves of CumulativeIncidence"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(DataError, match=message):
        wsurv.report(fits()[0], **options)


def test_another_outcome_is_not_mixed_with_the_main_one(undrawn):
    curves, hr = fits()
    control = fits(DATA.assign(event=DATA.index % 2))[1].labelled(outcome="fracture")
    report = wsurv.report(curves, hr, sensitivity=[control, hr.trimmed(0.3)])
    row = Page(report).under("Hazard ratio of fracture", 1)
    assert row[0] == "The outcome fracture"
    assert_shows(row[2], control.hazard_ratio().iloc[0])
    assert "between" not in results_text(report).partition("In sensitivity")[2]


@pytest.mark.tolerates("subgroups_noted")
def test_later_labels_reach_the_reason_that_a_subgroup_has_no_estimate(undrawn):
    curves, hr = fits()
    groups = hr.model.subgroups({"odd": (DATA["treatment"] == 0) & (DATA.index < 50)})
    assert "followed in the arm treatment=1." in groups.table()["note"][1]
    report = wsurv.report(curves.labelled(arms={0: "Old", 1: "{New}"}), subgroups=groups)
    assert any("followed in the arm \u201c{New}\u201d." in text for text in report.warnings)
