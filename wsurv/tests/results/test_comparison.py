"""Several fits, or several variances of one fit, side by side."""

import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.cohorts import CONFOUNDERS, cohort, model

DATA = cohort(0, n=300)
THETA = model(wsurv.HazardRatio, DATA).fit()
CURVES = model(wsurv.SurvivalCurves, DATA).fit()


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize("method", ["unweighted", "ml", "cal_lin", "cal"])
def test_compare_variances_lists_what_each_fit_would_give(method):
    table = THETA.model.fit(method).compare_variances()
    errors = CURVES.model.fit(method).compare_variances([1, 3])
    assert list(errors) == list(table.index) == list(errors.attrs["assumes"])
    assert table["assumes"].is_unique
    for cov_type in table.index:
        assert_allclose(table.loc[cov_type, "se"], THETA.model.fit(method, cov_type).bse)
        assert_allclose(errors[cov_type], CURVES.model.fit(method, cov_type).survival([1, 3])["se"])


def test_compare_has_a_row_per_outcome_and_a_column_per_fit():
    other = wsurv.HazardRatio.from_formula(
        "Surv(time, event == 0) ~ treatment", DATA, confounders=CONFOUNDERS
    )
    robust = THETA.model.fit("ml", "survival_robust")
    table = wsurv.compare([THETA, THETA.model.fit("ml"), robust, other.fit()])
    assert list(table["se"]) == ["cal_lin", "ml, stacked", "ml, survival_robust"]
    assert table["estimate", "cal_lin"].tolist() == [THETA.params.item(), other.fit().params.item()]
    assert table["se", "ml, survival_robust"].iloc[0] == robust.bse.item()


def test_curves_side_by_side():
    crude = CURVES.model.fit("unweighted")
    table = wsurv.compare({"crude": crude, "adjusted": CURVES}, times=[1, 3])
    assert list(table.index) == [(0, 1), (0, 3), (1, 1), (1, 3)]
    assert_allclose(table["estimate", "crude"], crude.survival([1, 3])["estimate"])
    gaps = wsurv.standardized_difference(CURVES, crude, [1, 3])
    gap = (table["estimate", "adjusted"] - table["estimate", "crude"]).abs()
    assert_allclose(
        gaps[["by_se_a", "by_se_b"]], table["se"][["adjusted", "crude"]].rdiv(gap, axis=0)
    )
