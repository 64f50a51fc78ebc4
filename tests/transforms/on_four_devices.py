"""Runs on a mesh of four CPU devices. test_meshes.py starts these."""

from contextlib import nullcontext
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh

import clebschjax as cj
from tests.support import BODY, assert_close

ALONE = Mesh(np.array(jax.devices()[:1]), ("x",))
MUS, RK4 = BODY.sample(8), cj.RK4()


def mesh_of(kind):
    return jax.make_mesh((4,), ("x",), axis_types=(getattr(AxisType, kind),))


def split(x, mesh):
    return jax.device_put(x, jax.NamedSharding(mesh, jax.P("x")))


def share(array):
    """The part of an array that one device holds."""
    return array.addressable_shards[0].data.size / array.size


def ensemble(mus, mesh=None, steps=7, **options):
    return cj.solve_ensemble(BODY, mus, 0.1, steps, method=RK4, mesh=mesh, **options).mu


def test_results_of_uneven_members_are_split_along_the_axes_that_allow_it():
    mus = BODY.sample(1002)
    found = ensemble(mus[:1001])
    assert share(found) == 1 / 4
    assert np.array_equal(found, np.asarray(ensemble(mus, ALONE))[:1001])
    assert share(ensemble(mus)) == 1 / 4
    assert share(ensemble(jax.device_put(mus, jax.devices()[1]), steps=6)) == 1 / 2


def test_uneven_members_take_no_more_memory_than_even_ones():
    def loss(scale, members):
        return (ensemble(scale * BODY.sample(members), steps=1000) ** 3).sum()

    def memory(members):
        program = jax.jit(jax.value_and_grad(loss), static_argnums=1).lower(1.0, members)
        return program.compile().memory_analysis().temp_size_in_bytes

    assert memory(1001) < 1.1 * memory(1000)


def test_a_mesh_that_is_not_the_active_one_is_refused():
    pair = Mesh(np.array(jax.devices()[:2]), ("x",))
    others = Mesh(np.array(jax.devices()[2:]), ("x",))
    with jax.set_mesh(pair), pytest.raises(ValueError, match="another mesh is active"):
        ensemble(MUS, others)
    with pytest.raises(ValueError, match="another mesh is active"):
        jax.jit(lambda mus: ensemble(mus, pair))(split(MUS, mesh_of("Explicit")))
    inside = jax.shard_map(
        lambda mus: ensemble(mus, others), mesh=pair, in_specs=jax.P("x"), out_specs=jax.P("x")
    )
    with pytest.raises(ValueError, match="another mesh is active"):
        jax.jit(inside)(MUS)


@pytest.mark.parametrize("devices", [2, 4])
def test_a_hamiltonian_that_calls_lapack_does_not_hang(devices):
    def energy(t, mu, args):
        matrix = jnp.diag(jnp.tile(BODY.parameters["inertia"], 10)) * (1 + 1e-300 * mu[0])
        return mu @ jnp.linalg.solve(matrix, jnp.tile(mu, 10))[:3] / 2

    system, mus = cj.LiePoissonSystem(BODY.algebra, energy, -1), BODY.sample(400)
    mesh = Mesh(np.array(jax.devices()[:devices]), ("x",))
    found = cj.solve_ensemble(system, mus, 0.1, 7, method=RK4, mesh=mesh, backend="xla").mu
    assert_close(np.asarray(found), np.asarray(ensemble(mus)), 1e-14)


def height(t, mu, args):
    return 2 * mu[1] + 0.3


def solved(mu, **options):
    return cj.solve(BODY, mu, **{"method": RK4, "dt": 0.1, "steps": 40} | options)


def closing_over(mu):
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, m, args: mu[0] * m[0] ** 2 + m[1], -1)
    return cj.solve(system, mu, 0.1, 10, method=RK4).mu


def driven(mu):
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, m, push: push(t) * m[0] ** 2 + m[1], -1)
    return cj.solve(system, mu, 0.1, 10, args=cj.piecewise_constant(mu, 0.0, 0.77), method=RK4).mu


CALLS = {
    "section": lambda mu: cj.poincare_section(
        BODY, mu, height, dt=0.1, steps=150, max_crossings=4, direction=0, method=RK4
    ).mu[:2],
    "spectrum": lambda mu: cj.lyapunov_spectrum(BODY, mu, dt=0.1, steps=30, method=RK4),
    "stop": lambda mu: solved(mu, stop=height).event.mu,
    "rtol": lambda mu: (
        solved(mu, dt=None, steps=None, t1=2.0, rtol=1e-6, method=None, ts=[1, 2]).mu
    ),
    "ts": lambda mu: solved(mu, ts=[0.33, 2.0]).mu,
    "signal": driven,
    "event's gradient": jax.grad(lambda mu: solved(mu, stop=height).event.t),
    "closure": closing_over,
}


@cache
def on_one_device(name):
    return np.stack([CALLS[name](mu) for mu in MUS])


@pytest.mark.parametrize("way", ["shard_map", "set_mesh", "typed"])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_fits_into_a_users_own_sharding(name, way):
    mesh, function = mesh_of("Explicit"), jax.vmap(CALLS[name])
    if way == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    with jax.set_mesh(mesh) if way == "set_mesh" else nullcontext():
        found = jax.jit(function)(split(MUS, mesh))
    assert share(found) == 1 / 4
    assert_close(np.asarray(found), on_one_device(name), 1e-12)


SIDE = 32


def exchange(t, mu, coupling):
    spins = mu.reshape(SIDE, SIDE, 3)
    return -coupling * jnp.sum(spins * (jnp.roll(spins, 1, 0) + jnp.roll(spins, 1, 1)))


LATTICE = cj.LiePoissonSystem(cj.algebras.power(cj.algebras.so3(), SIDE**2), exchange, +1)
SPINS = np.random.default_rng(0).normal(size=3 * SIDE**2) / 2


def lattice_program(method, gradient, mu):
    def run(mu, coupling):
        return cj.solve(LATTICE, mu, 0.02, 10, args=coupling, save_every=None, method=method).mu

    function = jax.grad(lambda *x: (run(*x) ** 3).sum(), (0, 1)) if gradient else run
    program = jax.jit(function).lower(mu, 1.0).compile()
    return jax.tree.leaves(program(mu, 1.0)), program.memory_analysis().temp_size_in_bytes


@cache
def whole_lattice(method, gradient):
    return lattice_program(method, gradient, SPINS)


@pytest.mark.parametrize(
    ("method", "gradient", "kind", "active"),
    [
        (cj.Auto(), False, "Auto", False),
        (cj.Auto(), False, "Explicit", True),
        (RK4, True, "Auto", True),
        (RK4, True, "Explicit", False),
    ],
)
def test_a_sharded_lattice_stays_sharded(method, gradient, kind, active):
    expected, whole = whole_lattice(method, gradient)
    with jax.set_mesh(mesh_of(kind)) if active else nullcontext():
        found, memory = lattice_program(method, gradient, split(SPINS, mesh_of(kind)))
    assert share(found[0]) == 1 / 4
    assert memory < 0.3 * whole
    for actual, wanted in zip(found, expected, strict=True):
        assert_close(np.asarray(actual), np.asarray(wanted), 1e-13)
