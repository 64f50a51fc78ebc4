"""Which values differ between members. A loop or a branch must know before it is traced."""

from typing import Any

from clebschjax.jaxprs.dependence import Bounds, Dependence
from clebschjax.jaxprs.interpreter import Visit
from clebschjax.jaxprs.primitives import POOLING


class Variation(Dependence):
    """Its bounds are flags. All results vary of an equation that is left to `vmap`."""

    def __init__(self, members: int) -> None:
        super().__init__()
        self._members = members

    def allows(self, aval: Any) -> bool:
        """A lone member's scalars do not vary, so its branches and indices stay as they are."""
        return self._members > 1 or aval.size > 1

    def results(self, visit: Visit, operands: list[float]) -> Bounds:
        flags: Bounds = [any(operands)] * len(visit.out_avals)
        if visit.name == "while":
            flags = self.of_while(visit, operands) or flags
        elif visit.name != "call_hi_primitive" and not visit.params.get("branches_platforms"):
            flags = super().results(visit, operands)
        return [flag and self.allows(x) for flag, x in zip(flags, visit.out_avals, strict=True)]

    def of_primitive(self, visit: Visit, operands: Bounds) -> bool:
        return visit.name not in POOLING

    def of_while(self, visit: Visit, operands: Bounds) -> Bounds | None:
        """None if the members would end it at different turns."""
        (tested, given, start), test = visit.loop_parts(operands), visit.params["cond_jaxpr"]
        state = self.of_loop(visit.params["body_jaxpr"], given, start)
        # Under a user's own `vmap` the test is an array.
        is_own = test.out_avals[0].shape or any(self.of_jaxpr(test, [*tested, *state]))
        return None if is_own else state
