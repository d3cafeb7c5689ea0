"""The rules of the package's structure."""

import ast
import graphlib
from pathlib import Path

import pytest

import wsurv

LAYERS = [
    "core",
    "inputs",
    "glm",
    "estimators",
    "rendering",
    "inference",
    "results",
    "manuscript",
    "models",
]
PACKAGE = Path(wsurv.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in PACKAGE.rglob("*.py")
    if "tests" not in path.relative_to(PACKAGE).parts
}


def imports(module):
    """Every module that `module` imports, for type checking or inside a function too."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imports_of_layer(layer):
    return [x for module in MODULES if module.startswith(f"wsurv.{layer}") for x in imports(module)]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above_it(layer):
    below = tuple(f"wsurv.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :])
    found = imports_of_layer(layer)
    assert found
    assert not [name for name in found if name.startswith(below)]


def test_estimators_know_nothing_of_pandas_or_of_formulas():
    unwanted = ("pandas", "wsurv.inputs")
    assert not [name for name in imports_of_layer("estimators") if name.startswith(unwanted)]


def test_there_is_no_import_circle():
    graph = {module: set(imports(module)) & MODULES.keys() for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def child_of(package, module):
    """The file or folder directly inside `package` that holds `module`, if there is one."""
    if module.startswith(f"{package}."):
        return module.removeprefix(f"{package}.").split(".")[0]
    return None


@pytest.mark.parametrize("package", sorted({name.rpartition(".")[0] for name in MODULES} - {""}))
def test_the_files_and_folders_inside_a_folder_import_in_one_direction(package):
    graph = {}
    for module in MODULES:
        if child := child_of(package, module):
            needed = {child_of(package, name) for name in imports(module)} - {None, child}
            graph.setdefault(child, set()).update(needed)
    # Sorting raises a CycleError that names the circle, if there is one.
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_module_reads_the_private_names_of_another():
    trespasses = []
    for module, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        for node in attributes:
            owner = ast.unparse(node.value)
            inherited = owner in ("self", "cls", "super()", "type(self)")
            # These belong to the standard library and to statsmodels.
            inherited |= owner in ("sys", "wrapper")
            if is_private(node.attr) and not inherited and node.attr not in own:
                trespasses.append(f"{module}: {owner}.{node.attr}")
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("wsurv"):
                trespasses += [f"{module}: {x.name}" for x in node.names if is_private(x.name)]
    assert not trespasses


def test_the_tests_mirror_the_package():
    folders = {path.parent.name for path in (PACKAGE / "tests").glob("*/test_*.py")}
    assert folders <= {*LAYERS, "simulation"}
    beside = {path.name for path in (PACKAGE / "tests").glob("test_*.py")}
    of_the_whole = ("codes", "help", "layout", "readme", "release", "workers")
    assert beside <= {f"test_{x}.py" for x in of_the_whole}
