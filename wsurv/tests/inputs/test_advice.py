"""What a message tells the user to write runs, and answers the question that they asked."""

import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import wsurv
from wsurv.exceptions import DataError
from wsurv.tests.inputs.frames import FORMULA, clean, read

DATA = clean(300).assign(pair=np.arange(300) // 2)
model = wsurv.HazardRatio.from_formula
COMPOSED, APART = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))


def message(data, formula=FORMULA, **options):
    with pytest.raises(DataError) as caught:
        model(formula, data, **options)
    return str(caught.value)


def follow(pattern, text, data=DATA):
    """Run the part of a message that `pattern` finds."""
    names = {"from_formula": model, "data": data, "np": np, "pd": pd}
    return eval(re.search(pattern, text)[1], names)


def test_every_value_is_offered_and_none_is_guessed():
    data = DATA.assign(drug=DATA.drug + 1)
    assert re.findall(r"treated=(\d)", message(data)) == ["1", "2"]
    data = DATA.assign(CNSR=DATA.grade - 1)
    offered = re.findall(r"Surv\(time, CNSR == \d\)", message(data, "Surv(time, CNSR) ~ drug"))
    assert len(offered) == 3
    for value, outcome in enumerate(offered):
        assert_array_equal(read(data, f"{outcome} ~ drug", "age").event, value == data.CNSR)


def test_a_flag_for_censoring_is_not_taken_for_the_event_in_silence():
    data = DATA.assign(CNSR=1 - DATA.event)
    with pytest.warns(wsurv.WsurvWarning, match=r"write Surv\(time, CNSR == 0\)"):
        read(data, "Surv(time, CNSR) ~ drug")
    assert_array_equal(read(data, "Surv(time, CNSR == 0) ~ drug").event, DATA.event)


@pytest.mark.parametrize(
    "options",
    [
        {"confounders": "x"},
        {"confounders": "np.log(x)"},
        {"confounders": "I(x > 3)"},
        {"confounders": "I(x == 3)"},
        {"weights": "x"},
        {"formula": "Surv(x, event) ~ drug"},
        {"formula": "Surv(time, x) ~ drug"},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["{:e}", " {}", "+{}"])
def test_the_one_bad_value_is_the_one_shown(options, form):
    x = DATA.age.map(form.format).mask(DATA.index == 299, "99 mg")
    assert re.search(r"(text|holds|alphabetically)\W+99 mg'", message(DATA.assign(x=x), **options))


def test_a_bad_value_far_down_is_shown_and_the_remedy_works():
    data = clean(100_010).astype({"time": object})
    data.loc[100_005, "time"] = "3 days"
    text = message(data)
    assert "holds text: '3 days'." in text
    assert follow(r"(pd\.to_numeric\(.*\))", text, data).isna().sum() == 1


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        (COMPOSED, APART, r"only in Unicode form: 'Zu\u0308rich', 'Z\xfcrich'"),
        ("drug\xa0a", "drug a", r"only in Unicode form: 'drug a', 'drug\xa0a'"),
        ("\ufeffa", "a", r"only in invisible characters: 'a', '\ufeffa'"),
        ("low  dose", "Low dose", "only in case or spaces"),
        (COMPOSED.upper(), APART + " ", "only in Unicode form and case or spaces"),
        (1, "1", "only in being numbers or text"),
    ],
)
def test_levels_that_look_alike_get_the_cause_and_a_cure(one, other, cause, dtype):
    if one == 1 and dtype == "string":
        other, cause = "1 ", "only in case or spaces"
    data = DATA.assign(drug=pd.Series([one, other, "none"] * 100, dtype=object).astype(dtype))
    text = message(data)
    assert cause in text
    merged = data.assign(drug=follow(r"merge them with (.*)\.$", text, data))
    assert_array_equal(read(merged, reference="none").arm, [1, 1, 0] * 100)


def test_a_name_in_another_unicode_form_is_explained():
    data = DATA.assign(drug=DATA.drug.map({0: "Bern", 1: APART}), **{APART: DATA.age})
    assert "only in Unicode form" in message(data, treated=COMPOSED)
    assert "only in Unicode form" in message(data, treated="Bern", confounders=[COMPOSED])
    assert "only in Unicode form" in message(data, f"Surv(time, event) ~ I(drug == '{COMPOSED}')")


@pytest.mark.parametrize("dtype", [object, "category"])
def test_all_marks_for_missing_values_go_in_one_step(dtype):
    data = DATA.assign(site=pd.Series(["", "n/a", "a", "b"] * 75, dtype=dtype))
    cleaned = follow(r"write (data.*?np\.nan\))", message(data, confounders="site"), data)
    assert set(cleaned.dropna()) == {"a", "b"}


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_stray_arm_can_be_merged_or_left_out(dtype):
    drug = pd.Series(np.repeat(["Placebo", "High", "Low", "Plcebo"], [100, 100, 98, 2]))
    data = DATA.assign(drug=drug.astype(dtype))
    with pytest.raises(DataError) as caught:
        read(data, reference="Placebo")
    text = str(caught.value)
    merged = data.assign(drug=follow(r"with (data\S*\.replace\(.*?\))", text, data))
    assert np.count_nonzero(read(merged, reference="Placebo").arm == 0) == 102
    assert read(data, reference="Placebo", subset=follow(r"subset=(.*)\.$", text, data)).nobs == 298


def test_faults_are_reported_together():
    data = DATA.assign(
        time=-DATA.time,
        event=DATA.event + 1,
        drug=DATA.drug + 1,
        dose=DATA.dose.astype(str).str.replace(".", ","),
        age=DATA.age / (DATA.index > 0),
        w=-1.0,
        clinic=DATA.site.replace("west", "?"),
    )
    options = {"sampling_weights": "w", "cluster": "clinic"}
    text = message(data, confounders="age * dose + sight + graed + site", **options)
    faults = ["'sight'", "'graed'", "'w' has negative", "treated=1", "clinic has text"]
    faults += ["age is infinite", "dose holds text", "negative times", "event == 1"]
    lines = text.split("\n- ")[1:]
    assert len(lines) == len(faults)
    assert all(fault in line for fault, line in zip(faults, lines, strict=True))


@pytest.mark.parametrize(
    "formula", ["Surv(t, event) ~ drug", "Surv(time, e) ~ x", "Surv(t, e) ~ x"]
)
def test_a_wrong_name_does_not_hide_the_other_faults(formula):
    text = message(DATA.assign(w=-1.0), formula, confounders=["age", "sex"], sampling_weights="w")
    assert all(fault in text for fault in ("no column 'sex'", "negative values"))
    assert text.count("no column") == 1 + len(re.findall(r"\b[tex]\b", formula))


@pytest.mark.parametrize("time", ["time / 12", "Q('Time (days)')", "Q('class')"])
@pytest.mark.parametrize("status", ["event * grade", "Q('Status (code)')"])
def test_expressions_and_odd_names_are_offered_as_a_formula_needs_them(time, status):
    fate = DATA.event * DATA.grade
    data = DATA.assign(**{"Time (days)": DATA.time, "class": DATA.time, "Status (code)": fate})
    offered = message(data, f"Surv({time}, {status}) ~ drug").split(" or ")[2]
    assert_array_equal(read(data, f"{offered} ~ drug").event, fate == 1)
