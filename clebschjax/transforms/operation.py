"""A function of flat lists of one member's arrays, and its derivatives of every order and mode.

An `Operation` is made of `while` loops, which JAX differentiates in forward mode, and it brings its
own reverse mode. `Tangent` and `Adjoint` are those two derivatives of any operation. Second
derivatives are symmetric, so the reverse mode of either is a forward-mode derivative of what exists
already.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from jax import Array, ShapeDtypeStruct

from clebschjax.core.derivatives import along
from clebschjax.stepping.problem import Problem

Arrays = Sequence[Array]
Positions = Sequence[int]
Shapes = list[ShapeDtypeStruct]


class Operation(ABC):
    """Its outputs are `values`, which can be differentiated, and then `notes`, which cannot.

    Its methods take the `depth`: how many times their result is being differentiated.
    """

    problem: Problem

    @abstractmethod
    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        """Those of the values and of the notes."""

    @abstractmethod
    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        """The values, in a form that `jax.jvp` can differentiate."""

    @abstractmethod
    def pull(
        self, depth: int, inputs: Arrays, cotangents: Arrays, wanted: Positions, notes: Arrays = ()
    ) -> list[Array]:
        """The cotangents of the wanted inputs. The notes only save work."""

    def run(self, inputs: Arrays) -> list[Array]:
        """The values and the notes."""
        return self.values(0, inputs)

    def noting(self, moving: Positions) -> "Operation":
        """The same, ready to be differentiated by some inputs. It may note more for `pull`."""
        return self


@dataclass(frozen=True)
class _Derivative(Operation):
    """Its inputs are those of the primal operation, then that one's notes, and then its own.

    Attributes:
        primal: The operation that is differentiated.
        moving: The inputs that it is differentiated by.
        counts: How many inputs and how many notes it has.
    """

    primal: Operation
    moving: tuple[int, ...]
    counts: tuple[int, int]

    @property
    def problem(self) -> Problem:  # type: ignore[override]
        return self.primal.problem

    def noting(self, moving: Positions) -> Operation:
        return replace(self, primal=self.primal.noting([i for i in moving if i < self.counts[0]]))

    def parts(self, inputs: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
        a, b = self.counts
        return inputs[:a], inputs[a : a + b], inputs[a + b :]

    def _along(
        self, depth: int, function: Callable[..., Any], inputs: Arrays, changes: Arrays
    ) -> tuple[Any, Any]:
        """`jax.jvp` of function(depth, inputs), along changes of the moving inputs."""
        moved = dict(zip(self.moving, changes, strict=True))
        return along(partial(function, depth + 1), list(inputs), moved)


class Tangent(_Derivative):
    """From changes of the moving inputs to the changes of the values."""

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return self.primal.shapes(list(self.parts(inputs)[0]))[0], []

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        point, _, changes = self.parts(inputs)
        return self._along(depth, self.primal.values, point, changes)[1]

    def pull(
        self, depth: int, inputs: Arrays, cotangents: Arrays, wanted: Positions, notes: Arrays = ()
    ) -> list[Array]:
        point, _, changes = self.parts(inputs)
        own = dict(enumerate(self.moving, sum(self.counts)))
        needed = sorted({own.get(i, i) for i in wanted})
        pull = partial(self.primal.pull, cotangents=cotangents, wanted=needed)
        first, second = self._along(depth, pull, point, changes)
        return [
            first[needed.index(own[i])] if i in own else second[needed.index(i)] for i in wanted
        ]


class Adjoint(_Derivative):
    """From cotangents of the values to the cotangents of the moving inputs."""

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return [inputs[i] for i in self.moving], []

    def run(self, inputs: Arrays) -> list[Array]:
        point, notes, cotangents = self.parts(inputs)
        return self.primal.pull(0, point, cotangents, self.moving, notes)

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        point, _, cotangents = self.parts(inputs)
        return self.primal.pull(depth, point, cotangents, self.moving)

    def pull(
        self, depth: int, inputs: Arrays, cotangents: Arrays, wanted: Positions, notes: Arrays = ()
    ) -> list[Array]:
        point, _, own = self.parts(inputs)
        of_point = [i for i in wanted if i < len(point)]
        found: dict[int, Array] = {}
        if of_point:
            pull = partial(self.primal.pull, cotangents=own, wanted=of_point)
            found.update(zip(of_point, self._along(depth, pull, point, cotangents)[1], strict=True))
        if len(of_point) < len(wanted):
            changes = self._along(depth, self.primal.values, point, cotangents)[1]
            found.update(enumerate(changes, sum(self.counts)))
        return [found[i] for i in wanted]
