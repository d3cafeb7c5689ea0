"""A cohort is used again: as the baseline of an outcome, and for further terms."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs import further_terms, rows_in
from wsurv.inputs.readers import cohort_from_arrays, cohort_from_formula, sample_from_arrays
from wsurv.tests.codes import raises
from wsurv.tests.inputs.frames import ENV, INDEXES, assert_same, clean, dense, read

DESIGN = {"sampling_weights": "w", "cluster": "clinic"}


def fitted(index="text", **options):
    """Data whose first row is incomplete and whose second has no weight, and their cohort."""
    data = clean().assign(dose=lambda d: d.dose.where(d.index != 0))
    data = data.assign(w=data.w.where(data.index != 1, 0)).set_axis(INDEXES[index])
    with pytest.warns(WsurvWarning, match="dose: 1"):
        return data, cohort_from_formula("drug ~ age + dose", data, env=ENV, **DESIGN | options)


@pytest.mark.parametrize("index", INDEXES)
def test_a_baseline_supplies_its_rows_and_design(index):
    data, cohort = fitted(index)
    expected = read(data[2:], confounders="age + dose", **DESIGN)
    for given in (data, data[2:], data[["time", "event", "drug"]], data.to_dict("list")):
        sample = read(given, confounders=None, baseline=cohort)
        assert_same(sample, expected)
        assert sample.confounders is cohort.confounders
        assert_array_equal(rows_in(cohort, sample), np.arange(58))
    sample = read(data, confounders=None, baseline=cohort, **DESIGN)
    assert sample.dropped == {"missing values": 1, "zero weight": 1}


@pytest.mark.parametrize("index", ["shuffled", "text", "multi"])
def test_a_baseline_follows_the_same_rows_in_another_order(index):
    data, cohort = fitted(index)
    shuffled = data.sample(frac=1, random_state=0)
    sample = read(shuffled, confounders=None, baseline=cohort)
    kept = shuffled[shuffled.dose.notna() & (shuffled.w > 0)]
    assert_same(sample, read(kept, confounders="age + dose", **DESIGN))
    assert cohort.index[rows_in(cohort, sample)].equals(kept.index)
    for terms in ("grade", data[["grade"]], shuffled.grade.to_numpy()):
        assert_array_equal(further_terms(sample, terms, ENV).matrix[:, 0], kept.grade)


def test_a_baseline_from_arrays_gives_its_levels_and_takes_a_cluster():
    data = clean()
    drug = np.where(data.drug, "a", "b")
    cohort = cohort_from_arrays(drug, data[["age"]].to_numpy(), treated="a")
    sample = sample_from_arrays(data.time, data.event, drug, baseline=cohort, cluster=data.clinic)
    assert sample.levels == ("b", "a")
    assert_same(sample, read(data, confounders="age", cluster="clinic"), names=False)


@pytest.mark.parametrize(
    ("change", "options", "code", "message"),
    [
        (lambda d: d[:-1], {}, "propensity_mismatch", r"on 1 rows.*'id59'"),
        (
            lambda d: d.assign(time=d.time[:-1]),
            {},
            "propensity_mismatch",
            r"not used here \(missing values in time: 1",
        ),
        (
            lambda d: d.rename({"id9": "new"}),
            {},
            "propensity_mismatch",
            "fitted without 1 of these rows.*'new'",
        ),
        (lambda d: pd.concat([d, d]), {}, "propensity_mismatch", "repeated labels"),
        (
            lambda d: d.assign(drug=d.drug[::-1].to_numpy()),
            {},
            "propensity_mismatch",
            "treatment drug differs",
        ),
        (lambda d: d, {"treated": 0}, "propensity_mismatch", "same treated="),
        (
            lambda d: d,
            {"sampling_weights": "age"},
            "propensity_mismatch",
            "sampling_weights differ",
        ),
        (lambda d: d, {"cluster": "grade"}, "propensity_mismatch", "cluster differs"),
        (lambda d: d, {"formula": "Surv(age, event) ~ drug"}, "outcome_as_term", "propensity"),
    ],
)
def test_a_baseline_must_match(change, options, code, message):
    data, cohort = fitted()
    with raises(code, DataError, match=message):
        read(change(data), confounders=None, baseline=cohort, **options)


def test_rows_sorted_within_arms_and_renumbered_are_noticed():
    data = clean().sort_values("drug", ignore_index=True)
    cohort = cohort_from_formula("drug ~ age", data, env=ENV)
    with pytest.raises(DataError, match="on other rows"):
        read(
            data.sort_values(["drug", "time"], ignore_index=True), confounders=None, baseline=cohort
        )


@pytest.mark.parametrize("index", ["shuffled", "duplicated"])
def test_further_terms_in_any_form(index):
    data, cohort = fitted(index)
    frame = data[["grade", "age"]].assign(copy=data.age, one=1)
    for terms in (frame, frame[2:], frame.to_numpy(), sparse.csr_array(frame.to_numpy()[2:])):
        assert_array_equal(dense(further_terms(cohort, terms, ENV)), frame[2:])
    assert further_terms(cohort, ["site"], ENV).names == ("site[T.south]", "site[T.west]")
    centred = further_terms(cohort, "center(age)", ENV).matrix[:, 0]
    assert_allclose(centred, data.age[2:] - data.age[2:].mean())
    with raises("missing_values", DataError, match=r"\d+ rows.*\(age"):
        further_terms(cohort, frame.where(frame < 80), ENV)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_further_terms_may_name_the_columns_of_exog(form):
    data = clean()
    cohort = cohort_from_arrays(data.drug, form(data[["age", "dose"]].to_numpy()))
    assert_array_equal(dense(further_terms(cohort, "x1:x2", ENV))[:, 0], data.age * data.dose)


@pytest.mark.parametrize("n", [60, 100_000])
def test_the_source_is_a_snapshot_that_pickles(n):
    values = np.random.default_rng(0).integers(2, size=(n, 3))
    expected = values[:, 2].copy()
    data = pd.DataFrame(values, columns=["drug", "a", "b"], copy=False)
    data["lock"] = threading.Lock()
    data.attrs["callback"] = lambda: None
    cohort = cohort_from_formula("drug ~ a", data, env=ENV)
    values[:] = 9
    data.loc[:, "b"] = 7
    for each in (cohort, pickle.loads(pickle.dumps(cohort))):
        assert_array_equal(further_terms(each, "b", ENV).matrix[:, 0], expected)
