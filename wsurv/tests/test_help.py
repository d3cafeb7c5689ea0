"""Every call on the API page says in its ``help()`` what it takes and what it returns."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

import wsurv

PAGE = Path(wsurv.__file__).parents[1] / "docs" / "api.rst"
pytestmark = pytest.mark.skipif(not PAGE.exists(), reason="the manual is not installed")


def public_calls():
    """Yield the page's functions, the constructors that it shows, and its classes' methods."""
    settings = PAGE.with_name("conf.py").read_text(encoding="utf-8")
    internal = re.findall(r'"(\w+)"', re.search(r"^INTERNAL = {(.*?)}", settings, re.M | re.S)[1])
    entry = r"auto(?:class|function):: ([\w.]+)(.*)\n( +:no-members:)?"
    for path, signature, no_members in re.findall(entry, PAGE.read_text(encoding="utf-8")):
        listed = resolve_name(path)
        if not signature:
            yield listed
        if inspect.isclass(listed) and not no_members:
            for name, member in inspect.getmembers(listed, inspect.isroutine):
                private = name[0] == "_" or ":meta private:" in (inspect.getdoc(member) or "")
                if not private and name not in internal:
                    yield getattr(member, "__func__", member)
    yield wsurv.families.CalibratedGLM.fit


def entries(call, section):
    """Return the unindented lines of a numpydoc section."""
    found = re.search(
        rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", inspect.getdoc(call) or "", re.M | re.S
    )
    return re.findall(r"^\S.*", found[1], re.M) if found else []


def test_every_public_call_documents_its_arguments_and_its_result():
    arguments = {
        call: set(inspect.signature(call).parameters) - {"self", "cls"} for call in public_calls()
    }
    calls = [call for call, names in arguments.items() if names]
    assert len(calls) > 80
    for call in calls:
        lines = entries(call, "Parameters")
        documented = {name for line in lines for name in line.split(" : ")[0].split(", ")}
        assert documented == arguments[call], call.__qualname__
        assert inspect.isclass(call) or entries(call, "Returns"), call.__qualname__
