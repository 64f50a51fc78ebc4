"""Halving the FFTs in the gradient of a quadratic form.

The gradient of m·F⁻¹KFm is F⁻¹KFm + F⁻¹KᵀFm, and reverse mode takes four transforms for it. They
are linear, so those of multiples of one array are one transform, and so is a sum of transforms.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from itertools import repeat
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.core.unstable import Tracer, apply, equations, pruned
from clebschjax.jaxprs.interpreter import Interpreter, Visit
from clebschjax.jaxprs.primitives import PLAIN_CALLS
from clebschjax.tracing.traced import Traced, trace

# Sums of sums would double their terms again and again. The transforms of a longer sum stay apart.
_MOST_TERMS = 32
# The operands that may be a scalar factor. The gradient of a `vdot` has a product with one.
_FACTORS = {"mul": (0, 1), "dot_general": (0, 1), "div": (1,)}


class _Map(NamedTuple):
    """A linear map. Two are the same if their keys are.

    Attributes:
        places: If it only moves entries, where each comes from, counted from 1, or 0 for padding.
        shape: That of the operand of such a move.
    """

    key: Hashable
    function: Callable[[Array], Array]
    places: np.ndarray | None = None
    shape: tuple[int, ...] = ()


_REAL, _CONJUGATE = _Map("real", jnp.real), _Map("conjugate", jnp.conj)
_COMPLEX = _Map("complex", lambda x: x.astype(np.result_type(x.dtype, 1j)))


class _Term(NamedTuple):
    """An array, taken through some maps and multiplied by real scalars."""

    source: Any
    maps: tuple[_Map, ...] = ()
    factors: tuple[Any, ...] = ()

    @property
    def is_transformed(self) -> bool:
        return any(x.places is None for x in self.maps)


class _Uniform(NamedTuple):
    """An array whose entries are all one real scalar."""

    scalar: Any
    array: Array


def with_fewer_transforms(function: Traced) -> Traced:
    """The same function to round-off, with fewer FFTs if linearity allows that."""

    def count(candidate: Traced) -> int:
        return sum(x.primitive.name == "fft" for x in equations(pruned(candidate.jaxpr)))

    def merged(*arguments: Any) -> Any:
        constants, *operands = function.operands(*arguments)
        merger = _Merger()
        results = list(map(merger.array, merger.run(function.jaxpr, operands, constants=constants)))
        return results if function.returns_list else results[0]

    if not function.has("fft"):
        return function
    return min(function, trace(merged, function.signature, None), key=count)


class _Merger(Interpreter):
    """An evaluation that puts off linear operations. A value that waits is a list of terms."""

    def __init__(self) -> None:
        self._images: dict[Hashable, tuple[Any, Array]] = {}

    def results(self, visit: Visit, operands: list[Any]) -> Sequence[Any]:
        if visit.name in PLAIN_CALLS:
            return visit.enter(operands)
        if (waiting := _put_off(visit, operands)) is not None:
            return [waiting]
        return super().results(visit, list(map(self.array, operands)))

    def array(self, value: Any) -> Array:
        """A value itself. Terms that end in the same map are added before it."""
        if not isinstance(value, list):
            return value.array if isinstance(value, _Uniform) else value
        groups = defaultdict[Hashable, list[_Term]](list)
        for k, term in enumerate(value):
            groups[term.maps[-1].key if term.is_transformed else k].append(term)
        return reduce(jnp.add, map(self._sum, groups.values()))

    def _sum(self, terms: list[_Term]) -> Array:
        (source, maps, factors), *others = terms
        if others:
            return maps[-1].function(self.array([x._replace(maps=x.maps[:-1]) for x in terms]))
        image = source
        for step in maps:
            # The operand is kept, so that no other gets its id.
            if (key := (id(image), step.key)) not in self._images:
                self._images[key] = image, step.function(image)
            image = self._images[key][1]
        return reduce(lambda x, factor: x * jnp.asarray(factor).astype(x.dtype), factors, image)


def _put_off(visit: Visit, operands: list[Any]) -> Any:
    """The result of a linear equation, as a value that waits. None for any other."""
    name, avals = visit.name, [*visit.in_avals, *visit.out_avals]
    if len(visit.out_avals) != 1 or not operands:
        return None
    is_scalar = len(avals) == 2 and getattr(avals[0], "shape", None) == ()
    if is_scalar and name == "convert_element_type" and _is_zero(operands[0]):
        return np.asarray(operands[0]).real.astype(visit.dtype)
    if not all(getattr(getattr(x, "dtype", 0), "kind", "") in ("f", "c") for x in avals):
        return None
    if not visit.shape:
        return None
    if is_scalar and name == "broadcast_in_dim" and avals[0].dtype.kind == "f":
        return _Uniform(operands[0], *apply(visit.equation, *operands))
    full = [x.shape == visit.shape and x.dtype == visit.dtype for x in avals]
    if name in ("add", "add_any", "sub") and all(full):
        first, second = map(_terms, operands)
        terms = first + (_scaled(second, -1.0) if name == "sub" else second)
        return terms if len(terms) <= _MOST_TERMS and any(x.is_transformed for x in terms) else None
    if name == "neg":
        return _scaled(_terms(operands[0]), -1.0)
    for k in _FACTORS.get(name, ()):
        if full[1 - k] and (factor := _factor(operands[k], avals[k])) is not None:
            factor = 1 / jnp.asarray(factor) if name == "div" else factor
            return _scaled(_terms(operands[1 - k]), factor)
    if name == "complex" and _is_zero(operands[1]) and avals[0].shape == visit.shape:
        return _after(_terms(operands[0]), _COMPLEX)
    if name == "pad" and not _is_zero(operands[1]):
        return None
    return _mapped(visit, _terms(operands[0]), operands[1:])


def _mapped(visit: Visit, terms: list[_Term], rest: list[Any]) -> list[_Term] | None:
    """Terms after a map. Moves in a row are one map, so the order in which they come is lost."""
    name, equation, operand = visit.name, visit.equation, visit.in_avals[0]
    if name == "fft":
        kind, lengths = visit.params["fft_type"], visit.params["fft_lengths"]
        if kind != lax.FftType.IFFT:
            return _transformed(terms, kind, lengths)
        # Reverse mode swaps the two complex transforms, so both are written as one.
        terms = _transformed(_after(terms, _CONJUGATE), lax.FftType.FFT, lengths)
        return _scaled(_after(terms, _CONJUGATE), 1 / prod(lengths))
    if name in ("conj", "real") and operand.dtype.kind == "c":
        return _after(terms, _CONJUGATE if name == "conj" else _REAL)
    if name == "convert_element_type":
        # A change of precision rounds, and there is no complex type of 16 bits a part.
        if not jnp.finfo(visit.dtype).bits == jnp.finfo(operand.dtype).bits > 16:
            return None
        step = _COMPLEX if visit.dtype.kind == "c" else _REAL
        return terms if visit.dtype == operand.dtype else _after(terms, step)
    if (move := _move(visit)) is None:
        return None

    def moved(term: _Term) -> _Term:
        maps, last = term.maps, _Map(None, lambda x: x, _numbered(operand.shape), operand.shape)
        if maps and maps[-1].places is not None:
            maps, last = maps[:-1], maps[-1]
        places = move(last.places)
        if np.array_equal(places, _numbered(last.shape)):
            return term._replace(maps=maps)
        key = last.shape, places.shape, places.tobytes()
        both = _Map(key, lambda x: apply(equation, last.function(x), *rest)[0], places, last.shape)
        return term._replace(maps=(*maps, both))

    return list(map(moved, terms))


def _scaled(terms: list[_Term], factor: Any) -> list[_Term]:
    return [x._replace(factors=(*x.factors, factor)) for x in terms]


def _transformed(terms: list[_Term], kind: lax.FftType, lengths: Sequence[int]) -> list[_Term]:
    return _after(terms, _Map((kind, *lengths), lambda x: lax.fft(x, kind, lengths)))


def _after(terms: list[_Term], step: _Map) -> list[_Term]:
    """Terms after a map that is no move. What is real has no conjugate, nor needs one."""

    def extended(maps: tuple[_Map, ...]) -> tuple[_Map, ...]:
        last = max((k for k, x in enumerate(maps) if x.places is None), default=None)
        if last is not None and maps[last] is _COMPLEX and step is _CONJUGATE:
            return maps
        if last is not None and maps[last] is _CONJUGATE and step is _REAL:
            return *maps[:last], *maps[last + 1 :], step
        return *maps, step

    return [x._replace(maps=extended(x.maps)) for x in terms]


def _move(visit: Visit) -> Callable[[Any], np.ndarray] | None:
    """What an equation does, in NumPy, if it only moves entries and pads them."""
    name, params = visit.name, visit.params
    if name == "transpose":
        return lambda x: x.transpose(params["permutation"])
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return lambda x: x.reshape(visit.shape)
    if name == "slice":
        ranges = params["start_indices"], params["limit_indices"], params["strides"] or repeat(1)
        window = tuple(map(slice, *ranges))
        return lambda x: x[window]
    if name == "pad" and not any(between for _, _, between in params["padding_config"]):
        widths = np.array(params["padding_config"])[:, :2]
        window = tuple(slice(max(-low, 0), min(high, 0) or None) for low, high in widths)
        return lambda x: np.pad(x, np.maximum(widths, 0))[window]
    return None


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(1, 1 + prod(shape), dtype=np.int32).reshape(shape)


def _terms(value: Any) -> list[_Term]:
    if isinstance(value, list):
        return value
    return [_Term(value.array if isinstance(value, _Uniform) else value)]


def _factor(value: Any, aval: Any) -> Any:
    """The real scalar that a value is or repeats, or None."""
    if isinstance(value, _Uniform):
        return value.scalar
    return value if not aval.shape and aval.dtype.kind == "f" else None


def _is_zero(value: Any) -> bool:
    value = value.scalar if isinstance(value, _Uniform) else value
    return not isinstance(value, Tracer | list) and not np.any(np.asarray(value))
