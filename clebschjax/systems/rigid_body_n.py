"""The free rigid body in n dimensions."""

import jax
import numpy as np

from clebschjax import algebras
from clebschjax.core.arrays import integer, real_array
from clebschjax.systems.model import Model, unit
from clebschjax.systems.parts.checks import Values, positive
from clebschjax.systems.rigid_body import kinetic_energy


class RigidBodyN(Model):
    """Manakov's rigid body on so(n)*, with sign −1 and h = ½ Σ_{a<b} M_ab² / (J_a + J_b).

    The angular momentum is the skew matrix M = JΩ + ΩJ = `2 * algebra.to_matrix(mu)`, and
    dM/dt = [M, Ω]. For n = 3 this is Euler's body with I₁ = J₂ + J₃, and so on cyclically.

    Args:
        n: the dimension of space. By default the number of `moments`, or 4 without them.
        moments: the diagonal of J, the second moments of the mass. By default 1/n, 2/n, …, 1.

    Example:
        >>> cj.systems.RigidBodyN(n=5).algebra.dim
        10
    """

    def __init__(self, *, n: int | None = None, moments: Values | None = None) -> None:
        if n is None:
            n = 4 if moments is None else real_array(moments, "moments").size
        n = integer(n, "n", minimum=3)
        moments = np.arange(1, n + 1) / n if moments is None else moments
        parameters = {"moments": positive("moments", moments, (n,))}
        super().__init__(algebras.so(n), _energy, -1, parameters, {"n": n})

    @property
    def example_state(self) -> np.ndarray:
        """A random state of length one."""
        return unit(np.random.default_rng(0).normal(size=self.algebra.dim))

    @property
    def labels(self) -> tuple[str, ...]:
        """The entries of M, each with its indices in the order that gives it the sign of μ."""
        planes = zip(*_planes(self.parameters["n"]), strict=True)
        return tuple(f"M[{b},{a}]" if (a + b) % 2 else f"M[{a},{b}]" for a, b in planes)


def _planes(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes a < b of the plane that each basis matrix of so(n) turns."""
    a, b = np.triu_indices(n, 1)
    return a[::-1], b[::-1]


def _energy(mu: jax.Array, moments: jax.Array) -> jax.Array:
    a, b = _planes(len(moments))
    return kinetic_energy(mu, moments[a] + moments[b])
