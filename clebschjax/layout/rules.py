"""How JAX's primitives act on NumPy arrays of scalar expressions.

A rule takes the expression builder, the equation and its operands. It returns the results, or
None to leave the equation to XLA.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from clebschjax.layout.scalars import Expressions, Scalar, equals

Rule = Callable[..., Sequence[np.ndarray] | None]

# A matrix product with many terms, and many in each sum, is left as one operation.
_MANY_TERMS, _MANY_IN_A_SUM = 600, 8


def scalars_of(constant: Any) -> np.ndarray:
    """A constant array as an array of scalar expressions."""
    constant = np.asarray(constant)
    return array_of(list(constant.ravel()), constant.shape)


def array_of(scalars: Sequence[Scalar], shape: Sequence[int]) -> np.ndarray:
    """Arrange scalar expressions in an array, keeping NumPy from converting the constants."""
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def constant_of(scalars: np.ndarray, dtype: Any) -> np.ndarray | None:
    """The value of an array of expressions, if they are all constants."""
    known = all(isinstance(x, np.generic) for x in scalars.flat)
    return np.array(list(scalars.flat), dtype).reshape(scalars.shape) if known else None


def bind(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Apply an equation to arrays."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def _result(equation: JaxprEqn) -> Any:
    return equation.outvars[0].aval


def _each(function: Callable[..., Scalar], *arrays: np.ndarray) -> list[np.ndarray]:
    together = np.broadcast_arrays(*arrays)
    results = [function(*x) for x in zip(*(array.flat for array in together), strict=True)]
    return [array_of(results, together[0].shape)]


def _elementwise(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray]:
    dtype = _result(equation).dtype
    return _each(lambda *x: build.apply(equation.primitive, x, dtype, **equation.params), *arrays)


def _arithmetic(method: Callable[..., Scalar]) -> Rule:
    def rule(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray]:
        if equation.params.get("out_dtype") or _result(equation).dtype.kind not in "fci":
            return _elementwise(build, equation, *arrays)
        return _each(partial(method, build), *arrays)

    return rule


def _folding(function: Callable[..., Any]) -> Rule:
    """An elementwise primitive that NumPy's `function` evaluates on constants."""

    def rule(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray]:
        dtype = _result(equation).dtype

        def one(*x: Scalar) -> Scalar:
            if all(isinstance(y, np.generic) for y in x):
                return dtype.type(function(*x))
            return build.apply(equation.primitive, x, dtype, **equation.params)

        return _each(one, *arrays)

    return rule


def _divide(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray]:
    def one(x: Scalar, y: Scalar) -> Scalar:
        if equals(x, 0) and not equals(y, 0):
            return x
        if x.dtype.kind != "f":
            return build.apply(lax.div_p, [x, y], x.dtype)
        if isinstance(y, np.generic):
            with np.errstate(all="ignore"):
                return build.multiply(x, np.reciprocal(y))
        return build.apply(lax.div_p, [x, y], x.dtype)

    return _each(one, *arrays)


def _convert(build: Expressions, equation: JaxprEqn, array: np.ndarray) -> list[np.ndarray]:
    return _each(partial(_converted, build, _result(equation).dtype), array)


def _converted(build: Expressions, dtype: np.dtype, x: Scalar) -> Scalar:
    if x.dtype == dtype:
        return x
    if isinstance(x, np.generic):
        return (x if dtype.kind == "c" else x.real).astype(dtype)
    params = {"new_dtype": dtype, "weak_type": False, "sharding": None}
    return build.apply(lax.convert_element_type_p, [x], dtype, **params)


def _select(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray]:
    def one(which: Scalar, *cases: Scalar) -> Scalar:
        if isinstance(which, np.generic):
            return cases[int(which.item())]
        return build.apply(lax.select_n_p, [which, *cases], cases[0].dtype)

    return _each(one, *arrays)


def _reduction(combine: Callable[[Expressions, Scalar, Scalar], Scalar]) -> Rule:
    def rule(build: Expressions, equation: JaxprEqn, array: np.ndarray) -> list[np.ndarray] | None:
        if array.size == 0:
            return None
        axes, shape = equation.params["axes"], _result(equation).shape
        rows = np.moveaxis(array, axes, range(len(axes))).reshape(-1, int(np.prod(shape))).T
        return [array_of([_pairwise(partial(combine, build), list(row)) for row in rows], shape)]

    return rule


def _pairwise(combine: Callable[[Scalar, Scalar], Scalar], terms: list[Scalar]) -> Scalar:
    """Combine terms as a tree, since a processor runs a long chain one operation at a time."""
    if len(terms) <= 4:
        return reduce(combine, terms)
    half = len(terms) // 2
    return combine(_pairwise(combine, terms[:half]), _pairwise(combine, terms[half:]))


def _by(primitive: Any) -> Callable[[Expressions, Scalar, Scalar], Scalar]:
    return lambda build, x, y: build.apply(primitive, [x, y], x.dtype)


def _dot(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray] | None:
    result = _result(equation)

    def nonzero_rows(array: np.ndarray, summed: Any, batch: Any) -> list[list[dict[int, Scalar]]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([array.shape[a] for a in axes])) for axes in (batch, free, summed)]
        return [
            [
                {
                    k: _converted(build, result.dtype, x)
                    for k, x in enumerate(row)
                    if not equals(x, 0)
                }
                for row in matrix
            ]
            for matrix in array.transpose(*batch, *free, *summed).reshape(sizes)
        ]

    left, right = map(nonzero_rows, arrays, *equation.params["dimension_numbers"])
    sums = [
        [(x, column[k]) for k, x in row.items() if k in column]
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]
    if sum(map(len, sums)) > max(_MANY_TERMS, _MANY_IN_A_SUM * len(sums)):
        return None
    totals = [build.total((build.multiply(*xy) for xy in terms), result.dtype) for terms in sums]
    return [array_of(totals, result.shape)]


