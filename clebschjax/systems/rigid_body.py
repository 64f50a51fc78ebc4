"""The free rigid body."""

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax import algebras
from clebschjax.systems.model import Model, component_labels
from clebschjax.systems.parts.checks import Values, positive


class RigidBody(Model):
    """Euler's free rigid body on so(3)*, with sign −1 and h = ½ Π·I⁻¹Π, so that dΠ/dt = Π × Ω.

    The default moments and the example state are those of Hairer, Lubich and Wanner's
    *Geometric Numerical Integration*.

    Args:
        inertia: the three principal moments of inertia.

    Example:
        >>> body = cj.systems.RigidBody(inertia=(1.0, 2.0, 4.0))
        >>> body.vector_field(0.0, [1.0, 1.0, 1.0]).tolist()
        [-0.25, 0.75, -0.5]
    """

    def __init__(self, *, inertia: Values = (2.0, 1.0, 2 / 3)) -> None:
        parameters = {"inertia": positive("inertia", inertia, (3,))}
        super().__init__(algebras.so3(), kinetic_energy, -1, parameters)

    @property
    def example_state(self) -> np.ndarray:
        return np.array([np.cos(1.1), 0.0, np.sin(1.1)])

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("Π")


def kinetic_energy(momentum: jax.Array, inertia: jax.Array) -> jax.Array:
    """Return ½ Σ momentum² / inertia."""
    return jnp.sum(0.5 / inertia * momentum**2)
