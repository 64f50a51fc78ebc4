"""The elementary functions."""

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler.arrays import Value, each
from clebschjax.backends.compiler.elementary import circular, exponential, gaussian, logarithmic
from clebschjax.backends.compiler.translate import Site, rule
from clebschjax.backends.rules.elementwise import register

for _module, _names in (
    (exponential, ("exp", "exp2", "expm1", "logistic", "sinh", "cosh", "tanh")),
    (logarithmic, ("log", "log2", "log1p", "asinh", "acosh", "atanh", "cbrt")),
    (circular, ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")),
    (gaussian, ("erf", "erfc", "erf_inv")),
):
    for _name in _names:
        register(_name, getattr(_module, _name))


@rule("pow")
def _power(site: Site, base: Value, exponent: Value) -> Value:
    if site.dtype.kind != "f":
        raise site.refuse(f"on {site.dtype}")
    return each(lambda x, y: logarithmic.power(x, numbers.convert(y, x.dtype)), base, exponent)
