"""Zeitlin's model of a fluid on the sphere."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import constant_array, integer, is_traced
from clebschjax.geometry.system import StateFunction
from clebschjax.systems.model import Model, unit
from clebschjax.systems.parts import sphere
from clebschjax.systems.parts.checks import finite, optional
from clebschjax.systems.parts.laplacian import dequantize, quantize, solve_poisson
from clebschjax.systems.parts.viscosity import friction, packed, su_basis, viscous_resolvent

_EXAMPLE_DEGREE = 10


class Zeitlin(Model):
    """The 2D Euler equations on the unit sphere, truncated to a Lie–Poisson system on su(N)*.

    The vorticity ω = Σ ω_lm Y_lm, for 0 < l < N, is the matrix W = (i/κ) Σ ω_lm T_lm. The T_lm are
    the eigenmatrices of the Hoppe–Yau Laplacian Δ, and κ² = N(N² − 1)/16π. The Hamiltonian

        h = ½ κ² tr(W† (−Δ)⁻¹ W) = ½ Σ |ω_lm|² / l(l + 1)

    is the kinetic energy, and with sign −1 time is that of ∂ω/∂t + u·∇ω = 0. The eigenvalues of W
    are Casimirs. The gradient of h costs one Poisson solve of O(N²) operations.

    On a sphere that turns at the rate Ω the state is the absolute vorticity ω + 2Ω sin(latitude),
    which is `at_rest` plus that of ω, and h is the energy of ω. Viscosity adds the force ν(Δ + 2)ω,
    so degree l decays at the rate ν(l(l + 1) − 2). It does not limit the step of a Gauss method.

    The conversions take any leading axes. They work in NumPy on concrete arrays, but
    `to_coefficients` and `energy_spectrum` can also be traced, as in a `save_fn`.

    Args:
        n: the size N of the matrices.
        rotation: the rate Ω at which the sphere turns eastwards, if it does.
        viscosity: the kinematic viscosity ν, if there is any.

    Example:
        >>> fluid = cj.systems.Zeitlin(n=8)
        >>> latitude, longitude = fluid.grid()
        >>> mu = fluid.from_vorticity(2 * np.sin(latitude))  # a rigid rotation at unit rate
        >>> bool(np.isclose(fluid.energy(0.0, mu), 4 * np.pi / 3))
        True
    """

    def __init__(
        self, *, n: int = 16, rotation: ArrayLike | None = None, viscosity: ArrayLike | None = None
    ) -> None:
        n, parameters = integer(n, "n", minimum=2), optional(viscosity=viscosity)
        if rotation is not None:
            parameters["rotation"] = finite("rotation", rotation)
        force = None if viscosity is None else friction
        super().__init__(algebras.su(n), _energy, -1, parameters, {"n": n}, forcing=force)

    @property
    def at_rest(self) -> Any:
        """The state of a fluid that only turns with the sphere."""
        return self.parameters.get("rotation", 0.0) * _rigid_rotation(self._size)

    @property
    def example_state(self) -> np.ndarray:
        """A smooth random flow of degree at most 10, whose stream matrix has radius 0.1/dt."""
        coefficients = self._random_coefficients((), np.random.default_rng(0))
        degree = np.arange(self._size)[:, None]
        stream = _kappa(self._size) * quantize(coefficients / np.maximum(degree * (degree + 1), 1))
        radius = np.abs(np.linalg.eigvalsh(stream)).max()
        return self.at_rest + self.from_coefficients(0.1 / (self.dt * radius) * coefficients)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"μ[{index}]" for index in range(self.algebra.dim))

    @property
    def dt(self) -> float:
        return 1 / self._size

    def from_coefficients(self, coefficients: ArrayLike) -> np.ndarray:
        """Return the state of the real vorticity with the coefficients ω_lm.

        Args:
            coefficients: shape (..., L, L) with L ≤ N, indexed [l, m] for 0 ≤ m ≤ l. The Y_lm are
                orthonormal, with the Condon–Shortley phase, as in SciPy. The mean ω_00, entries
                with m > l and the imaginary part of ω_l0 are not used.
        """
        given = constant_array(coefficients, "coefficients")
        if given.ndim < 2 or not given.shape[-2] == given.shape[-1] <= self._size:
            raise ValueError(
                f"coefficients must have shape (..., L, L) with L <= {self._size}, indexed [l, m], "
                f"but has shape {given.shape}."
            )
        if np.triu(given, 1).any() and not np.tril(given, -1).any():
            raise ValueError(
                "coefficients must be indexed [l, m] with m <= l, but have entries above the "
                "diagonal and none below. Swap their last two axes."
            )
        padding = [(0, 0)] * (given.ndim - 2) + [(0, self._size - given.shape[-1])] * 2
        matrix = 1j / _kappa(self._size) * quantize(np.pad(given, padding))
        with jax.ensure_compile_time_eval():
            return np.array(self.algebra.from_matrix(matrix, project=True))  # drops the mean

    def to_coefficients(self, mu: ArrayLike) -> Any:
        """Return the coefficients ω_lm, of shape (..., N, N), as `from_coefficients` takes them."""
        if is_traced(mu):
            return dequantize(-1j * _kappa(self._size) * self.algebra.to_matrix(mu))
        with jax.ensure_compile_time_eval():
            vorticity = np.asarray(self.algebra.to_matrix(constant_array(mu, "mu")))
        return dequantize(-1j * _kappa(self._size) * vorticity)

    def energy_spectrum(self, mu: ArrayLike, args: Any = None) -> jax.Array:
        """Return the energy ½ Σ_m |ω_lm|² / l(l + 1) of each degree l, with shape (..., N).

        It adds up to h, so on a sphere that turns it is that of the relative vorticity.
        """
        states = self._states(mu)
        rotation = self._parameters.values(args, states.dtype).get("rotation")
        coefficients = self.to_coefficients(_relative(states, rotation))
        degree, order = np.ogrid[: self._size, : self._size]
        # Each order m > 0 stands for −m too.
        weights = (degree > 0) * np.where(order > 0, 1, 0.5) / np.maximum(degree * (degree + 1), 1)
        squares = coefficients.real**2 + coefficients.imag**2
        return jnp.sum(jnp.broadcast_to(weights.astype(states.dtype), squares.shape) * squares, -1)

    def grid(self, latitudes: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the latitude and longitude, in radians, at each point of `to_vorticity`'s grid."""
        latitude, longitude = np.meshgrid(*sphere.grid(*self._grid_shape(latitudes)), indexing="ij")
        return latitude, longitude

    def to_vorticity(
        self, mu: ArrayLike, latitudes: int | None = None, *, max_degree: int | None = None
    ) -> np.ndarray:
        """Return the vorticity on a grid of shape (latitudes, 2 · latitudes), by default (2N, 4N).

        Rows are the centres of equal bands from north to south. Columns go east from longitude 0.
        `max_degree` leaves out the smaller scales, of degrees above it.
        """
        kept = None if max_degree is None else integer(max_degree, "max_degree", minimum=1) + 1
        coefficients = self.to_coefficients(constant_array(mu, "mu"))[..., :kept, :kept]
        return sphere.synthesize(coefficients, *self._grid_shape(latitudes))

    def from_vorticity(self, vorticity: ArrayLike) -> np.ndarray:
        """Return the state of a vorticity on a grid of any size, laid out as by `to_vorticity`.

        The mean is dropped, and so are degrees l ≥ N and those that the grid is too coarse for.
        A grid of 2N − 1 points or more each way resolves all the others.
        """
        values = constant_array(vorticity, "vorticity")
        if np.iscomplexobj(values) or values.ndim < 2 or min(values.shape[-2:]) < 3:
            raise ValueError(
                "vorticity must be real, of shape (..., latitudes, longitudes) with at least 3 of "
                f"each, but is {values.dtype} of shape {values.shape}."
            )
        return self.from_coefficients(sphere.analyze(values, self._size))

    @property
    def _size(self) -> int:
        return self.parameters["n"]

    @property
    def _resolvent(self) -> StateFunction | None:
        def resolvent(z: jax.Array, mu: jax.Array, args: Any) -> jax.Array:
            viscosity = self._parameters.values(args, mu.real.dtype)["viscosity"]
            return viscous_resolvent(z * viscosity.astype(z.dtype), mu)

        return None if self.forcing is None else resolvent

    def _grid_shape(self, latitudes: int | None) -> tuple[int, int]:
        rows = 2 * self._size if latitudes is None else integer(latitudes, "latitudes", minimum=1)
        return rows, 2 * rows

    def _random_coefficients(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return random flows with about the same energy in each degree from 2 to 10."""
        top = min(self._size, _EXAMPLE_DEGREE + 1)
        coefficients = np.zeros((*shape, self._size, self._size), complex)
        for degree in range(min(2, top - 1), top):
            real, imaginary = rng.normal(size=(2, *shape, degree + 1))
            coefficients[..., degree, : degree + 1] = np.sqrt(degree) * (real + 1j * imaginary)
        return coefficients

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        state = self.example_state
        noise = self.from_coefficients(self._random_coefficients((members,), rng))
        return state + 0.02 * np.linalg.norm(state - self.at_rest) * unit(noise)


def _kappa(size: int) -> float:
    """Return the κ for which κ times a commutator approximates the sphere's Poisson bracket."""
    return math.sqrt(size * (size**2 - 1) / (16 * math.pi))


@functools.lru_cache(maxsize=8)
def _rigid_rotation(size: int) -> np.ndarray:
    """Return the state of the vorticity 2 sin(latitude), whose matrix is 2i S₃/κ²."""
    matrix = np.diag(1j / _kappa(size) ** 2 * np.arange(size - 1, -size, -2))
    with jax.ensure_compile_time_eval():
        return np.asarray(algebras.su(size).from_matrix(matrix, project=True))


def _relative(mu: jax.Array, rotation: Any) -> jax.Array:
    """Return states without the vorticity of the sphere's rotation."""
    if rotation is None:
        return mu
    rigid = _rigid_rotation(math.isqrt(mu.shape[-1] + 1)).astype(mu.dtype)
    return mu - jnp.broadcast_to(rotation * rigid, mu.shape)


def _stream(mu: jax.Array) -> jax.Array:
    """Return Dh(μ), the coordinates of κ² (−Δ)⁻¹ W."""
    size = math.isqrt(len(mu) + 1)
    # One real solve does for both parts of W, and the projection onto su(N) separates them again.
    stream = _kappa(size) ** 2 * solve_poisson(packed(mu))
    return su_basis(size).coordinates(jax.lax.complex(stream, stream))


def _energy(mu: jax.Array, rotation: Any = None, **_: Any) -> jax.Array:
    """A plain function, which unlike one with a derivative rule can be pickled."""
    return _quadratic_form(_relative(mu, rotation))


@jax.custom_jvp
def _quadratic_form(mu: jax.Array) -> jax.Array:
    return jnp.sum(mu * _stream(mu)) / 2


@_quadratic_form.defjvp
def _quadratic_form_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Use the symmetry of Δ, without which the gradient would take a second, transposed solve."""
    (mu,), (change,) = primals, tangents
    stream = _stream(mu)
    return jnp.sum(mu * stream) / 2, jnp.sum(change * stream)
