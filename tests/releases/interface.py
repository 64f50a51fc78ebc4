"""What a version of the package offers.

To record a release, save the output of `python -m tests.releases.interface` in this folder.
"""

import ast
import enum
import inspect
import json
import re
import textwrap
from contextlib import suppress
from functools import cache

import clebschjax as cj

# docs/interface.md leaves this out of the promise.
INTERNAL = {"schemes"}
# A fixed step without a method still takes this one.
SAME_DEFAULTS = {"=Auto(order=4, stage_solver='auto')": "=None"}


@cache
def offered():
    """Each public name, with its parameters if it can be called, and otherwise None."""
    return dict(_entries("cj", cj))


def _entries(path, thing):
    if inspect.ismodule(thing):
        for name in thing.__all__:
            yield from _entries(f"{path}.{name}", getattr(thing, name))
        return
    yield path, parameters(thing)
    if inspect.isclass(thing):
        yield from _members(path, thing)
    elif callable(thing):
        result = inspect.signature(thing).return_annotation
        if _is_ours(result) and result.__name__ not in cj.__all__:
            yield from _members(f"{path}()", result)


def _is_ours(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("clebschjax")


def _members(path, kind):
    names = set()
    for base in filter(_is_ours, kind.__mro__):
        names.update(vars(base), inspect.get_annotations(base), _assigned(base))
    for name in sorted(names - INTERNAL):
        if not name.startswith("_") or name == "__call__":
            member = getattr(kind, name, None)
            yield f"{path}.{name}", parameters(member) if inspect.isroutine(member) else None


def _assigned(kind):
    """The attributes that the constructor of a class sets."""
    constructor = vars(kind).get("__init__")
    with suppress(OSError, TypeError):  # It has none, or that of a dataclass.
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(constructor)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr


def parameters(function):
    """Each as it is written, with `*` for what takes a keyword only, and `/` a position only."""
    if not callable(function) or isinstance(function, enum.EnumType):
        return None
    marks = {"KEYWORD_ONLY": "*", "POSITIONAL_ONLY": "/"}
    marks |= {"VAR_POSITIONAL": "…", "VAR_KEYWORD": "*…"}
    return [
        marks.get(x.kind.name, "") + x.name + _default(x)
        for x in inspect.signature(function).parameters.values()
        if x.name != "self" and not x.name.startswith("_")
    ]


def _default(parameter):
    text = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return re.sub(r" at 0x\w+", "", text)


def breaches(old, new):
    """How a call that suits the old parameters could fail with the new, or mean something else."""
    before, after = _parsed(old), _parsed(new)
    positions = [name for name, (mark, _) in after.items() if mark in ("", "/")]
    for k, (name, (mark, default)) in enumerate(before.items()):
        allowed = default, SAME_DEFAULTS.get(default, default)
        if "…" in mark:
            if mark not in (x for x, _ in after.values()):
                yield f"{name} is gone"
        elif mark != "/" and after.get(name, "/")[0] == "/":
            yield f"{name} is no keyword"
        elif default and mark != "/" and after[name][1] not in allowed:
            yield f"{name} has another default"
        elif mark != "*" and not _is_at(k, name, positions, before):
            yield f"{name} has moved"
    for name, (mark, default) in after.items():
        if name not in before and not default and "…" not in mark:
            yield f"{name} is new and required"


def _is_at(k, name, positions, before):
    """A parameter may hand its position to a new name, if the old one stays as a keyword."""
    if name in positions:
        return positions.index(name) == k
    return k < len(positions) and positions[k] not in before


def _parsed(written):
    found = (re.fullmatch(r"(\W*)(\w+)(=.*)?", x, re.S).groups() for x in written)
    return {name: (mark, default) for mark, name, default in found}


if __name__ == "__main__":
    lines = (json.dumps({k: x}, ensure_ascii=False)[1:-1] for k, x in offered().items())
    print("{\n" + ",\n".join(lines) + "\n}")
