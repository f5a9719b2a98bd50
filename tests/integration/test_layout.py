"""The shape of the source."""

import ast
import graphlib
from importlib.util import resolve_name

from conftest import ROOT


def imports():
    """For each of the project's modules, those that it imports anywhere. A package's `__init__` only gathers names."""
    paths = {
        ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]): path
        for folder, package in (("torchace", "torchace"), ("training", "torchace_training"))
        for path in (ROOT / folder).rglob("*.py")
        if path.name != "__init__.py"
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                found[name] |= {source, *(f"{source}.{alias.name}" for alias in node.names)} & paths.keys()
    return found


def test_no_files_import_each_other():
    found = imports()
    order = list(graphlib.TopologicalSorter(found).static_order())  # A cycle raises an error that names it.
    assert order.index("torchace.model.uncertainty") < order.index("torchace.model.ace")
    assert not [name for name in found if name.startswith("torchace.") and any("_training" in x for x in found[name])]
