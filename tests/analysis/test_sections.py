import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, BODY_PERIOD, assert_close, exact_body

MU = BODY.example_state


def plane(t, mu, args):
    return mu[1]


def section(mu=MU, dt=0.01, **options):
    return cj.poincare_section(BODY, mu, plane, dt=dt, steps=3000, max_crossings=4, **options)


def test_the_section_of_the_free_body_gives_its_period():
    found = section()
    assert (found.count, found.overflow, found.success) == (3, False, True)
    assert np.abs(found.ts[:3] - BODY_PERIOD * np.array([0.5, 1.5, 2.5])).max() < 1e-8
    assert_close(found.mu[:3], exact_body(found.ts[:3]), 1e-8)
    assert np.abs(found.mu[:3, 1]).max() < 1e-15
    assert np.abs(np.sum(found.mu[:3] ** 2, axis=1) - 1).max() < 1e-14
    assert np.isnan(found.ts[3])
    assert np.isnan(found.mu[3]).all()


@pytest.mark.parametrize("offset", [0, -1e-17])
def test_a_start_on_the_surface_is_no_crossing(offset):
    found = section([-MU[0], offset, MU[2]])
    assert found.count == 2
    assert found.ts[0] == pytest.approx(BODY_PERIOD, abs=1e-8)


def test_the_direction_is_that_of_time_when_the_step_is_negative():
    assert section(dt=-0.01).ts[0] == pytest.approx(-BODY_PERIOD / 2, abs=1e-8)


def test_too_many_crossings_are_reported():
    with pytest.warns(UserWarning, match="max_crossings=6"):
        found = section(dt=0.02)
    assert (found.count, found.overflow) == (6, True)
    assert np.isfinite(found.ts).all()


def test_under_jit_and_vmap_with_args_both_directions_and_a_failure():
    def energy(t, mu, end):
        return BODY.energy(t, mu) * (1 + 1e-20 * jnp.sqrt(end - t))

    def cut(end):
        system = cj.LiePoissonSystem(BODY.algebra, energy, -1)
        options = {"direction": 0, "args": end, "method": cj.RK4(), "max_crossings": 4}
        return cj.poincare_section(system, MU, plane, dt=0.01, steps=2001, **options)

    found = jax.jit(jax.vmap(cut))(jnp.array([20.015, 12.0]))
    assert (found.count.tolist(), found.success.tolist()) == ([3, 2], [True, False])
    assert np.abs(found.ts[:, :2] - BODY_PERIOD * np.array([0.5, 1])).max() < 1e-8


def test_bad_arguments():
    with pytest.raises(ValueError, match="direction"):
        section(direction=2)
    with pytest.raises(ValueError, match="dt must not be zero"):
        section(dt=0)
    with pytest.raises(ValueError, match="surface must return a scalar"):
        cj.poincare_section(BODY, MU, lambda t, mu, args: mu, dt=0.1, steps=9, max_crossings=2)
