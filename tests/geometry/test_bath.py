import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import unitary_group

import clebschjax as cj
from tests.support import assert_close, central_differences, dop853, final, usual_and_slow

SO3, SU3, KEY = cj.algebras.so3(), cj.algebras.su(3), jax.random.key(0)
WEIGHTS = np.linspace(0.5, 2.0, 8)
MU = np.array([0.3, -0.5, 0.6, 0.2, 0.1, -0.4, 0.5, 0.9])


def uneven(t, mu, args):
    weights = np.resize(WEIGHTS, len(mu)).astype(mu.dtype)
    return jnp.sum(weights * mu**2) / 2 + mu[2] + 0.5 * mu[0] * mu[-1]


def in_field(t, mu, args):
    return -mu[2]


def ramp(t, args):
    return args["T"] * jnp.maximum(1 - t, 0)


def skewed(algebra):
    """The algebra in the basis change @ E, in which a state is change @ μ."""
    rng, n = np.random.default_rng(1), algebra.dim
    change = np.diag(np.geomspace(0.3, 5, n)) @ (np.eye(n) + 0.3 * rng.normal(size=(n, n)))
    c = np.einsum(
        "ai,bj,ijk,kc->abc", change, change, algebra.structure_constants, np.linalg.inv(change)
    )
    return cj.LieAlgebra(c), change


def noise_fields(system, mu):
    rows = np.asarray(jax.jacobian(system.noise, 1)(0.0, mu, None))
    return system.sign * np.einsum("ijk,k,aj->ai", system.algebra.structure_constants, mu, rows)


@pytest.mark.parametrize("sign", [1, -1])
def test_force_and_noise_are_those_of_the_definition(sign):
    warm = cj.with_bath(cj.LiePoissonSystem(SU3, uneven, sign), 0.3, 0.7)
    fields = sign * np.einsum("iak,k->ai", SU3.structure_constants, MU)
    slopes = fields @ np.asarray(jax.grad(uneven, 1)(0.0, MU, None))
    assert_close(warm.force(0.0, MU), -0.3 * slopes @ fields, 1e-14)
    assert_close(warm.noise(0.0, MU, None), np.sqrt(0.42) * MU, 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algebra",
    [cj.algebras.u(2), cj.algebras.so(4), cj.algebras.direct_sum(SO3, cj.algebras.u(1), SU3)],
    ids=repr,
)
def test_in_any_basis_damping_and_noise_balance_for_an_invariant_metric(algebra):
    own, _ = skewed(algebra)
    whole = cj.algebras.direct_sum(cj.algebras.power(own, 2), SO3)
    warm = cj.with_bath(cj.LiePoissonSystem(whole, uneven, 1), 0.3, 0.7)
    mu = np.random.default_rng(0).normal(size=whole.dim)
    fields, gradient = noise_fields(warm, mu), np.asarray(jax.grad(uneven, 1)(0.0, mu, None))
    assert_close(warm.force(0.0, mu), -(fields @ gradient) @ fields / (2 * 0.7), 1e-12)
    # The sum of the squares of the noises is a Casimir exactly if the metric is invariant.
    square = jax.grad(lambda mu: jnp.sum(warm.noise(0.0, mu, None) ** 2))(mu)
    assert np.abs(whole.coadjoint(square, mu)).max() < 1e-12 * np.abs(square).max()
    assert np.linalg.matrix_rank(fields, 1e-9) == np.linalg.matrix_rank(
        whole.structure_constants @ mu, 1e-9
    )


@usual_and_slow(
    "algebra",
    [cj.algebras.so21(), cj.algebras.se2(), cj.algebras.heisenberg(), cj.algebras.sl(20)],
    [cj.algebras.direct_sum(SO3, cj.algebras.power(cj.algebras.se3(), 2))],
)
def test_an_algebra_that_is_not_compact_is_refused(algebra):
    with pytest.raises(ValueError, match="needs a compact algebra"):
        cj.with_bath(cj.LiePoissonSystem(algebra, in_field, 1), 0.1, 1.0)


