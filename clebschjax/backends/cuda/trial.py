"""Trying a kernel on this machine's GPU, before any is trusted there.

The call that launches one is internal to XLA, and the driver compiles it, so either may differ
from what kernels were written for.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from clebschjax.backends.cuda.thread import BLOCK
from clebschjax.backends.kernel import compile_for_cuda
from clebschjax.backends.xla.mapping import mapped
from clebschjax.core.masked import rarely, repeat
from clebschjax.core.settings import own_settings
from clebschjax.core.warnings import warn

_MEMBERS, _TURNS, _SHARED = 2 * BLOCK + 3, 40, (True, False, False)


@cache
def is_trusted() -> bool:
    """Whether kernels pass the trial. Without a GPU a program is only compiled, and they do."""
    gpus = local_gpus()
    found = fault(gpus[0]) if gpus else None
    if found is not None:
        warn(
            f"Kernels do not work on this GPU, so runs take the slower backend='xla': {found} "
            "A newer driver, or another version of JAX, may help. `clebschjax check` tells more."
        )
    return found is None


def local_gpus() -> list[Any]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def fault(device: Any) -> str | None:
    """What goes wrong when a device runs a small case by both back ends, if anything does."""
    # A new thread is outside whatever JAX is tracing, and outside any mesh.
    with ThreadPoolExecutor(1) as pool:
        try:
            agree = pool.submit(_agree, device).result()
        except Exception as error:
            summary = str(error).partition("\n")[0][:300].rstrip(".")
            return f"{type(error).__name__}: {summary}."
    return None if agree else "The results of a kernel differ from those of XLA."


def _agree(device: Any) -> bool:
    with own_settings():
        rng = np.random.default_rng(0)
        inputs = jax.device_put(
            (rng.random(_TURNS), rng.random((_MEMBERS, 3)), rng.integers(1, _TURNS, size=_MEMBERS)),
            device,
        )
        member = jax.make_jaxpr(_case)(inputs[0], inputs[1][0], inputs[2][0])
        kernel = partial(compile_for_cuda(member, _SHARED), _MEMBERS, member.out_avals)
        found, expected = (
            jax.device_get(jax.jit(function)(*inputs))
            for function in (kernel, partial(mapped, member, _SHARED))
        )
    # The entries are of order 1. This leaves room for rounding, and a wrong launch is far off.
    close = partial(np.allclose, rtol=0, atol=1000 * np.finfo(inputs[0].dtype).eps)
    return all(map(close, found, expected))


def _case(table: Array, x: Array, turns: Array) -> tuple[Array, ...]:
    """A loop of a member's own length, which fills a tape, and a fallback for every third."""

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, y, tape = state
        y = jnp.where(n < turns, jnp.cos(jnp.roll(y, 1) + table[n]) / 2, y)
        return n + 1, y, lax.dynamic_update_index_in_dim(tape, y, n, 0)

    start = jnp.zeros_like(turns), x, jnp.zeros((_TURNS, 3))
    _, y, tape = repeat(lambda state: state[0] < turns, turn, start)
    hard = turns % 3 == 0
    return rarely(hard, lambda y: jnp.where(hard, jnp.exp(y), y), y), tape[turns // 2], hard
