"""Calling a user's function outside a run, on arrays whose types may name a mesh.

The function was traced on plain types, and JAX refuses to mix those with such. As an
operation of the primitive it meets plain types only.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jax import Array

from clebschjax.core.derivatives import pull_back
from clebschjax.stepping.problem import Problem
from clebschjax.tracing.traced import Traced
from clebschjax.transforms.operation import Arrays, Operation, Positions, Shapes
from clebschjax.transforms.primitive import for_members


def evaluated(problem: Problem, function: Traced, *arguments: Any) -> Any:
    """function(*arguments), for one of the functions of a problem."""
    inputs, tree = jax.tree.flatten(arguments)
    varying = any(jax.typeof(x).manual_axis_type.varying for x in inputs)
    if not varying and not jax.sharding.get_abstract_mesh().auto_axes:
        return function(*arguments)
    results = for_members(_Evaluation(problem, function, tree), inputs, "xla", None)
    return results if function.returns_list else results[0]


@dataclass(frozen=True)
class _Evaluation(Operation):
    problem: Problem
    function: Traced
    tree: Any

    def shapes(self, inputs: Shapes) -> tuple[Shapes, Shapes]:
        return list(self.function.shapes), []

    def values(self, depth: int, inputs: Arrays) -> list[Array]:
        return jax.tree.leaves(self.function(*self.tree.unflatten(inputs)))

    def pull(
        self, depth: int, inputs: Arrays, cotangents: Arrays, wanted: Positions, notes: Arrays = ()
    ) -> list[Array]:
        return pull_back(partial(self.values, depth), list(inputs), wanted, list(cotangents))
