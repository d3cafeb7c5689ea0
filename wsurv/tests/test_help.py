"""Tab completion shows what the API pages list, and ``help()`` explains each of those calls."""

import inspect
import json
import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

import wsurv
from wsurv.core.public import Public
from wsurv.tests.releases.recording import pooled
from wsurv.tests.releases.release_bbe60fe import RELEASE

PAGE = Path(wsurv.__file__).parents[1] / "docs" / "api.rst"
pytestmark = [
    pytest.mark.skipif(not PAGE.exists(), reason="the manual is not installed"),
]
RELEASED = json.loads((Path(__file__).parent / "reference" / "release_bbe60fe.json").read_text())

# The public members that the release bbe60fe did not have. Each is a promise to users. A member
# that is meant for other modules takes ":meta private:" in its docstring instead.
ADDED = {
    *("crude", "row_weights", "prognostic_scores", "copies", "start_table"),
    *("t_test", "bse", "pvalues", "tvalues", "conf_int", "predict"),
}


def listed():
    """Yield each path on the API page, with the name of the template that makes its page."""
    tables = re.findall(r":template: (\w+).rst\n\n(.*?)(?:\n\n|\Z)", PAGE.read_text("utf-8"), re.S)
    for template, paths in tables:
        yield from ((path.lstrip("~"), template) for path in paths.split())


def classes():
    """Return the classes whose members the pages show."""
    return [resolve_name(path) for path, template in listed() if template in ("class", "results")]


def completions(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


@pytest.mark.parametrize("module", [wsurv, wsurv.datasets, wsurv.families, wsurv.simulation])
def test_a_module_shows_the_names_on_the_page(module):
    prefix = f"{module.__name__}."
    below = (x.removeprefix(prefix).split(".") for x, _ in listed() if x.startswith(prefix))
    # Longer paths are of classes whose import path is not public.
    assert completions(module) == {parts[0] for parts in below if len(parts) <= 2}


def test_no_class_shows_a_member_that_was_not_meant_to_be_public():
    names = {"PooledPropensityScore": "pooled propensity scores"}
    assert len(classes()) > 20
    for kind in classes():
        assert issubclass(kind, Public), kind
        released = RELEASED["interface"].get(names.get(kind.__name__, kind.__name__), {})
        assert not completions(kind) - released.keys() - ADDED, kind


@pytest.mark.parametrize("name", RELEASE.classes)
def test_an_object_shows_its_public_members_and_no_others(name):
    thing, released = RELEASE.call(RELEASE.classes[name]), RELEASED["interface"][name].keys()
    assert type(thing) in classes()
    inspect.getmembers(thing)
    assert released <= completions(thing) <= released | ADDED


@pytest.mark.parametrize(
    "call",
    [
        "scores().fit_regularized('ml', 0.01)",
        "scores().fit().glm_results[1]",
        "hr(arm='dose').fit('ml').propensity",
        "hr().fit('unweighted')",
        "hr().fit().truncated()",
        "aipw().fit()",
        "hr_visits(confounders=None, weights='own', arm='drug').fit()",
        pooled("curves_visits(adherence=KEPT).fit()"),
    ],
)
# statsmodels 0.14 warns whenever a GLM's bic is read.
@pytest.mark.filterwarnings("ignore:The bic value is computed:FutureWarning")
def test_members_that_a_fit_lacks_do_not_stop_an_inspection(call):
    assert "summary" in dict(inspect.getmembers(RELEASE.call(call)))


def test_internal_members_still_answer():
    curves = RELEASE.call("curves(n=400).fit()")
    assert not {"records", "record", "read_times"} & completions(curves)
    assert curves.records == (curves.record,)
    assert curves.read_times(3) == [3]


def public_calls():
    """Yield the page's functions, the constructors that it shows, and its classes' methods."""
    yield from (resolve_name(path) for path, form in listed() if form in ("function", "class"))
    for kind in classes():
        members = (getattr(kind, name) for name in completions(kind))
        yield from (getattr(x, "__func__", x) for x in members if inspect.isroutine(x))
    yield from (wsurv.families.Calibration, wsurv.families.QuasiLogistic)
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
        assert {name.lstrip("*") for name in documented} == arguments[call], call.__qualname__
        assert inspect.isclass(call) or entries(call, "Returns"), call.__qualname__
