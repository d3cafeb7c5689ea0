"""Each ordinary form of the data reads as the clean frame does."""

import datetime
import decimal
import io
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs.options import suggests_keywords
from wsurv.inputs.readers import (
    capture_environment,
    cohort_from_arrays,
    cohort_from_formula,
    sample_from_arrays,
    sample_from_formula,
)

FORMULA = "Surv(time, event) ~ drug"
TERMS = "age + I(age**2) + C(grade) + site + dose + I(dose > 0.3)"
ENV = capture_environment({})


def clean(n=60, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "time": rng.integers(1, 400, n) / 10,
            "event": rng.integers(2, size=n),
            "drug": rng.integers(2, size=n),
            "age": rng.integers(20, 90, n),
            "grade": rng.integers(1, 4, n),
            "site": rng.choice(["south", "north", "west"], n).astype(object),
            "dose": rng.integers(1, 9, n) / 10,
            "w": rng.integers(1, 5, n) / 2,
            "clinic": rng.integers(8, size=n),
        }
    )


def read(data, formula=FORMULA, confounders=TERMS, env=ENV, **options):
    return sample_from_formula(formula, data, env=env, confounders=confounders, **options)


def dense(design):
    return design.matrix.toarray() if sparse.issparse(design.matrix) else design.matrix


def assert_same(sample, expected, names=True):
    for field in ("time", "event", "arm", "weights", "sampling_weights", "cluster"):
        assert_array_equal(getattr(sample, field), getattr(expected, field), err_msg=field)
    assert_allclose(dense(sample.confounders), dense(expected.confounders), 1e-13, 1e-13)
    assert not names or sample.confounders.names == expected.confounders.names


@pytest.mark.parametrize(
    "terms",
    [
        TERMS,
        "site * C(grade)",
        "site:C(grade)",
        "site:age + dose",
        "(age + dose + site) ** 2 - age:dose",
        "site / age",
        "C(site, Treatment('west')) + C(grade, Sum) + C(clinic, Poly)",
        "C(grade, levels=[3, 1, 2])",
        "bs(age, df=4) * site + cr(dose, df=3)",
        "center(age) + standardize(np.log(dose)) + I(age > 50):dose",
        "I(sum([age, dose])) + I(age.astype(str).str[0] == '5') + I((grade & 1) * age)",
    ],
)
def test_terms_are_those_of_patsy(terms):
    data = clean()
    expected = patsy.dmatrix(terms, data, return_type="dataframe").drop(columns="Intercept")
    design = read(data, confounders=terms).confounders
    assert sorted(design.names) == sorted(expected.columns)
    assert_allclose(design.matrix, expected[list(design.names)], atol=1e-12)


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


INDEXES = {
    "shuffled": pd.Index(np.random.default_rng(1).permutation(60)),
    "gapped": pd.Index(np.arange(60) * 7 + 3),
    "duplicated": pd.Index(np.arange(60) % 5),
    "text": pd.Index([f"id{k}" for k in range(60)]),
    "multi": pd.MultiIndex.from_product([list("abc"), range(20)]),
}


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


def through_stata(data):
    file = io.BytesIO()
    data.astype({"site": "category", "dose": "float32"}).to_stata(file, write_index=False)
    file.seek(0)
    return pd.read_stata(file)


def as_sas(data):
    numbers = data.drop(columns="site").astype(float).replace(0.0, 5.397605346934028e-79)
    return numbers.assign(site=[text.encode() for text in data.site])


def as_arrow(data):
    pytest.importorskip("pyarrow")
    return data.convert_dtypes(dtype_backend="pyarrow")


def as_polars(data, site="String"):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({name: data[name].tolist() for name in data})
    return frame.with_columns(polars.col("site").cast(getattr(polars, site)))


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": as_arrow,
    "objects": lambda d: d.astype(object),
    "decimal": lambda d: d.assign(dose=[decimal.Decimal(str(x)) for x in d.dose]),
    "float32": lambda d: d.astype({name: "float32" for name in d if name != "site"}),
    "small integers": lambda d: d.astype({"age": "int8", "grade": "uint8", "drug": "uint8"}),
    "categorical": lambda d: d.astype({x: "category" for x in d if x not in ("age", "dose")}),
    "unused levels": lambda d: d.assign(
        site=pd.Categorical(d.site, ["east", "north", "south", "west"]),
        drug=pd.Categorical(d.drug, [2, 1, 0]),
        clinic=pd.Categorical(d.clinic, range(20, -1, -1)),
    ),
    "booleans": lambda d: d.astype({"event": bool, "drug": "boolean"}),
    "sparse": lambda d: d.astype({x: pd.SparseDtype(float, 0) for x in d if x != "site"}),
    "dict of arrays": lambda d: {name: d[name].to_numpy() for name in d},
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of Series": lambda d: {**d, "age": d.age[::-1]},
    "records": lambda d: d.to_records(),
    "stata": through_stata,
    "sas": as_sas,
    "polars": as_polars,
    "polars categorical": lambda d: as_polars(d, "Categorical"),
}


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


@pytest.mark.parametrize("terms", ["0 + site + age", "site + age - 1", "~ 1 + site + age"])
def test_the_intercept_is_always_implied(terms):
    assert_same(read(clean(), confounders=terms), read(clean(), confounders="site + age"))


