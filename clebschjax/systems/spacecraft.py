"""A spacecraft that points itself with three reaction wheels."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.core.arrays import aligned, product, real_array, vector
from clebschjax.geometry.attitude import AttitudeInDict
from clebschjax.geometry.system import StateFunction
from clebschjax.systems.model import CoupledModel, component_labels
from clebschjax.systems.parts.checks import Values, finite, optional, positive
from clebschjax.systems.rigid_body import kinetic_energy

_ENTRIES = {"attitude": (3, 3), "wheels": (3,), "cost": ()}


class Spacecraft(AttitudeInDict, CoupledModel):
    """A rigid body with a wheel on each principal axis, on so(3)* with sign −1.

    μ is the angular momentum of body and wheels together, in the body frame. x is a dict of the
    "attitude" R from body to space, the momenta w of the "wheels", and the running "cost". With
    Ω = I⁻¹(μ − w), the error e = sin θ · axis of R, and each wheel's torque limit L,

        dμ/dt = μ × Ω,    dR/dt = R Ω^,    dw/dt = −τ,    τ = −L tanh((k_p e + k_d Ω)/L),
        d cost/dt = 2(1 − cos θ) + r |τ|².

    The feedback turns R to the identity. The wheels only trade momentum with the body, so the
    system has no forcing, and the momentum in space R·μ is kept.

    Args:
        inertia: the principal moments I, without the wheels' own about their axles.
        attitude_gain: k_p, for all axes or for each.
        rate_gain: k_d, likewise.
        torque_limit: L, likewise.
        effort_weight: r.
        jitter: if given, the σ of a random angular velocity σ dW/dt. A run then needs a `key`.

    Example:
        >>> craft = cj.systems.Spacecraft()
        >>> sol = cj.solve(craft, craft.example_state, dt=0.1, steps=1000)
        >>> np.allclose(sol.x["attitude"][-1], np.eye(3), atol=1e-4)
        True
        >>> np.allclose(sol.x["wheels"][-1], craft.example_state, atol=1e-4)
        True
    """

    def __init__(
        self,
        *,
        inertia: Values = (1.0, 1.5, 2.0),
        attitude_gain: Values = 0.5,
        rate_gain: Values = 1.0,
        torque_limit: Values = 0.2,
        effort_weight: ArrayLike = 1.0,
        jitter: ArrayLike | None = None,
    ) -> None:
        parameters = {
            "inertia": positive("inertia", inertia, (3,)),
            "attitude_gain": finite("attitude_gain", attitude_gain, (3,)),
            "rate_gain": finite("rate_gain", rate_gain, (3,)),
            "torque_limit": positive("torque_limit", torque_limit, (3,)),
            "effort_weight": positive("effort_weight", effort_weight, or_zero=True),
            **optional(jitter=jitter),
        }
        noise = None if jitter is None else _jitter
        super().__init__(algebras.so3(), _energy, -1, _rates, parameters, noise=noise)

    @property
    def example_state(self) -> np.ndarray:
        """A tumble that takes the wheels to their limit."""
        return np.array([0.3, -0.4, 0.5])

    @property
    def default_x0(self) -> dict[str, np.ndarray]:
        """On target, with the wheels at rest."""
        return {"attitude": np.eye(3), "wheels": np.zeros(3), "cost": np.zeros(())}

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("Π")

    @property
    def invariants(self) -> Mapping[str, StateFunction]:
        """What `cj.drift` reports besides the energy and the Casimirs."""
        return {
            "momentum in space": lambda t, mu, x, args: product(x["attitude"], mu),
            "R^T R": lambda t, mu, x, args: product(x["attitude"].T, x["attitude"]),
        }

    def initial_x(self, attitude: ArrayLike, wheels: Values = (0, 0, 0)) -> dict[str, jax.Array]:
        """Return an `x0` from rotations (..., 3, 3) and the wheels' momenta (..., 3)."""
        rotations = real_array(attitude, "attitude")
        if rotations.shape[-2:] != (3, 3):
            raise ValueError(
                f"attitude must have shape (..., 3, 3), but has {rotations.shape}. "
                "From SciPy's Rotation, pass its as_matrix()."
            )
        momenta = vector(wheels, 3, "wheels", batched=True).astype(rotations.dtype)
        rotations, momenta = aligned(attitude=rotations, wheels=momenta[..., None])
        cost = jnp.zeros_like(rotations[..., 0, 0])
        return {"attitude": rotations, "wheels": momenta[..., 0], "cost": cost}

    def torque(self, mu: ArrayLike, x: Any, args: Any = None) -> jax.Array:
        """Return the torque τ of the wheels on the body, for μ and x with any leading axes."""
        states = self._states(mu)
        values = self._parameters.values(args, states.dtype)
        law = jnp.vectorize(
            lambda *state: _torque(*state, **values), signature="(n),(n,n),(n)->(n)"
        )
        return law(states, x["attitude"], x["wheels"])


def _checked(x: Any) -> dict[str, jax.Array]:
    shapes = {name: jnp.shape(part) for name, part in x.items()} if isinstance(x, dict) else None
    if shapes != _ENTRIES:
        raise ValueError(
            f"A spacecraft's x must be a dict with the shapes {_ENTRIES}, but got "
            f"{shapes or type(x).__name__}. Make it with initial_x(attitude)."
        )
    return x


def _energy(mu: jax.Array, x: Any, inertia: jax.Array, **_: Any) -> jax.Array:
    return kinetic_energy(mu - _checked(x)["wheels"], inertia)


def _torque(mu: jax.Array, attitude: jax.Array, wheels: jax.Array, **values: Any) -> jax.Array:
    skew = (attitude - attitude.T) / 2
    error = jnp.stack([skew[2, 1], skew[0, 2], skew[1, 0]])
    damping = values["rate_gain"] / values["inertia"] * (mu - wheels)
    limit = values["torque_limit"]
    return -limit * jnp.tanh((values["attitude_gain"] * error + damping) / limit)


def _rates(mu: jax.Array, x: Any, **values: Any) -> dict[str, jax.Array]:
    attitude = _checked(x)["attitude"]
    torque = _torque(mu, attitude, x["wheels"], **values)
    # This is 3 − tr R, in a form that does not cancel near the target.
    pointing = jnp.sum((attitude - np.eye(3, dtype=mu.dtype)) ** 2) / 2
    cost = pointing + values["effort_weight"] * jnp.sum(torque**2)
    return {"attitude": jnp.zeros_like(attitude), "wheels": -torque, "cost": cost}


def _jitter(mu: jax.Array, x: Any, jitter: jax.Array, **_: Any) -> jax.Array:
    return jitter * mu
