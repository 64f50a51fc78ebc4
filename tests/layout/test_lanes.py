import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.layout import xla
from clebschjax.layout.lanes import Lanes, Parameter
from tests.support import BODY, assert_close, final

RNG = np.random.default_rng(0)
MATRIX, WEIGHTS = RNG.normal(size=(6, 6)), RNG.normal(size=(40, 6))

# Ways in which people write Hamiltonians. `a` is a parameter of shape (40, 6).
ENERGIES = {
    "products": lambda x, a: x @ MATRIX @ x + jnp.cross(x[:3], x[3:]) @ x[::2] + jnp.prod(x),
    "reshapes": lambda x, a: jnp.trace(x.reshape(2, 3).T @ x[::-1].reshape(2, 3)) * x[-1],
    "indices": lambda x, a: (
        (x[np.array([4, 0, 4])] ** 3).sum() + x.at[1].set(x[2]) @ jnp.roll(x, 1)
    ),
    "padding": lambda x, a: (jnp.cumsum(jnp.pad(x, (1, 2))) * jnp.tile(x[:3], 3)).sum(),
    "functions": lambda x, a: jnp.sin(x[0]) * jnp.log1p(jnp.linalg.norm(x)) / jnp.cosh(x).sum(),
    "branches": lambda x, a: jnp.where(x > 0, x**2, jnp.abs(x) ** 3).max() + jnp.clip(x, 0).sum(),
    "complex": lambda x, a: (jnp.abs(jnp.exp(1j * x[:3]) * (x[3:] + 2j)) ** 3).sum(),
    "network": lambda x, a: jax.nn.softplus(a @ x) @ jnp.tanh(WEIGHTS @ x),
    "lookup": lambda x, a: a[jnp.argmax(x)] @ x**2,
    "loop": lambda x, a: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y) * x, x).sum(),
    "lapack": lambda x, a: x @ jnp.linalg.solve(jnp.eye(6) + jnp.outer(x, x), a[0]),
}


@pytest.mark.parametrize("energy", ENERGIES.values(), ids=ENERGIES)
def test_unrolled_gradients_and_their_derivatives_equal_those_of_vmap(energy):
    x, dx = RNG.normal(size=(2, 6, 8))

    def both(lanes):
        gradient = lanes.map(jax.grad(energy))
        return jax.jvp(lambda x: gradient(x, Parameter(jnp.asarray(WEIGHTS))), (x,), (dx,))

    unrolled, plain = jax.jit(lambda: (both(Lanes(8, True)), both(Lanes(8, False))))()
    assert_close(unrolled, plain, 1e-13)


def test_a_function_too_long_for_one_loop_body_runs_in_parts():
    def function(x):
        for _ in range(60):
            x = jnp.sin(MATRIX @ x / 4) + x[::-1] / 2
        return x, x[0] > 0

    x = RNG.normal(size=(6, 8))
    assert Lanes(8, True).operations(function, x) > 3 * xla.LONGEST_BODY
    unrolled, plain = (jax.jit(Lanes(8, flag).map(function))(x) for flag in (True, False))
    assert_close(unrolled[0], plain[0], 1e-12)
    assert np.array_equal(unrolled[1], plain[1])


@pytest.mark.slow
def test_a_long_function_of_many_inputs_is_not_nested():
    # Its parts would hand on so many values that XLA aborts.
    def function(x):
        return (x[:100] * x[100:200] + x[:100]).sum() + (x * x[::-1] + x).sum()

    x = RNG.uniform(size=(600, 8))
    assert Lanes(8, True).operations(function, x) > xla.LONGEST_BODY
    assert_close(jax.jit(Lanes(8, True).map(function))(x), jax.vmap(function, 1)(x), 1e-13)


def test_only_the_nonzero_structure_constants_cost_anything():
    algebra, x = cj.algebras.se3_r3(), jnp.ones((9, 8))
    products = np.count_nonzero(algebra.structure_constants)
    assert products < Lanes(8, True).operations(algebra.bracket, x, x) < 4 * products < 9**3


def test_what_is_left_to_xla_is_not_counted_as_unrolled():
    arguments = jnp.ones((6, 8)), Parameter(jnp.asarray(WEIGHTS))
    assert Lanes(8, True).operations(ENERGIES["network"], *arguments) == np.inf


def test_this_version_of_xla_understands_the_hints():
    assert xla.fusion_works()
    assert xla.compiler_options(one_core=True)


def test_a_hint_that_fails_is_reported_as_not_understood():
    assert not xla._trial(lambda: xla._on_cpu(jnp.sin, compiler_options={"xla_unknown": 1}))()


def test_the_plain_path_runs_where_a_hint_is_not_understood(monkeypatch):
    expected = final(BODY, BODY.example_state, 0.1, 100)
    monkeypatch.setattr(xla, "fusion_works", lambda: False)
    monkeypatch.setattr(xla, "fused", None)
    same = cj.LiePoissonSystem(BODY.algebra, lambda *point: BODY.energy(*point), BODY.sign)
    assert_close(final(same, BODY.example_state, 0.1, 100), expected, 1e-13)


def test_a_hamiltonian_with_large_arrays_inside_runs_alone():
    # XLA hands a long sum to a library, which it cannot call from a loop that is compiled whole.
    rates = np.linspace(0, 1, 20_000)
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: jnp.sin(rates * mu[0]).mean(), -1)
    speed = np.mean(rates * np.cos(rates))
    assert_close(final(system, [1, 1, 0], 0.01, 100), [1, np.cos(speed), -np.sin(speed)], 1e-10)
