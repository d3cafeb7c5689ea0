"""Each ordinary form of the data reads as the clean frame does."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from wsurv.core.options import suggests_keywords
from wsurv.exceptions import DataError
from wsurv.inputs import capture_environment
from wsurv.inputs.readers import cohort_from_arrays, cohort_from_formula, sample_from_arrays
from wsurv.tests.inputs.frames import (
    ENV,
    FORMS,
    INDEXES,
    assert_same,
    clean,
    read,
)


def test_fields_hold_the_columns():
    data = clean()
    sample = read(data, sampling_weights="w", cluster="clinic", censoring="1", outcome=["age"])
    assert_array_equal(
        np.column_stack([sample.time, sample.event, sample.arm, sample.sampling_weights]),
        data[["time", "event", "drug", "w"]],
    )
    assert_array_equal(sample.cluster, data.clinic)
    assert (sample.outcome_name, sample.treatment_name) == ("Surv(time, event)", "drug")
    assert sample.censoring_terms.matrix.shape == (60, 0)
    assert sample.outcome_terms.names == ("age",)
    assert read(data, confounders=None).confounders is None


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index(kind):
    expected = read(clean(), weights="w", cluster="clinic")
    data = clean().set_axis(INDEXES[kind])
    beside = data if kind == "duplicated" else data.sample(frac=1, random_state=0)
    sample = read(data, weights=beside.w, cluster=beside.clinic)
    assert_same(sample, expected)
    assert sample.index.equals(INDEXES[kind])
    columns = ["age", "site", "dose"]
    assert_same(read(data, confounders=beside[columns]), read(clean(), confounders=columns))
    arrays = sample_from_arrays(data.time, beside.event, beside.drug, beside[["age", "dose"]])
    assert_same(arrays, read(clean(), confounders="age + dose"))


@pytest.mark.parametrize("form", FORMS)
def test_any_dtype_and_container(form):
    options = {"sampling_weights": "w", "cluster": "clinic"}
    assert_same(read(FORMS[form](clean()), **options), read(clean(), **options))


def test_integers_do_not_overflow():
    data = clean().assign(cost=np.arange(60) * 10**8)
    terms = "I(cost**3) + np.power(cost, 3) + I((grade | 7) * cost**3 / 7)"
    expected = np.tile(data.cost.to_numpy(float)[:, None] ** 3, 3)
    assert_allclose(read(data, confounders=terms).confounders.matrix, expected)


def test_booleans_add_up():
    data = clean().assign(a=lambda d: d.age > 40, b=lambda d: d.dose > 0.3)
    matrix = read(data, confounders="I(a + b) + I(-a * age) + I(~a & b)").confounders.matrix
    expected = [data.a * 1 + data.b * 1, data.a * -1 * data.age, ~data.a & data.b]
    assert_array_equal(matrix, np.column_stack(expected))


@pytest.mark.parametrize(
    ("labels", "treated", "levels"),
    [
        ((0.0, 1.0), None, (0, 1)),
        ((False, True), None, (False, True)),
        ((1, 0), 0, (1, 0)),
        ((2.0, 1.0), 1, (2, 1)),
        (("usual", "new"), "new", ("usual", "new")),
    ],
)
@pytest.mark.parametrize("categorical", [False, True])
def test_treatment_levels(labels, treated, levels, categorical):
    drug = np.array(labels)[clean().drug]
    data = clean().assign(drug=pd.Categorical(drug) if categorical else drug)
    sample = read(data, treated=treated)
    assert_array_equal(sample.arm, clean().drug)
    assert repr(sample.levels) == repr(levels)


def test_parts_of_the_formula_are_expressions():
    data = clean()
    coded = data.assign(
        time=data.time * 2, status=data.event + 1, drug=data.drug.map("BA".__getitem__)
    )
    formula = "Surv(event=status == 2, time=time / 2) ~ drug == 'A'"
    assert_same(read(coded, formula), read(data))
    assert_same(read(data, "Surv(time, event) ~ 0 + C(drug)"), read(data))


def test_awkward_names():
    names = {"time": "Surv", "event": "is dead", "drug": "I", "age": "âge.1", "grade": "C"}
    data = clean().rename(columns=names | {"dose": "\u00b5g", "site": "np"})
    formula = "Surv(Surv, Q('is dead')) ~ I"
    terms = "Q('âge.1') + C(C) + I(np.log(\u00b5g)) + np"
    expected = read(clean(), confounders="age + C(grade) + np.log(dose) + site")
    assert_same(read(data, formula, terms), expected, names=False)
    listed = read(data, formula, ["âge.1", "C", "\u00b5g"])
    assert listed.confounders.names == ("âge.1", "C", "\u00b5g")
    dotted = read(clean().rename(columns={"age": "age.y"}), confounders="I(age.y * 1)")
    assert_array_equal(dotted.confounders.matrix[:, 0], clean().age)


def test_the_callers_names_reach_the_formula():
    def decades(years):
        years /= 10  # in place, which must not reach the data
        return years

    data = clean()
    other = data.sample(frac=1, random_state=0)  # noqa: F841
    cut, extra = 50, data.dose.to_numpy()  # noqa: F841
    env = suggests_keywords(capture_environment)(0)
    terms = "decades(age) + I(age - cut) + extra + other.w + np.sqrt(other['grade'])"
    sample = read(data, confounders=terms, env=env, subset=data.age > 30)
    expected = [data.age / 10, data.age - 50, data.dose, data.w, np.sqrt(data.grade)]
    assert_allclose(sample.confounders.matrix, np.column_stack(expected)[data.age > 30])
    assert_same(pickle.loads(pickle.dumps(sample)), sample)
    with pytest.raises(DataError, match=r"decades\(\), which is not defined"):
        read(data, confounders=terms, env=capture_environment(-1))


def test_cohorts_equal_the_baseline_of_samples():
    data = clean()
    expected = read(data, confounders="age + dose")
    for cohort in (
        cohort_from_formula("drug ~ age + dose", data.drop(columns="time"), env=ENV),
        cohort_from_arrays(data.drug, data[["age", "dose"]].assign(const=1)),
    ):
        assert_array_equal(cohort.arm, expected.arm)
        assert_array_equal(cohort.confounders.matrix, expected.confounders.matrix)
        assert (cohort.confounders.names, cohort.treatment_name) == (("age", "dose"), "drug")


def test_arrays_are_read_only_copies():
    data = clean()
    given = [data[x].to_numpy().copy() for x in ("time", "event", "drug", ["w", "dose"], "w")]
    given[1] = given[1].astype(bool)
    sample = sample_from_arrays(*given[:4], weights=given[4])
    held = [sample.time, sample.event, sample.arm, sample.confounders.matrix, sample.weights]
    for theirs, ours in zip(given, held, strict=True):
        assert theirs.flags.writeable
        assert not ours.flags.writeable
        assert not np.shares_memory(theirs, ours)
    data = clean().set_axis(INDEXES["text"])
    data.attrs["source"] = "registry"
    read(data)
    pd.testing.assert_frame_equal(data, clean().set_axis(INDEXES["text"]))
    assert data.attrs == {"source": "registry"}
