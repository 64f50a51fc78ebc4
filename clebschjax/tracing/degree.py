"""The degree of a jaxpr as a polynomial in some of its arguments."""

from math import inf

import numpy as np

from clebschjax.core.unstable import Jaxpr, Literal
from clebschjax.jaxprs.dependence import Bounds, Dependence
from clebschjax.jaxprs.interpreter import Visit
from clebschjax.jaxprs.primitives import BILINEAR, LINEAR
from clebschjax.tracing.traced import Traced


def degree_in_mu(function: Traced) -> float:
    """An upper bound, which is infinite unless the function is seen to be a polynomial."""
    return max(degrees(function.jaxpr, [k == 1 for k in range(len(function.jaxpr.invars))]))


def degrees(closed: Jaxpr, arguments: Bounds) -> Bounds:
    """Those of the results, given those of the arguments."""
    return _Degrees().of_jaxpr(closed, arguments)


class _Degrees(Dependence):
    def results(self, visit: Visit, operands: list[float]) -> Bounds:
        """An index or a flag is constant, or else no polynomial."""
        pairs = zip(super().results(visit, operands), visit.out_avals, strict=True)
        return [inf if degree and x.dtype.kind not in "fc" else degree for degree, x in pairs]

    def of_primitive(self, visit: Visit, operands: Bounds) -> float:
        name, last = visit.name, visit.equation.invars[-1]
        if name in LINEAR or (name == "scatter" and visit.params["update_jaxpr"] is None):
            return max(operands)
        if name in BILINEAR:
            return sum(operands)
        if name == "div" and not operands[1]:
            return operands[0]
        if name in ("custom_linear_solve", "triangular_solve") and not any(operands[:-1]):
            return operands[-1]
        exponent = {"square": 2, "integer_pow": visit.params.get("y")}.get(name)
        if name == "pow" and isinstance(last, Literal) and np.isrealobj(last.val):
            exponent = float(last.val)
        return operands[0] * exponent if exponent and exponent > 0 and exponent % 1 == 0 else inf
