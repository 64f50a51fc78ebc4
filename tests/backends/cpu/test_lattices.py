"""Kernels with the sites of one lattice along the lanes, and its loops shared among threads."""

from math import prod

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from clebschjax.backends import machine
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.graph import Loop
from clebschjax.backends.compiler.sites import Segment, find_sites
from clebschjax.backends.compiler.translate import translate
from clebschjax.backends.kernel import compile_kernel
from clebschjax.core.masked import ALGEBRAIC, rarely
from tests.backends.compiler.test_loops import local_buffers, stencil
from tests.backends.support import as_kernel, assert_as_jax, with_avx2

RNG = np.random.default_rng(0)
slow = pytest.mark.slow


def analysis_of(function, sites, *inputs):
    member = jax.make_jaxpr(function)(*inputs)
    return Analysis(*translate(member, [False] * len(inputs), sites=find_sites(member, sites, 8)))


def loops_in(region, analysis, wide):
    loops = (x for x in region.effects if isinstance(x, Loop) and x in analysis.users)
    return [x for x in loops if x.body.is_wide == wide]


def relaxed(shape, turns=3):
    """Sweeps of a flat list of spins, with the sum of all changes."""

    def energy(x):
        spins = x.reshape(*shape, 3)
        return sum(jnp.sum(spins * jnp.roll(spins, 1, axis)) for axis in range(len(shape)))

    def sweep(_, state):
        x, total = state
        new = x + 0.1 * jax.grad(energy)(x * x - x)
        return new, total + jnp.abs(new - x).sum()

    return lambda x: lax.fori_loop(0, turns, sweep, (x, x[0]))


@pytest.mark.parametrize(
    ("shape", "dtype", "narrow"),
    [
        ((23, 13, 3), "f8", False),
        pytest.param((299, 5), "f4", False, marks=slow),
        pytest.param((7, 9, 5, 3), "f8", True, marks=slow),
        pytest.param((4, 67, 2), "f4", True, marks=slow),
    ],
    ids=str,
)
def test_a_stencil_is_right_on_sites_that_do_not_fill_the_lanes(shape, dtype, narrow):
    x, tolerance = RNG.normal(size=(2, *shape)).astype(dtype), 300 * np.finfo(dtype).eps
    with with_avx2(narrow):
        assert_as_jax(stencil, x, tolerance=tolerance, sites=prod(shape[:-1]))


@pytest.mark.parametrize(
    "shape", [(40, 50), (2000,), (10, 10, 20), (5, 400), (20, 50, 2), (4, 25, 20)], ids=str
)
def test_a_sweep_takes_two_passes_and_gathers_nothing(shape):
    analysis = analysis_of(relaxed(shape), 2000, np.zeros(6000))
    sweeps = loops_in(analysis.root, analysis, wide=False)[-1].body
    passes = loops_in(sweeps, analysis, wide=True)
    bodies = [x.body for loop in passes for x in loops_in(loop.body, analysis, wide=True)]
    loads = [x for x in analysis.nodes(careful=True) if x.op == "load" and x.region in bodies]
    assert len(passes) == 2
    assert {x.args[0].op for x in loads} == {"ramp"}


@pytest.mark.parametrize("members", [1, 3])
def test_a_result_does_not_depend_on_the_number_of_threads(members, monkeypatch):
    """Some threads may start late or never, and a second member needs the fallback."""

    def function(x):
        x, total = relaxed((71, 73), turns=40)(x)
        return x, rarely(x[0] > 10, lambda y: y + jnp.sum(jnp.sin(x)), total)

    x = RNG.uniform(size=(members, 71 * 73 * 3)) / 100
    x[1:2, 0] = 1.5
    member = jax.make_jaxpr(function)(x[0])
    kernel, results = compile_kernel(member, [False], alone=True, sites=71 * 73), []
    for cores in 1, 2, 5:
        monkeypatch.setattr(machine, "cores", lambda cores=cores: cores)
        assert kernel._threads(members, 1)[0] == cores
        results.append(jax.device_get(kernel(members, member.out_avals, x)))
    jax.tree.map(np.testing.assert_array_equal, results[:-1], results[1:])
    np.testing.assert_allclose(results[0][1][0], function(x[0])[1], rtol=1e-12)


def test_a_fallback_with_larger_loops_than_its_kernel_needs_no_team():
    def function(x):
        return rarely(x[0] > 0, lambda y: jnp.sin(jnp.cos(y)), x)

    assert_as_jax(function, RNG.uniform(size=(1, 3001)), tolerance=1e-15, sites=3001)


def along_bonds(x, bonds):
    return jax.grad(lambda x: jnp.sum(jnp.cross(x[bonds[:, 0]], x[bonds[:, 1]]) ** 2))(x)


@pytest.mark.parametrize(("sites", "count"), [(67, 201), (0, 4099)])
def test_a_list_of_bonds_is_right_and_makes_a_loop(sites, count):
    x, bonds = RNG.normal(size=(2, 67, 3)), RNG.integers(-67, 67, size=(2, count, 2))
    assert_as_jax(along_bonds, x, bonds, tolerance=1e-12, sites=sites)
    small, large = (
        analysis_of(along_bonds, n, np.zeros((n, 3)), np.zeros((3 * n + 1, 2), int)).operations()
        for n in (100, 10_000)
    )
    assert large < 1.2 * small


def test_arrays_that_are_not_needed_together_share_their_scratch():
    def shuffled(turns):
        def function(x):
            for _ in range(turns):
                x = x * jnp.roll(x, 1)
            return x

        member = jax.make_jaxpr(function)(np.zeros(5000))
        return compile_kernel(member, [False], alone=True, sites=5000).scratch_bytes(1)

    assert shuffled(12) == shuffled(4) < 3 * 8 * 5100


@pytest.mark.parametrize(("scope", "stored"), [(ALGEBRAIC, 0), ("of the user", 1)])
def test_a_cheap_array_of_the_package_is_computed_again_and_not_stored(scope, stored):
    def function(x):
        raised = jax.named_scope(scope)(lambda x: x + x * x)(x)
        return raised / raised.sum()

    x = RNG.uniform(size=(1, 999))
    assert sum(b.size > 99 for b in local_buffers(analysis_of(function, 999, x[0]))) == stored
    np.testing.assert_allclose(as_kernel(function, x, sites=999)[0][0], function(x[0]), rtol=1e-14)


def test_the_segments_of_a_flat_vector_follow_from_its_uses():
    def function(x):
        spins = x.reshape(10, 10, 3)
        return jnp.concatenate([x, jnp.append((spins**2).sum(-1).ravel(), x[0])])

    found = find_sites(jax.make_jaxpr(function)(np.zeros(300)), 100, 8).segments[401]
    assert found == (Segment(0, 100, 3), Segment(300, 100, 1), Segment(400, 1, 1))
