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
