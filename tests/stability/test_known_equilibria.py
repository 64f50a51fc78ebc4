"""Published values in a skewed basis and in large units, and verdicts against long runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import clebschjax as cj
from tests.stability.cases import SO3, body, disguised, distance, quadratic
from tests.support import KIDA, TOP, assert_close, assert_succeeds, start_python

pytestmark = pytest.mark.slow
SE3 = cj.LiePoissonSystem(cj.algebras.se3(), quadratic, sign=-1)
SU3 = cj.LiePoissonSystem(cj.algebras.su(3), quadratic, sign=1)


def test_a_rigid_body_has_six_equilibria_and_a_symmetric_one_a_circle():
    system, change = disguised(SO3)
    points = cj.equilibria(system, change @ [0.6, 0, 0.8], body(2, 1, 2 / 3))
    states = np.array([np.linalg.solve(change, point.mu) for point in points])
    assert_close(np.abs(states), np.repeat(np.eye(3), 2, axis=0), 1e-12)
    assert np.abs(states.sum(axis=0)).max() < 1e-12
    assert [x.verdict for x in points] == ["stable"] * 2 + ["unstable"] * 2 + ["stable"] * 2
    assert distance(points[2].eigenvalues, [0.5, 0, -0.5]) < 1e-10

    points = cj.equilibria(system, change @ [0.6, 0, 0.8], body(2, 2, 1))
    assert [point.verdict for point in points] == ["neutral", "stable", "stable"]


def test_the_sleeping_top_wakes_at_its_threshold():
    system, change = disguised(SE3)
    args = np.diag([1 / 2, 1 / 2, 1, 0, 0, 0]), 1.5 * np.eye(6)[5]
    branch = cj.follow(system, lambda s: (change @ [0, 0, s, 0, 0, 1], args), span=(5, 1))
    (wakes,) = branch.changes
    assert (wakes.before, wakes.after) == ("neutral", "unstable")
    assert abs(wakes.s - (4 * 1.5 * 2) ** 0.5) < 1e-9


def test_the_control_holds_the_top_between_two_singular_gains():
    system, change = disguised(TOP)
    branch = cj.follow(system, lambda rho: (change[:, 8], {"rho": rho}), span=(-0.05, 0.2))
    assert [change.after for change in branch.changes] == ["stable", "unstable"]
    assert np.abs(np.subtract([x.s for x in branch.changes], [0, 0.11325125])).max() < 1e-7


def test_the_steady_kida_vortices_of_moore_and_saffman():
    system, change = disguised(KIDA)

    def family(strain):
        return change @ [0, 0, -np.pi / 8], {"epsilon": strain, "omega": 0.0}

    branch = cj.follow(system, family, span=(0.05, 0.4))
    states = np.linalg.solve(change, np.vstack([branch.mu, branch.changes[0].mu]).T).T
    *ratios, at_fold = 1 / np.asarray(KIDA.to_shape(states)[0])
    assert_close(branch.s, [2 * x * (x - 1) / ((x + 1) * (x**2 + 1)) for x in ratios], 1e-10)
    (fold,) = branch.changes
    assert (fold.kind, fold.before, fold.after) == ("fold", "stable", "unstable")
    assert abs(fold.s - 0.30028310600) < 1e-10 and abs(at_fold - 2.890054) < 1e-6
    assert branch.s[-1] == 0.05 and ratios[-1] > 30
    with pytest.raises(cj.SolverError, match="did not converge"):
        cj.equilibrium(system, *family(0.3003))


def farthest(system, args, point, time, rng):
    """How far a run by SciPy gets from an equilibrium, from 1e-5 away on its orbit, up to 1e-2."""
    c, (matrix, vector), mu = system.algebra.structure_constants, args, np.asarray(point)
    start = expm(np.tensordot(1e-5 * rng.normal(size=len(c)), c, 1)) @ mu

    def leaves(t, y):
        return np.linalg.norm(y - mu) - 1e-2

    def field(t, y):
        return system.sign * (c @ y) @ (matrix @ y + vector)

    leaves.terminal = True
    run = solve_ivp(field, (0, time), start, "DOP853", rtol=1e-8, atol=1e-10, events=leaves)
    return np.linalg.norm(run.y.T - mu, axis=1).max()


@pytest.mark.parametrize(("plain", "is_skewed"), [(SO3, True), (SE3, True), (SU3, False)])
def test_verdicts_agree_with_long_runs(plain, is_skewed):
    n, verdicts = plain.algebra.dim, set()
    system, change = disguised(plain) if is_skewed else (plain, np.eye(n))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        matrix, mu0s = rng.normal(size=(n, n)), rng.normal(size=(6, n))
        # Minima are rare, so one Hamiltonian gets a well about the first guess.
        well = 8 * (seed == 0)
        args = (matrix + matrix.T) / 2 + well * np.eye(n), rng.normal(size=n) / 2 - well * mu0s[0]
        if plain is SO3:
            points = cj.equilibria(system, change @ mu0s[0], args)
        else:
            points = [cj.equilibrium(system, change @ mu0, args, throw=False) for mu0 in mu0s]
        for point in filter(lambda point: point.success, points):
            grows, mu = point.verdict == "unstable", np.linalg.solve(change, point.mu)
            time = 15 / float(point.eigenvalues[0].real) if grows else 40
            assert (farthest(plain, args, mu, time, rng) > 5e-3) == grows
            verdicts.add(point.verdict)
    assert verdicts >= {"stable", "unstable"} | (set() if plain is SO3 else {"neutral"})


def test_a_ferromagnets_ground_state_has_its_spin_waves():
    film = cj.systems.SpinLattice(shape=(3, 4))
    waves = np.add.outer(*(2 - 2 * np.cos(2 * np.pi * np.arange(n) / n) for n in (3, 4))).ravel()
    down = np.tile([0, 0, -1.0], 12)
    # The second start is a maximum, and without a field a rotation of all spins costs nothing.
    for start, field, verdict in [
        (film.example_state, 0.3, "stable"),
        (down, 0.3, "stable"),
        (film.example_state, 0.0, "neutral"),
    ]:
        args = {"field": np.array([0, 0, field])}
        point = cj.equilibrium(film, start, args, minimize=True)
        expected = np.outer([1j, 0, -1j], waves + field).ravel()
        assert distance(point.eigenvalues, expected) < 1e-10 and point.verdict == verdict
        assert_close(film.energy(0, point.mu, args), -24 - 12 * field, 1e-13)


def test_a_ground_state_too_large_for_matrices_has_derivatives():
    """Each spin keeps its length and lies along the field."""
    film = cj.systems.SpinLattice(shape=(19, 19))

    def found(start, field):
        return cj.equilibrium(film, start, {"field": field}, minimize=True).mu[:3]

    def exact(start, field):
        return jnp.linalg.norm(start[:3]) * field / jnp.linalg.norm(field)

    point = film.example_state, np.array([0.1, 0.2, 0.4])
    for ours, expected in zip(
        *(jax.jacrev(f, (0, 1))(*point) for f in (found, exact)), strict=True
    ):
        assert_close(ours, expected, 1e-8)


LARGE_LATTICE = """
import jax, numpy as np, pytest, clebschjax as cj
from benchmarks.machine import peak_gigabytes
jax.config.update("jax_enable_x64", True)
film = cj.systems.SpinLattice(shape=(100, 100), anisotropy=0.1)
point = cj.equilibrium(film, film.example_state, minimize=True)
assert np.abs(film.to_spins(point.mu) - np.array([[[0, 0, 1]]])).max() < 1e-11
assert not peak_gigabytes() > 1
with pytest.raises(ValueError, match="limited to 1024"):
    point.eigenvalues
"""


def test_the_ground_state_of_ten_thousand_spins_takes_under_a_gigabyte():
    assert_succeeds(start_python(LARGE_LATTICE))
