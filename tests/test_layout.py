"""Rules for the package's own code that the linters do not hold."""

import ast
import graphlib
from collections import Counter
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


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in tree.body)
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def source(module, name):
    return next(
        (
            m
            for m in (f"{module}.{name}", f"{module}.{name}.__init__", f"{module}.__init__")
            if m in TREES
        ),
        module,
    )


def test_there_is_no_import_circle_even_within_functions_or_for_types():
    graph = {}
    for module, tree in TREES.items():
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        graph[module] = {source(node.module, own.name) for node in imports for own in node.names}
    del graph["bayesmi.__init__"]  # It imports each public name on first use.
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("bayesmi.joint.program") < order.index("bayesmi.joint.interface")
