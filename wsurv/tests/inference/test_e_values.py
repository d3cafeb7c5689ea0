"""E-values against the bound on bias that defines them."""

import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import cohort, model

DATA = cohort(0, n=300)
THETA = model(wsurv.HazardRatio, DATA).fit()


def test_e_values_solve_the_bias_bound():
    # Confounding of strength E on both sides can produce a risk ratio of E^2 / (2E - 1).
    data = DATA.assign(time=DATA["time"] * (1 + 2 * DATA["treatment"]))
    curves, theta = (model(kind, data).fit() for kind in (wsurv.SurvivalCurves, wsurv.HazardRatio))
    for table, ratios in [
        (curves.e_value(4), curves.contrast(4, "risk_ratio")),
        (theta.e_value(rare=True), theta.hazard_ratio()),
    ]:
        values = table[["e_value", "e_value_limit"]].to_numpy()
        assert_allclose(values**2 / (2 * values - 1), 1 / ratios[["estimate", "upper"]])
    ratio = theta.hazard_ratio()["estimate"].item()
    common = (1 - 0.5**ratio**0.5) / (1 - 0.5 ** (1 / ratio) ** 0.5)
    assert theta.e_value()["risk_ratio"].item() == pytest.approx(common)
    assert THETA.e_value(alpha=1e-9)["e_value_limit"].item() == 1
