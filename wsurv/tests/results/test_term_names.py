"""Colons and brackets in the user's names and levels are not taken for patsy's own."""

import numpy as np
import pandas as pd
import pytest

import wsurv
from wsurv.core.design import Design
from wsurv.glm.identified import Identified
from wsurv.manuscript.methods_of_weighting import terms_in_words
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import cohort, model

DATA = cohort(3, n=400)


def test_fits_on_columns_that_differ_only_in_brackets_are_not_pooled():
    data = DATA.assign(**{"dose[1]": DATA.x1, "dose[2]": DATA.x2})
    fits = [model(wsurv.HazardRatio, data, confounders=f"Q('dose[{n}]')").fit() for n in (1, 2)]
    with raises("different_analyses", match="confounders"):
        wsurv.pool(fits)


def test_the_levels_of_a_binned_variable_are_one_term_in_the_report():
    data = DATA.assign(band=pd.qcut(DATA.x1, 3).astype(str))
    sample = model(wsurv.HazardRatio, data, confounders="band").fit().record.sample
    assert terms_in_words(sample, sample.confounders.names) == ["band"]


@pytest.mark.parametrize("level", ["ten", "10:00"])
def test_a_resample_loses_the_products_of_a_term_that_it_cannot_identify(level):
    rng = np.random.default_rng(0)
    first, x = (np.arange(20) % 2).astype(float), rng.normal(size=20)
    # Without the first row, the level is the same as z.
    z = np.append(1.0, first[1:])
    names = (f"g[T.{level}]", "z", f"g[T.{level}]:x", "x:x", "x:x:x", "z:z")
    design = Design(np.column_stack([first, z, first * x, x**2, x**3, x**4]), names)
    identified = Identified.of(design, np.ones(20), lasso=True)
    lost = identified.lost(design, np.append(0.0, np.ones(19)))
    assert lost[1:].tolist() == [True, True, True, False, False, True]


@pytest.mark.parametrize("dtype", [float, pd.SparseDtype(float, 0.0)])
def test_a_ratio_with_a_colon_in_its_name_is_a_variable_and_a_product_is_not(dtype):
    terms = pd.DataFrame({"LDL": np.exp(DATA.x1 / 4), "HDL": 2 + DATA.x2, "sex": DATA.x3})
    terms = terms.assign(**{"LDL:HDL": terms.LDL / terms.HDL, "LDL:sex": terms.LDL * terms.sex})
    curves = model(wsurv.SurvivalCurves, DATA, confounders=terms.astype(dtype)).fit()
    variables = list(curves.table_one().index.get_level_values(0))[-4:]
    assert variables == ["LDL, mean (SD)", "HDL, mean (SD)", "sex, n (%)", "LDL:HDL, mean (SD)"]
    text = methods_of(curves)
    assert "(LDL, HDL, sex and LDL:HDL) entered the model as 5 terms" in text
    assert "transformations (LDL \N{MULTIPLICATION SIGN} sex)" in text


def test_a_recoded_factor_is_no_transformation_and_a_unit_is_no_level():
    data = DATA.assign(**{"weight [kg]": 70 + 10 * DATA.x1})
    confounders = "C(x3, Treatment(1)) + Q('weight [kg]')"
    curves = model(wsurv.SurvivalCurves, data, confounders=confounders).fit()
    assert "transformations" not in methods_of(curves)
    table = curves.labelled({"x3": "Sex"}).table_one()
    assert table.index[-1] == ("weight [kg], mean (SD)", "")


def methods_of(curves):
    return wsurv.report(curves, times=2, omit=["curves", "supplement", "crude"]).methods
