import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY


@pytest.mark.slow
def test_a_linear_flow_from_zero_has_its_eigenvalues_as_exponents():
    system = cj.LiePoissonSystem(cj.algebras.so21(), lambda t, mu, args: mu[0] / 2, +1)
    exponents = cj.lyapunov_spectrum(system, [0, 0, 0], dt=0.1, steps=2000)
    assert np.abs(exponents - np.array([0.5, 0, -0.5])).max() < 1e-6


@pytest.mark.slow
def test_a_chaotic_top_has_one_pair_of_exponents_and_the_lagrange_top_none():
    top = cj.systems.HeavyTop()
    lagrange = {"inertia": [1.0, 1.0, 0.5], "center_of_mass": [0.0, 0.0, 1.0]}
    args = {name: np.array([top.parameters[name], x]) for name, x in lagrange.items()}

    def spectrum(args):
        return cj.lyapunov_spectrum(top, top.example_state, dt=0.1, steps=20_000, args=args)

    chaotic, regular = np.asarray(jax.jit(jax.vmap(spectrum))(args))
    assert chaotic[0] > 0.05
    assert chaotic[-1] == pytest.approx(-chaotic[0], abs=0.005)
    assert np.abs(chaotic[1:-1]).max() < 0.005
    assert np.abs(regular).max() < 0.005


def test_a_failure_raises_or_gives_nan():
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, args: mu[0] * jnp.sqrt(3 - t), -1)
    options = {"dt": 0.07, "steps": 100, "method": cj.RK4()}
    with pytest.raises(cj.SolverError, match=r"t = 2\.94"):
        cj.lyapunov_spectrum(system, [1, 2, 3], **options)
    assert np.isnan(cj.lyapunov_spectrum(system, [1, 2, 3], throw=False, **options)).all()


def test_the_transient_must_be_a_fraction():
    with pytest.raises(ValueError, match="transient"):
        cj.lyapunov_spectrum(BODY, [1, 2, 3], dt=0.1, steps=100, transient=10)
