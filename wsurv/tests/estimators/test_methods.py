"""A method and a variance are each one row, which all other code asks what it is."""

import ast
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.estimators.methods import METHODS, ML
from wsurv.estimators.variances import STACKED
from wsurv.estimators.weights.propensity import Loss
from wsurv.tests.codes import raises
from wsurv.tests.cohorts import cohort, model
from wsurv.tests.test_layout import MODULES

DATA = cohort(3, n=400)


def test_no_code_compares_the_name_of_a_method_a_loss_or_a_variance():
    names = {*METHODS, *(x.name for row in METHODS.values() for x in row.variances)}
    names |= {loss.option for loss in Loss if loss.option}
    # It is also a value of at_risk=.
    names.remove("weighted")
    found = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        and any(isinstance(x, ast.Constant) and x.value in names for x in ast.walk(node))
    ]
    assert not found


def test_a_new_method_with_a_new_variance_is_one_row_each(monkeypatch):
    variance = replace(STACKED, name="mine", title="Own", allows_for="allow for all I know.")
    row = replace(ML, name="novel", description="novel weights", variances=(variance,))
    monkeypatch.setitem(METHODS, row.name, row)
    curves = model(wsurv.SurvivalCurves, DATA)
    results = curves.fit("novel")
    assert (results.method, results.cov_type) == ("novel", "mine")
    assert_allclose(results.contrast(2).se, curves.fit("ml").contrast(2).se)
    assert "novel (novel weights)" in str(results.summary())
    assert "Standard errors allow for all I know." in results.summary().notes
    assert results.diagnostics().loc["leverage", "where"] == "mine"
    assert "novel in 2" in curves.subgroups("x3", times=2, method="novel").notes[0]


def test_a_method_of_another_class_is_refused_with_the_name_of_that_class():
    with raises("bad_option", match="AIPWSurvivalCurves"):
        model(wsurv.SurvivalCurves, DATA).fit("aipw")


@pytest.mark.tolerates("few_clusters")
def test_the_correction_for_few_clusters_allows_for_the_weights_under_both_stacked_variances():
    data = DATA.assign(site=np.argsort(np.argsort(DATA.x1)) // 34)
    curves = model(wsurv.SurvivalCurves, data, cluster="site", censoring="x2")
    stacked, widened, fixed = (
        curves.fit("ml", cov_type).record.cluster_correction.overall
        for cov_type in ("stacked", "stacked_hc3", "survival_robust")
    )
    assert widened == stacked
    # The fit of x1 takes up part of what differs between these clusters.
    assert widened.scale > fixed.scale
