"""The terms of a fit, rebuilt on new rows."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.inputs import capture_environment
from wsurv.inputs.readers import cohort_from_formula
from wsurv.tests.codes import raises

DATA = wsurv.datasets.load_nhefs().iloc[:400]
DATA = DATA.assign(
    site=np.array(["north", "east", "south"])[DATA["exercise"].astype(int)].astype(object),
    grade=pd.Categorical.from_codes(DATA["active"].astype(int), ["low", "mid", "high"], True),
    old=DATA["age"] > 50,
)
NEW = DATA.iloc[[7, 3, 250]]
CUT = 40


def design_of(terms, data=DATA, **options):
    env = capture_environment(0)
    return cohort_from_formula(f"qsmk ~ {terms}", data, env=env, **options).confounders


@pytest.mark.parametrize(
    "terms",
    [
        "age + site * sex + old + grade",
        "center(age) * standardize(wt71) + I(center(np.log(age)) ** 2)",
        "bs(age, df=5) + cr(wt71, df=3, constraints='center')",
        "C(education, Sum) + C(site, Treatment('south')) + C(grade, Poly)",
        "I(age > CUT) + I(grade > 'low') + pd.cut(wt71, [0, 60, 80, 300]) + C(old)",
    ],
)
def test_new_rows_get_the_terms_that_patsy_gives_them(terms):
    fitted = DATA.index % 5 > 0
    design = pickle.loads(pickle.dumps(design_of(terms, subset=fitted)))
    info = patsy.dmatrix(terms, DATA[fitted]).design_info
    expected = patsy.dmatrix(info, NEW, return_type="dataframe")[list(design.names)]
    for new in (NEW, NEW.iloc[:, ::-1].astype({"grade": object, "site": "category"})):
        assert_allclose(design.recipe.build(new, design.names), expected, atol=1e-12)


def test_a_row_with_a_missing_input_is_nan():
    design = design_of("center(age) + site")
    built = design.recipe.build(NEW.assign(age=[np.nan, *NEW["age"][1:]]), design.names)
    assert np.isnan(built[0]).all()
    assert_allclose(built[1:], design.matrix[[3, 250]])


@pytest.mark.parametrize(
    ("terms", "changes", "code", "message"),
    [
        ("site", {"site": "west"}, "new_rows", r"site .*'west'"),
        ("C(education)", {"education": 9}, "new_rows", "did not see: 9"),
        ("C(grade)", {"grade": "top"}, "new_rows", "did not see: 'top'"),
        ("age", {"age": "old"}, "not_numbers", "age must be numbers"),
        ("bs(age, df=4)", {"age": 120}, "bad_expression", "knots"),
        ("I(age - age.mean())", {}, "new_rows", "other rows"),
        ("pd.qcut(wt71, 4)", {"wt71": 300.0}, "new_rows", "other rows"),
    ],
)
def test_rows_without_a_value_in_the_fitted_terms_are_refused(terms, changes, code, message):
    design = design_of(terms)
    with raises(code, wsurv.DataError, match=message):
        design.recipe.build(NEW.assign(**changes), design.names)


def test_a_function_that_cannot_be_stored_costs_only_the_recipe():
    env = capture_environment({"half": lambda x: x / 2})
    design = cohort_from_formula("qsmk ~ half(age)", DATA, env=env).confounders
    assert_allclose(design.recipe.build(NEW, design.names)[:, 0], NEW["age"] / 2)
    loaded = pickle.loads(pickle.dumps(design))
    assert loaded.recipe is None
    assert_allclose(loaded.matrix, design.matrix)
