"""The rows that are analysed: the subset, without zero weights and missing values."""

import numpy as np
import pandas as pd
import pytest

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.tests.inputs.frames import (
    FORMS,
    INDEXES,
    as_arrow,
    assert_same,
    clean,
    read,
)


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
    assert caught[0].filename == read.__code__.co_filename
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
