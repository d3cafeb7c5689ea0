"""Errors and warnings carry a code."""

import ast
import pickle
import re
from pathlib import Path

import pytest

import wsurv
from wsurv.core.notes import Note, distinct, plain, warn
from wsurv.exceptions import Faults
from wsurv.tests.codes import raises, warns
from wsurv.tests.test_layout import MODULES


def kinds_of(base):
    return {base.__name__}.union(*map(kinds_of, base.__subclasses__()))


def without_a_code(tree):
    """Yield each error or warning that is made without a code, or with one that is no name."""
    ours = kinds_of(wsurv.WsurvError) | kinds_of(wsurv.WsurvWarning)
    nodes = list(ast.walk(tree))
    coded = {x.value for x in nodes if isinstance(x, ast.Attribute) and x.attr == "coded"}
    for node in nodes:
        if isinstance(node, ast.Raise) and getattr(node.exc, "id", None) in ours:
            yield node
        if not isinstance(node, ast.Call):
            continue
        name, first = ast.unparse(node.func).rpartition(".")[2], next(iter(node.args), None)
        is_text = isinstance(first, ast.Constant | ast.JoinedStr | ast.BinOp)
        is_name = not is_text or re.fullmatch("'[a-z0-9_]+'", ast.unparse(first))
        if (name in ours and node not in coded) or (name == "warn" and is_text):
            yield node
        if name in ("coded", "Note", "plain") and not is_name:
            yield node


def test_every_error_and_warning_in_the_package_has_a_code():
    found = [f"{name}:{x.lineno}" for name, tree in MODULES.items() for x in without_a_code(tree)]
    assert not found


@pytest.mark.parametrize(
    "line",
    [
        "raise DataError",
        "faults.append(DataError('text'))",
        "raise DataError('text').coded('two words')",
        "warn(f'{text}')",
        "warnings.warn('text', WsurvWarning)",
        "warn(Note(f'{what} left out', 'text'))",
    ],
)
def test_the_search_finds_a_missing_code(line):
    assert list(without_a_code(ast.parse(line)))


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


def silences_all(call):
    """Whether a call in a test could hide a warning of ours whatever its code."""
    name, text = ast.unparse(call.func).rpartition(".")[2], ast.unparse(call)
    if name in ("filterwarnings", "simplefilter", "catch_warnings"):
        return not re.search(r"(Deprecation|Future|Runtime)Warning", text)
    if name == "warns":
        return "WsurvWarning" in text and "match=" not in text
    return False


def test_no_test_and_no_setting_silences_every_warning(pytestconfig):
    # These files make the filters by code, or test what happens to filters.
    exempt = {"codes.py", "conftest.py", "test_warning_filters.py"}
    found = []
    for path in Path(__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and path.name not in exempt and silences_all(node):
                found.append(f"{path.name}:{node.lineno}")
            # Notes that are collected in silence must be kept, to be looked at.
            unread = isinstance(node, ast.withitem) and not node.optional_vars
            if unread and "silently=True" in ast.unparse(node):
                found.append(f"{path.name}:{node.context_expr.lineno}")
    assert not found
    settings = set(pytestconfig.getini("filterwarnings")) - {"error"}
    assert all(x.endswith(":DeprecationWarning") for x in settings)
