"""Any frame gives a sound sample or a `DataError`, and no other error or warning."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest

from wsurv.core.rank import independent_terms, varying_terms
from wsurv.exceptions import DataError
from wsurv.inputs.interactions import interactions
from wsurv.inputs.readers import sample_from_arrays
from wsurv.tests.codes import other_packages_quiet
from wsurv.tests.inputs.frames import clean, dense, read

ODD = [np.nan, None, pd.NA, pd.NaT, np.inf, -1, 0, 2, 1e300, 10**30, "", "1,5", b"x", True, (1, 2)]
ODD += [pd.Timestamp(2020, 1, 1), pd.Timedelta(days=1), 1j]
DTYPES = ["float32", "Float64", "Int64", "boolean", "category", "string", "object", "bool", "int8"]
DTYPES += ["timedelta64[s]", "datetime64[ns]", "Sparse[float]", pd.SparseDtype(float, 0)]
DTYPES += ["double[pyarrow]", "string[pyarrow]", "bool[pyarrow]"]
TERMS = [
    "age + site + dose",
    "bs(age, df=4) + center(dose)",
    "C(grade) * site + I(dose > 0.3)",
    "np.log(dose) + I(age**2):C(site)",
    ["age", "grade", "site"],
    "1",
]


def spoil(rng):
    data = clean(rng.choice([1, 2, 6, 40, 40, 40]), rng.integers(100))
    for name in rng.choice(data.columns, rng.integers(4)):
        column = data[name]
        if rng.random() < 0.5:
            values = column.to_numpy(dtype=object, copy=True)
            for row in np.flatnonzero(rng.random(len(data)) < rng.choice([0.05, 1], p=[0.9, 0.1])):
                values[row] = ODD[rng.integers(4 if rng.random() < 0.6 else len(ODD))]
            column = pd.Series(values, dtype=object)
        with other_packages_quiet(), contextlib.suppress(Exception):
            column = column.astype(DTYPES[rng.integers(len(DTYPES))])
        data[name] = column
    return data.set_axis(rng.integers(rng.choice([5, 10**6]), size=len(data)))


def attempt(rng):
    data, terms = spoil(rng), TERMS[rng.integers(len(TERMS))]
    options = {"sampling_weights": data.w, "cluster": data.clinic, "horizon": 20}
    options = {name: value for name, value in options.items() if rng.random() < 0.4}
    way = rng.integers(4)
    if way == 0:
        exog = data[["age", "dose", "site"]] if rng.random() < 0.5 else data.age.to_numpy()
        return sample_from_arrays(data.time, data.event, data.drug, exog, **options)
    return read(data, confounders=interactions(data, terms) if way == 1 else terms, **options)


@pytest.mark.tolerates("missing_values")
@pytest.mark.parametrize("seed", range(4))
def test_any_frame_is_read_soundly_or_refused(seed):
    rng = np.random.default_rng(seed)
    accepted = 0
    for _ in range(80):
        try:
            sample = pickle.loads(pickle.dumps(attempt(rng)))
        except DataError:
            continue
        accepted += 1
        assert set(sample.arm) == {0, 1}
        assert sample.event.dtype == bool
        assert len(sample.index) == len(sample.time) == sample.confounders.matrix.shape[0]
        assert np.isfinite(dense(sample.confounders)).all()
        assert np.isfinite(sample.time).all()
        assert sample.time.min() >= 0 < sample.case_weights.min()
        kept, dropped = independent_terms(sample.confounders, sample.case_weights)
        assert len(kept.names) < sample.nobs
        assert set(varying_terms(sample.confounders)[1]) <= set(dropped)
    assert 10 < accepted < 70
