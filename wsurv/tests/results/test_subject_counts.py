"""Rows of weight 0 count nowhere, and a subject whose treatment changes counts once."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wsurv
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.test_visits import VISITS, model

pytestmark = pytest.mark.tolerates("few_events")
ON_PROTOCOL = VISITS.kept.groupby(VISITS.patient).cummin()
DATA = VISITS.assign(w=np.exp(VISITS.lab / 4), sex=VISITS.patient % 2)
CHANGING = DATA.assign(arm=1 * ON_PROTOCOL)


def test_follow_up_that_ends_in_rows_of_weight_0_is_that_without_them():
    zeros, absent = (
        model(x, wsurv.SurvivalCurves, weights="w")
        for x in (DATA.assign(w=DATA.w * ON_PROTOCOL), DATA[ON_PROTOCOL])
    )
    for table in (
        lambda x: x.fit().risk([2, 4]),
        lambda x: x.fit().at_risk([0, 2, 5]),
        lambda x: x.fit().outcome_table(),
        lambda x: x.fit().weights_over_time(),
        lambda x: x.fit().summary(4).tables[0],
        lambda x: x.subgroups("sex", times=4).table(),
    ):
        pd.testing.assert_frame_equal(table(zeros), table(absent))


@pytest.mark.parametrize("options", [{"censoring": "left ~ lab"}, {"adherence": "kept"}])
def test_follow_up_ends_with_the_last_row_that_has_weight(options):
    data = DATA.assign(w=DATA.w * (DATA.stop <= 1 + DATA.patient % 3))
    zeros, absent = (
        model(x, wsurv.SurvivalCurves, weights="w", **options).fit()
        for x in (data, data[data.w > 0])
    )
    assert_array_equal(zeros.record.sample.time, absent.record.sample.time)
    assert_array_equal(zeros.at_risk([1, 2, 3]).at_risk, absent.at_risk([1, 2, 3]).at_risk)


@pytest.mark.parametrize("options", [{}, {"censoring": "left ~ lab"}])
@pytest.mark.parametrize("seed", range(2))
def test_rows_of_weight_0_anywhere(seed, options):
    data = DATA.assign(w=DATA.w * (np.random.default_rng(seed).random(len(DATA)) < 0.7))
    curves, rows = model(data, wsurv.SurvivalCurves, weights="w", **options), data[data.w > 0]
    fit, at_risk = curves.fit(), rows.groupby(["arm", "stop"]).size()
    assert_array_equal(fit.at_risk([1, 2, 3, 4, 5]).at_risk, at_risk)
    assert_array_equal(fit.weights_over_time([1, 2, 3, 4, 5]).at_risk, at_risk)
    by_arm = rows.groupby("arm")
    expected = np.column_stack([by_arm.patient.nunique(), by_arm.death.sum(), by_arm.size()])
    assert_allclose(fit.outcome_table()[["subjects", "events", "person_time"]], expected)
    assert_array_equal(fit.summary(4).tables[0][["subjects", "events"]], expected[:, :2])
    assert curves.subgroups("sex", times=5).table().events.sum() == rows.death.sum()


def test_a_row_of_weight_0_puts_nobody_in_its_arm():
    data = CHANGING.assign(w=DATA.w * (DATA.start > 0))
    table = model(data, weights="w").fit().outcome_table()
    assert_array_equal(table.subjects, data[data.w > 0].groupby("arm").patient.nunique())


def test_subgroups_count_once_a_subject_whose_treatment_changes():
    table = model(CHANGING, weights="w").subgroups("sex").table(overall=True)
    assert table.subjects.tolist() == [300, 150, 150]
    assert table.events.iloc[0] == table.events.iloc[1:].sum() == DATA.death.sum()


def test_a_treatment_that_changes_needs_no_weights():
    with warns("crude_changing_treatment"):
        crude = model(CHANGING).fit()
    ones = model(CHANGING.assign(w=1), weights="w").fit()
    assert_allclose(crude.hazard_ratio(), ones.hazard_ratio())
    with raises("treatment_changes"):
        model(CHANGING, confounders="age")


def test_a_crude_fit_keeps_the_changes_of_treatment_and_skips_rows_of_weight_0():
    counted = CHANGING.start != 1
    weighted = model(CHANGING.assign(w=DATA.w * counted), weights="w")
    expected = model(CHANGING.assign(w=1.0 * counted), weights="w").fit()
    assert_allclose(weighted.crude_of(weighted._sample).hazard_ratio(), expected.hazard_ratio())
