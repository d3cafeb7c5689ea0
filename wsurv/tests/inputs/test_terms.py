"""Terms are built as patsy builds them, from covariates in any form."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from wsurv.inputs.readers import sample_from_arrays
from wsurv.tests.codes import warns
from wsurv.tests.inputs.frames import (
    TERMS,
    assert_same,
    clean,
    read,
)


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


@pytest.mark.parametrize("terms", ["0 + site + age", "site + age - 1", "~ 1 + site + age"])
@pytest.mark.tolerates("intercept_kept")
def test_the_intercept_is_always_implied(terms):
    assert_same(read(clean(), confounders=terms), read(clean(), confounders="site + age"))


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
    with warns("missing_values", match="1 of 60"):
        sample = sample_from_arrays(list(data.time), data.event.to_numpy(), data.drug, form(exog))
    assert_same(sample, read(data.drop(4), confounders="age + dose"), names=False)
    assert sample.confounders.names == ("x1", "x2")
    assert isinstance(sample.confounders.matrix, sparse.csc_array) == sparse.issparse(form(exog))


def test_formulas_and_lists_of_2500_terms():
    values = np.random.default_rng(0).normal(size=(60, 2500))
    names = [f"v{j}" for j in range(2500)]
    data = clean().join(pd.DataFrame(values, columns=names))
    for terms in (names, " + ".join(names), f"({' + '.join(names)} + age) - age"):
        design = read(data, confounders=terms).confounders
        assert design.names == tuple(names)
        assert_array_equal(design.matrix, values)
