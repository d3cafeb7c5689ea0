"""A formula that was meant for a Cox model is turned into a call that asks the same."""

import re

import pytest
from numpy.testing import assert_allclose

from wsurv.tests.inputs.frames import FORMULA
from wsurv.tests.inputs.test_advice import DATA, follow, message, model

SUBGROUPS = r"(from_formula.*subgroups\(.*\))\. Curves"


def assert_same_fit(one, other):
    assert_allclose([one.params, one.bse], [other.params, other.bse])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("drug + cluster(pair)", {"cluster": "pair"}),
        ("cluster(pair) + drug + age", {"cluster": "pair", "confounders": "age"}),
        ("drug + strata(grade) + age", {"confounders": "age + C(grade)"}),
        ("drug + strata(Q('site')) + cluster(pair)", {"confounders": "site", "cluster": "pair"}),
        ("drug + age + tt(age) + offset(w)", {"confounders": "age"}),
        ("drug + frailty(Q('pair'))", {"cluster": "pair"}),
        ("drug + (age + dose + w + grade) ** 2", {"confounders": "(age + dose + w + grade) ** 2"}),
    ],
)
def test_a_cox_formula_is_turned_into_the_call_that_it_means(terms, options):
    text = message(DATA, f"Surv(time, event) ~ {terms}")
    advised = follow(r"write (from_formula\(.*?'\))\.", text)
    assert_same_fit(advised.fit(), model(FORMULA, DATA, **options).fit())


def test_large_strata_become_confounders():
    for terms in ("age + strata(grade)", "age + (1 | grade)"):
        term = re.search(r"add (\S+) to the confounders", message(DATA, confounders=terms))[1]
        assert model(FORMULA, DATA, confounders=term).fit().balance("C(grade)").after.max() < 1e-8


def test_matched_sets_become_clusters():
    text = message(DATA, FORMULA + " + strata(pair)")
    cluster = re.search(r"leave out C\(pair\) and pass cluster='(\w+)'", text)[1]
    assert dict(model(FORMULA, DATA, cluster=cluster).fit().summary().facts)["Clusters"] == "150"
    assert "pass cluster='pair'" in message(DATA, confounders="age + cluster(pair)")


@pytest.mark.parametrize("terms", ["drug * site + age", "drug * C(site) + age * site"])
def test_an_interaction_gets_the_effect_in_each_level(terms):
    fits = follow(SUBGROUPS, message(DATA, f"Surv(time, event) ~ {terms}")).fits
    assert set(fits) == {("site", level) for level in DATA.site}
    for (_, level), results in fits.items():
        assert_same_fit(results, model(FORMULA, DATA[DATA.site == level], confounders="age").fit())


def test_interactions_with_several_variables_and_expressions_get_their_subgroups():
    text = message(DATA, "Surv(time, event) ~ drug * (site + I(age > 60))")
    tests = follow(SUBGROUPS, text).interaction_test()
    assert tests["variable"].tolist() == ["site", "I(age > 60)"]
    assert tests["df"].tolist() == [DATA.site.nunique() - 1, 1]
