"""The interpreter, and that each of its users enters each kind of call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ShapeDtypeStruct, lax
from jax._src.lax.eval_jaxpr import eval_jaxpr_p
from jax.extend.core.primitives import closed_call_p

from clebschjax.backends.xla.mapping import side_by_side
from clebschjax.control.tuning.staging import NotStageableError, Staged
from clebschjax.core.masked import ALGEBRAIC, VERBATIM
from clebschjax.core.unstable import equations, pruned
from clebschjax.jaxprs.interpreter import Interpreter
from clebschjax.jaxprs.primitives import COMPOSITE, PLAIN_CALLS
from clebschjax.tracing.degree import degrees
from clebschjax.tracing.fourier import with_fewer_transforms
from clebschjax.tracing.jumps import declare_jumps, declared_jumps
from clebschjax.tracing.traced import Signature, trace
from tests.backends.support import assert_as_jax

X = np.array([1.0, 2.0, 4.0])
SIGNATURE = Signature(ShapeDtypeStruct((), float), ShapeDtypeStruct((3,), float), None, ((), None))


def with_jvp(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def with_vjp(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: jax.vjp(function, x), lambda pull_back, y: pull_back(y))
    return wrapped


def as_inner_call(function):
    """JAX's own transformations make these. JAX 0.10 records them as `closed_call`."""
    name = "call_jaxpr" if closed_call_p is eval_jaxpr_p else "jaxpr"
    return lambda x: eval_jaxpr_p.bind(x, **{name: jax.make_jaxpr(function)(x)})[0]


each_call = pytest.mark.parametrize(
    "call", [jax.jit, as_inner_call, jax.checkpoint, with_jvp, with_vjp]
)


def names(jaxpr):
    return [x.primitive.name for x in equations(jaxpr)]


class Recorder(Interpreter):
    def __init__(self):
        self.algebraic = {}

    def results(self, visit, operands):
        if visit.name in COMPOSITE:
            return visit.enter(operands)
        self.algebraic[visit.name] = visit.algebraic
        return super().results(visit, operands)


def test_constants_and_literals_are_read_and_constants_can_be_replaced():
    jaxpr = jax.make_jaxpr(lambda x: (2 * x + X, 5.0))(X)
    for constants, expected in (None, 3 * X), ([-X], X):
        array, number = Interpreter().run(jaxpr, [X], constants=constants)
        np.testing.assert_array_equal(array, expected)
        assert number == 5


def test_a_high_level_primitive_is_expanded():
    jaxpr, recorder = jax.make_jaxpr(jnp.searchsorted)(X, 3.0), Recorder()
    assert recorder.run(jaxpr, [X, np.float64(3)]) == [2]
    assert "scan" in recorder.algebraic


@each_call
def test_a_call_passes_on_its_scope(call):
    def inner(x):
        with jax.named_scope(VERBATIM):
            y = lax.sin(x)
        return lax.cos(y)

    recorder = Recorder()
    recorder.run(jax.make_jaxpr(lambda x: -jax.named_scope(ALGEBRAIC)(call(inner))(x))(X), [X])
    assert recorder.algebraic == {"sin": False, "cos": True, "neg": False}


@each_call
def test_the_compiler_enters(call):
    assert_as_jax(call(lambda x: x * x), np.stack([X, -X]))


@each_call
def test_the_batching_enters_and_knows_what_stays_shared(call):
    def function(x):
        return lax.while_loop(lambda y: call(lambda _: 1.0)(y) < 0, call(lambda y: y * (y @ y)), x)

    member = jax.make_jaxpr(function)(X)
    found = names(jax.make_jaxpr(lambda x: side_by_side(member, [False], x))(np.ones((3, 3))))
    assert not {"dot_general", "select_n"}.intersection(found)


@each_call
def test_the_degree_is_seen_within(call):
    assert degrees(jax.make_jaxpr(call(lambda x: x * x))(X), [1]) == [2]


@each_call
def test_a_jump_is_found_within(call):
    signal = call(lambda t: declare_jumps(2 * t, 3.0))
    function = trace(lambda t, *_: signal(t), SIGNATURE, None)
    times, missed = declared_jumps((function,), SIGNATURE, False)
    (found,) = jax.jit(times.__call__)(0.0, X, None, ((), None))
    assert (found.item(), missed) == (1.5, False)


@each_call
def test_transforms_are_merged_only_through_a_call_that_has_no_derivative_of_its_own(call):
    transform = call(lambda x: jnp.fft.rfft(x))
    function = trace(lambda t, mu, *_: transform(mu) + transform(2 * mu), SIGNATURE, None)
    is_plain = names(function.jaxpr)[0] in PLAIN_CALLS
    assert is_plain == (call in (jax.jit, as_inner_call))
    merged = with_fewer_transforms(function)
    assert names(pruned(merged.jaxpr)).count("fft") == (1 if is_plain else 2)


@each_call
def test_the_host_is_called_within(call):
    staged = Staged(lambda host, x: call(lambda y: host("loss", y + 1)[0] * 2)(x) - 1, [X], X)
    np.testing.assert_array_equal(staged(lambda _, y: [y**2], X), 2 * (X + 1) ** 2 - 1)


def test_a_scan_that_calls_the_host_is_refused_before_it_runs():
    def function(host, x):
        return lax.scan(lambda y, _: (host("loss", y)[0], None), x, length=2)[0]

    with pytest.raises(NotStageableError, match="scan"):
        Staged(function, [X], X)
