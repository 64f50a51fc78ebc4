import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import clebschjax as cj
from tests.support import BODY, assert_close, assert_succeeds, start_python

pytestmark = pytest.mark.slow

# Each script compares an ensemble on a mesh, whose size does not divide it, with one device's.
COMPARISON = """
import numpy as np, jax.numpy as jnp, clebschjax as cj
from jax.experimental.multihost_utils import process_allgather
jax.config.update("jax_enable_x64", True)
body = cj.systems.RigidBody()
mus, inertia = body.sample(7), np.array([2.0, 1.0, 0.7])

def loss(inertia, mus, mesh):
    options = dict(args={"inertia": inertia}, save_every=None, mesh=mesh, method=method)
    end = cj.solve_ensemble(body, mus, 0.1, 50, **options).mu[:, -1]
    return jnp.sum(end[:, 0] ** 3), end

def compare(mesh):
    alone = jax.sharding.Mesh(np.array(jax.local_devices()[:1]), ("x",))
    run = jax.jit(jax.grad(loss, (0, 1), has_aux=True), static_argnums=2)
    expected, spread = run(inertia, mus, alone), run(inertia, mus, mesh)
    assert len(spread[1].sharding.device_set) == jax.device_count()
    for actual, wanted in zip(jax.tree.leaves(spread), jax.tree.leaves(expected)):
        assert np.abs(process_allgather(actual, tiled=True) - wanted).max() < 1e-12
    eager = process_allgather(loss(inertia, mus, mesh)[1], tiled=True)
    assert np.abs(eager - expected[1]).max() < 1e-13
"""


@pytest.mark.parametrize("method", ["cj.RK4()", pytest.param("cj.Auto()", marks=pytest.mark.slow)])
def test_members_spread_over_all_local_devices(method):
    code = f"""
import jax
jax.config.update("jax_num_cpu_devices", 3)
{COMPARISON}
method = {method}
compare(None)
mesh = jax.make_mesh((3,), ("x",))
sharded = jax.device_put(mus[:6], jax.NamedSharding(mesh, jax.P("x")))
assert np.abs(loss(inertia, sharded, mesh)[1] - loss(inertia, mus, None)[1][:6]).max() < 1e-13
"""
    assert_succeeds(start_python(code))


@pytest.mark.parametrize("axis_type", ["Explicit", pytest.param("Auto", marks=pytest.mark.slow)])
def test_runs_fit_into_a_users_own_sharding(axis_type):
    code = f"""
import jax, numpy as np, clebschjax as cj
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
body = cj.systems.RigidBody()
mus, inertia = body.sample(8), np.array([2.0, 1.0, 0.7])

def run(solve, mu, inertia, **options):
    return solve(body, mu, 0.1, 20, args={{"inertia": inertia}}, method=cj.RK4(), **options).mu

ensemble = lambda mus, inertia: run(cj.solve_ensemble, mus, inertia)
sampled = lambda mus, inertia: run(cj.solve_ensemble, mus, inertia, ts=[0.33, 2.0])
mapped = jax.vmap(lambda mu, inertia: run(cj.solve, mu, inertia), (0, None))

def gradient(function, mus):
    loss = lambda *inputs: (function(*inputs)[:, -1, 0] ** 3).sum()
    return np.hstack([np.ravel(x) for x in jax.jit(jax.grad(loss, (0, 1)))(mus, inertia)])

expected = gradient(mapped, mus)
mesh = jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.{axis_type},))
sharded = jax.device_put(mus, jax.NamedSharding(mesh, jax.P("x")))
manual = jax.shard_map(ensemble, mesh=mesh, in_specs=(jax.P("x"), jax.P()), out_specs=jax.P("x"))
for function in ensemble, mapped, manual:
    assert np.abs(gradient(function, sharded) - expected).max() < 1e-13
with jax.set_mesh(mesh):
    assert np.abs(gradient(sampled, sharded) - expected).max() < 1e-13
    assert ensemble(mus[:7], inertia).shape == (7, 21, 3)
"""
    assert_succeeds(start_python(code))


def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = f"""
import sys, jax, clebschjax
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
{COMPARISON}
method = cj.RK4()
compare(jax.make_mesh((2,), ("x",)))
"""
    assert_succeeds(*(start_python(code, address, process) for process in range(2)))


def for_cuda(function, **options):
    return export.export(jax.jit(function), platforms=["cuda"], **options)


@pytest.mark.parametrize("method", [cj.Clebsch(), cj.Isospectral(), cj.Coadjoint(), cj.RK4()])
def test_value_and_gradient_export_for_cuda_with_nothing_of_the_cpu(method):
    def loss(mus):
        return cj.solve_ensemble(BODY, mus, 0.1, 100, method=method).mu.sum()

    text = for_cuda(jax.value_and_grad(loss))(BODY.sample(1000)).mlir_module()
    assert not re.search(r"custom_call|xla_cpu|callback@", text)
    assert "tensor<3x1000xf64>" in text  # The whole ensemble is one block.


def test_the_program_for_accelerators_gives_the_same_results():
    def run(mus):
        return cj.solve_ensemble(BODY, mus, 0.1, 150).mu

    mus = BODY.sample(300)
    mus[7] = 0
    anywhere = [export.DisabledSafetyCheck.platform()]
    ends = for_cuda(run, disabled_checks=anywhere)(mus).call(mus)
    for member in 0, 7, 299:
        assert_close(ends[member], np.asarray(cj.solve(BODY, mus[member], 0.1, 150).mu), 1e-13)


def test_a_hamiltonian_that_calls_lapack_runs_on_an_ensemble():
    def energy(t, mu, args):
        matrix = jnp.diag(jnp.tile(BODY.parameters["inertia"], 10)) * (1 + 1e-300 * mu[0])
        return mu @ jnp.linalg.solve(matrix, jnp.tile(mu, 10))[:3] / 2

    system, mus = cj.LiePoissonSystem(BODY.algebra, energy, -1), BODY.sample(400)
    ends = [cj.solve_ensemble(x, mus, 0.1, 5, method=cj.RK4()).mu for x in (system, BODY)]
    assert_close(*ends, 1e-14)
