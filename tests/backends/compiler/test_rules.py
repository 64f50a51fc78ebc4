"""What Hamiltonians and forces are made of is a kernel, and what is not known is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from clebschjax.backends.compiler.graph import Unsupported
from tests.backends.support import as_kernel, as_plain_jax, assert_as_jax

RNG = np.random.default_rng(0)
MU = RNG.normal(size=(5, 3))
INERTIA = np.diag([1.0, 2, 3, 4]) + 0.1
GRID, TABLE = np.linspace(-2, 2, 50, dtype=np.float32), RNG.normal(size=50).astype(np.float32)
WEIGHTS = RNG.normal(size=(8, 3)).astype(np.float32)
ACTIVATIONS = [
    *(nn.relu, nn.relu6, nn.leaky_relu, nn.elu, nn.celu, nn.selu, nn.silu, nn.mish, nn.gelu),
    *(nn.sigmoid, nn.log_sigmoid, nn.softplus, nn.soft_sign, nn.squareplus, nn.hard_tanh),
    *(nn.hard_sigmoid, nn.softmax, nn.log_softmax, nn.logsumexp, nn.standardize),
]


def tensor(mu):
    return INERTIA + jnp.outer(jnp.resize(mu, 4), jnp.resize(mu, 4))


def spinor(mu):
    z = mu[0] + 1j * mu[1]
    return abs(jnp.exp(1j * mu[2]) / z + jnp.sqrt(z) * z**-2 + jnp.log(z) * jnp.sin(z) + z**0.3)


FUNCTIONS = {
    "solve": lambda mu: jnp.linalg.solve(tensor(mu), jnp.resize(mu, 4)),
    "inv": lambda mu: jnp.linalg.inv(tensor(mu)),
    "det": lambda mu: jnp.linalg.det(tensor(mu)),
    "cholesky": lambda mu: jnp.linalg.cholesky(tensor(mu)),
    "interp": lambda mu: jnp.interp(mu, GRID.astype(float), TABLE),
    "periodic interp": lambda mu: jnp.interp(mu, np.arange(5.0), TABLE[:5], period=5),
    "searchsorted": lambda mu: mu * jnp.searchsorted(GRID, mu, side="right"),
    "take": lambda mu: jnp.stack(
        [jnp.take(mu, np.array([-4, -1, 1, 3]), mode=mode) for mode in ("clip", "wrap")]
    ),
    "take and fill": lambda mu: jnp.take(mu, jnp.arange(3) + 1, mode="fill", fill_value=1.0),
    "table by time": lambda mu: mu * jnp.asarray(TABLE)[(10 * mu[0]).astype(int)],
    "float32 weights": lambda mu: WEIGHTS.T @ jnp.tanh(WEIGHTS @ mu),
    "vectors": lambda mu: jnp.cross(mu, jnp.roll(mu, 1)) / jnp.linalg.norm(mu),
    "einsum": lambda mu: jnp.einsum("ij,j,k->ik", INERTIA[:3, :3], mu, mu),
    "pieces": lambda mu: jnp.where(mu > 0, jnp.clip(mu, 0.2, 1), jnp.mod(mu, 0.7) + mu // 0.3),
    "running": lambda mu: jnp.cumsum(jnp.sort(mu)) * jnp.cumprod(mu) + jnp.max(mu) * jnp.prod(mu),
    "boolean product": lambda mu: mu * ((mu > 0) @ (INERTIA[:3, :3] > 1)),
    "complex numbers": spinor,
    "checkpoint": jax.checkpoint(lambda mu: jnp.sinc(mu) * jnp.hypot(mu, 2) * jnp.log2(mu**2)),
    "activations": lambda mu: sum(function(mu) for function in ACTIVATIONS) + nn.gelu(mu, False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_gradient_are_kernels(name):
    assert_as_jax(
        jax.value_and_grad(lambda mu: jnp.sum(FUNCTIONS[name](mu) ** 2)), MU, tolerance=1e-12
    )


def test_a_hessian_through_a_solve_is_a_kernel():
    hessian = jax.hessian(lambda mu, inertia: mu @ jnp.linalg.solve(inertia, jnp.sin(mu)))
    assert_as_jax(hessian, MU, INERTIA[1:, 1:], shared=[False, True], tolerance=1e-13)


def test_a_float32_network_runs_within_float64():
    def force(mu):
        return mu * (WEIGHTS.T @ jnp.tanh(WEIGHTS @ mu.astype(np.float32)))

    assert_as_jax(force, MU, tolerance=1e-5)


def test_a_function_is_applied_at_an_index():
    assert_as_jax(lambda x, i: x.at[i].apply(jnp.sin), MU, np.arange(-1, 4), tolerance=1e-15)


def test_zero_less_zero_is_positive():
    (angle,) = as_kernel(lambda x: jnp.arctan2(0 - x, -1), np.zeros(2))
    np.testing.assert_array_equal(angle, np.pi)


def test_of_two_zeros_the_positive_is_the_greater():
    def extremes(a, b):
        others = b, abs(b), 0.0, -0.0
        return [jnp.signbit(pick(a, x)) for pick in (lax.max, lax.min) for x in others]

    found = as_kernel(extremes, [0.0, -0.0], [-0.0, 0.0])
    greatest, least = [[0, 0], [0, 0], [0, 0], [0, 1]], [[1, 1], [0, 1], [0, 1], [1, 1]]
    np.testing.assert_array_equal(found, greatest + least)


def test_a_divisor_whose_reciprocal_is_subnormal_still_divides():
    np.testing.assert_array_equal(*as_kernel(lambda x: x / 2.0**1023, [2.0**1023] * 2), 1)


def test_complex_roots_and_powers_take_the_sides_that_jax_does():
    z = np.array([complex(-4, 0.0), complex(-4, -0.0), 0])
    assert_as_jax(lambda z: (lax.sqrt(z), lax.rsqrt(z - 1)), z, tolerance=1e-15)
    powers = np.array([0, 2, 2 + 1j])
    found, expected = (run(lax.pow, 0 * z, powers)[0] for run in (as_kernel, as_plain_jax))
    np.testing.assert_array_equal(found, expected)


def test_a_singular_matrix_has_no_determinant_and_no_cholesky_factor():
    found = as_kernel(lambda a: (jnp.linalg.det(a), jnp.linalg.cholesky(a)), np.ones((2, 4, 4)))
    np.testing.assert_array_equal(found[0], 0)
    np.testing.assert_array_equal(found[1][0], np.tril(np.full((4, 4), np.nan)))


REFUSED = {
    "lgamma": lax.lgamma,
    "eigh": lambda mu: jnp.linalg.eigh(tensor(mu)),
    "asin on complex128": lambda mu: jnp.arcsin(1j * mu),
    "type float16": lambda mu: mu.astype(np.float16),
    "random_seed": lambda mu: jax.random.normal(jax.random.key(0)),
    "exp with accuracy": lambda mu: lax.exp(mu, accuracy=lax.Tolerance(ulps=1)),
    "precision=F64_F64_F64": lambda mu: jnp.dot(mu, mu, precision="F64_F64_F64"),
    "mantissa_bits=10": lambda mu: lax.reduce_precision(mu, 5, 10),
    "from float64 to float32": lambda mu: lax.bitcast_convert_type(mu, np.float32),
    "sort on more than": lambda mu: jnp.sort(jnp.resize(mu, 100)),
    "lu on a matrix": lambda mu: lax.linalg.lu(jnp.full((40, 40), mu[0])),
    "platforms": lambda mu: lax.platform_dependent(mu, cpu=jnp.sin, default=jnp.cos),
    "pure_callback": lambda mu: jax.pure_callback(np.sin, mu, mu),
    "create_token": lambda mu: (lax.create_token(), mu)[1],
    "new_ref": lambda mu: jax.new_ref(mu)[...],
    "size of an array": lambda mu: jnp.full(10**8, mu[0]).sum(),
    "entries": lambda mu: jnp.arange(2**33)[mu[0].astype(int)],
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_is_not_known_is_refused_by_name(reason):
    with pytest.raises(Unsupported, match=reason):
        as_kernel(REFUSED[reason], MU)
