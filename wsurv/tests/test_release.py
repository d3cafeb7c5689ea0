"""Programs written against the release keep working, and named methods keep their numbers."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from wsurv.tests import release

RECORDED = json.loads((Path(__file__).parent / "reference" / "release.json").read_text())
# Cautions may be added to a result.
pytestmark = pytest.mark.filterwarnings("ignore::wsurv.WsurvWarning")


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


def test_released_names_and_parameters_remain():
    now, then = release.interface(), RECORDED["interface"]
    assert not then.keys() - now.keys()
    for name, recorded in then.items():
        if isinstance(recorded, dict):
            assert set(recorded["bases"]) <= set(now[name]["bases"]), name
        elif recorded is None:
            assert now[name] is None, name
        else:
            assert accepts_released_calls(now[name], recorded), name


@pytest.mark.parametrize("case", release.CASES)
def test_named_methods_and_variances_keep_their_results(case):
    tables = release.results(case)
    # A lasso stops at a looser tolerance than Newton's method.
    tolerance = 1e-5 if case.startswith("r") else 1e-8
    for name, columns in RECORDED["results"][case].items():
        for column, values in columns.items():
            found = tables[name][column]
            assert_allclose(found, values, rtol=tolerance, atol=1e-11, err_msg=f"{name} {column}")
