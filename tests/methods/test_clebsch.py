import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import clebschjax as cj
from tests.support import (
    BODY,
    KIDA,
    TOP,
    assert_close,
    central_differences,
    dop853,
    exact_body,
    final,
    fitted_order,
)

# The paper's two runs, from an independent implementation of its method in NumPy.
KIDA_AT_100 = [-1.0705326587161579, -2.273611384350403, -2.5622936795819564]
KIDA_AT_100_BY_RK4 = [-1.0705368712331187, -2.2736038021635143, -2.5622892526260213]
TOP_AT_30 = [
    *(-0.05123938097254688, -0.019822904285678122, 0.024),
    *(-0.019682343869398017, 0.027269513781700297, 0.0012212526013973854),
    *(0.12524928513141936, 0.05761122085387933, 0.990451192036133),
]


@pytest.mark.parametrize("stage_solver", ["auto", "newton"])
@pytest.mark.parametrize(
    ("system", "dt", "steps", "expected"),
    [(KIDA, 0.1, 1000, KIDA_AT_100), (TOP, 0.01, 3000, TOP_AT_30)],
    ids=["kida", "top"],
)
def test_the_papers_runs(system, dt, steps, expected, stage_solver):
    method = cj.Clebsch(stage_solver=stage_solver)
    sol = cj.solve(system, system.example_state, dt, steps, method=method)
    assert_close(sol.mu[-1], expected, 1e-11)
    assert (sol.stats["sweeps"] == 0) == (stage_solver == "newton")
    assert (sol.stats["newton_iterations"] == 0) == (stage_solver == "auto")


def test_the_papers_baseline():
    actual = final(KIDA, KIDA.example_state, 0.1, 1000, method=cj.RK4())
    assert_close(actual, KIDA_AT_100_BY_RK4, 1e-11)


def test_the_kida_run_obeys_kidas_equations():
    def kida(t, shape):
        ratio, angle = shape
        strain = (1 + ratio**2) / (1 - ratio**2) * np.cos(2 * angle)
        return [-ratio * np.sin(2 * angle) / 2, ratio / (1 + ratio) ** 2 - 0.5 + strain / 4]

    shape = solve_ivp(kida, (0, 10), [0.4, 0.3], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    assert_close(final(KIDA, KIDA.from_shape(0.4, 0.3), 0.01, 1000), KIDA.from_shape(*shape), 1e-9)


def _slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("order", "end", "counts"),
    [
        (2, 10, [50, 100, 200]),
        (4, 10, [25, 50, 100]),
        _slow(6, 10, [12, 24, 48]),
        _slow(8, 10, [8, 12, 18]),
        _slow(10, 40, [30, 45, 70]),
        _slow(12, 40, [30, 40, 60]),
        _slow(14, 40, [26, 35, 45]),
        _slow(16, 40, [20, 26, 32, 38]),
    ],
)
def test_the_fitted_order(order, end, counts):
    def error(steps):
        sol = cj.solve(BODY, BODY.example_state, end / steps, steps, method=cj.Clebsch(order))
        return np.abs(sol.mu - exact_body(sol.ts)).max()

    assert fitted_order(error, counts) == pytest.approx(order, rel=0.08)


def test_the_step_is_a_poisson_map():
    mu, c = TOP.example_state, TOP.algebra.structure_constants
    jacobian = central_differences(lambda mu: final(TOP, mu, 0.05, 1), mu)
    assert_close(jacobian @ (c @ mu) @ jacobian.T, c @ final(TOP, mu, 0.05, 1), 1e-10)


def test_the_step_is_reversible():
    there = final(TOP, TOP.example_state, 0.05, 200)
    assert_close(final(TOP, there, -0.05, 200), TOP.example_state, 1e-12)


def test_the_step_does_not_depend_on_the_lift_and_a_given_lift_keeps_j():
    canonical, mu = cj.canonize(KIDA), KIDA.example_state
    for seed in range(3):
        q = np.cross(mu, np.random.default_rng(seed).normal(size=3))
        p = np.linalg.lstsq(np.einsum("ijk,j->ik", KIDA.algebra.structure_constants, q), mu)[0]
        sol = cj.solve_canonical(KIDA, q, p + seed * q * [1, 1, -1], 0.1, 1000)
        assert_close(sol.mu[-1], KIDA_AT_100, 1e-10)
        invariants = canonical.invariants(sol.q, sol.p)
        assert_close(invariants, np.tile(invariants[0], (1001, 1)), 1e-11)


