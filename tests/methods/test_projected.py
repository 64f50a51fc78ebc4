import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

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
    usual_and_slow,
)

MU, METHOD, slow = BODY.example_state, cj.Projected(), pytest.mark.slow
SO3, RNG = BODY.algebra, np.random.default_rng(0)


def largest_drift(system, sol, args=None):
    return max(cj.drift(system, sol, args).largest.values())


def quadratic(algebra, forcing=None):
    weights = np.linspace(0.5, 1.5, algebra.dim) ** 2
    return cj.LiePoissonSystem(algebra, lambda t, mu, _: weights @ mu**2 / 2, -1, forcing)


@usual_and_slow("case", [(8, [12, 16, 24])], [(5, [40, 80, 160]), (2, [200, 400, 800])])
def test_the_fitted_order(case):
    order, counts = case

    def error(steps):
        end = final(KIDA, KIDA.example_state, 10 / steps, steps, method=cj.Projected(order))
        return np.abs(end - exact).max()

    exact = dop853(KIDA, KIDA.example_state, 10.0)
    # At an odd order the leading error is one of amplitude, which the projection takes away.
    assert fitted_order(error, counts) == pytest.approx(order + order % 2, abs=0.25)


@usual_and_slow("name", ["kida"], list(cj.systems.CATALOGUE)[1:])
def test_the_error_follows_the_tolerance_and_the_invariants_hold_at_saved_times(name):
    system = cj.systems.CATALOGUE[name]()
    mu, end = system.example_state, 200 * system.dt
    exact, ts = dop853(system, mu, end), np.linspace(0, end, 38)
    for rtol in 1e-4, 1e-6, 1e-8, 1e-11:
        sol = cj.solve(system, mu, t1=end, rtol=rtol, ts=ts, method=METHOD)
        assert_close(sol.mu[-1], exact, 100 * rtol)
        assert largest_drift(system, sol) < 1e-12


def test_saved_times_come_from_dense_output_and_leave_the_steps_alone():
    ts = RNG.uniform(0, 30, 500)
    plain, dense = (cj.solve(BODY, MU, t1=30.0, ts=x, method=METHOD) for x in ([30.0], [*ts, 30]))
    assert dense.stats["steps"] == plain.stats["steps"] < 100
    assert np.array_equal(dense.mu[-1], plain.mu[-1])
    assert_close(dense.mu[:-1], exact_body(ts), 1e-7)
    assert largest_drift(BODY, dense) < 1e-14


@slow
@pytest.mark.parametrize(
    ("system", "times"),
    [(KIDA, {"t1": 6e6, "rtol": 1e-8, "max_steps": 10**8}), (TOP, {"dt": 0.05, "steps": 10**7})],
)
def test_nothing_drifts_in_ten_million_steps(system, times):
    end = times.get("t1") or times["dt"] * times["steps"]
    sol = cj.solve(
        system, system.example_state, ts=np.linspace(0, end, 999), method=METHOD, **times
    )
    assert sol.stats["steps"] >= 10**7
    for function in (lambda mu: system.energy(0.0, mu)), *system.casimirs.values():
        values, gradients = jax.vmap(jax.value_and_grad(function))(sol.mu)
        terms = np.abs(gradients * sol.mu).sum(axis=1).max()
        assert np.abs(values - values[0]).max() < 1e-14 * terms


def by_constants(algebra):
    """The same algebra in a skewed basis, without its matrices and its list of Casimirs."""
    basis = np.eye(algebra.dim) + 0.2 * np.random.default_rng(1).normal(size=(algebra.dim,) * 2)
    c = np.einsum(
        "ai,bj,ijk,kc->abc", basis, basis, algebra.structure_constants, np.linalg.inv(basis)
    )
    return cj.LieAlgebra(c), np.linalg.inv(basis)


@pytest.mark.slow
def test_it_finds_the_cubic_casimir_of_an_algebra_given_by_its_constants():
    su3 = cj.algebras.su(3)
    algebra, back = by_constants(su3)
    sol = cj.solve(quadratic(algebra), RNG.normal(size=8), t1=20.0, rtol=1e-5, method=METHOD)
    first, last = np.linalg.eigvalsh(1j * np.asarray(su3.to_matrix(sol.mu @ back.T)))
    assert_close(last, first, 1e-13)


