"""The classical Heisenberg spin chain."""

import jax
import jax.numpy as jnp
import numpy as np

from clebschjax import algebras
from clebschjax.core.arrays import integer
from clebschjax.systems.parts.checks import Values, finite
from clebschjax.systems.parts.spins import Spins


class SpinChain(Spins):
    """A ring of spins on (so(3)^N)*, with sign +1 and h = −Σ (S_i·J S_{i+1} + B·S_i).

    Each spin precesses about its local field, dS_i/dt = S_i × (J (S_{i−1} + S_{i+1}) + B), and
    its length is a Casimir. `mu.reshape(spins, 3)` gives the spins.

    Args:
        spins: the number N of spins.
        coupling: the diagonal of J, or one number for an isotropic chain. Positive values make
            it ferromagnetic.
        field: the external field B.

    Example:
        >>> chain = cj.systems.SpinChain(spins=100, coupling=(1.0, 1.0, 0.5))
        >>> float(chain.energy(0.0, np.tile([0, 0, 1], 100)))
        -50.0
    """

    def __init__(
        self, *, spins: int = 32, coupling: Values = 1.0, field: Values = (0.0, 0.0, 0.0)
    ) -> None:
        spins = integer(spins, "spins", minimum=2)
        parameters = {
            "coupling": finite("coupling", coupling, (3,)),
            "field": finite("field", field, (3,)),
        }
        algebra = algebras.power(algebras.so3(), spins)
        super().__init__(algebra, _energy, +1, parameters, {"spins": spins})

    @property
    def positions(self) -> np.ndarray:
        """Those of the spins along a line, one apart, with shape (N, 1)."""
        return np.arange(self.parameters["spins"], dtype=float)[:, None]

    @property
    def dt(self) -> float:
        return 0.05


def _energy(mu: jax.Array, coupling: jax.Array, field: jax.Array) -> jax.Array:
    spins = mu.reshape(-1, 3)
    return -jnp.sum(spins * (coupling[None] * jnp.roll(spins, -1, axis=0) + field[None]))
