"""The saved report: its numbers, its methods, its warnings and what it refuses."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest

import wsurv
from wsurv import CumulativeIncidence, DataError, HazardRatio, SurvivalCurves
from wsurv.reporting.blocks import Picture
from wsurv.reporting.formats import pvalue
from wsurv.results.report import draft
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

pyplot = pytest.importorskip("matplotlib.pyplot")
DATA = cohort(1, 300)
HOSTILE = '<script>alert("x")</script> & $a_b$ \x0b'


pytestmark = pytest.mark.usefixtures("warned")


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
    with pytest.raises(DataError, match=r"must end in \.html or \.docx"):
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
    for phrase in ("Aalen-Johansen", "Gray's", "left truncation", "cause-specific hazard ratios"):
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


def test_every_warning_is_listed(undrawn, warned):
    data = DATA.assign(x1=DATA["x1"].mask(DATA.index < 40), twin=2 * DATA["x2"])
    score = wsurv.PropensityScore.from_formula("treatment ~ x1 + x2 + twin", data).fit()
    report = wsurv.report(*fits(data, propensity=score), times=[4, 99])
    for start in ("Dropped 40 of 300", "Dropped from the", "Follow-up in the arm"):
        assert any(message.startswith(start) for message in warned)
    (ends,) = (x for x in report.warnings if x.startswith("Follow-up in the arm"))
    assert ends.endswith("This also arose in the arm treatment = 1.")
    page = Page(report)
    assert all(message in page.text for message in report.warnings)
    assert page.under("Risk at time 99, %", 2)[1] == "NE"
    assert ["Left out, with a missing value (x1: 40)", "40"] in page.tables[4]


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
    with pytest.raises(DataError, match="The curves come first"):
        wsurv.report(hr, curves)
    with pytest.raises(DataError, match="Call its fit"):
        wsurv.report(curves, hr.model)
    with pytest.raises(DataError, match="trimming or truncation"):
        wsurv.report(curves, hr.truncated())
    with pytest.raises(DataError, match="sensitivity analysis has the arms"):
        wsurv.report(curves, sensitivity=fits(treated=0))


def test_p_values_are_rounded_as_journals_ask():
    found = [pvalue(x) for x in (0.0004, 0.0042, 0.0496, 0.234, 0.995, np.nan)]
    assert found == ["<0.001", "0.004", "0.0496", "0.23", ">0.99", "NE"]
