import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.support import BODY, KIDA, TOP, assert_close, dop853, exact_body, final, fitted_order

# Order 4 with five nodes, from an independent implementation in NumPy.
KIDA_AT_20 = [0.28951616515894796, 0.5455715973358066, -0.794649594291654]


@pytest.mark.parametrize("nodes", [5, None])
def test_it_matches_an_independent_implementation(nodes):
    end = final(KIDA, KIDA.example_state, 0.1, 200, method=cj.Conservative(4, nodes))
    assert np.abs(end - KIDA_AT_20).max() < 1e-12


def _slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("order", "end", "counts"),
    [
        _slow(2, 10, [50, 100, 200]),
        (4, 10, [25, 50, 100]),
        _slow(6, 10, [12, 24, 48]),
        _slow(8, 10, [8, 12, 18]),
        (10, 40, [24, 32, 48]),
        _slow(12, 40, [20, 26, 36]),
        _slow(14, 40, [16, 20, 26]),
        _slow(16, 40, [14, 17, 20]),
    ],
)
def test_the_fitted_order(order, end, counts):
    def error(steps):
        sol = cj.solve(BODY, BODY.example_state, end / steps, steps, method=cj.Conservative(order))
        return np.abs(sol.mu - exact_body(sol.ts)).max()

    assert fitted_order(error, counts) == pytest.approx(order, rel=0.1)


@pytest.mark.slow
def test_it_keeps_its_order_with_further_nodes_forcing_and_time():
    def energy(t, mu, args):
        return jnp.cos(t) * mu[0] + jnp.sqrt(2 + mu[1] * mu[2])

    system = cj.LiePoissonSystem(BODY.algebra, energy, -1, lambda t, mu, args: -(mu**3) / 4)
    mu, method = BODY.example_state, cj.Conservative(6)
    exact = dop853(system, mu, 4.0)
    order = fitted_order(
        lambda n: np.abs(final(system, mu, 4 / n, n, method=method) - exact).max(), [10, 20, 40]
    )
    assert order == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("system", [KIDA, BODY], ids=["kida", "body"])
def test_a_million_steps_keep_the_energy_and_the_casimir(system):
    method = cj.Conservative()
    sol = cj.solve(system, system.example_state, 0.1, 10**6, save_every=499, method=method)
    assert max(cj.drift(system, sol).largest.values()) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
@pytest.mark.parametrize("system", [KIDA, BODY], ids=["kida", "body"])
def test_so_do_a_million_steps_with_error_control(system, rtol):
    ts, limits = np.linspace(0, 4e6, 1001), {"rtol": rtol, "max_steps": 10**6, "throw": False}
    sol = cj.solve(system, system.example_state, t1=ts[-1], ts=ts, **limits)
    assert sol.stats["steps"] + sol.stats["rejected"] == 10**6
    assert sol.stats["rejected"] < 10**5
    assert max(cj.drift(system, sol).largest.values()) < 1e-11


@pytest.mark.slow
def test_a_long_step_gets_the_nodes_that_it_needs():
    def energy_error(nodes):
        sol = cj.solve(KIDA, KIDA.example_state, 0.8, 200, method=cj.Conservative(4, nodes))
        return cj.drift(KIDA, sol).largest["energy"]

    assert energy_error(None) < 1e-13
    assert energy_error(4) > 1e-10


@pytest.mark.parametrize(("power", "nodes"), [(2, 2), (3, 3), (4, 4)])
def test_a_polynomial_gets_just_the_nodes_that_integrate_it(power, nodes):
    system = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, _: mu[0] ** power + mu[1] * mu[2], -1)
    found, expected = (
        cj.solve(system, BODY.example_state, 0.3, 50, method=cj.Conservative(4, k))
        for k in (None, nodes)
    )
    assert np.array_equal(found.mu, expected.mu)
    assert np.ptp(found.mu[:, 0] ** power + found.mu[:, 1] * found.mu[:, 2]) < 2e-15


def _with_a_kink(t, mu, at):
    return mu**2 @ np.array([0.25, 0.5, 0.75]) + 0.3 * jnp.maximum(mu[1] - at, 0) ** 2


def test_it_says_if_a_kink_has_cost_it_the_energy():
    system, method = cj.LiePoissonSystem(BODY.algebra, _with_a_kink, -1), cj.Conservative()
    with pytest.warns(UserWarning, match="did not keep the energy.*kink") as caught:
        sol = cj.solve(system, BODY.example_state, 0.1, 2000, args=0.0, method=method)
    first, last = (system.hamiltonian(0.0, mu, 0.0) for mu in sol.mu[::2000])
    assert f"{abs(last - first):.1e}" in str(caught[0].message)
    # A kink that the orbit does not reach costs nothing.
    sol = cj.solve(system, BODY.example_state, 0.1, 2000, args=2.0, method=method)
    assert cj.drift(system, sol, args=2.0).largest["energy"] < 1e-14


@pytest.mark.slow
def test_it_says_so_in_an_ensemble_under_error_control_and_under_grad():
    system, mu = cj.LiePoissonSystem(BODY.algebra, _with_a_kink, -1), BODY.example_state
    with pytest.warns(UserWarning, match="in 1 of 2 members"):
        cj.solve_ensemble(system, [mu, mu], t1=200.0, rtol=1e-5, args=np.r_[0.0, 2], args_axis=0)

    def end(at):
        return cj.solve(system, mu, 0.1, 200, args=at, method=cj.Conservative()).mu[-1, 0]

    with pytest.warns(UserWarning, match="did not keep the energy"):
        jax.grad(end)(0.0)


def test_it_is_reversible_and_keeps_the_three_casimirs_of_the_top():
    sol = cj.solve(TOP, TOP.example_state, 0.05, 200, method=cj.Conservative())
    assert max(cj.drift(TOP, sol).largest.values()) < 1e-11
    assert_close(final(TOP, sol.mu[-1], -0.05, 200, method=sol.method), TOP.example_state, 1e-12)


def test_it_names_the_method_for_casimirs_of_a_higher_degree():
    system = cj.LiePoissonSystem(cj.algebras.su(3), lambda t, mu, _: mu**2 @ np.arange(8.0), -1)
    with pytest.warns(UserWarning, match=r"cj\.Isospectral"):
        sol = cj.solve(system, np.ones(8) / 4, 0.1, 20, method=cj.Conservative())
    assert cj.drift(system, sol).largest["energy"] < 1e-14
    assert isinstance(cj.Auto().resolve(BODY.algebra), cj.Clebsch)


@pytest.mark.parametrize("nodes", [1, 65, 2.5, True])
def test_bad_nodes_are_refused(nodes):
    with pytest.raises((ValueError, TypeError), match="nodes"):
        cj.Conservative(4, nodes)
