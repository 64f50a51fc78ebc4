"""From the traced functions of a system to its `Dynamics`."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from clebschjax.algebra.lie_algebra import LieAlgebra
from clebschjax.core.masked import ALGEBRAIC
from clebschjax.geometry.bath import descent
from clebschjax.methods.dynamics import Dynamics
from clebschjax.tracing.degree import degree_in_mu
from clebschjax.tracing.fourier import with_fewer_transforms
from clebschjax.tracing.opaque import CUSTOM, with_tangent
from clebschjax.tracing.traced import Signature, Traced, trace


class Parts(NamedTuple):
    """The functions of a system. `carried` takes Dh in place of μ, and `damping` is a bath's α."""

    energy: Traced
    force: Traced | None
    noise: Traced | None
    rates: Traced | None
    carried: Traced | None
    damping: Traced | None

    @property
    def present(self) -> tuple[Traced, ...]:
        return tuple(part for part in self if part is not None)

    @property
    def channels(self) -> int:
        return 0 if self.noise is None else self.noise.shapes[0].size

    @property
    def keep_energy(self) -> bool:
        """Whether h is constant along the flow."""
        reads = self.energy.reads_time or self.energy.reads_x
        return not (reads or self.force or self.noise or self.damping)

    def dynamics(
        self, algebra: LieAlgebra, sign: int, signature: Signature, groups: tuple[int, ...]
    ) -> tuple[Dynamics, str | None]:
        """The dynamics, and why they have no derivative if they have none."""
        # A custom rule is no part of a key until it has been traced.
        assemble = _dynamics if any(x.has(*CUSTOM) for x in self.present) else _remembered
        return assemble(self, algebra, sign, signature, groups)


def _dynamics(
    parts: Parts, algebra: LieAlgebra, sign: int, signature: Signature, groups: tuple[int, ...]
) -> tuple[Dynamics, str | None]:
    energy, force, noise, rates, carried, damping = parts
    white = None if noise is None else ShapeDtypeStruct((parts.channels,), signature.mu.dtype)
    signature = signature._replace(inputs=(signature.inputs[0], white))

    def shaking(t: Array, mu: Array, x: Any, inputs: Any) -> Array:
        """The term that noise adds to h."""
        assert noise is not None
        return jnp.sum(noise(t, mu, x, inputs) * inputs[1])

    def hamiltonian(*point: Any) -> Array:
        return energy(*point) + shaking(*point) if noise else energy(*point)

    def damped_gradient(t: Array, mu: Array, *rest: Any) -> Array:
        """Damping moves μ along its orbit. As a part of Dh it does so in each method's step too."""
        assert damping is not None
        gradient, alpha = jax.grad(energy, argnums=1)(t, mu, *rest), damping(t, mu, *rest)
        with jax.named_scope(ALGEBRAIC):
            gradient -= sign * alpha * descent(algebra, gradient, mu)
        return gradient + jax.grad(shaking, argnums=1)(t, mu, *rest) if noise else gradient

    try:
        gradient = trace(jax.grad(hamiltonian, argnums=1), signature, None)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"The equations need the gradient of the Hamiltonian by mu, and JAX has none: {error} "
            "Write it with jax.numpy, or give it a rule with jax.custom_jvp or jax.custom_vjp."
        ) from error
    if (own := rates) is not None and carried is not None:

        def all_rates(t: Array, *y: Any) -> Array:
            terms = own(t, *y), carried(t, gradient(t, *y), *y[1:])
            with jax.named_scope(ALGEBRAIC):
                return jnp.add(*terms)

        rates = trace(all_rates, signature, None)

    if damping is not None:
        gradient = trace(damped_gradient, signature, None)

    given = {"gradient": with_fewer_transforms(gradient), "force": force, "rates": rates}
    usable = {name: with_tangent(x, signature) for name, x in given.items() if x is not None}
    functions: dict[str, Any] = given | {name: x for name, (x, _) in usable.items()}
    degree = max(degree_in_mu(x) for x in (energy, noise) if x is not None)
    autonomous = not any(x.reads_time for x in given.values() if x is not None)
    facts = {"dtype": signature.mu.dtype, "channels": parts.channels, "autonomous": autonomous}
    dynamics = Dynamics(algebra, sign, **functions, groups=groups, degree=degree, **facts)
    return dynamics, next((reason for _, reason in usable.values() if reason), None)


@lru_cache(maxsize=64)
def with_gradients(energy: Traced, signature: Signature) -> Traced:
    """The list of h, Dh and any ∂h/∂x, in the precision of the state."""

    def value(t: Array, mu: Array, x: Any, inputs: Any) -> Array:
        return energy(t, mu, x, inputs).astype(mu.dtype)

    def listed(*point: Any) -> list[Array]:
        return jax.tree.leaves(jax.value_and_grad(value, argnums=(1, 2))(*point))

    return with_fewer_transforms(trace(listed, signature, None))


_remembered = lru_cache(maxsize=64)(_dynamics)
