"""The Python snippets and configs in the README and the docs run as they are."""

import re
import shutil
import tomllib

import pytest
from conftest import ROOT

from torchace_training import read_config, train

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def demo(tmp_path_factory, example):
    """A folder that looks like the checkout after the demo, with a smaller model."""
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "examples", folder / "examples")
    train(example / "config.yaml", basis={"size": 200}, out=folder / "runs" / "demo", quiet=True)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_snippets_run(page, demo, monkeypatch):
    monkeypatch.chdir(demo)
    namespace = {}
    for snippet in blocks(page, "python"):
        exec(snippet, namespace)


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "yaml")])
def test_configs_parse(text, tmp_path):
    (tmp_path / "config.yaml").write_text(text, encoding="utf-8")
    assert read_config(tmp_path / "config.yaml").targets


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_a_wheel_would_hold_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = (
        path.parent.relative_to(ROOT) for name in ("torchace", "training") for path in (ROOT / name).rglob("*.py")
    )
    assert {re.sub("^training", "torchace_training", ".".join(folder.parts)) for folder in folders} == set(listed)
