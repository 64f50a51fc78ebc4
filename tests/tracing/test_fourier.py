"""Gradients with fewer FFTs, against `jax.grad` as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import ShapeDtypeStruct

from clebschjax.core.unstable import equations, pruned
from clebschjax.tracing.fourier import with_fewer_transforms
from clebschjax.tracing.parts import with_gradients
from clebschjax.tracing.traced import Signature, trace
from tests.support import assert_close

SHAPE = 4, 6, 3
RNG = np.random.default_rng(0)


def convolved(m, size=SHAPE[:2]):
    """By a kernel that has no symmetry."""
    parts = np.random.default_rng(1).normal(size=(2, size[0], size[1] // 2 + 1, 3, 3))
    spectrum = jnp.einsum("xyij,xyj->xyi", parts[0] + 1j * parts[1], jnp.fft.rfft2(m, size, (0, 1)))
    return jnp.fft.irfft2(spectrum, size, (0, 1))[: SHAPE[0], : SHAPE[1]]


def by_complex_transforms(m):
    return jnp.fft.ifft2(np.arange(72).reshape(SHAPE).T * (1 + 2j) * jnp.fft.fft2(m.T)).real.T


def printing(m, c):
    jax.debug.callback(lambda _: None, m)
    return jnp.sum(m * convolved(m))


ENERGIES = {
    "a callback": (printing, 2),
    "periodic": (lambda m, c: jnp.sum(m * (convolved(m) + jnp.roll(m, 1, 0))) / 2, 2),
    "a half and a difference": (lambda m, c: jnp.sum(m * (m - convolved(m) / (2 * c))), 2),
    "vdot": (lambda m, c: jnp.vdot(m, convolved(m)) / 2, 2),
    "open edges": (lambda m, c: jnp.sum(m * convolved(m, (8, 12))), 2),
    "a parameter": (lambda m, c: -c * jnp.sum(convolved(c * m) * m), 2),
    "a mean": (lambda m, c: jnp.mean(m * convolved(m)) + jnp.sum(m[..., 2] ** 4), 2),
    "complex": (lambda m, c: jnp.sum(m * by_complex_transforms(m)), 2),
    "not quadratic": (lambda m, c: jnp.sum(jnp.sin(convolved(m)) * m), 4),
    "shifted": (lambda m, c: jnp.sum(m[1:] * convolved(m)[:-1]), 4),
}


@pytest.mark.parametrize("name", ENERGIES)
def test_the_gradient_is_the_same_with_fewer_transforms(name):
    energy, transforms = ENERGIES[name]
    scalar, mu = ShapeDtypeStruct((), float), RNG.normal(size=np.prod(SHAPE))
    signature = Signature(scalar, ShapeDtypeStruct(mu.shape, float), None, ((scalar,), None))
    gradient = jax.grad(lambda t, mu, x, inputs: energy(mu.reshape(SHAPE), *inputs[0]), 1)
    with jax.numpy_dtype_promotion("standard"):
        plain = trace(gradient, signature, None)
    merged = with_fewer_transforms(plain)
    assert sum(x.primitive.name == "fft" for x in equations(pruned(merged.jaxpr))) == transforms
    found, expected = (jax.jit(f.__call__)(0.0, mu, None, ((0.7,), None)) for f in (merged, plain))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-14 * np.abs(expected).max())


def test_the_projection_takes_the_energy_and_its_gradient_from_three_transforms():
    def energy(t, mu, x, inputs):
        return ENERGIES["periodic"][0](mu.reshape(SHAPE), None)

    scalar, mu = ShapeDtypeStruct((), float), RNG.normal(size=np.prod(SHAPE))
    signature = Signature(scalar, ShapeDtypeStruct(mu.shape, float), None, ((), None))
    with jax.numpy_dtype_promotion("standard"):
        both = with_gradients(trace(energy, signature, None), signature)
        expected = jax.jit(jax.value_and_grad(energy, 1))(0.0, mu, None, None)
    assert sum(x.primitive.name == "fft" for x in equations(pruned(both.jaxpr))) == 3
    for pair in zip(jax.jit(both.__call__)(0.0, mu, None, ((), None)), expected, strict=True):
        assert_close(*pair, 1e-14)
