"""The Kida vortex: an elliptical patch of vorticity in a steady shear flow."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import aligned, is_traced, real_array
from clebschjax.systems.model import Model, component_labels
from clebschjax.systems.parts.checks import finite

# The value of √(μ₃² − μ₁² − μ₂²) for a patch.
_PATCH = math.pi / 8


class Kida(Model):
    """The Kida vortex on so(2,1)*, with sign +1 and h = ε μ₂ + ω μ₃ − (π/8) ln(π/8 − μ₃).

    A patch of aspect ratio λ at angle φ has the state

        μ = (π/16) ((λ − 1/λ) sin 2φ, (λ − 1/λ) cos 2φ, −(λ + 1/λ)),

    whose Casimir μ₁² + μ₂² − μ₃² is −π²/64. Only on that orbit do λ and φ obey Kida's equations.
    The example state is the paper's. Its Casimir is −1/4, so it is 4/π times a patch's state.

    Args:
        epsilon: the rate of strain ε of the background flow.
        omega: the vorticity ω of the background flow.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> mu = vortex.from_shape(aspect_ratio=0.5, angle=0.3)
        >>> [round(float(value), 12) for value in vortex.to_shape(mu)]
        [0.5, 0.3, 1.0]
    """

    def __init__(self, *, epsilon: ArrayLike = 0.5, omega: ArrayLike = -1.0) -> None:
        parameters = {"epsilon": finite("epsilon", epsilon), "omega": finite("omega", omega)}
        super().__init__(algebras.so21(), _energy, +1, parameters)

    @property
    def example_state(self) -> np.ndarray:
        """The paper's state: μ₁ = 1, with Casimir −1/4 and, at the default parameters, h = 1."""
        return np.array([1.0, 0.08338560480365571, -1.1211392237757412])

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("μ")

    def from_shape(
        self, aspect_ratio: ArrayLike, angle: ArrayLike, scale: ArrayLike = 1.0
    ) -> jax.Array:
        """Return `scale` times the state of the patch with aspect ratio λ = b/a at angle φ.

        The arguments broadcast against each other, and the state is along a new last axis.
        """
        given = {"aspect_ratio": aspect_ratio, "angle": angle, "scale": scale}
        ratio, angle, scale = aligned(**{name: real_array(v, name) for name, v in given.items()})
        for name in ("aspect_ratio", "scale"):
            if not is_traced(given[name]) and np.any(np.asarray(given[name]) <= 0):
                raise ValueError(f"{name} must be positive, but got {given[name]}.")
        stretch = ratio - 1 / ratio
        moments = stretch * jnp.sin(2 * angle), stretch * jnp.cos(2 * angle), -ratio - 1 / ratio
        return _PATCH / 2 * scale[..., None] * jnp.stack(moments, axis=-1)

    def to_shape(self, mu: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Invert `from_shape` for states with any leading axes.

        Returns:
            The aspect ratio in (0, 1], the angle of the major axis in [−π/2, π/2], and the scale,
            which is 1 for a patch. A state outside the cone μ₃ < −√(μ₁² + μ₂²) is no ellipse,
            and its aspect ratio and scale are NaN.
        """
        mu1, mu2, mu3 = jnp.unstack(self._states(mu), axis=-1)
        stretch = jnp.hypot(mu1, mu2)
        minor, major = -mu3 - stretch, -mu3 + stretch
        radius = jnp.sqrt(minor) * jnp.sqrt(major)
        return radius / major, jnp.arctan2(-mu1, -mu2) / 2, radius / _PATCH

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        return self.example_state * rng.normal(1.0, 0.02, (members, 3))


def _energy(mu: jax.Array, epsilon: jax.Array, omega: jax.Array) -> jax.Array:
    return epsilon * mu[1] + omega * mu[2] - _PATCH * jnp.log(_PATCH - mu[2])
