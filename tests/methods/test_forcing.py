import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, assert_close, dop853, final, fitted_order

JUMPS = np.array([[1.0, 0, 0], [0, -1, 1], [0.5, 1, 0], [-1, 0, 0.5]])


def forcing(t, mu, gains):
    """A torque, damping, damping along the orbit, and a torque with jumps at t = 1, 2, 3."""
    torque = jnp.stack([jnp.cos(t), 1.0, jnp.sin(2 * t)])
    along_orbit = jnp.cross(mu, jnp.cross(mu, mu * jnp.arange(3)))
    return gains @ jnp.stack([torque, -mu, along_orbit, cj.piecewise_constant(JUMPS, 0, 4)(t)])


FORCED = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: BODY.energy(t, mu), -1, forcing)
SLOW = [
    pytest.param(method, marks=pytest.mark.slow) for method in (cj.Isospectral(), cj.Coadjoint())
]
every_method = pytest.mark.parametrize("method", [cj.Clebsch(), *SLOW], ids=repr)


def forced(mu, dt, steps, gains, method):
    return final(FORCED, mu, dt, steps, args=np.array(gains, float), method=method)


@pytest.mark.parametrize(
    "method",
    [cj.Clebsch(), cj.RK4(), *SLOW, pytest.param(cj.Clebsch(8), marks=pytest.mark.slow)],
    ids=repr,
)
@pytest.mark.parametrize("mu", [BODY.example_state, np.zeros(3)], ids=["ordinary", "zero"])
@pytest.mark.slow
def test_a_forced_run_keeps_the_order_even_across_jumps(mu, method):
    gains, exact = np.array([0.5, 0.2, 0.3, 0.4]), mu
    for k in range(4):
        # SciPy samples the ends of its interval, so it gets each piece's value as a constant.
        def one_piece(t, mu, args, k=k):
            return forcing(t, mu, args * np.array([1, 1, 1, 0])) + args[3] * JUMPS[k]

        piece = cj.LiePoissonSystem(BODY.algebra, FORCED.hamiltonian, -1, one_piece)
        exact = dop853(piece, exact, k + 1, gains, start=k)
    order = fitted_order(
        lambda n: np.abs(forced(mu, 4 / n, n, gains, method) - exact).max(),
        [80, 160, 320] if method.order == 4 else [16, 24, 32],
    )
    assert order == pytest.approx(method.order, rel=0.08)


@every_method
def test_a_force_along_the_orbit_keeps_the_casimir(method):
    end = forced(BODY.example_state, 0.3, 300, [0, 0, 0.05, 0], method)
    assert abs(end @ end - 1) < 1e-13
    assert abs(BODY.energy(0, end) - BODY.energy(0, BODY.example_state)) > 0.05


def test_no_force_gives_the_unforced_step():
    end = forced(BODY.example_state, 0.3, 100, [0, 0, 0, 0], cj.Clebsch())
    # Steps are split at the signal's jumps, even if its gain is zero.
    assert_close(end, final(BODY, BODY.example_state, 0.3, 100, jumps=[1.0, 2.0, 3.0]), 1e-13)


def test_stiff_damping_is_stable():
    end = forced(BODY.example_state, 0.1, 200, [0, 500, 0, 0], cj.Clebsch())
    assert np.abs(end).max() < 1e-12


@pytest.mark.slow
def test_a_torque_leaves_the_direction_of_gravity_a_unit_vector():
    top = cj.systems.HeavyTop()
    system = cj.LiePoissonSystem(
        top.algebra, top.hamiltonian, -1, lambda t, mu, args: -0.1 * mu * (np.arange(6) < 3)
    )
    start, end = top.example_state, final(system, top.example_state, 0.1, 500)
    assert abs(end[3:] @ end[3:] - start[3:] @ start[3:]) < 1e-13
    assert abs(end[:3] @ end[3:]) < 0.01 * abs(start[:3] @ start[3:])
