"""The heavy top: a rigid body that turns about a fixed point under gravity."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.systems.model import Model, component_labels, jitter
from clebschjax.systems.parts.checks import Values, finite, positive
from clebschjax.systems.rigid_body import kinetic_energy


class HeavyTop(Model):
    """The heavy top on se(3)*, with sign −1 and h = ½ Π·I⁻¹Π + mg c·Γ.

    The state is the angular momentum Π and the upward unit vector Γ, both in the body frame:

        dΠ/dt = Π × Ω + mg Γ × c,    dΓ/dt = Γ × Ω.

    The example state of the default top is chaotic, with a largest Lyapunov exponent near 0.2.
    With I₁ = I₂ and c on the third axis this is Lagrange's integrable top.

    Args:
        inertia: the three principal moments of inertia about the fixed point.
        weight: the weight mg.
        center_of_mass: the vector c from the fixed point to the centre of mass.

    Example:
        >>> lagrange = cj.systems.HeavyTop(inertia=(2, 2, 1), center_of_mass=(0, 0, 1))
        >>> bool(lagrange.vector_field(0.0, lagrange.example_state)[2] == 0)
        True
    """

    def __init__(
        self,
        *,
        inertia: Values = (1.0, 2.0, 2.5),
        weight: ArrayLike = 1.0,
        center_of_mass: Values = (0.0, 1.0, 0.0),
    ) -> None:
        parameters = {
            "inertia": positive("inertia", inertia, (3,)),
            "weight": positive("weight", weight, or_zero=True),
            "center_of_mass": finite("center_of_mass", center_of_mass, (3,)),
        }
        super().__init__(algebras.se3(), _energy, -1, parameters)

    @property
    def example_state(self) -> np.ndarray:
        return np.array([1.0, -1.0, 1.0, 0.0, 0.6, 0.8])

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("Π", "Γ")

    @property
    def dt(self) -> float:
        return 0.05

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        momentum, up = np.split(self.example_state, 2)
        return np.hstack([jitter(momentum, members, rng), np.tile(up, (members, 1))])


def _energy(
    mu: jax.Array, inertia: jax.Array, weight: jax.Array, center_of_mass: jax.Array
) -> jax.Array:
    return kinetic_energy(mu[:3], inertia) + jnp.sum(weight * center_of_mass * mu[3:])
