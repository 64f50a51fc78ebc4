"""A program that was written against a release keeps working."""

import json

import numpy as np
import pytest

import clebschjax as cj
from tests.releases.interface import breaches, offered
from tests.support import ROOT

RELEASES = sorted((ROOT / "tests/releases").glob("*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_names_and_signatures_of_a_release_still_hold(release):
    now, found = offered(), []
    for name, old in json.loads(release.read_text(encoding="utf-8")).items():
        if name not in now or (old is not None and now[name] is None):
            found.append(f"{name} is gone")
        elif old is not None:
            found += [f"{name}: {breach}" for breach in breaches(old, now[name])]
    assert found == []


@pytest.mark.parametrize(
    ("new", "found"),
    [
        ("a b=1 *c=2", []),
        ("a=0 b=1 c=2 d=3 *e=4", []),
        ("z=None b=1 *c=2 *a=None", []),
        ("a b=1", ["c is no keyword"]),
        ("z b=1 *c=2", ["a is no keyword", "z is new and required"]),
        ("a b=2 *c", ["b has another default", "c has another default"]),
        ("a d=0 b=1 *c=2", ["b has moved"]),
        ("a *b=1 *c=2", ["b has moved"]),
        ("a b=1 *c=2 *d", ["d is new and required"]),
    ],
)
def test_additions_are_allowed_and_changes_are_not(new, found):
    assert list(breaches(["a", "b=1", "*c=2"], new.split())) == found


@pytest.mark.parametrize("method", [cj.Clebsch(), cj.Conservative()])
def test_a_method_checks_a_system_or_an_algebra(method):
    algebra, mu0 = cj.algebras.su(3), np.arange(8.0)
    system = cj.LiePoissonSystem(algebra, lambda t, mu, _: mu @ mu, 1)
    for given in {"system": system}, {"algebra": algebra}:
        with pytest.warns(UserWarning, match="Casimir"):
            method.check(*given.values(), None)
        with pytest.warns(UserWarning, match="Casimir"):
            method.check(**given, mu0=None)
    method.check(cj.systems.RigidBody(), mu0[:3])
    with pytest.raises(TypeError, match="a system or an algebra"):
        method.check("so3", mu0)
