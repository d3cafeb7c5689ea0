"""Users' labels and colours, and what a bare result and ``help()`` show."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.core.labels import Labels
from wsurv.core.notes import collected
from wsurv.results.labels import in_words
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, 400).assign(grade=lambda x: np.array(["lo", "mid", "top"])[x["family"] % 3])
TERMS = "x1 + x3 + grade"
LABELS = {
    "variables": {"x1": "Age <b>$x$</b>", "x3": "Sex", "grade": "Stage"},
    "levels": {"x3": {0: "Male", 1: "Female"}, "grade": {"top": "III", "mid": "II", "lo": "I"}},
    "arms": {0: "Usual care", 1: "Drug <i>"},
    "outcome": "Death",
    "time": "weeks",
    "colors": {0: "#111111", "Drug <i>": "#ff0000"},
}
ARMS = ["Usual care", "Drug <i>"]
RAW = ("x1", "x3", "grade", "treatment=", "treatment =", "treatment[", "Surv(")


@pytest.fixture(scope="module")
def plain():
    kinds = (wsurv.HazardRatio, wsurv.SurvivalCurves)
    return [model(kind, DATA, confounders=TERMS).fit() for kind in kinds]


@pytest.fixture(scope="module")
def labelled(plain):
    return [results.labelled(**LABELS) for results in plain]


def test_labels_reach_every_table_and_change_no_number(plain, labelled):
    def tables(hr, curves):
        score = hr.propensity
        return [
            *(hr.hazard_ratio(), hr.cov_params(), hr.e_value(), hr.outcome_table()),
            *(hr.balance(), hr.balance_table(), hr.weight_summary(), hr.flow_table()),
            *(curves.survival(4), curves.rmst(4), curves.at_risk(4), curves.quantile()),
            *(curves.censoring_test().table, curves.bootstrap(3, times=4).table()),
            *(score.params, score.scores, wsurv.compare([hr]), wsurv.compare([curves], 4)),
        ]

    for before, after in zip(tables(*plain), tables(*labelled), strict=True):
        numbers = before.drop(columns="arm", errors="ignore").select_dtypes("number")
        assert_allclose(after.select_dtypes("number"), numbers)
        assert not [name for name in RAW if name in after.head(20).to_string()]
        if "arm" in after.reset_index():
            assert set(after.reset_index()["arm"]) - {"difference"} == set(ARMS)
    for results in (*labelled, labelled[0].propensity):
        assert not [name for name in RAW if name in f"{results.summary()}{results}"]
    assert list(labelled[0].params.index) == ["Drug <i> vs Usual care"]
    assert list(plain[0].params.index) == ["treatment"]
    assert list(plain[0].outcome_table().index) == [0, 1]


@pytest.mark.parametrize("seed", range(4))
def test_no_label_changes_a_number_or_a_warning(seed):
    awkward = [
        "{x}",
        "%s",
        "a:b",
        "x1",
        "I(x3)",
        "Missing",
        "True",
        "1",
        "other endpoints",
        "a[T.b]",
    ]
    first, second, third, *rest = map(str, np.random.default_rng(seed).permutation(awkward))
    plain = model(wsurv.HazardRatio, DATA.iloc[: 40 + 20 * seed], confounders=TERMS)
    labelled = plain.labelled(
        {"x1": first, "x3": first, "grade": second},
        levels={"grade": {"lo": third, "mid": third, "top": first}},
        arms=dict(enumerate(rest[:2])),
        outcome=rest[2],
    )

    def answers(of):
        with collected(silently=True) as notes:
            hr = of.fit("ml")
            tables = [hr.hazard_ratio(), hr.outcome_table(), hr.balance_table(), hr.diagnostics()]
            cells = hr.table_one().to_numpy().tolist()
        numbers = np.concatenate([x.select_dtypes("number").to_numpy().ravel() for x in tables])
        return numbers, cells, [note.key for note in notes]

    (before, *same), (after, *again) = answers(plain), answers(labelled)
    assert_allclose(after, before)
    assert again == same


def test_table_one_takes_the_order_of_the_labelled_levels(labelled):
    table = labelled[0].table_one()
    assert list(table["After weighting"]) == [*ARMS, "SMD"]
    stages = [("Stage, n (%)", level) for level in ("III", "II", "I")]
    age = ("Age <b>$x$</b>, mean (SD)", "")
    assert list(table.index[3:]) == [age, ("Sex, n (%)", "Female"), *stages]
    top = ((DATA["grade"] == "top") & (DATA["treatment"] == 0)).sum()
    assert table.loc[stages[0]].iloc[0].startswith(f"{top} (")


def test_labels_and_colours_reach_every_figure(plain, labelled):
    from matplotlib.colors import to_hex
    from matplotlib.text import Text

    (hr, curves), score = labelled, labelled[0].propensity
    over_time = [
        curves.plot(),
        curves.plot_difference(),
        wsurv.plot_standardized_difference(plain[1], curves, [2, 4]),
    ]
    others = [hr.plot_balance(), hr.plot_variances(), wsurv.plot_comparison([plain[0], hr])]
    for ax in [*over_time, *others, score.plot_overlap(), score.plot_scores()]:
        texts = " ".join(text.get_text() for text in ax.figure.findobj(Text))
        assert not [name for name in RAW if name in texts]
        assert ("Time (weeks)" in texts) == (ax in over_time)
        colors = [line.get_color() for line in ax.lines] + [x.get_facecolor() for x in ax.patches]
        assert "#ff0000" in set(map(to_hex, colors))
        assert not {"#004488", "#e08a00"} & set(map(to_hex, colors))


def test_labels_are_inherited_and_add_up(plain, labelled):
    hr = labelled[0]
    again = [
        hr.model.fit("ml"),
        plain[0].model.labelled(**LABELS).fit(),
        model(wsurv.HazardRatio, DATA.iloc[::-1], propensity=hr.propensity).fit(),
        pickle.loads(pickle.dumps(hr)),
        hr.labelled({"x1": "Age"}),
    ]
    for results in again:
        assert list(results.outcome_table().index) == ARMS
        assert {"Stage: III", "Sex: Female"} <= set(results.balance().index)
    assert_allclose(again[2].params, plain[0].params)
    assert again[2].model.endog_names == "Surv(time, event)"
    assert "Age" in again[-1].balance().index
    by_level = plain[0].labelled({"treatment": "Drug"}, levels={"treatment": {0: "No", 1: "Yes"}})
    assert list(by_level.table_one()["After weighting"]) == ["Drug=No", "Drug=Yes", "SMD"]


def test_labels_of_causes_and_of_several_arms():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = cohort(1, 900)
    data = data.assign(
        event=data["event"] * (1 + data["x3"].astype(int)), treatment=data["family"] % 3
    )
    words = {"arms": {0: "A", 1: "B", 2: "C"}, "causes": {1: "Relapse", 2: "Death"}}
    plain = model(wsurv.CumulativeIncidence, data, reference=0).fit()
    expected = plain.contrast(4, cause=2)["estimate"]
    risks = plain.labelled(**words)
    for cause in (2, "Death"):
        table = risks.contrast(4, cause)
        assert list(table["arm"]) == ["B", "C"]
        assert_allclose(table["estimate"], expected)
    assert list(risks.outcome_table().index[:2]) == [("A", "Relapse"), ("A", "Death")]
    assert list(risks.incidence(4)["cause"]) == ["Relapse", "Death"] * 3
    assert f"{risks.incidence(8, 'Death')['upper'][2]:.4f}" in repr(risks)
    legend = [text.get_text() for text in risks.plot().get_legend().get_texts()]
    assert legend[:5] == ["A", "B", "C", "Relapse", "Death"]
    pyplot.close("all")
    hr = model(wsurv.HazardRatio, data, reference=0, cause=2).fit().labelled(**words)
    assert list(hr.params.index) == ["B vs A", "C vs A"]
    assert "cause-specific hazard of Death" in repr(hr)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cat1[T.COPD]", "Disease: Lung"),
        ("cat1[a:b [c]]", "Disease: a:b [c]"),
        ("C(edu, Treatment(2))[T.1]", "edu: None"),
        ("C(Q('my age'))[T.3]", "Years: 3"),
        ("my age", "Years"),
        ("sex:cat1[T.COPD]", "sex: Female \N{MULTIPLICATION SIGN} Disease: Lung"),
        ("I(age ** 2)", "Age, squared"),
        ("I(age > 60)[T.True]", "Age > 60"),
        ("I(cat1 == 'age')[T.True]", "Disease = age"),
        ("I((cat1 != 'COPD') & (age >= 60))[T.True]", "(Disease ≠ Lung) and (Age ≥ 60)"),
        ("I(age < 3)[False]", "Age < 3: No"),
        ("flag[T.True]", "flag: Yes"),
        ("cat1.isin(['COPD', 'MI'])[T.True]", "Disease: Lung or MI"),
        ("C(edu, Sum)[S.2]", "edu: Some"),
        ("cr(np.log(age), df=3)[0]", "Age, log, natural spline term 1"),
        ("I(center(age) ** 3)", "(Age, centred), cubed"),
        ("np.minimum(age, 80)", "minimum of (Age, 80)"),
        ("bs(age, df=4)[2]", "Age, spline term 3"),
        ("np.log(age_at)", "age_at, log"),
        ("Intercept", "Intercept"),
    ],
)
def test_terms_are_put_in_words(term, words):
    labels = Labels(
        {"cat1": "Disease", "age": "Age", "my age": "Years", "df": "Not this"},
        {"cat1": {"COPD": "Lung"}, "edu": {1: "None", 2: "Some"}, "sex": {1: "Female"}},
    )
    assert labels.term(term) == words
    assert Labels(time="days").term(term) == term


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ({"variables": {"grad": "Stage"}}, "unknown_label", "names 'grad'.*Did you mean 'grade'"),
        ({"levels": {"grade": {"Top": "III"}}}, "unknown_label", "names 'Top'.*Did you mean 'top'"),
        ({"arms": {"1": "Drug"}}, "unknown_label", "names '1'.*Did you mean 1"),
        ({"causes": {1: "Relapse"}}, "unknown_label", "There are none here"),
        ({"arms": ["a", "b"]}, "bad_label", "arms must be a dict"),
        ({"arms": {0: "Same", 1: "Same"}}, "name_clash", "'Same'"),
        ({"arms": {1: "ratio"}}, "name_clash", "contrast"),
        ({"variables": {"x1": 5}}, "bad_label", "must be some text"),
        ({"colors": ["red"]}, "bad_label", "a list of 2 colours"),
        ({"colors": {0: "rde"}}, "bad_option", "'rde', which is no colour"),
        ({"colours": ["red", "blue"]}, "unknown_keyword", "Did you mean 'colors'"),
    ],
)
def test_a_bad_label_is_refused(plain, options, code, message):
    with raises(code, wsurv.DataError, match=message):
        plain[0].labelled(**options)


def test_a_codebook_is_taken_as_it_is():
    data = DATA.assign(sex=1 + DATA["x3"], age=(60 + 10 * DATA["x2"]).round().clip(upper=70))
    results = model(wsurv.HazardRatio, data, confounders="sex + age + x1 + grade").fit()
    variables = {"sex": "Sex", "age": "Score", "x1": "Score", "grade": None, "x2": "", "gone": "?"}
    levels = {
        "sex": {2.0: "Female", 1.0: "Male", 9.0: "Unknown"},
        "age": {70.0: "70 or more", 999.0: "Refused"},
        "x1": {-9.0: "Refused"},
        "grade": {"lo": "Low", "mid": "Low", "top": " "},
        "treatment": {0.0: "Placebo", 1.0: "Drug", 2.0: "Other drug"},
        "gone": {1.0: "Yes"},
    }
    table = results.labelled(variables, levels=levels).table_one()["Before weighting"]
    assert list(table) == ["treatment=Placebo", "treatment=Drug", "SMD"]
    assert list(table.index[3:]) == [
        ("Sex, n (%)", "Male"),
        ("Score (age), mean (SD)", ""),
        ("Score (x1), mean (SD)", ""),
        *[("grade, n (%)", level) for level in ("Low (lo)", "Low (mid)", "top")],
    ]
    assert table.iloc[3, 0].startswith(f"{len(data.query('sex == 1 and treatment == 0'))} (")


def test_a_slip_among_good_labels_is_pointed_out(plain):
    with pytest.warns(wsurv.WsurvWarning, match="names 'grad'.*Did you mean 'grade'"):
        plain[0].labelled({"x1": "Age", "grad": "Stage"})
    with pytest.warns(
        wsurv.WsurvWarning, match="labels for 2, which the data lack, and none for 0"
    ):
        plain[0].labelled(levels={"x3": {1: "Male", 2: "Female"}})


def test_arms_and_terms_can_be_put_in_words_without_labels():
    data = DATA.assign(treatment=np.where(DATA["treatment"], "A", "O"))
    plain = model(wsurv.HazardRatio, data, confounders="I(x1**2)", treated="A").fit()
    results = in_words(plain.labelled({"treatment": "Blood group"}))
    assert list(results.table_one()["Before weighting"])[:2] == ["Blood group O", "Blood group A"]
    assert list(in_words(plain).balance().index) == ["x1, squared"]


def test_durations_cannot_be_labelled_as_years():
    data = DATA.assign(time=pd.to_timedelta(DATA["time"], unit="D"))
    with pytest.raises(wsurv.DataError, match="counted in days"):
        model(wsurv.HazardRatio, data).labelled(time="years")


def test_a_bare_result_shows_its_estimate_and_interval(labelled):
    hr, curves = labelled
    tables = hr.hazard_ratio(), pd.concat([curves.survival(8), curves.contrast(8)])
    for results, table in zip(labelled, tables, strict=True):
        for shown in (repr(results), results._repr_html_()):
            for value in table[["estimate", "lower", "upper"]].to_numpy().ravel():
                assert f"{value:.4f}" in shown
        assert "Drug &lt;i&gt;" in results._repr_html_() and "<i>" not in results._repr_html_()


def test_showing_a_result_runs_no_lasso(monkeypatch):
    curves = model(wsurv.SurvivalCurves, DATA).fit_regularized("rcal_lin")
    monkeypatch.setattr("wsurv.glm.regression.PenalizedDesign.lasso", None)
    monkeypatch.setattr("wsurv.inference.sources.CurvesAtTimes", None)
    assert "survival(times)" in repr(curves) and "survival(times)" in curves._repr_html_()


def test_help_shows_short_type_names():
    public = [getattr(module, x) for module in (wsurv, wsurv.simulation) for x in module.__all__]
    public += [
        getattr(member, "fget", member)
        for kind in filter(inspect.isclass, public)
        for name, member in inspect.getmembers(kind)
        if name == "__init__" or not name.startswith("_")
    ]
    functions = [x for x in public if inspect.isfunction(x) or inspect.ismethod(x)]
    assert len(functions) > 100
    long = ("numpy.", "pandas.", "collections.", "typing.", "wsurv.")
    spelt_out = {
        x.__module__ for x in functions if any(y in str(inspect.signature(x)) for y in long)
    }
    assert not spelt_out


def test_a_codebook_names_the_causes_as_it_names_the_arms():
    data = DATA.assign(fate=DATA["event"] * (1 + DATA.index % 2))
    risks = wsurv.CumulativeIncidence.from_formula("Surv(time, fate) ~ treatment", data).fit()
    risks = risks.labelled(levels={"fate": {0: "alive", 1: "stroke", 2: "bleed", 9: "unknown"}})
    assert list(risks.causes) == ["stroke", "bleed"]
    assert "stroke and bleed" in wsurv.report(risks, omit=["curves", "supplement"]).methods
    assert list(risks.labelled(causes={2: "bleeding"}).causes) == ["stroke", "bleeding"]


def test_the_labels_of_a_column_name_its_arms_within_c():
    formula = "Surv(time, event) ~ C(treatment, Treatment(1))"
    curves = wsurv.SurvivalCurves.from_formula(formula, DATA).fit()
    named = curves.labelled({"treatment": "Drug"}, levels={"treatment": {0: "Old", 1: "New"}})
    assert list(named.survival(2)["arm"]) == ["New", "Old"]
    assert named.model.exog_names == ["Drug=Old vs New"]
