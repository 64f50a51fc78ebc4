"""Following through calls, branches and loops how much each value depends on some arguments."""

from collections.abc import Hashable, Sequence
from math import inf
from typing import Any

from clebschjax.core.unstable import Jaxpr, called, opened
from clebschjax.jaxprs.interpreter import Interpreter, Visit
from clebschjax.jaxprs.primitives import COMPOSITE

Bounds = Sequence[float]


class Dependence(Interpreter):
    """Its values are upper bounds, such as degrees or flags. That of a constant is zero."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Bounds] = {}

    def constant(self, value: Any, aval: Any) -> float:
        return 0

    def results(self, visit: Visit, operands: list[float]) -> Bounds:
        if not any(operands):
            return [0] * len(visit.out_avals)
        if visit.name in COMPOSITE:
            return self.of_jaxpr(called(visit.equation), operands)
        if visit.name == "cond" and not operands[0]:
            return self.of_branches(visit.params["branches"], operands[1:])
        if visit.name == "scan":
            return self.of_loop(visit.params["jaxpr"], *visit.loop_parts(operands))
        return [self.of_primitive(visit, operands)] * len(visit.out_avals)

    def of_primitive(self, visit: Visit, operands: Bounds) -> float:
        """One bound for all results of any other equation."""
        raise NotImplementedError

    def of_jaxpr(self, closed: Jaxpr, arguments: Bounds) -> Bounds:
        if (key := (closed, *arguments)) not in self._known:
            constants = [None] * len(opened(closed)[0].constvars)
            self._known[key] = self.run(closed, arguments, constants=constants)
        return self._known[key]

    def of_branches(self, branches: Sequence[Jaxpr], operands: Bounds) -> Bounds:
        return list(map(max, zip(*(self.of_jaxpr(x, operands) for x in branches), strict=True)))

    def of_loop(self, body: Jaxpr, given: Bounds, state: Bounds, rows: Bounds = ()) -> Bounds:
        """After any number of turns. Infinite if they still grow once they have reached all."""
        for _ in range(2 + len(state)):
            results = self.of_jaxpr(body, [*given, *state, *rows])
            before, state = state, list(map(max, state, results))
            if state == before:
                return [*state, *results[len(state) :]]
        return [inf] * len(results)
