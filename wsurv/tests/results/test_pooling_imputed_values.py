"""Pooling where eligibility or subgroups rest on imputed values, and what pooled fits offer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv import CumulativeIncidence, DataError, HazardRatio, SurvivalCurves
from wsurv.tests.cohorts import cohort, imputations, model


def competing(kind, data, **options):
    data = data.assign(fate=data["event"] * (1 + data.index % 2))
    return kind.from_formula("Surv(time, fate) ~ treatment", data, confounders="x1", **options)


@pytest.mark.tolerates("subgroups_noted")
def test_a_pooled_level_without_events_is_left_out_with_its_reason():
    data = cohort(1, 400)
    data["event"] *= (data["x3"] == 0) | (data["treatment"] == 0)
    parts = [model(HazardRatio, x).subgroups(["x3", "x2 > 0"]) for x in imputations(data)]
    pooled, one = wsurv.pool(parts).interaction_test(), parts[0].interaction_test()
    assert pooled["pvalue"].isna().tolist() == one["pvalue"].isna().tolist() == [True, False]
    assert pooled["left_out"].tolist() == one["left_out"].tolist()


@pytest.mark.parametrize("renumbered", [False, True])
def test_eligibility_may_rest_on_an_imputed_value(renumbered, warned):
    sets = imputations(cohort(2, 600))
    if renumbered:
        sets = [x.set_axis(x.index + 600 * place) for place, x in enumerate(sets)]
    fits = [model(HazardRatio, x, subset=x["x1"] > -0.5).fit() for x in sets]
    warned.clear()
    pooled, thetas = wsurv.pool(fits), [fit.params.item() for fit in fits]
    assert not warned
    within = np.mean([fit.bse.item() ** 2 for fit in fits])
    assert_allclose(pooled.params, np.mean(thetas))
    assert_allclose(pooled.bse**2, within + 4 / 3 * np.var(thetas, ddof=1))
    sizes = [fit.nobs for fit in fits]
    assert pooled.nobs == round(np.mean(sizes))
    assert f"The imputations analyse {min(sizes)} to {max(sizes)}" in " ".join(
        pooled.summary().notes
    )


def test_other_parts_of_a_cohort_are_no_imputations():
    data = cohort(3, 600)
    men, women, everyone = (
        model(HazardRatio, data, confounders="x1", subset=x).fit()
        for x in (data["x3"] == 0, data["x3"] == 1, None)
    )
    with pytest.raises(DataError, match="different subjects"):
        wsurv.pool([men, women])
    with pytest.raises(DataError, match="number of subjects"):
        wsurv.pool([men, everyone])


def test_quantiles_of_an_imputed_value_are_matched_by_their_order(warned):
    parts = [
        model(HazardRatio, x, confounders="x2").subgroups({"third": pd.qcut(x["x1"], 3)})
        for x in imputations(cohort(4, 600))
    ]
    warned.clear()
    table = wsurv.pool(parts).table()
    assert not warned
    each = [np.log(part.table()["estimate"]) for part in parts]
    assert_allclose(np.log(table["estimate"]), np.mean(each, axis=0))
    bounds = [part.table()["level"][0].right for part in parts]
    assert table["level"][0].right == pytest.approx(np.mean(bounds), abs=1e-3)


@pytest.mark.tolerates("identical_fits")
def test_fits_are_called_identical_only_if_they_are(warned):
    data = cohort(5)
    shuffled = data.assign(x1=np.roll(data["x1"], 1), family=np.roll(data["family"], 1))
    for options in ({"confounders": "x1"}, {"confounders": "x2", "cluster": "family"}):
        fits = [model(HazardRatio, x, **options).fit("unweighted") for x in (data, shuffled)]
        warned.clear()
        wsurv.pool(fits)
        assert not warned
        wsurv.pool([fits[0], model(HazardRatio, data.copy(), **options).fit("unweighted")])
        assert warned[0].code == "identical_fits"


def test_pooled_results_show_the_help_of_one_fit():
    for kind in (SurvivalCurves, HazardRatio):
        pooled = wsurv.pool(model(kind, x).fit() for x in imputations(cohort(6)))
        shared = [x for x in dir(pooled.fits[0]) if x[0] != "_" and hasattr(type(pooled), x)]
        methods = [x for x in shared if callable(getattr(type(pooled), x))]
        assert len(methods) > 20
        assert all(
            getattr(pooled, x).__doc__ == getattr(pooled.fits[0], x).__doc__ for x in methods
        )


def test_compare_takes_pooled_fits_and_incidence():
    sets = imputations(cohort(7))
    ratios = wsurv.pool(model(HazardRatio, x).fit() for x in sets)
    table = wsurv.compare([ratios, ratios.fits[0]])
    assert_allclose(table["se"].iloc[0], [ratios.bse.item(), ratios.fits[0].bse.item()])
    risks = wsurv.pool(competing(CumulativeIncidence, x).fit() for x in sets)
    table = wsurv.compare({"pooled": risks, "first": risks.fits[0]}, [2, 4])
    assert table.index.names == ["arm", "cause", "time"]
    assert_allclose(table["upper", "pooled"], risks.incidence([2, 4])["upper"])
