from functools import partial

import jax
import numpy as np
import pytest

from clebschjax import algebras
from clebschjax.geometry.lift import lift
from tests.algebra.bases import random_change, rebased, so3_r9

COUNT = 100


def lift_all(g, mus):
    return [np.asarray(each) for each in jax.jit(jax.vmap(partial(lift, g, -1)))(mus)]


def errors_and_growth(g, mus):
    """The error of each component in units of eps, and |q||p||c| / |μ|."""
    q, p, reached = lift_all(g, mus)
    assert reached.all() and q.dtype == p.dtype == mus.dtype
    c, q, p = np.longdouble(g.structure_constants), np.longdouble(q), np.longdouble(p)
    errors = np.abs(np.einsum("ijk,bj,bk->bi", c, q, p) + mus) / np.finfo(mus.dtype).eps
    return errors, largest(q) * largest(p) * np.abs(c).max() / nonzero(largest(mus), 1)


def largest(values):
    return np.abs(values).max(axis=-1)


def nonzero(values, default):
    return np.where(values == 0, default, values)


def awkward_states(n):
    """Generic, zero, sparse and lopsided states, and for 3-vectors nearly parallel ones."""
    rng = np.random.default_rng(n)

    def normal(*shape):
        return rng.normal(size=(COUNT, *shape))

    def small(digits, *shape):
        return 10 ** rng.uniform(-digits, 0, (COUNT, *shape))

    states = [normal(n), 0 * normal(n)[:1], np.rint(normal(n) / 2), normal(n) * small(12, n)]
    if n % 3 == 0:
        blocks = n // 3
        aligned = normal(1, 3) * normal(blocks, 1) + small(18, 1, 1) * normal(blocks, 3)
        partly = np.concatenate([normal(1, 3), aligned[:, 1:]], axis=1)
        for vectors in (normal(blocks, 3), aligned, partly):
            absent = normal(blocks, 1) > 0.5
            states += [vectors, vectors * small(10, blocks, 1), np.where(absent, 0, vectors)]
    if n == 3:
        x, y = normal(2).T
        states.append(np.stack([x, y, np.hypot(x, y) * (1 + small(18))], axis=1))
    return np.concatenate([each.reshape(-1, n) for each in states])


@pytest.mark.parametrize(
    ("g", "dtype"),
    [
        (algebras.so3(), np.float32),
        (algebras.so21(), np.float64),
        (algebras.se2(), np.float32),
        (algebras.se3(), np.float64),
        (algebras.se3_r3(), np.float64),
        (algebras.se3_r3(), np.float32),
        (algebras.sl(3), np.float64),
        (algebras.su(3), np.float32),
    ],
    ids=str,
)
@pytest.mark.slow
def test_awkward_states_at_any_scale(g, dtype):
    mus = awkward_states(g.dim)
    reach = 250 if dtype == np.float64 else 15
    mus = (mus * 10 ** np.random.default_rng(0).uniform(-reach, reach, (len(mus), 1))).astype(dtype)
    errors, growth = errors_and_growth(g, mus)
    assert np.all(largest(errors) <= 16 * largest(mus))
    assert growth.max() < 200
    if g.name.startswith("se(3)"):
        sizes = nonzero(largest(mus.reshape(len(mus), -1, 3)), largest(mus)[:, None])
        assert np.all(largest(errors.reshape(len(mus), -1, 3)) <= 200 * sizes)


def test_rescaling_by_a_power_of_two_changes_only_exponents():
    mu = np.float32([0.3, -1.1, 0.7])
    q, p, _ = lift_all(algebras.so3(), np.ldexp(mu, np.array([[0], [120], [-120]])))
    assert np.array_equal(q, np.ldexp(q[0], np.array([[0], [60], [-60]])))
    assert np.array_equal(p, np.ldexp(p[0], np.array([[0], [60], [-60]])))


@pytest.mark.slow
def test_awkward_states_in_a_skewed_basis():
    change = 1e10 * random_change(9, 10)
    mus = awkward_states(9) @ change.T
    errors, growth = errors_and_growth(rebased(algebras.se3_r3(), change), mus)
    # Each of the three indices of c can magnify errors and sizes by the condition number.
    assert np.all(largest(errors) <= 10**4 * largest(mus))
    assert growth.max() < 10**4


@pytest.mark.slow
def test_sums_and_powers_are_lifted_factor_by_factor():
    g = algebras.direct_sum(algebras.power(algebras.so3(), 20), algebras.se2())
    mus = np.random.default_rng(0).normal(size=(5, 21, 3)) * np.geomspace(1e-30, 1e30, 21)[:, None]
    errors, _ = errors_and_growth(g, mus.reshape(5, -1))
    assert np.all(largest(errors.reshape(mus.shape)) <= 16 * largest(mus))


@pytest.mark.parametrize("g", [algebras.heisenberg(), algebras.gl(2), so3_r9()], ids=str)
@pytest.mark.slow
def test_only_states_in_the_image_are_reached(g):
    q, p, generic = np.random.default_rng(0).normal(size=(3, 10, g.dim))
    image = np.einsum("ijk,bj,bk->bi", g.structure_constants, q, p)
    outside = [generic, image + 1e-9 * generic, np.nan * generic]
    q, p, reached = lift_all(g, np.concatenate([image, *outside]))
    assert reached[:10].all() and not reached[10:].any()
    assert np.allclose(-np.einsum("ijk,bj,bk->bi", g.structure_constants, q, p)[:10], image)
    assert np.isnan(q[10:]).all() and np.isnan(p[10:]).all()


def test_limit():
    with pytest.raises(ValueError, match="limited to dimension 40"):
        lift(algebras.su(7), 1, np.ones(48))


@pytest.mark.slow
def test_the_error_in_a_skewed_basis_grows_only_as_its_condition_number():
    change, mus = random_change(3, 1000), np.random.default_rng(0).normal(size=(COUNT, 3))
    mus = np.concatenate([mus, mus @ change.T, np.eye(3), np.zeros((1, 3))])
    errors, _ = errors_and_growth(rebased(algebras.so3(), change), mus)
    assert np.all(largest(errors) <= 1000 * largest(mus))
