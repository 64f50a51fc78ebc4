"""The Clebsch canonization: a Lie–Poisson system as a canonical one on T*g."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.algebra.lie_algebra import Casimir, LieAlgebra
from clebschjax.core.arrays import aligned, contract, require_finite, vector
from clebschjax.geometry.dual_pair import dual_pair
from clebschjax.geometry.lift import lift
from clebschjax.geometry.system import LiePoissonSystem


@dataclass(frozen=True)
class CanonicalSystem:
    """The canonical Hamiltonian system on (q, p) that lies over a Lie–Poisson system.

    `momentum_map`, `lift` and `invariants` accept leading batch axes. The other methods take
    one point, as the Hamiltonian does.
    """

    system: LiePoissonSystem

    def momentum_map(self, q: Any, p: Any) -> Array:
        """μ_i = M_i(q, p) = sign · c_ij^k q^j p_k."""
        coadjoint = jnp.vectorize(self.system.algebra.coadjoint, signature="(n),(n)->(n)")
        return -self.system.sign * coadjoint(*self._point(q, p, batched=True))

    def lift(self, mu: Any) -> tuple[Array, Array]:
        """A point (q, p) with M(q, p) = μ to round-off, and with q and p of modest size.

        Under `jit` or `vmap`, a state that cannot be lifted gives NaN in place of an error.
        Derivatives are those of the smallest change of (q, p) that follows μ, and exist where M
        is a submersion.

        Raises:
            ValueError: If μ is not finite, or if no (q, p) reaches it.
        """
        algebra = self.system.algebra
        mu = vector(mu, algebra.dim, "mu", batched=True)
        one = partial(_differentiable_lift, algebra, self.system.sign)
        q, p = jnp.vectorize(one, signature="(n)->(n),(n)")(mu)
        if not isinstance(q, jax.core.Tracer) and np.isnan(q).any():
            require_finite(np.asarray(mu), "mu")
            index = tuple(np.argwhere(np.isnan(q))[0, :-1].tolist())
            raise ValueError(
                f"No (q, p) reaches mu{list(index) or ''} = {np.asarray(mu)[index]}: it lies "
                f"outside the image of the momentum map M of {algebra.name}, or too close to where "
                "M is singular. M vanishes on the centre of an algebra, and misses most states "
                "if it is nowhere a submersion. "
                "Solve with cj.Coadjoint, which needs no lift."
            )
        return q, p

    def hamiltonian(self, t: Any, q: Any, p: Any, args: Any = None) -> Array:
        """H(t, q, p) = h(t, M(q, p))."""
        return self.system.energy(t, self.momentum_map(*self._point(q, p)), args)

    def vector_field(self, t: Any, q: Any, p: Any, args: Any = None) -> tuple[Array, Array]:
        """(dq/dt, dp/dt) = (∂H/∂p, −∂H/∂q). Forcing is not Hamiltonian, and has no part in it."""
        return self._flow(lambda q, p: self.hamiltonian(t, q, p, args), q, p)

    def invariants(self, q: Any, p: Any) -> Array:
        """J = zᵀσz/2 at z = (q, p), for each σ in `cj.dual_pair(algebra).basis`."""
        basis = dual_pair(self.system.algebra).basis

        def quadratic_forms(q: Array, p: Array) -> Array:
            z = jnp.concatenate([q, p])
            return contract(z, contract(z, basis.T)) / 2

        point = self._point(q, p, batched=True)
        return jnp.vectorize(quadratic_forms, signature="(n),(n)->(h)")(*point)

    def noether_invariant(self, casimir: str | Casimir, q: Any, p: Any) -> Array:
        """F(q, p) = f(M(q, p)), for a Casimir f given as a function or by its name."""
        return self._casimir(casimir)(self.momentum_map(*self._point(q, p)))

    def noether_symmetry(self, casimir: str | Casimir, q: Any, p: Any) -> tuple[Array, Array]:
        """The symmetry that conserves F = f∘M: the vector field (∂F/∂p, −∂F/∂q).

        It equals sign · (ad_γ q, −ad*_γ p) with γ = Df(M(q, p)), and leaves M unchanged. A
        Casimir with several values gives one row for each.
        """
        return self._flow(partial(self.noether_invariant, casimir), q, p)

    def _flow(self, function: Callable[..., Array], q: Any, p: Any) -> tuple[Array, Array]:
        by_q, by_p = jax.jacrev(function, argnums=(0, 1))(*self._point(q, p))
        return by_p, -by_q

    def _point(self, q: Any, p: Any, *, batched: bool = False) -> tuple[Array, Array]:
        dim = self.system.algebra.dim
        q, p = vector(q, dim, "q", batched=batched), vector(p, dim, "p", batched=batched)
        q, p = aligned(q=q, p=p)
        return q, p

    def _casimir(self, casimir: str | Casimir) -> Casimir:
        if callable(casimir):
            return casimir
        if not isinstance(casimir, Hashable) or casimir not in self.system.casimirs:
            raise ValueError(
                f"There is no Casimir named {casimir!r}. Pass a function of mu, or one of "
                f"{list(self.system.casimirs)}."
            )
        return self.system.casimirs[casimir]


def canonize(system: LiePoissonSystem) -> CanonicalSystem:
    """The Clebsch canonization of a system: H = h∘M on (q, p), with M_i = sign · c_ij^k q^j p_k.

    M carries solutions of Hamilton's equations for H to solutions of the Lie–Poisson equation.

    Example:
        >>> body = cj.LiePoissonSystem(cj.algebras.so3(), lambda t, mu, args: mu @ mu, sign=-1)
        >>> canonical = cj.canonize(body)
        >>> q, p = canonical.lift([1.0, 2.0, 3.0])
        >>> np.allclose(canonical.momentum_map(q, p), [1.0, 2.0, 3.0])
        True
    """
    if not isinstance(system, LiePoissonSystem):
        raise TypeError(
            f"canonize takes a LiePoissonSystem, got a {type(system).__name__}. "
            "Build one with cj.LiePoissonSystem(algebra, hamiltonian, sign)."
        )
    return CanonicalSystem(system)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_lift(algebra: LieAlgebra, sign: int, mu: Array) -> tuple[Array, Array]:
    q, p, _ = lift(algebra, sign, mu)
    return q, p


@_differentiable_lift.defjvp
def _lift_jvp(
    algebra: LieAlgebra, sign: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    q, p = _differentiable_lift(algebra, sign, *primals)
    jacobian = jnp.hstack(jax.jacfwd(algebra.coadjoint, argnums=(0, 1))(q, p))
    dq, dp = jnp.split(-sign * jnp.linalg.pinv(jacobian) @ tangents[0], 2)
    return (q, p), (dq, dp)
