"""The heavy top on a movable base, held upright by a force on the base."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import is_traced, real_array
from clebschjax.systems.model import component_labels
from clebschjax.systems.parts.checks import finite
from clebschjax.systems.parts.top_on_base import (
    PAPER,
    Body,
    TopOnBase,
    critical_mass,
    top_energy,
    total_mass,
)


class ControlledTop(TopOnBase):
    """The paper's controlled top on a movable base, on (se(3) ⋉ R³)* with sign −1.

    The force that `control` returns cancels the weight of a `MovableTop`, and makes it move as
    if its total mass were ρ. The state is (Π, P, Γ), where P is the *shaped* impulse:

        Π = I Ω + ml χ × v,    P = −ml χ × Ω + ρ v,    h = ½ (Π·Ω + P·v) + mgl Γ₃.

    Args:
        rho: the gain ρ, by default the paper's 0.9 m²l²/I₁. See `stable_range`.
        top_mass, base_mass, transverse_inertia, axial_inertia, length, gravity: m, M, I₁ = I₂,
            I₃, l and g, as for `MovableTop`.

    Example:
        >>> top = cj.systems.ControlledTop()
        >>> upright = top.from_velocities(omega=[0, 0, 1], v=[0, 0, 0], gamma=[0, 0, 1])
        >>> round(float(top.control(upright)[2]), 12)  # the weight of the top and its base
        11.172
    """

    def __init__(
        self,
        *,
        rho: ArrayLike | None = None,
        top_mass: ArrayLike = PAPER.top_mass,
        base_mass: ArrayLike = PAPER.base_mass,
        transverse_inertia: ArrayLike = PAPER.transverse_inertia,
        axial_inertia: ArrayLike = PAPER.axial_inertia,
        length: ArrayLike = PAPER.length,
        gravity: ArrayLike = PAPER.gravity,
    ) -> None:
        given = Body(top_mass, base_mass, transverse_inertia, axial_inertia, length, gravity)
        body = given.checked()
        limit = critical_mass(body)
        gain = finite("rho", 0.9 * limit if rho is None else rho)
        # A user's own m²l²/I₁ differs from the limit by a few roundings.
        if not is_traced(gain, limit) and (gain == 0 or math.isclose(gain, limit, rel_tol=1e-14)):
            raise ValueError(
                f"The Hamiltonian is singular at rho={gain}. The upright top is stable for "
                f"0 < rho < {limit:.8g}."
            )
        super().__init__(algebras.se3_r3(), top_energy, -1, {"rho": gain, **body})

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("Π", "P", "Γ")

    @property
    def stable_range(self) -> tuple[float, float]:
        """The gains 0 < ρ < m²l²/I₁ that stabilize the upright top. h is singular at both ends."""
        return 0.0, critical_mass(self.parameters)

    def from_velocities(
        self, omega: ArrayLike, v: ArrayLike, gamma: ArrayLike, args: Any = None
    ) -> jax.Array:
        """Return the states with body-frame Ω, v and Γ, whose shapes (..., 3) broadcast."""
        return self._from_velocities(omega, v, gamma, args)

    def control(self, mu: ArrayLike, args: Any = None, *, weight: bool = True) -> jax.Array:
        """Return the force on the base, u = m̄g Γ + (m̄ − ρ)(dv/dt − v × Ω), in the body frame.

        It is what is added to dP/dt of the `MovableTop`. The paper prints the second term with
        the opposite sign.

        Args:
            mu: states, with any leading axes.
            args: the parameters that the run replaced, if any.
            weight: whether to include m̄g Γ, which only carries the weight.

        Returns:
            An array of shape (..., 3), differentiable in the states and the parameters.
        """
        if real_array(weight, "weight").shape:
            raise ValueError(f"weight must be True or False, but got {weight!r}.")
        states = self._states(mu)
        values = self._parameters.values(args, states.dtype)
        field = jnp.vectorize(lambda mu: self.vector_field(0.0, mu, args), signature="(n)->(n)")
        omega, v = self.to_velocities(states, args)
        # The velocities are linear in the state, so the same map takes dμ/dt to their rates.
        _, acceleration = self.to_velocities(field(states), args)
        mass = total_mass(values)
        shaping = (mass - values["rho"]) * (acceleration - jnp.cross(v, omega))
        return jnp.where(weight, shaping + mass * values["gravity"] * states[..., 6:], shaping)
