"""The claims of docs/methods.md: which method runs where, and what it keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import clebschjax as cj
from clebschjax import algebras as g
from tests.algebra.bases import random_change, rebased, so3_r9
from tests.support import BODY, assert_close, dop853, exact_body, final, fitted_order

# R acting on a plane with irrational rates. Its Casimir is no polynomial.
BIANCHI = cj.LieAlgebra.from_matrices(
    [np.diag([1, np.sqrt(2), 0]), np.outer([1, 0, 0], [0, 0, 1]), np.outer([0, 1, 0], [0, 0, 1])],
    casimirs={"ratio": lambda mu: jnp.abs(mu[1]) ** np.sqrt(2) / mu[2]},
)


def skewed(algebra):
    change = random_change(algebra.dim, 3)
    casimirs = {
        name: lambda mu, f=f: f(np.linalg.inv(change) @ mu) for name, f in algebra.casimirs.items()
    }
    return cj.LieAlgebra(rebased(algebra, change).structure_constants, casimirs=casimirs)


CHOICES = {
    "so3": (g.so3(), cj.Clebsch),
    "so21": (g.so21(), cj.Clebsch),
    "se2": (g.se2(), cj.Clebsch),
    "se3": (g.se3(), cj.Clebsch),
    "se3_r3": (g.se3_r3(), cj.Clebsch),
    "so31": (g.so(3, 1), cj.Clebsch),
    "so3^12": (g.power(g.so3(), 12), cj.Clebsch),
    "so3+se2": (g.direct_sum(g.so3(), g.se2()), cj.Clebsch),
    "skewed se3": (skewed(g.se3()), cj.Clebsch),
    "so5": (g.so(5), cj.Isospectral),
    "so32": (g.so(3, 2), cj.Isospectral),
    "su3": (g.su(3), cj.Isospectral),
    "su6": (g.su(6), cj.Isospectral),
    "u2": (g.u(2), cj.Isospectral),
    "sl3": (g.sl(3), cj.Isospectral),
    "gl2": (g.gl(2), cj.Isospectral),
    "sp4": (g.sp(4), cj.Isospectral),
    "su3^2": (g.power(g.su(3), 2), cj.Isospectral),
    "heisenberg": (g.heisenberg(), cj.Coadjoint),
    "se3_r4": (g.se3_r4(), cj.Coadjoint),
    "bianchi": (BIANCHI, cj.Coadjoint),
    "so3_r9": (so3_r9(), cj.Coadjoint),
    "skewed su3": (skewed(g.su(3)), cj.Coadjoint),
}
SLOW = "se2", "so3^12", "so3+se2", "skewed se3", "so5", "so32", "su6", "u2", "sl3", "gl2", "sp4"
SLOW += "heisenberg", "se3_r4", "bianchi", "skewed su3"


@pytest.mark.parametrize(("algebra", "method"), CHOICES.values(), ids=CHOICES)
def test_auto_chooses_from_the_algebra_in_any_basis(algebra, method):
    assert cj.Auto(6).resolve(algebra) == method(6)
    if algebra.dim <= 12:
        constants_alone = rebased(algebra, random_change(algebra.dim, 30, seed=1) * 1e3)
        expected = cj.Clebsch if method is cj.Clebsch else cj.Coadjoint
        assert cj.Auto().resolve(constants_alone) == expected()


@pytest.mark.parametrize(
    "name", ["su3", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_the_default_method_is_exact_poisson_of_full_order_and_differentiable(name):
    algebra, rng = CHOICES[name][0], np.random.default_rng(0)
    n, c = algebra.dim, algebra.structure_constants
    weights = rng.uniform(0.5, 1.5, n)
    mu, direction = rng.normal(size=(2, n)) / np.sqrt(2 * n)
    # About zero, the state of the solvable algebra would decay until it underflows.
    centre = 1.5 * mu if algebra is BIANCHI else 0

    def energy(t, mu, args):
        """It bounds the state, whatever the algebra."""
        return (mu - centre) ** 2 @ weights + mu[0] ** 4

    system = cj.LiePoissonSystem(algebra, energy, +1)

    def run(mus, dt, steps):
        """All that follows uses this one program and its adjoint."""
        return jax.vjp(
            lambda mus: cj.solve_ensemble(system, mus, dt, steps, save_every=None).mu[:, -1],
            jnp.broadcast_to(mus, (n, n)),
        )

    end, pull_back = run(mu, 0.2, 5)
    (jacobian,) = pull_back(jnp.eye(n))
    assert_close(jacobian @ (c @ mu) @ jacobian.T, c @ end[0], 1e-12)
    above, below = (run(mu + h * direction, 0.2, 5)[0][0] for h in (1e-6, -1e-6))
    assert_close(jacobian @ direction, (above - below) / 2e-6, 1e-8)

    exact = dop853(system, mu, 2.0)
    order = fitted_order(lambda k: np.abs(run(mu, 2 / k, k)[0][0] - exact).max(), [20, 40, 80])
    assert order == pytest.approx(4, abs=0.2)

    end = mu
    for _ in range(10):
        end = run(end, 0.1, 1000)[0]
    casimirs = algebra.casimirs.values() or cj.find_casimirs(algebra, 2)
    for casimir in casimirs:
        assert np.abs(casimir(end[0]) - casimir(mu)).max() < 1e-11
    assert len(casimirs) > 0


@pytest.mark.parametrize(
    "method",
    [
        cj.Coadjoint(8),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (cj.Coadjoint(2), cj.Coadjoint(6), cj.Isospectral(2), cj.Isospectral(8))
        ),
    ],
    ids=repr,
)
def test_the_other_orders(method):
    def error(steps):
        sol = cj.solve(BODY, BODY.example_state, 10 / steps, steps, method=method)
        assert sol.method == method
        assert np.abs(np.sum(sol.mu**2, axis=1) - 1).max() < 1e-14
        return np.abs(sol.mu - exact_body(sol.ts)).max()

    counts = [12, 18, 27] if method.order > 2 else [50, 100, 200]
    assert fitted_order(error, counts) == pytest.approx(method.order, rel=0.08)
    there = final(BODY, BODY.example_state, 0.5, 20, method=method)
    assert_close(final(BODY, there, -0.5, 20, method=method), BODY.example_state, 1e-13)


def test_a_step_beyond_the_chart_fails_and_does_not_leave_the_orbit():
    with pytest.raises(cj.SolverError, match="smaller dt"):
        cj.solve(BODY, BODY.example_state, 50.0, 3, method=cj.Coadjoint(8))


def test_a_method_that_cannot_run_names_the_one_to_use():
    def solve(algebra, method):
        system = cj.LiePoissonSystem(algebra, lambda t, mu, args: mu @ mu, -1)
        cj.solve(system, np.ones(algebra.dim), 0.1, 1, method=method)

    with pytest.raises(ValueError, match=r"Use cj\.Coadjoint"):
        solve(g.se3_r4(), cj.Isospectral())
    with pytest.raises(ValueError, match=r"Use cj\.Isospectral"):
        solve(g.su(64), cj.Clebsch())
    with pytest.raises(ValueError, match=r"No \(q, p\) reaches.*cj\.Coadjoint"):
        solve(g.heisenberg(), cj.Clebsch())


@pytest.mark.parametrize("order", [0, 3, 18, 4.0, "4", True])
def test_a_bad_order_is_refused(order):
    with pytest.raises((ValueError, TypeError), match="order"):
        cj.Clebsch(order=order)


def test_a_bad_stage_solver_is_refused():
    with pytest.raises(ValueError, match="'newton'"):
        cj.Coadjoint(stage_solver="broyden")
