"""The heavy top on a base that is free to move."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import aligned, real_array
from clebschjax.systems.model import component_labels
from clebschjax.systems.parts.top_on_base import PAPER, Body, TopOnBase, top_energy, total_mass


class MovableTop(TopOnBase):
    """The paper's uncontrolled top on a movable base, on (se(3) ⋉ R⁴)* with sign −1.

    The state is (Π, P, Γ, x₃): the angular momentum, the linear impulse and the upward unit
    vector in the body frame, and the height of the base. With m̄ = m + M and χ = e₃,

        Π = I Ω + ml χ × v,    P = −ml χ × Ω + m̄ v,    h = ½ (Π·Ω + P·v) + mgl Γ₃ + m̄g x₃.

    Nothing holds the base up, so the whole falls freely and P grows in proportion to time.

    Args:
        top_mass: the mass m of the top.
        base_mass: the mass M of the base.
        transverse_inertia: the top's moments of inertia I₁ = I₂ about the joint.
        axial_inertia: its moment of inertia I₃ about its axis.
        length: the distance l from the joint to its centre of mass.
        gravity: the acceleration g.

    Example:
        >>> top = cj.systems.MovableTop()
        >>> sinking = top.from_velocities(omega=[0, 0, 1], v=[0, 0, -2], gamma=[0, 0, 1])
        >>> round(float(top.vector_field(0.0, sinking)[-1]), 12)
        -2.0
    """

    def __init__(
        self,
        *,
        top_mass: ArrayLike = PAPER.top_mass,
        base_mass: ArrayLike = PAPER.base_mass,
        transverse_inertia: ArrayLike = PAPER.transverse_inertia,
        axial_inertia: ArrayLike = PAPER.axial_inertia,
        length: ArrayLike = PAPER.length,
        gravity: ArrayLike = PAPER.gravity,
    ) -> None:
        body = Body(top_mass, base_mass, transverse_inertia, axial_inertia, length, gravity)
        super().__init__(algebras.se3_r4(), _energy, -1, body.checked())

    @property
    def labels(self) -> tuple[str, ...]:
        return (*component_labels("Π", "P", "Γ"), "x₃")

    @property
    def steps(self) -> int:
        return 1000

    def from_velocities(
        self,
        omega: ArrayLike,
        v: ArrayLike,
        gamma: ArrayLike,
        height: ArrayLike = 0.0,
        args: Any = None,
    ) -> jax.Array:
        """Return the states with body-frame Ω, v and Γ, of shape (..., 3), and heights (...)."""
        state = self._from_velocities(omega, v, gamma, args)
        heights = real_array(height, "height").astype(state.dtype)
        state, heights = aligned(states=state, heights=heights[..., None])
        return jnp.concatenate([state, heights[..., :1]], axis=-1)


def _energy(mu: jax.Array, **values: jax.Array) -> jax.Array:
    return top_energy(mu, **values) + total_mass(values) * values["gravity"] * mu[9]
