"""Cross-validation folds."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from wsurv.exceptions import DataError
from wsurv.glm.lasso import assign_folds
from wsurv.tests.codes import raises

ARM = (np.arange(103) % 4 == 0).astype(int)
UNITS = np.random.default_rng(0).permutation(103)


def test_each_arm_is_spread_evenly():
    folds = assign_folds(ARM, UNITS, 5, seed=1)
    assert sorted(np.bincount(folds[ARM == 1])) == [5, 5, 5, 5, 6]
    assert sorted(np.bincount(folds[ARM == 0])) == [15, 15, 15, 16, 16]


def test_folds_follow_the_seed_but_not_row_order_or_arm_labels():
    folds = assign_folds(ARM, UNITS, 5, seed=1)
    order = np.random.default_rng(1).permutation(103)
    assert_array_equal(assign_folds(ARM[order], UNITS[order], 5, seed=1), folds[order])
    assert_array_equal(assign_folds(1 - ARM, UNITS, 5, seed=1), folds)
    assert (assign_folds(ARM, UNITS, 5, seed=2) != folds).mean() > 0.5


@pytest.mark.parametrize("seed", range(5))
def test_clusters_stay_whole_and_every_fold_has_both_arms(seed):
    # Two clusters span the arms and three lie within each: only just enough for five folds.
    units = np.repeat(np.arange(8), 2)
    arm = np.array([0, 1] * 2 + [0] * 6 + [1] * 6)
    folds = assign_folds(arm, units, 5, seed)
    assert_array_equal(folds[::2], folds[1::2])
    assert set(folds[arm == 0]) == set(folds[arm == 1]) == set(range(5))


@pytest.mark.parametrize(
    ("units", "cv", "code", "message"),
    [
        (np.arange(12), 5, "too_few_for_folds", r"5 subjects.* 3.*cv=3"),
        (np.arange(12) // 3, 2, "too_few_for_folds", r"2 clusters.* 1.*penalty"),
        (np.arange(12), 1, "bad_option", "at least 2 folds"),
    ],
)
def test_too_few_units(units, cv, code, message):
    with raises(code, DataError, match=message):
        assign_folds((np.arange(12) < 3).astype(int), units, cv, seed=0)
