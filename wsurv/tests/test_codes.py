"""Errors and warnings carry a code."""

import pickle

import pytest

import wsurv
from wsurv.core.notes import Note, distinct, plain, warn
from wsurv.exceptions import Faults
from wsurv.tests.codes import raises, warns


def test_codes_and_values_survive_pickling():
    error = wsurv.PositivityError("text", 1, ["age"]).coded("no_overlap", n=3)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.code, copy.values) == ("text", "no_overlap", {"n": 3})
    assert (copy.arm, copy.terms) == (1, ("age",))
    with warns("few_events") as found:
        warn(Note("few_events", "{n} events", n=2))
    copy = pickle.loads(pickle.dumps(found[0]))
    assert (type(copy), str(copy), copy.code) == (wsurv.WsurvWarning, "2 events", "few_events")


def test_an_error_made_from_text_alone_has_a_code():
    assert pickle.loads(pickle.dumps(wsurv.DataError("text"))).code == "unspecified"


def test_nested_lists_of_faults_keep_each_fault_whole():
    def fail(code):
        raise wsurv.DataError(f"{code}:\n- a line of its own").coded(code)

    with raises("several_faults") as caught, Faults() as outer:
        outer.each(fail, "ab")
        with Faults() as inner:
            inner.each(fail, "bc")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert [fault.code for fault in copy.faults] == ["a", "b", "c"]
    assert "c:\n- a line of its own" in str(copy)


@pytest.mark.tolerates("a", "b")
def test_a_test_tolerates_only_the_codes_that_it_names():
    warn(plain("a", "{braces}"))
    with warns("c"):
        warn(plain("b", "text"))
        warn(plain("c", "text"))
    with pytest.raises(wsurv.WsurvWarning):
        warn(plain("c", "text"))


def test_a_user_ignores_warnings_by_code_and_the_summary_keeps_them():
    data = wsurv.datasets.load_nhefs()
    model = wsurv.PropensityScore.from_formula("qsmk ~ age + I(2 * age)", data)
    with wsurv.ignore_warnings("few_events"), wsurv.ignore_warnings("dropped_terms"):
        assert "I(2 * age)" in " ".join(model.fit().summary().notes)
        warn(plain("few_events", "text"))
    with warns("dropped_terms"), wsurv.ignore_warnings("few_events"):
        model.fit()


def test_sentences_with_one_code_stay_apart():
    assert len(distinct([plain("a", "one"), plain("a", "two"), plain("a", "one")])) == 2
