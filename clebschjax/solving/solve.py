"""The functions that users call to run a system."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from clebschjax.core.settings import own_settings
from clebschjax.geometry.coupled import CoupledSystem, System
from clebschjax.geometry.system import LiePoissonSystem, StateFunction
from clebschjax.methods.clebsch import Clebsch
from clebschjax.methods.method import Method
from clebschjax.results.solution import Solution
from clebschjax.solving.assembly import finished, simulate
from clebschjax.solving.checks import inputs
from clebschjax.solving.events import DEFAULT_MAX_EVENTS, Event, Timer
from clebschjax.solving.options import Options
from clebschjax.solving.request import prepare

_PAPERS_METHOD = Clebsch(order=4)


def solve(
    system: System,
    mu0: Any,
    dt: ArrayLike | None = None,
    steps: int | None = None,
    *,
    t0: ArrayLike = 0.0,
    args: Any = None,
    method: Method | None = None,
    save_every: int | None = 1,
    throw: bool = True,
    ts: Any = None,
    save_fn: StateFunction | None = None,
    progress: bool = False,
    t1: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    stop: StateFunction | None = None,
    jumps: Any = None,
    x0: Any = None,
    key: Array | None = None,
    backend: str = "auto",
    max_dt: ArrayLike | None = None,
    events: Sequence[Event | Timer] = (),
    max_events: int = DEFAULT_MAX_EVENTS,
) -> Solution:
    """Integrate dμ_i/dt = sign · c_ij^k μ_k ∂h/∂μ_j + f_i from one state.

    Give `dt` and `steps` for a fixed step, or `t1` and `rtol` for error control. The call can be
    transformed by `jit`, `vmap` and derivatives of any mode and order. New values of the state, the
    times, the tolerances and the numbers in `args` compile nothing.

    Args:
        system: A `LiePoissonSystem` or a `CoupledSystem`.
        mu0: The initial state, (n,). Its dtype, float32 or float64, is that of the run.
        dt: The step. It may be negative.
        steps: The number of steps.
        t0: The initial time.
        args: Any pytree, which the system's functions, `save_fn` and `stop` receive.
        method: `Auto`, `Conservative`, `Projected`, `Clebsch`, `Isospectral`, `Coadjoint` or `RK4`.
            By default `Auto(order=4)`, or with error control order 10 of `Conservative` where that
            keeps all Casimirs, and of `Auto` elsewhere. `Projected` is the fastest to a tolerance.
        save_every: Keep the start, every so many steps, and the last step. None keeps only the
            start and the last step.
        throw: Whether a failure raises. Under `jit` or `vmap` it cannot: read `.success`.
        ts: Times within the run to save at, in place of `save_every`. They do not change the steps,
            and Casimirs are exact at them too. With error control and no `ts`, the start and the
            end are saved.
        save_fn: A function (t, mu, args) of whose pytree result `.values` is kept in place of μ.
        progress: Whether to show a progress bar.
        t1: The final time of a run with error control. It may be before `t0`.
        rtol: Its relative tolerance. The default is 1e-8, or 1e-5 in float32.
        atol: An absolute tolerance to add, for all of the state or for each entry of μ.
        max_steps: The most steps that error control may try. The default is a million.
        stop: A function (t, mu, args) at whose first zero the run ends. See `.event`.
        jumps: Times at which the system's functions jump, where steps are split. Those of
            `cj.piecewise_constant` are known without this.
        x0: The initial x of a coupled system, whose functions all take (t, mu, x, args).
        key: The `jax.random.key` of a system with noise.
        backend: "kernel" for one compiled loop, "xla" for plain `jit` and `vmap`, or "auto".
        max_dt: The longest step of error control. If the system reads the time or has x, the
            default is a fiftieth of the run.
        events: Any number of `Event` and `Timer`, which record, reset or stop. See `.events`.
        max_events: How many firings of each are recorded. Any more are only counted.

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
    options = Options.of(locals())
    inputs.require_system(system)
    state = inputs.checked_state(mu0, system.algebra.dim, "mu0")
    return finished(simulate(prepare(system, state, options)), throw)


def solve_ensemble(
    system: System,
    mu0s: Any,
    dt: ArrayLike | None = None,
    steps: int | None = None,
    *,
    t0: ArrayLike = 0.0,
    args: Any = None,
    args_axis: Any = None,
    method: Method | None = None,
    save_every: int | None = 1,
    throw: bool = True,
    ts: Any = None,
    save_fn: StateFunction | None = None,
    progress: bool = False,
    t1: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int | None = None,
    stop: StateFunction | None = None,
    jumps: Any = None,
    x0: Any = None,
    key: Array | None = None,
    backend: str = "auto",
    max_dt: ArrayLike | None = None,
    events: Sequence[Event | Timer] = (),
    max_events: int = DEFAULT_MAX_EVENTS,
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
        t1, ts, jumps, key: Each may have a leading axis of members. NaN pads a short row of times.
        x0: Each leaf has a leading axis of members.

    Example:
        >>> vortex = cj.systems.Kida()
        >>> sols = cj.solve_ensemble(vortex, vortex.sample(64), dt=0.1, steps=100, save_every=None)
        >>> sols.ts.shape, sols.mu.shape, bool(sols.success.all())
        ((2,), (64, 2, 3), True)
    """
    options = Options.of(locals())
    inputs.require_system(system)
    states = inputs.checked_ensemble(mu0s, system.algebra.dim)
    return finished(simulate(prepare(system, states, options)), throw)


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
    jumps: Any = None,
    backend: str = "auto",
) -> Solution:
    """Integrate the canonized system from a given (q, p), and save `.q`, `.p` and μ = M(q, p).

    Unlike `solve`, this never replaces its lift, so the momentum map J is conserved along it. The
    price is that (q, p) may grow while μ does not, and μ then loses the digits that M cancels.
    Nor does it clear the round-off of the Casimirs, so it shows the method with no correction.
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
        >>> bool(jnp.abs(invariants - invariants[:1]).max() < 1e-13)
        True
    """
    options = Options.of(locals(), lifted=True)
    inputs.require_system(system)
    if not isinstance(method, Clebsch):
        raise TypeError(f"solve_canonical takes a cj.Clebsch method, got {method!r}. Use solve.")
    if isinstance(system, CoupledSystem) or system.forcing is not None or system.noise is not None:
        raise ValueError(
            "A system with forcing, noise or states beside mu has no canonization. Use solve."
        )
    dim = system.algebra.dim
    halves = inputs.checked_state(q0, dim, "q0"), inputs.checked_state(p0, dim, "p0")
    with own_settings():
        state = jnp.concatenate(halves)
    return finished(simulate(prepare(system, state, options)), throw)
