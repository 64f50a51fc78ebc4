"""From a jaxpr to a graph, with a rule for each primitive that is known exactly."""

import inspect
from collections.abc import Callable, Sequence
from math import inf, prod
from typing import Any, TypeGuard

import numpy as np
from jax.lax import AccuracyMode

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler.arrays.divisions import HUGE, LATTICE, is_long
from clebschjax.backends.compiler.arrays.layouts import Planes, Rows, is_off_sites, layout_of
from clebschjax.backends.compiler.arrays.stored import (
    Stored,
    addressable,
    copied,
    from_constant,
    settled,
)
from clebschjax.backends.compiler.arrays.tables import (
    FEW,
    MANY,
    Table,
    Value,
    each,
    is_lazy,
    is_local,
    lazily,
)
from clebschjax.backends.compiler.graph import INDEX, MAX_NODES, Buffer, Graph, Unsupported
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.sites import Sites
from clebschjax.core.unstable import Jaxpr, ShapedArray, opened
from clebschjax.jaxprs.interpreter import Interpreter, Visit
from clebschjax.jaxprs.primitives import COMPOSITE

Rule = Callable[..., Any]

_RULES: dict[str, Rule] = {}
# These say where an array lies or what JAX may promote it to, and not what it holds.
_IMMATERIAL = frozenset({"sharding", "out_sharding", "weak_type"})
# With these values they ask for nothing special. Each function has one form, its most accurate.
_USUAL = {"accuracy": (None, *AccuracyMode), "out_dtype": (None,)}
_SLIGHT = frozenset({"add", "sub", "mul", "neg"})
# So many operations in a row are repeated at each read: slight ones on one array, and any on the
# bonds of a lattice. With fewer, stores bound a sweep. With more, every reader repeats them all.
_SLIGHT_WORK, _BOND_WORK = 3, 12
# An input with up to so many entries for each site is copied into the layout of the sites. That
# spares a gather at each read, but a wide table would take as much scratch again.
_WIDEST_INPUT = 64


class KernelVisit(Visit):
    """An equation that is being translated."""

    @property
    def graph(self) -> Graph:
        return self.interpreter.graph

    def type_of(self, operand: int) -> np.dtype:
        return self.in_avals[operand].dtype

    def number(self, value: Any) -> Number:
        """A constant in the type of the first result."""
        return numbers.constant(self.graph, value, self.dtype)

    def each(self, function: Callable[..., Number], *arrays: Value, costly: bool = False) -> Value:
        """Apply a function entry by entry, as `algebraic` as it is here even if that is put off.

        A long result is filled by a loop if an operand is in a local buffer, or if it would take
        many operations to write out.
        """
        graph = self.graph

        def as_here(*entries: Number) -> Number:
            outer, graph.algebraic = graph.algebraic, self.algebraic
            result = function(*entries)
            graph.algebraic = outer
            return result

        is_large = (costly or prod(self.shape) > MANY) and not all(map(is_lazy, arrays))
        is_large |= costly and graph.sites is not None
        if not (is_long(self.shape) and (is_large or any(map(is_local, arrays)))):
            return each(as_here, *arrays)
        operands = [addressable(graph, x, self.type_of(k)) for k, x in enumerate(arrays)]
        table = lazily(as_here, self.shape, operands)
        is_one_array = sum(map(is_local, arrays)) == 1
        is_slight = self.name in _SLIGHT and is_one_array and table.work <= _SLIGHT_WORK
        if not costly and table.home is graph.region and is_off_sites(graph, self.shape):
            is_slight = table.work <= _BOND_WORK
        return table if is_slight and is_lazy(table) else settled(graph, table, self.dtype)

    def refuse(self, how: str) -> Unsupported:
        return Unsupported(f"the operation {self.name} {how}".rstrip())


