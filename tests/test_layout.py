"""The package's layers: imports point one way, and private members stay in their module."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "torchscope"
LAYERS = [
    "_support", "_kernel", "_solvers", "_budget", "_search", "_head", "_closure", "_epochs",
    "_optimizer", "_models", "_pruning", "_certify", "_selection", "datasets", "estimators",
    "_aliases", "__init__",
]  # fmt: skip
#: Subfolders in rising order. The files beside them may stand anywhere between.
SUBFOLDERS = {"_head": ["losses", "data", "objective"], "_closure": ["tracing", "objective"]}
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
# Members of named tuples and of torch's tensors.
FOREIGN = {"_replace", "_asdict", "_base", "_values", "_version"}
# Of torch itself, for the hooks on a head.
FOREIGN |= {"_C", "_is_fwd_grad_enabled", "_saved_self", "_saved_other"}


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
        order = SUBFOLDERS.get(module[0], [])
        if target[0] == module[0] and order and len(target) > 2 and len(module) > 2:
            assert order.index(target[1]) <= order.index(module[1]), target


@pytest.mark.parametrize("depth", range(1, max(map(len, TREES)) + 1))
def test_imports_have_no_circle(depth):
    """Among the layers, among their files and subfolders, and among all files."""
    graph = {module[:depth]: set() for module in TREES}
    for module in TREES:
        for target, _ in imports(module):
            assert target in TREES or (*target, "__init__") in TREES, target
            graph[module[:depth]] |= {target[:depth]} - {module[:depth]}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= {m[:depth] for m in TREES}


@pytest.mark.parametrize("module", TREES, ids="/".join)
def test_private_members_stay_in_their_module(module):
    attributes = [node for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if getattr(node.value, "id", "") == "self"}
    own |= {node.name for node in ast.walk(TREES[module]) if isinstance(node, ast.FunctionDef)}
    private = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[-1] != "_"}
    assert private <= own | FOREIGN
