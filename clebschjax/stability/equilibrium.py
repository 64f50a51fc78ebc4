"""Finding one equilibrium."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from clebschjax.geometry.coupled import System
from clebschjax.stability.equations import descent, steady
from clebschjax.stability.equations.newton import only_if
from clebschjax.stability.equations.spectrum import Reason
from clebschjax.stability.leaves.field import BalancedField, exact_arithmetic, traced_field
from clebschjax.stability.results import Equilibrium, or_nan, raise_if_failed, succeeded


def equilibrium(
    system: System,
    mu0: Any,
    args: Any = None,
    minimize: bool = False,
    *,
    x0: Any = None,
    throw: bool = True,
) -> Equilibrium:
    """Find an equilibrium near `mu0` and on its coadjoint orbit, and test its stability.

    The search moves by the coadjoint action, so it needs no Casimirs. It leaves the orbit only
    where a force does. The call works under `jit` and `vmap`. The state and the eigenvalues have
    derivatives by `args`, and by `mu0` through its orbit.

    The verdict is "unstable" if a mode grows by more than rounding explains. It is "stable" if the
    second variation of h on the orbit is definite, or with a force or an x, if all modes decay but
    those of conserved quantities and of entries of x that nothing reads. Otherwise it is "neutral".

    Args:
        system: A `LiePoissonSystem` or a `CoupledSystem` that has no noise and does not read t.
        mu0: A guess, (n,), which also chooses the orbit.
        args: Any pytree, which the system's functions receive.
        minimize: Whether to descend to a local minimum of h instead. That forms no matrix, and so
            works at any size. Beyond 1,024 components it gives no eigenvalues and tests nothing.
        x0: A guess for the x of a coupled system.
        throw: Whether a failure raises. Under `jit` or `vmap` it cannot: read `.success`.

    Returns:
        A result with `.mu`, `.x`, `.eigenvalues`, `.verdict`, `.success` and `.status`.

    Raises:
        SolverError: If the search does not converge.

    Example:
        >>> point = cj.equilibrium(cj.systems.RigidBody(), [0.1, 0.99, 0.1])
        >>> point.verdict, round(float(point.eigenvalues[0].real), 4)
        ('unstable', 0.5)
    """
    if not isinstance(minimize, bool | np.bool_):
        raise TypeError(
            f"minimize must be True or False, got {minimize!r}. Under jit it is static."
        )
    field, mu, x = traced_field(system, mu0, args, x0, energy=bool(minimize))
    if not (minimize and field.layout is None):
        require_size(field, "Only minimize=True, for a system without x, works at any size.")
    with exact_arithmetic():
        result = _minimum(field, mu, x) if minimize else nearest(field, mu, x)[0]
    if throw:
        raise_if_failed(result)
    return result


def require_size(field: BalancedField, remedy: str, limit: int = steady.MAX_SIZE) -> None:
    if field.size > limit:
        raise ValueError(
            f"This search forms the Jacobian, and is limited to {limit} components, got "
            f"{field.size}. {remedy}"
        )


def _assembled(
    field: BalancedField, u: Array, eigenvalues: Array | None, reason: Array
) -> Equilibrium:
    u, eigenvalues = or_nan(reason, (u, eigenvalues))
    return Equilibrium(*field.original(u), eigenvalues, reason)


@jax.jit
def nearest(field: BalancedField, mu: Array, x: Any) -> tuple[Equilibrium, Any]:
    """The equilibrium, and for `follow` its position and whether invariants were relaxed."""
    u, eigenvalues, reason, found = steady.equilibrium_near(field, field.state(mu, x))
    return _assembled(field, u, eigenvalues, reason), (found.point, found.relaxed)


@jax.jit
def _minimum(field: BalancedField, mu: Array, x: Any) -> Equilibrium:
    lowest, of_descent = descent.minimum_below(jax.lax.stop_gradient(field), field.state(mu, x))
    field, lowest = only_if(succeeded(of_descent), (field, lowest))
    if field.size > steady.MAX_SIZE:
        return _assembled(field, descent.with_derivatives(field, lowest), None, of_descent)
    u, eigenvalues, reason, _ = steady.equilibrium_near(field, lowest)
    if field.layout is not None:
        # x must have been at rest already, or μ has moved on to the minimum of some other h.
        has_stayed = jnp.abs(u - lowest).max() <= field.resolution * jnp.abs(lowest).max()
        reason = jnp.where(has_stayed, reason, np.int32(Reason.FORCED_MINIMUM))
    return _assembled(field, u, eigenvalues, jnp.where(succeeded(of_descent), reason, of_descent))
