"""Kirchhoff's equations for a rigid body in an ideal fluid."""

import jax
import numpy as np

from clebschjax import algebras
from clebschjax.systems.model import Model, component_labels
from clebschjax.systems.parts.checks import Values, positive
from clebschjax.systems.rigid_body import kinetic_energy


class Kirchhoff(Model):
    """An underwater vehicle on se(3)*, with sign −1 and h = ½ Π·I⁻¹Π + ½ P·M⁻¹P.

    The vehicle is neutrally buoyant and has three planes of symmetry. The state is its angular
    and linear impulse in the body frame:

        dΠ/dt = Π × Ω + P × v,    dP/dt = P × Ω.

    Args:
        inertia: the diagonal of I: the moments of inertia, with those the fluid adds.
        mass: the diagonal of M: the mass, with what the fluid adds along each axis.

    Example:
        >>> vehicle = cj.systems.Kirchhoff(mass=(1.0, 2.0, 4.0))
        >>> float(vehicle.energy(0.0, [0, 0, 0, 0, 0, 2]))
        0.5
    """

    def __init__(
        self, *, inertia: Values = (1.0, 2.5, 3.0), mass: Values = (1.0, 2.0, 3.0)
    ) -> None:
        parameters = {
            "inertia": positive("inertia", inertia, (3,)),
            "mass": positive("mass", mass, (3,)),
        }
        super().__init__(algebras.se3(), _energy, -1, parameters)

    @property
    def example_state(self) -> np.ndarray:
        return np.array([0.3, 0.5, -0.4, 1.0, 0.2, 0.5])

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("Π", "P")


def _energy(mu: jax.Array, inertia: jax.Array, mass: jax.Array) -> jax.Array:
    return kinetic_energy(mu[:3], inertia) + kinetic_energy(mu[3:], mass)
