"""Rules for the package's own code that the linters do not hold."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "bayesmi").rglob("*.py")
}
NAMED_TUPLE = {"_replace", "_fields", "_asdict"}


def own_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr


def test_no_module_reads_anothers_private_attributes():
    found = []
    for module, tree in TREES.items():
        allowed = NAMED_TUPLE | set(own_names(tree))
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.Attribute)):
            private = node.attr.startswith("_") and not node.attr.startswith("__")
            if private and node.attr not in allowed and ast.unparse(node.value) != "self":
                found.append(f"{module}: {ast.unparse(node)}")
    assert found == []


def test_the_joint_package_has_no_import_circle_even_for_types():
    graph = {}
    for module, tree in TREES.items():
        if module.startswith("bayesmi.joint."):
            imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
            names = {f"{node.module}.{alias.name}" for node in imports for alias in node.names}
            graph[module] = (names | {node.module for node in imports}) & set(TREES)
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("bayesmi.joint.program") < order.index("bayesmi.joint.interface")