@slow
@pytest.mark.parametrize(
    "algebra",
    [
        cj.algebras.power(cj.algebras.su(3), 3),
        cj.algebras.direct_sum(cj.algebras.heisenberg(), cj.algebras.power(cj.algebras.se2(), 2)),
        cj.algebras.so(6),
        cj.algebras.so(9),
    ],
    ids=lambda algebra: algebra.name,
)
def test_it_keeps_the_casimirs_of_powers_sums_and_large_matrices(algebra):
    weights, mu = RNG.normal(size=(algebra.dim,) * 2) / algebra.dim, RNG.normal(size=algebra.dim)
    system = cj.LiePoissonSystem(algebra, lambda t, mu, _: mu @ weights @ mu, 1)
    sol = cj.solve(system, mu, t1=3.0, rtol=1e-6, method=METHOD)
    assert_close(sol.mu[-1], dop853(system, mu, 3.0), 1e-4)
    assert largest_drift(system, sol) < 2e-13


@slow
def test_it_warns_of_a_casimir_that_it_does_not_know_and_takes_one_that_is_listed():
    c = np.zeros((3, 3, 3))
    c[2, 0, 0], c[2, 1, 1] = 1, -np.sqrt(2)
    c, mu = c - c.swapaxes(0, 1), [1.0, 2.0, 0.5]
    with pytest.warns(UserWarning, match="does not know all Casimirs"):
        cj.solve(quadratic(cj.LieAlgebra(c)), mu, t1=1.0, method=METHOD)
    casimirs = {"C": lambda mu: mu[0] ** np.sqrt(2) * mu[1]}
    system = quadratic(cj.LieAlgebra(c, casimirs=casimirs))
    assert largest_drift(system, cj.solve(system, mu, t1=9.0, rtol=1e-5, method=METHOD)) < 1e-14


@pytest.mark.slow
def test_it_stays_accurate_near_equilibria_and_with_a_large_constant_in_h():
    shifted = cj.LiePoissonSystem(SO3, lambda t, mu, c: BODY.energy(t, mu) + c, -1)
    sizes = np.array([0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1])
    starts = np.stack([sizes, 0 * sizes, np.sqrt(1 - sizes**2)], axis=1)
    exact = np.array([dop853(BODY, mu, 50.0) for mu in starts])
    for constant in 0.0, 1e7:
        for rtol in 1e-6, 1e-11:
            sols = cj.solve_ensemble(
                shifted, starts, t1=50.0, rtol=rtol, args=constant, method=METHOD
            )
            errors = np.abs(sols.mu[:, -1] - exact).max(axis=1)
            assert (errors <= 100 * rtol * np.maximum(sizes, 1e-3)).all()


@slow
def test_the_units_of_each_block_do_not_matter():
    top, units = cj.systems.HeavyTop(), np.repeat([2.0**14, 1.0], 3)
    args = {"inertia": units[0] * np.array(top.parameters["inertia"]), "weight": units[0]}
    plain = cj.solve(top, top.example_state, t1=10.0, method=METHOD)
    scaled = cj.solve(top, units * top.example_state, t1=10.0, args=args, method=METHOD)
    assert abs(scaled.stats["steps"] - plain.stats["steps"]) <= 1
    assert_close(scaled.mu / units, plain.mu, 1e-9)


def _gilbert(t, mu, args):
    return 0.1 * jnp.cross(mu, jnp.cross(mu, jnp.array([0.3, jnp.sin(t), 0.8]))) - args * mu


def test_a_casimir_holds_if_the_force_leaves_it_alone_and_else_moves_at_its_rate():
    system = cj.LiePoissonSystem(SO3, lambda t, mu, _: BODY.energy(t, mu), -1, _gilbert)
    for rate, tolerance in (0.0, 2e-15), (1e-7, 1e-12), (0.01, 1e-6):
        ts = np.linspace(0, 300, 77)
        sol = cj.solve(system, MU, t1=300.0, rtol=1e-6, ts=ts, args=rate, method=METHOD)
        assert_close(np.sum(sol.mu**2, axis=1), np.exp(-2 * rate * ts), tolerance)
    assert_close(sol.mu[10], dop853(system, MU, ts[10], rate), 1e-5)


@slow
def test_the_energy_is_held_between_the_jumps_of_h():
    def energy(t, mu, args):
        return BODY.energy(t, mu) + cj.piecewise_constant([0.0, 0.5, 0.2], 0, 60)(t) * mu[0]

    system, ts = cj.LiePoissonSystem(SO3, energy, -1), np.arange(0.5, 60)
    sol = cj.solve(system, MU, t1=60.0, rtol=1e-5, ts=ts, method=METHOD)
    energies = jax.vmap(energy, (0, 0, None))(ts, sol.mu, None).reshape(3, 20)
    assert np.ptp(energies, axis=1).max() < 1e-14 < np.ptp(energies) / 1e10


