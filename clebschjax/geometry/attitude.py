"""The group element that a Lie–Poisson system carries along: a body's attitude and position."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from clebschjax.algebra.blocks import diagonal_blocks, split_into
from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.arrays import product
from clebschjax.core.masked import ALGEBRAIC
from clebschjax.geometry.coupled import CoupledSystem, System, require_system
from clebschjax.geometry.system import Damping, LiePoissonSystem, StateFunction, Wrapper

KEY = "attitude"
"""The name of the group element in an x that holds other states too."""


def with_attitude(system: System) -> CoupledSystem:
    """The same system, with the group element g as its x, which starts by default at the identity.

    With ξ = Dh as a matrix, dg/dt = g·ξ for sign −1 and ξ·g for sign +1. Noise moves g as it moves
    μ. For a rigid body g is the rotation from the body frame to space.

    An algebra with a basis of matrices uses those. A power has a stack with one matrix for each
    factor, and a direct sum has one block for each summand. Any other algebra uses its adjoint
    representation, which does not see motion along the centre.

    Args:
        system: A `LiePoissonSystem`. A model keeps its attributes, such as `example_state`. Or a
            `CoupledSystem` whose x is a dict: its functions may then read g as `x["attitude"]`,
            which `x0` must give, and its `rates` are those of the other entries.

    Example:
        >>> body = cj.with_attitude(cj.systems.RigidBody())
        >>> sol = cj.solve(body, body.example_state, dt=0.1, steps=100)
        >>> sol.x.shape, np.allclose(sol.x[-1] @ sol.mu[-1], sol.mu[0], rtol=0, atol=1e-14)
        ((101, 3, 3), True)
    """
    require_system(system)
    if isinstance(system, LiePoissonSystem):
        return _Tracked(system)
    if system._has_attitude:
        raise ValueError(f"{system!r} has an attitude already. Solve it as it is.")
    return _Steered(system)


@jax.named_scope(ALGEBRAIC)
def attitude_rate(algebra: LieAlgebra, sign: int, xi: Array, g: Array) -> Array:
    """dg/dt for the velocity ξ."""
    matrix = _represented(algebra, xi)
    if jnp.shape(g) != matrix.shape or jnp.iscomplexobj(g) < jnp.iscomplexobj(matrix):
        raise ValueError(
            f"An attitude on {algebra.name} must be {matrix.dtype} of shape {matrix.shape}, got "
            f"{jnp.result_type(g)} of shape {jnp.shape(g)}. Convert x0."
        )
    matrix = matrix.astype(jnp.result_type(g))
    return product(g, matrix) if sign < 0 else product(matrix, g)


def rotation_blocks(algebra: LieAlgebra) -> tuple[tuple[int, int], ...]:
    """The first row and the size of each diagonal block of an attitude that stays unitary."""
    if algebra.power_of is not None:
        return rotation_blocks(algebra.power_of[0])
    if algebra.matrices is not None and algebra.matrices.is_skew:
        return ((0, algebra.matrices.size),)
    with jax.ensure_compile_time_eval():
        generic = np.random.default_rng(0).uniform(0.5, 1, algebra.dim)
        matrix = np.asarray(_represented(algebra, jnp.asarray(generic)))
    # The slack is the rounding of a sum over the basis. Any more is a part that is not skew.
    sizes, slack = diagonal_blocks(matrix != 0), 64 * np.finfo(matrix.dtype).eps
    blocks = zip(np.cumsum([0, *sizes]).tolist(), sizes, strict=False)
    defects = np.abs(matrix + matrix.conj().T) > slack * np.abs(matrix).max()
    return tuple((k, size) for k, size in blocks if not defects[k : k + size, k : k + size].any())


def _represented(algebra: LieAlgebra, xi: Array) -> Array:
    """ξ as a matrix, or as a stack of them."""
    if algebra.matrices is not None:
        return algebra.matrices.embed(xi)
    if algebra.power_of is not None:
        factor, count = algebra.power_of
        return jax.vmap(lambda part: _represented(factor, part))(xi.reshape(count, -1))
    if algebra.summands is not None:
        parts = split_into(xi, [summand.dim for summand in algebra.summands])
        stacks = map(_represented, algebra.summands, parts)
        with jax.numpy_dtype_promotion("standard"):
            return block_diag(*(block for x in stacks for block in x.reshape(-1, *x.shape[-2:])))
    return algebra.ad(xi)


class AttitudeInDict(CoupledSystem):
    """A system whose x is a dict, with the attitude as one entry."""

    _has_attitude = True

    def _carried(self, xi: Array, x: Any) -> Any:
        rate = attitude_rate(self.algebra, self.sign, xi, x[KEY])
        return jax.tree.map(jnp.zeros_like, x) | {KEY: rate}

    def _attitude(self, x: Any) -> Any:
        return x[KEY]


class Extension(Wrapper, CoupledSystem):
    """What `with_attitude` returns."""

    _has_attitude = True

    @property
    def _resolvent(self) -> StateFunction | None:
        return self._inner._resolvent

    def __repr__(self) -> str:
        return f"with_attitude({self._inner!r})"


class _Tracked(Extension):
    """x is the attitude, which no function reads."""

    def __init__(self, inner: LiePoissonSystem) -> None:
        forcing, noise = (f and _WithoutX(f) for f in (inner.forcing, inner.noise))
        energy = _WithoutX(inner.hamiltonian)
        super().__init__(inner.algebra, energy, inner.sign, _at_rest, forcing, noise)
        self._inner = inner

    @property
    def default_x0(self) -> np.ndarray:
        xi = jax.ShapeDtypeStruct((self.algebra.dim,), np.float32)
        matrix = jax.eval_shape(lambda xi: _represented(self.algebra, xi), xi)
        kind = complex if matrix.dtype.kind == "c" else float
        return np.broadcast_to(np.eye(matrix.shape[-1], dtype=kind), matrix.shape)

    @property
    def invariants(self) -> Mapping[str, StateFunction]:
        """What `cj.drift` reports besides the energy and the Casimirs."""
        conserved = self.algebra.matrices is not None and self.forcing is None
        return {"momentum in space": self._in_space} if conserved else {}

    @property
    def _is_immutable(self) -> bool:
        return self._inner._is_immutable

    @property
    def _damping(self) -> Damping | None:
        damping = self._inner._damping
        return damping and Damping(*(f and _WithoutX(f) for f in damping))

    def _carried(self, xi: Array, x: Any) -> Array:
        return attitude_rate(self.algebra, self.sign, xi, x)

    def _attitude(self, x: Any) -> Any:
        return x

    def _in_space(self, t: Any, mu: Array, g: Array, args: Any) -> Array:
        """μ, carried back by the coadjoint action of g."""
        left, right = (x.conj().T for x in (g, jnp.linalg.inv(g))[:: self.sign])
        matrix = self.algebra.to_matrix(mu).astype(g.dtype)
        return self.algebra.from_matrix(product(left, product(matrix, right)), project=True)


class _Steered(Extension, AttitudeInDict):
    """The attitude is one entry of x, which every function may read."""

    def __init__(self, inner: CoupledSystem) -> None:
        rates = _BesideAttitude(inner.rates)
        super().__init__(
            inner.algebra, inner.hamiltonian, inner.sign, rates, inner.forcing, inner.noise
        )
        self._inner = inner

    @property
    def _damping(self) -> Damping | None:
        return self._inner._damping


@dataclass(frozen=True)
class _WithoutX:
    """A function of (t, mu, args) as one of (t, mu, x, args). Unlike a lambda, it pickles."""

    function: StateFunction

    def __call__(self, t: Any, mu: Any, x: Any, args: Any) -> Any:
        return self.function(t, mu, args)


@dataclass(frozen=True)
class _BesideAttitude:
    """The rates of the other entries of x, with none of its own for the attitude."""

    rates: StateFunction

    def __call__(self, t: Any, mu: Any, x: Any, args: Any) -> Any:
        if not isinstance(x, dict) or KEY not in x:
            raise ValueError(
                f"x0 must be a dict with an entry {KEY!r}, got {jax.tree.structure(x)}. Add one, "
                "such as the identity."
            )
        rates = self.rates(t, mu, x, args)
        if not isinstance(rates, dict) or KEY in rates:
            raise ValueError(
                f"rates must return a dict of the entries of x other than {KEY!r}, got "
                f"{jax.tree.structure(rates)}. with_attitude moves that one."
            )
        return rates | {KEY: jnp.zeros_like(x[KEY])}


def _at_rest(t: Any, mu: Any, x: Any, args: Any) -> Any:
    return jax.tree.map(jnp.zeros_like, x)
