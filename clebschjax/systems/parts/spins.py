"""What the models of many spins share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax.core.arrays import is_traced
from clebschjax.systems.model import Model, jitter, site_labels, unit


class Spins(Model):
    """A model with a unit spin at each site."""

    @property
    def example_state(self) -> np.ndarray:
        """Unit spins scattered at random about the third axis."""
        noise = np.random.default_rng(0).normal(0.0, 0.5, (self.algebra.dim // 3, 3))
        return unit(noise + np.array([0.0, 0.0, 1.0])).ravel()

    @property
    def labels(self) -> tuple[str, ...]:
        return site_labels("S", self.algebra.dim // 3)

    def _sample(self, members: int, rng: np.random.Generator) -> np.ndarray:
        return unit(jitter(self.example_state.reshape(-1, 3), members, rng)).reshape(members, -1)


def weighted_sum(weights: Any, terms: jax.Array) -> Any:
    """Return Σ weights·terms. Terms that are known to have no weight cost a run nothing."""
    if not is_traced(weights) and not np.any(weights):
        return 0.0
    return jnp.sum(jnp.broadcast_to(weights, terms.shape) * terms)
