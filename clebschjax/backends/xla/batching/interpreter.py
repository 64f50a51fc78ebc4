"""Walking a jaxpr for many members. A primitive without a rule here takes its own for `vmap`."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array, lax

from clebschjax.backends.xla.batching.values import (
    Batched,
    Shape,
    Value,
    Written,
    assembled,
    spread,
    varies,
)
from clebschjax.core.masked import is_algebraic
from clebschjax.core.unstable import Equation, Jaxpr, Literal, apply, context_of, opened, pruned

Rule = Callable[..., Any]

_RULES: dict[str, Rule] = {}
# The rules of these take values that are written out.
_SPARSE: set[str] = set()


@dataclass(frozen=True)
class Batch:
    """Members that run together, and what has been worked out for their jaxprs."""

    members: int
    known: dict[Hashable, Any] = field(default_factory=dict)

    def may_vary(self, aval: Any) -> bool:
        """The scalars of a lone member do not, so its branches and indices stay as they are."""
        return self.members > 1 or aval.size > 1

    def held(self, value: Value, aval: Any) -> Value:
        """A value, without the members' axis if it may not have one."""
        if varies(value) and not self.may_vary(aval):
            return lax.squeeze(spread(value, 1), [-1])
        return value

    def call(self, closed: Jaxpr, arguments: Sequence[Value], algebraic: bool) -> list[Value]:
        """The results of a jaxpr, within the algebraic scope or not."""
        jaxpr, constants = opened(closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))
        arrays: dict[Any, Value] = {}

        def read(x: Any, sparse: bool = False) -> Value:
            value = x.val if isinstance(x, Literal) else values[x]
            if sparse or not isinstance(value, Written):
                return value
            if x not in arrays:
                arrays[x] = assembled(value, self.members)
            return arrays[x]

        for equation in jaxpr.eqns:
            site = Site(self, equation, is_algebraic(equation, algebraic))
            with context_of(equation):
                results = site.results([read(x, site.name in _SPARSE) for x in equation.invars])
            for x, result in zip(equation.outvars, results, strict=True):
                values[x] = self.held(result, x.aval)
        return list(map(read, jaxpr.outvars))


@dataclass(frozen=True)
class Site:
    """An equation that is being batched."""

    batch: Batch
    equation: Equation
    algebraic: bool

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def result(self) -> Any:
        """The type of one member's first result."""
        return self.equation.outvars[0].aval

    def spread(self, value: Value, shape: Shape | None = None) -> Array:
        return spread(value, self.batch.members, shape)

    def call(self, closed: Jaxpr, arguments: Sequence[Value]) -> list[Value]:
        return self.batch.call(closed, arguments, self.algebraic)

    def bind(self, *arrays: Any, **changes: Any) -> list[Value]:
        """The primitive on arrays that have the members last, with some parameters changed."""
        return list(map(Batched, apply(self.equation, *arrays, **changes)))

    def results(self, operands: list[Value]) -> list[Value]:
        if not any(map(varies, operands)):
            return apply(self.equation, *operands)
        found = _RULES[self.name](self, *operands) if self.name in _RULES else None
        return self._mapped(operands) if found is None else found

    def _mapped(self, operands: list[Value]) -> list[Value]:
        operands = [assembled(x, self.batch.members) for x in operands]

        def one(*own: Array) -> list[Array]:
            rest = iter(own)
            return apply(self.equation, *(next(rest) if varies(x) else x for x in operands))

        arrays = [x.array for x in operands if varies(x)]
        if self.batch.members > 1:
            return list(map(Batched, jax.vmap(one, -1, -1)(*arrays)))
        # A lone member may use what has no rule for `vmap`.
        return [Batched(self.spread(x)) for x in one(*(lax.squeeze(x, [-1]) for x in arrays))]


def batched(member: Jaxpr, shared: Sequence[bool], members: int, *inputs: Array) -> list[Array]:
    """The results of a jaxpr, for inputs that are shared or else have the members last."""
    batch, triples = Batch(members), zip(inputs, shared, member.in_avals, strict=True)
    own = [x if same else batch.held(Batched(x), aval) for x, same, aval in triples]
    return [spread(x, members) for x in batch.call(pruned(member), own, algebraic=False)]


def rule(*names: str, sparse: bool = False) -> Callable[[Rule], Rule]:
    """Register function(site, *operands), for equations of which some operand varies.

    It returns the list of results, or None to leave the equation to `vmap`.
    """

    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, function))
        _SPARSE.update(names if sparse else ())
        return function

    return register
