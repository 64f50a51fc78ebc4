"""Both back ends run one source, so each must pass these, and they must agree."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import clebschjax as cj
from clebschjax.backends import machine
from tests.support import (
    BODY,
    KIDA,
    assert_close,
    assert_succeeds,
    central_differences,
    exact_body,
    start_python,
)

FADING = cj.LiePoissonSystem(
    BODY.algebra, lambda t, mu, end: BODY.energy(t, mu) * (1 + 1e-30 * jnp.sqrt(end - t)), -1
)
on_both = pytest.mark.parametrize("backend", ["kernel", "xla"])


def hard_members():
    """An ordinary state, a degenerate one, one that needs Newton's iteration and one that fails."""
    mus, ends = np.tile(BODY.example_state, (11, 1)), np.full(11, 99.0)
    mus[1], mus[2], ends[3] = 0, 30 * mus[2], 7.02
    return mus, ends


def run(mus, ends, backend, **options):
    options = {"args": ends, "args_axis": 0, "save_every": 50, "throw": False} | options
    return cj.solve_ensemble(FADING, mus, 0.1, 150, backend=backend, **options)


@on_both
def test_accuracy_fallbacks_and_failures(backend):
    sols = run(*hard_members(), backend)
    assert_close(sols.mu[0], exact_body(sols.ts), 1e-4)
    assert not sols.mu[1].any()
    assert np.flatnonzero(sols.stats["newton_iterations"])[0] == 2
    assert np.abs(np.sum(sols.mu[2] ** 2, axis=1) / 900 - 1).max() < 1e-13
    assert (np.flatnonzero(sols.status).tolist(), sols.stats["steps"][3]) == ([3], 70)
    assert np.isnan(sols.mu[3, :, 0]).tolist() == [False, False, True, True]


@on_both
def test_a_member_does_not_depend_on_its_neighbours(backend):
    mus, ends = hard_members()
    quiet = run(np.tile(mus[0], (11, 1)), np.full(11, 99.0), backend)
    among_others = run(mus, ends, backend)
    for member in 0, 4, 10:
        assert np.array_equal(among_others.mu[member], quiet.mu[0])


def test_they_agree_to_round_off():
    kernel, xla = (np.delete(run(*hard_members(), x).mu, 2, 0) for x in ("kernel", "xla"))
    np.testing.assert_allclose(kernel, xla, rtol=0, atol=1e-13)


@pytest.mark.slow
def test_a_kernel_gives_the_same_alone_and_on_any_number_of_cores(monkeypatch):
    mus, results = KIDA.sample(37), []
    for cores in 1, 5:
        monkeypatch.setattr(machine, "cores", lambda cores=cores: cores)
        results.append(
            cj.solve_ensemble(KIDA, mus[: 32 + cores], 0.1, 200, save_every=None).mu[:33]
        )
    assert np.array_equal(*results)
    assert np.array_equal(cj.solve(KIDA, mus[9], 0.1, 200, save_every=None).mu, results[0][9])


@pytest.mark.slow
@on_both
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_derivatives_through_the_fallbacks(derivative, backend):
    def loss(shift):
        mus, ends = hard_members()
        sols = run(np.delete(mus, 2, 0) + shift, np.delete(ends, 2), backend)
        return jnp.where(sols.success, jnp.sin(sols.mu[:, -1, 0]), 0).sum()

    assert_close(derivative(loss)(np.zeros(3)), central_differences(loss, np.zeros(3)), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        cj.Isospectral(),
        cj.Coadjoint(),
        cj.Conservative(),
        cj.RK4(),
        cj.Auto(4, "newton"),
        cj.Projected(5),
    ],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_method_agrees_with_forcing_jumps_and_an_event(dtype, method):
    def force(t, mu, args):
        return cj.piecewise_constant([[0.1, 0, 0], [0, -0.2, 0]], 0, 3.3)(t) - 0.1 * mu

    system = cj.LiePoissonSystem(KIDA.algebra, KIDA.hamiltonian, 1, force)
    options = {"method": method, "stop": lambda t, mu, args: mu[0] + 0.1}
    kernel, xla = (
        cj.solve_ensemble(system, KIDA.sample(3).astype(dtype), 0.1, 60, backend=x, **options)
        for x in ("kernel", "xla")
    )
    assert kernel.event.occurred.all()
    for a, b in (kernel.mu, xla.mu), (kernel.event.t, xla.event.t):
        np.testing.assert_allclose(a, b, rtol=0, atol=300 * np.finfo(dtype).eps)


def test_what_a_kernel_does_not_know_goes_to_xla_or_is_named():
    system = cj.LiePoissonSystem(
        BODY.algebra, lambda t, mu, _: jax.lax.lgamma(3.0 + 0 * t) * mu[2], -1
    )
    sol = cj.solve(system, [1, 0, 0], 0.01, 100, method=cj.RK4())
    assert sol.mu[-1, 0] == pytest.approx(np.cos(np.log(2)), abs=1e-9)
    with pytest.raises(ValueError, match=r"operation lgamma.*backend='xla'"):
        cj.solve(system, [1, 0, 0], 0.01, 100, method=cj.RK4(), backend="kernel")


def test_a_kernel_runs_inside_jit_and_an_export_has_none():
    program = jax.jit(lambda mu: cj.solve(BODY, mu, 0.1, 10, method=cj.RK4()).mu)
    assert "clebschjax_kernel" in program.lower(BODY.example_state).as_text()
    assert "custom_call" not in export.export(program)(BODY.example_state).mlir_module()


def test_a_saved_function_may_apply_a_function_in_place():
    def observe(t, mu, args):
        return mu.at[1].apply(jnp.sin)

    plain, sol = (
        cj.solve(BODY, BODY.example_state, 0.1, 10, save_fn=f, method=cj.RK4())
        for f in (None, observe)
    )
    assert_close(sol.values[:, 1], np.sin(plain.mu[:, 1]), 1e-15)


@pytest.mark.slow
def test_without_llvmlite_xla_runs():
    code = """
import sys
sys.modules["llvmlite"] = None
import numpy as np, pytest, clebschjax as cj
body, state = cj.systems.RigidBody(), np.float32([1, 0, 0])
assert cj.solve(body, state, 0.1, 5, method=cj.RK4()).success
with pytest.raises(ValueError, match="llvmlite"):
    cj.solve(body, state, 0.1, 5, method=cj.RK4(), backend="kernel")
"""
    assert_succeeds(start_python(code))
