import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from tests.stability.cases import SO3, body, distance
from tests.support import BODY, KIDA, TOP, assert_close

INERTIA = body(2, 1, 2 / 3)


def upright(spin):
    return np.array([0, 0, spin, 0, 0, 0, 0, 0, 1.0])


@pytest.mark.parametrize("size", [1, 1e6, 1e-6])
@pytest.mark.parametrize(
    ("axis", "rate", "verdict", "words"),
    [
        (0, 0.5j * 2**0.5, "stable", "minimum"),
        (1, 0.5, "unstable", "grows"),
        (2, 0.5j * 2**0.5, "stable", "maximum"),
    ],
)
def test_the_axes_of_a_rigid_body(axis, rate, verdict, words, size):
    guess = np.eye(3)[axis] + 0.1
    point = cj.equilibrium(SO3, size * guess / np.linalg.norm(guess), INERTIA)
    assert_close(point.mu, size * np.eye(3)[axis], 1e-13)
    assert distance(point.eigenvalues / size, [rate, 0, -rate]) < 1e-12
    assert (point.verdict, bool(point.success), int(point.status)) == (verdict, True, 0)
    assert str(point).startswith(f"Equilibrium: {verdict}\n") and words in str(point)
    assert pickle.loads(pickle.dumps(point)).verdict == verdict


def test_a_guess_halfway_between_two_equilibria_finds_one():
    point = cj.equilibrium(SO3, [0.5**0.5, 0.5**0.5, 0], INERTIA)
    assert_close(np.sort(np.abs(point.mu)), [0, 0, 1], 1e-13)