def test_bad_arguments_are_refused():
    spin = cj.LiePoissonSystem(SO3, in_field, 1)
    for damping, temperature, error, message in [
        (-0.1, 1.0, ValueError, "damping must be finite, and positive"),
        (0.1, np.nan, ValueError, "temperature must be finite"),
        (0.1, [1.0, 2.0], TypeError, "real number or a function"),
        (None, 1.0, TypeError, "real number or a function"),
        (0.1, lambda t: t, TypeError, r"two arguments \(t, args\)"),
    ]:
        with pytest.raises(error, match=message):
            cj.with_bath(spin, damping, temperature)
    with pytest.raises(TypeError, match="Call the class"):
        cj.with_bath(cj.systems.RigidBody, 0.1, 1.0)
    with pytest.raises(ValueError, match="must return a scalar"):
        cj.with_bath(spin, lambda t, args: jnp.ones(3), 0.0).force(0.0, MU[:3])


@usual_and_slow(
    "method",
    [cj.Isospectral(2)],
    [cj.Coadjoint(4), cj.Projected(2)],
)
def test_a_warm_run_keeps_the_cubic_casimir_too(method):
    warm = cj.with_bath(cj.LiePoissonSystem(SU3, uneven, -1), 0.5, 0.1)
    sol = cj.solve(warm, MU, 0.05, 200, method=method, key=KEY)
    largest = cj.drift(warm, sol).largest
    assert largest["energy"] > 0.1
    assert max(largest[name] for name in SU3.casimirs) < 1e-13


