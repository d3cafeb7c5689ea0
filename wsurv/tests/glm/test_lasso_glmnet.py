"""The lasso against glmnet's output, which reference/glmnet.R stores."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from wsurv.core.design import Design
from wsurv.glm.lasso import Lasso, StandardizedDesign

STORED = json.loads((Path(__file__).parents[1] / "reference" / "glmnet.json").read_text())
WEIGHTS = np.array(STORED["weights"])
RESPONSES = np.array(STORED["responses"]).T
RESPONSE = {"squares": RESPONSES[:, 0], "logistic": np.array(STORED["binary"])}
DESIGN = StandardizedDesign(Design(np.array(STORED["x"]).T, tuple("abcdefghijkl")), WEIGHTS)


def check_coefficients(fit, expected):
    slopes = np.zeros(12)
    slopes[fit.columns] = fit.slopes / DESIGN.scale[fit.columns]
    assert_allclose([fit.intercept - slopes @ DESIGN.center, *slopes], expected, atol=1e-7)
    assert fit.columns.tolist() == np.flatnonzero(expected[1:]).tolist()


@pytest.mark.parametrize("step", range(3))
@pytest.mark.parametrize("loss", RESPONSE)
def test_coefficients(loss, step):
    lasso = Lasso(DESIGN, WEIGHTS, alpha=STORED["alphas"][step], folds=None)
    check_coefficients(lasso.fit(loss, RESPONSE[loss]), STORED[loss][step])


@pytest.mark.parametrize("step", range(3))
def test_group_coefficients(step):
    lasso = Lasso(DESIGN, WEIGHTS, alpha=STORED["alphas"][step], folds=None)
    for fit, expected in zip(lasso.fit_group("squares", RESPONSES), STORED["group"], strict=True):
        check_coefficients(fit, expected[step])


@pytest.mark.parametrize("loss", RESPONSE)
def test_cross_validation(loss):
    lasso = Lasso(DESIGN, WEIGHTS, alpha=None, folds=np.array(STORED["folds"]))
    path = lasso.fit(loss, RESPONSE[loss]).path
    alphas, losses, se = np.array(STORED[f"{loss}_cv"])
    assert path.best == losses.argmin()
    tried = len(path.alphas)
    assert_allclose(path.alphas, alphas[:tried], rtol=1e-10)
    # The folds are solved to a thousandth of the penalty.
    assert_allclose(path.loss, losses[:tried], rtol=1e-3)
    assert_allclose(path.se, se[:tried], atol=1e-3 * losses.min())
