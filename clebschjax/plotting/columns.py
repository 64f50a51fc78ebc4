"""Choosing what to plot among the components of μ and the entries of x."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from clebschjax.plotting.axes import component_names
from clebschjax.plotting.checks import component_indices

Column = tuple[str, np.ndarray]
"""A name, and values of shape (runs, saves)."""


def columns(
    result: Any, mu: np.ndarray, indices: Any, labels: Sequence[str] | None
) -> list[Column]:
    """Return the components of μ that integers choose, and the parts of x that names choose."""
    names, dim = component_names(labels, mu.shape[-1]), mu.shape[-1]

    def of_mu(indices: Any) -> list[Column]:
        return [(names[index], mu[..., index]) for index in component_indices(indices, dim)]

    items = indices if isinstance(indices, list | tuple) else [indices]
    if getattr(result, "x", None) is None or not any(isinstance(item, str) for item in items):
        return of_mu(range(dim) if indices is None else indices)
    return [
        column
        for item in items
        for column in (_of_x(result, item, mu.shape[:2]) if isinstance(item, str) else of_mu(item))
    ]


def _of_x(result: Any, wanted: str, shape: tuple[int, ...]) -> list[Column]:
    """Return the entries that a name such as "x", "wheels" or "wheels[0]" stands for."""
    leaves = {
        _leaf_name(path): np.reshape(leaf, (*shape, *np.shape(leaf)[np.ndim(result.mu) - 1 :]))
        for path, leaf in jax.tree.leaves_with_path(result.x)
    }
    found: list[Column] = []
    for name, leaf in leaves.items():
        for index in np.ndindex(leaf.shape[2:]):
            entry, values = f"{name}{list(index) or ''}", leaf[(..., *index)]
            if wanted in ("x", name) or wanted.replace(" ", "") == entry.replace(" ", ""):
                parts = [(f"Re {entry}", values.real), (f"Im {entry}", values.imag)]
                found += parts if np.iscomplexobj(values) else [(entry, values)]
    if not found:
        raise ValueError(
            f"x has no part {wanted!r}. Use one of {list(leaves)}, "
            "alone or with an index such as [0]."
        )
    return found


def _leaf_name(path: Any) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name[:1].isalpha() else f"x.{name}".rstrip(".")