@pytest.mark.parametrize("angle", np.linspace(0, 6, 13))
def test_rounding_makes_no_point_of_a_circle_unstable_or_stable(angle):
    """The eigenvalue zero is defective there. The body's axes are turned, so that sums round."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    args = axes @ body(2, 2, 1)[0] @ axes.T, np.zeros(3)
    point = cj.equilibrium(SO3, axes @ [0.96 * np.cos(angle), 0.96 * np.sin(angle), 0.28], args)
    assert point.verdict == "neutral" and np.abs(point.eigenvalues).max() < 1e-10
    assert_close(axes.T @ point.mu, [np.cos(angle), np.sin(angle), 0], 0.02)
    assert abs(axes[:, 2] @ point.mu) < 1e-13 and abs(point.mu @ point.mu - 1) < 1e-13


def test_a_slow_growth_is_still_seen():
    point = cj.equilibrium(SO3, [0, 1, 0], (np.diag([1 - 1e-10, 1, 2]), np.zeros(3)))
    assert point.verdict == "unstable"
    assert float(point.eigenvalues[0].real) == pytest.approx(1e-5, rel=1e-5)


def test_an_orbit_of_one_point_proves_nothing():
    point = cj.equilibrium(SO3, [0, 0, 0], (np.eye(3), np.array([0, 0, 2.0])))
    assert point.verdict == "neutral" and distance(point.eigenvalues, [2j, 0, -2j]) < 1e-14


@pytest.mark.parametrize(
    ("share", "verdict"), [(-0.1, "unstable"), (0.9, "stable"), (1.1, "unstable")]
)
def test_the_upright_top_on_its_singular_orbit(share, verdict):
    """Tilts obey λ² − iaλ − b = 0 in space, and are seen from a frame that spins at Ω₃."""
    values, rho, spin = TOP.parameters, share * TOP.stable_range[1], 0.024
    ml, omega = values["top_mass"] * values["length"], spin / values["axial_inertia"]
    compliance = rho / (values["transverse_inertia"] * rho - ml**2)
    tilts = (
        np.roots([1, -1j * compliance * spin, -compliance * ml * values["gravity"]]) - 1j * omega
    )
    guess = np.array([0.01, 0, spin / 0.96, 0, 0, 0, 0, 0.28, 0.96])
    point = cj.equilibrium(TOP, guess if verdict == "stable" else upright(spin), {"rho": rho})
    assert_close(point.mu, upright(spin), 1e-13)
    expected = [*tilts, *tilts.conj(), 1j * omega, -1j * omega, 0, 0, 0]
    assert distance(point.eigenvalues, expected) < 1e-10 and point.verdict == verdict


def test_a_failure_raises_or_is_nan():
    args = np.full((3, 3), np.nan), np.zeros(3)
    with pytest.raises(cj.SolverError, match="not finite") as error:
        cj.equilibrium(SO3, [1, 0, 0], args)
    for point in error.value.solution, cj.equilibrium(SO3, [1, 0, 0], args, throw=False):
        assert not point.success and point.status == cj.Status.NOT_FINITE
        assert np.isnan(point.mu).all() and np.isnan(point.eigenvalues).all()
        assert point.verdict == "failed"


SEARCHES = [
    cj.equilibrium,
    cj.equilibria,
    lambda system, mu0: cj.periodic_orbit(system, mu0, 1.0),
    lambda system, mu0: cj.follow(system, lambda s: (mu0, None), (0, 1)),
]


@pytest.mark.parametrize("search", SEARCHES)
def test_time_and_noise_are_refused(search):
    driven = cj.LiePoissonSystem(BODY.algebra, lambda t, mu, args: jnp.sin(t) * mu[0], 1)
    noisy = cj.LiePoissonSystem(BODY.algebra, BODY.hamiltonian, 1, noise=lambda t, mu, args: mu)
    for system, mu0, message in [
        (driven, [1, 0, 0], "reads the time"),
        (noisy, [1, 0, 0], "has noise"),
        (BODY, [1, 0], r"shape \(3,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            search(system, mu0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cj.equilibrium(BODY, [1, 0, 0], minimize="yes"), "True or False"),
        (lambda: cj.equilibrium(BODY, [1, 0, 0], x0=1.0), "no states beside"),
        (lambda: cj.equilibrium(cj.systems.SpinLattice(shape=400), np.ones(1200)), "minimize=True"),
        (lambda: cj.equilibria(BODY, [1, 0, 0], starts=0), "at least 1"),
        (lambda: jax.jit(lambda mu: cj.equilibria(BODY, mu))(np.ones(3)), "under jit"),
        (lambda: cj.periodic_orbit(BODY, [1, 0, 0], -1.0), "positive"),
        (lambda: cj.follow(KIDA, lambda s: np.ones(3), (0, 1)), "a pair"),
        (lambda: cj.follow(KIDA, lambda s: (np.ones(3), None), (1, 1)), "two different"),
        (lambda: cj.follow(KIDA, np.ones(3), (0, 1)), "function of s"),
    ],
)
def test_bad_arguments_say_what_to_do(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_branch_changes_where_two_moments_of_inertia_cross():
    branch = cj.follow(SO3, lambda s: ([0, s, 0], body(2, s, 2 / 3)), span=(3, 0.5))
    assert [(x.kind, x.before, x.after) for x in branch.changes] == [
        ("stability", "stable", "unstable"),
        ("stability", "unstable", "stable"),
    ]
    assert_close([x.s for x in branch.changes], [2, 2 / 3], 1e-10)
    assert_close(branch.mu, np.outer(branch.s, [0, 1, 0]), 1e-13)
    assert (branch.s[0], branch.s[-1], branch.success) == (3, 0.5, True)
    assert ((branch.verdict == "unstable") == ((branch.s < 2) & (branch.s > 2 / 3))).all()

    lines = {line.get_label(): line for line in cj.plotting.branch(branch).lines}
    assert_close(lines["unstable"].get_xydata()[[0, -1]], [[2, 2], [2 / 3, 2 / 3]], 1e-10)
    assert lines["unstable"].get_linestyle() != lines["stable"].get_linestyle()


def test_a_magnet_in_a_slanted_field_folds_on_the_astroid():
    """Stoner and Wohlfarth: with h = −μ₃²/2 − B·μ, a minimum ends where B₁^⅔ + B₃^⅔ = 1."""

    def family(s):
        return [0, 0, 1], (np.diag([0, 0, -1.0]), np.array([-0.3, 0, s]))

    branch = cj.follow(SO3, family, span=(-1, 1))
    fold = (1 - 0.3 ** (2 / 3)) ** 1.5
    assert [(x.kind, x.after) for x in branch.changes] == [("fold", "unstable"), ("fold", "stable")]
    assert_close([x.s for x in branch.changes], [fold, -fold], 1e-12)
    assert_close(branch.changes[0].mu[0], 0.3 ** (1 / 3), 1e-7)
    assert branch.s[-1] == 1 and "fold at s = 0.40996" in str(branch)


def test_a_branch_that_is_lost_keeps_its_points():
    def family(s):
        return [1, 0, 0], (np.eye(3) * [1, 2, 3 if s < 0.5 else np.nan], np.zeros(3))

    with pytest.raises(cj.SolverError, match="no step converges") as error:
        cj.follow(SO3, family, span=(0, 1))
    assert not error.value.solution.success and 0.499 < error.value.solution.s[-1] <= 0.5
    nothing = cj.follow(SO3, family, span=(1, 0), throw=False)
    assert not nothing.success and nothing.mu.shape == (0, 3)


def test_a_spectrum_is_drawn_in_the_complex_plane():
    ax = cj.plotting.spectrum(cj.equilibrium(SO3, [0, 1, 0], INERTIA), c="black")
    assert_close(ax.lines[0].get_xydata(), [[0.5, 0], [0, 0], [-0.5, 0]], 1e-14)
    with pytest.raises(TypeError, match="periodic_orbit"):
        cj.plotting.spectrum(np.ones(3))
    with pytest.raises(ValueError, match="dimension 3"):
        cj.plotting.phase_portrait(TOP, TOP.example_state)


@pytest.mark.slow
def test_derivatives_by_args_and_by_the_orbit_under_vmap():
    """About the middle axis μ = |μ₀| e₂ and λ² = |μ₀|² (a₃ − a₂)(a₂ − a₁). One member fails."""

    def exact(mu0, a):
        return jnp.linalg.norm(mu0) * (1 + jnp.sqrt((a[2] - a[1]) * (a[1] - a[0])))

    def found(mu0, a):
        point = cj.equilibrium(SO3, mu0, (jnp.diag(a), jnp.zeros(3)))
        return point.mu[1] + point.eigenvalues[0].real

    def total(function, mu0s, a):
        return jnp.nansum(jax.vmap(function, (0, None))(mu0s, a))

    mu0s, a = np.array([[0.1, 2, 0.3], [0.1, 1, -0.1], [np.nan, 0, 0]]), np.array([0.5, 1, 1.7])
    by_start, by_args = jax.jit(jax.grad(total, (1, 2)), static_argnums=0)(found, mu0s, a)
    expected = jax.grad(total, (1, 2))(exact, mu0s[:2], a)
    assert_close(by_start[:2], expected[0], 1e-12)
    assert_close(by_args, expected[1], 1e-12)
