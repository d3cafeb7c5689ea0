"""Programs written against any release keep working, and keep their numbers."""

import importlib
import inspect
import json
import operator
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import wsurv
from wsurv.tests.releases import recording, release_07e3370, release_a9aa8d4, release_bbe60fe

REFERENCE = Path(__file__).parent / "reference"
RECORDED = {
    commit: json.loads((REFERENCE / f"release_{commit}.json").read_text())
    for commit in ("a9aa8d4", "07e3370", "bbe60fe")
}
RELEASES = {x.commit: x for x in (release_07e3370.RELEASE, release_bbe60fe.RELEASE)}


def accepts_released_calls(now, then):
    """Positions and names stay, nothing optional becomes required, and additions are optional."""
    positional = [p[:2] for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    optional = {name: has_default for name, _, has_default in now}
    required_then = {name for name, _, has_default in then if not has_default}
    return (
        [p[:2] for p in now[: len(positional)]] == positional
        and all(name in optional for name, _, _ in then)
        and all(has_default or name in required_then for name, has_default in optional.items())
    )


@pytest.mark.tolerates("few_events_to_resample")
def test_released_names_and_parameters_remain():
    now, then = release_a9aa8d4.interface(), RECORDED["a9aa8d4"]["interface"]
    assert not then.keys() - now.keys()
    for name, recorded in then.items():
        if isinstance(recorded, dict):
            assert set(recorded["bases"]) <= set(now[name]["bases"]), name
        elif recorded is None:
            assert now[name] is None, name
        else:
            assert accepts_released_calls(now[name], recorded), name


@pytest.mark.tolerates("weights_read_as_counts")
@pytest.mark.parametrize("case", release_a9aa8d4.CASES)
def test_named_methods_and_variances_keep_their_results(case):
    tables = release_a9aa8d4.results(case)
    # A lasso stops at a looser tolerance than Newton's method.
    tolerance = 1e-5 if case.startswith("r") else 1e-8
    for name, columns in RECORDED["a9aa8d4"]["results"][case].items():
        for column, values in columns.items():
            found = tables[name][column]
            assert_allclose(found, values, rtol=tolerance, atol=1e-11, err_msg=f"{name} {column}")


def parsed(signature):
    """Return the parameters of a signature that was recorded as text."""
    return inspect.signature(eval(f"lambda {signature[1:-1]}: None")).parameters


def assert_accepts_calls(now, then, where):
    message = f"{where}{then} is now {now}"
    if now is None or then is None:
        assert now == then, message
        return
    now, then = parsed(now), parsed(then)
    listed = [
        [[p.name, p.kind.name, p.default is not p.empty] for p in x.values()] for x in (now, then)
    ]
    assert accepts_released_calls(*listed), message
    assert all(p.default in (p.empty, now[p.name].default) for p in then.values()), message


@pytest.mark.parametrize("commit", RELEASES)
def test_released_functions_remain(commit):
    assert not set(RECORDED[commit]["exports"]) - set(wsurv.__all__)
    for name, then in RECORDED[commit]["interface"]["wsurv"].items():
        assert_accepts_calls(recording.parameters(operator.attrgetter(name)(wsurv)), then, name)


@pytest.mark.parametrize("name", release_bbe60fe.RELEASE.classes)
def test_released_members_remain(name):
    """A member must answer, whether or not `dir` lists it."""
    newest = release_bbe60fe.RELEASE
    thing = newest.call(newest.classes[name])
    if name in RECORDED[newest.commit]["exports"]:
        assert isinstance(thing, getattr(wsurv, name))
    for commit, release in RELEASES.items():
        for member, then in RECORDED[commit]["interface"].get(name, {}).items():
            if release.lists(name, member):
                assert_accepts_calls(recording.member(thing, member), then, f"{name}.{member}")


@pytest.mark.parametrize(
    "path",
    [
        "reporting.summary.Summary",
        "reporting.document.report.Report",
        "reporting.report.Report",
        "results.inference.ChiSquaredTest",
        "results.censoring.CensoringTest",
        "results.bootstrap.BootstrapResults",
        "results.pooling.results.PooledHazardRatio",
        "results.pooling.results.PooledSurvivalCurves",
        "results.pooling.results.PooledCumulativeIncidence",
        "results.pooling.results.PooledSubgroups",
        "results.intervals.inference.ChiSquaredTest",
        "results.intervals.bootstrap.BootstrapResults",
        "results.diagnostics.censoring.CensoringTest",
        "results.diagnostics.entry.EntryTest",
        "results.regularization.RegularizationResults",
        "results.pooled.hazard_ratio.PooledHazardRatio",
        "results.pooled.curves.PooledSurvivalCurves",
        "results.pooled.curves.PooledCumulativeIncidence",
        "results.pooled.subgroups.PooledSubgroups",
    ],
)
def test_released_import_paths_remain(path):
    module, _, name = f"wsurv.{path}".rpartition(".")
    assert getattr(importlib.import_module(module), name) is eval(f"wsurv.{path}")


def same(now, then, tolerance):
    if isinstance(then, list):
        return (
            isinstance(now, list)
            and len(now) == len(then)
            and all(same(a, b, tolerance) for a, b in zip(now, then, strict=True))
        )
    if isinstance(then, float):
        # Among text, pandas 3 has NaN where earlier versions have None, in the release too.
        now = float("nan") if now is None else now
        return now == pytest.approx(then, rel=tolerance, abs=1e-9, nan_ok=True)
    return now == then


def table_changes(now, then):
    """Yield what is compared, as it is and as it was. Columns may be added anywhere."""
    for name, value in then["layout"].items():
        yield name, now["layout"][name], value
    yield "columns", [x for x in now["columns"] if x in then["columns"]], list(then["columns"])
    for name in then["columns"].keys() & now["columns"].keys():
        (kind, values), was = now["columns"][name], then["columns"][name]
        # Counts that were whole floats may be integers.
        kind = "f" if (kind, was[0]) == ("i", "f") else kind
        yield f"column {name} (dtype kind, values)", [kind, values], was


@pytest.mark.tolerates("long_intervals", "long_period", "wide_limits")
@pytest.mark.parametrize(
    ("commit", "case"), [(commit, x) for commit in RELEASES for x in RELEASES[commit].questions]
)
def test_released_results_remain(commit, case):
    found = RELEASES[commit].answers(case)
    tolerance = 1e-4 if "regularized" in case else 1e-6
    compared = []
    for question, parts in RECORDED[commit][case].items():
        for part, then in parts.items():
            where, now = f"{case}.{question}: {part}", found[question].get(part)
            if isinstance(then, dict) and now is not None:
                compared += [(f"{where}, {x}", *both) for x, *both in table_changes(now, then)]
            else:
                compared.append((where, now, then))
    changed = [
        f"{where}\n  was {then}\n  is  {now}"
        for where, now, then in compared
        if not same(now, then, tolerance)
    ]
    if changed:
        pytest.fail("\n".join(changed), pytrace=False)
