"""Constant, duplicated and collinear terms, and the products of `interactions`."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from wsurv.core.design import Design
from wsurv.core.rank import independent_terms, varying_terms
from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs.interactions import interactions
from wsurv.inputs.readers import sample_from_arrays
from wsurv.tests.codes import raises
from wsurv.tests.inputs.frames import clean, dense, read


def design_of(**columns):
    return Design(np.column_stack(list(columns.values())).astype(float), tuple(columns))


def slow_independent(matrix):
    """Mark the columns that raise the rank of those before them, the intercept included."""
    # Elimination on whole numbers modulo a prime, which has no rounding error.
    prime = 2**31 - 1
    rest = (matrix - matrix[0]).astype(np.int64) % prime
    marks = []
    for j in range(rest.shape[1]):
        column = rest[:, j].copy()
        marks.append(column.any())
        if marks[-1]:
            pivot = column.argmax()
            rest = (rest * column[pivot] - np.outer(column, rest[pivot])) % prime
    return np.array(marks)


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (1e9, 0), (1, 1e9), (1, 1e12)])
def test_later_dependent_terms_go_at_any_scale(scale, origin):
    a, b, c = np.random.default_rng(0).normal(size=(3, 200))
    x = a * scale + origin
    constant = np.where(a > 0, 0.1 + 0.2, 0.3) * scale
    design = design_of(x=x, zero=0 * a, b=b, flat=constant, copy=x, mix=3 * x - b * scale, c=c)
    kept, dropped = independent_terms(design, np.exp(b))
    assert dropped == ("zero", "flat", "copy", "mix")
    assert_array_equal(kept.matrix, np.column_stack([x, b, c]))
    assert independent_terms(kept, np.ones(200))[0].matrix is kept.matrix


def test_nearly_collinear_terms_stay_and_hide_no_exact_relation():
    a, b = np.random.default_rng(0).normal(size=(2, 500))
    year = np.round(2000 + 8 * a)
    design = design_of(a=a, near=a + 1e-5 * b, b=b, year=year, square=year**2, cube=year**3)
    assert independent_terms(design, np.ones(500))[1] == ("b",)


@pytest.mark.parametrize("common", [0.5, 0.99999])
def test_all_levels_of_a_category_are_collinear_in_a_large_cohort(common):
    level = np.digitize(np.linspace(0, 1, 10**6), [common, 0.3 + 0.7 * common])
    design = design_of(a=level == 0, b=level == 1, c=level == 2, d=np.arange(len(level)) % 3 == 0)
    kept, dropped = independent_terms(design, np.ones(len(level)))
    assert dropped == ("c",)
    assert_allclose(kept.spread.covariance, np.cov(kept.matrix.T, bias=True), 1e-9, 1e-15)


def test_rows_without_weight_do_not_count():
    design = design_of(a=[1, 2, 3, 4], b=[5, 5, 5, 6], c=[2, 4, 6, 0])
    assert independent_terms(design, np.array([1.0, 1, 1, 0]))[1] == ("b", "c")


@pytest.mark.parametrize("seed", range(6))
def test_rank_agrees_with_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    basis = rng.random((rng.choice([40, 130]), 100)) < 0.2
    matrix = (basis @ (rng.random((100, 170)) < 0.03).astype(float)).astype(float)
    names = tuple(map(str, range(170)))
    given = sparse.csc_array(matrix) if seed % 2 else matrix
    kept, _ = independent_terms(Design(given, names), rng.uniform(0.5, 2, len(matrix)))
    assert_array_equal(kept.matrix, matrix[:, slow_independent(matrix)])


def test_a_sparse_design_is_not_made_dense_past_the_limit():
    design = Design(sparse.csc_array((1_000_000, 2000)), tuple(map(str, range(2000))))
    with pytest.raises(DataError, match=r"16 GB.*fit_regularized"):
        independent_terms(design, np.ones(1_000_000))


def test_a_factor_with_one_level_is_dropped_by_name():
    design = read(clean().assign(site="north"), confounders="site + age").confounders
    assert independent_terms(design, np.ones(60))[1] == ("site",)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_varying_terms_drop_only_constants_and_copies(form):
    a, b = (np.random.default_rng(0).random((2, 50)) < 0.3) * 1.0
    nearly = a + 1e-13 * b * (1 - a)
    design = design_of(a=a, b=b, zero=0 * a, sum=a + b, again=a, five=0 * a + 5, near=nearly, b2=b)
    kept, dropped = varying_terms(Design(form(design.matrix), design.names))
    assert dropped == ("zero", "again", "five", "b2")
    assert sparse.issparse(kept.matrix) == (form is sparse.csc_array)
    assert_array_equal(dense(kept), np.column_stack([a, b, a + b, nearly]))
    assert varying_terms(kept)[0] is kept


def indicators(n, p, share, seed=0):
    values = np.random.default_rng(seed).random((n, p)) < share
    return pd.DataFrame(values.astype(float), columns=[f"d{j}" for j in range(p)])


def all_products(data):
    pairs = itertools.combinations(data, 2)
    return pd.concat([data, *((data[a] * data[b]).rename(f"{a}:{b}") for a, b in pairs)], axis=1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("min_nonzero", [0, 0.02])
def test_interactions_agree_with_a_slow_search(seed, min_nonzero):
    data = indicators(150, 8, 0.15, seed)
    data = data.assign(implied=data.d0 * data.d1, either=np.maximum(1 - data.d2, data.d3))
    full = all_products(data)
    full = full.loc[:, ((full != 0).sum() >= 150 * min_nonzero) | full.columns.isin(data.columns)]
    expected = full.loc[:, slow_independent(full.to_numpy()) | full.columns.isin(data.columns)]
    given = data.astype(pd.SparseDtype(float, 0)) if seed % 2 else data
    result = interactions(given, list(data), min_nonzero)
    assert set(result.dtypes) == {pd.SparseDtype(float, 0)}
    pd.testing.assert_frame_equal(result.sparse.to_dense(), expected)


def test_interactions_with_more_terms_than_rows_keep_what_a_lasso_can_use():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 10))).add_prefix("x")
    either = np.arange(40) % 3
    data = data.assign(a=either > 0, b=either < 2, twice=2 * data.x0).astype(float)
    result = interactions(data, list(data))
    lost = set(all_products(data)) - set(result)
    assert lost == {"a:b", "a:twice", "b:twice", *(f"x{j}:twice" for j in range(1, 10))}
    assert set(result.dtypes) == {np.dtype(float)}


def test_interactions_ignore_origins_and_skip_dummies_of_one_factor():
    data = clean(200).assign(age=lambda d: d.age + 1e9, dose=lambda d: d.dose + 1e6)
    names = list(interactions(data, "age + dose + site"))
    assert "age:dose" in names
    assert len(names) == 4 + 5


def test_interactions_go_into_a_model_and_keep_missing_rows_missing():
    data = clean(300).join(indicators(300, 12, 0.15)).set_axis(np.arange(300)[::-1])
    data.loc[[4, 9], "d3"] = np.nan
    terms = interactions(data, [f"d{j}" for j in range(12)])
    assert terms.index.equals(data.index)
    with pytest.warns(WsurvWarning, match="Dropped 2 of 300"):
        samples = [
            read(data, confounders=terms.sort_index()),
            read(data.drop(columns=list(terms)[:12]).join(terms), confounders=list(terms)),
            sample_from_arrays(data.time, data.event, data.drug, terms),
        ]
    expected = interactions(data.dropna(), [f"d{j}" for j in range(12)]).sparse.to_dense()
    for sample in samples:
        assert isinstance(sample.confounders.matrix, sparse.csc_array)
        assert sample.confounders.names == tuple(expected)
        assert_array_equal(dense(sample.confounders), expected)


def test_a_large_sparse_formula_stays_sparse():
    data = clean(20_000).join(main := indicators(20_000, 32, 0.2))
    design = read(data, confounders=f"({' + '.join(main)}) ** 2").confounders
    assert isinstance(design.matrix, sparse.csc_array)
    assert_array_equal(design.matrix[:, [-1]].toarray()[:, 0], data.d30 * data.d31)


def test_interactions_refuse_bad_input(monkeypatch):
    with raises("bad_option", DataError, match="share"):
        interactions(clean(), "age + dose", min_nonzero=344)
    with raises("no_rows", DataError):
        interactions(clean().assign(age=np.nan), "age + dose")
    monkeypatch.setenv("WSURV_MEMORY_LIMIT_GB", "0.0003")
    with pytest.raises(DataError, match="78 terms"):
        interactions(indicators(300, 12, 0.9), [f"d{j}" for j in range(12)])
