"""Each layer of the package imports only from the layers that it is allowed to know."""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "clebschjax"
# A layer may import from those before it.
LAYERS = [
    *("core", "jaxprs", "algebra", "algebras", "geometry", "methods", "stepping", "tracing"),
    *("backends", "transforms", "results", "solving", "analysis", "stability", "control"),
    *("systems", "plotting", "cli", "moved", "__init__", "__main__"),
]
# These run any function of one member, and so may know none of the mathematics.
GENERAL = {"backends": {"core", "jaxprs", "backends"}}


def forbidden_imports(layer, source):
    allowed = GENERAL.get(layer, LAYERS[: LAYERS.index(layer) + 1])
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            if getattr(node, "level", 0):
                yield "a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *parts in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "clebschjax" and (parts or ["__init__"])[0] not in allowed:
                    yield ".".join([package, *parts])


def test_each_layer_imports_only_what_it_may():
    found = [
        (str(path.relative_to(PACKAGE)), name)
        for path in PACKAGE.rglob("*.py")
        for name in forbidden_imports(
            path.relative_to(PACKAGE).parts[0].removesuffix(".py"), path.read_text("utf-8")
        )
    ]
    assert found == []


@pytest.mark.parametrize(
    ("layer", "line"),
    [
        ("backends", "from clebschjax.algebra.lie_algebra import LieAlgebra"),
        ("backends", "import clebschjax.methods.gauss.tableau"),
        ("backends", "from clebschjax import core, stepping"),
        ("backends", "def f():\n    import clebschjax as cj"),
        ("backends", "from ..geometry import lift"),
        ("methods", "from clebschjax.stepping import loop"),
    ],
)
def test_a_forbidden_import_is_found(layer, line):
    assert len(list(forbidden_imports(layer, line))) == 1


def test_no_module_hides_behind_an_underscore():
    assert [x for x in PACKAGE.rglob("_[!_]*") if x.is_dir() or x.suffix == ".py"] == []
