"""Lyapunov spectra."""

from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from clebschjax.analysis._stretches import Course, Position, checked_course
from clebschjax.geometry.system import LiePoissonSystem
from clebschjax.methods.method import Method
from clebschjax.solving.solution import raise_if_failed
from clebschjax.solving.solve import DEFAULT_METHOD
from clebschjax.solving.static import jit_numbers
from clebschjax.solving.status import Status

MAX_DIM = 4096


class Estimate(NamedTuple):
    """The exponents over the stretches that were completed, which a `SolverError` carries."""

    exponents: Array
    status: Array


def lyapunov_spectrum(
    system: LiePoissonSystem,
    mu0: Any,
    *,
    dt: ArrayLike,
    steps: int,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Method = DEFAULT_METHOD,
    transient: float = 0.1,
    throw: bool = True,
) -> Array:
    """The n Lyapunov exponents of a trajectory, in descending order, per unit of time.

    A frame of n tangent vectors follows the exact derivative of the step, and is made orthonormal
    by a QR factorization every few steps. The exponents are the mean rates of log |R_ii|. Those of
    regular motion tend to zero only as 1/T. The call works under `jit` and `vmap`, where a failed
    run gives NaN. The other arguments are those of `solve`.

    Args:
        transient: The fraction of the run that only aligns the frame, and is left out of the mean.

    Example:
        >>> boost = cj.LiePoissonSystem(cj.algebras.so21(), lambda t, mu, args: mu[0] / 2, sign=+1)
        >>> exponents = cj.lyapunov_spectrum(boost, [0, 0, 0], dt=0.1, steps=2000)
        >>> np.allclose(exponents, [0.5, 0, -0.5], atol=1e-6)
        True
    """
    course, state = checked_course(system, mu0, dt, steps, t0, args, method)
    if not isinstance(transient, Real) or not 0 <= float(transient) < 1:
        raise ValueError(f"transient must be a fraction from 0 to below 1, got {transient!r}.")
    if len(state) > MAX_DIM:
        raise ValueError(
            f"A whole spectrum is limited to dimension {MAX_DIM}, got {len(state)}. "
            "For the largest exponent, follow one vector with jax.jvp of solve."
        )
    estimate, reached = _spectrum(course, state, int(transient * course.steps))
    if throw:
        raise_if_failed(estimate, reached, course.t0, course.dt)
    return jnp.where(estimate.status == Status.SUCCESS, estimate.exponents, jnp.nan)


@jit_numbers
def _spectrum(course: Course, state: Array, transient: int) -> tuple[Estimate, Array]:
    # Between factorizations the vectors must not grow so far apart that rounding merges them.
    longest = 10 if state.itemsize > 4 else 4
    length = max(k for k in range(1, longest + 1) if course.steps % k == 0)

    def stretch(carry: tuple[Position, Array, Array, Array], _: None) -> tuple[Any, None]:
        position, frame, growth, counted = carry

        def onward(mu: Array) -> tuple[Array, Position]:
            after, _ = course.advance(position._replace(mu=mu), length, save_every=None)
            return after.mu, after

        def follow(vector: Array) -> tuple[Array, Position]:
            return jax.jvp(onward, (position.mu,), (vector,), has_aux=True)[1:]

        images, after = jax.vmap(follow, in_axes=1, out_axes=(1, None))(frame)
        frame, triangle = jnp.linalg.qr(images)
        counts = (after.step > transient) & (after.status == Status.SUCCESS)
        growth += jnp.where(counts, jnp.log(jnp.abs(triangle.diagonal())), 0)
        return (after, frame, growth, counted + counts), None

    # Coordinate axes may lie in invariant subspaces, which would slow the alignment.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(len(state), len(state))))[0]
    start = (
        course.start(state),
        jnp.asarray(frame, state.dtype),
        jnp.zeros_like(state),
        jnp.int32(0),
    )
    (end, _, growth, counted), _ = lax.scan(stretch, start, length=course.steps // length)
    rates = growth / (counted * length * jnp.abs(course.dt))
    return Estimate(jnp.sort(rates, descending=True), end.status), end.reached
