"""Every example in the README, the manual and the docstrings runs as written."""

import doctest
import importlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import clebschjax as cj
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(cj.__path__, "clebschjax.")
    if not module.name.endswith("__main__")
]
DOCTESTS = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page):
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+\.\w+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("example", DOCTESTS, ids=lambda example: example.name)
def test_a_docstring_prints_what_it_says(example):
    example.globs = {"cj": cj, "jax": jax, "jnp": jnp, "np": np}
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_interface_page_lists_every_export():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in cj.__all__ if not re.search(rf"`{name}\b", text)] == []