def _linear(build: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray] | None:
    """Any primitive that is linear once its indices are fixed: evaluate it to find its matrix."""
    result = _result(equation)
    avals: list[Any] = [variable.aval for variable in equation.invars]
    data = [i for i, aval in enumerate(avals) if aval.dtype.kind in "fc"]
    indices = {
        i: constant_of(array, avals[i].dtype) for i, array in enumerate(arrays) if i not in data
    }
    entries = [x for i in data for x in arrays[i].flat]
    if not entries or any(index is None for index in indices.values()):
        return None

    def image(vector: Any) -> Any:
        pieces = iter(lax.split(vector, [arrays[i].size for i in data]))
        operands = [
            indices[i] if i in indices else next(pieces).reshape(aval.shape)
            for i, aval in enumerate(avals)
        ]
        return bind(equation, *operands)[0].ravel()

    with jax.core.eval_context():
        matrix = np.asarray(jax.jit(jax.vmap(image))(np.eye(len(entries), dtype=result.dtype))).T
    if not np.isfinite(matrix).all():  # Indices out of range are filled with NaN.
        return None
    totals = [
        build.total((build.multiply(entries[k], row[k]) for k in row.nonzero()[0]), result.dtype)
        for row in matrix
    ]
    return [array_of(totals, result.shape)]


def _moving(function: Callable[..., Any]) -> Rule:
    """A primitive that only moves entries. `function` takes its operands and its parameters."""

    def rule(_: Expressions, equation: JaxprEqn, *arrays: np.ndarray) -> list[np.ndarray] | None:
        results = function(*arrays, **equation.params)
        if results is None:
            return None
        return list(results) if equation.primitive.multiple_results else [results]

    return rule


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    return x[index]


def _pad(x: np.ndarray, value: np.ndarray, padding_config: Any) -> np.ndarray:
    for axis, (low, high, gap) in enumerate(padding_config):
        places = low + (gap + 1) * np.arange(x.shape[axis])
        length = low + high + x.shape[axis] + gap * max(x.shape[axis] - 1, 0)
        inside = (places >= 0) & (places < length)
        rows = np.moveaxis(x, axis, 0)
        padded = np.broadcast_to(value, (length, *rows.shape[1:])).copy()
        padded[places[inside]] = rows[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _iota(dtype: Any, shape: Any, dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(scalars_of(np.arange(shape[dimension], dtype=dtype)), shape, [dimension])


RULES: dict[str, Rule] = {
    "add": _arithmetic(Expressions.add),
    "add_any": _arithmetic(Expressions.add),
    "sub": _arithmetic(Expressions.subtract),
    "mul": _arithmetic(Expressions.multiply),
    "neg": _arithmetic(Expressions.negate),
    "div": _divide,
    "convert_element_type": _convert,
    "select_n": _select,
    "dot_general": _dot,
    "reduce_sum": _reduction(Expressions.add),
    "reduce_prod": _reduction(Expressions.multiply),
    "reduce_max": _reduction(_by(lax.max_p)),
    "reduce_min": _reduction(_by(lax.min_p)),
    "reduce_and": _reduction(_by(lax.and_p)),
    "reduce_or": _reduction(_by(lax.or_p)),
    "eq": _folding(np.equal),
    "ne": _folding(np.not_equal),
    "lt": _folding(np.less),
    "le": _folding(np.less_equal),
    "gt": _folding(np.greater),
    "ge": _folding(np.greater_equal),
    "abs": _folding(np.abs),
    "broadcast_in_dim": _moving(_broadcast),
    "slice": _moving(_slice),
    "pad": _moving(_pad),
    "iota": _moving(_iota),
    "copy": _moving(lambda x: x),
    "stop_gradient": _moving(lambda x: x),
    "squeeze": _moving(lambda x, dimensions: x.squeeze(tuple(dimensions))),
    "transpose": _moving(lambda x, permutation: x.transpose(permutation)),
    "rev": _moving(lambda x, dimensions: np.flip(x, dimensions)),
    "tile": _moving(lambda x, reps: np.tile(x, reps)),
    "concatenate": _moving(lambda *xs, dimension: np.concatenate(xs, dimension)),
    "stack": _moving(lambda *xs, axis: np.stack(xs, axis)),
    "split": _moving(lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis)),
    "unstack": _moving(lambda x, axis: [y.squeeze(axis) for y in np.split(x, x.shape[axis], axis)]),
    "reshape": _moving(
        lambda x, new_sizes, dimensions, **_: (
            x if dimensions is None else x.transpose(dimensions)
        ).reshape(new_sizes)
    ),
}
RULES |= dict.fromkeys(
    "gather scatter scatter-add scatter_add dynamic_slice dynamic_update_slice cumsum".split(),  # noqa: SIM905
    _linear,
)
RULES |= dict.fromkeys(
    "acos acosh and asin asinh atan atan2 atanh cbrt ceil clamp complex conj cos cosh erf exp "  # noqa: SIM905
    "exp2 expm1 floor imag integer_pow is_finite log log1p logistic max min not or pow real rem "
    "round rsqrt sign sin sinh sqrt square tan tanh xor".split(),
    _elementwise,
)
