import re

from tests.support import ROOT

LAYERS = [
    *(
        "_unstable",
        "_arrays",
        "_warnings",
        "_settings",
        "_control",
        "_derivatives",
        "algebra",
        "algebras",
    ),
    *("geometry", "methods", "stepping", "tracing", "backends", "transforms", "results", "solving"),
    *("analysis", "systems", "plotting", "cli", "__init__", "__main__"),
]


def test_each_layer_imports_only_from_those_before_it():
    package, upward = ROOT / "clebschjax", []
    for path in package.rglob("*.py"):
        own = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        pattern = r"^\s*(?:from|import) clebschjax(?:\.| import )(\w+)"
        imported = re.findall(pattern, path.read_text(encoding="utf-8"), re.M)
        upward += [(path.name, name) for name in imported if LAYERS.index(name) > own]
    assert upward == []