@pytest.mark.parametrize(
    ("dtype", "gap"), [(float, np.nan), (object, None), (object, pd.NA), ("Float64", pd.NA)]
)
def test_missing_rows_go_before_transforms(dtype, gap):
    terms = "bs(age, df=4) + center(dose) + I(dose > 0.3) + site"
    data = clean().astype({"age": dtype, "dose": dtype}).assign(unused=np.nan)
    data.loc[[3, 5], "age"] = gap
    data.loc[[5, 8, 9], "dose"] = gap
    data.loc[9, "site"] = "east"
    with pytest.warns(WsurvWarning, match=r"Dropped 4 of 60 rows .*\(dose: 3, age: 2\)") as caught:
        sample = read(data, confounders=terms)
    assert caught[0].filename == __file__
    assert_same(sample, read(clean().drop([3, 5, 8, 9]), confounders=terms))
    assert sample.dropped == {"missing values": 4}
    for policy in ("raise", "none"):
        with pytest.raises(DataError, match="dose: 3, age: 2"):
            read(data, confounders=terms, missing=policy)
        read(clean(), missing=policy)


@pytest.mark.parametrize("form", [lambda d: d, FORMS["nullable"], FORMS["categorical"], as_arrow])
def test_every_column_in_use_counts_for_missing_rows(form):
    data = clean()
    for row, name in enumerate(data):
        data[name] = data[name].where(data.index != row)
    options = {"sampling_weights": "w", "cluster": "clinic", "confounders": "age + C(grade)"}
    with pytest.warns(WsurvWarning, match="Dropped 9 of 60"):
        sample = read(form(data), censoring="site", outcome=["dose"], **options)
    assert_same(sample, read(clean()[9:], **options))


def test_zero_weight_equals_dropping_the_row():
    data = clean().astype({"age": float})
    data.loc[:2, ["w", "time", "event", "drug", "age", "site"]] = [0, -1, 7, 2, np.nan, "east"]
    for role in ("weights", "sampling_weights"):
        options = {role: "w", "confounders": "center(age) + site", "missing": "raise"}
        sample = read(data, **options)
        assert_same(sample, read(clean()[3:], **options))
        assert sample.dropped == {"zero weight": 3}


def test_subset():
    data = clean().set_axis(INDEXES["shuffled"])
    mask = data.age > 40
    expected = read(data[mask], confounders="center(age)")
    nullable = mask.astype("boolean").where(mask)
    for subset in (mask, mask.sort_index(), list(mask), nullable, data.index[mask][::-1]):
        sample = read(data, confounders="center(age)", subset=subset)
        assert_same(sample, expected)
        assert sample.index.equals(expected.index)


def test_times_as_durations_and_dates():
    data = clean().assign(time=lambda d: np.ceil(d.time))
    start = pd.Series(pd.date_range("2020-01-01", periods=60))
    length = pd.to_timedelta(data.time, unit="D")
    dates = data.assign(start=start, end=start + length)
    calendar = dates.assign(start=dates.start.dt.date, end=dates.end.dt.date)
    difference = "Surv(end - start, event) ~ drug"
    for sample in (
        read(data.assign(time=length)),
        read(data.assign(time=length.astype("timedelta64[s]"))),
        read(data.assign(time=length.astype(object))),
        read(dates, difference),
        read(calendar, difference),
        read(as_arrow(dates), difference),
    ):
        assert_same(sample, read(data))
        assert sample.time_unit == "days"
    assert read(data).time_unit is None
    assert read(dates, difference, horizon=datetime.timedelta(weeks=2)).time.max() == 14
    with pytest.warns(WsurvWarning, match=r"\(end: 1\)"):
        assert read(dates.assign(end=dates.end.where(dates.index != 4)), difference).nobs == 59


def test_times_at_zero_and_near_ties():
    time = [0, 0, 0.1 + 0.2, 0.3, 0.3 + 1e-6, 900, 900 + 1e-6, 900 + 1e-4]
    sample = sample_from_arrays(time, [1, 0] * 4, [0, 0, 1, 1] * 2)
    # R's aeqSurv gives these: its tolerance is 1.5e-8 times the mean of the distinct times.
    assert sample.time.tolist() == [0, 0, 0.3, 0.3, 0.3, 900, 900, 900 + 1e-4]
    assert "3 changed" in sample.notes[0]


def test_horizon_censors_later_events():
    sample = sample_from_arrays([0.1, 0.1 + 0.2, 0.4, 0.5], [1, 1, 1, 0], [0, 1, 0, 1], horizon=0.3)
    assert sample.time.tolist() == [0.1, 0.3, 0.3, 0.3]
    assert sample.event.tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        np.ma.masked_invalid,
        sparse.csr_matrix,
        sparse.coo_array,
        pd.DataFrame,
        lambda x: x.astype(object),
    ],
)
def test_exog_in_any_form(form):
    data = clean()
    exog = np.column_stack([np.ones(60), data.age, data.dose])
    exog[4, 2] = np.nan
    with pytest.warns(WsurvWarning, match="Dropped 1 of 60"):
        sample = sample_from_arrays(list(data.time), data.event.to_numpy(), data.drug, form(exog))
    assert_same(sample, read(data.drop(4), confounders="age + dose"), names=False)
    assert sample.confounders.names == ("x1", "x2")
    assert isinstance(sample.confounders.matrix, sparse.csc_array) == sparse.issparse(form(exog))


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


def test_formulas_and_lists_of_2500_terms():
    values = np.random.default_rng(0).normal(size=(60, 2500))
    names = [f"v{j}" for j in range(2500)]
    data = clean().join(pd.DataFrame(values, columns=names))
    for terms in (names, " + ".join(names), f"({' + '.join(names)} + age) - age"):
        design = read(data, confounders=terms).confounders
        assert design.names == tuple(names)
        assert_array_equal(design.matrix, values)