@usual_and_slow("method", [cj.Clebsch(8)], [cj.Conservative(8), cj.Projected(8), cj.RK4()])
def test_a_cold_run_follows_the_force_beside_the_systems_own(method):
    def push(t, mu, args):
        return 0.1 * jnp.cos(t) * mu[::-1]

    system = cj.LiePoissonSystem(SO3, uneven, -1, forcing=push)
    cold = cj.with_bath(system, lambda t, args: 0.3 + 0.1 * t, 0.0)

    def by_hand(t, mu, args):
        slope = jax.grad(uneven, 1)(t, mu, args)
        return push(t, mu, args) + (0.3 + 0.1 * t) * jnp.cross(mu, jnp.cross(mu, slope))

    expected = dop853(cj.LiePoissonSystem(SO3, uneven, -1, by_hand), MU[:3], 2.0)
    assert_close(final(cold, MU[:3], 0.002, 1000, method=method), expected, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("is_skewed", [False, True])
def test_the_mean_energy_on_su3_is_that_of_gibbs(is_skewed):
    algebra, change = skewed(SU3) if is_skewed else (SU3, np.eye(8))
    back, temperature = np.linalg.inv(change), 0.4
    turns = unitary_group.rvs(3, 200_000, random_state=0)
    orbit = SU3.from_matrix(turns @ np.asarray(SU3.to_matrix(MU)) @ turns.conj().swapaxes(1, 2))
    levels = np.asarray(jax.vmap(uneven, (None, 0, None))(0.0, orbit, None))
    expected = np.average(levels, weights=np.exp(-levels / temperature))

    def energy(t, mu, args):
        return uneven(t, jnp.matmul(back, mu), args)

    warm = cj.with_bath(
        cj.LiePoissonSystem(algebra, energy, 1), 0.1 if is_skewed else 0.5, temperature
    )
    starts, method = np.tile(change @ MU, (256, 1)), cj.Projected(2)
    sols = cj.solve_ensemble(
        warm, starts, 0.005, 20_000, method=method, save_every=100, save_fn=energy, key=KEY
    )
    means = np.asarray(sols.values)[:, 40:].mean(axis=1)
    error = means.std() / 16
    assert abs(means.mean() - expected) < 4 * error < 0.05 * (levels.mean() - expected)


@pytest.mark.slow
def test_a_ferromagnet_has_the_temperature_for_each_spin_above_its_least_energy():
    film, temperature = cj.systems.SpinLattice(shape=(16, 16)), 0.02
    warm = cj.with_bath(film, 0.5, temperature)
    options = {"save_every": 20, "save_fn": film.energy, "key": KEY, "backend": "xla"}
    sol = cj.solve(
        warm, np.tile([0.0, 0, 1], 256), 0.02, 8000, method=cj.Conservative(2), **options
    )
    # One spin's worth of the modes turns the whole film, which costs nothing.
    excess = (np.asarray(sol.values)[50:].mean() + 512) / 255
    assert excess == pytest.approx(temperature, rel=0.02)


@pytest.mark.slow
def test_a_schedule_that_reaches_zero_has_a_gradient_and_shares_a_models_args():
    cooling = cj.with_bath(cj.systems.RigidBody(), lambda t, args: args["damping"], ramp)

    def end(values, **more):
        args = {"T": values[0], "damping": values[1], "inertia": values[2:]} | more
        return cj.solve(cooling, MU[:3], 0.05, 40, args=args, key=KEY).mu[-1, 0]

    values = np.array([0.3, 0.2, 1.0, 2.0, 3.0])
    assert_close(jax.grad(end)(values), central_differences(end, values, 1e-3), 1e-7)
    assert np.isfinite(jax.grad(end)(values * [0, 1, 1, 1, 1])).all()
    with pytest.raises(ValueError, match="inertai"):
        end(values, inertai=1.0)
    with pytest.raises(cj.SolverError):
        end(values * [-1, 1, 1, 1, 1])


@pytest.mark.slow
def test_at_zero_temperature_a_run_settles_at_a_stable_minimum():
    cold = cj.with_bath(cj.systems.RigidBody(), 0.5, 0)
    sol = cj.solve(cold, MU[:3], t1=1e4, key=KEY)
    least = cj.equilibrium(cj.systems.RigidBody(), MU[:3], minimize=True)
    assert_close(np.abs(sol.mu[-1]), np.abs(least.mu), 1e-9)
    assert cj.equilibrium(cold, sol.mu[-1]).eigenvalues.real.min() < -0.01


def test_a_bath_adds_to_the_noise_and_damping_that_a_model_has():
    magnet = cj.systems.ThermalMagnet(damping=0.1, temperature=0.5)
    twice = cj.with_bath(cj.with_bath(magnet, 0.2, 1.0), 0.1, 0.0)
    assert_close(twice.force(0.0, MU[:3]), 4 * magnet.force(0.0, MU[:3]), 1e-14)
    assert_close(twice.noise(0.0, MU[:3], None), np.kron(np.sqrt([0.1, 0.4]), MU[:3]), 1e-15)
    assert twice.labels == magnet.labels
    assert pickle.loads(pickle.dumps(twice)) == twice != cj.with_bath(magnet, 0.2, 1.0)


@pytest.mark.slow
def test_coupled_systems_and_attitudes_keep_their_states():
    body, options = cj.systems.RigidBody(), {"dt": 0.05, "steps": 40, "key": KEY}
    alone = cj.solve(cj.with_bath(body, 0.2, 0.1), MU[:3], **options)
    turning = cj.solve(cj.with_bath(cj.with_attitude(body), 0.2, 0.1), MU[:3], **options)
    assert_close(turning.mu, alone.mu, 1e-13)
    assert_close(turning.x[-1] @ turning.x[-1].T, np.eye(3), 1e-13)

    craft = cj.systems.Spacecraft()
    cold = cj.with_bath(craft, 0.0, 0.0)
    sol, expected = (cj.solve(x, craft.example_state, 0.05, 40) for x in (cold, craft))
    assert_close(sol.x["attitude"], expected.x["attitude"], 1e-13)


@pytest.mark.slow
def test_a_float32_run_resumes():
    warm = cj.with_bath(cj.systems.SpinChain(spins=4), 0.2, lambda t, args: 1 / (1 + t))
    start = warm.example_state.astype(np.float32)
    whole, half = (cj.solve(warm, start, 0.05, steps, key=KEY) for steps in (40, 20))
    assert whole.mu.dtype == np.float32
    assert_close(cj.resume(warm, half, 20).mu[-1], whole.mu[-1], 1e-5)
