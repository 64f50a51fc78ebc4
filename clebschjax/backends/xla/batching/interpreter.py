"""Evaluating a jaxpr for many members. A primitive without a rule here takes its own for `vmap`."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import Array, lax

from clebschjax.backends.xla.batching.values import Batched, Shape, Value, assembled, spread, varies
from clebschjax.backends.xla.batching.variation import Variation
from clebschjax.core.unstable import Jaxpr, apply, context_of, pruned
from clebschjax.jaxprs.interpreter import Interpreter, Visit

Rule = Callable[..., Any]

_RULES: dict[str, Rule] = {}
# The rules of these take values that are written out.
_SPARSE: set[str] = set()


class BatchVisit(Visit):
    """An equation that is being batched."""

    interpreter: "Batch"

    @property
    def members(self) -> int:
        return self.interpreter.members

    def spread(self, value: Value, shape: Shape | None = None) -> Array:
        return spread(value, self.members, shape)

    def bind(self, *arrays: Any, **changes: Any) -> list[Value]:
        """The primitive on arrays that have the members last, with some parameters changed."""
        return list(map(Batched, apply(self.equation, *arrays, **changes)))

    def run(self, jaxpr: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        return list(map(assembled, super().run(jaxpr, arguments)))


class Batch(Interpreter):
    """Members that run together, and what has been worked out for their jaxprs."""

    visit_type = BatchVisit

    def __init__(self, members: int) -> None:
        self.members, self.variation = members, Variation(members)
        self.jitted: dict[Hashable, Callable[..., list[Value]]] = {}

    def held(self, value: Value, aval: Any) -> Value:
        """A value, without the members' axis if it may not have one."""
        if varies(value) and not self.variation.allows(aval):
            return lax.squeeze(spread(value, 1), [-1])
        return value

    def results(self, visit: BatchVisit, operands: list[Value]) -> Sequence[Value]:
        if not any(map(varies, operands)):
            return super().results(visit, operands)
        with context_of(visit.equation):
            operands = operands if visit.name in _SPARSE else list(map(assembled, operands))
            found = _RULES[visit.name](visit, *operands) if visit.name in _RULES else None
            found = _by_vmap(visit, list(map(assembled, operands))) if found is None else found
        return list(map(self.held, found, visit.out_avals))


def _by_vmap(visit: BatchVisit, operands: list[Value]) -> list[Value]:
    def one(*own: Array) -> list[Array]:
        rest = iter(own)
        return apply(visit.equation, *(next(rest) if varies(x) else x for x in operands))

    arrays = [x.array for x in operands if varies(x)]
    if visit.members > 1:
        return list(map(Batched, jax.vmap(one, -1, -1)(*arrays)))
    # A lone member may use what has no rule for `vmap`.
    return [Batched(visit.spread(x)) for x in one(*(lax.squeeze(x, [-1]) for x in arrays))]


def batched(member: Jaxpr, shared: Sequence[bool], members: int, *inputs: Array) -> list[Array]:
    """The results of a jaxpr, for inputs that are shared or else have the members last."""
    batch, triples = Batch(members), zip(inputs, shared, member.in_avals, strict=True)
    own = [x if same else batch.held(Batched(x), aval) for x, same, aval in triples]
    return [spread(x, members) for x in batch.run(pruned(member), own)]


def rule(*names: str, sparse: bool = False) -> Callable[[Rule], Rule]:
    """Register function(visit, *operands), for equations of which some operand varies.

    It returns the list of results, or None to leave the equation to `vmap`.
    """

    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, function))
        _SPARSE.update(names if sparse else ())
        return function

    return register
