"""The walk through a jaxpr. A pass says what its values are, and what an equation makes of them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from clebschjax.core.masked import is_algebraic
from clebschjax.core.unstable import (
    Equation,
    Jaxpr,
    Literal,
    apply,
    called,
    context_of,
    loop_counts,
    opened,
)


class Visit:
    """An equation as an interpreter reaches it, within the call, loop or branch of its `caller`."""

    def __init__(self, interpreter: Any, equation: Equation, caller: "Visit | None") -> None:
        self.interpreter, self.equation, self.caller = interpreter, equation, caller
        self.name, self.params = equation.primitive.name, equation.params
        self.in_avals = [x.aval for x in equation.invars]
        self.out_avals = [x.aval for x in equation.outvars]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the first result."""
        return self.out_avals[0].shape

    @property
    def dtype(self) -> np.dtype:
        """That of the first result."""
        return self.out_avals[0].dtype

    @cached_property
    def algebraic(self) -> bool:
        """Whether 0·x and x + 0 may be simplified here."""
        return is_algebraic(self.equation, self.caller is not None and self.caller.algebraic)

    def run(self, jaxpr: Jaxpr, arguments: Sequence[Any]) -> list[Any]:
        """The results of one of the equation's own jaxprs, by the same interpreter."""
        return self.interpreter.run(jaxpr, arguments, self)

    def enter(self, operands: Sequence[Any]) -> list[Any]:
        """The results of a primitive that is `COMPOSITE`, from the jaxpr that it stands for."""
        return self.run(called(self.equation), operands)

    def loop_parts(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        """The operands of a loop in three groups.

        Those of a `while` are the constants of its test, those of its body, and its state. Those of
        a `scan` are its constants, its state, and the arrays whose rows it takes.
        """
        a, b = loop_counts(self.equation)
        return list(operands[:a]), list(operands[a : a + b]), list(operands[a + b :])


class Interpreter:
    """Evaluates a jaxpr on arrays. A subclass with other values overrides the first two methods."""

    visit_type = Visit

    def constant(self, value: Any, aval: Any) -> Any:
        """The value of a constant or a literal."""
        return value

    def results(self, visit: Any, operands: list[Any]) -> Sequence[Any]:
        """The values of an equation's results."""
        with context_of(visit.equation):
            return apply(visit.equation, *operands)

    def run(
        self,
        closed: Jaxpr,
        arguments: Sequence[Any],
        caller: Visit | None = None,
        constants: Sequence[Any] | None = None,
    ) -> list[Any]:
        """The values of a jaxpr's results. Any `constants` take the place of its own."""
        jaxpr, own = opened(closed)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for x, value in zip(jaxpr.constvars, own if constants is None else constants, strict=True):
            values[x] = self.constant(value, x.aval)

        def read(x: Any) -> Any:
            return self.constant(x.val, x.aval) if isinstance(x, Literal) else values[x]

        for equation in jaxpr.eqns:
            visit = self.visit_type(self, equation, caller)
            results = self.results(visit, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))
