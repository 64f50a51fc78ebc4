import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from clebschjax.algebras import se3_r4, so3
from clebschjax.geometry.system import LiePoissonSystem


def linear(t, mu, gradient):
    return mu @ gradient


def test_the_papers_equations_for_the_top_on_a_movable_base():
    mu, gradient = np.random.default_rng(0).normal(size=(2, 10))
    (pi, p, gamma), (omega, v, weight) = mu[:9].reshape(3, 3), gradient[:9].reshape(3, 3)
    expected = [
        np.cross(pi, omega) + np.cross(p, v) + np.cross(gamma, weight),
        np.cross(p, omega) - gradient[9] * gamma,
        np.cross(gamma, omega),
        gamma @ v,
    ]
    system = LiePoissonSystem(se3_r4(), linear, sign=-1)
    assert_allclose(system.vector_field(0.0, mu, gradient), np.hstack(expected))


def test_forcing_is_added_in_the_dtype_of_the_state():
    system = LiePoissonSystem(so3(), linear, +1, forcing=lambda t, mu, args: t * np.ones(3))
    velocity = system.vector_field(2.0, np.float32([1, 0, 0]), np.array([0.0, 1.0, 0.0]))
    assert velocity.dtype == jnp.float32 and velocity.tolist() == [2, 2, 1]


def test_systems_compare_by_their_parts():
    systems = [LiePoissonSystem(so3(), linear, sign) for sign in (-1, -1.0, np.int64(-1), 1)]
    assert len(set(systems)) == 2


def test_a_system_may_close_over_tracers():
    def velocity(rate):
        system = LiePoissonSystem(so3(), lambda t, mu, args: rate * mu[2], sign=1)
        return system.vector_field(0, [1, 0, 0])[1]

    assert jax.jit(jax.grad(velocity))(3.0) == 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((so3, linear, 1), TypeError, "must be a LieAlgebra"),
        ((so3(), lambda mu: mu[0], 1), TypeError, r"\(t, mu, args\), but it takes \(mu\)"),
        ((so3(), 1.0, 1), TypeError, "must be a function"),
        ((so3(), linear, 0), ValueError, r"\+1 or -1"),
        ((so3(), linear, "-"), ValueError, r"\+1 or -1"),
        ((so3(), linear, 1, lambda t, mu: mu), TypeError, "forcing must take"),
        ((so3(), lambda t, mu, args: mu, 1), ValueError, r"scalar, got shape \(3,\)"),
        ((so3(), lambda t, mu, args: None, 1), TypeError, "Hamiltonian.*got None"),
        ((so3(), linear, 1, linear), ValueError, r"forcing must have shape \(3,\)"),
    ],
)
def test_bad_systems(arguments, error, message):
    with pytest.raises(error, match=message):
        LiePoissonSystem(*arguments).vector_field(0.0, np.ones(3), np.ones(3))
