"""The package's layers: imports point one way, and private members stay in their module."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "torchscope"
LAYERS = [
    "_support", "_solvers", "_budget", "_search", "_head", "_closure", "_epochs", "_optimizer",
    "_models", "_certify", "_selection", "datasets", "estimators", "_aliases", "__init__",
]  # fmt: skip
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
# Members of named tuples and of torch's tensors.
FOREIGN = {"_replace", "_asdict", "_base", "_values", "_version"}


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for name in node.names:
                yield (base, name.name) if base in TREES else ((*base, name.name), "")


@pytest.mark.parametrize("module", TREES, ids="/".join)
def test_imports_point_down_the_layers(module):
    for target, name in imports(module):
        assert LAYERS.index(target[0]) <= LAYERS.index(module[0]), target
        assert not name.startswith("_"), name


def test_imports_have_no_circle():
    graph = {module: [target for target, _ in imports(module)] for module in TREES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(TREES)


@pytest.mark.parametrize("module", TREES, ids="/".join)
def test_private_members_stay_in_their_module(module):
    attributes = [node for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if getattr(node.value, "id", "") == "self"}
    own |= {node.name for node in ast.walk(TREES[module]) if isinstance(node, ast.FunctionDef)}
    private = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[-1] != "_"}
    assert private <= own | FOREIGN
