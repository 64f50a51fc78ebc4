import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ShapeDtypeStruct

import clebschjax as cj
from clebschjax.backends.cpu import lanes
from clebschjax.transforms import memory
from tests.support import BODY

V1, V2, NONE = "memory.limit_in_bytes", "memory.max", 2**63 - 4096


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/", {V2: 1000}),
        ("0::/a/b/c", {f"a/{V2}": 1000, f"a/b/{V2}": 2000, f"a/b/c/{V2}": "max", f"d/{V2}": 5}),
        ("0::/a/b", {f"a/{V2}": "max", f"a/b/{V2}": 1000}),
        ("0::/hidden/a", {V2: 2000, f"a/{V2}": 1000}),
        (
            "4:cpu,cpuacct:/d\n3:memory:/a/b\n0::/",
            {f"memory/a/{V1}": 1000, f"memory/a/b/{V1}": NONE},
        ),
        ("3:memory:/docker/hidden", {f"memory/{V1}": 1000}),
    ],
)
def test_the_least_limit_of_the_control_groups_counts(tmp_path, groups, limits):
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": x for k, x in limits.items()}
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory.host_memory(tmp_path) == 1000


def test_without_control_groups_the_whole_machine_counts(tmp_path):
    assert memory.host_memory(tmp_path) >= memory.host_memory() > 2**28


def ends(mus, system=BODY, steps=8000, **options):
    return cj.solve_ensemble(
        system, mus, 0.1, steps, save_every=None, method=cj.RK4(), **options
    ).mu


def test_a_gradient_whose_checkpoints_do_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda _: 10**9)
    mus = ShapeDtypeStruct((10**6, 3), float)
    assert jax.jit(ends).lower(mus).out_info.shape == (10**6, 2, 3)
    with pytest.raises(ValueError, match=r"checkpoints.*has 1 GB.*fewer members"):
        jax.jit(jax.grad(lambda mus: ends(mus).sum())).lower(mus)


def test_a_run_whose_temporary_arrays_do_not_fit_is_refused():
    def energy(t, mu, args):
        return jnp.sum(jnp.sin(mu[0] * jnp.arange(1e12)))

    with pytest.raises(ValueError, match=r"e\+04 GB to work in"):
        ends(np.ones((2, 3)), cj.LiePoissonSystem(BODY.algebra, energy, -1))


def test_the_scratch_of_a_kernel_counts(monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda _: 10**9)
    monkeypatch.setattr(lanes.CpuKernel, "scratch_bytes", lambda *_, **__: 2 * 10**9)
    with pytest.raises(ValueError, match=r" 2 GB to work in"):
        jax.jit(ends).lower(ShapeDtypeStruct((1001, 3), float))


def temporary_bytes(function, *shapes):
    return jax.jit(function).lower(*shapes).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_the_working_memory_of_xla_does_not_grow_with_the_members():
    def run(mus):
        return cj.solve_ensemble(BODY, mus, 0.1, 1000, save_every=None, backend="xla").mu

    assert temporary_bytes(run, ShapeDtypeStruct((2**20, 3), float)) < 2**25 + 2**20 * 100


@pytest.mark.slow
def test_a_gradient_by_many_shared_weights_adds_up_as_it_goes():
    def energy(t, mu, weights):
        return jnp.tanh(jnp.tanh(mu @ weights[:3]) @ weights[4:]) @ weights[3]

    def loss(weights):
        system = cj.LiePoissonSystem(BODY.algebra, energy, -1)
        sols = cj.solve_ensemble(system, BODY.sample(4096), 0.1, 40, args=weights, save_every=None)
        return jnp.sum(sols.mu**3)

    assert temporary_bytes(jax.grad(loss), ShapeDtypeStruct((319, 315), float)) < 2e9
