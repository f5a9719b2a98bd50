"""The shape of the source: imports go one way, and the tests lie where their code does."""

import ast
import graphlib
from collections import defaultdict
from importlib.util import resolve_name

import pytest
from conftest import ROOT

PACKAGES = {"torchace": "torchace", "training": "torchace_training"}
"""The names under which the two folders are installed."""

NO_MIRRORS = {"physics", "integration", "data", "formats", "device"}
"""These folders of tests/ hold tests across the packages, or the data and the stand-ins of tests."""


def imports(root):
    """Return for each module the modules that it imports anywhere. A package's `__init__` only gathers names."""
    paths = {
        ".".join([package, *path.relative_to(root / folder).with_suffix("").parts]): path
        for folder, package in PACKAGES.items()
        for path in (root / folder).rglob("*.py")
    }
    trees = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in paths.items()}
    gathered = {
        f"{name.removesuffix('.__init__')}.{member.rpartition('.')[2]}": source
        for name, tree in trees.items()
        if name.endswith(".__init__")
        for source, member in _imported(name, tree)
        if source in trees
    }
    return {
        name: {
            module
            for source, member in _imported(name, tree)
            for module in (source, member, gathered.get(member))
            if module in trees
        }
        for name, tree in trees.items()
        if not name.endswith(".__init__")
    }


def _imported(module, tree):
    """Yield the full names of the module and of the member that each import takes."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from ((source, f"{source}.{alias.name}") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, alias.name) for alias in node.names)


def cycle(found):
    """Return imports by which sibling files or folders depend on each other in a circle, or none if there are none.

    Each import counts between the two siblings at which the paths of its modules part.
    """
    examples, needs = {}, defaultdict(set)
    for module, imported in sorted(found.items()):
        for other in sorted(imported - {module}):
            own, others = module.split("."), other.split(".")
            depth = next(k for k, (a, b) in enumerate(zip(own, others, strict=False), start=1) if a != b)
            user, used = ".".join(own[:depth]), ".".join(others[:depth])
            needs[user].add(used)
            examples.setdefault((used, user), f"{module} imports {other}")
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return [examples[pair] for pair in zip(error.args[1], error.args[1][1:], strict=False)]
    return []


def folders_without_a_package(root):
    """Return the folders of tests/ that mirror no package. Those of torchace lie directly in it."""
    folders = {path.parent.relative_to(root / "tests") for path in (root / "tests").rglob("*.py")}
    folders = {folder for folder in folders if folder.parts and folder.parts[0] not in NO_MIRRORS}
    homes = {
        folder: root / folder if folder.parts[0] == "training" else root / "torchace" / folder for folder in folders
    }
    return sorted(folder.as_posix() for folder, home in homes.items() if not (home / "__init__.py").exists())


def written(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_sibling_files_and_folders_import_each_other_in_one_direction():
    found = imports(ROOT)
    assert "torchace.model.ace" in found["torchace_training.run"]  # through torchace/__init__.py
    assert cycle(found) == []


def test_torchace_never_imports_its_training():
    found = {name: used for name, used in imports(ROOT).items() if name.startswith("torchace.")}
    assert found and not [name for name, used in found.items() if any("_training" in other for other in used)]


@pytest.mark.parametrize(
    "files",
    [
        {"a.py": "from .b import x", "b.py": "def f():\n    from . import a"},
        {"a/one.py": "from ..b.one import x", "a/two.py": "", "b/one.py": "", "b/two.py": "import torchace.a.two"},
        {"a/b/one.py": "from ..c import x", "a/b/two.py": "", "a/c.py": "from .b.two import y"},
        {
            "__init__.py": "from .a.one import X",
            "a/one.py": "",
            "a/two.py": "from .. import b",
            "b.py": "from . import X",
        },
    ],
    ids=["files", "folders", "a file and a folder within a folder", "through __init__"],
)
def test_the_check_finds_a_cycle_and_names_its_imports(files, tmp_path):
    written(tmp_path / "torchace", files)
    assert len(cycle(imports(tmp_path))) == 2
    written(tmp_path / "torchace", {list(files)[-1]: ""})
    assert cycle(imports(tmp_path)) == []


def test_the_folders_of_the_tests_mirror_the_packages(tmp_path):
    assert folders_without_a_package(ROOT) == []
    names = ["torchace/io/__init__.py", "tests/io/test_a.py", "tests/io/gone/test_b.py", "tests/training/io/test_c.py"]
    assert folders_without_a_package(written(tmp_path, dict.fromkeys(names, ""))) == ["io/gone", "training/io"]
