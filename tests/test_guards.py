"""Outside the solvers, a nearly right argument gives the right result or a message of ours."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import clebschjax as cj
from tests.support import BODY, KIDA, TOP

SO3, CANONICAL = cj.algebras.so3(), cj.canonize(BODY)
PAIR, FLUID = cj.systems.PointVortices(strengths=(1, -2)), cj.systems.Zeitlin(n=3)
RUN = SimpleNamespace(ts=np.arange(2.0), mu=np.ones((2, 3)), count=2)
X, PAIRS, TRIPLES = np.array([1.0, 2.0, 3.0]), np.ones((2, 3)), np.ones((3, 3))

REFUSED = {
    "must be an integer, got [3]": lambda: cj.algebras.su([3]),
    "must be an integer, got array(3.)": lambda: cj.algebras.su(np.array(3.0)),
    "must be a concrete integer": lambda: jax.jit(cj.algebras.su)(3),
    "Casimir must have shape (3,)": lambda: SO3.casimirs["|mu|^2"](TRIPLES),
    "Casimir must have shape (6,)": lambda: PAIR.casimirs["|mu|^2"](PAIRS.T),
    "Casimir must be real": lambda: cj.algebras.su(2).casimirs["tr((iW)^2)"](1j * X),
    "matrix must be a rectangular array": lambda: SO3.from_matrix([[1], [1, 2]]),
    "'p': (3, 3)} must broadcast": lambda: CANONICAL.momentum_map(PAIRS, TRIPLES),
    "no Casimir named [0]": lambda: CANONICAL.noether_invariant([0], X, X),
    "inertia must be real with shape (3,)": lambda: cj.systems.RigidBody(inertia=[[1], [1, 2]]),
    "seed must be a concrete integer": lambda: BODY.sample(2, seed=np.nan),
    "angle must be real": lambda: KIDA.from_shape(0.5, 1j),
    "'gamma': (3,)} must broadcast": lambda: TOP.from_velocities(PAIRS, TRIPLES, X),
    "height must be real": lambda: cj.systems.MovableTop().from_velocities(X, X, X, 1j),
    "weight must be True or False": lambda: TOP.control(TOP.example_state, weight=X),
    "one of them is (0, 0, 0)": lambda: PAIR.from_positions([X, 0 * X]),
    "Swap their last two axes": lambda: FLUID.from_coefficients(np.tril(TRIPLES).T),
    "mu must be concrete": lambda: jax.jit(FLUID.to_vorticity)(np.ones(8)),
    "solution must be what cj.solve": lambda: cj.plotting.components(PAIRS),
    "without save_fn": lambda: cj.plotting.components(SimpleNamespace(ts=X, mu=None)),
    "indices must lie from 0 to 2": lambda: cj.plotting.components(RUN, [3]),
    "indices must list components": lambda: cj.plotting.components(RUN, [True, False, True]),
    "ax must be one matplotlib Axes": lambda: cj.plotting.components(RUN, ax=X),
    "indices must name two": lambda: cj.plotting.section(RUN, (0, 1, 2)),
    "reports must be what cj.drift": lambda: cj.plotting.errors(RUN),
    "result must be what cj.tune": lambda: cj.plotting.history(X),
    "system must be the LiePoissonSystem": lambda: cj.plotting.orbit(SO3, RUN),
    "limits must be three pairs": lambda: cj.plotting.orbit(BODY, RUN, limits=[[0, np.inf]] * 3),
    "one real number": lambda: cj.plotting.orbit(BODY, RUN, casimir=lambda mu: mu),
    "fluid must be a cj.systems.Zeitlin": lambda: cj.plotting.vorticity(BODY, X),
    "mu must be finite": lambda: cj.plotting.vorticity(FLUID, np.full(8, np.nan)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_wrong_argument_is_named(message):
    with pytest.raises((TypeError, ValueError)) as error:
        REFUSED[message]()
    assert message in str(error.value)


def test_unusual_arguments_that_have_a_meaning():
    assert cj.algebras.su(np.array(3)) == cj.algebras.su(3)
    assert SO3.casimirs["|mu|^2"]([True, False, True]) == 2
    assert PAIR.to_positions(PAIR.from_positions(np.ones((0, 2, 3)))).shape == (0, 2, 3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_modes_change_no_result(dtype):
    def results(x):
        states, chain = jnp.stack([x, 2 * x]), cj.systems.SpinChain(spins=2)
        return [
            SO3.bracket([1, 0, 0], x),
            cj.find_casimirs(SO3)[0](states),
            cj.algebras.so(9).casimirs["spectrum"](jnp.tile(x, 12)),
            CANONICAL.momentum_map(states, x[::-1]),
            KIDA.from_shape(2, states),
            TOP.control(TOP.from_velocities(states, [0, 0, 1], x)),
            PAIR.energy(0.0, PAIR.from_positions([x, x[::-1]])),
            chain.energy(0.0, states.ravel()),
            cj.spline([[1j], [2], [3]], [0, 1, 4], degree=1)(states),
        ]

    expected = jax.jit(results)(X.astype(dtype))
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
        jax.debug_nans(True),
    ):
        found = jax.jit(results)(X.astype(dtype))
    for result, value in zip(found, expected, strict=True):
        assert_allclose(result, value, rtol=0, strict=True)
