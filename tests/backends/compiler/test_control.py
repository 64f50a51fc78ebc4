"""Members that run side by side do not disturb each other in loops and branches."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from clebschjax.core.masked import choose, repeat, total
from tests.backends.support import as_kernel, assert_as_jax, graph_of

COUNTS = np.array([0, 3, 1, 4, 2])


def test_a_member_outside_a_branch_does_not_keep_a_loop_in_it_turning():
    def count_up(n):
        def turn(state):
            return choose(state[0] < n, state[0] + 1, state[0]), state[1] + 1

        return repeat(lambda state: state[0] < n, turn, (0, 0))

    (reached, turns) = as_kernel(lambda n: lax.cond(n < 3, count_up, lambda n: (n, n), n), COUNTS)
    np.testing.assert_array_equal(reached, COUNTS)
    assert turns[COUNTS < 3].max() == 2


def test_a_member_outside_a_branch_adds_nothing_to_a_total_in_it():
    (sums,) = as_kernel(lambda n: lax.cond(n > 2, total, lambda n: 0 * n, n), np.array([3, 1]))
    np.testing.assert_array_equal(sums, [3, 0])


def test_the_test_of_a_loop_does_not_update_what_is_carried():
    def loop(n):
        def going(state):
            return state[0] < state[1].at[0].set(n)[0]

        def turn(state):
            return state[0] + 1, state[1].at[state[0]].add(7)

        return lax.while_loop(going, turn, (0, jnp.zeros(5, int)))

    assert_as_jax(loop, COUNTS)


def test_a_mapped_loop_ends_for_each_entry_on_its_own():
    def halve(x):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, jnp.zeros(2)))

    assert_as_jax(jax.vmap(halve), np.outer(COUNTS, [1.0, 5, 30]))


def test_sine_and_cosine_share_one_reduction_outside_a_loop():
    def turn(x):
        return lax.fori_loop(0, 3, lambda _, y: y * jnp.sin(x) + jnp.cos(x), x)

    branch, loop, _ = graph_of(turn, np.ones(2)).root.effects
    assert branch.rare
    assert loop.body.effects == []


def test_an_update_in_place_spares_members_that_have_finished_and_values_read_before_it():
    def turn(state):
        k, x, before = state
        return k + 1, x.at[0].add(k + 1), before + x[0]

    def loop(n):
        return lax.while_loop(lambda state: state[0] < n, turn, (0, jnp.arange(5), 0))

    assert_as_jax(loop, COUNTS)
