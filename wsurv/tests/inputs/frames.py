"""A clean frame, its other forms, and a short way to read them."""

import decimal
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from wsurv.inputs import capture_environment
from wsurv.inputs.readers import sample_from_formula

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


INDEXES = {
    "shuffled": pd.Index(np.random.default_rng(1).permutation(60)),
    "gapped": pd.Index(np.arange(60) * 7 + 3),
    "duplicated": pd.Index(np.arange(60) % 5),
    "text": pd.Index([f"id{k}" for k in range(60)]),
    "multi": pd.MultiIndex.from_product([list("abc"), range(20)]),
}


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
