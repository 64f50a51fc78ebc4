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
# These know a method only by what every method declares.
FOR_ANY_METHOD = "stepping", "transforms", "results"
DECLARATIONS = "dynamics", "method", "step", "stepper"


def forbidden_imports(layer, source):
    allowed = GENERAL.get(layer, LAYERS[: LAYERS.index(layer) + 1])
    for parts in imports(source):
        is_a_method = parts[0] == "methods" and parts[1:2] not in ([x] for x in DECLARATIONS)
        if parts[0] not in allowed or (is_a_method and layer in FOR_ANY_METHOD):
            yield ".".join(parts)


def imports(source):
    """What a module takes from the package, each as the parts of its name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            if getattr(node, "level", 0):
                yield ["a relative import"]
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for package, *parts in ((prefix + alias.name).split(".") for alias in node.names):
                if package == "clebschjax":
                    yield parts or ["__init__"]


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
        ("stepping", "from clebschjax.methods.rk4 import RK4"),
    ],
)
def test_a_forbidden_import_is_found(layer, line):
    assert len(list(forbidden_imports(layer, line))) == 1


def test_no_module_hides_behind_an_underscore():
    assert [x for x in PACKAGE.rglob("_[!_]*") if x.is_dir() or x.suffix == ".py"] == []
