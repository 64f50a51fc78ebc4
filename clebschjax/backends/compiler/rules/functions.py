"""The elementary functions."""

import math
from collections.abc import Callable

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.tables import Value
from clebschjax.backends.compiler.elementary import (
    analytic,
    circular,
    exponential,
    gaussian,
    logarithmic,
)
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.rules.elementwise import register
from clebschjax.backends.compiler.translate import KernelVisit, rule


def _in_half_turns(angle: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *operands: s.div(angle(*operands), math.pi)


for _module, _names in (
    (exponential, ("exp", "exp2", "expm1", "exp2m1", "logistic", "sinh", "cosh", "tanh")),
    (logarithmic, ("log", "log2", "log1p", "log2p1", "asinh", "acosh", "atanh", "cbrt")),
    (circular, ("sin", "cos", "tan", "sinpi", "cospi", "tanpi", "asin", "acos", "atan", "atan2")),
    (gaussian, ("erf", "erfc", "erf_inv")),
):
    for _name in _names:
        register(_name, getattr(_module, _name), getattr(analytic, _name, None), costly=True)

for _name in "asin", "acos", "atan", "atan2":
    register(f"{_name}pi", _in_half_turns(getattr(circular, _name)), costly=True)

register("sqrt", s.sqrt, analytic.sqrt)
register("rsqrt", lambda x: s.div(1, s.sqrt(x)), analytic.rsqrt)


@rule("pow")
def _power(visit: KernelVisit, base: Value, exponent: Value) -> Value:
    if visit.dtype.kind not in "fc":
        raise visit.refuse(f"on {visit.dtype}")
    power = analytic.power if visit.dtype.kind == "c" else logarithmic.power
    return visit.each(
        lambda x, y: power(x, numbers.convert(y, visit.dtype)), base, exponent, costly=True
    )
