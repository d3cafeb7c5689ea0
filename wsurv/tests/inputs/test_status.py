"""A status with several causes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from wsurv.exceptions import DataError, WsurvWarning
from wsurv.inputs.readers import sample_from_arrays
from wsurv.tests.codes import raises, warns
from wsurv.tests.inputs.frames import clean, read

DATA = clean(120).assign(status=lambda d: d.grade - 1)
WORDS = DATA.status.map({0: "alive", 1: "relapse", 2: "death"})


def causes(status, formula="Surv(time, status) ~ drug", **options):
    return read(DATA.assign(status=status), formula, "age", competing=True, **options)


@pytest.mark.parametrize(
    ("status", "censored", "labels", "codes"),
    [
        (DATA.status, 0, (1, 2), [0, 1, 2]),
        (DATA.status.astype(float), 0, (1, 2), [0, 1, 2]),
        (DATA.status.astype("Int8") * -3, -3, (-6, 0), [2, 0, 1]),
        (DATA.status > 0, 0, (True,), [0, 1, 1]),
        (WORDS, "alive", ("death", "relapse"), [0, 2, 1]),
        (WORDS.str.encode("ascii"), b"alive", ("death", "relapse"), [0, 2, 1]),
        (WORDS.replace("alive", ""), "", ("death", "relapse"), [0, 2, 1]),
        (WORDS, ["alive", "relapse"], ("death",), [0, 0, 1]),
        (
            pd.Categorical(WORDS, ["relapse", "unused", "alive", "death"]),
            "alive",
            ("relapse", "death"),
            [0, 1, 2],
        ),
        (DATA.status.clip(1), None, (1, 2), [1, 1, 2]),
    ],
)
def test_forms_of_status(status, censored, labels, codes):
    sample = causes(status, censored=censored)
    assert sample.causes == labels
    assert_array_equal(sample.cause, np.array(codes)[DATA.status])
    assert_array_equal(sample.event, sample.cause > 0)


@pytest.mark.parametrize(
    ("status", "censored", "code", "message"),
    [
        (
            WORDS,
            0,
            "censored_value",
            "censored=0 does not occur.*'alive', 'death', 'relapse'.*censored=None",
        ),
        (WORDS, "Alive", "censored_value", "censored='Alive' does not occur"),
        (DATA.status, "0", "censored_value", "censored='0' does not occur"),
        (DATA.status.astype(str), 0, "censored_value", "holds '0', '1', '2'"),
        (DATA.event + 1, 0, "censored_value", "holds 1, 2.*censored=None"),
        (DATA.status, 9, "censored_value", "censored=9 does not occur"),
        (DATA.status, np.nan, "bad_option", "fillna"),
        (DATA.status * 0, 0, "no_events", "no event"),
        (DATA.age * DATA.dose, 0, "status_coding", "swapped"),
        (WORDS.replace("death", "n/a"), "alive", "missing_as_text", "missing"),
        (WORDS.replace("death", "Alive"), "alive", "status_coding", "case or spaces"),
    ],
)
def test_slips_are_refused(status, censored, code, message):
    with raises(code, DataError, match=message):
        causes(status, censored=censored)


@pytest.mark.parametrize("status", [DATA.status, WORDS])
def test_swapped_time_and_status(status):
    with pytest.raises(DataError, match=r"swapped.*Surv\(time, status\)"):
        causes(status, "Surv(status, time) ~ drug")


def test_nobody_censored():
    with pytest.warns(WsurvWarning, match="censored=None"):
        assert causes(DATA.grade).causes == (1, 2, 3)
    assert causes(DATA.status, subset=DATA.status > 0).event.all()
    assert causes(WORDS, censored="alive", subset=DATA.status > 0).event.all()


def test_a_cause_after_the_horizon_stays_listed():
    sample = sample_from_arrays(
        [1, 2, 3, 9], list("abca"), [0, 1, 0, 1], competing=True, censored="b", horizon=2.5
    )
    assert (sample.causes, sample.cause.tolist()) == (("a", "c"), [1, 0, 0, 0])
    assert sample.cause_code("c") == 2
    for wrong in ("b", 1, ["a"]):
        with pytest.raises(DataError, match=r"not a cause.*'a', 'c'"):
            sample.cause_code(wrong)
    with pytest.raises(DataError, match="Name one: cause='a' or cause='c'"):
        sample.cause_code(None)


def test_a_cause_is_no_confounder():
    data = DATA.assign(died=DATA.status == 2, code=DATA.status)
    for term in ("died", "code"):
        with raises("outcome_as_term", DataError, match="The event"):
            read(data, "Surv(time, status) ~ drug", term, competing=True)


def test_a_third_value_points_to_competing_risks():
    with pytest.raises(DataError, match=r"Surv\(time, status\) to CumulativeIncidence.*cause="):
        read(DATA, "Surv(time, status) ~ drug", "age")
    (note,) = read(DATA, "Surv(time, status == 2) ~ drug", "age").notes
    assert "2 values of status as censoring: 0, 1" in note.text()
    for event in ("status > 0", "event == 1", "age > 50"):
        assert not read(DATA, f"Surv(time, {event}) ~ drug", "dose").notes
    with warns("hidden_events"):
        causes(DATA.status, "Surv(time, status == 2) ~ drug")
