"""Small dense linear algebra, written out, with the conventions of LAPACK."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np

from clebschjax.backends.compiler import numbers
from clebschjax.backends.compiler import scalars as s
from clebschjax.backends.compiler.arrays.tables import Value, always, filled, unrolled
from clebschjax.backends.compiler.graph import Node
from clebschjax.backends.compiler.numbers import Number
from clebschjax.backends.compiler.rules.elementwise import divide
from clebschjax.backends.compiler.rules.reductions import rows
from clebschjax.backends.compiler.translate import KernelVisit, rule

# The code grows as the cube of the rows. An inverse of this size takes a third of `MAX_NODES`.
_LARGEST = 32
Matrix = list[list[Number]]


def _matrices(visit: KernelVisit, array: Value, transposed: bool = False) -> list[Matrix]:
    """Each matrix of a batch, as a list of its rows."""
    *batch, height, width = array.shape
    if min(height, width) > _LARGEST:
        raise visit.refuse(f"on a matrix of the shape {height, width}")
    stack = unrolled(array).reshape(prod(batch), height, width)
    return (stack.swapaxes(1, 2) if transposed else stack).tolist()


def _entries(matrices: Iterable[Matrix]) -> Iterable[Number]:
    return (x for matrix in matrices for row in matrix for x in row)


def _less_products(x: Number, first: Iterable[Number], second: Iterable[Number]) -> Number:
    return reduce(numbers.sub, map(numbers.mul, first, second), x)


def _exchange(matrix: Matrix, k: int, other: Node) -> None:
    """Exchange row k with a row that is computed."""
    for i in range(len(matrix)):
        if i != k:
            pick, a, b = partial(numbers.select, s.eq(other, i)), matrix[k], matrix[i]
            matrix[k], matrix[i] = list(map(pick, b, a)), list(map(pick, a, b))


def _permutation(index: Callable[[int], Node], pivots: Sequence[Node], size: int) -> list[Node]:
    order = [[index(i)] for i in range(size)]
    for k, pivot in enumerate(pivots):
        _exchange(order, k, pivot)
    return [i for (i,) in order]


@rule("lu")
def _lu(visit: KernelVisit, array: Value) -> list[Value]:
    _, pivots, order = visit.out_avals
    index, height = partial(visit.graph.constant, dtype=pivots.dtype), array.shape[-2]

    def pivot(column: list[Number], k: int) -> Node:
        sizes = [reduce(s.add, map(s.absolute, numbers.parts(x))) for x in column]
        largest, found = sizes[k], index(k)
        for i in range(k + 1, height):
            larger = s.lt(largest, sizes[i])
            largest, found = s.select(larger, sizes[i], largest), s.select(larger, i, found)
        return found

    def eliminate(a: Matrix, k: int) -> Node:
        found, lower = pivot([row[k] for row in a], k), a[k:]
        _exchange(lower, 0, s.sub(found, k))
        a[k:], (top, *below) = lower, lower
        is_singular = numbers.equal(top[k], visit.number(0))
        for row in below:
            row[k] = numbers.select(is_singular, row[k], divide(row[k], top[k]))
            for j in range(k + 1, len(row)):
                row[j] = _less_products(row[j], [row[k]], [top[j]])
        return found

    matrices = _matrices(visit, array)
    chosen = [[eliminate(a, k) for k in range(pivots.shape[-1])] for a in matrices]
    return [
        filled(visit.shape, _entries(matrices)),
        filled(pivots.shape, _entries([chosen])),
        filled(order.shape, _entries([[_permutation(index, x, height) for x in chosen]])),
    ]


@rule("lu_pivots_to_permutation")
def _pivots_to_permutation(visit: KernelVisit, pivots: Value, *, permutation_size: int) -> Value:
    index = partial(visit.graph.constant, dtype=visit.dtype)
    vectors = rows(pivots, [len(pivots.shape) - 1])
    orders = [_permutation(index, x, permutation_size) for x in vectors]
    return filled(visit.shape, _entries([orders]))


@rule("cholesky")
def _cholesky(visit: KernelVisit, array: Value) -> Value:
    """The factor of a matrix that is not positive definite is NaN."""
    nan = complex(np.nan, np.nan) if visit.dtype.kind == "c" else np.nan
    zero, failed = (visit.number(x) for x in (0, nan))

    def factor(a: Matrix) -> Matrix:
        lower, is_definite = [[zero] * len(a) for _ in a], always(visit.graph)
        for j in range(len(a)):
            known = list(map(numbers.conjugate, lower[j][:j]))
            square = numbers.parts(_less_products(a[j][j], lower[j], known))[0]
            is_definite = s.both(is_definite, s.lt(0, square))
            lower[j][j] = numbers.convert(s.sqrt(square), visit.dtype)
            for i in range(j + 1, len(a)):
                lower[i][j] = divide(_less_products(a[i][j], lower[i], known), lower[j][j])
        return [[numbers.select(is_definite, x, failed) for x in row] for row in lower]

    return filled(visit.shape, _entries(map(factor, _matrices(visit, array))))


@rule("triangular_solve")
def _triangular_solve(
    visit: KernelVisit,
    matrix: Value,
    right: Value,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Value:
    # x·A = b is Aᵀ·x = b for each row of b.
    transposed = transpose_a == left_side
    order = range(matrix.shape[-1])[:: 1 if lower != transposed else -1]

    def substituted(a: Matrix, b: list[Number]) -> list[Number]:
        x: dict[int, Number] = {}
        for i in order:
            row = list(map(numbers.conjugate, a[i])) if conjugate_a else a[i]
            rest = _less_products(b[i], (row[j] for j in x), x.values())
            x[i] = rest if unit_diagonal else divide(rest, row[i])
        return [x[i] for i in sorted(x)]

    def solved(a: Matrix, b: Matrix) -> Matrix:
        vectors = [substituted(a, vector) for vector in b]
        return list(map(list, zip(*vectors, strict=True))) if left_side else vectors

    systems = _matrices(visit, matrix, transposed), _matrices(visit, right, left_side)
    return filled(visit.shape, _entries(map(solved, *systems)))


@rule("custom_linear_solve")
def _linear_solve(
    visit: KernelVisit, *operands: Value, const_lengths: Any, jaxprs: Any
) -> list[Value]:
    """Of its four functions, all but `solve` are there for derivatives."""
    start = const_lengths.matvec + const_lengths.vecmat
    constants = operands[start : start + const_lengths.solve]
    return visit.run(jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])
