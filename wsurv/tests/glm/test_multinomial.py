"""The multinomial logistic fit on arrays."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from wsurv.glm.families import QuasiLogistic
from wsurv.glm.multinomial import fit_multinomial, information, log_probabilities
from wsurv.glm.newton import Status, minimize

R = json.loads((Path(__file__).parents[1] / "reference" / "multinom.json").read_text())
COLON = pd.DataFrame({name: R[name] for name in ("rx", "age", "sex", "nodes", "weight")})
ARM, WEIGHTS = COLON["rx"].to_numpy(), COLON["weight"].to_numpy()
EXOG = np.column_stack([np.ones(len(COLON)), COLON[["age", "sex", "nodes"]]])


def test_fit_and_information_match_nnet():
    solution = fit_multinomial(ARM, EXOG, WEIGHTS)
    assert solution.status is Status.MINIMUM
    assert_allclose(solution.params.ravel(), R["raw_params"], rtol=0, atol=1e-7)
    assert_allclose(solution.params.ravel(), R["params"], rtol=1e-10)
    logs = log_probabilities(solution.params @ EXOG.T)
    assert_allclose(WEIGHTS @ logs[ARM, np.arange(len(ARM))], R["loglike"])
    assert_allclose(information(np.exp(logs), EXOG, WEIGHTS).ravel(), R["information"])


def test_two_arms_give_logistic_regression():
    treated = (ARM > 0).astype(int)
    logistic = minimize(QuasiLogistic(), treated, EXOG, WEIGHTS, np.zeros(4))
    assert_allclose(fit_multinomial(treated, EXOG, WEIGHTS).params, [logistic.params])


def test_the_reference_arm_changes_no_probability():
    arm, order = np.arange(len(ARM)) % 2 * 3 + ARM, np.array([4, 2, 0, 5, 1, 3])
    first, second = (
        log_probabilities(fit_multinomial(coded, EXOG, WEIGHTS).params @ EXOG.T)
        for coded in (arm, order[arm])
    )
    assert_allclose(first, second[order])


def test_a_category_that_one_arm_lacks_is_a_limit_in_that_coefficient():
    rare = (np.arange(len(ARM)) < 40) & (ARM != 2)
    solution = fit_multinomial(ARM, np.column_stack([EXOG / EXOG.mean(axis=0), rare]), WEIGHTS)
    assert solution.status is Status.RUNAWAY
    expected = np.zeros((2, 5))
    expected[1, 4] = -1.0
    assert_allclose(solution.step, expected, atol=0.05)
