"""Any number of arms: their order, and the levels that must not become one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs.readers import cohort_from_arrays, cohort_from_formula, sample_from_arrays
from wsurv.tests.codes import raises
from wsurv.tests.inputs.frames import ENV, clean, read

DATA = clean(300).assign(drug=np.tile(["Placebo", "High", "Low"], 100))


def with_level(level, count):
    return DATA.assign(drug=DATA.drug.mask(DATA.index < count, level))


@pytest.mark.parametrize(
    ("categories", "options", "levels", "treated"),
    [
        (None, {"reference": "Placebo"}, ("Placebo", "High", "Low"), None),
        (None, {"reference": "Low", "treated": "Placebo"}, ("Low", "High", "Placebo"), 2),
        (None, {"reference": b"Low", "treated": "Low"}, ("Low", "High", "Placebo"), 0),
        ("Low Unused Placebo High", {"reference": "Placebo"}, ("Placebo", "Low", "High"), None),
    ],
)
def test_the_reference_comes_first_in_every_reader(categories, options, levels, treated):
    data = DATA.astype({"drug": pd.CategoricalDtype(categories.split())}) if categories else DATA
    for cohort in (
        read(data, **options),
        cohort_from_formula("drug ~ age", data, env=ENV, **options),
        cohort_from_arrays(data.drug, data.age, **options),
        sample_from_arrays(data.time, data.event, data.drug, **options),
    ):
        assert (cohort.levels, cohort.n_arms, cohort.treated) == (levels, 3, treated)
        assert_array_equal(np.array(levels)[cohort.arm], DATA.drug)


def test_with_two_arms_either_option_is_enough():
    data = DATA[DATA.drug != "Low"]
    options = {"treated": "High"}, {"reference": "Placebo"}
    for given in (*options, options[0] | options[1]):
        sample = read(data, **given)
        assert (sample.levels, sample.treated) == (("Placebo", "High"), 1)
        assert_array_equal(sample.arm, data.drug == "High")
    with pytest.raises(DataError, match="both name 'High'"):
        read(data, treated="High", reference="High")
    assert read(clean(), reference=1).levels == (1, 0)
    assert read(clean().astype({"drug": pd.CategoricalDtype([1, 0])})).levels == (0, 1)


@pytest.mark.parametrize(
    ("data", "options", "code", "message"),
    [
        (
            DATA,
            {"reference": None, "treated": "Low"},
            "treatment_coding",
            "reference='High' or reference='Low' or",
        ),
        (DATA, {"reference": "placebo"}, "unknown_arm", "not a level.*Did you mean 'Placebo'"),
        (
            with_level("placebo ", 30),
            {},
            "treatment_coding",
            "case or spaces: 'Placebo', 'placebo '",
        ),
        (
            with_level("Plcebo", 2),
            {},
            "unknown_arm",
            r"'Plcebo' \(2 of the rows\) resembles 'Placebo'",
        ),
        (with_level("Plcebo", 2), {"reference": None}, "unknown_arm", "typing slip"),
        (with_level("Other", 3), {}, "unknown_arm", r"5 subjects.*'Other' has 3"),
        (
            DATA.assign(drug=DATA.index % 50),
            {"reference": 0},
            "too_many_arms",
            "50 levels.*at most 20 arms",
        ),
        (
            DATA,
            {"cluster": np.where(DATA.drug == "Low", 0, DATA.clinic)},
            "few_clusters",
            "'Low' are in one",
        ),
        (
            DATA,
            {"confounders": (DATA.drug == "Low").rename("low")},
            "outcome_as_term",
            "treatment is among.*low",
        ),
        (
            DATA,
            {"confounders": (DATA.drug != "Placebo").rename("any")},
            "outcome_as_term",
            "treatment is among.*any",
        ),
        (
            DATA.assign(drug=DATA.grade),
            {"reference": 2, "confounders": DATA.grade},
            "outcome_as_term",
            "as grade",
        ),
    ],
)
def test_what_cannot_be_meant_is_refused(data, options, code, message):
    with raises(code, DataError, match=message):
        read(data, **{"reference": "Placebo", "confounders": "age"} | options)


def test_a_larger_slip_warns_and_similar_real_arms_do_not():
    with pytest.warns(WsurvWarning, match="resembles 'Placebo'.*arm of its own"):
        assert read(with_level("Plcebo", 9), reference="Placebo").n_arms == 4
    for names in (
        ["Drug A", "Drug B"],
        ["dose10", "dose20"],
        ["stage_II", "stage_III"],
        ["Lung Cancer", "Colon Cancer"],
    ):
        drug = np.repeat([*names, "none"], [200, 10, 90])
        assert read(DATA.assign(drug=drug), reference="none").n_arms == 3


def test_a_propensity_fit_passes_on_its_arms():
    cohort = cohort_from_formula("drug ~ age", DATA, env=ENV, reference="Low", treated="High")
    reordered = DATA.astype({"drug": pd.CategoricalDtype(["Placebo", "Low", "High"])})
    for data in (DATA, reordered, DATA[::-1]):
        sample = read(data, confounders=None, baseline=cohort)
        assert (sample.levels, sample.treated) == (("Low", "High", "Placebo"), 1)
        assert_array_equal(np.array(sample.levels)[sample.arm], data.drug)
    for option in ("reference", "treated"):
        with pytest.raises(DataError, match=f"same {option}="):
            read(DATA, confounders=None, baseline=cohort, **{option: "Placebo"})
    with raises("propensity_mismatch", DataError, match=" 2 rows"):
        read(with_level("Low", 2), confounders=None, baseline=cohort)


def test_a_resample_keeps_its_levels_and_knows_an_empty_arm():
    sample = read(DATA, reference="Placebo", treated="Low")
    resample = sample.resample(np.where(DATA.drug == "High", 0, 2))
    assert (resample.levels, resample.treated) == (sample.levels, 2)
    assert (sample.empty_arms, resample.empty_arms) == ([], [1])
