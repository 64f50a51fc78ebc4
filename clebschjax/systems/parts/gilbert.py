"""Damping and heat for spins, which together give the Landau–Lifshitz–Gilbert equation.

With the local field H = −∂h/∂S, damping α and temperature T, each spin obeys

    dS = (S × H − α S × (S × H)) dt + √(2αT) dW × S

in Stratonovich's sense. That keeps its length, and leads to Boltzmann's distribution exp(−h/T).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from clebschjax.geometry.bath import noise_strength
from clebschjax.geometry.system import Damping
from clebschjax.systems.parts.checks import optional
from clebschjax.systems.parts.parameters import Bound, Parameters


def checked_bath(damping: Any, temperature: Any) -> dict[str, Any]:
    """Check the damping and the temperature, and leave out those that are None."""
    if damping is None and temperature is not None:
        raise ValueError(
            f"temperature={temperature!r} needs a damping, which ties the spins to the heat bath. "
            "Give one, such as damping=0.1."
        )
    return optional(damping=damping, temperature=temperature)


def bath_terms(energy: Callable[..., jax.Array], bath: dict[str, Any]) -> dict[str, Any]:
    """Return the `forcing` and the `noise` of a model with this energy."""
    return {
        "forcing": _Damping(energy) if "damping" in bath else None,
        "noise": _heat if "temperature" in bath else None,
    }


def damping_of(parameters: Parameters) -> Damping:
    """Return that forcing in the form that a run keeps on the orbit."""
    return Damping(Bound(_coefficient, parameters), None)


def _coefficient(mu: jax.Array, damping: Any, **_: Any) -> Any:
    return damping


@dataclass(frozen=True)
class _Damping:
    energy: Callable[..., jax.Array]

    def __call__(self, mu: jax.Array, **values: Any) -> jax.Array:
        spins, slopes = mu.reshape(-1, 3), jax.grad(self.energy)(mu, **values).reshape(-1, 3)
        return values["damping"] * jnp.cross(spins, jnp.cross(spins, slopes)).ravel()


def _heat(mu: jax.Array, damping: Any, temperature: Any, **_: Any) -> jax.Array:
    return noise_strength(damping, temperature) * mu
