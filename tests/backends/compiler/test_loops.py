"""Long arrays get loops, so that a graph does not grow with them. Short ones stay in registers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from clebschjax.backends.compiler import llvm
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.frozen import freeze, thaw
from clebschjax.backends.compiler.graph import Loop, Unsupported
from clebschjax.backends.compiler.translate import translate
from clebschjax.backends.cpu.lanes import _ForCpu
from clebschjax.backends.kernel import compile_kernel
from clebschjax.core.masked import ALGEBRAIC, rarely
from tests.backends.support import as_kernel, assert_as_jax, traced

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(11, 3))
SHARED = [False, True, True, True]


def analysis_of(function, *inputs, shared=None):
    shared = shared or [False] * len(inputs)
    return Analysis(*translate(traced(function, inputs, shared), shared))


def local_buffers(analysis):
    return [x for x in analysis.buffers if x.kind == "local"]


def loops_in(region, analysis):
    return [x for x in region.effects if isinstance(x, Loop) and x in analysis.users]


def weights(width):
    return [RNG.normal(size=shape) / width**0.5 for shape in [(width, 3), (width, width), width]]


def training(x, *layers):
    """The gradient by its weights of a few steps along the slope of a network."""

    def network(x, first, second, last):
        return last @ jax.nn.softplus(second @ jax.nn.softplus(first @ x))

    def loss(layers):
        return lax.fori_loop(0, 3, lambda _, x: x + jax.grad(network)(x, *layers), x).sum()

    return jax.grad(loss)(layers)


@pytest.mark.parametrize("width", [37, 64, 200])
@pytest.mark.slow
def test_a_wider_network_makes_no_larger_graph(width):
    narrow, wide = (
        len(analysis_of(training, POINTS, *weights(n), shared=SHARED).users) for n in (32, width)
    )
    assert wide < 1.2 * narrow
    assert_as_jax(training, POINTS, *weights(width), shared=SHARED, tolerance=1e-13)


def test_a_narrow_network_stays_in_registers():
    def force(x, first, second, last):
        return last @ jnp.tanh(second @ jnp.tanh(first @ x))

    assert local_buffers(analysis_of(force, POINTS, *weights(16), shared=SHARED)) == []


def test_loops_over_a_flat_array_and_over_its_rows_join_and_store_nothing():
    def energy(x, table):
        spins = jnp.tanh(table @ x[:, None] * x)
        return jnp.sum(jnp.sin(spins.ravel()) ** 2 * spins.ravel())

    inputs, shared = (POINTS, RNG.normal(size=(50, 3))), [False, True]
    analysis = analysis_of(energy, *inputs, shared=shared)
    assert len(loops_in(analysis.root, analysis)) == 1
    assert local_buffers(analysis) == []
    assert_as_jax(energy, *inputs, shared=shared, tolerance=1e-13)


def test_a_loop_over_what_stays_the_same_is_left_outside_other_loops():
    def scaled(x, table):
        return lax.fori_loop(0, 5, lambda _, x: x * jnp.sum(table**2), x)

    analysis = analysis_of(scaled, POINTS, np.ones(100), shared=[False, True])
    outer = loops_in(analysis.root, analysis)
    assert [loops_in(loop.body, analysis) for loop in outer] == [[], []]


@pytest.mark.parametrize("moved", [jnp.flip, jnp.transpose, lambda x: jnp.roll(x, 1, 0)])
def test_a_carried_array_is_not_overwritten_while_other_turns_need_it(moved):
    def mixed(x):
        return lax.fori_loop(0, 3, lambda _, x: x - 2 * moved(x), x)

    assert_as_jax(mixed, RNG.integers(100, size=(3, 25, 25)))


def test_a_sparse_product_is_written_out_without_its_zeros():
    shift = jax.named_scope(ALGEBRAIC)(lambda x: (np.eye(40, k=1) @ x)[:3])
    analysis = analysis_of(shift, np.ones((2, 40)))
    assert [x.op for x in analysis.nodes(careful=True) if x.op != "constant"] == ["load"] * 3


def with_fallback(x, *layers, factor=2):
    slope = training(x, *layers)[0].sum(0)
    return rarely(x[0] > 100, lambda y: jnp.where(x[0] > 100, factor * jnp.sin(y), y), slope)


def test_a_frozen_graph_renders_as_it_did():
    analysis = analysis_of(with_fallback, POINTS, *weights(32), shared=SHARED)
    before, after = (_ForCpu(x, 4, True).module() for x in (analysis, thaw(freeze(analysis))))
    assert before == after


def test_a_member_is_the_same_whether_or_not_its_neighbour_needs_the_fallback():
    layers, far = weights(33), POINTS.copy()
    far[0, 0] = 101
    (quick,), (careful,) = (
        as_kernel(with_fallback, x, *layers, shared=SHARED) for x in (POINTS, far)
    )
    np.testing.assert_array_equal(quick[1:], careful[1:])
    assert_as_jax(with_fallback, far, *layers, shared=SHARED, tolerance=1e-12)


def test_kernels_are_one_only_if_their_fallbacks_are_too():
    def kernel(factor):
        member = jax.make_jaxpr(lambda x: rarely(x > 1, lambda y: factor * y, x))(1.0)
        return compile_kernel(member, [False], alone=False)._key

    first = kernel(2.5)
    assert kernel(2.5) == first
    assert kernel(3.5) != first


def test_a_graph_over_its_budget_is_refused_before_it_is_compiled(monkeypatch):
    monkeypatch.delattr(llvm, "Library")
    member = jax.make_jaxpr(jnp.linalg.inv)(np.eye(8))
    for budget, limit in (1000, "1,000"), (100, "400"):
        with pytest.raises(Unsupported, match=f"its size, of over {limit} operations"):
            compile_kernel(member, [False], alone=False, budget=budget)


def stencil(x):
    """The gradient of a sum over periodic, open and longer bonds, put in a row of an array."""

    def energy(x):
        near = x * jnp.roll(x, 1, 0) * jnp.roll(x, -2, 1)
        return near.sum() + jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum(x[:, 3:] * x[:, :-3])

    def step(i, rows):
        return rows.at[2 * i].set(0.1 * jax.grad(energy)(rows[i]), mode="drop")

    return lax.fori_loop(0, 3, step, jnp.stack([x, 2 * x, 3 * x]))


@pytest.mark.parametrize(
    "shape",
    [(1, 24, 21, 3), (3, 400, 5), pytest.param((1, 11, 12, 11, 3), marks=pytest.mark.slow)],
    ids=str,
)
def test_a_stencil_is_right_at_the_rim_as_in_the_core(shape):
    assert_as_jax(stencil, RNG.normal(size=shape), tolerance=1e-13)


def test_a_larger_stencil_makes_no_larger_graph():
    small, large = (analysis_of(stencil, np.zeros((1, n, n, 3))).operations() for n in (40, 400))
    assert large < 1.2 * small