@pytest.mark.slow
def test_a_million_steps_of_the_top_keep_its_invariants():
    sol = cj.solve(TOP, TOP.example_state, 0.01, 10**6, save_every=499)
    report = cj.drift(TOP, sol, invariants={"spin": lambda t, mu, args: mu[2]})
    assert max(report.largest[name] for name in TOP.casimirs) < 1e-11
    assert report.largest["spin"] < 1e-10
    early, late = np.array_split(report.errors["energy"], 2)
    assert late.max() < 1.02 * early.max() < 1e-8


@pytest.mark.parametrize(
    ("p", "gamma"),
    [([0, 0, 0], [0, 0.6, 0.8]), ([0, 0.03, 0.04], [0, 0.6, 0.8]), ([1e-9, 0, 0], [0, 0, 0])],
    ids=["no impulse", "parallel", "next to nothing"],
)
def test_degenerate_states_of_the_top(p, gamma):
    mu = np.array([0.02, 0.04, 0.024, *p, *gamma])
    assert_close(final(TOP, mu, 0.001, 300), dop853(TOP, mu, 0.3), 1e-9)


def test_zero_stays_zero():
    assert not final(BODY, [0, 0, 0], 0.1, 200).any()


@pytest.mark.parametrize("method", [cj.Auto(), cj.Clebsch(stage_solver="newton")])
def test_newton_takes_over_where_sweeps_diverge(method):
    speed = np.linalg.norm(BODY.example_state / BODY.parameters["inertia"])
    sol = cj.solve(BODY, BODY.example_state, 5 / speed, 200, method=method)
    assert sol.stats["newton_iterations"] > 0
    assert np.abs(np.sum(sol.mu**2, axis=1) - 1).max() < 1e-13
    assert_close(final(BODY, sol.mu[3], -5 / speed, 3, method=method), BODY.example_state, 1e-12)


@pytest.mark.parametrize("dt", [0.1, 3.0])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_change_of_units_changes_nothing_else(scale, dt):
    rescaled = final(BODY, scale * BODY.example_state, dt / scale, 50)
    assert_close(rescaled / scale, final(BODY, BODY.example_state, dt, 50), 1e-12)


def test_exponential_growth_of_the_lift_costs_mu_nothing():
    # A Casimir in the Hamiltonian leaves the flow of μ alone, but stretches (q, p) by e^(2t).
    def energy(t, mu, args):
        return mu[0] ** 2 + mu[1] ** 2 - mu[2] ** 2

    mu = np.array([1.0, 0.5, 0.5])
    system = cj.LiePoissonSystem(cj.algebras.so21(), energy, +1)
    assert_close(final(system, mu, 0.1, 5000), mu, 1e-11)


def test_the_compensated_sum_survives_compilation():
    # Each step moves μ by a thousandth of its last digit.
    mu = jnp.array([1.0, 1.0, 1.0])
    moved = final(BODY, mu, 2e-19, 10**6) - mu
    assert_close(moved, 2e-13 * BODY.vector_field(0.0, mu), 2e-3)


def test_on_su3_it_warns_and_keeps_its_order_but_not_the_casimirs():
    system = cj.LiePoissonSystem(cj.algebras.su(3), lambda t, mu, args: mu**2 @ np.arange(8), -1)
    mu = np.random.default_rng(0).normal(size=8) / 4
    exact = dop853(system, mu, 1.0)
    with pytest.warns(UserWarning, match="Casimirs are not exact.*Isospectral"):
        ends = {n: final(system, mu, 1 / n, n, method=cj.Clebsch()) for n in (20, 40, 80)}
    order = fitted_order(lambda n: np.abs(ends[n] - exact).max(), list(ends))
    assert order == pytest.approx(4, abs=0.2)
    assert abs(ends[20] @ ends[20] - mu @ mu) > 1e-10
