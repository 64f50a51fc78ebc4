"""The functions that users call to run a system."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from clebschjax.geometry.canonization import canonize
from clebschjax.geometry.system import LiePoissonSystem, StateFunction
from clebschjax.methods.auto import Auto
from clebschjax.methods.clebsch import Clebsch
from clebschjax.methods.method import Method
from clebschjax.solving import inputs
from clebschjax.solving.devices import chosen_mesh
from clebschjax.solving.driver import Request, only_member, simulate
from clebschjax.solving.solution import Solution, raise_if_failed

DEFAULT_METHOD = Auto(order=4)
_PAPERS_METHOD = Clebsch(order=4)


def solve(
    system: LiePoissonSystem,
    mu0: Any,
    dt: ArrayLike,
    steps: int,
    *,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Method = DEFAULT_METHOD,
    save_every: int | None = 1,
    throw: bool = True,
    ts: Any = None,
    save_fn: StateFunction | None = None,
    progress: bool = False,
) -> Solution:
    """Integrate dμ_i/dt = sign · c_ij^k μ_k ∂h/∂μ_j + f_i from one state, with a fixed step.

    The call can be transformed by `jit`, `vmap` and derivatives of any mode and order. New values
    of `mu0`, `dt`, `t0`, `ts` and the numbers in `args` compile nothing.

    Args:
        system: The algebra, Hamiltonian, sign and forcing.
        mu0: The initial state, (n,). Its dtype, float32 or float64, is that of the run.
        dt: The step. It may be negative.
        steps: The number of steps.
        t0: The initial time.
        args: Any pytree, which the Hamiltonian, the forcing and `save_fn` receive.
        method: `Auto`, `Clebsch`, `Isospectral`, `Coadjoint` or `RK4`.
        save_every: Keep the start, every so many steps, and the last step. None keeps only the
            start and the last step.
        throw: Whether a failure raises. Under `jit` or `vmap` it cannot: read `.success`.
        ts: Times within the run to save at, in place of `save_every`. Each is reached by a partial
            step from the grid, so Casimirs stay exact and the run itself is unchanged.
        save_fn: A function (t, mu, args) of whose pytree result `.values` is kept in place of μ.
        progress: Whether to show a progress bar.

    Raises:
        ValueError, TypeError: If an argument is wrong. Nothing has been compiled by then.
        SolverError: If the run fails. Its `.solution` has the states up to the failure.

    Example:
        >>> def energy(t, mu, inertia):
        ...     return jnp.sum(mu**2 / inertia) / 2
        >>> body = cj.LiePoissonSystem(cj.algebras.so3(), energy, sign=-1)
        >>> sol = cj.solve(body, [0.6, 0, 0.8], dt=0.1, steps=1000, args=jnp.array([1.0, 2.0, 3.0]))
        >>> sol.mu.shape, round(float(sol.mu[-1] @ sol.mu[-1]), 13)
        ((1001, 3), 1.0)
    """
    setup = inputs.checked_setup(system, method, save_fn)
    state = inputs.checked_state(mu0, system.algebra.dim, "mu0")
    times = inputs.checked_times(t0, dt, state.dtype)
    request = Request(setup, *times, inputs.checked_steps(steps), args, save_every, ts, progress)
    return finished(only_member(simulate(request, state[None])), throw)


def solve_ensemble(
    system: LiePoissonSystem,
    mu0s: Any,
    dt: ArrayLike,
    steps: int,
    *,
    t0: ArrayLike = 0.0,
    args: Any = None,
    args_axis: Any = None,
    method: Method = DEFAULT_METHOD,
    save_every: int | None = 1,
    throw: bool = True,
    ts: Any = None,
    save_fn: StateFunction | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Solution:
    """Integrate from many states at once, with vector instructions, on all cores or devices.

    A member that fails never disturbs another. The other arguments are those of `solve`.

    Args:
        mu0s: The initial states, (members, n).
        args_axis: As `in_axes` of `jax.vmap`: None shares `args`, 0 gives each member its own, and
            a pytree of those decides for each part.
        mesh: The devices to spread the members over, which may belong to several processes.
            The default is all local devices.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> sols = cj.solve_ensemble(vortex, vortex.sample(64), dt=0.1, steps=100, save_every=None)
        >>> sols.ts.shape, sols.mu.shape, bool(sols.success.all())
        ((2,), (64, 2, 3), True)
    """
    setup = inputs.checked_setup(system, method, save_fn)
    states = inputs.checked_ensemble(mu0s, system.algebra.dim)
    times = inputs.checked_times(t0, dt, states.dtype)
    request = Request(setup, *times, inputs.checked_steps(steps), args, save_every, ts, progress)
    request = replace(request, args_axis=args_axis, mesh=chosen_mesh(mesh))
    return finished(simulate(request, states), throw)


def solve_canonical(
    system: LiePoissonSystem,
    q0: Any,
    p0: Any,
    dt: ArrayLike,
    steps: int,
    *,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Clebsch = _PAPERS_METHOD,
    save_every: int | None = 1,
    throw: bool = True,
    ts: Any = None,
    progress: bool = False,
) -> Solution:
    """Integrate the canonized system from a given (q, p), and save `.q`, `.p` and μ = M(q, p).

    Unlike `solve`, this never replaces its lift, so the momentum map J is conserved along it. The
    price is that (q, p) may grow while μ does not, and μ then loses the digits that M cancels.
    The other arguments are those of `solve`.

    Args:
        q0: The initial q, (n,).
        p0: The initial p, (n,). `cj.canonize(system).lift(mu)` finds a pair over a state.
        method: A `Clebsch` method.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> canonical = cj.canonize(vortex)
        >>> q, p = canonical.lift(vortex.example_state)
        >>> sol = cj.solve_canonical(vortex, q, p, dt=0.1, steps=50)
        >>> invariants = canonical.invariants(sol.q, sol.p)
        >>> bool(jnp.abs(invariants - invariants[0]).max() < 1e-13)
        True
    """
    setup = replace(inputs.checked_setup(system, method, None), lifted=True)
    if not isinstance(method, Clebsch):
        raise TypeError(f"solve_canonical takes a cj.Clebsch method, got {method!r}. Use solve.")
    if system.forcing is not None:
        raise ValueError(
            "A forced system has no canonization, and this one has forcing. Use solve."
        )
    dim = system.algebra.dim
    state = jnp.concatenate(
        [inputs.checked_state(q0, dim, "q0"), inputs.checked_state(p0, dim, "p0")]
    )
    times = inputs.checked_times(t0, dt, state.dtype)
    request = Request(setup, *times, inputs.checked_steps(steps), args, save_every, ts, progress)
    return finished(projected(system, only_member(simulate(request, state[None]))), throw)


def projected(system: LiePoissonSystem, solution: Solution) -> Solution:
    """A solution whose saved states are (q, p), with those split and μ computed from them."""
    q, p = jnp.split(solution.mu, 2, axis=-1)
    return replace(solution, mu=canonize(system).momentum_map(q, p), q=q, p=p)


def finished(solution: Solution, throw: bool) -> Solution:
    if throw:
        bookmark = solution._bookmark
        raise_if_failed(solution, solution.stats["steps"], bookmark.t0, bookmark.dt)
    return solution
