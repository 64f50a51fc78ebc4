"""Following an equilibrium or a periodic orbit as a parameter varies."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from clebschjax.core.arrays import constant_array, integer
from clebschjax.geometry.coupled import System
from clebschjax.results.solution import SolverError
from clebschjax.solving.checks.inputs import require_system
from clebschjax.stability import periodic
from clebschjax.stability.branches import changes
from clebschjax.stability.branches.arclength import Curve, Member, Node
from clebschjax.stability.equations import shooting, steady
from clebschjax.stability.equilibria import require_concrete
from clebschjax.stability.equilibrium import nearest, require_size
from clebschjax.stability.leaves.field import Rebinder, exact_arithmetic
from clebschjax.stability.results import explanation

_MAX_POINTS = 40  # Times the resolution. It ends a branch that is closed or winds for ever.
_LEAST_COSINE = 0.95  # A step that turns the tangent by over 18° may have changed branches.
# A branch has ended where its state or its period has grown, or its orbit has shrunk, this much.
# Nearer to 1 they would cut branches short, and far from it the steps would fail first.
_FAR, _SLOW, _SMALL = 1e3, 1.5, 2e-3


@dataclass(frozen=True, eq=False)
class Change:
    """A fold of a branch, or a change of its verdict.

    Attributes:
        kind: "fold" where s turns back, whatever the verdict does there, and else "stability".
        before, after: The verdicts on either side, in the order of the branch.
        period: That of a periodic orbit, or None.
    """

    kind: str
    s: float
    before: str
    after: str
    mu: np.ndarray
    x: Any
    period: float | None
    _index: int = field(repr=False)


@dataclass(frozen=True, repr=False, eq=False)
class Branch:
    """Equilibria or periodic orbits in their order along a branch, as NumPy arrays.

    Attributes:
        s, verdict: (points,).
        mu: (points, n).
        x: The x of a coupled system, with an axis of points on each leaf. Otherwise None.
        period: Those of periodic orbits, (points,). Otherwise None.
        changes: Each fold and each change of verdict, in order.
        success: Whether the branch was followed out of the span, or to an end of its own.
        message: Where and why it ends.
    """

    s: np.ndarray
    mu: np.ndarray
    x: Any
    period: np.ndarray | None
    verdict: np.ndarray
    changes: list[Change]
    success: bool
    message: str

    def __repr__(self) -> str:
        kind = "equilibria" if self.period is None else "periodic orbits"
        lines = [f"starts at s = {self.s[0]:.10g}: {self.verdict[0]}"] if len(self.s) else []
        lines += [f"{x.kind} at s = {x.s:.10g}: {x.before} to {x.after}" for x in self.changes]
        return "\n  ".join([f"Branch of {len(self.s)} {kind}", *lines, self.message])


def follow(
    system: System,
    family: Callable[[float], tuple[Any, Any]],
    span: tuple[float, float],
    period: ArrayLike | None = None,
    *,
    x0: Any = None,
    resolution: int = 50,
    throw: bool = True,
) -> Branch:
    """Follow an equilibrium or a periodic orbit as s varies, and locate its folds and thresholds.

    The branch starts at s = a, from what `cj.equilibrium` or `cj.periodic_orbit` finds there. Its
    steps are along its length, so it turns at a fold and goes on. It ends where it leaves the span
    on either side, or runs off to infinity, or where a periodic orbit shrinks to a point or its
    period grows without bound. Where another branch crosses, it keeps straight on. The call cannot
    be traced.

    Args:
        system, x0: As for `cj.equilibrium`.
        family: A function of a float s that returns (mu0, args), and is smooth over the span. After
            the start, mu0 only chooses the coadjoint orbit, and the energy of a periodic orbit.
        span: (a, b), in either order.
        period: A guess of the period at s = a, to follow a periodic orbit.
        resolution: The least number of steps across the span. Two changes within one step can
            hide each other.
        throw: Whether a failure raises. If not, the branch has the points up to it.

    Returns:
        A result with `.s`, `.mu`, `.x`, `.period` and `.verdict` at each point, `.changes`,
        `.success` and `.message`. A change has `.s`, `.mu`, `.x`, `.period`, the verdicts `.before`
        and `.after` it, and a `.kind`, which is "fold" or "stability".

    Raises:
        SolverError: If there is nothing to follow at s = a, or the branch is lost.

    Example:
        >>> def family(inertia):
        ...     return [0.0, 1.0, 0.0], {"inertia": np.array([2.0, inertia, 2 / 3])}
        >>> branch = cj.follow(cj.systems.RigidBody(), family, span=(1.0, 3.0))
        >>> [(round(change.s, 8), change.after) for change in branch.changes]
        [(2.0, 'stable')]
    """
    a, b = _checked_span(span)
    resolution = integer(resolution, "resolution", minimum=1)
    if not callable(family):
        raise TypeError(f"family must be a function of s that returns (mu0, args), got {family!r}.")

    require_system(system)
    bound = Rebinder(system, x0, energy=period is not None)

    def s_at(sigma: float) -> float:
        return (1 - sigma) * a + sigma * b

    def member(sigma: float) -> Member:
        pair = family(s_at(sigma))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"family must return a pair (mu0, args), got {pair!r}. Return None for no args."
            )
        return bound(*pair)

    start = member(0.0)
    require_concrete("follow", start, period)
    require_size(start[0], "Follow a minimum with cj.equilibrium(..., minimize=True) in a loop.")
    guess = () if period is None else (periodic.checked_period(start[0], period),)
    with exact_arithmetic():
        first, (point, relaxed) = (periodic.closed if guess else nearest)(*start, *guess)
    curve = Curve(shooting if guess else steady, member, relaxed)
    nodes: list[Node] = []
    events: list[changes.Event] = []
    if first.success and (node := curve.first(point)):
        nodes, events, success, ending = _traced(curve, node, resolution)
        message = f"It ends at s = {s_at(nodes[-1].sigma):.10g}, {ending}"
    else:
        beside = "The equations are not finite beside it."
        cause = beside if first.success else explanation(first._reason)
        success, message = False, f"There is nothing to follow at s = {a:.10g}. {cause}"

    def stacked(like: Any, rows: list[Any]) -> Any:
        return jax.tree.map(lambda x, *xs: np.reshape(xs, (len(xs), *np.shape(x))), like, *rows)

    branch = Branch(
        np.array([s_at(node.sigma) for node in nodes]),
        stacked(first.mu, [node.sample.mu for node in nodes]),
        stacked(first.x, [node.sample.x for node in nodes]),
        np.array(list(map(_period, nodes))) if guess else None,
        np.array([node.verdict for node in nodes], str),
        [_change(event, s_at(event.sigma)) for event in events],
        success,
        message,
    )
    if throw and not success:
        remedy = "What was found is in this error's .solution. Pass throw=False to get it returned."
        raise SolverError(f"The branch could not be followed. {message} {remedy}", branch)
    return branch


def _checked_span(span: Any) -> tuple[float, float]:
    ends = constant_array(span, "span")
    if ends.shape != (2,) or np.iscomplexobj(ends) or not 0 < abs(np.ptp(ends * 1.0)) < np.inf:
        raise ValueError(f"span must be two different finite numbers (a, b), got {span!r}.")
    return float(ends[0]), float(ends[1])


def _period(node: Node) -> float | None:
    point = node.sample.point
    return float(point.period) if isinstance(point, shooting.Loop) else None


def _change(event: changes.Event, s: float) -> Change:
    kind = "fold" if event.is_fold else "stability"
    sample, period = event.node.sample, _period(event.node)
    return Change(kind, s, event.before, event.after, sample.mu, sample.x, period, event.point)


def _traced(
    curve: Curve, node: Node, resolution: int
) -> tuple[list[Node], list[changes.Event], bool, str]:
    """The points and changes of a branch, whether it was followed to its end, and what that is."""
    nodes, events, total, step = [node], [], 0.0, 0.1 / resolution
    shortest = node.sample.problem.field.eps**0.6  # Below √ε, at which two branches blur.
    while (ending := _ending(nodes)) is None and len(nodes) < _MAX_POINTS * max(resolution, 50):
        step = min(step, _longest_step(node, resolution))
        ahead = curve.after(node, step)
        if ahead is None or ahead.tangent @ node.tangent < _LEAST_COSINE:
            if (step := step / 2) < shortest:
                break
            continue
        events += changes.events_in(curve, node, ahead, step, len(nodes) - 1, total)
        nodes.append(node := ahead)
        total, step = total + step, 1.5 * step

    # The equations may be singular at the very end of the span.
    if ending is None and abs(node.sigma - (node.step[-1] > 0)) < 1e3 * shortest:
        ending = "the end of the span."
    failure = (
        "where no step converges. The equations or the family may be singular or not smooth there, "
        "or the branch may meet another. End the span before it, or start anew beyond it."
        if step < shortest
        else f"after {len(nodes)} points within the span. Follow a shorter span."
    )
    return nodes, changes.merged(events, nodes), ending is not None, ending or failure


def _longest_step(node: Node, resolution: int) -> float:
    """A step moves σ by at most 1/resolution, the state by five times that, and no periodic orbit
    through the equilibrium that it surrounds."""
    of_state = min(5 / resolution, 0.2)
    if _period(node) is not None:
        of_state = min(of_state, float(node.sample.equations.extra.extent) / 6)
    return 1 / max(abs(node.step[-1]) * resolution, np.linalg.norm(node.tangent[:-1]) / of_state)


def _ending(nodes: list[Node]) -> str | None:
    """Why a branch ends at its last point, if it does."""
    node, slope = nodes[-1], abs(nodes[-1].step[-1])  # The share of a step's length that is in σ.
    if len(nodes) > 1 and node.sigma in (0, 1):
        return "the end of the span." if node.sigma else "back at the start of the span."
    # A large state alone is no end. Towards a pole σ all but stops as well.
    if node.sample.size > _FAR * max(nodes[0].sample.size, 1) and slope < 0.02:
        return "where the state runs off to infinity."
    if (period := _period(node)) is None:
        return None
    # Towards a separatrix s all but stops for good, and at a fold for one point at most.
    has_stopped = slope < 1e-6 and len(nodes) > 2 and abs(nodes[-2].step[-1]) < 1e-4
    if has_stopped and period > _SLOW * min(_period(other) or period for other in nodes):
        return "where the period grows without bound."
    extents = [other.sample.equations.extra.extent for other in nodes]
    if extents[-1] < _SMALL * max(extents):
        return "where the orbit shrinks to an equilibrium."
    return None
