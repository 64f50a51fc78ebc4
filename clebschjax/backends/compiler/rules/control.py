"""Loops, branches and callbacks.

Members that run side by side take the same way through a kernel. A loop turns, and an arm is
entered, if any of them needs it, and the others then `keep` their values.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import islice
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.divisions import HUGE, is_bulky, is_long
from clebschjax.backends.compiler.arrays.nests import counted
from clebschjax.backends.compiler.arrays.stored import Stored, copied, indexable, writable
from clebschjax.backends.compiler.arrays.tables import (
    MANY,
    Derived,
    Table,
    Value,
    always,
    each,
    filled,
    read,
    unrolled,
    whole,
)
from clebschjax.backends.compiler.graph import INDEX, Callback, Graph, Node
from clebschjax.backends.compiler.rules.shapes import zeros
from clebschjax.backends.compiler.translate import KernelVisit, rule
from clebschjax.core.masked import RARE
from clebschjax.core.unstable import Equation, Jaxpr, called, loop_counts, opened, scopes
from clebschjax.jaxprs.primitives import CALLS, SCATTERS


@rule("clebschjax_anyone")
def _anyone(visit: KernelVisit, flag: Value) -> Value:
    """A member that has not taken the way here stands still, and so would never let a loop end."""
    return each(lambda x: visit.graph.anyone(s.both(visit.graph.mask, x)), flag)


@rule("clebschjax_total")
def _total(visit: KernelVisit, count: Value) -> Value:
    graph = visit.graph
    return each(lambda x: graph.node("total", x.dtype, s.select(graph.mask, x, 0)), count)


@rule("debug_callback", ignoring=["partitioned"])
def _callback(
    visit: KernelVisit, *operands: Value, callback: Callable[..., Any], effect: Any
) -> Any:
    scalars = all(not x.shape and visit.type_of(k) == INDEX for k, x in enumerate(operands))
    if not scalars or "Ordered" in type(effect).__name__:
        raise visit.refuse("")
    visit.graph.region.effects.append(Callback(callback, [read(x, ()) for x in operands]))
    return []


class _State:
    """Arrays that pass through a loop or a branch: as nodes, or in buffers that stay in place.

    A bulky array always has a buffer.
    """

    def __init__(
        self, visit: KernelVisit, values: Sequence[Value], in_place: Sequence[bool]
    ) -> None:
        self._types = visit.out_avals[: len(values)]
        self._graph = graph = visit.graph
        self._stored = {
            k: writable(graph, values[k], aval.dtype)
            for k, aval in enumerate(self._types)
            if in_place[k] or is_bulky(aval.shape)
        }
        self.first = self._nodes(values)

    def arrays(self, nodes: Sequence[Node]) -> list[Value]:
        """The arrays that these nodes and the buffers now hold."""
        remaining = iter(nodes)

        def array(k: int, aval: Any) -> Value:
            if k in self._stored:
                self._graph.renew(self._stored[k].buffer)
                return self._stored[k].renewed()
            count = numbers.count_parts(aval.dtype)
            entries = (numbers.joined(list(islice(remaining, count))) for _ in range(aval.size))
            return filled(aval.shape, entries)

        return [array(k, aval) for k, aval in enumerate(self._types)]

    def nodes(self, values: Sequence[Value]) -> list[Node]:
        """Undo `arrays`. Whatever is not in its buffer is read first, and then copied there."""
        nodes = self._nodes(values)
        changed = (k for k, x in self._stored.items() if not _holds(x, values[k]))
        moved = {k: self._snapshot(values[k], self._types[k].dtype) for k in changed}
        # The last may still join the loop that computes it.
        for k, entries in reversed(moved.items()):
            self._stored[k].fill(entries, self._graph.mask)
        return nodes

    def _snapshot(self, value: Value, dtype: np.dtype) -> Value:
        """An array that stays as it is when the buffers are written."""
        if not isinstance(value, Table) or (value.size <= MANY and not is_long(value.shape)):
            return whole(value)
        buffers = [x.buffer for x in self._stored.values()]
        is_apart = isinstance(value, Stored) and value.buffer not in buffers
        return value if is_apart else copied(self._graph, value, dtype)

    def _nodes(self, values: Sequence[Value]) -> list[Node]:
        loose = (unrolled(x) for k, x in enumerate(values) if k not in self._stored)
        return [part for array in loose for x in array.flat for part in numbers.parts(x)]


def _holds(stored: Stored, value: Value) -> bool:
    return isinstance(value, Stored) and value.buffer is stored.buffer and value.is_writable


def _is_unanimous(flag: Node) -> bool:
    """Whether a flag that has let one member in holds for all. A lattice runs alone."""
    return flag.op in ("any", "constant") or flag.graph.sites is not None


def _keep(flag: Node, new: Sequence[Node], old: Sequence[Node]) -> list[Node]:
    """The new values of the members for which the flag is set, as it is for at least one."""
    if _is_unanimous(flag):
        return list(new)
    graph, pairs = flag.graph, zip(new, old, strict=True)
    # Within the region the flag is known to hold somewhere, so this must not move out of it.
    return [
        a if a is b else graph.node("keep", a.dtype, flag, a, b, after=graph.region)
        for a, b in pairs
    ]


@contextmanager
def _within(graph: Graph, mask: Node) -> Iterator[None]:
    outer = graph.mask, graph.scope
    graph.mask, graph.scope = always(graph) if _is_unanimous(mask) else mask, object()
    yield
    graph.mask, graph.scope = outer


@rule("while", ignoring=["cond_nconsts", "body_nconsts"])
def _while(
    visit: KernelVisit, *operands: Value, cond_jaxpr: Jaxpr, body_jaxpr: Jaxpr
) -> list[Value]:
    graph, (tested, given, start) = visit.graph, visit.loop_parts(operands)
    in_place = [_writes(body_jaxpr, len(given) + k) for k in range(len(start))]
    state, going, flags = _State(visit, start, in_place), graph.mask, np.empty(0)

    def test(nodes: Sequence[Node]) -> Node:
        nonlocal going, flags
        # The arrays belong to the scope outside, so that the test cannot update them in place.
        arguments = [*tested, *state.arrays(nodes)]
        with _within(graph, graph.mask):
            flags = unrolled(*visit.run(cond_jaxpr, arguments))
        going = s.both(graph.mask, reduce(s.either, flags.flat, s.invert(always(graph))))
        return going

    def where_going(new: Value, old: Value) -> Value:
        """Under `vmap` there is a flag for each position on the leading axes."""
        spread = flags.reshape(flags.shape + (1,) * (len(new.shape) - flags.ndim))
        return each(numbers.select, spread, new, old)

    def body(nodes: list[Node]) -> list[Node]:
        with _within(graph, going):
            before = state.arrays(nodes)
            after = visit.run(body_jaxpr, [*given, *before])
            after = list(map(where_going, after, before)) if flags.shape else after
            return _keep(going, state.nodes(after), nodes)

    def loop() -> list[Node]:
        return graph.loop(state.first, test, body)

    if RARE in scopes(visit.equation):
        return state.arrays(graph.branch(test(state.first), loop, state.first, rare=True))
    return state.arrays(loop())


@rule("scan", ignoring=["num_consts", "num_carry", "ft_in", "ft_out", "unroll"])
def _scan(
    visit: KernelVisit, *operands: Value, jaxpr: Jaxpr, length: int, reverse: bool
) -> list[Value]:
    graph, (given, start, stacks) = visit.graph, visit.loop_parts(operands)
    carried, first = len(start), len(given) + len(start)
    sources = [_by_rows(graph, x, visit.type_of(k)) for k, x in enumerate(stacks, first)]
    results = [Stored.empty(graph, aval.shape, aval.dtype) for aval in visit.out_avals[carried:]]
    if not length:
        return [*start, *(x.whole() for x in results)]
    state = _State(visit, start, [_writes(jaxpr, k) for k in range(len(given), first)])

    def body(turn: Node, nodes: list[Node]) -> list[Node]:
        i = s.sub(length - 1, turn) if reverse else turn
        rows = [_row(x, i) for x in sources]
        with _within(graph, graph.mask):
            after = visit.run(jaxpr, [*given, *state.arrays(nodes), *rows])
            for result, row in zip(results, after[carried:], strict=True):
                result.fill(_as_row(row), corner=[i, *[0] * len(row.shape)])
            return state.nodes(after[:carried])

    return [
        *state.arrays(counted(graph, length, body, state.first)),
        *(x.renewed() for x in results),
    ]


def _by_rows(graph: Graph, array: Value, dtype: np.dtype) -> Value:
    """A huge array that was put together is stored, or each read would choose among its pieces."""
    if isinstance(array, Derived) and array.is_local and array.size > HUGE:
        return copied(graph, array, dtype)
    return indexable(graph, array, dtype, [0])


def _row(array: Value, i: Node) -> Value:
    shape = array.shape[1:]
    row = Derived([array, filled((), [i])], shape, lambda index: read(array, (i, *index)))
    return row if isinstance(array, Table) and is_long(shape) else row.whole()


def _as_row(array: Value) -> Value:
    if isinstance(array, Table):
        return Derived([array], (1, *array.shape), lambda index: array.at(index[1:]))
    return array[None]


@rule("cond")
def _cond(
    visit: KernelVisit,
    index: Value,
    *operands: Value,
    branches: Sequence[Jaxpr],
    branches_platforms: Sequence[Any] | None = None,
) -> list[Value]:
    graph, which = visit.graph, read(index, ())
    if branches_platforms is not None:
        return visit.run(branches[_default(visit, branches_platforms)], operands)
    if which.op == "constant":
        return visit.run(branches[int(np.clip(which.detail, 0, len(branches) - 1))], operands)

    def taken(k: int) -> Node:
        if which.op == "convert" and which.args[0].dtype == bool:
            return which.args[0] if k == 1 else s.both(s.invert(which.args[0]), k == 0)
        return s.eq(s.minimum(s.maximum(which, 0), len(branches) - 1), k)

    # An arm without equations costs nothing, and so serves as the value when no other is entered.
    empty = next((k for k, arm in enumerate(branches) if not opened(arm)[0].eqns), None)
    if empty is None:
        values = [zeros(graph, aval) for aval in visit.out_avals]
    else:
        values = visit.run(branches[empty], operands)
    state = _State(visit, values, [False] * len(values))

    def merged(nodes: list[Node], k: int) -> list[Node]:
        mask = s.both(graph.mask, taken(k))

        def arm() -> list[Node]:
            with _within(graph, mask):
                return _keep(mask, state.nodes(visit.run(branches[k], operands)), nodes)

        return graph.branch(mask, arm, nodes)

    nodes = state.first
    for k in range(len(branches)):
        nodes = nodes if k == empty else merged(nodes, k)
    return state.arrays(nodes)


@rule("platform_index")
def _platform_index(visit: KernelVisit, *, platforms: Sequence[Any]) -> Value:
    return filled((), [visit.graph.constant(_default(visit, platforms), visit.dtype)])


def _default(visit: KernelVisit, platforms: Sequence[Any]) -> int:
    """The branch for all platforms that have none of their own. Those of a kernel must not."""
    if None not in platforms or any({"cpu", "cuda"}.intersection(x or ()) for x in platforms):
        raise visit.refuse(f"with branches for the platforms {platforms}")
    return list(platforms).index(None)


def _writes(closed: Jaxpr, argument: int) -> bool:
    """Whether a jaxpr writes into one of its arguments, at any depth."""
    jaxpr = opened(closed)[0]
    own = jaxpr.invars[argument]
    return any(_updates(y, k) for y in jaxpr.eqns for k, x in enumerate(y.invars) if x is own)


def _updates(equation: Equation, operand: int) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "while" and operand >= sum(loop_counts(equation)):
        return _writes(params["body_jaxpr"], operand - params["cond_nconsts"])
    if name == "scan" and operand >= loop_counts(equation)[0]:
        return _writes(params["jaxpr"], operand)
    if name in CALLS:
        return _writes(called(equation), operand)
    return name in ("dynamic_update_slice", *SCATTERS) and operand == 0
