import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.spatial.transform import Rotation

import clebschjax as cj
from clebschjax import algebras
from tests.support import BODY, assert_close, fitted_order

TRACKED = cj.with_attitude(BODY)
SO3, SU2 = algebras.so3(), algebras.su(2)
AFFINE = cj.LieAlgebra([[[0, 0], [0, 1]], [[0, -1], [0, 0]]])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def embedded(algebra, xi):
    return np.tensordot(xi, algebra.matrices.array(), 1)


@pytest.mark.slow
def test_a_million_steps_keep_the_rotation_and_the_momentum_in_space():
    sol = cj.solve(TRACKED, BODY.example_state, 0.1, 10**6, save_every=1000)
    rotations, mu = np.asarray(sol.x), np.asarray(sol.mu)
    assert np.abs(rotations.swapaxes(1, 2) @ rotations - np.eye(3)).max() < 1e-11
    assert np.abs(np.einsum("tij,tj->ti", rotations, mu) - mu[0]).max() < 1e-11
    assert cj.drift(TRACKED, sol).largest["momentum in space"] < 1e-11


@pytest.mark.parametrize(
    "method",
    [
        cj.Conservative(4),
        *map(slow, [cj.Clebsch(2), cj.Clebsch(6), cj.Isospectral(4), cj.Coadjoint(4), cj.RK4()]),
    ],
    ids=repr,
)
def test_the_symmetric_body_precesses_and_spins_at_the_methods_order(method):
    body, mu, end = cj.systems.RigidBody(inertia=(2, 2, 1)), np.array([0.6, -0.3, 0.8]), 6.0
    exact = Rotation.from_rotvec(end * mu / 2) * Rotation.from_rotvec([0, 0, end * mu[2] / 2])

    def error(steps):
        sol = cj.solve(
            cj.with_attitude(body), mu, end / steps, steps, method=method, save_every=None
        )
        return np.abs(sol.x[-1] - exact.as_matrix()).max()

    assert fitted_order(error, [24, 48, 96]) == pytest.approx(method.order, abs=0.1)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(
    ("algebra", "matrix"),
    [
        (algebras.se3(), lambda xi: embedded(algebras.se3(), xi)),
        (SU2, lambda xi: embedded(SU2, xi)),
        (AFFINE, lambda xi: np.array([[0, 0], [-xi[1], xi[0]]])),
        (algebras.power(SO3, 2), lambda xi: embedded(SO3, xi.reshape(2, 3))),
        (
            algebras.direct_sum(SU2, algebras.power(SO3, 2)),
            lambda xi: block_diag(embedded(SU2, xi[:3]), *embedded(SO3, xi[3:].reshape(2, 3))),
        ),
    ],
    ids=["real", "complex", "adjoint", "power", "sum"],
)
def test_each_kind_of_algebra_has_its_matrices(algebra, matrix, sign):
    xi, other = np.random.default_rng(0).normal(size=(2, algebra.dim))
    system = cj.with_attitude(cj.LiePoissonSystem(algebra, lambda t, mu, args: mu @ xi, sign))
    g, identity = expm(matrix(other)), expm(0 * matrix(xi))
    np.testing.assert_array_equal(system.default_x0, identity, strict=True)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        _, rate = jax.jit(system.vector_field)(0.0, other, g)
    assert_close(rate, g @ matrix(xi) if sign < 0 else matrix(xi) @ g, 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_unitary_attitude_carries_the_state_under_noise(sign):
    su3, (weights, mu) = algebras.su(3), np.random.default_rng(0).uniform(size=(2, 8))
    system = cj.LiePoissonSystem(
        su3, lambda t, mu, args: weights @ mu**2, sign, noise=lambda t, mu, args: mu[:2] ** 2
    )
    tracked = cj.with_attitude(system)
    sol = cj.solve(tracked, mu, 0.05, 50, method=cj.Auto(2), key=jax.random.key(0))
    g = np.asarray(sol.x[-1]) if sign > 0 else np.asarray(sol.x[-1]).conj().T
    assert_close(su3.to_matrix(sol.mu[-1]), g @ su3.to_matrix(mu) @ g.conj().T, 1e-13)
    assert cj.drift(tracked, sol).largest["momentum in space"] < 1e-13


@pytest.mark.slow
def test_a_movable_tops_centre_of_mass_falls_freely():
    top = cj.with_attitude(cj.systems.MovableTop())
    mu, values = top.example_state, top.parameters
    sol = cj.solve(top, mu, top.dt, 100)
    rotations, base = top.to_pose(sol.x)
    mass, ts = values["top_mass"] + values["base_mass"], np.asarray(sol.ts)[:, None]
    centre = base + values["top_mass"] * values["length"] / mass * rotations[..., 2]
    parabola = centre[0] + ts * mu[3:6] / mass - values["gravity"] / 2 * ts**2 * mu[6:9]
    assert_close(centre, parabola, 1e-10)
    assert_close(base @ mu[6:9], sol.mu[:, 9], 1e-10)


def test_a_model_keeps_its_attributes_and_pickles():
    copy = pickle.loads(pickle.dumps(TRACKED))
    assert copy == TRACKED == cj.with_attitude(cj.systems.RigidBody())
    assert hash(copy) == hash(TRACKED) and copy._is_immutable
    assert (copy.dt, copy.labels, repr(copy)) == (BODY.dt, BODY.labels, f"with_attitude({BODY})")
    plain = cj.with_attitude(cj.LiePoissonSystem(SO3, BODY.hamiltonian, -1))
    assert not plain._is_immutable and not hasattr(plain, "sample")


def steered(rates):
    def energy(t, mu, x, args):
        return mu[2] * x["attitude"][0, 0]

    return cj.with_attitude(cj.CoupledSystem(SO3, energy, -1, rates))


def test_a_coupled_system_reads_its_attitude():
    system = steered(lambda t, mu, x, args: {"cost": jnp.trace(x["attitude"])})
    _, rates = system.vector_field(0.0, [0, 0, 1], {"attitude": np.eye(3), "cost": 0.0})
    np.testing.assert_array_equal(rates["attitude"], embedded(SO3, [0, 0, 1]))
    assert rates["cost"] == 3


@pytest.mark.parametrize(
    ("make", "x0", "message"),
    [
        (lambda: cj.with_attitude(cj.systems.RigidBody), None, "Call the class"),
        (lambda: cj.with_attitude(TRACKED), None, "already"),
        (lambda: TRACKED, np.eye(4), r"shape \(3, 3\)"),
        (lambda: cj.with_attitude(cj.systems.Zeitlin(n=2)), np.eye(2), "complex"),
        (lambda: steered(lambda t, mu, x, args: x), {"attitude": np.eye(3)}, "other than"),
    ],
)
def test_bad_input_is_explained(make, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cj.solve(make(), [0, 0, 1], 0.1, 1, x0=x0)
