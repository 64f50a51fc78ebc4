"""The method of Cohen and Hairer, which keeps the energy and the quadratic Casimirs together."""

import math
from dataclasses import dataclass, field
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.casimirs.discovery import find_casimirs
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.algebra.structure import MAX_TABLE_DIM
from clebschjax.core.arrays import contract, integer
from clebschjax.core.warnings import warn
from clebschjax.methods.auto import Auto
from clebschjax.methods.dynamics import Dynamics
from clebschjax.methods.gauss.method import GaussMethod
from clebschjax.methods.gauss.scheme import Scheme
from clebschjax.methods.gauss.stiffness import implicit_part
from clebschjax.methods.gauss.tableau import Tableau, quadrature
from clebschjax.methods.method import Restores
from clebschjax.methods.step import Step

# Each costs a gradient in every sweep. Where so many do not resolve h, a shorter step is cheaper.
MAX_NODES = 64


@dataclass(frozen=True)
class Conservative(GaussMethod, name="Conservative"):
    """Collocation on μ that keeps the energy and every linear or quadratic Casimir to round-off.

    With the collocation polynomial u and the Lagrange polynomials ℓ_j of the Gauss nodes c_j, the
    slopes are K_j = B(u(c_j))·G_j, where dμ/dt = B(μ)·Dh and G_j = ∫ ℓ_j Dh(u) / b_j. The method is
    symmetric, and keeps its invariants at any sequence of steps. It is not a Poisson map. It is
    that of Cohen and Hairer, "Linear energy-preserving integrators for Poisson systems", BIT 51.

    Args:
        order: An even number from 2 to 16.
        nodes: The number of Gauss points for the integral, from order/2 to 64. By default as few as
            keep the energy. For a quadratic h that is order/2, which is plain Gauss–Legendre.
            No number keeps it across a kink of h, and a run that has lost it so warns.
        stage_solver: As for `Clebsch`.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> sol = cj.solve(vortex, vortex.example_state, 0.1, 1000, method=cj.Conservative())
        >>> max(cj.drift(vortex, sol).largest.values()) < 1e-13
        True
    """

    order: int = 4
    nodes: int | None = None
    stage_solver: str = field(default="auto", kw_only=True)  # type: ignore[assignment]
    _first_version = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None:
            nodes = integer(self.nodes, "nodes", minimum=1)
            if not self.order // 2 <= nodes <= MAX_NODES:
                raise ValueError(
                    f"At order {self.order}, nodes must be from {self.order // 2} to {MAX_NODES}, "
                    f"got {nodes}. Leave it out to get as few as keep the energy."
                )
            object.__setattr__(self, "nodes", nodes)

    @staticmethod
    @lru_cache(maxsize=64)
    def is_exact_on(algebra: LieAlgebra) -> bool:
        """Whether the linear and quadratic Casimirs of an algebra are known to be all it has."""
        if algebra.power_of is not None:
            return Conservative.is_exact_on(algebra.power_of[0])
        if algebra.summands is not None:
            return all(map(Conservative.is_exact_on, algebra.summands))
        return algebra.dim <= MAX_TABLE_DIM and not find_casimirs(algebra, 2).missing

    def _check(self, algebra: LieAlgebra, mu0: np.ndarray | None) -> None:
        if not self.is_exact_on(algebra):
            warn(
                f"Conservative keeps linear and quadratic Casimirs, and those of {algebra.name} "
                f"are not all of that kind. Use cj.{type(Auto().resolve(algebra)).__name__} to "
                "keep every Casimir, in place of the energy."
            )

    def _restores(self, algebra: LieAlgebra) -> Restores:
        return Restores.ENERGY_TOO if self.is_exact_on(algebra) else Restores.NOTHING

    def _may_lose_energy(self, dynamics: Dynamics) -> bool:
        return self.nodes is None and not self._integrates(dynamics.degree)

    def schemes(self, dynamics: Dynamics) -> tuple[Scheme, ...]:
        stages, scheme = self.order // 2, partial(_Averaged, dynamics, self.tableau(dynamics.dtype))
        if self.nodes is not None:
            return (scheme(self.nodes),)
        if self._integrates(dynamics.degree):
            return (scheme(max(math.ceil(dynamics.degree * stages / 2), stages)),)
        few = scheme(max(stages + 2, 4), checked=True)
        return few, scheme(self._most_nodes, otherwise=2 * stages + 2)

    @property
    def _most_nodes(self) -> int:
        return self.order + 10

    def _integrates(self, degree: float) -> bool:
        """Whether the default nodes are exact for an h of some degree d, which may be infinite.

        The integrand has degree d·s − 1, and k points are exact up to 2k − 1.
        """
        return degree * self.order / 4 <= self._most_nodes


class _Averaged(Scheme):
    """The unknowns are the increments of μ at the stages.

    If it is `checked`, it declines a step whose energy a finer quadrature finds changed. Error
    control can afford that, and so uses the number of nodes that is given as `otherwise`.
    """

    continues = True

    def __init__(
        self,
        dynamics: Dynamics,
        tableau: Tableau,
        nodes: int,
        checked: bool = False,
        otherwise: int | None = None,
    ) -> None:
        super().__init__(dynamics, tableau)
        self.shape = tableau.stages, dynamics.algebra.dim
        self._nodes, self._checked, self._otherwise = nodes, checked, otherwise

    def for_control(self) -> Scheme:
        if self._otherwise is None:
            return self
        return _Averaged(self.dynamics, self.tableau, self._otherwise, checked=True)

    def sweep(self, unknowns: Array, y: Array, step: Step) -> tuple[Array, Array]:
        dynamics, scale = self.dynamics, step.scale.mu
        scaled = self.tableau.mix_by_parity(unknowns, y * (1 / scale))
        mus = scale * scaled
        if self._nodes == self.tableau.stages:
            x = self.at_stages(dynamics.gradient, step, mus, dynamics.sign)
        else:
            factors = dynamics.sign * step.length * self.tableau.weights
            x = factors[:, None] * self._averages(self._nodes, unknowns, y, step)
        increments = -jax.vmap(dynamics.algebra.coadjoint)(x, scaled)
        if dynamics.force is not None:
            increments += self.at_stages(dynamics.force, step, mus, 1 / scale)
        if dynamics.resolvent is not None:
            increments += implicit_part(self, step, increments - unknowns)
        return increments, mus

    def increment(self, unknowns: Array, y: Array, step: Step) -> Array:
        return step.scale.mu * unknowns.sum(axis=0)

    def defect(self, unknowns: Array, y: Array, step: Step) -> Array | None:
        if not self._checked:
            return None
        coarse, fine = (self._averages(self._nodes + k, unknowns, y, step) for k in (0, 1))
        sizes = jnp.abs(y[None]) * (1 / step.scale.mu) + 4 * jnp.abs(unknowns)
        precision = jnp.finfo(y.dtype)
        rounding = precision.eps * jnp.sum(jnp.abs(fine) * sizes) + precision.tiny
        return jnp.abs(jnp.sum((fine - coarse) * unknowns)) / rounding

    def _averages(self, nodes: int, unknowns: Array, y: Array, step: Step) -> Array:
        """The G_j, by a quadrature of so many points."""
        rule = quadrature(self.tableau.stages, nodes, y.dtype)
        mus = y[None] + step.scale.mu * rule.changes(unknowns)
        gradients = step.sample(self.dynamics.gradient, rule.nodes, rule.mix, mus)
        # A row of the weights adds up to one only to rounding, which must not scale the gradient.
        weights = jnp.asarray(rule.averages[:, 1:])
        return gradients[:1] + contract(weights, gradients[1:] - gradients[:1])
