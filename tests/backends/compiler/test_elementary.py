"""The elementary functions against NumPy's long double, over the whole range of each type."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from clebschjax.backends.compiler import llvm
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.compiler.translate import translate
from clebschjax.backends.cpu.lanes import _ForCpu
from tests.backends.support import as_kernel

LONG = np.longdouble
PI = 4 * np.arctan(LONG(1))
LN2 = np.log(LONG(2))
TYPES = [np.float32, np.float64]
COUNT = 4000

pytestmark = pytest.mark.skipif(np.finfo(LONG).nmant < 63, reason="needs an extended precision")


def erf_by_series(x):
    total = term = 2 * x * np.exp(-x * x) / np.sqrt(PI)
    for n in range(1, 40):
        term = term * 2 * x * x / (2 * n + 1)
        total = total + term
    return total


def erfc_by_fraction(x):
    denominator = x
    for n in range(300, 0, -1):
        denominator = x + n / (2 * denominator)
    high = x.astype(np.float32).astype(LONG)
    return np.exp(-high * high) * np.exp((high - x) * (high + x)) / (denominator * np.sqrt(PI))


def piecewise(x, near, far):
    """One function of x within (−1, 1), and another of x and erfc |x| elsewhere."""
    x, inside = np.clip(x, -40, 40), abs(x) < 1
    return np.where(inside, near(np.where(inside, x, 0)), far(x, erfc_by_fraction(abs(x))))


def erf(x):
    return piecewise(x, erf_by_series, lambda x, tail: np.copysign(1 - tail, x))


def erfc(x):
    return piecewise(x, lambda x: 1 - erf_by_series(x), lambda x, t: np.where(x < 0, 2 - t, t))


def erf_inv(y):
    x = scipy.special.erfinv(abs(y).astype(float)).astype(LONG)
    excess = np.where(abs(y) < 0.5, erf(x) - abs(y), 1 - abs(y) - erfc(x))
    return np.copysign(np.where(np.isinf(x), x, x - excess * np.exp(x * x) * np.sqrt(PI) / 2), y)


def sinpi(x):
    whole = np.rint(x)
    return np.where(x - whole == 0, 0 * x, np.sin(PI * (x - whole)) * (1 - 2 * (whole % 2)))


def cospi(x):
    whole = np.rint(x)
    return np.sin(PI * (0.5 - abs(x - whole))) * (1 - 2 * (whole % 2)) + 0


# The reference, and the greatest error in ulp.
UNARY = {
    "exp": (np.exp, 1.5),
    "exp2": (np.exp2, 1.5),
    "expm1": (np.expm1, 2),
    "logistic": (lambda x: 1 / (1 + np.exp(-x)), 3),
    "sinh": (np.sinh, 2),
    "cosh": (np.cosh, 2),
    "tanh": (np.tanh, 3),
    "log": (np.log, 1.5),
    "log1p": (np.log1p, 2),
    "asinh": (np.arcsinh, 2.5),
    "acosh": (np.arccosh, 2.5),
    "atanh": (np.arctanh, 2.5),
    "cbrt": (np.cbrt, 1.5),
    "sin": (np.sin, 3),
    "cos": (np.cos, 3),
    "tan": (np.tan, 4),
    "asin": (np.arcsin, 2.5),
    "acos": (np.arccos, 2),
    "atan": (np.arctan, 2),
    "erf": (erf, 2),
    "erfc": (erfc, 5),
    "erf_inv": (erf_inv, 4),
}
# These are primitives only in later versions of JAX.
LATER = {
    "log2": (np.log2, 2),
    "log2p1": (lambda x: np.log1p(x) / LN2, 3),
    "exp2m1": (lambda x: np.where(abs(x) < 1, np.expm1(x * LN2), np.exp2(x) - 1), 3),
    "sinpi": (sinpi, 3),
    "cospi": (cospi, 3),
    "tanpi": (lambda x: sinpi(x) / cospi(x), 5),
    "asinpi": (lambda x: np.arcsin(x) / PI, 4),
    "acospi": (lambda x: np.arccos(x) / PI, 3),
    "atanpi": (lambda x: np.arctan(x) / PI, 4),
}
UNARY |= {name: entry for name, entry in LATER.items() if hasattr(lax, name)}


def edges(dtype):
    info = np.finfo(dtype)
    limits = [np.log(info.max), np.log(info.tiny), np.log(info.max) + np.log(2), info.maxexp]
    values = np.array([0.5, 1, 2, 3, info.minexp, 2**16, 2**40, *limits], dtype)
    near = [np.nextafter(values, dtype(side)) for side in (-np.inf, np.inf)]
    values = np.concatenate([values, *near, [0, info.tiny, info.max, np.inf, np.nan]], dtype=dtype)
    return np.concatenate([values, -values])


def arguments(dtype, count=COUNT, seed=0):
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    sizes = np.concatenate([
        2 ** rng.uniform(info.minexp, info.maxexp - 1e-3, count),
        2 ** rng.uniform(-8, 8, count),
        *(rng.uniform(0, end, count) for end in (1, 4, 28, np.log(info.max) + 2)),
        1 + rng.choice([-1, 1], count) * 2 ** rng.uniform(-info.nmant, 0, count),
        np.round(2 ** rng.uniform(0, 45, count)) * (PI / 2),
        # The float64 that is closest to a multiple of π/2.
        [math.ldexp(6381956970095103, 797) if dtype is np.float64 else 1],
    ])  # fmt: skip
    return np.concatenate([sizes * rng.choice([-1, 1], len(sizes)), edges(dtype)], dtype=dtype)


def errors(found, exact):
    """In ulp. A wrong sign, NaN or infinity counts as infinite, and zero serves for a subnormal."""
    info, rounded = np.finfo(found.dtype), exact.astype(found.dtype)
    ulp = np.ldexp(LONG(1), np.frexp(np.maximum(abs(exact), info.tiny))[1] - info.nmant - 1)
    right = (found == rounded) & np.isinf(found) | (found == 0) & (abs(exact) < info.tiny)
    error = np.where(right, 0, abs(found - exact) / ulp)
    error = np.where(np.signbit(found) == np.signbit(exact), error, np.inf)
    return np.where(np.isnan(found) & np.isnan(exact), 0, np.where(np.isnan(error), np.inf, error))


def assert_within(bound, found, reference, *inputs):
    with np.errstate(all="ignore"):
        error = errors(found, reference(*(x.astype(LONG) for x in inputs)))
    worst = error.argmax()
    assert error[worst] <= bound, f"{found[worst]!r} at {[x[worst] for x in inputs]}"


def pairs(dtype):
    x, y = arguments(dtype), np.random.default_rng(1).permutation(arguments(dtype, seed=1))
    special = np.meshgrid(edges(dtype), edges(dtype))
    return np.append(x, special[0]), np.append(y, special[1])


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("name", UNARY)
def test_a_function_is_within_a_few_ulp(name, dtype):
    (reference, bound), x = UNARY[name], arguments(dtype)
    assert_within(bound, *as_kernel(getattr(lax, name), x), reference, x)


@pytest.mark.parametrize("dtype", TYPES)
def test_atan2_is_within_a_few_ulp(dtype):
    y, x = pairs(dtype)
    assert_within(2, *as_kernel(lax.atan2, y, x), np.arctan2, y, x)


@pytest.mark.parametrize("dtype", TYPES)
def test_a_power_is_within_a_few_ulp_up_to_overflow(dtype):
    x, y = pairs(dtype)
    with np.errstate(all="ignore"):
        logarithms = np.random.default_rng(2).uniform(-1, 1, len(x)) * np.log(np.finfo(dtype).max)
        large = (logarithms / np.log(abs(x))).astype(dtype)
    x, y = np.concatenate([x, abs(x), x]), np.concatenate([y, large, np.round(large)])
    assert_within(2, *as_kernel(lax.pow, x, y), np.power, x, y)


@pytest.mark.parametrize("dtype", TYPES)
def test_a_constant_power_is_within_a_few_ulp(dtype):
    x, exponents = arguments(dtype), np.arange(-4, 4.5, 0.5, dtype)
    results = as_kernel(lambda x: [lax.pow(x, y) for y in exponents], x)
    for y, found in zip(exponents, results, strict=True):
        assert_within(4, found, np.power, x, np.full_like(x, y))


@pytest.mark.parametrize("dtype", TYPES)
def test_a_remainder_is_exact(dtype):
    x, y = pairs(dtype)
    assert_within(0, *as_kernel(lax.rem, x, y), np.fmod, x, y)


@pytest.mark.parametrize("dtype", TYPES)
def test_a_function_of_a_constant_is_folded_to_the_same_value(dtype):
    values = np.array([-0.0, 0.3, -2.5, 1e30, np.inf], dtype)

    def apply(x):
        return jnp.stack([getattr(lax, name)(x) for name in UNARY] + [lax.rem(x, dtype(0.7))])

    folded, computed = as_kernel(lambda x: (apply(jnp.asarray(values)), apply(x)), values[None])
    np.testing.assert_array_equal(folded, computed)


COMPLEX = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "abs", "sign", "reciprocal")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


@pytest.mark.parametrize("dtype", TYPES)
def test_complex_functions_are_within_a_few_ulp_of_the_modulus(dtype):
    x, y = pairs(dtype)
    usual = np.isfinite(x) & np.isfinite(y) & (y != 0)
    z, info = x[usual] + 1j * y[usual], np.finfo(dtype)
    results = as_kernel(lambda z: [getattr(lax, name)(z) for name in COMPLEX], z)
    for (name, reference), found in zip(COMPLEX.items(), results, strict=True):
        with np.errstate(all="ignore"):
            exact = reference(z.astype(np.clongdouble))
            error = abs(found - exact) / abs(exact) / info.eps
        normal = (info.tiny / info.eps < abs(exact)) & (abs(exact) < info.max)
        assert error[normal].max() <= 6, name


@pytest.mark.parametrize("dtype", TYPES)
def test_no_function_calls_a_library(dtype):
    def apply(x):
        binary = lax.pow, lax.atan2, lax.rem, lax.nextafter
        return [getattr(lax, name)(x) for name in UNARY] + [
            function(x, x + 1) for function in binary
        ]

    analysis = Analysis(*translate(jax.make_jaxpr(apply)(dtype(1)), [False]))
    source, binding = _ForCpu(analysis, 1, careful=True).module(), llvm.binding()
    machine = binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine("sm_80")
    with llvm.new_context() as context, binding.parse_assembly(source, context) as module:
        assert "call" not in machine.emit_assembly(module)
