"""Large arrays cost only what is read of them, and an update in place is not seen elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from clebschjax.core.masked import ALGEBRAIC
from tests.backends.support import as_kernel, assert_as_jax, graph_of

TIMES = np.array([-1, 0.1, 0.5, 0.77, 2])
READS = {
    "entries": lambda t, x: x[3] * t + x[-5],
    "computed entry": lambda t, x: (2 * x)[(t * len(x)).astype(int)],
    "widened": lambda t, x: x.astype(float)[(t * 100).astype(int)],
    "interp": lambda t, x: jnp.interp(t, x, x**2),
    "interp on linspace": lambda t, x: jnp.interp(t, jnp.linspace(0, 1, len(x)), x),
    "slope": lambda t, x: jax.grad(jnp.interp)(t, x, x[::-1]),
    "row": lambda t, x: x.reshape(4, -1)[(4 * t).astype(int)][7],
    "taken row": lambda t, x: jnp.take(x.reshape(4, -1), (4 * t).astype(int), 0, mode="clip")[7],
    "scaled columns": lambda t, x: (x.reshape(-1, 2) * jnp.stack([t, 1]))[(t * 100).astype(int)],
    "stacked": lambda t, x: jnp.stack([x, jnp.roll(x, 1)])[:, (t * 100).astype(int)],
}


@pytest.mark.parametrize("name", READS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_few_entries_of_a_large_array_make_a_small_graph(name, dtype):
    constant, given = (np.linspace(0, 1, size, dtype=dtype) for size in (8000, 10**6))

    def both(t, x):
        return READS[name](t, jnp.asarray(constant)), READS[name](t, x)

    assert graph_of(both, TIMES, given, shared=[False, True]).size < 1000
    assert_as_jax(both, TIMES, given, shared=[False, True], tolerance=8 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_long_chain_of_tables_is_read_once():
    def chain(i, x):
        for _ in range(300):
            x = x * x + x[::-1]
        return x[i]

    assert_as_jax(chain, np.arange(3), np.arange(18), shared=[False, True])


def test_a_table_is_simplified_as_where_it_was_made():
    def read(i, x):
        zeroed = 0 * x
        with jax.named_scope(ALGEBRAIC):
            return zeroed[i]

    assert np.isnan(as_kernel(read, np.arange(3), np.full(20, np.inf), shared=[False, True])).all()


@pytest.mark.parametrize("size", [20, 300, 60_000])
def test_an_array_can_be_read_after_it_was_updated(size):
    def update(i):
        first = lax.fori_loop(0, 3, lambda k, x: x.at[k + i].set(k + 1), jnp.zeros(size, int))
        reverse, second = first[::-1], first.at[i].add(5)
        return first[i], second[i], reverse[size - 1 - i]

    np.testing.assert_array_equal(as_kernel(update, np.arange(3)), [[1] * 3, [6] * 3, [1] * 3])


def test_a_scalar_that_was_updated_in_a_loop_can_be_reshaped():
    def last(x):
        return lax.fori_loop(0, 2, lambda _, y: y.at[...].add(x), x).reshape(1, 1)

    assert_as_jax(last, TIMES)


def test_a_large_array_passes_through_branches_and_loops_in_memory():
    def swap(i):
        pair = jnp.arange(60_000), jnp.zeros(60_000, int)
        pair = lax.cond(i > 0, lambda a, b: (a.at[i].set(-1), b), lambda a, b: (a, b), *pair)
        return [x[:3] for x in lax.fori_loop(0, i, lambda _, x: (x[1], x[0] + 1), pair)]

    assert graph_of(swap, np.arange(4)).size < 1000
    assert_as_jax(swap, np.arange(4))
