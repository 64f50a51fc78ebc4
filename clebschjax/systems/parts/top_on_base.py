"""What the free and the controlled top on a movable base have in common.

Both tie the momenta to the velocities, for a mass `rho` and with χ = e₃, by

    Π = I Ω + ml χ × v,    P = −ml χ × Ω + rho v.

For the free top `rho` is the total mass. The control replaces it with a gain.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax.core.arrays import aligned, is_traced, real_array
from clebschjax.systems.model import Model
from clebschjax.systems.parts.checks import positive

_OMEGA = (0.1, 0.2, 0.1)
_TILT, _AZIMUTH = np.pi / 20, np.pi / 3


class Body(NamedTuple):
    """A top and its base. The defaults are the paper's."""

    top_mass: ArrayLike = 0.7
    base_mass: ArrayLike = 0.44
    transverse_inertia: ArrayLike = 0.2
    axial_inertia: ArrayLike = 0.24
    length: ArrayLike = 0.215
    gravity: ArrayLike = 9.8

    def checked(self) -> dict[str, Any]:
        """Return the parameters by name, checked."""
        body = {
            name: positive(name, value, or_zero=name in ("base_mass", "gravity"))
            for name, value in self._asdict().items()
        }
        limit, mass = critical_mass(body), total_mass(body)
        if not is_traced(limit, mass) and limit >= mass:
            raise ValueError(
                f"The kinetic energy is not positive: m²l²/I₁ = {limit:.6g} must be less than "
                f"the total mass {mass:.6g}. transverse_inertia is I₁ about the joint, so it "
                "includes ml²."
            )
        return body


PAPER = Body()


class TopOnBase(Model):
    """A top on a base, whose state starts with (Π, P, Γ)."""

    @property
    def example_state(self) -> np.ndarray:
        """The paper's state: Ω = (0.1, 0.2, 0.1) and v = 0, tilted by π/20."""
        return self._released(np.array(_OMEGA))

    @property
    def dt(self) -> float:
        return 0.01

    @property
    def steps(self) -> int:
        return 3000

    def to_velocities(self, mu: ArrayLike, args: Any = None) -> tuple[jax.Array, jax.Array]:
        """Return Ω = ∂h/∂Π and v = ∂h/∂P, in the body frame, for states with any leading axes."""
        gradient = jax.grad(lambda state: self.hamiltonian(0.0, state, args))
        velocities = jnp.vectorize(gradient, signature="(n)->(n)")(self._states(mu))
        return velocities[..., :3], velocities[..., 3:6]

    def to_pose(self, x: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Return the top's rotation and its base's position, from the x of `cj.with_attitude`.

        Both are in the frame that x0 is given in, which by default is the body's at the start.
        """
        g = real_array(x, "x")
        if g.shape[-2:] != (5, 5):
            raise ValueError(
                f"x must have shape (..., 5, 5), but has {g.shape}. Pass the x of a run of "
                "cj.with_attitude(top)."
            )
        return g[..., :3, :3], g[..., :3, 3]

    def _from_velocities(
        self, omega: ArrayLike, v: ArrayLike, gamma: ArrayLike, args: Any
    ) -> jax.Array:
        parts = [real_array(omega, "omega"), real_array(v, "v"), real_array(gamma, "gamma")]
        if any(part.shape[-1:] != (3,) for part in parts):
            shapes = [part.shape for part in parts]
            raise ValueError(f"omega, v and gamma must have shapes (..., 3), but have {shapes}.")
        parts = aligned(omega=parts[0], v=parts[1], gamma=parts[2])
        return _state(parts, self._parameters.values(args, parts[0].dtype))

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        return self._released(_OMEGA * rng.normal(1.0, 0.05, (members, 3)))

    def _released(self, omega: np.ndarray) -> np.ndarray:
        """Return the tilted states with these angular velocities, and the base at rest at 0."""
        gamma = np.cos(_AZIMUTH) * np.sin(_TILT), np.sin(_AZIMUTH) * np.sin(_TILT), np.cos(_TILT)
        state = np.zeros((*omega.shape[:-1], self.algebra.dim))
        values = {**self.parameters, "rho": 0.0}  # it multiplies v = 0, and may be traced
        state[..., :9] = _state(np.broadcast_arrays(omega, 0.0, gamma), values)
        return state


def total_mass(values: Mapping[str, Any]) -> Any:
    """Return m̄ = m + M."""
    return values["top_mass"] + values["base_mass"]


def critical_mass(values: Mapping[str, Any]) -> Any:
    """Return m²l²/I₁, the `rho` at which the momenta do not determine the velocities."""
    return (values["top_mass"] * values["length"]) ** 2 / values["transverse_inertia"]


def top_energy(mu: jax.Array, **values: jax.Array) -> jax.Array:
    """Return the kinetic energy ½ (Π·Ω + P·v) plus the top's potential energy mgl Γ₃."""
    (pi1, pi2, pi3), (p1, p2, p3), gamma3 = mu[:3], mu[3:6], mu[8]
    i1, i3, ml, rho = _inertia(values)
    k = 1 / (i1 * rho - ml**2)
    return (
        k * rho / 2 * (pi1**2 + pi2**2)
        + k * ml * (pi1 * p2 - pi2 * p1)
        + k * i1 / 2 * (p1**2 + p2**2)
        + 0.5 / i3 * pi3**2
        + 0.5 / rho * p3**2
        + ml * values["gravity"] * gamma3
    )


def _inertia(values: Mapping[str, Any]) -> tuple[Any, Any, Any, Any]:
    """Return I₁, I₃, ml and rho."""
    rho = values["rho"] if "rho" in values else total_mass(values)
    moment = values["top_mass"] * values["length"]
    return values["transverse_inertia"], values["axial_inertia"], moment, rho


def _state(vectors: Sequence[Any], values: Mapping[str, Any]) -> Any:
    """Return (Π, P, Γ) in NumPy or in JAX, whichever the vectors (Ω, v, Γ) are in."""
    omega, v, gamma = vectors
    xp = omega.__array_namespace__()
    (w1, w2, w3), (v1, v2, v3) = xp.moveaxis(omega, -1, 0), xp.moveaxis(v, -1, 0)
    i1, i3, ml, rho = _inertia(values)
    pi = i1 * w1 - ml * v2, i1 * w2 + ml * v1, i3 * w3
    p = rho * v1 + ml * w2, rho * v2 - ml * w1, rho * v3
    return xp.concatenate([xp.stack(pi + p, axis=-1), gamma], axis=-1)
