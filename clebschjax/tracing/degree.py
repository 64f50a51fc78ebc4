"""The degree of a jaxpr as a polynomial in some of its arguments."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from clebschjax.core.unstable import Equation, Jaxpr, Literal, expansion, opened, scan_counts
from clebschjax.tracing.traced import Traced

CALLS = "jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"
_LINEAR = frozenset({
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "fft", "real", "imag", "conj"),
    *("complex", "copy", "stage", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev"),
    *("slice", "split", "concatenate", "stack", "unstack", "tile", "pad", "sharding_constraint"),
    *("reshard", "optimization_barrier", "convert_element_type"),
    # These have indices or flags too, which are integers and so constant or else of no degree.
    *("select_n", "gather", "dynamic_slice", "dynamic_update_slice", "scatter-add"),
})  # fmt: skip
_PRODUCTS = "mul", "dot_general", "conv_general_dilated"


def degree_in_mu(function: Traced) -> float:
    """An upper bound, which is infinite unless the function is seen to be a polynomial."""
    return max(degrees(function.jaxpr, [k == 1 for k in range(len(function.jaxpr.invars))]))


def degrees(closed: Jaxpr, arguments: Sequence[float]) -> list[float]:
    """Those of the results, given those of the arguments."""
    jaxpr = opened(closed)[0]
    found = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(x: Any) -> float:
        return 0 if isinstance(x, Literal) else found.get(x, 0)

    for equation in jaxpr.eqns:
        if any(operands := list(map(read, equation.invars))):
            for x, degree in zip(equation.outvars, _results(equation, operands), strict=False):
                found[x] = degree if not degree or x.aval.dtype.kind in "fc" else inf
    return list(map(read, jaxpr.outvars))


def _results(equation: Equation, operands: list[float]) -> list[float]:
    name, params = equation.primitive.name, equation.params
    if (expanded := expansion(equation)) is not None:
        return degrees(expanded, operands)
    if name in CALLS:
        return degrees(params.get("call_jaxpr") or params["jaxpr"], operands)
    if name == "cond" and not operands[0]:
        return np.max([degrees(arm, operands[1:]) for arm in params["branches"]], axis=0).tolist()
    if name == "scan":
        return _scanned(equation, operands)
    return [_result(equation, operands)] * len(equation.outvars)


def _result(equation: Equation, operands: list[float]) -> float:
    name, last = equation.primitive.name, equation.invars[-1]
    if name in _LINEAR or (name == "scatter" and equation.params["update_jaxpr"] is None):
        return max(operands)
    if name in _PRODUCTS:
        return sum(operands)
    if name == "div" and not operands[1]:
        return operands[0]
    if name in ("custom_linear_solve", "triangular_solve") and not any(operands[:-1]):
        return operands[-1]
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(last, Literal) and np.isrealobj(last.val):
        exponent = float(last.val)
    return operands[0] * exponent if exponent and exponent > 0 and exponent % 1 == 0 else inf


def _scanned(equation: Equation, operands: list[float]) -> list[float]:
    """The degrees of what is carried are iterated, and must settle."""
    fixed, carried = scan_counts(equation)
    for _ in range(2 + carried):
        results = degrees(equation.params["jaxpr"], operands)
        state = list(map(max, operands[fixed : fixed + carried], results))
        if state == operands[fixed : fixed + carried]:
            return [*state, *results[carried:]]
        operands = [*operands[:fixed], *state, *operands[fixed + carried :]]
    return [inf] * len(equation.outvars)
