"""The `xla` back end's own batching, against plain JAX."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from clebschjax.backends.xla import mapping
from clebschjax.backends.xla.fusion import without_recomputation
from clebschjax.core.masked import ALGEBRAIC, repeat
from clebschjax.core.unstable import equations
from tests.backends.compiler.test_differential import (
    MEMBERS,
    by_plain_jax,
    disagreement,
    loops_and_branches,
    of_member,
    random_program,
    share_of_all_steps,
)
from tests.backends.long_steps import long_arrays
from tests.backends.support import as_plain_jax, traced

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 5, 2, 9))
TABLE = RNG.normal(size=(9, 9, 9)) * (RNG.random((9, 9, 9)) < 0.05)
# As for the reference, since XLA's own simplifications change the signs of zeros.
LITERALLY = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "algsimp,fusion"}


def batched(function, *inputs):
    shared = [False] * len(inputs)
    return mapping.function_for(
        traced(function, inputs, shared), shared, len(inputs[0]), True, False
    )


def primitives(function, *inputs):
    return [x.primitive.name for x in equations(jax.make_jaxpr(function)(*inputs))]


def assert_as_jax(function, *inputs):
    found = jax.jit(batched(function, *inputs))(*inputs)
    for a, b in zip(found, as_plain_jax(function, *inputs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-13, atol=1e-13, strict=True)


def bilinear(x, y):
    return jax.vmap(lambda x, y: y @ jnp.tensordot(x, TABLE, 1))(x, y)


def test_a_sparse_product_and_its_reverse_mode_are_written_out():
    @jax.named_scope(ALGEBRAIC)
    def both(x, y):
        value, pull_back = jax.vjp(bilinear, x, y)
        return value, pull_back(value)

    assert_as_jax(both, X, Y)
    assert "dot_general" not in primitives(batched(both, X, Y), X, Y)


def test_a_real_matrix_times_a_complex_vector_is_written_out():
    def mixed(x, y):
        return lax.dot(x[:, :3], lax.complex(*y[:, :3]), preferred_element_type=complex)

    assert_as_jax(mixed, X, Y)
    assert "dot_general" not in primitives(batched(mixed, X, Y), X, Y)


@pytest.mark.parametrize("algebraic", [False, True])
def test_zero_times_infinity_vanishes_only_in_the_algebraic_scope(algebraic):
    def product(x):
        with jax.named_scope(ALGEBRAIC) if algebraic else nullcontext():
            return np.eye(3) @ x, lax.pad(x[1:], 0.0, [(1, 0, 0)]) @ x

    x = np.array([[np.inf, 2, 3]] * 2)
    row, number = jax.jit(batched(product, x))(x)
    expected = ([np.inf, 2, 3], 13) if algebraic else ([np.inf, np.nan, np.nan], np.nan)
    np.testing.assert_array_equal(row[0], expected[0])
    np.testing.assert_array_equal(number[0], expected[1])


@pytest.mark.parametrize("rows", [2, 7])
def test_each_member_reads_and_writes_its_own_row_without_a_transpose(rows):
    def fill(x, row):
        def turn(state):
            k, tape = state
            tape = tape.at[row + k].set(x, mode="drop")
            last = lax.dynamic_index_in_dim(tape, row, keepdims=False)
            return k + 1, lax.dynamic_update_index_in_dim(tape, last + 1, 2 * row, 0)

        return repeat(lambda state: state[0] < 2, turn, (0, jnp.zeros((rows, *x.shape))))

    inputs = X, np.array([0, 1, 6, -20, 99])
    assert_as_jax(fill, *inputs)
    loops = equations(jax.make_jaxpr(batched(fill, *inputs))(*inputs))
    (body,) = (x.params["body_jaxpr"] for x in loops if x.primitive.name == "while")
    assert "transpose" not in [x.primitive.name for x in equations(body)]


def test_what_has_no_rule_here_takes_that_of_vmap():
    def unusual(x):
        draw = jax.random.normal(jax.random.fold_in(jax.random.key(0), jnp.argmax(x)))
        doubled = jax.pure_callback(lambda x: 2 * x, x, x, vmap_method="sequential")
        halvings = lax.while_loop(lambda y: y > 0.1, lambda y: y / 2, jnp.abs(x[0, 0]))
        return draw, doubled, halvings, jnp.linalg.eigvalsh(x @ x.T), jnp.fft.rfft(x)

    assert_as_jax(unusual, X)


def test_a_lone_member_needs_no_rule_for_vmap():
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, x, x) + 1

    (found,) = jax.jit(batched(doubled, X[:1]))(X[:1])
    np.testing.assert_array_equal(found, 2 * X[:1] + 1)


def test_a_mutable_reference_is_mapped_whole():
    def total(x):
        cell = jax.new_ref(x[0])
        cell[...] += x[1]
        return cell[...]

    assert_as_jax(total, X)


def test_what_many_loops_read_is_computed_once():
    def branching(x):
        for _ in range(6):
            x = x * x + 0.1
        return [x + k for k in range(5)]

    def multiplications(function):
        return jax.jit(function).lower(X).compile().as_text().count(" multiply(")

    assert multiplications(lambda x: without_recomputation(branching, x)) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "plan", "members"),
    [
        (1, share_of_all_steps, MEMBERS),
        (2, share_of_all_steps, MEMBERS),
        (0, loops_and_branches, MEMBERS),
        (1, loops_and_branches, 1),
        (0, long_arrays, 1),
    ],
)
def test_a_random_program_agrees_with_jax(seed, plan, members):
    jaxpr, inputs, shared, checks = random_program(seed, plan)
    run = jax.jit(
        mapping.function_for(jaxpr, shared, members, True, False), compiler_options=LITERALLY
    )
    found = jax.device_get(run(*of_member(slice(members), inputs, shared)))
    with np.errstate(all="ignore"):
        triples = zip(found, by_plain_jax(jaxpr, inputs, shared), checks, strict=True)
        assert [x.label for a, b, x in triples if disagreement(a, b[:members], x).any()] == []