@usual_and_slow(
    "system",
    [BODY],
    [cj.systems.Kirchhoff(), quadratic(cj.algebras.su(2))],
    ids=lambda x: x.algebra.name,
)
def test_an_attitude_stays_a_rotation(system):
    mu, ts = np.linspace(0.3, 1, system.algebra.dim), np.linspace(0, 200, 51)
    sol = cj.solve(cj.with_attitude(system), mu, t1=200.0, rtol=1e-5, ts=ts, method=cj.Projected(5))
    rotations = np.asarray(sol.x)[:, :3, :3]
    squares = rotations.conj().swapaxes(1, 2) @ rotations
    assert np.abs(squares - np.eye(len(squares[0]))).max() < 3e-15
    exact = cj.solve(cj.with_attitude(system), mu, t1=ts[1], rtol=1e-10).x[-1]
    assert_close(sol.x[1], exact, 1e-3)


@slow
def test_under_noise_it_stays_on_the_orbit_and_follows_the_path():
    magnet, options = cj.systems.ThermalMagnet(), {"key": jax.random.key(0), "ts": [0.1234, 0.5]}
    states = magnet.sample(8)
    ours, gauss = (
        cj.solve_ensemble(magnet, states, 1e-3, 500, method=method, **options).mu
        for method in (cj.Projected(2), cj.Conservative(4))
    )
    assert_close(ours, gauss, 2e-3)
    assert_close(np.sum(ours**2, axis=-1), np.ones((8, 2)), 2e-15)


def _loss(x, method, **times):
    def energy(t, mu, args):
        return mu**2 @ args[:3] / 2 + args[3] * jnp.cos(t) * mu[0]

    system = cj.LiePoissonSystem(SO3, energy, -1, lambda t, mu, args: -args[4] * mu)
    sol = cj.solve(system, x[:3], args=x[3:8], t0=x[8], ts=x[9:], method=method, **times)
    return jnp.sum(jnp.sin(sol.mu + jnp.arange(3.0)))


@slow
@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_derivatives_are_those_of_the_step_even_when_it_is_coarse(backend):
    def loss(x):
        return _loss(x, cj.Projected(2), dt=0.1, steps=150, backend=backend)

    for controls in [0.0, 0.0], [0.3, 0.05]:
        x = np.array([*MU, 0.5, 1.0, 1.5, *controls, 0.2, 3.33, 14.44])
        gradient = jax.grad(loss)(x)
        assert_close(gradient, central_differences(loss, x, 1e-7), 1e-6)
        assert_close(jax.jacfwd(loss)(x), gradient, 1e-11)


def test_the_gradient_with_a_tolerance():
    def end(mu):
        return jnp.sum(jnp.sin(cj.solve(BODY, mu, t1=80.0, rtol=1e-10, method=METHOD).mu[-1]))

    assert_close(jax.grad(end)(MU), central_differences(end, MU, 1e-4), 1e-6)
    # At an equilibrium the state tells error control nothing, and no normal is independent.
    pole = np.array([0.0, 0.0, 1.0])
    slope = expm(80 * np.asarray(jax.jacfwd(lambda mu: BODY.vector_field(0.0, mu))(pole)))
    assert_close(jax.grad(end)(pole), np.cos(pole) @ slope, 1e-7)


@slow
def test_the_hessian():
    def end(mu):
        return jnp.sum(jnp.sin(cj.solve(BODY, mu, 0.2, 20, method=cj.Projected(5)).mu[-1]))

    assert_close(jax.hessian(end)(MU), central_differences(jax.grad(end), MU), 1e-7)


@slow
def test_float32():
    sol = cj.solve(BODY, np.float32(MU), t1=100.0, method=METHOD)
    assert sol.mu.dtype == np.float32
    assert_close(sol.mu[-1], exact_body(100.0), 1e-4)
    assert abs(sol.mu[-1] @ sol.mu[-1] - 1) < 5e-7


def test_a_step_that_blows_up_is_not_hidden_by_its_projection():
    with pytest.raises(cj.SolverError, match="smaller dt"):
        cj.solve(KIDA, KIDA.example_state, 12.0, 12, save_every=None, method=METHOD)


def test_a_saved_run_resumes_bit_for_bit(tmp_path):
    def run(steps):
        return cj.solve(KIDA, KIDA.example_state, 0.5, steps, save_every=None, method=METHOD)

    cj.save(tmp_path / "run.npz", run(200))
    assert cj.load(tmp_path / "run.npz").method == METHOD
    assert np.array_equal(cj.resume(KIDA, tmp_path / "run.npz", 100).mu, run(300).mu)


def test_only_its_three_orders():
    with pytest.raises(ValueError, match="2, 5 and 8, got 4"):
        cj.Projected(4)
