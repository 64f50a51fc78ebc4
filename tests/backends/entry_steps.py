"""Steps of random programs that compute: entry by entry, along axes, and with matrices."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives
from jax.extend.random import threefry2x32_p

from tests.backends.programs import STEPS, step

# XLA's own elementary functions are this far from the truth. Ours are tested on their own.
LOOSE = 64


def entrywise(name, kinds, count=1, ulps=None, function=None, mild=False, floor=0):
    function = function or getattr(lax, name, None)

    def apply(p):
        dtype, shape = p.dtype(kinds), p.shape()
        shapes = [shape] + [shape if p.chance(0.8) else () for _ in range(count - 1)]
        result = function(
            *(p.array(dtype, x, mild or (dtype.kind == "c" and ulps is not None)) for x in shapes)
        )
        p.keep(result) if ulps is None else p.check(result, ulps, floor)

    if function is not None:
        STEPS[f"{name} {kinds}"] = apply


def plain_nan(x):
    """The sign of a NaN is not defined after most operations."""
    return jnp.where(x == x, x, np.nan) if x.dtype.kind == "f" else x


def in_total_order(primitive):
    return lambda a, b: primitive.bind(plain_nan(a), plain_nan(b))


def add_tangents(a, b):
    return jax.vjp(lambda x: (x, x), a)[1]((a, jnp.broadcast_to(b, a.shape)))[0]


for name in "add", "sub", "mul", "div":
    entrywise(name, "iu", 2)
    entrywise(name, "f", 2, ulps=2 * (name == "div"))
    entrywise(name, "c", 2, ulps=4 * (name == "div"))
for name in "max", "min", "lt", "le", "gt", "ge":
    entrywise(name, "biuff", 2)
for name in "eq_to", "lt_to", "le_to":
    entrywise(name, "iff", 2, function=in_total_order(getattr(primitives, f"{name}_p")))
for name in "bitwise_and", "bitwise_or", "bitwise_xor":
    entrywise(name, "biu", 2)
for name in "shift_left", "shift_right_logical", "shift_right_arithmetic":
    entrywise(name, "iu", 2)
for name in "floor", "ceil", "is_finite":
    entrywise(name, "f")
for name in "population_count", "clz":
    entrywise(name, "iu")
for name in "eq", "ne":
    entrywise(name, "biufc", 2)
for name in "real", "imag":
    entrywise(name, "c")
for name in "abs", "sign":
    entrywise(name, "iff")
    entrywise(name, "c", ulps=4)
for name in "square", "one_minus_square":
    entrywise(name, "ifc", ulps=2)
for name in "fma", "fmuladd":
    entrywise(name, "f", 3, ulps=0, mild=True)
for method in lax.RoundingMethod:
    entrywise(method.name, "f", function=partial(lax.round, rounding_method=method))
entrywise("bitwise_not", "biu")
entrywise("neg", "iufc")
entrywise("conj", "c")
entrywise("complex", "f", 2)
entrywise("rem", "iu", 2)
entrywise("rem", "f", 2, ulps=0)
entrywise("nextafter", "f", 2, ulps=0)
entrywise("clamp", "iuf", 3, function=lambda x, low, high: lax.clamp(low, x, high))
entrywise("add_any", "fc", 2, ulps=0, function=add_tangents)
entrywise("sqrt", "f", ulps=0)
for name in "atan2", "atan2pi", "pow":
    entrywise(name, "f", 2, LOOSE)
for name in "asin", "acos", "atan", "asinh", "acosh", "cbrt", "erf", "erfc", "erf_inv":
    entrywise(name, "f", ulps=LOOSE)
for name in "sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "exp2m1", "log2p1":
    entrywise(name, "f", ulps=LOOSE)
for name in "exp", "exp2", "expm1", "log", "log2", "logistic", "rsqrt":
    entrywise(name, "f", ulps=LOOSE)
    entrywise(name, "c", ulps=LOOSE)
for name in "sin", "cos", "tan", "sinh", "cosh", "tanh":
    entrywise(name, "f", ulps=LOOSE)
    entrywise(name, "c", ulps=LOOSE)
# XLA's log1p is off by 127 ulp near −0.41.
for name, kinds in ("log1p", "f"), ("log1p", "c"), ("atanh", "f"):
    entrywise(name, kinds, ulps=128 + LOOSE)
entrywise("exp at best", "f", 1, LOOSE, partial(lax.exp, accuracy=lax.AccuracyMode.HIGHEST))
entrywise("sqrt", "c", ulps=LOOSE)
entrywise("pow", "c", 2, ulps=LOOSE)
if hasattr(lax, "polynomial"):
    entrywise("polynomial", "ifc", 4, 0, lambda x, *rest: lax.polynomial(x, rest), mild=True)


@step
def integer_pow(p):
    dtype = p.dtype("iufc")
    y = p.integer(-4 if dtype.kind in "fc" else 0, 5)
    p.check(lax.integer_pow(p.array(dtype, p.shape(), mild=True), y), 8)


@step
def power_by_integers(p):
    x = p.array(p.dtype("f"), p.shape())
    p.check(lax.pow(x, lax.rem(p.array("i4", x.shape), np.int32(9))), LOOSE)


@step
def threefry(p):
    shape = p.shape(empty=False)
    p.keep(*threefry2x32_p.bind(*(p.array("u4", shape) for _ in range(4))))


@step
def select(p):
    x, count = p.any_array(large=True), p.integer(1, 4)
    shape = p.choice([(), x.shape])
    which = p.array(bool, shape) if count == 2 else jnp.clip(p.array("i4", shape), 0, count - 1)
    p.keep(lax.select_n(which, x, *(p.array(x.dtype, x.shape) for _ in range(count - 1))))


@step
def convert(p):
    x = p.any_array(large=True)
    p.keep(lax.convert_element_type(x, p.dtype("c" if x.dtype.kind == "c" else "biufc")))


@step
def bitcast(p):
    x = p.any_array(kinds="iuf")
    kind = p.choice("iu" if x.dtype.itemsize < 4 else "iuf")
    result = lax.bitcast_convert_type(plain_nan(x), np.dtype(f"{kind}{x.dtype.itemsize}"))
    # A small integer makes a subnormal float, which is not passed on.
    p.check(result)


def reduction(name, kinds, exact=True):
    def apply(p):
        extreme = name in ("reduce_max", "reduce_min")
        x = p.any_array(kinds=kinds, empty=not extreme)
        x = x if exact else p.array(x.dtype, x.shape, mild=True)
        result = getattr(lax, name)(x, p.axes(x.ndim))
        p.keep(result) if exact else p.check(result, x.size * (name == "reduce_prod"))

    STEPS[name] = apply


def running(name, kinds, exact=True):
    def apply(p):
        x = p.any_array(1, kinds=kinds)
        x = x if exact else p.array(x.dtype, x.shape, mild=True)
        result = getattr(lax, name)(x, p.integer(0, x.ndim - 1), p.chance())
        p.keep(result) if exact else p.check(result, x.size * (name == "cumprod"))

    STEPS[name] = apply


for name in "sum", "prod":
    reduction(f"reduce_{name}", "iufc", exact=False)
    running(f"cum{name}", "iufc", exact=False)
for name in "max", "min":
    reduction(f"reduce_{name}", "biuf")
    running(f"cum{name}", "iuf")
for name in "and", "or", "xor":
    reduction(f"reduce_{name}", "biu")


@step
def arg_extremes(p):
    x = p.any_array(1, empty=False, kinds="biuff")
    for find in lax.argmax, lax.argmin:
        p.keep(find(x, p.integer(0, x.ndim - 1), p.dtype("iu")))


@step
def sort(p):
    x = p.any_array(1)
    arrays = [x, *(p.array(p.dtype(), x.shape) for _ in range(p.integer(0, 2)))]
    p.keep(*lax.sort(arrays, p.integer(0, x.ndim - 1), True, p.integer(1, len(arrays))))


@step
def top_k(p):
    x = p.any_array(1, empty=False, kinds="iuf")
    axis = p.integer(0, x.ndim - 1)
    p.keep(*lax.top_k(plain_nan(x), p.integer(0, x.shape[axis]), axis=axis))


@step
def dot(p):
    batch, summed, *free = (
        [p.choice([0] + [1, 2, 3] * 5) for _ in range(p.integer(0, n))] for n in (1, 2, 1, 2)
    )
    dtype, arrays, batched, contracted = p.dtype(), [], [], []
    for own in free:
        lengths = batch + summed + own
        order = p.rng.permutation(len(lengths))
        places = np.argsort(order).tolist()
        arrays.append(p.array(dtype, tuple(lengths[k] for k in order), mild=True))
        batched.append(places[: len(batch)])
        contracted.append(places[len(batch) : len(batch + summed)])
    wider = np.dtype(f"{dtype.kind}8") if dtype.kind in "iuf" and p.chance(0.3) else None
    p.check(lax.dot_general(*arrays, (contracted, batched), p.choice([None, "highest"]), wider))


def dominant(p, dtype, batch, height, width):
    """A matrix that is far from singular."""
    return p.array(dtype, (*batch, height, width), mild=True) + 32 * np.eye(
        height, width, dtype=dtype
    )


def batch_and_size(p):
    return p.choice([(), (), (2,), (0,)]), p.integer(1, 4)


@step
def lu(p):
    batch, height = batch_and_size(p)
    a = dominant(p, p.dtype("fc"), batch, height, p.integer(1, 4))
    factors, pivots, order = lax.linalg.lu(a[..., p.rng.permutation(height), :])
    p.check(factors, 8, floor=32)
    p.keep(pivots, order, lax.linalg.lu_pivots_to_permutation(pivots, height + p.integer(0, 1)))


@step
def cholesky(p):
    batch, size = batch_and_size(p)
    a = dominant(p, p.dtype("fc"), batch, size, size)
    p.check(jnp.linalg.cholesky(a * jnp.where(p.flag(), 1, -1)), 8, floor=1)


@step
def triangular_solve(p):
    (batch, size), dtype, count = batch_and_size(p), p.dtype("fc"), p.integer(1, 2)
    names = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    flags = {name: p.chance() for name in names}
    b = p.array(dtype, batch + (size, count)[:: 1 if flags["left_side"] else -1], mild=True)
    p.check(lax.linalg.triangular_solve(dominant(p, dtype, batch, size, size), b, **flags), 8, 1)


@step
def solve(p):
    size, dtype = p.integer(1, 3), p.dtype("fc")
    a, b = dominant(p, dtype, (), size, size), p.array(dtype, (size,), mild=True)
    x, back = jax.vjp(partial(jnp.linalg.solve, a), b)
    for result in x, *back(b):
        p.check(result, 8, floor=0.125)
