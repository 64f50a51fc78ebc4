"""Dividing an ensemble among blocks and threads. Copies of the last member fill gaps."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax._arrays import ceil_div
from clebschjax.layout import xla
from clebschjax.layout.lanes import Parameter
from clebschjax.solving.forward import Schedule
from clebschjax.solving.operations import Context, Operation
from clebschjax.solving.problem import Block, Problem


def count_members(inputs: Sequence[Any], shared: Sequence[bool]) -> int:
    return next(x.shape[0] for x, same in zip(inputs, shared, strict=True) if not same)


def in_blocks(
    schedule: Array, *inputs: Array, operation: Operation, shared: Sequence[bool], cpu: bool
) -> list[Array]:
    """On a CPU, run blocks that fit its cache one after another. Elsewhere, run one for all."""
    members = lanes = count_members(inputs, shared)
    if cpu:
        fewest = ceil_div(members, operation.problem.widest_block)
        lanes = xla.block_lanes(ceil_div(members, fewest))
    count = ceil_div(members, lanes)
    context = Context(Block(lanes, cpu), Schedule(schedule[0], schedule[1], schedule[2:]))

    def run(block: dict[int, Array]) -> list[Array]:
        own = {i: Parameter(jnp.moveaxis(x, 0, -1), shared=False) for i, x in block.items()}
        outputs = operation.run(context, [own.get(i, Parameter(x)) for i, x in enumerate(inputs)])
        return [jnp.moveaxis(x, -1, 0) for x in outputs]

    tiles = {
        i: padded(x, lanes).reshape(count, lanes, *x.shape[1:])
        for i, x in enumerate(inputs)
        if not shared[i]
    }
    return [x.reshape(count * lanes, *x.shape[2:])[:members] for x in lax.map(run, tiles)]


def count_threads(problem: Problem, members: int) -> int:
    """One thread for each core, as long as each gets a vector of members."""
    return max(min(_cores(), members // min(xla.VECTOR_LANES, problem.widest_block)), 1)


def on_threads(
    program: Any, threads: int, arrays: Sequence[Array], shared: Sequence[bool]
) -> list[Array]:
    """Call a jitted program on a share of the members in each thread. XLA would use one core."""
    members = count_members(arrays, shared)
    pieces = [
        [np.asarray(x)] * threads if same else np.split(padded(np.asarray(x), threads), threads)
        for x, same in zip(arrays, shared, strict=True)
    ]
    first, *others = zip(*pieces, strict=True)
    compiled, concurrent = _compiled(program, *((x.shape, x.dtype) for x in first))
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(share: Sequence[np.ndarray]) -> list[np.ndarray]:
        with jax.enable_x64(x64):  # The caller may have set it for its own thread alone.
            return list(map(np.asarray, compiled(*share)))

    pending = _pool().map(run, others) if concurrent else map(run, others)
    results = [run(first), *pending]
    return jax.device_put([np.concatenate(parts)[:members] for parts in zip(*results, strict=True)])


@lru_cache(maxsize=256)
def _compiled(program: Any, *arrays: tuple[Any, Any]) -> tuple[Any, bool]:
    """The executable for arrays of these shapes and types, and whether threads may share it."""
    compiled = program.lower(*(jax.ShapeDtypeStruct(*array) for array in arrays)).compile()
    return compiled, xla.is_safe_on_threads(compiled.as_text())


def padded(x: Any, multiple: int) -> Any:
    """The members of a NumPy or JAX array, filled up to a multiple."""
    numpy, missing = np if isinstance(x, np.ndarray) else jnp, -len(x) % multiple
    return numpy.concatenate([x, numpy.repeat(x[-1:], missing, 0)]) if missing else x


@cache
def _pool() -> ThreadPoolExecutor:
    """Threads that stay, since starting and joining them takes a millisecond or two."""
    return ThreadPoolExecutor(_cores(), thread_name_prefix="clebschjax")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
