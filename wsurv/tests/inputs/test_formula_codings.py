"""What a formula says of references, orders and intercepts is honoured, or the user is told."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.frames import assert_same, clean, read

DATA = clean(300).assign(row=np.arange(300), start=0.0)
DATA["ranked"] = DATA.site.astype("category").cat.set_categories(["west", "east", "south", "north"])
REVERSED = "C(drug, Treatment(reference=1))"


def hazard_ratio(term, **options):
    return wsurv.HazardRatio.from_formula(f"Surv(time, event) ~ {term}", DATA, **options).fit()


@pytest.mark.parametrize(
    "term",
    [
        REVERSED,
        "C(drug, levels=[1, 0])",
        "C(drug == 1, Treatment(True))",
        "C(site, Treatment('west'))",
        "C(site, Treatment(-1))",
        "C(grade, Treatment(0))",
        "C(grade, contrast=Treatment(2))",
        "C(site, levels=['west', 'south', 'north'])",
        "C(site, Treatment(1), levels=['west', 'south', 'north'])",
    ],
)
def test_the_arms_are_those_of_phreg(term):
    peer = smf.phreg(f"time ~ {term}", DATA, status="event").fit()
    params = hazard_ratio(term).params
    assert list(params.index) == peer.model.exog_names
    assert_allclose(params, peer.params, atol=1e-7)


def test_a_position_counts_unused_categories():
    assert read(DATA, "Surv(time, event) ~ C(ranked, Treatment(2))", None).levels[0] == "south"


def test_an_option_may_repeat_the_formula_or_choose_among_ordered_arms():
    assert hazard_ratio(REVERSED, treated=0, reference=1).params.equals(
        hazard_ratio(REVERSED).params
    )
    formula = "Surv(time, event) ~ C(grade, levels=[3, 2, 1])"
    assert read(DATA, formula, None, reference=2).levels == (2, 3, 1)


@pytest.mark.parametrize(
    ("term", "options", "code"),
    [
        (REVERSED, {"treated": 1}, "reference_clash"),
        (REVERSED, {"reference": 0}, "reference_clash"),
        ("C(drug, levels=[1, 0])", {"treated": 1}, "reference_clash"),
        ("C(grade, Treatment(2))", {"reference": 3}, "reference_clash"),
        ("C(drug, Sum)", {}, "treatment_coding"),
        ("C(grade, Poly())", {"reference": 1}, "treatment_coding"),
        ("C(drug, [[1], [-1]])", {}, "treatment_coding"),
        ("C(grade, levels=[1, 2])", {"reference": 1}, "unlisted_level"),
        ("drug", {"confounders": "age + (1 | clinic)"}, "random_effect"),
    ],
)
def test_refusals(term, options, code):
    with raises(code):
        hazard_ratio(term, **options)


def test_a_reference_must_be_among_the_rows():
    with raises("unknown_arm", wsurv.DataError, match="'west'"):
        hazard_ratio("C(site, Treatment('west'))", subset=DATA.site != "west")


def test_every_model_takes_the_reference():
    formula, options = f"Surv(time, event) ~ {REVERSED}", {"confounders": "age"}
    for kind in (wsurv.SurvivalCurves, wsurv.AIPWSurvivalCurves):
        named = kind.from_formula(formula, DATA, **options).fit().contrast([10])
        plain = kind.from_formula("Surv(time, event) ~ drug", DATA, **options).fit().contrast([10])
        assert_allclose(named["estimate"], -plain["estimate"])
    score = wsurv.PropensityScore.from_formula(f"{REVERSED} ~ age", DATA).fit("ml")
    assert_allclose(score.params[0], -smf.logit("drug ~ age", DATA).fit(disp=0).params, atol=1e-8)
    for term in ("drug", REVERSED):
        reused = wsurv.HazardRatio.from_formula(
            f"Surv(time, event) ~ {term}", DATA, propensity=score
        )
        assert reused.exog_names == [f"{term}[T.0]"]
    rows = read(DATA, f"Surv(start, time, event) ~ {REVERSED}", None, id="row")
    assert rows.levels == (1, 0)


def test_a_reused_score_does_not_overrule_the_formula():
    score = wsurv.PropensityScore.from_formula("drug ~ age", DATA).fit()
    with raises("propensity_mismatch", wsurv.DataError, match="treated"):
        hazard_ratio(REVERSED, propensity=score)


def test_subgroups_keep_the_order_of_their_levels():
    model = hazard_ratio("drug").model
    assert model.subgroups("C(grade, levels=[3, 1, 2])").table()["level"].tolist() == [3, 1, 2]


def test_categories_that_start_with_the_treated_arm_are_pointed_out():
    data = DATA.assign(drug=DATA.drug.astype("category").cat.reorder_categories([1, 0]))
    formula = "Surv(time, event) ~ C(drug)"
    with warns("order_of_arms"):
        assert read(data, formula).levels == (0, 1)
    assert read(data, formula, treated=1).levels == (0, 1)
    assert read(data, formula, reference=1).levels == (1, 0)


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda: wsurv.PropensityScore.from_formula("drug ~ age - 1", DATA), "intercept_kept"),
        (lambda: read(DATA, confounders="0 + age"), "intercept_kept"),
        (lambda: read(DATA, stopping="0 + age"), "intercept_kept"),
        (lambda: read(DATA, outcome="0 + age"), "intercept_kept"),
        (lambda: read(DATA, stopping="C(1 - event, Treatment(1)) ~ age"), "coding_ignored"),
        (lambda: read(DATA, "Surv(time, C(event, levels=[1, 0])) ~ drug"), "coding_ignored"),
        (lambda: read(DATA, confounders="age | clinic"), "bar_in_formula"),
    ],
)
def test_what_cannot_be_honoured_is_pointed_out(call, code):
    with warns(code):
        call()


def test_the_advised_spellings_are_silent():
    assert (read(DATA, "Surv(time, event == 0) ~ drug").event != DATA.event).all()
    either = read(DATA.assign(x=DATA.grade | DATA.clinic), confounders="x")
    assert_same(read(DATA, confounders="I(grade | clinic)"), either, names=False)
