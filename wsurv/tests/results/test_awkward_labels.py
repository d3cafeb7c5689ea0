"""No label changes a number or a warning, even one that reads like the package's own words."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv import CumulativeIncidence, HazardRatio, SurvivalCurves
from wsurv.tests.cohorts import cohort, imputations, model


def competing(kind, data, **options):
    data = data.assign(fate=data["event"] * (1 + data.index % 2))
    return kind.from_formula("Surv(time, fate) ~ treatment", data, confounders="x1", **options)


# Each holds a word that the package's own sentences use, or a mark that a template could read.
AWKWARD = [
    *("other endpoints", "risk difference", "Wald of the cause", "Not estimated", "ridge variance"),
    *("{arm} dose", "10 mg", "20 mg", "Terms of use", "Overall", "Gap between", "a <b> & c"),
]


@pytest.mark.tolerates("after_follow_up")
@pytest.mark.parametrize("seed", range(2))
def test_no_label_changes_a_number_or_a_warning(seed, warned):
    data = imputations(cohort(seed, 200), 2)
    fits = [
        wsurv.pool(competing(CumulativeIncidence, x).fit() for x in data),
        wsurv.pool(competing(HazardRatio, x, cause=2).fit() for x in data),
        wsurv.pool(competing(HazardRatio, x, cause=2).subgroups("x3") for x in data),
    ]

    def said(words):
        labels = {"arms": {0: words[0], 1: words[1]}, "causes": {1: words[2], 2: words[3]}}
        risks, hr, groups = (x.labelled({"x1": words[4]}, **labels) for x in fits)
        warned.clear()
        tables = [risks.incidence([2, 99]), risks.time_lost(4, 2), hr.hazard_ratio()]
        tables += [groups.table(), groups.interaction_test(), hr.diagnostics()]
        page = wsurv.report(risks, hr, subgroups=groups, sensitivity=[hr.truncated()]).as_html()
        page = re.sub("<style.*?</style>|<svg.*?</svg>|<img[^>]*>", "", page, flags=re.S)
        numbers = [x.select_dtypes("number").to_numpy(float).ravel() for x in tables]
        return np.concatenate(numbers), re.findall(r"\d+\.\d+", page), [x.code for x in warned]

    awkward = said(np.random.default_rng(seed).permutation(AWKWARD).tolist())
    plain = said(["one", "two", "three", "four", "five"])
    assert_allclose(awkward[0], plain[0])
    assert awkward[1:] == plain[1:]
    assert len(plain[1]) > 50


@pytest.mark.tolerates("after_follow_up")
def test_arms_that_differ_only_in_a_number_are_both_warned_of(warned):
    curves = wsurv.pool(model(SurvivalCurves, x).fit() for x in imputations(cohort(0)))
    warned.clear()
    curves.labelled(arms={0: "10 mg", 1: "20 mg"}).survival(999)
    assert ["10 mg" in str(x) for x in warned] == [True, False]
    assert "20 mg" in str(warned[1])
