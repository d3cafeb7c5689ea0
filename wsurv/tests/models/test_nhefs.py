"""Every reference value for the NHEFS data: from R, and from the equations written out."""

import json
from importlib import resources

import pytest
from numpy.testing import assert_allclose

import wsurv

REFERENCE = json.loads(resources.files("wsurv.tests").joinpath("reference/nhefs.json").read_text())
CASES = [
    pytest.param(method, quantity, column, value, id=f"{source}-{method}-{quantity}-{column}")
    for source in ("from_r", "from_equations")
    for method, quantities in REFERENCE[source].items()
    for quantity, columns in quantities.items()
    for column, value in columns.items()
]


def fit(kind, method, cov_type=None):
    data = wsurv.datasets.load_nhefs()
    model = kind.from_formula(REFERENCE["formula"], data, confounders=REFERENCE["confounders"])
    return model.fit(method, cov_type)


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize(("method", "quantity", "column", "expected"), CASES)
def test_reference_value(method, quantity, column, expected):
    cov_type, wanted = (None, "estimate") if column == "estimate" else (column, "se")
    if quantity == "hazard_ratio":
        results = fit(wsurv.HazardRatio, method, cov_type)
        found = results.params if wanted == "estimate" else results.bse
    else:
        results = fit(wsurv.SurvivalCurves, method, cov_type)
        table = results.survival if quantity == "survival" else results.contrast
        found = table(REFERENCE["times"])[wanted]
    assert_allclose(found, expected, rtol=0, atol=1e-6)


def test_cal_says_where_it_falls_back():
    curves = fit(wsurv.SurvivalCurves, "cal")
    fallbacks = curves.linear_fallbacks(REFERENCE["times"])
    assert fallbacks["arm"].tolist() == [0]
    assert 22 <= fallbacks["time"].item() <= 24
    text = " ".join(curves.summary().notes)
    assert "the linear one stands in" in text
    assert len(fit(wsurv.HazardRatio, "cal").linear_fallbacks()) > 0