def rule(*names: str, ignoring: Sequence[str] = ()) -> Callable[[Rule], Rule]:
    """Register function(visit, *operands, **parameters) for some primitives.

    It serves only equations whose parameters are its keywords, and any that it is `ignoring`.
    """

    def register(function: Rule) -> Rule:
        parameters = inspect.signature(function).parameters.values()
        keywords = {x.name for x in parameters if x.kind is x.KEYWORD_ONLY}
        required = {x.name for x in parameters if x.name in keywords and x.default is x.empty}
        ignored = _IMMATERIAL.union(ignoring)

        def apply(visit: KernelVisit, *operands: Value) -> Any:
            given = visit.params
            for name, value in given.items():
                if not (name in keywords or name in ignored or value in _USUAL.get(name, ())):
                    raise visit.refuse(f"with {name}={value}")
            if missing := required.difference(given):
                raise visit.refuse(f"without {min(missing)}")
            return function(visit, *operands, **{k: given[k] for k in keywords if k in given})

        _RULES.update(dict.fromkeys(names, apply))
        return function

    return register


class _Translator(Interpreter):
    """Adds the equations of a jaxpr to a graph."""

    visit_type = KernelVisit

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def constant(self, value: Any, aval: Any) -> Value:
        _check(aval)
        return from_constant(self.graph, value, aval.dtype)

    def results(self, visit: KernelVisit, operands: list[Value]) -> list[Value]:
        if visit.name in COMPOSITE:
            return visit.enter(operands)
        if visit.name not in _RULES:
            raise visit.refuse("")
        try:
            for aval in visit.out_avals:
                _check(aval)
        except Unsupported as error:
            raise visit.refuse(f"with {error}") from None
        outer, self.graph.algebraic = self.graph.algebraic, visit.algebraic
        results = _RULES[visit.name](visit, *operands)
        self.graph.algebraic = outer
        return results if visit.equation.primitive.multiple_results else [results]


def _check(aval: Any) -> None:
    """Refuse all but an array of numbers, whose parts an `INDEX` can count."""
    if not isinstance(aval, ShapedArray):
        raise Unsupported(f"a value of type {aval}")
    if aval.size * numbers.count_parts(numbers.checked_type(aval.dtype)) > np.iinfo(INDEX).max:
        raise Unsupported(f"an array of {aval.size:,} entries")


def translate(
    closed: Jaxpr, shared: Sequence[bool], limit: int = MAX_NODES, sites: Sites | None = None
) -> tuple[Graph, list[Buffer]]:
    """The graph of a jaxpr whose inputs are shared by all members or not, and its outputs."""
    graph, jaxpr = Graph(limit, sites), opened(closed)[0]

    def stored(variable: Any, *role: Any) -> Stored:
        _check(variable.aval)
        return Stored.empty(graph, variable.aval.shape, variable.aval.dtype, *role)

    def given(position: int) -> Value:
        array = stored(jaxpr.invars[position], "shared" if shared[position] else "own", position)
        is_turned = isinstance(layout_of(graph, array.shape, 1), Planes)
        if sites and is_turned and array.size <= _WIDEST_INPUT * sites.count:
            return copied(graph, array, array.dtype)
        return array.whole() if array.size <= FEW else array

    def returned(position: int, result: Value) -> Buffer:
        variable, source = jaxpr.outvars[position], len(shared) + position
        if _can_be_output(result):
            # It is kept in its output all along, which is slower to reach but needs no scratch.
            result.buffer.kind, result.buffer.source = "output", source
            return result.buffer
        if not isinstance(result, Table) and result.size > 2 * FEW and result.strides[0]:
            # LLVM takes seconds over hundreds of stores to members' rows, so a loop makes them.
            result = stored(variable).fill(result)
        return stored(variable, "output", source).fill(result).buffer

    token = LATTICE.set(sites.count if sites else inf)
    try:
        with np.errstate(all="ignore"):
            results = _Translator(graph).run(closed, list(map(given, range(len(shared)))))
            return graph, [returned(*pair) for pair in enumerate(results)]
    finally:
        LATTICE.reset(token)


def _can_be_output(array: Value) -> TypeGuard[Stored]:
    is_own = isinstance(array, Stored) and array.is_writable and isinstance(array.layout, Rows)
    return is_own and array.size > HUGE
