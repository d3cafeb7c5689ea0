"""The rules of the package's structure."""

import ast
from pathlib import Path

import pytest

import wsurv

LAYERS = ["inputs", "glm", "estimators", "reporting", "results", "models"]
PACKAGE = Path(wsurv.__file__).parent


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above_it(layer):
    below = tuple(f"wsurv.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    found = list(imports(layer))
    assert found
    assert not [name for name in found if name.startswith(below)]


def test_estimators_know_nothing_of_pandas():
    assert not [name for name in imports("estimators") if name.startswith("pandas")]
