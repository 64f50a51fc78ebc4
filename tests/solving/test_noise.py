"""Noise on coadjoint orbits: its laws, its orders, and what a path depends on."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.solving.request import member_seeds
from clebschjax.stepping.noise import Noise
from tests.support import assert_close, central_differences, fitted_order

MAGNET, KEY, METHOD = cj.systems.ThermalMagnet(), jax.random.key(1), cj.Conservative(2)
UP = np.tile([0.0, 0.0, 1.0], (8192, 1))


def spins(states, dt, steps, *, field=1.0, anisotropy=0.0, damping=0.5, diffusion=0.25, **options):
    """A run of the magnet, whose noise is k = √(2D)·μ."""
    args = {"field": jnp.array([0, 0, field]), "anisotropy": anisotropy, "damping": damping}
    args["temperature"] = diffusion / damping
    options = {"method": METHOD, "save_every": None, "key": KEY} | options
    return cj.solve_ensemble(MAGNET, states, dt, steps, args=args, **options)


def assert_mean(samples, expected):
    """Within four standard errors."""
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(len(samples))


def increments(members, dt, steps, channels):
    """The ΔW of a run with KEY, of shape (members, steps, channels)."""

    def of_step(seed, n):
        return dt * Noise(seed, jnp.array(dt), jnp.int32(0)).white(n, channels, np.dtype(float))

    of_member = jax.vmap(of_step, (None, 0))
    numbers = jnp.arange(steps, dtype=jnp.int32)
    return np.asarray(jax.vmap(of_member, (0, None))(member_seeds(KEY, members), numbers))


def test_the_mean_decays_as_on_a_sphere():
    mu = np.asarray(spins(UP, 0.01, 150, field=0.0).mu[:, -1])
    assert_mean(mu[:, 2], np.exp(-2 * 0.25 * 1.5))
    assert_mean(mu[:, 0], 0)
    assert np.abs(np.linalg.norm(mu, axis=1) - 1).max() < 1e-14


def test_damping_leads_to_langevins_magnetization():
    mu = np.asarray(spins(UP, 0.02, 600).mu[:, -1])
    assert_mean(mu[:, 2], 1 / np.tanh(2) - 1 / 2)
    assert np.abs(np.linalg.norm(mu, axis=1) - 1).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("method", [cj.Clebsch(4), cj.Isospectral(2), cj.Coadjoint(2)], ids=repr)
def test_every_orbit_method_reaches_boltzmanns_law_with_anisotropy(method):
    mu = np.asarray(spins(UP[:2048], 0.025, 400, field=0.3, anisotropy=-1.0, method=method).mu)
    z, weights = np.polynomial.legendre.leggauss(40)
    weights *= np.exp((0.3 * z - z**2) / 0.5)
    for power in 1, 2:
        assert_mean(mu[:, -1, 2] ** power, np.average(z**power, weights=weights))
    assert np.abs(np.linalg.norm(mu, axis=-1) - 1).max() < 1e-14


@pytest.mark.slow
def test_rk4_follows_the_same_path():
    gauss, rk4 = (spins(UP[:2], 1e-3, 100, method=m).mu for m in (cj.Conservative(4), cj.RK4()))
    assert_close(rk4, gauss, 1e-6)


@pytest.mark.slow
def test_the_weak_order_is_one():
    states = np.tile(UP, (128, 1))

    def error(steps):
        return abs(spins(states, 2 / steps, steps, field=0.0).mu[:, -1, 2].mean() - np.exp(-1))

    # A million members keep the sampling error well below the least of these errors.
    assert fitted_order(error, [8, 16, 32]) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "order"), [(1, 1.0), (3, 0.5)])
def test_the_strong_order_against_rotations_on_a_refined_path(channels, order):
    members, fine, rng = 256, 1024, np.random.default_rng(0)
    system = cj.LiePoissonSystem(
        MAGNET.algebra, lambda t, mu, args: mu[2], +1, noise=lambda t, mu, args: mu[:channels]
    )

    def error(steps):
        """Brownian bridges refine the run's own path, along which Rodrigues's formula turns μ."""
        bridges = rng.normal(0, fine**-0.5, (members, steps, fine // steps, channels))
        coarse = increments(members, 1 / steps, steps, channels)[:, :, None]
        bridges += coarse * steps / fine - bridges.mean(axis=2, keepdims=True)
        turns = np.zeros((fine, members, 3)) + np.array([0, 0, 1 / fine])
        turns[..., :channels] += bridges.reshape(members, fine, channels).swapaxes(0, 1)
        mu = UP[:members]
        for turn, angle in zip(turns, np.linalg.norm(turns, axis=-1, keepdims=True), strict=True):
            across = np.cross(turn / angle, mu)
            mu = mu + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(turn / angle, across)
        sol = cj.solve_ensemble(system, UP[:members], 1 / steps, steps, key=KEY, save_every=None)
        return np.linalg.norm(sol.mu[:, -1] - mu, axis=1).mean()

    assert fitted_order(error, [4, 16, 64]) == pytest.approx(order, abs=0.1)


def test_a_path_depends_on_the_key_and_the_member_alone():
    whole = spins(UP, 0.02, 50).mu
    assert_close(spins(UP[:5], 0.02, 50).mu, whole[:5], 1e-13)
    assert len(np.unique(whole[:, -1, 0])) == len(UP)
    assert not np.isclose(spins(UP[:5], 0.02, 50, key=jax.random.key(2)).mu, whole[:5])[:, 1].any()


@pytest.mark.slow
def test_a_path_is_the_same_on_both_back_ends_alone_and_after_resuming(tmp_path):
    def run(steps, **options):
        return cj.solve_ensemble(MAGNET, UP[:3], 0.02, steps, key=KEY, method=METHOD, **options)

    whole = run(300, backend="kernel")
    assert_close(run(300, backend="xla").mu, whole.mu, 1e-12)
    assert_close(cj.solve(MAGNET, UP[0], 0.02, 300, key=KEY, method=METHOD).mu, whole.mu[0], 1e-12)
    cj.save(tmp_path / "run.npz", run(170))
    np.testing.assert_array_equal(cj.resume(MAGNET, tmp_path / "run.npz", 130).mu, whole.mu)


@pytest.mark.slow
def test_the_gradient_by_the_strength_follows_the_path():
    def height(p):
        return spins(UP[:4], 0.02, 200, damping=p[0], diffusion=p[1]).mu[:, -1, 2].sum()

    point = np.array([0.5, 0.25])
    np.testing.assert_allclose(jax.grad(height)(point), central_differences(height, point), 1e-7)


def test_noise_needs_a_key_and_a_fixed_step():
    with pytest.raises(ValueError, match="needs a key"):
        cj.solve(MAGNET, UP[0], 0.1, 1)
    with pytest.raises(ValueError, match="error control"):
        cj.solve(MAGNET, UP[0], t1=1.0, key=KEY)


def test_chained_runs_follow_the_path_of_an_unbroken_one():
    mu = UP
    for k in range(10):
        mu = spins(mu, 0.01, 10, field=0.0, t0=0.1 * k).mu[:, -1]
    assert_close(mu, spins(UP, 0.01, 100, field=0.0).mu[:, -1], 1e-13)
    assert_mean(np.asarray(mu[:, 2]), np.exp(-0.5))


@pytest.mark.slow
@pytest.mark.parametrize("method", [METHOD, cj.Projected(5)], ids=repr)
def test_a_part_of_a_step_gets_its_share_of_the_variance(method):
    """The angle about the third axis is W(t) itself, times the gate."""
    gate = cj.piecewise_constant([1, 0, 1], times=[0, 1.1e-3, 2.23e-3, 4e-3])
    system = cj.LiePoissonSystem(
        MAGNET.algebra, lambda t, mu, _: 0 * mu[0], 1, noise=lambda t, mu, _: gate(t) * mu[2:]
    )
    ts, states = np.array([0.1, 0.7, 1.0, 2.0, 2.5]) / 1000, np.roll(UP, 1, axis=1)
    mu = cj.solve_ensemble(system, states, 1e-3, 3, ts=ts, key=KEY, method=method).mu
    rises = np.diff(np.arctan2(mu[..., 1], mu[..., 0]), axis=1, prepend=0)
    for rise, duration in zip(rises.T, [0.1, 0.6, 0.3, 0.1, 0.27], strict=True):
        assert_mean(rise**2, duration / 1000)
    assert_mean(rises[:, 0] * rises[:, 1], 0)
    whole = increments(len(UP), 1e-3, 1, 1)[:, 0, 0]
    assert_close(np.abs(rises[:, :3].sum(axis=1)), np.abs(whole), 2e-3)


def test_a_run_of_format_version_2_resumes_on_the_path_that_it_had():
    """It starts at t0 = 0.7, and has a jump within a step of what is resumed."""
    path, options = Path(__file__).with_name("version_2_with_noise.npz"), {"jumps": [0.855]}
    end = cj.resume(MAGNET, path, 10, **options).mu[-1]
    # This is where the release that wrote the file gets to.
    assert_close(end, [0.052546723192133944, 0.6758965853882084, 0.7351208388709503], 1e-14)
