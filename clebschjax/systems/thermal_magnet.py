"""A single magnetic moment in a heat bath."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from clebschjax import algebras
from clebschjax.systems.model import Model, component_labels, jitter, unit
from clebschjax.systems.parts.checks import Values, finite
from clebschjax.systems.parts.gilbert import bath_terms, checked_bath


class ThermalMagnet(Model):
    """The stochastic Landau–Lifshitz–Gilbert equation on so(3)*, with sign +1.

    With h = −K S₃² − B·S and the local field H = −∂h/∂S, in Stratonovich's sense

        dS = (S × H − α S × (S × H)) dt + √(2αT) dW × S.

    The length of S is kept, and its direction tends to Boltzmann's distribution exp(−h/T). This is
    Gilbert's equation with time in units of (1 + α²)/γ. A run needs a `key`.

    Args:
        anisotropy: K. Positive values make the third axis easy, and negative ones make it hard.
        field: the external field B.
        damping: Gilbert's α.
        temperature: T, in units of energy. With None there is no noise, and no key is needed.

    Example:
        >>> magnet = cj.systems.ThermalMagnet(anisotropy=0.0, damping=0.5, temperature=0.5)
        >>> sols = cj.solve_ensemble(
        ...     magnet, magnet.sample(1024), 0.02, 500, save_every=None, key=jax.random.key(0)
        ... )
        >>> round(float(sols.mu[:, -1, 2].mean()), 1)  # coth 2 − 1/2 = 0.54
        0.5
    """

    def __init__(
        self,
        *,
        anisotropy: ArrayLike = 0.5,
        field: Values = (0.0, 0.0, 1.0),
        damping: ArrayLike | None = 0.1,
        temperature: ArrayLike | None = 0.5,
    ) -> None:
        bath = checked_bath(damping, temperature)
        parameters = {
            "anisotropy": finite("anisotropy", anisotropy),
            "field": finite("field", field, (3,)),
            **bath,
        }
        super().__init__(algebras.so3(), _energy, +1, parameters, **bath_terms(_energy, bath))

    @property
    def example_state(self) -> np.ndarray:
        return np.array([0.6, 0.0, 0.8])

    @property
    def labels(self) -> tuple[str, ...]:
        return component_labels("S")

    @property
    def dt(self) -> float:
        return 0.05

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        return unit(jitter(self.example_state, members, rng))


def _energy(mu: jax.Array, anisotropy: jax.Array, field: jax.Array, **_: Any) -> jax.Array:
    return -anisotropy * mu[2] ** 2 - jnp.sum(field * mu)
